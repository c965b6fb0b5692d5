"""Linear, logit and Poisson regressions of the outcome, under a batch of row weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.index import Logit, Loss, fit_index_batch
from causalcombo.engine.linalg import Array, Gram, cross, independent_columns, solve_batch, whiten
from causalcombo.inference import Equation

# A level without any event is routine. This ridge stops its risk near 1e-7, and moves no other.
_RIDGE = 1e-9
_MOST_STEPS = 200


class Poisson(Loss):
    """The Poisson log-likelihood, which needs only the mean to be right."""

    def value(self, index: Array, t: Array) -> Array:
        return t * index + self.derivatives(index, t)[1]

    def derivatives(self, index: Array, t: Array) -> tuple[Array, Array]:
        mean = np.exp(np.minimum(index, 300.0))
        return t - mean, -mean


@dataclass(frozen=True)
class Family:
    """A regression's name, its `loss` unless that is least squares, and the outcomes it takes."""

    name: str
    loss: Loss | None = None
    low: float = -np.inf
    high: float = np.inf


FAMILIES = {
    "linear": Family("linear"),
    "logit": Family("logit", Logit(), 0.0, 1.0),
    "poisson": Family("Poisson", Poisson(), 0.0),
}


def determined(x: Array, weights: Array, fitted: Array) -> Array:
    """The intercept, and the directions in which `x` varies among the `fitted` rows.

    Dropping columns instead would predict a level that those rows lack as some other level, and
    the coding would decide which.
    """
    rank = int(independent_columns(x[fitted], weights[fitted]).sum())
    z = whiten(x[:, independent_columns(x, weights)], weights)[0][:, 1:]
    z -= np.average(z, axis=0, weights=weights * fitted)
    axes = np.linalg.eigh(cross(z, weights * fitted, z))[1][:, ::-1]
    return np.column_stack([x[:, 0], z @ axes[:, : rank - 1]])


class Regression:
    """The regression of `y` on `x`, which has full rank on the rows with `weights`."""

    def __init__(self, family: Family, x: Array, y: Array, weights: Array) -> None:
        self._loss, self._y, self._gram = family.loss, y, Gram(whiten(x, weights)[0])
        self._ridge = np.full(x.shape[1], _RIDGE)
        self._start = np.zeros(x.shape[1])
        if self._loss is not None:
            self._start = np.nan_to_num(self._coefficients(weights[None])[0])

    def _coefficients(self, weights: Array) -> Array:
        if self._loss is None:
            return solve_batch(self._gram(weights), (weights * self._y) @ self._gram.x)
        problem = self._loss, self._gram, self._y, weights, self._start
        betas, converged = fit_index_batch(
            *problem, ridge=self._ridge, tolerance=1e-5, max_steps=_MOST_STEPS
        )
        return np.where(converged[:, None], betas, np.nan)

    def _means(self, betas: Array) -> tuple[Array, Array | float]:
        """Every row's prediction, and its derivative in the index."""
        index = betas @ self._gram.x.T
        if self._loss is None:
            return index, 1.0
        score, curvature = self._loss.derivatives(index, np.zeros(1))
        return -score, -curvature

    def predict(self, weights: Array) -> Array:
        """Every row's prediction under each row of `weights`; NaN where there is no fit."""
        return self._means(self._coefficients(weights))[0]

    def equation(
        self, name: str, weights: Array, own: Array, log_slopes: dict[str, Array]
    ) -> tuple[Equation, Array, Array | float]:
        """The equation under ``weights * own``, the predictions, and their slope in its index.

        `log_slopes` has the derivative of the logarithm of `own` in other equations' indices.
        """
        beta = self._coefficients((weights * own)[None])[0]
        predicted, slope = self._means(beta)
        residual = own * (self._y - predicted)
        slopes = {name: -own * slope} | {key: residual * s for key, s in log_slopes.items()}
        ridge = self._ridge * (weights @ own) / weights.sum()
        penalty = None if self._loss is None else (ridge, beta)
        return Equation(self._gram.x, residual, slopes, penalty), predicted, slope
