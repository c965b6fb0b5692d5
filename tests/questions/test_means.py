"""Means, ratios and odds ratios, against stacked equations that are solved here."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from scipy.optimize import root
from scipy.special import expit

import causalcombo as cc
from tests import named
from tests.inputs.harness import flat, make_trial

TRIAL = make_trial(1500)
TRIAL["event"] = 1.0 * (TRIAL.y > TRIAL.y.quantile(0.7))
Y, D, Z, W = (TRIAL[name].to_numpy(float) for name in ("event", "d", "z", "w"))
X = np.column_stack([np.ones(len(Y)), (TRIAL.age - 40) / 10])
SCALES = {"ratio": np.exp, "odds_ratio": expit}


def stacked(moments, size):
    """The last parameter and its clustered error, with a numerical Jacobian."""
    start = np.r_[np.zeros(size - 2), -1.5, 1.0]
    solution = root(lambda theta: W @ moments(theta) / len(W), start, tol=1e-13).x
    steps = 1e-6 * np.eye(size)
    jacobian = np.array([W @ (moments(solution + h) - moments(solution - h)) / 2e-6 for h in steps])
    influence = (W[:, None] * moments(solution) @ np.linalg.inv(jacobian))[:, -1]
    return solution[-1], np.linalg.norm(np.bincount(TRIAL.g, influence))


def check(ratio, expected):
    assert (np.log(ratio.effect), ratio.se / ratio.effect) == approx(expected, rel=1e-6)
    assert ratio.tvalues.iloc[0] == approx(expected[0] / expected[1], rel=1e-6)
    assert ratio.conf_int().iloc[0].prod() == approx(ratio.effect**2)


@pytest.mark.parametrize("kind", SCALES)
def test_nawt_ratios(kind):
    def moments(theta):
        p, (treated, control) = expit(X @ theta[:2]), SCALES[kind]([theta[2] + theta[3], theta[2]])
        means = [D * (Y - treated), (1 - D) * p / (1 - p) * (Y - control)]
        return np.column_stack([X * ((D - p) * p)[:, None], *means])

    options = {"weights": "w", "cluster": "g", "cov_type": "HC0", "alpha": 1}
    check(
        getattr(named.nawt("d ~ age", TRIAL, outcome="event", **options), kind)(),
        stacked(moments, 4),
    )


@pytest.mark.parametrize("kind", SCALES)
def test_complier_ratios(kind):
    def moments(theta):
        treated, control = SCALES[kind]([theta[4] + theta[5], theta[4]])
        errors = D * (Y - treated) - X @ theta[:2], (1 - D) * (Y - control) - X @ theta[2:4]
        return np.hstack([np.column_stack([X, Z]) * error[:, None] for error in errors])

    fit = named.sce("event ~ age + [d ~ z]", TRIAL, weights="w", cluster="g", n_boot=50)
    check(getattr(fit, kind)(), stacked(moments, 6))
    assert fit.means["treated"] - fit.means["control"] == approx(fit.candidates.estimate["tsls"])


def test_without_covariates_the_odds_ratio_is_a_logits():
    peer = smf.glm("event ~ d", TRIAL, family=sm.families.Binomial()).fit(cov_type="HC0")
    fit = named.nawt("d ~ 1", TRIAL, outcome="event", cov_type="HC0")
    odds = fit.odds_ratio()
    assert list(odds.conf_int().iloc[0]) == approx(list(np.exp(peer.conf_int().loc["d"])))
    assert fit.means_table.se["control"] == approx(Y[D == 0].std() / np.sqrt((D == 0).sum()))
    assert "log scale" in flat(odds) and odds.plot().get_xscale() == "log"
    assert "odds ratio" in cc.table([fit, odds]).as_text()


def test_ratios_of_subgroups_are_compared_on_the_log_scale():
    halves = [named.nawt("d ~ age", TRIAL[TRIAL.g % 2 == j], outcome="event") for j in (0, 1)]
    one, other = ratios = [half.ratio() for half in halves]
    joint = cc.joint(ratios)
    z = np.log(one.effect / other.effect) / np.hypot(one.se / one.effect, other.se / other.effect)
    assert joint.equality.statistic == approx(z**2)
    assert list(joint.conf_int().iloc[1]) == approx(list(other.conf_int().iloc[0]))
    assert min(one.effect, other.effect) < joint.precision_weighted().effect
    with pytest.raises(cc.DataError, match="two scales"):
        _ = cc.joint([one, halves[1]]).equality


def test_ratios_that_do_not_exist_are_refused():
    def fit(outcome, **options):
        return named.nawt("d ~ age", TRIAL, outcome=outcome, **options)

    with pytest.raises(cc.DataError, match="between 0 and 1, and 'y' runs from"):
        fit("y").odds_ratio()
    with pytest.raises(cc.EstimationError, match=r"control mean of .* is 0, so there is no ratio"):
        fit("event * d").ratio()
    with pytest.raises(cc.EstimationError, match="is -"):
        fit("y - 100").ratio()
    with pytest.raises(cc.DataError, match="one mean"):
        fit("y", estimand="AO").ratio()


def test_a_complier_mean_near_zero_makes_its_ratio_warn():
    data = TRIAL.assign(event=np.where(D == 1, Y, (Z == 0) & (np.arange(len(Y)) < 4)))
    fit = named.sce("event ~ [d ~ z]", data, cov_type="HC0", candidates="tsls")
    with pytest.warns(cc.CausalComboWarning, match="control mean of 'event' is not clearly"):
        fit.ratio()
