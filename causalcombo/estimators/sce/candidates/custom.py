"""The user's own functions as candidates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.estimators.sce.batch import Batch
from causalcombo.estimators.sce.candidates.base import Candidate

UserFunction = Callable[[Array, Array, Array, Array, Array], float]


@dataclass(frozen=True)
class _UserEstimator:
    """Calls the user's function once a draw, on the rows drawn and in the user's units."""

    function: UserFunction

    def __call__(self, batch: Batch) -> Array:
        estimates = np.full(len(batch.weights), np.nan)
        for draw in range(len(estimates)):
            try:
                estimates[draw] = self._evaluate(batch, draw)
            except Exception:
                # Any failure of foreign code costs this draw; failures are counted and reported.
                continue
        return estimates / batch.trial.scale

    def obstacle(self, full: Batch) -> str:
        try:
            return f"its function returned {self._evaluate(full, 0)}"
        except Exception as error:
            return f"its function failed with {type(error).__name__}: {error}"

    def _evaluate(self, batch: Batch, draw: int) -> float:
        data, place = batch.trial.data, batch.trial.place
        # Repeating the rows keeps the bootstrap valid for a function that has no use for weights.
        repeats = np.rint(batch.counts[draw, place]).astype(np.intp)
        repeats *= batch.weights[draw, place] > 0
        rows = np.repeat(np.arange(len(place)), repeats)
        weights = batch.weights[draw, place[rows]] / repeats[rows]
        y, d, z, x = (part[rows] for part in (data.outcome, data.treated, data.assigned, data.x))
        return float(self.function(y, d, z, x, weights))


def from_function(function: UserFunction) -> Candidate:
    """Make a candidate of ``function(y, d, z, x, weights)``."""
    estimator = _UserEstimator(function)
    return Candidate("your function", estimator, None, estimator.obstacle)
