"""Whether the instrument still varies among people who are alike in their covariates.

Where it does not, only the formula's own form identifies the effect. Learners and weights, which
are there to free the fit from that form, would take the instrument's variation with it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations, islice

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, independent_columns, take_rows
from causalcombo.engine.logit import LimitLogit, probability
from causalcombo.engine.people import ONE_EACH
from causalcombo.estimators.sce.randomness import CLEARLY_PREDICTED, factors
from causalcombo.estimators.sce.trial import Trial

# The instrument is determined if, of the variance that lines leave it, less than this is chance.
LEAST_CHANCE = 0.1
# Cells must hold about forty units in an even trial, so that luck never makes them all one-armed.
_LEAST_EVIDENCE = 10.0
_FEWEST_UNITS = 5
_MOST_PAIRS = 300
# A lottery has so many units in each arm, and in its cells such a share in each.
_LOTTERY, _LEAST_SHARE = 20, 0.05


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
    left, logit = _unexplained(trial), LimitLogit(trial.x, trial.assigned)
    fit = logit.fit(trial.weights[None])
    lone, chances = logit.separated(fit), probability(fit.coefficients, trial.x)[0]
    if lone.all():
        return Overlap(True, lone)
    if (found := _by_cells(trial, left, chances)) is not None:
        return found
    rest = _units(trial, ~lone)
    if _predicts(trial, chances, left):
        # A lottery among few, as at a cutoff itself, still needs no form.
        noise = np.average((trial.assigned - chances)[~lone] ** 2)
        return Overlap(not lone.any() or rest < _LOTTERY or noise < _LEAST_SHARE, lone, True)
    if lone.any() and _beyond_chance(trial, lone):
        return Overlap(rest < _FEWEST_UNITS, lone, True)
    return Overlap(False, lone & (rest >= _FEWEST_UNITS))


def _units(trial: Trial, rows: Array) -> int:
    """The units that these rows have in their smaller arm."""
    arms = [rows & (trial.assigned == arm) for arm in (0, 1)]
    clusters = _assigned_whole(trial)
    return min(trial.sampling.count_units(clusters, own) if own.any() else 0 for own in arms)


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
    return bool(trial.weights @ ((trial.assigned - chances) ** 2 - LEAST_CHANCE * left) <= 0)


def _assigned_whole(trial: Trial) -> Array | None:
    """The clusters, if each lies in one arm. Otherwise the rows are the units of assignment."""
    if (clusters := trial.sampling.coarsest) is None:
        return None
    control, assigned = (np.bincount(clusters, trial.assigned == arm) for arm in (0, 1))
    return None if (control * assigned).any() else clusters


def _beyond_chance(trial: Trial, lone: Array) -> bool:
    """The likelihood ratio test of the columns that set these rows apart."""
    from scipy.special import chdtrc

    share, deviance = float(trial.sampling.people.mean(trial.assigned)), 0.0
    for arm, chance in enumerate((1 - share, share)):
        if (own := lone & (trial.assigned == arm)).any():
            deviance -= 2 * np.log(chance) * trial.sampling.count_units(_assigned_whole(trial), own)
    df = (~independent_columns(trial.data.x[trial.order[~lone]])).sum()
    return bool(chdtrc(max(df, 1), deviance) < CLEARLY_PREDICTED)


def _by_cells(trial: Trial, left: Array, chances: Array) -> Overlap | None:
    """What the cells of all the factors show or, if few repeat, those of two; None if nothing."""
    x = take_rows(trial.data.x, trial.order)[:, 1:]
    found = [codes for _, codes in factors(x, trial.names.covariates[1:])]
    if len(found) < 2 - any(codes.max() > 1 for codes in found):
        return None
    judge = partial(_one_armed, trial, left, chances)
    enough, verdict = judge(_crossed(iter(found)))
    if enough:
        return verdict
    pairs = islice(combinations(found, 2), _MOST_PAIRS)
    return next(filter(None, (judge(_crossed(iter(pair)))[1] for pair in pairs)), None)


def _crossed(variables: Iterator[Array]) -> Array:
    cells = next(variables)
    for codes in variables:
        cells = cells * (codes.max() + 1) + codes
        if cells.max() > len(cells):
            cells = pd.factorize(cells)[0]
    return cells


def _one_armed(
    trial: Trial, left: Array, chances: Array, cells: Array
) -> tuple[bool, Overlap | None]:
    """Whether enough units share their `cells` to tell, and any lack of overlap in them."""
    z, people, own = trial.assigned, trial.sampling.people, cells
    if (clusters := _assigned_whole(trial)) is not None:
        heads = np.unique(cells * (clusters.max() + 1) + clusters, return_index=True)[1]
        own, z, left, chances, people = (
            cells[heads],
            z[heads],
            left[heads],
            chances[heads],
            ONE_EACH,
        )
    ones = people.each(len(own))
    surprise = -np.log(np.maximum(np.where(z == 1, chances, 1 - chances), 1e-300))
    size, assigned, expected, surprise = (
        np.bincount(own, ones * values) for values in (1.0, z, left, surprise)
    )
    shared, fewer = size > 1, np.minimum(assigned, size - assigned)
    if expected[shared].sum() < _LEAST_EVIDENCE:
        return False, None
    within = (assigned * (size - assigned))[shared] / (size[shared] - 1)
    if within.sum() < LEAST_CHANCE * expected[shared].sum():
        # A few miscoded rows are no lottery, which is worth more than any form.
        lottery = (fewer > _LEAST_SHARE * size)[cells]
        return True, Overlap(_units(trial, lottery) < _LOTTERY, ~lottery, True)
    lone = (fewer == 0) & (surprise > np.log(shared.sum() / CLEARLY_PREDICTED))
    if lone.any() and _units(trial, ~lone[cells]) >= _LOTTERY:
        return True, Overlap(False, lone[cells], True)
    return True, None
