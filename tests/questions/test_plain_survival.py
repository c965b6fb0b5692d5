"""A call that names no model lets censoring depend on the covariates."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import causalcombo as cc
from causalcombo.nuisance.censoring import CensoringWeights, FollowUp
from tests.inputs.harness import flat
from tests.questions.test_survival import draw

SURV = "Surv(time, event)"


def nawt(data, right="x", **options):
    return cc.nawt(f"t ~ {right}", data, outcome=SURV, horizon=12, estimand="ATE", **options)


def sce(data, right="x", **options):
    return cc.sce(f"{SURV} ~ {right} + [d ~ t]", data.assign(d=data.t), horizon=12, **options)


def truth(data):
    return (data[["t1", "t0"]] <= 12).mean().to_numpy()


both = pytest.mark.parametrize(("fit", "named"), [(nawt, "score"), (sce, "paper")])


@both
def test_only_a_named_model_is_biased_by_censoring_on_a_covariate(fit, named):
    data = draw(8000, slope=0.8)
    assert_allclose((found := fit(data)).means, truth(data), atol=0.02)
    assert "given x (proportional hazards)" in flat(found)
    with warnings.catch_warnings(action="ignore"):
        assert fit(data, method=named).means.iloc[1] < truth(data)[1] - 0.03


@both
@pytest.mark.parametrize("term", ["entry", "C(floor(entry / 6))"])
def test_a_date_of_entry_is_passed_over(fit, named, term):
    data = draw(6000, slope=0.5).assign(entry=np.random.default_rng(1).integers(0, 24, 6000))
    end = 27 - data.entry
    data = data.assign(event=data.event * (data.time <= end), time=np.minimum(data.time, end))
    assert_allclose((found := fit(data, f"x + {term}")).means, truth(data), atol=0.025)
    assert "values of 'entry' hardly anyone is followed" in flat(found)
    assert "given x (proportional hazards)" in flat(found)


@both
@pytest.mark.parametrize("right", ["entry", "x + entry"])
def test_a_date_of_entry_is_in_no_regression_on_the_followed(fit, named, right):
    data = draw(8000).assign(entry=np.random.default_rng(1).integers(0, 24, 8000))
    end = 27 - data.entry
    data = data.assign(event=data.event * (data.time <= end), time=np.minimum(data.time, end))
    found, without = fit(data, right), fit(data, right.replace("entry", "1"))
    assert_allclose(found.means, without.means, atol=0.007)
    assert_allclose(1 - found.survival(12).curves().estimate, without.means, atol=0.007)


@both
def test_a_row_without_a_time_is_censored_at_the_start(fit, named):
    data = draw(slope=0.4)
    lost = data.index % 10 == 0
    found = fit(data.assign(time=data.time.mask(lost), event=data.event.mask(lost)))
    expected = fit(data.assign(time=data.time.mask(lost, 0), event=data.event.mask(lost, 0)))
    assert (found.effect, found.se, found.nobs) == approx((expected.effect, expected.se, 600))
    with pytest.raises(cc.DataError, match="missing values in 60 rows"):
        fit(data.assign(time=data.time.mask(lost)), missing="raise")


def test_row_order_and_units_change_nothing():
    data = draw(confounding=0.5, slope=0.5)
    found, other = nawt(data), nawt(data[::-1].assign(x=1e3 * data.x + 7))
    assert (other.effect, other.se) == approx((found.effect, found.se), rel=1e-5)


def test_the_prior_is_part_of_the_influence():
    data, rng = draw(120, slope=0.5), np.random.default_rng(0)
    x = np.c_[np.ones(120), data.x, rng.normal(size=(120, 4))]
    times = FollowUp(data.time.to_numpy(), data.event.to_numpy() == 1, 12, x=x, shrunk=True)
    model = CensoringWeights(times, ones := np.ones(120), data.t.to_numpy())
    y, step = data.x.to_numpy() + times.happened, 1e-5 * rng.normal(size=120)
    up, down = model.refit(np.array([ones + step, ones - step])) @ y
    assert model.influence((model.factors * y)[None])[0] @ step == approx((up - down) / 2, rel=1e-4)


def test_cells_give_the_censoring_model_of_their_rows():
    data = draw(3000, slope=0.8).assign(x=lambda d: d.x.round())
    cells = cc.collapse(data, ["x", "t", "time", "event"])
    assert abs(nawt(cells).effect - (fit := nawt(data)).effect) < 0.1 * fit.se


def test_a_named_model_is_checked_at_the_points_that_are_asked_for():
    rng = np.random.default_rng(0)
    t = rng.random(4000) < 0.5
    x = rng.normal(size=4000) * np.where(t, 0.5, 1)
    data = pd.DataFrame({"t": t, "x": x, "y": x + 0.3 * rng.normal(size=4000), "event": 1})
    with pytest.warns(cc.CausalComboWarning) as caught:
        fit = cc.nawt("t ~ x", data, outcome="y", method="cb")
        timed = cc.nawt("t ~ x", data, outcome="Surv(y + 9, event)", horizon=20 / 2, method="cb")
        del caught.list[:]
        fit.distribution([-1.25, 0])
        timed.survival([7.75, 9])
    assert ["-1.25" in str(caught[0].message), "time 7.75" in str(caught[1].message)] == [True] * 2
