"""The manual's calls for users of R and Stata estimate what the other programs do."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.treatment.treatment_effects import TreatmentEffect

import causalcombo as cc

PAGE = (Path(__file__).parents[1] / "docs" / "from-r-and-stata.md").read_text("utf-8")
RNG = np.random.default_rng(0)
DF = pd.DataFrame({"x": RNG.normal(size=3000)})
DF["t"] = 1 * (RNG.random(3000) < expit(DF.x))
# The ATE is 1, and the ATT about 1.8.
DF["y"] = DF.x + DF.t * (1 + 2 * DF.x) + RNG.normal(size=3000)


def ours(theirs):
    (call,) = re.findall(rf"`{re.escape(theirs)}` \| `(cc\..*)` \|", PAGE)
    return eval(
        call, {"cc": cc, "df": DF, "ml_g": LinearRegression(), "ml_m": LogisticRegression()}
    )


@pytest.fixture(scope="module")
def teffects():
    """statsmodels' port of Stata's command."""
    x = sm.add_constant(DF[["x"]]).to_numpy()
    scores = sm.Logit(DF.t.to_numpy(), x).fit(disp=0)
    return TreatmentEffect(sm.OLS(DF.y.to_numpy(), x), DF.t.to_numpy(), results_select=scores)


@pytest.mark.parametrize(
    ("theirs", "method", "options", "within"),
    [
        ("teffects ipw (y) (t x)", "ipw", {}, 1e-6),
        ("teffects ipw (y) (t x), atet", "ipw", {"effect_group": 1}, 1e-6),
        ("teffects aipw (y x) (t x)", "aipw", {}, 1e-6),
        ("teffects ipwra (y x) (t x)", "ipw_ra", {}, 1e-6),
        ("DoubleMLIRM(data, ml_g, ml_m)", "aipw", {}, 0.02),  # Cross-fitting moves it a little.
    ],
)
def test_the_call_gives_the_same_effect(teffects, theirs, method, options, within):
    effect = getattr(teffects, method)(return_results=False, **options)[0]
    assert ours(theirs).effect == pytest.approx(effect, abs=within)
