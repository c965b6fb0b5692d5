"""`model_check`: the bias that `nawt`'s weights leave, after any regression of its own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import Notes
from causalcombo.estimators.nawt.advice import safer_call
from causalcombo.estimators.nawt.fit import Fit
from causalcombo.inference import Inference, Sampling
from causalcombo.inputs import Design
from causalcombo.questions.checks.model import Imbalance, ModelCheck, Reweighted, distinct_columns


def check_effect(
    fit: Fit, inference: Inference, design: Design, sampling: Sampling, notes: Notes
) -> ModelCheck | None:
    """The check of the effect, with any warning. None without an outcome."""
    if not fit.arms:
        return None
    signs = np.array([[arm.sign for arm in fit.spec.estimand.arms]])
    (check,) = _checks([fit], signs, inference, design, sampling)
    _review(check, fit, f"the {fit.spec.estimand.name}", notes)
    return check


def check_contrasts(
    fits: Sequence[Fit], inference: Inference, design: Design, sampling: Sampling, notes: Notes
) -> list[ModelCheck]:
    """The checks of each level's contrast with the last, which warn, and then of each mean."""
    if not fits[0].arms:
        return []
    means = np.eye(len(fits))
    checks = _checks(fits, np.vstack([means[:-1] - means[-1], means]), inference, design, sampling)
    for check, name in zip(checks[: len(fits) - 1], inference.names, strict=False):
        _review(check, fits[0], name, notes)
    return checks


def _checks(
    fits: Sequence[Fit], signs: Array, inference: Inference, design: Design, sampling: Sampling
) -> list[ModelCheck]:
    """Each row of `signs` makes one of the leading estimates from the arms of all the fits."""
    x = design.samples[0].x
    columns = distinct_columns([(x[role], each.names) for role, each in design.encoders.items()])
    imbalance = Imbalance(*columns, [mean for fit in fits for mean in _means(fit)], sampling)
    each = zip(signs, inference.estimates, inference.se, strict=False)
    return [imbalance.check(row, value, se, fits[0].data.unit) for row, value, se in each]


def _means(fit: Fit) -> list[Reweighted]:
    data, found, every = fit.data, [], slice(None)
    for arm, mean in zip(fit.spec.estimand.arms, fit.arms, strict=True):
        target = fit.propensity.weights((arm.model, fit.spec.estimand.target)).factors
        own, target = data.weights * mean.own.factors, data.weights * target
        own /= (own if mean.target is None else target).sum()
        target /= target.sum()
        predicted = 0.0 if mean.regression is None else mean.regression.predicted(every)[0]
        left = mean.values(every)[0]
        left = left if mean.regression is None else left - predicted
        modelled = predicted + (0.0 if mean.offset is None else mean.offset)
        fitted = data.weights * data.seen(arm) * (1.0 if fit.lost is None else fit.lost.factors)
        own = own if data.reweights(arm, fit.spec) else target
        found.append(Reweighted(own, target, fitted, left, modelled))
    return found


def _review(check: ModelCheck, fit: Fit, subject: str, notes: Notes) -> None:
    if not check.matters:
        return
    remedy = "Add curves and products of those terms to the formula, or narrow the population."
    if call := safer_call(fit.spec, fit.data):
        remedy = f"Use {call}, or add curves and products of those terms to the formula."
    notes.warn(check.warning(subject, remedy))
