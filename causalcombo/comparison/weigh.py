"""The weights for what was lost, on top of those that make the groups alike as enrolled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from causalcombo.engine.linalg import Array
from causalcombo.nuisance.attrition import Attrition, AttritionWeights, BalancedAttrition
from causalcombo.nuisance.censoring import CensoringWeights, FollowUp
from causalcombo.nuisance.weights import Chained, Weights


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
