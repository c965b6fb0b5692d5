"""The weights that undo unequal chances of assignment in the blocks."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import pandas as pd

from causalcombo.engine.counts import per_person
from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import COLLINEAR, HeldOut
from causalcombo.inference import ByRow, Index, Sampling, blocks_of
from causalcombo.nuisance.weights import NewRows, Rule, Weights


class BlockWeights(Weights):
    """Each row's ``Z / g + (1 - Z) / (1 - g)``, where ``g`` is its block's share assigned.

    That is for everyone. With the `powers` (a, b), each block counts ``g**a (1 - g)**b`` times.
    """

    def __init__(
        self, blocks: Array, assigned: Array, sampling: Sampling, powers: tuple[int, int] = (0, 0)
    ) -> None:
        self._powers = powers
        self._cells = 2 * blocks + assigned.astype(np.intp)
        self._n_cells, self._sampling = 2 * int(blocks.max()) + 2, sampling

    def _by_arm(self, values: Array, rows: slice = slice(None)) -> Array:
        """Sums within each block's arms."""
        cells = self._cells[rows]
        sums = [np.bincount(cells, row, self._n_cells) for row in values.reshape(-1, len(cells))]
        return np.reshape(sums, (*values.shape[:-1], -1))

    @cached_property
    def factors(self) -> Array:
        return self.refit(self._sampling.weights)

    @property
    def at(self) -> Rule:
        return partial(_of_cells, self._by_cell(self._sampling.weights))

    def refit(self, weights: Array) -> Array:
        return self._by_cell(weights).take(self._cells, axis=-1)

    def _by_cell(self, weights: Array) -> Array:
        """A block that has lost an arm gets no weight."""
        arms = self._by_arm(weights)
        whole = np.repeat((arms[..., 0::2] > 0) & (arms[..., 1::2] > 0), 2, axis=-1)
        inverse = np.divide(_by_block(arms), arms, out=np.zeros_like(arms), where=whole)
        for arm, power in zip((1, 0), self._powers, strict=True):
            if power:
                share = np.repeat(arms[..., arm::2], 2, axis=-1)
                inverse *= np.divide(share, _by_block(arms), out=share, where=whole) ** power
        return inverse

    def shares(self) -> Array:
        """The share assigned in each block."""
        arms = self._by_arm(self._sampling.weights)
        return np.asarray(arms / _by_block(arms))[1::2]

    @property
    def chances(self) -> Array:
        """The same for each row."""
        return np.asarray(self.shares()[self._cells // 2])

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        """Estimating ``g`` centres `direct` within block and arm.

        The block's own total, its effect less the overall one, is spread over its rows.
        """
        cells, weights = self._cells, self._sampling.weights
        mass = self._by_arm(weights)
        in_arm, in_block = weights / mass[cells], weights / _by_block(mass)[cells]
        spread = (1 - sum(self._powers)) * in_block + np.take(self._powers, 1 - cells % 2) * in_arm
        by_arm = np.zeros((*direct(slice(1)).shape[:-1], self._n_cells))
        for rows in blocks_of(direct, len(cells), least=self._n_cells):
            by_arm += self._by_arm(direct(rows), rows)
        by_block, factor = _by_block(by_arm), np.ones(len(cells))
        if held is not None:
            factor = self._inflation(per_person(in_arm, held.copies), held.clusters)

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


def _by_block(arms: Array) -> Array:
    """The whole block's sum, for each of its arms."""
    return np.repeat(arms[..., 0::2] + arms[..., 1::2], 2, axis=-1)
