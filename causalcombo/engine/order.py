"""An order of the rows that their values alone decide, on which anything random is laid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from causalcombo.engine.linalg import Array


def canonical_ranks(keys: Sequence[Array]) -> Array:
    """Rank rows by their values, the first key first; identical rows share a rank.

    A two-dimensional key stands for its columns, with the two-valued ones last so that the
    coding of a factor hardly matters. The ranks depend neither on the order of the rows nor on
    the units or origin of a column, and so neither does anything random that is laid on them.
    """
    columns: list[Array] = []
    for key in keys:
        columns += [key] if key.ndim == 1 else sorted(key.T, key=_is_dummy)
    n = len(columns[0])
    ranks = np.zeros(n, dtype=np.intp)
    tied = np.arange(n)
    for column in columns:
        tied = tied[np.lexsort((column[tied], ranks[tied]))]
        old, values, position = ranks[tied], column[tied], np.arange(len(tied))
        new_group = np.r_[True, old[1:] != old[:-1]]
        new_value = new_group | np.r_[True, values[1:] != values[:-1]]
        group_start = np.maximum.accumulate(np.where(new_group, position, 0))
        value_start = np.maximum.accumulate(np.where(new_value, position, 0))
        ranks[tied] = old + value_start - group_start
        tied = tied[~(new_value & np.r_[new_value[1:], True])]
        if not len(tied):
            break
    return ranks


def _is_dummy(column: Array) -> bool:
    return bool(np.all((column == column.min()) | (column == column.max())))


def canonical_order(keys: Sequence[Array], clusters: Array | None = None) -> Array:
    """List the rows, or the cluster codes in use, in an order set by their values alone."""
    ranks = canonical_ranks(keys)
    if clusters is None:
        return np.argsort(ranks, kind="stable")
    sizes = np.bincount(clusters)
    lowest = np.full(len(sizes), len(ranks))
    np.minimum.at(lowest, clusters, ranks)
    order = np.lexsort((np.bincount(clusters, weights=ranks), sizes, lowest))
    return order[sizes[order] > 0]
