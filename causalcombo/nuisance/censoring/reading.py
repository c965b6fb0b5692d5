"""Reading ``Surv(time, event)`` and ``horizon=``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import Caution, DataError, warn
from causalcombo.inputs import Design, Scope, Source, check_number
from causalcombo.inputs.arguments import listing, rows_text, shorten
from causalcombo.inputs.formulas.parsing import QUOTED
from causalcombo.inputs.frames.roles import Variable
from causalcombo.nuisance.attrition import Losses, read_attrition, read_losses
from causalcombo.nuisance.censoring.follow_up import FollowUp

_CALL = re.compile(r"\s*(?:survival::)?Surv\s*\((.*)\)\s*", re.DOTALL)
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)\s*(.*)", re.DOTALL)
_ROLES = ("time", "event")


@dataclass(frozen=True)
class Surv:
    """The two columns or terms of a ``Surv`` outcome, and the horizon."""

    time: str
    event: str
    horizon: float


def read_surv(outcome: Any, horizon: Any) -> Surv | None:
    """None for any other outcome."""
    if not (call := isinstance(outcome, str) and _CALL.fullmatch(outcome)):
        if horizon is not None:
            raise DataError(
                "horizon= is for a time to an event. Write the outcome as 'Surv(time, event)', or "
                "leave horizon= out."
            )
        return None
    arguments = _arguments(call[1])
    named = {m[1]: m[2] for m in map(_KEYWORD.fullmatch, arguments) if m}
    rest = [text for text in arguments if not _KEYWORD.fullmatch(text)]
    named |= zip((role for role in _ROLES if role not in named), rest, strict=False)
    if len(arguments) != 2 or named.keys() != set(_ROLES) or not all(named.values()):
        raise DataError(
            f"Cannot read {shorten(outcome)!r}. Write Surv(time, event): the time from the start "
            "of treatment, and 1 if it ended in the event or 0 if it was censored. Late entry and "
            "censoring from the left or in intervals are not supported."
        )
    time, event = (re.sub(r"^`([^`]+)`$", r"\1", named[role]) for role in _ROLES)
    if horizon is None:
        raise DataError(
            f"{shorten(outcome)} needs horizon=, the {time!r} by which to compare the risks, such "
            "as horizon=365 for a year in days. Choose it before you look at the curves."
        )
    return Surv(time, event, check_number("horizon", horizon, 0, open_low=True))


def _arguments(text: str) -> list[str]:
    """Cut at the commas that are in no brackets or quotes."""
    depth, cuts = 0, [-1]
    for mark in re.finditer(rf"{QUOTED}|[()\[\]{{}},]", text):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        cuts += [mark.start()] * (mark[0] == "," and not depth)
    return [text[a + 1 : b].strip() for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def read_follow_up(
    surv: Surv,
    attrition: Any,
    source: Source,
    formulas: Mapping[str, str],
    *,
    arm: str,
    scope: Scope,
    **options: Any,
) -> tuple[Design, FollowUp, Losses | None]:
    """Do what `prepare` does. The design's outcome is whether the event came by the horizon."""
    source = replace(source, numeric={**source.numeric, "outcome": surv.time, "event": surv.event})
    design, model = read_attrition(
        attrition, source, formulas, arm=arm, scope=scope, keep_lost=False, **options
    )
    (sample,), notes = design.samples, list(design.notes)
    if sample.bounds is not None:
        raise DataError(
            f"{surv.time!r} holds the cells' means, which have lost the times of the events. "
            "Make cells by the time and the event, without sd=, or fit the rows."
        )
    time, event = sample.values["outcome"], sample.values["event"]
    if count := sample.rows.count(time < 0):
        raise DataError(
            f"The time {surv.time!r} is negative in {rows_text(count)}. Times count from the start "
            "of treatment; if that value means missing, replace it with NaN."
        )
    codes = np.unique(event)
    if len(codes) == 1 and (source.by is not None or source.within is not None):
        # These rows may hold only the ones of a column that is coded 1 and 2.
        whole = Variable(surv.event, "event", sample.frame, source.label, scope, raw=False)
        codes = np.unique(whole.numbers(~whole.missing))
    _check_codes(codes, surv)
    if re.fullmatch(r"[\w.]*cens[\w.]*", surv.event, re.IGNORECASE):
        notes.append(
            Caution(
                f"{surv.event!r} = 1 is taken as the event, though the name suggests censoring. "
                f"Say which it is, as in Surv({surv.time}, {surv.event} == 0)."
            )
        )
        warn(notes[-1])
    found = FollowUp(time, event == 1, surv.horizon, surv.time, surv.event, sample.rows.counts)
    if model is not None and model.x.shape[1] > 1:
        found = replace(found, x=model.x, terms=model.terms, pooled=model.pooled)
    if losses := read_losses(source, design, arm, scope, randomised=arm == "instrument"):
        remedy = "Give the lost their last known time, even if that is 0, and an event of 0."
        losses = replace(losses, remedy=remedy)
    sample = replace(sample, values=sample.values | {"outcome": 1.0 * found.happened})
    names = design.names | {"outcome": f"{surv.event} by {surv.time} {surv.horizon:.10g}"}
    return replace(design, samples=[sample], names=names, notes=notes), found, losses


def _check_codes(codes: Array, surv: Surv) -> None:
    if np.isin(codes, (0, 1)).all():
        return
    doubt = "so it is not clear which is the event"
    if len(codes) > 2:
        doubt += ". Other kinds of event would count as censoring, which overstates the risk"
    raise DataError(
        f"The event {surv.event!r} must be 1 or True for the event and 0 or False for censoring, "
        f"but has the values {listing(f'{code:g}' for code in codes)}, {doubt}. Name the event, "
        f"as in Surv({surv.time}, {surv.event} == {codes[-1]:g})."
    )
