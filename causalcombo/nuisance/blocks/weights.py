"""The weights that undo unequal chances of assignment in the blocks."""

from __future__ import annotations

from copy import copy
from functools import cached_property, partial, reduce

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, sums_by
from causalcombo.engine.regression import COLLINEAR, HeldOut
from causalcombo.inference import ByRow, Index, Sampling, blocks_of
from causalcombo.nuisance.weights import NewRows, Rule, Weights


class BlockWeights(Weights):
    """One over the share of each row's arm in its block. The `arms` count from 0.

    That is for everyone. With two arms and the `powers` (a, b), each block counts
    ``g**a (1 - g)**b`` times, where ``g`` is its share in arm 1.
    """

    def __init__(
        self, blocks: Array, arms: Array, sampling: Sampling, powers: tuple[int, int] = (0, 0)
    ) -> None:
        self._powers, self._sampling, self._n_arms = powers, sampling, max(int(arms.max()) + 1, 2)
        self._cells = self._n_arms * blocks + arms.astype(np.intp)
        self._n_cells, self._base = self._n_arms * (int(blocks.max()) + 1), 0

    def against(self, arm: int) -> BlockWeights:
        """The same weights, for a model in which all other arms together count as assigned."""
        other = copy(self)
        other._base = arm
        return other

    def _by_arm(self, values: Array, rows: slice = slice(None)) -> Array:
        """Sums within each block's arms."""
        return sums_by(self._cells[rows], values, self._n_cells)

    def _by_block(self, arms: Array) -> Array:
        """The whole block's sum, for each of its arms."""
        count = self._n_arms
        return np.repeat(reduce(np.add, (arms[..., j::count] for j in range(count))), count, -1)

    @cached_property
    def factors(self) -> Array:
        return self.refit(self._sampling.weights)

    @property
    def at(self) -> Rule:
        if self._n_arms > 2 or self._base:
            return super().at
        return partial(_of_cells, self._by_cell(self._sampling.weights))

    def refit(self, weights: Array) -> Array:
        return self._by_cell(weights).take(self._cells, axis=-1)

    def _by_cell(self, weights: Array) -> Array:
        """A block that has lost an arm gets no weight."""
        arms = self._by_arm(weights)
        whole, totals = ~self._by_block(arms <= 0), self._by_block(arms)
        inverse = np.divide(totals, arms, out=np.zeros_like(arms), where=whole)
        for arm, power in zip((1, 0), self._powers, strict=True):
            if power:
                share = np.repeat(arms[..., arm::2], 2, axis=-1)
                inverse *= np.divide(share, totals, out=share, where=whole) ** power
        return inverse

    def shares(self) -> Array:
        """The share assigned in each block."""
        arms = self._by_arm(self._sampling.weights)
        others = (np.arange(self._n_cells) % self._n_arms != self._base) * arms
        return np.asarray(self._by_block(others) / self._by_block(arms))[:: self._n_arms]

    @property
    def chances(self) -> Array:
        """The same for each row."""
        return np.asarray(self.shares()[self._cells // self._n_arms])

    @property
    def log_odds(self) -> float:
        """Those of being assigned, which the weights leave in every block."""
        return float(np.log(self._n_arms - 1))

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        """Estimating the shares centres `direct` within block and arm.

        The block's own total, its effect less the overall one, is spread over its rows.
        """
        cells, weights = self._cells, self._sampling.weights
        mass = self._by_arm(weights)
        in_arm, in_block = weights / mass[cells], weights / self._by_block(mass)[cells]
        spread = (1 - sum(self._powers)) * in_block + np.take(self._powers, 1 - cells % 2) * in_arm
        by_arm = np.zeros((*direct(slice(1)).shape[:-1], self._n_cells))
        for rows in blocks_of(direct, len(cells), least=self._n_cells):
            by_arm += self._by_arm(direct(rows), rows)
        by_block, factor = self._by_block(by_arm), np.ones(len(cells))
        if held is not None:
            factor = self._inflation(held.people.per_person(in_arm), held.clusters)

        def added(rows: Index) -> Array:
            own, places = direct(rows), cells[rows]
            within = (own - in_arm[rows] * by_arm.take(places, axis=-1)) * factor[rows]
            return within + spread[rows] * by_block.take(places, axis=-1) - own

        return added

    def _inflation(self, share: Array, clusters: Array | None) -> Array:
        """Without a unit, the rest of its block's arm takes on its weight."""
        if clusters is not None:
            parts = pd.factorize(clusters * self._n_cells + self._cells)[0]
            share = np.bincount(parts, share)[parts]
        factor = 1 / np.where(share < 1 - COLLINEAR, 1 - share, 1.0)
        sampling = self._sampling
        if sampling.stated is None or sampling.strata is None:
            return factor
        # The spine multiplies squares by n / (n - 1), where the jackknife has its inverse.
        sizes = sampling.stratum_sizes[sampling.strata]
        return np.asarray(factor * np.where(sizes > 1, 1 - 1 / sizes, 1.0))


def _of_cells(factors: Array, rows: NewRows) -> Array:
    assert rows.blocks is not None
    return factors.take(2 * rows.blocks + rows.t.astype(np.intp))
