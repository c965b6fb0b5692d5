"""A sample of the rows that their covariates alone decide, for regressions on large data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH, People

MOST_ROWS = 20_000


@dataclass(frozen=True)
class Thinned:
    """The `rows` that stand for the sample, with the weight and number of the people in each.

    A row stands for all the `members` that have its covariates, and `cells` says which is whose.
    `y` is their mean outcome, and `within` the weighted sum of squares about those means.
    """

    rows: Array
    weights: Array
    people: People
    squares: float  # the sum of each person's squared weight
    y: Array
    within: float
    members: Array
    cells: Array


def _key(x: Array, rows: Array) -> Array:
    """For these rows, a number that identical ones share and others do not, whatever the units."""
    key, value = np.zeros(len(rows)), np.empty(len(rows))
    # A matrix product would round identical rows differently, by their place in it.
    for j, column in enumerate(x.T):
        own = column if len(rows) == len(x) else column.take(rows)
        np.subtract(own, own.min(), out=value, dtype=float)
        value *= np.sin(1.0 + j**2) / (value.max() or 1.0)
        key += value
    return key


def thin(
    x: Array,
    weights: Array | None = None,
    people: People = ONE_EACH,
    y: Array | None = None,
    most: int = MOST_ROWS,
) -> Thinned:
    """Keep the rows with weight. Of over `most`, merge identical ones and take an even sample."""
    weights = np.ones(len(x)) if weights is None else weights
    y = np.broadcast_to(0.0, len(x)) if y is None else y
    sizes = people.together(1.0 * (weights > 0))
    rows = np.flatnonzero(sizes)
    if len(rows) <= most:
        weights, people = weights[rows], people.take(rows)
        squares = people.squares(weights)
        return Thinned(rows, weights, people, squares, y[rows], 0.0, rows, np.arange(len(rows)))
    key = _key(x, rows)
    order = np.argsort(key)
    rows, cells = rows[order], np.r_[0, np.cumsum(np.diff(key[order]) > 0)]
    del key, order
    if cells[-1] >= most:
        ends = np.cumsum(sizes[rows])
        taken = np.zeros(cells[-1] + 1, dtype=bool)
        taken[cells[ends.searchsorted((np.arange(most) + np.sqrt(0.2)) * ends[-1] / most)]] = True
        rows, cells = rows[taken[cells]], (np.cumsum(taken) - 1)[cells[taken[cells]]]
    weights, people, y = weights[rows], people.take(rows), y[rows]
    totals = np.bincount(cells, weights)
    means = np.bincount(cells, weights * y) / totals
    first = rows[np.r_[True, np.diff(cells) > 0]]
    squares, within = people.squares(weights), float(weights @ (y - means[cells]) ** 2)
    return Thinned(first, totals, People(people.by(cells)), squares, means, within, rows, cells)
