"""The weighted mean of one arm, by each effect estimator.

All four solve ``sum w [weight (y - m) + target m - norm mu] = 0``. They differ in the outcome
regression m, and in whether the norm is the arm's own weight or the target population's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array, Gram, cross, independent_columns, solve_batch, whiten
from causalcombo.errors import EstimationError
from causalcombo.inference import Equation
from causalcombo.weighting.estimands import Arm, Tilt


@dataclass(frozen=True)
class Estimator:
    """An effect estimator: whether it has a regression, how that is weighted, and its norm."""

    label: str
    normalised: bool = False
    regression: bool = False
    weighted_regression: bool = False

    @property
    def ignores_origin(self) -> bool:
        """Whether adding a constant to the outcome adds just that to each mean."""
        return self.normalised or self.regression


ESTIMATORS = {
    "hajek": Estimator("Hajek", normalised=True),
    "ht": Estimator("Horvitz-Thompson"),
    "aipw": Estimator("AIPW", regression=True),
    "wls": Estimator("WLS", regression=True, weighted_regression=True),
}


class NoRegression(EstimationError):
    """The rows of `arm` do not determine the outcome regression's `columns`."""

    def __init__(self, arm: Arm, columns: Array) -> None:
        super().__init__("The outcome regression is not identified.")
        self.arm, self.columns = arm, columns


def _varying(x: Array, weights: Array, fitted: Array, rank: int) -> Array:
    """The intercept, and the directions in which `x` varies among the `fitted` rows.

    Dropping columns instead would predict a level that those rows lack as some other level, and
    the coding would decide which.
    """
    z = whiten(x[:, independent_columns(x, weights)], weights)[0][:, 1:]
    z -= np.average(z, axis=0, weights=weights * fitted)
    axes = np.linalg.eigh(cross(z, weights * fitted, z))[1][:, ::-1]
    return np.column_stack([x[:, 0], z @ axes[:, : rank - 1]])


class ArmMean:
    """One arm's mean as a function of row weights and propensity indices.

    If `lenient`, the regression passes over what the arm's own rows cannot determine.
    """

    def __init__(
        self,
        arm: Arm,
        target: Tilt,
        estimator: Estimator,
        t: Array,
        y: Array,
        x: Array | None,
        weights: Array,
        free: Array,
        lenient: bool,
    ) -> None:
        self.arm, self.target, self.t, self.y = arm, target, t, y
        self.norm = arm.tilt if estimator.normalised else target
        self.fitting = arm.tilt if estimator.weighted_regression else Tilt(arm.tilt.group)
        self.gram: Gram | None = None
        # An arm that is itself the target population is its own plain mean.
        if x is not None and arm.tilt != target:
            fitted = self._rows(self.fitting, free)
            columns = independent_columns(x[fitted], weights[fitted])
            needed = independent_columns(x[fitted | self._rows(target, free)])
            if needed.sum() == columns.sum():
                x = x if columns.all() else x[:, columns]
            elif lenient:
                x = _varying(x, weights, fitted, int(columns.sum()))
            else:
                raise NoRegression(arm, needed & ~columns)
            self.gram = Gram(whiten(x, weights * fitted)[0])

    def _rows(self, tilt: Tilt, free: Array) -> Array:
        """The rows to which `tilt` gives weight, when those outside `free` have p equal to t."""
        vanishes = ~free & np.where(self.t == 1, tilt.b > 0, tilt.a > 0)
        return ~vanishes if tilt.group is None else ~vanishes & (self.t == tilt.group)

    def _prediction(self, weights: Array, p: Array, q: Array) -> Array:
        assert self.gram is not None
        weights = weights * self.fitting.values(self.t, p, q)
        return solve_batch(self.gram(weights), (weights * self.y) @ self.gram.x) @ self.gram.x.T

    def estimate(self, weights: Array, p: Array, q: Array) -> Array:
        """The mean under each row of `weights`; NaN where the regression is singular."""
        own = weights * self.arm.tilt.values(self.t, p, q)
        norm = own if self.norm == self.arm.tilt else weights * self.norm.values(self.t, p, q)
        total = own @ self.y
        if self.gram is not None:
            total += np.einsum("bi,bi->b", norm - own, self._prediction(weights, p, q))
        return total / norm.sum(axis=1)

    def equations(self, weights: Array, index: Array, mean: float) -> dict[str, Equation]:
        """The mean's estimating equation, after that of its regression if it has one."""
        p, q = logistic(index)
        tilt, model = self.arm.tilt, f"{self.arm.model} propensity"
        name, regression = f"{self.arm.name} mean", f"{self.arm.name} regression"
        own, norm = tilt.values(self.t, p, q), self.norm.values(self.t, p, q)
        predicted = 0.0 if self.gram is None else self._prediction(weights[None], p, q)[0]
        error = self.y - predicted
        equations: dict[str, Equation] = {}
        slopes = {name: -norm}
        if self.gram is not None:
            fitting = self.fitting.values(self.t, p, q)
            inner = {regression: -fitting}
            if not self.fitting.is_constant:
                inner[model] = fitting * error * self.fitting.log_slope(p, q)
            equations[regression] = Equation(self.gram.x, fitting * error, inner)
            slopes[regression] = norm - own
        observed, modelled = own * error, norm * (predicted - mean)
        if not (tilt.is_constant and self.norm.is_constant):
            slopes[model] = observed * tilt.log_slope(p, q) + modelled * self.norm.log_slope(p, q)
        return equations | {name: Equation(None, observed + modelled, slopes)}
