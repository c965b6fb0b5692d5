"""Whitening, rank checks, weighted cross products and solves that refuse singular systems."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from causalcombo.errors import EstimationError

Array: TypeAlias = NDArray[Any]

MAX_CONDITION = 1e12
# Single precision, Stata's default, leaves about 1e-7 of noise in an exactly redundant column.
_COLLINEAR = 2e-7
_BLOCK_CELLS = 2**17
_PACKED_CELLS = 2**22
_NARROW, _WIDE = 15, 64


def among(values: Array | None, rows: slice | Array) -> Array | None:
    """Some rows of an array that may be absent."""
    return None if values is None else values[rows]


def row_blocks(n_rows: int, width: int, cells: int = _BLOCK_CELLS) -> Iterator[slice]:
    """Cut the rows into slices small enough for a `width`-column temporary to stay in cache."""
    step = max(cells // max(width, 1), 256)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def take_rows(x: Array, rows: Array) -> Array:
    """``x[rows]`` for a column-major matrix, several times faster and still column-major."""
    return x.T.take(rows, axis=1).T


def sums_by(codes: Array, values: Array, size: int = 0) -> Array:
    """Sums over the last axis within each code from 0, for at least `size` codes."""
    shape = values.shape[:-1]
    sums = [np.bincount(codes, row, size) for row in values.reshape(math.prod(shape), len(codes))]
    return np.array(sums, float).reshape(*shape, len(sums[0]) if sums else size)


def across_parts(
    function: Callable[[int, slice | Array], Array], sizes: Sequence[int], rows: slice | Array
) -> Array:
    """Join ``function(part, its own rows)`` on the last axis, for rows of parts laid end to end."""
    if isinstance(rows, slice):
        span, edges = range(sum(sizes))[rows], np.cumsum([0, *sizes])
        first = int(edges.searchsorted(span.start, "right")) - 1
        if span and span.step == 1 and span.stop <= edges[first + 1]:
            return function(first, slice(span.start - edges[first], span.stop - edges[first]))
        rows = np.arange(span.start, span.stop, span.step)
    values = None
    for part, (size, stop) in enumerate(zip(sizes, np.cumsum(sizes), strict=True)):
        own = (rows >= stop - size) & (rows < stop)
        if own.all():
            return function(part, rows - (stop - size))
        if own.any():
            found = function(part, rows[own] - (stop - size))
            values = np.empty((*found.shape[:-1], len(rows))) if values is None else values
            values[..., own] = found
    assert values is not None
    return values


def equal_sized_clusters(clusters: Array, width: int) -> Iterator[tuple[Array, Array]]:
    """Yield cluster codes with their rows, shape (clusters, size), in batches of one size."""
    sizes = np.bincount(clusters)
    rows = np.argsort(clusters, kind="stable")
    first = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        codes = np.flatnonzero(sizes == size)
        step = max(1, 2**19 // (width * max(width, int(size))))
        for start in range(0, len(codes), step):
            batch = codes[start : start + step]
            yield batch, rows[first[batch, None] + np.arange(size)]


def cross(left: Array, weights: Array, right: Array) -> Array:
    """Compute ``left' diag(weights) right`` without a temporary the size of the data."""
    total = np.zeros((left.shape[1], right.shape[1]))
    # A matrix times its own transpose takes half the work of a general product.
    middling = left is right and _NARROW < left.shape[1] < _WIDE
    if middling and ((positive := (weights >= 0).all()) or (weights <= 0).all()):
        for rows in row_blocks(*left.shape):
            scaled = left[rows].T * np.sqrt(np.abs(weights[rows]))
            total += scaled @ scaled.T
        return total if positive else -total
    if left is right and left.shape[1] >= _WIDE:
        for rows in row_blocks(len(weights), _WIDE):
            for sign in (1.0, -1.0):
                root = np.sqrt(np.maximum(sign * weights[rows], 0.0))[:, None]
                used = root[:, 0] != 0
                if 4 * used.sum() > 3 * len(used):
                    scaled = left[rows] * root
                elif used.any():
                    scaled = left[rows][used] * root[used]
                else:
                    continue
                total += sign * (scaled.T @ scaled)
        return total
    for rows in row_blocks(len(weights), left.shape[1]):
        total += (left[rows].T * weights[rows]) @ right[rows]
    return total


class Gram:
    """``x' diag(w) x`` for each row `w` of a batch of weights, shape (batch, k, k)."""

    def __init__(self, x: Array) -> None:
        self.x = x
        self._parts: dict[bytes, Gram] = {}

    def among(self, rows: Array) -> Gram:
        """The same for the rows at these positions, kept so that its products are formed once."""
        if (key := rows.tobytes()) not in self._parts:
            self._parts[key] = Gram(take_rows(self.x, rows))
        return self._parts[key]

    @cached_property
    def _packed(self) -> tuple[Array, Array]:
        """Each row's distinct products, and where each goes in the square matrix."""
        k = self.x.shape[1]
        first, second = np.nonzero(np.arange(k)[:, None] <= np.arange(k))
        position = np.empty((k, k), dtype=np.intp)
        position[first, second] = position[second, first] = np.arange(len(first))
        return self.x[:, first] * self.x[:, second], position

    def __call__(self, weights: Array) -> Array:
        n, k = self.x.shape
        if len(weights) == 1 or n * k * (k + 1) // 2 > _PACKED_CELLS:
            return np.stack([cross(self.x, row, self.x) for row in weights])
        products, position = self._packed
        return (weights @ products).take(position, axis=1)

    @cached_property
    def _by_row(self) -> Array:
        return np.ascontiguousarray(self._packed[0])

    def within(self, weights: Array, groups: Array, n_groups: int) -> Array:
        """The same within `groups` that differ by draw, shape (groups, batch, k, k).

        Both arguments have shape (rows, batch). It holds every row's products at once.
        """
        from scipy.sparse import csc_array

        n, batch = weights.shape
        slots = np.multiply(groups, batch, dtype=np.int32)
        slots += np.arange(batch, dtype=np.int32)
        starts = np.arange(0, n * batch + 1, batch, dtype=np.int32)
        members = csc_array((weights.ravel(), slots.ravel(), starts), shape=(n_groups * batch, n))
        sums = (members @ self._by_row).take(self._packed[1], axis=1)
        return np.asarray(sums.reshape(n_groups, batch, *sums.shape[1:]))

    def __reduce__(self) -> tuple[type[Gram], tuple[Array]]:
        # The products are cheaper to recompute than to send to a worker.
        return Gram, (self.x,)


def _triangular_factor(x: Array, weights: Array, centre: Array) -> Array:
    """Upper triangular R with ``R'R`` the weighted cross product of ``x - centre``."""
    n, k = x.shape
    root = np.sqrt(weights / weights.sum())

    def blocks() -> Iterator[Array]:
        return ((x[rows] - centre) * root[rows, None] for rows in row_blocks(n, k))

    gram = sum((block.T @ block for block in blocks()), np.zeros((k, k)))
    try:
        factor = np.linalg.cholesky(gram).T
        if np.all(np.diag(factor) ** 2 > 1e-6 * np.diag(gram)):
            return factor
    except np.linalg.LinAlgError:
        pass
    # Cholesky squares the condition number, so near-collinear columns need the slower QR.
    factor = np.zeros((k, k))
    for block in blocks():
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    return factor


def _centre(x: Array, weights: Array) -> Array:
    """Weighted column means, with 0 for the intercept in the first column."""
    centre = weights @ x / weights.sum()
    centre[0] = 0.0
    return centre


def independent_columns(x: Array, weights: Array | None = None) -> Array:
    """Mark the columns that are not combinations of earlier ones, on rows with weight.

    The first column is all ones, and the others are judged about their means, so that
    neither their units nor their origins matter.
    """
    weights = np.ones(len(x)) if weights is None else weights
    centre = _centre(x, weights)
    factor = _triangular_factor(x, weights, centre)
    floor = _COLLINEAR * np.linalg.norm(factor, axis=0) + 1e-14 * np.abs(centre)
    keep = np.abs(np.diag(factor)) > floor
    if keep.all():
        return keep
    # Past the first redundant column the diagonal of R says nothing, so project one by one.
    basis = np.zeros_like(factor)
    rank = 0
    for j, column in enumerate(factor.T):
        for _ in range(2):
            column = column - (basis[:rank] @ column) @ basis[:rank]
        length = np.linalg.norm(column)
        keep[j] = length > floor[j]
        if keep[j]:
            basis[rank] = column / length
            rank += 1
    return keep


@dataclass(frozen=True)
class Whitening:
    """A change of coordinates to ``z = (x - centre) @ rotation``, whose first column is 1."""

    centre: Array
    rotation: Array

    def __call__(self, x: Array) -> Array:
        # Solvers scale rows by weights, which is much faster down contiguous columns.
        z = np.empty((len(x), self.rotation.shape[1]), order="F")
        for rows in row_blocks(*x.shape):
            np.matmul(x[rows] - self.centre, self.rotation, out=z[rows])
        return z

    @property
    def to_original(self) -> Array:
        """The matrix that turns coefficients on z into coefficients on x."""
        matrix = self.rotation.copy()
        matrix[0] -= self.centre @ self.rotation
        return matrix


def whiten(x: Array, weights: Array | None = None) -> tuple[Array, Whitening]:
    """Give `x` (intercept first, full rank) uncorrelated columns of unit weighted variance."""
    weights = np.ones(len(x)) if weights is None else weights
    centre = _centre(x, weights)
    factor = _triangular_factor(x, weights, centre)
    diagonal = np.diag(factor)
    if not np.all(np.abs(diagonal) > 0):
        raise EstimationError("The covariates are collinear among the rows that carry weight.")
    rotation = np.linalg.inv(factor * np.sign(diagonal)[:, None])
    rotation[0, 0] = 1.0
    whitening = Whitening(centre, rotation)
    return whitening(x), whitening


def basis_of(x: Array, weights: Array) -> Array:
    """Whitened columns that span those of `x`, which need not have full rank."""
    return whiten(x[:, independent_columns(x, weights)], weights)[0]


def invert(matrix: Array, problem: str) -> Array:
    """Invert a square matrix, or raise `EstimationError` with the message `problem`."""
    if not np.isfinite(matrix).all() or np.linalg.cond(matrix) > MAX_CONDITION:
        raise EstimationError(problem)
    return np.linalg.inv(matrix)


def positive_definite(matrices: Array) -> Array:
    """Mark the symmetric matrices of a batch that are safely positive definite."""
    try:
        size: Array = np.diagonal(np.linalg.cholesky(matrices), axis1=1, axis2=2) ** 2
    except np.linalg.LinAlgError:
        finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
        size = np.linalg.eigvalsh(np.where(finite, matrices, 0.0))
    return np.asarray(size.min(axis=1) > size.max(axis=1) / MAX_CONDITION)


def solve_batch(matrices: Array, vectors: Array) -> Array:
    """Solve symmetric positive definite systems; a singular one gives a row of NaN."""
    good = positive_definite(matrices)
    solutions = np.full(vectors.shape, np.nan)
    rows = slice(None) if good.all() else good
    try:
        solutions[rows] = np.linalg.solve(matrices[rows], vectors[rows, :, None])[..., 0]
    except np.linalg.LinAlgError:
        # Rounding can leave a singular matrix with Cholesky pivots that look sound.
        good[good] = np.linalg.cond(matrices[good]) < MAX_CONDITION
        solutions[good] = np.linalg.solve(matrices[good], vectors[good, :, None])[..., 0]
    return solutions
