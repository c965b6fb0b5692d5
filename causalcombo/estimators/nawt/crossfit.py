"""Cross-fitting: each row's score and predictions come from learners that never saw its cluster."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.order import canonical_order
from causalcombo.engine.parallel import run_tasks
from causalcombo.errors import DataError, EstimationError
from causalcombo.estimators.nawt.data import Data
from causalcombo.estimators.nawt.estimands import Arm
from causalcombo.estimators.nawt.learners import Learner
from causalcombo.estimators.nawt.outcome.stack import combine
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.inference import ErrorSpec, Sampling

FOLDS = 5
_FEWEST_ROWS = 2 * FOLDS
_MOST_STRANDED = 0.1
_WILD = 10_000


def cross_fit(
    spec: Spec,
    data: Data,
    sampling: Sampling,
    errors: ErrorSpec,
    every_arm: bool = False,
    split: Data | None = None,
) -> Data:
    """Add what the learners predict, unless `data` has it.

    An arm that needs no outcome model gets one if `every_arm`. The folds are those of `split`.
    """
    if spec.classifier is None and spec.regressor is None:
        return data
    folds = _Folds(spec, split or data, sampling, errors)
    if sampling.clusters:
        _check_cluster_terms(spec, data, folds)
    if spec.classifier is not None and data.scores is None:
        everyone = np.ones(len(data.t), dtype=bool)
        data = replace(data, scores=folds.predict(spec.classifier, data.x, data.t, everyone)[:, 0])
    if spec.regressor is not None:
        arms = [arm for arm in spec.estimand.arms if every_arm or data.reweights(arm, spec)]
        new = (arm for arm in arms if arm.name not in data.predicted)
        found = {arm.name: _outcomes(spec.regressor, arm, data, folds) for arm in new}
        data = replace(data, predicted={**data.predicted, **found})
    return data


def _check_cluster_terms(spec: Spec, data: Data, folds: _Folds) -> None:
    """Refuse dummies for the clusters where only a learner would adjust for them: it cannot."""
    in_scores = folds.stranded(data.x) > _MOST_STRANDED
    if spec.classifier is not None and in_scores:
        learner = spec.classifier
    elif (
        spec.regressor is None or data.x_outcome is None or (in_scores and not spec.outside_scores)
    ):
        return
    elif folds.stranded(data.x_outcome) > _MOST_STRANDED:
        learner = spec.regressor
    else:
        return
    raise EstimationError(
        f"The terms of {learner.argument} mark out single clusters, as dummies for them do. Folds "
        "keep clusters whole, so the learner never sees the cluster that it predicts for, and "
        "cannot adjust for it. Put those terms in the formula of a fitted propensity, without "
        "propensity_model."
    )


def _outcomes(learner: Learner, arm: Arm, data: Data, folds: _Folds) -> Array:
    """Every row's predicted outcome in one arm, on the scale of ``data.y``."""
    assert data.y is not None and data.x_outcome is not None
    rows = data.seen(arm)
    if learner.estimator is not None:
        # The user's settings are meant for the outcome's own units.
        y = data.origin + data.unit * data.y
        y = y.round() if learner.classifies else y
        own = (folds.predict(learner, data.x_outcome, y, rows)[:, 0] - data.origin) / data.unit
        if np.abs(own).max() > _WILD * max(np.abs(data.y[rows]).max(), 1):
            raise EstimationError(
                f"{learner.argument} predicts outcomes over {_WILD:,} times as far out as any that "
                "it saw. An unpenalised learner can do so when its columns are collinear within a "
                "fold, as with rare levels of a factor. Use a penalised one, such as Ridge."
            )
        return own
    predicted = combine(
        folds.predict(learner, data.x_outcome, data.y, rows), data.y, data.weights * rows
    )
    values = np.unique(data.y[rows])
    return predicted.clip(*values) if len(values) == 2 else predicted


class _Folds:
    """One split of the rows, which shares each group out evenly and keeps clusters whole."""

    def __init__(self, spec: Spec, data: Data, sampling: Sampling, errors: ErrorSpec) -> None:
        # The outcome only breaks ties, so that the design does not depend on it.
        keys = [
            key for key in (data.t, data.x, data.weights, data.x_outcome, data.y) if key is not None
        ]
        grouped = sampling.comparing(data.t, spec.estimand.groups, fixed=True)
        self._folds = next(grouped.folds(keys, FOLDS, np.random.default_rng(errors.seed))).argmax(
            axis=0
        )
        self._order, self._errors = canonical_order(keys), errors
        self._weights = data.weights if np.ptp(data.weights) > 0 else None
        for code, name in enumerate(spec.estimand.groups):
            own = self._folds[(data.t == code) & data.observed]
            if len(own) < _FEWEST_ROWS or own.min() == own.max():
                size = (
                    f"only {len(own)} rows"
                    if len(own) < _FEWEST_ROWS
                    else "its clusters in one fold"
                )
                raise EstimationError(
                    f"The {name} group has {size}, too few to cross-fit. Leave the learner out."
                )

    def stranded(self, x: Array) -> float:
        """The share of rows that stand out in a column which is constant in the other folds."""
        count = 0
        for fold in np.unique(self._folds):
            known = x[self._folds != fold]
            flat = np.ptp(known, axis=0) == 0
            count += int((x[self._folds == fold][:, flat] != known[0, flat]).any(axis=1).sum())
        return count / len(x)

    def predict(self, learner: Learner, x: Array, y: Array, rows: Array) -> Array:
        """Learn from `rows`, and predict each row from the other folds."""
        if x.shape[1] == 1:
            raise DataError(f"{learner.argument} needs covariates to learn from.")
        if self._weights is not None:
            learner.check_takes_weights()
        order, errors = self._order, self._errors
        places = [order[self._folds[order] == fold] for fold in np.unique(self._folds)]
        tasks = [
            (order[(rows & (self._folds != self._folds[new[0]]))[order]], new) for new in places
        ]
        parts = run_tasks(
            partial(_fit_fold, learner, x[:, 1:], y, self._weights, errors.seed % 2**32),
            tasks,
            n_jobs=errors.n_jobs,
            progress=errors.progress,
            description="Cross-fitting",
            unit="fold",
        )
        predicted = np.empty((len(y), max(part.shape[1] for part in parts)))
        for new, part in zip(places, parts, strict=True):
            predicted[new] = part
        return predicted


def _fit_fold(
    learner: Learner,
    x: Array,
    y: Array,
    weights: Array | None,
    seed: int,
    task: tuple[Array, Array],
) -> Array:
    known, new = task
    own = None if weights is None else weights[known] / weights[known].mean()
    return learner.predict(x[known], y[known], own, x[new], seed)
