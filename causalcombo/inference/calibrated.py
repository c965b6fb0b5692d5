"""Errors when the sampling weights are themselves estimates, which take the rows to a target."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut
from causalcombo.inference.estimate import Blocks, Estimate, Index, Refit, unit_sums
from causalcombo.inference.rowwise import ByRow, among_rows, by_row

if TYPE_CHECKING:
    from causalcombo.inference.sampling import Sampling


class Calibration(Protocol):
    """The fitted `factors` that the sampling weights include. Rows are in the caller's order."""

    @property
    def factors(self) -> Array: ...

    def refit(self, counts: Array) -> Array:
        """The factors, fitted again under each row of multipliers of the weights."""

    def carry(self, direct: ByRow, held: HeldOut | None) -> tuple[ByRow, Array]:
        """What fitting them adds to some influence values, and the `outside` error that it adds."""


def calibrated(estimate: Estimate, sampling: Sampling, model: Calibration) -> Estimate:
    """An `estimate` that took the weights as known, with what they add to its error."""
    rows, n, width = _Rows(sampling, len(model.factors)), len(sampling), len(estimate.names)
    direct = rows.gathered(lambda index: estimate.influence(index).T)
    plain, outside = model.carry(direct, None)
    added, steps = rows.spread(plain), estimate.leave_out
    known: dict[HeldOut, Array] = {}

    def leave_out(held: HeldOut) -> Blocks:
        assert steps is not None
        if held not in known:
            own = rows.spread(model.carry(direct, rows.held(held))[0])
            known[held] = np.zeros((sampling.n_units(held.clusters), width))
            for units, values in unit_sums(lambda index: own(index).T, n, width, held.clusters):
                known[held][units] = values
        return ((units, values + known[held][units]) for units, values in steps(held))

    def influence(index: Index) -> Array:
        return np.asarray(estimate.influence(index) + added(index).T)

    return replace(
        estimate,
        influence=influence,
        leave_out=steps and leave_out,
        refit=estimate.refit and partial(_refit, estimate.refit, model, rows, outside),
        outside=outside if estimate.outside is None else np.vstack([estimate.outside, outside]),
    )


def _refit(
    refit: Refit,
    model: Calibration,
    rows: _Rows,
    outside: Array,
    counts: Array,
    rng: np.random.Generator | None,
) -> Array:
    moved = model.refit(rows.averaged(counts)) / model.factors
    values = refit(counts * moved[:, rows.order], rng)
    if rng is not None:
        values[:, : outside.shape[1]] += rng.standard_normal((len(counts), len(outside))) @ outside
    return values


class _Rows:
    """The way between a sampling's rows and the `size` rows that it rearranged or divided."""

    def __init__(self, sampling: Sampling, size: int) -> None:
        self.order = np.arange(size) if sampling.order is None else sampling.order
        self._whole = len(self.order) == size
        self._shares = sampling.weights / np.bincount(self.order, sampling.weights)[self.order]
        self._heads = np.unique(self.order, return_index=True)[1]

    def _sums(self, values: Array) -> Array:
        return np.array([np.bincount(self.order, own) for own in values])

    def gathered(self, values: ByRow) -> ByRow:
        if self._whole:
            return among_rows(values, self._heads)
        return by_row(self._sums(values(slice(None))))

    def averaged(self, counts: Array) -> Array:
        return counts[:, self._heads] if self._whole else self._sums(counts * self._shares)

    def spread(self, values: ByRow) -> ByRow:
        return lambda index: values(self.order[index]) * self._shares[index]

    def held(self, held: HeldOut) -> HeldOut | None:
        """The same units. Cells that were divided are too large for one person to matter."""
        return held.among(self._heads) if self._whole else None
