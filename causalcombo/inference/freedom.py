"""How many units the design itself gives an error, whatever the outcomes are."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.inference.estimate import Index
from causalcombo.inference.sampling import Sampling

# One outlying outcome takes HC3's degrees of freedom below 2, but it also inflates the variance,
# so such an interval covers without them. A higher floor costs coverage under skewed weights.
_FLOOR = 5.0
# Normal errors give about one degree of freedom for three units, so few units keep their own.
_UNITS_FOR_ONE = 4.0


def effective_units(sampling: Sampling, way: int, rows: Index = slice(None)) -> float:
    """Kish's count of the units among some rows, in one way of clustering."""
    clusters = sampling.clusterings[way][1]
    weights, people = sampling.weights[rows], sampling.people_by_unit(clusters)
    if clusters is None:
        return people.take(rows).effective(weights)
    return people.effective(np.bincount(clusters[rows], weights, sampling.n_units(clusters)))


def compared_units(sampling: Sampling, way: int) -> tuple[float, Array]:
    """The same for a contrast of the groups' means, and for each group."""
    overall = effective_units(sampling, way)
    if sampling.groups is None:
        return overall, np.empty(0)
    members = (sampling.groups == j for j in range(len(sampling.group_names)))
    sizes = np.array([effective_units(sampling, way, rows) for rows in members])
    return min(overall, of_contrast(sizes)), sizes


def of_contrast(sizes: Array) -> float:
    """Satterthwaite's count: the groups' sum if they are alike, and near the smallest if not."""
    return float((1 / sizes).sum() ** 2 / (sizes**-3.0).sum())


def least_df(sampling: Sampling) -> float:
    """The floor under HC3's degrees of freedom."""
    units = min(compared_units(sampling, way)[0] for way in range(len(sampling.clusters) or 1))
    return min(_FLOOR, units * sampling.free_share / _UNITS_FOR_ONE)
