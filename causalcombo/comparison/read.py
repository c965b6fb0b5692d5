"""The first step: which rows a fit has, and what it knows of those that lost their outcome."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inference import pvalue_text
from causalcombo.inputs import Design, Scope, Source, prepare
from causalcombo.inputs.arguments import listing
from causalcombo.nuisance.attrition import Attrition, Losses, mendable, read_attrition, read_losses
from causalcombo.nuisance.blocks.checks import CLEARLY_PREDICTED
from causalcombo.nuisance.blocks.units import with_every_arm
from causalcombo.nuisance.censoring import FollowUp, Surv, read_follow_up


class Enrolled(NamedTuple):
    """The encoded rows, with any that were `lost` but are kept, or else their follow-up `times`.

    `losses` counts the rows that were dropped.
    """

    design: Design
    lost: Attrition | None = None
    times: FollowUp | None = None
    losses: Losses | None = None


def read(
    source: Source,
    formulas: Mapping[str, str],
    *,
    arm: str | None,
    attrition: Any,
    surv: Surv | None,
    covariates: str | None,
    scope: Scope,
    follow_up: Collection[str] = (),
    **options: Any,
) -> Enrolled:
    """Encode a frame whose groups are the values of the role `arm`, if it has any.

    Lost outcomes and censoring depend on the terms of `attrition`, or else on the formula whose
    role is `covariates`. With neither, rows that lack the outcome are dropped. The roles in
    `follow_up` are measured with the outcome, and `options` are those of `prepare`.
    """
    if arm is None:
        return Enrolled(prepare([source], formulas, scope=scope, **options))
    options |= {"arm": arm, "scope": scope}
    missing, lost, times = options["missing"], None, None
    randomised = arm == "instrument" or source.blocks is not None
    if surv is not None:
        given = surv, attrition, source, formulas
        design, times, losses = read_follow_up(*given, covariates=covariates, **options)
    else:
        mends = covariates is not None and attrition is None and missing != "raise"
        terms = "~ 1" if mends else attrition
        design, lost = read_attrition(terms, source, formulas, follow_up=follow_up, **options)
        if mends and lost is not None:
            lost = None if lost.observed.all() else replace(lost, stated=False)
        losses = read_losses(source, design, arm, scope, randomised=randomised)
    if losses and randomised and covariates is not None and missing == "drop":
        _refuse_uneven_gaps(design, losses, covariates, arm)
    return Enrolled(design, lost, times, losses)


def _refuse_uneven_gaps(design: Design, losses: Losses, covariates: str, arm: str) -> None:
    """Randomised arms lack a covariate at different rates, which has two readings."""
    (sample,) = design.samples
    dropped = sample.frame[design.encoders[covariates].variables][~sample.rows.kept]
    if losses.pvalue < CLEARLY_PREDICTED and (gappy := list(dropped.columns[dropped.isna().any()])):
        rates = " and ".join(f"{a / b:.0%}" for a, b in zip(losses.lost, losses.sizes, strict=True))
        raise DataError(
            f"Gaps in {listing(gappy)} would drop {rates} of the arms of {design.names[arm]!r} "
            f"({pvalue_text(losses.pvalue)}), and leave them unlike. If it was recorded after "
            "assignment, leave it out of the formula. If before, missing='indicator' keeps those "
            "rows. To drop them all the same, do so in the data."
        )


def whole_blocks(
    design: Design, lost: Attrition | None, arm: str, role: str = "blocks"
) -> tuple[Array, str | None]:
    """Mark the rows of the blocks that have both arms, with a warning if that is not all.

    If all have both, the lost whom nobody in their block can stand for are the ones to go.
    """
    kept, warning = with_every_arm(design, arm, role)
    if warning is None and lost is not None and not lost.stated:
        return mendable(replace(lost, blocks=getattr(design.samples[0], role)))
    return kept, warning
