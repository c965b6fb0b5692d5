"""Sums by fold, and the one routine that solves ridge regressions from them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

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

    def __add__(self, other: Moments) -> Moments:
        return Moments(self.held + other.held, self.train + other.train)

    def __mul__(self, factor: float) -> Moments:
        return Moments(self.held * factor, self.train * factor)

    @staticmethod
    def sum(parts: Iterable[Moments]) -> Moments:
        """Add several up."""
        return reduce(Moments.__add__, parts)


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


class Library:
    """The sums that regressions need, each worked out once however many fits ask."""

    def __init__(
        self,
        samples: Samples,
        outcomes: Sequence[Column],
        observed: Variables,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.samples, self.outcomes, self.observed, self.tick = samples, outcomes, observed, tick
        self._responses = {str(j): y for j, y in enumerate(outcomes)}
        self._responses |= {"t": observed.t, "u": observed.u}
        self._pooled: dict[Features, Regressions] = {}
        self._own: dict[Hashable, tuple[dict[str, Moments], Array | None]] = {}

    def __call__(self, features: Features) -> Regressions:
        """Return the regressions that pool both regimes."""
        if features not in self._pooled:
            found = self._collect(features, self.observed.labels, self.samples.outcomes)
            cross = [found[name] for name in self._responses]
            self._pooled[features] = Regressions(features, found["gram"], cross)
            self.tick()
        return self._pooled[features]

    def sums(
        self, features: Features, label: str, factors: Array | None = None
    ) -> dict[str, Moments]:
        """Return one sample's, with its masses times any `factors`.

        They are called ``"gram"``, ``"one"``, ``"t"``, and by the position of each outcome.
        """
        if (key := (features, label, id(factors))) not in self._own:
            populations = [sample.label for sample in self.samples.data.populations]
            # The factors are kept, so that no others can take their id.
            self._own[key] = self._collect(features, [label], populations, factors), factors
        return self._own[key][0]

    def _collect(
        self,
        features: Features,
        among: Collection[str],
        population: Collection[str],
        factors: Array | None = None,
    ) -> dict[str, Moments]:
        """Pass over some samples. A response may be seen outside the `population` ones."""

        def sums(block: Block) -> dict[str, Array]:
            values = features(block.x)
            mass = block.mass if factors is None else block.mass * factors[block.rows]
            seen = {name: block[own] for name, own in self._responses.items() if block.has(own)}
            own = {name: (mass * y) @ values for name, y in (seen | {"one": 1.0}).items()}
            return own | ({"gram": cross(values, mass, values)} if block.has(population) else {})

        return fold_moments(self.samples, among, sums)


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
