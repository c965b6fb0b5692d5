"""Score tests of whether the covariates, or their curves, predict assignment.

They are conservative when the weights come from a fitted assignment model.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, row_blocks, take_rows
from causalcombo.engine.people import People
from causalcombo.estimators.sce.trial import Trial
from causalcombo.inference import ScoreTest
from causalcombo.inputs.formulas.factors import term_of
from causalcombo.inputs.formulas.parsing import DECLARES
from causalcombo.nuisance.blocks.checks import CLEARLY_PREDICTED
from causalcombo.nuisance.blocks.weights import BlockWeights

_FEWEST_FOR_A_TEST = 30
_MOST_LEVELS = 30
_LEAST_WHOLE = 0.5
_RANK_STEPS = 40
_DEGREE = 4
_LEVELS = (np.arange(_RANK_STEPS) + 0.5) / _RANK_STEPS
_POLYNOMIALS = np.polynomial.legendre.legvander(np.linspace(-1, 1, 2 * _RANK_STEPS + 1), _DEGREE).T[
    1:
]
# Beyond this many columns, as with site dummies, their products are too many to test.
_MOST_CROSSED = 10


def curve_test(test: ScoreTest, x: Array, names: Sequence[str]) -> tuple[float, str, str]:
    """Bonferroni's p-value for all curves and products, and the clearest's kind and term."""
    curves = _curves(x, test.sampling.people, names)
    found = [(test(*columns), kind, term) for kind, term, columns in curves]
    pvalue, kind, term = min(found, default=(1.0, "", ""))
    return min(1.0, pvalue * max(len(found), 1)), kind, term


def score_test(trial: Trial, weights: Array) -> ScoreTest | None:
    """The test under these weights, unless a few rows have them all, which would mislead it."""
    if trial.sampling.people.effective(weights) < _FEWEST_FOR_A_TEST:
        return None
    return ScoreTest(trial.assigned, weights, trial.sampling)


def linear_test(trial: Trial, weights: Array) -> float:
    """The p-value for all covariates together."""
    test, x = score_test(trial, weights), trial.x[:, 1:]
    return test(x) if test is not None and x.shape[1] else 1.0


def is_predicted(trial: Trial) -> bool:
    """Whether the covariates, their curves or their products clearly predict assignment."""
    if (test := score_test(trial, trial.reweighting.enrolled)) is None:
        return False
    if test(trial.x[:, 1:]) < CLEARLY_PREDICTED:
        return True
    x = take_rows(trial.data.x, trial.order)[:, 1:]
    return curve_test(test, x, trial.names.covariates[1:])[0] < CLEARLY_PREDICTED


def factors(x: Array, names: Sequence[str]) -> Iterator[tuple[str, Array]]:
    """Each variable that enters as a factor or has few values, with its level in every row."""
    columns: dict[str, list[int]] = {}
    for j, name in enumerate(names):
        term = term_of(name)
        found = re.fullmatch(rf"{DECLARES}\(([^,()]+)(?:,.*)?\)|([^:()]+)", term)
        if found:
            columns.setdefault((found[1] or found[2]).strip("` "), []).append(j)
    for variable, own in columns.items():
        values = x[:, own[0]] if len(own) == 1 else x[:, own] @ np.arange(1, len(own) + 1)
        most = max(_MOST_LEVELS, len(own) + 1)
        # The first rows clear most measurements.
        if len(pd.unique(values[: 100 * most])) <= most:
            codes, levels = pd.factorize(values)
            if len(levels) <= most:
                yield variable, codes


def blocking_factor(trial: Trial) -> str | None:
    """The covariate within whose levels assignment looks random, if there is one."""
    weights, found = trial.reweighting.enrolled, []
    x, names = trial.data.x[trial.order, 1:], trial.names.covariates[1:]
    for variable, codes in factors(x, names):
        factor = BlockWeights(codes, trial.assigned, trial.sampling).refit(weights)
        # A level with one arm has no weight. With many such, as in earnings that are mostly zero,
        # the variable is no list of blocks.
        if (np.bincount(codes, factor) > 0).mean() > _LEAST_WHOLE:
            blocked = weights * factor
            test = ScoreTest(trial.assigned, blocked, trial.sampling)
            if (pvalue := test(trial.x[:, 1:])) >= CLEARLY_PREDICTED:
                found.append((min(pvalue, curve_test(test, x, names)[0]), variable))
    pvalue, variable = max(found, default=(0.0, ""))
    return variable if pvalue >= CLEARLY_PREDICTED else None


def _curves(
    x: Array, people: People, names: Sequence[str]
) -> Iterator[tuple[str, str, tuple[Array, ...]]]:
    """Polynomials in each column's rank, which skewness cannot blunt, and products of two ranks."""
    ranks = []
    for name, column in zip(names, x.T, strict=True):
        highest = column == column.max()
        rank = 2.0 * highest - 1
        term, measured = term_of(name), np.any((column > column.min()) & ~highest)
        if ":" in term or (measured and term != name):
            # A product, or one column of a spline, is a curve already.
            continue
        if measured:
            edges = people.at_ranks(column, _LEVELS * (people.behind(x) - 1))
            steps = _steps(column, edges)
            rank = steps / _RANK_STEPS - 1
            curve = f"ns({term}, 4)" if len(np.unique(edges)) > 10 else f"C({term})"
            yield "a curve", curve, (_POLYNOMIALS.T, steps)
        if len(names) <= _MOST_CROSSED:
            ranks.append((term, rank - people.mean(rank)))
    for (first, one), (second, other) in combinations(ranks, 2):
        if first != second:
            yield "an interaction", f"{first}:{second}", ((one * other)[:, None],)


def _steps(column: Array, edges: Array) -> Array:
    """Twice the number of `edges` below each value, plus the number equal to it."""
    # With so few edges, comparing every value with each is several times as fast as a search.
    below = np.zeros(len(column), dtype=np.uint8)
    for rows in row_blocks(len(column), len(edges), 2**19):
        (column[rows] > edges[:, None]).view(np.uint8).sum(axis=0, out=below[rows])
    steps = below.astype(np.intp)
    tied = np.flatnonzero(column == np.r_[edges, np.inf].take(steps))
    steps *= 2
    steps[tied] = below[tied] + edges.searchsorted(column[tied], "right")
    return steps
