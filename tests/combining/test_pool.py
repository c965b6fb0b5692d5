"""Rubin's rules, against statsmodels and the published formulas."""

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from statsmodels.imputation.bayes_mi import MI

import causalcombo as cc
from tests import named
from tests.inputs.harness import flat, make_trial

TRIAL = make_trial(300)
SETS = [
    TRIAL.assign(y=TRIAL.y.mask(TRIAL.index < 90, np.random.default_rng(j).normal(9, 2, 300)))
    for j in range(5)
]


def fits(**options):
    return [named.nawt("d ~ 1", data, outcome="y", **options) for data in SETS]


def test_pooling_equals_statsmodels():
    class Imputer:
        position = -1

        def update(self):
            self.position += 1
            self.data = SETS[self.position]

    peer = MI(
        Imputer(),
        sm.OLS,
        formula="y ~ d",
        model_kwds_fn=lambda data: {"data": data},
        fit_kwds=lambda data: {"cov_type": "HC0"},
        burn=0,
        skip=0,
        nrep=5,
    )
    peer, pooled = peer.fit(), cc.pool(fits(cov_type="HC0"))
    assert (pooled.effect, pooled.se) == approx((peer.params[1], peer.bse[1]))
    assert pooled.df_resid == approx(4 / peer.fmi[1] ** 2)


def test_degrees_of_freedom_are_barnard_and_rubins():
    each = fits()
    pooled, complete = cc.pool(each), np.mean([fit.df_resid for fit in each])
    r = 1.2 * np.var([fit.effect for fit in each], ddof=1) / np.mean([fit.se**2 for fit in each])
    large, observed = 4 * (1 + 1 / r) ** 2, (complete + 1) / (complete + 3) * complete / (1 + r)
    df = large * observed / (large + observed)
    assert pooled.df_resid == approx(df)
    assert pooled.missing_information["ATT"] == approx((r + 2 / (df + 3)) / (r + 1))
    assert "Imputations: 5" in flat(pooled) and pooled.plot().has_data()
    assert "pooled" in cc.table([pooled]).as_text()


def test_ratios_are_pooled_on_the_log_scale():
    ratios = [fit.ratio() for fit in fits()]
    pooled = cc.pool(ratios)
    assert np.log(pooled.effect) == approx(np.mean([np.log(ratio.effect) for ratio in ratios]))
    assert pooled.conf_int().iloc[0].prod() == approx(pooled.effect**2)


def test_mistakes_are_named():
    first = fits()[0]
    with pytest.raises(cc.DataError, match="at least two"):
        cc.pool([first])
    with pytest.raises(cc.DataError, match=r"fit 2 has \['ATE'\]"):
        cc.pool([first, named.nawt("d ~ 1", TRIAL, outcome="y", estimand="ATE")])
    with pytest.warns(cc.CausalComboWarning, match="exactly the same estimates"):
        assert cc.pool([first, first]).se == approx(first.se)
