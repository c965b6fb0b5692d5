"""The attrition model by itself."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import causalcombo as cc
from causalcombo.inputs import Source, caller_scope
from causalcombo.nuisance.attrition import AttritionWeights, read_attrition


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
    return AttritionWeights(found, design.samples[0].weights), design.samples[0]


@pytest.mark.parametrize(("terms", "logit"), [("~ x", "x * t"), ("~ x + t", "x + t")])
def test_chances_are_statsmodels(frame, terms, logit):
    expected = smf.logit(f"seen ~ {logit}", frame).fit(disp=0).predict()
    assert_allclose(read(frame, terms)[0].factors, frame.seen / expected, rtol=1e-7)


def test_lost_rows_that_nobody_resembles_are_found(frame):
    lost = (frame.t == 0) & (frame.x > 1)
    model, _ = read(frame.assign(y=frame.x.pow(2).mask(lost)), "~ x")
    assert np.array_equal(model.stranded, lost)
    assert_allclose(model.factors, ~lost, atol=1e-4)
    assert not model.influence(frame.x.to_numpy()).any()
    assert not read(frame, "~ x")[0].stranded.any()


def test_refusals(frame):
    with pytest.raises(cc.DataError, match="treatment 't' is also among the covariates"):
        read(frame, "~ x + t", covariates="x + t")
    with pytest.raises(cc.DataError, match="outcome 'y' is also among"):
        read(frame, "~ x + y")
    with pytest.raises(cc.DataError, match=r"'y' is observed in 0 of the .* 't' is coded 0"):
        read(frame.assign(y=frame.y.where(frame.t == 1)), "~ x")
