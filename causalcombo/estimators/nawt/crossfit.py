"""Which of `nawt`'s scores and outcomes are cross-fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.estimators.nawt.data import Data
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.inference import ErrorSpec, Sampling
from causalcombo.nuisance.censoring import CensoringWeights, pseudo_outcomes
from causalcombo.nuisance.crossfit import Folds
from causalcombo.nuisance.outcome.stack import predict_outcomes
from causalcombo.nuisance.propensity.learned import learned_index
from causalcombo.nuisance.propensity.start import navigated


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
    if spec.method.learned and data.start is None:
        data = replace(data, start=navigated(spec, data), clusters=sampling.coarsest)
        data = replace(data, learned=learned_index(data.x, data.t, sampling, errors))
    on, members = split or data, {arm.name: data.seen(arm) for arm in spec.estimand.arms}
    stacks = spec.regressor is not None and spec.regressor.estimator is None
    lacking = members.keys() - (data.predicted if stacks else data.rival).keys()
    if lacking and (stacks or (spec.regressor and spec.method.learned)):
        data = with_stack(spec, data, members, sampling, errors, on)
    if spec.classifier is None and (spec.regressor is None or stacks):
        return data
    folds = Folds(_keys(on), sampling, errors, on.t, spec.estimand.groups, on.observed)
    _check_cluster_terms(spec, data, folds)
    if spec.classifier is not None and data.scores is None:
        columns = data.columns["propensity"].within(on.x, data.x)
        scores = folds.predict(spec.classifier, data.x, data.t, columns=columns)
        data = replace(data, scores=scores[:, 0])
    if spec.regressor is None or stacks:
        return data
    assert data.outcome is not None and data.x_outcome is not None and on.x_outcome is not None
    columns = data.columns.get("outcome", data.columns["propensity"])
    columns = columns.within(on.x_outcome, data.x_outcome)
    predicted, weights = dict(data.predicted), _learning_weights(data)
    for arm in spec.estimand.arms:
        if arm.name not in predicted and (every_arm or data.reweights(arm, spec)):
            given = data.x_outcome, data.outcome, data.seen(arm) & (weights > 0), columns
            own = folds.outcomes(spec.regressor, *given, weights)
            predicted[arm.name] = (own - data.origin) / data.unit
    return replace(data, predicted=predicted)


def with_stack(
    spec: Spec,
    data: Data,
    members: Mapping[str, Array],
    sampling: Sampling,
    errors: ErrorSpec,
    split: Data | None = None,
) -> Data:
    """Add the stack's predictions for the arms with these `members`, and any rival's.

    Beside the user's own learner only the rival is needed.
    """
    assert spec.regressor and data.outcome is not None and data.x_outcome is not None
    groups, stacks = np.full(len(data.t), -1), spec.regressor.estimator is None
    for code, rows in enumerate(members.values()):
        groups[rows] = code
    outcome, weights = data.outcome, _learning_weights(data, censored=not spec.method.learned)
    x = data.x_outcome
    if spec.method.learned and data.follow_up is not None:
        outcome = pseudo_outcomes(data.follow_up, weights, data.t)
        if barred := data.follow_up.passed_over:
            names = data.columns.get("outcome", data.columns["propensity"]).names
            x = x[:, [True, *(name not in barred for name in names)]]
    groups[weights == 0] = -1
    given = x, outcome, groups, sampling, errors, weights
    found = predict_outcomes(*given, trees=stacks, dealt_on=(split or data).x_outcome)
    stack, rival = (
        dict(zip(members, (v - data.origin) / data.unit, strict=True)) for v in found[:2]
    )
    return replace(
        data,
        predicted=stack if stacks else data.predicted,
        rival=rival if spec.method.learned else {},
        units={k: sampling.count_units(sampling.coarsest, rows) for k, rows in members.items()},
        trees=found.trees,
    )


def _learning_weights(data: Data, censored: bool = True) -> Array:
    """The sampling weights. Who is censored depends on the outcome, so with those for censoring."""
    weights = data.weights if data.blocks is None else data.weights / data.blocks.factors
    if data.follow_up is None or not censored:
        return weights
    return np.asarray(weights * CensoringWeights(data.follow_up, weights, data.t).factors)


def _keys(data: Data) -> list[Array]:
    return [
        key for key in (data.t, data.x, data.weights, data.x_outcome, data.y) if key is not None
    ]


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
