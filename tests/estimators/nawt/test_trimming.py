"""Trimming on the plain logit's score."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import causalcombo as cc
from tests import named

FORMULA = "t ~ x1 + x2"


def test_it_is_a_fit_on_the_rows_that_remain(study):
    formula, data = "t ~ bs(x1, df=4) + x2", study.assign(y=study["y"].mask(study.index < 9))
    complete = data.dropna().astype({"t": int})
    kept = smf.logit(formula, complete).fit(disp=0).predict(complete).between(0.3, 0.75)
    options = {"outcome": "y", "estimand": "ATE", "cluster": "cluster"}
    with pytest.warns(cc.CausalComboWarning, match="drops 30% of the target"):
        fit = named.nawt(formula, data, trim=(0.3, 0.75), **options)
    by_hand = named.nawt(formula, complete[kept], **options)
    assert (fit.effect, fit.se, fit.nobs) == approx((by_hand.effect, by_hand.se, kept.sum()))
    assert fit.weights.dropna().index.equals(complete.index[kept])
    text = " ".join(fit.summary().as_text().split())
    assert f"{(~kept & (complete['t'] == 1)).sum()} of {complete['t'].sum()} treated rows" in text
    assert "The population has changed" in text and "Dropped 9 rows with missing" in text


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATC"])
def test_no_other_range_has_less_variance(study, estimand):
    p = 1 / (1 + np.exp(-3 * study["x1"]))
    kept = named.nawt(
        FORMULA, study, propensity_model=p, estimand=estimand, trim="optimal"
    ).weights.notna()
    share = {"ATE": 1 + 0 * p, "ATT": p, "ATC": 1 - p}[estimand]

    def variance(rows):
        return (share**2 / p / (1 - p))[rows].sum() / share[rows].sum() ** 2

    edges = np.linspace(0, 0.3, 16)
    assert variance(kept) <= min(variance(p.between(a, 1 - b)) for a in edges for b in edges)
    assert not kept.all()


def test_it_drops_a_level_without_overlap(study):
    data = study.assign(
        g=np.where(study["t"] & (study.index < 20), "a", np.where(study.index % 2, "b", "c"))
    )
    fit = named.nawt(FORMULA + " + g", data, outcome="y", trim="optimal")
    assert fit.weights[data["g"] == "a"].isna().all()


def test_it_goes_with_everything(study, goes_with_everything, errors_agree):
    goes_with_everything(study, trim=(0.2, 0.8))
    errors_agree(FORMULA, study, trim=(0.2, 0.8), method="cb")
    both = [named.nawt(FORMULA, study, trim=trim) for trim in ((0.2, 0.8), None)]
    assert "(2)" in cc.balance_table(both).as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trim": 0.1}, r"as in \(0.1, 0.9\)"),
        ({"trim": (0.9, 0.1)}, "range of scores to keep"),
        ({"trim": (10, 90)}, r"in \[0, 1\]"),
        ({"trim": (0.99, 1)}, r"leaves 0 of the \d+ control rows"),
        ({"trim": "optimal", "estimand": "ATO"}, "not for the ATO"),
    ],
)
def test_refusals(study, options, message):
    with pytest.raises(cc.CausalComboError, match=message):
        named.nawt(FORMULA, study, **options)
