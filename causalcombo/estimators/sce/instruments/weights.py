"""What the default weights the rows for: lost outcomes, and offers that differ between levels.

The errors take these weights as known, which tends to lengthen the interval.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.errors import Notes
from causalcombo.estimators.sce.instruments.fit import Equation
from causalcombo.estimators.sce.instruments.reading import Study
from causalcombo.inference import ErrorSpec
from causalcombo.inputs.arguments import rows_text
from causalcombo.nuisance.blocks.checks import CLEARLY_PREDICTED
from causalcombo.nuisance.outcome.stack import predict_outcomes

# If the other terms leave less of the offer's variance within levels, the levels are no blocks.
_LEAST_LEFT = 0.75
# A predicted chance of being observed can fall to zero, where no weight would do.
_LEAST_CHANCE = 0.02


def for_the_lost(study: Study, errors: ErrorSpec, notes: Notes) -> Study:
    """Let the rows with an outcome stand for those like them in covariates and absorbed levels."""
    if (everyone := study.enrolled) is None:
        return study
    seen, sampling = ~np.isnan(everyone.outcome), everyone.sampling
    groups, own = np.zeros(len(seen), np.intp), sampling.weights
    chances = predict_outcomes(everyone.x, 1.0 * seen, groups, sampling, errors).stack[0]
    factors = seen / chances.clip(_LEAST_CHANCE, 1.0)
    for codes in (codes for codes in everyone.codes if _differ(codes, seen, sampling.people)):
        factors[seen] *= _totals(codes, own)[seen] / _totals(codes, own * factors)[seen]
    notes.add(
        "The rows with an outcome are weighted to stand for the others, which assumes that it is "
        "missing at random given the covariates."
    )
    return replace(study, reweighting=factors[seen])


def for_even_offers(equation: Equation, notes: Notes) -> Equation:
    """Take both arms of each absorbed level to the whole level, if their shares clearly differ.

    By itself, absorbing favours the levels in which half get the offer, and so misses the CACE.
    """
    study, people = equation.study, equation.study.sampling.people
    if "instrument" not in study.sampling.compared.codings or not study.factors:
        return equation
    z, weights = study.instruments[0].values, study.weights
    assert z is not None

    def within(codes: Array) -> tuple[float, Array]:
        """The variance that a factor leaves, and the share of each row's level."""
        shares = _totals(codes, weights * z) / _totals(codes, weights)
        return weights @ (z - shares) ** 2 / (study.sampling.nobs - codes.max() - 1), shares

    codes = min(study.codes, key=lambda codes: within(codes)[0])
    (variance, shares), left = within(codes), equation.span.instrument(0)
    if left @ left / equation.spare < _LEAST_LEFT * variance or not _differ(codes, z == 1, people):
        return equation
    name, lone = study.names.instrument, (_totals(codes, z) == 0) | (_totals(codes, 1 - z) == 0)
    notes.add(
        f"The share with {name!r} differs between the absorbed levels, so each arm of a level is "
        "weighted to the whole level."
    )
    if lone.any():
        notes.warn(
            f"Some absorbed levels have just one arm of {name!r}, and so no comparison. That "
            f"leaves out {rows_text(people.count(lone))}; the effect is that of the other levels."
        )
    factors = weights / study.sampling.weights / np.where(z == 1, shares, 1 - shares)
    return Equation.of(replace(study, reweighting=factors), equation.errors)


def _totals(codes: Array, values: Array) -> Array:
    return np.bincount(codes, values)[codes]


def _differ(codes: Array, marked: Array, people: People) -> bool:
    """Whether Pearson's test clearly rejects one share of marked rows for all levels."""
    from scipy.special import chdtrc

    sizes, counts = people.by(codes), people.by(codes, marked)
    share = counts.sum() / sizes.sum()
    statistic = ((counts - share * sizes) ** 2 / sizes).sum() / (share * (1 - share))
    return bool(chdtrc(max(len(sizes) - 1, 1), statistic) < CLEARLY_PREDICTED)
