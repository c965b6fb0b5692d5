"""Terms in a cross-fitted prediction, on which any function of the outcome can be regressed."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.engine.people import People

# The effective people and the clusters that pay for each bend.
_PEOPLE, _CLUSTERS, _MOST_BENDS = 60, 15, 5
_FLAT = 1e-6  # of the outcome's standard deviation


def broken_line(predicted: Array, weights: Array, people: People, units: int) -> Array:
    """An intercept, `predicted`, and hinges at its quantiles under a group's `weights`.

    The outcome is close to a line in its prediction, but whether it lies below a threshold is
    close to a step. The group has so many independent `units`.
    """
    rows = np.flatnonzero(weights > 1e-100)
    values, shares = predicted[rows], weights[rows] / weights[rows].sum()
    if shares @ (values - shares @ values) ** 2 < _FLAT**2:
        return np.ones((len(predicted), 1))
    size = min(people.effective(weights) / _PEOPLE, units / _CLUSTERS)
    bends, order = min(int(size), _MOST_BENDS), np.argsort(values)
    # An irrational offset never falls on the edge between two rows, where rounding would decide.
    levels = (np.arange(bends) + np.sqrt(0.9)) / (bends + 0.9)
    knots = values[order[np.cumsum(shares[order]).searchsorted(levels)]]
    # Many people can share a prediction, and rounding must not part them.
    apart = np.diff(np.r_[values.min(), knots]) > _FLAT
    knots = knots[apart & (knots < values.max() - _FLAT)]
    terms = np.empty((len(predicted), len(knots) + 2), order="F")
    terms[:, 0], terms[:, 1] = 1.0, predicted
    np.subtract(predicted[:, None], knots, out=terms[:, 2:]).clip(0.0, out=terms[:, 2:])
    columns = independent_columns(terms, weights)
    return terms if columns.all() else terms[:, columns]
