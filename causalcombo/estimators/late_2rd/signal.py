"""The unlinked samples as a `Signal`: U is its top, T its bottom and the PSD its gap."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.estimators.late_2rd.folds import row_keys
from causalcombo.estimators.late_2rd.influence import linearise
from causalcombo.estimators.late_2rd.regressions.adjust import Adjusted
from causalcombo.estimators.late_2rd.samples import Block, Column, Samples, Sum
from causalcombo.inference import Index
from causalcombo.questions.effects.signal import Rows, Signal, Terms, Total


@dataclass(frozen=True, eq=False)
class Unlinked(Signal):
    """Each sample is a source. All three are doubled, since the PSD is half the gap in uptake.

    If the PSD `changes_sign`, U and T take its sign, so that people flipped either way count alike.
    """

    samples: Samples
    adjusted: Adjusted
    changes_sign: bool
    population: Collection[str]
    shares: Column  # each row's weight in the population, if they are not all alike

    linked = False
    instrumented = True

    def signed(self, column: Column, block: Block) -> Array:
        """Return U or T as the signal has it."""
        if not block.has(column):
            return np.zeros(len(block.weights))
        if self.changes_sign:
            return block[column] * np.where(block[self.adjusted.psd] < 0, -2.0, 2.0)
        return 2 * block[column]

    def _rows(self, block: Block) -> Rows:
        variables, psd, sample = self.adjusted.averaged, block[self.adjusted.psd], block.sample
        return Rows(
            sample.x,
            block.rows,
            block.mass,
            self.signed(variables.u, block),
            self.signed(variables.t, block),
            2 * (np.abs(psd) if self.changes_sign else np.maximum(psd, 0.0)),
            block.fold,
            block.has(self.population),
            sample.label,
            block[self.shares] if block.has(self.shares) else 1.0,
            sign=np.where(psd < 0, -1.0, 1.0) if self.changes_sign else 1.0,
        )

    def block(self, rows: Rows) -> Block:
        """Return the same rows as a block of their sample."""
        return self.samples.block(self.samples.data[str(rows.source)], rows.index)

    def _terms(self, terms: Terms, block: Block) -> Array:
        return terms(self._rows(block))

    def blocks(self) -> Iterator[Rows]:
        return map(self._rows, self.samples.blocks(self.adjusted.averaged.labels))

    def total(self, terms: Terms, known: Mapping[Hashable, Array] | None = None) -> Total:
        total = Sum(partial(self._terms, terms), self.adjusted.averaged.labels)
        return linearise(self.samples, total, known)

    def redrawn(self, counts: Array, rng: np.random.Generator | None) -> Unlinked:
        return replace(self, samples=self.samples.redrawn(counts, rng))

    @cached_property
    def _masses(self) -> dict[Hashable, Array]:
        samples = self.samples
        return {s.label: samples.block(s, slice(None)).mass for s in samples.data.everything}

    def mass(self, rows: Rows) -> Array:
        return self._masses[rows.source][rows.index]

    def places(self, rows: Rows) -> Index:
        data = self.samples.data
        span = data.rows_of(data[str(rows.source)])
        if isinstance(rows.index, slice):
            own = range(span.start, span.stop)[rows.index]
            return slice(own.start, own.stop, own.step)
        return span.start + rows.index

    def arms(self) -> list[Array]:
        spans = map(self.samples.data.rows_of, self.samples.data.measured)
        return [np.arange(span.start, span.stop) for span in spans]

    def keys(self) -> list[Array]:
        return row_keys(self.samples.data)

    @property
    def local(self) -> Unlinked:
        adjusted = replace(self.adjusted, averaged=self.adjusted.local)
        return replace(self, adjusted=adjusted, population=self.samples.outcomes)
