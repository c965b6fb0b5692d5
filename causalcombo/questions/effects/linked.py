"""The `Signal` of linked rows: doubly robust scores, under a fit's own weights.

The scores are moved by one constant, so that their mean is the fit's own effect.
"""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.comparison.scores import scores
from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.engine.order import canonical_order
from causalcombo.errors import EstimationError
from causalcombo.inference import Index, Inference, deal_folds
from causalcombo.questions.effects.signal import BLOCK_WIDTH, N_FOLDS, Rows, Signal, Terms, Total


@dataclass(frozen=True, eq=False)
class Shift:
    """The fit's own effect less that of the scores, with its errors as in a `Total`."""

    value: float
    influence: Array
    outside: Array


@dataclass(frozen=True, eq=False)
class Linked(Signal):
    """One design matrix `x`, whose rows have the `columns` top, bottom, gap, share and guess."""

    x: Array
    columns: Array
    masses: Array
    folds: Array
    assigned: Array
    instrumented: bool
    shift: Shift | None = None
    #: The columns weighted by the overlap of the groups, where that is known.
    overlapping: Array | None = None

    #: Each row's place among the comparison's, if cells were divided among the folds.
    cells: Array | None = None

    linked = True

    @property
    def origins(self) -> Index:
        return slice(None) if self.cells is None else self.cells

    def _rows(self, index: Index, fold: int | None = None) -> Rows:
        top, bottom, gap, share, guess = self.columns[:, index]
        top = top if self.shift is None else top + self.shift.value * bottom
        mass = self.masses[index]
        return Rows(self.x, index, mass, top, bottom, gap, fold, share=share, guess=guess)

    def blocks(self) -> Iterator[Rows]:
        for fold in range(N_FOLDS):
            own = np.flatnonzero(self.folds == fold)
            yield from (self._rows(own[part], fold) for part in row_blocks(len(own), BLOCK_WIDTH))

    def _slope(self, terms: Terms) -> Array:
        """The derivative of some means in the shift. Terms are linear in `top`."""

        def change(rows: Rows) -> Array:
            return np.asarray(terms(replace(rows, top=rows.top + rows.bottom)) - terms(rows))

        return np.asarray(super().means(change, [self])[0])

    def total(self, terms: Terms, known: Mapping[Hashable, Array] | None = None) -> Total:
        value = super().means(terms, [self])[0] if known is None else known[None]
        slope = None if self.shift is None else self._slope(terms)
        influence = partial(self._influence, terms, value, slope)
        if self.shift is None or slope is None:
            return Total(value, influence, np.empty((0, len(value))))
        return Total(value, influence, np.outer(self.shift.outside, slope))

    def _influence(self, terms: Terms, value: Array, slope: Array | None, index: Index) -> Array:
        own = self.masses[index, None] * (terms(self._rows(index)) - value)
        if self.shift is not None and slope is not None:
            own += np.outer(self.shift.influence[index], slope)
        return np.asarray(own)

    def means(self, terms: Terms, draws: Sequence[Signal]) -> Array:
        found = super().means(terms, draws)
        if self.shift is None:
            return found
        moved = [
            d.shift.value - self.shift.value for d in draws if isinstance(d, Linked) and d.shift
        ]
        return np.asarray(found + np.outer(moved, self._slope(terms)))

    def redrawn(self, counts: Array, rng: np.random.Generator | None) -> Linked:
        if not (total := self.masses @ counts) > 0:
            raise EstimationError("No rows are left.")
        shift = self.shift
        if shift is not None:
            change = (counts - 1) @ shift.influence
            change += 0.0 if rng is None else rng.normal(size=len(shift.outside)) @ shift.outside
            shift = replace(shift, value=shift.value + change)
        return replace(self, masses=self.masses * counts / total, shift=shift)

    def mass(self, rows: Rows) -> Array:
        return self.masses[rows.index]

    def places(self, rows: Rows) -> Index:
        return rows.index

    def arms(self) -> list[Array]:
        return [np.flatnonzero(self.assigned == arm) for arm in (1, 0)]

    def keys(self) -> list[Array]:
        return [self.assigned, self.x, self.sampling.weights, self.columns[0].round(7)]

    @cached_property
    def unshifted(self) -> Linked:
        return replace(self, shift=None)

    @cached_property
    def local(self) -> Linked:
        columns = self.columns if self.overlapping is None else self.overlapping
        return replace(self, columns=columns, shift=None)


def linked(comparison: Comparison, own: Inference) -> Linked:
    """The scores of a `comparison`, whose `own` effect has its influence values."""
    sampling, arms = comparison.sampling, comparison.arms
    x, y, scale, columns, overlapping = scores(comparison)
    masses = sampling.weights / sampling.weights.sum()
    keys = [arms.assigned, x, sampling.weights, arms.treated, y]
    grouped = sampling.comparing(arms.assigned, ("first", "second"), fixed=True)
    # With few distinct covariates the rows' order is the outcome's. One seed would then tilt the
    # folds alike in every data set, so the data have a say in it.
    pattern = arms.assigned[canonical_order([y, arms.assigned])].astype(np.int8).tobytes()
    rng = np.random.default_rng([comparison.errors.seed, zlib.crc32(pattern)])
    dealt = next(deal_folds(grouped, keys, N_FOLDS, rng))
    shift, folds = _shift(own, scale, masses, *columns[:2]), dealt.argmax(axis=0)
    parts = columns, masses, folds, arms.assigned, comparison.instrumented
    whole = Linked(sampling, scale, x, *parts, shift, overlapping)
    return whole if sampling.independent.one_each else _divided(whole, dealt)


def _divided(whole: Linked, dealt: Array) -> Linked:
    """Make each cell a row for each fold that is `dealt` any of its people."""
    sampling, shift = whole.sampling, whole.shift
    assert shift is not None
    rows, folds, people = sampling.in_folds(dealt)
    shares = sampling.people.take(rows).per_person(people.each(len(rows)))
    return replace(
        whole,
        sampling=sampling.divided(rows, people),
        x=whole.x[rows],
        columns=whole.columns[:, rows],
        masses=whole.masses[rows] * shares,
        folds=folds,
        assigned=whole.assigned[rows],
        shift=replace(shift, influence=shift.influence[rows] * shares),
        overlapping=None if whole.overlapping is None else whole.overlapping[:, rows],
        cells=rows,
    )


def _shift(own: Inference, scale: float, masses: Array, top: Array, bottom: Array) -> Shift:
    assert own.linear is not None
    linear, effect = own.linear.whole, (masses @ top) / (masses @ bottom)
    plain = masses * (top - effect * bottom) / (masses @ bottom)
    outside = np.empty(0) if linear.outside is None else linear.outside[:, 0] / scale
    value = own.estimates[0] / scale - effect
    return Shift(float(value), linear.influence[:, 0] / scale - plain, outside)
