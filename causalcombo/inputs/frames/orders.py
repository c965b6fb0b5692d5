"""The order of a column's categories when it comes in pieces, each with a list of its own.

Dask and Arrow join such lists in the order in which they meet them. The second category of a
treatment stands for 1, so the order of the rows would then decide the sign of the effect.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.inputs.frames.columns import OBJECT


def common_order(orders: Iterable[Sequence[Any]]) -> list[Any] | None:
    """The longest list if it holds the others in order; else all sorted if each is; else None."""
    lists = [list(order) for order in orders]
    longest = max(lists, key=len, default=[])
    place = {level: j for j, level in enumerate(longest)}
    places = ([place.get(level, -1) for level in own] for own in lists)
    if all(-1 not in own and own == sorted(own) for own in places):
        return longest
    try:
        if all(own == sorted(own) for own in lists):
            return sorted(set().union(*lists))
    except TypeError:
        pass
    return None


def without_order(series: pd.Series) -> pd.Series:
    """Labels in no declared order as text. But codes for groups must not turn into numbers."""
    if len(levels := series.dropna().unique()) > 2:
        codes = pd.to_numeric(levels, errors="coerce")
        if not np.isnan(codes).any():
            return series.astype(pd.CategoricalDtype(levels[np.argsort(codes)]))
    return series


def order_of(piece: pd.Series) -> tuple[Any, ...]:
    """A piece's categories, or nothing if it has none."""
    return tuple(piece.cat.categories) if isinstance(piece.dtype, pd.CategoricalDtype) else ()


def from_partitions(
    values: pd.Series, orders: Iterable[tuple[Any, ...]], declared: Any, frame: Any
) -> pd.Series:
    """A column of the Dask `frame` as categories, by its partitions' `orders` and its own dtype."""
    ordered, values = bool(declared.ordered), values.astype(OBJECT)
    # Dask leaves the list empty for a dictionary in a Parquet file that pandas did not write.
    if ordered or len(declared.categories):
        levels = common_order({*orders, *((value,) for value in values.dropna().unique())})
        if levels is not None and not _as_met(levels, frame):
            return values.astype(pd.CategoricalDtype(levels, ordered))
    return without_order(values)


def _as_met(levels: list[Any], frame: Any) -> bool:
    """Whether two levels are unsorted and come from ``cat.as_known()``, which lists them as met.

    Its only trace is a step that sets the categories to an array, where people write a list.
    """
    if len(levels) != 2 or common_order([levels[:1], levels[1:]]) == levels:
        return False
    for step in frame.expr.walk() if hasattr(frame, "expr") else ():
        if any(isinstance(name, str) and name == "set_categories" for name in step.operands):
            for given in step.operand("args")[:1]:
                if not isinstance(given, list | tuple | pd.Index) and list(given) == levels:
                    return True
    return False


def one_dictionary(column: Any) -> Any:
    """An Arrow column whose chunks, if they are ordered dictionaries, all have the same one."""
    if not getattr(column.type, "ordered", False) or column.num_chunks < 2:
        return column
    import pyarrow as pa
    import pyarrow.compute as pc

    levels = common_order({tuple(chunk.dictionary.to_pylist()) for chunk in column.chunks})
    if levels is None:
        return column.cast(column.type.value_type).dictionary_encode()
    known = pa.array(levels, column.type.value_type)
    codes = (pc.index_in(chunk.dictionary, known).take(chunk.indices) for chunk in column.chunks)
    return pa.chunked_array([pa.DictionaryArray.from_arrays(c, known, ordered=True) for c in codes])
