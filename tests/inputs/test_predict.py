"""New data is read by the same rules as the fitting data, with what the fit learned."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import causalcombo as cc
from tests.inputs.harness import Estimator, make_trial

TRIAL = make_trial()
RIGHT = "age + I(age^2) + center(income) + region + C(w)"


def late(right):
    return Estimator("late_2rd")(TRIAL, right)


@pytest.fixture(scope="module")
def model():
    return late(RIGHT)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.reset_index(drop=True), second.reset_index(drop=True))


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.astype({"age": "int8", "income": "float32", "w": float}),
        lambda t: t.astype({"age": "Int8", "income": object, "region": "string", "w": str}),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.assign(region=pd.Categorical(t["region"], ["West", "South", "North", "East"])),
        lambda t: t.assign(region=" " + t["region"], y=np.nan).drop(columns="d"),
        lambda t: t.iloc[:, ::-1].set_axis(["same"] * len(t)),
        lambda t: t.to_dict("list"),
        pl.from_pandas,
        pa.Table.from_pandas,
    ],
)
def test_any_form_of_the_same_rows(model, change):
    assert_same(model.predict(change(TRIAL)), model.predict(TRIAL))


@pytest.mark.parametrize(
    "right",
    [
        RIGHT,
        "bs(age, df=4) + scale(income)",
        "ns(age, 3) + poly(income, 2)",
        "I(age - age.mean()) + I(income > median(income)) + I(income / np.std(income))",
        "age * region",
    ],
)
def test_one_row_alone_is_predicted_as_among_the_others(right):
    model = late(right)
    assert_same(model.predict(TRIAL.iloc[[17]]), model.predict(TRIAL).iloc[[17]])


@pytest.mark.parametrize("term", ["age.rank()", "pd.qcut(income, 3, labels=False)"])
def test_terms_that_depend_on_the_whole_sample_are_refused(term):
    with pytest.raises(cc.DataError, match="depends on the sample as a whole"):
        late(term).predict(TRIAL.head())


def test_missing_values_give_nan(model):
    holed = TRIAL.head().assign(age=[30, None, 30, 30, 30], region=["East"] * 4 + [None])
    assert model.predict(holed)["effect"].isna().tolist() == [False, True, False, False, True]
    assert model.predict(holed.iloc[[1]])["effect"].isna().all()
    assert model.predict(holed.iloc[:0]).empty


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"region": "West"}, "'region' has the level 'West', which the fit has not seen"),
        ({"w": 4}, "level 4, which the fit has not seen"),
        ({"income": "1,5"}, "'income' looks like numbers"),
        ({"income": "high"}, "'income' must be numeric"),
        ({"age": np.inf}, "'age' is infinite in 5 rows"),
    ],
)
def test_bad_new_data(model, change, message):
    with pytest.raises(cc.DataError, match=message):
        model.predict(TRIAL.head().assign(**change))


def test_a_column_that_new_data_lacks(model):
    with pytest.raises(cc.DataError, match=r"no column 'age' in newdata\. Did you mean 'Age'"):
        model.predict(TRIAL.rename(columns={"age": "Age"}))
