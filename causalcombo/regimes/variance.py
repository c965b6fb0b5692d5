"""Sampling covariance of sums over several samples.

It adds up the rows of each sample, whose size is taken as fixed; the estimated shares; and the
estimated density ratios. Rows with one cluster code count as one unit, in whichever samples
they lie.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from causalcombo.regimes.samples import BLOCK_ROWS, Array, Block, Equations, Sample, Study


def covariance(study: Study, equations: Equations, size: int) -> Array:
    """Return the covariance of ``study.mean(equations)``, which has `size` entries.

    A row's influence is its own term less corrections whose coefficients are known only once
    every row has been seen. Rather than evaluate the kernels twice, this accumulates the second
    moments of the terms together with the few variables that the corrections multiply.
    """
    terms = _Terms(study, equations, size)
    second_moments = np.zeros((terms.width, terms.width))
    for units in terms.rows() if study.n_clusters is None else terms.clusters(study.n_clusters):
        second_moments += units.T @ units
    influence = terms.influence_map()
    total = influence @ second_moments @ influence.T
    for sample, sums in terms.sums.items():
        if sample.share is not None:
            slope = sums[:, 0] / sample.share
            total += sample.share_variance * np.outer(slope, slope)
    return np.asarray((total + total.T) / 2)


class _Terms:
    """Each row's term, followed by a slot for its sample: its weight and its balance terms."""

    def __init__(self, study: Study, equations: Equations, size: int) -> None:
        self.study, self.equations, self.size = study, equations, size
        self.n_balanced = 0
        if study.balanced is not None:
            self.n_balanced = study.balanced(study.samples[0].x[:1]).shape[1]
        slot = 1 + self.n_balanced
        self.start = {s: size + j * slot for j, s in enumerate(study.everything)}
        self.width = size + slot * len(self.start)
        # For each sample: the sums of term * [1, b]', and of weight * ratio * b b'.
        self.sums = {s: np.zeros((size, slot)) for s in study.samples}
        self.curvature = {s: np.zeros((self.n_balanced,) * 2) for s in study.everything}

    def _evaluate(self, block: Block) -> Array:
        sample, start = block.sample, self.start[block.sample]
        out = np.zeros((self.width, len(block.rows))).T
        own = out[:, : self.size]
        out[:, start] = block.weights
        if sample is not self.study.target:
            np.multiply(self.equations(block), block.mass[:, None], out=own)
            self.sums[sample][:, 0] += own.sum(axis=0)
        if self.study.balanced is not None:
            balanced = self.study.balanced(block.x)
            weighted = balanced * (block.mass / sample.scale)[:, None]
            out[:, start + 1 : start + 1 + self.n_balanced] = weighted
            self.curvature[sample] += weighted.T @ balanced
            if sample is not self.study.target:
                self.sums[sample][:, 1:] += own.T @ balanced
        return out

    def rows(self) -> Iterator[Array]:
        for sample in self.study.everything:
            for block in sample.blocks():
                yield self._evaluate(block)

    def clusters(self, n_clusters: int) -> Iterator[Array]:
        """Yield cluster totals, a range of clusters at a time so that memory stays bounded."""
        edges = np.arange(0, n_clusters + BLOCK_ROWS, BLOCK_ROWS)
        layout = []
        for sample in self.study.everything:
            assert sample.clusters is not None
            order = np.argsort(sample.clusters, kind="stable")
            cuts = np.searchsorted(sample.clusters[order], edges)
            layout.append((sample, sample.clusters, order, cuts))
        for part, first in enumerate(edges[:-1]):
            totals = np.zeros((min(BLOCK_ROWS, n_clusters - first), self.width))
            for sample, codes, order, cuts in layout:
                for start in range(cuts[part], cuts[part + 1], BLOCK_ROWS):
                    rows = order[start : min(start + BLOCK_ROWS, cuts[part + 1])]
                    values = self._evaluate(Block(sample, rows))
                    present, heads = np.unique(codes[rows], return_index=True)
                    if len(present) < len(rows):
                        values = np.add.reduceat(values, heads, axis=0)
                    totals[present - first] += values
            yield totals

    def influence_map(self) -> Array:
        """Return the matrix that takes a unit's augmented terms to its influence."""
        matrix = np.eye(self.size, self.width)
        for sample, sums in self.sums.items():
            matrix[:, self.start[sample]] -= sums[:, 0]
            if self.study.target is not None:
                # The ratio moves with the gap between the target's balance terms and the
                # population's, and the sum moves with the ratio.
                population = self.study.population_of(sample)
                slope = np.linalg.solve(self.curvature[population], sums[:, 1:].T).T
                self._add_balance(matrix, self.study.target, slope)
                self._add_balance(matrix, population, -slope)
        return matrix

    def _add_balance(self, matrix: Array, sample: Sample, slope: Array) -> None:
        start = self.start[sample]
        # The first balance term is the constant, so this row of the curvature holds the means.
        matrix[:, start] -= slope @ self.curvature[sample][0]
        matrix[:, start + 1 : start + 1 + self.n_balanced] += slope
