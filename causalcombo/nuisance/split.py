"""Folds for the package's own models, which take a cell of people as they take those people."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, sums_by
from causalcombo.engine.order import canonical_ranks
from causalcombo.engine.parallel import run_tasks
from causalcombo.engine.people import People
from causalcombo.inference import ErrorSpec, Sampling, deal_folds

FOLDS = 5
# Past this the package's own models learn enough from half of the people, in a quarter of the time.
_MANY_PEOPLE = 20_000
_MOST_STRANDED = 0.1
_LARGE_CELL = 20

Model = TypeVar("Model")


def fold_count(sampling: Sampling) -> int:
    """The number of folds of the package's own outcome models."""
    return 2 if sampling.nobs > _MANY_PEOPLE else FOLDS


def marks_clusters(x: Array, folds: Array) -> bool:
    """Whether many rows stand out in a column that is constant in the other folds."""
    count = 0
    for fold in np.unique(folds):
        if len(known := x[folds != fold]):
            flat = np.ptp(known, axis=0) == 0
            count += int((x[folds == fold][:, flat] != known[0, flat]).any(axis=1).sum())
    return count / len(x) > _MOST_STRANDED


@dataclass(frozen=True, eq=False)
class ByCell:
    """`values` for the rows whose covariates have these sorted `keys`, and 0 for any other."""

    keys: Array
    values: Array

    def __call__(self, x: Array) -> Array:
        found = np.zeros((len(x), *self.values.shape[1:]))
        if len(self.keys):
            places = self.keys.searchsorted(keys := _keys(x)).clip(max=len(self.keys) - 1)
            known = self.keys[places] == keys
            found[known] = self.values[places[known]]
        return found


def _keys(x: Array) -> Array:
    # Adding zero takes the sign off a negative one.
    return np.asarray(pd.util.hash_pandas_object(pd.DataFrame(x + 0.0), index=False))


class Split:
    """The people dealt into folds, as *pieces*: those of a fold who agree in every value.

    Each of the `groups` is shared out evenly. Clusters stay whole, unless `x` has dummies for
    them, which no model could then learn. The pieces depend on the people's values and the seed
    alone, and so neither on the order of the rows nor on which of them came as cells. `more` are
    any further columns that the models will read.

    Attributes
    ----------
    rows
        A row with each piece's values. The pieces are in a seeded order that follows no column.
    folds, people
        Each piece's fold, and its people.
    """

    def __init__(
        self,
        groups: Array,
        x: Array,
        more: Sequence[Array],
        sampling: Sampling,
        errors: ErrorSpec,
        n_folds: int,
    ) -> None:
        self._sampling, self._errors = sampling, errors
        self._cells = np.unique(canonical_ranks([x]), return_inverse=True)[1]
        self._alike = groups * (int(self._cells.max()) + 1) + self._cells
        kinds = canonical_ranks([self._alike, *more])
        rng, clusters = np.random.default_rng(errors.seed), sampling.coarsest
        self._deal(groups, kinds, clusters, n_folds, rng)
        if clusters is not None and marks_clusters(x[self.rows], self.folds):
            self._deal(groups, kinds, None, n_folds, rng)

    def _deal(
        self,
        groups: Array,
        kinds: Array,
        clusters: Array | None,
        n_folds: int,
        rng: np.random.Generator,
    ) -> None:
        codes = kinds if clusters is None else kinds * (int(clusters.max()) + 1) + clusters
        _, heads, units = np.unique(codes, return_index=True, return_inverse=True)
        people = self._sampling.people.by(units)
        merged = Sampling(
            np.ones(len(heads)),
            () if clusters is None else (clusters[heads],),
            groups=groups[heads],
            fixed=True,
            people=People.of(people),
        )
        kinds = np.unique(kinds[heads], return_inverse=True)[1]
        dealt = next(deal_folds(merged, [kinds, people], n_folds, rng))
        folds, dealt_units = np.nonzero(dealt if clusters is None else dealt * people)
        sizes = people[dealt_units] if clusters is not None else dealt[folds, dealt_units]
        _, first, pieces = np.unique(
            kinds[dealt_units] * n_folds + folds, return_index=True, return_inverse=True
        )
        order = rng.permutation(len(first))
        self.rows, self.folds = heads[dealt_units[first[order]]], folds[first[order]]
        self._sizes = np.bincount(pieces, sizes)[order]
        self.people = People(self._sizes)
        piece_of_unit = np.empty(len(heads), dtype=np.intp)
        piece_of_unit[dealt_units] = np.argsort(order)[pieces]
        self._pieces = piece_of_unit[units]
        divided = heads[np.bincount(dealt_units) > 1]
        large = self._sampling.people.by(self._cells)[self._cells] >= _LARGE_CELL
        self._classes = np.where(large, self._cells, self._alike + len(large))
        self._averaged = np.flatnonzero(np.isin(self._classes, self._classes[divided]))

    def weights(self, weights: Array) -> Array:
        """The pieces' weights, from those of the rows."""
        return np.asarray(self._sampling.people.per_person(weights)[self.rows] * self._sizes)

    def by_row(self, values: Array) -> Array:
        """Each row's value, from those of the pieces.

        People who agree in every value but fell into several folds need one answer. It is the
        mean over all of their group with their covariates, since a mean over them alone would
        tell a later regression their outcome. In a large cell it is that over all groups, or it
        would tell their group. Such means are not strictly out of fold.
        """
        found = values[self._pieces]
        if len(rows := self._averaged):
            found[rows] = self._averaged_over(self._classes, values)[rows]
        return found

    def by_cell(self, values: Array) -> Array:
        """Each row's mean of the pieces' `values`, over all people with its covariates."""
        return self._averaged_over(self._cells, values)

    def _averaged_over(self, classes: Array, values: Array) -> Array:
        own = classes[self.rows]
        totals, people = np.bincount(own, values * self._sizes), np.bincount(own, self._sizes)
        return np.asarray(totals[classes] / people[classes])

    def cell_effects(self, residuals: Array, weights: Array) -> Array:
        """Each piece's mean residual among people with its covariates in the other folds.

        It is shrunk by how well such means agree between folds, and so is 0 unless many people
        share their covariates. With very many, it mends whatever a smooth model missed.
        """
        cells, count = self._cells[self.rows], int(self.folds.max()) + 1
        if 2 * cells.max() > self._sizes.sum():
            return np.zeros(len(cells))
        slots = cells * count + self.folds
        mass, sums, squares = (
            np.bincount(cells, values)[cells] - np.bincount(slots, values)[slots]
            for values in (weights, weights * residuals, weights**2 / self._sizes)
        )
        known = (mass > 1e-9 * np.bincount(cells, weights)[cells]) & (squares > 0)
        means, sizes = np.zeros((2, len(cells)))
        means[known], sizes[known] = sums[known] / mass[known], mass[known] ** 2 / squares[known]
        trust = weights * sizes / (sizes + 1)
        if not (agreement := trust @ (residuals * means)) > 0:
            return np.zeros(len(cells))
        signal, noise = agreement / trust.sum(), np.average(residuals**2, weights=weights)
        return np.asarray(means * sizes / (sizes + noise / signal))

    def remembered(self, x: Array, effects: Array) -> ByCell:
        """The pieces' `effects`, (pieces, columns), for new people with the same covariates `x`."""
        cells, rows = self._cells[self.rows], np.flatnonzero(effects.any(axis=1))
        used, first = np.unique(cells[rows], return_index=True)
        if not len(used):
            return ByCell(np.empty(0, np.uint64), effects[rows])
        sums = sums_by(cells, effects.T * self._sizes).T
        order = np.argsort(keys := _keys(x[rows[first]]))
        return ByCell(keys[order], (sums / np.bincount(cells, self._sizes)[:, None])[used[order]])

    def map(
        self, function: Callable[[Array, Array], tuple[Array, Model]], usable: Array | bool = True
    ) -> tuple[Array, list[Model]]:
        """Each piece's part of ``function(known, new)``, and each fold's model, run on joblib.

        `new` lists the fold's pieces, and `known` the `usable` ones of the other folds.
        """
        tasks = [
            (np.flatnonzero(usable & (self.folds != fold)), np.flatnonzero(self.folds == fold))
            for fold in np.unique(self.folds)
        ]
        return across_folds(function, tasks, self._errors)


def across_folds(
    function: Callable[[Array, Array], tuple[Array, Model]],
    tasks: Sequence[tuple[Array, Array]],
    errors: ErrorSpec,
) -> tuple[Array, list[Model]]:
    """Join the predictions of ``function(known, new)``, and list the models that it gives too.

    The tasks' `new` rows are all the rows.
    """
    done = run_tasks(
        partial(_on_fold, function),
        tasks,
        n_jobs=errors.n_jobs,
        progress=errors.progress,
        description="Cross-fitting",
        unit="fold",
    )
    parts, models = zip(*done, strict=True)
    found = np.empty((sum(map(len, parts)), *parts[0].shape[1:]))
    for (_, new), part in zip(tasks, parts, strict=True):
        found[new] = part
    return found, list(models)


def _on_fold(function: Callable[[Array, Array], Model], task: tuple[Array, Array]) -> Model:
    return function(*task)


def personal(weights: Array, sampling: Sampling) -> Array:
    """Each person's weight as a key for a `Split`: without its scale, or its last digits."""
    single = sampling.people.per_person(weights)
    return np.asarray((single / single.max()).astype(np.float32))
