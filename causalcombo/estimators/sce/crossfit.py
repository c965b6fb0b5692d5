"""The predicted outcomes that `sce` learns once, and then holds fixed among the covariates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from causalcombo.engine.counts import tally
from causalcombo.engine.linalg import Array, independent_columns, whiten
from causalcombo.errors import DataError
from causalcombo.estimators.sce.data import ARMS, Data
from causalcombo.estimators.sce.spec import Spec
from causalcombo.estimators.sce.trial import Trial
from causalcombo.nuisance.crossfit import Folds
from causalcombo.nuisance.learners import Columns
from causalcombo.nuisance.outcome.stack import predict_outcomes

# With fewer rows to spare than this, a prediction costs more freedom than it can repay.
_SPARE_ROWS = 20


def with_predictions(spec: Spec, trial: Trial) -> Data:
    """Add each arm's predicted outcome to the trial's covariates, if it helps."""
    data, weights = trial.data, trial.reweighting.full[trial.place]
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
    kept = _helpful(np.column_stack([data.x, z]), predicted.T, y, weights)
    if not len(kept):
        return data
    added = tuple(f"predicted {data.names.outcome}, {ARMS[arm]}" for arm in kept)
    names = replace(data.names, covariates=data.names.covariates + added, predicted=added)
    return replace(data, x=np.vstack([data.x.T, predicted[kept]]).T, names=names)


def _helpful(x: Array, predicted: Array, y: Array, weights: Array) -> Array:
    """The predictions that have a positive coefficient beside `x`, in a nonnegative regression.

    Where a learner finds only lines, what `x` leaves of its predictions is the other folds' noise.
    That opposes a fold's own, so a negative coefficient would overfit and understate the error.
    """
    from scipy.optimize import nnls

    both = independent_columns(np.column_stack([x, predicted]), weights)
    if not len(new := np.flatnonzero(both[x.shape[1] :])):
        return new
    root = np.sqrt(weights / weights.sum())[:, None]
    basis = whiten(x[:, both[: x.shape[1]]], weights)[0] * root
    left = np.column_stack([predicted[:, new], y])
    left = (left - left.mean(axis=0)) / y.std() * root
    left -= basis @ (basis.T @ left)
    return new[nnls(left[:, :-1], left[:, -1])[0] > 0]
