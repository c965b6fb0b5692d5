"""Periods and dates of adoption, of whatever type, on one scale."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inputs.cuts import tied
from causalcombo.inputs.frames.columns import clean_label, distinct

# Dates count in the longest of these that the nearest two periods are about as far apart as.
_STEPS = {"Y": "years", "Q": "quarters", "M": "months", "W": "weeks", "D": "days", "h": "hours"}
_DAYS = {"Y": 300, "Q": 80, "M": 25, "W": 7, "D": 0.9, "h": 0.04}
_NUMBERED_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])?")
# Text such as 03/04/2005 has two readings, so only these forms count as dates.
_WRITTEN_DATE = re.compile(r"(?i)\d{4}[-m]\d\d?(?:-\d\d(?:[ t][\d:.+z-]+)?)?")
_QUARTER = re.compile(r"(?i)((?:19|20)\d\d)(?:[- ]?q|\.)?([1-4])|q([1-4])[- ]?(\d{4})")


@dataclass(frozen=True, eq=False)
class Calendar:
    """Times are small whole *ticks*: the ranks of their `numbers`, which count `steps`.

    The first tick is before all `periods`, and the last is `never`. The others have `labels`.
    """

    numbers: Array
    periods: list[int]
    steps: str
    labels: dict[int, Any]
    zero_is_both: bool = False  # a period, and the code for never

    @property
    def never(self) -> int:
        return len(self.numbers) - 1


def _date(value: Any) -> pd.Timestamp | None:
    """The moment at which a date or a period starts, by the local clock."""
    if isinstance(value, int) and _NUMBERED_DATE.fullmatch(text := str(value)):
        value = f"{text[:4]}-{text[4:6]}-{text[6:] or '01'}"
    if found := _QUARTER.fullmatch(str(value)):
        value = pd.Period(
            year=int(found[1] or found[4]), quarter=int(found[2] or found[3]), freq="Q"
        )
    if isinstance(value, pd.Period):
        return value.start_time
    if isinstance(value, str) and _WRITTEN_DATE.fullmatch(value):
        value = re.sub("[mM]", "-", value)
    elif not isinstance(value, datetime.date | np.datetime64):
        return None
    try:
        return pd.Timestamp(value).tz_localize(None)
    except ValueError:
        return None


def _number(value: Any) -> float:
    if isinstance(value, str):
        return np.inf if value.casefold() == "never" else float(pd.to_numeric(value, "coerce"))
    return float(value) if isinstance(value, int | float) else np.nan


def _label(value: Any) -> Any:
    if isinstance(value, datetime.date | np.datetime64 | pd.Period):
        return str(value).removesuffix(" 00:00:00")
    return round(value, 4) if isinstance(value, float) else value


def _on_the_calendar(dates: Sequence[pd.Timestamp], starts: Sequence[Any], name: str) -> Any:
    """Number both by the calendar's steps."""
    ordered = sorted(set(dates))
    gaps = np.array([(b - a) / pd.Timedelta(days=1) for a, b in pairwise(ordered)])
    for step, days in _DAYS.items():
        known = {date.to_period(step).ordinal: date for date in ordered}
        whole = step != "W" or not (gaps % 7).any()
        if len(known) == len(ordered) and (gaps >= days).all() and whole:
            break
    else:
        raise DataError("time has periods under an hour apart. Round it, or number the periods.")
    found = [np.nan if start is None else start.to_period(step).ordinal for start in starts]
    for start, number in zip(starts, found, strict=True):
        if number in known and start > known[number]:
            raise DataError(
                f"{name!r} has {_label(start)}, which falls within the period dated "
                f"{_label(known[number])}, so that period may count as treated or not. Give each "
                f"unit its first treated period; if it is that one, use .dt.to_period({step!r})."
            )
    return [date.to_period(step).ordinal for date in dates], found, _STEPS[step]


def _on_a_line(times: Array, starts: Array) -> Any:
    """Keep numbers as they are, but count the steps of an even grid of fractions, such as 1/12."""
    times, starts = np.split(tied(np.r_[times, starts]), [len(times)])
    ordered = np.unique(times)
    if len(ordered) < 2 or not (ordered % 1).any():
        return times, starts, ""
    step = np.ptp(ordered) / np.rint(np.ptp(ordered) / np.diff(ordered).min())
    counted = [((own - ordered[0]) / step).round(1) for own in (times, starts)]
    return (times, starts, "") if (counted[0] % 1).any() else (*counted, "periods")


def read_times(
    time: pd.Series, cohort: pd.Series, names: tuple[str, str]
) -> tuple[Calendar, Array, Array]:
    """Give each row the ticks of its period and of its start, which is never if after them all."""
    codes, times = distinct(time, names[0])
    cohort_codes, starts = distinct(cohort, names[1])
    times, starts = list(map(clean_label, times)), list(map(clean_label, starts))
    dates, numbers = list(map(_date, times)), np.array(list(map(_number, times)))
    given = np.array(list(map(_number, starts)))
    levels = time.dtype.categories if getattr(time.dtype, "ordered", False) else ()
    place = {clean_label(level): j for j, level in enumerate(levels)}
    # Labels such as the months 11, 12 and 1 do not run in the order that was declared for them.
    rising = not place or not (np.diff(numbers[np.argsort([place[t] for t in times])]) < 0).any()
    if rising and all(date is not None for date in dates):
        found = _on_the_calendar(dates, list(map(_date, starts)), names[1])  # type: ignore[arg-type]
    elif rising and np.isfinite(numbers).all():
        found = _on_a_line(numbers, given)
    elif place:
        found = [place[t] for t in times], [place.get(s, np.nan) for s in starts], "periods"
    else:
        raise DataError(
            f"{names[0]!r} has the value {times[int(np.isfinite(numbers).argmin())]!r}, which does "
            "not say when it is. Give numbers, dates (as from pandas.to_datetime), or an ordered "
            "categorical."
        )
    periods, placed = np.array(found[0], float), np.array(found[1], float)
    blank = np.array([*(start is None for start in starts), (cohort_codes < 0).any()])
    never = _never(given, bool(blank.any()), numbers, names[1]) | blank[:-1]
    for j in np.flatnonzero(np.isnan(placed) & ~never)[:1]:
        raise DataError(
            f"{names[1]!r} has the value {_label(starts[j])!r}, which is no time like those of "
            f"{names[0]!r}, such as {_label(times[0])!r}. It must hold the first treated period, "
            "with 0, NaN or infinity for never."
        )
    placed[never | (placed > periods.max())] = np.inf
    numbers, ticks = np.unique(np.r_[-np.inf, periods, placed, np.inf], return_inverse=True)
    own, theirs = np.split(ticks[1:].astype(np.min_scalar_type(-len(numbers))), [len(periods)])
    labels = zip(
        [*theirs[:-1].tolist(), *own.tolist()], map(_label, [*starts, *times]), strict=True
    )
    calendar = Calendar(
        numbers, np.unique(own).tolist(), found[2], dict(labels), 0 in times and 0 in given[never]
    )
    return calendar, own[codes], theirs[cohort_codes]


def _never(starts: Array, blanks: bool, periods: Array, name: str) -> Array:
    """Mark the `starts` that are codes for never, where that is their only reading."""
    zero, infinite = starts == 0, starts == np.inf
    beside_another = (periods == 0).any() and (starts > periods.max()).any()
    if (periods <= 0).any() and (periods >= 0).any() and (blanks or infinite.any()):
        zero[:] = False
    elif zero.any() and (periods >= 0).any() and ((periods < 0).any() or beside_another):
        raise DataError(
            f"{name!r} has 0, which may mean never or be a time. If it means never, replace it "
            "with infinity. If it is a time, add a constant to both columns."
        )
    if blanks and (zero | infinite).any():
        raise DataError(
            f"{name!r} has missing values beside {'0' if zero.any() else 'infinity'}, so they may "
            "mean never or unknown. Give never one code, and drop the rows where it is unknown."
        )
    others = blanks or (zero | (starts > periods.max())).any()
    if (starts < 0).any() and (periods >= 0).all() and not others:
        raise DataError(
            f"{name!r} has {np.nanmin(starts):g}, which may mean never or long ago. If it means "
            "never, replace it with infinity. If not, drop those rows, treated throughout."
        )
    return np.asarray(zero | infinite)
