"""Quantile regression on the rows near the fit."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import eye_array, hstack

from causalcombo.engine.quantile import quantile_regression


@pytest.mark.parametrize("start", [None, np.array([3.0, -3.0, 0.0])])
@pytest.mark.parametrize("tied", [False, True])
def test_holding_rows_on_their_side_leaves_the_least_loss(tied, start):
    rng, n, pull = np.random.default_rng(0), 1700, np.array([0, 0, 20.0])
    x, weights = np.c_[np.ones(n), rng.normal(size=(n, 2))], rng.uniform(0.2, 3, n)
    y = x[:, 1] + rng.standard_t(2, n)
    y = np.maximum(y.round(), 0) if tied else y
    found = quantile_regression(x, y, weights, 0.7, pull, start)
    primal = linprog(
        np.r_[-pull, 0.7 * weights, 0.3 * weights],
        A_eq=hstack([x, eye_array(n), -eye_array(n)]),
        b_eq=y,
        bounds=[(None, None)] * 3 + [(0, None)] * 2 * n,
    )
    gaps = y - x @ found
    assert weights @ (gaps * (0.7 - (gaps < 0))) - pull @ found == pytest.approx(primal.fun)
    assert quantile_regression(x, y, weights, 0.7, 1e3 * pull, start) is None
