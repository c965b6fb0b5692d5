"""The table of candidates, and the user's own additions to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from causalcombo.compliers import candidates as point
from causalcombo.compliers import influence
from causalcombo.compliers.fits import Fits
from causalcombo.compliers.trial import ASSIGNED_TREATED, CONTROL_UNTREATED
from causalcombo.engine.linalg import Array, independent_columns

UserFunction = Callable[[Array, Array, Array, Array, Array], float]


@dataclass(frozen=True)
class Candidate:
    """An estimator of the complier average causal effect.

    `estimate` gives one value for each draw, NaN where there is none, and `obstacle` says why the
    full sample gave none. A stratified candidate shows its parts through `by_stratum`.
    """

    description: str
    estimate: Callable[[Fits], Array]
    influence: Callable[[Fits], Array] | None
    obstacle: Callable[[Fits], str]
    uses_scores: bool = False
    by_stratum: Callable[[Fits], Array] | None = None


def _equal_uptake(fit: Fits) -> str:
    return f"the share with {fit.trial.names.treatment!r} is the same in both arms"


def _no_contrast(fit: Fits) -> str:
    return "it has no treated and untreated rows that are comparable in their covariates"


def _thin_compliers(fit: Fits) -> str:
    """Name the covariates that a complier regression cannot estimate."""
    trial = fit.trial
    groups = {CONTROL_UNTREATED: "untreated controls", ASSIGNED_TREATED: "assigned and treated"}
    for cell, group in groups.items():
        x = trial.columns.x[trial.order[trial.cells[cell]]]
        if len(x) < x.shape[1]:
            return f"the {group} number {len(x)}, too few for {x.shape[1]} coefficients"
        lost = np.flatnonzero(~independent_columns(x))
        if len(lost):
            name = trial.names.covariates[lost[0]]
            return f"{name!r} is constant or collinear among the {len(x):,} {group}"
    return "the covariates hardly vary among the likely compliers"


CANDIDATES: dict[str, Candidate] = {
    "iv": Candidate("Wald ratio", point.iv, influence.iv, _equal_uptake),
    "tsls": Candidate("two-stage least squares", point.tsls, influence.tsls, _equal_uptake),
    "pp": Candidate("per protocol", point.pp, influence.pp, _no_contrast),
    "at": Candidate("as treated", point.at, influence.at, _no_contrast),
    "ps": Candidate("principal-score weights", point.ps, influence.ps, _thin_compliers, True),
    "aps": Candidate("ps with regressions", point.aps, influence.aps, _thin_compliers, True),
    "ivs": Candidate(
        "iv by strata", point.ivs, influence.ivs, _equal_uptake, True, point.ivs_by_stratum
    ),
    "pps": Candidate(
        "pp by strata", point.pps, influence.pps, _no_contrast, True, point.pps_by_stratum
    ),
    "ats": Candidate(
        "at by strata", point.ats, influence.ats, _no_contrast, True, point.ats_by_stratum
    ),
}


@dataclass(frozen=True)
class _UserEstimator:
    """Calls the user's function once a draw, on the rows drawn and in the user's units."""

    function: UserFunction

    def __call__(self, fits: Fits) -> Array:
        estimates = np.full(len(fits.weights), np.nan)
        for draw in range(len(estimates)):
            try:
                estimates[draw] = self._evaluate(fits, draw)
            except Exception:
                # Any failure of foreign code costs this draw; failures are counted and reported.
                continue
        return estimates / fits.trial.scale

    def obstacle(self, fit: Fits) -> str:
        try:
            return f"its function returned {self._evaluate(fit, 0)}"
        except Exception as error:
            return f"its function failed with {type(error).__name__}: {error}"

    def _evaluate(self, fits: Fits, draw: int) -> float:
        columns, place = fits.trial.columns, fits.trial.place
        # Repeating the rows keeps the bootstrap valid for a function that has no use for weights.
        rows = np.repeat(np.arange(len(place)), fits.counts[draw, place].astype(np.intp))
        weights = fits.weights[draw, place[rows]] / fits.counts[draw, place[rows]]
        y, d, z, x = (
            part[rows] for part in (columns.outcome, columns.treated, columns.assigned, columns.x)
        )
        return float(self.function(y, d, z, x, weights))


def from_function(function: UserFunction) -> Candidate:
    """Make a candidate of ``function(y, d, z, x, weights)``."""
    estimator = _UserEstimator(function)
    return Candidate("your function", estimator, None, estimator.obstacle)
