import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx

import causalcombo as cc
from causalcombo.engine.regression import MAX_LEVERAGE, HeldOut
from causalcombo.inference import Equation, ErrorSpec, Sampling, System, infer

RNG = np.random.default_rng(0)
N = 60
X = np.column_stack([np.ones(N), RNG.normal(size=(N, 2))])
W = RNG.uniform(0.5, 2, N)
GROUPS = RNG.permutation(np.r_[np.arange(25), RNG.integers(0, 8, N - 25)])


def regression(x, y, weights):
    fit = sm.WLS(y, x, weights).fit()
    return System({"beta": Equation(x, fit.resid, {"beta": -1.0})}, weights), fit


def inferred(system, clusters=None, cov_type="HC3"):
    size = system.size
    estimate = system.rowwise(np.zeros(size), np.eye(size)).estimate(range(size), N)
    return infer(
        estimate, Sampling(W, () if clusters is None else (clusters,)), ErrorSpec(cov_type)
    )


@pytest.mark.parametrize("kind", ["HC0", "HC3"])
def test_regression_equals_statsmodels(kind):
    system, fit = regression(X, X[:, 1] * np.random.default_rng(1).normal(size=N), W)
    assert inferred(system, None, kind).cov == approx(getattr(fit, f"cov_{kind}"))


def test_leaving_a_cluster_out_of_a_regression_is_exact():
    y = np.random.default_rng(1).normal(size=N)
    system, fit = regression(X, y, W)
    refits = [sm.WLS(y[GROUPS != g], X[GROUPS != g], W[GROUPS != g]).fit() for g in range(25)]
    changes = np.array([fit.params - refit.params for refit in refits])
    found = inferred(system, GROUPS)
    assert found.linear.held_out[0] == approx(changes)
    assert found.df == approx((changes**2).sum(axis=0) ** 2 / (changes**4).sum(axis=0))


@pytest.mark.parametrize(("size", "rank"), [(5, 60), (50, 4), (50, 60), (70, 60)])
def test_it_stays_exact_for_wide_clusters_of_any_rank(size, rank):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(40), size)
    x = np.vstack(rng.normal(size=(40, size, rank)) @ rng.normal(size=(40, rank, 60)))
    y, ones = rng.normal(size=len(x)), np.ones(len(x))
    system, fit = regression(x, y, ones)
    found = np.zeros((40, 60))
    estimate = system.rowwise(fit.params, np.eye(60)).estimate(range(60), len(x))
    for codes, values in estimate.leave_out(HeldOut(groups)):
        found[codes] = values
    for g in (0, 39):
        assert found[g] == approx(fit.params - sm.OLS(y[groups != g], x[groups != g]).fit().params)


@pytest.mark.parametrize("clusters", [None, GROUPS])
def test_stacked_leave_one_out_equals_dense_algebra(clusters):
    rng = np.random.default_rng(2)
    columns = {"a": X, "b": X[:, :2], "c": X[:, 1:], "mean": np.ones((N, 1))}
    links = {"a": "a", "b": "abc", "c": "bc", "mean": ["a", "c", "mean"]}
    equations = {
        name: Equation(
            x,
            rng.normal(size=N),
            {other: 0.2 * rng.normal(size=N) - (other == name) for other in links[name]},
        )
        for name, x in columns.items()
    }
    jacobians = np.array(
        [
            np.block(
                [
                    [
                        -W[i] * e.slopes.get(other, np.zeros(N))[i] * np.outer(e.x[i], x[i])
                        for other, x in columns.items()
                    ]
                    for e in equations.values()
                ]
            )
            for i in range(N)
        ]
    )
    scores = np.hstack([e.x * (W * e.residual)[:, None] for e in equations.values()])
    units = np.arange(N) if clusters is None else clusters
    expected = [
        np.linalg.solve(jacobians[units != g].sum(axis=0), scores[units == g].sum(axis=0))
        for g in range(units.max() + 1)
    ]
    influence = inferred(System(equations, W), clusters).linear.held_out[0]
    assert influence == approx(np.array(expected))


@pytest.mark.parametrize("clusters", [None, np.arange(N)])
def test_leverage_is_capped(clusters):
    x = np.column_stack([X, np.arange(N) == 0])
    system = System({"beta": Equation(x, np.ones(N), {"beta": -1.0})}, np.ones(N))
    linear = inferred(system, clusters).linear
    assert linear.held_out[0][0, 3] == approx(linear.influence[0, 3] / (1 - MAX_LEVERAGE))


def test_a_singular_jacobian_is_an_error():
    with pytest.raises(cc.EstimationError, match="singular"):
        System({"beta": Equation(X[:, [0, 1, 1]], np.ones(N), {"beta": -1.0})}, W)
