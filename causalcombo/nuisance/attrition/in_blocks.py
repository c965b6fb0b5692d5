"""Lost outcomes in a trial with blocks, which no covariate need stand for."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from causalcombo.engine.linalg import Array, sums_by
from causalcombo.engine.regression import MAX_LEVERAGE, HeldOut
from causalcombo.inference import ByRow, Index, blocks_of
from causalcombo.inputs.arguments import rows_text
from causalcombo.nuisance.attrition.reading import Attrition
from causalcombo.nuisance.weights import Weights


def mendable(attrition: Attrition) -> tuple[Array, str | None]:
    """Mark all but the lost rows that their block cannot stand for, with a warning if any."""
    blocks, people = attrition.blocks, attrition.people
    assert blocks is not None
    observed = people.together(attrition.observed)
    count = int(attrition.arms.max()) + 1
    seen = np.bincount(count * blocks + attrition.arms, observed, count * (int(blocks.max()) + 1))
    kept = attrition.observed | (seen.reshape(-1, count).min(axis=1) >= 2)[blocks]
    if kept.all():
        return kept, None
    return kept, (
        f"{attrition.outcome!r} is missing in {rows_text(people.count(~kept))} of blocks where an "
        "arm has under two outcomes, too few to stand for them. They are left out, so those blocks "
        "count for less."
    )


class Restored(Weights):
    """The `inner` factors, scaled so that each of the `cells` keeps its total of the `weights`."""

    def __init__(self, inner: Weights, cells: Array, weights: Array) -> None:
        self._inner, self._cells, self._weights = inner, cells, weights
        self._size = int(cells.max()) + 1

    def _sums(self, values: Array, rows: slice = slice(None)) -> Array:
        return sums_by(self._cells[rows], values, self._size)

    def _shares(self, weights: Array) -> Array:
        totals = self._sums(weights).take(self._cells, axis=-1)
        return np.divide(weights, totals, out=np.zeros(weights.shape), where=totals > 0)

    def _scaled(self, weights: Array, factors: Array) -> Array:
        whole, left = self._sums(weights), self._sums(weights * factors)
        ratios = np.divide(whole, left, out=np.zeros(left.shape), where=left > 0)
        return np.asarray(factors * ratios.take(self._cells, axis=-1))

    @cached_property
    def factors(self) -> Array:
        return self._scaled(self._weights, self._inner.factors)

    def refit(self, weights: Array) -> Array:
        return self._scaled(weights, self._inner.refit(weights))

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        """Scaling centres `direct` among a cell's observed rows, and spreads its total over all."""
        cells, factor = self._cells, np.ones(len(self._cells))
        before, after = (self._shares(self._weights * v) for v in (1.0, self.factors))
        blocks = blocks_of(direct, len(cells), least=self._size)
        totals = np.sum([self._sums(direct(rows), rows) for rows in blocks], axis=0)
        if held is not None and held.clusters is None:
            # The blocks' own weights allow for a row's share of the whole cell.
            own, whole = (held.people.per_person(v).clip(max=MAX_LEVERAGE) for v in (after, before))
            factor = (1 - whole) / (1 - own)

        def centred(rows: Index) -> Array:
            return direct(rows) - after[rows] * totals.take(cells[rows], axis=-1)

        passed = self._inner.carry(centred, held)

        def added(rows: Index) -> Array:
            spread = before[rows] * totals.take(cells[rows], axis=-1)
            return centred(rows) * factor[rows] + passed(rows) + spread - direct(rows)

        return added
