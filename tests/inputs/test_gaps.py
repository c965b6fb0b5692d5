"""``missing="indicator"`` equals the fill and the dummy made by hand."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

import causalcombo as cc
from tests import named
from tests.inputs.harness import QUICK, flat, make_trial, same

TRIAL = make_trial(1500)
LOST = np.random.default_rng(0).random((3, 1500)) < [[0.2], [0.1], [0.05]]
GAPPY = TRIAL.assign(age=TRIAL.age.mask(LOST[0]), region=TRIAL.region.mask(LOST[1]))
FILLED = GAPPY.fillna({"age": GAPPY.age.quantile(interpolation="lower"), "region": "zz"})
FILLED["lost"] = 1.0 * LOST[0]
every_estimator = pytest.mark.parametrize("fit", QUICK, ids=lambda fit: fit.name)


@every_estimator
@pytest.mark.parametrize("right", ["age + region", "log(age) * C(region)", "I(age > 30) + region"])
def test_it_equals_a_fill_by_hand(fit, right):
    kept = fit(GAPPY, right, missing="indicator", cov_type="HC0")
    same(kept, fit(FILLED, f"{right} + lost", cov_type="HC0"), rel=1e-6)
    assert f"kept, and marked (age {LOST[0].sum()}, region {LOST[1].sum()})" in flat(kept)
    assert "played no part in who was treated" in flat(kept)
    same(fit(pl.from_pandas(GAPPY), right, missing="indicator", cov_type="HC0"), kept)


@every_estimator
def test_complete_data_are_untouched_and_missing_outcomes_still_go(fit):
    same(fit(TRIAL, missing="indicator"), fit(TRIAL))
    lost = GAPPY.assign(y=TRIAL.y.mask(LOST[2]))
    assert fit(lost, missing="indicator", **fit.dropping).nobs == (~LOST[2]).sum()


def nawt(right, data=GAPPY):
    return named.nawt(f"d ~ {right}", data, outcome="y", missing="indicator", method="cb")


def test_the_marks_are_balanced_and_named():
    balance = nawt("age + region").balance()
    assert {"missing(age)", "region[(missing)]"} <= set(balance.index)
    assert balance.smd_after.abs().max() < 1e-8
    assert "missing(region)" in nawt("I(region == 'East')").balance().index


def test_gaps_that_come_together_are_quiet_and_knots_ignore_the_fill():
    together = GAPPY.assign(income=TRIAL.income.mask(LOST[0]))
    assert nawt("age + income", together).nobs == 1500
    knots = ", ".join(map(str, GAPPY.age.quantile([1 / 3, 2 / 3])))
    assert nawt("bs(age, df=5)").effect == approx(nawt(f"bs(age, knots=c({knots}))").effect)
    with pytest.raises(cc.DataError, match="'age' is missing in every row"):
        nawt("age", GAPPY.assign(age=np.nan))


def test_predictions_fill_what_the_fit_filled():
    fit = QUICK[2](GAPPY, "age + income", missing="indicator")
    new = fit.predict({"age": [np.nan, 40], "income": [40, np.nan]}).effect
    row = {"Intercept": 1, "age": FILLED.age[LOST[0]].iloc[0], "income": 40, "missing(age)": 1}
    assert new[0] == approx(sum(fit.params[name] * value for name, value in row.items()))
    assert np.isnan(new[1]) and fit.plot(along="age").has_data()


@pytest.mark.filterwarnings("ignore:The terms are missing")
def test_a_profile_describes_the_observed_values():
    fit = QUICK[1](GAPPY, "age + income", missing="indicator")
    for name in ("age", "income"):
        assert list(fit.profile().loc[name]) == approx(list(fit.profile(f"~ {name}").loc[name]))
