"""Intervals for shares near 0 or 1, whose own errors shrink with them and so mislead.

As in Wilson's interval, a group's share is tested with the variance that it would have at the value
tested. The estimates and their errors stay as they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.engine.linalg import Array
from causalcombo.inference import SHIFTS, Inference, differences

_FEW = 15  # people on the rarer side of a threshold


def near_the_ends(found: Inference, comparison: Comparison) -> Inference:
    """Give paths to the effects and the shares, wherever a group has few people on one side."""
    if not (count := len(comparison.groups)) or comparison.instrumented:
        return found
    (group, loadings), counts = comparison.each_group.loadings(), comparison.sampling.people
    members = (np.flatnonzero((group == code) & (loadings != 0)) for code in range(count))
    sizes = [counts.take(rows).effective(np.abs(loadings[rows])) for rows in members]
    return with_paths(found, sizes, bool(comparison.sampling.clusters))


def with_paths(found: Inference, sizes: Sequence[float], clustered: bool) -> Inference:
    """The same for groups of these effective `sizes`."""
    count = len(sizes)
    size = len(found.names) // (count + 1)
    each = replace(found, linear=None).select(slice(size, None))
    shares, se = each.estimates.reshape(count, size), each.se.reshape(count, size)
    people, inside = _people(sizes, clustered, shares, se)[:, None], shares.clip(0, 1)
    few = (people * np.minimum(inside, 1 - inside) < _FEW).any(axis=0) & (found.se[:size] > 0)
    if not few.any():
        return found
    # The move m that is z errors long solves m^2 = z^2 (se^2 + (m (1 - 2 p) - m^2) / n).
    ratio = SHIFTS**2 / people[..., None]
    half = ratio * (0.5 - inside[..., None]) * np.sign(SHIFTS)
    plain = np.abs(SHIFTS) * se[..., None]
    moves = np.maximum((half + np.sqrt(half**2 + (1 + ratio) * plain**2)) / (1 + ratio), plain)
    paths = shares[..., None] + np.sign(SHIFTS) * moves
    effects = paths[0]
    if count == 2:
        both = replace(each, paths=paths.reshape(2 * size, -1))
        matrix = np.kron([1, -1], np.eye(size))
        effects = differences(both, matrix, found.names[:size], in_steps=False).paths
    every = np.where(few[:, None], np.concatenate([[effects], paths]), np.nan)
    return replace(found, paths=every.reshape(len(found.names), -1))


def _people(sizes: Sequence[float], clustered: bool, shares: Array, se: Array) -> Array:
    """Each group's effective size: Kish's, or less if its errors show clusters to matter."""
    found = np.array(sizes, float)
    for j, (own, errors) in enumerate(zip(shares, se, strict=True)):
        if clustered and (known := (errors > 0) & (own > 0) & (own < 1)).any():
            found[j] = min(found[j], np.median((own * (1 - own))[known] / errors[known] ** 2))
    return found
