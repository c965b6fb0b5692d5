"""The predicted outcomes that `sce` learns once, and then holds fixed among the covariates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from causalcombo.engine.counts import tally
from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import Slope
from causalcombo.errors import DataError
from causalcombo.estimators.sce.data import ARMS, Data
from causalcombo.estimators.sce.spec import Spec
from causalcombo.estimators.sce.trial import Trial
from causalcombo.nuisance.crossfit import Folds
from causalcombo.nuisance.learners import Columns
from causalcombo.nuisance.outcome.stack import predict_outcomes

# With fewer rows to spare than this, a prediction costs more freedom than it can repay.
_SPARE_ROWS = 20
# In standard deviations of the outcome. The candidates would pass over a smaller column.
_NOTHING_NEW = 1e-4


def with_predictions(spec: Spec, trial: Trial) -> Data:
    """Add each arm's predicted outcome to the trial's covariates, if it helps."""
    data = trial.data
    assert spec.regressor is not None and data.covariates is not None
    z, y, sampling = data.assigned, data.outcome, data.sampling
    x = data.x[:, : data.x.shape[1] - len(data.names.borrowed)]
    seen = np.ones(len(y), bool) if data.attrition is None else data.attrition.observed
    own = spec.regressor.estimator is None
    if spec.auto and own and not 1 < x.shape[1] <= tally(seen, sampling.counts) - _SPARE_ROWS:
        return data
    if x.shape[1] == 1:
        raise DataError("outcome_model needs covariates to learn from.")
    learning = sampling.weights
    if (censoring := trial.reweighting.censoring) is not None:
        # Who is censored depends on the outcome, so the others must stand for them here too.
        learning = learning * censoring.factors[trial.place]
        seen = learning > 0
    if own:
        groups = np.where(seen, z, -1).astype(np.intp)
        predicted = predict_outcomes(x, y, groups, sampling, spec.errors, learning).stack
    else:
        if spec.regressor.classifies and not np.isin(y[seen], (0, 1)).all():
            raise DataError(
                f"{spec.regressor.name} is a classifier, and the outcome {data.names.outcome!r} "
                "is not 0 or 1. Recode it, or use a regressor."
            )
        folds = Folds(
            [z, x, sampling.weights, data.treated, y], sampling, spec.errors, z, ARMS, seen
        )
        encoder, known = data.covariates.encoders["covariates"], np.where(seen, y, np.nan)
        present = np.isin(encoder.names[1:], data.names.covariates)
        columns = replace(Columns.of(encoder), present=present)
        arms = (seen & (z == arm) for arm in (0, 1))
        each = [folds.outcomes(spec.regressor, x, known, arm, columns, learning) for arm in arms]
        predicted = np.array(each)
    kept = _helpful(trial, predicted)
    if not len(kept):
        return data
    added = tuple(f"predicted {data.names.outcome}, {ARMS[arm]}" for arm in kept)
    names = replace(data.names, covariates=data.names.covariates + added, predicted=added)
    wider = np.empty((len(y), len(names.covariates)), order="F")
    wider[:, : -len(kept)], wider[:, -len(kept) :] = data.x, predicted[kept].T
    # Weights that have the covariates for their terms need no copy of them.
    terms = wider[:, : -len(kept)] if data.assignment_x is data.x else data.assignment_x
    return replace(data, x=wider, assignment_x=terms, names=names)


def _helpful(trial: Trial, predicted: Array) -> Array:
    """The predictions that have a positive coefficient in a nonnegative regression, given the rest.

    Where a learner finds only lines, what the covariates leave of its predictions is the other
    folds' noise. That opposes a fold's own, so a negative coefficient would overfit and understate
    the error.
    """
    from scipy.optimize import nnls

    weights = trial.reweighting.full
    slope, root = (
        Slope(trial.x, weights, trial.assigned, trial.assigned),
        np.sqrt(weights / weights.sum()),
    )
    own = (predicted[:, trial.order] - trial.origin) / trial.scale
    left = np.column_stack([root * slope.errors(values) for values in (*own, trial.outcome)])
    left = np.asarray(np.linalg.qr(left, mode="r"))
    # The second must add something to the first, too.
    new = np.flatnonzero(np.linalg.norm(left[:, :2], axis=0) > _NOTHING_NEW)
    new = new[:1] if len(new) == 2 and abs(left[1, 1]) <= _NOTHING_NEW else new
    return new[nnls(left[:, new], left[:, -1])[0] > 0] if len(new) else new
