"""Projections on factors, covariates and instruments, with no dummy ever formed.

The factor with the most levels is taken out by its means. The other columns stay sparse, and are
made orthonormal through their cross products, so nothing iterates and leverages are exact.
Every row is multiplied by the root of its weight, and the rows are the last axis of any values.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from causalcombo.engine.linalg import Array, cross, row_blocks
from causalcombo.engine.people import People
from causalcombo.engine.regression import COLLINEAR

#: The columns beside the largest factor's. Their cross products then take 200 MB.
MOST_COLUMNS = 5_000
_DENSE_CELLS = 2**25


class Levels(NamedTuple):
    """A column for each level of `codes`, which count from 0. It holds `values` in its rows."""

    codes: Array
    values: Array | float = 1.0

    @property
    def width(self) -> int:
        return int(self.codes.max()) + 1


def _sparse(terms: Sequence[Levels], root: Array) -> Any:
    from scipy.sparse import csr_array

    n, starts = len(root), np.cumsum([0, *(term.width for term in terms)])
    places, values = np.empty((n, len(terms)), np.int32), np.empty((n, len(terms)))
    for j, term in enumerate(terms):
        places[:, j], values[:, j] = term.codes + starts[j], term.values * root
    rows = np.arange(n + 1, dtype=np.int32) * len(terms)
    return csr_array((values.ravel(), places.ravel(), rows), shape=(n, starts[-1]))


def _full(matrix: Any) -> Array:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


class Span:
    """The space of some `factors` and covariates `x`, and what instruments add to it.

    The instruments are the `by_level` ones and then the columns of `z`. No intercept is needed.

    Attributes
    ----------
    basis
        Takes a row's columns to orthonormal coordinates. The first `n_covariates` are those of
        the factors and the covariates, and the other `n_instruments` are the instruments'.
    passed_over
        Marks the columns of `x` that the factors, or the other columns, leave nothing of.
    varies
        Marks the instruments of which the factors and covariates leave something.
    """

    def __init__(
        self,
        weights: Array,
        factors: Sequence[Array],
        x: Array,
        by_level: Sequence[Levels],
        z: Array,
    ) -> None:
        self.root = root = np.sqrt(weights)
        first, *others = sorted(factors, key=np.max)[::-1] or [np.zeros(len(root), np.intp)]
        self.codes = first
        #: Each row's entry in the column of its level of the largest factor, of length one.
        self.entries = root / np.sqrt(np.bincount(first, weights))[first]
        self._levels = _sparse([Levels(first)], self.entries)
        self._sparse = _sparse([*map(Levels, others), *by_level], root)
        self._means = self._by_level(self._sparse)
        self._dense = np.empty((len(root), x.shape[1] + z.shape[1]), order="F")
        lengths = [np.bincount(self._sparse.indices, self._sparse.data**2, self._sparse.shape[1])]
        for column, out in zip((*x.T, *z.T), self._dense.T, strict=True):
            centred = (column - np.average(column, weights=weights)) * root
            out[:] = self._demeaned(centred)
            # Of a constant only rounding error is left, which must not count as variation.
            lengths.append(np.array([centred @ centred + 1e-18 * (weights @ column**2)]))
        widths = [sum(int(c.max()) + 1 for c in others), sum(term.width for term in by_level)]
        kinds = np.repeat([0, 2, 1, 2], [*widths, x.shape[1], z.shape[1]])
        self._instruments = np.flatnonzero(kinds == 2)
        self._orthonormalise(np.concatenate(lengths), kinds)

    def _orthonormalise(self, lengths: Array, kinds: Array) -> None:
        """A pivoted Cholesky factorisation of the factors, the covariates and the instruments."""
        from scipy.linalg import lapack, solve_triangular

        unit = 1 / np.sqrt(np.where(lengths > 0, lengths, np.inf))
        gram = self.cross(np.ones(len(self.root))) * unit * unit[:, None]
        basis, used = np.empty((len(unit), 0)), np.zeros(len(unit), dtype=bool)
        for kind in range(3):
            own, self.n_covariates = np.flatnonzero(kinds == kind), basis.shape[1]
            along = basis.T @ gram[:, own]
            left = gram[np.ix_(own, own)] - along.T @ along
            self.varies = np.diag(left) > COLLINEAR
            if self.varies.any():
                factor, pivots, rank, _ = lapack.dpstrf(left, tol=COLLINEAR)
                chosen = pivots[:rank] - 1
                new = -basis @ along[:, chosen]
                new[own[chosen], np.arange(rank)] += 1
                new = solve_triangular(factor[:rank, :rank], new.T, trans="T").T
                basis, used[own[chosen]] = np.hstack([basis, new]), True
        self.basis = basis * unit[:, None]
        self.n_instruments = basis.shape[1] - self.n_covariates
        self.passed_over = ~used[kinds == 1]

    def _by_level(self, sparse: Any) -> Any:
        """Columns' products with the largest factor's, as a dense matrix if that is small."""
        shape = self._levels.shape[1], sparse.shape[1]
        if shape[0] * shape[1] > _DENSE_CELLS:
            return (self._levels.T @ sparse).tocsr()
        each = len(self.codes), sparse.nnz // len(self.codes)
        places = sparse.indices.reshape(each) + shape[1] * self.codes[:, None]
        values = sparse.data.reshape(each) * self.entries[:, None]
        return np.bincount(places.ravel(), values.ravel(), np.prod(shape)).reshape(shape)

    def _demeaned(self, values: Array) -> Array:
        found = np.array(values, ndmin=2)
        for own in found:
            own -= np.bincount(self.codes, own * self.entries).take(self.codes) * self.entries
        return found.reshape(values.shape)

    def cross(self, factors: Array) -> Array:
        """The columns' cross products, less their means, with these `factors` on the rows."""
        sparse, means, dense = self._sparse, self._means, self._dense
        scaled = sparse.copy()
        scaled.data *= np.repeat(factors, sparse.nnz // len(factors))
        mixed = self._by_level(scaled)
        masses = np.bincount(self.codes, factors * self.entries**2)[:, None]
        half = _full(means.T @ (masses * means / 2 - mixed))
        corner = sparse.T @ self._demeaned(dense.T * factors).T
        top = (sparse.T @ scaled).toarray() + half + half.T
        return np.block([[top, corner], [corner.T, cross(dense, factors, dense)]])

    def sums(self, values: Array) -> Array:
        """The coordinates of some values."""
        left = self._demeaned(values)
        return np.concatenate([(self._sparse.T @ left.T).T, left @ self._dense], -1) @ self.basis

    def at(self, coordinates: Array) -> Array:
        """The values that have these coordinates."""
        return self._times(self.basis @ coordinates.T)

    def _times(self, coefficients: Array) -> Array:
        sparse, dense = np.split(coefficients, [self._sparse.shape[1]])
        return self._demeaned((self._sparse @ sparse).T) + dense.T @ self._dense.T

    def residuals(self, values: Array) -> Array:
        """What the factors and covariates leave of some values."""
        values = self._demeaned(values)
        # Cross products have lost half their digits, and a second pass brings those back.
        for _ in range(2):
            found = self.sums(values)
            found[..., self.n_covariates :] = 0.0
            values = values - self.at(found)
        return values

    def instrument(self, place: int) -> Array:
        """What they leave of one of the instruments."""
        return self.residuals(
            self._times(1.0 * (np.arange(len(self.basis)) == self._instruments[place]))
        )

    def fitted(self, values: Array) -> Array:
        """Their projection on what is left of the instruments."""
        found = self.sums(values)
        found[..., : self.n_covariates] = 0.0
        return self.at(found)

    @cached_property
    def _between(self) -> Array:
        return np.asarray(self._means @ self.basis[: self._sparse.shape[1]])

    def rows(self, rows: slice | Array) -> Array:
        """Some rows of the orthonormal columns, which leave out the largest factor."""
        sparse, dense = np.split(self.basis, [self._sparse.shape[1]])
        found = self._dense[rows] @ dense
        if len(sparse):
            found += self._sparse[rows] @ sparse
            levels = self._levels[rows]
            small = isinstance(self._means, np.ndarray)
            found -= levels @ self._between if small else (levels @ self._means) @ sparse
        return np.asarray(found)

    @cached_property
    def leverages(self) -> Array:
        """Each row's, on the factors and covariates, and on what is left of the instruments."""
        found = np.array([self.entries**2, np.zeros(len(self.root))])
        for rows in row_blocks(len(self.root), self.basis.shape[1]):
            parts = np.split(self.rows(rows), [self.n_covariates], axis=1)
            found[:, rows] += [np.einsum("ij,ij->i", part, part) for part in parts]
        return found


def singletons(factors: Sequence[Array], people: People) -> Array:
    """Mark the rows that are alone in a level, or are once those have gone."""
    left = np.ones(len(factors[0]), dtype=bool)
    while True:
        alone = np.any([(people.by(codes, left) == 1)[codes] for codes in factors], axis=0)
        if not (alone & left).any():
            return ~left
        left &= ~alone
