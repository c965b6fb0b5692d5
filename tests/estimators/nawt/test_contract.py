"""One contract, kept by every estimand, method and effect estimator."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from pytest import approx

import causalcombo as cc
from causalcombo.comparison.data import Data
from causalcombo.comparison.fit import fit as fit_arrays
from causalcombo.comparison.recipe import ESTIMATORS
from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Gram
from causalcombo.engine.people import ONE_EACH
from causalcombo.estimators.nawt import spec as specs
from causalcombo.nuisance.propensity.estimands import COMBINED_ATE, ESTIMANDS
from causalcombo.nuisance.propensity.functions import Balancing, Mirrored, Power, Symmetric
from tests import named
from tests.cases import in_turn, pairs

pytestmark = pytest.mark.filterwarnings("ignore:Few rows carry", "ignore:The weights leave")

TARGETS = {name: {"estimand": name} for name in ("ATT", "ATC", "ATE", "ATO", "AO")}
TARGETS["combined"] = {"estimand": "ATE", "combined": True}
METHODS = {
    "logit": {"alpha": 0},
    "score": {},
    "fractional": {"alpha": 0.7},
    "cb": {"method": "cb"},
    "two-step": {"method": "both", "balance": "~ I(x1**2)"},
    "cue": {"method": "both", "gmm": "cue", "balance": "~ I(x1**2)"},
}
every = partial(pairs, TARGETS, METHODS, ESTIMATORS)
FORMULA = "t ~ x1 + x2"


@pytest.fixture(scope="module")
def data():
    frame = cc.datasets.simulate_kang_schafer(600, clusters=30)
    return frame.assign(w=np.random.default_rng(0).integers(1, 4, len(frame)))


def fit(data, target, method, estimator, **options):
    options |= TARGETS[target] | METHODS[method] | {"estimator": estimator}
    return named.nawt(FORMULA, data, outcome="y", **options)


def solve(data, target, method, estimator):
    options = METHODS[method]
    spec = specs.Spec(
        COMBINED_ATE if target == "combined" else ESTIMANDS[target],
        specs.METHODS[options.get("method", "score")],
        float(options.get("alpha", 2)),
        method == "cue",
        estimator=ESTIMATORS[estimator],
    )
    x = np.column_stack([np.ones(len(data)), data[["x1", "x2", "x3"]]])
    y = ((data["y"] - 200) / 30).to_numpy()
    outcome = x if spec.estimator.regression else None
    t, w = data["t"].to_numpy(float), data["w"].to_numpy(float)
    return fit_arrays(spec, Data(x[:, :3], t, w, ONE_EACH, x[:, :2] ** 2, None, y, outcome))


@pytest.mark.parametrize(("target", "method", "estimator"), every(0))
def test_moments_vanish_and_influence_is_the_derivative(data, target, method, estimator):
    solution = solve(data, target, method, estimator)
    for system in solution.propensity.systems.values():
        assert np.abs(system.moments()).max() < 1e-9 * len(data)
    # Moving the weights moves the solution by -inverse(Jacobian) @ scores. Refitting therefore
    # checks every entry of the analytic Jacobian that any reported number depends on.
    influence = solution.estimate(solution.names("abc"), False).influence(slice(None))
    for direction in np.random.default_rng(1).standard_normal((2, len(data))):
        weights = [solution.data.weights * (1 + h * direction) for h in (1e-5, -1e-5)]
        up, down = (fit_arrays(solution.recipe, replace(solution.data, weights=w)) for w in weights)
        numerical = (up.values - down.values) / 2e-5
        assert direction @ influence == approx(numerical, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(("target", "method", "estimator"), every(1))
def test_batched_draws_equal_careful_refits(data, target, method, estimator):
    solution = solve(data, target, method, estimator)
    counts = np.random.default_rng(2).poisson(1.0, (2, len(data))).astype(float)
    for values, count in zip(solution.refit(counts)[:, :-2], counts, strict=True):
        again = fit_arrays(
            solution.recipe, solution.data.reweighted(count * solution.data.weights, np.arange(3))
        )
        assert values == approx(again.values, abs=1e-7)


SURVEY = {"weights": "w", "cluster": "cluster", "strata": "stratum"}


@pytest.mark.parametrize(("target", "method", "estimator"), every(2))
def test_sandwiches_agree_and_weights_are_repeated_rows(study, target, method, estimator):
    case = (target, method, estimator)
    plain, leave_out = (fit(study, *case, **SURVEY, cov_type=kind) for kind in ("HC0", "HC3"))
    assert plain.effect == leave_out.effect
    assert leave_out.se == approx(plain.se, rel=0.15)
    repeated = study.loc[study.index.repeat(study["w"])].sample(frac=1, random_state=0)
    same = fit(repeated, *case, cluster="cluster", strata="stratum")
    assert (same.effect, same.se) == approx((leave_out.effect, leave_out.se), rel=1e-6)


@pytest.mark.parametrize(
    ("target", "method", "estimator"),
    [*pairs(TARGETS, ["score", "cb"], ["hajek", "wls"]), ("ATT", "two-step", "ht")],
)
def test_the_bootstrap_agrees_with_the_sandwich(study, target, method, estimator):
    plain, resampled = (
        fit(study, target, method, estimator, **SURVEY, cov_type=kind, n_boot=150)
        for kind in ("HC0", "bootstrap")
    )
    assert resampled.effect == plain.effect
    assert resampled.se == approx(plain.se, rel=0.2)


@pytest.mark.parametrize("target", TARGETS)
def test_cb_balances_exactly(data, target):
    balance = fit(data, target, "cb", "hajek", weights="w").balance()
    assert balance["smd_before"].abs().min() > 0.1
    assert balance["smd_after"].abs().max() < 1e-10


@pytest.mark.parametrize(("method", "cov_type"), in_turn(METHODS, ["bootstrap", "HC3"]))
def test_units_origin_and_row_order_do_not_matter(data, method, cov_type):
    options = {"cov_type": cov_type, "n_boot": 5, "weights": "w"}
    moved = data.assign(y=1e4 * data["y"] + 7, x2=1e-6 * data["x2"] + 3, w=data["w"] * 1e9)
    first = fit(data, "ATE", method, "aipw", **options)
    second = fit(moved.sample(frac=1, random_state=1), "ATE", method, "aipw", **options)
    assert (second.effect, second.se) == approx((1e4 * first.effect, 1e4 * first.se), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_atc_is_the_att_with_the_groups_swapped(data, method):
    atc = fit(data, "ATC", method, "wls")
    att = fit(data.assign(t=1 - data["t"]), "ATT", method, "wls")
    assert (atc.effect, atc.se) == approx((-att.effect, att.se))


BASES = [*(Power(alpha) for alpha in (0.0, 1e-9, 0.5, 1.0, 2.0, 3.0, 2.5, 9.0, 40.5)), Balancing()]


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("wrap", [lambda base: base, Mirrored, Symmetric])
@pytest.mark.parametrize("t", [0.0, 1.0])
def test_weighting_functions_have_the_derivatives_they_claim(base, wrap, t):
    function, index, h = wrap(base), np.linspace(-12, 12, 49) + 1e-7, 1e-5
    t = np.full_like(index, t)

    def slope(of):
        return approx((of(index + h) - of(index - h)) / (2 * h), rel=1e-5, abs=1e-8)

    p, q = logistic(index)
    score, curvature = function.derivatives(index, t)
    omega = function.omega(p, q)
    assert score == approx((t - p) * omega[0], rel=1e-9)
    assert score == slope(lambda at: function.value(at, t))
    assert curvature == slope(lambda at: function.derivatives(at, t)[0])
    for order in (0, 1):
        assert omega[order + 1] == slope(lambda at, j=order: function.omega(*logistic(at))[j])


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("wrap", [lambda base: base, Mirrored, Symmetric])
def test_a_batchs_sums_are_those_of_the_rows_derivatives(base, wrap):
    function, rng = wrap(base), np.random.default_rng(0)
    x, t, weights = rng.normal(size=(50, 3)), 1.0 * (rng.random(50) < 0.3), rng.random((4, 50))
    sums = function.summed(Gram(x), t, weights)
    for beta, draws in ((rng.normal(size=3), slice(None)), (rng.normal(size=(2, 3)), [3, 1])):
        score, curvature = function.derivatives(beta @ x.T, t)
        gradient, information = sums(beta, draws)
        assert gradient == approx((weights[draws] * score) @ x)
        assert information == approx(-np.einsum("bi,ij,ik->bjk", weights[draws] * curvature, x, x))


@pytest.mark.parametrize(
    ("estimand", "estimator"), in_turn(["ATT", "ATC", "AO", "ATE", "ATE"], ["aipw", "wls"])
)
def test_either_model_alone_is_enough(estimand, estimator):
    data = cc.datasets.simulate_kang_schafer(40_000)
    right, wrong = "~ x1 + x2 + x3 + x4", "~ x2 + x4"
    truth = 210 if estimand == "AO" else 10

    def error(propensity, outcome):
        options = {"estimand": estimand, "estimator": estimator, "outcome_formula": outcome}
        result = named.nawt("t" + propensity, data, outcome="y", cov_type="HC0", **options)
        assert result.se < 0.5
        return abs(result.effect - truth) / result.se

    assert error(right, wrong) < 3
    assert error(wrong, right) < 3
    assert error(wrong, wrong) > 20
