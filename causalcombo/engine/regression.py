"""Least squares on possibly collinear subsamples, and residuals with a unit left out.

Within a stratum or a bootstrap draw a covariate is often constant. That leaves the coefficient of
interest identified, so such covariates are passed over rather than treated as a failure.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalcombo.engine.linalg import Array, among, cross, equal_sized_clusters, row_blocks
from causalcombo.engine.people import ONE_EACH, People

# Columns have unit variance in the whole sample. One whose variance in a subsample, given the
# columns before it, is below this is constant there. `linalg.independent_columns` can look much
# closer, at 4e-14, because it factors the rows; cross products have lost half their digits.
COLLINEAR = 1e-9
# At leverage 1 a unit alone determines a parameter, and leaving it out has no finite answer.
MAX_LEVERAGE = 0.99


def ratio(numerator: Array, denominator: Array, valid: Array) -> Array:
    """The quotient where ``valid``, and NaN elsewhere."""
    return np.asarray(numerator / np.where(valid, denominator, np.nan))


def principal_axes(matrix: Array) -> tuple[Array, Array]:
    """``numpy.linalg.eigh``, without its overhead for a single number."""
    return (matrix[0], np.ones((1, 1))) if len(matrix) == 1 else np.linalg.eigh(matrix)


def project(xx: Array, vx: Array) -> Array:
    """Coordinates of the projections of variables ``v`` on the span of ``x``.

    Takes ``x'Wx`` (..., k, k), with the intercept first, and ``v'Wx`` (..., m, k). Returns
    (m, k, ...) in an orthonormal basis, so the products of two projections sum over axis 1.
    """
    k = xx.shape[-1]
    # A Cholesky factorisation with the batch as the last axis, where numpy is fast.
    factor = np.empty((k + vx.shape[-2], k, *xx.shape[:-2]))
    axes = (-2, -1, *range(xx.ndim - 2))
    factor[:k], factor[k:] = xx.transpose(axes), vx.transpose(axes)
    mass = factor[0, 0].copy()
    for j in range(k):
        column = factor[j:, j]
        floor = COLLINEAR * np.maximum(column[0], mass)
        if j:
            column -= np.einsum("ri...,i...->r...", factor[j:, :j], factor[j, :j])
        column /= np.sqrt(np.where(column[0] > floor, column[0], np.inf))
    return factor[k:]


def adjusted_difference(ones: Array, zeros: Array) -> Array:
    """The coefficient of a group indicator in a regression of ``y`` on it and ``x``.

    Each argument holds one group's cross-products of ``[x, y]``. The result is NaN where a group
    is empty or ``x`` determines the group.
    """
    both = ones + zeros
    group, outcome = project(
        both[..., :-1, :-1], np.stack([ones[..., 0, :-1], both[..., -1, :-1]], axis=-2)
    )
    spread = ones[..., 0, 0] - (group * group).sum(axis=0)
    covariance = ones[..., 0, -1] - (group * outcome).sum(axis=0)
    return ratio(covariance, spread, spread > COLLINEAR * both[..., 0, 0])


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Turns residuals into those of fits without the row's own cluster, or without the row.

    A row with several `people` is that many units, of which one is left out.
    """

    clusters: Array | None
    people: People = ONE_EACH

    def among(self, rows: slice | Array) -> HeldOut:
        return HeldOut(among(self.clusters, rows), self.people.take(rows))

    def __call__(self, residuals: Array, left: Array, right: Array) -> Array:
        """Solve ``(I - H) held = residuals`` in each unit, with ``H = left @ right.T``.

        The rows are the last axis of `residuals`.
        """
        # A unit that alone determines a coefficient has no residual along it, so this limit exists.
        if self.clusters is None:
            own = self.people.per_person(np.einsum("ij,ij->i", left, right))
            return np.asarray(residuals / (1 - own * (1 - COLLINEAR)))
        right = self.people.per_person(right.T * (1 - COLLINEAR)).T
        given, k = residuals.reshape(-1, len(left)).T, left.shape[1]
        held = np.empty_like(given)
        for _, rows in equal_sized_clusters(self.clusters, k):
            a, b, r = left[rows], right[rows].transpose(0, 2, 1), given[rows]
            if rows.shape[1] <= k:
                held[rows] = np.linalg.solve(np.eye(rows.shape[1]) - a @ b, r)
            else:
                held[rows] = r + a @ np.linalg.solve(np.eye(k) - b @ a, b @ r)
        return held.T.reshape(residuals.shape)

    def of_model(
        self,
        residuals: Array,
        x: Array,
        inverse: Array,
        weights: Array,
        slopes: Array | None = None,
    ) -> Array:
        """The same for a regression on `x`, whose fitted values have any `slopes` in its index."""

        def part(rows: slice) -> Array:
            left = x[rows] if slopes is None else x[rows] * slopes[rows, None]
            return self.among(rows)(residuals[rows], left, x[rows] @ inverse * weights[rows, None])

        blocks = row_blocks(*x.shape) if self.clusters is None else [slice(None)]
        return np.concatenate([part(rows) for rows in blocks])


class Slope:
    """The coefficient of an instrumented regressor, given `x`, as ``loading @ y`` for any ``y``.

    For least squares the regressor is its own instrument. `regressor` is what `x` leaves of it.
    `gram` is ``x'Wx``, if that is at hand.
    """

    def __init__(
        self,
        x: Array,
        weights: Array,
        instrument: Array,
        regressor: Array,
        gram: Array | None = None,
    ) -> None:
        variances, axes = principal_axes(cross(x, weights, x) if gram is None else gram)
        present = variances > COLLINEAR * weights.sum()
        self._x, self.weights, self._basis = (
            x,
            weights,
            axes[:, present] / np.sqrt(variances[present]),
        )
        self.regressor = self._residual(regressor)
        instrument = self.regressor if instrument is regressor else self._residual(instrument)
        self.loading = weights * instrument / (weights @ (instrument * self.regressor))

    @property
    def inverse(self) -> Array:
        """The inverse of ``x'Wx`` on its range."""
        return np.asarray(self._basis @ self._basis.T)

    def _residual(self, values: Array) -> Array:
        x, basis = self._x, self._basis
        return np.asarray(values - x.dot(basis.dot((self.weights * values).dot(x).dot(basis))))

    @cached_property
    def _leverage(self) -> Array:
        leverage = self.regressor * self.loading
        for rows in row_blocks(*self._x.shape):
            z = self._basis.T @ self._x[rows].T
            leverage[rows] += self.weights[rows] * np.einsum("ij,ij->j", z, z)
        return np.asarray(leverage)

    def errors(self, y: Array) -> Array:
        """The residuals of `y`."""
        y = self._residual(y)
        return np.asarray(y - (self.loading @ y) * self.regressor)

    def held_out(self, errors: Array, held: HeldOut) -> Array:
        """The residuals of fits without each row's unit."""
        if held.clusters is None:
            own = held.people.per_person(self._leverage * (1 - COLLINEAR))
            return np.asarray(errors / (1 - own))
        z = self._x @ self._basis
        return held(
            errors, np.c_[z, self.regressor], np.c_[z * self.weights[:, None], self.loading]
        )

    def influence(self, y: Array, held: HeldOut | None) -> Array:
        """With `held`, the values add up in each unit to the exact effect of leaving it out."""
        errors = self.errors(y)
        return np.asarray(self.loading * (errors if held is None else self.held_out(errors, held)))
