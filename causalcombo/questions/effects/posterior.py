"""How much of each part of the effect the data ask for.

The effect's departure from a constant is a sum of parts. Each has independent normal coefficients
with one prior variance, which is zero if the part is absent. The first part is the constant.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array

# A part's prior variance times the information about it: its size in units of the noise.
_SIZES = np.r_[0.0, np.geomspace(1, 1e7, 36)]
_GENEROUS = 0.97
_CLEAR = 50  # posterior odds


@dataclass(frozen=True, eq=False)
class Part:
    """Combinations of the features, and the prior odds that the effect has any of them."""

    name: str
    columns: Array
    odds: float = 1.0
    guarded: bool = False  # whether it enters only beside the second part, and on clear evidence


@dataclass(frozen=True, eq=False)
class Variances:
    """Each part's posterior median and upper quantile, and its log odds of being present."""

    median: Array
    generous: Array
    log_odds: Array


class Model:
    """Data ``b ~ N(smooth @ a, level * smooth)``, with ``a`` the sum of each part's columns."""

    def __init__(self, parts: Sequence[Part], smooth: Array, level: float) -> None:
        self.parts, self.level = parts, level
        self.columns = np.hstack([part.columns for part in parts])
        self.owner = np.repeat(np.arange(len(parts)), [part.columns.shape[1] for part in parts])
        self.information = self.columns.T @ smooth @ self.columns / level
        self.constant = np.r_[np.inf, np.zeros(len(parts) - 1)]

    def _solve(self, variances: Array, right: Array) -> tuple[Array, Array]:
        """Return which columns are present, and their posterior covariance times `right`."""
        present = variances[self.owner] > 0
        prior = np.diag(1 / variances[self.owner][present])
        precision = self.information[np.ix_(present, present)] + prior
        return present, np.linalg.solve(precision, right[present])

    def gain(self, variances: Array) -> Array:
        """Return the matrix that takes ``b`` to the posterior mean of ``a``."""
        present, solved = self._solve(variances, self.columns.T)
        return np.asarray(self.columns[:, present] @ solved / self.level)

    def choose(self, data: Array, noise: Array | None, start: Array) -> Variances:
        """Set each variance in turn, given the others. `noise` is the true covariance of `data`."""
        score, spread = data @ self.columns / self.level, self.information
        if noise is not None:
            spread = self.columns.T @ noise @ self.columns / self.level**2
        excess = spread - self.information
        median, generous, log_odds = start.copy(), self.constant.copy(), np.zeros(len(start))
        for part in range(1, len(start)):
            median[part], own = 0.0, self.owner == part
            others, explained = self._solve(median, self.information[:, own])
            left = self.information[np.ix_(own, own)]
            values, axes = np.linalg.eigh(left - self.information[np.ix_(own, others)] @ explained)
            seen = values > 1e-9 * np.trace(left)
            if not seen.any():
                continue
            values, axes = values[seen], axes[:, seen]
            # Each axis has a score that the other parts do not explain. It is judged against its
            # own noise, so that clusters or an uneven spread of outcomes do not pass for a shape.
            used = np.r_[np.flatnonzero(own), np.flatnonzero(others)]
            contrasts = np.vstack([axes, -explained @ axes])
            variance = values + (excess[np.ix_(used, used)] @ contrasts * contrasts).sum(axis=0)
            squares = (score[used] @ contrasts) ** 2 / np.maximum(variance, values / 2)
            ratios = np.outer(_SIZES, values / values.sum())
            evidence = (squares * ratios / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
            # If the part is there, one size is as likely as another.
            evidence[1:] += np.log(self.parts[part].odds / (len(_SIZES) - 1))
            below = np.cumsum(np.exp(evidence - evidence.max()))
            middle, upper = np.searchsorted(below, below[-1] * np.array([0.5, _GENEROUS]))
            median[part], generous[part] = _SIZES[[middle, max(upper, 1)]] / values.sum()
            log_odds[part] = np.logaddexp.reduce(evidence[1:]) - evidence[0]
            if self.parts[part].guarded and not (median[1] and log_odds[part] > np.log(_CLEAR)):
                median[part] = 0.0
        return Variances(median, generous, log_odds)
