"""Least squares from cross-products, for many small and possibly collinear subsamples at once.

Within a stratum or a bootstrap draw a covariate is often constant. That leaves the coefficient of
interest identified, so such covariates are passed over rather than treated as a failure.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from causalcombo.engine.linalg import Array, cross

# Columns have unit variance in the whole sample. One whose variance in a subsample, given the
# columns before it, is below this is constant there.
COLLINEAR = 1e-9


def ratio(numerator: Array, denominator: Array, valid: Array) -> Array:
    """The quotient where ``valid``, and NaN elsewhere."""
    return np.where(valid, numerator / np.where(valid, denominator, 1.0), np.nan)


def project(xx: Array, vx: Array) -> Array:
    """Coordinates of the projections of variables ``v`` on the span of ``x``.

    Takes ``x'Wx`` (..., k, k), with the intercept first, and ``v'Wx`` (..., m, k). Returns
    (m, k, ...) in an orthonormal basis, so the products of two projections sum over axis 1.
    """
    k = xx.shape[-1]
    # A Cholesky factorisation with the batch as the last axis, where numpy is fast.
    factor = np.moveaxis(np.concatenate([xx, vx], axis=-2), (-2, -1), (0, 1)).copy()
    mass = xx[..., 0, 0]
    for j in range(k):
        column = factor[j:, j]
        floor = COLLINEAR * np.maximum(column[0], mass)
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


def residuals(x: Array, weights: Array, values: Sequence[Array]) -> list[Array]:
    """What is left of each of `values` after weighted regression on `x`."""
    variances, axes = np.linalg.eigh(cross(x, weights, x))
    present = variances > COLLINEAR * weights.sum()
    # Only the projection is used, and it is unique even where the coefficients are not.
    solver = (axes[:, present] / variances[present]) @ axes[:, present].T
    return [v - x @ (solver @ ((weights * v) @ x)) for v in values]
