"""Models that were fitted to some of the rows, as models of them all."""

from __future__ import annotations

from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut
from causalcombo.inference import ByRow, Index, Rowwise, among_rows
from causalcombo.nuisance.weights import Weights


class Subset:
    """The `marked` rows."""

    def __init__(self, marked: Array) -> None:
        self.rows = np.flatnonzero(marked)
        self._places = np.where(marked, np.cumsum(marked) - 1, -1)
        self._held: dict[HeldOut, HeldOut] = {}

    def held(self, held: HeldOut | None) -> HeldOut | None:
        """The same units among these rows. Models keep what they solve for the last ones."""
        if held is not None and held not in self._held:
            self._held = {held: held.among(self.rows)}
        return held and self._held[held]

    def spread(self, values: ByRow) -> ByRow:
        """Values of these rows as values of all, with zeros for the others."""
        return partial(_spread, values, self._places)

    def rowwise(self, own: Rowwise) -> Rowwise:
        """Estimates from these rows as estimates from all."""
        return Rowwise(own.values, lambda held: self.spread(own.parts(self.held(held))))


def _spread(values: ByRow, places: Array, rows: Index) -> Array:
    inside = (own := places[rows]) >= 0
    some = values(own[inside] if inside.any() else slice(1))
    found = np.zeros((*some.shape[:-1], len(own)))
    found[..., inside] = some[..., : inside.sum()]
    return found


class Within(Weights):
    """`weights` that were fitted to the `marked` rows. Every other row's factor is 1."""

    def __init__(self, marked: Array, weights: Weights) -> None:
        self._subset, self._weights, self._size = Subset(marked), weights, len(marked)

    @property
    def factors(self) -> Array:
        factors = np.ones(self._size)
        factors[self._subset.rows] = self._weights.factors
        return factors

    def refit(self, weights: Array) -> Array:
        factors, rows = np.ones(weights.shape), self._subset.rows
        factors[:, rows] = own = self._weights.refit(weights[:, rows])
        return np.asarray(factors * own.any(axis=1, keepdims=True))

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        subset = self._subset
        return subset.spread(
            self._weights.carry(among_rows(direct, subset.rows), subset.held(held))
        )
