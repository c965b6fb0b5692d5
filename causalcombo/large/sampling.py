"""A sample that the rows' values and the seed alone decide, whatever their order or partitions.

A first reading takes a census of hashes, and a second draws. Each row is drawn with a known
chance, which is higher in a rare group. *Witnesses* are drawn for certain: in each group, rows of
two units of every level, and the least and the greatest of each column. So the sample has every
level, the ends of every spline, and any value that is out of range.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inference import Units
from causalcombo.inputs.frames.columns import OBJECT, distinct
from causalcombo.inputs.frames.lookup import get_column
from causalcombo.inputs.frames.orders import from_partitions, order_of
from causalcombo.large.engines import Scan, Tally

_MOST_CLUSTERS = 2**17
_MOST_WITNESSES = 1000  # levels by groups
_MOST_GROUPS = 8
#: So many least hashes tell the number of distinct rows to within 3%.
_SKETCH = 1024
# Models are scored on the rows that taught them too, so those must be a small part of all.
_MOST_DRAWN = 0.25
_LEAST_FOR_A_GROUP = 0.2
_FEWEST, _SMALL_GROUP = 500, 100
_WHOLE_NUMBER = r"(0|-?[1-9][0-9]{0,17})(\.0*)?"


def _mixed(hashes: Array, more: Array | np.uint64) -> Array:
    """Two hashes as one, by the last steps of Steele, Lea and Flood's SplitMix."""
    mixed = hashes ^ more
    mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(31)
    mixed *= np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> np.uint64(29)
    return np.asarray(mixed)


def hashed(series: pd.Series, name: str) -> Array:
    """A hash of each value, the same whatever dtype its block came in."""
    return _mixed(_bits(series, name), np.uint64(0x9E3779B97F4A7C15))


def _bits(series: pd.Series, name: str) -> Array:
    if series.dtype.kind in "biuf":
        numbers = series.to_numpy(float, na_value=np.nan) + 0.0
        numbers[np.isnan(numbers)] = np.nan
        bits = numbers.view(np.uint64)
        if series.dtype.kind in "iu" and (long := np.abs(numbers) >= 2**53).any():
            bits[long] = series[long].to_numpy(f"{series.dtype.kind}8").view(np.uint64)
        return np.asarray(bits)
    codes, values = distinct(series, name)
    if pd.api.types.infer_dtype(values) != "string" and all(isinstance(v, Real) for v in values):
        found = _bits(pd.Series(values, dtype=None if values else float), name)
    else:
        texts = pd.Series([str(value).strip() for value in values], dtype="string")
        found = pd.util.hash_array(texts.to_numpy(OBJECT), categorize=False)
        # As a label, "17" is 17, which another block may hold as a number.
        if (whole := texts.str.fullmatch(_WHOLE_NUMBER).to_numpy(bool)).any():
            numbers = texts[whole].str.replace(r"\.0*", "", regex=True).astype("int64")
            found[whole] = _bits(numbers, name)
    return np.asarray(np.append(found, np.array(np.nan).view(np.uint64))[codes])


def _by_unit(ranks: Array, clusters: Array | None) -> Array:
    """Other hashes of the rows, by which witnesses are chosen, and which go by cluster first."""
    order, low = _mixed(ranks, np.uint64(1)), np.uint64(2**32 - 1)
    return order if clusters is None else (clusters & ~low) | (order & low)


@dataclass(eq=False)
class Least:
    """The least and the greatest of the `ranks` for each of some distinct `keys`, in two rows.

    The keys are None if they were over `most`.
    """

    keys: Array | None
    ranks: Array
    most: int

    @classmethod
    def of(cls, keys: Array, ranks: Array, most: int) -> Least:
        codes, found = pd.factorize(keys)
        if len(found) > most:
            return cls(None, np.empty((2, 0), np.uint64), most)
        ends = np.tile(np.array([[2**64 - 1], [0]], np.uint64), len(found))
        np.minimum.at(ends[0], codes, ranks)
        np.maximum.at(ends[1], codes, ranks)
        return cls(found, ends, most)

    def __add__(self, other: Least) -> Least:
        if self.keys is None or other.keys is None:
            return Least(None, self.ranks[:, :0], self.most)
        keys, ranks = np.r_[self.keys, other.keys], np.hstack([self.ranks, other.ranks])
        return self.of(np.tile(keys, 2), ranks.ravel(), self.most)


@dataclass(eq=False)
class Slots:
    """How many rows fell into each of `size` slots, from a list of those that are `taken`."""

    size: int
    taken: Array

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.taken, minlength=self.size)

    def __iadd__(self, other: Slots) -> Self:
        if "counts" in vars(other):
            self.counts[:] += other.counts
        else:
            np.add.at(self.counts, other.taken, 1)
        return self


@dataclass(eq=False)
class Lowest:
    """The lowest `count` of some distinct `items`."""

    items: list[Any]
    count: int = 1

    def __iadd__(self, other: Lowest) -> Self:
        self.items = sorted({*self.items, *other.items})[: self.count]
        return self


@dataclass(frozen=True, eq=False)
class Sampler:
    """How to draw about `size` rows.

    `usable` gives a block's complete rows with the hashes of their groups and any clusters. The
    `columns` tell rows apart, and each of the `crossed` sets of them has witnesses.
    """

    usable: Callable[[pd.DataFrame], tuple[pd.DataFrame, Array, Array | None]]
    columns: Sequence[str]
    crossed: Sequence[Sequence[str]]
    size: int
    seed: int

    def _hashes(self, block: pd.DataFrame) -> tuple[dict[str, Array], Array]:
        each = {name: _bits(get_column(block, name, "data"), name) for name in self.columns}
        start = _mixed(np.array([self.seed % 2**64], np.uint64), np.uint64(1))
        return each, reduce(_mixed, each.values(), start)

    def _slots(self, ranks: Array) -> Array:
        return (ranks % np.uint64(self.size)).astype(np.intp)

    def _count(self, block: pd.DataFrame) -> Tally:
        block, groups, clusters = self.usable(block)
        if not len(block):
            return {}
        each, ranks = self._hashes(block)
        found: Tally = {"slots": Slots(self.size, self._slots(ranks))}
        found |= {"groups": {}, "witnesses": {}, "ends": {}}
        order, numeric = _by_unit(ranks, clusters), {}
        for name in (name for name in self.columns if block[name].dtype.kind in "iuf"):
            numeric[name] = block[name].to_numpy(float, na_value=np.nan)
        for group in np.sort(pd.unique(groups))[:_MOST_GROUPS]:
            own = ranks[members := np.flatnonzero(groups == group)]
            least = own[own < 2.0**64 * 2 * _SKETCH / len(own)] if len(own) > 4 * _SKETCH else own
            least = np.sort(least if len(least := pd.unique(least)) >= _SKETCH else pd.unique(own))
            found["groups"][group] = {0: len(own), 1: Lowest(least[:_SKETCH].tolist(), _SKETCH)}
            for name, column in numeric.items():
                values = column.take(members)
                for sign, end in ((1, np.fmin.reduce(values)), (-1, np.fmax.reduce(values))):
                    if end == end:
                        first = order[members[values == end]].min()
                        found["ends"][group, name, sign] = Lowest([(sign * end, first)])
        for names in [(), *self.crossed]:
            # The first rows of a continuous column show that it has too many values.
            for rows in (slice(2 * _MOST_WITNESSES), slice(None)):
                cells = reduce(_mixed, (each[name][rows] for name in names), groups[rows])
                seen = found["witnesses"][tuple(names)] = Least.of(
                    cells, order[rows], _MOST_WITNESSES
                )
                if seen.keys is None:
                    break
        if clusters is not None:
            found["clusters"] = Least.of(clusters, ranks, _MOST_CLUSTERS)
        return found

    def _draw(self, chances: Chances, block: pd.DataFrame) -> Tally:
        block, groups, clusters = self.usable(block)
        if not len(block):
            return {}
        ranks = self._hashes(block)[1]
        share, chance = chances(groups, self._slots(ranks))
        chance[pd.Series(_by_unit(ranks, clusters)).isin(chances.witnesses).to_numpy()] = 1.0
        rows = np.flatnonzero(ranks <= chance * 2.0**64)
        _, first, copies = np.unique(ranks[rows], return_index=True, return_counts=True)
        rows = rows[first]
        facts = ranks[rows], copies, share[rows], chance[rows]
        part = pd.DataFrame({name: get_column(block, name, "data").iloc[rows] for name in block})
        kinds = {n: c for n, c in part.items() if isinstance(c.dtype, pd.CategoricalDtype)}
        orders = {name: [(order_of(c), bool(c.cat.ordered))] for name, c in kinds.items()}
        part = part.astype(dict.fromkeys(kinds, OBJECT))
        return {"parts": [(part, *facts)] * bool(len(rows)), "orders": orders}

    def __call__(self, scan: Scan, columns: Sequence[str]) -> Drawn:
        """Draw rows with these `columns`."""
        census = scan(self._count, columns, "Counting")
        if not census:
            lacking = "rows" if not scan.seen[None] else "row with all of its values and a weight"
            raise DataError(f"{scan.label} has no {lacking}.")
        found = scan(partial(self._draw, Chances.of(census, self.size)), columns, "Sampling")
        parts, *facts = zip(*found["parts"], strict=True)
        ranks, copies, shares, chances = map(np.concatenate, facts)
        _, first, same = np.unique(ranks, return_index=True, return_inverse=True)
        copies = np.bincount(same, copies)
        times = np.maximum(np.rint(copies * shares[first]), copies.clip(max=2)).astype(np.intp)
        frame = pd.concat(parts, ignore_index=True).iloc[first.repeat(times)]
        frame = frame.reset_index(drop=True)
        for name, seen in found["orders"].items():
            declared = pd.CategoricalDtype(*max(seen, key=lambda own: len(own[0])))
            declared = scan.frame.dtypes.rename(str)[name] if scan.in_dask else declared
            if isinstance(declared, pd.CategoricalDtype):
                frame[name] = from_partitions(
                    frame[name], {o for o, _ in seen}, declared, scan.frame
                )
        units = None
        if (clusters := census.get("clusters")) is not None:
            keys = clusters.keys
            units = Units(ranks[:0], _MOST_CLUSTERS) if keys is None else Units(np.sort(keys))
        return Drawn(frame, (copies / chances[first] / times).repeat(times), units)


@dataclass(frozen=True, eq=False)
class Drawn:
    """The sample, the rows that each of its own stands for, and all the frame's clusters."""

    frame: pd.DataFrame
    stands_for: Array
    clusters: Units | None


@dataclass(frozen=True, eq=False)
class Chances:
    """For each of the `groups`, the share of its rows to draw and that of its distinct rows.

    Identical rows are drawn together or not at all. Where a slot of hashes holds far more rows than
    others do, they are `copies` of one, whose chance rises with their number.
    """

    groups: Array
    shares: Array
    least: Array
    copies: Array
    witnesses: Array

    @classmethod
    def of(cls, census: Tally, size: int) -> Chances:
        groups = np.array(sorted(census["groups"]), np.uint64)
        rows = np.array([census["groups"][group][0] for group in groups], float)
        sketches = [census["groups"][group][1].items for group in groups]
        kinds = [
            len(own) if len(own) < _SKETCH else 2.0**64 * _SKETCH / own[-1] for own in sketches
        ]
        size = int(min(size, max(_MOST_DRAWN * rows.sum(), _FEWEST)))
        rare = np.minimum(_LEAST_FOR_A_GROUP * size / rows, _MOST_DRAWN).clip(_SMALL_GROUP / rows)
        shares = np.maximum(size / rows.sum(), rare).clip(max=1.0)
        # Without copies, the sketch's noise would only make the chances uneven.
        least = np.where(kinds < 0.85 * rows, shares * rows / kinds, shares)
        usual = np.median(slots := census["slots"].counts)
        copies = np.where(slots > usual + 6 * np.sqrt(usual) + 6, slots - usual, 1.0)
        witnesses = [own.ranks.ravel() for own in census["witnesses"].values()]
        ends = np.array([own.items[0][1] for own in census["ends"].values()], np.uint64)
        return cls(groups, shares, least, copies, np.concatenate([*witnesses, ends]))

    def __call__(self, groups: Array, slots: Array) -> tuple[Array, Array]:
        places = self.groups.searchsorted(groups).clip(max=len(self.groups) - 1)
        shares = self.shares[places]
        return shares, np.maximum(self.least[places], shares * self.copies[slots]).clip(max=1.0)
