"""Averages of the comparisons, weighted by their cohorts' sizes, with the exact jackknife.

With effects ``a`` and sizes ``S``, an average is ``sum(S a) / sum(S)``. Leaving out a cluster that
holds ``s`` of a size and moves an effect by ``d`` moves the average by
``sum((S - s) d + s (a - average)) / sum(S - s)``. A cluster that is all of a group takes that
comparison with it, so ``s`` is ``S``. If it takes them all, the average has no error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut
from causalcombo.estimators.did.effects import Effects
from causalcombo.estimators.did.pairs import Pairs
from causalcombo.inference import Blocks, ErrorSpec, Estimate, Inference, Sampling, infer


class Way:
    """One way of clustering. Clusters of a single row are worked with as rows, which is quicker."""

    def __init__(self, sampling: Sampling, clusters: Array | None) -> None:
        self.count, self.people = sampling.n_units(clusters), sampling.people_by_unit(clusters)
        self.clusters = None if np.array_equal(clusters, np.arange(len(sampling))) else clusters  # type: ignore[arg-type]
        self.held = HeldOut(None if self.count == len(sampling) else clusters, sampling.independent)

    def codes(self, places: Array) -> Array:
        return places if self.clusters is None else self.clusters[places]

    def sums(self, places: Array, values: Array) -> Array:
        return np.bincount(self.codes(places), values, self.count)

    def lone(self, pairs: Pairs) -> list[int]:
        """The units that are all of one of the groups."""
        if self.held.clusters is None and pairs.dummies.sum(axis=1).min() > 1:
            return []
        codes = self.codes(pairs.places)
        each = (codes[own == 1] for own in pairs.dummies)
        whole = (int(own[0]) for own in each if not np.ptp(own))
        return [unit for unit in whole if self.people.in_row(unit) == 1]


@dataclass(frozen=True, eq=False)
class Prepared:
    """Some `effects` with each row's part in them, and for each way the `lone` and the `held`."""

    effects: Effects
    plain: Array
    lone: list[list[int]]
    held: list[Array]

    @classmethod
    def of(cls, effects: Effects, ways: Sequence[Way], hc3: bool) -> Prepared:
        pairs, parts, whole = effects.pairs, effects.rowwise.parts, slice(None)
        lone = [way.lone(pairs) for way in ways]
        held = [parts(way.held.among(pairs.places))(whole) for way in ways if hc3]
        return cls(effects, parts(None)(whole), lone, held)


class Average:
    """The running sums of one average. `mass` is each row's weight in it, negative for controls."""

    def __init__(self, n_rows: int, ways: Sequence[Way]) -> None:
        self._ways, self._added = ways, list[tuple[float, int, Array, Array, list[list[int]]]]()
        self._plain, self.mass = np.zeros(n_rows), np.zeros(n_rows)
        self._held = [np.zeros(way.count) for way in ways]
        self._size = self._total = self._bias = 0.0

    def add(self, found: Prepared, chosen: list[int]) -> None:
        """Add the effects of the `chosen` periods. Having the same rows, they count as one."""
        effects, pairs = found.effects, found.effects.pairs
        size, count = float(pairs.sizes.sum()), len(chosen)
        value = float(effects.rowwise.values[chosen].mean())
        self._size += count * size
        self._total += count * size * value
        self._bias += size * effects.bias[chosen].sum()
        np.add.at(
            self._plain, pairs.places, size * reduce(np.add, (found.plain[j] for j in chosen))
        )
        np.add.at(self.mass, pairs.places, count * size * effects.mass)
        for k, held in enumerate(found.held):
            way = self._ways[k]
            moved = way.sums(pairs.places, reduce(np.add, (held[j] for j in chosen)))
            moved *= size - way.people.per_person(way.sums(pairs.members, pairs.sizes))
            moved[found.lone[k]] = 0.0
            self._held[k] += moved
        self._added.append((value, count, pairs.members, pairs.sizes, found.lone))

    @property
    def value(self) -> float:
        return self._total / self._size

    @property
    def bias(self) -> float:
        return self._bias / self._size

    def lone(self) -> tuple[int, int] | None:
        """The way and the code of a unit without which there is no average."""
        for k in range(len(self._ways)):
            if units := set.intersection(*(set(lone[k]) for *_, lone in self._added)):
                return k, min(units)
        return None

    def influence(self) -> Array:
        found = self._plain.copy()
        for value, count, members, sizes, _ in self._added:
            found[members] += sizes * (count * (value - self.value))
        return found / self._size

    def left_out(self, k: int) -> Array:
        """The average less that without each unit of the `k`th way."""
        way, moved, left = self._ways[k], self._held[k].copy(), np.zeros(self._ways[k].count)
        for value, count, members, sizes, lone in self._added:
            own = way.sums(members, sizes)
            own[lone[k]] = sizes.sum()
            moved += own * (count * (value - self.value))
            left += count * (sizes.sum() - way.people.per_person(own))
        return np.asarray(np.divide(moved, left, out=np.zeros(way.count), where=left > 0))

    def units(self) -> Array:
        """Kish's count of the treated units and of the controls, in the way that has fewest."""
        everyone, sides = np.arange(len(self.mass)), np.maximum([self.mass, -self.mass], 0.0)
        counts = [[w.people.effective(w.sums(everyone, s)) for s in sides] for w in self._ways]
        return np.asarray(np.min(counts, axis=0))


class Averages(NamedTuple):
    """Some averages, and the effective number of treated units and of controls behind each."""

    inference: Inference
    units: Array


def infer_averages(
    names: Sequence[str], averages: Sequence[Average], sampling: Sampling, errors: ErrorSpec
) -> Averages:
    """Hand some averages to the spine. One that rests on a single unit has NaN for its error."""
    ways = [clusters for _, clusters in sampling.clusterings]

    def leave_out(held: HeldOut) -> Blocks:
        k = next(k for k, clusters in enumerate(ways) if clusters is held.clusters)
        yield slice(None), np.array([each.left_out(k) for each in averages]).T * known

    known = np.array([each.lone() is None for each in averages])
    bias = np.array([[each.bias for each in averages]]) * known
    estimate = Estimate(
        names,
        np.array([each.value for each in averages]),
        (np.array([each.influence() for each in averages]).T * known).__getitem__,
        leave_out,
        outside=bias if bias.any() else None,
        exact=True,
    )
    found = infer(estimate, sampling, errors)
    found = replace(found, cov=np.where(known & known[:, None], found.cov, np.nan))
    units = np.array([each.units() for each in averages])
    if errors.cov_type == "HC3":
        # Welch's count. A few treated units that agree by chance would pass for a precise estimate.
        welch = (1 / units).sum(axis=1) ** 2 / (units**-2 / np.maximum(units - 1, 1e-9)).sum(axis=1)
        most = np.maximum(welch, 1.0)
        found = replace(found, df=np.minimum(found.df, most), most_df=most)
    return Averages(found, units)
