"""Each arm's mean, by each effect estimator."""

from __future__ import annotations

import numpy as np

from causalcombo.comparison.data import Data
from causalcombo.comparison.means import WeightedMean
from causalcombo.comparison.recipe import Recipe
from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.errors import EstimationError
from causalcombo.inference import ByRow, by_row
from causalcombo.nuisance.outcome.calibration import broken_line
from causalcombo.nuisance.outcome.regression import FAMILIES, Regression, determined
from causalcombo.nuisance.propensity.estimands import Arm, Tilt
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.weights import Known, Weights

# The people, and the independent units, without which a group cannot fit a slope.
_FEWEST_PEOPLE, _FEWEST_UNITS = 20, 8


class NoRegression(EstimationError):
    """The rows of `arm` do not determine the outcome regression's `columns`."""

    def __init__(self, arm: Arm, columns: Array) -> None:
        super().__init__("The outcome regression is not identified.")
        self.arm, self.columns = arm, columns


def arm_mean(
    arm: Arm,
    recipe: Recipe,
    data: Data,
    propensity: Propensity,
    lost: Weights | None,
    values: ByRow | None = None,
) -> WeightedMean:
    """The mean of the outcome, or else of other `values`.

    A learner's predictions are held fixed, and the weighted regression then fits just a constant
    to their residuals. Other values get a linear regression, in which they are one more column.
    The default regresses the outcome and other values alike on a broken line in the predictions,
    so that one set of loadings stands behind every answer.
    """
    estimator, learned, family = recipe.estimator, data.predicted.get(arm.name), FAMILIES["linear"]
    own = propensity.weights((arm.model, arm.tilt))
    own = own if lost is None else own * lost
    target = (
        None if estimator.normalised else propensity.weights((arm.model, recipe.estimand.target))
    )
    x = data.x_outcome if data.reweights(arm, recipe) else None
    fitted = data.seen(arm)
    unweighted: Array | Weights = 1.0 * fitted
    if data.follow_up is not None and lost is not None:
        # Who is censored depends on the outcome, so even a plain regression needs those weights.
        fitted, unweighted = fitted & (lost.factors > 0), Known(1.0 * fitted) * lost
    if estimator.weighted_regression:
        fitted = fitted & _rows(arm.tilt, propensity)
    if recipe.method.learned and learned is not None and (x is not None or data.follow_up):
        units = data.units[arm.name]
        if data.count(fitted) >= _FEWEST_PEOPLE and units >= _FEWEST_UNITS:
            assert data.y is not None
            values, weights = values or by_row(data.y[None]), data.weights * own.factors
            x = broken_line(learned, weights, data.counts, units)
            model = Regression(family, x, values, data.weights, own.factors)
            return WeightedMean(data.weights, own, values, target, model)
    if values is None and learned is not None:
        values = by_row((data.y - learned)[None])
        x = x[:, :1] if x is not None and estimator.weighted_regression else None
    elif values is None:
        assert data.y is not None
        # Without any event, a link would stop a hair from zero where least squares is exact.
        values, family = by_row(data.y[None]), recipe.family if np.ptp(data.y[fitted]) else family
    elif learned is not None:
        if x is not None and recipe.method.learned:
            x = x[:, :1]
        elif x is not None:
            x = np.c_[x, learned]
        x = x if x is None else determined(x, data.weights, fitted)
        learned = None
    regression = None
    if x is not None:
        x = _identified(x, arm, fitted, recipe, propensity)
        fitting = own if estimator.weighted_regression else unweighted
        regression = Regression(family, x, values, data.weights, fitting)
    return WeightedMean(data.weights, own, values, target, regression, learned)


def _identified(x: Array, arm: Arm, fitted: Array, recipe: Recipe, propensity: Propensity) -> Array:
    """The columns on which the `fitted` rows can predict for the target population."""
    weights = propensity.groups.weights
    columns = independent_columns(x[fitted], weights[fitted])
    if columns.all():
        return x
    needed = independent_columns(x[fitted | _rows(recipe.estimand.target, propensity)])
    if needed.sum() <= columns.sum():
        return x[:, columns]
    if propensity.overlap.ridge is None:
        raise NoRegression(arm, needed & ~columns)
    return determined(x, weights, fitted)


def _rows(tilt: Tilt, propensity: Propensity) -> Array:
    """The rows to which `tilt` gives weight, when those without overlap have p equal to t."""
    t = propensity.groups.t
    vanishes = ~propensity.overlap.free & np.where(t == 1, tilt.b > 0, tilt.a > 0)
    return np.asarray(~vanishes if tilt.group is None else ~vanishes & (t == tilt.group))
