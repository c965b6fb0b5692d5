"""The flags that say how each time ended. Whatever could be read in two ways is refused."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.errors import Caution, DataError
from causalcombo.inputs import Scope, Source, read_people
from causalcombo.inputs.arguments import listing, rows_text
from causalcombo.inputs.frames.columns import read_labels
from causalcombo.inputs.frames.roles import Variable
from causalcombo.nuisance.censoring.surv import Surv

# Files of clinical trials set CNSR to 1 for the censored; R's examples set cens to 1 for an event.
_OF_NO_EVENT = re.compile(r"cnsr|censor|cens(?![aeiu])|^cen$|alive|surviv(ed|or)", re.IGNORECASE)
_MOST_CODES, _MANY_CENSORED = 20, 10
# Rates of missing times that are this many errors apart differ.
_CLEAR = 3.3


class Flags:
    """A ``Surv`` outcome on all rows of the `frame`, so that every group reads its codes alike."""

    def __init__(self, surv: Surv, source: Source, frame: pd.DataFrame, scope: Scope) -> None:
        self.surv, self._frame, self._people = surv, frame, read_people(source.data)
        self._variables = {
            role: Variable(text, role, frame, source.label, scope, raw=False, people=self._people)
            for role, text in {"time": surv.time, **surv.flags}.items()
        }
        everyone = np.ones(len(frame), dtype=bool)
        self._values = {role: self._variables[role].numbers(everyone) for role in surv.flags}

    def checked(self) -> list[str]:
        """Refuse what is ambiguous, and give the remarks for the summary."""
        surv, values = self.surv, self._values
        for role, text in surv.flags.items():
            _check_codes(np.unique(values[role][~np.isnan(values[role])]), role, surv)
            if role == "event" and text in self._frame.columns and _OF_NO_EVENT.search(text):
                name = _quoted(text)
                raise DataError(
                    f"By its name, {text!r} may be 1 for those without the event. Say which value "
                    f"is the event: Surv({surv.time}, {name} == 0) or "
                    f"Surv({surv.time}, {name} == 1)."
                )
        ends = np.sum(list(values.values()), axis=0)
        if count := self._count(ends > 1):
            raise DataError(
                f"{surv.event} and {surv.competing} both hold in {rows_text(count)}. A time ends "
                "in one event: keep only the one that came first."
            )
        return [*self._gaps(ends), *self._censoring_codes(ends == 0)]

    def _count(self, marked: Array) -> int:
        return self._people.count(marked)

    def _gaps(self, ends: Array) -> Iterator[str]:
        """Rows that lack their time or flag can be passed over only if chance chose them."""
        surv, untimed = self.surv, self._variables["time"].missing
        if (count := self._count(np.isnan(ends) & ~untimed)) and not self._count(ends == 0):
            raise DataError(
                f"No row is censored, and {listing(surv.flags.values())} is missing in "
                f"{rows_text(count)} with a time. If those are the censored, fill in 0. If "
                "nothing is known of them, drop them."
            )
        kinds = {"censored rows": ends == 0, "rows with an event": ends == 1}
        sizes = np.array([self._count(rows) for rows in kinds.values()])
        lacking = np.array([self._count(rows & untimed) for rows in kinds.values()])
        if not sizes.all() or lacking.sum() in (0, sizes.sum()):
            return
        rate, rates = lacking.sum() / sizes.sum(), lacking / sizes
        clear = np.ptp(rates) > _CLEAR * np.sqrt(rate * (1 - rate) * (1 / sizes).sum())
        found = f"{surv.time!r} is missing in " + " and ".join(
            f"{part:,} of {size:,} {kind}"
            for part, size, kind in zip(lacking, sizes, kinds, strict=True)
        )
        remedy = "Give every row a time: that of its event, or else the last at which it was seen."
        if rates.max() == 1 or (clear and rates.max() > 0.5):
            raise DataError(f"{found}, so the rows that have it are selected by outcome. {remedy}")
        if clear:
            yield Caution(f"{found}. Gaps that depend on the outcome bias the risks. {remedy}")

    def _censoring_codes(self, censored: Array) -> Iterator[str]:
        """Name the values of a status that the terms leave to count as censored."""
        names = set().union(*(self._variables[role].columns for role in self.surv.flags))
        if len(names) != 1 or not censored.any():
            return
        status = read_labels(self._frame[name := names.pop()], name).remove_unused_categories()
        codes = status[censored].remove_unused_categories().categories
        if 2 < len(status.categories) <= _MOST_CODES:
            offer = " If one of them is an event that rules this one out, name it as competing=."
            yield (
                f"Rows in which {name} is {' or '.join(map(repr, codes))} count as censored."
                + offer * (len(codes) > 1)
            )


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w.]+|.*[(=<>].*", name) else f"`{name}`"


def _check_codes(codes: Array, role: str, surv: Surv) -> None:
    if np.isin(codes, (0, 1)).all():
        return
    text = surv.flags[role]
    name, found = _quoted(text), listing(f"{code:g}" for code in codes)
    call = f"Surv({surv.time}, {name} == {codes[-1]:g}"
    remedy = f"the event, as in {call})"
    if role == "competing":
        remedy = f"it, as in competing={name} == {codes[-1]:g}"
    elif len(codes) > 2:
        remedy = (
            f"the event, and any that rules it out, as in {call}, competing={name} == "
            f"{codes[-2]:g}). Other codes count as censored"
        )
    raise DataError(
        f"The {role} {text!r} must be 1 or True where it happened and 0 or False elsewhere, but "
        f"has the values {found}, so it is not clear which is meant. Name {remedy}."
    )


def check_times(time: Array, censored: Array, people: People, surv: Surv) -> None:
    """Refuse negative times, and a zero that stands for the censored rows' lack of a time."""
    if count := people.count(time < 0):
        raise DataError(
            f"The time {surv.time!r} is negative in {rows_text(count)}. Times count from the start "
            "of treatment; if that value means missing, replace it with NaN."
        )
    if (count := people.count(censored)) >= _MANY_CENSORED and not time[censored].any():
        raise DataError(
            f"{surv.time!r} is 0 in all {count:,} censored rows, so everyone who was followed has "
            "the event. Give them the last time at which they were seen, or drop them if they "
            "never were."
        )
