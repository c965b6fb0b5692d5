"""Intervals of ratios by an inverted test, and the rule for the kind of error."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from causalcombo.inference import (
    SHIFTS,
    Inference,
    Pooled,
    Stack,
    along_paths,
    anderson_rubin,
    by_anderson_rubin,
    over_last,
    quotients,
    ratio,
    read_errors,
)

COV = np.array([[1.0, 0.6], [0.6, 1.0]])


def pair(top, bottom, df=20.0):
    return Inference(["top", "bottom"], np.array([top, bottom]), COV, df)


def effect(terms, move=0.0):
    values, slopes = ratio(terms.estimates, np.eye(1, 2), np.eye(2)[1])
    return by_anderson_rubin(terms.transform(["effect"], values + move, slopes), terms)


@pytest.mark.parametrize(
    ("cov_type", "n_boot", "needs_draws", "expected"),
    [
        (None, None, False, ("HC3", 500)),
        (None, 99, False, ("bootstrap", 99)),
        (None, None, True, ("bootstrap", 500)),
        ("HC0", 99, False, ("HC0", 99)),
    ],
)
def test_naming_the_draws_asks_for_the_bootstrap(cov_type, n_boot, needs_draws, expected):
    found = read_errors(cov_type, n_boot, 0, None, None, draws=500, needs_draws=needs_draws)
    assert (found.cov_type, found.n_boot) == expected


def test_the_interval_is_the_hull_of_the_set_and_the_estimate_and_the_pvalue_agrees():
    rng, kinds = np.random.default_rng(0), set()
    for top, bottom, move, alpha in rng.uniform([-6, -6, -2, 0.01], [6, 6, 2, 0.5], (300, 4)):
        terms = pair(top, bottom)
        found, pieces = effect(terms, move), anderson_rubin(terms, alpha)
        (estimate,), (limits,) = found.estimates, found.interval(alpha)
        hull = min(pieces.lower.min(), estimate), max(pieces.upper.max(), estimate)
        np.testing.assert_allclose(limits, hull, atol=1e-9)
        assert (found.pvalues[0] < alpha) == (not limits[0] <= 0 <= limits[1])
        kinds.add((len(pieces), bool(np.isinf(limits[0])), bool(estimate in limits)))
    assert len(kinds) == 4


def test_a_strong_ratio_is_tested_by_its_numerator_and_a_limit_by_the_critical_value():
    found = effect(pair(2.5, 6.0))
    assert found.statistics[0] == pytest.approx(2.5)
    assert found.against(found.interval(0.05)[:, 1]) == pytest.approx(stats.t.ppf(0.025, 20))


def test_a_stack_keeps_each_fits_own_kind_of_interval():
    fits = [pair(1.0, 2.0), effect(pair(2.0, 3.0))]
    both = Stack.of(fits, None, None).of_estimates(list("abc"), fits)
    assert both.inverted.tolist() == [False, False, True]
    np.testing.assert_allclose(both.interval(0.05), np.vstack([f.interval(0.05) for f in fits]))
    np.testing.assert_allclose(both.select([2]).pvalues, fits[1].pvalues)


def test_pooling_is_that_of_the_numerator_and_the_denominator():
    sets = [pair(2.0, 4.0), pair(3.0, 3.5), pair(2.2, 4.6)]
    pooled = Pooled.of([effect(terms, 0.1) for terms in sets])
    expected = anderson_rubin(replace(Pooled.of(sets), df=pooled.df[0]), 0.05)
    np.testing.assert_allclose(pooled.interval(0.05), expected)


def test_ratios_with_one_denominator_and_their_quotient():
    cov = np.array([[1.0, 0.2, 0.5], [0.2, 1.0, -0.3], [0.5, -0.3, 1.0]])
    terms = Inference(list("abc"), np.array([7.0, 5.0, 3.0]), cov)
    values, slopes = ratio(terms.estimates, np.eye(2, 3), np.eye(3)[2])
    means = over_last(terms.transform(list("abc"), np.r_[values, 3.0], np.r_[slopes, [[0, 0, 1]]]))
    for j, limits in enumerate(means.interval(0.05)):
        np.testing.assert_allclose([limits], anderson_rubin(terms.select([j, 2]), 0.05))
    values, slopes = ratio(means.estimates, np.eye(1, 2), np.eye(2)[1])
    plain = means.transform(["ratio"], values, slopes, logged=True)
    found = quotients(plain, means, slopes, means.estimates[1:], np.eye(2)[1:])
    np.testing.assert_allclose(found.interval(0.05), anderson_rubin(terms, 0.05))
    assert found.statistics[0] == pytest.approx(2 / np.sqrt(1.6))


def test_the_statistic_of_an_estimate_that_moves_in_steps_is_that_of_its_pvalue():
    normal = Inference(list("abc"), np.zeros(3), np.eye(3), 30.0)
    paths = np.array([np.floor(SHIFTS + 3.5), -np.floor(1.9 - SHIFTS), np.floor(SHIFTS / 3 + 0.5)])
    found = along_paths(normal, paths)
    np.testing.assert_allclose(found.statistics, [2.5, -0.9, 0.0], atol=0.021)
    np.testing.assert_allclose(found.pvalues, 2 * stats.t.sf(abs(found.statistics), 30))
    assert (found.interval(0.05).prod(axis=1) > 0).tolist() == [True, False, False]
