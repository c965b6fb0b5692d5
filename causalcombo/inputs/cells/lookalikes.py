"""Telling when a table was probably passed as something that it is not."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.inputs.frames.columns import factorize
from causalcombo.inputs.frames.libraries import column_names

_TINY, _LARGEST_TABLE = 30, 5000
# People for each row. Rows with continuous covariates are seldom cells, and need more to tell.
_CROWDED, _CROWDED_ANYHOW = 3, 20
# A cross-classification has at least this share of the combinations of its columns' values.
_FILLED = 0.25
# A column with more values than this share of the rows is a measurement, and classifies nothing.
_REPEATING = 0.75
_COUNT = re.compile(r"(?i)_?(n|nobs|counts?|freq(uency)?|len|size|people|users)")
_TOTAL = re.compile(r"(?i)\W*((grand |sub-?)?totals?|all|overall|sum|both)\b.*")
# Published totals are rounded, and hold the suppressed cells too.
_NEARLY = 0.03
# A total's rank correlation with the count is this many errors from zero, and unless it counts
# events is close to one; its elasticity is within this of one.
_CLEAR, _CLOSE, _PROPORTIONAL = 3, 0.6, 0.25
_SD = re.compile(r"(?i)(.+)[_. ](?:sd|std|stdev|stddev)_*|(?:sd|std|stdev|stddev)[_. ](.+)")


def named_sds(names: Collection[str]) -> dict[str, str]:
    """The columns beside which one is named like their standard deviation, each with that."""
    found = (match for name in names if (match := _SD.fullmatch(name)))
    return {own: match.string for match in found if (own := match[1] or match[2]) in names}


def _spread(column: pd.Series) -> bool:
    """Whether a column could hold standard deviations; a standardised score could not."""
    numeric = column.ndim == 1 and pd.api.types.is_numeric_dtype(column)
    return bool(numeric and (column > 0).any() and not (column < 0).any())


def undeclared_means(frame: pd.DataFrame, read: Collection[str], outcome: str | None) -> str | None:
    """The doubt about a column that is `read` as everyone's value, though an sd stands by it."""
    for name, sd in named_sds(frame.columns).items():
        if name in read and sd not in read and _spread(frame[sd]):
            remedy = (
                f"pass sd={{{name!r}: {sd!r}}} to Cells"
                if name == outcome
                else "make cells by its values as well, or compute the term before collapsing"
            )
            return (
                f"{name!r} has {sd!r} beside it, but no sd= says that it is a mean, so all people "
                f"of a cell would have that value. If it is a mean, "
                f"{remedy}. If not, drop {sd!r}."
            )
    return None


def cells_as_rows(frame: pd.DataFrame, outcomes: Collection[str], label: str) -> str | None:
    """The doubt about a plain frame with the columns that `collapse` gives one of `outcomes`."""
    names = column_names(frame)
    for name in outcomes if "n" in names else ():
        if (sd := f"{name}_sd") in names and (sd not in frame or frame.empty or _spread(frame[sd])):
            return (
                f"{label} has the columns 'n', {name!r} and {sd!r}, like a table of cells, but is "
                "a plain frame, so each row is one person. If they are cells, use "
                f"cc.Cells(frame, sd={{{name!r}: {sd!r}}}). If not, drop {sd!r}."
            )
    return None


def totals_as_outcome(
    frame: pd.DataFrame, without: Collection[str], counts: Array, outcome: Array, name: str
) -> str | None:
    """The doubt about an `outcome` that grows with the counts, as a cell's total does."""
    seen = ~np.isnan(outcome)
    y, n = np.abs(outcome[seen]), counts[seen]
    if len(y) <= _CLEAR**2 or not np.ptp(n) or np.isin(y, (0, y.max())).all():
        return None
    ranks = np.corrcoef(pd.Series(y).rank(), pd.Series(n).rank())[0, 1]
    events = not (y % 1).any() and (y <= n).all()
    if ranks < max(_CLEAR / math.sqrt(len(y)), 0 if events else _CLOSE):
        return None
    size, level = np.log(n[y > 0]), np.log(y[y > 0])
    proportional = np.ptp(size) > 0 and abs(np.polyfit(size, level, 1)[0] - 1) < _PROPORTIONAL
    # People who are counted by their outcome repeat the other columns.
    if not (events or proportional) or _n_distinct(_codes(frame[seen], without)) < len(y):
        return None
    return (
        f"The outcome {name!r} grows with the count, as if it were each cell's total. If it is, "
        "divide it by the count. To say that it is a mean, name its people's standard deviation in "
        f"a dict, as in sd={{{name!r}: 'sd'}}; a column of zeros says that they are all alike."
    )


def _columns(frame: pd.DataFrame, without: Collection[str]) -> list[tuple[str, Array, pd.Index]]:
    """Each other column and named level of the index, with its codes and distinct values."""
    index = frame.index
    levels = [(name, pd.Series(index.get_level_values(j))) for j, name in enumerate(index.names)]
    found = []
    for name, column in [*frame.items(), *levels]:
        if name is not None and name not in without:
            with suppress(TypeError, NotImplementedError):
                found.append((name, *factorize(column)))
    return found


def _codes(frame: pd.DataFrame, without: Collection[str]) -> list[Array]:
    return [pd.factorize(codes)[0] for _, codes, _ in _columns(frame, without)]


def _keys(codes: list[Array]) -> list[Array]:
    return [column for column in codes if column.max() < _REPEATING * len(column)]


def _n_distinct(codes: list[Array]) -> int:
    combined = np.zeros(1, np.int64)
    for column in codes:
        combined = pd.factorize(combined * (int(column.max()) + 1) + column)[0]
    return int(combined.max()) + 1


def _classified(codes: list[Array], n: int) -> bool:
    """Whether the rows are most combinations of the values of a few columns, each once."""
    keys: list[Array] = []
    for column in sorted(_keys(codes), key=np.max):
        # A label for another column tells no more rows apart.
        if _n_distinct([*keys, column]) > _n_distinct(keys):
            keys.append(column)
    return _n_distinct(keys) == n >= _FILLED * math.prod(int(key.max()) + 1 for key in keys)


def counts_as_weights(
    frame: pd.DataFrame, kept: Array, weights: Array, name: str, outcome: Collection[str]
) -> str | None:
    """The doubt about whole and large `weights` on `kept` rows that look like cells."""
    if (n := len(weights)) > _LARGEST_TABLE or (weights % 1).any() or weights.mean() < _CROWDED:
        return None
    codes, others = (_codes(frame[kept], {name, *more}) for more in ((), outcome))
    if not (
        (n <= _TINY and weights.mean() >= _CROWDED_ANYHOW)
        or _classified(codes, n)
        or _classified(others, n)
        or (_COUNT.fullmatch(name) and weights.min() == 1 and _n_distinct(_keys(codes)) == n)
    ):
        return None
    return (
        f"The weights {name!r} look like counts of people: whole numbers that add up to "
        f"{weights.sum():,.0f} in {n:,} rows. Sampling weights take each row for one observation. "
        "If each is a cell of people who were sampled one by one, pass "
        f"cc.Cells(frame, count={name!r}), with sd= if the outcome is a mean. For survey weights, "
        "or places weighted by their population, divide the weights by their mean to say so."
    )


def means_without_sd(
    frame: pd.DataFrame, without: Collection[str], counts: Array, outcome: Array, name: str
) -> str | None:
    """The doubt about an `outcome` that no crowd would share; it and the counts are `without`."""
    seen = outcome[~np.isnan(outcome)]
    if counts.mean() < _CROWDED or np.isin(seen, (0, 1)).all():
        return None
    # People who are counted by their outcome repeat the other columns, and share a few values.
    n, others = len(seen), _codes(frame[~np.isnan(outcome)], without)
    unshared = len(np.unique(seen)) > _REPEATING * n and (_n_distinct(others) > 1 or any(seen % 1))
    crowded = counts.mean() >= _CROWDED_ANYHOW
    if not (_classified(others, n) or (crowded and (unshared or _n_distinct(_keys(others)) == n))):
        return None
    return (
        f"The outcome {name!r} looks like cell means or totals, but there is no sd=, so all "
        f"{counts.max():,} people of the largest cell would have exactly that outcome. If "
        "they do, say so with a column of zeros as sd=. If not, give Cells each "
        "mean, which is the total over the count, and its standard deviation as sd=. For a rate p "
        "that is sqrt(p (1 - p) n / (n - 1))."
    )


def totals_among_cells(frame: pd.DataFrame, without: Collection[str], counts: Array) -> str | None:
    """The doubt about a label, or a gap as ROLLUP leaves, that has as many people as the rest."""
    for name, codes, values in _columns(frame, without):
        if not 2 <= len(values) <= _LARGEST_TABLE:
            continue
        gap, *sizes = 2 * np.bincount(codes + 1, counts) / counts.sum()
        found = ["missing"] * bool(gap == 1)
        for value, size in zip(values, sizes, strict=True):
            if abs(size - 1) < _NEARLY and isinstance(value, str) and _TOTAL.fullmatch(value):
                found += [repr(value)] * (len(values) > 2)
        if found:
            return (
                f"The cells in which {name!r} is {found[0]} hold as many people as all the others. "
                "If they are totals, everyone would count twice: drop those rows. If not, give "
                "them another label."
            )
    return None
