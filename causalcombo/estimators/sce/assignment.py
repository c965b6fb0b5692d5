"""Whether assignment looks random, whether the arms overlap, and what bias any weights leave."""

from __future__ import annotations

import numpy as np

from causalcombo.comparison.compliers import Compliers
from causalcombo.comparison.core import Named
from causalcombo.engine.linalg import Array, take_rows
from causalcombo.engine.regression import Slope
from causalcombo.errors import Notes
from causalcombo.estimators.sce.batch import Batch
from causalcombo.estimators.sce.data import ARMS
from causalcombo.estimators.sce.fit import Fit
from causalcombo.estimators.sce.randomness import (
    CLEARLY_PREDICTED,
    blocking_factor,
    curve_test,
    score_test,
)
from causalcombo.inference import pvalue_text
from causalcombo.inputs.arguments import listing, shorten
from causalcombo.questions.diagnostics.counterparts import find_gaps, review_gaps
from causalcombo.questions.diagnostics.model import Imbalance, ModelCheck, distinct_columns

_LEAST_EFFECTIVE_SHARE = 0.1


def safer_assignment(fit: Fit) -> str:
    """The call that assumes least about how the covariates set the chance of assignment."""
    data, spec = fit.full.trial.data, fit.spec
    if data.learned is not None:
        if spec.regressor is not None:
            return "No weights do better: narrow the sample to where the arms overlap."
        return "Pass outcome_model='auto'."
    named = ["assignment="] * (data.assignment_x is not None)
    if spec.auto:
        advice = f"Leave {named[0]} out"
    else:
        advice = "Pass method='auto'" + "".join(f" without {name}" for name in named)
    if lacking := [name for name in data.names.assignment if name not in data.names.covariates]:
        advice += f", with the variables of {listing(lacking, 3)} in the formula"
    return advice + "."


def check_assignment(fit: Fit, tsls: Compliers, notes: Notes) -> tuple[ModelCheck, Named] | None:
    """The check of TSLS, or of `iv` if that is the anchor, and the columns that it was made on.

    None without an assignment model.
    """
    trial, data, names = fit.full.trial, fit.full.trial.data, fit.full.trial.names
    if data.assignment_x is None:
        return None
    parts = [(data.assignment_x, names.assignment), (data.x, names.covariates)]
    within = names.covariates[: len(names.assignment)] == names.assignment
    x, terms = distinct_columns(parts[within:])
    # The rows with an outcome cannot be regressed on what ends their follow-up.
    barred = data.follow_up.passed_over if data.follow_up else ()
    usable = [j for j, term in enumerate(terms) if term not in barred]
    if barred and not usable:
        return None
    x, arms = take_rows(x, trial.order), [(a, trial.assigned == j) for j, a in enumerate(ARMS)]
    # Assignment is random given its own terms, so only those need counterparts.
    own = x[:, : len(names.assignment) - 1], names.assignment[1:]
    review_gaps(find_gaps(*own, trial.weights, arms, trial.sampling.people), notes, "the sample")

    x = x if len(usable) == len(terms) else x[:, usable]
    named = Named(x, [terms[j] for j in usable], safer_assignment(fit))
    name, outcome = "iv" if fit.spec.anchor == "iv" else "tsls", trial.scale * trial.outcome
    lines = trial.x[:, : 1 if name == "iv" else None]
    slope = Slope(lines, trial.reweighting.full, trial.assigned, trial.treated)
    se = fit.candidates.se[fit.candidates.names.index(fit.spec.anchor)]
    means, signs, unit = tsls.effect(slope, outcome)
    imbalance = Imbalance(named.x, named.names, means, trial.sampling)
    check = imbalance.check(signs, float(slope.loading @ outcome), se, unit)
    if check.matters:
        notes.warn(check.warning(name, f"The other candidates share those weights. {named.remedy}"))
    return check, named


def review_assignment(fit: Fit) -> str | None:
    """The warning that the covariates predict assignment, with the call that mends it."""
    full, names, data = fit.full, fit.full.trial.names, fit.full.trial.data
    start = f"The covariates predict the instrument {names.instrument!r}"
    covariates = shorten(" + ".join([names.covariate_terms, *names.borrowed]), 200)
    covariates = covariates.removeprefix("1 + ")
    if fit.randomness is None:
        # Learned weights leave some imbalance by design, and the model check says if that matters.
        return None
    if fit.randomness >= CLEARLY_PREDICTED:
        return _review_curves(fit, start)
    start += f" ({pvalue_text(fit.randomness)})"
    if names.assignment_terms is not None:
        return (
            f"{start}, even under the assignment weights. That can bias every candidate, the "
            f"anchor included. {safer_assignment(fit)} Or add terms to assignment=, such as "
            f"{covariates}, or curves in those that it has."
        )
    remedy = f"{safer_assignment(fit)} If a logit is right, assignment='~ {covariates}' will do."
    if data.blocks is not None:
        start += ", even within blocks"
        remedy = f"Check that the blocks are those of the randomisation. {safer_assignment(fit)}"
    elif factor := blocking_factor(full.trial):
        remedy = (
            f"Within the levels of {factor!r} it does look random: pass blocks={factor!r} if it "
            f"was randomised within them. Otherwise p{remedy[1:]}"
        )
    return (
        f"{start}, so assignment does not look fully random. That biases iv, ivs, ps, the "
        f"unadjusted intention-to-treat effect and the shares{fate_of_suspects(fit)}. TSLS too "
        "misses the CACE if effects vary, since it favours the rows whose chance of assignment is "
        f"near a half. {remedy}"
    )


def _review_curves(fit: Fit, start: str) -> str | None:
    full, trial, names, data = fit.full, fit.full.trial, fit.full.trial.names, fit.full.trial.data
    stated = [name for name in names.covariates[1:] if name not in names.predicted]
    columns: dict[str, Array] = dict(zip(stated, data.x.T[1:], strict=False))
    if data.assignment_x is not None:
        columns |= zip(names.assignment[1:], data.assignment_x.T[1:], strict=True)
    if not columns or (test := score_test(trial, trial.reweighting.enrolled)) is None:
        return None
    x = np.array([column.take(trial.order) for column in columns.values()]).T
    pvalue, kind, term = curve_test(test, x, list(columns))
    if pvalue >= CLEARLY_PREDICTED:
        return None
    where = ""
    remedy = f"{safer_assignment(fit)} Or add {term} to assignment=."
    if names.assignment_terms is not None:
        where = ", even under the assignment weights"
    elif data.blocks is not None:
        where = ", even within blocks"
        remedy = f"Check that the blocks are those of the randomisation. {safer_assignment(fit)}"
    elif factor := blocking_factor(full.trial):
        remedy += f" If it was randomised within the levels of {factor!r}, pass blocks={factor!r}."
    return (
        f"{start} through {kind} ({pvalue_text(pvalue)}){where}. That biases every candidate, the "
        f"anchor included. {remedy}"
    )


def fate_of_suspects(fit: Fit) -> str:
    """A clause on what became of the candidates that are known to be biased."""
    if fit.spec.anchor in fit.suspect:
        return f"; {fit.spec.anchor} is the anchor here, so change to anchor='tsls'"
    if fit.barred:
        return f"; {', '.join(fit.barred)} therefore get no weight"
    weights = dict(zip(fit.candidates.names, fit.synthesis.weights, strict=True))
    held = sum(weights[name] for name in fit.suspect)
    return f"; named in candidates=, they hold {held:.0%} of the weight" if fit.suspect else ""


def review_assignment_weights(full: Batch, notes: Notes) -> None:
    trial, names = full.trial, full.trial.names
    if trial.reweighting.assignment is None:
        return
    before, after = (
        np.array([trial.sampling.people.take(arm).effective(weights[arm]) for arm in trial.arms])
        for weights in (trial.weights, trial.reweighting.enrolled)
    )
    notes.add(
        f"Rows are weighted by the inverse probability of their {names.instrument!r}. The largest "
        f"such weight is {(trial.reweighting.enrolled / trial.weights).max():,.1f}; the effective "
        f"sizes are {after[1]:,.0f} assigned and {after[0]:,.0f} control."
    )
    for arm in np.flatnonzero(after < _LEAST_EFFECTIVE_SHARE * before):
        notes.warn(
            f"A few rows carry the {ARMS[arm]} arm: the assignment weights cut its effective size "
            f"from {before[arm]:,.0f} to {after[arm]:,.0f}. Restrict the sample to where the arms "
            "overlap" + (", or change the assignment model." if trial.data.learned is None else ".")
        )
