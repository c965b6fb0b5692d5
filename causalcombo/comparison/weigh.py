"""The second step: weights that make the groups alike as enrolled, and those for what was lost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from causalcombo.comparison.data import Data
from causalcombo.engine.linalg import Array
from causalcombo.inference import ErrorSpec, Sampling
from causalcombo.nuisance.attrition import Attrition, AttritionWeights, BalancedAttrition
from causalcombo.nuisance.censoring import CensoringWeights, FollowUp
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.propensity.learned import learned_index
from causalcombo.nuisance.propensity.scheme import Scheme
from causalcombo.nuisance.propensity.start import navigated
from causalcombo.nuisance.weights import Chained, Weights


def with_learned_start(scheme: Scheme, data: Data, sampling: Sampling, errors: ErrorSpec) -> Data:
    """Add what learned weights hold fixed: the navigated logit, and the boosted index."""
    if not scheme.method.learned:
        return data
    data = replace(data, start=navigated(scheme, data), clusters=sampling.coarsest)
    return replace(data, learned=learned_index(data.x, data.t, sampling, errors))


def weigh(
    scheme: Scheme, data: Data, propensity: Propensity | None = None
) -> tuple[Propensity, Retention]:
    """Fit the groups' weights, unless the `propensity` is at hand, and those for any losses."""
    propensity = propensity or Propensity.fit(scheme, data)
    compared = [arm.tilt.group or 0 for arm in scheme.estimand.arms]
    given = data.attrition or data.follow_up, data.weights, propensity.weights(), data.t
    return propensity, weigh_losses(*given, x=data.x, compared=compared)


@dataclass(frozen=True, eq=False)
class Retention:
    """The model of `attrition` or of `censoring`, if either is needed.

    `weights` are the same as a function of the sampling weights alone.
    """

    attrition: AttritionWeights | BalancedAttrition | None = None
    censoring: CensoringWeights | None = None
    weights: Weights | None = None


def weigh_losses(
    lost: Attrition | FollowUp | None,
    weights: Array,
    design: Weights | None,
    groups: Array,
    *,
    x: Array | None = None,
    compared: Sequence[float] = (0, 1),
    cells: Array | None = None,
) -> Retention:
    """Make the rows with an outcome stand for their group, as any `design` has weighted it.

    Unless the user stated the terms of attrition, the `compared` groups are balanced in `x`, or
    else in its own columns. Censoring has a baseline in each of the `cells`, by default the groups.
    """
    if lost is None:
        return Retention()
    if isinstance(lost, Attrition) and lost.stated:
        logit = AttritionWeights(lost, weights)
        return Retention(logit, weights=logit)

    def after_design(model: Weights) -> Weights:
        return model if design is None else Chained(design, model)

    enrolled = weights if design is None else weights * design.factors
    if isinstance(lost, FollowUp):
        censoring = CensoringWeights(lost, enrolled, groups, cells)
        return Retention(None, censoring, after_design(censoring))
    x = lost.x if x is None else x
    balanced = BalancedAttrition(lost, x, enrolled, [groups == code for code in compared])
    return Retention(balanced, weights=after_design(balanced))
