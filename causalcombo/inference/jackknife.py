"""HC3: the effect of leaving out each unit, by one Newton step that refits keep honest."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from causalcombo.engine.counts import among, headcount, per_person
from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import MAX_LEVERAGE, HeldOut
from causalcombo.inference.estimate import Blocks, Estimate, Index, unit_sums
from causalcombo.inference.sampling import Sampling
from causalcombo.inference.sandwich import Spread, spread

# Refits go on until the units not yet checked could be inflating the variance by only this share.
_UNCHECKED = 0.2
_MOST_REFITS = 100
_REFITS_AT_A_TIME = 4
# Without a Newton step of the estimator's own, units with this share of the variance are refitted.
_HEAVY = 0.02
_BATCH_CELLS = 2**18


def leave_one_out(
    estimate: Estimate, sampling: Sampling, clusters: Array | None, influence: Array
) -> Spread:
    """The spread of the leave-one-out values; `influence` holds the reported columns by row."""
    width, kept = len(estimate.names), estimate.n_reported

    def accumulate(blocks: Callable[[], Blocks]) -> Spread:
        return spread(blocks, sampling, clusters, width, kept, with_df=True)

    held = HeldOut(clusters, sampling.copies)
    blocks = partial(estimate.leave_out or partial(_by_share, estimate, sampling), held)
    found = accumulate(blocks)
    if estimate.exact or estimate.refit is None or not kept:
        return found
    stepped = found.units[:, 0]
    refit = _Refitter(estimate, sampling, clusters)
    if estimate.leave_out is None:
        single = per_person(stepped, refit.copies)
        units = np.argsort(-np.abs(single))[:_MOST_REFITS]
        if headcount(stepped, refit.copies) > _MOST_REFITS:
            units = units[single[units] ** 2 > _HEAVY * (stepped @ single)]
        exact = refit(units)
    else:
        units, exact = np.empty(0, dtype=np.intp), np.empty((0, width))
        for j in estimate.checked:
            plain = influence[:, j] if clusters is None else np.bincount(clusters, influence[:, j])
            more, values = _check(found.units[:, j], plain, refit, j, estimate.tolerance)
            if len(more):
                units, exact = np.r_[units, more], np.vstack([exact, values])
    return (
        accumulate(partial(_replaced, blocks, len(stepped), units, exact)) if len(units) else found
    )


def _by_share(estimate: Estimate, sampling: Sampling, held: HeldOut) -> Blocks:
    """The leave-one-out values of means: influence over one less the unit's share of its group."""
    groups = np.zeros(len(sampling), np.intp) if sampling.groups is None else sampling.groups
    share = (
        per_person(sampling.weights, held.copies) / np.bincount(groups, sampling.weights)[groups]
    )
    if (clusters := held.clusters) is not None:
        cells = clusters * (int(groups.max()) + 1) + groups
        share = np.bincount(cells, share)[cells]
    factor = 1 / (1 - np.minimum(share, MAX_LEVERAGE))

    def inflated(rows: Index) -> Array:
        return estimate.influence(rows) * factor[rows, None]

    return unit_sums(inflated, len(sampling), len(estimate.names), clusters)


class _Refitter:
    """Gives the values less those of a refit without each of some units; NaN where it fails."""

    def __init__(self, estimate: Estimate, sampling: Sampling, clusters: Array | None) -> None:
        self._estimate, self._n_rows, self._clusters = estimate, len(sampling), clusters
        self.copies, self._by_row = sampling.unit_copies(clusters), sampling.copies

    def __call__(self, units: Array) -> Array:
        refit, width = self._estimate.refit, len(self._estimate.names)
        if refit is None or not len(units):
            return np.empty((0, width))
        codes = np.arange(self._n_rows) if self._clusters is None else self._clusters
        # The code -1 leaves nothing out, since a refit may be off by a constant.
        wanted, step = np.r_[-1, units], max(1, _BATCH_CELLS // self._n_rows)
        with np.errstate(all="ignore"):
            values = np.vstack(
                [
                    refit(1.0 - per_person(codes == batch[:, None], self._by_row), None)[:, :width]
                    for batch in np.split(wanted, range(step, len(wanted), step))
                ]
            )
        changes = values[0] - values[1:]
        return changes if self.copies is None else changes * self.copies[units, None]


def _check(
    stepped: Array, plain: Array, refit: _Refitter, column: int, tolerance: float
) -> tuple[Array, Array]:
    """Refit the units that one step inflates most; give them only if that step was misleading.

    Under a loss that is not concave a row's leverage can be near one, and one step then goes
    many times as far as the refit does.
    """
    scale = np.abs(stepped).max()
    nothing = np.empty(0, dtype=np.intp)
    if not scale > 0:
        return nothing, nothing
    squares = per_person((stepped / scale) ** 2, refit.copies)
    excess = np.maximum(squares - per_person((plain / scale) ** 2, refit.copies), 0.0)
    before = total = squares.sum()
    unchecked = excess.sum()
    if unchecked < total * (1 - tolerance**-2):
        return nothing, nothing
    order = np.argsort(-excess)[:_MOST_REFITS]
    parts, count = [], 0
    while count < len(order) and unchecked > total * _UNCHECKED:
        units = order[count : count + max(_REFITS_AT_A_TIME, count)]
        parts.append(refit(units))
        refitted = per_person((parts[-1][:, column] / scale) ** 2, among(refit.copies, units))
        total += np.nansum(refitted - squares[units])
        unchecked, count = unchecked - excess[units].sum(), count + len(units)
    if tolerance**-2 < total / before < tolerance**2:
        return nothing, nothing
    return order[:count], np.vstack(parts)


def _replaced(blocks: Callable[[], Blocks], n_units: int, units: Array, exact: Array) -> Blocks:
    """The blocks, with these units' values replaced wherever `exact` has one."""
    place = np.full(n_units, -1)
    place[units] = np.arange(len(units))
    for where, values in blocks():
        known = (place[where] >= 0)[:, None] & np.isfinite(exact)[place[where]]
        yield where, np.where(known, exact[place[where]], values)
