"""HC3's degrees of freedom of any contrast, from sums over the units and without the units.

They are ``(sum I^2)^2 / sum I^4``, and a contrast's `I` is linear in the estimates' own. So sums of
products of two and of four of those give them exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from causalcombo.engine.graph import components
from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.engine.people import People
from causalcombo.errors import DataError
from causalcombo.inference.inference import Linear, add_spreads
from causalcombo.inference.sandwich import Spread

# So many estimates have 52,360 products of four, which take a megabyte as text.
_MOST_TOGETHER = 32


@dataclass(frozen=True, eq=False)
class Block:
    """The sums for some `estimates`, whose units have no part in any other's error.

    They are of the units' values over `scale`, turned by `axes` so that a contrast of two close
    estimates keeps its digits. `fourth` has each product of four, in the order of `_fours`. A block
    too wide for that has no axes, and only the matrices of ``a^3 b`` and of ``a^2 b^2``.
    """

    estimates: Array
    scale: Array
    axes: Array | None
    second: Array
    fourth: Array

    @classmethod
    def of(cls, estimates: Array, values: Array, people: People) -> Block:
        scale, width = np.abs(values).max(axis=0), len(estimates)
        values = values / scale
        if width > _MOST_TOGETHER:
            squares = people.per_person(values.T**2)
            fourth = np.array([squares * values.T @ values, squares @ values**2])
            return cls(estimates, scale, None, values.T @ values, fourth)
        axes = np.linalg.eigh(values.T @ values)[1]
        values = values @ axes
        one, other = np.triu_indices(width)
        sums = np.zeros((len(one), len(one)))
        for rows in row_blocks(len(values), len(one)):
            pairs = values[rows, one] * values[rows, other]
            sums += people.take(rows).per_person(pairs.T) @ pairs
        place, (a, b, c, d) = np.zeros((width, width), dtype=np.intp), _fours(width).T
        place[one, other] = np.arange(len(one))
        return cls(estimates, scale, axes, values.T @ values, sums[place[a, b], place[c, d]])

    def powers(self, loadings: Array) -> tuple[Array, Array]:
        """The sums of the squares and fourth powers of each row's contrast of the scaled values."""
        if self.axes is not None:
            loadings = loadings @ self.axes
            fours = _fours(len(self.estimates))
            # Each product stands for all the orders of its factors.
            repeats = np.tril(fours[:, :, None] == fours[:, None, :]).sum(axis=2).prod(axis=1)
            sums = 24 / repeats * self.fourth
            fourth = np.array([own[fours].prod(axis=1) @ sums for own in loadings])
        elif np.count_nonzero(loadings, axis=1).max(initial=0) <= 2:
            cubes, squares = self.fourth
            terms = 4 * (loadings**3 @ cubes) * loadings + 3 * (loadings**2 @ squares) * loadings**2
            fourth = (terms - 6 * loadings**4 * np.diag(squares)).sum(axis=1)
        else:
            raise DataError(
                f"With more than {_MOST_TOGETHER} estimates from the same rows, a saved result has "
                "the degrees of freedom of hypotheses on one or two of them. For one on more, fit "
                "again."
            )
        return (loadings @ self.second * loadings).sum(axis=1), fourth


def _fours(width: int) -> Array:
    return np.array(list(combinations_with_replacement(range(width), 4)))


def _blocks(units: Any, matrix: Array, people: People) -> list[Block]:
    """Part the estimates, whose values are ``units @ matrix.T``, where they share no unit."""
    from scipy.sparse import csc_array

    values = csc_array(units @ (matrix.T if isinstance(units, np.ndarray) else csc_array(matrix.T)))
    filled = values != 0
    links, blocks = (filled.T @ filled).tocoo(), []
    codes = components(links.row, links.col, len(matrix))
    for code in np.unique(codes[links.row]):
        own = values[:, np.flatnonzero(codes == code)]
        rows = np.flatnonzero(np.bincount(own.indices))
        estimates = np.flatnonzero(codes == code)
        blocks.append(Block.of(estimates, own.tocsr()[rows].toarray(), people.take(rows)))
    return blocks


@dataclass(frozen=True, eq=False)
class Moments(Linear):
    """A `Linear` without rows. Its estimates are `matrix` times those of the `ways`' blocks."""

    ways: Sequence[Sequence[Block]] = ()
    matrix: Array = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, linear: Linear) -> Moments:
        """Sum over the units of one that has HC3's values."""
        whole = linear.whole
        matrix = getattr(whole, "matrix", np.eye(len(whole.columns)))
        pairs = zip(whole.held_out, whole.people, strict=False)
        ways = [_blocks(units, matrix, people) for units, people in pairs]
        outside = whole.outside
        if outside is not None and len(outside) > outside.shape[1]:
            # Its rows may be those of a target's people, and only their cross product matters.
            outside = np.asarray(np.linalg.qr(outside, mode="r"))
        return cls.from_sums(whole.columns, ways, outside, whole.free_share, whole.least_df)

    @classmethod
    def from_sums(
        cls,
        columns: Array,
        ways: Sequence[Sequence[Block]],
        outside: Array | None,
        free_share: float,
        least_df: float,
    ) -> Moments:
        none, matrix = np.empty((0, len(columns))), np.eye(len(columns))
        given = columns, none, (none,) * len(ways), outside, free_share
        return cls(*given, least_df=least_df, ways=ways, matrix=matrix)

    def times(self, matrix: Array) -> Linear:
        # The base class turns whatever it holds by row, so it is handed the matrix as that.
        turned = Linear(self.columns, self.matrix.T, (), self.outside).times(matrix)
        return replace(
            self, columns=turned.columns, outside=turned.outside, matrix=turned.influence.T
        )

    def hc3_df(self) -> Array:
        return add_spreads(list(map(self._spread, self.ways)), self.outside, hc3=True)[1]

    def _spread(self, blocks: Sequence[Block]) -> Spread:
        loadings = [self.matrix[:, block.estimates] * block.scale for block in blocks]
        # Fourth powers overflow in extreme units, so they are kept relative to the largest loading.
        size = np.abs(np.hstack([np.full((len(self.matrix), 1), 1e-150), *loadings])).max(axis=1)
        second, fourth = sums = np.zeros((2, len(size)))
        for block, own in zip(blocks, loadings, strict=True):
            used = own.any(axis=1)
            sums[:, used] += block.powers(own[used] / size[used, None])
        df = np.divide(second**2, fourth, out=np.full(len(size), np.inf), where=fourth > 0)
        variances = np.diag(np.maximum(second, 0.0) * size**2)
        return Spread(variances, np.maximum(df * self.free_share, 1.0), self.influence)
