"""Checks of ``assignment=``: that the arms overlap, and what bias its weights leave."""

from __future__ import annotations

from causalcombo.comparison.compliers import Compliers
from causalcombo.comparison.core import Named
from causalcombo.engine.linalg import take_rows
from causalcombo.engine.regression import Slope
from causalcombo.errors import Notes
from causalcombo.estimators.sce.data import ARMS
from causalcombo.estimators.sce.fit import Fit
from causalcombo.inputs.arguments import listing
from causalcombo.questions.diagnostics.counterparts import find_gaps, review_gaps
from causalcombo.questions.diagnostics.model import Imbalance, ModelCheck, distinct_columns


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
