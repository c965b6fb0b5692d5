"""Stacked estimating equations, as one way to make an `Estimate`.

A model offers its equations in one form, ``sum_i w_i residual_i x_i = 0``, where each residual
depends on the parameters only through the equations' linear indices ``x_i @ theta``. A mean is
the case ``x = 1``. Influence and leave-one-out values follow from that description.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise, product
from typing import TypeAlias

import numpy as np

from causalcombo.engine.counts import per_person
from causalcombo.engine.linalg import Array, cross, equal_sized_clusters, invert, row_blocks
from causalcombo.engine.regression import MAX_LEVERAGE, HeldOut
from causalcombo.inference.estimate import Blocks, Estimate, Index

#: Gives some values for any of the rows, which are the last axis.
ByRow: TypeAlias = Callable[[Index], Array]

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

    def estimate(self, names: Sequence[str], values: Array, contrasts: Array) -> Estimate:
        """The estimate of ``contrasts @ theta``, up to a constant, whose value is `values`."""
        loading = (contrasts @ self._bread).T
        return Estimate(
            names, values, partial(self._influence, loading), partial(self._leave_out, loading)
        )

    def _influence(self, loading: Array, rows: Index) -> Array:
        residuals = np.column_stack([self._weights[rows] * r[rows] for r in self._residuals])
        return self._through(loading, rows, residuals)

    def _leave_out(self, loading: Array, held: HeldOut) -> Blocks:
        """One Newton step from the solution, with the unit's share of the Jacobian taken out."""
        clusters, single = held.clusters, per_person(self._weights, held.copies)
        if clusters is None:
            for rows in row_blocks(len(self._weights), self.size):
                yield (
                    rows,
                    self._through(loading, rows, self._inflated_residuals(rows, single[rows])),
                )
        else:
            for codes, members in equal_sized_clusters(clusters, self.size):
                yield codes, self._inflated_scores(members, single[members]) @ loading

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

    def _inflated_residuals(self, rows: slice, single: Array) -> Array:
        """`single` is the weight that leaves the Jacobian: that of one copy of each row."""
        weights = self._weights[rows]
        x = [block[rows] for block in self._x]
        residuals = np.column_stack([weights * r[rows] for r in self._residuals])
        # Woodbury's identity: a row's Jacobian has rank one in each block, so leaving the row
        # out needs a solve only as large as the number of blocks.
        leverage = np.zeros((len(x), len(x), len(weights)))
        for c, block in enumerate(self._blocks):
            for d, other in enumerate(self._blocks):
                if not self._bread[block, other].any():
                    continue
                hat = single * np.einsum("ik,ik->i", x[c] @ self._bread[block, other], x[d])
                for b in range(len(x)):
                    if (b, c) in self._slopes:
                        leverage[b, d] -= self._slopes[b, c][rows] * hat
        return _inflate(residuals, leverage.transpose(2, 0, 1), self._stages)

    def _inflated_scores(self, members: Array, single: Array) -> Array:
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
        solved = _inflate(scores, own @ bread, stages)
        wide = [
            solved[:, place] if basis is None else np.einsum("gr,grk->gk", solved[:, place], basis)
            for place, basis in zip(places, bases, strict=True)
        ]
        return np.hstack(wide) - np.outer(weights.sum(axis=1), self._pull)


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


def _inflate(scores: Array, leverage: Array, stages: list[slice]) -> Array:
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
