"""Sizes and ranks when each row stands for `counts` identical people; None means one each."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.linalg import among as among


def tally(marked: Array, counts: Array | None) -> int:
    """The number of people in the marked rows."""
    return int(np.count_nonzero(marked) if counts is None else counts[marked].sum())


def headcount(values: Array, counts: Array | None) -> int:
    """The number of people in all rows."""
    return len(values) if counts is None else int(counts.sum())


def per_person(totals: Array, counts: Array | None) -> Array:
    """One person's part of each row's total; the rows are the last axis."""
    return totals if counts is None else totals / counts


def effective_size(weights: Array, counts: Array | None = None) -> float:
    """Kish's effective number of people, when each row's weight is that of all its people."""
    return float(weights.sum() ** 2 / (weights @ per_person(weights, counts)))


def at_ranks(ordered: Array, counts: Array | None, ranks: Array) -> Array:
    """The people's sorted values at these ranks from 0, joined by straight lines."""
    if counts is None:
        return np.asarray(np.interp(ranks, np.arange(len(ordered)), ordered))
    ends, whole = np.cumsum(counts), np.floor(ranks)
    below, above = (
        ordered[np.minimum(ends.searchsorted(rank, "right"), len(ends) - 1)]
        for rank in (whole, whole + 1)
    )
    return np.asarray(below + (ranks - whole) * (above - below))


def quantiles(values: Array, counts: Array | None, levels: Array) -> Array:
    """``numpy.quantile`` of the people's values."""
    if counts is None:
        return np.asarray(np.quantile(values, levels))
    order = np.argsort(values)
    return at_ranks(values[order], counts[order], levels * (counts.sum() - 1))
