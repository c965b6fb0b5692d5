"""Logit probabilities for a batch of draws, also where the coefficients have no finite optimum.

Separation is routine for these models: a few dozen always-takers or dropouts rarely cover every
level of every factor. The fitted probabilities still have a limit, 0 or 1 on the separated rows,
and that limit is the right answer.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from causalcombo.engine.index import (
    DAMPING,
    Logit,
    Sums,
    bounded_exp,
    fit_index_batch,
    separated_rows,
)
from causalcombo.engine.linalg import Array, Gram
from causalcombo.engine.regression import HeldOut

# Bounds on the gain of the last step but one, which is about the error left in the coefficients.
EXACT, RESAMPLED = 1e-10, 1e-6
_MAX_STEPS = 100
_MOST_COPIED = 2**21


def probability(coefficients: Array, x: Array) -> Array:
    """Fitted probabilities, (draws, rows). In place, this is four times as fast as ``expit``."""
    values = bounded_exp(-coefficients @ x.T)
    values += 1.0
    return np.divide(1.0, values, out=values)


class _BatchLogit(Logit):
    """The same sums in fewer passes over the rows: the response's part never changes."""

    def summed(self, gram: Gram, t: Array, weights: Array) -> Sums:
        observed = (weights * t) @ gram.x

        def sums(beta: Array, draws: Array | slice) -> tuple[Array, Array]:
            fitted = probability(beta, gram.x)
            expected = weights[draws] * fitted
            gradient = observed[draws] - expected @ gram.x
            expected *= np.subtract(1.0, fitted, out=fitted)
            return gradient, gram(expected)

        return sums


_LOSS = _BatchLogit()


class LimitFit(NamedTuple):
    """Coefficients for each draw, and whether their probabilities have settled."""

    coefficients: Array
    converged: Array


class LimitLogit:
    """A logit of ``response`` on whitened columns ``x``, the first of them all ones."""

    def __init__(self, x: Array, response: Array) -> None:
        # A slice would change its layout on the way to a worker, and with it the last digit.
        # Of a large matrix, the copy would cost more than that digit is worth.
        x = np.asfortranarray(x) if x.size < _MOST_COPIED or x.strides[0] > x.itemsize else x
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
            errors = held.of_model(errors, self.x, inverse, weights, variance)
        return np.asarray(weights * errors * (gradient @ inverse @ self.x.T))
