"""Regressions that grow with the sample: a ridge on curves and products, and trees on the rest.

The stack of `causalcombo.nuisance.outcome` has a fixed size, since its bias need only be small
beside the noise of the rows that taught it. These must serve a thousand times as many.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from causalcombo.engine.index import logistic, softplus
from causalcombo.engine.linalg import Array, row_blocks, take_rows
from causalcombo.large.basis import GRID, Basis
from causalcombo.nuisance.outcome.flexible import mackay
from causalcombo.nuisance.trees import Trees

_ROUND, _LEAF, _RATE, _SHRINK = 10, 20, 0.3, 5.0
_MOST_CELLS = 2**23
_LOGIT_STEPS = 6
_LEAST_VARIANCE = 1e-3
_FEWEST_ROWS = 40


@dataclass(frozen=True, eq=False)
class Task:
    """To predict `y` on some `rows` of the sample, or with `odds` its log odds.

    The `weights` have mean 1.
    """

    rows: Array
    y: Array
    weights: Array
    odds: bool = False

    def among(self, marked: Array) -> Task:
        """The same on the rows of the sample that are marked."""
        own = marked[self.rows]
        return Task(self.rows[own], self.y[own], self.weights[own], self.odds)

    def working(self, index: Array) -> tuple[Array, Array]:
        """What a Newton step from `index` regresses, and with what weights."""
        if not self.odds:
            return self.y - index, self.weights
        p, q = logistic(index)
        variance = np.maximum(p * q, _LEAST_VARIANCE)
        return (self.y - p) / variance, self.weights * variance

    def loss(self, index: Array) -> float:
        each = softplus(index) - self.y * index if self.odds else (self.y - index) ** 2
        return float(self.weights @ each)


def fit_ridge(task: Task, basis: Basis, x: Array, floor: Array) -> Array:
    """An intercept, and the slopes of as many terms as have a `floor`.

    That is a least ridge, as a share of the weight.
    """
    found = np.zeros(len(floor) + 1)
    if not len(task.y):
        return found
    mean = np.average(task.y, weights=task.weights)
    found[0] = np.log((mean + 1e-6) / (1 - mean + 1e-6)) if task.odds else mean
    if len(task.y) < _FEWEST_ROWS or not np.ptp(task.y) or not len(floor):
        return found
    # The rows come in no order, and the calibration on all of them repeats this regression.
    some = slice(None, None, -(-len(task.y) * len(floor) // _MOST_CELLS))
    task = Task(task.rows[some], task.y[some], task.weights[some], task.odds)
    values = basis(take_rows(x, task.rows))[0][1 : len(found)].T
    for _ in range(_LOGIT_STEPS if task.odds else 1):
        index = values @ found[1:] + found[0]
        left, weights = task.working(index)
        size, shares = weights.sum() ** 2 / (weights @ weights), weights / weights.sum()
        centre, mean = shares @ values, shares @ (index + left)
        sums = np.zeros((len(found), len(found)))
        for rows in row_blocks(*values.shape):
            block = np.vstack([(values[rows] - centre).T, (index + left)[rows] - mean])
            block *= np.sqrt(size * shares[rows])
            sums += block @ block.T
        gram = sums[:-1, :-1] + np.diag(size * floor)
        slopes = mackay(gram, sums[-1, :-1], sums[-1, -1], size, basis.kinds[: len(floor)]).slopes
        found = np.r_[mean - centre @ slopes, slopes]
    return found


class Capacity(NamedTuple):
    """The most `trees` of one model, their `leaves`, and the even `bins` of each covariate.

    A broken line in its predictions bends at the quantiles `knots`.
    """

    trees: int
    leaves: int
    bins: int
    knots: Sequence[float]


def boost(task: Task, start: Array, codes: Array, held: Array, capacity: Capacity) -> Trees | None:
    """Trees from the index `start`, for as long as they predict the `held` rows better."""
    grown, (own, other) = [], (task.among(~held), task.among(held))
    if min(len(own.y), 2 * len(other.y)) < _FEWEST_ROWS or not np.ptp(own.y):
        return None
    index, check = start[~held[task.rows]], start[held[task.rows]]
    x, new = take_rows(codes, own.rows), take_rows(codes, other.rows)
    options = {"max_leaf_nodes": capacity.leaves, "min_samples_leaf": _LEAF, "learning_rate": _RATE}
    for _ in range(capacity.trees // _ROUND):
        left, weights = own.working(index)
        # The last digits follow the order of the frame's rows, and can tip a tree's ties.
        left, weights = (v.astype(np.float32).astype(float) for v in (left, weights))
        trees = Trees.fit(
            x,
            left,
            weights if np.ptp(weights) else None,
            max_iter=_ROUND,
            l2_regularization=_SHRINK,
            **options,
        )
        if not other.loss(moved := check + trees(new)) < other.loss(check):
            break
        index, check = index + trees(x), moved
        grown.append(trees)
    return reduce(add, grown) if grown else None


@dataclass(frozen=True, eq=False)
class Bins:
    """For each covariate, the places on the grid where its bins start."""

    edges: Sequence[Array]

    @classmethod
    def even(cls, places: Array, count: int) -> Bins:
        levels = (np.arange(1, count) + np.sqrt(0.2) - 0.5) / count
        return cls(
            [_starts(own, np.quantile(own, levels, method="lower"), count) for own in places]
        )

    def refined(self, places: Array, forests: Sequence[Trees]) -> Bins:
        """As many bins again, beside the edges at which some trees jump most.

        A step within a bin is missed by the weights and by the outcome models alike, and no number
        of rows would mend that.
        """
        edges = []
        for j, (own, column) in enumerate(zip(self.edges, places, strict=True)):
            jumps = np.zeros(len(own) + 2)
            for trees in forests:
                low, high = trees.low.astype(int), np.minimum(trees.high, len(own)).astype(int)
                ends = np.array([len(each) for each in self.edges])[:, None, None]
                shares = (np.minimum(trees.high, ends) - low + 1).clip(0) / (ends + 1)
                size = shares.prod(axis=0) * trees.values**2
                size /= size.sum() or 1.0
                for edge in (low[j].clip(max=len(own) + 1), high[j] + 1):
                    jumps += np.bincount(edge.ravel(), size.ravel(), len(jumps))
            jumps[[0, -1]] = 0.0
            need = np.r_[0.0, np.cumsum((jumps[:-1] + jumps[1:]) ** 2)]
            if need[-1] > 0:
                levels = (np.arange(len(own)) + 0.5) / len(own) * need[-1]
                more = np.interp(levels, need, np.r_[column.min(), own, column.max()])
                own = np.union1d(own, np.ceil(more))
            edges.append(own)
        return Bins(edges)

    @property
    def tables(self) -> Array:
        """Each place's bin."""
        grid = np.arange(GRID)
        return np.array([own.searchsorted(grid, "right") for own in self.edges], np.uint8)


def _starts(column: Array, quantiles: Array, count: int) -> Array:
    """A bin for each value if they are few, and else for each of the `quantiles`."""
    values = np.unique(column)
    return (
        values[1:] if len(values) <= count else np.unique(np.r_[quantiles, values[1]])[-count + 1 :]
    )


def coded(tables: Array, places: Array) -> Array:
    """The bins of some `places`, as trees take them."""
    codes = np.empty(places.shape, np.uint8)
    for table, own, out in zip(tables, places, codes, strict=True):
        table.take(own, out=out)
    return codes.T
