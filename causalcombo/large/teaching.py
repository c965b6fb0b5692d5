"""What the sample teaches the default: its models and their rival, its ridges and its tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.large.arms import Arm, Chance, Kinds
from causalcombo.large.basis import Basis
from causalcombo.large.default import Calibrated, Forest, Key, Learned, folds_of
from causalcombo.large.learning import (
    Bins,
    Capacity,
    Task,
    boost,
    coded,
    fit_ridge,
)
from causalcombo.large.reading import Rows
from causalcombo.large.tables import Tables

# The rival has one in so many of the sample's rows, and is coarser in every other way too.
_RIVAL = 4
_OWN, _COARSE = Capacity(80, 16, 64, (0.15, 0.5, 0.85)), Capacity(30, 8, 32, (0.5,))
_SMALL_SAMPLE = 20_000
_HELD_OUT = 0.15
# The calibration's ridge counts as so many rows, and for a term that clusters share, clusters.
_ROWS, _CLUSTERS, _FREE = 1.0, 10.0, 1e-4
_EXTREMES = 1e-4


class _Teacher:
    """Learns every prediction from the `sample`, or from a part of it."""

    def __init__(self, sample: Rows, blank: Calibrated, rng: np.random.Generator) -> None:
        self._sample, self._blank, self._x = sample, blank, sample.x[:, 1:]
        self._blocks = list(row_blocks(len(sample), blank.basis.width))
        self._folds = folds_of(sample)
        self._places = np.hstack([blank.basis(self._x[rows])[1] for rows in self._blocks])
        self._held = rng.random(len(sample)) < _HELD_OUT
        self.shared = _shared_by_clusters(sample, lambda rows: blank.basis(rows.x[:, 1:])[0])
        self._tasks: dict[Key, Task] = {}
        self._shifts: dict[Key, float] = {}
        for j, arm in enumerate(blank.arms):
            for chance in (*arm.powers, *blank.uptakes.get(j, ())[:1]):
                self._add_chance(chance)
            rows = np.flatnonzero(sample.among(arm.kinds))
            for role in arm.roles:
                (origin, unit), weights = blank.scales[role], sample.weights[rows]
                y = (sample.values[role][rows] - origin) / unit
                self._tasks[role, j] = Task(rows, y, weights / weights.mean())

    def _add_chance(self, chance: Chance) -> None:
        """A rare group was drawn more often, and is learned so: that only shifts the log odds."""
        rows = np.flatnonzero(self._sample.among(chance.ones + chance.zeros))
        y, weights = self._sample.among(chance.ones)[rows], self._sample.weights[rows]
        means = np.array([weights[~y].mean(), weights[y].mean()])
        self._tasks[chance] = Task(rows, 1.0 * y, weights / means[1 * y], odds=True)
        self._shifts[chance] = float(np.log(means[1] / means[0]))

    def _families(self) -> list[list[Key]]:
        """The predictions that each forest serves. The arms learn the outcome together first."""
        arms = self._blank.arms
        alone = [k for k in self._tasks if isinstance(k, Chance) or arms[k[1]].powers]
        return [[k for k in self._tasks if k[0] == "outcome"], *([key] for key in alone)]

    def _grow(
        self, tasks: Mapping[Key, Task], lines: Array, bins: Bins, most: Capacity
    ) -> tuple[list[Forest], Array]:
        """The forests on top of the ridges' `lines`, and the sample's predictions with them."""
        keys, codes = list(tasks), coded(bins.tables, self._places)
        forests, predicted = [], lines.copy()
        for fold in (None,) if self._folds is None else (0, 1):
            held = self._held if fold is None else np.asarray(self._folds == fold)
            index, grown = lines.copy(), []
            for family in self._families() if codes.size else ():
                own, places = [tasks[key] for key in family], [keys.index(key) for key in family]
                parts = zip(*((t.rows, t.y, t.weights) for t in own), strict=True)
                rows, y, weights = map(np.concatenate, parts)
                start = np.concatenate([index[j, t.rows] for j, t in zip(places, own, strict=True)])
                if trees := boost(Task(rows, y, weights, own[0].odds), start, codes, held, most):
                    index[places] += trees(codes)
                    grown.append((trees, 1.0 * np.isin(np.arange(len(keys)), places)))
            forests += [Forest.of(grown, fold)] if grown else []
            predicted = np.where(fold is None or held, index, predicted)
        return forests, predicted

    def __call__(self, used: Array, capacity: Capacity, width: int) -> Learned:
        """From the marked rows, and so many terms of the basis."""
        basis, tasks = self._blank.basis, {k: t.among(used) for k, t in self._tasks.items()}
        floor = _CLUSTERS * self.shared[1:width]
        ridges = np.array([fit_ridge(task, basis, self._x, floor) for task in tasks.values()])
        lines = np.hstack([ridges @ basis(self._x[rows])[0][:width] for rows in self._blocks])
        bins = Bins.even(self._places[:, used], capacity.bins)
        forests, predicted = self._grow(tasks, lines, bins, capacity._replace(trees=10))
        if forests:
            bins = bins.refined(self._places, [forest.trees for forest in forests])
            forests, predicted = self._grow(tasks, lines, bins, capacity)
        shifts = np.array([self._shifts.get(key, 0.0) for key in tasks])
        ridges[:, 0] += shifts
        predicted, tail = predicted[:, used] + shifts[:, None], max(2 / used.sum(), _EXTREMES)
        ends = np.quantile(predicted, [tail, 1 - tail], axis=1)
        limits = np.where([task.odds for task in tasks.values()], ends, [[-np.inf], [np.inf]])
        knots = np.quantile(predicted, capacity.knots, axis=1)
        return Learned(list(tasks), ridges, bins, forests, limits, knots)


def _shared_by_clusters(sample: Rows, terms: Any) -> Array:
    """For each of the `terms` of some rows, what pairs in a cluster add to its mean's variance."""
    if "cluster" not in sample.values:
        return np.zeros(len(terms(sample[:1])))
    sample = sample[np.arange(min(len(sample), _SMALL_SAMPLE))]
    codes = np.unique(sample.values["cluster"], return_inverse=True)[1]
    values = terms(sample)
    values = values - values.mean(axis=1, keepdims=True)
    pairs = [(np.bincount(codes, own) ** 2).sum() - own @ own for own in values]
    return np.maximum(np.array(pairs), 0.0) / len(sample) ** 2


def learn(
    sample: Rows,
    arms: Sequence[Arm],
    target: Kinds,
    scales: Mapping[str, tuple[float, float]],
    seed: int,
) -> Calibrated:
    """The weights and their rival, before calibration."""
    rng = np.random.default_rng(seed)
    sample = sample[rng.permutation(len(sample))]
    uptakes = {}
    for j, arm in enumerate(arms):
        if arm.treated is not None:
            chance = Chance((arm.treated.kind,), arm.kinds)
            treated, all_of_them = (sample.weights @ sample.among(kinds) for kinds in chance)
            uptakes[j] = chance, arm.treated.share * all_of_them / treated
    blank = Calibrated(arms, target, Basis.of(sample.x[:, 1:]), scales, uptakes, (), (), ())
    teacher, everyone = _Teacher(sample, blank, rng), np.arange(len(sample))
    own = _OWN if len(sample) > _SMALL_SAMPLE else _OWN._replace(leaves=_COARSE.leaves)
    models = (
        teacher(everyone >= 0, own, blank.basis.width),
        teacher(everyone < len(sample) // _RIVAL, _COARSE, blank.basis.coarse),
    )
    found = replace(blank, models=models)
    thetas: list[Array | None] = []
    ridges: list[Array | float] = []
    for model in models:
        one = replace(found, models=[model])
        variances, shared = _spreads(sample, one)
        for j, arm in enumerate(arms):
            weights = sample.weights[sample.among(arm.kinds)]
            mass = sample.weights @ sample.among(target)
            ridge = mass * (_ROWS * variances / weights.sum() + _CLUSTERS * shared)
            for role in arm.roles:
                ridge[model.ridges.shape[1] + model.keys.index((role, j))] *= _FREE
            ridge[0] = 0.0
            thetas.append(np.zeros(len(ridge)) if arm.powers else None)
            ridges.append(ridge)
        thetas.append(None)
        ridges.append(0.0)
    return replace(
        found, thetas=thetas, ridges=ridges, tables=_tables(sample, found, teacher.shared)
    )


def _tables(sample: Rows, weighing: Calibrated, shared: Array) -> Tables | None:
    """For the covariates that the trees cut most, and then for those with many values."""
    count = sample.x.shape[1] - 1
    merit = 1.0 * np.isin(np.arange(count), weighing.basis.curved)
    for forest in weighing.models[0].forests:
        merit += ((forest.trees.low > 0) & (forest.trees.values != 0)).sum(axis=(1, 2))
    weighted = [arm for arm in weighing.arms if arm.powers]
    fewest = min((sample.weights @ sample.among(arm.kinds) for arm in weighted), default=1.0)
    return Tables.of(np.argsort(-merit, kind="stable"), 1 / (0.5 / fewest + shared[1 : 1 + count]))


def _spreads(sample: Rows, one: Calibrated) -> tuple[Array, Array]:
    """The variance of each term of the basis, or 1 if it has none, and what clusters share."""

    def terms(rows: Rows) -> Array:
        return one.bases(rows)[0][0][0]

    centre, squares = terms(sample[:1000]).mean(axis=1, keepdims=True), 0.0
    for rows in row_blocks(len(sample), len(centre), 2**19):
        squares += ((terms(sample[rows]) - centre) ** 2).sum(axis=1) / len(sample)
    return np.where(squares > 1e-12, squares, 1.0), _shared_by_clusters(sample, terms)
