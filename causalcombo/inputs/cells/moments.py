"""Counts, means and sums of squares by group, in pandas tables that pool without losing digits.

A table of moments has the keys ``k0, k1, ...``, the count ``n``, and three columns for outcome
``j``: ``anchor{j}``, a value near the group's own, or NaN where the outcome is missing;
``offset{j}``, the mean less the anchor; and ``squares{j}``, the sum of squares about the mean.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import listing, shorten
from causalcombo.inputs.frames.columns import OBJECT, factorize
from causalcombo.inputs.frames.lookup import get_column

#: The size of outcome beyond which the estimators refuse to work.
LARGEST = 1e60


@dataclass(frozen=True)
class Request:
    """The columns to group by and to average, and the most cells that may come of it."""

    by: tuple[str, ...]
    outcomes: tuple[str, ...]
    max_cells: int

    @property
    def keys(self) -> list[str]:
        return [f"k{i}" for i in range(len(self.by))]

    def check_cells(self, count: int) -> None:
        if count > self.max_cells:
            raise DataError(
                f"by=[{listing(map(repr, self.by))}] makes more than {self.max_cells:,} cells. If "
                "a column there is continuous or an identifier, fit the rows as cc.Large(data); "
                "if that many cells are meant and fit in memory, raise max_cells."
            )


def check_size(values: Array, name: str) -> None:
    """Refuse an outcome with infinite values, or with ones whose powers would overflow."""
    if (np.abs(values) > LARGEST).any():
        raise DataError(
            f"The outcome {shorten(name)!r} is infinite, or beyond {LARGEST:g}, in some rows. Drop "
            "them, or replace the value with NaN if it is a code for missing."
        )


def no_rows() -> DataError:
    """The error for empty data."""
    return DataError("data has no rows. Check the filter or the files that it comes from.")


def not_numbers(name: str, kind: object) -> DataError:
    """The error for an outcome of which there is no mean."""
    return DataError(
        f"The outcome {shorten(name)!r} must be numeric or boolean, not {shorten(str(kind))}. "
        "Convert it to numbers, or put it in by= if it has few values."
    )


def not_single(name: str) -> DataError:
    """The error for a key of lists or structs."""
    return DataError(
        f"{shorten(name)!r} holds lists or other containers, not single values. Unpack it into "
        "columns, or leave it out of by=."
    )


def of_rows(rows: pd.DataFrame, request: Request) -> pd.DataFrame:
    """The moments of a frame, or of one partition of it."""
    keys = [_key(get_column(rows, name, "data")) for name in request.by]
    values = [_outcome(get_column(rows, name, "data"), name) for name in request.outcomes]
    group, member = _groups(keys, values, len(rows), request)
    table = {k: key.array.take(member) for k, key in zip(request.keys, keys, strict=True)}
    table["n"] = n = np.bincount(group)
    for j, y in enumerate(values):
        table[f"anchor{j}"] = anchor = y[member]
        gap = y - anchor[group]
        table[f"offset{j}"] = offset = np.bincount(group, gap) / n
        gap -= offset[group]
        table[f"squares{j}"] = np.bincount(group, np.square(gap, out=gap))
    return pd.DataFrame(table)


def pool(parts: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Merge the rows of a table of moments that describe one cell, and sort the cells."""
    keys = [_key(parts[k]) for k in request.keys]
    anchors = [parts[f"anchor{j}"].to_numpy() for j in range(len(request.outcomes))]
    group, member = _groups(keys, anchors, len(parts), request)
    table = {k: key.array.take(member) for k, key in zip(request.keys, keys, strict=True)}
    size = parts["n"].to_numpy()
    table["n"] = n = np.bincount(group, size).astype(np.int64)
    for j, anchor in enumerate(anchors):
        table[f"anchor{j}"] = common = anchor[member]
        gap = anchor - common[group] + parts[f"offset{j}"].to_numpy()
        table[f"offset{j}"] = offset = np.bincount(group, size * gap) / n
        between = size * (gap - offset[group]) ** 2
        table[f"squares{j}"] = np.bincount(group, parts[f"squares{j}"].to_numpy() + between)
    return pd.DataFrame(table)


def _key(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "f":
        return column
    # Nullable floats tell NaN from null. Adding zero turns -0.0 into 0.0.
    dtype = np.float32 if column.dtype == np.float32 else np.float64
    return pd.Series(column.to_numpy(dtype=dtype, na_value=np.nan) + 0, copy=False)


def _outcome(column: pd.Series, name: str) -> Array:
    if column.dtype == OBJECT:
        for kind in set(map(type, column.dropna())):
            if not issubclass(kind, Real | Decimal | np.bool_):
                raise not_numbers(name, kind.__name__)
    elif column.dtype.kind not in "biuf" and column.dtype.type is not Decimal:
        raise not_numbers(name, column.dtype)
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    check_size(values, name)
    return values


def _groups(
    keys: list[pd.Series], outcomes: Iterable[Array], rows: int, request: Request
) -> tuple[Array, Array]:
    """Each row's cell, numbered in sorted order with missing values last, and a row of each."""
    digits = [_ranks(key, name) for key, name in zip(keys, request.by, strict=True)]
    digits += [(gaps, 2) for gaps in map(np.isnan, outcomes) if gaps.any()]
    group, size = np.zeros(rows, np.int64), 1
    for codes, levels in digits:
        if size * levels > 2**62:
            group, size = _renumber(group, request)
        group *= levels
        group += codes
        size *= levels
    group, size = _renumber(group, request)
    member = np.empty(size, np.intp)
    member[group] = np.arange(rows)
    return group, member


def _renumber(group: Array, request: Request) -> tuple[Array, int]:
    codes, used = pd.factorize(group)
    request.check_cells(len(used))
    return np.argsort(np.argsort(used))[codes], len(used)


def _ranks(key: pd.Series, name: str) -> tuple[Array, int]:
    """The rank of each value among the distinct ones, and the number of ranks."""
    if isinstance(key.dtype, np.dtype) and key.dtype.kind == "i" and len(key):
        # Integers in a short range need no hashing; a rank that nobody has does no harm.
        whole = key.to_numpy(dtype=np.int64)
        low, high = int(whole.min()), int(whole.max())
        if high - low < 2**15:
            return (whole - low).astype(np.int16), high - low + 1
    try:
        codes, values = factorize(key)
    except (TypeError, NotImplementedError):
        raise not_single(name) from None
    try:
        order = values.argsort()
    except TypeError:
        order = np.argsort([repr(value) for value in values])
    ranks = np.append(np.argsort(order), len(values))
    return ranks.astype(np.min_scalar_type(-len(ranks)))[codes], len(ranks)
