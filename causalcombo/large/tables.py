"""What calibration leaves unbalanced, in tables of single covariates, of pairs, and of several.

All the rows can fill far more cells than the sample could. A cell's shortfall of weight, as a
share of the weight in it, makes three more terms for the calibration, one for each kind of table.
They find the steps, corners and products that the sample's models missed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.inference import Model, Side, Solved, inverse, run_of
from causalcombo.large.basis import grid_ranks
from causalcombo.large.engines import Tally

_MOST_SINGLE, _MOST_PAIRED = 12, 8
_FINEST, _FINEST_PAIR, _MOST_JOINT = 2048, 64, 2**16
# The noise of the cells adds about their number over that of the rows to the variance.
_ROWS_A_CELL = 50
_MOST_SHORT, _SWEEPS = 3.0, 3


@dataclass(frozen=True, eq=False)
class Tables:
    """Some `columns` of the covariates, each with its bins `alone`, in `pairs` and `together`."""

    columns: Array
    alone: Array
    pairs: Array
    together: Array

    @classmethod
    def of(cls, order: Array, sizes: Array) -> Tables | None:
        """For the first columns in `order`. Each one's size is the independent rows that it has."""
        order = order[sizes[order] > 4 * _ROWS_A_CELL * _MOST_SINGLE][:_MOST_SINGLE]
        if not len(order):
            return None
        cells, count = sizes[order] / _ROWS_A_CELL, min(len(order), _MOST_PAIRED)
        pairs = np.sqrt(cells[:count] / max(count * (count - 1) / 2, 1)).clip(2, _FINEST_PAIR)
        together = np.ones(count, int)
        for j in np.tile(np.arange(count), _FINEST_PAIR):
            if together.prod() * (1 + 1 / together[j]) <= min(2 * cells[j], _MOST_JOINT):
                together[j] += 1
        alone = (cells / len(order)).clip(max=_FINEST)
        return cls(order, alone.astype(int), pairs.astype(int), together)

    @cached_property
    def _starts(self) -> Array:
        pairs = (first * second for first, second in combinations(self.pairs, 2))
        return np.cumsum([0, *self.alone, *pairs, self.together.prod()])

    def cells(self, places: Array) -> Array:
        """Each row's cell in each table, as (tables, rows), from its `places` on the grid."""
        ranks, count = grid_ranks().take(places[self.columns]), len(self.columns)
        found = np.empty((len(self._starts) - 1, ranks.shape[1]), np.intp)
        found[:count] = ranks * self.alone[:, None]
        bins = (ranks[: len(self.pairs)] * self.pairs[:, None]).astype(np.intp)
        for j in range(len(bins) - 1):
            own, count = found[count : count + len(bins) - 1 - j], count + len(bins) - 1 - j
            np.multiply(bins[j + 1 :], self.pairs[j], out=own)
            own += bins[j]
        found[-1] = 0
        for rank, size in zip(ranks, self.together, strict=False):
            found[-1] *= size
            found[-1] += (rank * size).astype(np.intp)
        found += self._starts[:-1, None]
        return found

    def sums(self, cells: Array, model: Model) -> _Filled:
        """Each cell's shortfall and weight, as the real and the imaginary part of one number."""
        return _Filled(self._starts[-1], cells, model.residual - 1j * model.slope)

    def shortfalls(self, sums: _Filled) -> Array:
        """Each cell's as a share. A table keeps only what smaller tables cannot hold."""
        short, mass = sums.whole.real, sums.whole.imag
        # An arm cannot stand for the target where it has next to no rows.
        mass = mass * (short < _MOST_SHORT * mass)
        found = np.divide(short, mass, out=np.zeros(len(mass)), where=mass > 0)
        shapes = [*(pair[::-1] for pair in combinations(self.pairs, 2)), tuple(self.together)]
        spans = pairwise(self._starts[len(self.columns) :])
        for (start, end), shape in zip(spans, shapes, strict=True):
            own, weights = found[start:end].reshape(shape), mass[start:end].reshape(shape) + 1e-30
            margins = 1 if end < len(mass) else max(len(shape) - 2, 0)
            for axes in [*combinations(range(len(shape)), margins)] * _SWEEPS:
                own -= np.average(own, axes, weights, keepdims=True)
        return found * (mass > 0)

    def border(self, cells: Array, shortfalls: Array, side: Side, values: Array) -> Tally:
        """A block's sums for the three terms, beside those of the `side`'s own model."""
        model = side.model
        assert model is not None
        rows, count = run_of(model.residual != 0), len(self.columns)
        each, model = shortfalls.take(cells[:, rows], mode="wrap"), Model(*(v[rows] for v in model))
        terms = np.array([each[:count].sum(axis=0), each[count:-1].sum(axis=0), each[-1]])
        own = run_of(model.slope != 0)
        weighted, moving = terms * -model.slope, terms * model.moves
        return {
            "own": weighted @ terms.T,
            "across": weighted[:, own] @ model.x[own],
            "score": terms @ model.residual,
            "gradient": np.vstack([moving.sum(axis=1), values[:, rows] @ moving.T]),
        }


@dataclass(eq=False)
class _Filled:
    """The sums in `size` cells of some `values` by row, which are added up only when need be."""

    size: int
    cells: Array
    values: Array

    @cached_property
    def whole(self) -> Array:
        return self._added(np.zeros(self.size, complex))

    def _added(self, sums: Array) -> Array:
        for own in self.cells:
            np.add.at(sums, own, self.values)
        return sums

    def __iadd__(self, other: _Filled) -> _Filled:
        whole = self.whole
        self.cells, self.values = np.empty((0, 0), np.intp), np.empty(0)
        if "whole" in vars(other):
            whole += other.whole
        else:
            other._added(whole)
        return self


def corrections(solved: Solved, border: Tally) -> Array:
    """How far a side's means move when the three terms join its calibration."""
    assert solved.information is not None and solved.gradient is not None
    through = inverse(solved.information) @ border["across"].T
    left = border["own"] - border["across"] @ through
    # A term that the basis all but spans, as that of a few levels is, adds nothing.
    left += 1e-3 * np.diag(np.diag(border["own"])) + 1e-9 * solved.totals[0] * np.eye(len(left))
    step = np.linalg.solve(left, border["score"])
    moved = (border["gradient"] - solved.gradient @ through) @ step
    return np.asarray(Solved(solved.totals + moved).means - solved.means)
