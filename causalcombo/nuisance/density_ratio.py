"""Density ratios that carry samples to a target population (Shinoda and Hoshino's Appendix A).

A ratio is ``exp(theta' b(x))``, with ``theta`` set so that the reweighted sample matches the
target's means of ``b``. These are the weights of entropy balancing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from causalcombo.engine.linalg import (
    Array,
    Whitening,
    across_parts,
    cross,
    equal_sized_clusters,
    independent_columns,
    row_blocks,
    whiten,
)
from causalcombo.engine.optimize import maximise
from causalcombo.engine.regression import MAX_LEVERAGE, HeldOut
from causalcombo.errors import EstimationError
from causalcombo.inference import ByRow, Index
from causalcombo.nuisance.weights import Weights

# Blocks are cut for about this many estimates a row.
_WIDTH = 128


@dataclass(frozen=True, eq=False)
class BalanceTerms:
    """``b(x)``: a constant, the `standard` covariates and some of their squares, whitened."""

    standard: Whitening
    squared: Array
    whitening: Whitening

    @classmethod
    def of(cls, standard: Whitening, x: Array, weights: Array, squares: bool) -> BalanceTerms:
        """Choose the terms, with or without `squares`, that are independent in these rows."""
        count = x.shape[1]
        squared = np.arange(1, count if squares else 1)
        if squares:
            # Each column is followed by its square. A dummy's square adds nothing, and a column
            # that is the square of an earlier one is not squared again.
            order = np.r_[0, np.column_stack([squared, squared + len(squared)]).ravel()]
            new = independent_columns(_expand(standard, squared, x)[:, order])
            squared = squared[new[1::2] & new[2::2]]
            squared = squared[independent_columns(_expand(standard, squared, x))[count:]]
        return cls(standard, squared, whiten(_expand(standard, squared, x), weights)[1])

    def __call__(self, x: Array) -> Array:
        return self.whitening(_expand(self.standard, self.squared, x))


def _expand(standard: Whitening, squared: Array, x: Array) -> Array:
    linear = standard(x)
    return np.hstack([linear, linear[:, squared] ** 2])


def exponential_tilt(
    blocks: Callable[[], Iterable[tuple[Array, Array]]],
    goal: Array,
    start: Array,
    ridge: Array | float = 0.0,
) -> Array | None:
    """The ``theta`` under which the terms sum to `goal`, or None if there is none.

    `blocks` gives some rows' masses and terms at a time. The first term is a constant.
    """

    def objective(theta: Array) -> tuple[float, Array, Array]:
        second = np.zeros((len(theta), len(theta)))
        for masses, b in blocks():
            second += cross(b, masses * np.exp(np.minimum(b @ theta, 600.0)), b)
        return theta @ goal - second[0, 0], goal - second[0], -second

    return maximise(objective, start, ridge=ridge)


@dataclass(frozen=True, eq=False)
class Group:
    """A sample, and the position of the `base` sample whose ratio it takes.

    That is its own, or that of the population of which it is a part. The target has none.
    """

    name: str
    x: Array
    weights: Array
    base: int | None

    @cached_property
    def _total(self) -> float:
        return float(self.weights.sum())

    def shares(self, rows: Index) -> Array:
        """Return these rows' shares of the weight."""
        return self.weights[rows] / self._total


class DensityRatio(Weights):
    """The target's density over each group's, on the rows of all groups end to end.

    `terms` are whitened and start with a constant. The target's factors are 1. Raises
    `EstimationError` if some group cannot be made to match.
    """

    def __init__(self, terms: Callable[[Array], Array], groups: Sequence[Group]) -> None:
        self.terms, self._groups = terms, groups
        self._sizes = [len(group.x) for group in groups]
        [self._target] = (j for j, group in enumerate(groups) if group.base is None)
        target = groups[self._target]
        self._goal = np.sum([target.shares(rows) @ b for rows, b in self._blocks(target)], axis=0)
        thetas = {j: self._tilt(group) for j, group in enumerate(groups) if group.base == j}
        exponents = {
            j: np.concatenate([b @ thetas[group.base] for _, b in self._blocks(group)])
            for j, group in enumerate(groups)
            if group.base is not None
        }
        # Beyond the sample that it was fitted on a ratio can explode, so it stops at its largest.
        #: The factors of each group.
        self.ratios = [
            np.broadcast_to(1.0, len(group.x))
            if group.base is None
            else np.exp(np.minimum(exponents[j], exponents[group.base].max()))
            for j, group in enumerate(groups)
        ]

    def _blocks(self, group: Group) -> Iterator[tuple[slice, Array]]:
        return ((rows, self.terms(group.x[rows])) for rows in row_blocks(len(group.x), _WIDTH))

    def _tilt(self, group: Group) -> Array:
        def blocks() -> Iterator[tuple[Array, Array]]:
            return ((group.shares(rows), b) for rows, b in self._blocks(group))

        if (theta := exponential_tilt(blocks, self._goal, np.zeros(len(self._goal)))) is None:
            raise EstimationError(
                f"No weighting of {group.name} matches the covariate means of target: the "
                "target has people unlike any in that sample. Narrow the target to where the "
                "samples overlap, or use fewer terms."
            )
        return theta

    @cached_property
    def _curvatures(self) -> dict[int, Array]:
        """The derivative of each base's means of the terms in its coefficients."""
        return {
            j: np.sum([cross(b, g.shares(r) * ratios[r], b) for r, b in self._blocks(g)], axis=0)
            for j, (g, ratios) in enumerate(zip(self._groups, self.ratios, strict=True))
            if g.base == j
        }

    @property
    def factors(self) -> Array:
        return np.concatenate(self.ratios)

    def reweighted(self, weights: Sequence[Array]) -> DensityRatio:
        """Fit again, with these weights for each group."""
        pairs = zip(self._groups, weights, strict=True)
        return DensityRatio(self.terms, [replace(group, weights=own) for group, own in pairs])

    def refit(self, weights: Array) -> Array:
        factors = np.zeros(weights.shape)
        for row, own in enumerate(weights):
            parts = np.split(own, np.cumsum(self._sizes)[:-1])
            with suppress(EstimationError):
                if all(part.any() for part in parts):
                    factors[row] = self.reweighted(parts).factors
        return factors

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        # The estimates' derivatives in each base's coefficients.
        moments: dict[int, Array] = {}
        for start, group in zip(np.cumsum([0, *self._sizes]), self._groups, strict=False):
            if (base := group.base) is not None:
                for rows, b in self._blocks(group):
                    own = direct(slice(start + rows.start, start + rows.stop)) @ b
                    moments[base] = moments.get(base, 0.0) + own
        if held is not None:
            left_out = self._left_out(direct, moments, held)
            return lambda rows: left_out[..., rows]
        slopes = {j: -own @ np.linalg.inv(self._curvatures[j]) for j, own in moments.items()}
        slopes[self._target] = -np.sum(list(slopes.values()), axis=0)
        return partial(across_parts, partial(self._moved, slopes), self._sizes)

    def _moved(self, slopes: dict[int, Array], j: int, rows: Index) -> Array:
        """A ratio moves with the gap between the target's terms and its base's."""
        group, ratios = self._groups[j], self.ratios[j][rows]
        if j not in slopes:
            return np.zeros((*slopes[self._target].shape[:-1], len(ratios)))
        gaps = (self.terms(group.x[rows]).T * ratios - self._goal[:, None]) * group.shares(rows)
        return np.asarray(slopes[j] @ gaps)

    def _left_out(self, direct: ByRow, moments: dict[int, Array], held: HeldOut) -> Array:
        """Take one Newton step from the fit, without each unit."""
        groups, size, factors = self._groups, len(self._goal), self.factors
        member = np.repeat(np.arange(len(groups)), self._sizes)
        bases = np.array([-1 if group.base is None else group.base for group in groups])[member]
        shares = np.concatenate([group.shares(slice(None)) for group in groups])
        terms = partial(across_parts, lambda j, rows: self.terms(groups[j].x[rows]).T, self._sizes)
        values = np.zeros((*next(iter(moments.values())).shape[:-1], len(member)))
        clusters = np.arange(len(member)) if held.clusters is None else held.clusters
        for _, rows in equal_sized_clusters(clusters, size):
            b = terms(rows.ravel()).T.reshape(*rows.shape, size)
            one = held.people.take(rows).per_person(np.ones(rows.shape))
            own = direct(rows.ravel()).reshape(*values.shape[:-1], *rows.shape) * one
            gaps = b * factors[rows, None] - self._goal
            for j, moment in moments.items():
                base, target = (shares[rows] * (member[rows] == k) for k in (j, self._target))
                kept = [1 - np.minimum((s * one).sum(1), MAX_LEVERAGE) for s in (base, target)]
                bend = np.einsum("us,usp,usq->upq", base * factors[rows] * one, b, b)
                scores = gaps * (base - target * (kept[0] / kept[1])[:, None])[..., None]
                steps = scores @ np.linalg.pinv(self._curvatures[j] - bend, hermitian=True)
                others = moment[..., None, :] - np.einsum(
                    "...us,usp->...up", own * (bases[rows] == j), b
                )
                values[..., rows] -= np.einsum("...up,usp->...us", others, steps)
        return values
