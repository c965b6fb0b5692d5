"""Designs on which the plain fit is wrong get a warning, and its remedy gives the right value."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import causalcombo as cc
from tests import named
from tests.inputs.harness import flat


def trial(rng, z, effect=1.0, baseline=0.0, compliers=0.6, **columns):
    d = z & (rng.random(len(z)) < compliers)
    return pd.DataFrame(
        {"y": baseline + effect * d + rng.normal(size=len(z)), "d": d, "z": z, **columns}
    )


def follow_advice(formula, data, pattern, **options):
    with pytest.warns(cc.CausalComboWarning, match=pattern) as caught:
        wrong = named.sce(formula, data, cov_type="HC0", **options)
    terms = re.search(pattern, str(caught[0].message))[1]
    return wrong, named.sce(formula, data, cov_type="HC0", assignment=terms)


def test_unequal_blocks_bias_the_anchor_too():
    rng = np.random.default_rng(0)
    b = rng.integers(2, size=8000)
    data = trial(rng, rng.random(8000) < np.where(b, 0.1, 0.5), effect=2 * b, baseline=b, b=b)
    wrong, right = follow_advice("y ~ b + [d ~ z]", data, "TSLS too misses.*assignment='(.*)'")
    assert abs(wrong.effect - 1) > 5 * wrong.se and abs(right.effect - 1) < 2.5 * right.se


@pytest.mark.parametrize("shape", ["curve", "levels", "interaction"])
@pytest.mark.doubtful
def test_assignment_through_a_curve_or_an_interaction(shape):
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 6000))
    if shape != "curve":
        a, b = np.round(a).clip(-1, 1) if shape == "levels" else np.sign(a), np.sign(b)
    hidden = a * b > 0 if shape == "interaction" else abs(a) > 0.9
    z = rng.random(6000) < np.where(hidden, 0.7, 0.4)
    data = trial(rng, z, baseline=a * b if shape == "interaction" else a**2, a=a, b=b)
    pattern = r"through an? \w+ .*Pass method='auto' without .* Or add (.*) to assignment="
    wrong, right = follow_advice("y ~ a + b + [d ~ z]", data, pattern, assignment="~ a + b")
    assert abs(wrong.effect - 1) > 4 * wrong.se and abs(right.effect - 1) < 2.5 * right.se


@pytest.mark.parametrize("lost", ["y", "d"])
def test_rows_lost_in_one_arm_are_counted_by_arm(lost):
    rng = np.random.default_rng(2)
    data = trial(rng, np.arange(2000) % 2 == 1).astype(float)
    data["z"] = np.where(data.z, "offer", "none")
    even = data.assign(**{lost: data[lost].mask(data.index < 200)})
    options = {"treated": {"z": "offer"}, "cov_type": "HC0"}
    assert "100 of 1,000 control rows (10.0%)" in flat(named.sce("y ~ [d ~ z]", even, **options))
    data.loc[:398:2, lost] = np.nan
    counts = r"different rates.*200 of 1,000 control rows \(20.0%\) and 0 of 1,000 assigned"
    with pytest.warns(cc.CausalComboWarning, match=counts):
        named.sce("y ~ [d ~ z]", data, **options)


def test_a_risk_difference_beyond_one_warns():
    cells = pd.DataFrame(
        [(z, d, y) for z in (0, 1) for d in (0, 1) for y in (1, 0)], columns=[*"zdy"]
    )
    data = cells.loc[cells.index.repeat([100, 800, 50, 50, 500, 100, 300, 100])]
    with pytest.warns(cc.CausalComboWarning) as caught:
        named.sce("y ~ [d ~ z]", data, cov_type="HC0")
    assert any("is outside [-1, 1]" in str(warning.message) for warning in caught)


def test_a_modest_instrument_has_a_steady_error_near_the_sandwich():
    rng = np.random.default_rng(3)
    data = trial(rng, rng.random(1000) < 0.5, compliers=0.18, x=rng.normal(size=1000))
    data["d"] |= rng.random(1000) < 0.3
    plain = named.sce("y ~ x + [d ~ z]", data, cov_type="HC0")
    assert 10 < plain.first_stage["F"] < 25
    fits = [named.sce("y ~ x + [d ~ z]", data, seed=seed) for seed in range(6)]
    assert [fit.se for fit in fits] == approx([plain.se] * 6, rel=0.1)
    assert "linearised" in flat(fits[0])


@pytest.mark.parametrize("size", [1, 5])
def test_pair_dummies_need_hc3(size):
    rng = np.random.default_rng(4)
    unit = np.arange(120 * size) // size
    data = trial(
        rng, unit % 2 == 0, baseline=rng.normal(size=60)[unit // 2], compliers=1, unit=unit
    )
    data["pair"] = unit // 2
    options = {"candidates": "tsls", "cluster": "unit" if size > 1 else None}
    with pytest.warns(cc.CausalComboWarning, match="59 coefficients for 120 .*HC3"):
        named.sce("y ~ C(pair) + [d ~ z]", data, cov_type="HC0", **options)
    gaps = data.groupby(["pair", "z"]).y.mean().unstack().diff(axis=1)[True]
    # Leaving out either unit of a pair takes the pair's whole difference with it.
    expected = np.sqrt(2 * ((gaps - gaps.mean()) ** 2).sum()) / 59
    assert named.sce("y ~ C(pair) + [d ~ z]", data, cov_type="HC3", **options).se == approx(
        expected
    )


def test_hc3_of_the_regressions_equals_statsmodels(two_sided):
    fit = named.sce("y ~ x1 + x2 + [d ~ z]", two_sided, weights="w", cov_type="HC3")
    for name, rows in (("at", two_sided), ("pp", two_sided.query("d == z"))):
        peer = smf.wls("y ~ x1 + x2 + d", rows, weights=rows.w).fit(cov_type="HC3")
        assert fit.candidates.se[name] == approx(peer.bse["d"])


def test_hc3_of_every_smooth_candidate_tracks_its_jackknife(confounded):
    data = confounded.assign(g=np.arange(len(confounded)) % 15)
    options = {"assignment": "~ x1", "candidates": ["iv", "pp", "at", "ps", "aps"], "weights": "w"}
    formula = "y ~ x1 + x2 + [d ~ z]"
    whole = named.sce(formula, data, cluster="g", cov_type="HC3", **options).candidates
    without = [named.sce(formula, data[data.g != g], cov_type="HC0", **options) for g in range(15)]
    changes = np.array([whole.estimate - fit.candidates.estimate for fit in without])
    assert whole.se.to_numpy() == approx(np.linalg.norm(changes, axis=0), rel=0.03)


def test_weights_are_optimal_even_when_nnls_stops_short(monkeypatch):
    estimates, cov = [1.0, 1.6, 0.7], np.diag([0.25, 0.01, 0.04])
    right = cc.combine(estimates, cov, anchor=0).candidates.weight
    monkeypatch.setattr("scipy.optimize.nnls", lambda *a, **k: (np.array([0.5, 0.0, 0.0]), 0.0))
    assert cc.combine(estimates, cov, anchor=0).candidates.weight.to_numpy() == approx(right)
