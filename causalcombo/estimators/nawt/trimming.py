"""``trim=``: which rows a plain logit's score leaves out (Crump, Hotz, Imbens and Mitnik 2009)."""

from __future__ import annotations

import numpy as np

from causalcombo.comparison.data import Data
from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array
from causalcombo.errors import Caution, EstimationError
from causalcombo.estimators.nawt.advice import safer_call
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.inputs.cuts import as_typed
from causalcombo.nuisance.propensity.estimands import Estimand
from causalcombo.nuisance.propensity.overlap import NoOverlap, find_overlap, log_odds

# Equal rows can get scores that differ by rounding, and must stay or go together.
_TIE = 1e-9
# The share of the target that may go with no more than a note.
_MOST_LOST = 0.2


def trim_rows(spec: Spec, data: Data) -> tuple[Array, str]:
    """Mark the rows that stay, and say what went."""
    if data.scores is not None:
        index, score = log_odds(as_typed(data.scores)), "given score"
    else:
        try:
            overlap = find_overlap(data.x, data.t, data.weights, dispensable=(0, 1))
        except NoOverlap:
            raise EstimationError(
                "The covariates predict the group of every row perfectly, so trim= would leave "
                "none. Use fewer terms."
            ) from None
        index, score = overlap.index(overlap.logit), "plain logit score"
    p, q = logistic(index)
    optimal = not isinstance(spec.trim, tuple)
    low, high = spec.trim if isinstance(spec.trim, tuple) else _optimal(spec.estimand, p, q, data)
    kept = (p >= low * (1 - _TIE)) & (q >= (1 - high) * (1 - _TIE))
    bounds = f"{low:.3g} to {high:.3g}" + ", the optimal range" * optimal
    if kept.all():
        return kept, f"trim= dropped no rows: every {score} lies within {bounds}."
    counts = []
    for code, name in enumerate(spec.estimand.groups):
        own = data.t == code
        size = data.count(own)
        if (left := data.count(kept & own)) < 2:
            raise EstimationError(
                f"trim= leaves {left} of the {size:,} {name} rows: their scores run from "
                f"{p[own].min():.3g} to {p[own].max():.3g}, against {bounds}. Widen the range."
            )
        counts.append(f"{size - left:,} of {size:,} {name} rows")
    note = (
        f"Trimmed {' and '.join(counts)}, whose {score} lies outside {bounds}. The population has "
        f"changed: the {spec.estimand.name} and its error are for the rows that remain."
    )
    target = data.weights * spec.estimand.target.values(data.t, p, q)
    if (lost := target[~kept].sum() / target.sum()) <= _MOST_LOST:
        return kept, note
    start = f"trim= drops {lost:.0%} of the target population."
    return kept, Caution(f"{start} {note} {_instead(spec, data)}")


def _instead(spec: Spec, data: Data) -> str:
    """The calls that need no trimming."""
    if spec.estimand.name == "ATO":
        return "Its weights already pass over the rows without overlap, so leave trim= out."
    advice = f"For the whole {spec.estimand.name}, leave trim= out"
    advice += f" and use {call}." if (call := safer_call(spec, data)) else "."
    if len(spec.estimand.arms) == 2:
        advice += " For the people who overlap, with no cut-off, use estimand='ATO' without trim=."
    return advice


def _optimal(estimand: Estimand, p: Array, q: Array, data: Data) -> tuple[float, float]:
    """The range that gives the estimand its least variance if the outcome's is constant."""
    # A row's expected share in the target population, and its variance for each unit of that.
    target = estimand.target.group
    share = data.weights * (1.0 if target is None else p if target else q)
    cuts_low, cuts_high = (group not in estimand.dispensable for group in (0, 1))
    cost = 1 / (p**cuts_low * q**cuts_high)
    order = np.argsort(cost)
    cost, share = cost[order], share[order]
    variance = np.cumsum(share * cost) / np.cumsum(share) / np.cumsum(share)
    # At the optimum the dearest row allowed costs twice the mean of those that stay.
    best = slice(int(variance.argmin()) + 1)
    limit = 2 * np.average(cost[best], weights=share[best])
    edge = (1 - np.sqrt(1 - 4 / limit)) / 2 if cuts_low and cuts_high else 1 / limit
    return edge * cuts_low, 1 - edge * cuts_high
