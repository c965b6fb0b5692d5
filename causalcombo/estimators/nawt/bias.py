"""`model_check`: the bias that `nawt`'s weights leave, after any regression of its own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import Notes
from causalcombo.estimators.nawt.advice import safer_call
from causalcombo.estimators.nawt.data import Data
from causalcombo.estimators.nawt.details import Details
from causalcombo.estimators.nawt.fit import Fit, fit
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.inference import ByRow, Inference, Sampling, blocks_of
from causalcombo.inputs import Design
from causalcombo.questions.checks.model import (
    Imbalance,
    ModelCheck,
    Reweighted,
    checked_points,
    distinct_columns,
    points_warning,
)


def review_models(
    fits: Sequence[Fit], inference: Inference, design: Design, sampling: Sampling, notes: Notes
) -> list[ModelCheck]:
    """A named model's `checks`, with a warning for each effect that they put in doubt."""
    if not fits[0].arms or fits[0].spec.method.learned:
        return []
    x = design.samples[0].x
    columns = distinct_columns([(x[role], each.names) for role, each in design.encoders.items()])
    found = checks(fits, inference, columns, sampling)
    subjects = inference.names[: len(fits) - 1] or [f"the {fits[0].spec.estimand.name}"]
    for check, subject in zip(found, subjects, strict=False):
        if check.matters:
            notes.warn(check.warning(subject, remedy(fits[0].spec, fits[0].data)))
    return found


def checks(
    fits: Sequence[Fit],
    inference: Inference,
    columns: tuple[Array, Sequence[str]],
    sampling: Sampling,
) -> list[ModelCheck]:
    """Of the effect; or of each level's contrast with the last, and then of each level's mean."""
    means = np.eye(len(fits))
    signs = np.vstack([means[:-1] - means[-1], means])
    if len(fits) == 1:
        signs = np.array([[arm.sign for arm in fits[0].spec.estimand.arms]])
    imbalance = Imbalance(*columns, [mean for fit in fits for mean in _means(fit)], sampling)
    each = zip(signs, inference.estimates, inference.se, strict=False)
    return [imbalance.check(row, value, se, fits[0].data.unit) for row, value, se in each]


def _columns(details: Details) -> tuple[Array, list[str]]:
    kept = details.covariates
    return distinct_columns([(kept.matrix(role), e.names) for role, e in kept.encoders.items()])


def check_again(parts: Sequence[Details], inference: Inference) -> list[ModelCheck]:
    """`checks` of the default, which are made on request: its own models have done that work."""
    assert inference.sampling is not None
    fits = [fit(details.spec, details.arrays()) for details in parts]
    return checks(fits, inference, _columns(parts[0]), inference.sampling)


def review_points(
    details: Details, fit: Fit, found: Inference, points: Sequence[str], sampling: Sampling
) -> list[str]:
    """A warning if a named model is biased in the `fit`'s functions of the outcome."""
    signs = np.array([arm.sign for arm in fit.spec.estimand.arms])
    imbalance, each = None, {}
    for j in checked_points(len(points)):
        if imbalance is None:
            imbalance = Imbalance(*_columns(details), _means(fit, j), sampling)
        else:
            imbalance.regress(_means(fit, j))
        each[points[j]] = imbalance.check(signs, found.estimates[j], found.se[j], 1.0)
    return points_warning(each, remedy(fit.spec, fit.data))


def _means(fit: Fit, column: int = 0) -> list[Reweighted]:
    data, found = fit.data, []
    for arm, mean in zip(fit.spec.estimand.arms, fit.arms, strict=True):
        target = fit.propensity.weights((arm.model, fit.spec.estimand.target)).factors
        own, target = data.weights * mean.own.factors, data.weights * target
        own /= (own if mean.target is None else target).sum()
        target /= target.sum()
        predicted: Array | float = 0.0
        if mean.regression is not None:
            predicted = _column(mean.regression.predicted, column, len(own))
        left = _column(mean.values, column, len(own))
        left = left if mean.regression is None else left - predicted
        modelled = predicted + (0.0 if mean.offset is None else mean.offset)
        fitted = data.weights * data.seen(arm) * (1.0 if fit.lost is None else fit.lost.factors)
        own = own if data.reweights(arm, fit.spec) else target
        found.append(Reweighted(own, target, fitted, left, modelled))
    return found


def _column(values: ByRow, column: int, n_rows: int) -> Array:
    return np.concatenate([values(rows)[column] for rows in blocks_of(values, n_rows)])


def remedy(spec: Spec, data: Data) -> str:
    """What to do about a named model that leaves a bias."""
    return (
        f"Use {safer_call(spec, data)}, or add curves and products of those terms to the formula."
    )
