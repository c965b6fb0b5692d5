"""Donors that stand for a target, against formulas by hand and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pytest import approx
from scipy.special import expit

import causalcombo as cc
from causalcombo.comparison.recipe import ESTIMATORS, Recipe, safest
from causalcombo.comparison.stand_ins import StandIns
from causalcombo.inference import ErrorSpec, Sampling, infer
from causalcombo.nuisance.propensity.estimands import STAND_IN
from causalcombo.nuisance.propensity.scheme import METHODS

N = 900
RNG = np.random.default_rng(0)
X = np.c_[np.ones(N), RNG.normal(size=(N, 2))]
USED, LATER = RNG.random((2, N)) < [[0.8], [0.5]]
TARGET = USED & (RNG.random(N) < expit(0.7 * X[:, 1] - 0.5))
DONORS = USED & ~TARGET
Y = 50 + X[:, 1] ** 2 + X[:, 2] + RNG.normal(size=N)
W = RNG.uniform(0.5, 2, N)
ERRORS = ErrorSpec("HC3")


def stand_ins(estimator, weights=W, method="score"):
    recipe = Recipe(STAND_IN, METHODS[method], 0.0, estimator=ESTIMATORS[estimator])
    return StandIns.weigh(recipe, X, TARGET, DONORS, Sampling(weights), ERRORS)


def test_a_groups_mean_is_santanna_and_zhaos():
    logit = sm.GLM(1.0 * TARGET[USED], X[USED], sm.families.Binomial(), var_weights=W[USED]).fit()
    odds, group = np.exp(X @ logit.params), DONORS & LATER
    line = X @ sm.WLS(Y[group], X[group], W[group]).fit().params
    by_hand = np.average(line, weights=W * TARGET) + np.average(Y - line, weights=W * odds * group)
    found = stand_ins("aipw")
    assert found.group_mean(Y, group).rowwise.values == approx([by_hand])
    assert_allclose(found.factors, odds * DONORS, rtol=1e-6)


@pytest.mark.parametrize("estimator", ["hajek", "aipw", "wls"])
@pytest.mark.parametrize("whose", ["donors", "some donors", "some of the target"])
def test_influence_is_the_derivative_in_a_rows_weight(estimator, whose):
    def mean(weights):
        found = stand_ins(estimator, weights)
        group = (DONORS if whose == "some donors" else TARGET) & LATER
        return (found.mean(Y) if whose == "donors" else found.group_mean(Y, group)).rowwise

    step = 1e-4 * np.random.default_rng(1).normal(size=N)
    up, down = (mean(W * np.exp(sign * step)).values for sign in (1, -1))
    assert mean(W).parts(None)(slice(None)) @ step == approx((up - down) / 2, rel=1e-4)


def test_by_default_it_is_the_controls_mean_of_an_att():
    found = StandIns.weigh(safest(STAND_IN), X, TARGET, DONORS, Sampling(W), ERRORS).mean(Y)
    mean = infer(found.rowwise.estimate(["mean"], N), Sampling(W), ERRORS)
    data = pd.DataFrame({"a": X[:, 1], "b": X[:, 2], "t": TARGET, "y": Y, "w": W})[USED]
    att = cc.nawt("t ~ a + b", data, outcome="y", weights="w")._details.means.inference
    # The ATT's stack also learns from the treated.
    assert mean.estimates[0] == approx(att.estimates[1], abs=0.2 * att.se[1])
    assert mean.se[0] == approx(att.se[1], rel=0.05)
    assert abs(found.doubt) < mean.se[0]
