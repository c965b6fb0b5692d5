"""Turning a failed fit into a message that names the covariate or level behind it."""

from __future__ import annotations

import numpy as np

from causalcombo.design import Design
from causalcombo.design.arguments import listing
from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.weighting.means import NoRegression
from causalcombo.weighting.overlap import NoOverlap
from causalcombo.weighting.solution import Data, NoSolution, Solution, Spec


def solve(spec: Spec, data: Data, design: Design) -> Solution:
    """Fit, or raise an `EstimationError` in the user's own terms."""
    try:
        return Solution(spec, data)
    except NoOverlap as failure:
        message = _no_overlap(failure, spec, data.t, design)
    except NoSolution as failure:
        message = _no_solution(failure, spec, data, design)
    except NoRegression as failure:
        names = np.array(design.encoders.get("outcome", design.encoders["propensity"]).names)
        message = (
            f"Among the {failure.arm.name} rows, {listing(names[failure.columns])} is constant or "
            "collinear, so their outcome regression cannot predict for the target population. "
            "Take it out of outcome_formula, or merge levels."
        )
    raise EstimationError(message)


def _described(design: Design) -> tuple[Array, list[str]]:
    sample = design.samples[0]
    return design.encoders["propensity"].describe(sample.frame[sample.rows.kept])


def _no_overlap(failure: NoOverlap, spec: Spec, t: Array, design: Design) -> str:
    estimand, encoder = spec.estimand, design.encoders["propensity"]
    group = int(t[failure.rows].max())
    own, other = estimand.groups[group], estimand.groups[1 - group]
    x, names = _described(design)
    levels = encoder.conditions()
    found = []
    for name, column in zip(names, x.T, strict=True):
        for sign, relation in ((1.0, ">"), (-1.0, "<")):
            mine, edge = sign * column[t == group], (sign * column[t != group]).max()
            if mine.min() >= edge and (count := int((mine > edge).sum())):
                condition = f"{name} {relation} {sign * edge:g}"
                if len(np.unique(column)) == 2:
                    condition = f"{name} == {sign * mine.max():g}"
                if name in levels:
                    condition = levels[name] if sign > 0 else levels[name].replace("==", "!=", 1)
                found.append((sign > 0, count, condition, name in levels))
    if found:
        _, count, condition, is_level = max(found)
        rows = f"{count:,} {own} rows do" if count > 1 else f"1 {own} row does"
        return (
            f"No {other} row has {condition} ({rows}), so the {estimand.name} is not identified "
            f"there. Drop those rows or {'merge the level' if is_level else 'the covariate'}."
        )
    order = np.argsort(-failure.blame)
    blamed = [encoder.names[j] for j in order if failure.blame[j] > 0.1 * failure.blame.max()]
    return (
        f"A combination of the covariates, led by {listing(blamed, 4)}, separates "
        f"{int((failure.rows & (t == group)).sum()):,} {own} rows from every {other} row, so the "
        f"{estimand.name} is not identified there. Drop those rows or use fewer terms."
    )


def _no_solution(failure: NoSolution, spec: Spec, data: Data, design: Design) -> str:
    if failure.in_gmm:
        remedy = "gmm='two-step', " * spec.updated + "fewer terms, or method='cb' or 'score'"
        return f"The GMM criterion has no minimum near the first-step estimate. Try {remedy}."
    if spec.method != "cb":
        sizes = " and ".join(
            f"{int((data.t == group).sum()):,} {spec.estimand.groups[group]}" for group in (1, 0)
        )
        return (
            f"With alpha = {spec.alpha:g} the pseudo-likelihood has no finite maximum near the "
            "logit's: it keeps rising as the propensity scores go to 0 and 1. That happens when "
            f"one group is rare (here {sizes} rows) or overlap is thin. Try method='cb', a "
            "smaller alpha, or fewer terms."
        )
    estimand, cause = spec.estimand, "Together the covariates' means are out of reach."
    x, names = _described(design)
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
        "try estimand='ATO'."
    )
