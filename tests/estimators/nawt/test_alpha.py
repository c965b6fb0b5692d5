"""The choice of alpha, and the warnings on weights that miss their target."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.spatial.distance import cdist
from scipy.special import expit

import causalcombo as cc
from causalcombo.engine.kernel import nystrom, target_whitening
from causalcombo.engine.linalg import whiten
from causalcombo.estimators.nawt import spec
from causalcombo.nuisance.propensity.functions import Balancing
from tests import named
from tests.cases import in_turn
from tests.inputs.harness import flat, same

FORMULA = "t ~ a + b + c + kind"
KANG_SCHAFER = "t ~ x1 + x2 + x3 + x4"


def rare(seed, n=1500):
    """A tenth are treated, with small scores throughout. The effect is 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    data = data.assign(kind=rng.choice(list("pqr"), n), w=rng.integers(1, 4, n))
    t = rng.random(n) < expit(-2.4 + 0.5 * data["a"] - 0.15 * data["b"] ** 2)
    return data.assign(t=t, y=t + data["a"] + data["b"] + rng.normal(size=n))


def first(condition):
    for data in map(rare, range(50)):
        if condition(said(FORMULA, data)[0].alpha_risk["risk"]):
            return data
    raise LookupError


@pytest.fixture(scope="module")
def broken():
    """Alpha = 2 has a solution, and it is a bad one."""
    return first(lambda risk: risk[2] > 20 * risk.min())


@pytest.fixture(scope="module")
def unsolved():
    return first(lambda risk: np.isnan(risk[2]))


@pytest.mark.parametrize(
    ("estimand", "method"), in_turn(["ATT", "ATC", "ATE", "AO"], ["score", "both"])
)
def test_a_sound_fit_keeps_the_papers_alpha(estimand, method):
    data = cc.datasets.simulate_kang_schafer()
    options = {"outcome": "y", "estimand": estimand, "method": method}
    fit, paper = (named.nawt(KANG_SCHAFER, data, alpha=alpha, **options) for alpha in ("auto", 2))
    assert (fit.effect, fit.se) == (paper.effect, paper.se)
    assert np.all(fit.alpha == 2)
    assert "kept the paper's 2" in flat(fit)
    assert "auto" not in flat(paper)


@pytest.mark.parametrize("method", ["score", "both"])
@pytest.mark.parametrize(
    ("case", "reason"), [("broken", "times the least risk"), ("unsolved", "has no solution")]
)
def test_a_breakdown_gets_the_least_risky_alpha(request, case, reason, method):
    data = request.getfixturevalue(case)
    fit = named.nawt(FORMULA, data, outcome="y", method=method)
    assert fit.alpha == fit.alpha_risk["risk"].idxmin() < 2
    assert f"chose {fit.alpha:g}" in flat(fit)
    assert reason in flat(fit)
    assert abs(fit.effect - 1) < 3 * fit.se < 0.5
    same(fit, named.nawt(FORMULA, data, outcome="y", method=method, alpha=fit.alpha))


def test_the_screen_never_overrules_the_risk():
    kept = []
    for data in (rare(seed, 3000) for seed in range(12)):
        fit, _ = said(FORMULA, data)
        risk = fit.alpha_risk["risk"]
        kept.append(risk[2] <= 3 * risk.min())
        assert fit.alpha == (2 if kept[-1] else risk.idxmin())
    assert 0 < sum(kept) < len(kept)


def test_each_arm_of_the_ate_is_its_own_problem(unsolved):
    fit = named.nawt(FORMULA, unsolved, outcome="y", estimand="ATE")
    assert fit.alpha["treated"] == 2 > fit.alpha["control"]
    assert f"alpha = 2 (treated), {fit.alpha['control']:g} (control)" in flat(fit)
    assert list(fit.alpha_risk.index.unique(0)) == ["treated", "control"]
    observed = named.nawt(FORMULA, unsolved, outcome="y", estimand="AO")
    assert observed.effect == approx(fit.means["control"])
    mirrored = named.nawt(FORMULA, unsolved.assign(t=~unsolved["t"]), estimand="ATE")
    assert mirrored.alpha.tolist() == fit.alpha.tolist()[::-1]


def test_the_risk_written_out(broken):
    """With fewer target rows than centres, the kernel part is the exact discrepancy."""
    data = pd.concat([broken[broken["t"]].head(60), broken[~broken["t"]].head(400)])
    fit, x, t = named.nawt("t ~ a + b", data, alpha=0), data[["a", "b"]].to_numpy(), data["t"]
    cov = 0.99 * np.cov(x[t].T, ddof=0) + 0.01 * np.cov(x.T, ddof=0)
    shares = (fit.weights / fit.weights.groupby(t).transform("sum")).to_numpy()
    signed = np.where(t, -shares, shares)
    kernel = np.exp(-(cdist(x, x, "mahalanobis", VI=np.linalg.inv(cov)) ** 2) / 4)
    risk = fit.alpha_risk.loc[0]
    assert risk["means"] == approx(signed @ x @ np.linalg.solve(cov, signed @ x) / 2)
    assert risk["variance"] == approx(shares @ shares)
    # Controls lie a little outside the span of the centres.
    assert risk["shape"] == approx(signed @ kernel @ signed, rel=0.05)
    assert risk["risk"] == approx(risk.iloc[:3].sum())


@pytest.mark.parametrize(
    "options", [{}, {"estimand": "ATE"}, {"estimand": "ATE", "combined": True}, {"method": "both"}]
)
def test_the_risk_ignores_units_order_coding_and_the_outcome(broken, options):
    fit = named.nawt(FORMULA, broken, outcome="y", weights="w", **options)
    moved = broken.assign(a=1e6 - 1e3 * broken["a"], b=broken["b"] + broken["c"], w=broken["w"] / 7)
    formula = "t ~ C(kind, Treatment('r')) + c + b + a"
    again = named.nawt(formula, moved.sample(frac=1, random_state=0), weights="w", **options)
    pd.testing.assert_frame_equal(again.alpha_risk, fit.alpha_risk, rtol=1e-5, atol=1e-10)
    assert np.all(again.alpha == fit.alpha)


def test_weights_and_repeated_rows_have_the_same_gaps(broken):
    weighted = named.nawt(FORMULA, broken, weights="w").alpha_risk
    repeated = named.nawt(FORMULA, broken.loc[broken.index.repeat(broken["w"])]).alpha_risk
    gaps = ["means", "shape"]
    pd.testing.assert_frame_equal(weighted[gaps], repeated[gaps], rtol=1e-5)


def test_kernel_features_reproduce_the_kernel_at_their_centres():
    rng = np.random.default_rng(0)
    z = whiten(np.c_[np.ones(3000), rng.exponential(size=(3000, 3))])[0]
    target = (np.arange(3000) < 80) / 80
    whitening = target_whitening(z, target)
    kernel, points = nystrom(z, target, whitening), whitening(z)
    exact = np.exp(-cdist(points, points[:80], "sqeuclidean") / 6)
    assert np.abs(kernel(z) @ kernel(z[:80]).T - exact).max() < 2e-3
    weights = rng.normal(size=(2, 3000))
    assert kernel.totals(z, weights) == approx(weights @ kernel(z), abs=1e-7)


@pytest.mark.parametrize("term", ["center(b)", "I(b - b.mean())"])
def test_the_risk_is_completed_after_pickling_and_handed_out_as_a_copy(broken, term):
    data = broken.assign(b=broken["b"].mask(broken.index < 9))
    fit = pickle.loads(pickle.dumps(named.nawt(f"t ~ a + {term}", data)))
    table = fit.alpha_risk
    table[:] = 0
    pd.testing.assert_frame_equal(fit.alpha_risk, named.nawt("t ~ a + b", data.dropna()).alpha_risk)


@pytest.mark.parametrize("options", [{"method": "cb"}, {"estimand": "ATO"}])
def test_fits_that_have_no_alpha(broken, options):
    fit = named.nawt(FORMULA, broken, **options)
    assert fit.alpha is None and fit.alpha_risk is None
    assert "alpha" not in flat(fit)


def test_without_covariates_every_alpha_has_the_same_risk(broken):
    risk = named.nawt("t ~ 1", broken).alpha_risk["risk"]
    assert risk.to_numpy() == approx((1 / broken["t"].value_counts()).sum())


def test_a_new_weighting_function_is_summarised_under_its_own_name(broken, monkeypatch):
    monkeypatch.setitem(spec.METHODS, "blend", spec.Method("Blend", lambda alpha: Balancing()))
    text = flat(named.nawt(FORMULA, broken, method="blend"))
    assert "Propensity fit: Blend" in text
    assert "alpha" not in text


def test_draws_that_break_down_step_down():
    data = first(lambda risk: risk[2] < 3 * risk.min())
    options = {"outcome": "y", "cov_type": "bootstrap", "n_boot": 40}
    with pytest.raises((cc.CausalComboWarning, cc.EstimationError), match="no solution at alpha"):
        named.nawt(FORMULA, data, alpha=2, **options)
    fit = named.nawt(FORMULA, data, **options)
    assert fit.alpha == 2
    assert "failed" not in flat(fit)
    assert fit.se == approx(named.nawt(FORMULA, data, outcome="y", cov_type="HC0").se, rel=0.4)


def said(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = named.nawt(*arguments, **options)
    return fit, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("options", [{}, {"estimator": "aipw", "outcome": "y"}])
def test_a_broken_fit_names_its_worst_term_and_the_next_call(broken, options):
    fit, message = said(FORMULA, broken, alpha=2, **options)
    after = fit.balance()["smd_after"]
    worst = after.abs().idxmax()
    assert f"leave {worst} less balanced than it was" in message
    assert f"difference is {after[worst]:.2f}" in message
    share = fit.weights[~broken["t"]].sum() / broken["t"].sum()
    assert f"control rows' weights sum to {share:.0%}" in message
    assert "Try alpha='auto', or method='cb'" in message
    assert "weights sum to" in flat(fit)


def test_a_factors_base_level_is_checked_too():
    rng = np.random.default_rng(0)
    kind, a = rng.choice(list("pqrstu"), 20_000), rng.exponential(size=20_000)
    score = expit(np.where(kind == "p", 1.5 - 1.5 * a, 1.2 * a - 3))
    data = pd.DataFrame({"kind": kind, "a": a, "t": rng.random(20_000) < score})
    fit, message = said("t ~ a + kind", data, alpha=0)
    assert abs(fit.balance().loc["kind[p]", "smd_after"]) > 0.25
    assert "kind[p]" in message


def test_plain_ipw_warns_on_the_pension_data_and_the_default_does_not(pension):
    formula = "e401k ~ inc + age + agesq + marr + fsize + male"
    assert "leave inc badly unbalanced" in said(formula, pension, alpha=0)[1]
    assert said(formula, pension, outcome="nettfa")[0].balance()["smd_after"].abs().max() < 0.1
    assert "The weights leave" not in said(formula, pension)[1]


def test_sound_fits_are_quiet():
    samples = (cc.datasets.simulate_kang_schafer(seed=seed) for seed in range(60))
    fits = [said(KANG_SCHAFER, data, outcome="y") for data in samples]
    # Here chance imbalance is the whole error, and a normal tail can outrun the controls'.
    assert sum("The model check" in message for _, message in fits) < 5
    assert sum("No counterpart" in message for _, message in fits) < 7
    assert sum("far off" in message or "Few rows" in message for _, message in fits) < 3
    assert sum(fit.alpha != 2 for fit, _ in fits) < 3
