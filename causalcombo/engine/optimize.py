"""The careful solver: a trust region with analytic Hessians, verified by Newton steps."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from causalcombo.engine.linalg import Array, solve_batch

Objective: TypeAlias = Callable[[Array], tuple[float, Array, Array]]

# Newton's method converges quadratically, so a step this short leaves an error near 1e-14.
STEP_TOLERANCE = 1e-7


class _Scaled:
    """The objective as scipy wants it: negated, of order one, evaluated once per point."""

    def __init__(self, objective: Objective, start: Array) -> None:
        self.objective = objective
        parts = objective(start)
        self.scale = float(np.abs(parts[2]).max())
        self.point, self.parts = start.copy(), self._negated(parts)

    def __call__(self, point: Array) -> tuple[float, Array, Array]:
        if (point != self.point).any():
            self.point, self.parts = point.copy(), self._negated(self.objective(point))
        return self.parts

    def _negated(self, parts: tuple[float, Array, Array]) -> tuple[float, Array, Array]:
        value, gradient, hessian = (np.divide(part, -self.scale) for part in parts)
        if not (np.isfinite(value) and np.isfinite(hessian).all()):
            # An overflow only means that the trial step was too long.
            return np.inf, np.zeros_like(gradient), np.eye(len(gradient))
        return float(value), gradient, hessian


def maximise(objective: Objective, start: Array, *, ridge: Array | float = 0.0) -> Array | None:
    """Climb from `start` to a strict local maximum; give None when there is none to reach.

    `objective` returns its value, gradient and Hessian, in whitened coordinates. A point is
    accepted only when the Hessian is negative definite and the gradient has vanished on the
    Hessian's own scale. That rejects a run towards infinity, where both fade together.
    `ridge` takes ``sum(ridge * point**2) / 2`` off the objective.
    """
    from scipy.optimize import minimize

    if np.any(ridge):
        objective = partial(_penalised, objective, np.broadcast_to(ridge, len(start)))
    with np.errstate(all="ignore"):
        scaled = _Scaled(objective, start)
        if not np.isfinite(scaled(start)[0]):
            return None
        point = start
        for tolerance in (1e-5, 1e-11):
            try:
                point = minimize(
                    lambda b: scaled(b)[0],
                    point,
                    jac=lambda b: scaled(b)[1],
                    hess=lambda b: scaled(b)[2],
                    method="trust-exact",
                    options={"gtol": tolerance, "maxiter": 150, "max_trust_radius": 20.0},
                ).x
            except (ValueError, UnboundLocalError, np.linalg.LinAlgError):
                # scipy's subproblem solver breaks down in these ways on a vanished Hessian.
                return None
            solution = _polish(scaled, point)
            if solution is not None:
                return solution
    return None


def _penalised(objective: Objective, ridge: Array, point: Array) -> tuple[float, Array, Array]:
    value, gradient, hessian = objective(point)
    return value - ridge @ point**2 / 2, gradient - ridge * point, hessian - np.diag(ridge)


def _polish(scaled: _Scaled, point: Array) -> Array | None:
    """Finish with Newton steps, each of which must be much shorter than the last."""
    longest = 0.05
    for _ in range(12):
        value, gradient, hessian = scaled(point)
        step = solve_batch(hessian[None], -gradient[None])[0]
        length = float(np.abs(step).max())
        if not (np.isfinite(value) and length <= longest):
            return None
        point = point + step
        if length < STEP_TOLERANCE:
            return point
        longest = length / 2
    return None
