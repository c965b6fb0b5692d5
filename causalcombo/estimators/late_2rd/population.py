"""Whom the effect is about, and the weights with which each sample stands for them.

That is `target=`, or else everyone in the two outcome samples, less anyone whom some sample has
nobody like. No outcome's value is looked at. The weights here are held fixed afterwards, as the
regressions are: in the doubly robust form their errors do not matter to first order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.estimators.late_2rd.data import Data, Sample
from causalcombo.estimators.late_2rd.influence import linearise
from causalcombo.estimators.late_2rd.overlap import (
    Overlap,
    Region,
    off_span,
    pooled_shares,
    thin_tail,
)
from causalcombo.estimators.late_2rd.regressions.moments import Library, Moments, Regressions
from causalcombo.estimators.late_2rd.regressions.ridge import (
    UNBOUNDED,
    Ridge,
    cross_fitted,
    fit_ridges,
)
from causalcombo.estimators.late_2rd.samples import Block, Column, Samples, Sum
from causalcombo.estimators.late_2rd.terms import balance_terms
from causalcombo.inference import critical_value
from causalcombo.nuisance.density_ratio import exponential_tilt
from causalcombo.questions.effects.features import Features

# A difference that this test misses is left to the regressions and the refined ratios.
_FALSE_ALARM_RATE = 0.002
_TURNS = 4


@dataclass(frozen=True, eq=False)
class StandIn:
    """The marked `rows` of a sample, which show a regime's `outcome`, its `uptake`, or both.

    `uptake` is the sample that holds the treatment: this one, or that of its treated people.
    `factors` multiply the masses of either.
    """

    sample: Sample
    outcome: bool
    uptake: Sample | None
    rows: Array | None = None
    factors: Column = field(default_factory=dict)

    @property
    def members(self) -> list[Sample]:
        """The sample, and then any of its treated people."""
        return list(dict.fromkeys([self.sample, self.uptake or self.sample]))

    def factor(self, sample: Sample) -> Array | float:
        """Return the factors of one of the `members`."""
        return self.factors.get(sample.label, 1.0)


@dataclass(frozen=True, eq=False)
class Population:
    """The `shares` of some samples' rows in the `overlap`, and those who stand in for them.

    `kept` is the part of everyone that lies in the overlap, and `differ` says whether the samples
    were found to be unlike.
    """

    shares: dict[str, float]
    stand_ins: Sequence[StandIn]
    differ: bool = False
    overlap: Overlap = field(default_factory=Overlap)
    kept: float = 1.0
    inside: Column = field(default_factory=dict)

    def factor(self, label: str) -> Array | float:
        """Return the factors on a sample's masses with which its rows make up the population."""
        return self.shares.get(label, 0.0) / self.kept * self.inside.get(label, 1.0)

    def moments(self, library: Library, features: Features, name: str) -> Moments:
        """Return the population's sums of one kind."""
        return Moments.sum(
            library.sums(features, label, self.inside.get(label))[name] * (share / self.kept)
            for label, share in self.shares.items()
        )


def stand_ins(data: Data, inside: Column) -> list[StandIn]:
    """List the samples that stand for their regime, with even weights on the rows that can.

    Those are the rows that have any outcome, and that `inside` marks if it has their sample.
    """
    found = []
    for sample in data.populations:
        holders = (s for s in data.samples if s.d is not None and data.population_of(s) is sample)
        uptake, rows = next(holders, None), inside.get(sample.label)
        if sample.seen is None:
            found.append(_even(sample, sample.y is not None, uptake, rows))
            continue
        # Treated rows come from all of a regime's people, whether or not their outcome is seen.
        apart, seen = uptake not in (None, sample), sample.seen & (True if rows is None else rows)
        found.append(_even(sample, True, None if apart else uptake, seen))
        found += [_even(sample, False, uptake, rows)] if apart else []
    return found


def _even(sample: Sample, outcome: bool, uptake: Sample | None, rows: Array | None) -> StandIn:
    if rows is None:
        return StandIn(sample, outcome, uptake)
    factors = {sample.label: rows * sample.total / (sample.weights @ rows)}
    return StandIn(sample, outcome, uptake, rows, factors)


def given(samples: Samples, linear: Features) -> Population:
    """Return that of `target=`, whose density ratios are in the masses already."""
    data = samples.data
    assert data.target is not None
    population = Population({data.target.label: 1.0}, stand_ins(data, {}), differ=True)
    if all(own.rows is None for own in population.stand_ins):
        return population
    tilt = partial(_tilted, samples, population, balance_terms(data, linear))
    return replace(
        population, stand_ins=[s if s.rows is None else tilt(s) for s in population.stand_ins]
    )


def spanned(data: Data, linear: Features) -> Overlap:
    """Leave out the levels, and any other directions of the covariates, that some sample lacks."""
    return Overlap(
        [
            (own.sample.label, region)
            for own in stand_ins(data, {})
            for region in off_span(data, own.sample, own.rows, linear.spread)
        ]
    )


def pooled(
    library: Library, features: Features, linear: Features, check: Callable[[Overlap], None]
) -> Population:
    """Return that of both outcome samples. `check` may refuse too little overlap."""
    samples, data = library.samples, library.samples.data
    overlap = spanned(data, linear)
    differ = bool(overlap.regions)
    # Once a region is left out, scores fitted to the rest draw its border more sharply.
    for turns_left in reversed(range(_TURNS + 1)):
        check(overlap)
        population = _within(data, overlap)
        found = list(_unlike(library, features, population)) if turns_left else []
        differ = differ or bool(found)
        if not (regions := [(own.sample.label, r) for own, thin in found for r in thin]):
            break
        overlap = Overlap([*overlap.regions, *regions])
    if not differ:
        return population
    tilt = partial(_tilted, samples, population, balance_terms(data, linear))
    return replace(population, stand_ins=list(map(tilt, population.stand_ins)), differ=True)


def _within(data: Data, overlap: Overlap) -> Population:
    inside = {s.label: overlap(s.x) for s in data.samples} if overlap.regions else {}
    shares, kept = pooled_shares(data), overlap.share(data)
    return Population(shares, stand_ins(data, inside), False, overlap, kept, inside)


def _unlike(
    library: Library, features: Features, population: Population
) -> Iterator[tuple[StandIn, list[Region]]]:
    """Yield the stand-ins that differ from the population, with any region that each lacks."""
    samples = library.samples
    scores = {own: _score(library, features, population, own) for own in population.stand_ins}
    held = {s.label: cross_fitted(samples, s, scores) for s in samples.data.populations}
    for own, score in scores.items():
        held_out = {label: held[label][own] for label in (*population.shares, own.sample.label)}
        if _differs(samples, population, own, held_out):
            yield own, _thin(samples, population, own, score, held_out)


def _score(library: Library, features: Features, population: Population, own: StandIn) -> Ridge:
    """Fit ``(f - g) / (f + g)``, for the densities f of the population and g of a stand-in."""
    sums = library.sums(features, own.sample.label, own.factors.get(own.sample.label))
    gram, ones = (population.moments(library, features, name) for name in ("gram", "one"))
    moments = Regressions(features, gram + sums["gram"], [ones + sums["one"] * -1.0])
    return fit_ridges([moments], [("score", UNBOUNDED)], own.sample.nobs)[0][0]


def _parts(population: Population, own: StandIn, sample: Sample) -> Array:
    """Return the factors on a sample's masses in the population, and in a stand-in."""
    parts = np.empty((2, len(sample)))
    parts[0] = population.factor(sample.label)
    parts[1] = own.factor(sample) if sample is own.sample else 0.0
    return parts


def _differs(samples: Samples, population: Population, own: StandIn, scores: Column) -> bool:
    """Test whether held-out scores tell the population from a stand-in."""
    data = samples.data
    terms = {n: s * np.subtract(*_parts(population, own, data[n])) for n, s in scores.items()}
    gap = linearise(samples, Sum(lambda block: block[terms][:, None], terms))
    error = max(gap.noise(data.unstratified)[0, 0], 1e-20) ** 0.5
    return bool(gap.value[0] > critical_value(_FALSE_ALARM_RATE, data.unstratified.df) * error)


def _thin(
    samples: Samples, population: Population, own: StandIn, score: Ridge, scores: Column
) -> list[Region]:
    data = samples.data
    each = [data[label] for label in scores]
    everyone, sampled = np.hstack([_parts(population, own, s) * s.weights / s.total for s in each])
    units = data.n_units(own.sample, own.rows)
    return thin_tail(score, np.concatenate(list(scores.values())), everyone, sampled, units)


def _tilted(
    samples: Samples, population: Population, terms: Callable[[Array], Array], own: StandIn
) -> StandIn:
    """Give a stand-in the factors ``floor + exp(theta' terms)`` that balance those terms.

    The floor is what its rows count for in the population, so the rest stands for the other rows.
    That is the inverse of a logistic chance. A light ridge leaves it a solution in any sample.
    """
    sample = own.sample
    factors = {n: population.factor(n) * np.ones(len(samples.data[n])) for n in population.shares}

    def weighted(block: Block) -> Array:
        return terms(block.x) * block[factors][:, None]

    usable = np.ones(len(sample), dtype=bool) if own.rows is None else own.rows
    mass, b = samples.block(sample, slice(None)).mass[usable], terms(sample.x[usable])
    floor = population.shares.get(sample.label, 0.0) / population.kept
    goal = samples.mean(Sum(weighted, factors)) - floor * mass @ b

    first = np.eye(len(goal))[0]
    start = np.log(goal[0] / mass.sum()) * first
    ridge = goal[0] * len(goal) / sample.count(usable) * (1 - first)
    theta = exponential_tilt(lambda: [(mass, b)], goal, start, ridge)
    theta = start if theta is None else theta
    largest, found = (b @ theta).max(), {}
    for member in own.members:
        # Beyond the rows that it was fitted on a ratio can explode, so it stops at its largest.
        ratios = floor + np.exp(np.minimum(terms(member.x) @ theta, largest))
        inside = usable if member is sample else population.inside.get(member.label, True)
        found[member.label] = ratios * inside
    return replace(own, factors=found)
