"""Checks of ``assignment=``: that the arms overlap, and what bias its weights leave."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.regression import Slope
from causalcombo.errors import Notes
from causalcombo.estimators.sce.fit import Fit
from causalcombo.estimators.sce.trial import take_rows
from causalcombo.questions.checks.model import Imbalance, ModelCheck, Reweighted, distinct_columns


def check_assignment(fit: Fit, notes: Notes) -> ModelCheck | None:
    """The check of TSLS, or of `iv` if that is the anchor. None without an assignment model."""
    trial, data, names = fit.full.trial, fit.full.trial.data, fit.full.trial.names
    if data.assignment_x is None:
        return None
    sampling, weights = trial.sampling, trial.reweighting.full
    x, terms = distinct_columns([(data.assignment_x, names.assignment), (data.x, names.covariates)])
    x, target = take_rows(x, trial.order), trial.weights / trial.weights.sum()
    arms = [trial.assigned == arm for arm in (0, 1)]

    name = "iv" if fit.spec.anchor == "iv" else "tsls"
    lines = trial.x[:, : 1 if name == "iv" else None]
    slope = Slope(lines, weights, trial.assigned, trial.treated)
    effect = float(slope.loading @ trial.outcome)
    left = trial.outcome - effect * trial.treated
    left -= lines @ (slope.inverse @ ((weights * left) @ lines))
    # The estimate's error is a contrast of the arms' weighted residuals, over the first stage.
    size = float(slope.loading[arms[1]].sum())
    retained = trial.weights * (
        1.0 if (lost := trial.reweighting.attrition) is None else lost.factors
    )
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
        remedy = "Add curves in those terms to assignment=."
        notes.add(check.warning(name, remedy))
    return check
