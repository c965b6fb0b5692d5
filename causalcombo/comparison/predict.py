"""Each row's outcome in each group, from models that did not see the row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from causalcombo.comparison.data import Data, Outcomes
from causalcombo.comparison.recipe import Recipe
from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.inference import ErrorSpec, Sampling
from causalcombo.nuisance.censoring import CensoringWeights, pseudo_outcomes
from causalcombo.nuisance.crossfit import Folds
from causalcombo.nuisance.outcome.stack import Predictions, predict_outcomes


def stacked(
    x: Array,
    y: Array,
    members: Sequence[Array],
    sampling: Sampling,
    errors: ErrorSpec,
    weights: Array,
    **options: Any,
) -> Predictions:
    """Every row's `y` in each group, as the stack learns it from the group's weighted `members`."""
    groups = np.where(weights > 0, np.select(members, range(len(members)), -1), -1)
    return predict_outcomes(x, y, groups, sampling, errors, weights, **options)


def cross_fit(
    recipe: Recipe,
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
    on, members = split or data, {arm.name: data.seen(arm) for arm in recipe.estimand.arms}
    stacks = recipe.stacks
    lacking = members.keys() - (data.predicted if stacks else data.rival).keys()
    if data.y is None:
        recipe, stacks = replace(recipe, regressor=None), False
    if lacking and (stacks or (recipe.regressor and recipe.method.learned)):
        data = with_stack(recipe, data, members, sampling, errors, on)
    if recipe.classifier is None and (recipe.regressor is None or stacks):
        return data
    folds = Folds(_keys(on), sampling, errors, on.t, recipe.estimand.groups, on.observed)
    _check_cluster_terms(recipe, data, folds)
    if recipe.classifier is not None and data.scores is None:
        columns = data.columns["propensity"].within(on.x, data.x)
        scores = folds.predict(recipe.classifier, data.x, data.t, columns=columns)
        data = replace(data, scores=scores[:, 0])
    if recipe.regressor is None or stacks:
        return data
    assert data.outcome is not None and data.x_outcome is not None and on.x_outcome is not None
    columns = data.columns.get("outcome", data.columns["propensity"])
    columns = columns.within(on.x_outcome, data.x_outcome)
    predicted, weights = dict(data.predicted), _learning_weights(data)
    for arm in recipe.estimand.arms:
        if arm.name not in predicted and (every_arm or data.reweights(arm, recipe)):
            given = data.x_outcome, data.outcome, data.seen(arm) & (weights > 0), columns
            own = folds.outcomes(recipe.regressor, *given, weights)
            predicted[arm.name] = (own - data.origin) / data.unit
    return replace(data, predicted=predicted)


def with_stack(
    recipe: Recipe,
    data: Data,
    members: Mapping[str, Array],
    sampling: Sampling,
    errors: ErrorSpec,
    split: Data | None = None,
) -> Data:
    """Add the stack's predictions for the arms with these `members`, and any rival's.

    Beside the user's own learner only the rival is needed.
    """
    assert recipe.regressor and data.outcome is not None and data.x_outcome is not None
    stacks = recipe.stacks
    outcome, weights = data.outcome, _learning_weights(data, censored=not recipe.method.learned)
    x, columns = data.x_outcome, None
    if recipe.method.learned and data.follow_up is not None:
        outcome = pseudo_outcomes(data.follow_up, weights, data.t)
        if barred := data.follow_up.passed_over:
            names = data.columns.get("outcome", data.columns["propensity"]).names
            x = x[:, columns := np.array([True, *(name not in barred for name in names)])]
    given = x, outcome, list(members.values()), sampling, errors, weights
    found = stacked(*given, trees=stacks, dealt_on=(split or data).x_outcome)
    stack, rival = (
        dict(zip(members, (v - data.origin) / data.unit, strict=True)) for v in found[:2]
    )
    return replace(
        data,
        predicted=stack if stacks else data.predicted,
        rival=rival if recipe.method.learned else {},
        units={k: sampling.count_units(sampling.coarsest, rows) for k, rows in members.items()},
        trees=found.trees,
        stack=Outcomes(tuple(members), found.at, columns) if stacks else None,
    )


def _learning_weights(data: Data, censored: bool = True) -> Array:
    """The sampling weights. Who is censored depends on the outcome, so with those for censoring."""
    weights = data.sampling_weights
    if data.follow_up is None or not censored:
        return weights
    return np.asarray(weights * CensoringWeights(data.follow_up, weights, data.t).factors)


def _keys(data: Data) -> list[Array]:
    return [
        key for key in (data.t, data.x, data.weights, data.x_outcome, data.y) if key is not None
    ]


def _check_cluster_terms(recipe: Recipe, data: Data, folds: Folds) -> None:
    """Refuse dummies for the clusters where only a learner would adjust for them: it cannot."""
    in_scores = folds.marks_clusters(data.x)
    if recipe.classifier is not None and in_scores:
        learner = recipe.classifier
    elif (
        recipe.regressor is None
        or data.x_outcome is None
        or (in_scores and not recipe.outside_scores)
    ):
        return
    elif folds.marks_clusters(data.x_outcome):
        learner = recipe.regressor
    else:
        return
    raise EstimationError(
        f"The terms of {learner.argument} mark out single clusters, as dummies for them do. Folds "
        "keep clusters whole, so the learner never sees the cluster that it predicts for, and "
        "cannot adjust for it. Put those terms in the formula of a fitted propensity, without "
        "propensity_model."
    )
