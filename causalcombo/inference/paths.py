"""Estimates that move in steps, such as quantiles, and so get their intervals by inversion.

Such an estimate is a rising function of something that is normal. Its path has the value that it
takes when that is moved by each of `SHIFTS` standard errors. An interval is the stretch of path
within the critical value, which needs no density and so holds with ties.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.inference.inference import RADII, Inference, critical_value

SHIFTS = np.r_[-RADII[:0:-1], RADII]
_CENTRE = len(RADII) - 1
_ANGLES = 33


def along_paths(normal: Inference, paths: Array) -> Inference:
    """The estimates that follow these `paths`, (estimates, shifts), as those of `normal` rise.

    The standard error is the least with which the usual 95% interval holds the path's. Where the
    path is flat over all that stretch, it is the first step over the standard errors to reach it.
    So it is never zero on a mass of ties, and whatever takes the estimate for normal errs wide.
    """
    values, each = paths[:, _CENTRE], np.arange(len(paths))
    critical, se = critical_value(0.05, normal.each_df), np.zeros(len(paths))
    within = RADII.searchsorted(critical)
    for side in (paths[:, _CENTRE:], paths[:, _CENTRE::-1]):
        moves = np.abs(side - values[:, None])
        place = np.maximum(within, (moves > 0).argmax(axis=1))
        se = np.maximum(se, moves[each, place] / np.where(place > within, RADII[place], critical))
    slopes = np.divide(se, normal.se, out=np.zeros(len(se)), where=normal.se > 0)
    cov = normal.cov * np.outer(slopes, slopes)
    np.fill_diagonal(cov, se**2)
    linear = normal.linear and normal.linear.times(np.diag(slopes))
    plain = replace(normal, draws=None, fieller=None)
    return replace(plain, estimates=values, cov=cov, linear=linear, paths=paths)


def differences(
    both: Inference, matrix: Array, names: Sequence[str], *, in_steps: bool = True
) -> Inference:
    """``matrix @ estimates``, where each row of `matrix` takes one estimate from another.

    If they have paths, a difference's is its range as the two shifts run over their ellipse. For
    estimates that move `in_steps`, that gives the standard error too.
    """
    plain = both.transform(names, matrix @ both.estimates, matrix)
    if both.paths is None:
        return plain
    paths, normal = np.full((len(matrix), len(SHIFTS)), np.nan), np.isnan(both.paths[:, 0])
    own = np.where(normal[:, None], both.estimates[:, None] + np.outer(both.se, SHIFTS), both.paths)
    for path, one, other in zip(paths, matrix.argmax(axis=1), matrix.argmin(axis=1), strict=True):
        if normal[one] and normal[other]:
            continue
        size = both.se[one] * both.se[other]
        arc = np.arccos(np.clip(-both.cov[one, other] / size, -1, 1)) if size else np.pi / 2
        # The arc runs from the largest shift of the one to the least of the other.
        angles = np.linspace(0, arc, _ANGLES)[:, None]
        gaps = _at(own[one], np.cos(angles)) - _at(own[other], -np.cos(arc - angles))
        path[_CENTRE:] = np.maximum.accumulate(gaps[:, _CENTRE:].max(axis=0))
        path[_CENTRE::-1] = np.minimum.accumulate(gaps[:, _CENTRE::-1].min(axis=0))
    return along_paths(plain, paths) if in_steps else replace(plain, paths=paths)


def _at(path: Array, factors: Array) -> Array:
    """The path at the shifts nearest to `factors` times each of `SHIFTS`."""
    return np.asarray(path[((SHIFTS[1:] + SHIFTS[:-1]) / 2).searchsorted(factors * SHIFTS)])
