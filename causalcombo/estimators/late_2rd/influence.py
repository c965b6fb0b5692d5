"""Each row's influence on a sum over the samples, whose sizes are taken as fixed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalcombo.engine.linalg import Array, cross
from causalcombo.estimators.late_2rd.samples import Block, Pool, Sum
from causalcombo.inference import Index, Sampling, covariance


@dataclass(frozen=True, eq=False)
class Linearised:
    """A sum, and how it moves with each row, with the density ratios and with the shares."""

    pool: Pool
    total: Sum
    parts: Mapping[str, Array]  # each sample's part of the sum
    slopes: Mapping[str, Array]  # on each sample's balance terms, about their `goal`
    goal: Array | float

    @cached_property
    def value(self) -> Array:
        """The sum itself."""
        return np.asarray(sum(self.parts.values()))

    @property
    def by_share(self) -> dict[str, Array]:
        """The derivative in each share treated."""
        shared = [s for s in self.pool.data.samples if s.label in self.parts]
        return {s.label: self.parts[s.label] / s.share for s in shared if s.share is not None}

    def noise(self, sampling: Sampling) -> Array:
        """Return the spine's plain covariance of the sum, with that of any estimated shares."""
        shares = self.by_share.items()
        outside = sum(self.pool.data[k].share_variance * np.outer(own, own) for k, own in shares)
        return np.asarray(covariance(self, len(self.value), sampling) + outside)

    def __call__(self, rows: Index) -> Array:
        """Return the influence of any of the rows of all samples end to end."""
        data = self.pool.data
        rows = np.arange(*rows.indices(len(data.sampling))) if isinstance(rows, slice) else rows
        influence = np.empty((len(self.value), len(rows))).T
        for sample in data.everything:
            span = data.rows_of(sample)
            own = (rows >= span.start) & (rows < span.stop)
            if own.all():
                return self._of_block(self.pool.block(sample, rows - span.start))
            if own.any():
                influence[own] = self._of_block(self.pool.block(sample, rows[own] - span.start))
        return influence

    def _of_block(self, block: Block) -> Array:
        label = block.sample.label
        if label in self.parts:
            influence = self.total.terms(block) * block.mass[:, None]
            influence -= (self.parts[label][:, None] * block.weights).T
        else:
            influence = np.zeros((len(block.weights), len(self.value)))
        if self.pool.shift is not None and label in self.slopes:
            ratio = (block.mass / block.sample.scale)[:, None]
            gaps = ratio * self.pool.shift.balanced(block.x) - np.outer(block.weights, self.goal)
            influence += gaps @ self.slopes[label]
        return influence


def linearise(pool: Pool, total: Sum, parts: Mapping[str, Array] | None = None) -> Linearised:
    """Pass over the rows for what their influence needs; `parts`, if known, may spare the pass."""
    shift, target = pool.shift, pool.data.target
    if shift is None and parts is not None:
        return Linearised(pool, total, parts, {}, 0.0)
    sums: dict[str, Array] = {}
    for block in pool.blocks(total.among):
        # The first balance term is the constant, so the first row holds the plain sums.
        terms = np.ones((len(block.weights), 1)) if shift is None else shift.balanced(block.x)
        own = (terms.T * block.mass) @ total.terms(block)
        sums[block.sample.label] = sums.get(block.sample.label, 0.0) + own
    parts = {label: own[0] for label, own in sums.items()}
    if shift is None or target is None:
        return Linearised(pool, total, parts, {}, 0.0)

    # A ratio moves with the gap between the target's balance terms and its population's.
    slopes: dict[str, Array] = {}
    for population in pool.data.populations:
        own_sums = [
            sums[sample.label]
            for sample in pool.data.samples
            if pool.data.population_of(sample) is population and sample.label in sums
        ]
        if own_sums:
            pairs = ((shift.balanced(b.x), b.mass) for b in pool.blocks([population.label]))
            curvature = sum(cross(terms, mass, terms) for terms, mass in pairs) / population.scale
            slopes[population.label] = -np.linalg.solve(curvature, np.sum(own_sums, axis=0))
    slopes[target.label] = -np.sum(list(slopes.values()), axis=0)
    goal = sum(block.weights @ shift.balanced(block.x) for block in pool.blocks([target.label]))
    return Linearised(pool, total, parts, slopes, np.asarray(goal))
