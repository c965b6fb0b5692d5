"""The rows' times and events, and what their censoring depends on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.errors import Caution, DataError, Notes
from causalcombo.inputs import Design, Scope, Source
from causalcombo.inputs.arguments import rows_text
from causalcombo.inputs.cuts import onto, tied
from causalcombo.inputs.frames.groups import once
from causalcombo.nuisance.attrition import Losses, read_attrition, read_losses
from causalcombo.nuisance.censoring.flags import Flags, check_times
from causalcombo.nuisance.censoring.follow_up import FollowUp
from causalcombo.nuisance.censoring.surv import Surv
from causalcombo.nuisance.censoring.terms import on_covariates


def read_follow_up(
    surv: Surv,
    attrition: Any,
    source: Source,
    formulas: Mapping[str, str],
    *,
    arm: str,
    scope: Scope,
    covariates: str | None = None,
    **options: Any,
) -> tuple[Design, FollowUp, Losses | None]:
    """Do what `prepare` does. The design's outcome is whether the event came by the horizon.

    Censoring depends on the terms of `attrition`, or else on the formula whose role is
    `covariates`. With that role, a row that lacks its time or flag is censored at the start.
    """
    roles = {"outcome": surv.time, **surv.flags}
    keeps = covariates is not None and options.get("missing") != "raise"
    optional = [*source.optional, *(roles if keeps else ())]
    source = replace(source, numeric={**source.numeric, **roles}, optional=optional)
    design, model = read_attrition(
        attrition, source, formulas, arm=arm, scope=scope, keep_lost=False, **options
    )
    (sample,), notes = design.samples, Notes()
    if sample.bounds is not None:
        raise DataError(
            f"{surv.time!r} holds the cells' means, which have lost the times of the events. "
            "Make cells by the time and the event, without sd=, or fit the rows."
        )
    for remark in once(source.by, surv, lambda: Flags(surv, source, sample.frame, scope).checked()):
        (notes.warn if isinstance(remark, Caution) else notes.add)(remark)
    found = _follow_up(surv, sample.values, sample.rows.people, notes)
    if model is not None and model.x.shape[1] > 1:
        found = replace(found, x=model.x, terms=model.terms, pooled=model.pooled)
    elif model is None and covariates is not None:
        if sample.blocks is not None:
            found = found.in_blocks(
                sample.blocks, 2 * sample.values[arm] + sample.values["treatment"]
            )
        found = on_covariates(found, sample, design.encoders[covariates], covariates, arm, notes)
    if losses := read_losses(source, design, arm, scope, randomised=arm == "instrument"):
        remedy = "Give the lost their last known time, even if that is 0, and an event of 0."
        losses = losses if covariates else replace(losses, remedy=remedy)
    sample = replace(sample, values=sample.values | {"outcome": 1.0 * found.happened})
    names = design.names | {"outcome": f"{surv.event} by {surv.time} {surv.horizon:.10g}"}
    remarks = [*design.notes, *notes.issued()]
    return replace(design, samples=[sample], names=names, notes=remarks), found, losses


def _follow_up(surv: Surv, values: Mapping[str, Array], people: People, notes: Notes) -> FollowUp:
    known = ~np.isnan(np.sum([values[role] for role in ("outcome", *surv.flags)], axis=0))
    ends = {role: known & (values[role] == 1) for role in surv.flags}
    time = onto(tied(np.where(known, values["outcome"], 0.0)), np.array([0.0, surv.horizon]))
    found = FollowUp(time, ends["event"], surv.horizon, surv.time, surv.event, people)
    if surv.competing is not None:
        found = replace(found, competing=ends["competing"], competing_name=surv.competing)
    check_times(time, known & ~found.ended, people, surv)
    if count := people.count(~known):
        notes.add(f"The time or event is missing in {rows_text(count)}: taken as censored at 0.")
    return found
