"""What a trial report adds to the estimate: profiles, tests, sensitivity and a limited risk."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import causalcombo as cc
from causalcombo.combining import synthesize
from tests import named

FORMULA = "y ~ x1 + x2 + [d ~ z]"
KINDS = ["everyone", "compliers", "always_takers", "never_takers"]


@pytest.fixture(scope="module")
def fit(two_sided):
    return named.sce(FORMULA, two_sided, cov_type="HC0")


def test_the_profile_is_abadies(two_sided, fit):
    d, z, v = two_sided.d, two_sided.z, two_sided.x3
    kappa = 1 - d * (1 - z) / (1 - z.mean()) - (1 - d) * z / z.mean()
    groups = v, v[d > z], v[d < z]
    row = fit.profile("~ x3").loc["x3"]
    assert row.compliers == approx(np.average(v, weights=kappa))
    assert_allclose(row.iloc[[0, 2, 3]], [group.mean() for group in groups])
    assert_allclose(row.iloc[[4, 6, 7]], [group.sem(ddof=0) for group in groups])
    assert list(fit.profile().index) == ["x1", "x2"] and list(row.index[:4]) == KINDS


def test_the_profiles_errors_allow_for_the_weights(confounded):
    data = confounded.assign(g=np.arange(len(confounded)) % 40)

    def profile(weights, **options):
        options = {"cov_type": "HC0", "candidates": "tsls", "assignment": "~ x1"} | options
        return (
            named.sce(FORMULA, data, weights=weights, cluster="g", **options).profile("x1").iloc[0]
        )

    base = profile("w")
    slopes = [
        (profile(data.w * (1 + 1e-5 * (data.g == g))) - base)[KINDS] / 1e-5 for g in range(40)
    ]
    assert_allclose(base.iloc[4:], np.linalg.norm(slopes, axis=0), rtol=1e-3)
    assert_allclose(profile("w", cov_type="HC3").iloc[4:] / base.iloc[4:], 1.08, atol=0.08)


def test_profiles_of_factors_gaps_and_other_frames(one_sided):
    data = one_sided.assign(k=np.resize(list("abc"), 600), v=one_sided.x3.mask(one_sided.x4 > 1))
    fit = named.sce("y ~ x1 + k + [d ~ z]", pl.DataFrame(data.to_dict("list")), cov_type="HC0")
    table = fit.profile()
    assert table.compliers.iloc[1:].sum() == approx(1) and len(table) == 4
    assert table[["always_takers", "always_takers_se"]].isna().all(axis=None)
    with pytest.warns(cc.CausalComboWarning, match=f"missing in {data.v.isna().sum()} rows"):
        partial = fit.profile("~ v")
    assert_allclose(partial, named.sce("y ~ v + [d ~ z]", data.dropna(), n_boot=20).profile())
    thawed = pickle.loads(pickle.dumps(fit))
    assert thawed.profile().equals(table)
    assert_allclose(thawed.profile("~ x3", data=data), fit.profile("~ x3"))
    ax = fit.plot("profile", terms="~ x1")
    gap = (table.compliers["x1"] - data.x1.mean()) / data.x1.std(ddof=0)
    assert ax.lines[1].get_xdata()[0] == approx(gap) and len(ax.get_legend().texts) == 2
    plt.close(ax.figure)
    with pytest.raises(cc.DataError, match="no covariates"):
        named.sce("y ~ [d ~ z]", data, cov_type="HC0").profile()


def test_hausman_of_one_candidate_is_the_wald_test_of_its_distance(two_sided):
    fit = named.sce(FORMULA, two_sided, candidates="at", cov_type="HC0")
    own = named.sce(FORMULA, two_sided, candidates="at", anchor="at", cov_type="HC0")
    tsls = IV2SLS.from_formula("y ~ 1 + x1 + x2 + [d ~ z]", two_sided).fit().params["d"]
    statistic = (own.effect - tsls) ** 2 / ((own.influence - fit.influence) ** 2).sum().iloc[0]
    assert_allclose(fit.hausman, [statistic, 1, stats.chi2.sf(statistic, 1)])
    assert np.isnan(own.hausman["pvalue"]) and "Hausman" not in own.summary().as_text()


def test_hausman_finds_biased_candidates_and_spares_sound_ones():
    def pvalue(violation, seed):
        data = cc.datasets.simulate_noncompliance(3000, violation=violation, seed=seed)
        return named.sce("y ~ . + [d ~ z]", data, cov_type="HC0").hausman["pvalue"]

    assert max(pvalue(4, seed) for seed in range(3)) < 0.01
    assert stats.kstest([pvalue(0, seed) for seed in range(25)], "uniform").pvalue > 0.01


def test_the_summary_explains_a_finding_that_the_anchor_lacks(jtpa):
    terms = "hsorged + black + hispanic + married + wkless13"
    fit = named.sce(
        f"earnings ~ {terms} + [training ~ assignmt]", jtpa[jtpa.sex == 1], cov_type="HC0"
    )
    assert fit.pvalues.iloc[0] < 0.05 and fit.sensitivity().breakdown == 0
    assert "so rely on the anchor" in " ".join(fit.summary().as_text().split())


def test_a_table_that_no_valid_instrument_could_give():
    cells = pd.DataFrame(np.indices((2, 2, 2)).reshape(3, -1).T, columns=["z", "d", "y"])
    data = cells.loc[cells.index.repeat([800, 100, 50, 50, 100, 500, 100, 300])]
    with pytest.warns(cc.CausalComboWarning) as met:
        fit = named.sce("y ~ [d ~ z]", data, cov_type="HC0")
    assert "-40.0%, of untreated compliers with 'y' of 1." in str(met[0].message)
    table = [[100, 900], [500, 500]]
    assert fit.validity["statistic"] ** 2 == approx(stats.chi2_contingency(table, False).statistic)


def test_validity_on_a_continuous_outcome(two_sided, fit):
    assert fit.validity["pvalue"] > 0.2
    shifted = two_sided.assign(y=two_sided.y + 6 * two_sided.z * (1 - two_sided.d))
    with pytest.warns(cc.CausalComboWarning, match="contradict .* untreated compliers"):
        fits = [
            named.sce(FORMULA, data, cov_type="HC0")
            for data in (shifted, shifted.eval("y = y ** 3"))
        ]
    assert_allclose(*(each.validity for each in fits))
    perfect = named.sce(FORMULA, two_sided.assign(d=two_sided.z), cov_type="HC0")
    assert perfect.validity.isna().all()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("anchor", ["tsls", "iv"])
def test_sensitivity_is_the_fit_with_the_direct_effect_taken_out(two_sided, sign, anchor):
    def fit(direct):
        data = two_sided.assign(y=sign * two_sided.y - direct * two_sided.z)
        return named.sce(
            FORMULA, data, anchor=anchor, candidates=anchor, cov_type="HC0", cluster="g"
        )

    found = fit(0).sensitivity(alpha=0.1)
    assert found.breakdown * sign > 0 and 0.0 in found.table.index
    assert fit(found.breakdown).pvalues.iloc[0] == approx(0.1)
    row, again = fit(0).sensitivity(0.2 * sign).table.iloc[0], fit(0.2 * sign)
    assert_allclose(row, [again.effect, again.se, *again.conf_int().iloc[0]])


def test_sensitivity_shows_itself(fit):
    found = fit.sensitivity()
    assert isinstance(found, cc.SceSensitivity) and f"{found.breakdown:.4f}" in repr(found)
    assert "<table" in found._repr_html_() and "tabular" in found.as_latex()
    ax = found.plot()
    assert_allclose(ax.lines[1].get_ydata(), found.table.estimate)
    plt.close(ax.figure)
    with pytest.raises(cc.DataError, match="direct takes a finite number"):
        fit.sensitivity("large")


def test_both_intention_to_treat_effects_are_labelled(two_sided, fit):
    peer = smf.ols("y ~ x1 + x2 + z", two_sided).fit(cov_type="HC0")
    assert_allclose(fit.adjusted_intention_to_treat, [peer.params["z"], peer.bse["z"]])
    [line] = [line for line in fit.summary().as_text().splitlines() if "treat, adjusted" in line]
    assert f"{peer.params['z']:.3f}" in line


def test_condemned_candidates_get_no_weight_unless_they_are_chosen(confounded):
    with pytest.warns(cc.CausalComboWarning, match="iv, ps, ivs therefore get no weight"):
        fit = named.sce(FORMULA, confounded, cov_type="HC0")
    with pytest.warns(cc.CausalComboWarning, match=r"they hold \d+% of the weight"):
        chosen = named.sce(FORMULA, confounded, cov_type="HC0", candidates="all")
    with pytest.warns(cc.CausalComboWarning, match="assignment="):
        sound = named.sce(
            FORMULA, confounded, cov_type="HC0", candidates=["pp", "at", "aps", "pps", "ats"]
        )
    assert (fit.effect, fit.se) == approx((sound.effect, sound.se))
    given = chosen.candidates.estimate, chosen.candidates_cov
    assert chosen.se == approx(cc.combine(*given, anchor="tsls").se) != fit.se
    assert_allclose(fit.candidates.estimate, chosen.candidates.estimate)
    assert "[1] The covariates predict" in fit.summary().as_text()


@pytest.mark.parametrize("bias", ["raw", "shrunk", "split"])
def test_max_risk_limits_the_move(two_sided, bias):
    free, held, none = (
        named.sce(FORMULA, two_sided, cov_type="HC0", bias=bias, max_risk=m)
        for m in (None, 1.01, 1)
    )
    anchor, se = free.candidates.loc["tsls", ["estimate", "se"]]
    assert held.effect - anchor == approx(np.sign(free.effect - anchor) * se * np.sqrt(0.01 / 3))
    assert (none.effect, none.se, none.candidates.weight["tsls"]) == approx((anchor, se, 1))
    if bias != "split":
        assert held.candidates.weight @ held.candidates.estimate == approx(held.effect)
        given = free.candidates.estimate, free.candidates_cov
        assert cc.combine(*given, anchor="tsls", bias=bias, max_risk=1.01).effect == approx(
            held.effect
        )
    with pytest.raises(cc.DataError, match=r"max_risk must be a number in \[1"):
        named.sce(FORMULA, two_sided, max_risk=0.05)


@pytest.mark.parametrize("bias", ["raw", "shrunk"])
def test_max_risk_holds_at_every_bias_in_the_gaussian_limit(bias):
    # A nearly exact rival is the hardest case. The risk is an integral over the distance.
    cov, grid = np.array([[1.0, 0.0], [0.0, 1e-4]]), np.arange(-6, 26, 0.1)
    for max_risk, low, high in ((None, 1.2, 1.7), (1.05, 1.02, 1.05), (1.10, 1.05, 1.10)):
        moves = [
            synthesize(np.array([0.0, t]), cov, 0, bias, "auto", max_risk=max_risk).effect
            for t in grid
        ]
        errors = np.arange(0, 20, 0.25)[:, None] - grid
        worst = (0.1 * stats.norm.pdf(errors) * (errors + moves) ** 2).sum(axis=1).max()
        assert low < worst < high
