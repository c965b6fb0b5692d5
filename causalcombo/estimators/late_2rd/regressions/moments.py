"""Sums by fold, and the one routine that solves ridge regressions from them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array, cross
from causalcombo.estimators.late_2rd.samples import Block, Column, Samples, Variables
from causalcombo.questions.effects.features import Features
from causalcombo.questions.effects.signal import N_FOLDS

# The responses of a `Library` are its outcomes, and then T and U.
PSD, CONTRAST = -2, -1


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums of one kind for each fold (`held`) and for the rows outside it (`train`).

    `train` has one more entry than there are folds; the last is for all rows.
    """

    held: Array
    train: Array

    def map(self, function: Callable[[Array], Array]) -> Moments:
        """Apply a function to both."""
        return Moments(function(self.held), function(self.train))


def fold_moments(
    samples: Samples, among: Collection[str], sums: Callable[[Block], dict[str, Array]]
) -> dict[str, Moments]:
    """Accumulate each entry of ``sums(block)`` by fold, over the samples that give it.

    A sample's training rows are scaled up to the weight of the whole sample, so that chance
    differences in the size of folds do not pass for differences between the regimes.
    """
    held: dict[str, Array] = {}
    train: dict[str, Array] = {}
    for sample in samples.data.everything:
        if sample.label not in among:
            continue
        own: dict[str, Array] = {}
        for block in samples.blocks([sample.label]):
            for name, value in sums(block).items():
                if name not in own:
                    own[name] = np.zeros((N_FOLDS, *value.shape))
                own[name][block.fold] += value
        mix = np.ones((N_FOLDS + 1, N_FOLDS))
        inside = [sample.weights[rows].sum() / sample.total for rows in samples.folds[sample.label]]
        for fold in np.flatnonzero(np.array(inside) < 1 - 1e-9):
            mix[fold] = (np.arange(N_FOLDS) != fold) / (1 - inside[fold])
        for name, total in own.items():
            held[name] = held.get(name, 0.0) + total
            train[name] = train.get(name, 0.0) + np.tensordot(mix, total, axes=1)
    return {name: Moments(held[name], train[name]) for name in held}


@dataclass(frozen=True, eq=False)
class Regressions:
    """What least squares on one set of features needs: ``E[f f']``, and ``E[f y]`` by response."""

    features: Features
    gram: Moments
    cross: list[Moments]


def regressions(
    samples: Samples, features: Features, population: Collection[str], responses: Sequence[Column]
) -> Regressions:
    """Collect the moments in one pass. A response may be seen outside the `population` samples."""

    def sums(block: Block) -> dict[str, Array]:
        values = features(block.x)
        own = {
            str(j): (block.mass * block[response]) @ values
            for j, response in enumerate(responses)
            if block.has(response)
        }
        return own | ({"gram": cross(values, block.mass, values)} if block.has(population) else {})

    found = fold_moments(samples, set(population).union(*responses), sums)
    return Regressions(features, found["gram"], [found[str(j)] for j in range(len(responses))])


class Library:
    """The regressions that pool both regimes, each worked out once however many fits ask."""

    def __init__(
        self,
        samples: Samples,
        outcomes: Sequence[Column],
        observed: Variables,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.samples, self.outcomes, self.observed, self.tick = samples, outcomes, observed, tick
        self._shelf: dict[Features, Regressions] = {}

    def __call__(self, features: Features) -> Regressions:
        if features not in self._shelf:
            responses = [*self.outcomes, self.observed.t, self.observed.u]
            self._shelf[features] = regressions(
                self.samples, features, self.samples.outcomes, responses
            )
            self.tick()
        return self._shelf[features]


def ridge_path(matrices: Array, vectors: Array, penalties: Array) -> tuple[Array, Array]:
    """Solve ``(matrix + penalty I) a = vector`` on each training set, for every penalty.

    Returns the solutions by training set, penalty and coefficient, after any leading axes of
    `vectors`; and which penalties are safe: those that keep at least half their own size as the
    smallest eigenvalue of every set. Nearer to singularity, validation picks wild fits.
    """
    values, rotations = np.linalg.eigh(matrices)
    safe = values.min(initial=np.inf) + penalties / 2 > 1e-12 * np.abs(values).max(initial=0.0)
    shifted = np.where(safe[:, None], values[:, None] + penalties[:, None], np.inf)
    rotated = vectors[..., None, :] @ rotations
    return (rotated / shifted) @ rotations.transpose(0, 2, 1), safe


def held_out_loss(path: Array, second: Moments, first: Moments) -> Array:
    """Sum ``a' M a - 2 a' v`` over the held-out folds, for each penalty of a `ridge_path`."""
    coef = path[:N_FOLDS]
    return np.asarray((coef * (coef @ second.held - 2 * first.held[:, None])).sum(axis=(0, 2)))
