"""Sizes, sums and ranks when a row may stand for several identical people."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array


@dataclass(frozen=True, eq=False)
class People:
    """The identical people in each row. A row's weight is that of them all.

    An estimate needs nothing but those weights. Whatever counts rows, squares a weight or takes a
    quantile asks here. Plain rows have no `counts`, and cost nothing. In every argument the rows
    are the last axis.
    """

    counts: Array | None = None

    @classmethod
    def of(cls, counts: Array) -> People:
        """So many in each row, which are plain rows if none has several."""
        return cls(counts if counts.max() > 1 else None)

    @classmethod
    def joined(cls, parts: Sequence[People], lengths: Sequence[int]) -> People:
        """Those of several samples' rows, end to end."""
        if all(part.one_each for part in parts):
            return ONE_EACH
        return cls(np.concatenate([p.each(n) for p, n in zip(parts, lengths, strict=True)]))

    @property
    def one_each(self) -> bool:
        """Whether these are plain rows."""
        return self.counts is None

    @property
    def per_row(self) -> float:
        """How many there are in the average row."""
        return 1.0 if self.counts is None else float(self.counts.mean())

    def take(self, rows: slice | Array) -> People:
        """Those of some rows."""
        return self if self.counts is None else People(self.counts[rows])

    def each(self, n_rows: int) -> Array:
        """How many there are in each row."""
        return np.ones(n_rows, np.int64) if self.counts is None else self.counts

    def in_row(self, row: int) -> float:
        """How many there are in one row."""
        return 1 if self.counts is None else self.counts[row]

    def behind(self, values: Array) -> int:
        """How many there are in all rows, of which `values` has one entry each."""
        return len(values) if self.counts is None else int(self.counts.sum())

    def count(self, marked: Array) -> int:
        """How many there are in the marked rows."""
        return int(np.count_nonzero(marked) if self.counts is None else self.counts[marked].sum())

    def by(self, codes: Array, marked: Array | None = None) -> Array:
        """How many there are with each code from 0, in all rows or in the marked ones."""
        sizes = self.counts if marked is None else self.together(marked)
        return np.bincount(codes, sizes).astype(np.int64)

    def per_person(self, totals: Array) -> Array:
        """One person's part of each row's total."""
        return totals if self.counts is None else totals / self.counts

    def together(self, values: Array) -> Array:
        """Each row's total, from one person's value."""
        return values if self.counts is None else values * self.counts

    def squares(self, totals: Array) -> float:
        """The sum over people of the square of each one's part, such as of a weight."""
        return float(totals @ self.per_person(totals))

    def effective(self, weights: Array) -> float:
        """Kish's effective number."""
        return float(weights.sum() ** 2 / (weights @ self.per_person(weights)))

    def mean(self, values: Array) -> Array:
        """The mean over people, without sampling weights."""
        return np.asarray(np.average(values, -1, self.counts))

    def rows_at(self, ranks: Array | int) -> Array:
        """The row of the person at each whole rank from 0, when the rows stand as they do."""
        return np.asarray(
            ranks if self.counts is None else self.counts.cumsum().searchsorted(ranks, "right")
        )

    def picked(self, rows: Array, most: int, rng: np.random.Generator) -> Array:
        """The rows of at most so many people, who are drawn from these `rows` in random order."""
        own = self.take(rows)
        total = own.behind(rows)
        return np.asarray(rows[own.rows_at(rng.choice(total, min(most, total), replace=False))])

    def at_ranks(self, values: Array, ranks: Array) -> Array:
        """The people's sorted values at these ranks from 0, joined by straight lines."""
        if self.counts is None:
            return np.asarray(np.interp(ranks, np.arange(len(values)), np.sort(values)))
        order, whole = np.argsort(values), np.floor(ranks)
        rows = self.take(order).rows_at(np.array([whole, whole + 1]))
        below, above = values[order[np.minimum(rows, len(order) - 1)]]
        return np.asarray(below + (ranks - whole) * (above - below))

    def quantiles(self, values: Array, levels: Array) -> Array:
        """``numpy.quantile`` of the people's values."""
        if self.counts is None:
            return np.asarray(np.quantile(values, levels))
        return self.at_ranks(values, levels * (self.counts.sum() - 1))


ONE_EACH = People()
