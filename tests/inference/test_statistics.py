"""Test statistics against their definitions, written out, and read through public behaviour.

A test that only issues a warning is held to the point at which that warning begins. Anderson and
Rubin's sets, Hansen's J for independent rows, Hotelling's test of equality, Romano and Wolf's
p-values and the test of equal losses have their references beside the rest of their tests.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import optimize, stats

import causalcombo as cc
from tests import named
from tests.inputs.harness import flat

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")

RNG, N = np.random.default_rng(0), 1000
TRIAL = cc.datasets.simulate_noncompliance(N, "two-sided", violation=1.0, seed=3)
TRIAL = TRIAL.assign(w=RNG.uniform(0.5, 2, N), g=RNG.integers(50, size=N), row=np.arange(N))
FORMULA = "y ~ x1 + x2 + x3 + x4 + [d ~ z]"


def sce(data, formula="y ~ x1 + [d ~ z]", **options):
    return named.sce(formula, data, **{"cov_type": "HC0", "candidates": "tsls"} | options)


def hotelling(statistic, count, df):
    return stats.f.sf(statistic * (df - count + 1) / (df * count), count, df - count + 1)


def score_test(data, columns, unit="row"):
    """That the columns' weighted covariance with assignment is zero."""
    both = np.c_[data.z, columns].astype(float)
    both -= np.average(both, axis=0, weights=data.w)
    scores = pd.DataFrame(both[:, 1:] * np.c_[data.w * both[:, 0]]).groupby(data[unit]).sum()
    statistic = scores.sum() @ np.linalg.solve(scores.T @ scores, scores.sum())
    return stats.chi2.sf(statistic, scores.shape[1])


def begins_at(level, make, pvalue, says):
    """Among the data sets `make(0)` to `make(1)`, it `says` so just when p falls below `level`."""
    for factor in (1.002, 0.998):
        place = optimize.brentq(lambda t, f=factor: pvalue(make(t)) - level * f, 0, 1, xtol=1e-9)
        assert says(make(place)) == (factor < 1)


@pytest.mark.parametrize("options", [{}, {"cluster": "g"}, {"cov_type": "bootstrap"}])
def test_hausman(options):
    fit = sce(TRIAL, FORMULA, candidates="all", **options)
    others = fit.candidates.index.drop("tsls")
    contrasts = pd.get_dummies(others).reindex(columns=fit.candidates.index, fill_value=0) * 1.0
    contrasts["tsls"] = -1.0
    distances = (contrasts @ fit.candidates.estimate).to_numpy()
    cov = (contrasts @ fit.candidates_cov @ contrasts.T).to_numpy()
    variances, axes = np.linalg.eigh(cov)
    counted = variances > 0.1 * fit.candidates.se["tsls"] ** 2
    statistic, count = ((distances @ axes) ** 2 / variances)[counted].sum(), counted.sum()
    df = 49 if "cluster" in options else 1e8
    assert 1 < count < 8
    assert list(fit.hausman) == approx([statistic, count, hotelling(statistic, count, df)], 1e-5)
    each = 2 * stats.t.sf(np.abs(distances) / np.sqrt(np.diag(cov)), df)
    assert " ".join(f"{pvalue:.3f}" for pvalue in each) in flat(fit)


def test_hausman_leaves_out_the_candidates_that_are_known_to_be_biased():
    data = cc.datasets.simulate_noncompliance(N, "two-sided", confounding=0.7)
    sound = ["tsls", "pp", "at", "aps", "pps", "ats"]
    default, chosen = (sce(data, FORMULA, candidates=names).hausman for names in (None, sound))
    assert list(default) == approx(list(chosen))


@pytest.mark.parametrize("unit", ["row", "g"])
def test_validity(unit):
    data = TRIAL.assign(y=TRIAL.y - 2.5 * TRIAL.z * (1 - TRIAL.d) + RNG.normal(size=50)[TRIAL.g])
    bins = np.searchsorted(np.sort(data.y)[np.arange(1, 17) * N // 16 - 1], data.y)
    arms = [data.w * (data.z == z) / data.w[data.z == z].sum() for z in (0, 1)]
    loading, statistics = arms[1] - arms[0], []
    for d in (0, 1):
        for first, last in zip(*np.triu_indices(16), strict=True):
            inside = (data.d == d).to_numpy() & (first <= bins) & (bins <= last)
            if share := np.average(inside, weights=data.w):
                sandwich = (np.bincount(data[unit], loading * (inside - share)) ** 2).sum()
                variance = max(sandwich, share * (1 - share) * (loading @ loading))
                statistics.append((1 - 2 * d) * (loading @ inside) / np.sqrt(variance))
    tail = stats.t.sf(max(statistics), 49 if unit == "g" else 1e9)
    expected = [max(statistics), (np.array(statistics) > -3).sum() * tail]
    found = sce(data, weights="w", cluster="g" if unit == "g" else None).validity
    assert list(found) == approx(expected, rel=1e-6, abs=0) and expected[1] < 1


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_first_stage(cov_type):
    data = TRIAL.head(60)
    peer = sm.OLS.from_formula("d ~ z + x1", data).fit(cov_type=cov_type)
    fit = sce(data, cov_type=cov_type)
    # HC3's degrees of freedom are those of the Anderson-Rubin test at the estimate.
    residual = data.assign(r=data.y - fit.effect * data.d)
    changes = sm.OLS.from_formula("r ~ z + x1", residual).fit().get_influence().dfbeta[:, 1]
    df = (changes**2).sum() ** 2 / (changes**4).sum() if cov_type == "HC3" else 1e12
    found, t = fit.first_stage, peer.tvalues["z"]
    assert list(found[["F", "pvalue"]]) == approx([t**2, 2 * stats.t.sf(t, df)], rel=1e-6, abs=0)


@pytest.mark.parametrize("unit", ["row", "g"])
def test_score_test_of_random_assignment(unit):
    options = {"weights": "w", "cluster": "g" if unit == "g" else None}
    begins_at(
        0.001,
        lambda t: TRIAL.assign(x1=TRIAL.x1 + t * TRIAL.z),
        lambda data: score_test(data, data[["x1", "x2"]], unit),
        lambda data: "not look fully random" in flat(sce(data, "y ~ x1 + x2 + [d ~ z]", **options)),
    )


@pytest.mark.parametrize("kind", ["a curve", "an interaction"])
def test_score_tests_of_curves_and_products(kind):
    """With five values, the polynomials in a rank span its dummies. Two tests are made."""
    base = TRIAL.assign(a=TRIAL.row % 5 - 2, b=TRIAL.row % 2 - 0.5)
    tilt = (base.z - 0.5) * (base.a**2 - 2 if kind == "a curve" else 2 * base.a * base.b)

    def says(data):
        return f"through {kind}" in flat(sce(data, "y ~ a + b + [d ~ z]", weights="w"))

    def pvalue(data):
        columns = pd.get_dummies(data.a, drop_first=True), data.a * data.b
        return 2 * min(score_test(data, each) for each in columns)

    begins_at(0.001, lambda t: base.assign(w=np.exp(0.4 * t * tilt)), pvalue, says)


def test_balance_of_the_attrition_weights():
    u = np.random.default_rng(1).uniform(-2, 2, N)
    seen = np.random.default_rng(2).logistic(size=N) < 1 + 1.2 * u
    base = TRIAL.assign(y=TRIAL.y.where(seen), seen=1.0 * seen)

    def pvalue(data):
        statistics = []
        for _, arm in data.groupby("z"):
            x, v = sm.add_constant(arm.v.to_numpy()), (arm.v - arm.v.mean()).to_numpy()
            logit = sm.Logit(arm.seen.to_numpy(), x).fit(disp=False, tol=1e-12)
            p, s = logit.predict(), logit.model.endog
            gaps, slope = (s / p - 1) * v, -(s * (1 - p) / p * v) @ x
            influence = gaps + (s - p) * (x @ logit.cov_params() @ slope)
            statistics.append(gaps.sum() ** 2 / (influence @ influence))
        return 2 * stats.chi2.sf(max(statistics), 1)

    def says(data):
        return "do not fully balance" in flat(sce(data, attrition="~ v"))

    begins_at(0.01, lambda t: base.assign(v=u + 2 * t * u**2), pvalue, says)


def test_j_counts_a_cluster_of_identical_rows_once():
    data = cc.datasets.simulate_kang_schafer(400).rename_axis("g").reset_index()
    plain = named.nawt("t ~ x1 + x2", data, method="both").j_test
    assert plain.pvalue == approx(stats.chi2.sf(plain.statistic, 3))
    thrice = named.nawt("t ~ x1 + x2", pd.concat([data] * 3), method="both", cluster="g").j_test
    assert (thrice.statistic, thrice.df) == (approx(plain.statistic, rel=1e-5), 3)


def test_equality_under_hc3_is_fai_and_cornelius_f():
    data = TRIAL.head(90).assign(k=np.arange(90) % 3)
    joint = sce(data.assign(z=data.d), "y ~ [d ~ z]", by="k", cov_type="HC3")
    cells = data.groupby(["k", "d"]).y
    changes = (2 * data.d - 1) * (data.y - cells.transform("mean")) / (cells.transform("size") - 1)
    changes = pd.get_dummies(data.k).mul(changes, axis=0).to_numpy()
    effects, precision = cells.mean().unstack().diff(axis=1)[1], 1 / (changes**2).sum(axis=0)
    statistic = precision @ (effects - np.average(effects, weights=precision)) ** 2
    # The contrasts are the principal axes of the standardised distances from that mean.
    distances = changes - (changes @ precision / precision.sum())[:, None]
    turned = np.linalg.svd(distances / np.linalg.norm(distances, axis=0))[0][:, :2]
    each = (turned**2).sum(axis=0) ** 2 / (turned**4).sum(axis=0)
    mean = (each / (each - 2)).sum()
    pvalue = stats.f.sf(statistic / 2, 2, 2 * mean / (mean - 2))
    assert (joint.equality.statistic, joint.equality.pvalue) == approx((statistic, pvalue))


def test_heterogeneity():
    """With so many people the cross-fitted regressions are the cells' own means."""
    cells = pd.MultiIndex.from_product([[0, 1], range(3), [0, 1], [-1, 1]]).to_frame(
        index=False, name=["z", "x", "d", "noise"]
    )
    gap, size = np.array([0.3, 0.5, 0.7])[cells.x], np.array([5, 3, 2])[cells.x]
    uptake = 0.1 + gap * cells.z
    cells["n"] = np.rint(1e7 * size * np.where(cells.d, uptake, 1 - uptake)).astype(int)
    cells["y"] = cells.x + (1 + cells.x) * cells.noise + cells.d * (0.5 + 0.004 * cells.x**2)
    arms = [cc.Cells(cells[cells.z == z].assign(sd=0.0), count="n", sd="sd") for z in (1, 0)]
    pair = [cc.Regime(arm, uptake=arm) for arm in arms]
    options = {"basis": "linear", "cov_type": "HC0"}
    found = cc.late_2rd("y ~ C(x)", *pair, treatment="d", **options).heterogeneity

    sign, share = 2 * cells.z - 1, cells.n / cells.groupby("z").n.transform("sum")
    late = (sign * share) @ cells.y / ((sign * share) @ cells.d)
    # Each row has its residual in its regime, and half of the regimes' difference at its x.
    rest, own = cells.y - late * cells.d, [cells.x, cells.z]
    level = (share * rest).groupby(own).transform("sum") / share.groupby(own).transform("sum")
    score = sign * (rest - level) + (sign * level).groupby(cells.x).transform("mean")
    terms = pd.get_dummies(cells.x, drop_first=True) * 1.0
    terms -= np.average(terms, axis=0, weights=share * gap**2)
    terms = terms.mul(gap * score, axis=0)
    moments = share @ terms
    terms -= terms.mul(share, axis=0).groupby(cells.z).transform("sum")
    statistic = moments @ np.linalg.solve(terms.T @ terms.mul(share**2 / cells.n, axis=0), moments)
    assert (found.statistic, found.df) == (approx(statistic, rel=2e-3), 2)
    assert found.pvalue == approx(stats.chi2.sf(found.statistic, 2), rel=1e-6, abs=0)


def test_the_regimes_differ_in_a_covariate():
    """One mean and one mean square are tested, on both sides."""
    arms = [TRIAL[TRIAL.z == z].head(150) for z in (1, 0)]

    def pvalue(pair):
        gap, variance = pair[0].x1.mean() - pair[1].x1.mean(), sum(a.x1.var(ddof=0) for a in pair)
        return 4 * stats.norm.sf(abs(gap) / np.sqrt(variance / 150))

    def says(pair):
        regimes = [cc.Regime(arm, uptake=arm) for arm in pair]
        fit = cc.late_2rd("y ~ x1", *regimes, treatment="d", method="dls", n_centres=5, bandwidth=2)
        return "The covariates differ between the regimes" in flat(fit)

    begins_at(0.001, lambda t: [arms[0].assign(x1=arms[0].x1 + t), arms[1]], pvalue, says)
