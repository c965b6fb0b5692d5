"""``method="auto"``: its formula, its allowance for bias, and what it must serve."""

import pickle
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pytest import approx
from sklearn.linear_model import Ridge

import causalcombo as cc
from causalcombo.engine.people import ONE_EACH
from causalcombo.inference import by_row
from causalcombo.nuisance import split
from causalcombo.nuisance.outcome import boosting
from causalcombo.nuisance.outcome.calibration import broken_line
from causalcombo.nuisance.propensity import learned
from tests import named

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
FORMULA = "t ~ a + b"


@pytest.fixture
def quick(monkeypatch):
    """Few trees and folds, for tests of what is done with the predictions."""
    monkeypatch.setattr(boosting, "_ROUNDS", (3,))
    monkeypatch.setattr(split, "_MANY_PEOPLE", 0)
    monkeypatch.setitem(learned._TREES, "max_iter", 3)


@cache
def study(n=400):
    """A step in `a` sets both the treatment and the outcome. The effect is 1."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, n))
    step = 1.0 * (np.abs(a) < 0.5)
    t = 1 * (rng.logistic(size=n) < 1.5 * step + 0.4 * b - 0.8)
    y = t + 4 * step + b + 0.5 * rng.normal(size=n)
    extra = {"w": rng.uniform(0.5, 2, n), "g": rng.integers(40, size=n), "s": np.arange(n) % 2}
    return pd.DataFrame({"a": a, "b": b, "t": t, "y": y, **extra})


def auto(data=None, formula=FORMULA, **options):
    options = {"outcome": "y", "method": "auto"} | options
    return named.nawt(formula, study() if data is None else data, **options)


def doubt(fit):
    return fit._inference.linear.outside[0]


def test_it_finds_a_step_that_the_logit_misses():
    fit, plain = auto(study(1500)), named.nawt(FORMULA, study(1500), outcome="y")
    assert abs(fit.effect - 1) < 2 * fit.se < 0.3 < 1 < plain.effect - 1
    kernel = named.nawt(FORMULA, study(1500), method="kernel")
    ours, theirs = (f.balance("~ I(abs(a) < 0.5)")["smd_after"].iloc[-1] for f in (fit, kernel))
    assert abs(ours) < abs(theirs)


def test_a_learner_that_misses_the_step_gets_a_longer_interval(quick):
    fit = auto(outcome_model=Ridge(), estimator="aipw")
    assert 2 * auto().se < fit.se and abs(fit.effect - 1) < 2 * fit.se


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
def test_the_estimate_and_its_allowance_written_out(quick, estimand):
    data = study()
    fit = auto(estimand=estimand, weights="w", cov_type="HC0")
    bare, t = fit._details.data, data.t.to_numpy()
    target = data.w * {"ATT": t, "ATC": 1 - t, "ATE": 1}[estimand]

    def effect(predicted):
        means = []
        for name, own in (("treated", t), ("control", 1 - t)):
            weights = (fit._details.weights * data.w * own).to_numpy()
            x = broken_line(predicted[name], weights, ONE_EACH, own.sum())
            model = sm.WLS(data.y[own == 1], x[own == 1], weights[own == 1]).fit()
            means.append(np.average(model.predict(x), weights=target))
        return means[0] - means[1]

    gap = effect(bare.rival) - effect(bare.predicted)
    assert fit.effect == approx(effect(bare.predicted))
    assert abs(gap) > 0.02 * fit.se
    assert fit.se**2 == approx((fit._inference.linear.influence**2).sum() + gap**2)


def test_the_weights_look_at_no_outcome(quick):
    data = study().assign(a=study().a.round(), b=study().b.round())
    for options in ({}, {"cluster": "g"}):
        alone, full = (auto(data, outcome=outcome, **options) for outcome in (None, "y"))
        assert_allclose(alone.weights, full.weights, rtol=1e-9)
    assert alone.weights.groupby([data.a, data.b, data.t]).std().max() < 1e-9


def test_units_row_order_and_workers_change_nothing(quick):
    data, options = study(), {"weights": "w", "cluster": "g", "estimand": "ATE"}
    fit = auto(**options)
    other = data.assign(a=50 + 1e4 * data.a, y=7 + 100 * data.y, w=3 * data.w)
    with joblib.parallel_config(backend="threading"):
        again = auto(other.sample(frac=1, random_state=0), n_jobs=2, **options)
    assert [again.effect, again.se] == approx([100 * fit.effect, 100 * fit.se], rel=1e-6)
    assert auto(seed=1, **options).effect != approx(fit.effect, rel=1e-6)


def test_cells_of_counts_are_their_rows(quick):
    rows = study()[["a", "b", "t", "y"]].round()
    cells = cc.Cells(rows.value_counts().rename("n").reset_index(), count="n")
    one, other = auto(cells), auto(rows)
    assert [one.effect, one.se] == approx([other.effect, other.se])


def test_other_results_carry_the_allowance(quick):
    data = study().assign(y=study().y + 5)
    fit = auto(data, estimand="ATE")
    means = fit._details.means.inference.linear.outside[0]
    assert means[0] - means[1] == approx(doubt(fit)[0])
    assert cc.joint([fit, named.nawt(FORMULA, data, outcome="y")]).bse.iloc[0] == approx(fit.se)
    assert auto(data, by="s").bse.iloc[0] == approx(auto(data[data.s == 0]).se)
    assert cc.pool([fit, auto(data.assign(a=data.a + 1e-9), estimand="ATE")]).se == approx(
        fit.se, rel=1e-3
    )


def test_draws_allow_for_it_too(quick, monkeypatch):
    fit = auto(cov_type="HC0")
    monkeypatch.setattr(
        "causalcombo.comparison.fit.Fit.doubt", property(lambda _: np.array([5.0, 0, -5]))
    )
    drawn = auto(cov_type="bootstrap", n_boot=100)
    assert drawn.effect == approx(fit.effect)
    assert drawn.se == approx(5, rel=0.25)


def test_questions_do_not_cross_fit_again(quick, monkeypatch):
    fit = pickle.loads(pickle.dumps(auto(estimand="ATE")))
    monkeypatch.delattr(split.Split, "_deal")
    contrast = fit._comparison
    found = contrast.infer(contrast.means(by_row(contrast.outcome[None])))
    assert found.estimates[0] == approx(fit.effect)
    assert found.linear.outside.any()
    assert 0 < fit.sensitivity().robustness_value < 1


def test_levels_share_a_stack_and_an_allowance(quick):
    data = study().assign(t=study().t * (1 + study().s))
    fit = auto(data, reference=0)
    assert (np.abs(fit.params - 1) < 3 * fit.bse).all()
    own = [doubt(fit.fits[level])[0] for level in (1, 2, 0)]
    assert doubt(fit) == approx(np.subtract(own[:2], own[2]))


@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "ATO", "strata": "s"},
        {"attrition": "~ b", "estimand": "ATE", "cluster": ["g", "b2"]},
        {"trim": (0.25, 0.75), "outcome_formula": "~ a + b + w"},
    ],
)
def test_other_options(quick, options):
    data = study().assign(b2=np.arange(400) % 23)
    data = data.assign(y=data.y.mask((data.w > 1.8) & ("attrition" in options)))
    fit = auto(data, **options)
    assert abs(fit.effect - 1) < 3 * fit.se < 1.2
    assert "Standard errors allow for such moves" in " ".join(str(fit.summary()).split())


def test_a_mean_with_missing_outcomes(quick):
    data = study()
    fit = auto(data.assign(y=data.y.mask(data.t == 1)), "~ a + b", estimand="AO")
    assert fit.effect == approx((data.y - data.t).mean(), abs=0.15)


def test_risks_and_counts_are_predicted_within_their_range(quick):
    for y, high in ((1 * (study().y > 4), 1), (study().y.clip(0).round(), np.inf)):
        bare = auto(study().assign(y=y))._details.data
        predicted = bare.origin + bare.unit * np.array(list(bare.predicted.values()))
        assert -1e-12 < predicted.min() and predicted.max() < high + 1e-12


def test_without_covariates_it_is_the_difference_in_means():
    fit, plain = auto(formula="t ~ 1"), named.nawt("t ~ 1", study(), outcome="y")
    assert [fit.effect, fit.se] == approx([plain.effect, plain.se], rel=1 / 200)


def hard_cases():
    data, rng = study(), np.random.default_rng(1)
    wide = pd.DataFrame(rng.random((120, 80)) < 0.3).add_prefix("x").join(data[["t", "y"]])
    yield "two treated", pd.concat([data[data.t == 0], data[data.t == 1].head(2)]), FORMULA
    yield "six rows", data.groupby("t").head(3), FORMULA
    yield "one dummy", data, "t ~ s"
    yield "rare levels", data.assign(f=np.arange(400) % 90), "t ~ a + C(f)"
    yield "a few separated", data.assign(c=data.t * (data.w > 1.9)), "t ~ a + c"
    yield "no events in a group", data.assign(y=(data.y > 5) * data.t), FORMULA
    yield "an exact outcome", data.assign(y=data.t + data.a), FORMULA
    yield "many columns", wide, "t ~ ."


@pytest.mark.parametrize("case", hard_cases(), ids=lambda case: case[0])
def test_it_does_not_fail(quick, case):
    fit = auto(*case[1:], estimand="ATE")
    assert np.isfinite([fit.effect, fit.se]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": 1},
        {"combined": True, "estimand": "ATE"},
        {"estimator": "hajek"},
        {"outcome_model": "logit"},
        {"outcome_model": "linear"},
        {"propensity_model": "w"},
    ],
)
def test_options_that_contradict_it_are_refused(options):
    with pytest.raises(cc.DataError, match=next(iter(options)) + "="):
        auto(**options)
