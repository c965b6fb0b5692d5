"""Whether the instrument still varies among people who are alike in their covariates.

Where it does not, only the formula's own form identifies the effect. Learners and weights, which
are there to free the fit from that form, would take the instrument's variation with it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, independent_columns, take_rows
from causalcombo.engine.logit import LimitLogit, probability
from causalcombo.estimators.sce.randomness import CLEARLY_PREDICTED, factors
from causalcombo.estimators.sce.trial import Trial

# The instrument is determined if, of the variance that lines leave it, less than this is chance.
_LEAST_CHANCE = 0.1
# Cells must hold about forty units in an even trial, so that luck never makes them all one-armed.
_LEAST_EVIDENCE = 10.0
_FEWEST_UNITS = 5
_MOST_PAIRS = 300


@dataclass(frozen=True, eq=False)
class Overlap:
    """Whether the instrument is `determined`, and the trial's rows in levels that are `lone`.

    Such a level has one arm. That is `clear` if random assignment would seldom leave so many.
    """

    determined: bool
    lone: Array
    clear: bool = False


def find_overlap(trial: Trial) -> Overlap:
    """A logit finds cutoffs and groups by periods, and cells find any rule of a few factors."""
    z, left = trial.assigned, _unexplained(trial)
    logit = LimitLogit(trial.x, z)
    fit = logit.fit(trial.weights[None])
    lone = logit.separated(fit)
    chances = probability(fit.coefficients, trial.x)[0]
    if lone.all() or _predicts(trial, chances, left) or _by_cells(trial, left):
        return Overlap(True, lone)
    if not lone.any():
        return Overlap(False, lone)
    sampling = trial.sampling
    units = min(sampling.count_units(_assigned_whole(trial), ~lone & (z == arm)) for arm in (0, 1))
    if not _beyond_chance(trial, lone):
        return Overlap(False, lone & (units >= _FEWEST_UNITS))
    return Overlap(units < _FEWEST_UNITS, lone, True)


def determined_by(trial: Trial, index: Array) -> bool:
    """The same for a learned `index` of the trial's rows, which finds windows and local cutoffs."""
    if not np.ptp(index):
        return False
    x = np.column_stack([np.ones(len(index)), (index - index.mean()) / index.std()])
    fit = LimitLogit(x, trial.assigned).fit(trial.weights[None])
    return _predicts(trial, probability(fit.coefficients, x)[0], _unexplained(trial))


def _unexplained(trial: Trial) -> Array:
    """The squared residuals of the instrument on the covariates, which are orthonormal."""
    shares = trial.weights / trial.weights.sum()
    return np.asarray((trial.assigned - trial.x @ ((shares * trial.assigned) @ trial.x)) ** 2)


def _predicts(trial: Trial, chances: Array, left: Array) -> bool:
    return bool(trial.weights @ ((trial.assigned - chances) ** 2 - _LEAST_CHANCE * left) <= 0)


def _assigned_whole(trial: Trial) -> Array | None:
    """The clusters, if each lies in one arm. Otherwise the rows are the units of assignment."""
    if (clusters := trial.sampling.coarsest) is None:
        return None
    control, assigned = (np.bincount(clusters, trial.assigned == arm) for arm in (0, 1))
    return None if (control * assigned).any() else clusters


def _beyond_chance(trial: Trial, lone: Array) -> bool:
    """The likelihood ratio test of the columns that set these rows apart."""
    from scipy.special import chdtrc

    share, deviance = np.average(trial.assigned, weights=trial.sampling.counts), 0.0
    for arm, chance in enumerate((1 - share, share)):
        if (own := lone & (trial.assigned == arm)).any():
            deviance -= 2 * np.log(chance) * trial.sampling.count_units(_assigned_whole(trial), own)
    df = (~independent_columns(trial.data.x[trial.order[~lone]])).sum()
    return bool(chdtrc(max(df, 1), deviance) < CLEARLY_PREDICTED)


def _by_cells(trial: Trial, left: Array) -> bool:
    """Whether the cells of all the factors have one arm each or, if few repeat, those of two."""
    x = take_rows(trial.data.x, trial.order)[:, 1:]
    found = [codes for _, codes in factors(x, trial.names.covariates[1:])]
    if len(found) < 2 - any(codes.max() > 1 for codes in found):
        return False
    if (verdict := _one_armed(trial, _crossed(iter(found)), left)) is not None:
        return verdict
    pairs = islice(combinations(found, 2), _MOST_PAIRS)
    return any(_one_armed(trial, _crossed(iter(pair)), left) for pair in pairs)


def _crossed(variables: Iterator[Array]) -> Array:
    cells = next(variables)
    for codes in variables:
        cells = cells * (codes.max() + 1) + codes
        if cells.max() > len(cells):
            cells = pd.factorize(cells)[0]
    return cells


def _one_armed(trial: Trial, cells: Array, left: Array) -> bool | None:
    """Compare the variance within `cells` with what lines leave; None if few units share one."""
    z, people = trial.assigned, trial.sampling.counts
    if (clusters := _assigned_whole(trial)) is not None:
        heads = np.unique(cells * (clusters.max() + 1) + clusters, return_index=True)[1]
        cells, z, left, people = cells[heads], z[heads], left[heads], None
    ones = np.ones(len(cells)) if people is None else people
    size, assigned, expected = (np.bincount(cells, ones * values) for values in (1.0, z, left))
    shared = size > 1
    if expected[shared].sum() < _LEAST_EVIDENCE:
        return None
    within = (assigned * (size - assigned))[shared] / (size[shared] - 1)
    return bool(within.sum() < _LEAST_CHANCE * expected[shared].sum())
