"""The weighted mean of one arm, by each effect estimator.

All four solve ``sum w [weight (y - m) + target m - norm mu] = 0``. They differ in the outcome
regression m, and in whether the norm is the arm's own weight or the target population's.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from causalcombo.engine.index import logistic, times
from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.errors import EstimationError
from causalcombo.estimators.nawt.data import Data
from causalcombo.estimators.nawt.estimands import Arm, Tilt
from causalcombo.estimators.nawt.outcome.regression import FAMILIES, Regression, determined
from causalcombo.estimators.nawt.propensity.overlap import Overlap
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.inference import Equation

#: A row weight, and the derivative of its logarithm in the index of each equation that moves it.
Factor: TypeAlias = tuple[Array, dict[str, Array]]


class NoRegression(EstimationError):
    """The rows of `arm` do not determine the outcome regression's `columns`."""

    def __init__(self, arm: Arm, columns: Array) -> None:
        super().__init__("The outcome regression is not identified.")
        self.arm, self.columns = arm, columns


class ArmMean:
    """One arm's mean as a function of row weights and propensity indices.

    A learner's predictions are held fixed. The weighted regression then fits just a constant
    to their residuals.
    """

    def __init__(self, arm: Arm, spec: Spec, data: Data, overlap: Overlap) -> None:
        assert data.y is not None
        estimator, target = spec.estimator, spec.estimand.target
        self.arm, self.t, self.y = arm, data.t, data.y
        self.normalised, self.target = estimator.normalised, target
        self.weighted, self.seen = estimator.weighted_regression, data.seen(arm)
        self.learned = data.predicted.get(arm.name)
        self.regression: Regression | None = None
        if data.x_outcome is None or not data.reweights(arm, spec):
            return
        x = data.x_outcome
        fitted = self.seen & self._rows(arm.tilt, overlap.free) if self.weighted else self.seen
        if self.learned is not None:
            if self.weighted:
                parts = x[:, :1], data.y - self.learned, data.weights * fitted
                self.regression = Regression(spec.family, *parts)
            return
        columns = independent_columns(x[fitted], data.weights[fitted])
        needed = independent_columns(x[fitted | self._rows(target, overlap.free)])
        if needed.sum() <= columns.sum():
            x = x if columns.all() else x[:, columns]
        elif overlap.ridge is not None:
            x = determined(x, data.weights, fitted)
        else:
            raise NoRegression(arm, needed & ~columns)
        # Without any event, a link would stop a hair from zero where least squares is exact.
        family = spec.family if np.ptp(data.y[fitted]) else FAMILIES["linear"]
        self.regression = Regression(family, x, data.y, data.weights * fitted)

    def _rows(self, tilt: Tilt, free: Array) -> Array:
        """The rows to which `tilt` gives weight, when those outside `free` have p equal to t."""
        vanishes = ~free & np.where(self.t == 1, tilt.b > 0, tilt.a > 0)
        return ~vanishes if tilt.group is None else ~vanishes & (self.t == tilt.group)

    def estimate(self, weights: Array, p: Array, q: Array, factors: Array | None) -> Array:
        """The mean under each row of `weights`; NaN where the regression is singular.

        `factors` are the attrition weights, which are 0 on lost rows.
        """
        own = times(self.arm.tilt.values(self.t, p, q), weights)
        if factors is not None:
            own *= factors
        norm = own if self.normalised else weights * self.target.values(self.t, p, q)
        total = own @ self.y
        if self.learned is not None:
            total += (norm - own) @ self.learned
        if self.regression is not None:
            predicted = self.regression.predict(own if self.weighted else weights * self.seen)
            total += np.einsum("bi,bi->b", norm - own, predicted)
        return total / norm.sum(axis=1)

    def equations(
        self, weights: Array, index: Array, mean: float, model: str | None, retained: Factor | None
    ) -> dict[str, Equation]:
        """The mean's estimating equation, after that of its regression if it has one.

        `model` names the propensity's equation, unless the scores are held fixed. `retained`
        holds the attrition weights.
        """
        p, q = logistic(index)

        def weigh(tilt: Tilt) -> Factor:
            slopes = {} if model is None or tilt.is_constant else {model: tilt.log_slope(p, q)}
            return tilt.values(self.t, p, q), slopes

        name, regression = f"{self.arm.name} mean", f"{self.arm.name} regression"
        own, own_slopes = weigh(self.arm.tilt)
        if retained is not None:
            own, own_slopes = own * retained[0], own_slopes | retained[1]
        norm, norm_slopes = (own, own_slopes) if self.normalised else weigh(self.target)
        predicted = 0.0 if self.learned is None else self.learned
        equations, slopes = {}, {name: -norm}
        if self.regression is not None:
            fitting = (own, own_slopes) if self.weighted else (1.0 * self.seen, {})
            equations[regression], fitted, slope = self.regression.equation(
                regression, weights, *fitting
            )
            predicted, slopes[regression] = predicted + fitted, (norm - own) * slope
        observed, modelled = own * (self.y - predicted), norm * (predicted - mean)
        for part, log_slopes in ((observed, own_slopes), (modelled, norm_slopes)):
            for key, log_slope in log_slopes.items():
                slopes[key] = slopes.get(key, 0.0) + part * log_slope
        return equations | {name: Equation(None, observed + modelled, slopes)}
