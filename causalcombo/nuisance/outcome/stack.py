"""``outcome_model="auto"``: the best convex mix of cross-fitted ridges and boosted trees."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from causalcombo.engine.counts import effective_size
from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.engine.simplex import simplex_weights
from causalcombo.nuisance.crossfit import Folds
from causalcombo.nuisance.outcome.features import Features, learn_features
from causalcombo.nuisance.outcome.flexible import _mackay as mackay
from causalcombo.nuisance.trees import boost, coarsen, enough, relative

_ROUNDS = (40, 40, 80)
_TREES = {"learning_rate": 0.12, "max_leaf_nodes": 8}
# By fitting noise alone a round takes about 200 / n off the loss. To earn another it must do more.
_CHANCE, _SLIGHT = 350, 0.02
# A smaller group neither gets models of its own, nor chooses their mix alone.
_FEWEST_ROWS = 20
_ATOM = 0.05


class Predictions(NamedTuple):
    """Every row's outcome in each group, as (groups, rows): by the stack, and by its `rival`.

    That is the flexible ridge of the group's own rows, which shares neither trees nor other groups'
    rows with the rest.
    """

    stack: Array
    rival: Array


def stacked(
    folds: Folds, x: Array, y: Array, groups: Array, weights: Array, *, trees: bool = True
) -> Predictions:
    """Predict each row from the other folds. `groups` counts from 0, and is -1 where y is unseen.

    `x` has its intercept first.
    """
    seen, count = groups >= 0, int(groups.max()) + 1
    # Sorted, so that rounding does not follow the order of the rows.
    known = np.sort(y[seen])
    centre, spread = known.mean(), known.std() or 1.0
    if x.shape[1] == 1 or known[0] == known[-1]:
        means = np.bincount(groups[seen], (weights * y)[seen]) / np.bincount(
            groups[seen], weights[seen]
        )
        return Predictions(*np.tile(means[:, None], (2, 1, len(y))))
    x, y = x[:, 1:], np.where(seen, (y - centre) / spread, 0.0)
    models = _Models(
        x, y, groups, weights, learn_features(x, weights), coarsen(x) if trees else None
    )
    parts = folds.map(models, seen).reshape(len(y), count, -1)
    own, best = parts[np.arange(len(y)), groups], np.empty((count, len(y)))
    for group in range(count):
        rows = groups == group
        rows = rows if rows.sum() >= _FEWEST_ROWS else seen
        best[group] = parts[:, group] @ convex_mix(own[rows], y[rows], weights[rows])
    # Where many outcomes lie at an end of their range, as zeros do, no mean lies beyond it.
    tied = max(int(_ATOM * len(known)), 1)
    low = known[0] if known[tied] == known[0] else -np.inf
    high = known[-1] if known[-1 - tied] == known[-1] else np.inf
    return Predictions(*((centre + spread * v).clip(low, high) for v in (best, parts[:, :, 0].T)))


def convex_mix(predictions: Array, y: Array, weights: Array) -> Array:
    """The convex weights that give out-of-fold `predictions` their least squared error."""
    errors = (predictions - y[:, None]) * np.sqrt(weights)[:, None]
    errors = np.asarray(np.linalg.qr(errors, mode="r"))
    errors /= np.linalg.norm(errors) or 1.0
    return simplex_weights(errors, np.zeros(errors.shape[1]))


@dataclass(frozen=True, eq=False)
class _Models:
    """Fits a fold's models: in each group a flexible and a linear ridge, and the rest to all."""

    x: Array
    y: Array
    groups: Array
    weights: Array
    features: Features
    binned: Array | None

    def __call__(self, known: Array, new: Array) -> Array:
        count = int(self.groups.max()) + 1
        if not len(known):
            return np.zeros((len(new), count))
        known = enough(known, self.groups)
        slopes = self._ridges(known, count)
        parts = self._predict(new, slopes.reshape(3 * count, -1)).reshape(len(new), count, 3)
        if self.binned is not None:
            pooled = (
                self.features.combined(self.x[known], slopes[0, 2, 1:])[:, None] + slopes[:, 2, 0]
            )
            trees = self._trees(self.binned, known, new, pooled, parts[:, :, 2])
            parts = np.dstack([parts, *trees])
        return parts.reshape(len(new), -1)

    def _blocks(self, rows: Array) -> list[Array]:
        return [rows[block] for block in row_blocks(len(rows), len(self.features.groups), 2**20)]

    def _predict(self, rows: Array, slopes: Array) -> Array:
        values = (self.features(self.x[own]) for own in self._blocks(rows))
        return np.vstack([block @ slopes[:, 1:].T for block in values]) + slopes[:, 0]

    def _products(self, rows: Array) -> Array:
        """The weighted cross products of an intercept, the features and y."""
        total = np.zeros((len(self.features.groups) + 2,) * 2)
        for own in self._blocks(rows):
            values = np.vstack([np.ones(len(own)), self.features(self.x[own]).T, self.y[own]])
            values *= np.sqrt(self.weights[own])
            total += values @ values.T
        return total

    def _ridges(self, known: Array, count: int) -> Array:
        """The coefficients of each group's flexible, linear and pooled ridge."""
        members = [known[self.groups[known] == group] for group in range(count)]
        products = np.array([self._products(rows) for rows in members])
        kinds, linear = np.r_[-1, self.features.groups], np.arange(self.x.shape[1] + 1)

        # In the pooled ridge each group has its own intercept.
        heads = products[:, 0, 1:]
        joint = np.block([[np.diag(products[:, 0, 0]), heads], [heads.T, products.sum(0)[1:, 1:]]])
        pooled = _solve(joint, np.r_[np.full(count - 1, -1), kinds], self.weights[known])
        shared = np.c_[pooled[:count], np.tile(pooled[count:], (count, 1))]
        slopes = np.repeat(shared[:, None], 3, axis=1)
        for own, rows, out in zip(products, members, slopes, strict=True):
            if len(rows) >= _FEWEST_ROWS:
                out[0], out[1] = _solve(own, kinds, self.weights[rows]), 0.0
                own = own[np.ix_(np.r_[linear, -1], np.r_[linear, -1])]
                out[1, linear] = _solve(own, kinds[linear], self.weights[rows])
        return slopes

    def _trees(
        self, binned: Array, known: Array, new: Array, fitted: Array, predicted: Array
    ) -> tuple[Array, Array]:
        """Boosting with the group as a column: of the outcome, and of the pooled ridge's residual.

        Both go on for as long as the latter finds more than noise.
        """
        size, count, own = len(known), fitted.shape[1], self.groups[known]
        rows, groups = (
            np.r_[known, np.repeat(new, count)],
            np.r_[own, np.tile(range(count), len(new))],
        )
        # The ridge's prediction is a column too, since its errors often follow it.
        ridge = coarsen(np.r_[fitted[:, 0], np.repeat(predicted[:, 0], count)].round(9)[:, None])
        x = np.column_stack([binned[rows], groups[:, None] == np.arange(1, count), ridge])
        y, weights = self.y[known], relative(self.weights[known])
        plain, helped = np.zeros(len(x)), np.r_[fitted[np.arange(size), own], predicted.ravel()]
        least = max(_CHANCE / effective_size(self.weights[known]), _SLIGHT)
        for trees in _ROUNDS:
            before = np.average((y - helped[:size]) ** 2, weights=weights)
            for values, columns, leaf in ((plain, x[:, :-1], 10), (helped, x, 20)):
                options: dict[str, Any] = {**_TREES, "max_iter": trees, "min_samples_leaf": leaf}
                left = (y - values[:size]).round(9)
                values += boost(columns[:size], left, weights, columns, **options)
            if np.average((y - helped[:size]) ** 2, weights=weights) >= before * np.exp(-least):
                break
        return plain[size:].reshape(-1, count), helped[size:].reshape(-1, count)


def _solve(products: Array, kinds: Array, weights: Array) -> Array:
    """A ridge's coefficients, from the cross products of its columns and y."""
    size = effective_size(weights)
    products = products * (size / weights.sum())
    return mackay(products[:-1, :-1], products[-1, :-1], products[-1, -1], size, kinds)[0]
