"""Terms that could change an answer without a word."""

import pickle
import traceback
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest

import causalcombo as cc
from causalcombo.inputs import Source, prepare
from tests import named
from tests.inputs.harness import Estimator, flat, same

EDGE = 40
SETTINGS = SimpleNamespace(edge=40)


@pytest.mark.parametrize(
    "left",
    [
        'relevel(arm, ref="placebo")',
        'relevel(factor(arm), "placebo")',
        'factor(relevel(arm, "placebo"))',
        'C(arm, Treatment("placebo"))',
        'C(arm, contr.treatment(base="placebo"))',
        "C(arm, contr.SAS)",
        'factor(arm, levels=c("placebo", "drug"))',
        'relevel(control, ref="1")',
        "C(control, Treatment(1))",
        'relevel(untreated, ref="yes")',
    ],
)
def test_the_reference_level_of_a_treatment_is_the_control(trial, left):
    trial["arm"] = np.where(trial["d"], "drug", "placebo")
    trial["control"], trial["untreated"] = 1 - trial["d"], np.where(trial["d"], "no", "yes")
    fit = named.nawt(f"{left} ~ age", trial, outcome="y")
    same(fit, named.nawt("arm ~ age", trial, outcome="y", treated="drug"))
    assert "is coded" in flat(fit)
    fit = named.sce(f"y ~ age + [{left} ~ z]", trial, n_boot=20)
    same(fit, named.sce("y ~ age + [d ~ z]", trial, n_boot=20))


def test_a_reference_level_must_exist_and_agree_with_treated(trial):
    with pytest.raises(cc.DataError, match="do not fit its levels"):
        named.nawt("relevel(d, ref=2) ~ age", trial)
    with pytest.raises(cc.DataError, match="treated=1 is the reference level"):
        named.nawt("relevel(d, ref='1') ~ age", trial, treated=1)
    with pytest.raises(cc.DataError, match="R would read 1 as a position"):
        named.nawt("relevel(factor(d), ref=1) ~ age", trial)


def test_a_well_filled_third_level_is_not_called_missing(fit, trial):
    with pytest.raises(cc.DataError, match="To compare two of them") as caught:
        fit(trial.assign(d=np.array(list("abc"))[trial["w"] - 1]), "age")
    assert "missing" not in str(caught.value)


@pytest.mark.parametrize("words", [[False, True], ["no", "yes"]])
def test_a_logical_has_a_slope_for_each_group(fit, trial, words):
    codes = (trial["w"] > 1) * 1
    expected = fit(trial.assign(k=np.array(["a", "b"])[codes]), "k / age")
    same(fit(trial.assign(k=np.array(words)[codes]), "k / age"), expected)
    same(fit(trial, "I(w > 1) / age"), expected)


def test_a_logical_with_filled_gaps_has_a_slope_for_each_group(trial):
    trial["k"] = (trial["w"] > 1).astype("boolean").mask(trial.index < 40)
    design = prepare([Source(trial)], {"x": "k / age"}, scope={}, missing="indicator")
    assert design.encoders["x"].names[1:] == ["k", "k[False]:age", "k[True]:age", "missing(k)"]


def test_codes_that_differ_only_in_trailing_zeros_stay_apart(trial):
    trial["code"] = np.array(["", "17.0", "17.00", "23"])[trial["w"]]
    parts = trial, trial[trial["w"] == 2]
    design = prepare([Source(p, cluster="code") for p in parts], {"x": "C(code)"}, scope={})
    first, second = design.samples
    assert first.x["x"].shape[1] == first.clusters.max() + 1 == 3
    np.testing.assert_array_equal(second.x["x"], first.x["x"][trial["w"] == 2])
    np.testing.assert_array_equal(second.clusters, first.clusters[trial["w"] == 2])
    np.testing.assert_array_equal(design.encoders["x"].transform(parts[1])[0], second.x["x"])


NEIGHBOURS = [
    "age.shift(1, fill_value=0)",
    "I(income.cumsum() / 1000)",
    "np.roll(age, 1)",
    "I(age.rolling(3, center=True, min_periods=1).mean())",
    "I((age == 18).shift(1, fill_value=False))",
]


@pytest.mark.parametrize("term", NEIGHBOURS)
def test_a_term_never_reads_neighbours_across_dropped_rows(fit, trial, term):
    trial.loc[5, "y"] = np.nan
    with pytest.raises(cc.DataError, match="depends on the order of the rows"):
        fit(trial, term)


def test_neighbours_are_read_when_no_row_is_dropped(trial):
    nawt, lag = Estimator("nawt"), NEIGHBOURS[0]
    same(nawt(trial, lag), nawt(trial.assign(lag=trial["age"].shift(1, fill_value=0)), "lag"))
    trial.loc[5, "income"] = np.nan
    same(nawt(trial, "income.rank()"), nawt(trial.dropna(), "income.rank()"))
    with pytest.raises(cc.DataError, match="order of the rows"):
        nawt(trial, y="y - y.shift(1, fill_value=0)")
    with pytest.raises(cc.DataError, match="order of the rows"):
        nawt(trial).balance(lag)


def above(values):
    return np.maximum(values - EDGE, 0)


def test_a_function_keeps_the_variables_that_it_read_in_the_fit(trial, monkeypatch):
    powers = [2]

    def bent(values):
        return above(values) ** powers[0]

    arms = [cc.Regime(part, uptake=part) for _, part in trial.groupby("z")]
    model = cc.late_2rd("y ~ bent(age)", *arms, treatment="d", basis="linear")
    before = model.predict(trial)
    monkeypatch.setitem(globals(), "EDGE", 20)
    powers[0] = 1
    assert model.predict(trial).equals(before)
    assert pickle.loads(pickle.dumps(model)).predict(trial).equals(before)


def test_a_change_that_cannot_be_undone_is_an_error(trial, monkeypatch):
    def old(values):
        return values > SETTINGS.edge

    arms = [cc.Regime(part, uptake=part) for _, part in trial.groupby("z")]
    model = cc.late_2rd("y ~ old(age)", *arms, treatment="d", basis="linear")
    monkeypatch.setattr(SETTINGS, "edge", 41)
    with pytest.raises(cc.DataError, match="no longer gives the values"):
        model.predict(trial)


def test_the_callers_own_cut_is_not_replaced(trial):
    def cut(values):
        return values > 40

    same(
        named.nawt("d ~ cut(age)", trial, outcome="y"),
        named.nawt("d ~ I(age > 40)", trial, outcome="y"),
    )


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_no_fit_switches_our_warnings_off_even_for_a_moment(fit, trial, library, monkeypatch):
    # Filters are global, so in threads one fit would restore what another had just set.
    right = "I(age^2) + np.log(income) + C(w) + I(region == 'East') + I(g > 9) / age"
    data, add_filter, silenced = library(trial), warnings._add_filter, []

    def record(action, message, category, *rest, **options):
        if action == "ignore" and not message and issubclass(cc.CausalComboWarning, category):
            silenced.append(traceback.format_stack(limit=8))
        add_filter(action, message, category, *rest, **options)

    fit(data, right, cluster="g")  # Imports may set filters.
    monkeypatch.setattr(warnings, "_add_filter", record)
    assert cc.table([fit(data, right, cluster="g")]).as_text()
    assert silenced == []


def test_too_many_levels_for_a_kernel_are_refused_before_the_matrix(trial, monkeypatch):
    monkeypatch.setattr(
        "causalcombo.inputs.formulas.terms.fill", lambda *_: pytest.fail("it was filled")
    )
    with pytest.raises(cc.DataError, match="at least 299 columns, and basis='kernel'"):
        Estimator("late_2rd")(trial.assign(k=trial.index % 300), "age + C(k)", basis="kernel")


@pytest.mark.parametrize("name", ["Intercept", "LATE", "ATT", "CACE"])
def test_a_covariate_may_have_a_name_that_results_use(fit, trial, name):
    result = fit(trial.rename(columns={"age": name}), f"{name} + income")
    same(result, fit.clean("age + income"))
    assert result.params.index.is_unique
    assert getattr(result, "propensity", pd.Series()).index.is_unique
    assert cc.table([result, result]).as_text()


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("as.numeric(factor(region))", "column of scores"),
        ("as.integer(cut(age, 3))", "column of scores"),
        ("log(trial$age)", "without its frame"),
        ("I(if (age > 3) 1 else 0)", r"ifelse\(test"),
        ("I(poly(age, 2)[, 1])", "whole term"),
        ("I(age %o% age)", "%in%, %% and %/%"),
        ("I(age:income)", r"a \* b"),
        ("I(age > quantile(age)[2])", r"quantile\(x, 0.25\)"),
        ("I(T * age)", "no column 'T'"),
        ("ns(age, 3, Boundary.knots=5)", "two numbers"),
        ("relevel(region, 2)", "name one of 'East'"),
        ("s(age)", r"ns\(x, 4\)"),
        ("Hmisc::cut2(age, g=3)", r"cut\(x, quantile"),
        ("offset(age)", "as a covariate"),
        ("poly(age, income, degree=2)", r"poly\(a, 3\) \* poly"),
        ("ns(age, c(30, 40))", "as knots="),
        ("ns(age, d=3)", r"ns\(x, df, knots, intercept, Boundary.knots\). It has no d="),
        ("I(age - mean(age, trim=0.1))", "no trim="),
        ("cut(age)", r"cut\(x, breaks"),
        ("cut(age, c(18, 40, 70))", "include.lowest=TRUE"),
        ("cut(w, quantile(w), include.lowest=T)", r"unique\(\)"),
        ("factor(w, labels=c('a', 'b'))", "3 levels, but labels= lists 2"),
        ("I(ordered(w) > 7)", "not one of its ordered levels"),
    ],
)
def test_an_unsupported_spelling_is_told_the_supported_one(trial, term, advice):
    with pytest.raises(cc.DataError, match=advice):
        named.nawt(f"d ~ {term}", trial)
