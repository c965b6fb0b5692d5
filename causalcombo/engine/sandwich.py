"""Influence values and covariances of stacked estimating equations.

A model offers its equations in one form, ``sum_i w_i residual_i x_i = 0``, where each residual
depends on the parameters only through the equations' linear indices ``x_i @ theta``. A mean is
the case ``x = 1``. Scores, Jacobian and every covariance follow from that description.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from causalcombo.engine.linalg import Array, cross, invert, row_blocks

# At leverage 1 a row alone determines a parameter, and leaving it out has no finite answer.
MAX_LEVERAGE = 0.99


@dataclass(frozen=True)
class Equation:
    """One block of equations and, through its columns `x`, one block of parameters.

    `slopes` maps an equation's name (this one's included) to the derivative of `residual` in
    that equation's linear index. `x` is None for a single parameter such as a mean.
    """

    x: Array | None
    residual: Array
    slopes: Mapping[str, Array | float]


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
        return np.concatenate(
            [(self._weights * r) @ x for r, x in zip(self._residuals, self._x, strict=True)]
        )

    def influence(
        self, contrasts: Array, clusters: Array | None = None, *, leave_one_out: bool = False
    ) -> Array:
        """Each row's, or each cluster code's, influence on ``contrasts @ theta``.

        The result has shape (units, contrasts), and its cross product is the covariance: HC0,
        or with `leave_one_out` HC3, where a unit's own share of the Jacobian is taken out.
        """
        units = len(self._weights) if clusters is None else int(clusters.max()) + 1
        values = np.zeros((units, len(contrasts)))
        for where, part in self._parts(contrasts, clusters, leave_one_out):
            values[where] = part
        return values

    def covariance(
        self, contrasts: Array, clusters: Array | None = None, *, leave_one_out: bool = False
    ) -> tuple[Array, Array]:
        """The covariance of ``contrasts @ theta``, and each variance's degrees of freedom.

        The degrees of freedom are ``(sum I^2)^2 / sum I^4`` over the influence values I: the
        number of equally influential units that would make the variance as uncertain.
        """
        cov, fourth = np.zeros((len(contrasts), len(contrasts))), np.zeros(len(contrasts))
        # Fourth powers overflow in extreme units, so they are kept relative to the largest value.
        unit = np.full(len(contrasts), 1e-150)
        for _, part in self._parts(contrasts, clusters, leave_one_out):
            cov += part.T @ part
            largest = np.maximum(unit, np.abs(part).max(axis=0))
            squares = (part / largest) ** 2
            fourth = fourth * (unit / largest) ** 4 + np.einsum("ij,ij->j", squares, squares)
            unit = largest
        second = np.diag(cov) / unit**2
        return cov, np.divide(second**2, fourth, out=np.full(len(cov), np.inf), where=fourth > 0)

    def _parts(
        self, contrasts: Array, clusters: Array | None, leave_one_out: bool
    ) -> Iterator[tuple[slice | Array, Array]]:
        loading = (contrasts @ self._bread).T
        if clusters is None:
            for rows in row_blocks(len(self._weights), self.size):
                yield rows, self._row_scores(rows, leave_one_out) @ loading
        else:
            for codes, members in _equal_sized_clusters(clusters, self.size):
                yield codes, self._cluster_scores(members, leave_one_out) @ loading

    def _row_scores(self, rows: slice, leave_one_out: bool) -> Array:
        weights = self._weights[rows]
        x = [block[rows] for block in self._x]
        residuals = np.column_stack([weights * r[rows] for r in self._residuals])
        if leave_one_out:
            # Woodbury's identity: a row's Jacobian has rank one in each block, so leaving the
            # row out needs a solve only as large as the number of blocks.
            leverage = np.zeros((len(x), len(x), len(weights)))
            for c, block in enumerate(self._blocks):
                for d, other in enumerate(self._blocks):
                    if not self._bread[block, other].any():
                        continue
                    hat = weights * np.einsum("ik,ik->i", x[c] @ self._bread[block, other], x[d])
                    for b in range(len(x)):
                        if (b, c) in self._slopes:
                            leverage[b, d] -= self._slopes[b, c][rows] * hat
            residuals = _inflate(residuals, leverage.transpose(2, 0, 1), self._stages)
        return np.hstack([block * residuals[:, b, None] for b, block in enumerate(x)])

    def _cluster_scores(self, members: Array, leave_one_out: bool) -> Array:
        weights = self._weights[members]
        x = [block[members] for block in self._x]
        scores = np.hstack(
            [
                np.einsum("gi,gik->gk", weights * r[members], block)
                for r, block in zip(self._residuals, x, strict=True)
            ]
        )
        if not leave_one_out:
            return scores
        own = np.zeros((len(members), self.size, self.size))
        for (b, c), slope in self._slopes.items():
            scaled = x[b] * (weights * slope[members])[..., None]
            own[:, self._blocks[b], self._blocks[c]] = -scaled.transpose(0, 2, 1) @ x[c]
        return _inflate(scores, own @ self._bread, self._wide_stages)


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


def _equal_sized_clusters(clusters: Array, width: int) -> Iterator[tuple[Array, Array]]:
    """Yield cluster codes with their rows, shape (clusters, size), in batches of one size."""
    sizes = np.bincount(clusters)
    rows = np.argsort(clusters, kind="stable")
    first = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        codes = np.flatnonzero(sizes == size)
        step = max(1, 2**19 // (width * max(width, int(size))))
        for start in range(0, len(codes), step):
            batch = codes[start : start + step]
            yield batch, rows[first[batch, None] + np.arange(size)]


def cluster_sums(values: Array, clusters: Array | None) -> Array:
    """Add the rows of a two-dimensional array within clusters; None leaves them as they are."""
    if clusters is None:
        return values
    return np.column_stack([np.bincount(clusters, weights=column) for column in values.T])
