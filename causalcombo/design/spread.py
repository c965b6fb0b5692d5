"""A cell's mean and standard deviation as rows of identical people.

Every estimate is linear in the outcome and every sandwich quadratic, so any people with the
cell's mean and sum of squares give exactly the fit of the real ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array

_ROUNDING = 1e-6
# Published rates and their standard deviations are rounded, and must still pass for rates.
_SLACK = 0.98


@dataclass(frozen=True, eq=False)
class StandIns:
    """For each row: its cell, its part of it (0 at the mean), its people and their outcome.

    `bounds` is None if these are the real outcomes. Otherwise the real ones reach that far.
    """

    cells: Array
    parts: Array
    counts: Array
    outcome: Array
    bounds: tuple[float, float] | None


def stand_ins(mean: Array, sd: Array, counts: Array) -> StandIns:
    """Put a sixth of each cell on either side of its mean, which also gives a normal's kurtosis.

    An outcome of 0 and 1 is known in full from its mean, and is restored.
    """
    varies = sd > 0
    squares = sd**2 * (counts - 1)
    ones = np.rint(np.where(varies, mean * counts, 0)).clip(0, counts).astype(np.int64)
    rate, bounds = ones / counts, None
    binary = np.isclose(mean, rate, _ROUNDING, 0)
    binary &= np.isclose(squares, ones * (1 - rate), _ROUNDING, 0)
    if np.where(varies, binary, np.isin(mean, (0, 1)) | np.isnan(mean)).all():
        sizes = np.c_[~varies * counts, varies * (counts - ones), ones]
        values = np.c_[mean, np.zeros(len(mean)), np.ones(len(mean))]
    else:
        side = varies * np.maximum((counts + 3) // 6, 1)
        step = np.sqrt(squares / np.maximum(2 * side, 1))
        sizes, values = np.c_[counts - 2 * side, side, side], np.c_[mean, mean - step, mean + step]
        bounds = _bounds(mean, squares / counts)
    cells, parts = np.nonzero(sizes)
    return StandIns(cells, parts, sizes[cells, parts], values[cells, parts], bounds)


def _bounds(mean: Array, variance: Array) -> tuple[float, float]:
    low, high = float(np.nanmin(mean)), float(np.nanmax(mean))
    if low >= 0 and (positive := mean > 0).any():
        # An outcome that is never negative must get this far to have such a variance.
        reach = mean[positive] + variance[positive] / mean[positive]
        high = max(high, _SLACK * float(reach.max()))
    return low, high
