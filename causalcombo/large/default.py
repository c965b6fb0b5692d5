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
from causalcombo.engine.linalg import Array
from causalcombo.inference import Model, Side
from causalcombo.large.arms import Arm, Chance, Kinds, Weighed
from causalcombo.large.basis import Basis
from causalcombo.large.learning import (
    Bins,
    coded,
)
from causalcombo.large.reading import Rows
from causalcombo.large.tables import Tables
from causalcombo.nuisance.trees import Trees

#: A chance, or a role with the place of its arm.
Key = Chance | tuple[str, int]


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
        for j, ridge in enumerate(self.ridges):
            np.clip(ridge @ terms[:start] + boosted[j], *self.limits[:, j], out=predicted[j])
        np.maximum(predicted, self.knots[:, :, None], out=lines[2:])
        return np.asarray(predicted)


def folds_of(rows: Rows) -> Array | None:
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
        (own, *rivals), folds = self.models, folds_of(rows)
        terms, places = self.basis(rows.x[:, 1:], max(own.width - self.basis.width, 0))
        each = [terms[: own.width]]
        for rival in rivals:
            each.append(np.empty((rival.width, len(rows))))
            each[-1][: rival.ridges.shape[1]] = terms[: rival.ridges.shape[1]]
        pairs = zip(each, self.models, strict=True)
        return [(own, model.extend(own, places, folds)) for own, model in pairs], places

    def __call__(self, rows: Rows) -> list[Weighed]:
        target, thetas = rows.weights * rows.among(self.target), iter(self.thetas)
        found: list[Weighed] = []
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
