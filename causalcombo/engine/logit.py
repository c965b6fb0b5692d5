"""Logit probabilities for a batch of draws, also where the coefficients have no finite optimum.

Separation is routine for these models: a few dozen always-takers or dropouts rarely cover every
level of every factor. The fitted probabilities still have a limit, 0 or 1 on the separated rows,
and that limit is the right answer.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from causalcombo.engine.index import DAMPING, Logit, fit_index_batch, separated_rows
from causalcombo.engine.linalg import Array, Gram
from causalcombo.engine.regression import HeldOut

# Bounds on the gain of the last step but one, which is about the error left in the coefficients.
EXACT, RESAMPLED = 1e-10, 1e-6
_MAX_STEPS = 100


def probability(coefficients: Array, x: Array) -> Array:
    """Fitted probabilities, (draws, rows). In place, this is four times as fast as ``expit``."""
    values = -coefficients @ x.T
    np.exp(np.minimum(values, 300.0, out=values), out=values)
    values += 1.0
    return np.reciprocal(values, out=values)


class _InPlaceLogit(Logit):
    """The same derivatives with two arrays in place of six; `index` is overwritten."""

    def derivatives(self, index: Array, t: Array) -> tuple[Array, Array]:
        odds = np.exp(np.minimum(index, 300.0, out=index), out=index)
        curvature = np.subtract(-1.0, odds)
        np.reciprocal(curvature, out=curvature)
        odds *= curvature
        curvature *= odds
        odds += t
        return odds, np.negative(curvature, out=curvature)


_LOSS = _InPlaceLogit()


class LimitFit(NamedTuple):
    """Coefficients for each draw, and whether their probabilities have settled."""

    coefficients: Array
    converged: Array


class LimitLogit:
    """A logit of ``response`` on whitened columns ``x``, the first of them all ones."""

    def __init__(self, x: Array, response: Array) -> None:
        # A slice would change its layout on the way to a worker, and with it the last digit.
        x = np.asfortranarray(x)
        self.x, self.response, self._gram = x, response, Gram(x)

    def fit(self, weights: Array, full: LimitFit | None = None) -> LimitFit:
        """Fit once for each row of ``weights``, from the full-sample fit if that is given."""
        weights = np.ascontiguousarray(weights)
        if full is not None:
            return self._climb(weights, full.coefficients[0], RESAMPLED)
        start = np.zeros(self.x.shape[1])
        start[0] = np.log(weights[0] @ self.response / (weights[0] @ (1 - self.response)))
        fit = self._climb(weights, start, EXACT)
        # Only a narrow separation takes so many steps, and by then no probability moves much.
        return fit if fit.converged.all() else self.fit(weights, fit)

    def _climb(self, weights: Array, start: Array, tolerance: float) -> LimitFit:
        problem = _LOSS, self._gram, self.response, weights, start
        return LimitFit(
            *fit_index_batch(*problem, tolerance=tolerance, max_steps=_MAX_STEPS, separation=True)
        )

    def separated(self, fit: LimitFit) -> Array:
        """The rows whose probability tends to 0 or 1."""
        return separated_rows(self.x, self.response, fit.coefficients[0])

    def influence(
        self, weights: Array, fitted: Array, gradient: Array, held: HeldOut | None
    ) -> Array:
        """Each row's influence, through this model, on things with these coefficient gradients."""
        variance, errors = fitted * (1 - fitted), self.response - fitted
        hessian = self._gram((weights * variance)[None])[0]
        inverse = np.linalg.inv(hessian + DAMPING * weights.sum() * np.eye(len(hessian)))
        if held is not None:
            errors = held(errors, self.x * variance[:, None], self.x @ inverse * weights[:, None])
        return np.asarray(weights * errors * (gradient @ inverse @ self.x.T))
