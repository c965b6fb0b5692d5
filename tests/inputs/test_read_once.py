"""A lazy frame may give its rows in any order, so no two readings are matched by position."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import causalcombo as cc
from tests import named
from tests.inputs.harness import Estimator, same


def restless(frame, runs=None, fraction=1.0):
    """Each run of this query has another order."""
    runs = [] if runs is None else runs

    def shuffle(rows):
        runs.append(None)
        return rows.sample(fraction=fraction, shuffle=True, seed=len(runs))

    return pl.from_pandas(frame).lazy().map_batches(shuffle, predicate_pushdown=False)


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"trim": (0.35, 0.6)},
        {"trim": (0.35, 0.6), "attrition": "~ income"},
        {"trim": (0.3, 0.7), "by": "region"},
        {"blocks": "b"},
        {"blocks": "b", "outcome": "Surv(income, w > 1)", "horizon": 40},
    ],
    ids=str,
)
def test_a_fit_runs_the_query_once(trial, options):
    trial = trial.assign(b=trial.index // 4, y=trial.y.mask(trial.index % 9 == 0))
    runs, options = [], {"outcome": "y", "estimand": "ATE"} | options
    found, expected = (named.nawt("d ~ age", d, **options) for d in (restless(trial, runs), trial))
    np.testing.assert_allclose([found.params, found.bse], [expected.params, expected.bse])
    # Groups are first found by their labels.
    assert len(runs) == 1 + ("by" in options)


def test_two_samples_that_are_one_query_stay_linked(trial):
    def fit(make):
        arms = [make(trial[trial.z == z]) for z in (1, 0)]
        regimes = [cc.Regime(arm, uptake=arm) for arm in arms]
        return cc.late_2rd("y ~ age", *regimes, treatment="d", basis="linear")

    same(fit(restless), fit(pd.DataFrame))


@pytest.mark.doubtful
def test_a_question_finds_its_columns_by_value(trial):
    found, expected = (named.nawt("d ~ age", d, outcome="y") for d in (restless(trial), trial))
    pd.testing.assert_frame_equal(found.balance("income"), expected.balance("income"))
    with pytest.raises(cc.DataError, match="gave other rows"):
        named.nawt("d ~ age", restless(trial, fraction=0.9), outcome="y").balance("income")


@pytest.mark.parametrize("role", ["weights", "cluster", "strata", "by"])
@pytest.mark.parametrize("kind", [np.array, list, pd.Series, pl.Series, pa.array])
def test_an_array_beside_a_lazy_frame_is_refused(trial, role, kind):
    for lazy in (restless(trial), duckdb.from_df(trial)):
        for name in ("nawt", "sce"):
            with pytest.raises(cc.DataError, match="Name a column, or collect"):
                Estimator(name)(lazy, **{role: kind(trial.w.tolist())})


def test_so_it_is_beside_one_of_several_samples(trial):
    regimes = [cc.Regime(arm, uptake=arm) for arm in (restless(trial), trial)]
    with pytest.raises(cc.DataError, match="Name a column, or collect"):
        cc.late_2rd("y ~ 1", *regimes, treatment="d", weights={"regime1": trial.w.to_numpy()})
