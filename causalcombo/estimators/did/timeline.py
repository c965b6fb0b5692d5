"""Who is seen when, and from when each is treated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH
from causalcombo.errors import DataError
from causalcombo.estimators.did.times import Calendar, read_times
from causalcombo.inference import cross_codes
from causalcombo.inputs.arguments import listing, rows_text
from causalcombo.inputs.frames.binary import BinaryColumn, share_out
from causalcombo.inputs.frames.groups import split
from causalcombo.inputs.frames.roles import Variable, group_codes


@dataclass(frozen=True, eq=False)
class Timeline:
    """For each row of a frame that is `known`: its `period`, its `start`, and any `unit`.

    Times are ticks of the `calendar`. A unit that is treated whenever it is seen starts at 0.
    """

    calendar: Calendar
    known: Array
    period: Array
    start: Array
    unit: Array | None
    ids: pd.Index
    notes: list[str]


def first_change(codes: Array, values: Array) -> int | None:
    """A row whose value is not that of some other row with its code."""
    one = np.empty(int(codes.max()) + 1, values.dtype)
    one[codes] = values
    changed = one.take(codes) != values
    return int(changed.argmax()) if changed.any() else None


def _known(variables: Mapping[str, Variable], missing: str) -> tuple[Array, list[str]]:
    gaps = {v.name: v.missing for role, v in variables.items() if role != "cohort"}
    known = ~np.any(list(gaps.values()), axis=0)
    if known.all():
        return known, []
    where = listing(f"{name} {gap.sum():,}" for name, gap in gaps.items() if gap.any())
    found = f"{rows_text(int((~known).sum()))} with missing values ({where})"
    if missing == "raise" or not known.any():
        raise DataError(f"data has {found}. Fill them, or pass missing='drop'.")
    return known, [f"Dropped {found}."]


def read_timeline(
    variables: Mapping[str, Variable], by: list[Variable], treated: Any, missing: str
) -> Timeline:
    """Read ``"time"``, and ``"cohort"`` or ``"treatment"``, of each ``"unit"`` or ``"cluster"``."""
    known, notes = _known(variables, missing)
    columns = {role: variable.labels(known) for role, variable in variables.items()}
    names = {role: variable.name for role, variable in variables.items()}
    cohort = columns.get("cohort", pd.Series(dtype=float))
    called = names["time"], names.get("cohort", "")
    calendar, period, start = read_times(columns["time"], cohort, called)
    if calendar.zero_is_both:
        notes.append(f"In {called[1]}, 0 is taken to mean never treated, and not treated from 0.")
    holder = next((role for role in ("unit", "cluster") if role in columns), None)
    binary = {}
    if "treatment" in columns:
        binary["treatment"] = BinaryColumn([columns["treatment"]], names["treatment"], [ONE_EACH])
    label = share_out(treated, binary).get("treatment")
    if holder is None:
        return Timeline(calendar, known, period, start, None, pd.Index([]), notes)
    found, ids = group_codes({0: columns[holder]}, names[holder])
    codes = found[0]

    def example(row: int) -> str:
        who = ids[found[0][[row]]].tolist()[0]
        return f"{names[holder]} {who!r} at {names['time']} {calendar.labels[period[row]]}"

    if by:
        groups = np.zeros(len(known), np.intp)
        for code, rows in enumerate(split(by).values(), start=1):
            groups[rows] = code
        # Groups may each have their own row of a unit and period, as men and women of a state do.
        alone = holder == "unit" and _repeated(codes, period) is None
        if alone and (row := first_change(codes, groups[known])) is not None:
            raise DataError(
                f"by= changes within a unit, as for {example(row)}. Give each unit the group that "
                "it had before any treatment."
            )
        codes = cross_codes(codes, groups[known])
    if holder == "unit" and (row := _repeated(codes, period)) is not None:
        raise DataError(
            f"There are several rows for {example(row)}, where a panel has one. Drop any "
            f"duplicates. If the rows are different people, pass cluster={names['unit']!r} in "
            "place of unit=."
        )
    if binary:
        [on], (zero, one) = binary["treatment"].code(label, False)
        notes += [f"{names['treatment']} is coded {one} = 1, {zero} = 0."] * ((zero, one) != (0, 1))
        start = _least(codes, np.where(on == 1, period, calendar.never))
        if (off := (on == 0) & (period >= start)).any():
            row = int(off.argmax())
            raise DataError(
                f"{names['treatment']!r} is off for {example(row)}, though it was on at "
                f"{calendar.labels[start[row]]}. did is for a treatment that starts for a whole "
                f"{holder} and stays on. Drop the rows from when it goes off; or pass cohort=, for "
                "the effect of having been treated."
            )
    elif (row := first_change(codes, start)) is not None:
        raise DataError(
            f"{names['cohort']!r} changes within a unit, as for {example(row)}. It must hold the "
            "unit's first treated period in all its rows. For a column that turns from 0 to 1, "
            "use treatment=."
        )
    start[start <= _least(codes, period)] = 0
    kept: Array | slice = slice(None)
    if binary and (undated := _undated(calendar, codes, period, start)).any():
        found_at = example(int(undated.argmax()))
        if not start[(on == 1) & ~undated].any():
            raise DataError(
                f"The treatment always starts in a gap, as for {found_at}, so the data do not say "
                "when. Pass cohort=, or round the periods."
            )
        notes.append(
            f"Left out {rows_text(int(undated.sum()))} whose treatment started in a gap, as for "
            f"{found_at}. To keep them, pass the dates as cohort=."
        )
        known[known] = kept = ~undated
    unit = found[0][kept] if holder == "unit" else None
    return Timeline(calendar, known, period[kept], start[kept], unit, ids, notes)


def _undated(calendar: Calendar, codes: Array, period: Array, start: Array) -> Array:
    """Mark the treated rows of those who were not seen just before their first one."""
    following = np.zeros(len(calendar.numbers), period.dtype)
    following[calendar.periods[:-1]] = calendar.periods[1:]
    dated = np.zeros(int(codes.max()) + 1, dtype=bool)
    dated[codes[following[period] == start]] = True
    return np.asarray((period >= start) & (start > 0) & ~dated[codes])


def _least(codes: Array, ticks: Array) -> Array:
    """For each row, the least tick of the rows with its code."""
    least = np.full(int(codes.max()) + 1, ticks.max())
    np.minimum.at(least, codes, ticks)
    return np.asarray(least.take(codes))


def _repeated(codes: Array, period: Array) -> int | None:
    """A row with the code and the period of an earlier one."""
    pairs = pd.Index(codes * (int(period.max()) + 1) + period, copy=False)
    return None if pairs.is_unique else int(pairs.duplicated().argmax())
