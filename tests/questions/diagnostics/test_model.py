"""`model_check` against the bias that a known outcome model implies, under every option."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from sklearn.linear_model import LinearRegression

import causalcombo as cc
from tests import named

FORMULA = "t ~ x1 + x2 + x3"
FINDING = "The model check finds"


def draw(n=2500, bend=0.5, seed=0):
    """The effect is 1, and both the score and the outcome bend in x1 unless `bend` is 0."""
    rng = np.random.default_rng(seed)
    x1, x2, x3 = rng.uniform(-2, 2, (3, n))
    t = 1 * (rng.logistic(size=n) < 0.3 * x2 + bend * (x1**2 - 1.3))
    mean = 5 + x1**2 + x2
    frame = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "t": t, "mean": mean})
    return frame.assign(y=mean + t + 0.5 * rng.normal(size=n), w=rng.integers(1, 4, n))


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = function(*arguments, **options)
    return fit, [text for each in caught if FINDING in (text := str(each.message))]


@pytest.fixture(scope="module")
def bent():
    return draw()


@pytest.mark.parametrize(
    "options",
    [
        *({"estimand": name} for name in ("ATT", "ATC", "ATE", "ATO")),
        *({"estimator": name, "estimand": "ATE"} for name in ("ht", "aipw", "wls")),
        {"method": "cb", "weights": "w"},
        {"method": "both", "balance": "~ x1:x2", "cov_type": "HC0"},
        {"estimand": "ATE", "combined": True, "alpha": 1, "penalty": 1},
        {"estimator": "aipw", "outcome_model": "poisson"},
    ],
    ids=str,
)
def test_the_bias_is_the_error_that_is_left_without_noise(bent, options):
    data = bent.assign(exact=bent["mean"] + bent["t"])
    fit, (warning,) = said(named.nawt, FORMULA, data, outcome="y", **options)
    check = fit.model_check
    error = said(named.nawt, FORMULA, data, outcome="exact", **options)[0].effect - 1
    assert error > 0.5
    assert check["bias"] == approx(error, abs=3 * check["se"]) and check["se"] < 0.02
    assert check["adjusted"] == approx(fit.effect - check["bias"])
    assert "depends on x1. Use method='auto'" in warning


def test_a_learner_s_check_is_of_what_it_leaves(bent):
    options = {"outcome": "y", "estimator": "aipw", "outcome_model": LinearRegression()}
    fit, found = said(named.nawt, FORMULA, bent, **options)
    assert found and fit.model_check["adjusted"] == approx(1, abs=0.08)
    fit = named.nawt(FORMULA, bent, outcome_formula="~ I(x1**2) + x2", **options)
    assert abs(fit.model_check["bias"]) < fit.se / 2


def test_a_missing_outcome_s_mean(bent):
    data = bent.assign(y=bent["y"].mask(bent["t"] == 1))
    fit, found = said(named.nawt, "~ x1 + x2", data, outcome="y", estimand="AO")
    assert found and fit.model_check["adjusted"] == approx(data["mean"].mean(), abs=0.05)


def test_attrition_that_depends_on_what_follows_the_treatment():
    data, rng = draw(6000), np.random.default_rng(1)
    data["later"] = rng.uniform(-2, 2, len(data))
    lost = rng.logistic(size=len(data)) < (data["later"] - 1) * data["t"] - 1.5 * (1 - data["t"])
    data["y"] = (data["y"] + data["later"]).mask(lost)
    fit, found = said(named.nawt, FORMULA, data, outcome="y", attrition="~ later", estimand="ATE")
    assert found and fit.model_check["adjusted"] == approx(1, abs=0.12)


def test_right_terms_leave_it_quiet_and_the_summary_shows_it(bent):
    fit = named.nawt(FORMULA + " + I(x1**2)", bent, outcome="y")
    assert abs(fit.model_check["bias"]) < 2 * fit.se
    assert "Bias by model check" in str(fit.summary())
    assert pickle.loads(pickle.dumps(fit)).model_check.equals(fit.model_check)
    with pytest.raises(cc.DataError, match="no outcome"):
        _ = named.nawt(FORMULA, bent).model_check


def test_it_names_a_product():
    data, rng = draw(bend=0), np.random.default_rng(1)
    t = rng.logistic(size=len(data)) < 0.5 * data["x2"] * data["x3"]
    data = data.assign(t=t, y=data["y"] - data["t"] + data["x2"] * data["x3"])
    assert "depends on x2:x3." in said(named.nawt, FORMULA, data, outcome="y")[1][0]


def test_units_and_order_do_not_matter(bent):
    moved = bent.assign(y=1e6 * bent["y"] - 3, x1=1e-4 * bent["x1"] + 2, w=bent["w"] / 7)
    first, second = (
        said(named.nawt, FORMULA, data, outcome="y", weights="w", estimand="ATE")[0].model_check
        for data in (bent, moved.sample(frac=1, random_state=0))
    )
    assert_allclose(second, 1e6 * first, rtol=1e-6)


@pytest.mark.parametrize("rows", [2500, 50_000])
def test_cells_equal_their_rows(rows):
    data = draw(rows).round({"x1": 0, "x2": 0})
    cells = cc.collapse(data, ["t", "x1", "x2"], "y")
    (fit, _), (other, (warning,)) = (
        said(named.nawt, "t ~ x1 + x2", each, outcome="y") for each in (data, cells)
    )
    assert_allclose(other.model_check, fit.model_check, rtol=1e-6)
    assert "Use method='auto', or" in warning


def test_a_cluster_s_own_noise_is_no_bias():
    ratios = []
    for seed in range(25):
        rng, g = np.random.default_rng(seed), np.arange(1200) // 20
        data = draw(60, 0, seed).iloc[g].assign(g=g)
        data["y"] = rng.normal(size=60)[g] + 0.3 * rng.normal(size=1200)
        check = said(named.nawt, FORMULA, data, outcome="y", cluster="g", method="cb")[
            0
        ].model_check
        ratios.append(check["bias"] / check["se"])
    assert np.mean(np.square(ratios)) < 2


def test_levels_groups_and_imputations(bent):
    data = bent.assign(t=bent["t"] * (1 + bent.index % 2), half=bent.index // 2 % 2)
    fit, found = said(named.nawt, FORMULA, data, outcome="y", reference=0)
    assert len(found) == 2 and "in ATE[2]" in found[1]
    assert_allclose(fit.model_check["adjusted"][fit.params.index], 1, atol=0.1)
    own = [fit.fits[level].model_check["bias"] for level in (1, 0)]
    assert fit.model_check["bias"]["ATE[1]"] == approx(own[0] - own[1])

    groups, found = said(named.nawt, FORMULA, bent, outcome="y", by=data["half"])
    alone = said(named.nawt, FORMULA, bent[data["half"] == 1], outcome="y")[0]
    assert len(found) == 2
    assert_allclose(groups.model_check.loc[1], alone.model_check)

    sets = [bent.assign(x1=bent["x1"].mask(bent.index % 20 == 0, fill)) for fill in (0, 0.5, 1.5)]
    fits = [said(named.nawt, FORMULA, each, outcome="y")[0] for each in sets]
    pooled, each = cc.pool(fits), pd.DataFrame([fit.model_check for fit in fits])
    assert pooled.model_check["adjusted"] == approx(pooled.effect - each["bias"].mean())
    variance = (each["se"] ** 2).mean() + 4 / 3 * each["bias"].var()
    assert pooled.model_check["se"] == approx(np.sqrt(variance))


@pytest.mark.parametrize("anchor", ["tsls", "iv"])
def test_sce_checks_its_assignment_model(bent, anchor):
    data = bent.assign(d=bent["t"] * (bent.index % 4 > 0))
    data["y"] += 2 * data["d"] - data["t"]
    formula, options = "y ~ x1 + x2 + [d ~ t]", {"anchor": anchor, "cov_type": "HC0"}
    fit, (warning,) = said(named.sce, formula, data, assignment="~ x1 + x2", **options)
    check = fit.model_check
    assert check["adjusted"] == approx(2, abs=0.1) and check["bias"] > 0.5
    assert check["adjusted"] + check["bias"] == approx(fit.candidates["estimate"][anchor])
    assert "depends on x1." in warning and "method='auto'" in warning
    right = named.sce(formula, data, assignment="~ I(x1**2) + x2", **options)
    assert abs(right.model_check["bias"]) < 2 * right.se
    assert said(named.sce, formula, data, **options)[0].model_check is None
