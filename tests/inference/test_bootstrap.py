"""The control variate takes the noise out of the bootstrap, and leaves its limit alone."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from causalcombo.engine.people import People
from causalcombo.engine.resample import Resampler, Subpopulation
from causalcombo.inference import ErrorSpec, Estimate, Sampling, infer

RNG, ROW = np.random.default_rng(0), np.arange(48)
# Groups and strata differ in level, so that a wrong centring would show.
VALUES = RNG.normal(size=(48, 2)) + np.c_[ROW // 24, ROW // 8 % 2] * 2
COUNTS = np.r_[RNG.integers(1, 5, 47), 1]
ROWS = Sampling(np.ones(48), names={"strata": "s"}, labels={"strata": pd.Index(ROW)})
ARMS = ROWS.comparing(ROW // 24, "ab", fixed=True)
DESIGNS = {
    "rows": ROWS,
    "arms": ARMS,
    "clusters, one across the arms": replace(ARMS, clusters=(ROW // 5,)),
    "two ways": replace(ARMS, clusters=(ROW // 4, ROW % 7)),
    "strata, one with a single row": replace(ARMS, strata=np.r_[ROW[:-1] // 4, 12]),
    "two clusters in a stratum": replace(ARMS, strata=ROW // 8, clusters=(ROW // 4,)),
    "counts": replace(ARMS, people=People(COUNTS)),
    "counts in strata": replace(ARMS, people=People(COUNTS), strata=np.r_[ROW[:-1] // 2, 24]),
}


def covariance(statistic, controls, sampling=ROWS, n_boot=100, seed=0):
    n = len(sampling)
    values = statistic(np.ones((1, n)))[0]
    estimate = Estimate(
        list("abc"[: len(values)]),
        values,
        np.zeros((n, len(values))).__getitem__,
        refit=lambda counts, rng: statistic(counts),
        keys=lambda: [np.arange(n)],
        controls=controls,
    )
    return infer(estimate, sampling, ErrorSpec("bootstrap", n_boot, seed)).cov


def totals(counts):
    return counts @ VALUES


@pytest.mark.parametrize("design", DESIGNS)
def test_totals_get_the_limit_of_the_plain_bootstrap_from_any_seed(design):
    first, second = (covariance(totals, VALUES, DESIGNS[design], seed=seed) for seed in (1, 2))
    assert first == approx(second, rel=1e-9)
    # The plain variances have a Monte Carlo error of 0.7%.
    plain = covariance(totals, None, DESIGNS[design], n_boot=40_000)
    assert first == approx(plain, abs=0.025 * plain.max())


@pytest.mark.parametrize("needs_each", [False, True])
@pytest.mark.parametrize("copies", [None, COUNTS[-12:]])
def test_the_known_covariance_allows_for_units_outside_a_subgroup(needs_each, copies):
    values, strata = VALUES[-12:], np.r_[ROW[:10] // 5, 2, 3]
    within = Subpopulation(np.array([40, 21, 9, 1]), needs_each)
    resampler = Resampler([ROW[:12]], strata=strata, rescaled=True, copies=copies, within=within)
    drawn = resampler.draw(np.random.default_rng(0), 100_000) @ values
    assert resampler.covariance(values) == approx(np.cov(drawn.T), rel=0.025)


@pytest.mark.parametrize("controls", ["right", "unrelated", "unusable"])
@pytest.mark.parametrize("limit", [np.inf, 3.0])
def test_a_curved_statistic_converges_to_its_enumerated_bootstrap(controls, limit):
    """With a `limit`, the draws with the largest means fail, so those that count are narrower."""
    x = np.array([0.0, 0.5, 1.0, 2.0, 5.0])

    def statistic(counts):
        mean = counts @ x / 5
        return np.where(mean > limit, np.nan, mean + mean**2)[:, None]

    every = np.array([np.bincount(rows, minlength=5) for rows in product(range(5), repeat=5)])
    given = {"right": x, "unrelated": np.eye(5)[1], "unusable": np.full(5, np.nan)}[controls]
    found = covariance(statistic, given[:, None], Sampling(np.ones(5)), n_boot=40_000)
    assert found[0, 0] == approx(np.nanvar(statistic(every)), rel=0.025)


def test_the_difference_of_near_twins_is_as_steady_as_either():
    twins = VALUES @ [[1.0, 1.0, 1.0], [0.0, 0.0, 1e-3]]
    cov = covariance(lambda counts: counts @ twins, twins, n_boot=30)
    assert cov[0, 0] - 2 * cov[0, 2] + cov[2, 2] == approx(1e-6 * 48 * VALUES[:, 1].var())
    assert cov[0] == approx(cov[1], rel=1e-12)


@pytest.mark.parametrize("n_boot", [2, 9, 10, 25])
def test_few_draws_give_a_covariance_that_is_right_on_average(n_boot):
    controls = np.random.default_rng(1).normal(size=(48, 9))
    covs = np.array([covariance(totals, controls, n_boot=n_boot, seed=s) for s in range(100)])
    assert np.linalg.eigvalsh(covs).min() > -1e-9
    noise = np.sqrt(2 / (n_boot - 1) / 100)
    assert np.diag(covs.mean(axis=0)) == approx(48 * VALUES.var(axis=0), rel=3 * noise)
