"""Which of the caller's rows a fit used, and the way between them and the fitted rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, among
from causalcombo.engine.people import ONE_EACH, People


@dataclass(frozen=True)
class Rows:
    """The caller's rows that are `used`. A cell of a table may be fitted as several rows.

    Attributes
    ----------
    used
        A mask; or for one of several groups their positions, so that it holds nothing as long
        as the frame.
    members
        For a table of cells, which of the kept cells each fitted row belongs to.
    people
        The identical people in each fitted row.
    averaged
        The table's columns that hold means.
    moments, parts
        If cells were split by their outcome: its mean and standard deviation in each of the
        caller's rows, and each fitted row's part of its cell.
    gaps
        Lists the columns that rows were dropped for.
    """

    index: pd.Index
    used: Array
    n_missing: int = 0
    n_zero_weight: int = 0
    members: Array | None = None
    people: People = ONE_EACH
    averaged: tuple[str, ...] = ()
    moments: Array | None = None
    parts: Array | None = None
    gaps: str = ""

    def __len__(self) -> int:
        """The number of fitted rows."""
        return self.n_kept if self.members is None else len(self.members)

    @property
    def kept(self) -> Array:
        """Marks the used rows among all the caller's."""
        if self.used.dtype == bool:
            return self.used
        kept = np.zeros(len(self.index), dtype=bool)
        kept[self.used] = True
        return kept

    @property
    def n_kept(self) -> int:
        return int(np.count_nonzero(self.used)) if self.used.dtype == bool else len(self.used)

    @property
    def kept_positions(self) -> Array:
        return np.flatnonzero(self.used) if self.used.dtype == bool else self.used

    @property
    def nobs(self) -> int:
        """The number of people."""
        return len(self) if self.members is None else self.people.behind(self.members)

    @property
    def positions(self) -> Array:
        """Where each fitted row stands among all the caller's."""
        kept = self.kept_positions
        return kept if self.members is None else kept[self.members]

    @property
    def whole(self) -> Rows:
        """The same with each cell as one fitted row."""
        if self.members is None:
            return self
        sizes = self.people.by(self.members)
        return replace(
            self, members=np.arange(len(sizes)), people=People(sizes), moments=None, parts=None
        )

    def count(self, marked: Array) -> int:
        """The number of people in the marked fitted rows."""
        return self.people.count(marked)

    def select(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame's row for each fitted row."""
        everyone = self.members is None and self.n_kept == len(self.index)
        return frame if everyone else frame.iloc[self.positions]

    def take(self, rows: Array, people: People | None = None) -> Rows:
        """Some fitted rows, in order. They may repeat, if these `people` share out their own."""
        positions = self.positions[rows]
        used, members = np.unique(positions, return_inverse=True)
        if self.members is None:
            return replace(self, used=used)
        people = people or self.people.take(rows)
        return replace(
            self,
            used=used,
            members=members,
            people=People.of(people.each(len(members))),
            parts=among(self.parts, rows),
        )

    def gather(self, values: Array, *, total: bool = False) -> Array:
        """Values of the fitted rows for each kept row: a cell has its people's mean, or `total`."""
        if self.members is None:
            return values
        shares: Any = 1.0
        if not total:
            heads = np.unique(self.members, return_index=True)[1]
            if np.array_equal(values, values[heads][self.members]):
                return values[heads]
            shares = self.people.each(len(self)) / self.people.by(self.members)[self.members]
        sums = np.zeros((self.n_kept, *values.shape[1:]))
        np.add.at(sums, self.members, (values.T * shares).T)
        return sums

    def expand(self, values: Array, *, total: bool = False) -> Array:
        """The same among all rows, with NaN for those that were not kept."""
        full = np.full((len(self.index), *values.shape[1:]), np.nan)
        full[self.used] = self.gather(values, total=total)
        return full

    def series(self, values: Array, name: str) -> pd.Series:
        """Values of the fitted rows as a Series on the caller's index."""
        return pd.Series(self.expand(values), index=self.index.copy(), name=name)
