"""The stack's boosted trees, which are grown only where a short held-out try finds something."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array, take_rows
from causalcombo.nuisance.outcome.ridges import POOLED, Pieces, Ridges
from causalcombo.nuisance.trees import Trees, bin_edges, coarsen, enough, leaf_rows, relative

_TRY = {"max_iter": 12, "learning_rate": 0.25, "max_leaf_nodes": 8}
_MOST_TRIED = 10_000
# What the try must find in the ridges' residuals: in standard errors, and as a share of them.
_CLEAR, _WORTH = 3.0, 0.02
_ROUNDS = (25, 25, 50)
_TREES = {"learning_rate": 0.2, "max_leaf_nodes": 8}
# By fitting noise alone a round takes about 200 / n off the loss. To earn another it must do more.
_CHANCE, _SLIGHT = 350, 0.02
# Groups share their trees unless their own ridges leave less than this of the pooled one's error.
_UNLIKE = 0.8
_MOST_COLUMNS = 20


@dataclass(frozen=True, eq=False)
class Grown:
    """One fold's trees for a `family` of groups: `plain` ones, and those `helped` by a ridge.

    The `ridges` are each group's coefficients, and the first's predictions have these `edges`.
    `shifts` are the constants of both models in each group.
    """

    family: Array
    ridges: Array
    edges: Sequence[Array] = ()
    plain: Trees | None = None
    helped: Trees | None = None
    shifts: Array | float = 0.0

    def __call__(self, codes: Array, features: Array, mixes: Array) -> Array:
        """The family's predictions as (rows, family), with each group's `mixes` of the two."""
        ridge, mixes = features @ self.ridges[:, 1:].T + self.ridges[:, 0], mixes[self.family]
        if self.plain is None or self.helped is None:
            return np.asarray(ridge * mixes.sum(axis=1))
        found = ridge * mixes[:, 1] + (self.shifts * mixes).sum(axis=1)
        x = np.zeros((len(codes), len(self.helped.low)), np.uint8, order="F")
        x[:, : codes.shape[1]], x[:, -1:] = codes, coarsen(ridge[:, :1].round(9), self.edges)
        for group, mix, own in zip(self.family, mixes, found.T, strict=True):
            x[:, codes.shape[1] : -1] = group == np.arange(1, x.shape[1] - codes.shape[1])
            for share, trees in zip(mix, (self.plain, self.helped), strict=True):
                if share:
                    own += share * trees(x)
        return np.asarray(found)


@dataclass(frozen=True, eq=False)
class Boosting:
    """Trees on the outcome, and on what the ridges leave of it.

    The ridges' `held_out` predictions are by piece, group and model, and each group has a `mix`
    of them.
    """

    pieces: Pieces
    ridges: Ridges
    held_out: Array
    mixes: Array

    @cached_property
    def _seen(self) -> Array:
        return np.flatnonzero(self.pieces.groups >= 0)

    def _residuals(self, mixes: Array) -> Array:
        """Of the pieces with an outcome."""
        own = self.pieces.groups[self._seen]
        predicted = np.einsum("im,im->i", self.held_out[self._seen, own], mixes[own])
        return np.asarray(self.pieces.y[self._seen] - predicted)

    @cached_property
    def _shared(self) -> bool:
        """Whether the outcome has one shape in all groups, which then learn it together."""
        weights, pooled = self.pieces.weights[self._seen], self._pooled
        apart, together = (weights @ self._residuals(m) ** 2 for m in (self.mixes, pooled))
        return bool(apart > _UNLIKE * together)

    @property
    def _pooled(self) -> Array:
        return np.eye(self.mixes.shape[1])[np.full(len(self.mixes), POOLED)]

    @cached_property
    def bins(self) -> dict[int, Array]:
        """The edges of the columns that the trees see; of many, those where y moves most."""
        edges, rows = bin_edges(self.pieces.x), self._seen[: 2 * _MOST_TRIED]
        if len(edges) <= _MOST_COLUMNS:
            return dict(enumerate(edges))
        codes = coarsen(take_rows(self.pieces.x, rows), edges)
        weights, left = self.pieces.weights[rows], self._residuals(self.mixes)[: len(rows)]
        # A column that acts only with another shows in the residuals' spread.
        signs = np.abs(left), left, self.pieces.y[rows]
        merits = np.array([[_explained(c, v, weights) for c in codes.T] for v in signs])
        places = (-merits.round(9)).argsort(axis=1, kind="stable").argsort(axis=1)
        best = np.lexsort((places.sum(axis=0), places.min(axis=0)))[:_MOST_COLUMNS]
        return {int(column): edges[column] for column in np.sort(best)}

    @cached_property
    def _binned(self) -> Array:
        return binned(self.pieces.x, self.bins)

    def _columns(self, rows: Array, groups: Array, ridge: Array) -> tuple[Array, list[Array]]:
        """The ridge's prediction is the last column, since its errors often follow it.

        Its edges come too.
        """
        dummies = groups[:, None] == np.arange(1, len(self.mixes))
        edges = bin_edges(ridge := ridge.round(9)[:, None])
        return np.column_stack([self._binned[rows], dummies, coarsen(ridge, edges)]), edges

    def promising(self) -> bool:
        """Whether a few trees, grown on half of the folds, predict the other half's residuals."""
        pieces, rows = self.pieces, enough(self._seen, self.pieces.groups, _MOST_TRIED)
        left = self._residuals(self.mixes)[self._seen.searchsorted(rows)].round(9)
        x = self._columns(rows, pieces.groups[rows], self.held_out[rows, 0, POOLED])[0]
        weights, people, found = pieces.weights[rows], pieces.people.take(rows), np.zeros(len(rows))
        for half in (0, 1):
            known = pieces.folds[rows] % 2 == half
            if people.count(known) < 40 or known.all():
                return False
            leaf = leaf_rows(20, people.take(known))
            trees = Trees.fit(
                x[known], left[known], relative(weights[known]), min_samples_leaf=leaf, **_TRY
            )
            found[~known] = trees(x[~known])
        found -= np.average(found, weights=weights)
        gains = weights * found * left
        clear = gains.sum() > _CLEAR * np.sqrt(people.squares(gains))
        return bool(
            clear and gains.sum() ** 2 > _WORTH * (weights @ found**2) * (weights @ left**2)
        )

    def __call__(self, known: Array, new: Array) -> tuple[Array, list[Grown]]:
        """Both predictions for a fold's `new` pieces, as (pieces, groups, 2), and their trees."""
        groups, known = np.arange(len(self.mixes)), enough(known, self.pieces.groups)
        found, models = np.empty((len(new), len(groups), 2)), []
        for family in [groups] if self._shared else groups[:, None]:
            own = known[np.isin(self.pieces.groups[known], family)]
            found[:, family], model = self._grow(own, new, family)
            models.append(model)
        return found, models

    def _grow(self, known: Array, new: Array, family: Array) -> tuple[Array, Grown]:
        """Boost in a `family` of groups, for as long as the trees find more than noise."""
        pieces, size, count = self.pieces, len(known), len(family)
        mixes, fold = self._pooled if self._shared else self.mixes, int(pieces.folds[new[0]])
        predicted = np.einsum("igm,gm->ig", self.held_out[new[:, None], family], mixes[family])
        ridges = np.einsum("gm,gmk->gk", mixes[family], self.ridges.coefficients[fold, family])
        if not size:
            return np.dstack([predicted, predicted]), Grown(family, ridges)
        own, first = pieces.groups[known], family[0]
        ridge = self.ridges.at(take_rows(pieces.x, known), fold, first, mixes[first])
        shifts = np.einsum("gm,gm->g", self.ridges.coefficients[fold, :, :, 0], mixes)
        rows, groups = np.r_[known, new.repeat(count)], np.r_[own, np.tile(family, len(new))]
        x, edges = self._columns(rows, groups, np.r_[ridge, predicted[:, 0].repeat(count)])
        helped = np.r_[ridge + shifts[own] - shifts[first], predicted.ravel()]
        plain = np.zeros(len(x))
        y, weights = pieces.y[known], relative(pieces.weights[known])
        least = max(_CHANCE / pieces.size(known), _SLIGHT)
        grown = []
        for trees in _ROUNDS:
            before = np.average((y - helped[:size]) ** 2, weights=weights)
            for values, columns, fewest in ((plain, x[:, :-1], 10), (helped, x, 20)):
                leaf = leaf_rows(fewest, pieces.people.take(known))
                options: dict[str, Any] = {**_TREES, "max_iter": trees, "min_samples_leaf": leaf}
                left = (y - values[:size]).round(9)
                grown.append(Trees.fit(columns[:size], left, weights, **options))
                values += grown[-1](columns)
            if np.average((y - helped[:size]) ** 2, weights=weights) >= before * np.exp(-least):
                break
        both, means = np.column_stack([plain, helped]), np.zeros((count, 2))
        # As with the ridges, a group's mean residual is zero over all of its pieces.
        for group, mean in zip(family, means, strict=True):
            mine = (groups == group) & (pieces.groups[rows] == group)
            left = pieces.y[rows[mine], None] - both[mine]
            if mine.any():
                mean[:] = np.average(left, 0, pieces.weights[rows[mine]])
                both[groups == group] += mean
        forests = reduce(add, grown[0::2]), reduce(add, grown[1::2])
        return both[size:].reshape(len(new), count, 2), Grown(
            family, ridges, edges, *forests, means
        )


def binned(x: Array, bins: Mapping[int, Array]) -> Array:
    """The codes of those columns of `x` that have `bins`."""
    return coarsen(x if len(bins) == x.shape[1] else x[:, list(bins)], list(bins.values()))


def _explained(codes: Array, values: Array, weights: Array) -> float:
    """How far the means of `values` differ between a few bands of a binned column, as a z."""
    bands = (codes.astype(np.intp) - codes.min()) * 8 // (int(codes.max()) - int(codes.min()) + 1)
    values = values - np.average(values, weights=weights)
    mass, sums = np.bincount(bands, weights), np.bincount(bands, weights * values)
    between, df = (sums[mass > 0] ** 2 / mass[mass > 0]).sum(), max(int((mass > 0).sum()) - 1, 1)
    return float((len(values) * between / (weights @ values**2 or 1.0) - df) / np.sqrt(2 * df))
