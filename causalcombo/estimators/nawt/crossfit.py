"""Which of `nawt`'s scores and outcomes are cross-fitted."""

from __future__ import annotations

from dataclasses import replace

from causalcombo.errors import EstimationError
from causalcombo.estimators.nawt.data import Data
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.inference import ErrorSpec, Sampling
from causalcombo.nuisance.crossfit import Folds


def cross_fit(
    spec: Spec,
    data: Data,
    sampling: Sampling,
    errors: ErrorSpec,
    every_arm: bool = False,
    split: Data | None = None,
) -> Data:
    """Add what the learners predict, unless `data` has it.

    An arm that needs no outcome model gets one if `every_arm`. The folds are those of `split`,
    of whose columns `data` may lack some.
    """
    if spec.classifier is None and spec.regressor is None:
        return data
    on = split or data
    keys = [key for key in (on.t, on.x, on.weights, on.x_outcome, on.y) if key is not None]
    folds = Folds(keys, sampling, errors, on.t, spec.estimand.groups, on.observed)
    _check_cluster_terms(spec, data, folds)
    if spec.classifier is not None and data.scores is None:
        columns = data.columns["propensity"].within(on.x, data.x)
        scores = folds.predict(spec.classifier, data.x, data.t, columns=columns)
        data = replace(data, scores=scores[:, 0])
    if spec.regressor is None:
        return data
    assert data.outcome is not None and data.x_outcome is not None and on.x_outcome is not None
    columns = data.columns.get("outcome", data.columns["propensity"])
    columns = columns.within(on.x_outcome, data.x_outcome)
    predicted = dict(data.predicted)
    for arm in spec.estimand.arms:
        if arm.name not in predicted and (every_arm or data.reweights(arm, spec)):
            rows = data.seen(arm)
            own = folds.outcomes(spec.regressor, data.x_outcome, data.outcome, rows, columns)
            predicted[arm.name] = (own - data.origin) / data.unit
    return replace(data, predicted=predicted)


def _check_cluster_terms(spec: Spec, data: Data, folds: Folds) -> None:
    """Refuse dummies for the clusters where only a learner would adjust for them: it cannot."""
    in_scores = folds.marks_clusters(data.x)
    if spec.classifier is not None and in_scores:
        learner = spec.classifier
    elif (
        spec.regressor is None or data.x_outcome is None or (in_scores and not spec.outside_scores)
    ):
        return
    elif folds.marks_clusters(data.x_outcome):
        learner = spec.regressor
    else:
        return
    raise EstimationError(
        f"The terms of {learner.argument} mark out single clusters, as dummies for them do. Folds "
        "keep clusters whole, so the learner never sees the cluster that it predicts for, and "
        "cannot adjust for it. Put those terms in the formula of a fitted propensity, without "
        "propensity_model."
    )
