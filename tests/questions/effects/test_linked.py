"""Projections, curves and targeting for every design, against known truths and identities."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pytest import approx
from scipy.stats import combine_pvalues
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import causalcombo as cc
from tests import named


def people(n, seed=0, confounded=False):
    """The effect is 1 + a, and an offer reaches most where it is least. c is in no formula."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=list("abc"))
    frame["p"] = 1 / (1 + np.exp(-confounded * (frame.b + frame.a / 2)))
    frame["z"], frame["gap"] = 1 * (rng.random(n) < frame.p), 0.5 - 0.45 * frame.a
    frame["d"] = frame.z * (rng.random(n) < frame.gap)
    frame["effect"], base = 1 + frame.a, frame.b + rng.normal(size=n) / 2
    frame["y"], frame["v"] = (base + frame.effect * taken for taken in (frame.d, frame.z))
    return frame.assign(w=rng.uniform(0.5, 2, n), g=np.arange(n) // 8, site=np.arange(n) % 5)


def nawt(data, **options):
    return named.nawt("z ~ a + b", data, **{"outcome": "v", "method": "cb"} | options)


def sce(data, **options):
    return named.sce("y ~ a + b + [d ~ z]", data, **{"cov_type": "HC3"} | options)


def late(data, **options):
    parts = [data[(data.z == z) & (data.index % 2 == k)] for z in (1, 0) for k in (0, 1)]
    regimes = cc.Regime(parts[0], uptake=parts[1]), cc.Regime(parts[2], uptake=parts[3])
    return cc.late_2rd("y ~ a + b", *regimes, treatment="d", n_centres=20, **options)


@pytest.fixture(scope="module")
def trial():
    return people(12_000)


@pytest.fixture(scope="module", params=[nawt, sce, late])
def fit(request, trial):
    return request.param(trial)


def test_a_projection_finds_the_line(fit):
    found = fit.projection("~ a + c")
    assert (np.abs(found.params - [1, 1, 0]) < 3 * found.bse).all() and found.bse.max() < 0.2
    assert found.heterogeneity.pvalue < 1e-4
    own = fit.candidates.loc["tsls"] if isinstance(fit, cc.SceResult) else fit.tidy().iloc[0]
    alone = fit.projection("~ 1")
    assert (alone.effect, alone.se) == approx((own.estimate, own.se), rel=1e-6)


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE", "ATO"])
def test_it_is_least_squares_in_the_fit_s_population(estimand):
    data = people(8000, confounded=True)
    data["v"] += 2 * data.z * data.b**2 * (data.b > 0)
    data["effect"] += 2 * data.b**2 * (data.b > 0)
    fit = nawt(data, estimand=estimand, weights="w", method="kernel")
    p = fit.propensity_scores
    share = (
        data.w * {"ATT": data.z, "ATC": 1 - data.z, "ATE": 1, "ATO": (data.z - p) ** 2}[estimand]
    )
    found, truth = fit.projection("~ a + b"), smf.wls("effect ~ a + b", data, weights=share).fit()
    assert (np.abs(found.params - truth.params) < 3 * found.bse).all()
    centre = [1, *np.average(data[["a", "b"]], axis=0, weights=share)]
    assert found.params @ centre == approx(fit.effect, rel=1e-9)


def test_groups_and_gains_average_to_the_effect(fit):
    curve = fit.effect_curve()
    groups, gains = curve.ranked_groups(), curve.targeting(cost=0.1).gains()
    flipped = groups.get("flipped", np.ones(4))
    assert np.average(groups.effect, weights=flipped) == approx(curve.effect, rel=1e-3)
    assert gains.gain[1.0] == approx(curve.effect * flipped.mean() - 0.1, rel=1e-3)
    assert_allclose(gains.random, gains.index * gains.gain[1.0])
    assert_allclose(groups["mean a"], [-0.75, -0.25, 0.25, 0.75], atol=0.08)
    assert_allclose(groups["predicted to"][:3], [0.5, 1, 1.5], atol=0.25)


@pytest.mark.parametrize("learner", [None, "auto", LinearRegression()], ids=str)
def test_curves_find_it_too(fit, trial, learner):
    curve = pickle.loads(pickle.dumps(fit.effect_curve("~ a + b + c", learner)))
    rows = trial[trial.a < 0.6][:300]
    found = curve.predict(rows)
    assert ((found.effect - rows.effect) ** 2).mean() < 0.25 * rows.effect.var()
    assert curve.heterogeneity.pvalue < 0.001
    if learner is None:
        assert rows.effect.between(found.lower, found.upper).mean() > 0.85
        mean = curve.mean_effect(rows[rows.a < 0])
        assert mean.effect == approx(rows.effect[rows.a < 0].mean(), abs=3 * mean.se)
    else:
        assert found.se.isna().all() and "no pointwise" in " ".join(str(curve.summary()).split())
        with pytest.raises(cc.DataError, match="projection"):
            curve.mean_effect(rows)
    assert all(curve.plot(kind, Figure().subplots()).lines for kind in ("effect", "ranked"))


def test_with_fewer_terms_the_curve_averages_over_the_population():
    """Overlap is poor where b is large, and the effect is large there."""
    data, rng = people(15_000), np.random.default_rng(1)
    data["z"] = 1 * (rng.random(len(data)) < np.where(data.b > 0, 0.9, 0.5))
    data["v"] = data.z * (data.effect + 2 * (data.b > 0)) + rng.normal(size=len(data)) / 2
    for estimand, extra in (("ATE", 1), ("ATT", 2 * 0.9 / 1.4)):
        fit = named.nawt("z ~ a + I(b > 0)", data, outcome="v", estimand=estimand, method="cb")
        found = fit.effect_curve("~ a").predict({"a": [-0.5, 0.5]})
        assert_allclose(found.effect, np.array([0.5, 1.5]) + extra, atol=0.08)
    # Terms that only read a covariate do not have it whole.
    coarse = named.nawt("z ~ a + I(b > 0)", data, outcome="v", estimand="ATE", method="cb")
    found = coarse.effect_curve("~ a + I(b > -0.5)").predict({"a": [0.0], "b": [0.5]})
    assert found.effect[0] == approx(1 + 2 * 2 / 3, abs=0.1)


def test_a_learner_s_curve_for_the_treated_of_uneven_blocks():
    data, rng = people(12_000), np.random.default_rng(1)
    data["z"] = 1 * (rng.random(len(data)) < np.where(data.a > 0, 0.8, 0.2))
    data["v"] = data.z * (1 + 2 * data.a) + rng.normal(size=len(data)) / 2
    curve = nawt(data, blocks=data.a > 0).effect_curve(learner=LinearRegression())
    found = curve.predict({"a": [-0.75, 0.75], "b": [0, 0]})
    assert_allclose(found.effect, [-0.5, 2.5], atol=0.15)


def test_a_rule_must_see_where_an_offer_lowers_uptake():
    data, rng = people(12_000), np.random.default_rng(1)
    data["d"] = 1 * (
        rng.random(len(data)) < 0.5 + (data.z - 0.5) * np.where(data.b > -0.3, 0.6, -0.6)
    )
    fit = late(data.assign(y=2 * data.d + rng.normal(size=len(data))))
    assert fit.targeting().rule({"a": [0, 0], "b": [-0.8, 0.5]}).offer.tolist() == [False, True]
    with pytest.raises(cc.DataError, match="lowers uptake"):
        fit.effect_curve("~ a").targeting()


@pytest.mark.parametrize("estimator", [sce, late])
def test_targeting_ranks_by_the_gain_from_an_offer(estimator):
    data = people(40_000)
    found, gain = estimator(data).effect_curve().targeting(cost=0.3), data.effect * data.gap
    best = gain.sort_values(ascending=False).cumsum().to_numpy()[3999::4000] / len(data)
    assert_allclose(found.params, best - 0.3 * found.params.index, atol=0.025)
    assert found.test.pvalue < 0.001
    rule = found.rule(data)
    assert (rule.offer == (gain > 0.3)).mean() > 0.9 and not rule.offer[data.a > 0.9].any()
    assert found.rule(data, share=0.3).offer.mean() == approx(0.3, abs=0.02)
    assert found.rule({"a": [np.nan], "b": [0.0]}).offer.isna().all()
    assert len(found.plot(ax=Figure().subplots()).lines) == 3 and "30%" in str(found.summary())


@pytest.mark.parametrize("learner", [None, "auto"])
def test_a_constant_effect_is_not_rejected(learner):
    """One sample in a hundred is rejected at 1%, so several are judged together."""
    flat = (people(1000, seed).eval("v = v - a * z") for seed in range(4))
    curves = [nawt(data, method="auto").effect_curve(learner=learner) for data in flat]
    for tests in zip(*((c.heterogeneity, c.targeting().test) for c in curves), strict=True):
        assert combine_pvalues([test.pvalue for test in tests]).pvalue > 0.01
    errors = pd.concat(curve.ranked_groups() for curve in curves).eval("(effect - 1) / se")
    assert 0.3 < np.mean(errors**2) < 2


def answers(fit):
    curve, found = fit.effect_curve(), fit.projection("~ a")
    groups, gains = curve.ranked_groups(), curve.targeting().gains()
    at = curve.predict({"a": [0.3], "b": [0.0]})
    errors = [found.bse, groups.se, gains.gain_se, at.se]
    return np.r_[found.params, groups.effect, gains.gain, at.effect], np.concatenate(errors)


@pytest.mark.parametrize("estimator", [nawt, sce])
def test_order_and_the_outcome_s_units_change_nothing(estimator):
    data = people(1200)
    moved = data.assign(y=50 * data.y + 9, v=50 * data.v + 9).sample(frac=1, random_state=0)
    one, other = (np.concatenate(answers(estimator(each, weights="w"))) for each in (data, moved))
    assert_allclose(50 * one, other, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "design", [{"cluster": "g", "weights": "w"}, {"blocks": "site"}, {"attrition": "~ b"}], ids=str
)
def test_every_kind_of_error_is_near_the_plain_one(design):
    data = people(1600)
    data["v"] = data.v.mask((data.index % 6 == 0) & ("attrition" in design))
    plain, *others = (
        answers(nawt(data, cov_type=kind, n_boot=150, **design))
        for kind in ("HC0", "HC3", "bootstrap")
    )
    for (values, errors), tolerance in zip(others, (0.06, 0.2), strict=True):
        assert_allclose(values, plain[0])
        assert_allclose(errors, plain[1], rtol=tolerance)


def test_composites_answer_too():
    data = people(2400).eval("arm = z * (1 + (c > 0))")
    groups = nawt(data, by="c > 0")
    lines = groups.projection("~ a")
    assert_allclose(lines.params[2:], nawt(data[data.c > 0]).projection("~ a").params)
    assert groups.effect_curve().ranked_groups().shape[0] == 8
    assert len(groups.effect_curve().targeting().params) == 20
    pooled = cc.pool([nawt(data.assign(b=data.b.mask(data.index < 99, k / 9))) for k in (0, 1)])
    assert pooled.projection("~ a").params["a"] == approx(1, abs=0.15)
    assert pooled.effect_curve().predict({"a": [0.5], "b": [0]}).effect[0] == approx(1.5, abs=0.2)
    levels = named.nawt("arm ~ a + b", data, outcome="v", reference=0, method="cb")
    assert_allclose(levels.projection("~ a").params, 1, atol=0.15)
    assert "Intercept" in str(cc.table(nawt(data).projection("~ a")))


def test_a_time_to_an_event():
    data, rng = people(6000), np.random.default_rng(1)
    time = np.where(rng.random(6000) < 0.5 + 0.3 * data.z * data.a, rng.random(6000), 2.0)
    end = rng.exponential(2, 6000)
    data = data.assign(time=np.minimum(time, end), event=time <= end)
    found = nawt(data, outcome="Surv(time, event)", horizon=1).projection("~ a")
    assert (np.abs(found.params - [0, 0.3]) < 3 * found.bse).all() and found.bse.max() < 0.03


def test_refusals():
    data = people(600).assign(holed=lambda d: d.c.mask(d.index < 3))
    fit = nawt(data)
    for question, message in (
        (lambda: fit.projection("~ holed"), "missing values"),
        (lambda: fit.projection("~ v"), "read the outcome"),
        (lambda: fit.effect_curve("~ 1"), "needs covariates"),
        (lambda: fit.effect_curve(learner="forest"), "scikit-learn regressor"),
        (lambda: fit.effect_curve(learner=LogisticRegression()), "is a classifier"),
        (lambda: fit.effect_curve(learner=KNeighborsRegressor()), "takes no sample_weight"),
        (lambda: fit.effect_curve().targeting(cost="a"), "cost"),
        (lambda: pickle.loads(pickle.dumps(fit)).projection("~ c"), "data="),
        (lambda: nawt(data, outcome=None).projection("~ a"), "no outcome"),
        (lambda: late(data, target=data).projection("~ c"), "Add c to the formula"),
    ):
        with pytest.raises(cc.DataError, match=message):
            question()


def test_three_regimes_share_their_control():
    frames = [people(4000, seed).query("z == @z") for seed, z in enumerate((1, 1, 0))]
    one, other, control = (cc.Regime(frame, uptake=frame) for frame in frames)
    fits = [
        cc.late_2rd("y ~ 1", regime, control, treatment="d", cov_type="HC0")
        for regime in (one, other)
    ]
    shared = frames[2].y.var(ddof=0) / len(frames[2]) / frames[0].d.mean() / frames[1].d.mean()
    assert cc.joint(fits).cov_params().iloc[0, 1] == approx(shared)


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
@pytest.mark.parametrize(("gap", "bounded"), [(0.15, True), (0.0, False)])
def test_a_weak_groups_effect_has_anderson_and_rubins_interval(gap, bounded):
    rng, n = np.random.default_rng(0), 3000
    z, other, u = np.arange(n) % 2, np.arange(n) // 2 % 2, rng.random(n)
    d = 1 * (u < 0.3 + z * np.where(other, 0.5, gap))
    data = pd.DataFrame({"z": z, "other": other, "d": d})
    data["y"] = d + 3 * (u < 0.3) + rng.normal(size=n) / 2
    found = cc.sce("y ~ other + [d ~ z]", data).projection("~ other")
    limits = found.conf_int().loc["Intercept"]
    assert np.isfinite(limits).all() == bounded
    for limit in limits[np.isfinite(limits)]:
        own = data[other == 0].assign(left=lambda f, b=limit: f.y - b * f.d)
        test = smf.ols("left ~ z", own).fit(cov_type="HC3")
        assert abs(test.tvalues["z"]) == approx(1.96, abs=0.1)


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
def test_a_weak_slope_misleads_neither_the_intercept_nor_the_test_of_no_slopes():
    rng, n, wrong = np.random.default_rng(0), 1000, []
    for _ in range(12):
        x, z, u = rng.lognormal(size=n), rng.integers(2, size=n), rng.random(n)
        d = 1 * (u < 0.3 + 0.2 * z * (x < 1.5))
        y = d + 3 * (u < 0.3) * x + rng.normal(size=n) / 2
        data = pd.DataFrame({"x": x, "z": z, "d": d, "y": y})
        found = cc.sce("y ~ x + [d ~ z]", data, outcome_model="linear").projection("~ x")
        lower, upper = found.conf_int().loc["Intercept"]
        wrong.append([not lower <= 1 <= upper, found.heterogeneity.pvalue < 0.05])
    assert np.sum(wrong, axis=0).max() <= 2
