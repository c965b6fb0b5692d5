"""A comparison population's change, taken out of the outcome and the uptake."""

import pickle

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from scipy.special import expit

import causalcombo as cc

CELLS = [(1, 1), (1, 0), (0, 1), (0, 0)]


def markets(n, apart=0.0, others=0.15, seed=0):
    """The effect is 2 + x, where x has mean 0 in our market. The season lifts a large |x| most."""
    rng, frames = np.random.default_rng(seed), []
    for ours, after in CELLS:
        x, u = rng.normal(size=n) + apart * (1 - ours), rng.random(n)
        d = 1 * (u < others * (1 + after * expit(x)) + 0.5 * ours * after)
        y = x + 3 * ours * np.cos(x) + after * np.abs(x) + (2 + x) * d - u + rng.normal(size=n)
        frame = pd.DataFrame({"x": x, "d": d, "y": y, "ours": ours, "after": after})
        frames.append(frame.assign(g=np.arange(n) % 2, other=rng.normal(size=n)))
    return frames


def fit(formula, frames, **options):
    after, before, *others = (cc.Regime(frame, uptake=frame) for frame in frames)
    return cc.late_2rd(formula, after, before, trend=others, treatment="d", **options)


def tsls(frames, covariates="1"):
    data = pd.concat(frames, ignore_index=True).eval("both = ours * after")
    model = IV2SLS.from_formula(f"y ~ {covariates} + ours + after + [d ~ both]", data)
    found = model.fit(cov_type="robust")
    return found.params["d"], found.std_errors["d"]


def test_without_covariates_it_is_tsls_on_the_interaction():
    frames = markets(500)
    found = fit("y ~ 1", frames, cov_type="HC0")
    assert (found.effect, found.se) == pytest.approx(tsls(frames))
    assert tuple(found.textbook.loc["Wald ratio"]) == pytest.approx(tsls(frames))
    regimes = (cc.Regime(frame, uptake=frame) for frame in frames[:2])
    naive = cc.late_2rd("y ~ 1", *regimes, treatment="d", cov_type="HC0")
    assert found.textbook.estimate["TSLS without the trend"] == pytest.approx(naive.effect)
    assert found.nobs == 2000


def test_the_set_holds_the_effects_that_the_interaction_does_not_reject():
    frames = markets(60)
    [limits] = fit("y ~ 1", frames, cov_type="HC0").anderson_rubin().to_numpy()
    for limit in limits:
        left = [frame.y - limit * frame.d for frame in frames]
        change = np.dot([1, -1, -1, 1], [own.mean() for own in left])
        assert abs(change) == pytest.approx(1.959964 * sum(v.var(ddof=0) / 60 for v in left) ** 0.5)


def test_shares_alone_and_a_market_without_uptake():
    after, before, *others = markets(400, others=0.0)
    campaign = cc.Regime(after[["y"]], share=0.5, share_n=1000)
    trend = [cc.Regime(frame[["y"]]) for frame in others]
    found = cc.late_2rd("y ~ 1", campaign, cc.Regime(before[["y"]]), trend=trend, cov_type="HC0")
    frames = after, before, *others
    effect = np.dot([1, -1, -1, 1], [frame.y.mean() for frame in frames]) / 0.5
    variance = sum(frame.y.var(ddof=0) / 400 for frame in frames) + effect**2 * 0.25 / 1000
    assert (found.effect, found.se) == pytest.approx((effect, variance**0.5 / 0.5))


@pytest.fixture(scope="module")
def unlike():
    frames = markets(8000, apart=0.6)
    return frames, fit("y ~ x", frames, n_centres=30, cov_type="HC0")


def test_the_late_the_projection_and_the_curve_are_those_of_our_market(unlike):
    frames, found = unlike
    assert abs(found.effect - 2) < 2.5 * found.se < 0.25
    assert abs(fit("y ~ 1", frames).effect - 2) > 4 * found.se
    line = found.projection("~ x")
    assert (np.abs(line.params - [2, 1]) < 2.5 * line.bse).all()
    curve = found.predict({"x": [-1.0, 0.0, 1.0]})
    assert np.abs(curve.effect - [1, 2, 3]).max() < 0.3
    assert tuple(found.textbook.loc["two-sample TSLS"]) == pytest.approx(tsls(frames, "1 + x"))
    assert found.balance().trend1.iloc[0] == pytest.approx(frames[2].x.mean())
    assert pickle.loads(pickle.dumps(found)).summary().as_text() == found.summary().as_text()


def test_a_register_of_the_treated_and_a_target():
    frames = markets(8000, apart=0.4)
    after, before, *others = (
        cc.Regime(frame[["x", "y"]], treated=own[own.d == 1], share=own.d.mean(), share_n=8000)
        for frame, own in zip(frames, markets(8000, apart=0.4, seed=1), strict=True)
    )
    target = pd.DataFrame({"x": np.random.default_rng(2).normal(0.5, 0.8, 4000)})
    for given, truth in ((None, 2), (target, 2.5)):
        found = cc.late_2rd("y ~ x", after, before, trend=others, target=given, basis="linear")
        assert abs(found.effect - truth) < 2.5 * found.se < 0.5
        assert abs(found.params["x"] - 1) < 2.5 * found.bse["x"] < 0.7


def test_groups_weights_and_the_order_of_the_regimes():
    frames = markets(400)
    groups = fit("y ~ 1", frames, by="g")
    assert groups.params[1] == pytest.approx(tsls([f[f.g == 1] for f in frames])[0])
    weighted = fit("y ~ 1", [f.assign(w=1 + f.g) for f in frames], weights="w")
    assert weighted.effect == pytest.approx(tsls([pd.concat([f, f[f.g == 1]]) for f in frames])[0])
    turned = fit("y ~ 1", [frames[j] for j in (1, 0, 3, 2)])
    assert (turned.effect, turned.se) == pytest.approx((tsls(frames)[0], fit("y ~ 1", frames).se))


def test_refusals(unlike):
    frames, found = unlike
    with pytest.raises(cc.DataError, match="gives no distribution"):
        found.distribution()
    with pytest.raises(cc.DataError, match="has no trend"):
        fit("y ~ x", frames, method="dwls")
    with pytest.raises(cc.DataError, match="takes two Regimes"):
        fit("y ~ 1", frames[:3])
    with pytest.raises(cc.EstimationError, match="do not differ in uptake"):
        fit("y ~ 1", frames[:2] * 2)
