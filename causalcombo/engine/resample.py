"""The bootstrap: draws are rows of a count matrix, solved in cache-sized, seeded batches."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from causalcombo.engine.linalg import Array, sums_by
from causalcombo.engine.order import canonical_order
from causalcombo.engine.parallel import run_tasks

Statistic: TypeAlias = Callable[[Array, np.random.Generator], Array]

_BATCH_CELLS = 2**16
_MERGED_CELLS = 2**20
_HEAP_CELLS = 2**21
_MOST_TASKS = 50
# Joining more tasks than this would leave workers idle.
_MOST_JOINED = 4
# numpy deals no more without replacement, and so many fill the folds evenly anyway.
_MOST_DEALT = 10**9


@dataclass(frozen=True, eq=False)
class Subpopulation:
    """The rows are part of a design that has `sizes` units in each stratum.

    Draws are made among all of those, so the number that fall on the rows varies. If the statistic
    `needs_each` stratum, as it does a block's arms, the stratum's weight varies that much instead.
    """

    sizes: Array
    needs_each: bool = False


class Resampler:
    """Draws rows, or whole clusters, with replacement within strata.

    `keys` are the data columns that identify a row (see `order.canonical_ranks`). `strata` holds a
    small non-negative integer per row; clusters that span several strata form one more.
    With `rescaled`, a stratum of n units gives n - 1 draws of weight n / (n - 1) (Rao and Wu), so
    that the variance is right however small the strata are. A row with several `copies` is that
    many identical units, which are drawn and dealt one by one. `within` needs `rescaled`.
    """

    def __init__(
        self,
        keys: Sequence[Array],
        *,
        strata: Array | None = None,
        clusters: Array | None = None,
        rescaled: bool = False,
        copies: Array | None = None,
        within: Subpopulation | None = None,
    ) -> None:
        self.n_rows, self._rescaled = len(keys[0]), rescaled
        order = canonical_order(keys if copies is None else [*keys, copies], clusters)
        labels = np.zeros(self.n_rows, dtype=np.intp) if strata is None else strata.astype(np.intp)
        unit_of_row = np.arange(self.n_rows) if clusters is None else clusters
        unit_labels = np.zeros(int(unit_of_row.max()) + 1, dtype=np.intp)
        unit_labels[unit_of_row] = labels
        unit_labels[unit_of_row[unit_labels[unit_of_row] != labels]] = labels.max() + 1
        if rescaled:
            # The user's labels must not matter, so a stratum stands where its first unit does.
            first = np.full(unit_labels.max() + 1, len(order))
            np.minimum.at(first, unit_labels[order], np.arange(len(order)))
            unit_labels = first[unit_labels]
        order = order[np.argsort(unit_labels[order], kind="stable")]
        place = np.zeros_like(unit_labels)
        place[order] = np.arange(len(order))
        #: Each row's unit; units are numbered in canonical order, stratum by stratum.
        self.units: Array = place[unit_of_row]
        #: The number of units in each stratum.
        self.sizes: list[int] = [int(size) for size in np.bincount(unit_labels[order]) if size]
        self._within = None
        if within is not None:
            by_unit = np.zeros(len(order))
            by_unit[self.units] = within.sizes[labels]
            self._within = replace(within, sizes=by_unit[np.cumsum(self.sizes) - 1])
        self._copies: list[Array] | None = None
        if copies is not None:
            by_unit = np.ones(len(order), dtype=np.int64)
            by_unit[self.units] = copies
            self._copies = np.split(by_unit, np.cumsum(self.sizes)[:-1])

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """How often each row occurs in each of `size` resamples, shape (size, rows)."""
        if self._within is None:
            return self._draw_units(rng, size).take(self.units, axis=1)
        whole = self._within.sizes
        own = np.array(self.sizes if self._copies is None else list(map(np.sum, self._copies)))
        if self._within.needs_each:
            spread = np.maximum((whole - own) / np.maximum(whole - 1, 1) / own, 1e-30)
            factors = rng.gamma(1 / spread, spread, (size, len(own)))
            counts = self._draw_units(rng, size)
        else:
            lonely = whole == 1
            drawn = rng.binomial(
                np.maximum(whole - 1, 1).astype(np.int64),
                np.where(lonely, 0.5, own / whole),
                (size, len(own)),
            )
            factors = np.where(lonely, 2.0, whole / np.maximum(whole - 1, 1))
            counts = self._draw_so_many(rng, drawn)
        return (counts * np.repeat(factors, self.sizes, axis=-1)).take(self.units, axis=1)

    def _draw_so_many(self, rng: np.random.Generator, drawn: Array) -> Array:
        """How often each unit occurs, given the picks in each resample and stratum."""
        if self._copies is not None:
            pairs = zip(drawn.T, self._copies, strict=True)
            return np.hstack([rng.multinomial(n, own / own.sum()) / own for n, own in pairs])
        sizes, total = np.array(self.sizes), sum(self.sizes)
        starts = np.cumsum(sizes) - sizes + total * np.arange(len(drawn))[:, None]
        picks = np.repeat(starts.ravel(), drawn.ravel())
        picks += rng.integers(0, np.repeat(np.tile(sizes, len(drawn)), drawn.ravel()))
        return np.bincount(picks, minlength=len(drawn) * total).reshape(-1, total).astype(float)

    def _draw_units(self, rng: np.random.Generator, size: int) -> Array:
        """The same when every unit of the design has a row."""
        if self._copies is not None:
            return np.hstack([self._draw_copies(rng, size, copies) for copies in self._copies])
        sizes = np.array(self.sizes)
        starts, total = np.cumsum(sizes) - sizes, int(sizes.sum())
        if self._rescaled:
            low, spans = np.repeat(starts, sizes - 1), np.repeat(sizes, sizes - 1)
            picks = [low + rng.integers(0, spans, (size, len(spans)))]
        else:
            ranges = zip(starts, self.sizes, strict=True)
            picks = [rng.integers(start, start + n, (size, n)) for start, n in ranges]
        counts, offsets = np.zeros((size, total)), total * np.arange(size)[:, None]
        for own in picks:
            own += offsets
            np.add.at(counts.ravel(), own.ravel(), 1.0)
        if self._rescaled:
            counts *= np.repeat(sizes / np.maximum(sizes - 1, 1), sizes)
            # A unit alone in its stratum still needs a weight of mean one and variance one.
            counts[:, starts[sizes == 1]] = 2.0 * rng.integers(0, 2, (size, (sizes == 1).sum()))
        return counts

    def _draw_copies(self, rng: np.random.Generator, size: int, copies: Array) -> Array:
        """The same within one stratum, as a multiple of each unit's copies."""
        total = int(copies.sum())
        if self._rescaled and total == 1:
            return 2.0 * rng.integers(0, 2, (size, 1))
        drawn = total - self._rescaled
        return np.asarray(rng.multinomial(drawn, copies / total, size) / copies * (total / drawn))

    def covariance(self, by_row: Array) -> Array:
        """The covariance of ``draw(...) @ by_row`` over all resamples; it must follow `draw`."""
        sizes = np.array(self.sizes)
        totals = sums_by(self.units, by_row.T, sizes.sum()).T
        copies = np.ones(len(totals)) if self._copies is None else np.hstack(self._copies)
        starts = np.cumsum(sizes) - sizes
        own, sums = np.add.reduceat(copies, starts), np.add.reduceat(totals, starts)
        centred = totals / copies[:, None] - np.repeat(sums / own[:, None], sizes, axis=0)
        # Factors on the squares within each stratum, and on the square of its sum.
        inside, across = np.ones(len(own)), np.zeros(len(own))
        if self._rescaled:
            inside, across = own / np.maximum(own - 1, 1), 1.0 * (own == 1)
        if (within := self._within) is not None:
            whole = within.sizes
            spread = (whole - own) / np.maximum(whole - 1, 1) / own
            if within.needs_each:
                inside, across = inside * (1 + spread), across * (1 + spread) + spread
            else:
                inside, across = whole / np.maximum(whole - 1, 1), spread + (whole == 1)
        squares = (centred.T * (copies * np.repeat(inside, sizes))) @ centred
        return np.asarray(squares + (sums.T * across) @ sums)

    def share_out(self, rng: np.random.Generator, n_folds: int) -> Array:
        """How many of each row's copies go to each fold, shape (folds, rows)."""
        if self._copies is None:
            return 1 * (self.deal(rng, n_folds) == np.arange(n_folds)[:, None])
        strata, start = [], 0
        for copies in self._copies:
            left, total = copies.copy(), int(copies.sum())
            strata.append(np.empty((n_folds, len(copies)), dtype=np.int64))
            for fold in range(n_folds):
                if total < _MOST_DEALT:
                    size = len(range((fold - start) % n_folds, total, n_folds))
                    strata[-1][fold] = rng.multivariate_hypergeometric(left, size)
                else:
                    strata[-1][fold] = rng.binomial(left, 1 / (n_folds - fold))
                left -= strata[-1][fold]
            start += total
        return np.hstack(strata).take(self.units, axis=1)

    def deal(self, rng: np.random.Generator, n_folds: int) -> Array:
        """Each row's fold, with every stratum's units shared out evenly at random."""
        assert self._copies is None
        starts = np.cumsum(self.sizes) - self.sizes
        places = [start + rng.permutation(n) for start, n in zip(starts, self.sizes, strict=True)]
        return (np.concatenate(places) % n_folds).astype(np.int8)[self.units]


def draw_statistic(
    statistic: Statistic,
    resampler: Resampler,
    *,
    n_boot: int,
    seed: int,
    n_jobs: int | None = None,
    progress: bool | None = None,
    merged: int = 1,
) -> Array:
    """Evaluate ``statistic(counts, rng)`` on `n_boot` resamples, keeping NaN where it fails.

    How the draws are cut into tasks depends on the data and `n_boot` alone, and each task has
    its own seed, so the result is the same on any number of workers. Up to `merged` batches are
    evaluated at a time, which leaves the resamples as they are if `statistic` draws nothing.
    """
    batch = int(np.clip(_BATCH_CELLS // resampler.n_rows, 1, 256))
    per_task = batch * -(-n_boot // (batch * _MOST_TASKS))
    sizes = [min(per_task, n_boot - start) for start in range(0, n_boot, per_task)]
    streams = list(zip(np.random.SeedSequence(seed).spawn(len(sizes)), sizes, strict=True))
    merged = int(np.clip(_MERGED_CELLS // (batch * resampler.n_rows), 1, merged))
    step = min(merged, _MOST_JOINED) if per_task == batch else 1
    tasks = [streams[start : start + step] for start in range(0, len(streams), step)]
    return np.vstack(
        run_tasks(
            partial(_run_batches, statistic, resampler, batch, merged),
            tasks,
            sizes=[sum(size for _, size in task) for task in tasks],
            n_jobs=n_jobs,
            progress=progress,
            description="Bootstrap",
            unit="draw",
        )
    )


def _run_batches(
    statistic: Statistic,
    resampler: Resampler,
    batch: int,
    merged: int,
    task: Sequence[tuple[np.random.SeedSequence, int]],
) -> Array:
    # glibc hands freed memory back to the system unless it has seen a block half as large, and each
    # batch would fault all its pages in again. This block is never touched, so it costs nothing.
    np.empty(_HEAP_CELLS)
    streams = [(np.random.default_rng(seed), size) for seed, size in task]
    batches = [
        (rng, min(batch, size - at)) for rng, size in streams for at in range(0, size, batch)
    ]
    values = []
    with np.errstate(all="ignore"), ExitStack() as stack:
        # To broadcast over rows much shorter than its buffer, numpy copies them through it.
        stack.callback(np.setbufsize, np.setbufsize(512))
        for start in range(0, len(batches), merged):
            counts = [resampler.draw(rng, size) for rng, size in batches[start : start + merged]]
            joined = np.vstack(counts) if len(counts) > 1 else counts[0]
            values.append(statistic(joined, batches[start][0]))
    return np.vstack(values)
