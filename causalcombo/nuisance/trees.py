"""scikit-learn's boosted trees, set up for the package's own use."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array

_BINS = 127
_OFFSET = np.sqrt(0.2)
# More rows of one group would add time, and next to nothing to what small trees can learn.
_MOST_ROWS = 100_000
# On fewer cells a second thread gains next to nothing, and while another process holds a core
# the threads wait for each other at every split.
_CELLS_FOR_THREADS = 500_000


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


def leaf_rows(people: int, counts: Array) -> int:
    """How many rows a leaf needs for so many `people`, when the rows hold `counts` of them."""
    return max(round(people / counts.mean()), 1)


def relative(weights: Array) -> Array | None:
    """Weights with mean 1 for a learner, or None if they are equal."""
    if np.ptp(weights) == 0:
        return None
    # Their last digits follow the order of the caller's rows, and can tip a tree's ties.
    return (weights / weights.mean()).astype(np.float32).astype(float)


@dataclass(frozen=True, eq=False)
class Trees:
    """Fitted trees, which predict `y`, or the log `odds` of a 0/1 one."""

    model: Any
    odds: bool

    @classmethod
    def fit(cls, x: Array, y: Array, weights: Array | None, **options: Any) -> Trees:
        """The `options` are ``odds`` and scikit-learn's own."""
        from sklearn import config_context
        from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

        odds = options.pop("odds", False)
        kind = HistGradientBoostingClassifier if odds else HistGradientBoostingRegressor
        # Early stopping would split clusters, and cost a tenth of the rows.
        trees = kind(early_stopping=False, max_bins=_BINS, random_state=0, **options)
        plain = config_context(transform_output="default", enable_metadata_routing=False)
        with plain, _threads_for(x):
            return cls(trees.fit(x, y, sample_weight=weights), odds)

    def __call__(self, x: Array) -> Array:
        predict = self.model.decision_function if self.odds else self.model.predict
        with _threads_for(x):
            return np.asarray(predict(x))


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
