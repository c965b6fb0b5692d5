"""U and T less their cross-fitted regressions on the covariates, and the cross-fitted PSD."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.estimators.late_2rd.data import Sample
from causalcombo.estimators.late_2rd.regressions.moments import Library, regressions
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
#: A response: an outcome by its position, or another by name.
Name = int | str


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


def adjust(library: Library, candidates: Sequence[Features], direction: int) -> list[Adjusted]:
    """Fit the regressions for each outcome. `direction` is regime 1's sign in U and T."""
    if library.samples.data.target is None:
        return _pooled(library, candidates, direction)
    return _transported(library, candidates, direction)


def _pooled(library: Library, candidates: Sequence[Features], direction: int) -> list[Adjusted]:
    """Take one function of the covariates from Y in both regimes, which keeps ``E[U | X]``."""
    samples, outcomes = library.samples, library.outcomes
    stages = [("outcome", UNBOUNDED)] * len(outcomes) + [("psd", (-0.5, 0.5))]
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
class _UptakeGap:
    """Half the signed sum of the uptake regressions of the regimes that treat anyone."""

    uptakes: Mapping[int, Ridge]

    def __call__(self, x: Array) -> Array:
        return np.asarray(sum(sign * fit(x) for sign, fit in self.uptakes.items()) / 2)


def _transported(
    library: Library, candidates: Sequence[Features], direction: int
) -> list[Adjusted]:
    """Average each regime's own regressions over the target, and add its weighted residuals.

    This is Rudolph and van der Laan's doubly robust form. Its errors hold only if the density
    ratios are right as well, so each is refined by a regression of its own.
    """
    data = library.samples.data
    assert data.target is not None
    fits, refinements, tuning = _own_regressions(library, candidates, data.target)
    averaged: dict[Name, dict[str, Array]] = {name: {} for name in fits}
    local: dict[Name, dict[str, Array]] = {name: {} for name in fits}
    psd = {}
    largest: dict[Sample, float] = {}
    for sample in data.everything:
        label, sign = sample.label, direction * sample.sign
        wanted: dict[Hashable, Ridge] = {
            (name, regime): fit for name in fits for regime, fit in fits[name].items()
        }
        if sample is not data.target:
            wanted["ratio"] = refinements[data.population_of(sample).label]
        fitted = cross_fitted(library.samples, sample, wanted)
        if sample is not data.target:
            # Treated rows come after their population's, and take no more than its largest.
            most = largest.setdefault(data.population_of(sample), fitted["ratio"].max())
            refinement = 1 + np.minimum(fitted["ratio"], most)
        for name in fits:
            observed = library.outcomes[name].get(label) if isinstance(name, int) else sample.d
            # A regime in which nobody is treated has no regression of D, and needs none.
            means = {regime: fitted[name, regime] for regime in fits[name]}
            gap = direction * np.sum([regime * mean for regime, mean in means.items()], axis=0)
            if name == "d":
                psd[label] = gap / 2
            if sample is data.target:
                averaged[name][label] = gap
                continue
            # Treated rows hold D, but its regression is taken off their regime's whole population.
            seen = [] if observed is None else [observed]
            base = data.uptake_base(sample) if name == "d" else data.outcomes_of(sample)
            pooled = [-mean / 2 for mean in means.values()] if sample is base else []
            own = [-means[sample.sign]] if sample is base and sample.sign in means else []
            if seen or pooled:
                local[name][label] = sign * np.sum(seen + pooled, axis=0)
            if seen or own:
                averaged[name][label] = sign * refinement * np.sum(seen + own, axis=0)
    predict = _UptakeGap({direction * regime: fit for regime, fit in fits["d"].items()})
    return [
        Adjusted(
            Variables(averaged[j], averaged["d"]),
            Variables(local[j], local["d"]),
            psd,
            predict,
            tuning,
        )
        for j in range(len(library.outcomes))
    ]


def _own_regressions(
    library: Library, candidates: Sequence[Features], target: Sample
) -> tuple[dict[Name, dict[int, Ridge]], dict[str, Ridge], Tuning]:
    """Return the regressions of Y and D by regime, and by sample the relative error of its ratio.

    The last needs no response: its normal equations say that the refined ratio closes the gap
    between the sample's means of the features and the target's.
    """
    data = library.samples.data
    fits: dict[Name, dict[int, Ridge]] = {j: {} for j in range(len(library.outcomes))}
    fits["d"] = {}
    refinements, tuning = {}, []
    for population in data.populations:
        label, regime = population.label, population.regime
        gap = {target.label: np.ones(len(target)), label: -np.ones(len(population))}
        wanted: dict[Name, tuple[Stage, Column]] = {
            "ratio": ((f"ratio {label}", (-1.0, _MOST_REFINEMENT - 1)), gap)
        }
        for j, y in enumerate(library.outcomes if population.y is not None else ()):
            wanted[j] = (f"outcome {regime}", UNBOUNDED), {label: y[label]}
        for sample in data.samples:
            if sample.d is not None and data.population_of(sample) is population:
                wanted["d"] = (f"uptake {regime}", (0.0, 1.0)), {sample.label: sample.d}
        stages, responses = zip(*wanted.values(), strict=True)
        moments = [regressions(library.samples, own, [label], responses) for own in candidates]
        (refinements[label], *own_fits), rows = fit_ridges(moments, stages, population.nobs)
        for name, fit in zip(list(wanted)[1:], own_fits, strict=True):
            fits[name][population.sign] = fit
        tuning += rows
        library.tick()
    return fits, refinements, tuning
