"""The answers about who gains: against known truths, other software and exact identities."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from pytest import approx
from scipy import stats

import causalcombo as cc
from causalcombo.replicate.late_curves import SHAPES, Shape

QUICK = {"n_centres": 15}


@pytest.fixture(scope="module")
def trial():
    """Linked rows with one dummy, for which every answer has a closed form."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"z": np.repeat([1, 0], 3000), "x": np.tile([0, 1], 3000)})
    frame["d"] = 1 * (rng.random(6000) < 0.1 + 0.6 * frame.z)
    frame["y"] = frame.d * (frame.x - 0.5) + rng.normal(size=6000)
    arms = [frame[frame.z == z] for z in (1, 0)]
    return frame, [cc.Regime(arm, uptake=arm) for arm in arms]


def wald_ratio(frame):
    gaps = frame.groupby("z")[["y", "d"]].mean().diff().iloc[1]
    effect = gaps.y / gaps.d
    residual = frame.assign(r=frame.y - effect * frame.d)
    return effect, smf.ols("r ~ z", residual).fit(cov_type="HC0").bse["z"] / gaps.d


def test_the_weak_gap_set_inverts_the_robust_test(trial):
    frame, pair = trial
    fit = cc.late_2rd("y ~ 1", *pair, treatment="d", cov_type="HC0")
    [limits] = fit.anderson_rubin(0.1).to_numpy()
    assert fit.conf_int(0.1).iloc[0].tolist() == approx(limits)
    for limit in limits:
        test = smf.ols("r ~ z", frame.assign(r=frame.y - limit * frame.d)).fit(cov_type="HC0")
        assert test.pvalues["z"] == approx(0.1)


def test_a_gap_that_may_be_zero_gives_an_unbounded_set(data):
    pair = [
        cc.Regime(outcomes, share=share, share_n=200)
        for outcomes, share in ((data.outcomes1, 0.52), (data.outcomes0, 0.5))
    ]
    with pytest.warns(cc.CausalComboWarning, match="barely differ"):
        pieces = cc.late_2rd("y ~ 1", *pair).anderson_rubin()
    assert (pieces.lower.min(), pieces.upper.max()) == (-np.inf, np.inf)


@pytest.mark.parametrize("basis", ["kernel", "linear"])
def test_with_one_dummy_the_answers_are_the_two_wald_ratios(trial, basis):
    frame, pair = trial
    fit = cc.late_2rd("y ~ x", *pair, treatment="d", basis=basis)
    (low, low_se), (high, high_se) = (wald_ratio(frame[frame.x == x]) for x in (0, 1))
    groups = fit.ranked_groups()
    assert groups.effect.to_numpy() == approx([low, low, high, high], abs=0.5 * low_se)
    assert groups.se[1] == approx(low_se, rel=0.05) and groups.flipped.mean() == approx(0.6, 0.05)
    mean = fit.mean_effect({"x": [0, 1, 1, 1]})
    assert mean.effect == approx((low + 3 * high) / 4, abs=0.2 * mean.se)
    assert mean.se == approx(np.hypot(low_se, 3 * high_se) / 4, rel=0.05)
    weighted = fit.mean_effect({"x": [0, 1], "w": [1, 3]}, weights="w")
    assert weighted.to_numpy() == approx(mean.to_numpy())
    # The test takes its variance under the null, so it is the smaller when that is false.
    wald = (high - low) ** 2 / (low_se**2 + high_se**2)
    assert fit.heterogeneity.df == 1 and 0.7 * wald < fit.heterogeneity.statistic < wald
    # The two estimates are independent, so Sidak's level is exact.
    band = fit.predict({"x": [0, 1, 1]}, simultaneous=True)
    sidak = stats.norm.isf((1 - 0.95**0.5) / 2)
    assert ((band.upper - band.effect) / band.se).to_numpy() == approx(sidak, abs=0.04)


def test_a_band_over_a_whole_line_is_scheffes(data, regimes):
    fit = cc.late_2rd("y ~ x1", *regimes(data), basis="linear", **QUICK)
    for count in (300, 6000):
        band = fit.predict({"x1": np.tan(np.linspace(-1.56, 1.56, count))}, simultaneous=True)
        multiple = ((band.upper - band.effect) / band.se).to_numpy()
        assert multiple == approx(stats.chi2.isf(0.05, 2) ** 0.5, abs=0.03)
    assert fit.predict({"x1": [0.3]}, simultaneous=True).equals(fit.predict({"x1": [0.3]}))


def test_the_test_keeps_its_level_with_skewed_outcomes():
    shape, rng = Shape(covariates=("income", "normal"), skewed=True), np.random.default_rng(0)
    tests = [shape.fit(rng, 500, basis="linear", n_centres=3).heterogeneity for _ in range(25)]
    assert stats.kstest([test.pvalue for test in tests], "uniform").pvalue > 0.01


@pytest.mark.parametrize("name", ["log income", "bump in age", "interaction", "step"])
def test_the_curve_follows_each_shape_and_the_answers_see_it(name):
    shape, rng = SHAPES[name], np.random.default_rng(1)
    fit, people = shape.fit(rng, 12_000, n_centres=30), shape.people(rng, 3000)
    curve, truth = fit.predict(people), shape.effect(people)
    assert ((curve.effect - truth) ** 2).mean() < 0.15 * truth.var()
    assert truth.between(curve.lower, curve.upper)[curve.supported].mean() > 0.8
    assert fit.heterogeneity.pvalue < 1e-4
    groups = fit.ranked_groups()
    assert groups.lower[4] > groups.upper[1]
    mean = fit.mean_effect(people[truth > truth.mean()])
    assert mean.effect == approx(truth[truth > truth.mean()].mean(), abs=3 * mean.se)
    parts = fit.tuning.set_index("stage").tau_spline
    assert parts["spline x2"] == 0 and (parts["spline x1"] > 0) == (name != "interaction")


def test_a_constant_effect_mostly_gives_a_flat_curve():
    shape, rng = Shape(), np.random.default_rng(1)
    curves = [shape.fit(rng, 1000, **QUICK).predict(shape.people(rng, 20)) for _ in range(7)]
    assert np.median([np.ptp(curve.effect) for curve in curves]) < 1e-9


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC3", "cluster": "g"},
        {"cov_type": "bootstrap", "n_boot": 80},
        {"strata": "s", "weights": "w"},
        {"cluster": ["g", "h"]},
        {"target": True},
        {"missing": "indicator"},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_design_gives_every_answer_at_about_the_plain_error(data, regimes, options):
    def change(frame):
        rows = np.arange(len(frame))
        frame = frame.assign(g=rows % 150, h=rows % 149, s=rows % 2, w=3 + rows % 2)
        return frame.assign(x1=frame.x1.mask(rows % 20 == 0)) if "missing" in options else frame

    def errors(**options):
        fit = cc.late_2rd("y ~ x1", *regimes(data, change=change, share_n=3000), **QUICK, **options)
        fit = pickle.loads(pickle.dumps(fit))
        assert 0 < fit.heterogeneity.pvalue < 1
        band = fit.predict(data.test, simultaneous=True)
        assert (band.upper > fit.predict(data.test).upper).all()
        low = fit.mean_effect(data.target.query("x1 < 0"))
        return np.r_[np.ptp(fit.anderson_rubin().iloc[0]), fit.ranked_groups().se.min(), low.se]

    own = options | {"target": data.target} if "target" in options else options
    assert errors(**own) == approx(errors(), rel=0.35)


def test_answers_do_not_depend_on_units_or_row_order(data, regimes):
    def disguised(frame):
        outcome = {"y": 100 * frame.y + 5} if "y" in frame else {}
        return frame.assign(x1=2000 - frame.x1 / 50, **outcome).sample(frac=1, random_state=0)

    def rescaled(frame):
        return frame.assign(x1=-frame.x1)

    found = []
    for change, unit in ((rescaled, 1), (disguised, 100)):
        fit = cc.late_2rd(data.formula, *regimes(data, change=change), **QUICK)
        mean = fit.mean_effect(change(data.test))
        effects = np.r_[fit.ranked_groups().effect, mean.effect, mean.se] / unit
        found.append(np.r_[effects, fit.heterogeneity.statistic])
    assert found[1] == approx(found[0], rel=1e-5)


def test_refusals(data, regimes):
    pair = regimes(data, change=lambda frame: frame.assign(g=frame.index % 3))
    paper = cc.late_2rd(data.formula, *pair, method="dwls", bandwidth=2.0, **QUICK)
    assert paper.heterogeneity.df == 7
    with pytest.raises(cc.DataError, match="tuned on all rows"):
        paper.ranked_groups()
    with pytest.raises(cc.DataError, match="biases a mean"):
        paper.mean_effect(data.test)
    plain = cc.late_2rd("y ~ 1", *pair)
    assert plain.heterogeneity is None
    assert plain.mean_effect(data.test).se == approx(plain.se)
    with pytest.raises(cc.DataError, match="no covariate to rank"):
        plain.plot("ranked")
    with pytest.warns(cc.CausalComboWarning, match="clusters"):
        few = cc.late_2rd(data.formula, *pair, cluster="g", **QUICK)
    with pytest.raises(cc.EstimationError, match="only 2 degrees of freedom"):
        _ = few.heterogeneity
    assert "Constant effect" not in str(few.summary()) and "Constant effect" in str(paper.summary())
    with pytest.raises(cc.DataError, match="missing in 1 row"):
        few.mean_effect({"x1": [0, np.nan], "x2": [0, 0]})
    with pytest.raises(cc.DataError, match="no rows"):
        few.mean_effect(data.test[:0])


def test_plots_say_what_is_held_and_where_the_rows_lie(data, regimes):
    fit = cc.late_2rd(data.formula, *regimes(data), basis="linear", **QUICK)
    ax = fit.plot("effect", Figure().subplots(), at={"x2": 0.25})
    assert ax.get_xlabel() == "x1\nat x2 = 0.25"
    [bars] = ax.containers
    centres, heights = np.transpose([(bar.get_center()[0], bar.get_height()) for bar in bars])
    assert np.average(centres**2, weights=heights) == approx(1, abs=0.1)
    ax = fit.plot("ranked", Figure().subplots(), alpha=0.5)
    groups = fit.ranked_groups(0.5)
    drawn = np.array(ax.containers[0].lines[2][0].get_segments())[:, :, 1]
    assert drawn == approx(groups.loc[np.isfinite(groups.lower), ["lower", "upper"]].to_numpy())


def test_groups_are_quarters_of_the_population_when_clusters_set_the_covariate():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"z": np.repeat([1, 0], 8000), "c": rng.integers(12, size=16_000)})
    frame["x"], frame["d"] = frame.c - 5.5, rng.random(16_000) < 0.1 + 0.6 * frame.z
    frame["y"] = frame.d * frame.x + rng.normal(size=16_000)
    pair = [cc.Regime(frame[frame.z == z], uptake=frame[frame.z == z]) for z in (1, 0)]
    fit = cc.late_2rd("y ~ x", *pair, treatment="d", cluster="c", cov_type="HC3", basis="linear")
    assert list(fit.ranked_groups().effect) == approx([-4.5, -1.5, 1.5, 4.5], abs=0.3)


def test_a_mean_warns_of_rows_whose_uptake_hardly_differs():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"z": np.repeat([1, 0], 5000), "x": rng.normal(size=10_000)})
    frame["d"] = rng.random(10_000) < 0.2 + frame.z * np.where(frame.x > 1, 0.05, 0.5)
    frame["y"] = frame.d * (1 + 3 * (frame.x > 1)) + rng.normal(size=10_000)
    pair = [cc.Regime(frame[frame.z == z], uptake=frame[frame.z == z]) for z in (1, 0)]
    fit = cc.late_2rd("y ~ x", *pair, treatment="d", **QUICK)
    with pytest.warns(cc.CausalComboWarning, match="less than half as much as on average"):
        fit.mean_effect(frame)
    quiet = fit.mean_effect(frame[frame.x < 0])
    assert quiet.effect == approx(1, abs=3 * quiet.se)
