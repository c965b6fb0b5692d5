"""Stacked estimating equations, for any model that has coefficients.

A model offers its equations in one form, ``sum_i w_i residual_i x_i = 0``, where each residual
depends on the parameters only through the equations' linear indices ``x_i @ theta``. A mean is
the case ``x = 1``. Influence and leave-one-out values follow from that description.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise, product
from typing import NamedTuple

import numpy as np

from causalcombo.engine.linalg import Array, cross, equal_sized_clusters, invert, row_blocks
from causalcombo.engine.regression import MAX_LEVERAGE, HeldOut
from causalcombo.inference.estimate import Index
from causalcombo.inference.rowwise import ByRow, Rowwise, weighted_sums

_LEAST_SKETCH = 12


@dataclass(frozen=True)
class Equation:
    """One block of equations and, through its columns `x`, one block of parameters.

    `slopes` maps an equation's name (this one's included) to the derivative of `residual` in
    that equation's linear index. `x` is None for a single parameter such as a mean. A `penalty`
    is a ridge and the block's coefficients: their product comes off each row's ``residual * x``.
    """

    x: Array | None
    residual: Array
    slopes: Mapping[str, Array | float]
    penalty: tuple[Array, Array] | None = None


class _LeftOut(NamedTuple):
    """One Newton step from the solution, with each unit's share of the Jacobian taken out.

    `scores` are the inflated ones of each cluster, or without clusters each row's residuals.
    `shifts` has, for each equation, the fall in a row's index when its own unit is left out.
    """

    clusters: Array | None
    scores: Array
    shifts: Array


class System:
    """Stacked equations at their solution, listed so that nuisance models come first."""

    def __init__(self, equations: Mapping[str, Equation], weights: Array) -> None:
        n = len(weights)
        order = {name: b for b, name in enumerate(equations)}
        self._weights = weights
        self._x = [np.ones((n, 1)) if e.x is None else e.x for e in equations.values()]
        self._residuals = [e.residual for e in equations.values()]
        self._slopes = {
            (b, order[name]): np.broadcast_to(slope, n)
            for b, equation in enumerate(equations.values())
            for name, slope in equation.slopes.items()
        }
        self._edges = [0, *accumulate(x.shape[1] for x in self._x)]
        self._blocks = [slice(*pair) for pair in pairwise(self._edges)]
        self.size = self._edges[-1]
        self.positions = dict(zip(equations, self._blocks, strict=True))
        self._order = order
        self._last: _LeftOut | None = None
        # A stage is a run of equations that must be solved together; later ones only follow.
        cuts = [
            cut for cut in range(len(order) + 1) if not any(b < cut <= c for b, c in self._slopes)
        ]
        self._stages = [slice(*pair) for pair in pairwise(cuts)]
        self._wide_stages = [slice(self._edges[a], self._edges[b]) for a, b in pairwise(cuts)]
        self.jacobian = np.zeros((self.size, self.size))
        for (b, c), slope in self._slopes.items():
            self.jacobian[self._blocks[b], self._blocks[c]] = cross(
                self._x[b], weights * slope, self._x[c]
            )
        self._pull = np.zeros(self.size)
        for block, equation in zip(self._blocks, equations.values(), strict=True):
            if equation.penalty is not None:
                ridge, coefficients = equation.penalty
                self.jacobian[block, block] -= weights.sum() * np.diag(ridge)
                self._pull[block] = ridge * coefficients
        self._bread = self._invert_by_stage(-self.jacobian)

    def _invert_by_stage(self, matrix: Array) -> Array:
        """Invert a block triangular matrix, so that the blocks' relative scales cannot matter."""
        inverse = np.zeros_like(matrix)
        for stage in self._wide_stages:
            own = invert(
                matrix[stage, stage],
                "The estimating equations are singular at the solution, so there is no standard "
                "error. A few rows probably carry all the weight; try fewer covariates.",
            )
            done = slice(0, stage.start)
            inverse[stage, stage] = own
            inverse[stage, done] = -own @ matrix[stage, done] @ inverse[done, done]
        return inverse

    def moments(self) -> Array:
        """The weighted sums that the solution sets to zero."""
        sums = [(self._weights * r) @ x for r, x in zip(self._residuals, self._x, strict=True)]
        return np.concatenate(sums) - self._weights.sum() * self._pull

    def rowwise(self, values: Array, contrasts: Array) -> Rowwise:
        """The estimate of ``contrasts @ theta``, up to a constant, whose value is `values`."""
        return Rowwise(values, partial(self._parts, (contrasts @ self._bread).T))

    def carry(self, slopes: Mapping[str, Array], direct: ByRow, held: HeldOut | None) -> ByRow:
        """`Weights.carry`, for factors whose logarithms have these `slopes` in the indices."""
        shape = direct(slice(1)).shape[:-1]
        gradient = np.zeros((*shape, self.size))
        for name, slope in slopes.items():
            gradient[..., self.positions[name]] = weighted_sums(
                partial(_scaled, direct, slope), self._x[self._order[name]]
            )
        parts = self._parts((gradient.reshape(-1, self.size) @ self._bread).T, held)
        if held is None:
            return lambda rows: parts(rows).reshape(*shape, -1)
        # A unit that is left out no longer has factors of its own to move.
        own = np.sum([slope * self.shifts(name, held) for name, slope in slopes.items()], axis=0)
        return lambda rows: parts(rows).reshape(*shape, -1) - _scaled(direct, own, rows)

    def shifts(self, name: str, held: HeldOut) -> Array:
        """The fall in each row's index of one equation, when the row's own unit is left out."""
        return self._left_out(held).shifts[self._order[name]]

    def steps(self, held: HeldOut) -> ByRow:
        """The fall in every parameter when each row's unit is left out."""
        parts, clusters = self._parts(self._bread.T, held), held.clusters
        sizes = np.ones(len(self._weights)) if clusters is None else np.bincount(clusters)[clusters]
        return partial(_scaled, parts, held.people.per_person(sizes))

    def _parts(self, loading: Array, held: HeldOut | None) -> ByRow:
        if held is None:
            return lambda rows: self._through(loading, rows, self._scores(rows)).T
        clusters, scores, _ = self._left_out(held)
        if clusters is None:
            return lambda rows: self._through(loading, rows, scores[rows]).T
        shared = scores @ loading / np.maximum(np.bincount(clusters), 1)[:, None]
        return lambda rows: shared[clusters[rows]].T

    def _scores(self, rows: Index) -> Array:
        return np.column_stack([self._weights[rows] * r[rows] for r in self._residuals])

    def _left_out(self, held: HeldOut) -> _LeftOut:
        clusters, n = held.clusters, len(self._weights)
        if self._last is not None and self._last.clusters is clusters:
            return self._last
        single, shifts = held.people.per_person(self._weights), np.empty((len(self._x), n))
        if clusters is None:
            scores = np.empty((n, len(self._x)))
            for rows in row_blocks(n, self.size):
                scores[rows], shifts[:, rows] = self._inflated_residuals(rows, single[rows])
        else:
            scores = np.zeros((int(clusters.max()) + 1, self.size))
            for codes, members in equal_sized_clusters(clusters, self.size):
                scores[codes], shifts[:, members] = self._inflated_scores(members, single[members])
        self._last = found = _LeftOut(clusters, scores, held.people.per_person(shifts))
        return found

    def _through(self, loading: Array, rows: Index, residuals: Array) -> Array:
        """The rows' scores with these residuals, times `loading`."""
        parts = zip(self._x, self._blocks, residuals.T, strict=True)
        if self.size <= 2 * loading.shape[1]:
            # With about as many results as scores, one product beats a pass for each block.
            scores = np.empty((self.size, len(residuals)))
            for x, block, residual in parts:
                np.multiply(x[rows].T, residual, out=scores[block])
            values = scores.T @ loading
        else:
            values = np.zeros((len(residuals), loading.shape[1]))
            for x, block, residual in parts:
                values += (x[rows] @ loading[block]) * residual[:, None]
        if self._pull.any():
            values -= np.outer(self._weights[rows], self._pull @ loading)
        return values

    def _inflated_residuals(self, rows: slice, single: Array) -> tuple[Array, Array]:
        """`single` is the weight that leaves the Jacobian: that of one person of each row."""
        x = [block[rows] for block in self._x]
        # Woodbury's identity: a row's Jacobian has rank one in each block, so leaving the row
        # out needs a solve only as large as the number of blocks.
        hats, leverage = np.zeros((2, len(x), len(x), len(single)))
        for (c, block), (d, other) in product(enumerate(self._blocks), repeat=2):
            if self._bread[block, other].any():
                hats[c, d] = np.einsum("ik,ik->i", x[c] @ self._bread[block, other], x[d])
        for (b, c), slope in self._slopes.items():
            leverage[b] -= slope[rows] * single * hats[c]
        solved = inflate(self._scores(rows), leverage.transpose(2, 0, 1), self._stages)
        return solved, np.einsum("cdi,id->ci", hats, solved)

    def _inflated_scores(self, members: Array, single: Array) -> tuple[Array, Array]:
        """As for single rows, the solve is only as large as the span of the cluster's own rows."""
        weights = self._weights[members]
        x, bases = zip(*(_factor(block[members]) for block in self._x), strict=True)
        edges = [0, *accumulate(block.shape[2] for block in x)]
        places = [slice(*pair) for pair in pairwise(edges)]
        scores = np.hstack(
            [
                np.einsum("gi,gik->gk", weights * r[members], block)
                for r, block in zip(self._residuals, x, strict=True)
            ]
        )
        own, bread = np.zeros((2, len(members), edges[-1], edges[-1]))
        for (b, c), slope in self._slopes.items():
            scaled = x[b] * (single * slope[members])[..., None]
            own[:, places[b], places[c]] = -scaled.transpose(0, 2, 1) @ x[c]
        for c, d in product(range(len(x)), repeat=2):
            if (part := self._bread[self._blocks[c], self._blocks[d]]).any():
                part = part if bases[c] is None else bases[c] @ part
                part = part if bases[d] is None else part @ bases[d].transpose(0, 2, 1)
                bread[:, places[c], places[d]] = part
        stages = [slice(edges[stage.start], edges[stage.stop]) for stage in self._stages]
        solved = inflate(scores, own @ bread, stages)
        wide = [
            solved[:, place] if basis is None else np.einsum("gr,grk->gk", solved[:, place], basis)
            for place, basis in zip(places, bases, strict=True)
        ]
        step = bread @ solved[..., None]
        shifts = [(block @ step[:, place])[..., 0] for block, place in zip(x, places, strict=True)]
        return np.hstack(wide) - np.outer(weights.sum(axis=1), self._pull), np.array(shifts)


def _scaled(values: ByRow, factors: Array, rows: Index) -> Array:
    return values(rows) * factors[rows]


def _factor(x: Array) -> tuple[Array, Array | None]:
    """Write each cluster's rows as few coordinates times a basis; None if `x` is narrowest."""
    count, size, width = x.shape
    if (rank := min(size, width) // 4) >= _LEAST_SKETCH:
        # Dummies for the clusters make x wide, yet leave each cluster's own rows of low rank.
        sketch = np.random.default_rng(0).standard_normal((rank, size)) @ x
        basis = np.linalg.qr(sketch.transpose(0, 2, 1))[0]
        coordinates, basis = x @ basis, basis.transpose(0, 2, 1)
        if np.abs(coordinates @ basis - x).max() <= 1e-10 * np.abs(x).max():
            return coordinates, basis
    return (np.broadcast_to(np.eye(size), (count, size, size)), x) if size < width else (x, None)


def inflate(scores: Array, leverage: Array, stages: list[slice]) -> Array:
    """Solve ``(I - leverage) u = scores`` for each unit, stage by stage, with leverage capped."""
    solved = np.empty_like(scores)
    for stage in stages:
        done = slice(0, stage.start)
        target = scores[:, stage] + np.einsum(
            "ujk,uk->uj", leverage[:, stage, done], solved[:, done]
        )
        own = leverage[:, stage, stage]
        if own.shape[1] == 1:
            solved[:, stage] = target / (1.0 - np.minimum(own[:, 0], MAX_LEVERAGE))
            continue
        largest = np.full(len(own), MAX_LEVERAGE)
        suspect = np.linalg.norm(own, axis=(1, 2)) > MAX_LEVERAGE
        if suspect.any():
            top = np.linalg.eigvals(own[suspect]).real.max(axis=1)
            largest[suspect] = np.maximum(top, MAX_LEVERAGE)
        capped = np.eye(own.shape[1]) - own * (MAX_LEVERAGE / largest)[:, None, None]
        solved[:, stage] = np.linalg.solve(capped, target[..., None])[..., 0]
    return solved
