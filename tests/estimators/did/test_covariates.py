"""The default's use of covariates."""

import pickle

import numpy as np
import pandas as pd
import pytest

import causalcombo as cc
from tests.estimators.did.studies import study

DATA = (
    cc.datasets.simulate_adoption(400)
    .query("2002 <= year <= 2005")
    .eval("y = y + 0.4 * x * (year - 2000)")
)
pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")


def fit(data=DATA, formula="y ~ x", **options):
    return cc.did(formula, data, **{"time": "year", "cohort": "first_year", "unit": "id"} | options)


@pytest.fixture(scope="module")
def default():
    return fit()


def test_it_removes_a_trend_that_bends_in_a_covariate(default):
    truth = DATA.effect[DATA.treated == 1].mean()
    assert abs(default.effect - truth) < 2 * default.se
    assert fit(formula="y ~ 1").effect - truth > 2.5 * default.se
    assert default.pre_trends.pvalue > 0.05 > fit(formula="y ~ 1").pre_trends.pvalue
    balance = default.balance()
    assert abs(balance.smd_after["x"]) < 0.03 and balance.smd_before["x"] > 0.3


def test_two_periods_are_nearly_nawt_of_the_change():
    two = DATA.query("year <= 2003")
    wide = two.groupby("id").agg(
        x=("x", "first"), t=("treated", "max"), y=("y", lambda y: np.diff(y)[0])
    )
    change = cc.nawt("t ~ x", wide, outcome="y")
    found = fit(two)
    assert abs(found.effect - change.effect) < 0.2 * change.se
    assert found.se == pytest.approx(change.se, rel=0.05)


def test_row_order_and_the_outcomes_units_change_nothing(default):
    moved = fit(DATA.sample(frac=1, random_state=0).assign(y=100 * DATA.y + 7 * DATA.id))
    for one, other in ((default, moved), (default.event_study(), moved.event_study())):
        assert other.params.to_numpy() == pytest.approx(100 * one.params, rel=1e-5)
        assert other.bse.to_numpy() == pytest.approx(100 * one.bse, rel=1e-5)


def test_covariates_are_read_only_in_the_base_periods():
    options = {"formula": "y ~ bs(x, df=4)", "method": "dr"}
    unused = (DATA.treated == 1) | DATA.year.isin([2003, 2005])
    for junk in (np.nan, 50 * DATA.y):
        found = fit(DATA.assign(x=DATA.x.mask(unused, junk)), **options)
        assert found.tidy().equals(fit(**options).tidy()) and found.nobs == len(DATA)
    lacking = fit(DATA.assign(x=DATA.x.mask(DATA.id < 9)), **options)
    assert lacking.effect == pytest.approx(fit(DATA[DATA.id >= 9], **options).effect)
    assert "of base periods with missing values" in lacking.summary().as_text()


def test_cross_sections_allow_for_a_change_in_who_is_sampled():
    rng = np.random.default_rng(0)
    after, group = rng.integers(2, size=(2, 3000))
    x = 4 * rng.random(3000) ** np.where(after * group, 0.5, 1) - 2
    y = x**2 + group * x + after * (1 + group * (1 + x)) + rng.normal(size=3000)
    data = pd.DataFrame({"after": after, "group": group, "x": x, "y": y})
    found, named = (
        cc.did("y ~ x", data, time="after", cohort="group", method=m) for m in ("auto", "dr")
    )
    assert abs(found.effect - 5 / 3) < 2 * found.se < 0.3 and abs(named.effect - 5 / 3) > 0.25
    assert found.balance().smd_before["treated before", "x"] > 0.5
    assert found.balance().smd_after.abs().max() < 0.05


def test_the_jackknife_of_a_named_method_is_near_the_refits():
    data = DATA[DATA.id < 120].eval("town = id % 20")
    options = {"method": "dr", "cluster": "town"}
    found = fit(data, **options)
    refits = np.array([fit(data[data.town != j], **options).effect for j in range(20)])
    assert found.se == pytest.approx(np.linalg.norm(refits - found.effect), rel=0.05)


def test_small_cohorts_have_an_answer_where_a_logit_has_none():
    castle = study("castle").query("year >= 2005")
    options = {"time": "year", "cohort": "first", "unit": "sid"}
    found = cc.did("y ~ poverty + unemployrt + popwt", castle, **options)
    assert found.cohorts().params.notna().all() and 0.03 < found.se < 0.2
    with pytest.raises(cc.EstimationError, match="no solution for cohort 2006"):
        cc.did("y ~ poverty + unemployrt + popwt", castle, method="improved", **options)


def test_a_lack_of_overlap_is_named():
    early = DATA.first_year == 2003
    with pytest.raises(cc.EstimationError, match=r"tell cohort 2003 at .* range of x"):
        fit(DATA.assign(x=DATA.x + 10 * early))
    with pytest.warns(cc.CausalComboWarning, match="of cohort 2003 lies outside .* range of x"):
        fit(DATA.assign(x=DATA.x + 10 * early * (DATA.id % 4 == 0)), method="reg")


def test_balance_of_other_terms_by_group_and_after_pickling(default):
    again = pickle.loads(pickle.dumps(default))
    assert again.balance().equals(default.balance())
    plain = fit(DATA.eval("g = id % 2"), "y ~ 1", by="g").balance("~ scale(x)")
    assert plain.smd_before.equals(plain.smd_after) and len(plain) == 2
    on = DATA[DATA.treated == 1]
    assert fit(formula="y ~ 1").balance("~ x").treated_before["x"] == pytest.approx(on.x.mean())
