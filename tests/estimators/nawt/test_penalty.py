"""Kernel balance and the ridge."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import causalcombo as cc
from tests import named

FORMULA = "t ~ x1 + x2"
KERNEL = {"method": "kernel"}
FITS = [KERNEL, {"method": "cb", "penalty": 20}, {"alpha": 1, "penalty": 5}]


@pytest.mark.parametrize("penalty", [0.5, 50])
def test_the_weights_minimise_the_stated_loss(study, penalty):
    x, t = study[["x1", "x2"]].to_numpy(), study["t"].to_numpy()
    cov = 0.99 * np.cov(x[t].T, ddof=0) + 0.01 * np.cov(x.T, ddof=0)
    z = (x[~t] - x[t].mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(cov)).T
    best = minimize(lambda b: logsumexp(z @ b) + penalty / t.sum() * b @ b / 2, [0, 0], tol=1e-10)
    fit = named.nawt(FORMULA, study, method="cb", penalty=penalty)
    assert fit.weights[~t].to_numpy() == approx(t.sum() * softmax(z @ best.x), rel=1e-5)


def test_a_vanishing_penalty_is_none(study):
    plain, slight = (named.nawt(FORMULA, study, outcome="y", penalty=p) for p in (0, 1e-9))
    assert (slight.effect, slight.se) == approx((plain.effect, plain.se), rel=1e-6)
    pd.testing.assert_frame_equal(slight.propensity, plain.propensity, rtol=1e-5)


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
@pytest.mark.doubtful
def test_the_kernel_removes_a_bias_that_exact_balance_leaves(estimand):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (4000, 2))
    t = rng.logistic(size=4000) < 0.7 * x[:, 0] * x[:, 1]
    data = pd.DataFrame(x, columns=["x1", "x2"]).assign(t=t)
    data["y"] = t + x[:, 0] * x[:, 1] + rng.normal(size=4000)
    kernel, linear = (
        named.nawt(FORMULA, data, outcome="y", estimand=estimand, method=m)
        for m in ("kernel", "cb")
    )
    assert abs(kernel.effect - 1) < 3 * kernel.se < 0.2 < 1 < linear.effect - 1


@pytest.mark.parametrize(
    ("options", "estimand"),
    [*zip(2 * FITS, ["ATT", "ATC", "AO", "ATO", "ATE", "ATT"], strict=True)],
)
def test_every_error_agrees(study, errors_agree, options, estimand):
    estimator = "wls" if estimand == "ATC" else "hajek"
    errors_agree(FORMULA, study, estimand=estimand, estimator=estimator, **options)


@pytest.mark.parametrize("options", FITS)
def test_it_goes_with_everything(study, goes_with_everything, options):
    goes_with_everything(study, **options)


def test_a_design_needs_no_outcome(study):
    design = pickle.loads(pickle.dumps(named.nawt(FORMULA, study, cov_type="bootstrap", **KERNEL)))
    assert design.propensity is None and design.alpha is None and design.params.empty
    assert design.weights.equals(named.nawt(FORMULA, study, outcome="y", **KERNEL).weights)
    assert "kernel balance" in design.summary().as_text()
    assert design.balance()["smd_after"].abs().max() < 1e-3


@pytest.mark.parametrize("options", FITS)
@pytest.mark.parametrize("cov_type", ["HC3", "bootstrap"])
def test_a_level_without_controls_is_reported(study, options, cov_type):
    data = study.assign(g=np.where(np.arange(len(study)) % 2, "b", "c"))
    data.loc[data.index[data["t"]][:2], "g"] = "a"
    with pytest.raises(cc.EstimationError, match="the default method leaves"):
        named.nawt(FORMULA + " + g", data)
    options = options | {"outcome": "y", "estimator": "aipw", "cov_type": cov_type, "n_boot": 10}
    fit = named.nawt(FORMULA + " + g", data, **options)
    assert "g == 'a' (2)" in " ".join(fit.summary().as_text().split())
    assert fit.effect == approx(named.nawt(FORMULA, data, **options).effect, abs=0.03)
    recoded = named.nawt(FORMULA + " + g", data.replace({"g": {"a": "z"}}), **options)
    assert recoded.effect == approx(fit.effect, rel=1e-6)


def test_groups_that_do_not_overlap_warn(study):
    with pytest.warns(cc.CausalComboWarning) as caught:
        named.nawt("t ~ x1 + apart", study.assign(apart=study["x2"] + 9 * study["t"]), **KERNEL)
    assert any("No control row is like the treated rows with apart" in str(w) for w in caught)


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
def test_a_target_far_out_of_reach_still_has_a_solution():
    rng = np.random.default_rng(0)
    data = (
        pd.DataFrame(rng.exponential(size=(4000, 6))).add_prefix("x").assign(t=np.arange(4000) < 40)
    )
    data.iloc[:40, :6] /= 5
    weights = named.nawt("t ~ .", data, estimand="ATE", **KERNEL).weights
    assert weights.groupby(data["t"]).sum().to_numpy() == approx(4000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "both", "penalty": 1}, "not for method='both'"),
        ({"method": "kernel", "penalty": 0}, r"in \(0, inf"),
        ({"penalty": -1}, "penalty must be a number"),
    ],
)
def test_refusals(study, options, message):
    with pytest.raises(cc.DataError, match=message):
        named.nawt(FORMULA, study, **options)
