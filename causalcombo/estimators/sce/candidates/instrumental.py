"""The ratios, which need only exclusion: `iv` (eq. 2), `tsls` (eq. 3) and `ivs`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut, Slope, ratio
from causalcombo.estimators.sce.batch import Batch, arm_differences
from causalcombo.estimators.sce.candidates.base import Candidate, Influence, average
from causalcombo.inference import NO_UPTAKE

Terms = Callable[[Batch], tuple[Array, Array]]


def _wald(terms: Terms, batch: Batch) -> Array:
    on_outcome, on_treatment = terms(batch)
    return ratio(on_outcome, on_treatment, np.abs(on_treatment) > NO_UPTAKE * batch.trial.step)


def _equal_uptake(full: Batch) -> str:
    return f"the mean of {full.trial.names.treatment!r} is the same in both arms"


def _ratio_of(description: str, terms: Terms, influence: Influence, **more: Any) -> Candidate:
    return Candidate(
        description, partial(_wald, terms), influence, _equal_uptake, terms=terms, **more
    )


def _influence(adjusted: bool, full: Batch, held: HeldOut | None) -> Array:
    return full.slope(adjusted, full.trial.treated).influence(full.trial.outcome, held)


def _linear_influence(adjusted: bool, terms: Terms, full: Batch, held: HeldOut | None) -> Array:
    trial, (on_outcome, on_treatment) = full.trial, terms(full)
    unexplained = (trial.outcome - on_outcome / on_treatment * trial.treated) / on_treatment
    return full.slope(adjusted, trial.assigned).influence(unexplained, held)


def _regression(description: str, terms: Terms, adjusted: bool) -> Candidate:
    influence, linear = partial(_influence, adjusted), partial(_linear_influence, adjusted, terms)
    return _ratio_of(
        description, terms, influence, linear_influence=linear, unadjusted=not adjusted
    )


def _effects_by_stratum(batch: Batch) -> Array:
    return arm_differences(batch.stratum_moments)[0]


def _stratified_terms(batch: Batch) -> tuple[Array, Array]:
    """The two differences, each averaged over strata by their size."""
    sizes = batch.stratum_moments[..., 0, 0].sum(axis=0)
    on_outcome, on_treatment = arm_differences(batch.stratum_moments)
    return average(on_outcome, sizes), average(on_treatment, sizes)


def _stratified_influence(full: Batch, held: HeldOut | None) -> Array:
    trial, effect = full.trial, _wald(_stratified_terms, full)[0]
    on_outcome, on_treatment = (d[:, 0] for d in arm_differences(full.stratum_moments))
    influence, compliers = np.zeros(len(trial.outcome)), 0.0
    for stratum in np.flatnonzero(np.isfinite(on_outcome)):
        rows = np.flatnonzero(full.strata[0] == stratum)
        weights, assigned = full.weights[0, rows], trial.assigned[rows]
        unexplained = trial.outcome[rows] - effect * trial.treated[rows]
        mass = weights.sum()
        ones, own = np.ones((len(rows), 1)), held and held.among(rows)
        within = Slope(ones, weights, assigned, assigned, np.array([[mass]])).influence(
            unexplained, own
        )
        between = weights * (on_outcome[stratum] - effect * on_treatment[stratum])
        influence[rows] = mass * within + between
        compliers += mass * on_treatment[stratum]
    return influence / compliers


IV = _regression("Wald ratio", attrgetter("plain_form"), adjusted=False)
TSLS = _regression("two-stage least squares", attrgetter("reduced_form"), adjusted=True)
IVS = _ratio_of(
    "Wald ratio by strata",
    _stratified_terms,
    _stratified_influence,
    uses_scores=True,
    by_stratum=_effects_by_stratum,
    unadjusted=True,
)
