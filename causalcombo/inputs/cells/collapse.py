"""`collapse`, which makes a table of cells from rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError, warn
from causalcombo.inputs.arguments import check_integer, listing, shorten
from causalcombo.inputs.cells.engines import moments_of
from causalcombo.inputs.cells.moments import Request, no_rows
from causalcombo.inputs.cells.table import Cells
from causalcombo.inputs.frames.large import Large
from causalcombo.inputs.frames.libraries import as_frame

# Below this many cells, little is at stake in a table that is as long as its rows.
_MANY = 50_000


def collapse(
    data: Any,
    by: str | Sequence[str],
    outcome: str | Sequence[str] | None = None,
    *,
    max_cells: int = 1_000_000,
) -> Cells:
    """Make a table of cells by a group-by inside the data's own engine.

    Only the cells come back, so the rows need not fit in memory. Every row is counted: a missing
    key is a value of its own, and people who lack an outcome have their own cell, whose mean is
    NaN. Null and NaN are both missing.

    Parameters
    ----------
    data : DataFrame
        A pandas, polars (lazy too), Arrow or Dask frame, a DuckDB relation, or a dict of columns.
        Dask's workers need causalcombo installed.
    by : str or list of str
        Every column that the fit reads, except the outcome: the treatment, instrument and
        covariates, and any weights, clusters or blocks.
    outcome : str or list of str, optional
        Numeric or boolean columns, of which each cell gets the mean and standard deviation. One
        that is also in `by` stays a key, since the people of a cell then share its value.
    max_cells : int, default 1,000,000
        More cells than this are an error, so that a continuous key does not bring the rows
        back. DuckDB and polars find that out only after grouping, in their own memory.

    Returns
    -------
    Cells
        The `by` columns, the count ``n``, and for each outcome its mean, under its own name, and
        ``<outcome>_sd``. A name that is taken gains an underscore. Cells are sorted by their keys,
        with categories in their declared order and missing values last.

    Notes
    -----
    The rows are read once. Only where a cell's mean is over a million times its standard
    deviation (less, in a cell of millions) do DuckDB, polars and Arrow read them again for that
    outcome, to keep its digits.

    Examples
    --------
    >>> import causalcombo as cc
    >>> rows = cc.datasets.load_pension()
    >>> cells = cc.collapse(rows, by=["e401k", "p401k"], outcome="nettfa")
    >>> cells.frame.round(1)
       e401k  p401k     n  nettfa  nettfa_sd
    0      0      0  5638    11.7       54.4
    1      1      0  1075    11.6       59.7
    2      1      1  2562    38.5       79.3
    """
    if isinstance(data, Cells):
        raise DataError(
            "data is a table of cells already. Pass it to the estimator, which ignores columns "
            "that it does not use, or collapse the original rows."
        )
    data, keys = data.frame if isinstance(data, Large) else data, _names("by", by)
    named = () if outcome is None else _names("outcome", outcome)
    outcomes = tuple(name for name in named if name not in keys)
    if not keys + outcomes:
        raise DataError("by and outcome are both empty. Name the columns that the fit reads.")
    request = Request(keys, outcomes, check_integer("max_cells", max_cells, 1))
    table = moments_of(
        as_frame(data) if isinstance(data, pd.DataFrame | Mapping) else data, request
    )
    n = table["n"].to_numpy()
    if not len(n):
        raise no_rows()
    if len(n) > max(_MANY, n.sum() / 2):
        warn(
            f"{n.sum():,} rows make {len(n):,} cells, which saves little. If a column among "
            f"{listing(map(repr, keys))} is continuous or an identifier, fit the rows themselves, "
            "as cc.Large(data) if they are many."
        )

    columns = {name: table[key] for name, key in zip(keys, request.keys, strict=True)}
    count, sd = _unused("n", [*keys, *outcomes]), {}
    columns[count] = n
    for j, name in enumerate(outcomes):
        sd[name] = _unused(f"{name}_sd", [*columns, *outcomes])
        columns[name] = table[f"anchor{j}"] + table[f"offset{j}"]
        columns[sd[name]] = np.sqrt(table[f"squares{j}"] / np.where(n > 1, n - 1, np.nan))
    cells = Cells(pd.DataFrame(columns), count=count, sd=sd or None)
    cells._collapsed = True
    return cells


def _names(argument: str, value: Any) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, list | tuple | pd.Index) else (value,)
    for name in names:
        if not isinstance(name, str):
            raise DataError(
                f"{argument} takes a column's name or a list of names, not {shorten(repr(name))}. "
                "Add computed values to the data as a column first."
            )
        if names.count(name) > 1:
            raise DataError(f"{argument} names {shorten(name)!r} more than once. Keep one.")
    return names


def _unused(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name
