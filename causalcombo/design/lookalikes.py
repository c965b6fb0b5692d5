"""Telling when a table was probably passed as something that it is not."""

from __future__ import annotations

import math
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pandas as pd

from causalcombo.design.columns import factorize
from causalcombo.design.rows import Rows
from causalcombo.engine.linalg import Array

_TINY, _LARGEST_TABLE = 30, 5000
# People for each row. Rows with continuous covariates are seldom cells, and need more to tell.
_CROWDED, _CROWDED_ANYHOW = 3, 20
# A cross-classification has at least this share of the combinations of its columns' values.
_FILLED = 0.25
# A column with more values than this share of the rows is a measurement, and classifies nothing.
_REPEATING = 0.75


def _codes(frame: pd.DataFrame, without: Collection[str]) -> list[Array]:
    """Each other column's values, numbered from 0."""
    codes = []
    for name, column in frame.items():
        with suppress(TypeError, NotImplementedError):
            codes += [pd.factorize(factorize(column)[0])[0]] * (name not in without)
    return codes


def _n_distinct(codes: list[Array]) -> int:
    return np.unique(codes, axis=1).shape[1] if codes else 1


def _classified(codes: list[Array]) -> bool:
    """Whether the rows are most combinations of the values of a few columns, each once."""
    keys: list[Array] = []
    n = len(codes[0]) if codes else 0
    for column in sorted(codes, key=np.max):
        # A label for another column, or a figure for the cell, tells no more rows apart.
        if column.max() < _REPEATING * n and _n_distinct([*keys, column]) > _n_distinct(keys):
            keys.append(column)
    return _n_distinct(keys) == n >= _FILLED * math.prod(int(key.max()) + 1 for key in keys)


def counts_as_weights(
    frame: pd.DataFrame, rows: Rows, weights: Array, name: str, label: str, outcome: Collection[str]
) -> str | None:
    """The warning for whole and large `weights` on rows that look like cells."""
    if len(weights) > _LARGEST_TABLE or (weights % 1).any() or weights.mean() < _CROWDED:
        return None
    frame = rows.select(frame)
    tiny = len(frame) <= _TINY and weights.mean() >= _CROWDED_ANYHOW
    if not (tiny or any(_classified(_codes(frame, {name, *more})) for more in ((), outcome))):
        return None
    return (
        f"The weights {name!r} look like counts of people: whole numbers that add up to "
        f"{weights.sum():,.0f} in the {len(frame):,} rows of {label}. As sampling weights they "
        f"leave {len(frame):,} observations, so the standard error is wrong, and the estimate may "
        f"be. For counts pass cc.Cells(frame, count={name!r}), with sd= if the outcome is a mean. "
        "If they are sampling weights, divide them by their mean to say so."
    )


def means_without_sd(
    frame: pd.DataFrame, without: Collection[str], counts: Array, outcome: Array, name: str
) -> str | None:
    """The warning for an `outcome` that no crowd would share; it and the counts are `without`."""
    seen = outcome[~np.isnan(outcome)]
    values = len(np.unique(seen))
    if counts.mean() < _CROWDED or np.isin(seen, (0, 1)).all():
        return None
    # People who are counted by their outcome repeat the other columns, or share a few values.
    others = _codes(frame[~np.isnan(outcome)], without)
    if _n_distinct(others) < len(seen) or (2 * values <= len(seen) and not (seen % 1).any()):
        return None
    if counts.mean() < _CROWDED_ANYHOW and not _classified(others):
        return None
    return (
        f"The outcome {name!r} looks like cell means, but there is no sd=, so all {counts.max():,} "
        "people of the largest cell are taken to have exactly the same outcome. If they do not, "
        "the standard error is far too small: give Cells the column of standard deviations as "
        "sd=. For a rate p that is sqrt(p (1 - p) n / (n - 1)). If they do, give a column of zeros."
    )
