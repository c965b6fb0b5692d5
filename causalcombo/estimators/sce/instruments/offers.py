"""An offer whose chance differs between absorbed levels, which the default weights as blocks.

By itself, absorbing favours the levels in which half get the offer, and so misses the CACE if
effects vary. The errors take the weights as known, which can only lengthen the interval.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.estimators.sce.instruments.fit import Equation
from causalcombo.nuisance.blocks.checks import CLEARLY_PREDICTED

# If the other terms leave less of the offer's variance within levels, the levels are no blocks.
_LEAST_LEFT = 0.75


def with_even_offers(equation: Equation) -> Equation:
    """Take both arms of each level to the whole level, if their shares clearly differ."""
    study, span = equation.study, equation.span
    if "instrument" not in study.sampling.compared.codings or not study.factors:
        return equation
    z, weights, people = study.instruments[0].values, study.sampling.weights, study.sampling.people
    assert z is not None

    def within(codes: Array) -> tuple[float, Array]:
        """The variance that a factor leaves, and the share of each row's level."""
        shares = (np.bincount(codes, weights * z) / np.bincount(codes, weights))[codes]
        return weights @ (z - shares) ** 2 / (study.sampling.nobs - codes.max() - 1), shares

    codes = min(study.codes, key=lambda codes: within(codes)[0])
    (variance, shares), left = within(codes), span.instrument(0)
    if (
        left @ left / equation.spare < _LEAST_LEFT * variance
        or _pvalue(people.by(codes), people.by(codes, z == 1)) >= CLEARLY_PREDICTED
    ):
        return equation
    return Equation.of(
        replace(study, evening=1 / np.where(z == 1, shares, 1 - shares)), equation.errors
    )


def _pvalue(sizes: Array, offered: Array) -> float:
    """Pearson's test of equal shares."""
    from scipy.special import chdtrc

    share = offered.sum() / sizes.sum()
    statistic = ((offered - share * sizes) ** 2 / sizes).sum() / (share * (1 - share))
    return float(chdtrc(max(len(sizes) - 1, 1), statistic))
