"""HC3: the effect of leaving out each unit, by one Newton step that refits keep honest."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array, sums_by
from causalcombo.engine.people import People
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
# A coefficient's step is suspect at this share of the variance and multiple of the influence.
_DOMINANT = 0.1
_OVERSHOOT = 3.0
_BATCH_CELLS = 2**18
_NO_UNITS = np.empty(0, dtype=np.intp)


def leave_one_out(
    estimate: Estimate, sampling: Sampling, clusters: Array | None, influence: Array
) -> Spread:
    """The spread of the leave-one-out values; `influence` holds the reported columns by row."""
    width, kept = len(estimate.names), estimate.n_reported

    def accumulate(blocks: Callable[[], Blocks]) -> Spread:
        return spread(blocks, sampling, clusters, width, kept, with_df=True)

    held = HeldOut(clusters, sampling.independent)
    blocks = partial(estimate.leave_out or partial(_by_share, estimate, sampling), held)
    if estimate.exact or estimate.refit is None:
        return accumulate(blocks)
    peaks, refit = _Peaks(width), _Refitter(estimate, sampling, clusters)
    found = accumulate(lambda: peaks.watch(blocks(), refit.people))
    if estimate.leave_out is None:
        units = _misled(found.units, None, refit, estimate.tolerance)
        # Without a Newton step, the headline's refits always stand.
        units = np.union1d(units, _heavy(found.units[:, 0], refit.people)) if kept else units
        exact = refit(units)
    else:
        totals = influence if clusters is None else sums_by(clusters, influence.T).T
        units = _misled(found.units, totals, refit, estimate.tolerance)
        more = _NO_UNITS
        if len(columns := peaks.overshot(estimate, np.diag(found.cov), refit)):
            plain = unit_sums(estimate.influence, len(sampling), width, clusters)
            steps, sums = (_gathered(each, len(found.units), columns) for each in (blocks(), plain))
            more = np.setdiff1d(_misled(steps, sums, refit, estimate.tolerance, columns), units)
        # The result's own values have had their check, so these refits leave them as they are.
        further = np.where(np.arange(width) < kept, np.nan, refit(more))
        units, exact = np.r_[units, more], np.vstack([refit(units), further])
    if not len(units):
        return found
    return accumulate(partial(_replaced, blocks, len(found.units), units, exact))


def _by_share(estimate: Estimate, sampling: Sampling, held: HeldOut) -> Blocks:
    """The leave-one-out values of means: influence over one less the unit's share of its group."""
    groups = np.zeros(len(sampling), np.intp) if sampling.groups is None else sampling.groups
    share = held.people.per_person(sampling.weights) / np.bincount(groups, sampling.weights)[groups]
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
        self._estimate, self._by_row = estimate, sampling.independent
        self.codes = np.arange(len(sampling)) if clusters is None else clusters
        self.people = sampling.people_by_unit(clusters)
        self._known: dict[int, Array] = {}

    def __call__(self, units: Array) -> Array:
        refit, width, known = self._estimate.refit, len(self._estimate.names), self._known
        if refit is None or not len(units):
            return np.empty((0, width))
        # The code -1 leaves nothing out, since a refit may be off by a constant.
        wanted = [unit for unit in (-1, *units.tolist()) if unit not in known]
        step = max(1, _BATCH_CELLS // len(self.codes))
        for start in range(0, len(wanted), step):
            batch = wanted[start : start + step]
            kept = 1.0 - self._by_row.per_person(self.codes == np.c_[batch])
            with np.errstate(all="ignore"):
                known.update(zip(batch, refit(kept, None)[:, :width], strict=True))
        changes = known[-1] - np.array([known[unit] for unit in units.tolist()])
        return self.people.take(units).together(changes.T).T


def _heavy(stepped: Array, people: People) -> Array:
    """The units with a large share of the variance, or all if they are few."""
    single = people.per_person(stepped)
    units = np.argsort(-np.abs(single))[:_MOST_REFITS]
    if people.behind(stepped) <= _MOST_REFITS:
        return units
    return units[single[units] ** 2 > _HEAVY * (stepped @ single)]


def _inflated(
    stepped: Array, plain: Array, refit: _Refitter, column: int, tolerance: float
) -> Array:
    """Refit the units that one step inflates most, until the others can hardly matter.

    Under a loss that is not concave a row's leverage can be near one, and one step then goes
    many times as far as the refit does.
    """
    scale = np.abs(stepped).max()
    squares = refit.people.per_person((stepped / scale) ** 2)
    excess = np.maximum(squares - refit.people.per_person((plain / scale) ** 2), 0.0)
    total, unchecked = squares.sum(), excess.sum()
    if unchecked < total * (1 - tolerance**-2):
        return _NO_UNITS
    order, count = np.argsort(-excess)[:_MOST_REFITS], 0
    while count < len(order) and unchecked > total * _UNCHECKED:
        units = order[count : count + max(_REFITS_AT_A_TIME, count)]
        refitted = refit.people.take(units).per_person((refit(units)[:, column] / scale) ** 2)
        total += np.nansum(refitted - squares[units])
        unchecked, count = unchecked - excess[units].sum(), count + len(units)
    return order[:count]


def _misled(
    steps: Array,
    plain: Array | None,
    refit: _Refitter,
    tolerance: float,
    columns: Array | None = None,
) -> Array:
    """The units whose refits move some value's error by more than the tolerated factor.

    `steps` and the `plain` influence are by unit, for the leading values or for those `columns`.
    """
    found = _NO_UNITS
    for place, stepped in enumerate(steps.T):
        j = place if columns is None else int(columns[place])
        if not (scale := np.abs(stepped).max()) > 0:
            continue
        if plain is None:
            units = _heavy(stepped, refit.people)
        else:
            units = _inflated(stepped, plain[:, place], refit, j, tolerance)
        squares = refit.people.per_person((stepped / scale) ** 2)
        refitted = refit.people.take(units).per_person((refit(units)[:, j] / scale) ** 2)
        change = 1 + np.nansum(refitted - squares[units]) / squares.sum()
        if not tolerance**-2 < change < tolerance**2:
            found = np.union1d(found, units)
    return found


class _Peaks:
    """Each value's longest step, and its unit.

    Values past the reported ones, such as a model's coefficients, are too many to keep by unit or
    to refit for one by one. An overshoot shows all the same, as one step that dwarfs the others.
    """

    def __init__(self, width: int) -> None:
        self._steps, self._units = np.zeros(width), np.zeros(width, dtype=np.intp)

    def watch(self, blocks: Blocks, people: People) -> Blocks:
        """Pass the blocks on, noting their longest steps."""
        for where, values in blocks:
            lengths = people.take(where).per_person(np.abs(values).T)
            rows = lengths.argmax(axis=1)
            longest = lengths[np.arange(len(rows)), rows]
            units = (where.start or 0) + rows if isinstance(where, slice) else where[rows]
            self._units = np.where(longest > self._steps, units, self._units)
            self._steps = np.fmax(longest, self._steps)
            yield where, values

    def overshot(self, estimate: Estimate, variances: Array, refit: _Refitter) -> Array:
        """The further values whose longest step goes far past its refit; a few are tried."""
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(self._steps**2 / variances)
        shares[: estimate.n_reported] = 0.0
        tried, columns = set[int](), []
        for j in np.argsort(-shares)[: np.count_nonzero(shares > _DOMINANT)]:
            unit = self._units[j : j + 1]
            step = self._steps[j] * refit.people.in_row(unit[0])
            plain = estimate.influence(np.flatnonzero(refit.codes == unit))[:, j].sum()
            if step > _OVERSHOOT * abs(plain) and len(tried | {unit[0]}) <= _REFITS_AT_A_TIME:
                tried.add(unit[0])
                if step > estimate.tolerance * abs(refit(unit)[0, j]):
                    columns.append(j)
        return np.array(columns, dtype=np.intp)


def _gathered(blocks: Blocks, n_units: int, columns: Array) -> Array:
    gathered = np.zeros((n_units, len(columns)))
    for where, values in blocks:
        gathered[where] = values[:, columns]
    return gathered


def _replaced(blocks: Callable[[], Blocks], n_units: int, units: Array, exact: Array) -> Blocks:
    """The blocks, with these units' values replaced wherever `exact` has one."""
    place = np.full(n_units, -1)
    place[units] = np.arange(len(units))
    for where, values in blocks():
        known = (place[where] >= 0)[:, None] & np.isfinite(exact)[place[where]]
        yield where, np.where(known, exact[place[where]], values)
