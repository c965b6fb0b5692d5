"""Two-period difference in differences is a weighted effect on the change in the outcome."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import causalcombo as cc
from tests import named

DRDID = pd.read_csv(Path(__file__).parents[2] / "reference" / "did.csv")
FORMULA = "treat ~ age + educ + black + hisp + married + nodegr + re74"
OPTIONS = {"improved": {"method": "cb", "estimator": "wls"}, "ipw": {"alpha": 0}}


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
@pytest.mark.parametrize("case", list(DRDID.itertuples()), ids=lambda case: str(case[1:4]))
def test_effects_and_errors_are_those_of_drdid(case):
    data = cc.datasets.load_dehejia_wahba(case.comparison)
    weights = 1 + np.arange(len(data)) % 3 if case.weighted else None
    options = OPTIONS[case.method] | {"cov_type": "HC0", "weights": weights}
    fit = named.nawt(FORMULA, data, outcome="re78 - re75", **options)
    assert (fit.effect, fit.se) == pytest.approx((case.effect, case.se), rel=1e-7)


def test_without_covariates_it_is_the_regression_on_the_long_panel():
    wide = cc.datasets.load_dehejia_wahba()
    long = wide.reset_index().melt(["index", "treat"], ["re75", "re78"], "year", "pay")
    clustered = {"groups": long["index"], "use_correction": False}
    panel = smf.ols("pay ~ treat * year", long).fit(cov_type="cluster", cov_kwds=clustered)
    fit = named.nawt("treat ~ 1", wide, outcome="re78 - re75", cov_type="HC0")
    assert (fit.effect, fit.se) == pytest.approx((panel.params.iloc[-1], panel.bse.iloc[-1]))
