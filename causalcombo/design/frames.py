"""Frames of any library as pandas: finding their columns, and keeping track of their rows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.design.arguments import listing, rows_text, shorten, suggestion
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, warn


def as_frame(data: Any, label: str = "data") -> pd.DataFrame:
    """Give a pandas, polars or Arrow frame, or a dict of columns, as pandas with text names."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, Mapping):
        scalars = all(np.isscalar(value) for value in data.values())
        try:
            frame = pd.DataFrame([data] if scalars else dict(data))
        except (ValueError, TypeError) as error:
            raise DataError(f"{label} cannot be read as columns of one length: {error}") from None
    else:
        frame = _from_other_library(data, label)
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError(f"{label} has several levels of column names. Flatten them to one.")
    if not all(isinstance(name, str) for name in frame.columns):
        frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    return frame


def _from_other_library(data: Any, label: str) -> pd.DataFrame:
    import narwhals.stable.v2 as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise DataError(
            f"{label} must be a pandas, polars or Arrow data frame, not {type(data).__name__}."
        )
    return pd.DataFrame({name: _from_narwhals(frame[name]) for name in frame.columns}, copy=False)


def _from_narwhals(column: Any) -> pd.Series:
    """Convert one column without pyarrow, which users of polars need not have."""
    import narwhals.stable.v2 as nw

    dtype, arrow = column.dtype, column.implementation.is_pyarrow()
    if dtype == nw.Enum or (arrow and nw.is_ordered_categorical(column)):
        # These keep an order that their author chose. Other dictionaries list values as they first
        # occur, so they count as text.
        levels = column.cat.get_categories().to_list()
        return pd.Series(pd.Categorical(column.to_list(), categories=levels))
    if (dtype.is_numeric() and dtype != nw.Decimal) or dtype in (nw.Datetime, nw.Date):
        return pd.Series(column.to_numpy(), copy=False)
    return pd.Series(column.to_list(), dtype=object)


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame that later edits by the caller cannot reach; free where pandas copies on write."""
    return frame.copy(deep=int(pd.__version__.split(".")[0]) < 3)


def get_column(frame: pd.DataFrame, name: str, label: str) -> pd.Series:
    """Look a column up, or say what probably went wrong."""
    if name not in frame.columns:
        raise unknown_column(frame, name, label)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{label} has {column.shape[1]} columns named {name!r}. Rename them.")
    return column


def unknown_column(frame: pd.DataFrame, name: str, label: str) -> DataError:
    """The error for an absent column, with the likely cause when a file was misread."""
    return DataError(
        f"There is no column {shorten(name)!r} in {label}.{_likely_cause(frame, name)}"
    )


def _likely_cause(frame: pd.DataFrame, name: str) -> str:
    def fields(text: object) -> list[str]:
        return [part.strip(" \"'\ufeff") for part in re.split(r"[;\t|,]", str(text))]

    for header in frame.columns:
        separator = re.search(r"[;\t|,]", header)
        if separator and name in fields(header):
            return (
                f" The header {shorten(header, 40)!r} was not split into columns: read the file "
                f"with sep={separator.group()!r}, and decimal=',' if it has decimal commas."
            )
    if name in frame.index.names:
        return " It is in the index; use reset_index() to make it a column."
    for row in frame.head(10).itertuples(name=None):
        cells = [*(row[0] if isinstance(row[0], tuple) else row[:1]), *row[1:]]
        if any(name in fields(cell) for cell in cells if isinstance(cell, str)):
            return (
                " That name stands in a row of the data, so the file probably has a title line "
                "above its header: read it with skiprows=."
            )
    return suggestion(name, frame.columns) or f" It has {listing(map(repr, frame.columns), 12)}."


def warn_if_shifted(frame: pd.DataFrame, label: str) -> None:
    """Notice what `read_csv` makes of rows that end in a separator while the header does not."""
    index = frame.index
    if frame.shape[1] < 2 or not len(frame) or index.name is not None:
        return
    last = frame.iloc[:, -1]
    made_of_data = not (pd.api.types.is_integer_dtype(index) and index.is_unique)
    if made_of_data and last.dtype == np.float64 and np.isnan(last.to_numpy()).all():
        warn(
            f"The last column of {label}, {last.name!r}, is empty and its index looks like data. "
            "If the file's rows end in a separator, every column is under the wrong name: read "
            "it with index_col=False."
        )


def align(values: Any, frame: pd.DataFrame, argument: str, label: str) -> pd.Series:
    """Line an array up with the frame by position, or a Series by its index."""
    if isinstance(values, pd.Series):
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
    try:
        shape = np.shape(values)
    except ValueError:
        shape = ()
    if shape != (len(frame),):
        given = f"shape {shape}" if shape else shorten(repr(values))
        raise DataError(
            f"{argument} must be a column name or hold one value for each of the "
            f"{rows_text(len(frame))} of {label}, not {given}."
        )
    native = isinstance(values, list | tuple | pd.Index | pd.api.extensions.ExtensionArray)
    return pd.Series(values if native else np.asarray(values))


@dataclass(frozen=True)
class Rows:
    """Which of the caller's rows a fit used."""

    index: pd.Index
    kept: Array
    n_missing: int = 0
    n_zero_weight: int = 0

    @property
    def nobs(self) -> int:
        return int(self.kept.sum())

    def expand(self, values: Array) -> Array:
        """Put values of the used rows back among all rows, with NaN for the others."""
        full = np.full((len(self.kept), *values.shape[1:]), np.nan)
        full[self.kept] = values
        return full

    def series(self, values: Array, name: str) -> pd.Series:
        """Values of the used rows as a Series on the caller's index."""
        return pd.Series(self.expand(values), index=self.index.copy(), name=name)
