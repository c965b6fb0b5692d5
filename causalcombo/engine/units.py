"""Each row's or cluster's own block of a span's projections, with which it is left out.

Write ``H`` for the projection on what the covariates leave of the instruments, ``M`` for the
residual maker of both, and ``M0`` for that of the covariates alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from causalcombo.engine.absorb import Span
from causalcombo.engine.linalg import Array, equal_sized_clusters
from causalcombo.engine.people import People
from causalcombo.engine.regression import HeldOut

#: Added to a block before it is inverted. It is singular if the unit alone sets a coefficient.
RIDGE = 1e-8
_BATCH_WIDTH = 64


class Units(Protocol):
    """Some units. Values have the shape (functions, rows), and only these units' rows."""

    def own(self, values: Array) -> Array:
        """Multiply by each unit's block of ``H``."""

    def held_out(self, values: Array, *, instruments: bool = True) -> Array:
        """Divide by its block of ``M``, or of ``M0``: residuals become those of fits without it."""


class _Rows:
    def __init__(self, span: Span, people: People) -> None:
        self._covariates, self._instruments = people.per_person(span.leverages)

    def own(self, values: Array) -> Array:
        return np.asarray(values * self._instruments)

    def held_out(self, values: Array, *, instruments: bool = True) -> Array:
        return np.asarray(values / (1 + RIDGE - self._covariates - instruments * self._instruments))


class _Clusters:
    """Clusters of one size, whose `rows` have the shape (clusters, size)."""

    def __init__(self, span: Span, rows: Array) -> None:
        self._span, self._rows = span, rows
        self._columns = span.rows(rows.ravel()).reshape(*rows.shape, -1)
        self.instruments = self._columns[..., span.n_covariates :]

    def stacked(self, values: Array) -> Array:
        return values.T.reshape(*self._rows.shape, -1)

    def own(self, values: Array) -> Array:
        z = self.instruments
        return np.asarray(z @ (z.swapaxes(1, 2) @ self.stacked(values))).reshape(-1, len(values)).T

    @cached_property
    def _cells(self) -> tuple[Any, Array]:
        """Each cluster's part of each level of the largest factor, and how `_root` stretches it."""
        from scipy.sparse import csr_array

        codes, entries = self._span.codes[self._rows], self._span.entries[self._rows].ravel()
        crossed = codes + (codes.max() + 1) * np.arange(len(codes))[:, None]
        cells = np.unique(crossed.ravel(), return_inverse=True)[1]
        shares = np.bincount(cells, entries**2)
        # Nothing that is asked about has a part along a level that lies within the cluster.
        stretch = (1 / np.sqrt(np.where(shares < 1 - RIDGE, 1 - shares, 1.0)) - 1) / shares
        return csr_array((entries, cells, np.arange(len(cells) + 1))), stretch[:, None]

    def _root(self, stacked: Array) -> Array:
        """Multiply by the inverse root of the block of the largest factor's residual maker."""
        (cells, stretch), flat = self._cells, stacked.reshape(self._rows.size, stacked.shape[2])
        return np.asarray(flat + cells @ (stretch * (cells.T @ flat))).reshape(stacked.shape)

    def held_out(self, values: Array, *, instruments: bool = True) -> Array:
        u = self._root(self._columns[..., : None if instruments else self._span.n_covariates])
        v, ut, ridge = self._root(self.stacked(values)), u.swapaxes(1, 2), 1 + RIDGE
        if (size := u.shape[1]) <= (width := u.shape[2]):
            v = np.linalg.solve(ridge * np.eye(size) - u @ ut, v)
        else:
            v = (v + u @ np.linalg.solve(ridge * np.eye(width) - ut @ u, ut @ v)) / ridge
        return self._root(v).reshape(-1, len(values)).T


def _batches(span: Span, clusters: Array) -> Iterator[tuple[Array, _Clusters]]:
    for _, rows in equal_sized_clusters(clusters, min(span.basis.shape[1], _BATCH_WIDTH)):
        yield rows.ravel(), _Clusters(span, rows)


def by_unit(
    span: Span, held: HeldOut, function: Callable[[Units, Array], Array], values: Array
) -> Array:
    """Apply a `function` to all units, a batch at a time. It keeps the shape of the `values`."""
    if held.clusters is None:
        return function(_Rows(span, held.people), values)
    found = np.empty_like(values)
    for rows, units in _batches(span, held.clusters):
        found[:, rows] = function(units, values[:, rows])
    return found


def unit_products(span: Span, held: HeldOut, first: Array, second: Array) -> Array:
    """Sum over the units the outer product of two values' parts in the instruments' coordinates."""
    if held.clusters is None:
        basis = span.basis[:, span.n_covariates :]
        return np.asarray(basis.T @ span.cross(held.people.per_person(first * second)) @ basis)
    total = np.zeros((span.n_instruments,) * 2)
    for rows, units in _batches(span, held.clusters):
        both = units.instruments.swapaxes(1, 2) @ units.stacked(
            np.array([first[rows], second[rows]])
        )
        total += both[..., 0].T @ both[..., 1]
    return total
