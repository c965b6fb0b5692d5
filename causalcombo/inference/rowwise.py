"""Estimates whose influence values are read a block of rows at a time, and so can be composed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.engine.regression import HeldOut
from causalcombo.inference.estimate import Blocks, Estimate, Index, unit_sums

#: Gives some values for any of the rows, which are the last axis.
ByRow: TypeAlias = Callable[[Index], Array]


def by_row(values: Array) -> ByRow:
    """The same for values that are at hand."""
    return partial(_take, values)


def _take(values: Array, rows: Index) -> Array:
    return values[..., rows]


def among_rows(values: ByRow, kept: Array) -> ByRow:
    """The same values on some of the rows."""
    return lambda rows: values(kept[rows])


def blocks_of(values: ByRow, n_rows: int, least: int = 0) -> list[slice]:
    """Cut the rows so that a block of `values` stays in cache, but has at `least` so many."""
    width = values(slice(1)).size
    return list(row_blocks(n_rows, width, max(2**17, least * width)))


def column_of(values: ByRow, column: int, n_rows: int) -> Array:
    """One of the `values`, for all rows."""
    return np.concatenate([values(rows)[column] for rows in blocks_of(values, n_rows)])


def weighted_sums(values: ByRow, weights: Array) -> Array:
    """``values @ weights``, where `weights` has the rows as its first axis."""
    return np.asarray(sum(values(rows) @ weights[rows] for rows in blocks_of(values, len(weights))))


@dataclass(frozen=True, eq=False)
class Rowwise:
    """Some `values`, and each row's part in their errors.

    ``parts(None)`` gives the influence values, with shape (values, rows). Given a `HeldOut`, it
    gives values whose sum within each unit is the effect of leaving that unit out.
    """

    values: Array
    parts: Callable[[HeldOut | None], ByRow]

    @classmethod
    def stack(cls, each: Sequence[Rowwise]) -> Rowwise:
        """The values of several, end to end."""

        def parts(held: HeldOut | None) -> ByRow:
            own = [one.parts(held) for one in each]
            return lambda rows: np.concatenate([part(rows) for part in own])

        return cls(np.concatenate([one.values for one in each]), parts)

    def transform(self, values: Array, jacobian: Array) -> Rowwise:
        """Smooth functions of the values, from their own values and derivatives."""

        def parts(held: HeldOut | None) -> ByRow:
            own = self.parts(held)
            return lambda rows: jacobian @ own(rows)

        return Rowwise(values, parts)

    def estimate(self, names: Sequence[str], n_rows: int) -> Estimate:
        """The same for the spine."""
        plain = self.parts(None)
        # The spine may pass over the units more than once.
        known: dict[HeldOut, ByRow] = {}

        def leave_out(held: HeldOut) -> Blocks:
            own = known[held] = known.get(held) or self.parts(held)
            return unit_sums(lambda rows: own(rows).T, n_rows, len(names), held.clusters)

        return Estimate(names, self.values, lambda rows: plain(rows).T, leave_out)
