"""How far an omitted confounder could move a fit (Chernozhukov et al., "Long story short").

The bias is at most ``sqrt(sigma2 nu2 c_y c_d / (1 - c_d))``. sigma2 is the outcome's residual
variance, nu2 the mean square of the signed weights, and each c the confounder's share of one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from causalcombo.comparison.data import Data
from causalcombo.comparison.fit import Fit, fit
from causalcombo.comparison.predict import cross_fit
from causalcombo.comparison.weigh import with_learned_start
from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.errors import EstimationError
from causalcombo.estimators.nawt.details import Details
from causalcombo.inference import Sampling, by_row
from causalcombo.nuisance.outcome.regression import Regression
from causalcombo.nuisance.propensity.fit import Propensity

# A share of one has no finite bound.
_LARGEST_SHARE = 0.99
_SLACK = 0.9


class Confounding:
    """The two scales of a result's bound. Any group that had no outcome model gets one.

    The contrast of two levels has two `parts`. No row is in both, so their terms add.
    """

    def __init__(self, parts: Sequence[Details], sampling: Sampling) -> None:
        self._parts, self._sampling = parts, sampling
        self._arrays = [details.data for details in parts]
        self._fits = [
            replace(own.fit, data=cross_fit(own.spec, own.data, sampling, own.errors, True))
            for own in parts
        ]
        self._share = self._arrays[0].weights / self._arrays[0].weights.sum()

    @cached_property
    def _long(self) -> tuple[Array, bool]:
        """Each row's terms of sigma2 and nu2, and whether the latter are debiased."""
        fits = self._fits
        squares = _total(_squared_weights, fits, False)
        # Scores that are fitted to balance one group say little about the other's rows.
        plain = all(
            f.recipe.outside_scores or f.recipe.label(f.propensity.alphas) == "IPW" for f in fits
        )
        if debiased := plain and fits[0].retention.attrition is None:
            terms = _total(_squared_weights, fits, True)
            # Poor scores take this estimate towards zero, and would make any finding look robust.
            # No true weights have a smaller mean square than equal ones.
            seen = (f.data.seen(arm) for f in fits for arm in f.recipe.estimand.arms)
            least = sum(1 / (self._share @ rows) for rows in seen)
            if debiased := bool(self._share @ terms > _SLACK * least):
                squares = terms
        return np.array([_total(_squared_residuals, fits, True), squares]), debiased

    def scale(self) -> tuple[float, Array]:
        """``sqrt(sigma2 nu2)`` in the outcome's units, and each row's influence on it."""
        terms = self._long[0]
        means = terms @ self._share
        size = self._arrays[0].unit * float(np.sqrt(means.prod()))
        relative = terms / np.where(means > 0, means, 1.0)[:, None] - 1
        return size, size * self._share * relative.mean(axis=0)

    def gains(self, variables: Sequence[str]) -> tuple[float, float]:
        """What `variables` add to the other covariates, as shares c_y and c_d."""
        (terms, debiased), short = self._long, []
        for details, arrays, long in zip(self._parts, self._arrays, self._fits, strict=True):
            data = _without(details, variables)
            data = with_learned_start(details.spec, data, self._sampling, details.errors)
            data = cross_fit(details.spec, data, self._sampling, details.errors, True, arrays)
            short.append(
                fit(details.spec, data, Propensity.fit(details.spec, data, long.propensity))
            )
        sigma2, nu2 = terms @ self._share
        rises = (_total(_squared_residuals, short, True) - terms[0]) / sigma2
        outcome = self._share @ rises
        if self._fits[0].data.predicted:
            # A learner's noise can hide a small share, so within that noise a regression decides.
            noise = np.linalg.norm(self._share * (rises - outcome))
            with suppress(EstimationError):
                less, more = (
                    self._share @ _total(_squared_residuals, f, False) for f in (short, self._fits)
                )
                outcome = np.clip((less - more) / sigma2, outcome, outcome + 2 * noise)
        treatment = nu2 / (self._share @ _total(_squared_weights, short, debiased)) - 1
        return float(np.clip(outcome, 0, 1)), float(np.clip(treatment, 0, _LARGEST_SHARE))


def _without(details: Details, variables: Sequence[str]) -> Data:
    """The rows, less the columns that some `variables` made and all that was learned from them."""
    data, encoders = details.data, details.covariates.encoders

    def rest(x: Array | None, role: str) -> Any:
        encoder = encoders.get(role, encoders["propensity"])
        return None if x is None else x[:, ~encoder.made_from(variables)]

    return replace(
        data,
        x=rest(data.x, "propensity"),
        x_outcome=rest(data.x_outcome, "outcome"),
        x_balance=rest(data.x_balance, "balance"),
        scores=None,
        start=None,
        predicted={},
        rival={},
    )


def _total(terms: Callable[[Fit, bool], Array], fits: Sequence[Fit], option: bool) -> Array:
    return np.asarray(sum(terms(each, option) for each in fits))


def _squared_residuals(fit: Fit, learned: bool) -> Array:
    """Of each observed row, from its own group's outcome model: by default a linear one."""
    data, squares = fit.data, np.zeros(len(fit.data.t))
    assert data.y is not None
    for arm in fit.recipe.estimand.arms:
        rows = data.seen(arm)
        y, weights = data.y[rows], data.weights[rows]
        if learned and arm.name in data.predicted:
            squares[rows] = (y - data.predicted[arm.name][rows]) ** 2
        else:
            x = (data.x if data.x_outcome is None else data.x_outcome)[rows]
            x = x[:, independent_columns(x, weights)]
            if (free := (n := data.count(rows)) - x.shape[1]) < 1:
                raise EstimationError(
                    f"The {n:,} {arm.name} rows are fitted exactly by {x.shape[1]:,} columns, "
                    "so the outcome's residual variance is unknown. Use fewer terms, or a learner "
                    "as outcome_model."
                )
            model = Regression(fit.recipe.family, x, by_row(y[None]), weights, np.ones(len(y)))
            # Residuals in the sample are too small, which would make a finding look robust.
            squares[rows] = model.residuals(slice(None))[0] ** 2 * n / free
    return squares


def _squared_weights(fit: Fit, debiased: bool) -> Array:
    """Values whose mean is nu2. The `debiased` ones err only to second order in the scores."""
    spec, data = fit.recipe, fit.data
    share = data.weights / data.weights.sum()
    squares, paired = np.zeros(len(share)), np.zeros(len(share))
    for arm in spec.estimand.arms:
        scores = logistic(fit.propensity.indices[arm.model])
        own = arm.tilt.values(data.t, *scores) * fit.factors
        target = spec.estimand.target.values(data.t, *scores)
        norm = share @ (own if spec.estimator.normalised else target)
        squares += (own / norm) ** 2
        # The weight that each row of the target would have, were it in this arm.
        imagined = arm.tilt.values(np.full(len(share), float(arm.tilt.group or 0)), *scores)
        paired += target / (share @ target) * imagined / norm
    return 2 * paired - squares if debiased else squares
