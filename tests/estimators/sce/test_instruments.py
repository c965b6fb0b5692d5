"""Several instruments and absorbed factors, against dummies, peers and brute force."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import causalcombo as cc

JUDGES = "y ~ x + [d ~ C(judge) + z] | court + year"
TSLS = {"candidates": "tsls", "cov_type": "HC0"}


@pytest.fixture(autouse=True)
def few_clusters_are_meant():
    warnings.filterwarnings("ignore", ".*(few clusters|count as only)")


@pytest.fixture(scope="module")
def cases():
    rng, n = np.random.default_rng(0), 420
    x, z, u, v = rng.normal(size=(4, n))
    judge, court, year, g, h = (rng.permutation(n) % k for k in (12, 7, 4, 60, 35))
    offer = rng.integers(2, size=n)
    d = np.sin(judge) + 0.4 * z + offer + x + court / 3 + v
    columns = {"x": x, "z": z, "judge": judge, "court": court, "year": year, "g": g, "h": h}
    data = pd.DataFrame(columns | {"offer": offer, "d": d, "y": d + x + year + u + v})
    return data.assign(w=rng.integers(1, 4, n), t=1 * (d > d.mean()))


def dummies(codes):
    return pd.get_dummies(codes).to_numpy(float)


def matrices(data, weights=None):
    root = np.sqrt(data[weights].to_numpy(float) if weights else np.ones(len(data)))[:, None]
    w = root * np.c_[data.x, dummies(data.court), dummies(data.year)]
    both = np.c_[w, root * np.c_[dummies(data.judge), data.z]]
    return w, both, *(root * data[["y", "d"]].to_numpy()).T


def fitted(x, y, rows=slice(None)):
    return x @ np.linalg.lstsq(x[rows], y[rows], rcond=1e-10)[0]


@pytest.mark.parametrize(("weights", "cluster"), [(None, None), ("w", None), ("w", "g")])
def test_ujive_is_the_fit_that_refits_without_each_unit(cases, weights, cluster):
    w, both, y, d = matrices(cases, weights)
    units, gain = cases[cluster].to_numpy() if cluster else np.arange(len(d)), np.empty(len(d))
    free = np.eye(len(d)) - w @ np.linalg.pinv(w)
    for unit in np.unique(units):
        own = units == unit
        added = fitted(both, d, ~own) - fitted(w, d, ~own)
        gain[own] = free[np.ix_(own, own)] @ added[own]
    fit = cc.sce(JUDGES, cases, candidates="ujive", weights=weights, cluster=cluster)
    assert fit.effect == pytest.approx((gain @ free @ y) / (gain @ free @ d), rel=1e-7)


@pytest.mark.parametrize(("weights", "cluster"), [(None, None), ("w", None), ("w", "g")])
def test_tsls_and_its_tests_are_the_textbook_ones(cases, weights, cluster):
    w, both, y, d = matrices(cases, weights)
    units = dummies(cases[cluster]) if cluster else np.eye(len(d))
    y, d, z = (values - fitted(w, values) for values in (y, d, both[:, -12:]))
    first = fitted(z, d)
    effect = first @ y / (first @ d)
    scores, noise = (units.T @ (z * left[:, None]) for left in (y - effect * d, d - first))
    fit = cc.sce(JUDGES, cases, weights=weights, cluster=cluster, **TSLS)
    assert fit.effect == pytest.approx(effect, rel=1e-10)
    assert fit.se == pytest.approx(np.linalg.norm(first * (y - effect * d) @ units) / (first @ d))
    strength = first @ d / np.trace(np.linalg.solve(z.T @ z, noise.T @ noise))
    assert fit.first_stage.to_dict() == pytest.approx({"F": strength, "instruments": 12})
    metric = z @ np.linalg.solve(scores.T @ scores, z.T)
    left = y - d * (d @ metric @ y) / (d @ metric @ d)
    assert (fit.j_test.statistic, fit.j_test.df) == (pytest.approx(left @ metric @ left), 11)


def test_the_sites_of_jtpa_give_the_values_of_linearmodels(jtpa):
    fit = cc.sce("earnings ~ C(site) + [training ~ C(site):assignmt]", jtpa, **TSLS)
    assert (fit.effect, fit.se) == pytest.approx((1859.138735, 508.377193), rel=1e-8)
    assert (fit.j_test.statistic, fit.j_test.pvalue) == pytest.approx((12.8620, 0.6130), abs=1e-4)


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "g"}, {"cluster": ["g", "h"]}])
@pytest.mark.filterwarnings("ignore:.*(coefficients for|predict the instrument)")
def test_absorbed_factors_mean_what_their_dummies_mean(cases, cov_type, options):
    data = cases.assign(court=np.where(cases.index < 3, 100 + cases.index, cases.court))
    options = options | {"candidates": ["tsls", "at"], "cov_type": cov_type}
    plain = cc.sce("y ~ x + C(court) + C(g) + [d ~ offer]", data, **options)
    for formula in ("y ~ x + [d ~ offer] | court + g", "y ~ x | g + court | d ~ offer"):
        fit = cc.sce(formula, data, **options)
        pd.testing.assert_frame_equal(fit.candidates, plain.candidates, rtol=1e-5, atol=1e-8)
        np.testing.assert_allclose(fit.anderson_rubin(), plain.anderson_rubin(), rtol=1e-5)
        assert "no bearing: 3 rows" in " ".join(str(fit.summary()).split())


def test_the_default_is_the_same_in_every_spelling(cases):
    many = cases.assign(g=np.arange(len(cases)) // 2, name=lambda f: "g" + f.g.astype(str))
    for data, formulas in (
        (cases, ["C(court) + [t ~ offer]", "[t ~ offer] | court"]),
        (cases, ["[d ~ z] | court^year", "[d ~ z] | C(court):year"]),
        (many, ["C(g) + [d ~ offer]", "name + [d ~ offer]", "[d ~ offer] | g"]),
    ):
        first, *others = (cc.sce(f"y ~ x + {formula}", data).tidy() for formula in formulas)
        for other in others:
            pd.testing.assert_frame_equal(first, other)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_units_origins_and_row_order_change_nothing(cases, cluster):
    fit = cc.sce(JUDGES, cases, cluster=cluster)
    other = cases.eval("y = 1e3 * (y + 1e4)\nd = 1e-6 * (d - 1e3)\nz = 1e7 * z\nx = x + 2e3")
    again = cc.sce(JUDGES, other.sample(frac=1, random_state=0), cluster=cluster)
    np.testing.assert_allclose(again.conf_int() / 1e9, fit.conf_int(), rtol=1e-6)
    assert again.effect / 1e9 == pytest.approx(fit.effect, rel=1e-6)


@pytest.mark.parametrize("cluster", [None, "g", "judge"])
@pytest.mark.filterwarnings("ignore:The instruments lie within")
def test_cells_give_what_their_people_give(cases, cluster):
    formula, options = "y ~ x + [d ~ C(judge)] | court", {"cluster": cluster, "method": "paper"}
    rows = cc.sce(formula, cases.loc[cases.index.repeat(cases.w)], **options)
    cells = cc.sce(formula, cc.Cells(cases, count="w"), **options)
    pd.testing.assert_frame_equal(cells.candidates, rows.candidates, rtol=1e-6)
    np.testing.assert_allclose(cells.anderson_rubin(), rows.anderson_rubin(), rtol=1e-6)
    assert cells.first_stage["F"] == pytest.approx(rows.first_stage["F"])


def test_clusters_that_hold_the_instruments_are_not_left_out(cases):
    formula = "y ~ x + [d ~ C(judge)] | court"
    rows = cc.sce(formula, cases, candidates="ujive")
    with pytest.warns(cc.CausalComboWarning, match="cannot leave those out"):
        judges = cc.sce(formula, cases, candidates="ujive", cluster="judge")
    assert judges.effect == pytest.approx(rows.effect) and np.isnan(judges.j_test.pvalue)
    both, days = (
        cc.sce(formula, cases, candidates="ujive", cluster=c) for c in (["judge", "h"], "h")
    )
    assert both.effect == pytest.approx(days.effect)


@pytest.mark.filterwarnings("ignore:Two rows")
def test_a_judge_with_one_case_lends_it_nothing(cases):
    data = cases.assign(judge=np.where(cases.index < 5, 50 + cases.index, cases.judge))
    moved = data.assign(y=data.y + 1e3 * (data.index < 5))
    fits = [
        cc.sce("y ~ [d ~ C(judge)]", own, candidates=["ujive", "tsls"]) for own in (data, moved)
    ]
    change = (fits[1].candidates.estimate - fits[0].candidates.estimate).abs()
    assert change["ujive"] < 0.02 * change["tsls"]


@pytest.mark.filterwarnings("ignore:.*weak instruments")
def test_many_weak_instruments_are_covered_where_tsls_is_not():
    rng, judge, covered = np.random.default_rng(1), np.arange(1500) % 100, []
    for _ in range(25):
        u, v = rng.normal(size=(2, len(judge)))
        d = 0.5 * np.sin(judge) + v
        fit = cc.sce("y ~ [d ~ C(j)]", pd.DataFrame({"y": d + v + u / 2, "d": d, "j": judge}))
        (lower, upper), tsls = fit.conf_int().iloc[0], fit.candidates.loc["tsls"]
        covered.append([lower < 1 < upper < lower + 1.5, abs(tsls.estimate - 1) < 2 * tsls.se])
    ours, theirs = np.sum(covered, axis=0)
    assert ours >= 22 and theirs == 0


def test_instruments_that_show_nothing_bound_nothing(cases):
    data = cases.assign(d=cases.d - 0.9 * cases.groupby("h").d.transform("mean"))
    with pytest.warns(cc.CausalComboWarning, match="weak instruments"):
        fit = cc.sce("y ~ [d ~ C(h)]", data)
    assert np.isinf(fit.conf_int().to_numpy()).all() and fit.pvalues.iloc[0] > 0.5


def test_instruments_that_bend_in_a_covariate():
    x, u, v, *z = np.random.default_rng(2).normal(size=(5, 3000))
    z1, z2 = np.array(z) + x**2 / 2
    data = pd.DataFrame({"x": x, "z1": z1, "z2": z2, "d": (d := z1 + z2 + v), "y": d + x**2 + u})
    fit = cc.sce("y ~ x + [d ~ z1 + z2]", data)
    assert abs(fit.effect - 1) < 0.04 and fit.textbook.estimate["TSLS"] > 1.4


def test_an_instrument_that_the_covariates_determine_is_kept(cases):
    data = cases.eval("a = 1 * (x > 0)\nb = 1 * (year > 1)\nsame = 1 * (a == b)")
    data = data.eval("d = d + same\ny = y + same")
    with pytest.warns(cc.CausalComboWarning, match="determine the instrument 'same'"):
        fit = cc.sce("y ~ a + b + [d ~ same + z]", data)
    assert fit.candidates.estimate["tsls"] == pytest.approx(fit.textbook.estimate["TSLS"])


def test_a_cutoff_is_kept_when_it_is_crossed_with_a_factor():
    rng, n = np.random.default_rng(4), 4000
    x, state, (u, v) = rng.integers(-12, 12, n), rng.integers(30, size=n), rng.normal(size=(2, n))
    data = pd.DataFrame({"x": x, "state": state, "above": x >= 0, "d": (x >= 0) + v})
    with pytest.warns(cc.CausalComboWarning, match="determine the instrument"):
        fit = cc.sce("y ~ x + [d ~ above:C(state)] | state", data.assign(y=data.d + u))
    assert fit.se < 1.5 * fit.textbook.se["TSLS"]


def test_offers_that_differ_between_many_sites_still_give_the_cace():
    rng, n = np.random.default_rng(5), 12_000
    site = rng.integers(300, size=n)
    z = 1 * (rng.random(n) < np.where(site % 2, 0.85, 0.5))
    d = z * (rng.random(n) < 0.8)
    data = pd.DataFrame({"y": d * (1 + 2 * (site % 2)) + rng.normal(size=n), "d": d, "z": z})
    fit = cc.sce("y ~ C(site) + [d ~ z]", data.assign(site=site))
    assert abs(fit.effect - 2) < 2 * fit.se < 0.12 and fit.textbook.estimate["TSLS"] < 1.75


def test_each_instrument_is_its_own_fit(cases):
    fit = cc.sce("y ~ x + [d ~ z + offer + I(2 * x)]", cases, candidates="tsls")
    assert list(fit.instruments.index) == ["z", "offer"] and "absorb 1 of" in str(fit.summary())
    for name, row in fit.instruments.iterrows():
        own = cc.sce(f"y ~ x + [d ~ {name}]", cases, candidates="tsls")
        assert (row.estimate, row.F) == pytest.approx((own.effect, own.first_stage["F"]))
        pd.testing.assert_series_equal(own.instruments.loc[name], row, rtol=1e-5)
        assert own.j_test is None
    for each in (fit, cc.sce("y ~ x + [d ~ z:C(h)]", cases.eval("d = d + z"), candidates="tsls")):
        assert each.plot("instruments", Figure().subplots()).get_legend()


def test_the_profile_finds_whom_the_instruments_move():
    rng, n = np.random.default_rng(3), 6000
    x, judge = rng.integers(2, size=n), rng.integers(30, size=n)
    d = 1 * (rng.random(n) < 0.5 + np.sin(judge) * np.where(x, 0.45, 0.15))
    data = pd.DataFrame({"y": d + rng.normal(size=n), "d": d, "x": x, "judge": judge})
    fit = pickle.loads(pickle.dumps(cc.sce("y ~ x + [d ~ C(judge)]", data)))
    row = fit.profile().loc["x"]
    assert abs(row.compliers - 0.75) < 2.5 * row.compliers_se < 0.06
    assert list(fit.params.index) == ["CACE"] and fit.anchor == "ujive"


def test_a_bend_is_found_in_a_covariate_that_hardly_varies_within_levels():
    rng, g = np.random.default_rng(6), np.arange(3000) // 5
    (noise, u, v), x = rng.normal(size=(3, 3000)), rng.normal(size=600)[g]
    x = x + 0.3 * rng.normal(size=3000)
    data = pd.DataFrame({"x": x, "g": g, "z": (z := x**2 + noise), "d": z + v})
    fit = cc.sce("y ~ x + [d ~ z] | g", data.assign(y=data.d + 2 * x**2 + u + np.sin(g)))
    assert abs(fit.effect - 1) < 2.5 * fit.se < 0.08 and fit.textbook.estimate["TSLS"] > 1.3


@pytest.mark.filterwarnings("ignore:The instruments disagree")
def test_small_levels_mislead_neither_the_profile_nor_j():
    rng, n = np.random.default_rng(7), 6000
    (x, z), judge = rng.integers(2, size=(2, n)), rng.integers(60, size=n)
    d = z * (rng.random(n) < np.where(x, 0.9, 0.1))
    data = pd.DataFrame({"x": x, "z": z, "d": d, "judge": judge, "g": np.arange(n) // 2})
    data = data.assign(y=d + rng.normal(size=n))
    fit = cc.sce("y ~ x + [d ~ z:C(judge)] | g", data, candidates="ujive")
    assert fit.profile().compliers["x"] == pytest.approx(0.9, abs=0.04)
    plain = cc.sce("y ~ x + [d ~ z:C(judge)] | g", data, candidates="ujive", cov_type="HC0")
    assert fit.j_test.statistic == pytest.approx(plain.j_test.statistic / 2, rel=0.01)


def test_the_observed_stand_for_the_lost():
    rng, n = np.random.default_rng(8), 6000
    x, judge, (u, v) = rng.integers(2, size=n), rng.integers(20, size=n), rng.normal(size=(2, n))
    d = 2 * np.sin(judge) + v
    y = np.where(rng.random(n) < 0.6 * x, np.nan, 2 * x * d + u)
    data = pd.DataFrame({"x": x, "judge": judge, "d": d, "y": y})
    for formula in ("y ~ x + [d ~ C(judge)]", "y ~ [d ~ C(judge)] | x"):
        fit = cc.sce(formula, data)
        assert abs(fit.effect - 1) < 2.5 * fit.se < 0.08 and fit.textbook.estimate["TSLS"] < 0.7


def test_what_leaves_too_little_to_compare_is_said(cases):
    panel = cases.eval("post = year > 1").eval("one = post & (h == 0)\ntwo = post & (h < 2)")
    with pytest.raises(cc.EstimationError, match="lies in one cluster"):
        cc.sce("y ~ [d ~ one] | h + year", panel, cluster="h", candidates="tsls")
    with pytest.warns(cc.CausalComboWarning) as caught:
        cc.sce("y ~ [d ~ two] | h + year", panel, cluster="h", candidates="tsls")
    assert any("equivalent of 2." in str(each.message) for each in caught)
    with pytest.warns(cc.CausalComboWarning, match="no part of the product 'offer:x'"):
        cc.sce("y ~ [d ~ offer * x]", cases)
    rng, g = np.random.default_rng(9), np.arange(3000) // 5
    z = 1 * (rng.random(3000) < np.where(g % 2, 0.5, 0.15))
    data = pd.DataFrame({"g": g, "z": z, "d": z * (g % 7 > 0), "y": rng.normal(size=3000)})
    lone = (data.groupby("g").z.transform("nunique") == 1).sum()
    with pytest.warns(cc.CausalComboWarning, match=f"leaves out {lone} rows"):
        cc.sce("y ~ [d ~ z] | g", data)


def test_missing_values(cases):
    gaps = cases.assign(y=cases.y.mask(cases.g < 5), z=cases.z.mask(cases.h == 0))
    clean = cc.sce(JUDGES, gaps.dropna(), **TSLS)
    for missing in ("drop", "indicator"):
        fit = cc.sce(JUDGES, gaps, missing=missing, **TSLS)
        assert (fit.effect, fit.se, fit.nobs) == pytest.approx((clean.effect, clean.se, clean.nobs))
    with pytest.warns(cc.CausalComboWarning, match="instruments move the chance"):
        cc.sce(JUDGES, cases.assign(y=cases.y.mask(cases.d > 3)), **TSLS)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ d + x | z + x", {}, r"write 'y ~ x \+ \[d ~ z\]'"),
        ("y ~ x | d | z + offer", {}, r"write 'y ~ x \+ \[d ~ z \+ offer\]'"),
        ("y ~ x + [d + t ~ z + offer]", {}, "takes one treatment"),
        ("y ~ x | court | d + t ~ z + offer", {}, "takes one treatment"),
        ("y ~ [d ~ z] + [t ~ offer]", {}, "takes one treatment"),
        ("y ~ [d ~ z] | court[x]", {}, "only factors can follow"),
        ("y ~ [d ~ C(judge)] | judge", {}, "absorb the instrument"),
        ("y ~ [d ~ z] | x", {}, "420 rows are alone"),
        ("y ~ [d ~ C(x)]", {}, "fit any treatment exactly"),
        ("y ~ [d ~ z + d]", {}, "'d' is also among"),
        (JUDGES, {"candidates": "pp"}, "Choose from 'ujive', 'tsls', 'at'"),
        (JUDGES, {"assignment": "~ x"}, "assignment= needs two arms"),
        (JUDGES, {"blocks": "g"}, "Absorb the blocks"),
        (JUDGES, {"n_boot": 100}, "bootstrap needs two arms"),
    ],
)
def test_refusals(cases, formula, options, message):
    with pytest.raises(cc.CausalComboError, match=message):
        cc.sce(formula, cases, **options)


def test_questions_that_need_two_arms_say_so(cases):
    fit = cc.sce("y ~ x + [t ~ z + offer]", cases)
    for name in ("means", "compliance", "weights", "ess", "intention_to_treat"):
        with pytest.raises(cc.DataError, match="needs two arms"):
            getattr(fit, name)
    table = partial(cc.balance_table, fit)
    for ask in (fit.quantiles, fit.effect_curve, fit.balance, fit.bounds, fit.ratio, table):
        with pytest.raises(cc.DataError, match="needs two arms"):
            ask()


def test_too_many_levels_are_refused_at_once():
    rows = np.arange(12_000)
    data = pd.DataFrame({"y": rows**0.5, "d": rows % 5, "z": rows % 7, "a": rows // 2})
    with pytest.raises(cc.DataError, match="over the limit of 5,000"):
        cc.sce("y ~ [d ~ z] | a + b", data.assign(b=rows % 6000))
