"""Treatments with three or more levels."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from sklearn.linear_model import LinearRegression, LogisticRegression

import causalcombo as cc
from tests import named

FORMULA = "arm ~ x1 + x2"
BASE = {"outcome": "y", "reference": "none"}


@pytest.fixture(scope="module")
def data(study):
    rng = np.random.default_rng(1)
    arm = np.where(study["t"], np.where(rng.random(900) < 0.5, "low", "high"), "none")
    y = study["y"] + 5 + (arm == "high")
    return study.assign(arm=arm, y=y, lost=y.mask(rng.logistic(size=900) > 2 + study["x2"]))


def test_without_covariates_it_is_least_squares(data):
    fit = named.nawt("arm ~ 1", data, **BASE, cov_type="HC0")
    ols = smf.ols("y ~ C(arm, Treatment('none'))", data).fit(cov_type="HC0")
    assert list(fit.params.index) == ["ATE[high]", "ATE[low]"]
    assert fit.params.to_numpy() == approx(ols.params[1:].to_numpy())
    assert fit.cov_params().to_numpy() == approx(ols.cov_params().to_numpy()[1:, 1:])
    assert fit.equality.statistic == approx(ols.wald_test(np.eye(3)[1:], scalar=True).statistic)


@pytest.mark.parametrize("cov_type", ["HC3", "HC0", "bootstrap"])
def test_two_levels_give_the_ate(data, cov_type):
    options = {"outcome": "lost", "attrition": "~ x2", "cov_type": cov_type, "n_boot": 20}
    one, other = (
        named.nawt("t ~ x1 + x2", data, cluster="cluster", estimator="aipw", **options, **own)
        for own in ({"reference": False}, {"estimand": "ATE"})
    )
    assert (one.effect, one.se, one.df_resid) == approx((other.effect, other.se, other.df_resid))


def test_each_level_is_a_missing_outcome_fit(data):
    fit = named.nawt(FORMULA, data, **BASE, method="cb")
    for level, own in fit.fits.items():
        alone = named.nawt(
            "~ x1 + x2",
            data,
            outcome=data["y"].where(data["arm"] == level),
            estimand="AO",
            method="cb",
        )
        assert (fit.means[level], own.se) == approx((alone.effect, alone.se))
        assert fit.weights[data["arm"] == level].sum() == approx(900)
    assert fit.balance()["smd_after"].abs().max() < 1e-9 < fit.balance()["smd_before"].abs().min()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"outcome": "lost", "attrition": "~ arm + x2", "method": "cb", "penalty": 1},
        {
            "estimator": "aipw",
            "propensity_model": LogisticRegression(),
            "outcome_model": LinearRegression(),
        },
    ],
)
def test_every_error_agrees(data, errors_agree, options):
    errors_agree(FORMULA, data, **BASE | options)


@pytest.mark.doubtful
def test_by_takes_every_contrast_or_the_named_one(data):
    frame = data.assign(half=data["cluster"] % 2, wave=data.index % 45)
    options = BASE | {"cluster": ["cluster", "wave"], "missing": "indicator"}
    every = named.nawt(FORMULA, frame, by="half", **options)
    groups = named.nawt(FORMULA, frame, by="half", treated="low", **options)
    alone = named.nawt(FORMULA, frame[frame["half"] == 1], **options)
    assert groups.params[1] == approx(alone.params["ATE[low]"])
    assert every.cov_params().iloc[2:, 2:].to_numpy() == approx(alone.cov_params().to_numpy())
    same = "`0: ATE[high]` = `1: ATE[high]`, `0: ATE[low]` = `1: ATE[low]`"
    assert every.equality.df == 2
    assert every.equality.pvalue == approx(every.wald_test(same).pvalue)
    with pytest.raises(cc.DataError, match="name a level as treated="):
        every.precision_weighted()


@pytest.mark.parametrize("outcome", ["y", None])
def test_it_is_reported_like_any_result(data, outcome):
    fit = pickle.loads(pickle.dumps(named.nawt(FORMULA, data, outcome=outcome, reference="none")))
    assert "Reference level" in fit.summary().as_text() and "high" in fit.summary().as_latex()
    assert "Arm = low" in cc.balance_table(fit.fits["low"]).as_text()
    assert ("ATE[low]" in cc.table([fit]).as_text()) == bool(outcome)
    plt.close(fit.plot("balance").figure)
    plt.close(fit.fits["low"].plot("overlap").figure)
    if outcome:
        plt.close(fit.plot().figure)
        assert fit.ratio().params["ratio[low]"] == approx(fit.means["low"] / fit.means["none"])
        assert fit.t_test("ATE[high] = ATE[low]").pvalue < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": None}, "name the base one as reference="),
        ({"reference": "nil"}, "'nil' is not a value of 'arm'"),
        ({"treated": "none"}, "Name two levels"),
        ({"estimand": "ATT"}, "its estimand is 'ATE'"),
        ({"combined": True}, "cannot be combined"),
        ({"trim": "optimal"}, "no one range"),
        ({"propensity_model": "w"}, "must be a classifier"),
        ({"formula": "cluster ~ x1", "reference": 0}, "2 to 20 levels"),
        ({"formula": "arm ~ x1 + t"}, "No arm = high row has t"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(cc.CausalComboError, match=message):
        named.nawt(data=data, **{"formula": FORMULA} | BASE | options)
