"""Every kind of standard error, under every sampling design, in all three estimators."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from pytest import approx
from scipy import stats

import causalcombo as cc
from tests import named
from tests.cases import pairs
from tests.inputs.harness import ESTIMATORS, flat, make_trial

REFERENCE = Path(__file__).parents[1] / "reference"
TRIAL = make_trial(1200).assign(h=np.arange(1200) % 45, s=lambda frame: frame.g % 6)
# Shocks for each cluster and stratum, so that an error which ignored them would be far off.
SHOCKS = np.random.default_rng(1).normal(size=(3, 60))
TRIAL["y"] += (TRIAL.z + TRIAL.d - 1) * (
    0.6 * SHOCKS[0, TRIAL.g] + 0.6 * SHOCKS[1, TRIAL.h] + 1.5 * SHOCKS[2, TRIAL.s]
)
DESIGNS = {
    "rows": {},
    "weights": {"weights": "w"},
    "clusters": {"weights": "w", "cluster": "g"},
    "two-way": {"weights": "w", "cluster": ["g", "h"]},
    "strata": {"weights": "w", "strata": "s"},
    "survey": {"weights": "w", "strata": "s", "cluster": "g"},
}
NAMES = [estimator.name for estimator in ESTIMATORS]
every_estimator = pytest.mark.parametrize("name", NAMES)


def fit(name, data, right="age + income", **options):
    """A fit that is smooth in the rows, so that its three errors estimate one thing."""
    if name == "nawt":
        return named.nawt(f"d ~ {right}", data, outcome="y", **{"alpha": 0} | options)
    if name == "sce":
        return named.sce(f"y ~ {right} + [d ~ z]", data, **{"candidates": "tsls"} | options)
    regimes = [cc.Regime(part, uptake=part) for part in (data[data.z == 1], data[data.z == 0])]
    options = {"method": "dls", "n_centres": 5, "bandwidth": 2} | options
    return cc.late_2rd(f"y ~ {right}", *regimes, treatment="d", **options)


def influence(result, data):
    values = result.influence.iloc[:, 0]
    return values.droplevel(0).reindex(data.index) if values.index.nlevels > 1 else values


def written_out(values, data, design, apart):
    """The sandwich variance from its textbook formula."""
    ways = np.atleast_1d(design.get("cluster", "row")).tolist()
    data = data.assign(value=values, row=np.arange(len(data)))
    if "strata" in design:
        strata = ["s", "z"] if apart and ways == ["row"] else ["s"]
        sums = data.groupby([*strata, *ways]).value.sum().groupby(strata)
        return (sums.var() * sums.size()).sum()
    parts = [(data.groupby(by).value.sum() ** 2).sum() for by in (*ways, ways)]
    return sum(parts[:-1]) - parts[-1] * (len(ways) - 1)


@every_estimator
@pytest.mark.parametrize("design", DESIGNS)
def test_the_three_errors_agree_with_the_formula_and_each_other(name, design):
    options = DESIGNS[design]
    plain, hc3, drawn = (
        fit(name, TRIAL, cov_type=cov_type, n_boot=200, **options)
        for cov_type in ("HC0", "HC3", "bootstrap")
    )
    assert plain.effect == approx(hc3.effect, rel=1e-12) == approx(drawn.effect, rel=1e-12)
    variance = written_out(influence(plain, TRIAL), TRIAL, options, name == "late_2rd")
    assert plain.se**2 == approx(variance)
    assert 1 < hc3.se / plain.se < 1.12
    assert drawn.se == approx(plain.se, rel=0.15)
    normal = design in ("rows", "weights") or (name, design) == ("nawt", "clusters")
    assert hc3.use_t and plain.use_t != normal
    for result in (plain, hc3):
        half = stats.t.ppf(0.975, min(result.df_resid, 1e12)) * result.se
        assert list(result.conf_int().iloc[0]) == approx(
            [result.effect - half, result.effect + half]
        )
    pd.testing.assert_frame_equal(drawn.influence, plain.influence)


@pytest.mark.parametrize(
    ("name", "cov_type", "design"), pairs(NAMES, ["HC0", "HC3", "bootstrap"], ["two-way", "survey"])
)
def test_row_order_units_and_ids_do_not_matter(name, cov_type, design):
    options = DESIGNS[design] | {"cov_type": cov_type, "n_boot": 20}
    other = TRIAL.sample(frac=1, random_state=0)
    other = other.assign(
        y=other.y * 1e3, w=other.w / 7, g="id" + other.g.astype(str), s=9 - other.s
    )
    first, second = fit(name, TRIAL, **options), fit(name, other, **options)
    assert (second.se / 1e3, second.df_resid) == approx((first.se, first.df_resid), rel=1e-6)


@every_estimator
def test_influence_is_the_derivative_in_a_rows_weight(name):
    data = TRIAL.set_index(TRIAL.index * 3 + 5)
    data.loc[8, "y"] = np.nan
    right = "1" if name == "late_2rd" else "age + income"
    values = influence(fit(name, data, right, weights="w", cov_type="HC0"), data)
    assert values.isna().tolist() == (data.index == 8).tolist()
    direction = np.random.default_rng(0).normal(size=len(data))
    up, down = (
        fit(
            name, data.assign(w=data.w * (1 + step * direction)), right, weights="w", cov_type="HC0"
        )
        for step in (1e-5, -1e-5)
    )
    assert (values * direction).sum() == approx((up.effect - down.effect) / 2e-5, rel=1e-5)


@every_estimator
def test_hc3_is_the_jackknife_with_uneven_clusters(name):
    data = TRIAL.assign(g=np.sqrt(TRIAL.g * 2).astype(int))
    right = "1" if name == "late_2rd" else "age + income"
    whole = fit(name, data, right, cluster="g", cov_type="HC3")
    changes = np.array(
        [
            whole.effect - fit(name, data[data.g != g], right, cov_type="HC0").effect
            for g in set(data.g)
        ]
    )
    tolerance = 0.05 if name == "nawt" else 1e-6
    assert whole.se == approx(np.linalg.norm(changes), rel=tolerance)
    assert whole.df_resid == approx((changes**2).sum() ** 2 / (changes**4).sum(), rel=3 * tolerance)


@every_estimator
def test_two_way_clusters_equal_linearmodels(name):
    formula = {"nawt": "y ~ 1 + d", "sce": "y ~ 1 + age + [d ~ z]", "late_2rd": "y ~ 1 + [d ~ z]"}
    peer = IV2SLS.from_formula(formula[name], TRIAL, weights=TRIAL.w)
    peer = peer.fit(cov_type="clustered", clusters=TRIAL[["g", "h"]])
    right = "age" if name == "sce" else "1"
    ours = fit(name, TRIAL, right, cov_type="HC0", **DESIGNS["two-way"])
    assert (ours.effect, ours.se) == approx((peer.params["d"], peer.std_errors["d"]))
    assert ours.df_resid == 44 and "60 (g), 45 (h)" in flat(ours)


SURVEY = pd.read_csv(REFERENCE / "survey.csv").set_index(["design", "statistic"])


@every_estimator
@pytest.mark.parametrize("design", SURVEY.index.levels[0])
def test_strata_equal_the_survey_package(name, design):
    data = pd.read_csv(REFERENCE / "nawt_sample.csv")
    rank = pd.factorize(data.g, sort=True)[0]
    data["s"], data["psu"] = {
        "pairs": (rank // 2, rank),
        "uneven": (np.floor(np.sqrt(rank)) + (rank == 0), rank),
        "renumbered": (rank // 5, rank % 5),
        "lonely": (np.where(rank < 2, rank, 2 + rank % 4), rank),
        "rows": (rank % 7, np.arange(len(rank))),
    }[design]
    data["z"] = data.t
    data["d"] = data.t if name == "nawt" else 1 * ((data.t == 1) & (data.x1 > -1) | (data.x2 > 1.2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = fit(name, data, "1", weights="w", strata="s", cluster="psu", cov_type="HC0")
    assert any("just one cluster" in str(w.message) for w in caught) == (design == "lonely")
    expected = SURVEY.loc[design, "difference" if name == "nawt" else "wald"]
    if name == "late_2rd" and design == "rows":
        # Separate samples that share no unit have strata of their own, which R's domains do not.
        assert ours.se == approx(expected.se, rel=0.01)
    else:
        assert (ours.effect, ours.se, ours.df_resid) == approx(tuple(expected))


@every_estimator
def test_designs_that_cannot_be_estimated_are_refused(name):
    with pytest.raises(cc.DataError, match="Every stratum of 'g' has just one cluster"):
        fit(name, TRIAL, strata="g", cluster="g")
    with pytest.raises(cc.DataError, match="strata= takes one cluster variable"):
        fit(name, TRIAL, strata="s", cluster=["g", "h"])


@every_estimator
@pytest.mark.parametrize(
    ("columns", "cov_type", "message"),
    [
        ({"g": TRIAL.g % 25}, "HC0", "few clusters of 'g'.*: 25.*HC3"),
        ({"g": TRIAL.g % 25}, "bootstrap", "few clusters of 'g'.*: 25.*HC3"),
        ({"g": TRIAL.index.to_numpy().clip(min=1099)}, "HC3", "cluster 1099 has 92% of the rows"),
        ({"w": np.r_[2000, np.ones(1199)], "g": None}, "HC0", "row 0 .*of the sampling weight"),
        (
            {"y": TRIAL.y + 1e4 * (TRIAL.index == 7), "g": None},
            "HC3",
            "One row, 7.*of the variance",
        ),
    ],
)
def test_one_rule_for_cautions(name, columns, cov_type, message):
    data = TRIAL.assign(**columns)
    options = {"weights": "w" if "w" in columns else None, "cluster": "g" if data.g.any() else None}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(name, data, cov_type=cov_type, n_boot=30, **options)
    (found,) = pd.Series([str(w.message) for w in caught]).loc[lambda s: s.str.contains(message)]
    assert found in flat(result)


@every_estimator
@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_hypotheses_agree_with_the_results_own_tests(name, cov_type):
    result = fit(name, TRIAL, cov_type=cov_type, cluster="g")
    for term in result.params.index:
        test = result.t_test(f"{term} = 0")
        assert float(test.pvalue) == approx(result.pvalues[term])
        assert test.conf_int()[0] == approx(result.conf_int().loc[term].to_numpy())
        assert result.wald_test(f"{term} = 0").pvalue == approx(result.pvalues[term])
    identity, params = np.eye(len(result.params)), result.params
    assert result.t_test(identity).pvalue == approx(result.pvalues.to_numpy().squeeze())
    wald = result.wald_test((identity, params + result.bse), use_f=False)
    assert wald.statistic == approx(result.bse @ np.linalg.solve(result.cov_params(), result.bse))
    with pytest.raises(cc.DataError, match="Cannot test 'nothing = 0'"):
        result.t_test("nothing = 0")
