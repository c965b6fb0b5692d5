"""Estimates and errors against outside references, exact identities and the bootstrap."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from pytest import approx

import causalcombo as cc
from causalcombo.engine.linalg import Whitening
from causalcombo.estimators.late_2rd.data import Data, Sample
from causalcombo.estimators.late_2rd.influence import linearise
from causalcombo.estimators.late_2rd.samples import Samples, Sum
from causalcombo.inference import Sampling

hc0 = partial(cc.late_2rd, cov_type="HC0")


def arms(frame, instrument):
    return [cc.Regime(arm, uptake=arm) for arm in (frame[frame[instrument] == z] for z in (1, 0))]


def test_jtpa_gives_the_wald_ratio(jtpa):
    fit = hc0("earnings ~ 1", *arms(jtpa, "assignmt"), treatment="training", cluster="recid")
    assert (fit.effect, fit.se) == approx((1848.828974, 526.297448), rel=1e-8)
    assert fit.nobs == 11_204


@pytest.mark.parametrize("method", ["debiased", "sep"])
def test_weighted_wald_ratio_equals_linearmodels(pension, method):
    weights = pension.fsize / 3
    reference = IV2SLS.from_formula("nettfa ~ 1 + [p401k ~ e401k]", pension, weights=weights)
    options = {"treatment": "p401k", "weights": weights, "method": method}
    for cluster in (None, pension.age):
        kind = {"cov_type": "clustered", "clusters": cluster} if cluster is not None else {}
        expected = reference.fit(**kind)
        fit = hc0("nettfa ~ 1", *arms(pension, "e401k"), cluster=cluster, **options)
        assert fit.effect == approx(expected.params["p401k"], rel=1e-9)
        assert fit.se == approx(expected.std_errors["p401k"], rel=1e-9)


def test_cluster_ids_link_people_across_separate_frames(pension):
    people = pension.assign(id=np.arange(len(pension)))
    regimes = [
        cc.Regime(arm[["id", "nettfa"]], uptake=arm[["id", "p401k"]].iloc[::-1])
        for arm in (people[people.e401k == z] for z in (1, 0))
    ]
    joint = cc.late_2rd("nettfa ~ 1", *arms(pension, "e401k"), treatment="p401k")
    linked = cc.late_2rd("nettfa ~ 1", *regimes, treatment="p401k", cluster="id")
    apart = cc.late_2rd("nettfa ~ 1", *regimes, treatment="p401k")
    assert (linked.effect, linked.se) == approx((joint.effect, joint.se), rel=1e-10)
    assert apart.effect == approx(joint.effect) and apart.se != approx(joint.se, rel=1e-3)


def test_estimated_shares_add_their_variance(data, regimes):
    gap = data.share1 - data.share0
    late = (data.outcomes1.y.mean() - data.outcomes0.y.mean()) / gap
    outcome_part = (data.outcomes1.y.var(ddof=0) + data.outcomes0.y.var(ddof=0)) / 1200
    share_part = late**2 * sum(p * (1 - p) for p in (data.share1, data.share0)) / 400
    known = hc0("y ~ 1", *regimes(data))
    estimated = hc0("y ~ 1", *regimes(data, share_n=400))
    assert known.effect == estimated.effect == approx(late)
    assert known.se == approx(outcome_part**0.5 / gap)
    assert estimated.se == approx((outcome_part + share_part) ** 0.5 / gap)


def test_a_share_must_say_how_well_it_is_known(data):
    with pytest.raises(cc.DataError, match=r"needs share_n=.*math\.inf"):
        cc.Regime(data.outcomes1, treated=data.treated1, share=0.5)
    # A share of one has no error at any size.
    fits = [
        cc.late_2rd(
            "y ~ 1", cc.Regime(data.outcomes1, share=1, share_n=n), cc.Regime(data.outcomes0)
        )
        for n in (None, 10)
    ]
    assert fits[0].se == fits[1].se


@pytest.mark.parametrize("clustered", [False, True])
def test_covariance_equals_numerical_influences_through_the_density_ratios(clustered):
    rng = np.random.default_rng(0)

    def sample(label, sign, n, spread=1.0, **columns):
        x = np.column_stack([np.ones(n), 0.2 * sign + spread * rng.normal(size=n)])
        return Sample(label, sign, x, rng.uniform(1, 2, n), **columns)

    samples = (
        sample("regime1.outcomes", 1, 25, y=rng.normal(size=25)),
        sample("regime1.treated", 1, 15, 0.05, d=np.ones(15), share=0.6, share_n=50),
        sample("regime0.outcomes", -1, 25, y=rng.normal(size=25)),
        sample("regime0.uptake", -1, 20, d=rng.integers(0, 2, 20).astype(float)),
    )
    codes = rng.integers(0, 12, 115) if clustered else np.arange(115)
    data = Data(samples, sample("target", 0, 30), Sampling(np.ones(115), (codes,) * clustered))
    folds = {own.label: (np.arange(len(own)),) for own in data.everything}
    shifted = Samples(data, folds).reweighted(Whitening(np.zeros(2), np.eye(2)), squares=True)

    def terms(block):
        own = block.sample
        values = block.x[:, 1] if own.y is None else own.y[block.rows]
        return np.cos(block.x * [1, 2]) * (values + own.sign)[:, None]

    total = Sum(terms, folds)

    def slope(change, step=1e-5):
        ends = []
        for size in (step, -step):
            *changed, target = (change(own, size) for own in data.everything)
            shift = shifted.shift.reweighted([own.weights for own in (*changed, target)])
            moved = Samples(Data(tuple(changed), target, data.sampling), folds, shift)
            ends.append(moved.mean(total))
        return (ends[0] - ends[1]) / (2 * step)

    def influence(member):
        return slope(lambda s, size: replace(s, weights=s.weights * (1 + size * member(s))))

    rows = [influence(lambda s, g=g: codes[data.rows_of(s)] == g) for g in np.unique(codes)]
    by_share = slope(lambda s, size: replace(s, share=s.share + size) if s.share else s)
    expected = np.array(rows).T @ np.array(rows) + np.outer(by_share, by_share) * 0.6 * 0.4 / 50
    assert linearise(shifted, total).noise(data.sampling) == approx(expected, rel=1e-5)


FIXED = {"bandwidth": 2.0, "penalty": 0.03}


@pytest.mark.parametrize(
    "options",
    [
        {"basis": "linear"},
        {"basis": "linear", "target": True},
        {"method": "dls", **FIXED},
        {"method": "dwls", "trim": 0.5, **FIXED},
        {"method": "iwls", "trim": 0.5, **FIXED},
        {"method": "sep", "design": "one-experiment", **FIXED},
        {"method": "sep", "one_sided": True, **FIXED},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_bootstrap_agrees_with_the_sandwich_and_leaves_the_estimate(regimes, options):
    data = cc.datasets.simulate_two_regimes(1500, shape="constant", gamma=-2, seed=4)
    options, pair = dict(options, n_centres=10), regimes(data, share_n=200)
    if options.pop("one_sided", False):
        pair[1] = cc.Regime(data.outcomes0)
    if "target" in options:
        options["target"] = data.target[:300]
    sandwich = hc0("y ~ x1", *pair, **options)
    resampled = cc.late_2rd("y ~ x1", *pair, cov_type="bootstrap", n_boot=120, **options)
    curves = [fit.predict({"x1": [-1.0, 0.0, 1.0]}) for fit in (sandwich, resampled)]
    assert resampled.params.equals(sandwich.params) and curves[0].effect.equals(curves[1].effect)
    assert resampled.bse.to_numpy() == approx(sandwich.bse.to_numpy(), rel=0.22)
    assert curves[1].se.to_numpy() == approx(curves[0].se.to_numpy(), rel=0.22)


@pytest.mark.parametrize("cov_type", ["HC0", "bootstrap"])
def test_the_default_bands_are_near_the_spread_of_whole_refits(regimes, cov_type):
    # Its bootstrap and its sandwich share one gain, so only new samples can check either.
    errors, bands = refitted_curves(regimes, cov_type)
    assert (bands > 0.9 * errors).all() and (bands < 2.5 * errors).all()


@cache
def refitted_curves(regimes, cov_type):
    def curve(seed, **options):
        data = cc.datasets.simulate_two_regimes(2000, gamma=-2, n_test=1, seed=seed)
        fit = hc0("y ~ x1", *regimes(data), n_centres=10, **options)
        return fit.predict({"x1": [-1.0, 0.0, 1.0]})

    if cov_type == "bootstrap":
        bands = [curve(seed, cov_type=cov_type, n_boot=40).se for seed in range(3)]
        return refitted_curves(regimes, "HC0")[0], np.mean(bands, axis=0)
    curves = [curve(seed) for seed in range(30)]
    return np.std([c.effect for c in curves], axis=0), np.mean([c.se for c in curves], axis=0)


def test_cluster_bootstrap_matches_the_cluster_sandwich_on_any_number_of_workers(pension):
    from joblib import parallel_config

    options = {"treatment": "p401k", "cluster": "age"}
    pair = arms(pension[::4], "e401k")
    sandwich = hc0("nettfa ~ 1", *pair, **options)
    options |= {"cov_type": "bootstrap", "n_boot": 300}
    serial = cc.late_2rd("nettfa ~ 1", *pair, **options)
    with parallel_config(backend="threading"):
        assert cc.late_2rd("nettfa ~ 1", *pair, n_jobs=2, **options).se == serial.se
    assert serial.se == approx(sandwich.se, rel=0.15)


def test_weights_equal_repeated_rows(data, regimes):
    def weighted(frame):
        return frame.assign(w=1 + frame.index % 3, id=frame.index + 10_000 * frame.x1.iloc[0])

    def repeated(frame):
        return weighted(frame).pipe(lambda own: own.loc[own.index.repeat(own.w)])

    options = {"treatment": "d", "cluster": "id"}
    one = cc.late_2rd("y ~ 1", *regimes(data, "uptake", weighted), weights="w", **options)
    other = cc.late_2rd("y ~ 1", *regimes(data, "uptake", repeated), **options)
    assert (one.effect, one.se) == approx((other.effect, other.se), rel=1e-10)

    options |= {"method": "dls", "basis": "linear", "n_centres": 5}
    one = cc.late_2rd("y ~ x1", *regimes(data, "uptake", weighted), weights="w", **options)
    other = cc.late_2rd("y ~ x1", *regimes(data, "uptake", repeated), **options)
    pd.testing.assert_frame_equal(one.tidy()[1:], other.tidy()[1:], rtol=1e-8)


def test_two_way_clusters_equal_linearmodels(pension):
    people = pension.assign(band=pension.inc.rank(method="first") % 45)
    pair, ways = arms(people, "e401k"), ["age", "band"]
    expected = IV2SLS.from_formula("nettfa ~ 1 + [p401k ~ e401k]", people).fit(
        cov_type="clustered", clusters=people[ways].astype(int)
    )
    by_sample = {"regime1": ways, "regime0": [people.age, people.band]}
    for cluster in (ways, people[ways], by_sample):
        fit = hc0("nettfa ~ 1", *pair, treatment="p401k", cluster=cluster)
        assert fit.se == approx(expected.std_errors["p401k"], rel=1e-9) and fit.df_resid == 39


def test_strata_give_the_stratified_variance_of_the_wald_ratio(pension):
    fit = hc0("nettfa ~ 1", *arms(pension, "e401k"), treatment="p401k", strata="marr")
    gap = pension.query("e401k == 1").p401k.mean()
    share = 1 / pension.groupby("e401k").e401k.transform("size")
    terms = (share * (pension.nettfa - fit.effect * pension.p401k) / gap).groupby(
        [pension.e401k, pension.marr]
    )
    assert fit.se**2 == approx((terms.var() * terms.size()).sum(), rel=1e-9)


def test_strata_on_one_of_two_linked_samples_are_refused(pension):
    options = {"treatment": "p401k", "cluster": "age", "strata": {"regime1": "marr"}}
    with pytest.raises(cc.DataError, match="share 40 cluster ids, but only the first has strata"):
        cc.late_2rd("nettfa ~ 1", *arms(pension, "e401k"), **options)


def test_hc3_is_the_jackknife_over_clusters(pension):
    people = pension.assign(g=pension.age // 3)

    def wald(frame, **options):
        return cc.late_2rd("nettfa ~ 1", *arms(frame, "e401k"), treatment="p401k", **options)

    fit = wald(people, cluster="g", cov_type="HC3")
    means = [people[people.g != g].groupby("e401k").mean().diff().iloc[1] for g in range(8, 22)]
    assert fit.se**2 == approx(sum((m.nettfa / m.p401k - fit.effect) ** 2 for m in means))


@pytest.mark.parametrize(
    "options",
    [{}, {"basis": "linear", "target": True}, {"method": "dls", **FIXED}],
    ids=["kernel", "linear target", "dls"],
)
def test_errors_and_strata_move_no_estimate_and_reach_predict(regimes, options):
    data = cc.datasets.simulate_two_regimes(1200, n_covariates=2, gamma=-2, n_test=5)

    def change(frame):
        return frame.assign(g=frame.index % 60, h=frame.index % 3, k=frame.index // 25)

    pair, options = regimes(data, change=change, share_n=3000), dict(options, n_centres=8)
    if "target" in options:
        options["target"] = change(data.target)

    def numbers(**errors):
        fit = hc0(data.formula, *pair, n_boot=40, **options, **errors)
        curve = fit.predict(data.test)
        return np.r_[fit.params, curve.effect], np.r_[fit.bse, curve.se]

    plain = numbers(cluster="g")
    for errors in ({"strata": "h"}, {"cov_type": "HC3"}, {"strata": "h", "cov_type": "bootstrap"}):
        estimates, spreads = numbers(cluster="g", **errors)
        assert np.array_equal(estimates, plain[0])
        assert spreads == approx(plain[1], rel=0.35), errors
        assert (spreads != plain[1]).all()
    two_way = [numbers(cluster=ways) for ways in (["g", "k"], ["k", "g"])]
    assert two_way[0][1] == approx(two_way[1][1], rel=1e-4)
    assert two_way[0][1][0] == approx(plain[1][0], rel=0.35)


def test_influence_lies_on_each_sample_and_adds_up_to_the_variance(data, regimes):
    fit = hc0(data.formula, *regimes(data), basis="linear", target=data.target, n_centres=8)
    influence = fit.influence
    assert influence.loc["target"].index.equals(data.target.index)
    assert influence.groupby("sample").sum().to_numpy() == approx(0, abs=1e-9)
    assert (influence.T @ influence).to_numpy() == approx(fit.cov_params().to_numpy())
