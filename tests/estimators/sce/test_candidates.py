"""The nine candidates against reference values and against statsmodels and linearmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from statsmodels.genmod.families import Binomial

import causalcombo as cc
from tests import named

X = "x1 + x2 + x3 + x4"
FORMULA = f"y ~ {X} + [d ~ z]"
JTPA_X = "sex + hsorged + black + hispanic + married + wkless13"
JTPA_A = (
    "hsorged + black + hispanic + married + wkless13 + age2225 + age2629 + age3035 + age3644 + "
    "age4554 + class_tr + ojt_jsa + f2sms"
)


def table(formula, data, **options):
    return named.sce(formula, data, cov_type="HC0", **options).candidates


def textbook(data, assignment):
    """Every candidate, written from its definition with statsmodels."""

    def chance(formula, rows):
        model = smf.glm(formula, rows, family=Binomial(), var_weights=rows.w)
        return model.fit(tol=1e-13).predict(data)

    def mean(rows, column="y"):
        return np.average(rows[column], weights=rows.w)

    def difference(rows, column):
        return mean(rows[rows.z == 1], column) - mean(rows[rows.z == 0], column)

    def regression(rows):
        return smf.wls(f"y ~ d + {X}", rows, weights=rows.w).fit().params["d"]

    if assignment:
        g = chance(f"z {assignment}", data)
        data = data.assign(w=data.w * (data.z / g + (1 - data.z) / (1 - g)))
    controls = data[data.z == 0]
    p1 = chance(f"d ~ {X}", data[data.z == 1])
    p0 = chance(f"d ~ {X}", controls) if controls.d.any() else 0.0
    data = data.assign(score=np.maximum(p1 - p0, 1e-6)).sort_values("score")
    w1 = (data.w * data.z * data.d * data.score / (data.score + p0))[data.index]
    w0 = (data.w * (1 - data.z) * (1 - data.d) * data.score / (data.score + 1 - p1))[data.index]
    line1, line0 = (smf.wls(f"y ~ {X}", data[w > 0], weights=w[w > 0]).fit() for w in (w1, w0))
    mass = data.groupby("score").w.sum()
    quintile = np.floor(5 * (mass.cumsum() - mass / 2) / mass.sum() + 1e-9)
    strata = [rows for _, rows in data.groupby(data.score.map(quintile))]
    compliers = [rows.w @ rows.score for rows in strata]
    return pd.Series(
        {
            "iv": difference(data, "y") / difference(data, "d"),
            "tsls": IV2SLS.from_formula(f"y ~ 1 + {X} + [d ~ z]", data, weights=data.w)
            .fit()
            .params["d"],
            "pp": regression(data[data.d == data.z]),
            "at": regression(data),
            "ps": np.average(data.y, weights=w1) - np.average(data.y, weights=w0),
            "aps": np.average(line1.predict(data) - line0.predict(data), weights=w1 + w0),
            "ivs": sum(rows.w.sum() * difference(rows, "y") for rows in strata)
            / sum(rows.w.sum() * difference(rows, "d") for rows in strata),
            "pps": np.average([regression(r[r.d == r.z]) for r in strata], weights=compliers),
            "ats": np.average([regression(rows) for rows in strata], weights=compliers),
        }
    )


@pytest.mark.parametrize(
    ("name", "assignment"), [("one_sided", None), ("two_sided", None), ("confounded", "~ x1 + x2")]
)
def test_all_nine_equal_their_definitions(request, name, assignment):
    data = request.getfixturevalue(name)
    data = data if "w" in data else data.assign(w=1.0)
    ours = table(FORMULA, data, weights="w", assignment=assignment).estimate
    pd.testing.assert_series_equal(ours, textbook(data, assignment), check_names=False, rtol=1e-7)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "g"])
def test_tsls_and_its_first_stage_equal_linearmodels(two_sided, weights, cluster):
    options = {"cov_type": "clustered", "clusters": two_sided.g} if cluster else {}
    w = two_sided.w if weights else None
    theirs = IV2SLS.from_formula(f"y ~ 1 + {X} + [d ~ z]", two_sided, weights=w).fit(**options)
    first = IV2SLS.from_formula(f"d ~ 1 + {X} + z", two_sided, weights=w).fit(**options)
    itt = IV2SLS.from_formula("y ~ 1 + z", two_sided, weights=w).fit(**options)
    fit = named.sce(FORMULA, two_sided, weights=weights, cluster=cluster, cov_type="HC0")
    expected = [theirs.params["d"], theirs.std_errors["d"]]
    assert list(fit.candidates.loc["tsls", ["estimate", "se"]]) == pytest.approx(expected, rel=1e-9)
    expected = [first.params["z"], first.std_errors["z"], first.tstats["z"] ** 2]
    assert list(fit.first_stage[["estimate", "se", "F"]]) == pytest.approx(expected, rel=1e-9)
    expected = [itt.params["z"], itt.std_errors["z"]]
    assert list(fit.intention_to_treat) == pytest.approx(expected, rel=1e-9)


def test_compliance_shares_are_the_cell_shares(two_sided):
    uptake = two_sided.groupby("z").d.mean()
    shares = named.sce(FORMULA, two_sided, cov_type="HC0").compliance
    assert shares.to_dict() == pytest.approx(
        {
            "compliers": uptake[1] - uptake[0],
            "always_takers": uptake[0],
            "never_takers": 1 - uptake[1],
        }
    )


@pytest.mark.parametrize(
    ("rows", "covariates", "name", "expected"),
    [
        ("sex >= 0", JTPA_X, "iv", [1848.828974, 526.297448]),
        ("sex >= 0", JTPA_X, "tsls", [1760.910250, 499.302416]),
        ("sex == 1", JTPA_A, "tsls", [1592.937066, 893.295598]),
        ("sex == 0", JTPA_A + " + afdc", "tsls", [1779.922319, 530.951210]),
    ],
)
def test_jtpa_instrumental_estimates(jtpa, rows, covariates, name, expected):
    ours = table(f"earnings ~ {covariates} + [training ~ assignmt]", jtpa.query(rows))
    assert len(ours) == 9
    assert list(ours.loc[name, ["estimate", "se"]]) == pytest.approx(expected, rel=1e-8)


def test_jtpa_without_always_takers(jtpa):
    rows = jtpa.query("assignmt == 1 or training == 0")
    ours = table(f"earnings ~ {JTPA_X} + [training ~ assignmt]", rows).estimate
    expected = [1771.925646, 1712.478395, 2269.365573, 2668.487182, 2270.945859, 2261.278985]
    assert list(ours[:6]) == pytest.approx(expected, rel=1e-8)


def test_pension_tsls_and_the_warning_that_eligibility_is_not_random(pension):
    with pytest.warns(cc.CausalComboWarning, match="covariates predict the instrument 'e401k'"):
        ours = table("nettfa ~ inc + age + agesq + marr + fsize + [p401k ~ e401k]", pension)
    assert list(ours.loc["tsls", ["estimate", "se"]]) == pytest.approx([9.418828, 2.152081], 1e-6)


def test_assignment_model_removes_the_bias_of_confounded_assignment():
    data = cc.datasets.simulate_noncompliance(60_000, "two-sided", confounding=0.8, seed=1)
    adjusted = table(FORMULA, data, assignment="~ x1")
    assert (abs(adjusted.estimate - 1) < 3.5 * adjusted.se).all()
    with pytest.warns(cc.CausalComboWarning, match="assignment="):
        naive = table(FORMULA, data).loc[["iv", "ps"]]
    assert (naive.estimate - 1 > 10 * naive.se).all()
