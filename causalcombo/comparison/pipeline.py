"""The pipeline from checked rows to a fit: predict, weigh and score."""

from __future__ import annotations

import numpy as np

from causalcombo.comparison.data import Data
from causalcombo.comparison.fit import Fit, scored
from causalcombo.comparison.predict import cross_fit
from causalcombo.comparison.recipe import Recipe
from causalcombo.comparison.weigh import weigh, with_learned_start
from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.inference import ErrorSpec, Sampling, refuse_lone_groups
from causalcombo.inputs.arguments import rows_text

_INFINITE = 1e12


def compare(recipe: Recipe, data: Data, sampling: Sampling, errors: ErrorSpec) -> Fit:
    """Make each group's observed rows stand for the `recipe`'s target, and take their means.

    Weights that have no solution raise `NoOverlap` or `NoSolution`, and such an outcome model
    `NoRegression`, for the caller to put in its user's terms.
    """
    _check_groups(recipe, data, sampling)
    # Learners come first, as everything after them holds what they found fixed.
    data = with_learned_start(recipe, data, sampling, errors)
    data = cross_fit(recipe, data, sampling, errors)
    if data.scores is not None:
        _check_scores(recipe, data, data.scores)
    propensity, retention = weigh(recipe, data)
    return scored(recipe, data, propensity, retention)


def for_outcome(found: Fit, y: Array, sampling: Sampling, errors: ErrorSpec) -> Fit:
    """The same comparison of another outcome, which the same rows have. No weight is refitted."""
    recipe = found.recipe
    data = cross_fit(recipe, found.data.with_outcome(recipe, y), sampling, errors)
    return scored(recipe, data, found.propensity, found.retention)


def _check_groups(recipe: Recipe, data: Data, sampling: Sampling) -> None:
    if data.y is not None:
        groups = {f"The {arm.name} group": data.seen(arm) for arm in recipe.estimand.arms}
        refuse_lone_groups(groups, sampling, EstimationError)


def _check_scores(recipe: Recipe, data: Data, scores: Array) -> None:
    t = data.t
    for arm in recipe.estimand.arms:
        own = t == arm.tilt.group
        with np.errstate(divide="ignore", over="ignore"):
            weights = arm.tilt.values(t[own], scores[own], 1 - scores[own])
        if (count := data.people.take(own).count(weights > _INFINITE)) or not weights.any():
            finding = f"{rows_text(count)} an infinite weight" if count else "no row any weight"
            remedy = "Use scores strictly between 0 and 1"
            if recipe.classifier is not None:
                remedy = "Use a smoother classifier, with larger leaves or CalibratedClassifierCV"
            raise EstimationError(
                f"In the {arm.name} group, scores of 0 or 1 from propensity_model give {finding}. "
                f"{remedy}, or method='kernel' in its place."
            )
    for group in {0, 1} - set(recipe.estimand.dispensable):
        own = t == group
        # A forest gives a few such scores by chance, and so few cannot move the estimate far.
        if (count := data.count(own & (scores == group))) > 0.01 * data.count(own):
            name = recipe.estimand.groups[group]
            raise EstimationError(
                f"propensity_model gives {count:,} {name} rows a score of exactly {group}, so they "
                f"have no counterpart and the {recipe.estimand.name} is not identified there. Drop "
                "them with trim=(0.01, 0.99), or use smoother scores."
            )
