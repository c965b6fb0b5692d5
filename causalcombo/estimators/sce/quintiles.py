"""Weighted quintiles of the principal score, for a whole batch of draws at once."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array

N_STRATA = 5

# Scores this close are tied, so neither rounding nor the solver's tolerance can part equal rows.
_TIE = 2e-7
_MOST_BINS = 2**13
# Stands for the label of a row that is too near a boundary for its bin to decide.
_UNDECIDED = -1


def stratify(score: Array, weights: Array, reach: int = 0) -> Array:
    """Label each row of each draw with its quintile, 0 to 4, of a score in [0, 1].

    Tied rows stay together, in the quintile that holds the middle of their combined weight. With
    few distinct scores some quintiles are therefore empty.

    A histogram locates each boundary, and only the rows within `reach` bins of one are sorted,
    which keeps the time linear. The draws lie end to end, so that one cumulative sum and one search
    serve them all.
    """
    n_draws, n_rows = score.shape
    n_bins, lowest = min(n_rows // 5 + 1, _MOST_BINS), score.min()
    scale = 1 / max((score.max() - lowest) / n_bins, 100 * _TIE)
    # Each draw has spare bins at both ends, so that every bin in use has two neighbours.
    edges = (n_bins + 4) * np.arange(n_draws + 1)[:, None]
    shift = edges[:-1] + 1 - int(lowest * scale)
    bins = np.multiply(score, scale, out=np.empty(score.shape, np.intp), casting="unsafe")
    bins += shift
    histogram = np.zeros(edges[-1, 0])
    np.add.at(histogram, bins.ravel(), weights.ravel())
    cumulative = histogram.cumsum()
    start, end = cumulative[edges[:-1]], cumulative[edges[1:] - 1]
    # The nudge settles a boundary that falls exactly between, or in the middle of, whole counts.
    target = start + (end - start) * (np.arange(1, N_STRATA) / N_STRATA - 1e-9)
    # A draw without any weight would find its boundaries in an earlier one.
    cuts = np.searchsorted(cumulative, target).clip(edges[:-1] + 1, edges[1:] - 2)

    by_bin = _runs(edges, cuts)
    by_bin[cuts[..., None] + np.arange(-reach, reach + 1)] = _UNDECIDED
    labels = by_bin.take(bins)
    rows = np.flatnonzero(labels == _UNDECIDED)
    if not len(rows):
        return labels
    values = score.take(rows) * scale + shift.take(rows // n_rows)
    order = np.argsort(values, kind="stable")
    rows, values = rows[order], values[order]
    near, own = np.flatnonzero(by_bin == _UNDECIDED), weights.take(rows)
    cumulative[near] -= histogram[near].cumsum()
    through = own.cumsum() + cumulative.take(bins.take(rows))

    straddling = values[np.minimum(np.searchsorted(through, target), len(rows) - 1)]
    low, high = straddling - _TIE * scale, straddling + _TIE * scale
    first, last = np.searchsorted(values, low), np.searchsorted(values, high, side="right") - 1
    middle = (through[first] - own[first] + through[last]) / 2
    above = np.sort(np.where(middle >= target, first, last + 1))
    labels.ravel()[rows] = _runs(np.searchsorted(values, edges), above)
    # Now and then a tie may run on into the next bin.
    if not reach and (unsure := ((low < cuts) | (high >= cuts + 1)).any(axis=1)).any():
        labels[unsure] = stratify(score[unsure], weights[unsure], reach=1)
    return labels


def _runs(edges: Array, cuts: Array) -> Array:
    """Label positions whose draws begin at `edges`, and whose upper quintiles begin at `cuts`."""
    begin, end = edges[:-1], edges[1:]
    lengths = np.diff(np.hstack([begin, cuts.clip(begin, end), end]))
    return np.tile(np.arange(N_STRATA, dtype=np.int8), len(cuts)).repeat(lengths.ravel())
