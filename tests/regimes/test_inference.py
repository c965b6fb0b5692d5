"""Estimates and errors against outside references, exact identities and the bootstrap."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from pytest import approx

import causalcombo as cc
from causalcombo.regimes.features import Features
from causalcombo.regimes.posterior import Family
from causalcombo.regimes.samples import Sample, Study
from causalcombo.regimes.shift import refit_ratios, reweight
from causalcombo.regimes.variance import covariance


def arms(frame, instrument):
    return [cc.Regime(arm, uptake=arm) for arm in (frame[frame[instrument] == z] for z in (1, 0))]


def test_jtpa_gives_the_wald_ratio(jtpa):
    fit = cc.late_2rd(
        "earnings ~ 1", *arms(jtpa, "assignmt"), treatment="training", cluster="recid"
    )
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
        fit = cc.late_2rd("nettfa ~ 1", *arms(pension, "e401k"), cluster=cluster, **options)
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
    known = cc.late_2rd("y ~ 1", *regimes(data))
    estimated = cc.late_2rd("y ~ 1", *regimes(data, share_n=400))
    assert known.effect == estimated.effect == approx(late)
    assert known.se == approx(outcome_part**0.5 / gap)
    assert estimated.se == approx((outcome_part + share_part) ** 0.5 / gap)
    assert "taken as known" in str(known.summary()) and "known" not in str(estimated.summary())


@pytest.mark.parametrize("clustered", [False, True])
def test_covariance_equals_numerical_influences_through_the_density_ratios(clustered):
    rng = np.random.default_rng(0)

    def sample(label, sign, n, **columns):
        x = np.column_stack([np.ones(n), 0.2 * sign + rng.normal(size=n)])
        codes = rng.integers(0, 12, n) if clustered else None
        return Sample(
            label, sign, x, rng.uniform(1, 2, n), (np.arange(n),), clusters=codes, **columns
        )

    samples = (
        sample("outcomes1", 1, 25, y=rng.normal(size=25)),
        sample("treated1", 1, 15, d=np.ones(15), share=0.6, share_n=50),
        sample("outcomes0", -1, 25, y=rng.normal(size=25)),
        sample("uptake0", -1, 20, d=rng.integers(0, 2, 20).astype(float)),
    )
    study, squares = reweight(
        Study(samples, sample("target", 0, 30)), Features(np.zeros(1), np.ones(1))
    )

    def equations(block):
        return np.cos(block.x * [1, 2]) * (block.signed_y - 2 * block.signed_d)[:, None]

    def slope(change, step=1e-5):
        ends = []
        for size in (step, -step):
            *changed, target = (change(own, size) for own in study.everything)
            ends.append(refit_ratios(Study(tuple(changed), target, study.balanced)).mean(equations))
        return (ends[0] - ends[1]) / (2 * step)

    def influence(member):
        return slope(lambda s, size: replace(s, weights=s.weights * (1 + size * member(s))))

    if clustered:
        rows = [influence(lambda s, g=g: s.clusters == g) for g in range(12)]
    else:
        units = [(own, i) for own in study.everything for i in range(len(own))]
        rows = [influence(lambda s, u=u: (s is u[0]) * (np.arange(len(s)) == u[1])) for u in units]
    by_share = slope(lambda s, size: replace(s, share=s.share + size) if s.share else s)
    expected = np.array(rows).T @ np.array(rows) + np.outer(by_share, by_share) * 0.6 * 0.4 / 50
    assert squares and covariance(study, equations, 2) == approx(expected, rel=1e-5)


def test_posterior_grid_equals_dense_algebra():
    rng = np.random.default_rng(0)
    root, score = rng.normal(size=(20, 9)), rng.normal(size=9)
    information = root.T @ root
    family = Family(information, slice(0, 3), slice(5, 9), unit=2.0)
    evidence, means = family.update(score)
    for k, j in [(0, 0), (0, 4), (6, 0), (7, 5)]:
        prior = np.diag([2e4, *[family.tau_linear[j]] * 2, 0, 0, *[family.tau_kernel[k]] * 4])
        growth = np.eye(9) + information @ prior
        cov, weights = prior @ np.linalg.inv(growth), np.zeros_like(evidence)
        weights[k, j] = 1
        assert family.covariance(weights) == approx(cov, abs=1e-9)
        assert means[k, j] == approx(cov @ score, abs=1e-9)
        assert evidence[k, j] == approx((score @ cov @ score - np.log(np.linalg.det(growth))) / 2)


FIXED = {"bandwidth": 2.0, "penalty": 0.03}


@pytest.mark.parametrize(
    "options",
    [
        {},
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
    sandwich = cc.late_2rd("y ~ x1", *pair, **options)
    resampled = cc.late_2rd("y ~ x1", *pair, cov_type="bootstrap", n_boot=120, **options)
    curves = [fit.predict({"x1": [-1.0, 0.0, 1.0]}) for fit in (sandwich, resampled)]
    assert resampled.params.equals(sandwich.params) and curves[0].effect.equals(curves[1].effect)
    assert resampled.bse.to_numpy() == approx(sandwich.bse.to_numpy(), rel=0.22)
    assert curves[1].se.to_numpy() == approx(curves[0].se.to_numpy(), rel=0.22)


def test_cluster_bootstrap_matches_the_cluster_sandwich_on_any_number_of_workers(pension):
    from joblib import parallel_config

    options = {"treatment": "p401k", "cluster": "age"}
    pair = arms(pension[::4], "e401k")
    sandwich = cc.late_2rd("nettfa ~ 1", *pair, **options)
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
