"""Outcomes that are lost at rates which differ by block, in the plain calls."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import causalcombo as cc

CALLS = {
    "nawt": lambda y, data, **more: cc.nawt("t ~ x", data, outcome=y, estimand="ATE", **more),
    "sce": lambda y, data, **more: cc.sce(f"{y} ~ x + [d ~ t]", data, **more),
}


@cache
def trial(n=3000):
    """Half of the blocks have high outcomes and early events, and lose most of their treated."""
    rng = np.random.default_rng(0)
    b, t, x = rng.integers(10, size=n), rng.integers(2, size=n), rng.normal(size=n)
    high = b < 5
    y = np.where(high & (t == 1) & (rng.random(n) < 0.6), np.nan, 3 * high + rng.normal(size=n))
    event = rng.exponential(1 / np.where(high, 1.5, 0.15))
    end = rng.exponential(1 / np.where(high & (t == 1), 1.5, 0.05))
    times = {"time": np.minimum(event, end), "ended": event < end}
    return pd.DataFrame({"b": b, "t": t, "d": t, "x": x, "y": y, **times})


@pytest.mark.parametrize("name", CALLS)
def test_missing_outcomes_leave_the_blocks_in_balance(name):
    fit = CALLS[name]("y", trial(), blocks="b")
    assert abs(fit.effect) < 2 * fit.se < 0.1


def test_without_covariates_each_block_counts_by_all_whom_it_enrolled():
    data = trial()
    cells = data.groupby(["b", "t"])["y"].agg(["mean", "var", "count"]).unstack()
    shares = data["b"].value_counts(normalize=True)
    fit = cc.nawt("t ~ 1", data, outcome="y", estimand="ATE", blocks="b")
    assert fit.effect == approx(shares @ (cells["mean"][1] - cells["mean"][0]))
    variance = shares**2 @ (cells["var"] / cells["count"]).sum(axis=1)
    assert fit.se == approx(variance**0.5, rel=0.01)


@pytest.mark.parametrize("name", CALLS)
def test_a_pair_that_loses_an_outcome_is_left_out(name):
    data = trial().head(400).assign(b=np.arange(400) // 2, t=np.arange(400) % 2).eval("d = t")
    whole = data[data.groupby("b")["y"].transform("count") == 2]
    with pytest.warns(cc.CausalComboWarning):
        fit = CALLS[name]("y", data, blocks="b")
    assert fit.effect == approx(CALLS[name]("y", whole, blocks="b").effect)


@pytest.mark.parametrize("name", CALLS)
def test_censoring_may_differ_by_block(name):
    fit = CALLS[name]("Surv(time, ended)", trial(), blocks="b", horizon=1)
    assert abs(fit.effect) < 2 * fit.se < 0.05


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
def test_a_covariate_of_the_competing_event_stays_in_the_model_of_censoring():
    rng, n = np.random.default_rng(0), 8000
    x, t = rng.uniform(-1.7, 1.7, n), rng.integers(2, size=n)
    hazards = [0.5 * np.exp(1.5 * x) * np.where(t, 1, 0.1), 0.6 + 0 * x, 0.4 * np.exp(2 * x)]
    ends = rng.exponential(1 / np.array(hazards))
    data = pd.DataFrame({"x": x, "t": t, "d": t, "time": ends.min(0), "cause": ends.argmin(0)})
    fit = CALLS["sce"]("Surv(time, cause == 1, competing=cause == 2)", data, horizon=2)
    assert abs(fit.effect) < 2 * fit.se < 0.03
