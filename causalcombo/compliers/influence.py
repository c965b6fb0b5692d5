"""Influence values of the candidates, with every fitted model allowed for.

A row's influence is the derivative of the estimate with respect to the logarithm of its weight.
That equals the sandwich of the stacked estimating equations, solved one block at a time: first
the direct effect, then the effect through the uptake logits, then through the assignment logit.
Stratum membership has no derivative and is held fixed. All functions take the full-sample fit.
"""

from __future__ import annotations

import numpy as np

from causalcombo.compliers import candidates
from causalcombo.compliers.fits import SCORE_FLOOR, Fits
from causalcombo.compliers.logit import probability
from causalcombo.compliers.regression import residuals
from causalcombo.compliers.trial import ASSIGNED_TREATED, CONTROL_UNTREATED, take_rows
from causalcombo.engine.linalg import Array


def slope(x: Array, weights: Array, instrument: Array, regressor: Array, y: Array) -> Array:
    """Influence on the coefficient of an instrumented regressor; for OLS it instruments itself."""
    if instrument is regressor:
        regressor, y = residuals(x, weights, [regressor, y])
        instrument = regressor
    else:
        instrument, regressor, y = residuals(x, weights, [instrument, regressor, y])
    loading = weights * instrument / (weights @ (instrument * regressor))
    return loading * (y - (loading @ y) * regressor)


def through_assignment(fit: Fits, influence: Array) -> Array:
    """Add the effect of estimating the assignment model, if there is one."""
    model = fit.trial.assignment
    if model is None or fit.assignment is None:
        return influence
    fitted = probability(fit.assignment.coefficients, model.x)[0]
    gradient = (influence * (fitted - model.response)) @ model.x
    return influence + model.influence(fit.trial.weights, fitted, gradient)


def _through_scores(
    fit: Fits, complier: Array, always: Array | float = 0.0, never: Array | float = 0.0
) -> Array:
    """Influence by way of the uptake logits, from derivatives in each row's principal scores."""
    trial, influence = fit.trial, np.zeros_like(complier)
    complier = np.where(fit.scores.complier[0] > SCORE_FLOOR, complier, 0.0)
    by_uptake = (always - complier, complier - never)
    for model, arm, (fitted,), derivative in zip(
        trial.uptake, trial.arms, fit.scores.uptake, by_uptake, strict=True
    ):
        if model is not None:
            gradient = (derivative * fitted * (1 - fitted)) @ trial.x
            influence[arm] = model.influence(fit.weights[0, arm], fitted[arm], gradient)
    return influence


def _followed_protocol(fit: Fits) -> Array:
    return fit.weights[0] * (fit.trial.treated == fit.trial.assigned)


def iv(fit: Fits) -> Array:
    """Influence on ``candidates.iv``."""
    trial = fit.trial
    return slope(trial.x[:, :1], fit.weights[0], trial.assigned, trial.treated, trial.outcome)


def tsls(fit: Fits) -> Array:
    """Influence on ``candidates.tsls``."""
    trial = fit.trial
    return slope(trial.x, fit.weights[0], trial.assigned, trial.treated, trial.outcome)


def pp(fit: Fits) -> Array:
    """Influence on ``candidates.pp``."""
    trial = fit.trial
    return slope(trial.x, _followed_protocol(fit), trial.treated, trial.treated, trial.outcome)


def at(fit: Fits) -> Array:
    """Influence on ``candidates.at``."""
    trial = fit.trial
    return slope(trial.x, fit.weights[0], trial.treated, trial.treated, trial.outcome)


def _complier_contrast(fit: Fits, k: int) -> Array:
    """Influence on the gap between two complier regressions on the first ``k`` columns."""
    trial, moments = fit.trial, fit.complier_moments[:, 0]
    size = moments[:, 0, 0].sum()
    centre = moments[:, 0, :k].sum(axis=0) / size
    lines = [np.linalg.solve(group[:k, :k], group[:k, -1]) for group in moments]
    gap = lines[1] - lines[0]
    direct = np.zeros(len(trial.outcome))
    for group, cell in enumerate((CONTROL_UNTREATED, ASSIGNED_TREATED)):
        rows = trial.cells[cell]
        x = trial.x[rows, :k]
        leverage = x @ np.linalg.solve(moments[group, :k, :k], centre)
        on_line = (2 * group - 1) * leverage * (trial.outcome[rows] - x @ lines[group])
        direct[rows] = fit.complier_weights[group][0] * (on_line + (x - centre) @ gap / size)

    # A row's weight is complier / (complier + rival), where the rival is the always-taker score
    # for the treated and the never-taker score for the untreated.
    complier, treated = fit.scores.complier[0], trial.treated == 1
    rival = np.where(treated, fit.scores.uptake[0][0], 1 - fit.scores.uptake[1][0])
    by_rival = -direct / (complier + rival)
    return direct + _through_scores(
        fit, direct / complier + by_rival, always=by_rival * treated, never=by_rival * ~treated
    )


def ps(fit: Fits) -> Array:
    """Influence on ``candidates.ps``."""
    return _complier_contrast(fit, 1)


def aps(fit: Fits) -> Array:
    """Influence on ``candidates.aps``."""
    return _complier_contrast(fit, fit.trial.x.shape[1])


def ivs(fit: Fits) -> Array:
    """Influence on ``candidates.ivs``."""
    trial, effect = fit.trial, candidates.ivs(fit)[0]
    on_outcome, on_treatment = (d[:, 0] for d in candidates.arm_differences(fit.stratum_moments))
    influence, compliers = np.zeros(len(trial.outcome)), 0.0
    for stratum in np.flatnonzero(np.isfinite(on_outcome)):
        rows = np.flatnonzero(fit.strata[0] == stratum)
        weights, assigned = fit.weights[0, rows], trial.assigned[rows]
        unexplained = trial.outcome[rows] - effect * trial.treated[rows]
        within = slope(np.ones((len(rows), 1)), weights, assigned, assigned, unexplained)
        between = weights * (on_outcome[stratum] - effect * on_treatment[stratum])
        influence[rows] = weights.sum() * within + between
        compliers += weights.sum() * on_treatment[stratum]
    return influence / compliers


def _stratum_average(fit: Fits, estimates: Array, regression_weights: Array) -> Array:
    """Influence on an average of within-stratum regressions, weighted by expected compliers."""
    trial, used = fit.trial, np.flatnonzero(np.isfinite(estimates))
    compliers = fit.stratum_compliers[:, 0]
    total = compliers[used].sum()
    effect = compliers[used] @ estimates[used] / total
    within, by_score = np.zeros((2, len(trial.outcome)))
    for stratum in used:
        rows = np.flatnonzero(fit.strata[0] == stratum)
        x, treated, y = take_rows(trial.x, rows), trial.treated[rows], trial.outcome[rows]
        share = compliers[stratum] / total
        within[rows] = share * slope(x, regression_weights[rows], treated, treated, y)
        by_score[rows] = fit.weights[0, rows] * (estimates[stratum] - effect) / total
    return within + by_score * fit.scores.complier[0] + _through_scores(fit, by_score)


def pps(fit: Fits) -> Array:
    """Influence on ``candidates.pps``."""
    return _stratum_average(fit, candidates.pps_by_stratum(fit)[:, 0], _followed_protocol(fit))


def ats(fit: Fits) -> Array:
    """Influence on ``candidates.ats``."""
    return _stratum_average(fit, candidates.ats_by_stratum(fit)[:, 0], fit.weights[0])
