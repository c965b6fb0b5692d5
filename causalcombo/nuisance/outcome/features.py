"""Curves, products and kernel features of the covariates, learned without any outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from causalcombo.engine.kernel import Kernel, nystrom
from causalcombo.engine.linalg import Array, Whitening, row_blocks, take_rows
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.nuisance.outcome.thinning import thin

_CENTRES = 60
# The ridge's cost is cubic in the number of features, so wide data get fewer of each kind.
_MOST_BENDS = 240
_MOST_MULTIPLIED = 20
_BENDS = 4
_MANY_ROWS = 200_000
# An irrational offset never falls on the edge between two rows, where rounding would decide.
_OFFSET = np.sqrt(0.2)
_TAILS = np.array([0.0, 0.002, 0.005, 0.01]) * 2 * _OFFSET
_LEVELS = np.r_[_TAILS, (np.arange(24) + _OFFSET) / 24, 1 - _TAILS[::-1]]


@dataclass(frozen=True)
class Margin:
    """Broken lines in one standardised column. The last is its normal score.

    Each has a level at the start of every piece, and a slope on it. All starts but the first
    are knots, and the two outer pieces have no end.
    """

    starts: Array
    levels: Array
    slopes: Array

    @property
    def width(self) -> int:
        """How many of the lines are features. A column with two values needs none."""
        return len(self.levels) if len(self.levels) > 1 else 0

    def locate(self, value: Array) -> tuple[Array, Array]:
        """Each value's piece, and its distance from the start of that."""
        # With so few knots, counting is three times as fast as a search.
        above = (value > self.starts[1:, None]).view(np.uint8)
        piece = above.sum(axis=0, dtype=np.uint8).astype(np.intp)
        return piece, value - self.starts.take(piece)

    def score(self, piece: Array, along: Array) -> Array:
        return np.asarray(self.levels[-1].take(piece) + self.slopes[-1].take(piece) * along)


def _margin(value: Array, shares: Array, size: float, bends: int) -> Margin:
    """Lines that bend in the value and in the rank, then the rank itself and the normal score."""
    order = np.argsort(value)
    value, below = value[order], np.r_[0.0, np.cumsum(shares[order])]
    knots = np.unique(value[below[1:-1].searchsorted(_LEVELS)])
    ranks = (below[value.searchsorted(knots)] + below[value.searchsorted(knots, "right")]) / 2
    points = np.concatenate([knots[:1] - 1, knots, knots[-1:] + 1])
    ranks, edge = np.concatenate([ranks[:1], ranks, ranks[-1:]]), max(0.5 / size, 1e-3)
    lines = np.array([list(map(NormalDist().inv_cdf, ranks.clip(edge, 1 - edge).tolist()))])
    if len(knots) > 2:
        levels = (np.arange(bends) + _OFFSET) / bends
        at = 2 + np.unique(np.abs(ranks[2:-2, None] - levels).argmin(axis=0))[:, None]
        # Unlike a hinge, an absolute value treats a column and its negative alike.
        bent = np.abs(points - points[at]), 3 * np.abs(ranks - ranks[at])
        lines = np.vstack([*bent, 3 * ranks, lines])
    return Margin(points[:-1], lines[:, :-1], np.diff(lines) / np.diff(points))


@dataclass(frozen=True)
class Features:
    """In order: the standardised columns, each one's curves, products, and the kernel's features.

    `pairs` are the columns whose normal scores are multiplied.
    """

    centre: Array
    scale: Array
    margins: tuple[Margin, ...]
    pairs: Array
    kernel: Kernel

    @cached_property
    def sources(self) -> Array:
        """The two columns behind each feature: one twice for a curve, and -1 for the kernel."""
        columns = np.arange(len(self.margins))
        alone = np.r_[columns, np.repeat(columns, [margin.width for margin in self.margins])]
        return np.vstack([np.c_[alone, alone], self.pairs, np.full((_CENTRES, 2), -1)])

    @cached_property
    def groups(self) -> Array:
        """A code for the features that share a prior variance."""
        k, (first, second) = len(self.margins), self.sources.T
        groups = np.where(first == second, 5 + first, 2)
        groups[:k], groups[first < 0] = [bool(margin.width) for margin in self.margins], 3
        return groups

    def _located(self, x: Array) -> tuple[Array, list[tuple[Array, Array]], Array]:
        """The standardised columns, their places on their margins, and their normal scores."""
        values = np.subtract(x.T, self.centre[:, None], order="C")
        values /= self.scale[:, None]
        return values, *_scores(values, self.margins)

    def standardised(self, x: Array) -> tuple[Array, Array]:
        """The standardised columns and their normal scores, both as (columns, rows)."""
        return self._located(x)[::2]

    @cached_property
    def _curves(self) -> list[tuple[int, Margin, slice]]:
        """Each column that has curves, with its margin and their place among the features."""
        ends = len(self.margins) + np.cumsum([margin.width for margin in self.margins], dtype=int)
        each = enumerate(zip(self.margins, ends, strict=True))
        return [(j, m, slice(end - m.width, end)) for j, (m, end) in each if m.width]

    @property
    def _products(self) -> slice:
        return slice(-_CENTRES - len(self.pairs), -_CENTRES)

    def __call__(self, x: Array) -> Array:
        """The features of each row, shape (rows, features)."""
        out = np.empty((len(self.sources), len(x)))
        for rows in row_blocks(*x.shape):
            self._fill(out[:, rows], x[rows])
        return out.T

    def _fill(self, out: Array, x: Array) -> None:
        out[: len(self.margins)], places, scores = self._located(x)
        for j, margin, own in self._curves:
            piece, along = places[j]
            np.multiply(margin.slopes.take(piece, axis=1), along, out=out[own])
            out[own] += margin.levels.take(piece, axis=1)
        for product, (first, second) in zip(out[self._products], self.pairs, strict=True):
            np.multiply(scores[first], scores[second], out=product)
        self.kernel(scores.T, out[-_CENTRES:].T)

    def totals(self, x: Array, weights: Array) -> Array:
        """``weights @ self(x)`` for one or more rows of weights, without forming the features."""
        each = np.atleast_2d(weights)
        sums = np.zeros((len(each), len(self.sources)))
        # Single precision is twice as fast, and its rounding averages out over so many rows.
        dtype = np.float32 if len(x) > _MANY_ROWS else np.float64
        for rows in row_blocks(*x.shape):
            values, places, scores = self._located(x[rows])
            sums[:, -_CENTRES:] += self.kernel.totals(scores.T, each[:, rows], dtype)
            paired = scores[used := np.unique(self.pairs)]
            for total, own in zip(sums, each[:, rows], strict=True):
                total[: len(values)] += values @ own
                products = (paired * own) @ paired.T
                total[self._products] += products[tuple(used.searchsorted(self.pairs.T))]
                for j, margin, part in self._curves:
                    (piece, along), size = places[j], len(margin.starts)
                    total[part] += margin.levels @ np.bincount(piece, own, size)
                    total[part] += margin.slopes @ np.bincount(piece, own * along, size)
        return sums.reshape(*weights.shape[:-1], -1)

    def combined(self, x: Array, slopes: Array) -> Array:
        """``self(x) @ slopes``, without forming the features."""
        used, found = np.unique(self.pairs), np.empty(len(x))
        form = np.zeros((len(used), len(used)))
        form[tuple(used.searchsorted(self.pairs.T))] = slopes[self._products]
        kernel = replace(self.kernel, rotation=self.kernel.rotation @ slopes[-_CENTRES:, None])
        for rows in row_blocks(*x.shape):
            values, places, scores = self._located(x[rows])
            total = slopes[: len(values)] @ values + kernel(scores.T)[:, 0]
            total += np.einsum("ij,ij->j", form @ scores[used], scores[used])
            for j, margin, own in self._curves:
                piece, along = places[j]
                total += (slopes[own] @ margin.levels).take(piece)
                total += (slopes[own] @ margin.slopes).take(piece) * along
            found[rows] = total
        return found


def _scores(values: Array, margins: tuple[Margin, ...]) -> tuple[list[tuple[Array, Array]], Array]:
    places = [margin.locate(value) for margin, value in zip(margins, values, strict=True)]
    scores = np.empty(values.shape)
    for score, margin, place in zip(scores, margins, places, strict=True):
        score[:] = margin.score(*place)
    return places, scores


def learn_features(x: Array, weights: Array | None = None, people: People = ONE_EACH) -> Features:
    """Learn the features of `x`, which has no intercept. Constant columns do no harm.

    They depend neither on the order of the rows nor on a column's units or origin.
    """
    sample = thin(x, weights, people)
    x, weights = take_rows(x, sample.rows), sample.weights
    shares, k = weights / weights.sum(), x.shape[1]
    size, varies = sample.people.effective(weights), np.ptp(x, axis=0) > 0
    centre = np.where(varies, shares @ x, x[0])
    scale = np.where(varies, np.sqrt(shares @ (x - centre) ** 2), np.inf)
    values = np.ascontiguousarray(((x - centre) / scale).T)
    curved = ((x > x.min(axis=0)) & (x < x.max(axis=0))).any(axis=0)
    bends = int(np.clip(_MOST_BENDS // (2 * max(curved.sum(), 1)), 1, _BENDS))
    margins = tuple(_margin(value, shares, max(size, 2), bends) for value in values)
    scores = _scores(values, margins)[1]
    # Rare levels are the first to go without products.
    merit = np.where(curved, 2.0, 1 / (1 + np.abs(values).max(axis=1).round(9)))
    chosen = np.argsort(-merit, kind="stable")
    chosen = np.sort(chosen[varies[chosen]][:_MOST_MULTIPLIED])
    pairs = chosen[np.column_stack(np.triu_indices(len(chosen), 1))]
    # Unequal offsets part the rows that mirror each other, of which the centres are chosen.
    offsets = Whitening(0.1 * np.sin(1.0 + np.arange(k)), np.eye(k))
    kernel = nystrom(scores.T, shares, offsets, _CENTRES)
    kernel = replace(kernel, rotation=3 * kernel.rotation)
    return Features(centre, scale, margins, pairs, kernel)
