"""Basis functions: the formula's own columns, and Gaussian kernels around sampled rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from causalcombo.engine.kernel import distances, nystrom_basis
from causalcombo.engine.linalg import Array, Whitening

# Eigenvalues below this share of the largest describe functions too rough for any prior here.
_EIGENVALUE_FLOOR = 1e-8
# exp() of anything lower is denormal or zero, which is slow and gives 0/0 in ratios of kernels.
_LOWEST_EXPONENT = -300.0


@dataclass(frozen=True, eq=False)
class Features:
    """The map from a design row to ``[1, z, kernels at each bandwidth]``.

    ``[1, z]`` is the row in the coordinates of `whitening`. A kernel is
    ``exp(-|z - centre|^2 / (2 bandwidth^2))``. The columns of `wide` terms come last, and take no
    part in that distance: among many levels, every two rows would be far apart.
    """

    whitening: Whitening
    centres: Array = field(default_factory=lambda: np.empty((0, 0)))
    bandwidths: tuple[float, ...] = ()
    wide: Mapping[str, slice] = field(default_factory=dict)

    @property
    def n_narrow(self) -> int:
        """Number of columns before the wide terms, the intercept included."""
        return min((own.start for own in self.wide.values()), default=self.n_linear)

    @property
    def dimension(self) -> int:
        """Number of columns along which kernels measure distance, or 1 if there are none."""
        return max(self.n_narrow - 1, 1)

    @property
    def n_linear(self) -> int:
        """Number of columns before the kernels, the intercept included."""
        return len(self.whitening.centre)

    @property
    def size(self) -> int:
        """Number of columns."""
        return self.n_linear + len(self.centres) * len(self.bandwidths)

    def at(self, *bandwidths: float) -> Features:
        """Return the same features at these bandwidths."""
        return replace(self, bandwidths=bandwidths)

    def standardise(self, x: Array) -> Array:
        """Return ``z``."""
        return (x[:, 1:] - self.whitening.centre[1:]) @ self.whitening.rotation[1:, 1:]

    @property
    def spread(self) -> Array:
        """The standard deviation of each column of the design, and one for the intercept."""
        return np.asarray(np.linalg.norm(np.linalg.inv(self.whitening.rotation), axis=0))

    def unrotated(self) -> Features:
        """Return features whose ``z`` is each column in standard units, as in the paper."""
        return Features(Whitening(self.whitening.centre, np.diag(1 / self.spread)))

    def distances(self, z: Array) -> Array:
        """Return squared distances, with a row for each centre and a column for each ``z``."""
        return distances(z[:, : self.centres.shape[1]], self.centres)

    def __call__(self, x: Array) -> Array:
        z = self.standardise(x)
        # Built transposed, so that each bandwidth's kernels fill one stretch of memory.
        out = np.empty((self.size, len(x)))
        out[0] = 1.0
        out[1 : self.n_linear] = z.T
        if self.bandwidths:
            squares = self.distances(z)
            farthest = squares.max(initial=0.0)
            for position, bandwidth in enumerate(self.bandwidths):
                kernels = out[self.kernel_columns(position)]
                rate = -0.5 / bandwidth**2
                np.multiply(squares, rate, out=kernels)
                if rate * farthest < _LOWEST_EXPONENT:
                    np.clip(kernels, _LOWEST_EXPONENT, 0.0, out=kernels)
                np.exp(kernels, out=kernels)
        return out.T

    def kernel_columns(self, position: int = 0) -> slice:
        """Return the columns of the kernels at one bandwidth."""
        start = self.n_linear + position * len(self.centres)
        return slice(start, start + len(self.centres))

    @property
    def own(self) -> slice:
        """The columns of the paper's basis: the kernels alone, if there are any."""
        return self.kernel_columns() if self.bandwidths else slice(0, self.n_linear)

    def nystrom(self, position: int = 0) -> Array:
        """Return the matrix that takes the features to ``[1, z, Nystrom features]``.

        Inner products of Nystrom features approximate the kernel itself, so a ridge penalty on
        them measures roughness, however the centres happen to be spread.
        """
        if not self.bandwidths:
            return np.eye(self.size)
        variance = self.bandwidths[position] ** 2
        basis = nystrom_basis(self.centres, variance, floor=_EIGENVALUE_FLOOR)
        matrix = np.eye(self.size, self.n_linear + basis.shape[1])
        matrix[self.n_linear :] = 0.0
        matrix[self.kernel_columns(position), self.n_linear :] = basis
        return matrix
