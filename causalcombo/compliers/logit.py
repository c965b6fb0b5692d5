"""Logit probabilities for a batch of draws, also where the coefficients have no finite optimum.

Separation is routine here: a few dozen always-takers rarely cover every level of every factor.
The fitted probabilities still have a limit, 0 or 1 on the separated rows, and that limit is the
right principal score. So this solver converges on the likelihood and reports the direction in
which the coefficients were still moving, where the engine's solver rightly finds no maximum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array, Gram

# Added to the Hessian, in proportion, and never to the loss, so it moves no optimum. It holds a
# coefficient at its starting value when a draw has lost every row that informs it.
# Rounding moves such a coefficient by about 1e-16 / DAMPING, which must stay well within a tie.
DAMPING = 1e-8
# Bounds on the Newton decrement of the mean loss. One more step follows, which leaves an error of
# about the same size in the coefficients.
EXACT, RESAMPLED = 1e-10, 1e-6
_MAX_STEPS = 200
_MAX_LOG_ODDS = 300.0


def probability(coefficients: Array, x: Array) -> Array:
    """Fitted probabilities, (draws, rows). In place, this is four times as fast as ``expit``."""
    values = -coefficients @ x.T
    np.exp(np.minimum(values, _MAX_LOG_ODDS, out=values), out=values)
    values += 1.0
    return np.reciprocal(values, out=values)


@dataclass(frozen=True)
class LimitFit:
    """Coefficients for each draw, and the last Newton step that led to them."""

    coefficients: Array
    last_step: Array
    converged: Array


class LimitLogit:
    """A logit of ``response`` on whitened columns ``x``, the first of them all ones."""

    def __init__(self, x: Array, response: Array) -> None:
        self.x, self.response = x, response
        # Times the coefficients, these give each row's log odds against its own response.
        self._against = x * (1 - 2 * response)[:, None]
        self._gram = Gram(x)

    def fit(self, weights: Array, start: LimitFit | None = None) -> LimitFit:
        """Fit once for each row of ``weights``, from the full-sample fit if that is given."""
        n_draws, k = len(weights), self.x.shape[1]
        mass = weights.sum(axis=1)
        coefficients, step = np.zeros((2, n_draws, k))
        if start is None:
            share = weights @ self.response / mass
            coefficients[:, 0] = np.log(np.maximum(share, 1e-300) / np.maximum(1 - share, 1e-300))
        else:
            coefficients[:] = start.coefficients
        converged, loss = np.zeros(n_draws, dtype=bool), np.full(n_draws, np.inf)
        active = np.flatnonzero(mass > 0)
        for number in range(_MAX_STEPS):
            if not len(active):
                break
            # Only a narrow separation takes many steps, and by then no probability moves much.
            tolerance = EXACT if start is None and number < _MAX_STEPS / 2 else RESAMPLED
            rows = weights if len(active) == n_draws else weights[active]
            new_loss, gradient, hessian = self._derivatives(coefficients[active], rows)
            # Under complete separation loss and curvature vanish together, and so must this.
            damping = DAMPING * (new_loss + DAMPING * mass[active])
            hessian += damping[:, None, None] * np.eye(k)
            newton = -np.linalg.solve(hessian, gradient[..., None])[..., 0]
            better = new_loss <= loss[active] + 1e-13 * mass[active]
            # A step that overshot is halved, by going half of it back.
            step[active] = np.where(better[:, None], newton, step[active] / 2)
            coefficients[active] += np.where(better, 1.0, -1.0)[:, None] * step[active]
            loss[active[better]] = new_loss[better]
            done = better & (-(gradient * newton).sum(axis=1) <= tolerance * mass[active])
            converged[active[done]] = True
            active = active[~done]
        return LimitFit(coefficients, step, converged)

    def separated(self, fit: LimitFit) -> Array:
        """The rows whose probability tends to 0 or 1, so that their log odds never settle."""
        return self._against @ fit.last_step[0] < -0.05

    def influence(self, weights: Array, fitted: Array, gradient: Array) -> Array:
        """Each row's influence, through this model, on something with this coefficient gradient."""
        hessian = self._gram((weights * fitted * (1 - fitted))[None])[0]
        hessian += DAMPING * weights.sum() * np.eye(len(hessian))
        direction = self.x @ np.linalg.solve(hessian, gradient)
        return weights * (self.response - fitted) * direction

    def _derivatives(self, coefficients: Array, weights: Array) -> tuple[Array, Array, Array]:
        odds = coefficients @ self._against.T
        np.exp(np.minimum(odds, _MAX_LOG_ODDS, out=odds), out=odds)
        total = odds + 1.0
        loss = np.einsum("bi,bi->b", weights, np.log(total))
        odds /= total
        odds *= weights
        gradient = odds @ self._against
        odds /= total
        return loss, gradient, self._gram(odds)
