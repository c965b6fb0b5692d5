"""U and T less their cross-fitted regressions on the covariates, and the cross-fitted PSD."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.estimators.late_2rd.curve.features import Features
from causalcombo.estimators.late_2rd.data import Sample
from causalcombo.estimators.late_2rd.regressions.moments import Library, regressions
from causalcombo.estimators.late_2rd.regressions.ridge import (
    UNBOUNDED,
    Ridge,
    cross_fitted,
    fit_ridges,
)
from causalcombo.estimators.late_2rd.regressions.search import Tuning
from causalcombo.estimators.late_2rd.samples import Column, Variables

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


def adjust(library: Library, candidates: Sequence[Features], direction: int) -> Adjusted:
    """Fit the regressions. `direction` is the sign that regime 1 has in U and T."""
    if library.pool.data.target is None:
        return _pooled(library, candidates, direction)
    return _transported(library, candidates, direction)


def _pooled(library: Library, candidates: Sequence[Features], direction: int) -> Adjusted:
    """Take one function of the covariates from Y in both regimes, which keeps ``E[U | X]``."""
    pool, stages = library.pool, {"outcome": UNBOUNDED, "psd": (-0.5, 0.5)}
    n_rows = min(sample.nobs for sample in pool.data.outcomes)
    (outcome, psd), tuning = fit_ridges([library(own) for own in candidates], stages, n_rows)
    u, psds = {}, {}
    for sample in pool.data.samples:
        label = sample.label
        wanted = {"psd": psd} | ({"y": outcome} if label in library.y else {})
        fitted = cross_fitted(pool, sample, wanted)
        psds[label] = fitted["psd"]
        if label in library.y:
            u[label] = direction * sample.sign * (library.y[label] - fitted["y"])
    variables = Variables(u, library.observed.t)
    return Adjusted(variables, variables, psds, psd, tuning)


@dataclass(frozen=True, eq=False)
class _UptakeGap:
    """Half the signed sum of the uptake regressions of the regimes that treat anyone."""

    uptakes: Mapping[int, Ridge]

    def __call__(self, x: Array) -> Array:
        return np.asarray(sum(sign * fit(x) for sign, fit in self.uptakes.items()) / 2)


def _transported(library: Library, candidates: Sequence[Features], direction: int) -> Adjusted:
    """Average each regime's own regressions over the target, and add its weighted residuals.

    This is Rudolph and van der Laan's doubly robust form. Its errors hold only if the density
    ratios are right as well, so each is refined by a regression of its own.
    """
    data = library.pool.data
    assert data.target is not None
    fits, refinements, tuning = _own_regressions(library, candidates, data.target)
    averaged: dict[str, dict[str, Array]] = {"y": {}, "d": {}}
    local: dict[str, dict[str, Array]] = {"y": {}, "d": {}}
    psd = {}
    largest: dict[Sample, float] = {}
    for sample in data.everything:
        label, sign = sample.label, direction * sample.sign
        wanted = {f"{name}{regime}": fit for name in fits for regime, fit in fits[name].items()}
        if sample is not data.target:
            wanted["ratio"] = refinements[data.population_of(sample).label]
        fitted = cross_fitted(library.pool, sample, wanted)
        if sample is not data.target:
            # Treated rows come after their population's, and take no more than its largest.
            most = largest.setdefault(data.population_of(sample), fitted["ratio"].max())
            refinement = 1 + np.minimum(fitted["ratio"], most)
        for name, observed in (("y", library.y.get(label)), ("d", sample.d)):
            # A regime in which nobody is treated has no regression of D, and needs none.
            means = {regime: fitted[f"{name}{regime}"] for regime in fits[name]}
            gap = direction * np.sum([regime * mean for regime, mean in means.items()], axis=0)
            if name == "d":
                psd[label] = gap / 2
            if sample is data.target:
                averaged[name][label] = gap
                continue
            # Treated rows hold D, but its regression is taken off their regime's whole population.
            seen = [] if observed is None else [observed]
            base = data.outcomes_of(sample) if name == "y" else data.uptake_base(sample)
            pooled = [-mean / 2 for mean in means.values()] if sample is base else []
            own = [-means[sample.sign]] if sample is base and sample.sign in means else []
            if seen or pooled:
                local[name][label] = sign * np.sum(seen + pooled, axis=0)
            if seen or own:
                averaged[name][label] = sign * refinement * np.sum(seen + own, axis=0)
    predict = _UptakeGap({direction * regime: fit for regime, fit in fits["d"].items()})
    return Adjusted(Variables(*averaged.values()), Variables(*local.values()), psd, predict, tuning)


def _own_regressions(
    library: Library, candidates: Sequence[Features], target: Sample
) -> tuple[dict[str, dict[int, Ridge]], dict[str, Ridge], Tuning]:
    """Return the regressions of Y and D by regime, and by sample the relative error of its ratio.

    The last needs no response: its normal equations say that the refined ratio closes the gap
    between the sample's means of the features and the target's.
    """
    data = library.pool.data
    fits: dict[str, dict[int, Ridge]] = {"y": {}, "d": {}}
    refinements, tuning = {}, []
    for population in data.populations:
        label, regime = population.label, population.regime
        gap = {target.label: np.ones(len(target)), label: -np.ones(len(population))}
        wanted: dict[str, tuple[str, tuple[float, float], Column]] = {
            "ratio": (f"ratio {label}", (-1.0, _MOST_REFINEMENT - 1), gap)
        }
        if label in library.y:
            wanted["y"] = f"outcome {regime}", UNBOUNDED, {label: library.y[label]}
        for sample in data.samples:
            if sample.d is not None and data.population_of(sample) is population:
                wanted["d"] = f"uptake {regime}", (0.0, 1.0), {sample.label: sample.d}
        responses = [response for _, _, response in wanted.values()]
        moments = [regressions(library.pool, own, [label], responses) for own in candidates]
        stages = {stage: bounds for stage, bounds, _ in wanted.values()}
        (refinements[label], *own_fits), rows = fit_ridges(moments, stages, population.nobs)
        for name, fit in zip(list(wanted)[1:], own_fits, strict=True):
            fits[name][population.sign] = fit
        tuning += rows
        library.tick()
    return fits, refinements, tuning
