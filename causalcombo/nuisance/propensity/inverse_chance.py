"""Inverse chances from plain logits, which follow their limit where a term separates the rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalcombo.engine.index import bounded_exp
from causalcombo.engine.linalg import Array, Whitening, independent_columns, whiten
from causalcombo.engine.logit import LimitFit, LimitLogit, probability
from causalcombo.engine.regression import HeldOut
from causalcombo.inference import ByRow, Equation, System
from causalcombo.nuisance.propensity.terms import LogOdds
from causalcombo.nuisance.weights import Known, NewRows, Rule, Weights


@dataclass(frozen=True, eq=False)
class Chances:
    """The logits of `InverseChance` apart from their rows, by group, or under None for all."""

    logits: Mapping[float | None, LogOdds]

    def inverse(self, x: Array, response: Array, groups: Array | None = None) -> Array:
        factors = np.ones(len(x))
        for group, logit in self.logits.items():
            rows = slice(None) if group is None else groups == group
            factors[rows] += bounded_exp(logit(x[rows]) * (1 - 2 * response[rows]))
        return factors

    def __call__(self, rows: NewRows) -> Array:
        return self.inverse(rows.x, rows.t)


class InverseChance(Weights):
    """One over each row's chance of its own 0/1 `response`, given `x`.

    There is a logit for each of the `groups` in which the response varies, or one for all. With
    `ones_only`, rows whose response is 0 get no weight.
    """

    def __init__(
        self,
        x: Array,
        response: Array,
        weights: Array,
        groups: Array | None = None,
        *,
        ones_only: bool = False,
    ) -> None:
        self._response, self._weights, self._ones_only = response, weights, ones_only
        members: dict[float | None, slice | Array] = {None: slice(None)}
        if groups is not None:
            members = {group: np.flatnonzero(groups == group) for group in np.unique(groups)}
        self._parts: list[tuple[slice | Array, LimitLogit]] = []
        self._fits, logits = [], {}
        for group, rows in members.items():
            if np.ptp(response[rows]):
                z, whitening, columns = _basis(x[rows], weights[rows])
                self._parts.append((rows, logit := LimitLogit(z, response[rows])))
                self._fits.append(fit := logit.fit(weights[None, rows]))
                logits[group] = LogOdds(whitening, columns, fit.coefficients[0])
        self._chances = Chances(logits)
        self.converged = all(fit.converged[0] for fit in self._fits)

    @property
    def at(self) -> Rule:
        return self._chances

    def _factors(self, fits: list[LimitFit], count: int) -> Array:
        factors = np.ones((count, len(self._response)))
        for (rows, logit), fit in zip(self._parts, fits, strict=True):
            index = fit.coefficients @ logit.x.T
            index *= 1 - 2 * logit.response
            factors[:, rows] += bounded_exp(index)
        for fit in fits:
            factors[~fit.converged] = 0.0
        return factors * self._response if self._ones_only else factors

    @cached_property
    def factors(self) -> Array:
        return self._factors(self._fits, 1)[0]

    def refit(self, weights: Array) -> Array:
        parts = zip(self._parts, self._fits, strict=True)
        fits = [logit.fit(weights[:, rows], full) for (rows, logit), full in parts]
        return self._factors(fits, len(weights))

    @cached_property
    def _chance(self) -> Array:
        chance = self._response.copy()
        for (rows, logit), fit in zip(self._parts, self._fits, strict=True):
            chance[rows] = probability(fit.coefficients, logit.x)[0]
        return chance

    @cached_property
    def certain(self) -> Array:
        """Marks the rows whose fitted chance tends to 0 or 1."""
        certain = np.zeros(len(self._weights), dtype=bool)
        for (rows, logit), fit in zip(self._parts, self._fits, strict=True):
            # Where a line parts the two responses, all rows are certain, however near to it.
            parted = np.all((self._chance[rows] > 0.5) == logit.response)
            certain[rows] = parted or logit.separated(fit)
        return certain

    @cached_property
    def _system(self) -> System | None:
        """The logits' equations on the rows that are not certain; None if there are none."""
        free, chance, blocks = ~self.certain, self._chance, []
        for rows, logit in self._parts:
            if (own := free[rows]).all() and len(own) == len(free):
                blocks.append(logit.x)
            elif own.any():
                places = np.arange(len(free))[rows][own]
                x = _basis(logit.x[own], self._weights[places])[0]
                blocks.append(np.zeros((len(free), x.shape[1])))
                blocks[-1][places] = x
        if not blocks:
            return None
        x = np.hstack(blocks) if blocks[1:] else blocks[0]
        slopes = {"logit": free * chance * (chance - 1)}
        return System(
            {"logit": Equation(x, free * (self._response - chance), slopes)}, self._weights
        )

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        if self._system is None:
            return Known(self.factors).carry(direct)
        return self._system.carry({"logit": self._chance - self._response}, direct, held)


def _basis(x: Array, weights: Array) -> tuple[Array, Whitening, Array]:
    columns = independent_columns(x, weights)
    return *whiten(x if columns.all() else x[:, columns], weights), columns
