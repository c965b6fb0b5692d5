"""Fits are matched on the evidence of their data, or refused."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import causalcombo as cc
from tests import named
from tests.inputs.harness import flat, make_trial

DATA = make_trial(900).assign(id=np.arange(1, 901), h=np.arange(900) % 45)
OTHER = make_trial(900, seed=5).assign(id=DATA.id)


def plain(data=DATA, formula="d ~ age + income", outcome="y", **options):
    return named.nawt(formula, data, outcome=outcome, **options)


def cov(*fits, **options):
    return cc.joint(list(fits), **options).cov_params().to_numpy()


def test_the_same_rows_under_another_index_are_matched_by_their_order():
    first = plain()
    for index in (DATA.id, DATA.id + 5000, "p" + DATA.id.astype(str)):
        second = pickle.loads(pickle.dumps(plain(DATA.set_index(index))))
        assert cov(first, second) == approx(first.se**2)
    assert "matched on their order and data" in flat(cc.joint([first, second]))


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


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_the_same_clusters_however_they_are_given(cov_type):
    def both(first, second, rows=slice(None), **design):
        options = design | {"cov_type": cov_type}
        other = plain(DATA[rows], "d ~ 1", cluster=second, **options)
        return cov(plain(cluster=first, **options), other)

    for ids in (DATA.g.to_numpy(), 99 - DATA.g.to_numpy(), "s" + DATA.g.astype(str)):
        assert both("g", ids) == approx(both("g", "g"))
    part = slice(100, 400)
    assert both("g", pd.factorize(DATA.g[part])[0], part) == approx(both("g", "g", part))
    assert both(["g", "h"], ["h", "g"]) == approx(both(["g", "h"], ["g", "h"]))


def test_recoded_strata_are_the_same_strata_and_other_ones_are_refused():
    data = DATA.assign(y=DATA.y.mask(DATA.id % 3 == 0) + DATA.d * (DATA.h % 3))
    first, second = (plain(data, strata=ids.to_numpy()) for ids in (data.h % 3, 2 - data.h % 3))
    assert cov(first, second) == approx(first.se**2)
    with pytest.raises(cc.DataError, match="divide the same rows in different ways"):
        cc.joint([first, plain(data, strata=data.g.to_numpy() % 3)])


def test_cluster_ids_without_shared_rows_need_evidence():
    fits = [plain(frame, cluster="g") for frame in (DATA, OTHER)]
    with pytest.raises(cc.DataError, match=r"serial.*independent=False.*independent=True"):
        cc.joint(fits)
    # Names mean the same in any frame.
    towns = np.array([a + b for a in "abcdefghij" for b in "klmnopqrst"])
    labelled = [plain(frame.assign(g=towns[frame.g]), cluster="g") for frame in (DATA, OTHER)]
    assert cov(*labelled) == approx(cov(*fits, independent=False))
    assert cov(fits[0], plain(OTHER.assign(g=OTHER.g + 100), cluster="g"))[0, 1] == 0


def test_overlapping_subsets_without_an_index_are_matched_on_their_clusters():
    parts = DATA[:600], DATA[200:]
    expected = cov(*(plain(part, cluster="g") for part in parts))
    assert cov(*(plain(pl.from_pandas(part), cluster="g") for part in parts)) == approx(expected)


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
    orders = (["control", "drug"], ["drug", "control"])
    coded = [plain(DATA.assign(d=pd.Categorical(ARMS, order)), by="region") for order in orders]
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


def test_frames_of_one_shape_without_common_data_are_pooled_with_a_warning():
    fits = [plain(DATA), plain(OTHER)]
    with pytest.warns(cc.CausalComboWarning, match="no data in common.*precision_weighted"):
        assert cc.pool(fits).effect == pytest.approx((fits[0].effect + fits[1].effect) / 2)
