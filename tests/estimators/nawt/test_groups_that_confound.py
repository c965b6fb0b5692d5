"""A plain call adjusts for strata and blocks that set the chance of treatment. The effect is 0."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

import causalcombo as cc


def sites(n_sites, slope, n=3000, seed=0):
    rng = np.random.default_rng(seed)
    site = np.arange(n) % n_sites
    level = np.linspace(-1, 1, n_sites)[site]
    x = level + rng.normal(size=n)
    t = 1 * (rng.random(n) < expit(0.8 * level + slope * x))
    data = {"x": x, "t": t, "y": x + 2 * level + rng.normal(size=n), "the site": site}
    return pd.DataFrame(data).assign(s=site, arm=t * rng.integers(1, 3, n))


@pytest.mark.parametrize("column", ["s", "the site"])
@pytest.mark.parametrize("role", ["strata", "blocks"])
def test_large_ones_become_a_factor(role, column):
    data = sites(6, slope=0.7)
    fit = cc.nawt("t ~ x", data, outcome="y", **{role: column})
    stated = cc.nawt("t ~ x + C(s)", data, outcome="y", strata="s" if role == "strata" else None)
    assert [fit.effect, fit.se] == approx([stated.effect, stated.se])
    assert abs(fit.effect) < 2.5 * fit.se
    assert "one more covariate" in str(fit.summary())


@pytest.mark.filterwarnings("ignore:.*just one arm")
def test_small_strata_become_blocks():
    data = sites(200, slope=0.0)
    fit, stated = (cc.nawt("t ~ x", data, outcome="y", **{r: "s"}) for r in ("strata", "blocks"))
    # Only blocks that the user states are trusted to be a trial's, and get the stronger ridge.
    assert [fit.effect, fit.se] == approx([stated.effect, stated.se], abs=0.05 * stated.se)
    assert abs(fit.effect) < 2.5 * fit.se


def test_levels_are_adjusted_too():
    fit = cc.nawt("arm ~ x", sites(6, slope=0.3), outcome="y", reference=0, strata="s")
    assert (fit.tvalues.abs() < 2.5).all()


def test_a_named_model_is_left_as_it_is():
    with pytest.warns(cc.CausalComboWarning, match="differs between the strata"):
        fit = cc.nawt("t ~ x", sites(6, slope=0.0), outcome="y", strata="s", method="cb")
    assert fit.effect > 5 * fit.se


def test_blocks_that_must_be_a_term_must_be_a_column():
    data = sites(6, slope=0.7)
    with pytest.raises(cc.DataError, match="a column of the data"):
        cc.nawt("t ~ x", data, outcome="y", blocks=data["s"].to_numpy())


@pytest.mark.parametrize("estimator", ["nawt", "sce"])
def test_a_covariate_that_the_arms_lack_unevenly_is_refused(estimator):
    data = sites(6, slope=0.0).eval("d = t * (x > -1)")
    data["gappy"] = data["x"].mask((data["t"] == 1) & (np.arange(3000) % 5 == 0))

    def fit(**options):
        if estimator == "sce":
            return cc.sce("y ~ gappy + [d ~ t]", data, blocks="s", **options)
        return cc.nawt("t ~ gappy", data, outcome="y", blocks="s", **options)

    with pytest.raises(cc.DataError, match=r"Gaps in gappy would drop 0% and 2\d% of the arms"):
        fit()
    with pytest.warns(cc.CausalComboWarning, match="different rates"):
        assert fit(method="paper" if estimator == "sce" else "cb").nobs == data["gappy"].count()


def test_in_a_trial_the_plain_call_keeps_its_blocks_balanced():
    rng, pair = np.random.default_rng(0), np.arange(800) // 2
    data = pd.DataFrame(rng.normal(size=(800, 3)), columns=list("abc"))
    data = data.assign(pair=pair, t=np.arange(800) % 2)
    data["y"] = 3 * rng.normal(size=400)[pair] + data["a"] + rng.normal(size=800)
    plain, logit = (
        cc.nawt("t ~ a + b + c", data, outcome="y", blocks="pair", estimand="ATE", method=method)
        for method in ("auto", "score")
    )
    assert plain.ess.min() > 0.99 * logit.ess.min()
