"""Input that must be refused with its cause and a remedy."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import causalcombo as cc
from tests import named
from tests.inputs.harness import RIGHT, same


def refuses(message, call, *args, **options):
    with pytest.raises(cc.DataError, match=message):
        call(*args, **options)


@pytest.mark.parametrize("right", ["incme", "log(incme)", "I(`incme` + 1)", "age - incme"])
def test_unknown_column(fit, trial, right):
    refuses("no column 'incme'.*Did you mean 'income'", fit, trial, right)


def test_unknown_option_or_function(fit, trial):
    refuses("'boostrap'.*Did you mean 'bootstrap'", fit, trial, cov_type="boostrap")
    refuses("Did you mean 'raise'", fit, trial, missing="rais")
    refuses("no column 'ww'.*Did you mean 'w'", fit, trial, weights="ww")
    refuses("sqr.*Did you mean 'sqrt'", fit, trial, "sqr(age)")
    refuses("seed must be a whole number", fit, trial, seed=None)
    refuses("n_jobs must be", fit, trial, n_jobs=0)


@pytest.mark.parametrize("labels", [["A", "B"], [1, 2], [-1, 1]])
def test_binary_labels_need_treated(fit, trial, labels):
    coded = trial.assign(d=np.array(labels)[trial["d"]])
    refuses(
        f"'d' has the values {labels[0]!r} and {labels[1]!r}.*treated=.* or treated=", fit, coded
    )
    refuses("treated='C' is not a value of 'd'", fit, coded, treated="C")


def test_binary_with_one_or_three_values(fit, trial):
    refuses(r"has 1 \('A': 900 rows\)", fit, trial.assign(d="A"))
    trial.loc[:4, "d"] = 9
    refuses(r"has 3 \(0: \d+ rows, 1: \d+ rows, 9: 5 rows\). If 9 means missing", fit, trial)


@pytest.mark.parametrize("column", ["income", "y", "w"])
@pytest.mark.parametrize("example", ["1,5", "1 200", "$300", ".", "12%", "unknown"])
def test_numbers_stored_as_text(fit, trial, column, example):
    text = trial.astype({column: str})
    text.loc[5, column] = example
    with pytest.raises(cc.DataError) as caught:
        fit(text, weights="w")
    assert f"{column!r} looks like numbers" in str(caught.value)
    assert f"{example!r} in 1 row" in str(caught.value)


def test_a_whole_column_of_decimal_commas(fit, trial):
    text = trial.assign(income=trial["income"].map("{:.3f}".format).str.replace(".", ","))
    refuses("'income' looks like numbers.*decimal=','", fit, text)


def test_labels_that_differ_in_case(fit, trial):
    trial.loc[::2, "region"] = trial["region"].str.lower()
    refuses("'region' has labels that differ only in case.*'East' and 'east'", fit, trial)


@pytest.mark.parametrize(
    "slip",
    [
        "East.",
        # Earlier versions of pandas stop reading at that byte, and so find the clean label.
        pytest.param("East\0", marks=pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2")),
        "<b>East</b>",
        "**East**",
        "\x1b[31mEast\x1b[0m",
        "East\u200b",
        "\uff25ast",
    ],
)
def test_labels_that_differ_by_a_slip(fit, trial, slip):
    trial.loc[0, "region"] = slip
    refuses("'region' has labels that differ only in", fit, trial)


def test_values_that_are_not_finite(fit, trial):
    young = int((trial["age"] == 18).sum())
    refuses(rf"'log\(age - 18\)' is infinite in {young} rows", fit, trial, "log(age - 18)")
    refuses(rf"'sqrt\(age - 19\)' is not a number in {young} rows", fit, trial, "sqrt(age - 19)")
    for column in ("y", "income", "w"):
        broken = trial.assign(**{column: np.r_[np.inf, trial[column][1:]]})
        refuses(f"'{column}' is infinite in 1 row", fit, broken, weights="w")
    refuses("'income' reaches .* Rescale", fit, trial.assign(income=trial["income"] * 1e200))


def test_impossible_weights_clusters_and_sizes(fit, trial):
    refuses("'w' are negative in", fit, trial.assign(w=trial["w"] - 2), weights="w")
    refuses("all weights are zero", fit, trial.assign(w=0), weights="w")
    refuses("only one cluster", fit, trial.assign(g="all"), cluster="g")
    refuses("No rows are left.*income", fit, trial.assign(income=np.nan))
    refuses("has no rows", fit, trial.iloc[:0])
    refuses(r"more columns \(\d+\) than .* rows \(12\)", fit, trial[:12], "C(age) * income")
    refuses("lacks 1 row", fit, trial, weights=trial["w"][1:])
    refuses("one value for each|One array", fit, trial, weights=np.ones(3))


@pytest.mark.parametrize("share", [0, -0.1, 1.2, 31, np.nan])
def test_share_out_of_range(trial, share):
    refuses("share", cc.Regime, trial, treated=trial, share=share)


@pytest.mark.parametrize(("right", "name"), [("y", "y"), ("age:d", "d"), ("I(y > 8)", "y")])
def test_outcome_or_treatment_among_the_covariates(fit, trial, right, name):
    refuses(f"'{name}' is also among the covariates", fit, trial, f"age + {right}")


def test_outcome_among_the_covariates_under_another_name(fit, trial):
    refuses("also among the covariates, as 'copy'", fit, trial.assign(copy=trial["y"]), "copy")


@pytest.mark.parametrize("right", ["tenure", "log(tenure)", "I(age * tenure)", "I(trial.age)"])
@pytest.mark.parametrize("kind", [np.array, list, pd.Series])
def test_a_variable_never_stands_in_for_a_column(trial, right, kind):
    tenure = kind(trial["age"])  # noqa: F841
    arms = [cc.Regime(part, uptake=part) for _, part in trial.groupby("z")]
    with pytest.raises(cc.DataError, match="no column 't"):
        named.nawt(f"d ~ {right}", trial)
    with pytest.raises(cc.DataError, match="no column 't"):
        named.sce(f"y ~ {right} + [d ~ z]", trial)
    with pytest.raises(cc.DataError, match="no column 't"):
        cc.late_2rd(f"y ~ {right}", *arms, treatment="d")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("age - 1", "intercept"),
        ("0 + age", "intercept"),
        ("age^2", r"Write I\(age\^2\)"),
        ("age income", "'income' is out of place"),
        ("age | region", r"C\(group\)"),
        ("log(age", "never closed"),
        ("(age + income", "never closed|on its own"),
        ("age ~ income", "exactly one ~"),
        ("2 * age", "number 2 is no term"),
        ("I(age +)", "Cannot read the term"),
        ("I(3)", "uses no column"),
        ("mean(age)", "one value per row"),
        ("log(region)", "'region' holds labels"),
        ("sqrt(age, income)", "takes 1 argument"),
        ("I((age - 18) / (age - 18) > 0.5)", r"condition is not a number in \d+ rows"),
        ("ifelse(log(age - 20), 1, 0)", "condition is not a number"),
        ("I(region > 'North')", "holds labels"),
        ("ifelse(is.na(age), 0, age)", "looks for missing values"),
        ("pd.cut(age, [30, 40, 50])", "gives no category"),
        ("C(region, Treatment('West'))", "do not fit its levels"),
        ("when", "dates"),
        ("age.sort_values()", "reorders"),
    ],
)
def test_formulas_that_cannot_mean_what_was_meant(fit, trial, right, message):
    refuses(message, fit, trial.assign(when=pd.Timestamp("2020-01-01")), right)


def test_dates_never_become_dummies(fit, trial):
    days = pd.to_datetime("2020-01-01") + pd.to_timedelta(trial["w"], "D")
    for column in (days.dt.date, days.dt.to_period("D")):
        refuses("'when' holds dates", fit, trial.assign(when=column), "when")
        same(fit(trial.assign(when=column), "C(when)"), fit(trial, "C(w)"))
    slipped = trial.assign(age=[days[0].to_pydatetime(), *trial["age"][1:]])
    refuses(r"'age' mixes dates, such as 2020.*\(1 row of dates", fit, slipped)


def test_a_number_with_one_value_label(fit, trial):
    coded = trial.assign(w=pd.Categorical(trial["w"]).rename_categories({3: "3 or more"}))
    refuses("all numbers except '3 or more'", fit, coded, "w")
    same(fit(coded, "C(w)"), fit(trial, "C(w)"))


def test_an_arrow_dictionary_has_no_order_unless_it_says_so(fit, trial):
    table = pa.Table.from_pandas(trial.drop(columns="d"))
    for ordered in (False, True):
        labels = pa.DictionaryArray.from_arrays(trial["d"], ["b", "a"], ordered=ordered)
        if ordered:
            same(fit(table.append_column("d", labels)), fit(trial))
        else:
            refuses("nothing says which", fit, table.append_column("d", labels))


def test_cluster_is_one_way(trial):
    refuses("two-way clustering, pass a list", named.nawt, "d ~ age", trial, cluster="g + w")


def test_dot_with_an_outcome_made_outside_the_frame(trial):
    frame = trial[["y", "d", "age"]]
    expected = named.nawt("d ~ age", frame, outcome="y / 1000")
    same(named.nawt("d ~ .", frame, outcome=frame["y"] / 1000), expected)
    with pytest.raises(cc.DataError, match=r"made from \(y, age\). Give it as a column"):
        named.nawt("d ~ .", frame, outcome=frame["y"].to_numpy() / 1000, estimand="ATO")


def test_frames_of_the_wrong_shape(trial):
    refuses("must be a pandas, polars or Arrow", named.nawt, "d ~ age", trial.to_numpy())
    refuses("2 columns named 'age'", named.nawt, "d ~ age", trial[["d", "age", "age"]])
    refuses("in the index", named.nawt, "d ~ age", trial.set_index("age"))
    refuses("must be text", named.nawt, trial, "d ~ age")


def test_no_first_stage(trial):
    twice = pd.concat([trial.assign(z=0), trial.assign(z=1)], ignore_index=True)
    arms = [cc.Regime(part, uptake=part) for _, part in twice.groupby("z")]
    with pytest.raises(cc.EstimationError, match="does not move"):
        named.sce("y ~ age + [d ~ z]", twice)
    with pytest.raises(cc.EstimationError, match="differ"):
        cc.late_2rd("y ~ age", *arms, treatment="d")


def test_a_weak_first_stage_warns(trial):
    trial["z"] = np.where(trial.index < 80, trial["z"], trial.index % 2)
    arms = [cc.Regime(part, uptake=part) for _, part in trial.groupby("z")]
    with pytest.warns(cc.CausalComboWarning) as caught:
        named.sce("y ~ 1 + [d ~ z]", trial)
        cc.late_2rd("y ~ 1", *arms, treatment="d")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "weak" in messages
    assert "barely differ" in messages


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("C(id)", r"2,000 design columns; the term C\(id\) takes 2,699"),
        ("C(age):C(g)", r"2,000 design columns; the term C\(age\):C\(g\)"),
        ("poly(age, 100000)", "2,000 design columns; the term poly"),
        ("*".join(f"I(age + {j})" for j in range(40)), r"2,000 design columns; the term I\(age"),
        (" + ".join([RIGHT] * 1000), "over the limit of 20,000"),
        ("(" * 500 + "age" + ")" * 500, "nest more than"),
    ],
    ids=["identifier", "interaction", "degree", "product", "length", "depth"],
)
def test_size_limits(fit, trial, right, message):
    large = pd.concat([trial] * 3, ignore_index=True)
    refuses(message, fit, large.assign(id=large.index), right)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
def test_an_identifier_is_refused_before_its_matrix_is_allocated():
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
import numpy as np, pandas as pd, causalcombo as cc
n = 500_000
data = pd.DataFrame({"t": np.arange(n) % 2, "id": np.arange(n), "a": np.arange(n) % 1500})
for right in ("C(id)", "C(a):C(a + 1)", "C(id // 2)"):
    try:
        cc.nawt("t ~ " + right, data)
    except cc.DataError as error:
        print(error)
"""
    prefix = "import os; os.environ['OPENBLAS_NUM_THREADS'] = '1'"
    done = subprocess.run([sys.executable, "-c", prefix + script], capture_output=True, text=True)
    assert done.stdout.count("limit of 2,000 design columns") == 3, done.stderr


def test_an_outcome_of_labels_gets_a_call_that_works():
    data = cc.datasets.simulate_kang_schafer(500).eval("high = y > 210")
    data["job"] = data.high.map({True: "found", False: "none"})
    with pytest.raises(cc.DataError, match=r"write I\(job == 'found'\)") as caught:
        named.nawt("t ~ x1", data, outcome="job")
    term = str(caught.value).partition("write ")[2].rstrip(".")
    fits = [named.nawt("t ~ 1", data, outcome=outcome) for outcome in (term, "high")]
    assert fits[0].effect == fits[1].effect
