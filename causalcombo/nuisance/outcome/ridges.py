"""The stack's ridges. They need only sums, so one pass over the rows serves every fold."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from causalcombo.engine.linalg import Array, row_blocks, take_rows
from causalcombo.engine.people import People
from causalcombo.engine.reuse import reused
from causalcombo.nuisance.outcome.features import Features, learn_features
from causalcombo.nuisance.outcome.flexible import mackay
from causalcombo.nuisance.trees import enough

#: The models of each group, in order. The last has no slope at all.
FLEXIBLE, LINEAR, POOLED, MEAN = range(4)
#: A smaller group gets no flexible model of its own.
FEWEST_PEOPLE = 20
_MOST_KEPT = 2**22  # values


@dataclass(frozen=True, eq=False)
class Pieces:
    """What the stack learns from. `groups` counts from 0, and is -1 where `y` is unseen."""

    x: Array
    y: Array
    groups: Array
    weights: Array
    people: People
    folds: Array

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    def size(self, rows: Array) -> float:
        """The effective number of people in some of the pieces."""
        weights = self.weights[rows]
        return self.people.take(rows).effective(weights)

    @cached_property
    def expanded(self) -> tuple[Features, Array | None]:
        """The features of `x`, with their values if those are few enough to keep."""

        def expand() -> tuple[Features, Array | None]:
            features = learn_features(self.x, self.weights, self.people)
            kept = len(self.x) * len(features.groups) <= _MOST_KEPT
            return features, features(self.x) if kept else None

        return reused("features", expand, self.x, self.weights, self.people.counts, most=3)

    def blocks(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Some of these `rows` at a time, with their features."""
        features, values = self.expanded
        for block in row_blocks(len(rows), len(features.groups), 2**20):
            own = rows[block]
            yield (
                own,
                features(take_rows(self.x, own)) if values is None else take_rows(values, own),
            )


@dataclass(frozen=True, eq=False)
class Ridges:
    """The `coefficients` by fold, group and model: an intercept, and the features' slopes.

    The slopes are those of the other folds. The intercept makes the mean prediction in the whole
    group its mean outcome: weights that reach their target cancel a constant, but not one that
    differs between folds, which is much of the error where clusters are few.
    """

    features: Features
    coefficients: Array

    @classmethod
    def fit(cls, pieces: Pieces) -> Ridges:
        features = pieces.expanded[0]
        seen = enough(np.flatnonzero(pieces.groups >= 0), pieces.groups)
        members = [seen[pieces.groups[seen] == group] for group in range(pieces.n_groups)]
        folds, width = range(int(pieces.folds.max()) + 1), len(features.groups)
        sums = np.zeros((len(folds), len(members), width + 2, width + 2))
        for fold, (group, rows) in product(folds, enumerate(members)):
            for own, values in pieces.blocks(rows[pieces.folds[rows] == fold]):
                values = np.vstack([np.ones(len(own)), values.T, pieces.y[own]])
                values *= np.sqrt(pieces.weights[own])
                sums[fold, group] += values @ values.T
        whole = sums.sum(axis=0)
        slopes = np.zeros((len(folds), len(members), 4, width))
        kinds = features.groups
        within = [_centred(own) for own in whole]
        left = np.array([[_centred(own) for own in whole - fold] for fold in sums])
        pooled = _slopes(np.sum(within, axis=0), left.sum(axis=1), kinds, pieces, seen)
        slopes[:, :, :MEAN] = pooled[:, None, None]
        for group, rows in enumerate(members):
            if pieces.people.take(rows).behind(rows) >= FEWEST_PEOPLE:
                own, others = within[group], left[:, group]
                slopes[:, group, FLEXIBLE] = _slopes(own, others, kinds, pieces, rows)
                lines = np.r_[: pieces.x.shape[1], -1]
                own, others = own[np.ix_(lines, lines)], others[:, lines[:, None], lines]
                slopes[:, group, LINEAR] = 0.0
                slopes[:, group, LINEAR, : len(lines) - 1] = _slopes(
                    own, others, kinds[lines[:-1]], pieces, rows
                )
        means = whole[:, 0, 1:] / whole[:, :1, 0]
        intercepts = means[:, -1:] - np.einsum("fgmk,gk->fgm", slopes, means[:, :-1])
        return cls(features, np.concatenate([intercepts[..., None], slopes], axis=-1))

    def held_out(self, pieces: Pieces) -> Array:
        """Each row's predictions by its own fold's models, as (rows, groups, models)."""
        found = np.empty((len(pieces.x), *self.coefficients.shape[1:3]))
        for fold, own in enumerate(self.coefficients):
            for rows, values in pieces.blocks(np.flatnonzero(pieces.folds == fold)):
                found[rows] = np.tensordot(values, own[..., 1:], (1, 2)) + own[..., 0]
        return found

    def at(self, x: Array, fold: int, group: int, mix: Array) -> Array:
        """The predictions for any rows, by a `mix` of one fold's models of a group."""
        own = mix @ self.coefficients[fold, group]
        return np.asarray(self.features.combined(x, own[1:]) + own[0])


def _centred(sums: Array) -> Array:
    """Cross products about the means, from those of an intercept and the other columns."""
    if not sums[0, 0] > 0:
        return np.zeros_like(sums[1:, 1:])
    return np.asarray(sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:] / sums[0, 0]))


def _slopes(whole: Array, others: Array, kinds: Array, pieces: Pieces, rows: Array) -> Array:
    """The slopes without each fold, at the penalties that suit the `whole`. y comes last."""
    size = pieces.size(rows)
    scale = size / pieces.weights[rows].sum()
    whole = whole * scale
    ridge = mackay(whole[:-1, :-1], whole[-1, :-1], max(whole[-1, -1], 0.0), size, kinds).ridge
    grams = others[:, :-1, :-1] + np.diag(ridge / scale)
    return np.linalg.solve(grams, others[:, :-1, -1:])[..., 0]
