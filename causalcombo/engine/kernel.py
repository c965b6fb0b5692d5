"""Nystrom features of a Gaussian kernel, whose means stand for a distribution's whole shape."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array, Whitening, cross, row_blocks

_CENTRES = 100
# The share of everyone's covariance that keeps the target's own from being singular.
_BORROWED = 0.01
# Repeated centres make their kernel matrix singular. Unlike a cut-off, a ridge is continuous.
_RIDGE = 1e-6


def target_whitening(z: Array, target: Array) -> Whitening:
    """Coordinates in which the `target` rows have mean 0 and about unit covariance.

    `z` is whitened over all rows, with the intercept first, and `target` sums to 1. The new
    coordinates have no intercept.
    """
    second = cross(z, target, z)
    mean, identity = second[0], np.eye(z.shape[1] - 1)
    own = second[1:, 1:] - np.outer(mean[1:], mean[1:])
    root = np.linalg.cholesky((1 - _BORROWED) * own + _BORROWED * identity)
    return Whitening(mean, np.vstack([np.zeros(len(root)), np.linalg.inv(root).T]))


def distances(points: Array, centres: Array, factor: float = 1.0) -> Array:
    """`factor` times the squared distances: a row for each centre, a column for each point."""
    return np.asarray(factor * _extended(centres) @ _lengthened(points))


def _extended(centres: Array) -> Array:
    """Two more columns bring the squared lengths into one product, with `_lengthened` points."""
    return np.column_stack([-2 * centres, (centres**2).sum(axis=1), np.ones(len(centres))])


def _lengthened(points: Array, dtype: type = np.float64) -> Array:
    found: Array = np.ones((points.shape[1] + 2, len(points)), dtype)
    found[:-2], found[-1] = points.T, np.einsum("ij,ij->i", points, points)
    return found


def nystrom_basis(
    centres: Array, variance: float, *, ridge: float = 0.0, floor: float = -np.inf
) -> Array:
    """The matrix that takes the kernels ``exp(-d**2 / 2 variance)`` to their Nystrom features.

    The centres' own kernel matrix has eigenvalues down to rounding error. Either they get a
    `ridge`, or those below a `floor`, as a share of the largest, are left out.
    """
    values, vectors = np.linalg.eigh(np.exp(distances(centres, centres, -0.5 / variance)))
    keep = values > floor * values[-1]
    return np.asarray(vectors[:, keep] / np.sqrt(np.abs(values[keep]) + ridge))


@dataclass(frozen=True)
class Kernel:
    """Features whose inner products approximate the kernel between rows."""

    whitening: Whitening
    centres: Array
    rotation: Array

    def __call__(self, z: Array, out: Array | None = None) -> Array:
        """The features of each row, written to any `out`."""
        out = np.empty((len(z), self.rotation.shape[1]), order="F") if out is None else out
        for rows, kernels in self._kernels(z):
            np.matmul(self.rotation.T, kernels, out=out[rows].T)
        return out

    def _kernels(self, z: Array, dtype: type = np.float64) -> Iterator[tuple[slice, Array]]:
        """``exp(-|point - centre|**2 / 2q)`` in q dimensions, as (centres, some rows)."""
        # It is far less work to shift the centres than the rows.
        shifted = np.array_equal(self.whitening.rotation, np.eye(z.shape[1]))
        centres = self.centres + self.whitening.centre if shifted else self.centres
        left: Array = (_extended(centres) * (-0.5 / max(centres.shape[1], 1))).astype(dtype)
        for rows in row_blocks(len(z), len(centres), 2**16):
            exponent = left @ _lengthened(z[rows] if shifted else self.whitening(z[rows]), dtype)
            yield rows, np.exp(exponent, out=exponent)

    def totals(self, z: Array, weights: Array, dtype: type = np.float64) -> Array:
        """``weights @ self(z)``, without holding every row's features."""
        sums = (weights[:, rows] @ kernels.T for rows, kernels in self._kernels(z, dtype))
        return sum(sums, np.zeros((len(weights), len(self.centres)))) @ self.rotation


def nystrom(z: Array, target: Array, whitening: Whitening, size: int = _CENTRES) -> Kernel:
    """Centre the kernel on target rows, from the most typical to the most unusual.

    The centres are weighted quantiles of a distance. So they depend neither on the order of the
    rows nor on units or coding, and a weight acts as repeated rows do.
    """
    # Measuring from halfway to everyone's mean (z = 0) parts rows that mirror each other.
    origin = whitening(np.zeros((1, z.shape[1])))
    blocks = row_blocks(*z.shape)
    distance = np.concatenate([((whitening(z[b]) - origin / 2) ** 2).sum(axis=1) for b in blocks])
    order = np.argsort(distance)
    # An irrational offset never falls on the edge between two rows, where rounding would decide.
    levels = (np.arange(size) + np.sqrt(0.2)) / size
    centres = whitening(z[order[np.searchsorted(np.cumsum(target[order]), levels)]])
    basis = nystrom_basis(centres, max(centres.shape[1], 1), ridge=_RIDGE)
    return Kernel(whitening, centres, basis)
