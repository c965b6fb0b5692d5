"""Enough about a frame's values to tell later whether another fit used the same rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.inputs import Sample
from causalcombo.inputs.frames.columns import OBJECT, clean_label

# Rows are picked by their label, so that slices and shuffles pick the same; and by their position.
_BY_LABEL, _HEAD, _SPREAD = 4096, 256, 256
_WITNESSES = 4
_MIXER = np.uint64(0x9E3779B97F4A7C15)
# A column with more values, or more changes of value, does not agree in two frames by chance.
_TELLING_VALUES, _TELLING_CHANGES = 10, 40


def _mixed(bits: Array) -> Array:
    bits = (bits ^ (bits >> np.uint64(32))) * _MIXER
    return np.asarray((bits ^ (bits >> np.uint64(32))) * _MIXER)


def _picked(index: pd.Index) -> Array:
    if (size := len(index)) <= _BY_LABEL:
        return np.arange(size)
    if pd.api.types.is_integer_dtype(index) and not index.hasnans:
        bits = index.to_numpy(np.int64).view(np.uint64)
    else:
        bits = pd.util.hash_pandas_object(index, categorize=False).to_numpy()
    limit, blocks = 2**24 * _BY_LABEL / size, row_blocks(size, 8)
    picked = np.concatenate([_mixed(bits[rows]) >> np.uint64(40) < limit for rows in blocks])
    picked[:_HEAD] = picked[:: size // _SPREAD] = True
    return np.flatnonzero(picked)


def _hashed(column: pd.Series, rows: Array) -> Array:
    """Four bytes for each value, whatever type holds it. A missing value gives zero."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        numbers = column.to_numpy()[rows].astype(np.float64)
    else:
        codes, found = pd.factorize(column.iloc[rows])
        labels = [clean_label(value) for value in found]
        texts = pd.util.hash_array(np.array(list(map(str, labels)), OBJECT), categorize=False)
        each = [v if isinstance(v, int | float) else t for v, t in zip(labels, texts, strict=True)]
        numbers = np.array([*each, np.nan], dtype=np.float64)[codes]
    bits = _mixed((numbers + 0.0).view(np.uint64) + _MIXER) >> np.uint64(32)
    return np.where(np.isnan(numbers), 0, bits).astype(np.uint32)


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """Hashes of some rows of a frame, at `positions`, whether or not the fit kept them.

    `columns` are those that it measured, and `witnesses` are a few others. For a table of cells
    it has their `people` too.
    """

    index: pd.Index
    positions: Array
    columns: Mapping[str, Array]
    witnesses: Mapping[str, Array]
    people: People = ONE_EACH

    @classmethod
    def of(cls, sample: Sample) -> Fingerprint:
        """The groups of one call share theirs."""
        return sample.whole.shared.once("fingerprint", lambda: cls._taken(sample))

    @classmethod
    def _taken(cls, sample: Sample) -> Fingerprint:
        frame, whole, rows = sample.frame, sample.whole, _picked(sample.frame.index)
        columns = {name: _hashed(column, rows) for name, column in whole.measured.items()}
        others = [
            name
            for name, kind in frame.dtypes.items()
            if kind.kind in "fiu" and name not in columns and name not in sample.used
        ]
        others = others[:_WITNESSES] if frame.columns.is_unique and whole.people.one_each else []
        witnesses = {name: _hashed(frame[name], rows) for name in others}
        return cls(frame.index, rows, columns, witnesses, whole.people.take(rows))

    def __reduce__(self) -> tuple[Any, ...]:
        # A hash can be guessed back, and a pickle holds nothing of the columns that were not used.
        return Fingerprint, (self.index, self.positions, self.columns, {}, self.people)

    @cached_property
    def _all(self) -> dict[str, Array]:
        return {**self.witnesses, **self.columns}

    @cached_property
    def _patterned(self) -> set[str]:
        """The columns that repeat a pattern or count the rows, as they may in any study."""
        size, found = min(len(self.positions), _HEAD), set()
        numbers = _hashed(pd.Series(np.arange(size + 1)), np.arange(size + 1))
        for name, column in self._all.items():
            head = column[:size]
            steps = np.flatnonzero(head[1 : size // 2] == head[0]) + 1
            if any(np.array_equal(head, own) for own in (numbers[1:], numbers[:-1])) or any(
                np.array_equal(head[step:], head[:-step]) for step in steps
            ):
                found.add(name)
        return found

    def _telling(self, name: str, rows: Array | slice = slice(None)) -> bool:
        """Whether a column is too irregular to be the same in two studies by their design."""
        values = self._all[name][rows]
        return name not in self._patterned and bool(
            np.count_nonzero(values[1:] != values[:-1]) > _TELLING_CHANGES
            or len(np.unique(values)) > _TELLING_VALUES
        )

    def same_frame(self, other: Fingerprint) -> bool:
        if self is other:
            return True
        return self.index.equals(other.index) and bool(self.same_rows(other))

    def by_label(self, other: Fingerprint) -> tuple[Array, Array]:
        """Where the rows stand in each that have the same label."""
        if self.index.equals(other.index):
            return self.by_position(other)
        labels = [each.index[each.positions].to_flat_index() for each in (self, other)]
        codes = pd.factorize(labels[0].append(labels[1]), use_na_sentinel=False)[0]
        return self._common(codes[: len(labels[0])], codes[len(labels[0]) :])

    def by_position(self, other: Fingerprint) -> tuple[Array, Array]:
        """The same for the same position, if the frames are equally long."""
        alike = len(self.index) == len(other.index)
        return self._common(self.positions, other.positions if alike else other.positions[:0])

    @staticmethod
    def _common(mine: Array, theirs: Array) -> tuple[Array, Array]:
        found = np.intersect1d(mine, theirs, return_indices=True)
        return found[1], found[2]

    def same_rows(self, other: Fingerprint) -> bool | None:
        """Whether the rows with one label are the same people; None if nothing can be compared.

        All the columns that both hold must agree there. Half are enough if one of those is too
        irregular to agree by design, as when an outcome was changed between the fits.
        """
        mine, theirs = self.by_label(other)
        if not len(mine):
            return None
        sizes = self.people.take(mine).each(len(mine)), other.people.take(theirs).each(len(mine))
        if not np.array_equal(*sizes):
            return False
        agreeing, differing, telling = 0, 0, False
        for name in self._all.keys() & other._all.keys():
            left, right = self._all[name][mine], other._all[name][theirs]
            known = (left > 0) & (right > 0)
            if not np.array_equal(left[known], right[known]):
                differing += 1
            elif known.any() and np.ptp(left[known]):
                agreeing += 1
                telling |= self._telling(name, mine[known]) and other._telling(name, theirs[known])
        if not self.people.one_each:
            # Cells agree by design, so any difference counts.
            return not differing
        return telling and agreeing >= differing if differing else bool(agreeing) or None

    def beyond_chance(
        self, other: Fingerprint, names: tuple[str, str], mine: Array, theirs: Array
    ) -> tuple[float, float]:
        """By what share of these pairs two columns agree beyond chance, and its error by chance."""
        left, right = self.columns[names[0]][mine], other.columns[names[1]][theirs]
        chance = _crossing(left, np.sort(right)) / len(left) ** 2
        return float(np.mean(left == right) - chance), (chance * (1 - chance) / len(left)) ** 0.5

    def resembles(self, other: Fingerprint, mine: Array, theirs: Array) -> bool:
        """Whether any column agrees in these pairs far more often than chance would have it."""
        names = self.columns.keys() & other.columns.keys() if len(mine) else ()
        found = (self.beyond_chance(other, (name, name), mine, theirs) for name in names)
        return any(excess > 4 * noise + 2 / len(mine) for excess, noise in found)

    def _keys(self, names: tuple[str, ...]) -> tuple[Array, float]:
        """A sorted hash of each row in these columns, and the share of pairs that are equal."""
        key = np.zeros(len(self.positions), dtype=np.uint64)
        for name in names:
            key = _mixed(key + self.columns[name])
        key.sort()
        return key, (_crossing(key, key) - len(key)) / max(len(key) * (len(key) - 1), 1)

    def shares_people(self, other: Fingerprint, names: Collection[str] = ()) -> bool | None:
        """Whether rows of one recur in the other, under any labels; None if that cannot be seen.

        Rows are compared in the columns with these `names`, by default all that both measured.
        """
        names = sorted(names or self.columns.keys() & other.columns.keys())
        if not self.people.one_each or not other.people.one_each:
            return None
        if not any(self._telling(name) and other._telling(name) for name in names):
            return None
        keys, shares = zip(*(each._keys(tuple(names)) for each in (self, other)), strict=True)
        chance = max(shares) * len(keys[0]) * len(keys[1])
        if _crossing(*keys) > 2 * chance + 6 * np.sqrt(chance) + 8:
            return True
        # With all rows in common, this many would have been picked in both.
        expected = len(keys[0]) * len(keys[1]) / max(len(self.index), len(other.index))
        return False if expected > 10 * (chance + 8) else None


def _crossing(left: Array, right: Array) -> int:
    """The number of equal pairs of one value from each; `right` is sorted."""
    return int((right.searchsorted(left, "right") - right.searchsorted(left, "left")).sum())
