"""Weights for lost outcomes that need no model of the loss: they balance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array, independent_columns, take_rows
from causalcombo.engine.regression import HeldOut
from causalcombo.errors import Notes
from causalcombo.inference import ByRow
from causalcombo.nuisance.attrition.in_blocks import Restored
from causalcombo.nuisance.attrition.reading import Attrition
from causalcombo.nuisance.propensity.estimands import ESTIMANDS
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.propensity.scheme import METHODS, Groups, Scheme
from causalcombo.nuisance.subset import Within
from causalcombo.nuisance.weights import Known, NewRows, Product, Rule, Weights

_SCHEME = Scheme(ESTIMANDS["AO"], METHODS["auto"], penalty=METHODS["auto"].penalty)


class BalancedAttrition(Product):
    """Makes the observed rows of each of the `arms` like all its rows, in a kernel of `x`.

    The ridge shrinks toward equal factors, so a few losses change next to nothing. Any blocks have
    the last word: each arm of each keeps its total weight.
    """

    def __init__(
        self, attrition: Attrition, x: Array, weights: Array, arms: Sequence[Array]
    ) -> None:
        self.attrition = attrition
        self.propensities: list[Propensity] = []
        parts: list[Weights] = [Known(1.0 * attrition.observed)]
        self._rules: dict[int, tuple[Array, Rule]] = {}
        for arm in arms:
            # A weight that stands for zero is a hair away from it.
            marked = arm & (weights > 1e-100)
            rows = np.flatnonzero(marked)
            if np.ptp(lost := 1.0 * ~attrition.observed[rows]):
                own = take_rows(x, rows)
                own = own[:, columns := independent_columns(own, weights[rows])]
                groups = Groups(own, lost, weights[rows], attrition.people.take(rows))
                self.propensities.append(propensity := Propensity.fit(_SCHEME, groups))
                parts.append(Within(marked, _Observed(propensity)))
                self._rules[attrition.arms[rows[0]]] = columns, propensity.weights().at
        if (blocks := attrition.blocks) is not None:
            cells = (attrition.arms.max() + 1) * blocks + attrition.arms
            parts = [Restored(Product(*parts), cells, weights)]
        super().__init__(*parts)

    @property
    def at(self) -> Rule:
        return partial(_of_observed, self._rules) if self.attrition.blocks is None else super().at

    def review(self, notes: Notes, groups: Sequence[str], consequence: str = "") -> None:
        """Remark on the weights. `groups` names the arms' rows, as in ``"control"``."""
        attrition = self.attrition
        block = ", the block" * (attrition.blocks is not None)
        notes.add(
            f"{attrition.outcome!r} is missing in {attrition.counted(groups)}. The others are "
            f"weighted to stand for them, which assumes that only the group{block} and the "
            "covariates bear on both the outcome and its loss."
            + " bounds() does without that."
            * (len(groups) == 2)
        )


def _of_observed(rules: Mapping[int, tuple[Array, Rule]], rows: NewRows) -> Array:
    assert rows.observed is not None
    x, factors = rows.x if rows.x_lost is None else rows.x_lost, 1.0 * rows.observed
    for arm, (columns, rule) in rules.items():
        own = (rows.t == arm) & rows.observed
        factors[own] = rule(NewRows(x[own][:, columns], np.zeros(own.sum())))
    return factors


class _Observed(Weights):
    """A `propensity` of being lost, as weights. In a draw that has lost nobody they are all 1."""

    def __init__(self, propensity: Propensity) -> None:
        self._lost, self._weights = propensity.groups.t, propensity.weights()

    @property
    def factors(self) -> Array:
        return self._weights.factors

    def refit(self, weights: Array) -> Array:
        factors = np.ones(weights.shape)
        if (some := weights @ self._lost > 0).any():
            factors[some] = self._weights.refit(weights[some])
        return factors

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        return self._weights.carry(direct, held)
