"""The bootstrap: draws are rows of a count matrix, solved in cache-sized, seeded batches."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.parallel import run_tasks
from causalcombo.errors import EstimationError, warn

Statistic: TypeAlias = Callable[[Array, np.random.Generator], Array]

_BATCH_CELLS = 2**16
_MOST_TASKS = 50
TOLERATED_FAILURES = 0.05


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


class Resampler:
    """Draws rows, or whole clusters, with replacement within strata.

    `keys` are the data columns that identify a row (see `canonical_ranks`). `strata` holds a
    small non-negative integer per row; clusters that span several strata form one more.
    """

    def __init__(
        self, keys: Sequence[Array], *, strata: Array | None = None, clusters: Array | None = None
    ) -> None:
        self.n_rows = len(keys[0])
        order = canonical_order(keys, clusters)
        labels = np.zeros(self.n_rows, dtype=np.intp) if strata is None else strata.astype(np.intp)
        unit_of_row = np.arange(self.n_rows) if clusters is None else clusters
        unit_labels = np.zeros(int(unit_of_row.max()) + 1, dtype=np.intp)
        unit_labels[unit_of_row] = labels
        unit_labels[unit_of_row[unit_labels[unit_of_row] != labels]] = labels.max() + 1
        order = order[np.argsort(unit_labels[order], kind="stable")]
        place = np.zeros_like(unit_labels)
        place[order] = np.arange(len(order))
        #: Each row's unit; units are numbered in canonical order, stratum by stratum.
        self.units: Array = place[unit_of_row]
        #: The number of units in each stratum.
        self.sizes: list[int] = [int(size) for size in np.bincount(unit_labels[order]) if size]

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """How often each row occurs in each of `size` resamples, shape (size, rows)."""
        total = sum(self.sizes)
        picks = np.empty((size, total), dtype=np.intp)
        start = 0
        for count in self.sizes:
            picks[:, start : start + count] = rng.integers(start, start + count, (size, count))
            start += count
        picks += total * np.arange(size)[:, None]
        counts = np.bincount(picks.ravel(), minlength=size * total).reshape(size, total)
        return counts.astype(float).take(self.units, axis=1)


@dataclass(frozen=True)
class Draws:
    """The statistic in each draw that succeeded, and how many did not."""

    values: Array
    failed: int

    @property
    def cov(self) -> Array:
        return np.atleast_2d(np.cov(self.values, rowvar=False))

    def describe(self) -> str:
        """The count, as a summary shows it."""
        total = len(self.values) + self.failed
        return f"{total:,} ({self.failed:,} failed)" if self.failed else f"{total:,}"


def draw_statistic(
    statistic: Statistic,
    resampler: Resampler,
    *,
    n_boot: int,
    seed: int,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Array:
    """Evaluate ``statistic(counts, rng)`` on `n_boot` resamples, keeping NaN where it fails.

    How the draws are cut into tasks depends on the data and `n_boot` alone, and each task has
    its own seed, so the result is the same on any number of workers.
    """
    batch = int(np.clip(_BATCH_CELLS // resampler.n_rows, 1, 256))
    per_task = batch * -(-n_boot // (batch * _MOST_TASKS))
    sizes = [min(per_task, n_boot - start) for start in range(0, n_boot, per_task)]
    tasks = list(zip(np.random.SeedSequence(seed).spawn(len(sizes)), sizes, strict=True))
    return np.vstack(
        run_tasks(
            partial(_run_batches, statistic, resampler, batch),
            tasks,
            sizes=sizes,
            n_jobs=n_jobs,
            progress=progress,
            description="Bootstrap",
            unit="draw",
        )
    )


def _run_batches(
    statistic: Statistic, resampler: Resampler, batch: int, task: tuple[np.random.SeedSequence, int]
) -> Array:
    seed, size = task
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        return np.vstack(
            [
                statistic(resampler.draw(rng, min(batch, size - start)), rng)
                for start in range(0, size, batch)
            ]
        )


def keep_successes(values: Array) -> Draws:
    """Drop and count the draws that hold a NaN, with a warning when they are many."""
    good = np.isfinite(values).all(axis=1)
    failed = int((~good).sum())
    count = f"{failed:,} of {len(values):,} bootstrap draws could not be fitted"
    remedy = (
        "A rare level or a small group is the usual cause: simplify the model, or use a sandwich."
    )
    if good.sum() < max(2, len(values) / 2):
        raise EstimationError(f"{count}, too many for a standard error. {remedy}")
    if failed > TOLERATED_FAILURES * len(values):
        warn(f"{count}; the standard error rests on the others and may be too small. {remedy}")
    return Draws(values[good], failed)


def bootstrap(
    statistic: Statistic,
    resampler: Resampler,
    *,
    n_boot: int,
    seed: int,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Draws:
    """Run the bootstrap; `statistic` marks a failed draw by a NaN in its row."""
    return keep_successes(
        draw_statistic(
            statistic, resampler, n_boot=n_boot, seed=seed, n_jobs=n_jobs, progress=progress
        )
    )
