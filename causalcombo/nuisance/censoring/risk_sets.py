"""Sums over the rows that are at risk of censoring, in time linear in the rows."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from causalcombo.engine.linalg import Array, sums_by


class RiskSets:
    """Puts each row in a slot: that of the first censoring time that it does not outlast.

    Each stratum has a slot for each of its censoring times, in order, and a last one for the rows
    that outlast them all. An event comes before a censoring at its own time, so its row is not at
    risk there. In every array the rows or the slots are the last axis.
    """

    def __init__(self, time: Array, censored: Array, strata: Array) -> None:
        self.slots, edges = np.empty(len(time), np.intp), [0]
        for stratum in np.unique(strata):
            own = strata == stratum
            times = np.unique(time[own & censored])
            self.slots[own] = edges[-1] + times.searchsorted(time[own])
            edges.append(edges[-1] + len(times) + 1)
        self.size, self._strata = edges[-1], [slice(*pair) for pair in pairwise(edges)]
        #: The last slot of each row's stratum.
        self.ends = np.repeat(edges[1:], np.diff(edges))[self.slots] - 1

    def totals(self, values: Array, rows: slice | Array = slice(None)) -> Array:
        """The sum in each slot of the `values` of some `rows`."""
        return sums_by(self.slots[rows], values, self.size)

    def before(self, by_slot: Array) -> Array:
        """The sum over the earlier slots of each slot's stratum."""
        sums = np.zeros_like(by_slot)
        for own in self._strata:
            np.cumsum(by_slot[..., own][..., :-1], axis=-1, out=sums[..., own][..., 1:])
        return sums

    def after(self, by_slot: Array) -> Array:
        """The sum over the later ones, whose rows outlast the slot's time."""
        sums = np.zeros_like(by_slot)
        for own in self._strata:
            np.cumsum(by_slot[..., own][..., :0:-1], axis=-1, out=sums[..., own][..., -2::-1])
        return sums

    def at(self, by_slot: Array, rows: slice | Array = slice(None)) -> Array:
        """The value in the slot of each of some `rows`."""
        return by_slot.take(self.slots[rows], axis=-1)


class WithinUnits:
    """Sums over the rows that share a row's cluster and stratum. Without clusters it is alone."""

    def __init__(self, sets: RiskSets, clusters: Array | None) -> None:
        self._clusters = clusters
        if clusters is not None:
            start = clusters.astype(np.int64) * sets.size
            _, heads, self._cell = np.unique(start + sets.slots, True, True)
            units = (start + sets.ends)[heads]
            self._first, self._end = (units.searchsorted(units, s) for s in ("left", "right"))  # type: ignore[call-overload]

    def split(self, values: Array) -> tuple[Array | float, Array, Array | float]:
        """Their sums in earlier slots than the row's, in its own, and in later ones."""
        if self._clusters is None:
            return 0.0, values, 0.0
        own = np.bincount(self._cell, values)
        running = np.r_[0.0, own.cumsum()]
        earlier, later = running[:-1] - running[self._first], running[self._end] - running[1:]
        return earlier[self._cell], own[self._cell], later[self._cell]

    def whole(self, values: Array) -> Array:
        """The sum of each of some columns over the row's whole cluster."""
        if (clusters := self._clusters) is None:
            return values
        return np.reshape([np.bincount(clusters, row)[clusters] for row in values], values.shape)
