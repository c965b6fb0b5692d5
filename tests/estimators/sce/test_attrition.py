"""Missing outcomes in a trial."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from pytest import approx

import causalcombo as cc
from tests import named

FORMULA = "y ~ x + [d ~ z]"


def trial(n, seed=0):
    rng = np.random.default_rng(seed)
    x, v, z = rng.normal(size=n), rng.normal(size=n), rng.integers(2, size=n)
    d = np.where(rng.random(n) < 0.6, z, rng.random(n) < 0.3)
    frame = pd.DataFrame({"y": x + v + d + rng.normal(size=n), "x": x, "v": v, "d": d, "z": z})
    return frame.assign(seen=1 * (rng.logistic(size=n) < 1.2 + v * (z - 0.7)), g=np.arange(n) % 50)


FULL = trial(1000)
LOST = FULL.assign(y=FULL.y.where(FULL.seen == 1))


@pytest.mark.parametrize(
    ("terms", "logit"), [("~ v", "v * z"), ("~ v * z", "v * z"), ("~ v + d", "(v + d) * z")]
)
def test_tsls_is_that_under_the_inverse_chances(terms, logit):
    chance = smf.logit(f"seen ~ {logit}", FULL).fit(disp=0).predict()
    seen = FULL.assign(w=1 / chance).query("seen == 1")
    peer = IV2SLS.from_formula("y ~ 1 + x + [d ~ z]", seen, weights=seen.w).fit()
    fit = named.sce(FORMULA, LOST, attrition=terms, cov_type="HC0")
    assert fit.candidates.estimate["tsls"] == approx(peer.params["d"])
    assert fit.means["treated"] - fit.means["control"] == approx(peer.params["d"])
    assert fit.nobs == 1000 and f"{len(seen)}" in fit.summary().as_text()


@pytest.mark.parametrize("options", [{}, {"blocks": "g"}, {"assignment": "~ x"}])
def test_influence_is_the_derivative(options):
    def fit(weights):
        own = {"anchor": "ps", "candidates": "ps", "cov_type": "HC0", "weights": weights}
        return named.sce(FORMULA, LOST, attrition="~ v", **own, **options)

    step = 1e-4 * np.random.default_rng(0).normal(size=len(LOST))
    moved = (fit(1 + step).effect - fit(1 - step).effect) / 2
    assert fit(None).influence["CACE"] @ step == approx(moved, rel=1e-3)


@pytest.mark.parametrize("options", [{"bias": "split"}, {"cluster": "g"}, {"strata": "g"}])
def test_the_three_errors_agree(options):
    plain, *others = (
        named.sce(FORMULA, LOST, attrition="~ v", cov_type=c, n_boot=200, **options).candidates.se
        for c in ("HC0", "HC3", "bootstrap")
    )
    hc3, drawn = (each[:6] / plain[:6] for each in others)
    assert hc3.between(1.0, 1.05).all() and drawn.between(0.98, 1.04).all()


def test_what_lost_rows_hold_does_not_matter():
    def mine(y, d, z, x, weights):
        return np.average(y, weights=weights * z) - np.average(y, weights=weights * (1 - z))

    options = {"attrition": "~ v", "n_boot": 30, "candidates": ["all", mine]}
    fit = named.sce(FORMULA, LOST, **options)
    assert fit.candidates.estimate["mine"] == approx(fit.intention_to_treat["estimate"])
    no_uptake = FULL.assign(d=FULL.d.where(FULL.seen == 1)).sample(frac=1, random_state=0)
    assert_allclose(named.sce(FORMULA, no_uptake, **options).candidates, fit.candidates, atol=1e-6)
    with pytest.raises(cc.DataError, match="names 'd', which is missing in"):
        named.sce(FORMULA, no_uptake, attrition="~ v + d")
    complete = named.sce(FORMULA, FULL, attrition="~ v", cov_type="HC0")
    assert complete.effect == approx(named.sce(FORMULA, FULL, cov_type="HC0").effect)


def test_the_regression_steps_in_where_no_weights_can():
    data = trial(20_000)
    data["y"] = data.y.mask((data.z == 0) & (data.v > 1))
    with pytest.warns(cc.CausalComboWarning, match="attrition='~"):
        assert named.sce("y ~ [d ~ z]", data, cov_type="HC0").effect > 1.3
    with pytest.warns(
        cc.CausalComboWarning, match="No observed row is like .* with v added"
    ) as met:
        fit = named.sce("y ~ [d ~ z]", data, attrition="~ v", cov_type="HC0")
    assert len(met) == 1 and abs(fit.effect - 1) < 3 * fit.se < 0.12
    assert not fit.candidates.weight[["iv", "ivs", "ps"]].any()


def test_the_regression_steps_in_where_the_logit_has_the_wrong_shape():
    data = trial(20_000)
    lost = (data.z == 0) & (data.v > 0.5) & (data.index % 10 < 4)
    fit = named.sce(FORMULA, data.assign(y=data.y.mask(lost)), attrition="~ v", cov_type="HC0")
    assert abs(fit.effect - 1) < 3 * fit.se and "do not fully balance" in fit.summary().as_text()
