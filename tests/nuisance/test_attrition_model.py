"""The attrition model by itself, on a weighted mean."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import causalcombo as cc
from causalcombo.engine.regression import HeldOut
from causalcombo.inference import Equation, System
from causalcombo.inputs import Source, caller_scope
from causalcombo.nuisance.attrition import RetentionModel, read_attrition


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=400), rng.integers(2, size=400)
    seen = rng.logistic(size=400) < 1 + x * (t - 0.7)
    y = np.where(seen, x + t + rng.normal(size=400), np.nan)
    return pd.DataFrame({"y": y, "x": x, "t": t, "seen": 1 * seen, "w": rng.uniform(1, 2, 400)})


def read(frame, terms, covariates="x", weights=None):
    source = Source(frame, numeric={"outcome": "y"}, binary={"treatment": "t"}, weights=weights)
    design, found = read_attrition(
        terms, source, {"x": covariates}, arm="treatment", scope=caller_scope()
    )
    return RetentionModel(found, design.samples[0].weights), design.samples[0]


@pytest.mark.parametrize(("terms", "logit"), [("~ x", "x * t"), ("~ x + t", "x + t")])
def test_chances_are_statsmodels(frame, terms, logit):
    expected = smf.logit(f"seen ~ {logit}", frame).fit(disp=0).predict()
    assert_allclose(read(frame, terms)[0].full.factors[0], frame.seen / expected, rtol=1e-7)


@pytest.mark.parametrize("terms", ["~ x", "~ x + t"])
def test_both_routes_give_the_derivative_and_the_jackknife(frame, terms):
    model, sample = read(frame, terms, weights="w")
    w, y = sample.weights, np.nan_to_num(sample.values["outcome"])

    def means(weights):
        total = weights * model.refit(weights).factors
        return total @ y / total.sum(axis=1)

    mean, factors = means(w[None])[0], model.full.factors[0]
    share = w * factors / (w @ factors)
    direct = share * (y - mean)
    influence = direct + model.influence(direct)
    step = 1e-4 * np.eye(len(w))
    assert_allclose(influence, (means(w * (1 + step)) - means(w * (1 - step))) / 2e-4, atol=1e-7)

    equation, log_slope = model.equation("seen")
    residual = factors * (y - mean)
    own = Equation(None, residual, {"mean": -factors, "seen": residual * log_slope})
    system = System({"seen": equation, "mean": own}, w)
    stacked = system.estimate(["mean"], np.array([mean]), np.eye(system.size)[-1:])
    assert_allclose(stacked.influence(slice(None))[:, 0], influence, atol=1e-7)

    held = direct / (1 - share)
    held += model.influence(held, HeldOut(None))
    exact = mean - means(w * (1 - np.eye(len(w))))
    # One Newton step leaves out the cross terms of the two stages.
    assert influence @ influence < held @ held == pytest.approx(exact @ exact, rel=0.03)


def test_lost_rows_that_nobody_resembles_are_found(frame):
    lost = (frame.t == 0) & (frame.x > 1)
    model, _ = read(frame.assign(y=frame.x.pow(2).mask(lost)), "~ x")
    assert np.array_equal(model.stranded, lost)
    assert_allclose(model.full.factors[0], ~lost, atol=1e-4)
    assert model.equation("seen") is None
    assert not read(frame, "~ x")[0].stranded.any()


def test_refusals(frame):
    with pytest.raises(cc.DataError, match="treatment 't' is also among the covariates"):
        read(frame, "~ x + t", covariates="x + t")
    with pytest.raises(cc.DataError, match="outcome 'y' is also among"):
        read(frame, "~ x + y")
    with pytest.raises(cc.DataError, match=r"'y' is observed in 0 of the .* 't' is coded 0"):
        read(frame.assign(y=frame.y.where(frame.t == 1)), "~ x")
