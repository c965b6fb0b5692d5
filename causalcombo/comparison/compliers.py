"""The means of treated and untreated compliers, by an instrumental regression (Abadie 2002)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.comparison.core import Arms
from causalcombo.comparison.means import Effect, Reweighted
from causalcombo.engine.linalg import Array, independent_columns, take_rows, whiten
from causalcombo.engine.regression import HeldOut, Slope
from causalcombo.inference import (
    ByRow,
    Estimate,
    Index,
    Rowwise,
    Sampling,
    by_row,
    column_of,
    weighted_sums,
)


@dataclass(frozen=True, eq=False)
class Compliers:
    """Two-stage least squares under the weights of the `arms`, or without `x` the Wald ratio.

    `x` gives the covariates in the caller's order, since a large result has no room for a copy.
    `sign` is -1 if the assigned arm is the one that the instrument codes as 0. A `dose` has no
    treated and untreated, so only the effects are found.
    """

    arms: Arms
    sampling: Sampling
    x: Callable[[], Array] | None
    sign: int = 1
    dose: bool = False

    def _slope(self) -> tuple[Array, Slope]:
        arms, own, order = self.arms, self.sampling.weights, self.sampling.order
        x = np.ones((len(own), 1))
        if self.x is not None:
            x = (x := self.x())[:, independent_columns(x)]
            x = whiten(x if order is None else take_rows(x, order), own)[0]
        return x, Slope(x, own * arms.weights.factors, arms.assigned, arms.treated)

    def loadings(self) -> tuple[Array, Array]:
        treated = self.arms.treated
        return (treated == 0) * 1, self._slope()[1].loading * (2 * treated - 1)

    def means(self, values: ByRow, names: Sequence[str], divisor: bool) -> Estimate:
        both = self._each(values, divisor)
        matrix = np.kron([[1, -1], [1, 0], [0, 1]], np.eye(len(names) // 3))
        matrix = np.eye(len(names)) if self.dose else matrix
        if divisor:
            matrix = np.pad(matrix, (0, 1))
            matrix[-1, -1], names = self.sign, [*names, "first stage"]
        return both.transform(matrix @ both.values, matrix).estimate(names, len(self.sampling))

    def of_covariates(self, values: ByRow) -> Rowwise:
        """The compliers' means of what the treatment does not affect, from both kinds of them."""
        if self.dose:
            return self._moved(values)
        both = self._each(values, False)
        share = np.average(self.arms.assigned, weights=self.sampling.weights)
        matrix = np.kron([share, 1 - share], np.eye(len(both.values) // 2))
        return both.transform(matrix @ both.values, matrix)

    def _moved(self, values: ByRow) -> Rowwise:
        """The effect on ``v d``, in which each person counts by how far their dose is moved."""
        own = self.sampling.weights
        left = self.arms.treated - np.average(self.arms.treated, weights=own)
        origin = weighted_sums(values, own / own.sum())
        found = self._each(lambda rows: (values(rows) - origin[:, None]) * left[rows], False)
        return Rowwise(found.values + origin, found.parts)

    def effects(self, values: ByRow, chosen: Sequence[int]) -> Iterator[Effect]:
        slope, n = self._slope()[1], len(self.sampling)
        return (self.effect(slope, column_of(values, column, n)) for column in chosen)

    def effect(self, slope: Slope, outcome: Array) -> Effect:
        """A `slope`'s error, a contrast of the arms' weighted residuals over the first stage."""
        weights, lost = self.sampling.weights, self.arms.lost
        target, retained = (
            weights / weights.sum(),
            weights if lost is None else weights * lost.factors,
        )
        arms, signs = [self.arms.assigned == arm for arm in (0, 1)], np.array([-1.0, 1.0])
        size = float(slope.loading[arms[1]].sum())
        scale = float(np.sqrt(target @ (outcome - target @ outcome) ** 2)) or 1.0
        left = slope.errors(outcome) / scale
        means = [
            Reweighted(sign * slope.loading * arm / size, target, retained * arm, left)
            for sign, arm in zip(signs, arms, strict=True)
        ]
        return Effect(means, signs, scale * size)

    def _each(self, values: ByRow, divisor: bool) -> Rowwise:
        """Abadie's means: TSLS of ``v d`` on ``d``, and of ``v (d - 1)`` for the untreated.

        With `divisor` the first stage follows, and units are left out of each side of the ratios.
        """
        arms, own, (x, slope) = self.arms, self.sampling.weights, self._slope()
        first = Slope(x, slope.weights, arms.assigned, arms.assigned) if divisor else slope
        stage = first.loading @ arms.treated
        uptake = stage * (slope.regressor - stage * first.regressor)
        # About their own means, so that no digits are lost to the outcome's origin.
        origin = weighted_sums(values, own / own.sum())[:, None]

        def products(rows: Index) -> Array:
            centred, treated = values(rows) - origin, arms.treated[rows]
            if self.dose:
                return np.asarray(centred)
            return np.vstack([centred * treated, centred * (treated - 1)])

        means = weighted_sums(products, slope.loading)
        lines = weighted_sums(lambda rows: products(rows) * slope.weights[rows], x) @ slope.inverse

        def errors(rows: Index) -> Array:
            left = products(rows) - lines @ x[rows].T - np.outer(means, slope.regressor[rows])
            return np.vstack([left, uptake[rows]]) if divisor else left

        def parts(held: HeldOut | None) -> ByRow:
            left: ByRow = errors
            factor = slope.loading
            if held is not None and held.clusters is None:
                factor = first.held_out(factor, held)
            elif held is not None:
                left = by_row(first.held_out(errors(slice(None)), held))

            def direct(rows: Index) -> Array:
                return left(rows) * factor[rows]

            carried = arms.weights.carry(direct, held)
            return lambda rows: direct(rows) + carried(rows)

        origins = 0.0 if self.dose else np.tile(origin[:, 0], 2)
        return Rowwise(np.r_[means + origins, [stage] * divisor], parts)
