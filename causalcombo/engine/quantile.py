"""Weighted quantile regression, as a linear programme on the rows that lie near the fit."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError

#: A residual of a standardised outcome that is smaller than this is zero.
ON_THE_FIT = 1e-9
_FEWEST_ROWS = 400
_INFEASIBLE = 2


def quantile_regression(
    x: Array,
    y: Array,
    weights: Array,
    level: float,
    pull: Array | float = 0.0,
    start: Array | None = None,
) -> Array | None:
    """Minimise ``weights @ check(y - x b) - pull @ b``; None if there is no least value.

    The columns and `y` are of about unit size, and the weights positive. Rows far from `start` are
    held on their side of the fit, and let go if they cross it (Portnoy and Koenker 1997), so the
    answer is exact.
    """
    from scipy.optimize import linprog

    count = max(_FEWEST_ROWS, int(2 * np.sqrt(x.size)))
    if start is None and len(y) > 4 * count:
        some = slice(None, None, 4)
        start = quantile_regression(x[some], y[some], weights[some], level)
    unit = weights.mean()
    weights, free = weights / unit, np.full(len(y), start is None)
    gaps = y if start is None else y - x @ start
    while True:
        free[np.argpartition(np.abs(gaps), min(count, len(y)) - 1)[:count]] = True
        # The dual has each row's share above the fit as its unknown.
        wanted = (weights * (1 - level - (~free & (gaps > 0)))) @ x - pull / unit
        found = linprog(
            -y[free],
            A_eq=x[free].T,
            b_eq=wanted,
            bounds=np.c_[0 * weights[free], weights[free]],
            method="highs-ds",
            options={"presolve": False},
        )
        if found.success:
            coefficients = -np.asarray(found.eqlin.marginals)
            crossed = ~free & ((y - x @ coefficients) * np.where(gaps > 0, 1, -1) < -ON_THE_FIT)
            if not crossed.any():
                return coefficients
            if crossed.sum() < count:
                free |= crossed
                continue
        elif free.all():
            if found.status == _INFEASIBLE:
                return None
            raise EstimationError(f"The quantile regression failed: {found.message}")
        count *= 2
