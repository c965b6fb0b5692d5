"""The familiar estimates, against linearmodels, statsmodels and the delta method."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from pytest import approx

import causalcombo as cc

QUICK = {"n_centres": 10, "basis": "linear"}


@pytest.mark.parametrize("design", [False, True])
def test_on_linked_rows_they_are_those_of_linearmodels(pension, design):
    data = pension[::3].assign(nettfa=lambda d: d.nettfa.where(d.index % 5 > 0))
    regimes = (cc.Regime(arm, uptake=arm) for arm in (data[data.e401k == z] for z in (1, 0)))
    options = {"weights": "fsize", "cluster": "age"} if design else {}
    fit = cc.late_2rd(
        "nettfa ~ inc + marr", *regimes, treatment="p401k", cov_type="HC0", **options, **QUICK
    )
    assert fit.textbook.loc["this fit"].tolist() == [fit.effect, fit.se]
    scaled = data.fsize / data.groupby("e401k").fsize.transform("mean")
    data = data.dropna()
    weights = scaled[data.index] if design else None
    errors = {"cov_type": "clustered", "clusters": data.age} if design else {}
    for row, terms in (("Wald ratio", "1"), ("two-sample TSLS", "1 + inc + marr")):
        formula = f"nettfa ~ {terms} + [p401k ~ e401k]"
        peer = IV2SLS.from_formula(formula, data, weights=weights).fit(**errors)
        assert fit.textbook.loc[row].tolist() == approx([peer.params.p401k, peer.std_errors.p401k])
        assert row in str(fit.summary())


def test_on_separate_samples_tsls_is_two_regressions(data, regimes):
    fit = cc.late_2rd(
        data.formula, *regimes(data, "uptake"), treatment="d", cov_type="HC0", **QUICK
    )
    outcomes, uptake = (
        pd.concat([getattr(data, f"{name}{z}").assign(z=z) for z in (1, 0)], ignore_index=True)
        for name in ("outcomes", "uptake")
    )
    first = smf.ols("d ~ z + x1 + x2", uptake).fit(cov_type="HC0")
    reduced = smf.ols("y ~ z + x1 + x2", outcomes).fit(cov_type="HC0")
    effect = smf.ols("y ~ p + x1 + x2", outcomes.assign(p=first.predict(outcomes))).fit().params.p
    se = np.hypot(reduced.bse.z, effect * first.bse.z) / first.params.z
    assert fit.textbook.loc["two-sample TSLS"].tolist() == approx([effect, se])


def test_treated_rows_and_their_share_give_what_their_whole_frame_does(pension):
    arms = [pension[::3].query(f"e401k == {z}") for z in (1, 0)]
    share = {"share": arms[0].p401k.mean(), "share_n": len(arms[0])}
    one = cc.Regime(arms[0], treated=arms[0].query("p401k == 1"), **share)
    apart = cc.late_2rd("nettfa ~ inc", one, cc.Regime(arms[1]), **QUICK)
    whole = cc.Regime(arms[0], uptake=arms[0]), cc.Regime(arms[1])
    linked = cc.late_2rd("nettfa ~ inc", *whole, treatment="p401k", **QUICK)
    assert apart.textbook.estimate[1:].tolist() == approx(linked.textbook.estimate[1:].tolist())
    wald = cc.late_2rd("nettfa ~ 1", one, cc.Regime(arms[1]))
    assert apart.textbook.loc["Wald ratio"].tolist() == approx([wald.effect, wald.se], rel=1e-3)
