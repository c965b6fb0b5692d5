"""The sample with its final weights and covariates, on which every candidate is then fitted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from causalcombo.estimators.sce import checks
from causalcombo.estimators.sce.batch import Batch
from causalcombo.estimators.sce.crossfit import predict, with_predictions
from causalcombo.estimators.sce.data import Data
from causalcombo.estimators.sce.randomness import CLEARLY_PREDICTED, linear_test
from causalcombo.estimators.sce.spec import Spec
from causalcombo.estimators.sce.trial import Trial
from causalcombo.nuisance.attrition import AttritionWeights

# Adjusting for more covariates does no harm, so modest evidence is enough.
_UNBALANCED = 0.01
# Predictions remove most of the bias that learned weights leave. This much of what they remove is
# taken to remain, as a standard deviation. Beyond a few covariates, less leaves intervals short.
_BIAS_LEFT = 0.5


class Adjusted(NamedTuple):
    """The `full` sample's fit, which `extrapolates` if the attrition weights fall short.

    The `allowance` is for the bias that learned weights and predictions leave in the effect of
    assignment.
    """

    full: Batch
    extrapolates: bool
    allowance: float


def adjust(spec: Spec, data: Data) -> Adjusted:
    """Fit the weights, and give the covariates whatever the other models lend them."""
    learns = spec.regressor is not None and not data.determined
    # First, if it can be: a large fit has no room for the learners beside the weights.
    predicted = predict(spec, data) if learns and data.follow_up is None else None
    full, allowance = fit_sample(data), 0.0
    extrapolates = _weights_fall_short(full.trial)
    if extrapolates and isinstance(full.trial.reweighting.attrition, AttritionWeights):
        full = fit_sample(data := data.adjusted_for_attrition(), full)
    if learns and (censoring := full.trial.reweighting.censoring) is not None:
        predicted = predict(spec, data, censoring.factors[full.trial.place])
    if predicted and (more := with_predictions(full.trial, predicted)) is not data:
        del predicted
        before, full = np.concatenate(full.reduced_form), fit_sample(data := more, full)
        if spec.auto and data.learned is not None:
            top, bottom = np.concatenate(full.reduced_form)
            allowance = _BIAS_LEFT * float(abs(before @ [1.0, -top / bottom]))
    if full.reduced_form[1][0] < 0:
        full = fit_sample(data.with_arms_swapped())
    return Adjusted(full, extrapolates, allowance)


def _weights_fall_short(trial: Trial) -> bool:
    """Whether the attrition weights leave the observed rows unlike those enrolled."""
    weights, model = trial.reweighting, trial.reweighting.attrition
    if model is None:
        return False
    if (
        isinstance(model, AttritionWeights)
        and model.attrition.baseline[1:].any()
        and (model.stranded.any() or model.balance(trial.sampling) < _UNBALANCED)
    ):
        return True
    return (
        linear_test(trial, weights.full) < CLEARLY_PREDICTED <= linear_test(trial, weights.enrolled)
    )


def fit_sample(data: Data, before: Batch | None = None) -> Batch:
    """Fit the models that the candidates share. The weights may be those of `before`."""
    full = Batch.of_sample(Trial(data, before.trial.reweighting if before else None))
    checks.check_overlap(full.trial)
    checks.check_first_stage(full)
    return full
