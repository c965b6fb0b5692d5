"""Refusals: why a fit, or a resample of it, has no answer, in the user's own terms."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from causalcombo.comparison.adjust import NoRegression
from causalcombo.comparison.data import Data
from causalcombo.comparison.fit import Cause
from causalcombo.comparison.recipe import Recipe
from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.estimators.nawt.support import described, unmatched
from causalcombo.inputs import Design
from causalcombo.inputs.arguments import listing, shorten
from causalcombo.nuisance.propensity.model import NoSolution
from causalcombo.nuisance.propensity.overlap import NoOverlap

_FEW = 0.05


@contextmanager
def explained(spec: Spec, data: Data, design: Design) -> Iterator[None]:
    """Turn the pipeline's failures into errors that name the covariate or level in the way."""
    try:
        yield
    except (NoOverlap, NoSolution, NoRegression) as failure:
        raise EstimationError(_explain(failure, spec, data, design)) from None
    except EstimationError as failure:
        if design.samples[0].bounds is None or failure.__cause__ is None:
            raise
        raise EstimationError(
            f"{failure} On cells of means a learner sees outcomes on both sides of each mean, "
            "perhaps negative ones. Use one with squared loss, or outcome_model='poisson'."
        ) from failure


def _explain(
    failure: NoOverlap | NoSolution | NoRegression, spec: Spec, data: Data, design: Design
) -> str:
    if isinstance(failure, NoOverlap):
        return _no_overlap(failure, spec, data.t, design)
    if isinstance(failure, NoSolution):
        return _no_solution(failure, spec, data, design)
    names = np.array(design.encoders.get("outcome", design.encoders["propensity"]).names)
    return (
        f"Among the {failure.arm.name} rows, {listing(names[failure.columns])} is constant or "
        "collinear, so their outcome regression cannot predict for the target population. "
        "Take it out of outcome_formula, or merge levels."
    )


def blame_draws(spec: Recipe, design: Design, failed: Array) -> str:
    """The commonest cause among the `failed` rows of `Fit.refit`, and its remedy."""
    columns, causes = failed[:, -2:].astype(int).T
    cause = Cause(int(np.bincount(causes).argmax()))
    role = "outcome" if cause is Cause.NO_REGRESSION else "propensity"
    names = design.encoders.get(role, design.encoders["propensity"]).names
    term = shorten(names[np.bincount(columns[causes == cause].clip(0)).argmax()])
    if not spec.uses_alpha:
        unsolved = "the balance conditions cannot be met: use fewer terms"
    elif spec.alpha:
        unsolved = (
            f"the fit has no solution at alpha = {spec.alpha:g}: use alpha='auto', which lets a "
            "draw step down, a smaller alpha"
        )
    else:
        unsolved = "the GMM criterion has no minimum: use method='score' or 'cb'"
    reason = {
        Cause.LOST_GROUP: "one group was not drawn at all: use finer clusters if rows allow it",
        Cause.LOST_TERM: f"a rare term, most often {term}, has no coefficient: merge or drop it",
        Cause.NO_OVERLAP: f"a term, most often {term}, separates some rows from the whole other "
        "group: merge rare levels or drop the term",
        Cause.NO_SOLUTION: unsolved,
        Cause.NO_REGRESSION: f"a term of the outcome model, most often {term}, is constant in a "
        "group: take it out of outcome_formula",
        Cause.OTHER: "the weights rest on too few rows to fit the models: use fewer terms",
    }[cause]
    return f"In {(causes == cause).sum():,} of them {reason}, or use cov_type='HC3'."


def _no_overlap(failure: NoOverlap, spec: Spec, t: Array, design: Design) -> str:
    estimand, encoder = spec.estimand, design.encoders["propensity"]
    people, group = design.samples[0].rows.count, int(t[failure.rows].max())
    own, other = estimand.groups[group], estimand.groups[1 - group]
    if found := unmatched(design, t, group):
        _, count, condition, is_level = max(found)
        these = f"{count:,} {own} rows do" if count > 1 else f"1 {own} row does"
        return (
            f"No {other} row has {condition} ({these}), so the {estimand.name} is not identified "
            f"there. Drop those rows or {'merge the level' if is_level else 'the covariate'}."
            + " If so few do not matter, the default method leaves them unbalanced."
            * bool(count < _FEW * people(t == group))
        )
    order = np.argsort(-failure.blame)
    blamed = [encoder.names[j] for j in order if failure.blame[j] > 0.1 * failure.blame.max()]
    return (
        f"A combination of the covariates, led by {listing(blamed, 4)}, separates "
        f"{people(failure.rows & (t == group)):,} {own} rows from every {other} row, so the "
        f"{estimand.name} is not identified there. Drop those rows or use fewer terms."
    )


def _no_solution(failure: NoSolution, spec: Spec, data: Data, design: Design) -> str:
    lower = "alpha='auto', " * (spec.uses_alpha and bool(spec.alpha))
    if failure.in_gmm:
        remedy = lower + "gmm='two-step', " * spec.updated
        return (
            "The GMM criterion has no minimum near the first-step estimate. "
            f"Try {remedy}fewer terms, or method='cb' or 'score'."
        )
    if spec.uses_alpha:
        sizes = " and ".join(
            f"{data.count(data.t == group):,} {spec.estimand.groups[group]}" for group in (1, 0)
        )
        return (
            f"With alpha = {failure.alpha:g} the pseudo-likelihood has no finite maximum near the "
            "logit's: it keeps rising as the propensity scores go to 0 and 1. That happens when "
            f"most scores are small, as when one group is rare (here {sizes} rows), or overlap is "
            f"thin. Try {lower}method='cb', or fewer terms."
        )
    if spec.method.learned:
        return "The weights did not converge. Look for extreme sampling weights or covariates."
    if spec.penalty is not None:
        return f"The fit did not converge at penalty={spec.penalty:g}. Use a larger penalty."
    estimand, cause = spec.estimand, "Together the covariates' means are out of reach."
    x, names = described(design)
    for arm in estimand.arms:
        if arm.model != failure.model or arm.tilt.is_constant:
            continue
        own = data.t == arm.tilt.group
        goal = np.average(x[~own], axis=0, weights=data.weights[~own])
        low, high = x[own].min(axis=0), x[own].max(axis=0)
        for j in np.flatnonzero(((goal <= low) | (goal >= high)) & (low < high))[:1]:
            cause = (
                f"The other group's mean of {names[j]} is {goal[j]:g}, and {arm.name} rows only "
                f"range from {low[j]:g} to {high[j]:g}."
            )
    return (
        f"Exact balance is infeasible. {cause} Drop rows without overlap, use fewer terms, or "
        "try estimand='ATO'. method='kernel' balances as far as the data allow."
    )
