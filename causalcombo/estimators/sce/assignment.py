"""Checks of ``assignment=``: that the arms overlap, and what bias its weights leave."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import take_rows
from causalcombo.engine.regression import Slope
from causalcombo.errors import Notes
from causalcombo.estimators.sce.data import ARMS
from causalcombo.estimators.sce.fit import Fit
from causalcombo.inputs.arguments import listing
from causalcombo.questions.checks.counterparts import find_gaps, review_gaps
from causalcombo.questions.checks.model import Imbalance, ModelCheck, Reweighted, distinct_columns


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


def check_assignment(fit: Fit, notes: Notes) -> ModelCheck | None:
    """The check of TSLS, or of `iv` if that is the anchor. None without an assignment model."""
    trial, data, names = fit.full.trial, fit.full.trial.data, fit.full.trial.names
    if data.assignment_x is None:
        return None
    sampling, weights = trial.sampling, trial.reweighting.full
    x, terms = distinct_columns([(data.assignment_x, names.assignment), (data.x, names.covariates)])
    x, target = take_rows(x, trial.order), trial.weights / trial.weights.sum()
    arms = [trial.assigned == arm for arm in (0, 1)]
    # Assignment is random given its own terms, so only those need counterparts.
    own = x[:, : len(names.assignment) - 1], names.assignment[1:]
    gaps = find_gaps(*own, target, list(zip(ARMS, arms, strict=True)), sampling.counts)
    review_gaps(gaps, notes, "the sample")

    name = "iv" if fit.spec.anchor == "iv" else "tsls"
    lines = trial.x[:, : 1 if name == "iv" else None]
    slope = Slope(lines, weights, trial.assigned, trial.treated)
    effect = float(slope.loading @ trial.outcome)
    left = trial.outcome - effect * trial.treated
    left -= lines @ (slope.inverse @ ((weights * left) @ lines))
    # The estimate's error is a contrast of the arms' weighted residuals, over the first stage.
    size = float(slope.loading[arms[1]].sum())
    retained = trial.weights * weights / trial.reweighting.enrolled
    signs = np.array([-1.0, 1.0])
    means = [
        Reweighted(sign * slope.loading * arm / size, target, retained * arm, left)
        for sign, arm in zip(signs, arms, strict=True)
    ]
    se = fit.candidates.se[fit.candidates.names.index(fit.spec.anchor)]
    check = Imbalance(x, terms, means, sampling).check(
        signs, trial.scale * effect, se, trial.scale * size
    )
    if check.matters:
        remedy = f"The other candidates share those weights. {safer_assignment(fit)}"
        notes.warn(check.warning(name, remedy))
    return check
