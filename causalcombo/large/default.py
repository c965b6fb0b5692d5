"""The default's weights: learned on the sample, and then calibrated on all the rows.

An arm's loading is its learned weight times ``1 + basis @ theta``, with which the arm has exactly
the target's means of the basis. That holds the covariates' curves and products, and broken lines
in every prediction. So the estimate is doubly robust, and one set of loadings serves all questions.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, Self

import numpy as np

from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.inference import Model, Side
from causalcombo.large.arms import Arm, Chance, Kinds, Weighed
from causalcombo.large.basis import Basis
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
from causalcombo.nuisance.trees import Trees

#: A chance, or a role with the place of its arm.
Key = Chance | tuple[str, int]

# The rival has one in so many of the sample's rows, and is coarser in every other way too.
_RIVAL = 4
_OWN, _COARSE = Capacity(80, 16, 64, (0.15, 0.5, 0.85)), Capacity(30, 8, 32, (0.5,))
_SMALL_SAMPLE = 20_000
_HELD_OUT = 0.15
# The calibration's ridge counts as so many rows, and for a term that clusters share, clusters.
_ROWS, _CLUSTERS, _FREE = 1.0, 10.0, 1e-4
_EXTREMES = 1e-4


@dataclass(frozen=True, eq=False)
class Forest:
    """The trees of all predictions, for the rows of one `fold` or for all.

    Each pair of them counts in the predictions that it `serves`, which have these `bases`.
    """

    trees: Trees
    serves: Array
    bases: Array
    fold: int | None

    @classmethod
    def of(cls, grown: Sequence[tuple[Trees, Array]], fold: int | None) -> Forest:
        """From sets of an even number of trees, each with the marks of its predictions."""
        serves = np.vstack([np.tile(marks, (len(trees.values) // 2, 1)) for trees, marks in grown])
        bases = np.sum([trees.base * marks for trees, marks in grown], axis=0)
        return cls(reduce(add, (trees for trees, _ in grown)), serves, bases, fold)

    def __call__(self, codes: Array) -> Array:
        found = np.vstack([values @ self.serves for _, values in self.trees.pairs(codes)])
        return np.asarray(found.T + self.bases[:, None])


@dataclass(frozen=True, eq=False)
class Learned:
    """The predictions that have these `keys`: `ridges` on some terms, plus the `forests`.

    Log odds keep within the `limits` that they had in the sample.
    """

    keys: Sequence[Key]
    ridges: Array
    bins: Bins
    forests: Sequence[Forest]
    limits: Array
    knots: Array

    @cached_property
    def _tables(self) -> Array:
        return self.bins.tables

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tables"}

    @property
    def width(self) -> int:
        """That of the terms with the lines that `extend` adds."""
        return self.ridges.shape[1] + (2 + len(self.knots)) * len(self.keys)

    def extend(self, terms: Array, places: Array, folds: Array | None) -> Array:
        """Write the predictions after the ridges' `terms`, then the trees' parts, then hinges.

        All have the rows last. The predictions are returned too.
        """
        start = self.ridges.shape[1]
        lines = terms[start:].reshape(2 + len(self.knots), len(self.keys), -1)
        predicted, boosted = lines[:2]
        boosted[:], codes = 0.0, coded(self._tables, places) if self.forests else places
        for forest in self.forests:
            rows: Any = slice(None) if forest.fold is None else np.flatnonzero(folds == forest.fold)
            if len(own := codes[rows]):
                boosted[:, rows] = forest(own)
        for out, ridge, part, limits in zip(
            predicted, self.ridges, boosted, self.limits.T, strict=True
        ):
            np.clip(ridge @ terms[:start] + part, *limits, out=out)
        np.maximum(predicted, self.knots[:, :, None], out=lines[2:])
        return np.asarray(predicted)


def _folds(rows: Rows) -> Array | None:
    """Trees would learn a cluster's own noise, so each half of them is predicted by the other."""
    return rows.values["cluster"] >> np.uint64(63) if "cluster" in rows.values else None


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A `Weighing` with a side for each of the `arms` and one for the `target`.

    It has them under each of the `models`: its own, and then any rival's. Each role is predicted
    less an origin and over a unit, which are its `scales`. An arm with a sample of the treated has
    its `uptakes` from their odds, times a factor.
    """

    arms: Sequence[Arm]
    target: Kinds
    basis: Basis
    scales: Mapping[str, tuple[float, float]]
    uptakes: Mapping[int, tuple[Chance, float]]
    models: Sequence[Learned]
    thetas: Sequence[Array | None]
    ridges: Sequence[Array | float]
    tables: Tables | None = None

    def bases(self, rows: Rows) -> tuple[list[tuple[Array, Array]], Array]:
        """Each model's terms and its predictions, and the places on the grid, with rows last."""
        (own, *rivals), folds = self.models, _folds(rows)
        terms, places = self.basis(rows.x[:, 1:], max(own.width - self.basis.width, 0))
        each = [terms[: own.width]]
        for rival in rivals:
            each.append(np.empty((rival.width, len(rows))))
            each[-1][: rival.ridges.shape[1]] = terms[: rival.ridges.shape[1]]
        pairs = zip(each, self.models, strict=True)
        return [(own, model.extend(own, places, folds)) for own, model in pairs], places

    def __call__(self, rows: Rows) -> list[Weighed]:
        target, thetas, found = (
            rows.weights * rows.among(self.target),
            iter(self.thetas),
            list[Weighed](),
        )
        members = [rows.weights * rows.among(arm.kinds) for arm in self.arms]
        bases, places = self.bases(rows)
        cells = None if self.tables is None else self.tables.cells(places)
        for model, (basis, predicted) in zip(self.models, bases, strict=True):
            known, sides = dict(zip(model.keys, predicted, strict=True)), []
            for arm, own in zip(self.arms, members, strict=True):
                if (theta := next(thetas)) is None:
                    sides.append(Side(own))
                    continue
                weight, tilt = _weight(arm, known), 1 + theta @ basis
                own = own * weight
                equations = basis.T, target - own * tilt, -own
                if arm.treated is None:
                    sides.append(Side(own * tilt, Model(*equations, own)))
                else:
                    plain = rows.weights * (rows.kind == arm.treated.kind)
                    model_of = Model(*equations, plain * weight)
                    sides.append(Side(plain * weight * tilt, model_of, 0.0, plain))
            next(thetas)
            means = {
                role: [origin + unit * known.get((role, j), 0 * target) for j in range(len(sides))]
                for role, (origin, unit) in self.scales.items()
            }
            for j, (chance, factor) in self.uptakes.items():
                means["treatment"][j] = factor * np.exp(known[chance])
            found.append(Weighed([*sides, Side(target)], means, None if found else cells))
        return found

    def moved(self, steps: Sequence[Array | None]) -> tuple[Self, bool]:
        pairs = zip(self.thetas, steps, strict=True)
        return replace(self, thetas=[None if s is None else t + s for t, s in pairs]), True

    @property
    def alone(self) -> Self:
        """The same without its rival."""
        own = slice(len(self.arms) + 1)
        return replace(
            self, models=self.models[:1], thetas=self.thetas[own], ridges=self.ridges[own]
        )


def _weight(arm: Arm, known: Mapping[Key, Array]) -> Array:
    weight: Any = 1.0
    for chance, powers in arm.powers.items():
        for base, power in zip(logistic(known[chance]), powers, strict=True):
            weight = weight * base**power if power else weight
    return np.asarray(weight)


class _Teacher:
    """Learns every prediction from the `sample`, or from a part of it."""

    def __init__(self, sample: Rows, blank: Calibrated, rng: np.random.Generator) -> None:
        self._sample, self._blank, self._x = sample, blank, sample.x[:, 1:]
        self._blocks, self._folds = list(row_blocks(len(sample), blank.basis.width)), _folds(sample)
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
            held, index = (
                self._held if fold is None else np.asarray(self._folds == fold),
                lines.copy(),
            )
            grown = []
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
