"""Each arm's mean, by each effect estimator."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from causalcombo.comparison.data import Data
from causalcombo.comparison.means import WeightedMean
from causalcombo.comparison.recipe import Recipe
from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.errors import EstimationError
from causalcombo.inference import ByRow, by_row
from causalcombo.nuisance.outcome.calibration import broken_line
from causalcombo.nuisance.outcome.regression import FAMILIES, Family, Regression, determined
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


class _Model(NamedTuple):
    """What is averaged: the `values`, with a regression on any `x`, on top of a fixed `offset`."""

    values: ByRow
    x: Array | None
    family: Family = FAMILIES["linear"]
    offset: Array | None = None


def arm_mean(
    arm: Arm,
    recipe: Recipe,
    data: Data,
    propensity: Propensity,
    lost: Weights | None,
    values: ByRow | None = None,
) -> WeightedMean:
    """The mean of the outcome, or else of other `values`."""
    estimator, own = recipe.estimator, propensity.weights((arm.model, arm.tilt))
    own = own if lost is None else own * lost
    whole = arm.model, recipe.estimand.target
    target = None if estimator.normalised else propensity.weights(whole)
    fitted = data.seen(arm)
    fitting: Array | Weights = 1.0 * fitted
    if data.follow_up is not None and lost is not None:
        # Who is censored depends on the outcome, so even a plain regression needs those weights.
        fitted, fitting = fitted & (lost.factors > 0), Known(1.0 * fitted) * lost
    if estimator.weighted_regression:
        fitted, fitting = fitted & _rows(arm.tilt, propensity), own

    x = data.x_outcome if data.reweights(arm, recipe) else None
    if _calibrates(arm, recipe, data, fitted, x):
        model, fitting = _calibrated(arm, data, own, values), own.factors
    else:
        given = arm, recipe, data, fitted, x
        model = _of_outcome(*given) if values is None else _of_values(*given, values)
        if model.x is not None:
            model = model._replace(x=_identified(model.x, arm, fitted, recipe, propensity))
    regression = None
    if model.x is not None:
        regression = Regression(model.family, model.x, model.values, data.weights, fitting)
    return WeightedMean(data.weights, own, model.values, target, regression, model.offset)


def _calibrates(arm: Arm, recipe: Recipe, data: Data, fitted: Array, x: Array | None) -> bool:
    """Whether this is the default, in a group that needs adjusting and can fit a slope."""
    if not (recipe.method.learned and arm.name in data.predicted):
        return False
    enough = data.count(fitted) >= _FEWEST_PEOPLE and data.units[arm.name] >= _FEWEST_UNITS
    return enough and (x is not None or data.follow_up is not None)


def _calibrated(arm: Arm, data: Data, own: Weights, values: ByRow | None) -> _Model:
    """A broken line in the predictions serves the outcome and any other values alike.

    So one set of loadings stands behind every answer.
    """
    assert data.y is not None
    weights, units = data.weights * own.factors, data.units[arm.name]
    x = broken_line(data.predicted[arm.name], weights, data.people, units)
    return _Model(values or by_row(data.y[None]), x)


def _of_outcome(arm: Arm, recipe: Recipe, data: Data, fitted: Array, x: Array | None) -> _Model:
    """A learner's predictions are held fixed. A weighted regression adds a constant to them."""
    assert data.y is not None
    if (learned := data.predicted.get(arm.name)) is not None:
        x = x[:, :1] if x is not None and recipe.estimator.weighted_regression else None
        return _Model(by_row((data.y - learned)[None]), x, offset=learned)
    # Without any event, a link would stop a hair from zero where least squares is exact.
    family = recipe.family if np.ptp(data.y[fitted]) else FAMILIES["linear"]
    return _Model(by_row(data.y[None]), x, family)


def _of_values(
    arm: Arm, recipe: Recipe, data: Data, fitted: Array, x: Array | None, values: ByRow
) -> _Model:
    """Other values get a linear regression, in which a learner's predictions are one more term."""
    if x is not None and (learned := data.predicted.get(arm.name)) is not None:
        x = x[:, :1] if recipe.method.learned else np.c_[x, learned]
        x = determined(x, data.weights, fitted)
    return _Model(values, x)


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
