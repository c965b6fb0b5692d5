"""The samples pooled into the paper's two data sets, and the walk over their rows in blocks.

Every quantity of the estimator is a sum over rows of ``mass * value``. With the masses defined
here, a sum over the outcome samples is the paper's average over its ``u`` data set, and a sum
over the treatment samples is the average over its ``t`` data set (section 4.1).
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from causalcombo.engine.linalg import Array, Whitening, row_blocks
from causalcombo.errors import EstimationError
from causalcombo.estimators.late_2rd.data import Data, Sample
from causalcombo.inference import Index
from causalcombo.nuisance.density_ratio import BalanceTerms, DensityRatio, Group
from causalcombo.questions.effects.signal import BLOCK_WIDTH

# A value for each row, by the label of the sample. A sample that lacks the variable has no entry.
Column: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of one sample, and that sample's density ratios if it has any."""

    sample: Sample
    rows: Index
    ratios: Array | None
    fold: int | None = None

    def __getitem__(self, column: Column) -> Array:
        return column[self.sample.label][self.rows]

    def has(self, column: Collection[str]) -> bool:
        """Tell whether the sample has this variable."""
        return self.sample.label in column

    @cached_property
    def x(self) -> Array:
        """Rows of the design matrix."""
        return self.sample.x[self.rows]

    @cached_property
    def weights(self) -> Array:
        """Sampling weights that sum to one over the sample."""
        return self.sample.weights[self.rows] / self.sample.total

    @cached_property
    def mass(self) -> Array:
        """The paper's ``r / n``."""
        mass = self.sample.scale * self.weights
        return mass if self.ratios is None else mass * self.ratios[self.rows]


@dataclass(frozen=True, eq=False)
class Variables:
    """The paper's U and T, as observed or less their regressions on the covariates."""

    u: Column
    t: Column

    @property
    def labels(self) -> tuple[str, ...]:
        """The samples that have either, in a fixed order, so that sums round alike."""
        return tuple({**self.u, **self.t})

    def terms(
        self,
        block: Block,
        u: Array | float = 0.0,
        t: Array | float = 0.0,
        everyone: Array | float = 0.0,
    ) -> Array:
        """Return each row's term of ``E_u[u U + everyone] + E_t[t T]``.

        A sample takes part in the means whose variable it has, which may be both.
        """
        if not block.has(self.u):
            return t * block[self.t]
        terms = u * block[self.u] + everyone
        return terms + t * block[self.t] if block.has(self.t) else terms


@dataclass(frozen=True, eq=False)
class Sum:
    """The sum of ``mass * terms(block)`` over the samples `among`."""

    terms: Callable[[Block], Array]
    among: Collection[str]


@dataclass(frozen=True, eq=False)
class Samples:
    """The samples, the rows of each in each fold, and any reweighting to a target."""

    data: Data
    folds: Mapping[str, tuple[Array, ...]]
    shift: DensityRatio | None = None

    @property
    def outcomes(self) -> list[str]:
        """The labels of the outcome samples, over which ``E_u`` averages."""
        return [sample.label for sample in self.data.outcomes]

    @cached_property
    def unfolded(self) -> Samples:
        """The same rows in one fold, which is quicker to walk if only the whole is wanted."""
        return replace(self, folds={s.label: (np.arange(len(s)),) for s in self.data.everything})

    def block(self, sample: Sample, rows: Index, fold: int | None = None) -> Block:
        """Return these rows of a sample."""
        shift = self.shift
        ratios = None if shift is None else shift.ratios[self.data.everything.index(sample)]
        return Block(sample, rows, ratios, fold)

    def blocks(self, among: Collection[str]) -> Iterator[Block]:
        """Yield the rows of some samples, each block within one fold."""
        for sample in self.data.everything:
            for fold, rows in enumerate(self.folds[sample.label] if sample.label in among else ()):
                for part in row_blocks(len(rows), BLOCK_WIDTH):
                    yield self.block(sample, rows[part], fold)

    def mean(self, total: Sum) -> Array:
        """Work out a sum."""
        return np.asarray(sum(b.mass @ total.terms(b) for b in self.blocks(total.among)))

    def column(self, function: Callable[[Block], Array], among: Collection[str]) -> Column:
        """Evaluate `function` block by block, and lay its values out in the order of the rows."""
        values = {s.label: np.empty(len(s)) for s in self.data.everything if s.label in among}
        for block in self.blocks(among):
            values[block.sample.label][block.rows] = function(block)
        return values

    def effective_size(self, sample: Sample, factors: Array | float) -> float:
        """Kish's effective number of rows, under their masses times some `factors`."""
        masses = self.block(sample, slice(None)).mass * factors
        return sample.people.effective(masses) if masses.any() else 0.0

    def reweighted(self, standard: Whitening, squares: bool) -> Samples:
        """Match the target's means of the `standard` covariates, and perhaps of their `squares`."""
        data = self.data
        smaller = min(data.outcomes, key=lambda sample: sample.nobs)
        terms = BalanceTerms.of(standard, smaller.x, smaller.weights, squares)
        # Treated rows are part of their regime's population, so they take that population's ratio.
        bases = [*(data.samples.index(data.population_of(s)) for s in data.samples), None]
        pairs = zip(data.everything, bases, strict=True)
        groups = [Group(s.label, s.x, s.weights, base) for s, base in pairs]
        return replace(self, shift=DensityRatio(terms, groups))

    def redrawn(self, counts: Array, rng: np.random.Generator | None) -> Samples:
        """Multiply the weights by `counts`, and fit any ratios again. `rng` draws the shares."""
        data = self.data
        drawn = [_redrawn(sample, counts[data.rows_of(sample)], rng) for sample in data.everything]
        if not all(sample.total > 0 for sample in drawn):
            raise EstimationError("A sample has no rows left.")
        shift = self.shift and self.shift.reweighted([sample.weights for sample in drawn])
        target = None if data.target is None else drawn.pop()
        return Samples(replace(data, samples=tuple(drawn), target=target), self.folds, shift)


def _redrawn(sample: Sample, counts: Array, rng: np.random.Generator | None) -> Sample:
    share, size = sample.share, sample.share_n
    if rng is not None and share is not None and size is not None and np.isfinite(size):
        share = rng.binomial(int(size), share) / size
    return replace(sample, weights=sample.weights * (counts if sample.drawn else 1), share=share)
