"""Fits are matched on the evidence of their data, or refused."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import causalcombo as cc
from tests import named
from tests.inputs.harness import make_trial

DATA = make_trial(900).assign(id=np.arange(1, 901), h=np.arange(900) % 45)
OTHER = make_trial(900, seed=5).assign(id=DATA.id)


def plain(data=DATA, formula="d ~ age + income", outcome="y", **options):
    return named.nawt(formula, data, outcome=outcome, **options)


def cov(*fits, **options):
    return cc.joint(list(fits), **options).cov_params().to_numpy()


def test_the_same_rows_under_another_index_are_refused():
    first = plain()
    for index in (DATA.id, DATA.id + 5000, "p" + DATA.id.astype(str)):
        second = pickle.loads(pickle.dumps(plain(DATA.set_index(index))))
        with pytest.raises(cc.DataError, match="without resetting its index"):
            cov(first, second)


@pytest.mark.parametrize("formula", ["d ~ 1", "d ~ age"])
def test_slices_that_agree_by_design_are_not_matched_on_a_reset_index(formula):
    data = DATA[["y"]].assign(d=DATA.id % 2, age=DATA.id // 2 % 5, wave=DATA.id % 10)
    parts = (part.reset_index(drop=True) for part in (data[:600], data[200:800]))
    with pytest.raises(cc.DataError, match="data differ"):
        cov(*(plain(part, formula) for part in parts))


@pytest.mark.parametrize("size", [900, 20_000])
def test_the_same_people_in_another_order_and_index_are_refused(size):
    data = make_trial(size)
    moved = data.sample(frac=0.8, random_state=0).set_axis(size + np.arange(0.8 * size).astype(int))
    with pytest.raises(cc.DataError, match="same rows under other index labels"):
        cc.joint([plain(data), plain(moved)])


@pytest.mark.parametrize("text", [False, True])
def test_unrelated_studies_with_the_same_ids_are_not_merged(text):
    index = "p" + DATA.id.astype(str) if text else DATA.id
    with pytest.raises(cc.DataError, match=r"data differ.*independent=True"):
        cc.joint([plain(DATA.set_index(index)), plain(OTHER.set_index(index))])


def test_a_later_wave_and_fits_without_a_common_variable_are_accepted():
    later = DATA.assign(y=OTHER.y, age=DATA.age + 1, income=OTHER.income)
    waves = [plain(frame.set_index("id")) for frame in (DATA, later)]
    apart = [plain(formula="d ~ 1"), plain(formula="z ~ 1", outcome="income")]
    for fits in (waves, apart):
        assert cov(*fits) == approx(cov(*fits, independent=False)) and cov(*fits)[0, 1]


def test_shared_rows_must_have_the_same_cluster_ids():
    def both(first, second):
        return cov(plain(cluster=first), plain(DATA[100:400], "d ~ 1", cluster=second))

    ids = DATA.g[100:400]
    assert both("g", ids.to_numpy()) == approx(both("g", "g"))
    for ways in (("g", 99 - ids), ("g", pd.factorize(ids)[0]), (["g", "h"], ["h", "g"])):
        with pytest.raises(cc.DataError, match=r"other ids.*the same cluster="):
            both(*ways)


def test_recoded_strata_are_the_same_strata_and_other_ones_are_refused():
    data = DATA.assign(y=DATA.y.mask(DATA.id % 3 == 0) + DATA.d * (DATA.h % 3))
    first, second = (plain(data, strata=ids.to_numpy()) for ids in (data.h % 3, 2 - data.h % 3))
    assert cov(first, second) == approx(first.se**2)
    with pytest.raises(cc.DataError, match="divide the same rows in different ways"):
        cc.joint([first, plain(data, strata=data.g.to_numpy() % 3)])


def test_clusters_are_shared_without_rows_if_one_column_names_them():
    halves = DATA[:450], DATA[450:]
    groups = plain(cluster="g", by="id > 450").cov_params().to_numpy()
    assert cov(*(plain(half, cluster="g") for half in halves)) == approx(groups)
    recoded = [plain(half, cluster=half.g.to_numpy() + 1) for half in halves]
    with pytest.raises(cc.DataError, match=r"one column.*independent=False.*independent=True"):
        cov(*recoded)
    assert cov(*recoded, independent=False) == approx(groups)


@pytest.mark.parametrize("shift", [0, 100])
def test_unrelated_studies_with_clusters_are_refused(shift):
    with pytest.raises(cc.DataError, match=r"data differ.*independent=True"):
        cov(plain(cluster="g"), plain(OTHER.assign(g=OTHER.g + shift), cluster="g"))


def test_overlapping_subsets_without_an_index_are_matched_on_trusted_clusters():
    parts = DATA[:600], DATA[200:]
    expected = cov(*(plain(part, cluster="g") for part in parts))
    fits = [plain(pl.from_pandas(part), cluster="g") for part in parts]
    with pytest.raises(cc.DataError, match="independent=False"):
        cov(*fits)
    assert cov(*fits, independent=False) == approx(expected)


IMPUTED = DATA.assign(income=DATA.income.mask(DATA.id % 3 == 0, OTHER.income))
ARMS = np.where(DATA.d, "drug", "control")


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda: plain(IMPUTED, "z ~ age + income"), "the treatment 'z'"),
        (lambda: plain(IMPUTED, treated=0), r"\(0 against 1\)"),
        (lambda: plain(IMPUTED.assign(d=1 - DATA.d)), "unrelated or the reverse"),
        (lambda: plain(OTHER[:-1]), "others, going by their data"),
        (lambda: plain(IMPUTED, cluster="g"), "no clusters"),
        (lambda: plain(IMPUTED, weights="w"), "no weights"),
        (lambda: plain(IMPUTED, "d ~ age"), "the covariates age\\."),
        (lambda: plain(IMPUTED, "d ~ age + w"), "the covariates age, w"),
    ],
)
def test_pool_refuses_what_is_not_one_analysis(second, message):
    with pytest.raises(cc.DataError, match=message):
        cc.pool([plain(), second()])


def test_pool_looks_at_codings_clusters_and_rows_inside_groups_too():
    coded = [plain(DATA.assign(d=ARMS), by="region", treated=one) for one in ("drug", "control")]
    clustered = [plain(cluster=ids.to_numpy() + 1) for ids in (DATA.g, DATA.h)]
    for fits, message in [
        (coded, "'control' against 'drug'"),
        (clustered, "divide the rows otherwise"),
        (list(coded[0].fits.values()), "other rows"),
    ]:
        with pytest.raises(cc.DataError, match=message):
            cc.pool(fits)


def test_pool_takes_imputations_in_any_layout():
    expected = cc.pool([plain(), plain(IMPUTED)]).se
    for second in (
        plain(IMPUTED.set_axis(DATA.index + 900)),
        plain(IMPUTED.sample(frac=1, random_state=0).reset_index(drop=True)),
        plain(DATA.assign(income_2=IMPUTED.income), "d ~ age + income_2"),
        plain(IMPUTED.assign(d=ARMS), treated="drug"),
    ):
        assert cc.pool([plain(), second]).se == approx(expected)


def test_separate_studies_of_one_shape_are_not_pooled():
    with pytest.raises(cc.DataError, match=r"going by their data.*precision_weighted"):
        cc.pool([plain(DATA), plain(OTHER)])
