"""The questions that read the rows again: balance, distributions, quantiles and projections."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, Whitening, invert, whiten
from causalcombo.errors import DataError, Notes
from causalcombo.inference import ByUnit, Inference
from causalcombo.inputs.cuts import as_typed, onto
from causalcombo.large.arms import Weighed
from causalcombo.large.checks import members, sampling_of
from causalcombo.large.default import Calibrated
from causalcombo.large.effects import Contrast, Functions
from causalcombo.large.engines import Tally
from causalcombo.large.fit import PLAIN, Fit, balance_table, default_weights, moments
from causalcombo.large.reading import LOST, Rows, Terms
from causalcombo.large.solving import Also, Solution
from causalcombo.large.study import learned_note, refuse_affected
from causalcombo.questions.distribution.ends import with_paths
from causalcombo.questions.distribution.quantiles import QUANTILES, Staircase, inverted, shortfalls
from causalcombo.questions.distribution.result import CurveResult, Curves, point_names
from causalcombo.questions.distribution.thresholds import (
    DISTRIBUTION,
    at_most,
    read_points,
    review_points,
    rounded_off,
)
from causalcombo.questions.effects.admissible import refuse_following, refuse_lone_units
from causalcombo.questions.effects.projection import TWO_UNITS, Projection, ProjectionResult
from causalcombo.questions.terms import coding
from causalcombo.report import Core

# Outcomes are told apart exactly within so many plain standard errors of each quantile.
_NEAR = 8.0
_MOST_TERMS = 30
_FEWEST_SAMPLED = 10


def _weighed(solution: Solution, also: Also, rows: Rows) -> Tally:
    return also(rows, solution.weighing.alone(rows)[0])


def _tally(solution: Solution, also: Also) -> Tally:
    return solution.study(partial(_weighed, solution, also), "Summing")


def _answered(core: Core, effects: Inference, notes: Notes) -> Core:
    return replace(
        core, inference=effects, notes=list(dict.fromkeys([*notes.issued(), *core.notes]))
    )


def _answer(fit: Fit, functions: Functions, names: list[Any]) -> Inference:
    solution = fit.solution.of_values(fit.contrast.values(functions))
    return fit.contrast.answer(solution, names)[0]


def balance(fit: Fit, terms: Terms) -> pd.DataFrame:
    """The fit's own covariates, and these `terms`."""
    solution = replace(fit.solution, study=fit.study.reading(replace(terms, described=True)))
    sums = _tally(solution, partial(moments, fit.contrast.target, terms.centre))["moments"]
    table = pd.concat([fit.balance, balance_table(sums, terms, fit.contrast)])
    return table[~table.index.duplicated()]


def _at_most(points: Array, rows: Rows) -> Array:
    return at_most(onto(as_typed(rows.values["outcome"]), points), points, slice(None))


def distribution(fit: Fit, core: Core, at: Any) -> CurveResult:
    """The effects at these thresholds, from two readings."""
    points, notes = fit.thresholds if at is None else read_points("at", at), Notes()
    review_points(points, fit.ends, core.outcome, notes)
    contrast, names, count = fit.contrast, point_names(points), len(points)
    found = rounded_off(_answer(fit, partial(_at_most, points), names))
    if not contrast.instrumented:
        found = with_paths(found, list(fit.sizes.values()), fit.study.clusters is not None)
    each = replace(found, linear=None).select(slice(count, None)) if contrast.groups else None
    kind = replace(DISTRIBUTION, steps=bool(np.isin(fit.grid, points).mean() >= 0.5))
    curves = Curves(kind, contrast.population, contrast.groups, each)
    return CurveResult(_answered(core, found.select(slice(count)), notes), curves)


def _binned(fit: Fit, rows: Rows, weighed: Weighed) -> tuple[Array, Array, Array]:
    """The outcomes that are seen, their bins on the grid by group, and what to add up of them."""
    (group, loadings), seen = fit.contrast.loadings(fit.solution, rows, weighed), rows.kind < LOST
    y = rows.values["outcome"][seen]
    bins = fit.grid.searchsorted(y).clip(max=len(fit.grid) - 1) + group[seen] * len(fit.grid)
    return y, bins, np.array([loadings, rows.weights, np.ones(len(rows)), loadings**2])[:, seen]


def _histogram(fit: Fit, rows: Rows, weighed: Weighed) -> Tally:
    y, bins, sums = _binned(fit, rows, weighed)
    sums[2] = y == fit.grid[bins % len(fit.grid)]
    present, codes = np.unique(bins, return_inverse=True)
    values = np.column_stack([np.bincount(codes, own, len(present)) for own in sums])
    return {"bins": ByUnit(2 * len(fit.grid), present, values)}


def _near(fit: Fit, wanted: Array, rows: Rows, weighed: Weighed) -> Tally:
    y, bins, sums = _binned(fit, rows, weighed)
    found = {}
    for group in (0, 1):
        own = wanted[bins] & (bins // len(fit.grid) == group)
        values, codes = np.unique(y[own], return_inverse=True)
        found[group] = [[values, *(np.bincount(codes, v[own], len(values)) for v in sums[:3])]]
    return found


def _shortfalls(cuts: Array, shares: Array, rows: Rows) -> Array:
    group = (1 - rows.values["treatment"]).astype(np.intp)
    return shortfalls(rows.values["outcome"], group, cuts, shares, slice(None))


def quantiles(fit: Fit, core: Core, levels: Array) -> CurveResult:
    """The effects at these levels, from four readings.

    The first finds each group's distribution on a grid, and the second the outcomes near each
    level, so that the quantiles are exact.
    """
    lean, notes = replace(fit, tally={}), Notes()
    coarse = _tally(fit.solution, partial(_histogram, lean))["bins"].whole.T.reshape(4, 2, -1)
    sizes = coarse[0].sum(axis=1) ** 2 / coarse[3].sum(axis=1)
    after = coarse[0].cumsum(axis=1) / coarse[0].sum(axis=1, keepdims=True)
    before, wanted = np.c_[np.zeros(2), after[:, :-1]], np.zeros(after.shape, bool)
    for level in levels:
        reach = _NEAR * np.sqrt(level * (1 - level) / sizes)[:, None]
        wanted |= (np.maximum(before, after) >= level - reach) & (
            np.minimum(before, after) <= level + reach
        )
    fine, stairs = _tally(fit.solution, partial(_near, lean, wanted.ravel())), []
    for group in (0, 1):
        far = ~wanted[group] & (coarse[1, group] > 0)
        parts = zip([fit.grid[far], *coarse[:3, group, far]], *fine[group], strict=True)
        stairs.append(Staircase.of(*map(np.concatenate, parts)))
    stairs = [replace(own, total=1.0) for own in stairs]

    def answer(cuts: Array, shares: Array) -> Inference:
        solution = fit.solution.of_values(fit.contrast.values(partial(_shortfalls, cuts, shares)))
        found, _, tally = fit.contrast.answer(solution, point_names(levels))
        # The staircases lack the tables' correction, so all of it is allowed for.
        lacking = tally.get("correction", 0 * found.estimates)[: len(found.names)]
        return replace(found, cov=found.cov + np.outer(lacking, lacking))

    effects, each = inverted(stairs, list(sizes), levels, answer, core.outcome, notes)
    curves = Curves(QUANTILES, fit.contrast.population, fit.contrast.groups, each)
    return CurveResult(_answered(core, effects, notes), curves)


def _scores(contrast: Contrast, rows: Rows, weighed: Weighed) -> tuple[Array, Array]:
    """For the outcome and for the uptake: each row's residual, and the effect that is predicted."""
    found: list[Array] = []
    for role in ("outcome", "treatment"):
        if role not in weighed.predicted:
            return found[0], np.array([np.zeros(len(rows)), np.ones(len(rows))])
        predicted, left = weighed.predicted[role], np.zeros(len(rows))
        signs = [s * (role in a.roles) for a, s in zip(contrast.arms, contrast.signs, strict=True)]
        for arm, sign, own in zip(contrast.arms, signs, predicted, strict=True):
            left += (rows.values[role] - own) * (rows.among(arm.kinds) * abs(sign))
        found.append(np.array([left, np.tensordot(signs, predicted, 1)]))
    return found[0], found[1]


def _products(contrast: Contrast, whitening: Whitening, rows: Rows, weighed: Weighed) -> Array:
    assert rows.terms is not None
    (top, bottom), z = _scores(contrast, rows, weighed), whitening(rows.terms).T
    first, second = np.triu_indices(len(z))
    both = np.hstack([top[:, None] * z, bottom[:, None] * (z[first] * z[second])])
    return np.asarray(both.reshape(-1, len(rows)))


def _residuals(
    contrast: Contrast, whitening: Whitening, coef: Array, rows: Rows, weighed: Weighed
) -> Array:
    assert rows.terms is not None
    (top, bottom), z = _scores(contrast, rows, weighed), whitening(rows.terms).T
    return np.asarray(((top - bottom * (coef @ z))[:, None] * z).reshape(-1, len(rows)))


def _doubly_robust(contrast: Contrast, width: int) -> Array:
    """The matrix that adds the arms' mean residuals to the target's mean predictions."""
    sides = [*([sign, 0.0] for sign in contrast.signs), [0.0, 1.0]]
    return np.kron(np.ravel(sides), np.eye(width))


def projection(fit: Fit, core: Core, terms: Terms) -> ProjectionResult:
    """Solve ``E[z (top - bottom z'b)] = 0`` on the default's scores, from five readings."""
    contrast, study, notes = fit.contrast, fit.study.reading(terms), Notes()
    _check_terms(fit, terms)
    notes.add(*learned_note(terms, reported=True))
    sample, count = study.sample(), len(terms.names)
    assert sample.terms is not None
    outcome = np.where(sample.kind < LOST, sample.values["outcome"], np.nan)
    refuse_following(sample.terms, terms.names, outcome)
    arms = [np.flatnonzero(members(arm, sample)) for arm in contrast.arms]
    refuse_lone_units(sample.terms, terms.names, sampling_of(study, sample), arms)
    z, whitening = whiten(sample.terms)
    singular = (
        f"The terms do not vary independently among {contrast.population}, so their slopes are "
        "not identified. Use fewer terms, or merge rare levels."
    )
    values = partial(_products, contrast, whitening)
    if isinstance(fit.solution.weighing, Calibrated):
        solution = fit.solution.of_values(values, study)
    else:
        weighing = default_weights(study, sample, contrast)
        solution = Solution.of(study, weighing, values, fit.solution.hc3)
        core = replace(core, method=PLAIN, notes=[])
        notes.add("The projection has the default method's weights and outcome models.")
    sums = _doubly_robust(contrast, solution.means.shape[1] // 2) @ solution.means.ravel()
    gram = np.zeros((count, count))
    gram[np.triu_indices(count)] = sums[count:]
    inverse = invert(gram + np.triu(gram, 1).T, singular)
    coef, original = inverse @ sums[:count], whitening.to_original
    solution = solution.of_values(partial(_residuals, contrast, whitening, coef))
    jacobian = original @ inverse @ _doubly_robust(contrast, count)
    jacobian /= 1 - _cluster_leverage(sample, z, notes) * solution.hc3
    found = solution.infer(terms.names, original @ coef, jacobian)[0]
    notes.add(
        "The slopes describe how the effect varies. They do not show that the terms cause that."
    )
    details = Projection(contrast.population, coding(terms.encoder), found)
    return ProjectionResult(_answered(core, found, notes), details)


def _check_terms(fit: Fit, terms: Terms) -> None:
    if len(terms.names) > _MOST_TERMS:
        raise DataError(
            f"On large data a projection has at most {_MOST_TERMS} columns, not {len(terms.names)}."
        )
    refuse_affected(fit.study, terms.encoder.variables, "The terms read")


def _cluster_leverage(sample: Rows, z: Array, notes: Notes) -> float:
    """The typical leverage of a cluster on whitened terms, which their errors must allow for."""
    if "cluster" not in sample.values:
        return 0.0
    _, codes, sizes = np.unique(sample.values["cluster"], return_inverse=True, return_counts=True)
    leverage = sum(np.bincount(codes, column) ** 2 for column in z.T) / sizes / len(z)
    leverage = leverage * (sizes >= _FEWEST_SAMPLED)
    if leverage.max() > TWO_UNITS:
        notes.warn("Some coefficients rest on two clusters, so their intervals are unreliable.")
    return float(leverage @ leverage / (leverage.sum() or 1.0))
