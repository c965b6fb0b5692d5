"""Ordinary inputs on which an option would otherwise give a plausible wrong number."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline

import causalcombo as cc
from tests import named


def test_learners_cannot_stand_in_for_cluster_dummies():
    rng, s = np.random.default_rng(0), np.arange(1200) % 30
    shock, x = rng.normal(size=30)[s], rng.normal(size=1200)
    t = rng.random(1200) < expit(0.5 * x + 0.5 * shock)
    data = pd.DataFrame({"s": s, "x": x, "t": t, "y": x + 2 * shock + rng.normal(size=1200)})
    options = {"outcome": "y", "cluster": "s", "estimator": "aipw", "alpha": 0}
    with pytest.raises(cc.EstimationError, match="propensity_model mark out single clusters"):
        named.nawt(
            "t ~ x + C(s)", data, outcome="y", cluster="s", propensity_model=LogisticRegression()
        )
    options["outcome_model"] = Ridge()
    with pytest.raises(cc.EstimationError, match="outcome_model mark out single clusters"):
        named.nawt("t ~ x", data, outcome_formula="~ x + C(s)", **options)
    fit = named.nawt("t ~ x + C(s)", data, **options)
    assert abs(fit.effect) < 0.25


def test_a_learner_that_blows_up_out_of_fold():
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=400), np.arange(400) % 2
    # Two columns that differ by next to nothing, except in one treated row.
    twin = x + 1e-5 * rng.normal(size=400) + 1e3 * (np.arange(400) == 1)
    data = pd.DataFrame({"x": x, "twin": twin, "t": t, "y": x + rng.normal(size=400)})
    options = {"outcome": "y", "estimator": "aipw", "outcome_formula": "~ x + twin"}
    exact = make_pipeline(PCA(whiten=True, svd_solver="full"), LinearRegression())
    with pytest.raises(cc.EstimationError, match=r"outcome_model predicts .* such as Ridge"):
        named.nawt("t ~ x", data, outcome_model=exact, **options)


def test_treated_rows_with_a_score_of_one_have_no_counterpart():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    p = np.where(x > 1.9, 1.0, 0.4)
    data = pd.DataFrame({"x": x, "p": p, "t": rng.random(4000) < p})
    data["y"] = x + 3 * (x > 1.9) + rng.normal(size=4000)
    with pytest.raises(cc.EstimationError, match=r"treated rows a score of exactly 1.*trim="):
        named.nawt("t ~ x", data, outcome="y", propensity_model="p")
    trimmed = named.nawt("t ~ x", data, outcome="y", propensity_model="p", trim=(0.01, 0.99))
    assert abs(trimmed.effect) < 2.5 * trimmed.se


def test_every_levels_error_is_checked_against_refits():
    rng, n = np.random.default_rng(5), 1200
    x = rng.normal(size=n)
    t = np.where(rng.random(n) < expit(0.5 * x + 0.2), 2, rng.integers(0, 2, n))
    data = pd.DataFrame(
        {"x": x, "t": t, "site": np.arange(n) % 30, "y": t + x + rng.normal(size=n)}
    )
    first, second = (
        named.nawt("t ~ x + C(site)", data, outcome="y", reference=0, treated=level).bse
        for level in (1, 2)
    )
    assert first["ATE[2]"] == approx(second["ATE[2]"]) and first["ATE[2]"] < 0.2


def test_dummies_for_pure_noise_do_not_make_a_finding_robust():
    rng, t = np.random.default_rng(0), np.arange(500) % 5 < 2
    data = pd.DataFrame({"t": t, "s": np.arange(500) // 5, "y": 0.5 * t + rng.normal(size=500)})
    plain, sites = (
        named.nawt(f"t ~ {right}", data, outcome="y", alpha=0).sensitivity().robustness_value
        for right in ("1", "C(s)")
    )
    assert sites == approx(plain, rel=0.05)


@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_a_group_without_events_has_no_ratio(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600), "t": np.arange(600) % 2})
    data["y"] = data.t * (rng.random(600) < 0.05)
    fit = named.nawt("t ~ x", data, outcome="y", estimator="aipw", outcome_model=family)
    with pytest.raises(cc.EstimationError, match="there is no ratio"):
        fit.ratio()
