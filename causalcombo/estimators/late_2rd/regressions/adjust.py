"""U and T less their cross-fitted regressions on the covariates, and the cross-fitted PSD."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.estimators.late_2rd.data import SIGNS, Sample
from causalcombo.estimators.late_2rd.overlap import Overlap
from causalcombo.estimators.late_2rd.population import Population, StandIn
from causalcombo.estimators.late_2rd.regressions.moments import Library, Moments, Regressions
from causalcombo.estimators.late_2rd.regressions.ridge import (
    UNBOUNDED,
    Ridge,
    Stage,
    cross_fitted,
    fit_ridges,
)
from causalcombo.estimators.late_2rd.samples import Column, Variables
from causalcombo.questions.effects.curves import Tuning
from causalcombo.questions.effects.features import Features

# Where the target has rows and a sample next to none, a ratio's refinement grows without limit.
_MOST_REFINEMENT = 5.0


@dataclass(frozen=True, eq=False)
class Adjusted:
    """Two forms of U and T, whose ratio given the covariates is the effect.

    Means of `averaged` are over the population of interest. Means of `local` are over whatever
    the density ratios make of the samples: that serves a curve, and needs no target rows.
    """

    averaged: Variables
    local: Variables
    psd: Column
    predict_psd: Callable[[Array], Array]
    tuning: Tuning


def adjust(
    library: Library, candidates: Sequence[Features], direction: int, population: Population | None
) -> list[Adjusted]:
    """Fit the regressions for each outcome. `direction` is regime 1's sign in U and T.

    Without a `population`, all samples are taken to be drawn from one.
    """
    if population is None:
        return _pooled(library, candidates, direction)
    return _transported(library, candidates, direction, population)


def _psd_stage(library: Library) -> Stage:
    low, high = library.samples.data.limits
    return "psd", ((low - high) / 2, (high - low) / 2)


def _pooled(library: Library, candidates: Sequence[Features], direction: int) -> list[Adjusted]:
    """Take one function of the covariates from Y in both regimes, which keeps ``E[U | X]``."""
    samples, outcomes = library.samples, library.outcomes
    stages = [("outcome", UNBOUNDED)] * len(outcomes) + [_psd_stage(library)]
    n_rows = min(sample.nobs for sample in samples.data.outcomes)
    (*fits, psd), tuning = fit_ridges([library(own) for own in candidates], stages, n_rows)
    us: list[dict[str, Array]] = [{} for _ in outcomes]
    psds = {}
    for sample in samples.data.samples:
        label, own = sample.label, [] if sample.y is None else fits
        psds[label], *fitted = cross_fitted(samples, sample, dict(enumerate([psd, *own]))).values()
        for u, y, mean in zip(us, outcomes, fitted, strict=False):
            u[label] = direction * sample.sign * (y[label] - mean)
    each = (Variables(u, library.observed.t) for u in us)
    return [Adjusted(variables, variables, psds, psd, tuning) for variables in each]


@dataclass(frozen=True, eq=False)
class _Psd:
    """A sum of multiples of some regressions within the `overlap`, and zero outside it."""

    fits: Mapping[Ridge, float]
    overlap: Overlap

    def __call__(self, x: Array) -> Array:
        return np.asarray(sum(k * fit(x) for fit, k in self.fits.items()) * self.overlap(x))


def _transported(
    library: Library, candidates: Sequence[Features], direction: int, population: Population
) -> list[Adjusted]:
    """Average each regime's own regressions over the population, and add its weighted residuals.

    This is Rudolph and van der Laan's doubly robust form. Its errors hold only if the density
    ratios are right as well, so each is refined by a regression of its own.
    """
    samples, data = library.samples, library.samples.data
    fits, refinements, tuning = _own_regressions(library, candidates, direction, population)
    gap = {fit: direction * SIGNS[regime] / 2 for regime, fit in fits["t"].items()}
    if not population.differ:
        # One regression of the difference has less noise than the difference of two.
        pooled, rows = _pooled_psd(library, candidates)
        gap, tuning = {pooled: 1.0}, tuning + rows
    averaged, local = ({name: defaultdict[str, Any](float) for name in fits} for _ in range(2))
    psd, largest = dict[str, Any](), dict[StandIn, float]()
    for sample in data.everything:
        label, sign = sample.label, direction * sample.sign
        serving = [own for own in population.stand_ins if sample in own.members]
        wanted = [*(fit for own in fits.values() for fit in own.values()), *gap]
        wanted += [refinements[own] for own in serving]
        fitted = cross_fitted(samples, sample, {fit: fit for fit in wanted})
        psd[label] = sum(k * fitted[fit] for fit, k in gap.items()) * population.inside.get(
            label, 1
        )
        # A regime in which nobody is treated has no regression of D, and needs none.
        means = {n: {regime: fitted[fit] for regime, fit in fits[n].items()} for n in fits}
        difference = {n: sum(SIGNS[k] * mean for k, mean in means[n].items()) for n in fits}
        for name in fits if label in population.shares else ():
            averaged[name][label] += direction * population.factor(label) * difference[name]
        for own in serving:
            # Treated rows come after their population's, and take no more than its largest.
            ratio, base = fitted[refinements[own]], sample is own.sample
            refinement = 1 + np.minimum(ratio, largest.setdefault(own, ratio.max()))
            factor = sign * own.factor(sample)
            for name, observed in _responses(library, population, own, sample, sign).items():
                # Treated rows hold D, but its regression is taken off their whole population.
                residual = observed - base * means[name].get(sample.regime, 0.0)
                averaged[name][label] += factor * refinement * residual
                if not sample.of_trend:
                    # Each of the two regimes carries half of the difference.
                    residual += base * sample.sign * difference[name] / 2
                local[name][label] += factor * population.kept * residual
    # Beside treated rows that adds noise, which is worth it only if the samples differ.
    plain = not population.differ and any(sample.share for sample in data.samples)
    bottoms = dict(averaged.pop("t")), library.observed.t if plain else dict(local["t"])
    return [
        Adjusted(
            Variables(dict(averaged[name]), bottoms[0]),
            Variables(dict(local[name]), bottoms[1]),
            psd,
            _Psd(gap, population.overlap),
            tuning,
        )
        for name in averaged
    ]


def _responses(
    library: Library, population: Population, own: StandIn, sample: Sample, sign: int
) -> dict[str, Array]:
    """Return by name the outcomes and the treatment that a member of a stand-in accounts for."""
    found = {}
    if own.outcome and sample is own.sample:
        found = {str(j): y[sample.label] for j, y in enumerate(library.outcomes)}
    # If nobody in the regime is treated, its outcome sample shows that.
    regime = (other for other in population.stand_ins if other.sample.regime == sample.regime)
    if own.uptake or not any(other.uptake for other in regime):
        found["t"] = sign * library.observed.t.get(sample.label, np.zeros(len(sample)))
    return found


def _pooled_psd(library: Library, candidates: Sequence[Features]) -> tuple[Ridge, Tuning]:
    def moments(features: Features) -> Regressions:
        gram = Moments.sum(library.sums(features, n)["gram"] for n in library.samples.outcomes)
        cross = Moments.sum(library.sums(features, n)["t"] for n in library.observed.t)
        return Regressions(features, gram, [cross])

    n_rows = min(sample.nobs for sample in library.samples.data.outcomes)
    [fit], tuning = fit_ridges(list(map(moments, candidates)), [_psd_stage(library)], n_rows)
    return fit, tuning


def _own_regressions(
    library: Library, candidates: Sequence[Features], direction: int, population: Population
) -> tuple[dict[str, dict[str, Ridge]], dict[StandIn, Ridge], Tuning]:
    """Return the regressions of Y and D by regime, and the relative error of each stand-in's ratio.

    The last needs no response: its normal equations say that the refined ratio closes the gap
    between the stand-in's means of the features and the population's.
    """
    outcomes = list(map(str, range(len(library.outcomes))))
    fits: dict[str, dict[str, Ridge]] = {name: {} for name in (*outcomes, "t")}
    refinements, tuning = {}, []
    for own in population.stand_ins:
        sample, moments = own.sample, []
        stages = {"ratio": (f"ratio {sample.label}", (-1.0, _MOST_REFINEMENT - 1))}
        stages |= dict.fromkeys(outcomes * own.outcome, (f"outcome {sample.regime}", UNBOUNDED))
        stages |= (
            {"t": (f"uptake {sample.regime}", library.samples.data.limits)} if own.uptake else {}
        )
        for features in candidates:
            sums = [library.sums(features, s.label, own.factors.get(s.label)) for s in own.members]
            cross = [population.moments(library, features, "one") + sums[0]["one"] * -1.0]
            cross += [sums[0][name] for name in outcomes * own.outcome]
            cross += [sums[-1]["t"] * (direction * sample.sign)] if own.uptake else []
            moments.append(Regressions(features, sums[0]["gram"], cross))
        (refinements[own], *others), rows = fit_ridges(moments, list(stages.values()), sample.nobs)
        for name, fit in zip(list(stages)[1:], others, strict=True):
            fits[name][sample.regime] = fit
        tuning += rows
        library.tick()
    return fits, refinements, tuning
