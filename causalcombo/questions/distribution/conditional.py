"""The treatment's coefficient in a weighted quantile regression on it and some covariates.

The estimating equations are the comparison's own means of the regression's scores, so their errors
allow for whatever was fitted. Intervals invert the treatment's equation, as a rank test does.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.engine.linalg import Array, cross, independent_columns, whiten
from causalcombo.engine.order import canonical_ranks
from causalcombo.engine.quantile import ON_THE_FIT, quantile_regression
from causalcombo.errors import DataError, EstimationError, Notes
from causalcombo.inference import SHIFTS, Index, along_paths, critical_value, weighted_sums
from causalcombo.inputs.arguments import listing, mentions, rows_text
from causalcombo.questions.distribution.quantiles import (
    QUANTILES,
    review_ends,
    review_ties,
    to_level,
)
from causalcombo.questions.distribution.result import CurveResult, Curves, point_names
from causalcombo.questions.distribution.thresholds import ROUNDING, answered, outcome_of
from causalcombo.questions.distribution.weights import regression_weights
from causalcombo.questions.effects.admissible import refuse_affected
from causalcombo.report import Core

CONDITIONAL = replace(QUANTILES, title="Conditional quantiles")
# Intervals at these levels are inverted exactly. Others lie on straight lines through them.
_ALPHAS = (0.1, 0.05, 0.005)
# Every row counts a little towards the density, so that no rare level is left without any.
_EVERYWHERE = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditional(Curves):
    """Curves among people who are alike in the `given` terms."""

    given: str


@dataclass(frozen=True, eq=False)
class Problem:
    """The distinct rows with weight, in an order of their own. The treatment is last in `x`."""

    x: Array
    y: Array
    weights: Array

    @classmethod
    def of(cls, x: Array, y: Array, weights: Array, keys: Array) -> Problem:
        """Where several fits are equally good, the one found then depends on the values alone."""
        used = np.flatnonzero(weights > 0)
        ranks = canonical_ranks([y[used], x[used, -1], keys[used]])
        _, heads, codes = np.unique(ranks, return_index=True, return_inverse=True)
        return cls(x[used[heads]], y[used[heads]], np.bincount(codes, weights[used]))

    def solve(self, level: float, pull: float = 0.0, start: Array | None = None) -> Array | None:
        """The coefficients at which the treatment's score is ``-pull``."""
        along = pull * np.eye(self.x.shape[1])[-1]
        return quantile_regression(self.x, self.y, self.weights, level, along, start)

    def partialled(self, level: float, fit: Array, people: int) -> Array:
        """The combination of columns whose score does not move with the covariates' coefficients.

        It is the treatment less its regression on them among rows near the fit, as many as Hall
        and Sheather's bandwidth holds.
        """
        from scipy.special import ndtri

        square, gaps = ndtri(level) ** 2, np.abs(self.y - self.x @ fit)
        width = (1.96**2 * 1.5 * np.exp(-square) / (2 * np.pi * (2 * square + 1) * people)) ** (
            1 / 3
        )
        order, share = np.argsort(gaps), min(2 * width, 0.9)
        sums = self.weights[order].cumsum()
        near = gaps <= gaps[order[sums.searchsorted(share * sums[-1])]] + ON_THE_FIT
        gram = cross(self.x, self.weights * (near + _EVERYWHERE * share), self.x)
        return np.r_[-np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), 1.0]

    def step(self, level: float, fit: Array) -> tuple[float, float]:
        """The residual up to which the rows' share is nearest the level, and that share."""
        gaps, edges = self.y - self.x @ fit, np.array([-ON_THE_FIT, ON_THE_FIT])
        shares = (gaps < edges[:, None]) @ self.weights / self.weights.sum()
        # A share of 0 or 1 would leave the scores nothing to vary by.
        best = np.argmin(np.abs(shares - level) + (shares * (1 - shares) < ROUNDING))
        return edges[best], shares[best]

    def path(self, level: float, fit: Array, spread: float, df: float, tied: bool) -> Array:
        """The treatment's coefficient as its score is moved by each of `SHIFTS` times `spread`."""
        radii, sides, gaps = SHIFTS[SHIFTS >= 0], [], np.abs(self.y - self.x @ fit)
        exact = radii[radii[:-1].searchsorted([critical_value(alpha, df) for alpha in _ALPHAS])]
        for sign in (-1, 1):
            knots, moves, start = [0.0], [0.0], fit
            # On a mass of ties it goes on until the coefficient moves.
            for radius in (*exact, *exact[-1] * 2.0 ** np.arange(1, 14)):
                if radius > exact[-1] and moves[-1]:
                    break
                if (found := self.solve(level, sign * radius * spread, start)) is not None:
                    move, start = sign * (found[-1] - fit[-1]), found
                elif tied:
                    # A mass at the end of the outcome's range is a bound, and no sign of few rows.
                    move = gaps[gaps > ON_THE_FIT].min(initial=np.ptp(self.y))
                else:
                    move = np.ptp(self.y) - sign * fit[-1]
                move = max(move * (move > ON_THE_FIT), moves[-1])
                if len(knots) > 1 and move and not moves[-1]:
                    # The step may lie anywhere past the last knot.
                    knots, moves = [*knots, knots[-1] + 1e-6], [*moves, move]
                knots, moves = [*knots, radius], [*moves, move]
            sides.append(np.interp(radii, knots, moves) * np.maximum(radii / knots[-1], 1.0))
        path = fit[-1] + np.r_[-sides[0][:0:-1], sides[1]]
        # Rounding must not part a coefficient from zero, on which ties often put it.
        return np.where(np.abs(path) < ON_THE_FIT, 0.0, path)


def _scores(
    x: Array, y: Array, levels: Array, fits: Array, partialled: Array, edges: Array, rows: Index
) -> Array:
    below = y[rows] - fits @ x[rows].T < edges[:, None]
    return np.asarray((levels[:, None] - below) * (partialled @ x[rows].T))


def conditional_quantiles(
    comparison: Comparison, core: Core, levels: Array, given: Any, data: Any
) -> CurveResult:
    """The effects at these levels, `given` some terms. `core` is that of the fit."""
    comparison.require("given=")
    outcome, (group, loadings) = outcome_of(comparison), comparison.each_group.loadings()
    terms, names = _terms(comparison, given, data, ~np.isnan(outcome))
    shares, weights = regression_weights(comparison, group, loadings, terms)
    x, kept = _design(terms, group, weights, names)
    if not independent_columns(np.c_[kept, np.nan_to_num(outcome)], weights)[-1]:
        raise DataError(f"given= ({listing(names)}) determines the outcome. Leave that out of it.")
    origin, unit = _scale(outcome, weights)
    y = np.nan_to_num((outcome - origin) / unit)
    problem, people = Problem.of(x, y, weights, kept), comparison.sampling.people
    fits = np.array([problem.solve(level) for level in levels])
    pairs = list(zip(levels, fits, strict=True))
    partialled = np.array([problem.partialled(*pair, comparison.sampling.nobs) for pair in pairs])
    edges, below = np.array([problem.step(*pair) for pair in pairs]).T
    scores = partial(_scores, x, y, levels, fits, partialled, edges)
    found, matrix = comparison.answer(scores), np.kron(np.r_[0, shares], np.eye(len(levels)))
    normal = found.transform(point_names(levels), matrix @ found.estimates, matrix)
    # What making the weights positive did to the equation may be a bias, and widens the interval.
    spread = np.hypot(normal.se, normal.estimates - weighted_sums(scores, weights))
    spread *= to_level(levels, below)
    on_fit = [(np.abs(y - x @ fit) < ON_THE_FIT) & (weights > 0) for fit in fits]
    tied = np.array([people.count(on) > 2 * x.shape[1] for on in on_fit])
    each = zip(levels, fits, spread, normal.each_df, tied, strict=True)
    effects = along_paths(normal, unit * np.array([problem.path(*own) for own in each]))
    notes = Notes([_description(comparison, names)])
    review_ties(notes, levels[tied & (on_fit @ weights > 2 * spread)], core.outcome)
    reach = np.abs(effects.interval(0.05)).max(axis=1) / (unit * np.ptp(problem.y))
    review_ends(notes, levels[~tied & (reach > 1 - ROUNDING)], core.outcome)
    curves = Conditional(CONDITIONAL, comparison.population, given=_terms_of(names))
    return CurveResult(answered(comparison, core, effects, notes), curves)


def _terms_of(names: Sequence[str]) -> str:
    """The terms behind some columns, whichever of their levels occur."""
    return " + ".join(sorted({re.sub(r"\[[^][]*\]", "", name) for name in names}))


def _terms(comparison: Comparison, given: Any, data: Any, seen: Array) -> tuple[Array, list[str]]:
    x, names, known = comparison.columns(given, data)
    refuse_affected(comparison, partial(mentions, _terms_of(names)), x, names)
    if lacking := comparison.sampling.people.count(seen & ~known):
        raise DataError(
            f"given= has missing values in {rows_text(lacking)} of the fit, whose weights need "
            "them all. Fill them in, or fit again on the rows that have them."
        )
    return x, list(names)


def _design(terms: Array, group: Array, weights: Array, names: list[str]) -> tuple[Array, Array]:
    """The whitened covariates and then the treatment; and those covariates as they were."""
    x = np.c_[np.ones(len(terms)), terms, group == 0]
    kept = independent_columns(x, weights)
    if not kept[-1]:
        raise EstimationError(
            f"given= ({listing(names)}) determines who is treated, so the treatment has no "
            "coefficient. Leave the treatment, and whatever reveals it, out of given=."
        )
    x = x[:, kept]
    return np.c_[whiten(x[:, :-1], weights)[0], x[:, -1]], x[:, :-1]


def _scale(outcome: Array, weights: Array) -> tuple[float, float]:
    """The outcome's median and its typical distance from that, which no outlier moves."""
    values = np.unique(outcome[weights > 0])
    gaps = np.abs(values - (origin := values[len(values) // 2]))
    return float(origin), float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0


def _description(comparison: Comparison, names: list[str]) -> str:
    how = ", with Abadie, Angrist and Imbens's weights" * comparison.instrumented
    return (
        f"Each effect is the treatment's coefficient in a quantile regression{how}. It is taken to "
        f"be the same at all values of: {listing(names, 20) or 'nothing'}."
    )
