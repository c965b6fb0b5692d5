"""``by=`` is the fits on each group's rows, joined."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import causalcombo as cc
from tests import named
from tests.cases import in_turn
from tests.inputs.harness import QUICK, flat, make_trial, same

TRIAL = make_trial(1800).assign(sex=lambda frame: np.where(frame.index % 3, "women", "men"))
RIGHT = "bs(age, df=3) + income"
every_estimator = pytest.mark.parametrize("fit", QUICK, ids=lambda fit: fit.name)


@every_estimator
@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "g", "cov_type": "HC3"}])
def test_each_group_is_fitted_by_itself(fit, options):
    groups = fit(TRIAL, RIGHT, by="sex", **options)
    apart = {sex: fit(rows, RIGHT, **options) for sex, rows in TRIAL.groupby("sex")}
    assert list(groups.params.index) == ["men", "women"] and groups.nobs == len(TRIAL)
    for sex, own in apart.items():
        same(groups.fits[sex], own)
    assert groups.cov_params().to_numpy() == approx(cc.joint(apart).cov_params().to_numpy())
    assert (groups.cov_params().iloc[0, 1] != 0) == bool(options)
    assert groups.influence.notna().sum().tolist() == [600, 1200]


@every_estimator
def test_the_grouping_column_may_be_in_the_formula_or_the_dot(fit):
    data = TRIAL[["y", "d", "z", "age", "sex"]]
    data = data.drop(columns="z") if fit.name == "nawt" else data
    plain = fit(data, "age", by="sex").params
    for right in ("age + sex", "."):
        assert list(fit(data, right, by="sex").params) == approx(list(plain))


@every_estimator
def test_other_frames_and_repeated_labels(fit):
    expected = list(fit(TRIAL, RIGHT, by="sex").bse)
    for data in (pl.from_pandas(TRIAL), TRIAL.set_axis(TRIAL.index // 2)):
        assert list(fit(data, RIGHT, by="sex").bse) == approx(expected)


@every_estimator
def test_a_group_that_cannot_be_fitted_is_named_and_the_rest_are_kept(fit):
    data = TRIAL.assign(sex=TRIAL.sex.mask(TRIAL.index < 2, "other").mask(TRIAL.index > 1789))
    with pytest.warns(cc.CausalComboWarning, match="The group sex = other is left out"):
        groups = fit(data, RIGHT, by="sex")
    assert list(groups.fits) == ["men", "women"] and list(groups.left_out) == ["other"]
    assert groups.nobs == 1788 and "in which sex is missing" in flat(groups)
    with pytest.raises(cc.DataError, match="'sex' is missing in"):
        fit(data, RIGHT, by="sex", missing="raise")
    with pytest.raises(cc.DataError, match=r"^There is no column 'agee'"):
        fit(TRIAL, "agee", by="sex")


def nawt(by, outcome="y", data=TRIAL, **options):
    return named.nawt("d ~ age", data, outcome=outcome, by=by, **options)


def test_groups_as_terms_values_and_ordered_categories():
    expected = nawt("age >= 40")
    assert list(expected.params.index) == [False, True]
    for by in (TRIAL.age >= 40, (TRIAL.age >= 40).to_numpy(), 1 * (TRIAL.age >= 40)):
        assert list(nawt(by).params) == list(expected.params)
    band = pd.cut(TRIAL.age, [0, 39, 99], labels=["young", "old"])
    assert nawt(band).params.to_dict() == dict(zip(["young", "old"], expected.params, strict=True))
    assert len(nawt("interaction(sex, region)").params) == 6


@pytest.mark.parametrize(("by", "fit"), in_turn(["p + q", "p:q", "`p` * q", ["p", "q"]], QUICK))
def test_several_variables_give_every_combination(fit, by):
    data = TRIAL.assign(p=TRIAL.g % 2, q=TRIAL.g // 2 % 2)
    found, expected = fit(data, "1", by=by), fit(data.assign(k=2 * data.p + data.q), "1", by="k")
    assert list(found.params.index) == ["0.0", "0.1", "1.0", "1.1"]
    assert list(found.params) == list(expected.params)


def test_crossed_terms_and_arrays_and_arithmetic_that_is_meant():
    data = TRIAL.assign(p=TRIAL.g % 2, q=TRIAL.g // 2 % 2)
    for by, count in [
        ("cut(age, 2) + sex", 4),
        (["sex", data.p.to_numpy()], 4),
        (data[["p", "q"]], 4),
        ("2 * p + q", 4),
        ("I(p + q)", 3),
        ("p + q > 1", 2),
    ]:
        assert len(nawt(by, data=data).params) == count


@every_estimator
def test_a_list_of_strata_gets_its_remedy(fit):
    with pytest.raises(cc.DataError, match=r"groupby\(\['sex', 'region'\]\)"):
        fit(TRIAL, "1", strata=["sex", "region"])


def test_labels_are_coded_once_for_all_groups():
    arm = np.where(TRIAL.d == 0, "control", np.where(TRIAL.sex == "men", "active", "drug"))
    with pytest.raises(cc.DataError, match=r"^'d' must have two values but has 3"):
        nawt("sex", data=TRIAL.assign(d=pd.Categorical(arm)))
    # A stray label in a row without a group is in no fit.
    stray = TRIAL.assign(d=TRIAL.d.mask(TRIAL.index == 0, 9), sex=TRIAL.sex[1:])
    assert list(nawt("sex", data=stray).params) == list(nawt("sex", data=TRIAL[1:]).params)
    with pytest.warns(cc.CausalComboWarning, match="men is left out. 'd' must have two values"):
        nawt("sex", data=TRIAL.assign(d=TRIAL.d * (TRIAL.sex == "women")))


def test_a_group_keeps_the_callers_index_and_the_frame_is_pickled_once():
    data = TRIAL.set_axis(TRIAL.index[::-1] * 3)
    groups = nawt("region", data=data, trim=(0.3, 0.9))
    own, apart = groups.fits["East"], nawt(None, data=data[data.region == "East"], trim=(0.3, 0.9))
    assert own.weights.index.equals(data.index)
    assert own.weights.dropna().to_dict() == approx(apart.weights.dropna().to_dict())
    first, *others = pickle.loads(pickle.dumps(groups)).fits.values()
    assert all(fit._details.covariates.data is first._details.covariates.data for fit in others)


def test_an_outcome_term_means_the_same_in_every_group():
    scaled, plain = nawt("age >= 40", "scale(y)"), nawt("age >= 40")
    assert list(scaled.params * TRIAL.y.std()) == approx(list(plain.params))


def test_a_groups_warning_names_the_group():
    data = TRIAL.assign(y=TRIAL.y + 1e4 * (TRIAL.index == 3))
    with pytest.warns(cc.CausalComboWarning, match="^For sex = men: One row, 3, carries"):
        assert "men: One row" in flat(nawt("sex", data=data))


def test_refusals():
    for by, outcome, message in [
        (np.arange(1800), "y", "1,800 groups, over the limit"),
        (["g", "age"], "y", "at least .* groups, over the limit"),
    ]:
        with pytest.raises(cc.DataError, match=message):
            nawt(by, outcome)
    regime = cc.Regime(TRIAL, treated=TRIAL[TRIAL.d == 1], share=0.5, share_n=100)
    with pytest.raises(cc.DataError, match="share of regime1 is that of all its people"):
        cc.late_2rd("y ~ age", regime, cc.Regime(TRIAL[:900]), by="sex")
    with pytest.raises(cc.DataError, match="must name a column"):
        QUICK[2](TRIAL, by="age > median(age)")
