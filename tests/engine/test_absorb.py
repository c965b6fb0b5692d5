"""Projections without dummies, against the dummies themselves."""

import numpy as np
import pytest

from causalcombo.engine import absorb
from causalcombo.engine.absorb import Levels, Span, singletons
from causalcombo.engine.people import People
from causalcombo.engine.regression import HeldOut
from causalcombo.engine.units import by_unit, unit_products

N = 240


def projection(*columns):
    x = np.column_stack(columns)
    return x @ np.linalg.pinv(x, rcond=1e-10)


@pytest.fixture(params=["dense means", "sparse means", "no factors"])
def case(request, monkeypatch):
    rng = np.random.default_rng(0)
    first, second, judge, site = (rng.permutation(N) % k for k in (20, 7, 9, 3))
    x, z, weights = rng.normal(size=(N, 2)), rng.normal(size=(N, 2)), rng.uniform(0.5, 2, N)
    # One covariate and one instrument add nothing, and the third factor lies within the first.
    x, z = np.c_[x, x.sum(axis=1)], np.c_[z, x[:, 0]]
    factors = [] if request.param == "no factors" else [second, first, first // 5]
    if request.param == "sparse means":
        monkeypatch.setattr(absorb, "_DENSE_CELLS", 0)
    slope = rng.normal(size=N)
    span = Span(weights, factors, x + 1e4, [Levels(judge), Levels(site, slope)], z * 1e-5)
    root = np.sqrt(weights)[:, None]
    w = root * np.column_stack([np.ones(N), x, *(np.eye(c.max() + 1)[c] for c in factors)])
    both = projection(w, root * np.c_[np.eye(9)[judge], np.eye(3)[site] * slope[:, None], z])
    return span, projection(w), both - projection(w), rng.normal(size=(2, N))


def test_projections_and_leverages_are_those_of_dummies(case):
    span, covariates, instruments, values = case
    assert span.n_instruments == 8 + 3 + 2 and span.passed_over.sum() == 1
    assert list(span.varies) == [True] * 14 + [False]
    np.testing.assert_allclose(span.residuals(values), values - values @ covariates, atol=1e-9)
    np.testing.assert_allclose(span.fitted(values), values @ instruments, atol=1e-9)
    np.testing.assert_allclose(span.leverages, [np.diag(covariates), np.diag(instruments)], 1e-8)


@pytest.mark.parametrize("count", [None, 100, 4])
def test_each_units_blocks_are_those_of_dummies(case, count):
    span, covariates, instruments, values = case
    clusters = None if count is None else np.arange(N) % count
    codes, held = np.arange(N) if count is None else clusters, HeldOut(clusters)
    same, free = codes[:, None] == codes, np.eye(N) - covariates
    for function, expected in [
        (lambda u, v: u.own(v), instruments * same),
        (lambda u, v: u.held_out(v), np.linalg.inv((free - instruments) * same)),
        (lambda u, v: u.held_out(v, instruments=False), np.linalg.inv(free * same)),
    ]:
        found = by_unit(span, held, function, values)
        np.testing.assert_allclose(found, values @ expected, atol=1e-5)
    found = np.trace(unit_products(span, held, *values))
    assert found == pytest.approx(values[0] @ (instruments * same) @ values[1])


def test_singletons_are_counted_until_none_is_left():
    first, second = np.array([0, 1, 1, 2, 2, 3]), np.array([0, 0, 1, 2, 2, 2])
    assert list(singletons([first, second], People())) == [True, True, True, False, False, True]
    assert not singletons([first, second], People(np.full(6, 2))).any()
