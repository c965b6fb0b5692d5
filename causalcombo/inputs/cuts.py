"""A number on a cut is on it, whatever its float type and however it was computed.

Single precision stores 0.3 as 0.30000001, and 41.5 - 41.2 is 0.29999999999999716. Rounding of that
size is told from a real difference by the column's values, never by its dtype, since readers of
Stata's and SPSS's files widen the numbers and keep their errors.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array

_SINGLE, _DOUBLE = float(np.finfo(np.float32).eps), float(np.finfo(float).eps)
# The share of a number by which a difference of larger ones can be off, in each precision.
_LOST_IN_DOUBLE, _LOST_IN_SINGLE = 1e-9, 1e-3
# In single precision that is so much that all real differences must be this many times larger.
_APART = 100
# Zero has no size of its own, so it takes this share of the other values'.
_AROUND_ZERO = 1e-3
_HEAD = 64


def significant(values: Array, digits: int) -> Array:
    """Round to so many digits, to the very float that the decimal would be read as."""
    with np.errstate(all="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(np.where(values == 0, 1.0, values))))
        up, down = 10.0 ** places.clip(0, 22), 10.0 ** (-places).clip(0, 22)
        return np.asarray(np.rint(values * up / down) / up * down)


def _fractional(values: Array) -> Array:
    return np.asarray(np.isfinite(values) & (values != np.rint(values)))


def _in_single(values: Array) -> bool:
    """Whether these numbers went through single precision, and perhaps then through a text file."""
    if len(values) > _HEAD and not _in_single(values[:_HEAD]):
        return False
    with np.errstate(over="ignore"):
        single = values.astype(np.float32).astype(float)
    other = np.abs(values - single) > 1e-14 * np.abs(values)
    values, single = values[other], single[other]
    return bool(np.all((values == significant(single, 8)) | (values == significant(single, 9))))


def _decimals(values: Array) -> Array | None:
    """The decimals of up to seven digits that single precision stores as these, if all have one."""
    if len(values) > _HEAD and _decimals(values[:_HEAD]) is None:
        return None
    single = values.astype(np.float32)
    six, seven = (significant(single.astype(float), digits) for digits in (6, 7))
    found = np.where(six.astype(np.float32) == single, six, seven)
    return found if np.array_equal(found.astype(np.float32), single) else None


def as_typed(values: Array) -> Array:
    """The decimals that a column held before single precision; any other column as it is."""
    own = values[marked := _fractional(values)]
    if not len(own) or not _in_single(own) or (typed := _decimals(own)) is None:
        return values
    values = values.copy()
    values[marked] = typed
    return values


def _endless(values: Array) -> Array:
    return np.asarray(values != significant(values, 12))


def _typical(values: Array) -> float:
    return float(np.quantile(np.abs(np.unique(values)), 0.75, method="higher"))


def _rounding(values: Array, cuts: Array, column: Array) -> Array:
    """Mark the `values`, of a `column`, that differ from their `cuts` by no more than rounding."""
    open_ = (_fractional(values) | _fractional(cuts)) & np.isfinite(values) & np.isfinite(cuts)
    if not open_.any():
        return np.asarray(open_)
    with np.errstate(invalid="ignore"):
        gaps, size, seen = np.abs(values - cuts), np.abs(cuts), column[np.isfinite(column)]
    # Far from the origin, as times of day are, the spread sets the scale.
    spread = np.ptp(seen)
    scale = np.where(spread > _LOST_IN_DOUBLE * size, np.minimum(size, spread), size)
    if not size.all():
        scale[size == 0] = _AROUND_ZERO * _typical(seen)
    near = gaps <= np.maximum(_LOST_IN_DOUBLE * scale, 4 * _DOUBLE * size)
    own = seen[_fractional(seen)]
    if len(own) and np.array_equal(own[:_HEAD], significant(own[:_HEAD], 7)):
        # Seven digits cannot hold a cut such as 7 / 12.
        near |= (gaps <= _SINGLE * size) & (values == significant(values, 7)) & _endless(cuts)
    if len(own) and _in_single(own) and _decimals(own) is None:
        near |= gaps <= _SINGLE * size
        steps = np.unique(gaps[~near & np.isfinite(gaps)])
        jumps = steps[:-1][steps[1:] > _APART * steps[:-1]]
        if len(jumps) and jumps[0] <= _LOST_IN_SINGLE * min(spread, _typical(seen)):
            near |= gaps <= jumps[0]
    return np.asarray(near & open_)


def beside(values: Any, cuts: Any) -> Array:
    """The `values`, with each that is on its own one of `cuts` made equal to it."""
    values, cuts = np.broadcast_arrays(np.asarray(values, float), np.asarray(cuts, float))
    flat = values.ravel()
    return np.where(_rounding(flat, cuts.ravel(), flat).reshape(values.shape), cuts, values)


def onto(values: Array, cuts: Array) -> Array:
    """The `values`, with each that is on any of the `cuts` made equal to it."""
    if not len(cuts := np.unique(cuts[np.isfinite(cuts)])):
        return values
    return beside(values, cuts[np.searchsorted(cuts[:-1] / 2 + cuts[1:] / 2, values)])


def _on_a_grid(values: Array, slack: float) -> Array | None:
    """The values rounded to the fewest decimal places that are within `slack` of them all."""
    for places in range(int(-np.log10(_APART * slack)) + 1):
        if np.abs(np.round(values[:_HEAD], places) - values[:_HEAD]).max() <= slack:
            rounded = np.round(values, places)
            if np.abs(rounded - values).max() <= slack:
                return np.asarray(rounded + 0.0)
    return None


def tied(values: Array) -> Array:
    """A column `as_typed`, in which values that differ by rounding are equal."""
    values = as_typed(values)
    if not _fractional(values).any():
        return values
    seen = np.isfinite(values)
    distinct = np.unique(values[seen])
    joined = _rounding(distinct[:-1], distinct[1:], distinct)
    low, high = distinct[np.r_[True, ~joined]], distinct[np.r_[~joined, True]]
    size = np.abs(low).max()
    if (width := (high - low).max()) > _LOST_IN_SINGLE * _typical(distinct):
        # No rounding adds up to that. It is a dense column beside a few outliers.
        return values
    grid = _on_a_grid(low, 2 * max(width, _DOUBLE * size))
    if grid is not None and np.any(np.diff(grid) <= 0):
        grid = None
    if grid is None and not width:
        return values
    values = values.copy()
    values[seen] = (low if grid is None else grid)[high.searchsorted(values[seen])]
    return values
