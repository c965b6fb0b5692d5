"""Frames and columns of any library, as pandas."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError
from causalcombo.inputs.arguments import shorten
from causalcombo.inputs.frames.columns import OBJECT
from causalcombo.inputs.frames.large import MOST_COLLECTED, Large, NotCollected
from causalcombo.inputs.frames.orders import (
    from_partitions,
    one_dictionary,
    order_of,
    without_order,
)

_MOST_LISTED = 200


class Framed:
    """Something that stands wherever its `frame` does."""

    frame: pd.DataFrame


def as_frame(data: Any, label: str = "data", uses: Iterable[Any] | None = None) -> pd.DataFrame:
    """Give a pandas, polars or Arrow frame, or a dict of columns, as pandas with text names.

    `uses` holds the formulas, names and other arguments that will be read from it. Columns of
    another library that none of them mentions are neither collected nor converted.
    """
    if isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, Framed):
        frame = data.frame
    elif isinstance(data, Large):
        raise NotCollected.of(label, data)
    elif isinstance(data, Mapping):
        scalars = all(np.isscalar(value) for value in data.values())
        try:
            frame = pd.DataFrame([data] if scalars else dict(data))
        except (ValueError, TypeError) as error:
            raise DataError(f"{label} cannot be read as columns of one length: {error}") from None
    else:
        frame = _from_other_library(data, label, uses)
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError(f"{label} has several levels of column names. Flatten them to one.")
    if not all(isinstance(name, str) for name in frame.columns.tolist()):
        frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    return frame


def _from_other_library(data: Any, label: str, uses: Iterable[Any] | None) -> pd.DataFrame:
    import narwhals.stable.v2 as nw
    from narwhals.dependencies import is_dask_dataframe

    def chosen(names: list[str]) -> list[str]:
        return names if uses is None else mentioned(names, uses) or names[:1]

    if is_dask_dataframe(data):
        if len(data) > MOST_COLLECTED:
            raise NotCollected.of(label, data)
        names = list(map(str, data.columns))
        columns = _from_dask(data[[data.columns[names.index(name)] for name in chosen(names)]])
    else:
        frame = nw.from_native(data, pass_through=True)
        if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
            raise DataError(
                f"{label} must be a pandas, polars or Arrow data frame, not {type(data).__name__}."
            )
        schema = read_schema(frame, label)
        wanted = chosen(names := schema.names())
        if isinstance(frame, nw.LazyFrame):
            frame = frame if wanted == names else frame.select(wanted)
            if len(frame := frame.head(MOST_COLLECTED + 1).collect()) > MOST_COLLECTED:
                raise NotCollected.of(label, data)
        columns = {name: from_narwhals(frame[name], schema[name]) for name in wanted}
    read = pd.DataFrame(columns, copy=False)
    if is_lazy(data) and any(_per_row(use, len(read)) for use in uses or ()):
        raise DataError(
            f"{label} is lazy, and may give its rows in another order each time, so an array "
            "cannot be matched with them. Name a column, or collect the frame first."
        )
    read.attrs["unread"] = "\0".join(name for name in names if name not in read.columns)
    return read


def is_lazy(data: Any) -> bool:
    """Whether the rows are the answer to a query, which runs again each time that they are read."""
    if isinstance(data, pd.DataFrame | Framed | Mapping):
        return False
    import narwhals.stable.v2 as nw

    dask = hasattr(type(data), "compute")
    return dask or isinstance(nw.from_native(data, pass_through=True), nw.LazyFrame)


def _per_row(use: Any, n: int) -> bool:
    """Tell an argument that holds a value for each of `n` rows from names and terms."""
    if isinstance(use, list | tuple):
        return len(use) == n > 2 or any(_per_row(item, n) for item in use[:_MOST_LISTED])
    return isinstance(use, Sized) and not isinstance(use, str) and not hasattr(type(use), "compute")


def read_schema(frame: Any, label: str) -> Any:
    """A narwhals frame's names and dtypes, for which a lazy one first opens its files."""
    try:
        return frame.collect_schema()
    except Exception as error:  # Each engine has its own.
        raise DataError(
            f"{label} cannot be read ({shorten(' '.join(str(error).split()), 200)}). Check that "
            "its files exist and are not empty, and that its query runs."
        ) from error


def _from_dask(frame: Any) -> dict[str, pd.Series]:
    """Compute the partitions, and join them with their categories in an order of their own."""
    import dask

    parts, columns = dask.compute(*frame.to_delayed()), {}
    for name, dtype in frame.dtypes.items():
        pieces = [part[name] for part in parts]
        if isinstance(dtype, pd.CategoricalDtype):
            values = pd.concat([piece.astype(OBJECT) for piece in pieces], ignore_index=True)
            values = from_partitions(values, map(order_of, pieces), dtype, frame)
        else:
            values = pd.concat([p for p in pieces if len(p)] or pieces, ignore_index=True)
        columns[str(name)] = values
    return columns


def mentioned(names: list[str], uses: Iterable[Any]) -> list[str]:
    """The names that occur as words in `uses`; all of them if a formula there has a dot."""
    items = [
        item
        for use in uses
        for item in (use[:_MOST_LISTED] if isinstance(use, list | tuple) else [use])
    ]
    text = " ".join(item for item in items if isinstance(item, str))
    if re.search(r"(?<![\w.)\]`])\.(?![\w.])", text):
        return names
    return [n for n in names if n in text and re.search(rf"(?<!\w){re.escape(n)}(?!\w)", text)]


def from_narwhals(column: Any, declared: Any = None) -> pd.Series:
    """Convert one column. narwhals' ``to_pandas`` needs pyarrow, which users of polars may lack.

    `declared` is its dtype before it was collected: a DuckDB enum arrives without its order.
    """
    import narwhals.stable.v2 as nw

    arrow = column.implementation.is_pyarrow()
    if arrow:
        column = nw.from_native(one_dictionary(column.to_native()), series_only=True)
    dtype = declared if declared == nw.Enum else column.dtype
    if dtype == nw.Enum or (arrow and nw.is_ordered_categorical(column)):
        levels = dtype.categories if dtype == nw.Enum else column.cat.get_categories().to_list()
        return pd.Series(pd.Categorical(column.to_list(), categories=levels, ordered=True))
    # An array has no place for a zone, nor for a gap among long integers.
    if dtype in (nw.Int64, nw.UInt64) and column.null_count():
        return pd.Series(column.to_list(), dtype=str(dtype))
    if dtype == nw.Datetime and dtype.time_zone:
        return pd.Series(column.to_list())
    exact = dtype.is_numeric() and dtype not in (nw.Decimal, nw.Int128, nw.UInt128)
    if exact or dtype in (nw.Datetime, nw.Date, nw.Duration):
        return pd.Series(column.to_numpy(), copy=False)
    series = pd.Series(column.to_list(), dtype=OBJECT)
    # Other dictionaries list values as they first occur.
    return without_order(series) if dtype == nw.Categorical else series


def from_array(values: Any) -> pd.Series | None:
    """Convert a polars Series or a column of an Arrow table, and nothing else."""
    import narwhals.stable.v2 as nw

    if hasattr(type(values), "compute"):
        return None
    column = nw.from_native(values, series_only=True, pass_through=True)
    return from_narwhals(column) if isinstance(column, nw.Series) else None


def lacks(frame: pd.DataFrame, uses: Iterable[Any]) -> bool:
    """Whether a result of `as_frame` left a column unread that these `uses` mention."""
    return not set(mentioned(column_names(frame), uses)) <= set(frame.columns)


def column_names(frame: pd.DataFrame) -> list[str]:
    """The columns of a result of `as_frame`, with those that it left unread."""
    return [*frame.columns, *filter(None, frame.attrs.get("unread", "").split("\0"))]


def same_frame(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether two results of `as_frame` are equal, and left the same columns unread."""
    unread = one.attrs.get("unread") or "", other.attrs.get("unread") or ""
    return one is other or (unread[0] == unread[1] and one.equals(other))


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame that later edits by the caller cannot reach; free where pandas copies on write."""
    if int(pd.__version__.split(".")[0]) >= 3:
        return frame.copy(deep=False)
    # A deep copy would also merge the frame's blocks, which takes three times its size.
    copied = frame.take(np.arange(len(frame)))
    copied.index = frame.index.copy()
    return copied
