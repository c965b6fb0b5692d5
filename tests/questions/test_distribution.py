"""Effects on distribution functions and quantiles."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import causalcombo as cc
from causalcombo.inference import deferred
from tests import named
from tests.questions.test_contrast import CALLS, fitted, nawt, sce, trial

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
LEVELS = [0.2, 0.5, 0.8]


@cache
def counted():
    """A count with a mass at zero, on few enough covariates to make cells."""
    data, rng = trial(), np.random.default_rng(1)
    counts = rng.poisson(np.exp(0.6 * data.d + 0.3 * (data.x1 > 0)))
    return data.assign(y=counts, x1=1 * (data.x1 > 0), x2=1 * (data.x2 > 0))


@pytest.mark.parametrize(("estimator", "options"), CALLS)
def test_one_threshold_is_the_fit_of_its_indicator(estimator, options):
    whole = fitted(estimator, options)
    found, fit = whole.distribution(0.3), fitted(estimator, options, 1.0 * (trial().y <= 0.3))
    assert_allclose([found.effect, found.se], [fit.effect, fit.se], rtol=1e-7)
    assert_allclose(found.curves().estimate, fit.means, rtol=1e-7)
    # The loadings, from which the quantiles come, give the same means.
    (group, loadings), low = (
        whole._comparison.each_group.loadings(),
        whole._comparison.outcome <= 0.3,
    )
    assert_allclose(np.bincount(group, loadings * low), fit.means, rtol=1e-7)


@pytest.mark.skipif(np.__version__ < "2", reason="numpy 1 has no weighted quantiles")
@pytest.mark.parametrize("estimator", ["hajek", "ht"])
@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_quantiles_are_numpys_weighted_ones(estimand, estimator):
    data = trial()
    fit = nawt(data, estimand=estimand, estimator=estimator, weights="w")
    found, weights = fit.quantiles(LEVELS), fit.weights * data.w
    each = [
        np.quantile(data.y, LEVELS, method="inverted_cdf", weights=weights * (data.z == z))
        for z in (1, 0)
    ]
    assert_allclose(found.curves().estimate, np.ravel(each))
    assert_allclose(found.params, each[0] - each[1])
    normalised = nawt(data, estimand=estimand, weights="w").quantiles(LEVELS)
    assert_allclose(found.bse, normalised.bse, rtol=1e-3)


def test_jtpas_compliers(jtpa):
    men = named.sce("earnings ~ [training ~ assignmt]", jtpa[jtpa.sex == 1], cov_type="HC3")
    found = men.quantiles([0.15, 0.25, 0.5, 0.75, 0.85])
    assert_allclose(found.params, [282, 560, 1435, 2551, 4020], atol=1)


def test_errors_approach_those_of_a_known_density():
    rng, n = np.random.default_rng(0), 200_000
    z = rng.integers(2, size=n)
    data = pd.DataFrame({"z": z, "y": rng.normal(size=n) * (1 + z)})
    found = named.nawt("z ~ 1", data, outcome="y").quantiles(q := np.arange(1, 20) / 20)
    density = stats.norm.pdf(stats.norm.ppf(q))
    expected = 5 * (np.minimum.outer(q, q) - np.outer(q, q)) / np.outer(density, density) / (n / 2)
    # Each is the longer side of its interval, and so a little too large.
    assert 1 < np.mean(found.bse / np.sqrt(np.diag(expected))) < 1.1
    correlations = [
        c / np.sqrt(np.outer(*[np.diag(c)] * 2)) for c in (found.cov_params(), expected)
    ]
    assert_allclose(*correlations, atol=0.01)
    assert found.tests.pvalue["same effect everywhere"] < 1e-9


def test_one_groups_interval_is_that_of_its_order_statistics():
    y = np.random.default_rng(0).exponential(size=2000)
    data = pd.DataFrame({"y": np.r_[y, [np.nan] * 50]})
    found = named.nawt("~ 1", data, outcome="y", estimand="AO").quantiles(0.25)
    exact = stats.quantile_test(y, p=0.25).confidence_interval()
    assert_allclose(*np.sort(y).searchsorted([found.conf_int().iloc[0], exact]), atol=1)
    assert found.tests.empty and "all" in found.curves().index


def test_a_quantile_on_a_mass_has_an_error_and_a_note():
    found = nawt(counted()).quantiles([0.05, 0.5])
    assert found.params[0.05] == 0 and (found.bse > 0.05).all()
    assert list(found.conf_int().loc[0.05]) == [0, 0] and found.pvalues[0.05] == 1
    assert "that many share" in str(found.summary())
    assert "that many share" not in str(nawt(trial()).quantiles().summary())


def test_a_step_within_reach_is_in_the_interval_at_every_level():
    # The treated median is 1 by a hair, so 0 is as likely.
    y = np.r_[np.repeat([0, 1], [495, 505]), np.repeat([0, 1], [900, 100])]
    fit = named.nawt("z ~ 1", pd.DataFrame({"y": y, "z": np.repeat([1, 0], 1000)}), outcome="y")
    for found in (fit.quantiles(0.5), cc.joint([fit.quantiles(0.5), fit])):
        assert found.params.iloc[0] == 1 and list(found.conf_int(0.5).iloc[0]) == [0, 1]
        assert found.pvalues.iloc[0] == approx(
            2 * stats.norm.sf(0.005 / 0.25**0.5 * 1000**0.5), 0.03
        )


@pytest.mark.parametrize("data", [trial, counted])
def test_pvalues_agree_with_intervals_and_tests_with_bands(data):
    for found in (sce(data()).quantiles(), sce(data()).distribution([-1, 0, 1, 2])):
        for alpha in (0.01, 0.05, 0.3):
            each, band = (
                found.conf_int(alpha, simultaneous=s).prod(axis=1) > 0 for s in (False, True)
            )
            assert list(each) == list(found.pvalues < alpha)
            assert band.any() == (found.tests.pvalue["no effect anywhere"] < alpha)


@pytest.mark.parametrize("question", ["distribution", "quantiles"])
def test_dominance_points_the_right_way(question):
    data = trial().eval("y = y + z")
    tests = getattr(nawt(data), question)().tests.pvalue
    assert tests["control dominates"] < 1e-6 and tests["treated dominates"] > 0.9


@pytest.mark.parametrize("estimator", [nawt, sce])
def test_order_units_and_cells_change_nothing(estimator):
    data = counted()
    cells = cc.Cells(
        data.groupby(["y", "d", "z", "x1", "x2"]).size().rename("n").reset_index(), "n"
    )
    fit, shuffled = estimator(data), estimator(data.sample(frac=1, random_state=0))
    for other in (shuffled, estimator(cells)):
        pd.testing.assert_frame_equal(fit.distribution().tidy(), other.distribution().tidy())
        pd.testing.assert_frame_equal(fit.quantiles().tidy(), other.quantiles().tidy())
    plain, scaled = estimator(trial()), estimator(trial().eval("y = 1e6 * y + 3e7"))
    assert_allclose(plain.quantiles().conf_int() * 1e6, scaled.quantiles().conf_int())
    assert_allclose(plain.distribution().bse, scaled.distribution().bse)


@pytest.mark.parametrize("options", [{}, {"cluster": ["g", "site"]}, {"cov_type": "HC0"}])
@pytest.mark.parametrize("estimator", [nawt, sce])
def test_values_that_are_not_kept_are_read_again(monkeypatch, estimator, options):
    def answers():
        fit = estimator(trial(), **options)
        found = pickle.loads(pickle.dumps([fit.distribution([0, 1]), fit.quantiles(LEVELS)]))
        both = cc.joint(found)
        test = both.t_test(np.ones(5))
        return [both.cov_params(), found[1].influence, found[1].conf_int(), test.pvalue]

    kept = answers()
    monkeypatch.setattr(deferred, "_MOST_KEPT", 0)
    assert isinstance(estimator(trial()).distribution()._inference.linear, deferred.Deferred)
    for one, other in zip(kept, answers(), strict=True):
        assert_allclose(one, other, rtol=1e-6, atol=1e-12)


def test_groups_and_imputations_share_a_grid():
    data = trial().assign(half=lambda d: 1 * (d.x3 > 0))
    groups = nawt(data, by="half").distribution()
    one, other = (fit.params.index for fit in groups.fits.values())
    assert one.equals(other) and len(groups.params) == 2 * len(one)
    sets = [data.assign(y=data.y + np.random.default_rng(j).normal(0, 0.2, 800)) for j in range(3)]
    pooled = cc.pool([nawt(each) for each in sets])
    assert len(pooled.distribution().params) == 37
    for found in (pooled.distribution([-1, 0, 1]), pooled.quantiles()):
        assert_allclose(found.params, np.mean([fit.params for fit in found.fits], axis=0))
        curves = found.curves().estimate
        assert_allclose(curves["treated"] - curves["control"], found.params)
        assert found.tests.pvalue.between(0, 1).all()
    text = str(cc.table({"all": nawt(data).quantiles(0.5), "pooled": pooled.quantiles(0.5)}))
    assert sum(line.startswith("q = 0.5") for line in text.splitlines()) == 1


def test_two_levels_give_what_their_ate_gives():
    data = counted().assign(y=trial().y)
    levels = nawt(data, reference=0, method="cb", cov_type="HC0")
    plain = nawt(data, estimand="ATE", method="cb", cov_type="HC0")
    assert_allclose(levels.quantiles().conf_int(), plain.quantiles().conf_int())
    assert_allclose(levels.distribution().bse, plain.distribution().bse, rtol=1e-6)


def test_the_wald_anchor_leaves_the_covariates_out():
    fit = named.sce("y ~ x1 + x2 + [d ~ z]", trial(), anchor="iv", cov_type="HC3")
    found, bare = (
        fit.distribution(0),
        named.sce("y ~ [d ~ z]", trial(), cov_type="HC3").distribution(0),
    )
    assert (found.effect, found.se) == approx((bare.effect, bare.se))
    assert "Wald ratio" in str(found.summary())
    assert_allclose(fit.means, sce(trial()).means)


@pytest.mark.parametrize(
    ("options", "said"),
    [({}, "linear regression"), ({"outcome_model": "poisson"}, "Poisson model of the mean")],
)
def test_the_summary_says_what_adjusts(options, said):
    summary = nawt(counted(), estimator="aipw", **options).distribution().summary()
    assert said in " ".join(str(summary).split())


def test_unlinked_samples_give_the_difference_alone():
    data = cc.datasets.simulate_two_regimes(1000)
    pair = [
        cc.Regime(data.outcomes1, uptake=data.uptake1),
        cc.Regime(data.outcomes0, uptake=data.uptake0),
    ]
    fit = pickle.loads(pickle.dumps(cc.late_2rd("y ~ 1", *pair, treatment="d")))
    low = [replace(own, outcomes=own.outcomes.assign(y=own.outcomes.y <= 0)) for own in pair]
    found, expected = fit.distribution(0), cc.late_2rd("y ~ 1", *low, treatment="d")
    assert (found.effect, found.se) == approx((expected.effect, expected.se))
    with pytest.raises(cc.DataError, match="not each curve"):
        found.curves()
    with pytest.raises(cc.DataError, match="do not identify quantiles"):
        fit.quantiles()


@pytest.mark.parametrize(
    ("question", "points", "message"),
    [
        ("quantiles", 50, "between 0 and 1"),
        ("quantiles", [0.5, 0.5], "more than once"),
        ("quantiles", "median", "list of numbers"),
        ("quantiles", [], "list of numbers"),
        ("distribution", [0, np.nan], "finite"),
        ("distribution", range(501), "at most 500"),
        ("distribution", 99, "No threshold"),
    ],
)
def test_bad_points(question, points, message):
    with pytest.raises(cc.DataError, match=message):
        getattr(nawt(trial()), question)(points)


def test_what_has_no_distribution_is_refused():
    with pytest.raises(cc.DataError, match="no outcome"):
        named.nawt("z ~ x1", trial()).quantiles()
    cells = cc.collapse(counted().assign(y=trial().y), ["z", "x1", "x2"], "y")
    for question in ("distribution", "quantiles"):
        with pytest.raises(cc.DataError, match="cells of means"):
            getattr(nawt(cells), question)()


def test_the_end_of_the_data_is_warned_of():
    with pytest.warns(cc.CausalComboWarning, match="cannot bound"):
        nawt(trial()).quantiles(0.001)
    found = nawt(trial()).distribution([0, 99])
    assert (found.params[99], found.bse[99], found.pvalues[99]) == (0, 0, 1)


def test_composites_draw_a_line_for_each_curve_and_test_it():
    data = trial().assign(half=lambda d: 1 * (d.x3 > 0), arm=lambda d: d.z + d.d)
    sets = [data.assign(y=data.y + np.random.default_rng(j).normal(0, 0.2, 800)) for j in range(2)]
    for fits, labels in [
        ([nawt(each, by="half") for each in sets], ["half = 0", "half = 1"]),
        (
            [named.nawt("arm ~ x1", d, outcome="y", reference=0) for d in sets],
            ["arm = 1", "arm = 2"],
        ),
    ]:
        one, pooled = fits[0].quantiles(LEVELS), cc.pool(fits).quantiles(LEVELS)
        for found in (one, pooled):
            lines = found.plot(ax=Figure().subplots()).lines[1:]
            assert [line.get_label() for line in lines] == labels
            assert_allclose(np.ravel([line.get_ydata() for line in lines]), found.params)
            assert found.tests.shape == (8, 2)
        assert_allclose(pooled.curves().estimate, sum(f.curves().estimate for f in pooled.fits) / 2)


@pytest.mark.parametrize("question", ["distribution", "quantiles"])
def test_plots_show_the_estimates(question):
    fit = sce(counted())
    found = getattr(fit, question)()
    ax = found.plot(ax=Figure().subplots(), labels={"y": "visits"})
    assert_allclose(ax.lines[1].get_ydata()[: len(found.params)], found.params)
    assert "visits" in ax.get_xlabel() + ax.get_ylabel() and len(ax.collections) == 2
    for each in (found, getattr(cc.pool([fit, sce(counted()[1:])]), question)()):
        lines = each.plot("curves", Figure().subplots(), simultaneous=True).lines
        assert [line.get_label() for line in lines] == ["Treated", "Control"]
        assert all(np.diff(line.get_ydata()).min() >= 0 for line in lines)


def test_a_group_with_nobody_past_a_threshold_gets_wilsons_and_newcombes_limits():
    from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

    data = pd.DataFrame({"t": np.repeat([1, 0], [40, 2000])})
    data["y"] = np.r_[np.linspace(0, 1, 40), np.linspace(0, 1.1, 2000)]
    fit = named.nawt("t ~ 1", data, outcome="y", cov_type="HC0")
    found, alone = (
        fit.distribution([0.5, 1]),
        named.nawt("t ~ 1", data, outcome="I(y <= 0.5)", cov_type="HC0"),
    )
    treated = found.curves().loc[("treated", 1.0)]
    assert treated.se == 0
    assert treated.lower == pytest.approx(proportion_confint(40, 40, method="wilson")[0], abs=1e-3)
    below = (data.y[40:] <= 1).sum()
    newcombe = confint_proportions_2indep(40, 40, below, 2000, method="newcomb")
    assert found.conf_int().loc[1.0].tolist() == pytest.approx(newcombe, abs=2e-3)
    assert found.conf_int().loc[0.5].tolist() == pytest.approx(alone.conf_int().iloc[0].tolist())
