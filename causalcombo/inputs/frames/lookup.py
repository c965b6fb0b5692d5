"""Finding a column or lining up an array in a frame, and saying what went wrong if that fails."""

from __future__ import annotations

import operator
import re
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError
from causalcombo.inputs.arguments import listing, rows_text, shorten, suggestion
from causalcombo.inputs.frames.libraries import column_names, from_array

#: A key in the `attrs` of a frame that has lost its other columns, and the reason.
PICKLED = "A pickle keeps only the columns that the fit used"
_ID = re.compile(r"(?i)(\w*[_.])?(id|key|no|nr)|(rec|case|p|usubj|subj)id")


def get_column(frame: pd.DataFrame, name: str, label: str) -> pd.Series:
    """Look a column up, or say what probably went wrong."""
    if name not in frame.columns:
        raise unknown_column(frame, name, label)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{label} has {column.shape[1]} columns named {name!r}. Rename them.")
    return _plain(column)


def _plain(column: pd.Series) -> pd.Series:
    """Read an Arrow dictionary inside pandas as it is read outside."""
    if isinstance(column.dtype, pd.ArrowDtype) and str(column.dtype).startswith("dictionary"):
        return pd.Series(from_array(column.array.__arrow_array__()), name=column.name).set_axis(
            column.index
        )
    return column


def unknown_column(frame: pd.DataFrame, name: str, label: str) -> DataError:
    """The error for an absent column, with the likely cause when a file was misread."""
    return DataError(
        f"There is no column {shorten(name)!r} in {label}.{_likely_cause(frame, name)}"
    )


def _likely_cause(frame: pd.DataFrame, name: str) -> str:
    def fields(text: object) -> list[str]:
        return [part.strip(" \"'\ufeff") for part in re.split(r"[;\t|,]", str(text))]

    headers = column_names(frame)
    for header in headers:
        separator = re.search(r"[;\t|,]", header)
        if separator and name in fields(header):
            return (
                f" The header {shorten(header, 40)!r} was not split into columns: read the file "
                f"with sep={separator.group()!r}, and decimal=',' if it has decimal commas."
            )
    if PICKLED in frame.attrs:
        return suggestion(name, headers) + f" {PICKLED}: pass data=."
    if name in frame.index.names:
        return " It is in the index; use reset_index() to make it a column."
    for row in frame.head(10).itertuples(name=None):
        cells = [*(row[0] if isinstance(row[0], tuple) else row[:1]), *row[1:]]
        if any(name in fields(cell) for cell in cells if isinstance(cell, str)):
            return (
                " That name stands in a row of the data, so the file probably has a title line "
                "above its header: read it with skiprows=."
            )
    return suggestion(name, headers) or f" It has {listing(map(repr, headers), 12)}."


def check_not_shifted(frame: pd.DataFrame, label: str) -> None:
    """Refuse what `read_csv` makes of rows that end in a separator while the header does not.

    The first column becomes an index without a name, and the last is left empty.
    """
    index = frame.index
    if frame.shape[1] < 2 or len(frame) < 2 or any(index.names) or index.dtype.kind in "Mm":
        return
    # A header that ends in the separator too leaves every column in its place.
    if (last := frame.columns[-1]).startswith("Unnamed: ") or pd.isna(frame.iat[0, -1]) is not True:
        return
    if index.dtype.kind in "iu" and index.is_unique:
        # So are the labels of rows that were filtered or sorted, unless they look like ids.
        first = frame.iloc[:, 0]
        no_ids = first.dtype.kind == "f" and not first.round().equals(first)
        moved = _ID.fullmatch(frame.columns[0]) and (no_ids or first.nunique() <= 2)
        if not moved and not np.array_equal(index, np.arange(1, len(frame) + 1)):
            return
    if frame.iloc[:, -1].isna().all():
        raise DataError(
            f"The last column of {label}, {last!r}, is empty and its index looks like data. If "
            "the file's rows end in a separator, every column is under the wrong name: read it "
            "with index_col=False. If not, drop that column."
        )


def align(values: Any, frame: pd.DataFrame, argument: str, label: str) -> pd.Series:
    """Line an array up with the frame by position, or a Series by its index."""
    if isinstance(values, pd.Series):
        values = _plain(values)
        if values.index.equals(frame.index):
            return values
        if not values.index.is_unique or values.index.nlevels != frame.index.nlevels:
            raise DataError(
                f"{argument} cannot be aligned with {label}: the indexes differ, and its labels "
                "repeat or have other levels. Pass a column name, or .to_numpy() to go by position."
            )
        positions = values.index.get_indexer(frame.index)
        if (absent := int((positions < 0).sum())) > 0:
            raise DataError(
                f"The index of {argument} lacks {rows_text(absent)} of {label}. Reindex it if "
                "those values are missing, or pass .to_numpy() to go by position."
            )
        return values.iloc[positions]
    if np.ma.isMaskedArray(values):
        values = values.tolist()
    converted = from_array(values)
    values = values if converted is None else converted.array
    try:
        shape = tuple(map(operator.index, np.shape(values)))
    except (ValueError, TypeError):
        shape = ()
    if shape != (len(frame),):
        given = f"shape {shape}" if shape else shorten(repr(values))
        if not shape and {"compute", "collect", "alias"} & set(dir(type(values))):
            given = f"a lazy {type(values).__name__}. Compute it first, or name its column"
        raise DataError(
            f"{argument} must be a column name or hold one value for each of the "
            f"{rows_text(len(frame))} of {label}, not {given}."
        )
    native = isinstance(values, list | tuple | pd.Index | pd.api.extensions.ExtensionArray)
    return pd.Series(values if native else np.asarray(values))
