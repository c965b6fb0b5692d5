"""Each group's quantiles and their differences, by inverting the distribution functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, EstimationError, Notes
from causalcombo.inference import SHIFTS, Index, Inference, along_paths, critical_value, differences
from causalcombo.inputs.arguments import listing
from causalcombo.questions.diagnostics.model import doubts
from causalcombo.questions.distribution.result import CurveResult, Curves, Kind, point_names
from causalcombo.questions.distribution.thresholds import (
    ROUNDING,
    answered,
    outcome_of,
    read_points,
)
from causalcombo.report import Core

QUANTILES = Kind("Quantiles", "q", "Quantile", "{}", "Effect on {}", better=1, shifts=True)


def read_levels(given: Any) -> Array:
    """The levels of some quantiles."""
    levels = read_points("q", given)
    if len(outside := levels[(levels <= 0) | (levels >= 1)]):
        raise DataError(f"q must lie between 0 and 1, as 0.5 for the median, not {outside[0]:g}.")
    return levels


@dataclass(frozen=True, eq=False)
class Staircase:
    """A group's whole distribution function: the `shares` at or below each of its `values`.

    Its loadings sum to `total`, which is 1 but for Horvitz and Thompson's. `repeated` marks the
    values that several people have.
    """

    values: Array
    shares: Array
    total: float
    repeated: Array

    @classmethod
    def of(cls, outcome: Array, loadings: Array, weights: Array, people: Array) -> Staircase:
        """From one sort and running sums; made monotone, since loadings can be negative."""
        values, codes = np.unique(outcome, return_inverse=True)
        sums = np.bincount(codes, loadings).cumsum()
        shares = sums / sums[-1]
        if loadings.min() < 0 and len(values) > 1:
            from scipy.optimize import isotonic_regression

            # Weighting by people, and not by distance, lets any rising function pass through.
            mass = np.bincount(codes, weights)[:-1]
            shares[:-1] = isotonic_regression(shares[:-1], weights=mass).x.clip(0, 1)
        return cls(values, shares, float(sums[-1]), np.bincount(codes, people) > 1)

    def places(self, levels: Array) -> Array:
        """Where the function first reaches each level."""
        return np.minimum(self.shares.searchsorted(levels - ROUNDING), len(self.values) - 1)

    def nearest(self, levels: Array) -> Array:
        """The step whose share is nearest each level: the one whose error can move the quantile."""
        above = np.minimum(self.places(levels), max(len(self.values) - 2, 0))
        below = np.maximum(above - 1, 0)
        return np.where(levels - self.shares[below] < self.shares[above] - levels, below, above)

    def quantiles(self, levels: Array, ends: tuple[float, float]) -> Array:
        """The inverse. Past 0 or 1 the group has nothing to say, and any outcome will do."""
        inside = self.values[self.places(levels)]
        return np.where(levels <= 0, ends[0], np.where(levels > 1, ends[1], inside))


def shortfalls(outcome: Array, group: Array, cuts: Array, shares: Array, rows: Index) -> Array:
    """The share expected at or below its own group's cuts, less whether each row is."""
    own = group[rows]
    return np.asarray(shares[:, own] - (outcome[rows] <= cuts[:, own]))


def quantiles(comparison: Comparison, core: Core, levels: Array) -> CurveResult:
    """The effects at these levels. `core` is that of the fit."""
    outcome, (group, loadings) = outcome_of(comparison), comparison.each_group.loadings()
    weights, notes = comparison.sampling.weights, Notes()
    members = [(group == j) & ~np.isnan(outcome) for j in range(len(comparison.groups))]
    people = comparison.sampling.people
    held = people.each(len(weights))
    stairs = [Staircase.of(outcome[k], loadings[k], weights[k], held[k]) for k in members]
    sizes = [people.take(own).effective(loadings[own]) for own in members]

    def answer(cuts: Array, shares: Array) -> Inference:
        # A group's mean takes its own rows alone, so one function serves both groups.
        found = comparison.answer(values := partial(shortfalls, outcome, group, cuts, shares))
        notes.warn(*doubts(comparison, values, found, [f"q = {q}" for q in point_names(levels)]))
        return found

    effects, each = inverted(stairs, sizes, levels, answer, core.outcome, notes)
    curves = Curves(QUANTILES, comparison.population, comparison.groups, each)
    return CurveResult(answered(comparison, core, effects, notes), curves)


def inverted(
    stairs: list[Staircase],
    sizes: list[float],
    levels: Array,
    answer: Callable[[Array, Array], Inference],
    name: str,
    notes: Notes,
) -> tuple[Inference, Inference]:
    """The effects on the quantiles of `name`, and each group's own. The groups have these `sizes`.

    `answer` gives the effects on the `shortfalls` at some cuts and shares, and then their means.
    """
    steps, count = [(each, each.nearest(levels)) for each in stairs], len(levels)
    cuts = np.column_stack([each.values[own] for each, own in steps])
    shares = np.column_stack([each.shares[own] for each, own in steps])
    normal = answer(cuts, shares).select(slice(count, None))
    spread = _spread(normal, stairs, shares, levels, sizes)
    ends = min(each.values[0] for each in stairs), max(each.values[-1] for each in stairs)
    moved = levels[:, None] + spread[:, :, None] * SHIFTS
    paths = np.vstack([s.quantiles(own, ends) for s, own in zip(stairs, moved, strict=True)])
    each, names = along_paths(normal, paths), point_names(levels)
    effects = replace(each, names=names)
    if len(stairs) > 1:
        effects = differences(each, np.kron([1, -1], np.eye(count)), names)
    _review(notes, each, stairs, spread, levels, name)
    return effects, replace(each, linear=None)


def _spread(
    normal: Inference, stairs: list[Staircase], shares: Array, levels: Array, sizes: list[float]
) -> Array:
    """The standard error of each group's function where it reaches each level: (groups, levels)."""
    if not np.isfinite(normal.se).all():
        raise EstimationError("The distribution functions have no standard errors. Use HC3.")
    spread = normal.se.reshape(len(stairs), -1) / np.abs([[each.total] for each in stairs])
    spread *= to_level(levels, shares.T)
    # A group with one value has no step at all, and is given the error of a plain share.
    plain = np.sqrt(levels * (1 - levels) / np.c_[sizes])
    return np.where(spread > ROUNDING**1.5, spread, plain)


def to_level(levels: Array, shares: Array) -> Array:
    """The factor from a share's standard error to that at the level tested, as in a score test."""
    ratios = levels * (1 - levels) / np.maximum(shares * (1 - shares), ROUNDING)
    # Compliers' shares are not binomial, and have errors even at 0 and 1.
    return np.asarray(np.sqrt(np.minimum(ratios, 2.0)))


def _review(
    notes: Notes, each: Inference, stairs: list[Staircase], spread: Array, levels: Array, name: str
) -> None:
    """Say where ties, or the end of the data, shape an interval."""
    reach = critical_value(0.05, each.each_df).reshape(spread.shape) * spread
    tied, beyond = np.zeros((2, len(levels)), dtype=bool)
    for stair, own in zip(stairs, reach, strict=True):
        masses = np.diff(stair.shares, prepend=0.0) * stair.repeated
        tied |= masses[stair.places(levels)] > own
        beyond |= (levels - own <= 0) & (masses[0] < own) | (levels + own > 1) & (masses[-1] < own)
    review_ties(notes, levels[tied], name)
    review_ends(notes, levels[beyond], name)


def review_ties(notes: Notes, levels: Array, name: str) -> None:
    """Say what it means that quantiles at these levels lie on a mass."""
    if len(levels):
        notes.add(
            f"At q = {listing(map(str, levels), 9)} a quantile lies on a value of {name!r} that "
            "many share, so it moves in steps or not at all. Go by the interval, which may be one "
            "point; the standard error is only a yardstick for the nearest step. An effect on the "
            "share with that value shows in distribution()."
        )


def review_ends(notes: Notes, levels: Array, name: str) -> None:
    """Warn that intervals at these levels run off the data."""
    if len(levels):
        notes.warn(
            f"At q = {listing(map(str, levels), 9)} the data cannot bound a quantile on one side, "
            f"so the interval stops at the most extreme {name!r} seen, and may be too short. Ask "
            "for quantiles nearer the middle."
        )
