"""Least squares over weights that are not negative and sum to one."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError

_SLOPE = 1e-9


def simplex_weights(root: Array, bias: Array) -> Array:
    """Minimise ``b'(root'root + bias bias')b`` over weights ``b >= 0`` that sum to one.

    The objective is homogeneous, so the non-negative least squares solution with the sum as one
    more equation is the exact minimiser up to its scale.
    """
    from scipy.optimize import lsq_linear, nnls

    system = np.vstack([root, bias, np.ones_like(bias)])
    target = np.zeros(len(system))
    target[-1] = 1.0
    # Equal column lengths keep a wildly biased or noisy candidate from drowning the others.
    lengths = np.linalg.norm(system, axis=0)
    system /= lengths
    try:
        solution = nnls(system, target, maxiter=100 * len(bias))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        solution = np.zeros(len(bias))
    if not _is_optimal(system, target, solution):
        # The nnls of scipy 1.15 now and then stops short without saying so.
        solution = lsq_linear(system, target, (0, np.inf), "bvls", 1e-15, max_iter=1000).x
        if not _is_optimal(system, target, solution):
            raise EstimationError(
                "The weights of the candidates could not be found, because some candidates are "
                "almost copies of others. Use fewer candidates."
            )
    solution = np.maximum(solution, 0.0) / lengths
    return solution / solution.sum()


def _is_optimal(system: Array, target: Array, solution: Array) -> bool:
    """No weight can rise with gain, and none that is positive can fall."""
    slope = (system @ solution - target) @ system
    return bool(slope.min() > -_SLOPE and np.abs(slope * solution).max() < _SLOPE)
