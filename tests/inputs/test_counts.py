"""Too many of something is refused at once, with the limit or the remedy."""

import numpy as np
import pandas as pd
import pytest

import causalcombo as cc
from tests import named

ROWS = cc.datasets.simulate_kang_schafer(200)


def regime(share, seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"t": 1 * (rng.random(500) < share)})
    rows["y"] = 2 * rows.t + rng.normal(size=500)
    return cc.Regime(rows, uptake=rows)


A, B, C = map(regime, (0.1, 0.6, 0.9), range(3))


@pytest.mark.parametrize(
    "call",
    [
        lambda n: named.nawt("t ~ x1", ROWS, outcome="y", cov_type="bootstrap", n_boot=n),
        lambda n: named.nawt("t ~ x1", ROWS, outcome="y", cov_type="bootstrap", n_jobs=n),
        lambda n: named.sce("y ~ [t ~ I(x1 > 0)]", ROWS, n_boot=n),
        lambda n: cc.late_2rd("y ~ 1", B, A, treatment="t", cov_type="bootstrap", n_boot=n),
        lambda n: cc.late_2rd("y ~ 1", B, A, treatment="t", n_centres=n),
        lambda n: cc.table(ROWS, digits=n),
        lambda n: cc.datasets.simulate_kang_schafer(n),
        lambda n: cc.datasets.simulate_kang_schafer(clusters=n),
        lambda n: cc.datasets.simulate_noncompliance(n),
        lambda n: cc.datasets.simulate_two_regimes(n),
        lambda n: cc.datasets.simulate_two_regimes(n_covariates=n),
    ],
)
def test_a_billion_is_refused(call):
    with pytest.raises(cc.DataError, match="can be at most"):
        call(10**9)


@pytest.mark.parametrize(
    ("args", "options"),
    [
        ((C, B, A), {}),
        ((C, B), {"regime2": A}),
        (([C, B], A), {}),
        ((C, B, A), {"by": "t"}),
    ],
)
def test_a_third_regime_is_sent_to_a_dict(args, options):
    with pytest.raises(cc.DataError, match=r"3 regimes are given.*as a dict"):
        cc.late_2rd("y ~ 1", *args, treatment="t", **options)


def test_joined_pairs_covary_through_the_regime_that_they_share():
    fits = [cc.late_2rd("y ~ 1", other, A, treatment="t", cov_type="HC0") for other in (B, C)]
    shared = A.outcomes
    first, second = (
        (shared.y - fit.effect * shared.t) / (other.outcomes.t.mean() - shared.t.mean())
        for fit, other in zip(fits, (B, C), strict=True)
    )
    covariance = cc.joint({"b - a": fits[0], "c - a": fits[1]}).cov_params().iloc[0, 1]
    assert covariance == pytest.approx(np.cov(first, second, ddof=0)[0, 1] / len(shared))
