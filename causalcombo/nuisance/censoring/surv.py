"""The text ``Surv(time, event, competing=...)``, and ``horizon=``."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from causalcombo.errors import DataError
from causalcombo.inputs import check_number
from causalcombo.inputs.arguments import shorten
from causalcombo.inputs.cuts import as_typed
from causalcombo.inputs.formulas.parsing import QUOTED

_CALL = re.compile(r"\s*(?:survival::)?Surv\s*\((.*)\)\s*", re.DOTALL)
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)\s*(.*)", re.DOTALL)
_ROLES = ("time", "event")


@dataclass(frozen=True)
class Surv:
    """The columns or terms of a ``Surv`` outcome, and the horizon."""

    time: str
    event: str
    horizon: float
    competing: str | None = None

    @property
    def flags(self) -> dict[str, str]:
        """The terms that say how a time ended, by role."""
        return {"event": self.event} | ({"competing": self.competing} if self.competing else {})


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
    complete = named.keys() - {"competing"} == set(_ROLES) and all(named.values())
    if len(arguments) != len(named) or not complete:
        raise DataError(
            f"Cannot read {shorten(outcome)!r}. Write Surv(time, event): the time from the start "
            "of treatment, and 1 if it ended in the event or 0 if it was censored. Name an event "
            "that rules it out as competing=. Late entry and censoring from the left or in "
            "intervals are not supported."
        )
    terms = {role: re.sub(r"^`([^`]+)`$", r"\1", text) for role, text in named.items()}
    if horizon is None:
        raise DataError(
            f"{shorten(outcome)} needs horizon=, the {terms['time']!r} by which to compare the "
            "risks, such as horizon=365 for a year in days. Choose it before you see the curves."
        )
    (horizon,) = as_typed(np.array([check_number("horizon", horizon, 0, open_low=True)]))
    return Surv(horizon=float(horizon), **terms)


def _arguments(text: str) -> list[str]:
    """Cut at the commas that are in no brackets or quotes."""
    depth, cuts = 0, [-1]
    for mark in re.finditer(rf"{QUOTED}|[()\[\]{{}},]", text):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        cuts += [mark.start()] * (mark[0] == "," and not depth)
    return [text[a + 1 : b].strip() for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True)]
