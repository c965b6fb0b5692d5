"""The rules for input hold under the calls that name no model."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import causalcombo as cc
from tests.inputs.harness import PLAIN, make_trial, same
from tests.inputs.test_read_once import restless

TRIAL = make_trial(300).assign(score=lambda t: t.g % 10 / 10)
RIGHT = "age + region + I(score <= 0.3)"
OPTIONS = {"weights": "w", "cluster": "g"}
LABELS = {0: "Placebo", 1: "Drug"}
DRESSED = {
    "shuffled, with another index": lambda t: t.sample(frac=1, random_state=0).set_index("income"),
    "nullable": lambda t: t.convert_dtypes(),
    "Arrow in pandas": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "single precision": lambda t: t.astype(dict.fromkeys(["y", "age", "score"], "float32")),
    "text": lambda t: pd.read_csv(io.StringIO(t.to_csv()), dtype=str).astype({"z": int}),
    "sorted labels": lambda t: t.assign(d=t.d.map(LABELS).astype("category")),
    "other units": lambda t: t.assign(age=12 * t.age, w=t.w / 7),
    "rows that are no use": lambda t: pd.concat([t, t[:9].assign(w=0), t[:9].assign(age=np.nan)]),
    "polars": pl.from_pandas,
}


@pytest.fixture(scope="module", params=PLAIN, ids=lambda estimator: estimator.name)
def plain(request):
    return request.param, request.param(TRIAL, RIGHT, **OPTIONS)


@pytest.mark.parametrize("dress", DRESSED.values(), ids=DRESSED)
def test_the_same_people_give_the_same_result(plain, dress):
    fit, expected = plain
    same(fit(dress(TRIAL), RIGHT, **OPTIONS), expected, rel=1e-6)


@pytest.mark.parametrize("fit", PLAIN[:2], ids=lambda estimator: estimator.name)
def test_a_lazy_frame_with_missing_outcomes_is_read_once(fit):
    runs, data = [], TRIAL.assign(y=TRIAL.y.mask(TRIAL.index % 9 == 0))
    same(fit(restless(data, runs), RIGHT), fit(data, RIGHT), rel=1e-6)
    assert len(runs) == 1
    with pytest.raises(cc.DataError, match="Name a column, or collect"):
        fit(restless(data), RIGHT, weights=data.w.to_numpy())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"region": lambda t: t.region.mask(t.index < 9, "north")}, {}, "differ only in case"),
        ({"g": lambda t: t.g + 1e17}, {"cluster": "g"}, "too long to be exact"),
        ({"d": lambda t: (t.d + 1).astype("category")}, {}, "nothing says which"),
        ({"y": lambda t: t.y.astype(str).mask(t.index < 9, ".")}, {}, "na_values"),
        ({}, {"by": "I(y > 8)"}, "by="),
    ],
)
def test_two_readings_are_refused(plain, change, options, message):
    with pytest.raises(cc.DataError, match=message):
        plain[0](TRIAL.assign(**change), RIGHT, **options)
