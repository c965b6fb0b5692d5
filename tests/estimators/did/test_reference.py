"""R's did and DRDID, and the jackknife by brute force."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import causalcombo as cc
from tests.estimators.did.studies import study

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
REFERENCE = Path(__file__).parents[2] / "reference"
CASES = pd.read_csv(REFERENCE / "staggered.csv").groupby(
    ["study", "comparison", "weights", "method"]
)
PANELS = pd.read_csv(REFERENCE / "did.csv")
INJURY = {"time": "afchnge", "cohort": "highearn", "cov_type": "HC0"}


@pytest.mark.parametrize(("case", "expected"), list(CASES), ids=list(map(str, CASES.groups)))
def test_effects_and_errors_are_those_of_r(case, expected):
    name, comparison, weights, method = case
    options = {"comparison": comparison, "weights": weights, "method": method}
    if name == "injury":
        fit = cc.did("ldurat ~ male + married + age", study(name), **INJURY, **options)
    else:
        options |= {
            "time": "year",
            "cohort": "first",
            "unit": None if name == "sections" else "sid",
        }
        formula = "y ~ 1" if method == "auto" else "y ~ poverty"
        fit = cc.did(formula, study(name), cov_type="HC0", **options)
    results = {"ATT": fit, "dynamic": fit.event_study(), "group": fit.cohorts()}
    for kind, rows in expected.groupby("kind"):
        found = results[kind].tidy().set_index("term").rename({"ATT": 0})
        rows = rows.set_index("term").drop(-1, errors="ignore")
        if kind == "dynamic" and (name == "uneven" or method != "auto"):
            # Before treatment R averages in the zeros of other cohorts' base periods, and reads
            # covariates in the earlier period.
            found, rows = found.loc[0:], rows.loc[0:]
        assert found.index.tolist() == rows.index.tolist()
        assert found.estimate.to_numpy() == pytest.approx(rows.effect, abs=1e-7)
        known = found.se.notna()
        # DRDID 1.3.0 has one sign wrong in this error; the next test has the derivatives.
        slack = 0.03 if (name, method) == ("injury", "dr") else 1e-6
        assert found.se[known].to_numpy() == pytest.approx(rows.se[known], rel=slack)
        assert known.mean() >= 0.5


def test_the_doubly_robust_influence_in_cross_sections_is_the_derivative_of_drdids_estimate():
    fit = cc.did("ldurat ~ male + married + age", study("injury"), method="dr", **INJURY)
    # Central differences of drdid_rc's ATT in the weight of one row of each group.
    derivatives = {0: -1.398665e-3, 1999: -2.294624e-4, 2999: -4.230391e-4, 3999: -7.147232e-4}
    found = fit.influence.ATT.iloc[list(derivatives)]
    assert found.to_numpy() == pytest.approx(list(derivatives.values()), rel=1e-5)


@pytest.mark.parametrize("case", list(PANELS.itertuples()), ids=lambda case: str(case[1:4]))
def test_two_periods_of_a_panel_are_those_of_drdid(case):
    wide = cc.datasets.load_dehejia_wahba(case.comparison).rename_axis("id").reset_index()
    wide["w"] = 1 + case.weighted * (np.arange(len(wide)) % 3)
    long = pd.wide_to_long(wide.rename(columns={"re74": "earlier"}), "re", "id", "year")
    formula = "re ~ age + educ + black + hisp + married + nodegr + earlier"
    options = {"unit": "id", "weights": "w", "method": case.method, "cov_type": "HC0"}
    fit = cc.did(formula, long.reset_index(), time="year", cohort="78 * treat", **options)
    assert (fit.effect, fit.se) == pytest.approx((case.effect, case.se), rel=1e-7)


def test_two_cross_sections_are_the_interaction_of_a_regression():
    data = study("injury")
    for cov_type in ("HC0", "HC3"):
        fit = cc.did("ldurat ~ 1", data, **INJURY | {"cov_type": cov_type})
        ols = smf.ols("ldurat ~ afchnge * highearn", data).fit(cov_type=cov_type)
        assert (fit.effect, fit.se) == pytest.approx((ols.params.iloc[-1], ols.bse.iloc[-1]))


@pytest.mark.parametrize(
    ("name", "cluster", "options"),
    [
        ("castle", "sid", {"unit": "sid"}),
        ("no never", "sid", {"unit": "sid", "weights": "popwt"}),
        ("sections", "region", {"unit": "sid", "weights": "popwt"}),
        ("sections", "region", {}),
    ],
)
def test_the_default_error_is_the_jackknife(name, cluster, options):
    def estimates(data, cov_type):
        given = {"time": "year", "cohort": "first", "cluster": cluster, "cov_type": cov_type}
        fit = cc.did("y ~ 1", data, **given, **options)
        parts = fit, fit.event_study(-3, 2), fit.cohorts()
        return pd.concat([part.tidy().set_index("term") for part in parts])

    # Without a unit of the small cohort, a gap would move its base period.
    data = study(name).query("first != 2009") if name == "sections" else study(name)
    whole = estimates(data, "HC3")
    without = [estimates(data[data[cluster] != k], "HC0").estimate for k in data[cluster].unique()]
    moves = pd.concat(without, axis=1).reindex(whole.index).sub(whole.estimate, axis=0)
    jackknife = np.sqrt((moves**2).sum(axis=1, skipna=False))
    assert whole.se.to_numpy() == pytest.approx(jackknife.to_numpy(), nan_ok=True)
    assert whole.se.notna().sum() >= 7
