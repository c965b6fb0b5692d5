"""Doubly robust scores: the comparison's effect row by row, under the fit's own weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from causalcombo.comparison.abilities import Trait
from causalcombo.comparison.core import Arms, Comparison
from causalcombo.comparison.predict import stacked
from causalcombo.engine.linalg import Array, independent_columns

# Of a chance that only weights a residual for the curve, whose scores hold without it.
_LEAST_CHANCE = 0.01
_LEAST_GAP = 0.25  # of the mean gap, where it divides a guess


class Scores(NamedTuple):
    """At the covariates `x`, the effect on `y` is ``scale * E[top | x] / E[bottom | x]``.

    Attributes
    ----------
    columns
        Each row's top and bottom; the gap, a guess at ``E[bottom | x]``; its share in the
        population, which is 1 on average; and the effect that the outcome models guess.
    overlapping
        The same weighted by the overlap of the groups, where that is known.
    """

    x: Array
    y: Array
    scale: float
    columns: Array
    overlapping: Array | None


def scores(comparison: Comparison) -> Scores:
    """The outcome is predicted now, unless the fit has done that."""
    sampling, arms = comparison.sampling, comparison.arms
    x = np.c_[np.ones(len(sampling)), comparison.columns().x]
    masses, factors = sampling.weights / sampling.weights.sum(), arms.weights.factors
    x, (y, scale) = x[:, independent_columns(x)], _filled(comparison.outcome, masses)
    # With one group, its rows are those that are not "assigned" to lack the outcome.
    sides = [(0, 1.0)] if Trait.ONE_GROUP in comparison.traits else [(1, 1.0), (0, -1.0)]
    members = [(arms.assigned == arm) & (factors > 0) for arm, _ in sides]
    signs = np.array([sign for _, sign in sides])
    inverse = np.array([factors * rows / (masses @ (factors * rows)) for rows in members])
    retained = 1.0 if arms.lost is None else arms.lost.factors

    def predict(values: Array, trees: bool) -> Array:
        given = x, values, members, sampling, comparison.errors, sampling.weights * retained
        # An arm in which nobody is treated needs no model of that.
        exact = [values[rows][0] if np.ptp(values[rows]) == 0 else np.nan for rows in members]
        return np.where(np.isnan(exact)[:, None], stacked(*given, trees=trees).stack, np.c_[exact])

    share, expected = _population(arms)
    share, expected = share / (masses @ share), expected / (masses @ share)
    outcomes = predict(y, True) if comparison.predicted is None else comparison.predicted
    left, guess = (y - outcomes) / scale, signs @ outcomes / scale
    top, bottom, gap = share * guess + signs @ (inverse * left), share, expected
    if comparison.instrumented:
        uptake = predict(arms.treated, False).clip(arms.treated.min(), arms.treated.max())
        bottom = signs @ uptake + signs @ (inverse * (arms.treated - uptake))
        gap = np.maximum(signs @ uptake, 0.0)
        guess = guess / np.maximum(gap, _LEAST_GAP * abs(masses @ bottom))
    overlapping = None
    if arms.chances is not None and not comparison.traits & {Trait.ONE_GROUP, Trait.BLOCKS}:
        p = arms.chances[0]
        root, safe = np.sqrt(p * (1 - p)), p.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
        score = guess + signs @ (np.array(members) * retained * left / np.array([safe, 1 - safe]))
        overlapping = 2 * np.array([root * score, root, root, np.full(len(p), 0.5), guess / 2])
    return Scores(x, y, scale, np.array([top, bottom, gap, share, guess]), overlapping)


def _population(arms: Arms) -> tuple[Array, Array]:
    """Each row's weight in the target, and the mean of that at its covariates."""
    t, tilt = arms.assigned, arms.target
    if arms.chances is None:
        return (np.ones(len(t)),) * 2
    p, q = arms.chances
    each = [tilt.values(np.full(len(p), group), p, q) for group in (1.0, 0.0)]
    # This has the mean p q too, and unlike that does not move with a small error in p.
    own = tilt.values(t, p, q) if tilt.is_constant else (t - p) ** 2
    return own, p * each[0] + q * each[1]


def _filled(outcome: Array, masses: Array) -> tuple[Array, float]:
    """The outcome with its mean where it is lost, and its standard deviation where it is not."""
    seen = ~np.isnan(outcome)
    mean = np.average(outcome[seen], weights=masses[seen])
    y = np.where(seen, outcome, mean)
    return y, float(np.sqrt(masses @ (y - mean) ** 2 / masses[seen].sum())) or 1.0
