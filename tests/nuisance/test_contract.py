"""What holds for every kind of `Weights`, seen through the weighted means of two columns.

A new kind joins by one entry in `KINDS`.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from causalcombo.comparison.means import WeightedMean
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.engine.regression import HeldOut
from causalcombo.inference import Sampling, by_row
from causalcombo.nuisance.attrition import Attrition, AttritionWeights
from causalcombo.nuisance.blocks.weights import BlockWeights
from causalcombo.nuisance.censoring import CensoringWeights, FollowUp
from causalcombo.nuisance.density_ratio import DensityRatio, Group
from causalcombo.nuisance.propensity.estimands import COMBINED_ATE, ESTIMANDS
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.propensity.inverse_chance import InverseChance
from causalcombo.nuisance.propensity.scheme import METHODS, Groups, Scheme
from causalcombo.nuisance.weights import Chained, Known

N = 300


def sample():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(N), rng.normal(size=(N, 2))]
    t = 1.0 * (rng.logistic(size=N) < 0.6 * x[:, 1])
    return SimpleNamespace(
        x=x,
        t=t,
        y=np.c_[x[:, 1] + x[:, 2] ** 2, t * x[:, 2]] + rng.normal(size=(N, 2)),
        seen=rng.logistic(size=N) < 1 + 0.5 * x[:, 2],
        site=rng.integers(5, size=N),
        weights=rng.uniform(0.5, 2, N),
        people=ONE_EACH,
        part=np.repeat(np.arange(4), [90, 30, 90, 90]),
        time=rng.exponential(np.exp(0.3 * x[:, 1] - 0.3 * x[:, 2])),
    )


def changed(data, rows=slice(None), **parts):
    own = {k: v.take(rows) if k == "people" else v[rows] for k, v in vars(data).items()}
    return SimpleNamespace(**own | parts)


def propensity(estimand, method="score", **options):
    scheme = Scheme(ESTIMANDS.get(estimand, COMBINED_ATE), METHODS[method], 1.0, **options)
    return lambda d: Propensity.fit(scheme, Groups(d.x, d.t, d.weights, d.people)).weights()


def attrition(d, pooled=False):
    arms, baseline = d.t.astype(int), np.ones(3, bool)
    lost = Attrition(d.seen, d.x, arms, pooled, ("1", "a", "b"), baseline, "y", "t", "", d.people)
    return AttritionWeights(lost, d.weights)


def blocks(d):
    return BlockWeights(d.site, d.t, Sampling(d.weights, people=d.people))


def density_ratio(d):
    # The second group is a part of the first's population, and lies well within its range.
    x = d.x * np.where(d.part[:, None] == 1, [1, 0.1, 0.1], 1) + [0, 0.2, 0] * (d.part[:, None] > 2)
    bases = enumerate([0, 0, 2, None])
    groups = [Group("", x[d.part == j], d.weights[d.part == j], base) for j, base in bases]
    return DensityRatio(lambda x: x, groups)


def censoring(d, terms=False, ties=False, first=None):
    time = np.ceil(4 * d.time) / 4 if ties else d.time
    follow_up = FollowUp(time, d.seen, 1.0, people=d.people, x=d.x if terms else None)
    if first is None:
        return CensoringWeights(follow_up, d.weights, d.t)
    return first * Chained(first, CensoringWeights(follow_up, d.weights * first.factors, d.t))


KINDS = {
    "known": lambda d: Known(1 + d.t),
    **{name: propensity(name) for name in ("ATT", "ATC", "ATE", "ATO", "combined")},
    "balancing": propensity("ATE", "cb"),
    "GMM": propensity("ATT", "both"),
    "penalised": propensity("ATT", "cb", penalty=1.0),
    "kernel": propensity("ATT", "kernel", penalty=1.0),
    "assignment": lambda d: InverseChance(d.x, d.t, d.weights),
    "attrition": attrition,
    "pooled attrition": lambda d: attrition(d, pooled=True),
    "blocks": blocks,
    "density ratio": density_ratio,
    "censoring": censoring,
    "censoring on terms": lambda d: censoring(d, terms=True),
    "tied censoring": lambda d: censoring(d, terms=True, ties=True),
    "chained": lambda d: censoring(d, ties=True, first=propensity("ATE")(d)),
    "product": lambda d: blocks(d) * attrition(d),
}
# A penalised model's refits keep the sample's coordinates and ridge, where a new fit finds its own.
OWN_COORDINATES = ("penalised", "kernel")


def mean(kind, data):
    own = KINDS[kind](data) * Known(1.0 + data.t * (data.x[:, 2] > 0))
    return WeightedMean(data.weights, own, by_row(data.y.T))


def parts(found, held=None):
    return found.rowwise().parts(held)(slice(None))


@pytest.mark.parametrize("kind", KINDS)
def test_influence_is_the_derivative(kind):
    data = sample()
    found, directions = mean(kind, data), np.random.default_rng(1).normal(size=(3, N))
    up, down = (found.refit(data.weights * (1 + step * directions)) for step in (1e-3, -1e-3))
    assert_allclose(directions @ parts(found).T, (up - down) / 2e-3, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_refits_are_fresh_fits(kind):
    data = sample()
    weights = np.random.default_rng(2).poisson(1.0, (3, N)) * data.weights
    model = KINDS[kind](data)
    assert_allclose(model.refit(data.weights[None])[0], model.factors, rtol=1e-4)
    for own, factors in zip(weights, model.refit(weights), strict=True):
        if kind in OWN_COORDINATES:
            fresh = model._propensity.again(own, np.arange(3)).weights()
        else:
            fresh = KINDS[kind](changed(data, own > 0, weights=own[own > 0]))
        assert_allclose(factors[own > 0], fresh.factors, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_counts_are_repeated_rows(kind):
    data, counts = sample(), np.random.default_rng(3).integers(1, 4, N)
    rows = np.repeat(np.arange(N), counts)
    cells = mean(kind, changed(data, weights=data.weights * counts, people=People(counts)))
    people = mean(kind, changed(data, rows))
    assert_allclose(cells.own.factors[rows], people.own.factors, rtol=1e-5)
    for one, other in ((None, None), (HeldOut(None, People(counts)), HeldOut(None))):
        assert_allclose((parts(cells, one) / counts)[:, rows], parts(people, other), atol=1e-7)


@pytest.mark.parametrize("clusters", [None, np.arange(N) % 50])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "GMM"])
def test_held_out_values_are_near_the_jackknife(kind, clusters):
    data, units = sample(), np.arange(N) if clusters is None else clusters
    found, members = mean(kind, data), units == np.arange(units.max() + 1)[:, None]
    exact = found.means - found.refit(data.weights * ~members)
    plain, held = (members @ parts(found, own).T - exact for own in (None, HeldOut(clusters)))
    assert np.linalg.norm(held) <= np.linalg.norm(plain)
    assert np.linalg.norm(held) < 0.1 * np.linalg.norm(exact)


@pytest.mark.parametrize("held", [None, HeldOut(None), HeldOut(np.arange(N) % 50)])
@pytest.mark.parametrize("kind", KINDS)
def test_any_rows_can_be_read(kind, held):
    read, rows = mean(kind, sample()).rowwise().parts(held), np.array([7, 250, 3])
    assert_allclose(read(rows), read(slice(None))[:, rows], atol=1e-12)


def test_plain_weights_are_the_same_by_every_route():
    data = sample()
    scheme = Scheme(ESTIMANDS["ATE"], METHODS["score"], 0.0)
    fitted = Propensity.fit(scheme, Groups(data.x, data.t, data.weights)).weights()
    plain, direct = KINDS["assignment"](data), data.y.T * data.weights
    assert_allclose(plain.factors, fitted.factors, rtol=1e-8)
    assert_allclose(*(w.influence(direct, HeldOut(None)) for w in (plain, fitted)), atol=1e-7)
