"""A result keeps what it made, and one table says what it cannot do."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

import causalcombo as cc
from causalcombo.comparison import predict
from causalcombo.comparison.abilities import LIMITS, Trait
from causalcombo.comparison.pipeline import for_outcome
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.weights import NewRows

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
STUDY = cc.datasets.simulate_kang_schafer(500).eval("other = x1 * y")
STUDY["lost"] = STUDY["y"].mask(np.arange(500) % 7 == 0)


@pytest.mark.parametrize("options", [{}, {"method": "cb", "attrition": "~ x1"}])
def test_no_question_fits_a_weight_or_learns_an_outcome(options, monkeypatch):
    fit = cc.nawt("t ~ x1 + x2", STUDY, outcome="lost", estimand="ATE", **options)
    fit = pickle.loads(pickle.dumps(fit))
    monkeypatch.setattr(Propensity, "fit", None)
    monkeypatch.setattr(predict, "predict_outcomes", None)
    answers = [fit.quantiles().bse, fit.distribution().bse]
    answers += [
        fit.model_check,
        fit.balance("~ I(x1**2)"),
        fit.bounds().lower,
        fit.sensitivity().table,
    ]
    answers += [] if options else [fit.projection("~ x1").bse]
    assert all(np.isfinite(np.asarray(answer, float)).any() for answer in answers)


@pytest.mark.parametrize("options", [{}, {"method": "cb", "estimator": "wls"}])
def test_another_outcome_under_kept_weights_is_its_own_fit(options):
    first, second = (cc.nawt("t ~ x1 + x2", STUDY, outcome=y, **options) for y in ("y", "other"))
    details = first._details
    again = for_outcome(
        details.fit, STUDY["other"].to_numpy(), first._comparison.sampling, details.errors
    )
    assert again.values[0] == approx(second.effect, rel=1e-9)


def test_every_entry_of_the_table_is_asked_for_somewhere():
    package = Path(cc.__file__).parent
    files = [path for path in package.rglob("*.py") if path.name != "abilities.py"]
    source = "".join(path.read_text(encoding="utf-8") for path in files)
    assert set(LIMITS) == set(Trait)
    assert {trait.name for trait in Trait} <= set(re.findall(r"Trait\.(\w+)", source))
    asked = {name for limits in LIMITS.values() for names in limits for name in names}
    assert not {name for name in asked if f'"{name}"' not in source}


def test_kept_weights_and_outcome_models_answer_for_new_rows():
    def draw(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=4000)
        p = expit(0.5 * x**2 - 0.8)
        return pd.DataFrame({"x": x, "p": p, "t": 1 * (rng.random(4000) < p)}).eval("m = x**2 + t")

    old, new = draw(0), draw(1).query("abs(x) < 1.5")
    noise = np.random.default_rng(2).normal(size=len(old))
    fit = cc.nawt("t ~ x", old, outcome=old["m"] + noise, estimand="ATE")._details.fit
    x, t = np.c_[np.ones(len(new)), new["x"]], new["t"].to_numpy()
    truth = np.where(t, 1 / new["p"], 1 / (1 - new["p"]))
    assert np.abs(fit.propensity.weights().at(NewRows(x, t)) / truth - 1).mean() < 0.1
    predicted = fit.data.stack.at(x)
    assert np.abs(np.where(t, predicted["treated"], predicted["control"]) - new["m"]).mean() < 0.1


@pytest.mark.parametrize("outcome", ["y", "lost"])
def test_a_result_keeps_no_kernel_features(outcome):
    """They would take 800 bytes a row, for each model."""
    data = pd.concat([STUDY] * 8, ignore_index=True).eval("x1 = x1 + index / 1e4")
    fit = cc.nawt("t ~ x1 + x2", data, outcome=outcome)
    assert len(pickle.dumps(fit)) < 750 * len(data)
