"""The combination itself: its weights, its standard error, and `combine`."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import causalcombo as cc
from tests import named


def problem(seed, size=5):
    """Estimates with a covariance in which the first, the anchor, is the noisiest."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(size, size + 3)) * np.r_[1.0, np.full(size - 1, 0.5)][:, None]
    return 3 + rng.normal(size=size) * 2, loadings @ loadings.T


def best_on_simplex(matrix):
    """The exact minimiser, by trying every face of the simplex."""
    size, faces = len(matrix), []
    for face in (list(c) for k in range(size) for c in combinations(range(size), k + 1)):
        weights = np.zeros(size)
        weights[face] = np.linalg.solve(matrix[np.ix_(face, face)], np.ones(len(face)))
        faces += [weights / weights.sum()] if weights.min() >= 0 else []
    return min(faces, key=lambda weights: weights @ matrix @ weights)


@pytest.mark.parametrize("bias", ["raw", "shrunk"])
@pytest.mark.parametrize("seed", range(10))
def test_weights_minimise_estimated_mse_on_the_simplex(seed, bias):
    estimates, cov = problem(seed)
    d = estimates - estimates[0]
    if bias == "shrunk":
        d[1:] *= d[1:] ** 2 / (cov[0, 0] + np.diag(cov)[1:] - 2 * cov[0, 1:] + d[1:] ** 2)
    expected = best_on_simplex(cov + np.outer(d, d))
    fit = cc.combine(estimates, cov, anchor=0, bias=bias)
    np.testing.assert_allclose(fit.candidates.weight, expected, atol=1e-9)
    np.testing.assert_allclose(fit.candidates.bias, d, atol=1e-12)
    assert fit.effect == pytest.approx(expected @ estimates)


@pytest.mark.parametrize(("size", "spread"), [(3, 0.0), (3, 1.0), (5, 1.0), (9, 2.0), (4, 300.0)])
def test_the_closed_form_equals_the_simulated_limit_of_theorem_1(size, spread):
    estimates, cov = problem(size, size)
    d = spread * (estimates - estimates[0])
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(size), cov, 400_000)
    gaps = errors[:, 1:] - errors[:, :1] + d[1:]
    p = cov[0, 0] - cov[0, 1:]
    t = cov[1:, 1:] + p - cov[0, 1:, None]
    solved = np.linalg.solve(t, gaps.T).T
    squares = (errors[:, 0] + solved @ p / (1 + (solved * gaps).sum(axis=1))) ** 2
    variance = cc.combine(d, cov, anchor=0).se ** 2
    assert abs(variance - squares.mean()) < 4 * squares.std() / np.sqrt(len(squares))


def test_two_estimates_have_a_known_weight_and_keep_the_anchors_error():
    fit = cc.combine({"a": 1.0, "b": 2.0}, [[4.0, 1.0], [1.0, 1.0]], anchor="a")
    assert (fit.effect, fit.se) == pytest.approx((1 + 3 / (3 + 1), 2.0))


@pytest.mark.parametrize("options", [{"bias": "shrunk"}, {"interval": "widened"}])
def test_the_widened_error_adds_the_distance_from_the_anchor(options):
    estimates, cov = problem(1)
    fit = cc.combine(estimates, cov, anchor=0, **options)
    assert fit.effect != estimates[0]
    assert fit.se == pytest.approx(np.hypot(np.sqrt(cov[0, 0]), fit.effect - estimates[0]))


def test_copies_change_nothing_and_the_anchor_is_the_one_kept():
    estimates, cov = problem(2)
    index = [0, 1, 0, 2, 3, 4, 3]
    plain = cc.combine(estimates, cov, anchor=0)
    fit = cc.combine(estimates[index], cov[np.ix_(index, index)], anchor=2)
    assert (fit.effect, fit.se) == pytest.approx((plain.effect, plain.se))
    assert list(fit.candidates.weight.iloc[[0, 6]]) == [0, 0]
    alone = cc.combine([5.0, 5.0], np.full((2, 2), 4.0), anchor=1)
    assert (alone.effect, alone.se, *alone.candidates.weight) == (5, 2, 0, 1)


@pytest.mark.parametrize("unit", [1e-120, 1e-9, 1e9, 1e120])
def test_units_do_not_matter(unit):
    estimates, cov = problem(3)
    plain = cc.combine(estimates, cov, anchor=0)
    fit = cc.combine(unit * estimates, unit**2 * cov, anchor=0)
    assert (fit.effect / unit, fit.se / unit) == pytest.approx((plain.effect, plain.se))


def test_a_wildly_biased_estimate_hardly_moves_the_anchor():
    fit = cc.combine([1.0, 1e9, 1e9 + 1], np.diag([1.0, 0.01, 0.02]), anchor=0)
    assert (fit.effect, fit.se) == pytest.approx((1.0, 1.0), abs=1e-6)


def test_a_labelled_covariance_is_aligned_by_name():
    estimates, cov = problem(4, 3)
    names = ["a", "b", "c"]
    shuffled = pd.DataFrame(cov, names, names).loc[["c", "a", "b"], ["b", "c", "a"]]
    fit = cc.combine(pd.Series(estimates, names), shuffled, anchor="b")
    assert fit.effect == pytest.approx(cc.combine(estimates, cov, anchor=1).effect)
    assert pickle.loads(pickle.dumps(fit)).summary().as_text() == fit.summary().as_text()


@pytest.mark.parametrize("bias", ["raw", "shrunk"])
def test_combine_reproduces_sce(two_sided, bias):
    fit = named.sce("y ~ x1 + x2 + [d ~ z]", two_sided, bias=bias, n_boot=100)
    again = cc.combine(fit.candidates.estimate, fit.candidates_cov, anchor=fit.anchor, bias=bias)
    assert (again.effect, again.se) == pytest.approx((fit.effect, fit.se))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"anchor": "tsl"}, "Did you mean 'tsls'"),
        ({"anchor": 2}, "anchor must be"),
        ({"bias": "split"}, "needs the data"),
        ({"estimates": {"tsls": 1.0, "ols": np.nan}}, "'ols' is nan"),
        ({"estimates": {"tsls": 1.0, "ols": "two"}}, "must hold numbers"),
        ({"estimates": pd.Series([1.0, 2.0], ["tsls", "tsls"])}, "more than once"),
        ({"estimates": []}, "at least one"),
        ({"cov": [1.0, 0.5]}, "2 by 2"),
        ({"cov": [[1.0, np.inf], [np.inf, 1.0]]}, "finite"),
        ({"cov": [[1.0, 0.5], [0.0, 1.0]]}, "not symmetric"),
        ({"cov": [[1.0, 2.0], [2.0, 1.0]]}, "not positive semi-definite"),
        ({"cov": [[0.0, 0.0], [0.0, 1.0]]}, "variance of 'tsls' is 0"),
        ({"cov": pd.DataFrame(np.eye(2), ["tsls", "x"], ["tsls", "x"])}, "for 'ols'"),
    ],
)
def test_bad_input_is_named(changes, message):
    good = {"estimates": {"tsls": 1.0, "ols": 2.0}, "cov": np.eye(2), "anchor": "tsls"}
    with pytest.raises(cc.DataError, match=message):
        cc.combine(**good | changes)
