"""`Cells`, a table in which each row stands for many people."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import shorten
from causalcombo.inputs.cells.lookalikes import named_sds
from causalcombo.inputs.frames.columns import is_missing, read_values, require_numbers
from causalcombo.inputs.frames.libraries import Framed, as_frame, snapshot
from causalcombo.inputs.frames.lookup import check_not_shifted, get_column, unknown_column

_LABEL = "the table of cells"
# Beyond this a float no longer holds every whole number.
_MOST_PEOPLE = 2**53


class Cells(Framed):
    """A table of cells, which stands wherever a frame does.

    A fit is that of the people behind the table: `nobs` counts them, and the errors, draws and
    folds treat each as one observation. Sampling `weights` would count each cell as one.

    Parameters
    ----------
    frame : DataFrame
        A pandas, polars or Arrow frame, or a dict of columns, with a row for each cell.
    count : str, default "n"
        The column with the whole number of people in each cell. Cells with none are passed over.
    sd : str or dict, optional
        Without it, the people of a cell are identical, in their outcome too. With it, the outcome
        is the cell's mean, and this column has the standard deviation of its people, with divisor
        ``n - 1``; not the standard error of the mean. A dict names that column for each column of
        means, as in ``{"spend": "spend_sd"}``, and is safer if the table has several outcomes.

    Attributes
    ----------
    frame : pandas.DataFrame
    count : str
    sd : str, dict or None

    See Also
    --------
    collapse : Makes such a table from rows, inside their own engine.

    Notes
    -----
    Means and standard deviations give the estimates and sandwich errors of the rows. They do not
    show skewness or outliers, so HC3 and bootstrap intervals can be shorter than on the rows.

    Examples
    --------
    Vitamin A and child mortality (Sommer and Zeger 1991):

    >>> import causalcombo as cc
    >>> trial = cc.Cells({
    ...     "offered": [0, 0, 1, 1, 1, 1],
    ...     "took": [0, 0, 0, 0, 1, 1],
    ...     "died": [1, 0, 1, 0, 1, 0],
    ...     "n": [74, 11514, 34, 2385, 12, 9663],
    ... })
    >>> cc.sce("died ~ [took ~ offered]", trial, anchor="iv", candidates="iv", cov_type="HC0")
    <SceResult: CACE = -0.00323 (se 0.00116), n = 23,682>
    """

    #: Whether `collapse` counted the rows, so that the table is surely what it says.
    _collapsed = False

    def __init__(
        self, frame: Any, count: str = "n", sd: str | Mapping[str, str] | None = None
    ) -> None:
        if isinstance(frame, Cells):
            raise DataError("frame is a Cells already. To name other columns, pass its .frame.")
        self.frame = snapshot(as_frame(frame, _LABEL))
        check_not_shifted(self.frame, _LABEL)
        self.count = count
        self.sd = dict(sd) if isinstance(sd, Mapping) else sd
        sds: list[Any] = (
            [*self.sd.items()] if isinstance(self.sd, dict) else [("", sd)] * (sd is not None)
        )
        for argument, name in [("count", count), *(("sd", n) for pair in sds for n in pair)]:
            if not isinstance(name, str):
                raise DataError(
                    f"{argument} takes the name of a column, not {shorten(repr(name))}. Add the "
                    "values to the frame."
                )
        if count not in self.frame.columns:
            raise DataError(
                f"{unknown_column(self.frame, count, _LABEL)} Name the counts as count=."
            )
        names = [count, *(name for pair in sds for name in pair if name)]
        for name in names:
            if names.count(name) > 1:
                raise DataError(f"{name!r} cannot be more than one of a count, a mean and an sd.")
            _numbers(self.frame, name)
        _counts(self)

    def __repr__(self) -> str:
        counts, sd = _counts(self), "" if self.sd is None else f", sd={self.sd!r}"
        head = f"Cells(count={self.count!r}{sd}): {counts.sum():,} people in {len(counts):,} cells"
        return f"{head}\n{self.frame!r}"


def _numbers(frame: pd.DataFrame, name: str) -> Array:
    column = get_column(frame, name, _LABEL)
    try:
        return require_numbers(read_values(column, name), name, "column")
    except DataError as error:
        cause = str(error).partition(" If the values are labels")[0]
        raise DataError(f"{cause} Drop any cells whose figures are suppressed.") from None


def _cells(marked: Array) -> str:
    return f"{marked.sum():,} cell" + "s" * int(marked.sum() != 1)


def read_people(data: Any) -> People:
    """The people in each row of a `Cells` or of a plain frame."""
    return People(_counts(data)) if isinstance(data, Cells) else ONE_EACH


def _counts(cells: Cells) -> Array:
    name, counts = cells.count, _numbers(cells.frame, cells.count)
    with np.errstate(invalid="ignore"):
        faults = {
            "is missing": (np.isnan(counts), "Give an empty cell 0, and drop a suppressed one."),
            "is negative": (counts < 0, "If that marks a suppressed cell, drop the cell."),
            "is no whole number": (
                counts % 1 != 0,
                "It takes the number of people observed. Weighted totals and shares say nothing "
                "of the sampling error; pass each person's weight as weights=.",
            ),
        }
    for fault, (marked, remedy) in faults.items():
        if marked.any():
            raise DataError(f"The count {name!r} {fault} in {_cells(marked)}. {remedy}")
    if not 0 < counts.sum() < _MOST_PEOPLE:
        raise DataError(
            f"The count {name!r} adds up to {counts.sum():.3g} people. Check the table."
        )
    return counts.astype(np.int64)


def mean_columns(cells: Cells, outcome: Any) -> dict[str, str]:
    """The columns that hold means, each with that of its sd, in a fit of this `outcome`."""
    if not isinstance(cells.sd, str):
        return dict(cells.sd or {})
    named = isinstance(outcome, str) and outcome in cells.frame.columns
    for owner in (own for own, sd in named_sds(cells.frame.columns).items() if sd == cells.sd):
        if named and owner != outcome:
            raise DataError(
                f"By its name, sd={cells.sd!r} belongs to {owner!r} and not to the outcome "
                f"{outcome!r}. Give each mean its own, as in sd={{{owner!r}: {cells.sd!r}}}."
            )
    return {outcome: cells.sd} if named else {}


def sd_columns(cells: Cells) -> list[str]:
    """The columns of standard deviations."""
    return [cells.sd] if isinstance(cells.sd, str) else list((cells.sd or {}).values())


def lost_means(cells: Cells, outcome: str, counts: Array) -> str | None:
    """The doubt about cells with a standard deviation, and so with outcomes, but with no mean."""
    name = mean_columns(cells, outcome)[outcome]
    varied = (counts > 1) & (_numbers(cells.frame, name) > 0)
    if not (lost := varied & is_missing(read_values(cells.frame[outcome], outcome))).any():
        return None
    return (
        f"The mean {outcome!r} is missing in {_cells(lost)} with a standard deviation, so "
        f"{counts[lost].sum():,} people would count as having no outcome. If the mean was lost in "
        f"reading the table, restore it. If they have none, make {name!r} missing too."
    )


def read_sd(cells: Cells, outcome: str, mean: Array, counts: Array) -> Array:
    """The standard deviation of `outcome` in each cell; 0 where it has no `mean` or one person."""
    name = mean_columns(cells, outcome)[outcome]
    sd = np.where((counts > 1) & ~np.isnan(mean), _numbers(cells.frame, name), 0.0)
    if (bad := ~(sd >= 0) | np.isinf(sd)).any():
        raise DataError(
            f"The standard deviation {name!r} is missing, negative or infinite in {_cells(bad)} "
            "with a mean and several people. Fill it, with 0 if their outcomes are the same."
        )
    if isinstance(cells.sd, str) and sd.any() and set(np.unique(mean[sd > 0])) == {0, 1}:
        raise DataError(
            f"The outcome {outcome!r} is exactly 0 or 1 in every cell, so sd={name!r} seems to "
            f"belong to another column. Say which, as in sd={{'its mean': {name!r}}}."
        )
    return sd
