"""The flexible ridge: what it can fit, what it knows of its own error, and what it ignores."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from causalcombo.engine.people import People
from causalcombo.nuisance.outcome.features import learn_features
from causalcombo.nuisance.outcome.flexible import fit_flexible


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    x = np.c_[rng.normal(size=(n, 2)), rng.lognormal(size=n), rng.random(n) < 0.3]
    mean = x[:, 0] ** 2 + np.log(x[:, 2]) + 2 * x[:, 1] * x[:, 3]
    return x, mean + rng.normal(size=n), mean


def test_it_learns_curves_and_products():
    (x, y, _), (new, _, mean) = sample(2000), sample(2000, 1)
    fit = fit_flexible(x, y)
    assert np.mean((fit.predict(new) - mean) ** 2) < 0.02 * mean.var()
    assert fit.noise == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("most", [20_000, 150])
def test_order_units_and_the_scale_of_weights_do_not_matter(most):
    x, y, _ = sample(400)
    rng = np.random.default_rng(1)
    weights, order = rng.exponential(size=400), rng.permutation(400)
    moved = x * [1e6, 1e-5, 3, 2] + [5, 0, -100, 1]
    fit = fit_flexible(x, y, weights, most=most)
    other = fit_flexible(moved[order], 1e4 * y[order] + 7, 50 * weights[order], most=most)
    assert_allclose((other.predict(moved) - 7) / 1e4, fit.predict(x), atol=1e-6)


@pytest.mark.parametrize("most", [20_000, 320, 100])
def test_counts_are_repeated_rows(most):
    x, y, _ = sample(300)
    counts = np.random.default_rng(1).integers(0, 4, 300)
    fit = fit_flexible(x, y, 1.0 * counts, People(counts), most=most)
    other = fit_flexible(x.repeat(counts, axis=0), y.repeat(counts), most=most)
    assert_allclose(other.predict(x), fit.predict(x), atol=1e-6)
    assert other.noise == pytest.approx(fit.noise)


def test_the_posterior_variance_matches_the_error_of_a_contrast():
    x, _, mean = sample(500)
    features, rng = learn_features(x), np.random.default_rng(2)
    a = (x[:, 0] > 0.5) / np.sum(x[:, 0] > 0.5) - 0.5 / 500
    totals, values, ratios = features.totals(x, a), features(x), []
    for _ in range(40):
        fit = fit_flexible(x, mean + rng.normal(size=500))
        ratios.append((a @ (fit.at(values) - mean)) ** 2 / fit.variance(totals, a.sum()))
    assert 0.5 < np.mean(ratios) < 1.6


def test_sums_and_predictions_equal_those_of_the_features():
    (x, y, _), new = sample(300), 2 * sample(500, 1)[0]
    fit, weights = fit_flexible(x, y), np.random.default_rng(3).normal(size=(2, 500))
    values = fit.features(new)
    assert_allclose(fit.features.totals(new, weights), weights @ values, atol=1e-8)
    assert_allclose(fit.predict(new), fit.at(values), atol=1e-9)


@pytest.mark.parametrize("rows", [1, 2, 50])
@pytest.mark.parametrize("columns", [0, 1, 3])
def test_degenerate_data_are_fitted(rows, columns):
    x = np.c_[np.full(rows, 0.1), np.arange(rows), np.arange(rows)][:, :columns]
    assert_allclose(fit_flexible(x, np.full(rows, 0.3)).predict(x), 0.3)
    line = x.sum(axis=1)
    assert_allclose(fit_flexible(x, line).predict(x), line, atol=1.01 if rows == 2 else 2e-3)
