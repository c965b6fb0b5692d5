"""Overlap, missing outcomes, diagnostics, and the messages of nawt."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats

import causalcombo as cc
from tests import named
from tests.cases import pairs
from tests.inputs.harness import flat, same

FORMULA = "t ~ x1 + x2"


@pytest.fixture
def data():
    frame = cc.datasets.simulate_kang_schafer(800)
    rng = np.random.default_rng(0)
    return frame.assign(region=rng.choice(["East", "South"], 800), w=rng.integers(1, 4, 800))


def only_in(data, group, count=41):
    data.loc[data.index[data["t"] == group][:count], "region"] = "North"
    return data


@pytest.mark.parametrize(
    ("case", "method", "estimator"),
    pairs(
        [("ATT", 0), ("ATC", 1), ("ATO", 0), ("ATO", 1)], ["score", "cb", "both"], ["hajek", "wls"]
    ),
)
@pytest.mark.doubtful
def test_a_level_that_the_estimand_does_not_need(data, case, method, estimator):
    estimand, group = case
    data = only_in(data, group)
    options = {"outcome": "y", "estimand": estimand, "method": method, "estimator": estimator}
    fit = named.nawt(f"{FORMULA} + region", data, **options)
    without = named.nawt(f"{FORMULA} + region", data[data["region"] != "North"], **options)
    assert (fit.effect, fit.se) == approx((without.effect, without.se), rel=1e-6)
    assert (fit.weights[data["region"] == "North"] == 0).all()
    assert (fit.propensity_scores[data["region"] == "North"] == group).all()
    assert "41 rows perfectly" in flat(fit)


@pytest.mark.parametrize(
    ("estimand", "group", "message"),
    [
        ("ATT", 1, r"No control row has region == 'North' \(41 treated rows do\), so the ATT"),
        ("ATC", 0, r"No treated row has region == 'North' \(41 control rows do\), so the ATC"),
        ("ATE", 0, "No treated row has region == 'North'"),
        ("AO", 1, r"No observed row has region == 'North' \(41 missing rows do\)"),
    ],
)
@pytest.mark.parametrize("term", ["region", "C(region, Treatment('North'))"])
def test_a_level_without_overlap_is_named(data, estimand, group, message, term):
    with pytest.raises(cc.EstimationError, match=message):
        named.nawt(f"{FORMULA} + {term}", only_in(data, group), outcome="y", estimand=estimand)


def test_separation_by_numbers_is_named(data):
    with pytest.raises(cc.EstimationError, match=r"No control row has x1 > -0.00"):
        named.nawt(FORMULA, data.assign(t=data["x1"] > 0))
    with pytest.raises(cc.EstimationError, match=r"combination .* led by x[12], x[12], separates"):
        named.nawt(f"{FORMULA} + x3", data.assign(t=data["x1"] + data["x2"] > 0))


@pytest.mark.doubtful
def test_infeasible_balance_and_runaway_fits_give_no_number():
    x = np.r_[np.linspace(0, 1, 100), 0.5, 0.6, np.linspace(1.1, 3, 50)]
    data = pd.DataFrame({"x": x, "t": np.arange(152) >= 100})
    with pytest.raises(cc.EstimationError, match=r"infeasible.*mean of x is 1.99.*from 0 to 1\."):
        named.nawt("t ~ x", data, method="cb")
    with pytest.raises(cc.EstimationError, match="no finite maximum"):
        named.nawt("t ~ x", data, alpha=2)
    with pytest.warns(cc.CausalComboWarning) as caught:
        named.nawt("t ~ x", data)
    assert any("leave x badly unbalanced" in str(each.message) for each in caught)


def rare_treatment(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2000, 5))
    return pd.DataFrame(x).add_prefix("x").assign(t=rng.random(2000) < 1 / (1 + np.exp(3)))


def test_a_shallow_maximum_is_found_and_a_rare_group_is_blamed_when_there_is_none():
    data = rare_treatment(7)
    p = named.nawt("t ~ .", data, alpha=2).propensity_scores
    assert p.between(0.01, 0.13).all()
    assert np.abs(((data["t"] - p) * p**2) @ data.drop(columns="t")).max() < 1e-12
    with pytest.raises(cc.EstimationError, match=r"group is rare \(here \d+ treated.*alpha='auto'"):
        named.nawt("t ~ .", rare_treatment(0), alpha=2)


def test_an_outcome_model_that_cannot_reach_the_target(data):
    with pytest.raises(cc.EstimationError, match=r"control rows, region\[T.North\] is constant"):
        named.nawt(
            FORMULA, only_in(data, 1), outcome="y", estimator="aipw", outcome_formula="~ region"
        )


@pytest.mark.parametrize("estimator", ["hajek", "ht", "aipw", "wls"])
def test_missing_outcomes_stay_in(data, estimator):
    holed, options = data.assign(y=data["y"].mask(data["t"] == 1)), {"estimator": estimator}
    expected = named.nawt(FORMULA, data, outcome="y", estimand="AO", **options)
    same(
        named.nawt(FORMULA, holed, outcome="y", estimand="MO", missing="raise", **options), expected
    )
    same(named.nawt("~ x1 + x2", holed, outcome="exp(log(y))", estimand="AO", **options), expected)
    assert expected.nobs == 800
    assert expected.means.to_dict() == {"all": expected.effect}


def test_a_level_whose_outcomes_are_all_observed_keeps_weight_one(data):
    fit = named.nawt(
        f"{FORMULA} + region", only_in(data, 0), outcome="y", estimand="AO", method="cb"
    )
    assert (fit.weights[data["region"] == "North"] == 1).all()
    assert fit.weights.sum() == approx(800)


@pytest.mark.parametrize("cov_type", ["HC3", "bootstrap"])
def test_without_an_outcome_there_are_weights_and_no_effect(data, cov_type):
    design = named.nawt(FORMULA, data, cov_type=cov_type, n_boot=50)
    pd.testing.assert_series_equal(design.weights, named.nawt(FORMULA, data, outcome="y").weights)
    assert design.params.empty
    assert (design.propensity["se"] > 0).all()
    assert "Balance" in flat(design)
    assert design.conf_int().empty
    assert ("Bootstrap draws: 50" in flat(design)) == (cov_type == "bootstrap")
    with pytest.raises(cc.DataError, match="no outcome"):
        _ = design.effect


def test_diagnostics_by_hand(data):
    fit = named.nawt(f"{FORMULA} + region", data, outcome="y", weights="w")
    treated, p = data["t"] == 1, fit.propensity_scores
    assert fit.weights.to_numpy() == approx(np.where(treated, 1, p / (1 - p)))
    total = (fit.weights * data["w"])[~treated]
    assert fit.ess["control"] == approx(total.sum() ** 2 / (total**2).sum())
    assert fit.means["control"] == approx(np.average(data["y"][~treated], weights=total))
    assert f"{100 * total.max() / total.sum():.1f}" in flat(fit)

    def cube(values):
        return values**3

    table = fit.balance("~ cube(x3) + x1")
    assert list(table.index) == ["x1", "x2", "region[East]", "region[South]", "cube(x3)"]
    x = cube(data["x3"])
    own = x[treated].repeat(data["w"][treated])
    for stage, weights in (("before", data["w"][~treated]), ("after", total)):
        mean = np.average(x[~treated], weights=weights)
        variance = np.average((x[~treated] - mean) ** 2, weights=weights)
        expected = [
            own.mean(),
            mean,
            (own.mean() - mean) / own.std(ddof=0),
            own.var(ddof=0) / variance,
        ]
        assert table.loc["cube(x3)"].filter(like=stage).tolist() == approx(expected)


def test_later_edits_of_the_frame_do_not_reach_the_result(data):
    fit = named.nawt(FORMULA, data)
    before = fit.balance()
    data.loc[:, "x1"] = 0.0
    pd.testing.assert_frame_equal(fit.balance(), before)


@pytest.mark.doubtful
def test_two_models_for_the_ate(data):
    fit = named.nawt(FORMULA, data, estimand="ATE")
    for model, estimand in (("control", "ATT"), ("treated", "ATC")):
        pd.testing.assert_frame_equal(
            fit.propensity.loc[model], named.nawt(FORMULA, data, estimand=estimand).propensity
        )
    p = fit.propensity_scores
    assert fit.weights.to_numpy() == approx(1 / np.where(data["t"], p, 1 - p))


def ipw(data):
    x, t = np.c_[np.ones(len(data)), data[["x2", "x3"]]], data["t"].to_numpy(float)
    p = sm.Logit(t, x).fit(disp=0).predict()
    return np.average(data["y"], weights=t / p) - np.average(data["y"], weights=(1 - t) / (1 - p))


def test_hc3_tracks_the_jackknife_and_uses_its_degrees_of_freedom():
    data = cc.datasets.simulate_kang_schafer(150)
    options = {"outcome": "y", "alpha": 0, "estimand": "ATE"}
    fit = named.nawt("t ~ x2 + x3", data, **options)
    left_out = [ipw(data.drop(row)) for row in data.index]
    changes = fit.effect - np.array(left_out)
    assert fit.se == approx(np.sqrt((changes**2).sum()), rel=0.01)
    df = (changes**2).sum() ** 2 / (changes**4).sum()
    half = stats.t.ppf(0.95, df) * fit.se
    assert fit.conf_int(0.1).iloc[0].tolist() == approx(
        [fit.effect - half, fit.effect + half], rel=2e-3
    )
    assert fit.conf_int(fit.pvalues.iloc[0]).abs().min(axis=None) == approx(0, abs=1e-6)


def test_hc3_is_refitted_where_one_step_overshoots():
    rng, rows = np.random.default_rng(0), np.arange(600)
    errors = []
    for _ in range(8):
        x = rng.normal(size=600)
        t = rng.logistic(size=600) < 0.5 * x
        data = pd.DataFrame({"x": x, "t": t, "site": rows % 24, "y": x + rng.normal(size=600)})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cc.CausalComboWarning)
            errors.append(named.nawt("t ~ x + C(site)", data, outcome="y", alpha=2).se)
    # The estimate's spread is 0.11. One step alone gives errors of 0.37, 0.52 and 5.5 here.
    assert 0.08 < min(errors) < max(errors) < 0.33


def test_a_sound_clustered_fit_keeps_its_one_step_error():
    data = cc.datasets.simulate_kang_schafer(clusters=40)
    fit = named.nawt("t ~ x1 + x2 + x3 + x4", data, outcome="y", method="cb", cluster="cluster")
    assert fit.se == approx(0.178682717, rel=1e-6)  # from release 0.1.0


def test_bootstrap_agrees_with_the_sandwich_and_gives_percentiles(data):
    options = {"outcome": "y", "method": "cb", "weights": "w"}
    fit = named.nawt(FORMULA, data, cov_type="bootstrap", n_boot=2000, **options)
    sandwich = named.nawt(FORMULA, data, **options)
    assert fit.se == approx(sandwich.se, rel=0.06)
    assert fit.propensity["se"].to_numpy() == approx(sandwich.propensity["se"], rel=0.1)
    lower, upper = fit.conf_int(0.2).iloc[0]
    draws = fit._inference.draws.complete[0][:, 0]
    assert ((draws < lower).mean(), (draws > upper).mean()) == approx((0.1, 0.1))


def test_a_rare_level_costs_a_few_draws(data):
    data = only_in(only_in(data, 1, 6), 0, 4)
    fit = named.nawt(f"{FORMULA} + region", data, outcome="y", method="cb", cov_type="bootstrap")
    assert " failed)" in flat(fit)
    data.loc[data.index[(data["t"] == 0) & (data["region"] == "North")][2:], "region"] = "East"
    with pytest.warns(cc.CausalComboWarning, match=r"draws could not.*region\[T.[NS].*separates"):
        named.nawt(
            f"{FORMULA} + region", data, outcome="y", cov_type="bootstrap", alpha=0, n_boot=99
        )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"estimator": "aipw", "outcome_formula": "~ x1 + rare"}, "model, most often rare, is"),
        ({"formula": "t ~ x1 + absent", "outcome": None}, "most often absent, has no coefficient"),
        ({"cluster": "g"}, "one group was not drawn at all"),
    ],
)
@pytest.mark.filterwarnings("ignore:(There are few|The .* count as|Two clusters|One cluster)")
def test_failed_draws_are_blamed_on_their_cause(data, options, cause):
    rank, t = data.groupby("t").cumcount(), data["t"]
    data = data.assign(rare=1.0 * (rank < 2 + 20 * t), g=np.where(t, rank % 2, 2 + rank % 30))
    data["absent"] = 1.0 * (rank < 1 + (1 - t))
    if options.get("outcome", "y") is None:
        options = options | {"estimand": "ATO"}
    defaults = {"formula": FORMULA, "data": data, "outcome": "y", "alpha": 0, "n_boot": 99}
    with pytest.warns(cc.CausalComboWarning, match=cause):
        named.nawt(**defaults | options, cov_type="bootstrap")


def test_strata_leave_the_estimate_and_centre_its_influence(data):
    data = data.assign(stratum=pd.qcut(data["y"], 8, labels=False), unit=data.index % 10)
    options = {"outcome": "y", "weights": "w", "cov_type": "HC0", "method": "both"}
    plain = named.nawt(FORMULA, data, **options)
    fit = named.nawt(FORMULA, data, strata="stratum", cluster="unit", **options)
    totals = plain.influence["ATT"].groupby([data["stratum"], data["unit"]]).sum()
    assert fit.effect == plain.effect
    assert fit.se**2 == approx(10 * totals.groupby("stratum").var().sum())
    assert fit.df_resid == 80 - 8
    assert "Strata: 8 (stratum)" in flat(fit)
    assert fit.j_test.statistic != approx(plain.j_test.statistic)


@pytest.mark.filterwarnings("ignore:The weights leave", "ignore:One row")
@pytest.mark.doubtful
def test_few_rows_warn_and_nothing_is_clipped(data):
    data.loc[data.index[data["t"] == 0][0], "x1"] = 6.0
    with pytest.warns(cc.CausalComboWarning, match="The weights have collapsed") as caught:
        fit = named.nawt(FORMULA, data, outcome="y", alpha=0)
    assert caught[0].filename == __file__
    assert fit.weights.max() == approx(
        np.exp(
            fit.propensity["estimate"]
            @ data[["x1", "x2"]].assign(Intercept=1).loc[fit.weights.idxmax()]
        )
    )
    assert "weights have collapsed" in flat(fit)


@pytest.mark.filterwarnings("ignore:Few rows carry")
@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "g"}, {"estimand": "ATE"}])
def test_j_test_tells_a_wrong_model_from_a_right_one(options):
    def pvalue(seed, curvature):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-2, 2, 1000)
        t = rng.logistic(size=1000) < 0.6 * x + curvature * (x**2 - 1)
        data = pd.DataFrame(
            {"x": x, "t": t, "w": rng.uniform(0.2, 3, 1000), "g": np.arange(1000) // 4}
        )
        return named.nawt("t ~ x", data, method="both", cov_type="HC0", **options).j_test.pvalue

    assert np.mean([pvalue(seed, 0) < 0.2 for seed in range(60)]) == approx(0.18, abs=0.12)
    assert pvalue(0, 0.5) < 0.001


def test_one_row_per_cluster_leaves_the_j_test_as_it_is(data):
    plain, clustered = (
        named.nawt(FORMULA, data, method="both", cluster=c) for c in (None, data.index)
    )
    assert clustered.j_test.statistic == approx(plain.j_test.statistic)


@pytest.mark.parametrize("seed", range(5))
def test_gmm_on_a_large_trial_whose_scores_are_nearly_constant(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(20_000, 4)), columns=list("abcy"))
    data["t"] = rng.random(20_000) < 0.5
    gmm, plain = (named.nawt("t ~ a + b + c", data, outcome="y", method=m) for m in ("both", "cb"))
    assert (gmm.effect, gmm.se) == approx((plain.effect, plain.se), abs=0.001)


def test_a_saturated_model_has_nothing_to_over_identify(data):
    fit = named.nawt("t ~ region", data, outcome="y", method="both")
    same(fit, named.nawt("t ~ region", data, outcome="y"))
    assert fit.j_test is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimand": "ATX"}, "Did you mean 'AT"),
        ({"alpha": -1}, r"alpha must be a number in \[0, 100\]"),
        ({"combined": True}, "for estimand='ATE'"),
        ({"gmm": "cue"}, "for method='both'"),
        ({"balance": "~ x3"}, "adds conditions to method='both'"),
        ({"outcome_formula": "~ x3"}, "estimator='aipw' or 'wls'"),
        ({"estimator": "wls", "outcome_formula": "x4 ~ x3"}, "'x4' on its left side"),
        ({"outcome": "t"}, "cannot be both outcome and treatment"),
        ({"outcome": "region"}, "must be numeric"),
        ({"outcome": np.ones(800)}, "same value in every row"),
        ({"formula": "y ~ t + x1", "outcome": None}, "pass the outcome as outcome="),
        ({"formula": "~ x1"}, "needs the treatment on its left"),
        ({"formula": "~ x1", "estimand": "AO"}, "missing in no row"),
        ({"estimand": "AO", "outcome": np.r_[np.ones(9), [np.nan] * 791]}, "must be 1 where"),
    ],
)
def test_arguments_that_contradict_each_other(data, options, message):
    with pytest.raises(cc.DataError, match=message):
        named.nawt(**{"formula": FORMULA, "data": data, "outcome": "y"} | options)


@pytest.mark.doubtful
def test_too_few_clusters(data):
    with pytest.raises(cc.EstimationError, match="treated group has only one cluster"):
        named.nawt(FORMULA, data, outcome="y", cluster=np.where(data["t"], -1, data.index % 30))
    with pytest.warns(cc.CausalComboWarning, match="few clusters"):
        named.nawt(FORMULA, data, outcome="y", cluster=data.index % 5, cov_type="HC0")
