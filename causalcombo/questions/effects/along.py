"""A signal seen along other terms than those that it was fitted on."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.inference import Index
from causalcombo.nuisance.outcome.flexible import Flexible, fit_flexible
from causalcombo.questions.effects.signal import Rows, Signal, Terms, Total


@dataclass(frozen=True, eq=False)
class Along(Signal):
    """The `base` with the design matrix `x`, which has the rows of the sampling.

    If `x` lacks some of the base's covariates, any weight on a row must not depend on those, or it
    would change whom the effect at `x` is about. It then has its own `gaps`.
    """

    base: Signal
    x: Array
    gaps: Array | None = None

    @classmethod
    def of(cls, base: Signal, x: Array, complete: bool) -> Along:
        """`complete` says that `x` is made of all the base's covariates."""
        signal = cls(base.sampling, base.scale, base, x)
        return signal if complete else replace(signal, gaps=np.abs(smooth_gap(signal, False)(x)))

    @property
    def linked(self) -> bool:
        return self.base.linked

    @property
    def instrumented(self) -> bool:
        return self.base.instrumented

    def _rows(self, rows: Rows) -> Rows:
        places = self.base.places(rows)
        gap = rows.gap if self.gaps is None else self.gaps[places]
        return replace(rows, design=self.x, index=places, gap=gap, origin=rows)

    def _terms(self, terms: Terms, rows: Rows) -> Array:
        return terms(self._rows(rows))

    def blocks(self) -> Iterator[Rows]:
        return map(self._rows, self.base.blocks())

    def total(self, terms: Terms, known: Mapping[Hashable, Array] | None = None) -> Total:
        return self.base.total(partial(self._terms, terms), known)

    def means(self, terms: Terms, draws: Sequence[Signal]) -> Array:
        bases = [draw.base for draw in draws if isinstance(draw, Along)]
        return self.base.means(partial(self._terms, terms), bases)

    def redrawn(self, counts: Array, rng: np.random.Generator | None) -> Along:
        return replace(self, base=self.base.redrawn(counts, rng))

    def mass(self, rows: Rows) -> Array:
        assert rows.origin is not None
        return self.base.mass(rows.origin)

    def places(self, rows: Rows) -> Index:
        return rows.index

    def arms(self) -> list[Array]:
        return self.base.arms()

    def keys(self) -> Sequence[Array]:
        return self.base.keys()

    @cached_property
    def local(self) -> Along:
        return replace(self, base=self.base.local if self.gaps is None else self.base.unshifted)


@dataclass(frozen=True, eq=False)
class SmoothGap:
    """A regression of the rows' gaps on a design, held within their range."""

    fit: Flexible
    limits: tuple[float, float]

    def __call__(self, x: Array) -> Array:
        return np.asarray(self.fit.predict(x[:, 1:]).clip(*self.limits))


def smooth_gap(signal: Signal, signed: bool = True) -> SmoothGap:
    """The gap at any covariates. Unless it is one in uptake, its population mean is made 1."""
    own = [rows for rows in signal.blocks() if rows.population]
    x, mass = np.vstack([r.x[:, 1:] for r in own]), np.concatenate([r.mass for r in own])
    gaps = np.concatenate([r.gap * (r.sign if signed else 1.0) for r in own])
    if signed and not signal.instrumented:
        gaps /= np.average(gaps, weights=mass)
    return SmoothGap(fit_flexible(x, gaps, mass), (gaps.min(), gaps.max()))
