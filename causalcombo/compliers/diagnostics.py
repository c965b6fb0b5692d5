"""What the analyst should know about a fit: notes for the summary, and warnings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from causalcombo.compliers.batch import SCORE_FLOOR, Batch
from causalcombo.compliers.candidates import CANDIDATES
from causalcombo.compliers.data import ARMS
from causalcombo.compliers.fit import N_SPLITS, STRONG_F, Fit, fit_sample
from causalcombo.compliers.randomness import ScoreTest
from causalcombo.compliers.trial import take_rows
from causalcombo.design.arguments import shorten
from causalcombo.engine.linalg import Array, effective_size, independent_columns
from causalcombo.errors import EstimationError, Notes
from causalcombo.report import format_number

_WEAK_F = 10.0
_CLEARLY_PREDICTED = 1e-3
_FEWEST_FOR_A_TEST = 30
_UNEQUAL_LOSS = 0.01
_LEAST_EFFECTIVE_SHARE = 0.1


def review(fit: Fit) -> Notes:
    """Everything that the summary remarks on."""
    full, names = fit.full, fit.full.trial.names
    notes = Notes(full.trial.data.notes)
    if names.assignment_terms is not None:
        notes.add(f"Assignment is taken to be random given {names.assignment_terms}.")
    if fit.swapped:
        notes.warn(
            f"The instrument {names.instrument!r} lowers the uptake of {names.treatment!r}, so its "
            "coding was reversed: the assigned arm is the one coded 0. The effect is still treated "
            "minus untreated."
        )
    if (strength := fit.uptake.first_stage_f) < _WEAK_F:
        notes.warn(
            f"{names.instrument!r} is a weak instrument for {names.treatment!r} (first-stage F = "
            f"{strength:.3g}, below {_WEAK_F:g}), so the estimate and its interval are unreliable. "
            "Report anderson_rubin(), which stays valid."
        )
    if fit.linearised:
        notes.add(
            f"With a first-stage F below {STRONG_F:g}, draws of iv, tsls and ivs are linearised."
        )
    _review_assignment(full, notes)
    _review_assignment_weights(full, notes)
    _review_losses(full, notes)
    _review_range(fit, notes)
    notes.warn(*fit.candidates.cautions)
    notes.warn(*(f"The candidate {n!r} is left out: {why}." for n, why in fit.left_out.items()))
    if fit.failed_splits:
        notes.add(f"{fit.failed_splits} of {N_SPLITS} sample splits could not be fitted.")
    _review_scores(fit, notes)
    return notes


def _shown(pvalue: float) -> str:
    return f"p = {pvalue:.1g}" if pvalue > 1e-9 else "p < 1e-9"


def _review_assignment(full: Batch, notes: Notes) -> None:
    trial, names, data = full.trial, full.trial.names, full.trial.data
    if effective_size(full.weights[0]) < _FEWEST_FOR_A_TEST:
        # A few rows have all the weight, which has a warning of its own and misleads the tests.
        return
    test = ScoreTest(trial.assigned, full.weights[0], trial.sampling)
    terms, start = (
        names.assignment_terms,
        f"The covariates predict the instrument {names.instrument!r}",
    )
    pvalue = test(trial.x[:, 1:]) if trial.x.shape[1] > 1 else 1.0
    if pvalue >= _CLEARLY_PREDICTED:
        columns: dict[str, Array] = dict(zip(names.covariates[1:], data.x.T[1:], strict=True))
        if data.assignment_x is not None:
            columns |= zip(names.assignment[1:], data.assignment_x.T[1:], strict=True)
        if not columns:
            return
        pvalue, kind, term = test.curves(
            np.array(list(columns.values()))[:, trial.order].T, list(columns)
        )
        if pvalue >= _CLEARLY_PREDICTED:
            return
        weighted = "" if terms is None else ", even under the assignment weights"
        notes.warn(
            f"{start} through {kind} ({_shown(pvalue)}){weighted}. That biases every candidate, "
            f"the anchor included. Add {term} to assignment=."
        )
    elif terms is not None:
        notes.warn(
            f"{start} ({_shown(pvalue)}), even under the assignment weights. That can bias every "
            "candidate, the anchor included. Add terms to assignment=, such as "
            f"{shorten(names.covariate_terms)}, or curves in those that it has."
        )
    else:
        notes.warn(
            f"{start} ({_shown(pvalue)}), so assignment does not look fully random. That biases "
            "iv, ivs, ps, the intention-to-treat effect and the shares. TSLS too misses the CACE "
            "if effects vary, since it favours the rows whose chance of assignment is near a "
            f"half{_reweighted(full)}. Pass assignment='~ {shorten(names.covariate_terms)}'."
        )


def _reweighted(full: Batch) -> str:
    """How far assignment weights would move TSLS."""
    data = full.trial.data
    names = replace(data.names, assignment=data.names.covariates)
    try:
        weighted = fit_sample(replace(data, names=names, assignment_x=data.x))
    except EstimationError:
        return ""
    now, then = (b.trial.scale * CANDIDATES["tsls"].estimate(b)[0] for b in (full, weighted))
    return f": it is {format_number(now)}, and {format_number(then)} when reweighted"


def _review_assignment_weights(full: Batch, notes: Notes) -> None:
    trial, names = full.trial, full.trial.names
    if trial.assignment is None:
        return
    before, after = (
        np.array([effective_size(weights[arm]) for arm in trial.arms])
        for weights in (trial.weights, full.weights[0])
    )
    notes.add(
        f"Rows are weighted by the inverse probability of their {names.instrument!r}. The largest "
        f"such weight is {(full.weights[0] / trial.weights).max():,.1f}; the effective sizes are "
        f"{after[1]:,.0f} assigned and {after[0]:,.0f} control."
    )
    for arm in np.flatnonzero(after < _LEAST_EFFECTIVE_SHARE * before):
        notes.warn(
            f"A few rows carry the {ARMS[arm]} arm: the assignment weights cut its effective size "
            f"from {before[arm]:,.0f} to {after[arm]:,.0f}. Restrict the sample to where the arms "
            "overlap, or change the assignment model."
        )


def _review_losses(full: Batch, notes: Notes) -> None:
    """Count the dropped rows by arm. If the rates differ, who is left is no longer random."""
    enrolled, names = full.trial.data.enrolled, full.trial.names
    if enrolled is None or not enrolled.dropped.any():
        return
    arms = [enrolled.dropped[enrolled.assigned == value] for value in (0, 1)]
    counts = " and ".join(
        f"{lost.sum():,} of {len(lost):,} {arm} rows ({lost.mean():.1%})"
        for arm, lost in zip(ARMS, arms, strict=True)
    )
    test = ScoreTest(enrolled.assigned, enrolled.sampling.weights, enrolled.sampling)
    if (pvalue := test(1.0 * enrolled.dropped[:, None])) >= _UNEQUAL_LOSS:
        notes.add(f"By arm, the dropped rows are {counts}.")
        return
    notes.warn(
        f"{names.outcome!r} or another value is missing at different rates in the arms "
        f"({_shown(pvalue)}): in {counts}. Such attrition can bias every candidate. Add the "
        "covariates that explain it to the formula, or weight for it with the weights of "
        "nawt(estimand='AO') in each arm."
    )


def _review_range(fit: Fit, notes: Notes) -> None:
    data = fit.full.trial.data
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
    if not any(candidate.uses_scores for candidate in used.values()):
        return
    trial = full.trial
    for arm, model, solution, label in zip(
        trial.arms, trial.uptake, full.uptake_models, ARMS, strict=True
    ):
        if model is None or solution is None:
            continue
        certain = model.separated(solution)
        if certain.any():
            notes.add(
                f"The covariates predict {trial.names.treatment!r} perfectly for {certain.sum():,} "
                f"of the {len(certain):,} {label} rows; their chance of treatment is taken "
                "as 0 or 1."
            )
        lost = np.flatnonzero(~independent_columns(take_rows(trial.data.x, trial.order[arm])))
        if len(lost):
            notes.add(
                f"{trial.names.covariates[lost[0]]!r} is constant or collinear in the {label} arm, "
                "so that arm's principal score has no slope of its own for it."
            )
    floored = int((full.scores.complier[0] <= SCORE_FLOOR).sum())
    if floored:
        notes.add(
            f"Assignment is not estimated to raise uptake for {floored:,} of the "
            f"{len(trial.outcome):,} rows; their chance of being a complier is set to "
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
