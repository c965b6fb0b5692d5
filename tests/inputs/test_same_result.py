"""Input in every form that must give the clean frame's result."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx

import causalcombo as cc
from tests import named
from tests.cases import in_turn
from tests.inputs.harness import QUICK, RIGHT, Estimator, flat, same

SQUARE = "age + I(age**2) + income"


@pytest.mark.parametrize(
    "dtype", ["int8", "uint8", "int32", "float32", "Int8", "Float64", "int8[pyarrow]", object, str]
)
def test_numeric_dtypes(fit, trial, dtype):
    typed = trial.astype({"age": dtype, "d": dtype})
    same(fit(typed, SQUARE), fit.clean(SQUARE))


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]"])
def test_truth_values_count_as_numbers(fit, trial, dtype):
    plain = trial.assign(a=(trial["age"] > 40) * 1, b=(trial["income"] > 40) * 1)
    expected = fit(plain.assign(both=plain["a"] + plain["b"]), "both")
    same(fit(plain.astype({"a": dtype, "b": dtype, "d": dtype}), "I(a + b)"), expected)
    same(fit(trial, "I((age > 40) + (income > 40))"), expected)


@pytest.mark.parametrize(
    "dtype", [object, "string", "string[pyarrow]", pd.ArrowDtype(pa.string()), "category"]
)
def test_text_dtypes(fit, trial, dtype):
    dummies = trial.assign(n=(trial["region"] == "North") * 1, s=(trial["region"] == "South") * 1)
    same(fit(trial.astype({"region": dtype})), fit(dummies, "age + income + n + s"))


def test_unused_and_reordered_levels(fit, trial):
    levels = ["Atlantis", "South", "North", "East", "West"]
    same(fit(trial.assign(region=pd.Categorical(trial["region"], levels))), fit.clean())


def test_padded_labels_and_blank_text(fit, trial):
    messy = trial.assign(region=trial["region"] + np.where(trial["w"] == 1, " ", ""))
    messy.loc[:9, "region"] = ""
    same(fit(messy), fit(trial.iloc[10:]))


@pytest.mark.parametrize("library", [pl.DataFrame, pa.table])
def test_polars_and_arrow_where_nan_is_missing(fit, trial, library):
    columns = {name: trial[name].tolist() for name in trial}
    columns["income"][:3], columns["region"][3], columns["d"][4] = [np.nan] * 3, None, None
    same(fit(library(columns)), fit(trial.iloc[5:]))


def test_nan_in_an_arrow_column_of_pandas(fit, trial):
    values = pa.array([np.nan, *trial["income"][1:]], from_pandas=False)
    same(fit(trial.assign(income=pd.arrays.ArrowExtensionArray(values))), fit(trial.iloc[1:]))


@pytest.mark.parametrize(
    "labels",
    [
        [False, True],
        [0.0, 1.0],
        ["0", "1"],
        ["no", "yes"],
        ["NO", " Yes"],
        ["FALSE", "true"],
        pd.Categorical(["No", "Yes"], ["Yes", "No"]),
    ],
    ids=str,
)
def test_binary_labels_that_explain_themselves(fit, trial, labels):
    same(fit(trial.assign(d=pd.Series(labels).take(trial["d"]).array)), fit.clean())


def test_binary_labels_in_mixed_case(fit, trial):
    spellings = np.array([["no", "No", "NO"], ["yes", "Yes ", "YES"]])
    same(fit(trial.assign(d=spellings[trial["d"], trial["w"] - 1])), fit.clean())


def test_second_category_is_one(fit, trial):
    labelled = fit(trial.assign(d=pd.Categorical.from_codes(trial["d"], ["Untrained", "Trained"])))
    same(labelled, fit.clean())
    assert "Trained = 1, Untrained = 0" in flat(labelled)


def test_polars_enum_keeps_its_order(fit, trial):
    names = ["Untrained", "Trained"]
    labels = pl.Series("d", [names[k] for k in trial["d"]], dtype=pl.Enum(names))
    same(fit(pl.from_pandas(trial).with_columns(labels)), fit.clean())


@pytest.mark.parametrize(
    ("labels", "treated"), [(["B", "A"], "A"), ([1, 2], 2), ([3, 2], {"d": 2})]
)
def test_treated_names_the_label(fit, trial, labels, treated):
    same(fit(trial.assign(d=np.array(labels)[trial["d"]]), treated=treated), fit.clean())


def test_units_and_origins(fit, trial):
    clean = fit(trial, SQUARE)
    same(fit(trial.assign(income=trial["income"] * 1000), SQUARE), clean)
    same(fit(trial.assign(income=trial["income"] + 1e9), SQUARE), clean, rel=1e-6)
    same(fit(trial.assign(age=trial["age"] + 1950), SQUARE), clean, rel=1e-6)


@pytest.mark.parametrize(
    "index",
    [
        lambda n: np.arange(n) // 3,
        lambda n: np.random.default_rng(0).permutation(n),
        lambda n: [f"id{j}" for j in range(n)],
        lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 7, np.arange(n) % 5]),
    ],
)
def test_any_index(fit, trial, index):
    trial.loc[[4, 100], "income"] = np.nan
    indexed = trial.set_axis(index(len(trial)))
    result = fit(indexed, "age + center(income) + C(region)")
    same(result, fit.clean(without=(4, 100)))
    if fit.name != "sce":
        per_row = result.weights if fit.name == "nawt" else result.predict(indexed)["effect"]
        assert per_row.index.equals(indexed.index)
        assert np.flatnonzero(per_row.isna()).tolist() == [4, 100]


def test_row_order(fit, trial):
    shuffled = trial.sample(frac=1, random_state=0)
    same(fit(shuffled, cluster="g", weights="w"), fit(trial, cluster="g", weights="w"))


@pytest.mark.parametrize("column", ["y", "d", "age", "income", "region", "w", "g"])
def test_missing_values_are_dropped_before_terms_are_learned(fit, trial, column):
    right, options = "center(age) + I(income > 40) + region", {"weights": "w", "cluster": "g"}
    options |= fit.dropping if column == "y" else {}
    holed = trial.assign(**{column: trial[column].mask(trial.index == 7)})
    result = fit(holed, right, **options)
    same(result, fit.clean(right, (7,), **options))
    assert f"with missing values ({column} 1)" in flat(result)
    with pytest.raises(cc.DataError, match=rf"missing values in 1 row \({column} 1\)"):
        fit(holed, right, missing="raise", **options)


def test_missing_values_in_unused_columns(fit, trial):
    same(fit(trial.assign(other=np.nan), missing="raise"), fit.clean())


def test_weights_and_clusters_by_name_or_value(fit, trial):
    expected = fit(trial, weights="w", cluster="g")
    shuffled = trial.sample(frac=1, random_state=0)
    ids = "site " + shuffled["g"].astype(str)
    same(fit(trial, weights=shuffled["w"] * 1e-9, cluster=ids), expected)
    same(fit(trial.assign(g=trial["g"] + 2**60), weights="w", cluster="g"), expected)
    arrays = {name: trial[name].to_numpy() for name in "wg"}
    if fit.name == "late_2rd":
        arrays = {k: {f"regime{z}": v[trial["z"] == z] for z in (0, 1)} for k, v in arrays.items()}
    same(fit(trial, weights=arrays["w"], cluster=arrays["g"]), expected)


def test_outcome_by_value_or_as_a_term(trial):
    nawt = Estimator("nawt")
    for outcome in (trial["y"].to_numpy(), trial["y"].tolist(), trial["y"][::-1], "I(y + 1) - 1"):
        same(nawt(trial, y=outcome), nawt(trial))


def test_zero_weights_drop_rows(fit, trial):
    trial.loc[:19, ["w", "region"]] = 0, "Nowhere"
    same(fit(trial, weights="w"), fit(trial.iloc[20:], weights="w"))


@pytest.mark.parametrize(
    "extra",
    [
        lambda t: 0.1,
        lambda t: "one label",
        lambda t: t["age"],
        lambda t: (t["age"] / 3 - t["income"] / 7).astype("float32"),
    ],
)
def test_redundant_covariates_are_dropped_and_named(fit, trial, extra):
    with pytest.warns(cc.CausalComboWarning, match="collinear.*extra") as caught:
        result = fit(trial.assign(extra=extra), f"{RIGHT} + extra")
    same(result, fit.clean())
    assert caught[0].filename.endswith("harness.py")


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("re74.miss", "re74.miss"),
        ("âge", "âge"),
        ("age in years", "`age in years`"),
        ("401k", "401k"),
        ("class", "class"),
        ("C", "C"),
        ("I", "I"),
        ("log", "log"),
        ("np", "np"),
        ("a~b+[c]^2", "`a~b+[c]^2`"),
    ],
)
def test_awkward_names(fit, trial, name, written):
    right = "{0} + I({0}^2) + log({0}) + np.sqrt(income) + C(region)"
    renamed = trial.rename(columns={"age": name})
    same(fit(renamed, right.format(written)), fit.clean(right.format("age")))


def test_variables_do_not_hide_formula_functions(trial):
    expected = named.nawt("d ~ I(age**2) + log(income) + C(region)", trial, outcome="y")
    C, I, log = 3, np.eye(2), []  # noqa: E741, F841
    same(named.nawt("d ~ I(age**2) + log(income) + C(region)", trial, outcome="y"), expected)


@pytest.mark.parametrize(
    ("term", "column", "fit"),
    in_turn(
        [
            ("I(age^2)", lambda t: t["age"] ** 2),
            ("I(age^2/100 + income)", lambda t: t["age"] ** 2 / 100 + t["income"]),
            ("I(-age^2 + 2^3*income)", lambda t: -(t["age"] ** 2) + 8 * t["income"]),
            ("I(age^-1)", lambda t: 1 / t["age"]),
            ("factor(w)", lambda t: t["w"].astype("category")),
            ("as.factor(w)", lambda t: t["w"].astype("category")),
            ("relevel(factor(w), ref = '3')", lambda t: t["w"].astype("category")),
            ("C(w, Sum)", lambda t: t["w"].astype("category")),
            ("sqrt(age)", lambda t: t["age"] ** 0.5),
            ("log(age, 2)", lambda t: np.log2(t["age"])),
            ("ifelse(age > 40, income, 0)", lambda t: t["income"].where(t["age"] > 40, 0)),
            ("ifelse(age > 40, 'old', 'young')", lambda t: t["age"] > 40),
            ("I((age > 40) == TRUE)", lambda t: t["age"] > 40),
            ("I(age > 30 & income < 45)", lambda t: (t["age"] > 30) & (t["income"] < 45)),
            ("I(!age > 30 | w == 1)", lambda t: (t["age"] <= 30) | (t["w"] == 1)),
            ("I(30 < age < 50)", lambda t: t["age"].between(31, 49)),
            ("I(region %in% c('East', 'a^b'))", lambda t: t["region"] == "East"),
            ("I(age %% 10)", lambda t: t["age"] % 10),
            ("I(5 * age %/% 5)", lambda t: 5 * (t["age"] // 5)),
            ("I((5 * age) %% 7)", lambda t: 5 * t["age"] % 7),
            ("I(income / 2 * age %% 9 %/% 2 * 3)", lambda t: t["income"] * (t["age"] % 9 // 2)),
            ("I(age * w %in% c(1, 3) + 1)", lambda t: t["age"] * (t["w"] != 2)),
            ("pmax(age, income, 45)", lambda t: t[["age", "income"]].max(axis=1).clip(lower=45)),
            ("pmin(age, 40)", lambda t: t["age"].clip(upper=40)),
            ("Q('age')", lambda t: t["age"]),
        ],
        QUICK,
    ),
)
@pytest.mark.doubtful
def test_r_habits(fit, trial, term, column):
    same(fit(trial, f"income + {term}"), fit(trial.assign(made=column), "income + made"))


def test_dot_leaves_out_the_columns_with_a_role(fit, trial):
    frame = trial.drop(columns="z") if fit.name == "nawt" else trial
    expected = fit(trial, weights="w", cluster="g")
    same(fit(frame, ".", weights="w", cluster="g"), expected)
    same(fit(frame, ".", weights=trial["w"].rename(None), cluster=trial["g"]), expected)
    same(fit(frame, ". - w - g - income"), fit(trial, "age + region"))


def test_the_callers_functions_and_constants(trial):
    cutoff = 40

    def above(values, edge):
        return np.maximum(values - edge, 0)

    arms = [cc.Regime(part, uptake=part) for _, part in trial.groupby("z")][::-1]
    trial["made"] = above(trial["age"], cutoff)
    made = [cc.Regime(part, uptake=part) for _, part in trial.groupby("z")][::-1]
    own = named.nawt("d ~ above(age, cutoff)", trial, outcome="y")
    same(own, named.nawt("d ~ made", trial, outcome="y"))
    assert "cutoff is your variable, 40" in flat(own)
    same(
        named.sce("y ~ above(age, cutoff) + [d ~ z]", trial), named.sce("y ~ made + [d ~ z]", trial)
    )
    own = cc.late_2rd("y ~ above(age, cutoff)", *arms, treatment="d", basis="linear")
    expected = cc.late_2rd("y ~ made", *made, treatment="d", basis="linear")
    cutoff = 0
    assert own.predict(trial)["effect"].tolist() == approx(
        expected.predict(trial)["effect"].tolist()
    )


def test_samples_share_one_encoding(trial):
    def estimate(one, zero):
        regimes = cc.Regime(one, uptake=one), cc.Regime(zero, uptake=zero)
        return cc.late_2rd(f"y ~ {RIGHT}", *regimes, treatment="d", basis="linear")

    one, zero = trial[trial["z"] == 1], trial[trial["z"] == 0]
    other = zero.iloc[:, ::-1].assign(
        region=pd.Categorical(zero["region"], ["West", "South", "North", "East"]),
        d=np.where(zero["d"], "yes", "no"),
    )
    same(estimate(pl.from_pandas(one), other), estimate(one, zero))


def test_the_frame_is_never_modified(fit, trial):
    messy = trial.astype({"age": "int8", "region": "category", "income": object})
    messy.loc[3, "y"] = np.nan
    before = messy.copy(deep=True)
    fit(messy, f"{SQUARE} + C(region)", weights="w", cluster="g").summary()
    pd.testing.assert_frame_equal(messy, before)
