"""Slips in declaring a table, on real studies, and sound tables that resemble them."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from causaldata import nhefs, thornton_hiv
from pytest import approx

import causalcombo as cc
from tests import named

KEYS = ["qsmk", "sex", "race", "education"]
QUIT = "qsmk ~ sex + race + C(education)"


@pytest.fixture(scope="module")
def smokers():
    return nhefs.load_pandas().data.dropna(subset="wt82_71").astype({"death": float})


@pytest.fixture(scope="module")
def saved(smokers):
    return cc.collapse(smokers, KEYS, ["wt82_71", "death", "age"]).frame


def test_the_sd_of_another_outcome(saved):
    with pytest.raises(cc.DataError, match="sd='wt82_71_sd' belongs to 'wt82_71' and not"):
        named.nawt(QUIT, cc.Cells(saved, sd="wt82_71_sd"), outcome="death")


@pytest.mark.doubtful
def test_an_undeclared_mean_as_a_covariate(saved):
    with pytest.raises(cc.DataError, match=r"'age' has 'age_sd' beside it.* make cells by its"):
        named.nawt("qsmk ~ sex + age", cc.Cells(saved, sd="death_sd"), outcome="death")


@pytest.mark.parametrize("name", ["wt82_71_sd", "wt82_71_std", "SD_wt82_71", "wt82_71.sd"])
def test_a_forgotten_sd_in_small_cells(smokers, name):
    table = cc.collapse(smokers, [*KEYS, "age"], "wt82_71").frame
    assert table.n.mean() < 3
    with pytest.raises(cc.DataError, match=f"pass sd={{'wt82_71': '{name}'}}"):
        named.nawt(QUIT, cc.Cells(table.rename(columns={"wt82_71_sd": name})), outcome="wt82_71")


def test_a_standardised_score_is_no_sd(smokers):
    rows = smokers.assign(n=1 + smokers.index % 2, wt82_71_sd=smokers.wt82_71 / 8)
    assert named.nawt(QUIT, rows, outcome="wt82_71").nobs == len(rows)
    assert named.nawt(QUIT, cc.Cells(rows), outcome="wt82_71").nobs == rows.n.sum()


@pytest.mark.parametrize("outcome", ["death", "wt71"])
@pytest.mark.parametrize("more", [[], ["age"]], ids=len)
@pytest.mark.parametrize("sd", [None, "s"])
@pytest.mark.doubtful
def test_totals_for_means(smokers, outcome, more, sd):
    groups = smokers.groupby(KEYS + more, observed=True)[outcome]
    table = groups.agg(n="size", y="sum", s="std").reset_index()
    with pytest.raises(cc.DataError, match="'y' grows with the count"):
        named.nawt(QUIT, cc.Cells(table, sd=sd), outcome="y")
    assert named.nawt(QUIT, cc.Cells(table, sd={"y": "s"}), outcome="y").nobs == len(smokers)
    means = cc.Cells(table.assign(y=table.y / table.n), sd="s")
    right = named.nawt(QUIT, smokers, outcome=outcome)
    assert named.nawt(QUIT, means, outcome="y").se == approx(right.se)


def test_totals_within_clusters():
    rows = thornton_hiv.load_pandas().data.dropna(subset=["got", "any", "villnum"])
    table = rows.groupby(["villnum", "any"]).got.agg(n="size", got="sum").reset_index()
    options = {"outcome": "got", "cluster": "villnum"}
    with pytest.raises(cc.DataError, match="'got' grows with the count"):
        named.nawt("any ~ 1", cc.Cells(table), **options)
    means = cc.Cells(table.assign(got=table.got / table.n, got_sd=0.5))
    assert named.nawt("any ~ 1", means, **options).se == approx(
        named.nawt("any ~ 1", rows, **options).se
    )


def test_a_common_outcome_is_no_total():
    # High ratings are the most frequent, so the outcome rises with the count.
    rng = np.random.default_rng(0)
    rating = rng.choice(np.arange(1, 6), 20_000, p=np.arange(1, 6) / 15)
    rows = pd.DataFrame(
        {"x": rng.integers(6, size=20_000), "d": np.arange(20_000) % 2, "y": rating}
    )
    cells = cc.collapse(rows, ["x", "d", "y"])
    assert cells.frame.y.corr(cells.frame.n) > 0.9
    assert named.nawt("d ~ x", cells, outcome="y").se == approx(
        named.nawt("d ~ x", rows, outcome="y").se
    )


def test_a_table_as_a_plain_frame(saved):
    table = saved.astype(dict.fromkeys(KEYS, int))
    for frame in (table, pl.from_pandas(table)):
        with pytest.raises(cc.DataError, match="like a table of cells"):
            named.nawt("qsmk ~ sex", frame, outcome="death")
    for frame in (table, pl.from_pandas(table), duckdb.from_df(table)):
        with pytest.raises(cc.DataError, match="like a table of cells"):
            cc.collapse(frame, "qsmk", "death")


def test_two_regimes_on_one_table(rows):
    cells = cc.collapse(rows, ["z", "d", "age", "sex"], "y")
    table = cells.frame
    parts = (cc.Cells(table[table.z == z], cells.count, cells.sd) for z in (1, 0))
    arguments = "y ~ age + sex", *(cc.Regime(part, uptake=part) for part in parts)
    options = {"treatment": "d", "basis": "linear"}
    with pytest.raises(cc.DataError, match="makes each cell one cluster"):
        cc.late_2rd(*arguments, cluster=table.index.to_series(), **options)
    fit = cc.late_2rd(*arguments, **options)
    assert fit.mean_effect(cells).effect == approx(fit.mean_effect(rows).effect)
    with pytest.raises(cc.DataError, match="newdata has the columns 'n', 'y' and 'y_sd'"):
        fit.mean_effect(table)


@pytest.mark.parametrize("outcome", ["`net gain`", 'Q("net gain")', "Q('net gain')"])
@pytest.mark.parametrize("sd", ["s", {"net gain": "s"}], ids=str)
def test_a_quoted_name_is_no_function(smokers, saved, outcome, sd):
    table = saved.rename(columns={"wt82_71": "net gain", "wt82_71_sd": "s"})
    right = named.nawt(QUIT, smokers, outcome="wt82_71")
    assert named.nawt(QUIT, cc.Cells(table, sd=sd), outcome=outcome).se == approx(right.se)
