"""scikit-learn's boosted trees, set up for the package's own use."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People

_BINS = 127
_CELLS = 2**15
_OFFSET = np.sqrt(0.2)
# More rows of one group would add time, and next to nothing to what small trees can learn.
_MOST_ROWS = 100_000
# On fewer cells a second thread gains next to nothing, and while another process holds a core
# the threads wait for each other at every split.
_CELLS_FOR_THREADS = 500_000
# Times a single bit, each of these has leading bits that tell which one it was.
_DE_BRUIJN = {8: 0x17, 16: 0x09AF, 32: 0x077CB531, 64: 0x0218A392CD3D5DBF}


@cache
def _openmp() -> Any:
    """scikit-learn's thread pool. Finding it takes longer than a small fit."""
    import sklearn.ensemble  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")


def _threads_for(x: Array) -> AbstractContextManager[Any]:
    return _openmp().limit(limits=1) if x.size < _CELLS_FOR_THREADS else nullcontext()


def bin_edges(x: Array) -> list[Array]:
    """Where each column's quantile bins start."""
    found = []
    for column in x.T:
        ordered = np.sort(column)
        if len(edges := ordered[np.r_[True, ordered[1:] > ordered[:-1]]]) > _BINS:
            places = (np.arange(1, _BINS) + _OFFSET - 0.5) * len(ordered) / _BINS
            edges = np.unique(np.r_[ordered[0], ordered[places.astype(np.intp)]])
        found.append(edges)
    return found


def coarsen(x: Array, edges: Sequence[Array] | None = None) -> Array:
    """Each column as the codes of its bins: all that trees see, found only once."""
    codes = np.empty(x.shape, dtype=np.uint8, order="F")
    for column, own, out in zip(x.T, edges or bin_edges(x), codes.T, strict=True):
        out[:] = own.searchsorted(column, "right")
    return codes


def enough(rows: Array, groups: Array, most: int = _MOST_ROWS) -> Array:
    """The first of the shuffled `rows` in each group, as many as are worth learning from."""
    if len(rows) <= most:
        return rows
    own, kept = groups[rows], np.ones(len(rows), dtype=bool)
    for group in np.unique(own):
        kept[np.flatnonzero(own == group)[most:]] = False
    return rows[kept]


def leaf_rows(fewest: int, people: People) -> int:
    """How many rows a leaf needs for the `fewest` people that it may hold."""
    return max(round(fewest / people.per_row), 1)


def relative(weights: Array) -> Array | None:
    """Weights with mean 1 for a learner, or None if they are equal."""
    if np.ptp(weights) == 0:
        return None
    # Their last digits follow the order of the caller's rows, and can tip a tree's ties.
    return (weights / weights.mean()).astype(np.float32).astype(float)


@dataclass(frozen=True, eq=False)
class Trees:
    """Fitted trees on the codes of `coarsen`, which predict `y`, or the log odds of a 0/1 one.

    Each leaf is a box of codes from `low` to `high`, both (columns, trees, leaves), with one of the
    `values`. That is a tenth of scikit-learn's model in size, and several times as fast.
    """

    low: Array
    high: Array
    values: Array
    base: float

    @classmethod
    def fit(cls, x: Array, y: Array, weights: Array | None, **options: Any) -> Trees:
        """The `options` are ``odds`` and scikit-learn's own, with at most 64 leaves."""
        from sklearn import config_context
        from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

        odds = options.pop("odds", False)
        kind = HistGradientBoostingClassifier if odds else HistGradientBoostingRegressor
        # Early stopping would split clusters, and cost a tenth of the rows.
        trees = kind(early_stopping=False, max_bins=_BINS, random_state=0, **options)
        plain = config_context(transform_output="default", enable_metadata_routing=False)
        with plain, _threads_for(x):
            return cls.of(trees.fit(x, y, sample_weight=weights))

    @classmethod
    def of(cls, model: Any) -> Trees:
        """Read a fitted model of scikit-learn's, which has no public view of its nodes."""
        size = next(size for size in _DE_BRUIJN if size >= model.max_leaf_nodes)
        nodes = np.zeros((model.n_iter_, 2 * size - 1), model._predictors[0][0].nodes.dtype)
        for row, (tree,) in zip(nodes, model._predictors, strict=True):
            row[: len(tree.nodes)] = tree.nodes
        low = np.zeros((model.n_features_in_, *nodes.shape), np.uint8)
        high = low + _BINS
        tree, node = np.arange(len(nodes)), np.zeros(len(nodes), np.intp)
        while (inner := nodes["is_leaf"][tree, node] == 0).any():
            tree, node = tree[inner], node[inner]
            own = nodes[tree, node]
            for box, child in product((low, high), (own["left"], own["right"])):
                box[:, tree, child] = box[:, tree, node]
            high[own["feature_idx"], tree, own["left"]] = own["num_threshold"]
            low[own["feature_idx"], tree, own["right"]] = own["num_threshold"] + 1
            tree, node = np.r_[tree, tree], np.r_[own["left"], own["right"]]
        # A tree with fewer leaves is filled up with boxes that hold nothing.
        low[0, nodes["is_leaf"] == 0] = _BINS + 1
        leaves = np.arange(len(nodes))[:, None], np.argsort(1 - nodes["is_leaf"])[:, :size]
        base = float(model._baseline_prediction[0, 0])
        return cls(low[:, *leaves], high[:, *leaves], nodes["value"][leaves], base)

    def __add__(self, other: Trees) -> Trees:
        """The trees of both, which have the same columns and size."""
        low, high = np.hstack([self.low, other.low]), np.hstack([self.high, other.high])
        return Trees(low, high, np.vstack([self.values, other.values]), self.base + other.base)

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array, Array]:
        """The columns in use, their codes' sets of leaves, pairs' values, and where those start.

        Looking values up is most of the time, so each tree is paired with the next.
        """
        count, size = self.values.shape
        bits, spare = np.dtype(f"<u{size // 8}"), count % 2
        used = np.flatnonzero(((self.low > 0) | (self.high < _BINS)).any(axis=(1, 2)))
        codes = np.arange(_BINS + 1, dtype=np.uint8)[:, None]
        low, high = (v[used].reshape(len(used), 1, -1) for v in (self.low, self.high))
        sets = np.zeros((len(used), len(codes), count + spare), bits)
        inside = (low <= codes) & (codes <= high)
        sets[..., :count] = np.packbits(inside, axis=2, bitorder="little").view(bits)
        values = np.zeros((count + spare, size))
        values[:count, _place(bits.type(1) << np.arange(size, dtype=bits))] = self.values
        pairs = values[0::2, :, None] + values[1::2, None, :]
        starts = np.arange(0, pairs.size, size**2, dtype=np.min_scalar_type(pairs.size))
        return used, sets, pairs, np.tile(starts, max(_CELLS // len(pairs), 1))

    def __reduce__(self) -> tuple[Any, ...]:
        return Trees, (self.low, self.high, self.values, self.base)

    def pairs(self, x: Array) -> Iterator[tuple[slice, Array]]:
        """Some rows at a time, with the value of each pair of trees as (rows, pairs)."""
        # A code allows a set of each tree's leaves, as bits. Just one is in all of a row's sets.
        used, sets, values, starts = self._tables
        for start in range(0, len(x), step := len(starts) // len(values)):
            rows = slice(start, start + step)
            leaves = sets[0].take(x[rows, used[0]], axis=0)
            for own, column in zip(sets[1:], used[1:], strict=True):
                leaves &= own.take(x[rows, column], axis=0)
            leaves = _place(leaves).ravel()
            places = leaves[0::2] * values.shape[1] + leaves[1::2] + starts[: len(leaves) // 2]
            yield rows, values.take(places.astype(np.intp), mode="wrap").reshape(-1, len(values))

    def __call__(self, x: Array) -> Array:
        found = np.empty(len(x))
        for rows, values in self.pairs(x):
            found[rows] = np.einsum("ij->i", values)
        return found + self.base


def _place(bits: Array) -> Array:
    """Turn single bits, in place, into as many small numbers."""
    size = 8 * bits.itemsize
    bits *= bits.dtype.type(_DE_BRUIJN[size])
    bits >>= bits.dtype.type(size + 1 - size.bit_length())
    return bits


@dataclass(frozen=True, eq=False)
class BinnedTrees:
    """The same on any columns. scikit-learn's own bins are slow to find under weights."""

    edges: Sequence[Array]
    trees: Trees

    @classmethod
    def fit(cls, x: Array, y: Array, weights: Array, **options: Any) -> BinnedTrees:
        edges = bin_edges(x)
        return cls(edges, Trees.fit(coarsen(x, edges), y, relative(weights), **options))

    def __call__(self, x: Array) -> Array:
        return self.trees(coarsen(x, self.edges))
