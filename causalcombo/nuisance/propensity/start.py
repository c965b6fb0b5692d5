"""The navigated logit that ``"auto"`` weights start from."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from causalcombo.engine.reuse import reused
from causalcombo.errors import EstimationError
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.propensity.overlap import NoOverlap
from causalcombo.nuisance.propensity.scheme import METHODS, Groups, Scheme, Start

_RIDGE = 1.0
# A climb to a sound fit takes under 20 steps. To prove that there is none takes ten times as many.
_PATIENCE = 25
_ROWS_A_COLUMN = 2


def navigated(scheme: Scheme, groups: Groups) -> Start:
    """Fit the paper's model for the `scheme`'s estimand, with a ridge if it has no solution.

    `NoOverlap` is raised only if most of a group that the estimand needs has no counterpart, and
    the group is too large for the columns to have parted it from the other by chance.
    """
    scheme = Scheme(scheme.estimand, METHODS["score"], scheme.alpha, patience=_PATIENCE)
    return reused("start", partial(_navigated, scheme, groups), groups.inputs(scheme))


def _navigated(scheme: Scheme, groups: Groups) -> Start:
    separated, sizes = [0, 0], [groups.people.count(groups.t == code) for code in (0, 1)]
    try:
        fit = Propensity.fit(scheme, groups)
    except EstimationError as failure:
        rows = failure.rows if isinstance(failure, NoOverlap) else False
        by_chance = min(sizes) <= _ROWS_A_COLUMN * groups.x.shape[1]
        for code in (0, 1):
            separated[code] = groups.people.count((groups.t == code) & rows)
            if 2 * separated[code] > sizes[code] and not by_chance:
                raise
        fit = Propensity.fit(scheme := replace(scheme, penalty=_RIDGE), groups)
    logit = fit.overlap.index(fit.overlap.logit)
    return Start(scheme, fit.alphas, fit.indices, logit, separated, fit.at)
