"""A cell's mean and standard deviation as rows of identical people.

Every estimate is linear in the outcome and every sandwich quadratic, so any people with the
cell's mean and sum of squares give exactly the fit of the real ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array

_ROUNDING = 1e-6
# For a standard deviation that was computed from a rounded rate, or with another divisor.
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
    varies, squares = sd > 0, sd**2 * (counts - 1)
    side = varies * np.maximum((counts + 3) // 6, 1)
    step = np.sqrt(squares / np.maximum(2 * side, 1))
    sizes, values = np.c_[counts - 2 * side, side, side], np.c_[mean, mean - step, mean + step]

    ones = np.rint(np.where(varies, mean, 0).clip(0, 1) * counts).astype(np.int64)
    binary = varies & np.isclose(mean, ones / counts, _ROUNDING, 0)
    binary &= np.isclose(squares, ones * (1 - ones / counts), _ROUNDING, 0)
    sizes[binary], values[binary, 1:] = np.c_[0 * ones, counts - ones, ones][binary], (0.0, 1.0)
    real = np.where(varies, binary, np.isin(mean, (0, 1)) | np.isnan(mean)).all()

    cells, parts = np.nonzero(sizes)
    bounds = None if real else _bounds(mean, sd, counts)
    return StandIns(cells, parts, sizes[cells, parts], values[cells, parts], bounds)


def _bounds(mean: Array, sd: Array, counts: Array) -> tuple[float, float]:
    low, high = float(np.nanmin(mean)), float(np.nanmax(mean))
    if low >= 0 and (own := mean > 0).any():
        # An outcome that is never negative must get this far to have such a variance. Published
        # rates are rounded, and must still pass for rates.
        variance = np.maximum(sd - _rounding(sd), 0) ** 2 * (1 - 1 / counts)
        reach = mean - _rounding(mean) + variance / np.where(own, mean + _rounding(mean), np.nan)
        high = max(high, _SLACK * float(reach[own].max()))
    return low, high


def _rounding(values: Array) -> float:
    """Half the last decimal place that the values show."""
    seen = values[~np.isnan(values)]
    places = (k for k in range(1, 7) if np.allclose(seen, seen.round(k), 1e-7, 0))
    return 0.5 * 10.0 ** -next(places, np.inf)
