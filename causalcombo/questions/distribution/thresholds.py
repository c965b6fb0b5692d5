"""The effect on the chance that the outcome is at most each of some thresholds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, Notes
from causalcombo.inference import Index, Inference
from causalcombo.inputs.arguments import listing, shorten
from causalcombo.inputs.cuts import as_typed, onto, tied
from causalcombo.questions.diagnostics.model import doubts
from causalcombo.questions.distribution.ends import near_the_ends
from causalcombo.questions.distribution.result import CurveResult, Curves, Kind, point_names
from causalcombo.report import Core

DISTRIBUTION = Kind(
    "Distribution",
    "threshold",
    "{}",
    "Share at or below",
    "Effect on the share at or below",
    better=-1,
    limits=(0.0, 1.0),
)
# Nearer the ends, too few rows lie beyond a threshold for a normal interval.
_LEVELS = np.linspace(0.05, 0.95, 37)
# The covariance takes time in the square of their number, for each row.
MOST_POINTS = 500
#: Sums of weights that differ by less than this share differ by rounding.
ROUNDING = 1e-9


def read_points(argument: str, given: Any) -> Array:
    """One or more distinct finite numbers, in the order given."""
    try:
        points = np.atleast_1d(np.asarray(list(given) if isinstance(given, set) else given))
    except ValueError:
        points = np.empty(0)
    if points.dtype.kind not in "iuf" or points.ndim > 1 or not points.size:
        raise DataError(
            f"{argument} must be a number or a list of numbers, not {shorten(repr(given))}."
        )
    if len(points) > MOST_POINTS:
        raise DataError(f"{argument} can have at most {MOST_POINTS} points, not {len(points):,}.")
    if not np.isfinite(points).all():
        raise DataError(f"{argument} must be finite, and has {points[~np.isfinite(points)][0]}.")
    points = as_typed(points.astype(float))
    values, counts = np.unique(points, return_counts=True)
    if counts.max() > 1:
        raise DataError(f"{argument} has {listing(map(str, values[counts > 1]))} more than once.")
    # So that numpy.arange's 0.30000000000000004 can be looked up as 0.3.
    tidy = np.array([float(f"{point:.15g}") for point in points])
    return tidy if argument == "q" and len(set(tidy)) == len(tidy) else points


def outcome_of(comparison: Comparison) -> Array:
    """The outcome, with near ties made exact."""
    return tied(comparison.outcome)


def default_thresholds(comparisons: Sequence[Comparison]) -> Array:
    """All values but the largest if they are few, and else the outcome's quantiles, all pooled."""
    outcome = tied(np.concatenate([outcome_of(comparison) for comparison in comparisons]))
    weights = np.concatenate([c.sampling.weights / c.sampling.weights.sum() for c in comparisons])
    return thresholds_of(outcome, weights)


def thresholds_of(outcome: Array, weights: Array) -> Array:
    """The same for the outcomes themselves."""
    seen = ~np.isnan(outcome)
    values, codes = np.unique(outcome[seen], return_inverse=True)
    shares = np.bincount(codes, weights[seen]).cumsum() / weights[seen].sum()
    found = np.unique(values[shares.searchsorted(_LEVELS - ROUNDING)])
    found = found[found < values[-1]]
    return found if len(found) else values[-2:-1]


def at_most(outcome: Array, thresholds: Array, rows: Index) -> Array:
    """Whether each row is at or below each threshold."""
    return 1.0 * (outcome[rows] <= thresholds[:, None])


def distribution(comparison: Comparison, core: Core, at: Any) -> CurveResult:
    """The effects at these thresholds. `core` is that of the fit."""
    outcome = outcome_of(comparison)
    points = default_thresholds([comparison]) if at is None else read_points("at", at)
    outcome, names, notes = onto(outcome, points), point_names(points), Notes()
    review_points(points, (np.nanmin(outcome), np.nanmax(outcome)), core.outcome, notes)
    values = partial(at_most, outcome, points)
    found = rounded_off(comparison.answer(values))
    notes.warn(*doubts(comparison, values, found, [f"{point:g}" for point in points]))
    found = near_the_ends(found, comparison)
    effects, groups = found.select(slice(len(points)), names), comparison.groups
    each = replace(found, linear=None).select(slice(len(points), None)) if groups else None
    # Between the values of a count nothing changes; a measurement's curve is better joined up.
    kind = replace(DISTRIBUTION, steps=bool(np.isin(outcome, points).mean() > 0.5))
    curves = Curves(kind, comparison.population, groups, each)
    return CurveResult(answered(comparison, core, effects, notes), curves)


def review_points(points: Array, ends: tuple[float, float], name: str, notes: Notes) -> None:
    """Remark on thresholds that lie beyond the `ends` of the outcome `name`."""
    if len(outside := points[(points < ends[0]) | (points >= ends[1])]):
        span = f"{name!r} runs from {ends[0]:g} to {ends[1]:g}"
        if len(outside) == len(points):
            raise DataError(f"No threshold in at= parts the rows: {span}.")
        notes.add(f"All rows lie on one side of {listing(f'{x:g}' for x in outside)}: {span}.")


def rounded_off(found: Inference) -> Inference:
    """Where a group has no row on one side, what is left of its error is rounding."""
    varies = found.se > ROUNDING**1.5
    values = np.where(varies, found.estimates, found.estimates.round(12) + 0.0)
    return replace(found, estimates=values, cov=found.cov * np.outer(varies, varies))


def answered(comparison: Comparison, core: Core, effects: Inference, notes: Notes) -> Core:
    """The fit's `core` with other effects. Its notes stay, after those on how they were made."""
    remarks = dict.fromkeys([*notes.issued(), *comparison.remarks, *core.notes])
    method, cov_type = comparison.method or core.method, comparison.errors.cov_type
    return replace(core, inference=effects, method=method, cov_type=cov_type, notes=list(remarks))
