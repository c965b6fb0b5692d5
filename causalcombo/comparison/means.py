"""The weighted mean of any number of columns, with what its fitted weights add to the error.

Every kind solves ``sum w [own (y - m) + target (m - mean)] = 0``. Hajek's has the group's own
weights as its target and no outcome model m; Horvitz and Thompson's has the population's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import MAX_LEVERAGE, HeldOut
from causalcombo.inference import ByRow, Index, Rowwise, weighted_sums
from causalcombo.nuisance.outcome.regression import Regression
from causalcombo.nuisance.weights import Weights


@dataclass(frozen=True, eq=False)
class Reweighted:
    """A mean that is ``own @ left + target @ modelled``, where the `target` weights sum to 1.

    `left` is the outcome, less what the fit's own regression has `modelled`. The weights that are
    `fitted` make the rows with an outcome stand for their own group, and are 0 on all others.
    """

    own: Array
    target: Array
    fitted: Array
    left: Array
    modelled: Array | float = 0.0


class Effect(NamedTuple):
    """`unit` times the sum of some `means` with these `signs`."""

    means: Sequence[Reweighted]
    signs: Array
    unit: float


@dataclass(frozen=True, eq=False)
class WeightedMean:
    """The means of `values` under the sampling `weights` times `own`, which is 0 outside a group.

    Attributes
    ----------
    values
        The columns, as (columns, rows). They must be finite, also where they have no weight.
    target
        The weights of the population that the group stands for, if they are not `own`.
    regression
        A regression of the `values`, which predicts for the `target` what the weights miss.
    offset
        Predictions for the `target` that are held fixed. The `values` are what they leave.
    """

    weights: Array
    own: Weights
    values: ByRow
    target: Weights | None = None
    regression: Regression | None = None
    offset: Array | None = None

    def under(
        self, weights: Array, own: Array, target: Array | None, fitting: Array | None = None
    ) -> Array:
        """The means under each row of `weights`, with the factors that go with it; NaN if none.

        `fitting` has those of a regression with `separate_weights`.
        """
        own = own * weights
        norm = own if target is None else target * weights
        totals = weighted_sums(self.values, own.T).T
        if self.offset is not None:
            totals += (norm @ self.offset)[:, None]
        if self.regression is not None:
            fitted = own if fitting is None else fitting * weights
            totals += self.regression.totals(weights, fitted, norm - own)
        with np.errstate(divide="ignore", invalid="ignore"):
            means = totals / norm.sum(axis=1, keepdims=True)
        if target is not None:
            means[~(own.sum(axis=1) > 0)] = np.nan
        return means

    @property
    def separate_weights(self) -> Weights | None:
        """The fitted weights of the regression, if it has any other than `own`."""
        fitting = self.regression and self.regression.fitting
        return fitting if isinstance(fitting, Weights) and fitting is not self.own else None

    def refit(self, weights: Array) -> Array:
        """The same with every model fitted again."""
        target = None if self.target is None else self.target.refit(weights)
        fitting = None if self.separate_weights is None else self.separate_weights.refit(weights)
        return self.under(weights, self.own.refit(weights), target, fitting)

    @cached_property
    def means(self) -> Array:
        """The means in the whole sample."""
        target = None if self.target is None else self.target.factors
        fitting = None if self.separate_weights is None else self.separate_weights.factors
        return self.under(self.weights[None], self.own.factors, target, fitting)[0]

    @cached_property
    def _masses(self) -> tuple[Array, Array]:
        """Each row's whole weight in the group, and in the target."""
        own = self.weights * self.own.factors
        return own, own if self.target is None else self.weights * self.target.factors

    def loadings(self) -> Array:
        """Each row's weight in the means, which are linear in the values if there is no offset."""
        own, norm = self._masses
        more = 0.0 if self.regression is None else self.regression.loadings(norm - own)
        return np.asarray((own + more) / norm.sum())

    def rowwise(self) -> Rowwise:
        """The means with their influence values."""
        return Rowwise(self.means, self._parts)

    def _parts(self, held: HeldOut | None) -> ByRow:
        means, regression = self.means[:, None], self.regression
        own, norm = self._masses

        def observed(rows: Index) -> Array:
            if regression is not None:
                return regression.residuals(rows) * own[rows]
            return (self.values(rows) - means * (self.target is None)) * own[rows]

        def modelled(rows: Index) -> Array:
            predicted = 0.0 if regression is None else regression.predicted(rows)
            offset = 0.0 if self.offset is None else self.offset[rows]
            return (predicted + offset - means) * norm[rows]

        parts = [observed, self.own.carry(observed, held)]
        if self.target is not None:
            parts += [modelled, self.target.carry(modelled, held)]
        if regression is not None:
            parts.append(regression.carry(norm - own, held))
        rest = np.broadcast_to(norm.sum() * (1 - _unit_shares(norm, held)), len(norm))
        return lambda rows: sum(part(rows) for part in parts) / rest[rows]


def _unit_shares(weights: Array, held: HeldOut | None) -> Array | float:
    """The share of the weight that goes when each row's unit is left out."""
    if held is None:
        return 0.0
    shares = held.people.per_person(weights) / weights.sum()
    if held.clusters is not None:
        shares = np.bincount(held.clusters, shares)[held.clusters]
    return np.minimum(shares, MAX_LEVERAGE)
