"""What the analyst should know about a fit: notes for the summary, and warnings."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import independent_columns, take_rows
from causalcombo.errors import Notes
from causalcombo.estimators.sce.assignment import (
    fate_of_suspects,
    review_assignment,
    review_assignment_weights,
)
from causalcombo.estimators.sce.batch import SCORE_FLOOR, Batch
from causalcombo.estimators.sce.data import ARMS
from causalcombo.estimators.sce.fit import N_SPLITS, STRONG_F, Fit
from causalcombo.estimators.sce.randomness import (
    factors,
)
from causalcombo.estimators.sce.validity import Validity
from causalcombo.inference import WEAK_F, pvalue_text
from causalcombo.inputs.arguments import listing
from causalcombo.nuisance.attrition import AttritionWeights
from causalcombo.nuisance.blocks.checks import describe_blocks, review_strata
from causalcombo.questions.diagnostics.counterparts import find_gaps, review_gaps
from causalcombo.report import format_number

_INVALID = 0.01
_MANY_LEVELS = 0.1


def review(fit: Fit, validity: Validity) -> tuple[Notes, str | None]:
    """Everything that the summary remarks on, and the remark that calls for another fit."""
    full, names = fit.full, fit.full.trial.names
    notes = Notes(full.trial.data.notes)
    notes.warn(*full.trial.data.warnings)
    if full.trial.data.determined:
        notes.warn(_determined(fit))
    if names.assignment_terms is not None:
        tested = fit.randomness is None and set(names.assignment) <= set(names.covariates)
        chose = "The covariates predict assignment. " * (tested and not fit.spec.learned)
        notes.add(f"{chose}Assignment is taken to be random given {names.assignment_terms}.")
    if full.trial.data.swapped:
        notes.warn(
            f"The instrument {names.instrument!r} lowers the uptake of {names.treatment!r}, so its "
            "coding was reversed: the assigned arm is the one coded 0. The effect is still that of "
            "more treatment."
        )
    if (strength := fit.uptake.first_stage_f) < WEAK_F:
        meaning = (
            "so the estimate and its standard error say little. Go by the interval, which allows "
            "for that, and is unbounded if the data cannot bound the effect."
            if fit.spec.inverts
            else "so the estimate and its interval are unreliable. Report anderson_rubin(), which "
            "stays valid."
        )
        notes.warn(
            f"{names.instrument!r} is a weak instrument for {names.treatment!r} (first-stage F = "
            f"{strength:.3g}, below {WEAK_F:g}), {meaning}"
        )
    if fit.linearised:
        resamples = "draws" if fit.spec.errors.cov_type == "bootstrap" else "leave-one-out values"
        notes.add(
            f"With a first-stage F below {STRONG_F:g}, the {resamples} of the ratios are "
            "linearised."
        )
    if alarm := review_assignment(fit):
        notes.warn(alarm)
    _review_blocks(full, notes)
    trial = full.trial
    if not alarm and trial.data.blocks is None:
        weights = trial.reweighting.enrolled
        review_strata(trial.sampling, trial.assigned, weights, names.instrument, notes)
    if (learner := fit.spec.regressor) and len(names.covariates) > 1 and not trial.data.determined:
        fate = "join the covariates" if names.predicted else "add nothing to the covariates' lines"
        notes.add(f"The cross-fitted predictions of outcome_model={learner.name} {fate}.")
    review_assignment_weights(full, notes)
    if allowance := trial.scale * fit.uptake.allowance / fit.uptake.effects.estimates[1]:
        notes.add(
            f"The error allows for a bias of about {format_number(allowance)}, which the weights "
            "and the predictions may leave."
        )
    _review_attrition(fit, notes)
    if (censoring := full.trial.reweighting.censoring) is not None:
        arms = {name: full.trial.assigned == code for code, name in enumerate(ARMS)}
        notes.add(censoring.describe(arms, f"each arm and value of {names.treatment!r}"))
        notes.warn(*censoring.doubts(arms))
    if losses := full.trial.data.losses:
        losses.review(notes, "arm", ARMS, "every candidate")
    if not (alarm or fit.extrapolates):
        # Arms that differ in their covariates fail this test too, and have their own remedy.
        _review_validity(fit, validity, notes)
    _review_range(fit, notes)
    notes.warn(*fit.candidates.cautions)
    # The default's estimate and interval hold with any of the other candidates or none.
    remark = notes.add if fit.spec.auto and not fit.spec.chosen else notes.warn
    remark(*(f"The candidate {n!r} is left out: {why}." for n, why in fit.left_out.items()))
    if fit.failed_splits:
        notes.add(f"{fit.failed_splits} of {N_SPLITS} sample splits could not be fitted.")
    _review_scores(fit, notes)
    return notes, alarm


def _determined(fit: Fit) -> str:
    names = fit.full.trial.names
    fate = f" No weight goes to {', '.join(fit.barred)}, which need overlap." * bool(fit.barred)
    return (
        f"The covariates determine the instrument {names.instrument!r}, or nearly, so the arms "
        f"have no like people to compare. {names.resting_on_form('instrument')}{fate}"
    )


def _review_blocks(full: Batch, notes: Notes) -> None:
    trial, data, model = full.trial, full.trial.data, full.trial.reweighting.blocks
    if model is None or data.blocks is None:
        n = trial.sampling.nobs
        if data.assignment_x is None and data.x.shape[1] > _MANY_LEVELS * n:
            for name, codes in factors(data.x[:, 1:], data.names.covariates[1:]):
                if codes.max() > _MANY_LEVELS * n:
                    notes.add(
                        f"{name!r} has {codes.max() + 1:,} levels for {n:,} rows, too "
                        "many for dummies. If assignment was randomised within them, take it out "
                        f"of the formula and pass blocks={name!r}."
                    )
        return
    notes.add(describe_blocks(model, trial.sampling, "Assignment", "assigned"))


def _review_attrition(fit: Fit, notes: Notes) -> None:
    trial = fit.full.trial
    if (model := trial.reweighting.attrition) is None:
        return
    added = f", with {listing(trial.names.borrowed)} added," if trial.names.borrowed else ""
    regression = (
        f"The regression on the covariates{added} makes up for that{fate_of_suspects(fit)}."
    )
    consequence = f"{regression} It extrapolates, so check that the result survives other terms."
    model.review(notes, ARMS, consequence if fit.extrapolates else "Use other terms.")
    stranded = isinstance(model, AttritionWeights) and model.stranded.any()
    if fit.extrapolates and not stranded:
        notes.add(f"The attrition weights do not fully balance the covariates. {regression}")
    if not (lost := model.attrition).stated and not trial.data.determined:
        x, terms = lost.x[:, 1:], trial.names.covariates[1 : lost.x.shape[1]]
        for code, arm in enumerate(ARMS):
            own = trial.assigned == code
            groups = [(f"observed {arm}", own & lost.observed)]
            gaps = find_gaps(x, terms, trial.weights * own, groups, lost.people)
            review_gaps(gaps, notes, f"the {arm} arm")


def _review_validity(fit: Fit, validity: Validity, notes: Notes) -> None:
    if not validity.pvalue < _INVALID:
        return
    names = fit.full.trial.names
    values = " to ".join(f"{value:.5g}" for value in sorted({validity.lower, validity.upper}))
    notes.warn(
        f"The data contradict the assumptions on the instrument {names.instrument!r} "
        f"({pvalue_text(validity.pvalue)}): they imply a negative share, {validity.share:.1%}, of "
        f"{'treated' if validity.treated else 'untreated'} compliers with {names.outcome!r} of "
        f"{values}. Assignment acts on the outcome directly, or some people defy it, or it is not "
        "random. No candidate is then sound: report intention_to_treat, and see sensitivity()."
    )


def _review_range(fit: Fit, notes: Notes) -> None:
    data = fit.full.trial.data
    weak = fit.spec.inverts and fit.uptake.first_stage_f < WEAK_F
    if data.bounds is not None or data.dose or weak:
        return
    span = float(np.ptp(data.outcome))
    anchor = fit.candidates.estimates[fit.candidates.names.index(fit.spec.anchor)]
    for label, value in (("estimate", fit.synthesis.effect), ("anchor", anchor)):
        if abs(value) > span * (1 + 1e-9):
            notes.warn(
                f"The {label}, {format_number(value)}, is outside [-{span:g}, {span:g}], the "
                f"range of any effect on {data.names.outcome!r}. Either the instrument is weak, "
                "or it affects the outcome directly, or some people defy it. Report "
                "intention_to_treat, and see whether anderson_rubin() reaches that range."
            )
            return


def _review_scores(fit: Fit, notes: Notes) -> None:
    """Say where the principal scores are at their limits, and which strata are left out."""
    full, used = fit.full, {name: fit.spec.candidates[name] for name in fit.candidates.names}
    if full.trial.data.determined or not any(candidate.uses_scores for candidate in used.values()):
        return
    trial = full.trial
    for arm, model, solution, label in zip(
        trial.arms, trial.uptake, full.uptake_models, ARMS, strict=True
    ):
        if model is None or solution is None:
            continue
        certain = model.separated(solution)
        if certain.any():
            people = trial.sampling.people.take(arm)
            notes.add(
                f"The covariates predict {trial.names.treatment!r} perfectly for "
                f"{people.count(certain):,} of the {people.behind(certain):,} {label} rows; "
                "their chance of treatment is taken as 0 or 1."
            )
        lost = np.flatnonzero(~independent_columns(take_rows(trial.data.x, trial.order[arm])))
        if len(lost):
            notes.add(
                f"{trial.names.covariates[lost[0]]!r} is constant or collinear in the {label} arm, "
                "so that arm's principal score has no slope of its own for it."
            )
    floored = trial.sampling.people.count(full.scores.complier[0] <= SCORE_FLOOR)
    if floored:
        notes.add(
            f"Assignment is not estimated to raise uptake for {floored:,} of the "
            f"{trial.sampling.nobs:,} rows; their chance of being a complier is set to "
            f"{SCORE_FLOOR:g}."
        )
    for name, candidate in used.items():
        if candidate.by_stratum is not None:
            sizes = full.stratum_moments[:, :, 0, 0, 0].sum(axis=0)
            skipped = (sizes > 0) & np.isnan(candidate.by_stratum(full)[:, 0])
            if skipped.any():
                notes.add(
                    f"{name} leaves out {skipped.sum()} of {(sizes > 0).sum()} principal-score "
                    f"strata ({sizes[skipped].sum() / sizes.sum():.0%} of the sample), where it "
                    "has nothing to compare."
                )
