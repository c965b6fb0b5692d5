"""A Gaussian model for the effect's coefficients, averaged over bandwidths and prior variances.

The data enter through an information matrix and a score. The prior has a loose intercept,
variance ``tau_linear`` on the standardised covariates and ``tau_kernel`` on the Nystrom features
of one bandwidth. One eigendecomposition for each bandwidth serves the whole grid of variances.
"""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array

_LOOSE = 1e4
# Prior variances of the linear part and of the kernel part as a whole, in units of the outcome's.
_LINEAR_GRID = np.concatenate([[0.0], np.geomspace(1e-3, 1e2, 8)])
_KERNEL_GRID = np.concatenate([[0.0], np.geomspace(1e-3, 1e2, 11)])
# Prior probability that a part is absent.
_ABSENT = 0.3


def _log_prior(grid: Array) -> Array:
    return np.log(np.where(grid == 0, _ABSENT, (1 - _ABSENT) / (len(grid) - 1)))


# An effect that curves has a trend as well, so the linear part is at least as large as the other.
_ALLOWED = _KERNEL_GRID[:, None] <= _LINEAR_GRID * 1.001
LOG_PRIOR = np.where(
    _ALLOWED, _log_prior(_KERNEL_GRID)[:, None] + _log_prior(_LINEAR_GRID), -np.inf
)


class Family:
    """The models of one bandwidth, indexed by kernel variance and then by linear variance.

    Parameters
    ----------
    information : ndarray
        Information about the coefficients of all features.
    linear_columns, kernel_columns : slice
        Where ``[1, z]`` and this bandwidth's Nystrom features lie among them.
    unit : float
        The scale of the grids of variances.
    """

    def __init__(
        self, information: Array, linear_columns: slice, kernel_columns: slice, unit: float
    ) -> None:
        identity = np.eye(len(information))
        linear, kernel = identity[:, linear_columns], identity[:, kernel_columns]
        n_linear = linear.shape[1]
        values, vectors = np.linalg.eigh(information[kernel_columns, kernel_columns])
        values = np.maximum(values, 0.0)
        self.linear, self.kernel = linear, kernel @ vectors
        self.coupling = self.kernel.T @ information @ linear
        self.tau_kernel = unit * _KERNEL_GRID
        self.tau_linear = unit * _LINEAR_GRID / (n_linear - 1)

        growth = self.tau_kernel[:, None] * values
        self.kernel_variance = self.tau_kernel[:, None] / (1 + growth)
        absorbed = self.coupling.T @ (self.kernel_variance[:, :, None] * self.coupling)
        schur = linear.T @ information @ linear - absorbed
        root = np.sqrt(np.where(np.arange(n_linear) == 0, unit * _LOOSE, self.tau_linear[:, None]))
        scale = root[:, :, None] * root[:, None, :]
        precision = np.eye(n_linear) + scale * schur[:, None]
        self.linear_cov = scale * np.linalg.inv(precision)
        self.complexity = np.log1p(growth).sum(axis=1)[:, None] + np.linalg.slogdet(precision)[1]

    def update(self, score: Array) -> tuple[Array, Array]:
        """Return each model's log marginal likelihood, up to a constant, and posterior mean."""
        kernel_score = score @ self.kernel
        alone = self.kernel_variance * kernel_score
        linear_score = score @ self.linear - alone @ self.coupling
        linear = np.einsum("klij,kj->kli", self.linear_cov, linear_score)
        kernel = alone[:, None] - self.kernel_variance[:, None] * (linear @ self.coupling.T)
        explained = (alone @ kernel_score)[:, None] + np.einsum("kli,ki->kl", linear, linear_score)
        return (explained - self.complexity) / 2, linear @ self.linear.T + kernel @ self.kernel.T

    def covariance(self, weights: Array) -> Array:
        """Return the models' posterior covariances, summed with these weights."""
        total = (self.kernel * (weights.sum(axis=1) @ self.kernel_variance)) @ self.kernel.T
        for variance, cov, row in zip(self.kernel_variance, self.linear_cov, weights, strict=True):
            spread = self.linear - self.kernel @ (variance[:, None] * self.coupling)
            total += spread @ np.tensordot(row, cov, axes=1) @ spread.T
        return np.asarray(total)


def normalise(log_weights: Array) -> Array:
    """Turn log weights into probabilities."""
    weights = np.exp(np.maximum(log_weights - log_weights.max(), -200.0))
    return np.asarray(weights / weights.sum())
