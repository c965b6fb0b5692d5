"""Bounds under an omitted confounder."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import causalcombo as cc
from tests import named

FORMULA = "t ~ x1 + x2"

# DoubleML 0.11.4's DoubleMLIRM with these scores and each group's least squares fit as external
# predictions, at cf_y=0.04 and cf_d=0.03: both bounds, and the robustness value.
DOUBLE_ML = {"ATE": [1.8207421, 10.7145629, 0.04836], "ATT": [3.9257087, 12.8500607, 0.063967]}


@pytest.mark.parametrize("estimand", DOUBLE_ML)
@pytest.mark.doubtful
def test_the_bounds_are_doublemls(estimand):
    data = cc.datasets.load_pension()
    scores = 1 / (1 + np.exp(4 - np.log(data["inc"])))
    options = {"outcome": "nettfa", "estimator": "aipw", "estimand": estimand}
    fit = named.nawt("e401k ~ inc + age + marr", data, propensity_model=scores, **options)
    found = fit.sensitivity(0.04, 0.03)
    least, most, value = DOUBLE_ML[estimand]
    # DoubleML takes predictions to be out of sample, so it allows for no degrees of freedom.
    groups = [smf.ols("nettfa ~ inc + age + marr", rows).fit() for _, rows in data.groupby("e401k")]
    factor = np.sqrt(sum(g.nobs * g.scale for g in groups) / sum(g.ssr for g in groups))
    bias = np.array([least - most, most - least]) / 2 * factor
    assert list(found.table.iloc[0][["least", "most"]]) == approx((least + most) / 2 + bias)
    ours = found.robustness_value
    assert factor * ours / np.sqrt(1 - ours) == approx(value / np.sqrt(1 - value), abs=1e-5)


def test_the_special_shares_do_what_they_say(study):
    fit = named.nawt(FORMULA, study.assign(y=-study["y"]), outcome="y", cluster="cluster")
    found = fit.sensitivity(alpha=0.1)
    rows = fit.sensitivity([0, found.breakdown, found.robustness_value], alpha=0.1).table
    assert list(rows.iloc[0][["lower", "upper"]]) == approx(list(fit.conf_int(0.1).iloc[0]))
    assert (rows["upper"].iloc[1], rows["most"].iloc[2]) == approx((0, 0), abs=1e-9)
    assert 0 < found.breakdown < found.robustness_value < 1


@pytest.mark.parametrize(
    "options", [{"alpha": 0}, {"method": "cb"}, {"method": "cb", "estimand": "ATE"}]
)
def test_a_confounder_like_a_covariate_is_bounded_by_its_benchmark(options):
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (2, 40_000))
    data = pd.DataFrame(
        {"x": x, "z": rng.normal(size=len(x)), "t": rng.logistic(size=len(x)) < (x + u) / 2}
    )
    data["y"] = data["t"] + (x + u) / 2 + rng.normal(size=len(x))
    fit = named.nawt("t ~ x + z", data, outcome="y", **options)
    rows = fit.sensitivity(benchmark=["x", "z"]).table
    # This confounder is as harmful as its strength allows, so the bound is sharp.
    assert fit.effect - 1 > 5 * fit.se
    assert rows.loc["as strong as x", "least"] == approx(1, abs=2.5 * fit.se)
    assert rows.loc["as strong as z", "least"] == approx(fit.effect, abs=1e-3)


def test_a_benchmark_drops_every_term_of_its_covariates(study):
    data = study.assign(x1=study["x1"].mask(study.index % 9 == 0), square=study["x1"] ** 2)
    long, short = (
        named.nawt(formula, data, outcome="y", missing="indicator", method="cb")
        for formula in ("t ~ bs(x1, df=4) + square + x2 + x1:x2", "t ~ x2")
    )
    c_y, c_d = long.sensitivity(benchmark={"x": ["x1", "square"]}).table.iloc[0, :2]
    wide, narrow = (np.ptp(fit.sensitivity(0.1).table.iloc[0, 2:4]) for fit in (short, long))
    assert (wide / narrow) ** 2 == approx((1 + c_y) / (1 + c_d))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "kernel", "weights": "w", "strata": "stratum"},
        {"estimand": "AO", "cov_type": "bootstrap", "n_boot": 20},
        {"outcome": "lost", "attrition": "~ x1 + x2", "trim": (0.2, 0.8)},
        {
            "outcome": "event",
            "estimator": "wls",
            "outcome_model": "logit",
            "cluster": ["cluster", "wave"],
        },
        {
            "estimator": "aipw",
            "outcome_model": LinearRegression(),
            "propensity_model": LogisticRegression(),
        },
    ],
)
def test_it_works_on_a_pickle_of_any_fit(study, options):
    data = study.assign(
        lost=study["y"].mask(study.index % 5 == 0),
        event=1 * (study["y"] > 1),
        wave=study.index % 45,
    )
    fit = pickle.loads(pickle.dumps(named.nawt(FORMULA, data, **{"outcome": "y"} | options)))
    found = fit.sensitivity(0.02, benchmark="x1")
    assert (np.diff(found.table[["lower", "least", "most", "upper"]]) > 0).all()
    assert "as strong as x1" in found.as_text() and "tabular" in found.as_latex()
    plt.close(found.plot().figure)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"outcome": None}, {}, "has no outcome"),
        ({"estimand": "ATO"}, {}, "change the estimand itself"),
        ({}, {"outcome": 5}, r"outcome must be a number in \[0, 1\)"),
        ({}, {"outcome": [0.1, 0.2], "treatment": [0.1, 0.2, 0.3]}, "as many of each"),
        ({}, {"benchmark": "x11"}, "Did you mean 'x1'"),
        (
            {"propensity_model": "0.5 + x1 / 5 - x2 / 11 + 0 * w"},
            {"benchmark": "x1"},
            "given scores",
        ),
    ],
)
@pytest.mark.doubtful
def test_refusals(study, options, arguments, message):
    with pytest.raises(cc.DataError, match=message):
        named.nawt(FORMULA, study, **{"outcome": "y"} | options).sensitivity(**arguments)


def test_a_learners_noise_does_not_hide_a_weak_benchmark():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1000, 3)), columns=["x1", "x2", "y"])
    data = data.assign(t=rng.logistic(size=1000) < data.x1, y=data.y + data.x2 + 0.1 * data.x1)

    def share(**options):
        fit = named.nawt(FORMULA, data, outcome="y", estimator="aipw", **options)
        return fit.sensitivity(benchmark="x1").table["outcome"].iloc[0]

    learned = [share(outcome_model=DecisionTreeRegressor(max_depth=4), seed=s) for s in range(4)]
    assert min(learned) > 0.7 * share() > 0
