"""Refuse a design that identifies no effect, and point out what is awkward in one that does."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from causalcombo.compliers.candidates import NO_UPTAKE
from causalcombo.compliers.catalogue import Candidate
from causalcombo.compliers.diagnostics import Uptake, effective_sizes, randomisation_pvalue
from causalcombo.compliers.fits import SCORE_FLOOR, Fits
from causalcombo.compliers.trial import Columns, Trial, take_rows
from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.errors import DataError, EstimationError, warn

_WEAK_F = 10.0
_CLEARLY_PREDICTED = 1e-3
_LEAST_EFFECTIVE_SHARE = 0.1
_ARMS = ("control", "assigned")


class Notes(list[str]):
    """Remarks for the summary. Those that the analyst must not miss are warnings too."""

    def warn(self, message: str) -> None:
        self.append(message)
        warn(message)


def fit_sample(columns: Columns, notes: Notes) -> Fits:
    """Fit the whole sample, with the arm of higher uptake as the assigned one."""
    names = columns.names
    _check_variation(columns)
    fit = Fits.of_sample(Trial(columns))
    _check_overlap(fit)
    first_stage = fit.reduced_form[1][0]
    if np.isnan(first_stage):
        if independent_columns(np.column_stack([columns.x, columns.assigned]))[-1]:
            raise EstimationError(
                f"Under the weights {names.instrument!r} hardly varies, given the covariates. Look "
                "for extreme sampling weights, or for outlying covariates in assignment=."
            )
        raise EstimationError(
            f"The covariates determine the instrument {names.instrument!r}, so it has no variation "
            f"of its own. Drop {_closest(columns.x, columns.assigned, names.covariates)!r}."
        )
    if abs(first_stage) <= NO_UPTAKE:
        given = " given the covariates" if columns.x.shape[1] > 1 else ""
        raise EstimationError(
            f"The instrument {names.instrument!r} does not move the treatment {names.treatment!r}: "
            f"uptake is the same in both arms{given}, so there are no compliers. Check the two "
            "columns, and that no covariate repeats the treatment."
        )
    if first_stage > 0:
        return fit
    notes.warn(
        f"The instrument {names.instrument!r} lowers the uptake of {names.treatment!r}, so its "
        "coding was reversed: the assigned arm is the one coded 0. The effect is still treated "
        "minus untreated."
    )
    return Fits.of_sample(Trial(columns.with_arms_swapped()))


def _check_variation(columns: Columns) -> None:
    names = columns.names
    if columns.outcome.min() == columns.outcome.max():
        raise DataError(
            f"The outcome {names.outcome!r} is {columns.outcome[0]:g} in all "
            f"{len(columns.outcome):,} rows, so there is no effect to estimate."
        )
    for value in (0, 1):
        arm = columns.assigned == value
        units = arm.sum() if columns.clusters is None else len(np.unique(columns.clusters[arm]))
        if units < 2:
            unit = "row" if columns.clusters is None else "cluster"
            raise DataError(
                f"The {_ARMS[value]} arm of {names.instrument!r} has {units} {unit}, and a "
                f"standard error needs at least 2 {unit}s in each arm."
            )


def _closest(x: Array, target: Array, names: tuple[str, ...]) -> str:
    """The column that contributes most to a least squares fit of `target`."""
    standard = (x[:, 1:] - x[:, 1:].mean(axis=0)) / x[:, 1:].std(axis=0)
    coefficients = np.linalg.lstsq(standard, target - target.mean(), rcond=None)[0]
    return names[1 + int(np.abs(coefficients).argmax())]


def _check_overlap(fit: Fits) -> None:
    """Refuse an assignment model under which some rows could only have been in one arm."""
    trial, model = fit.trial, fit.trial.assignment
    if model is None or fit.assignment is None or trial.columns.assignment_x is None:
        return
    certain = model.separated(fit.assignment)
    if certain.any():
        drift = model.x @ fit.assignment.last_step[0]
        x = trial.columns.assignment_x[trial.order]
        raise EstimationError(
            f"The assignment model predicts {trial.names.instrument!r} perfectly for "
            f"{certain.sum():,} of {len(certain):,} rows, chiefly through "
            f"{_closest(x, drift, trial.names.assignment)!r}. The other arm has no rows like them, "
            "so the effect is not identified there. Drop those rows, or merge or drop that term."
        )
    if not fit.assignment.converged[0]:
        raise EstimationError(
            "The assignment model did not converge. Look for extreme covariate values or sampling "
            "weights, or use fewer terms."
        )


def review_design(fit: Fits, uptake: Uptake, notes: Notes) -> None:
    """Warn of a weak instrument, of assignment that is not random, and of extreme weights."""
    trial, names = fit.trial, fit.trial.names
    strength = uptake.reduced_form.first_stage_f
    if strength < _WEAK_F:
        notes.warn(
            f"{names.instrument!r} is a weak instrument for {names.treatment!r} (first-stage F = "
            f"{strength:.3g}, below {_WEAK_F:g}), so the estimate and its interval are unreliable. "
            "Report anderson_rubin(), which stays valid."
        )
    pvalue = randomisation_pvalue(trial, fit.weights[0])
    if pvalue < _CLEARLY_PREDICTED:
        shown = f"p = {pvalue:.1g}" if pvalue > 1e-9 else "p < 1e-9"
        cause, remedy = (
            ("so assignment does not look fully random", "Name them in assignment='~ ...'.")
            if trial.assignment is None
            else ("even under the assignment weights", "Add terms to assignment=.")
        )
        notes.warn(
            f"The covariates predict the instrument {names.instrument!r} ({shown}), {cause}. That "
            f"biases iv, ivs, ps, the intention-to-treat effect and the shares. {remedy}"
        )
    if trial.assignment is not None:
        _review_assignment_weights(fit, notes)


def _review_assignment_weights(fit: Fits, notes: Notes) -> None:
    trial, names = fit.trial, fit.trial.names
    before, after = effective_sizes(trial, trial.weights), effective_sizes(trial, fit.weights[0])
    notes.append(
        f"Rows are weighted by the inverse probability of their {names.instrument!r}. The largest "
        f"such weight is {(fit.weights[0] / trial.weights).max():,.1f}; the effective sizes are "
        f"{after[1]:,.0f} assigned and {after[0]:,.0f} control."
    )
    for arm in np.flatnonzero(after < _LEAST_EFFECTIVE_SHARE * before):
        notes.warn(
            f"A few rows carry the {_ARMS[arm]} arm: the assignment weights cut its effective size "
            f"from {before[arm]:,.0f} to {after[arm]:,.0f}. Restrict the sample to where the arms "
            "overlap, or change the assignment model."
        )


def review_scores(fit: Fits, used: Mapping[str, Candidate], notes: Notes) -> None:
    """Say where the principal scores are at their limits, and which strata are left out."""
    if not any(candidate.uses_scores for candidate in used.values()):
        return
    trial = fit.trial
    for arm, model, solution, label in zip(
        trial.arms, trial.uptake, fit.uptake_models, _ARMS, strict=True
    ):
        if model is None or solution is None:
            continue
        certain = model.separated(solution)
        if certain.any():
            notes.append(
                f"The covariates predict {trial.names.treatment!r} perfectly for {certain.sum():,} "
                f"of the {len(certain):,} {label} rows; their chance of treatment is taken "
                "as 0 or 1."
            )
        lost = np.flatnonzero(~independent_columns(take_rows(trial.columns.x, trial.order[arm])))
        if len(lost):
            notes.append(
                f"{trial.names.covariates[lost[0]]!r} is constant or collinear in the {label} arm, "
                "so that arm's principal score has no slope of its own for it."
            )
    floored = int((fit.scores.complier[0] <= SCORE_FLOOR).sum())
    if floored:
        notes.append(
            f"Assignment is not estimated to raise uptake for {floored:,} of the "
            f"{len(trial.outcome):,} rows; their chance of being a complier is set to "
            f"{SCORE_FLOOR:g}."
        )
    for name, candidate in used.items():
        if candidate.by_stratum is not None:
            sizes = fit.stratum_moments[:, :, 0, 0, 0].sum(axis=0)
            skipped = (sizes > 0) & np.isnan(candidate.by_stratum(fit)[:, 0])
            if skipped.any():
                notes.append(
                    f"{name} leaves out {skipped.sum()} of {(sizes > 0).sum()} principal-score "
                    f"strata ({sizes[skipped].sum() / sizes.sum():.0%} of the sample), where it "
                    "has nothing to compare."
                )
