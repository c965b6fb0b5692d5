"""Two readings of one query, whose rows are matched by their values and never by position."""

from __future__ import annotations

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inputs.frames.columns import read_labels
from causalcombo.inputs.frames.lookup import get_column


def common_codes(one: pd.DataFrame, other: pd.DataFrame, name: str, label: str) -> list[Array]:
    """A column of both frames as codes that mean the same in each."""
    both = [np.asarray(read_labels(get_column(f, name, label), name), object) for f in (one, other)]
    return np.split(pd.factorize(np.concatenate(both))[0], [len(one)])


def in_order_of(first: pd.DataFrame, again: pd.DataFrame, label: str) -> pd.DataFrame:
    """The rows of `again`, in the order in which the `first` reading has them.

    Rows that agree in all of its columns are interchangeable in whatever was made of it.
    """
    keys = [common_codes(first, again, name, label) for name in first.columns]
    old, new = (np.array([pair[side] for pair in keys]) for side in (0, 1))
    orders = np.lexsort(old), np.lexsort(new)
    if not np.array_equal(old[:, orders[0]], new[:, orders[1]]):
        raise DataError(
            f"{label} is lazy, and gave other rows when it was read for more columns. Collect it "
            "first, and fit that."
        )
    return again.iloc[orders[1][np.argsort(orders[0])]].set_axis(first.index)
