"""The predicted outcomes that `sce` learns once, and then holds fixed among the covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from causalcombo.comparison.predict import stacked
from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import Slope
from causalcombo.errors import DataError
from causalcombo.estimators.sce.data import ARMS, Data
from causalcombo.estimators.sce.spec import Spec
from causalcombo.estimators.sce.trial import Trial
from causalcombo.nuisance.crossfit import Folds
from causalcombo.nuisance.learners import Columns

# With fewer rows to spare than this, a prediction costs more freedom than it can repay.
SPARE_ROWS = 20
# In standard deviations of the outcome. The candidates would pass over a smaller column.
_NOTHING_NEW = 1e-4
# Of the residual's. A smaller one is the folds' noise, which can single out a row of a rare cell.
SLIGHT = 0.02
# A smaller share of always-takers or never-takers cannot bend far.
_LEAST_SHARE = 0.03
# Two bends that are each within this many standard errors of a line leave no bias to speak of.
CLEAR = 2.0


class Predicted(NamedTuple):
    """Every row's outcome in each arm, and its treatment if that may bend."""

    outcomes: Array
    uptake: Array | None


def predict(spec: Spec, data: Data, uncensored: Array | None = None) -> Predicted | None:
    """None if there is too little to learn from. `uncensored` are any factors for censoring."""
    assert spec.regressor is not None and data.covariates is not None
    z, y, sampling = data.assigned, data.outcome, data.sampling
    x = data.x[:, : data.x.shape[1] - len(data.names.borrowed)]
    seen = np.ones(len(y), bool) if data.attrition is None else data.attrition.observed
    own = spec.regressor.built_in
    if spec.auto and own and not 1 < x.shape[1] <= sampling.people.count(seen) - SPARE_ROWS:
        return None
    if x.shape[1] == 1:
        raise DataError("outcome_model needs covariates to learn from.")
    learning = sampling.weights
    if uncensored is not None:
        # Who is censored depends on the outcome, so the others must stand for them here too.
        learning = learning * uncensored
        seen = learning > 0
    arms = [seen & (z == arm) for arm in (0, 1)]
    if own:
        predicted = stacked(x, y, arms, sampling, spec.errors, learning).stack
    else:
        spec.regressor.check_outcome(y[seen], data.names.outcome)
        folds = Folds(
            [z, x, sampling.weights, data.treated, y], sampling, spec.errors, z, ARMS, seen
        )
        encoder, known = data.covariates.encoders["covariates"], np.where(seen, y, np.nan)
        present = np.isin(encoder.names[1:], data.names.covariates)
        columns = replace(Columns.of(encoder), present=present)
        each = [folds.outcomes(spec.regressor, x, known, arm, columns, learning) for arm in arms]
        predicted = np.array(each)
    # It is the outcome less the effect that must be adjusted for, and the outcome's predictions
    # have the effect in them. An arm in which all do the same has none, and so needs no more.
    shares = np.array([np.average(data.treated[arm], weights=learning[arm]) for arm in arms])
    if not spec.auto or (not data.dose and np.minimum(shares, 1 - shares).min() < _LEAST_SHARE):
        return Predicted(predicted, None)
    uptake = stacked(x, data.treated, arms, sampling, spec.errors, learning).stack.mean(axis=0)
    return Predicted(predicted, uptake)


def with_predictions(trial: Trial, predicted: Predicted) -> Data:
    """Add those that help to the trial's covariates."""
    data, y = trial.data, trial.data.outcome
    kept = {
        f"predicted {data.names.outcome}, {ARMS[j]}": predicted.outcomes[j]
        for j in _helpful(trial, predicted.outcomes)
    }
    if predicted.uptake is not None and _bends(trial, predicted.uptake):
        kept[f"predicted {data.names.treatment}"] = predicted.uptake
    if not (added := tuple(kept)):
        return data
    names = replace(data.names, covariates=data.names.covariates + added, predicted=added)
    wider = np.empty((len(y), len(names.covariates)), order="F")
    wider[:, : -len(kept)], wider[:, -len(kept) :] = data.x, np.transpose([*kept.values()])
    # Weights that have the covariates for their terms need no copy of them.
    terms = wider[:, : -len(kept)] if data.assignment_x is data.x else data.assignment_x
    return replace(data, x=wider, assignment_x=terms, names=names)


def _bends(trial: Trial, predicted: Array) -> bool:
    """Whether the treatment clearly follows its prediction, beyond the covariates' lines."""
    weights, z = trial.reweighting.full, trial.assigned
    slope = Slope(trial.x, weights, z, z)
    new, left = slope.errors(predicted[trial.order]), slope.errors(trial.treated)
    if weights @ new**2 <= SLIGHT**2 * (weights @ left**2):
        return False
    gains, least = weights * new * left, (_NOTHING_NEW * trial.step) ** 2 * weights.sum()
    return bool(gains.sum() > max(CLEAR * trial.sampling.people.squares(gains) ** 0.5, least))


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
    least = max(_NOTHING_NEW, SLIGHT * float(np.linalg.norm(left[:, -1])))
    new = np.flatnonzero(np.linalg.norm(left[:, :2], axis=0) > least)
    new = new[:1] if len(new) == 2 and abs(left[1, 1]) <= least else new
    return new[nnls(left[:, new], left[:, -1])[0] > 0] if len(new) else new
