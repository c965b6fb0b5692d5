import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy.optimize import linprog

from causalcombo.engine.index import Logit, fit_index, fit_index_batch, fit_logit
from causalcombo.engine.linalg import Gram, independent_columns, solve_batch, whiten


def sample(n, seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=n), rng.random((n, 2)) < 0.15])
    return x, 1.0 * (rng.logistic(size=n) < 2 * x[:, 1] + x[:, 2])


def test_whitening_copes_with_a_cubic_in_the_year():
    year = np.repeat(np.arange(1980.0, 2020.0), 3)
    x = np.vander(year, 4, increasing=True)
    z, whitening = whiten(x)
    assert independent_columns(x).all()
    assert z.T @ z / len(z) == approx(np.eye(4), abs=1e-8)
    assert x @ whitening.to_original == approx(z, abs=1e-6)


def test_redundant_columns_are_found_in_order():
    x, _ = sample(50, 0)
    wide = np.column_stack([x[:, :2], np.full(50, 0.1), 1e9 + x[:, 1], x[:, 2], 1 - x[:, 2]])
    assert independent_columns(wide).tolist() == [True, True, False, False, True, False]


def test_a_singular_system_in_a_batch_gives_nan_and_spares_the_rest():
    matrices = np.array([2 * np.eye(2), np.ones((2, 2)), -np.eye(2), np.full((2, 2), np.nan)])
    solutions = solve_batch(matrices, np.ones((4, 2)))
    assert solutions[0] == approx([0.5, 0.5])
    assert np.isnan(solutions[1:]).all()


def test_both_solvers_equal_statsmodels():
    x, t = sample(300, 1)
    z, whitening = whiten(x)
    counts = np.random.default_rng(0).poisson(1.0, (3, 300)).astype(float)
    batch, converged = fit_index_batch(Logit(), Gram(z), t, counts, np.full(4, 3.0))
    assert converged.all()
    for beta, weights in zip(batch, counts, strict=True):
        glm = sm.GLM(t, x, sm.families.Binomial(), freq_weights=weights).fit(tol=1e-13)
        assert whitening.to_original @ beta == approx(glm.params)
        assert fit_index(Logit(), z, t, weights, np.zeros(4)) == approx(beta)


@pytest.mark.parametrize("seed", range(60))
def test_separation_agrees_with_a_linear_programme(seed):
    x, t = sample(25, seed)
    x = x[:, independent_columns(x)]
    # Maximise the number of rows with margin 1, among directions that misplace no row.
    margins, (n, k) = (2 * t - 1)[:, None] * x, x.shape
    bounds = [(None, None)] * k + [(0, 1)] * n
    best = linprog(
        np.r_[np.zeros(k), -np.ones(n)], np.c_[-margins, np.eye(n)], np.zeros(n), bounds=bounds
    )
    separable = best.x[k:] > 0.5
    found = fit_logit(whiten(x)[0], t, np.ones(n)).separated
    assert found.any() == separable.any()
    assert not (found & ~separable).any()
    assert (fit_index(Logit(), whiten(x)[0], t, np.ones(n), np.zeros(k)) is None) == found.any()


def test_wide_refits_are_exact_and_take_one_information_matrix_each(monkeypatch):
    rng = np.random.default_rng(0)
    x = whiten(np.c_[np.ones(900), rng.random((900, 60)) < 0.2])[0]
    t, made, product = 1.0 * (rng.logistic(size=900) < x[:, 1]), [], Gram.__call__
    start = sm.Logit(t, x).fit(disp=0).params
    monkeypatch.setattr(Gram, "__call__", lambda gram, w: made.append(len(w)) or product(gram, w))
    left_out, drawn = 1.0 - np.eye(900)[:4], 1.0 * rng.poisson(size=(3, 900))
    for counts in (left_out, drawn):
        batch, converged = fit_index_batch(Logit(), Gram(x), t, counts, start)
        assert converged.all() and (counts is drawn or made == [1, 4])
        for beta, own in zip(batch, counts, strict=True):
            expected = sm.GLM(t, x, sm.families.Binomial(), freq_weights=own).fit(tol=1e-12)
            assert beta == approx(expected.params, abs=1e-7)
