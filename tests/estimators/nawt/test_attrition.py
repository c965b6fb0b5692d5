"""A treatment and missing outcomes together."""

import numpy as np
import pytest
from pytest import approx
from sklearn.linear_model import LinearRegression

import causalcombo as cc
from tests import named

FORMULA = "t ~ x1 + x2"


@pytest.fixture(scope="module")
def data(study):
    index = 1.5 + study["x2"] * np.where(study["t"], 0.8, -0.8)
    return study.assign(y=study["y"].mask(np.random.default_rng(1).logistic(size=900) > index))


def test_hernan_and_robins_chapter_12():
    nhefs = pytest.importorskip("causaldata").nhefs.load_pandas().data
    nhefs = nhefs.astype(
        dict.fromkeys(["qsmk", "age", "smokeintensity", "smokeyrs", "wt71"], float)
    )
    terms = (
        "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2)"
        " + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
    )
    options = {"outcome": "wt82_71", "estimand": "ATE", "alpha": 0}
    fit = named.nawt(f"qsmk ~ {terms}", nhefs, attrition=f"~ qsmk + {terms}", **options)
    assert (fit.effect, fit.nobs) == approx((3.496493, 1629), abs=1e-6)
    assert "qsmk" not in fit.balance().index and (fit.weights == 0).sum() == 63


@pytest.mark.parametrize("estimator", ["hajek", "ht", "aipw", "wls"])
@pytest.mark.parametrize(("estimand", "terms"), [("ATT", "~ x2"), ("ATO", "~ t * x2 + x1")])
def test_influence_is_the_derivative(data, estimator, estimand, terms):
    options = {"outcome": "y", "estimand": estimand, "estimator": estimator, "attrition": terms}
    step = 1e-5 * np.random.default_rng(0).normal(size=len(data))
    fit, up, down = (
        named.nawt(FORMULA, data, weights=data["w"] * (1 + s), **options) for s in (0, step, -step)
    )
    assert (up.effect - down.effect) / 2 == approx(step @ fit.influence[estimand], rel=1e-5)


@pytest.mark.parametrize("estimator", ["hajek", "aipw"])
def test_it_removes_the_bias_of_dropping_rows(estimator):
    data = cc.datasets.simulate_kang_schafer(20_000)
    lost = np.random.default_rng(0).logistic(size=len(data)) > 1 + data["x2"] * data["t"]
    data["y"] = (data["y"] + 5 * data["t"] * data["x2"]).mask(lost)
    truth = 10 + 5 * data["x2"][data["t"] == 1].mean()
    options = {"outcome": "y", "method": "cb", "estimator": estimator}
    kept = named.nawt("t ~ x1 + x2 + x3 + x4", data, attrition="~ x2", **options)
    with pytest.warns(cc.CausalComboWarning, match="missing at different rates"):
        dropped = named.nawt("t ~ x1 + x2 + x3 + x4", data, **options)
    assert abs(kept.effect - truth) < 3 * kept.se and abs(dropped.effect - truth) > 10 * dropped.se


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "both", "estimand": "ATC"},
        {"estimator": "wls", "outcome_model": LinearRegression(), "trim": (0.2, 0.8)},
    ],
)
def test_every_error_agrees(data, errors_agree, options):
    errors_agree(FORMULA, data, attrition="~ x2", **options)


def test_it_goes_with_everything(data, goes_with_everything):
    goes_with_everything(data, attrition="~ x2")


def test_without_lost_rows_it_does_nothing(study):
    one, other = (named.nawt(FORMULA, study, outcome="y", attrition=a) for a in ("~ x2", None))
    assert (one.effect, one.se) == approx((other.effect, other.se))


def test_lost_rows_like_no_other_warn(data):
    frame = data.assign(moved=data["y"].isna() & (data.index < 100))
    with pytest.warns(cc.CausalComboWarning, match="No observed row is like"):
        named.nawt(FORMULA, frame, outcome="y", attrition="~ x2 + moved")


def test_refusals(data):
    with pytest.raises(cc.DataError, match="needs outcome="):
        named.nawt(FORMULA, data, attrition="~ x2")
    with pytest.raises(cc.DataError, match="already models who is missing"):
        named.nawt("~ x1", data, outcome="y", estimand="AO", attrition="~ x2")
