"""The floor under HC3's degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import causalcombo as cc
from tests import named

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")


def with_outlier(n):
    y = np.random.default_rng(0).normal(size=n)
    y[0] = 500
    return pd.DataFrame({"y": y, "t": np.arange(n) % 2, "g": np.arange(n) // 2 % 8})


def test_one_outlying_outcome_leaves_five():
    fit = named.nawt("t ~ 1", with_outlier(400), outcome="y")
    assert fit.df_resid == 5 and fit.t_test("ATT = 1").df_denom == 5
    assert fit.conf_int().iloc[0, 1] == approx(fit.effect + stats.t.ppf(0.975, 5) * fit.se)
    other = named.nawt("t ~ 1", with_outlier(400), outcome="g")
    assert cc.joint([fit, other]).t_test("fit1 = fit2").df_denom == 5


def test_few_clusters_keep_a_lower_floor():
    assert named.nawt("t ~ 1", with_outlier(400), outcome="y", cluster="g").df_resid == approx(2)


def test_the_placebo_on_the_psid_sample_fails(lalonde):
    terms = "age + educ + black + hisp + married + nodegr + re74 + I(re74 == 0)"
    rows = lalonde.query("treat == 1 or exper == 0")
    assert named.nawt(f"treat ~ {terms}", rows, outcome="re75", method="cb").pvalues["ATT"] < 0.05


def test_a_table_shows_them_when_some_are_few():
    few, many = (named.nawt("t ~ 1", with_outlier(400), outcome=y) for y in "yg")
    shown = cc.table([few, many]).as_frame().loc["Degrees of freedom"]
    assert shown.tolist() == ["5.0", f"{many.df_resid:.0f}"]
    assert "Degrees of freedom" not in cc.table(many).as_frame().index
