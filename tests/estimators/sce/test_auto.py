"""``assignment="auto"`` and ``outcome_model=``, where the truth is known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import causalcombo as cc
from tests import named

FORMULA = "y ~ a + b + [d ~ z]"


def draw(n=2000, bend=0.6, seed=0):
    """The effect is 1. The outcome bends in a, as does the chance of assignment."""
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(-2, 2, (2, n))
    z = 1 * (rng.logistic(size=n) < bend * (a**2 - 1.3))
    d = z * (rng.random(n) < 0.7)
    return pd.DataFrame(
        {"a": a, "b": b, "z": z, "d": d, "y": d + a**2 + b + rng.normal(size=n) / 2}
    )


@pytest.mark.doubtful
def test_the_weights_are_near_nawt_s_and_remove_the_bias():
    data = draw()
    fit = named.sce(FORMULA, data, assignment="auto", anchor="iv", candidates="iv", cov_type="HC0")
    weights = named.nawt("z ~ a + b", data, method="auto", estimand="ATE").weights
    signed = weights * (2 * data.z - 1) / weights.groupby(data.z).transform("sum")
    assert fit.effect == approx(signed @ data.y / (signed @ data.d), abs=0.02 * fit.se)
    both = named.sce(FORMULA, data, assignment="auto", outcome_model="auto", cov_type="HC0")
    assert (
        both.effect == approx(1, abs=2.5 * both.se) and not both.model_check["bias"] > both.se / 2
    )
    with pytest.warns(cc.CausalComboWarning, match="Pass method='auto'"):
        assert named.sce(FORMULA, data, cov_type="HC0").effect > 2


@pytest.mark.doubtful
def test_draws_agree_with_the_sandwich():
    drawn, plain = (
        named.sce(FORMULA, draw(1000), assignment="auto", cov_type=kind, n_boot=200).candidates.se
        for kind in ("bootstrap", "HC3")
    )
    assert_allclose(drawn[["iv", "tsls", "aps"]], plain[["iv", "tsls", "aps"]], rtol=0.08)


@pytest.mark.parametrize("model", ["auto", KNeighborsRegressor(20)], ids=str)
def test_an_outcome_model_shortens_the_interval(model):
    data = draw(bend=0)
    plain, fit = (named.sce(FORMULA, data, outcome_model=m, cov_type="HC3") for m in (None, model))
    assert fit.se < 0.55 * plain.se and fit.effect == approx(1, abs=2.5 * fit.se)
    again = pickle.loads(pickle.dumps(fit))
    assert again.means.diff().iloc[1] == approx(-fit.candidates.estimate["tsls"])
    assert list(again.profile().index) == ["a", "b"]


def test_a_line_adds_nothing():
    plain, fit = (
        named.sce(FORMULA, draw(bend=0), outcome_model=model, cov_type="HC3")
        for model in ("linear", LinearRegression())
    )
    assert (fit.effect, fit.se) == approx((plain.effect, plain.se), rel=0.01)


def test_order_and_units_change_nothing():
    data, options = draw(600), {"assignment": "auto", "outcome_model": "auto", "cov_type": "HC0"}
    moved = data.assign(y=100 * data.y + 7, a=data.a / 50).sample(frac=1, random_state=0)
    one, other = (named.sce(FORMULA, each, **options) for each in (data, moved))
    assert (100 * one.effect, 100 * one.se) == approx((other.effect, other.se), rel=1e-4)


def test_the_call_that_the_pension_warning_suggests_passes(pension):
    formula = "nettfa ~ inc + age + agesq + marr + fsize + [p401k ~ e401k]"
    with pytest.warns(cc.CausalComboWarning, match="Pass method='auto'"):
        named.sce(formula, pension, cov_type="HC0")
    fit = cc.sce(formula, pension)
    assert 10.5 < fit.candidates.estimate["tsls"] < 13


def test_a_column_called_auto_must_be_told_from_the_word():
    data = draw(bend=0).eval("auto = a")
    with pytest.raises(cc.DataError, match="'~ auto' for the column"):
        named.sce("y ~ [d ~ z]", data, assignment="auto")
    fit = named.sce("y ~ [d ~ z]", data, assignment="~ auto", cov_type="HC0")
    assert fit.effect == named.sce("y ~ [d ~ z]", data, assignment="~ a", cov_type="HC0").effect


def test_refusals():
    data = draw(200, 0)
    for formula, rows, options, message in (
        ("y ~ [d ~ z]", data, {"outcome_model": "auto"}, "needs covariates"),
        (FORMULA, data, {"outcome_model": "logit"}, "scikit-learn estimator"),
        (FORMULA, data, {"outcome_model": LogisticRegression()}, "is a classifier"),
        (FORMULA, data, {"assignment": "~ a", "blocks": data.index % 4}, "blocks="),
    ):
        with pytest.raises(cc.DataError, match=message):
            named.sce(formula, rows, **options)
