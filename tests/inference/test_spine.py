"""The spine on a plain mean, where every answer can be written out."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import causalcombo as cc
from causalcombo.inference import ErrorSpec, Estimate, Sampling, infer
from causalcombo.inference.estimate import unit_sums
from causalcombo.inference.sandwich import add_ways

VALUES = np.random.default_rng(0).normal(size=400)
ROWS = Sampling(np.ones(400))


def mean(**fields):
    estimate = Estimate.from_rows(
        ["m"], VALUES.mean()[None], (VALUES - VALUES.mean())[:, None] / 400
    )
    refit = lambda counts, rng: (counts @ VALUES / counts.sum(axis=1))[:, None]  # noqa: E731
    return replace(estimate, **{"refit": refit, "keys": lambda: [VALUES]} | fields)


def test_cluster_sums_carry_over_blocks():
    rng = np.random.default_rng(1)
    values = rng.normal(size=(3000, 2))
    clusters = rng.permutation(np.r_[np.zeros(1000, int), rng.integers(1, 50, 2000)])
    blocks = list(unit_sums(lambda rows: np.tile(values[rows], 300), 3000, 600, clusters))
    assert len(blocks) > 3
    assert np.concatenate([codes for codes, _ in blocks]).tolist() == list(range(50))
    sums = np.vstack([part for _, part in blocks])[:, 0]
    assert sums == approx(np.bincount(clusters, values[:, 0]))


def test_hc3_of_a_mean_is_its_jackknife():
    clusters = np.minimum(np.arange(400) // 30, 7)
    changes = [VALUES.mean() - VALUES[clusters != g].mean() for g in range(8)]
    for estimate in (mean(), mean(refit=None)):
        found = infer(estimate, Sampling(np.ones(400), (clusters,)), ErrorSpec("HC3"))
        assert found.se[0] == approx(np.linalg.norm(changes))


@pytest.mark.parametrize(("error", "mended"), [(1.05, False), (200.0, True)])
def test_one_step_gives_way_to_refits_only_where_it_misleads(error, mended):
    exact = (VALUES - VALUES.mean())[:, None] / 399
    stepped = exact * np.where(np.arange(400) < 7, error, 1.0)[:, None]
    estimate = mean(leave_out=lambda clusters: iter([(slice(None), stepped)]))
    found = infer(estimate, ROWS, ErrorSpec("HC3"))
    assert found.se[0] == approx(np.linalg.norm(exact if mended else stepped))


def test_outside_variance_adds_to_both_sandwiches():
    for cov_type in ("HC0", "HC3"):
        own, whole = (
            infer(mean(outside=outside), ROWS, ErrorSpec(cov_type))
            for outside in (None, np.array([[0.03], [0.04]]))
        )
        assert whole.se**2 == approx(own.se**2 + 0.05**2)


def failing(share):
    def refit(counts, rng):
        return np.where(rng.random((len(counts), 1)) < share, np.nan, counts[:, :1])

    estimate = mean(refit=refit, blame=lambda failed: f"All {len(failed)} are odd.")
    return infer(estimate, ROWS, ErrorSpec("bootstrap", 1000))


def test_failed_draws_are_counted_then_cautioned_about_then_refused():
    few, many = failing(0.02), failing(0.1)
    assert few.draws.describe() == f"1,000 ({few.draws.failed} failed)" and not few.cautions
    assert f"{many.draws.failed} of 1,000 bootstrap draws could not" in many.cautions[0]
    assert f"All {many.draws.failed} are odd." in many.cautions[0]
    with pytest.raises(cc.EstimationError, match="too many"):
        failing(0.9)


def test_a_two_way_covariance_is_always_a_covariance():
    rng = np.random.default_rng(2)
    for _ in range(100):
        first, second, both = (a @ a.T for a in rng.normal(size=(3, 4, 6)))
        total, plain = (
            add_ways([first, second, both], at_least_one_way=False),
            first + second - both,
        )
        assert np.linalg.eigvalsh(total)[0] > -1e-9
        positive = np.diag(plain) > 0
        assert np.diag(total)[positive] == approx(np.diag(plain)[positive])
        assert np.diag(total).min() > 0
        if np.linalg.eigvalsh(plain)[0] > 0:
            assert total == approx(plain)
