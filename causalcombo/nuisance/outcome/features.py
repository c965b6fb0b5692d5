"""Curves, products and kernel features of the covariates, learned without any outcome."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from causalcombo.engine.counts import effective_size
from causalcombo.engine.linalg import Array, Whitening, row_blocks
from causalcombo.nuisance.outcome.thinning import thin
from causalcombo.nuisance.propensity.kernel import Kernel, nystrom

_CENTRES = 60
# The ridge's cost is cubic in the number of features, so wide data get fewer of each kind.
_MOST_BENDS = 240
_MOST_MULTIPLIED = 20
_BENDS = 4
# An irrational offset never falls on the edge between two rows, where rounding would decide.
_OFFSET = np.sqrt(0.2)
_TAILS = np.array([0.0, 0.002, 0.005, 0.01]) * 2 * _OFFSET
_LEVELS = np.r_[_TAILS, (np.arange(24) + _OFFSET) / 24, 1 - _TAILS[::-1]]


@dataclass(frozen=True)
class Margin:
    """One standardised column's distribution: mid-ranks and normal scores at some of its values.

    Its broken lines bend at the `knots` in positions `bends`.
    """

    knots: Array
    ranks: Array
    scores: Array
    bends: Array

    @property
    def width(self) -> int:
        return 2 * len(self.bends) + 2 if len(self.bends) else 0

    def curves(self, value: Array, score: Array, out: Array) -> None:
        """Fill `out` with broken lines in the value and in the rank, the rank, and the score."""
        size, rank = len(self.bends), np.interp(value, self.knots, 3 * self.ranks)
        np.subtract(value, self.knots[self.bends, None], out=out[:size])
        np.subtract(rank, 3 * self.ranks[self.bends, None], out=out[size:-2])
        # Unlike a hinge, an absolute value treats a column and its negative alike.
        np.abs(out[:-2], out=out[:-2])
        out[-2], out[-1] = rank, score


def _margin(value: Array, shares: Array, size: float, bends: int) -> Margin:
    order = np.argsort(value)
    value, below = value[order], np.r_[0.0, np.cumsum(shares[order])]
    knots = np.unique(value[below[1:-1].searchsorted(_LEVELS)])
    ranks = (below[value.searchsorted(knots)] + below[value.searchsorted(knots, "right")]) / 2
    edge = max(0.5 / size, 1e-3)
    scores = np.array([NormalDist().inv_cdf(rank) for rank in ranks.clip(edge, 1 - edge)])
    if len(knots) < 3:
        return Margin(knots, ranks, scores, np.zeros(0, dtype=np.intp))
    levels = (np.arange(bends) + _OFFSET) / bends
    nearest = np.abs(ranks[1:-1, None] - levels).argmin(axis=0)
    return Margin(knots, ranks, scores, 1 + np.unique(nearest))


@dataclass(frozen=True)
class Features:
    """In order: the standardised columns, each one's curves, products, and the kernel's features.

    `pairs` are the columns whose normal scores are multiplied. With a `treatment`, that column
    is not penalised and its products are a group of their own.
    """

    centre: Array
    scale: Array
    margins: tuple[Margin, ...]
    pairs: Array
    kernel: Kernel
    treatment: int | None

    @cached_property
    def sources(self) -> Array:
        """The two columns behind each feature: one twice for a curve, and -1 for the kernel."""
        columns = np.arange(len(self.margins))
        alone = np.r_[columns, np.repeat(columns, [margin.width for margin in self.margins])]
        return np.vstack([np.c_[alone, alone], self.pairs, np.full((_CENTRES, 2), -1)])

    @cached_property
    def groups(self) -> Array:
        """A code for the features that share a prior variance; -1 for one without a penalty."""
        k, (first, second) = len(self.margins), self.sources.T
        groups = np.where(first == second, 5 + first, 2)
        groups[:k], groups[first < 0] = [bool(margin.width) for margin in self.margins], 3
        if self.treatment is not None:
            groups[(self.sources == self.treatment).any(axis=1)] = 4
            groups[self.treatment] = -1
        return groups

    def __call__(self, x: Array) -> Array:
        """The features of each row, shape (rows, features)."""
        out, at = np.empty((len(self.sources), len(x))), len(self.margins)
        values = np.divide((x - self.centre).T, self.scale[:, None], out=out[:at])
        scores = _scores(values, self.margins)
        for margin, value, score in zip(self.margins, values, scores, strict=True):
            if margin.width:
                margin.curves(value, score, out[at : (at := at + margin.width)])
        for row, (first, second) in enumerate(self.pairs, at):
            np.multiply(scores[first], scores[second], out=out[row])
        out[-_CENTRES:] = 3 * self.kernel(scores.T).T
        return out.T

    def totals(self, x: Array, weights: Array) -> Array:
        """``weights @ self(x)``, without holding every row's features."""
        return np.asarray(sum(weights[..., rows] @ self(x[rows]) for rows in self.blocks(len(x))))

    def blocks(self, n_rows: int) -> list[slice]:
        """Slices of the rows whose features take a few megabytes."""
        return list(row_blocks(n_rows, len(self.sources), 2**20))


def _scores(values: Array, margins: tuple[Margin, ...]) -> Array:
    scores = np.empty(values.shape)
    for score, value, margin in zip(scores, values, margins, strict=True):
        score[:] = np.interp(value, margin.knots, margin.scores)
    return scores


def learn_features(
    x: Array,
    weights: Array | None = None,
    counts: Array | None = None,
    treatment: int | None = None,
) -> Features:
    """Learn the features of `x`, which has no intercept. Constant columns do no harm.

    They depend neither on the order of the rows nor on a column's units or origin.
    """
    sample = thin(x, weights, counts)
    x, weights = x[sample.rows], sample.weights
    shares, k = weights / weights.sum(), x.shape[1]
    size, varies = effective_size(weights, sample.counts), np.ptp(x, axis=0) > 0
    centre = np.where(varies, shares @ x, x[0])
    scale = np.where(varies, np.sqrt(shares @ (x - centre) ** 2), np.inf)
    values = np.ascontiguousarray(((x - centre) / scale).T)
    curved = ((x > x.min(axis=0)) & (x < x.max(axis=0))).any(axis=0)
    bends = int(np.clip(_MOST_BENDS // (2 * max(curved.sum(), 1)), 1, _BENDS))
    margins = tuple(_margin(value, shares, max(size, 2), bends) for value in values)
    scores = _scores(values, margins)
    # Rare levels are the first to go without products.
    merit = np.where(curved, 2.0, 1 / (1 + np.abs(values).max(axis=1).round(9)))
    if treatment is not None:
        merit[treatment] = 3.0
    chosen = np.argsort(-merit, kind="stable")
    chosen = np.sort(chosen[varies[chosen]][:_MOST_MULTIPLIED])
    pairs = chosen[np.column_stack(np.triu_indices(len(chosen), 1))]
    # Unequal offsets part the rows that mirror each other, of which the centres are chosen.
    offsets = Whitening(0.1 * np.sin(1.0 + np.arange(k)), np.eye(k))
    kernel = nystrom(scores.T, shares, offsets, _CENTRES)
    return Features(centre, scale, margins, pairs, kernel, treatment)
