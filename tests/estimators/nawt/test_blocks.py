"""`nawt(blocks=)` against block-by-block sums, `sce`, and derivatives."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import causalcombo as cc
from tests import named


def draw(n=1200, seed=0):
    """Sites that treat more of their people have higher outcomes and larger effects."""
    rng, site = np.random.default_rng(seed), np.arange(n) % 12
    t, x = 1 * (rng.random(n) < 0.2 + site / 20), rng.uniform(-1, 1, n)
    y = site / 2 + 2 * x + t * site / 6 + rng.normal(size=n)
    return pd.DataFrame({"site": site, "t": t, "x": x, "y": y, "w": rng.uniform(0.5, 2, n)})


@pytest.fixture(scope="module")
def data():
    return draw()


@pytest.mark.parametrize(
    ("estimand", "a", "b"), [("ATE", 0, 0), ("ATT", 1, 0), ("ATC", 0, 1), ("ATO", 1, 1)]
)
def test_it_is_the_mean_of_the_blocks_effects(data, estimand, a, b):
    means = data.groupby(["site", "t"]).y.mean().unstack()
    share, size = data.groupby("site").t.mean(), data.groupby("site").size()
    expected = np.average(means[1] - means[0], weights=size * share**a * (1 - share) ** b)
    fit = named.nawt("t ~ 1", data, outcome="y", blocks="site", estimand=estimand)
    assert fit.effect == approx(expected)
    p = share[data.site].to_numpy()
    assert_allclose(fit.propensity_scores, p)
    assert_allclose(fit.weights, p**a * (1 - p) ** b / np.where(data.t, p, 1 - p))


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
@pytest.mark.parametrize("pairs", [False, True])
def test_it_agrees_with_sce(data, cov_type, pairs):
    if pairs:
        data = data.assign(site=data.index // 2, t=data.index % 2)
    options = {"blocks": "site", "cov_type": cov_type, "weights": "w"}
    ours = named.nawt("t ~ 1", data, outcome="y", estimand="ATE", **options)
    theirs = named.sce(
        "y ~ [d ~ t]", data.assign(d=data.t), candidates="iv", anchor="iv", **options
    )
    assert ours.effect == approx(theirs.effect)
    assert ours.se == approx(theirs.se, rel=1e-8 if cov_type == "HC0" else 0.01)


@pytest.mark.parametrize(
    "options",
    [{}, {"estimand": "ATO"}, {"estimand": "ATE", "estimator": "aipw", "attrition": "~ x"}],
    ids=str,
)
def test_errors_allow_for_the_blocks_weights(data, options):
    data = data.assign(y=data.y.mask(data.index % 7 == 0) if "attrition" in options else data.y)

    def fit(w=data.w, **more):
        given = {"blocks": "site", "weights": w, "alpha": 1, "cov_type": "HC0"} | options | more
        return named.nawt("t ~ x", data, outcome="y", **given)

    step = 1e-4 * np.random.default_rng(1).normal(size=len(data))
    change = (fit(data.w * (1 + step)).effect - fit(data.w * (1 - step)).effect) / 2
    assert step @ fit().influence.iloc[:, 0] == approx(change, rel=1e-4)
    assert fit(cov_type="bootstrap", n_boot=400).se == approx(fit().se, rel=0.12)


def test_covariates_sharpen_and_questions_follow(data):
    options = {"outcome": "y", "blocks": "site", "estimand": "ATE"}
    plain, auto = (
        named.nawt("t ~ 1", data, **options),
        named.nawt("t ~ x", data, method="auto", **options),
    )
    assert auto.se < 0.8 * plain.se and auto.effect == approx(11 / 12, abs=2.5 * auto.se)
    fit = pickle.loads(pickle.dumps(named.nawt("t ~ x", data, **options)))
    found, below = fit.distribution(3), named.nawt("t ~ x", data, **options | {"outcome": "y <= 3"})
    assert (found.params.iloc[0], found.bse.iloc[0]) == approx((below.effect, below.se))
    assert fit.balance("~ site", data=data).loc["site", "smd_before"] > 0.5
    assert abs(fit.balance("~ site", data=data).loc["site", "smd_after"]) < 0.01


def test_cells_give_what_rows_give(data):
    data = data.assign(x=1 * (data.x > 0))
    cells = cc.collapse(data, ["site", "t", "x"], "y")
    one, other = (named.nawt("t ~ x", each, outcome="y", blocks="site") for each in (data, cells))
    assert (one.effect, one.se) == approx((other.effect, other.se))


def test_a_block_with_one_arm_is_left_out(data):
    changed = data.assign(t=data.t * (data.site > 0))
    with pytest.warns(cc.CausalComboWarning, match="1 of the 12 blocks"):
        fit = named.nawt("t ~ x", changed, outcome="y", blocks="site")
    rest = named.nawt("t ~ x", data[data.site > 0], outcome="y", blocks="site")
    assert (fit.effect, fit.se, fit.nobs) == approx((rest.effect, rest.se, 1100))


@pytest.mark.doubtful
def test_it_says_when_blocks_are_meant_and_when_they_are_not_enough(data):
    with pytest.warns(cc.CausalComboWarning, match="pass blocks='site' in its place"):
        named.nawt("t ~ x", data, outcome="y", strata="site")
    with pytest.warns(cc.CausalComboWarning, match="pass blocks='site' in its place"):
        named.sce("y ~ x + [d ~ t]", data.assign(d=data.t), strata="site", cov_type="HC0")
    named.nawt("t ~ x + C(site)", data, outcome="y", strata="site", method="cb")
    with pytest.warns(cc.CausalComboWarning, match="even within blocks"):
        named.nawt("t ~ z", data.eval("z = x + t / 10 + (t - 0.5) * (1 - x**2) / 2"), blocks="site")


@pytest.mark.parametrize(
    "options",
    [{"estimand": "AO"}, {"trim": "optimal"}, {"propensity_model": "w"}],
    ids=str,
)
def test_refusals(data, options):
    with pytest.raises(cc.DataError, match="blocks="):
        named.nawt("t ~ x", data, outcome="y", blocks="site", **options)
