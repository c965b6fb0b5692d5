"""Effects on several outcomes at once, from one fit."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import causalcombo as cc
from causalcombo.inference import ErrorSpec, by_row, infer


def differences(contrast, functions, errors):
    values = np.array([function(np.nan_to_num(contrast.outcome)) for function in functions], float)
    estimate = contrast.means(by_row(values))
    return infer(estimate, contrast.sampling, errors)


@pytest.mark.parametrize("cov_type", ["HC0", "HC3", "bootstrap"])
@pytest.mark.parametrize("target", [False, True])
def test_the_outcome_itself_gives_the_headline(data, regimes, target, cov_type):
    options = {"cov_type": cov_type, "n_boot": 10, "target": data.target[:300] if target else None}
    pair = regimes(data, share_n=500)
    fit = cc.late_2rd("y ~ x1", *pair, n_centres=8, **options)
    contrast = pickle.loads(pickle.dumps(fit))._comparison
    functions = [lambda y: y, lambda y: y < 0, lambda y: 3 - 2 * y]
    found = differences(contrast, functions, ErrorSpec(cov_type, 10))
    assert found.estimates[::2] == approx([fit.effect, -2 * fit.effect], rel=1e-8)
    assert found.se[::2] == approx([fit.se, 2 * fit.se], rel=1e-8)
    alone = differences(contrast, functions[1:2], ErrorSpec(cov_type, 10))
    assert (found.estimates[1], found.se[1]) == approx((*alone.estimates, *alone.se), rel=1e-8)


def test_without_covariates_an_indicator_gives_its_own_fit(data, regimes):
    pair = regimes(data, share_n=500)
    contrast = cc.late_2rd("y ~ 1", *pair)._comparison
    found = differences(contrast, [lambda y: y < 0], ErrorSpec("HC0"))
    low = [replace(own, outcomes=own.outcomes.assign(y=own.outcomes.y < 0)) for own in pair]
    fit = cc.late_2rd("y ~ 1", *low, cov_type="HC0")
    assert (*found.estimates, *found.se) == approx((fit.effect, fit.se), rel=1e-10)
