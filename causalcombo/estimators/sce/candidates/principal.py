"""Comparisons under principal-score weights: `ps`, and `aps` with regressions."""

from __future__ import annotations

from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.engine.regression import HeldOut, ratio
from causalcombo.estimators.sce.batch import Batch
from causalcombo.estimators.sce.candidates.base import Candidate, through_scores
from causalcombo.estimators.sce.trial import ASSIGNED_TREATED, CONTROL_UNTREATED


def _means(batch: Batch) -> Array:
    """The difference in mean outcome under principal-score weights."""
    size, total = batch.complier_moments[..., 0, 0], batch.complier_moments[..., 0, -1]
    untreated, treated = ratio(total, size, size > 0)
    return treated - untreated


def _regressions(batch: Batch) -> Array:
    """The gap between two principal-score weighted regressions, at the compliers' mean ``x``."""
    untreated, treated = batch.complier_regressions
    totals = batch.complier_moments[..., 0, :-1].sum(axis=0)
    return ratio(((treated - untreated) * totals).sum(axis=1), totals[:, 0], totals[:, 0] > 0)


def _influence(adjusted: bool, full: Batch, held: HeldOut | None) -> Array:
    """Influence on the gap between two complier regressions, on ``x`` or on a constant."""
    trial, moments = full.trial, full.complier_moments[:, 0]
    k, size = trial.x.shape[1] if adjusted else 1, moments[:, 0, 0].sum()
    centre = moments[:, 0, :k].sum(axis=0) / size
    inverses = np.linalg.inv(moments[:, :k, :k])
    lines = (inverses @ moments[:, :k, -1:])[..., 0]
    direct, apart = np.zeros(len(trial.outcome)), lines[1] - lines[0]
    for group, cell in enumerate((CONTROL_UNTREATED, ASSIGNED_TREATED)):
        rows, weights = trial.cells[cell], full.complier_weights[group][0]
        x = trial.x[rows, :k]
        errors = trial.outcome[rows] - x @ lines[group]
        if held is not None:
            errors = held.among(rows).of_model(errors, x, inverses[group], weights)
        on_line = (2 * group - 1) * (x @ (inverses[group] @ centre)) * errors
        direct[rows] = weights * (on_line + (x @ apart - centre @ apart) / size)

    # A row's weight is complier / (complier + rival), where the rival is the always-taker score
    # for the treated and the never-taker score for the untreated.
    complier, treated = full.scores.complier[0], trial.treated == 1
    rival = np.where(treated, full.scores.uptake[0][0], 1 - full.scores.uptake[1][0])
    by_rival = -direct / (complier + rival)
    del rival, errors, on_line  # This is the peak of a large fit's memory.
    by_scores = direct / complier + by_rival, by_rival * treated, by_rival * ~treated
    return direct + through_scores(full, held, *by_scores)


def _thin_compliers(full: Batch) -> str:
    """Name the covariates that a complier regression cannot estimate."""
    trial = full.trial
    groups = {CONTROL_UNTREATED: "untreated controls", ASSIGNED_TREATED: "assigned and treated"}
    for cell, group in groups.items():
        rows = trial.cells[cell]
        used = full.weights[0, rows] > 0
        x, n = (
            trial.data.x[trial.order[rows][used]],
            trial.sampling.people.take(rows).count(used),
        )
        if n < x.shape[1]:
            return f"the {group} number {n}, too few for {x.shape[1]} coefficients"
        lost = np.flatnonzero(~independent_columns(x))
        if len(lost):
            name = trial.names.covariates[lost[0]]
            return f"{name!r} is constant or collinear among the {n:,} {group}"
    return "the covariates hardly vary among the likely compliers"


PS = Candidate(
    "principal-score weights",
    _means,
    partial(_influence, False),
    _thin_compliers,
    True,
    unadjusted=True,
)
APS = Candidate(
    "principal-score regressions", _regressions, partial(_influence, True), _thin_compliers, True
)
