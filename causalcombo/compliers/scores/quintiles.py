"""Weighted quintiles of the principal score, for a whole batch of draws at once."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array

N_STRATA = 5

# Scores this close are tied, so neither rounding nor the solver's tolerance can part equal rows.
_TIE = 2e-7
_MOST_BINS = 2**13


def stratify(score: Array, weights: Array) -> Array:
    """Label each row of each draw with its quintile, 0 to 4, of a score in [0, 1].

    Tied rows stay together, in the quintile that holds the middle of their combined weight. With
    few distinct scores some quintiles are therefore empty.
    """
    labels = np.zeros(score.shape, dtype=np.int8)
    for boundary in _boundaries(score, weights).T:
        labels += (score > boundary[:, None]).view(np.int8)
    return labels


def _boundaries(score: Array, weights: Array) -> Array:
    """The scores above which the upper four quintiles begin, shape (draws, 4).

    A histogram locates each boundary, and only the rows near one are sorted, which keeps the time
    linear. The draws lie end to end, so that one cumulative sum and one search serve them all.
    """
    n_draws, n_rows = score.shape
    draw = np.arange(n_draws)[:, None]
    n_bins, lowest = min(n_rows // 3 + 1, _MOST_BINS), score.min()
    width = max((score.max() - lowest) / n_bins, 2 * _TIE)
    # Each draw has a spare bin at both ends, so that every bin in use has two neighbours.
    stride = n_bins + 3
    places = score * (1 / width)
    places += draw * stride + 1.5 - lowest / width
    bins = places.astype(np.intp).ravel()
    histogram = np.bincount(bins, weights.ravel(), minlength=n_draws * stride)
    cumulative = histogram.cumsum()
    start, end = cumulative[draw * stride], cumulative[(draw + 1) * stride - 1]
    # The nudge settles a boundary that falls exactly between, or in the middle of, whole counts.
    target = start + (end - start) * (np.arange(1, N_STRATA) / N_STRATA - 1e-9)

    near = np.zeros(len(histogram), dtype=bool)
    near[np.searchsorted(cumulative, target)[..., None] + [-1, 0, 1]] = True
    rows = np.flatnonzero(near.take(bins))
    if not len(rows):
        return np.zeros(target.shape)
    values = score.take(rows) + 2.0 * (rows // n_rows)
    order = np.argsort(values)
    rows, values = rows[order], values[order]
    own = weights.take(rows)
    through = own.cumsum() + np.where(near, 0.0, histogram).cumsum().take(bins.take(rows))

    straddling = values[np.minimum(np.searchsorted(through, target), len(rows) - 1)]
    first = np.searchsorted(values, straddling - _TIE)
    last = np.searchsorted(values, straddling + _TIE, side="right") - 1
    middle = (through[first] - own[first] + through[last]) / 2
    return straddling - 2.0 * draw + np.where(middle >= target, -_TIE, _TIE)
