"""The logit of being observed, and the weights by which observed rows stand for the lost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalcombo.engine.counts import effective_size, tally
from causalcombo.engine.linalg import Array, independent_columns, whiten
from causalcombo.engine.logit import LimitFit, LimitLogit, probability
from causalcombo.engine.regression import COLLINEAR, HeldOut
from causalcombo.errors import EstimationError, Notes
from causalcombo.inference import Equation, Sampling, covariance
from causalcombo.nuisance.attrition.reading import Attrition

_LEAST_EFFECTIVE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Retention:
    """The model under a batch of weights.

    `chance` of being observed and `factors` have shape (draws, rows). A factor is the inverse of
    the chance, or 0 for a lost row; in a draw that has not `converged`, all are 0.
    """

    fits: Sequence[LimitFit]
    chance: Array
    factors: Array
    converged: Array


class RetentionModel:
    """One logit for each arm that lost anybody, or one for all, under the sampling `weights`.

    An estimator multiplies its weights by the factors. It allows for their estimation either by
    `influence`, or by stacking `equation` with its own.
    """

    def __init__(self, attrition: Attrition, weights: Array) -> None:
        self.attrition, self._weights = attrition, weights
        groups = attrition.arms * (not attrition.pooled)
        self._parts: list[tuple[Array, LimitLogit]] = []
        for group in np.unique(groups[~attrition.observed]):
            rows = np.flatnonzero(groups == group)
            x = attrition.x[rows]
            x = whiten(x[:, independent_columns(x, weights[rows])], weights[rows])[0]
            self._parts.append((rows, LimitLogit(x, 1.0 * attrition.observed[rows])))
        #: The fit to the whole sample, a batch of one.
        self.full = self._fit(weights[None], None)
        if not self.full.converged[0]:
            raise EstimationError(
                "The attrition model did not converge. Look for extreme covariate values or "
                "sampling weights, or use fewer terms in attrition=."
            )

    def refit(self, weights: Array) -> Retention:
        """Fit again under each row of `weights`, which include the sampling weights."""
        return self._fit(weights, self.full)

    def _fit(self, weights: Array, full: Retention | None) -> Retention:
        chance, converged, fits = np.ones(weights.shape), np.ones(len(weights), dtype=bool), []
        for j, (rows, logit) in enumerate(self._parts):
            fits.append(logit.fit(weights[:, rows], full.fits[j] if full else None))
            chance[:, rows] = probability(fits[-1].coefficients, logit.x)
            converged &= fits[-1].converged
        usable = self.attrition.observed & converged[:, None]
        return Retention(fits, chance, np.where(usable, 1 / chance, 0.0), converged)

    def influence(self, direct: Array, held: HeldOut | None = None) -> Array:
        """Each row's influence on an estimate by way of this model; with `held`, HC3's value.

        `direct` is the estimate's derivative in the logarithm of each row's factor, or has a row
        of those for each of several estimates.
        """
        values, chance = np.zeros(direct.shape), self.full.chance[0]
        for rows, logit in self._parts:
            gradient = (direct[..., rows] * (chance[rows] - 1)) @ logit.x
            own = held and held.among(rows)
            values[..., rows] = logit.influence(self._weights[rows], chance[rows], gradient, own)
        return values

    def equation(self, name: str) -> tuple[Equation, Array] | None:
        """The model as one block of a `System`, and the log factors' derivative in its index.

        None if there is nothing to estimate. Rows whose chance tends to 0 or 1 play no part.
        """
        free, chance, blocks = ~self._certain, self.full.chance[0], []
        for rows, logit in self._parts:
            if (own := free[rows]).any():
                x, weights = logit.x[own], self._weights[rows[own]]
                x = whiten(x[:, independent_columns(x, weights)], weights)[0]
                blocks.append(np.zeros((len(free), x.shape[1])))
                blocks[-1][rows[own]] = x
        if not blocks:
            return None
        residual, slope = self.attrition.observed - chance, chance * (chance - 1)
        return Equation(np.hstack(blocks), free * residual, {name: free * slope}), chance - 1

    @cached_property
    def _certain(self) -> Array:
        certain = np.zeros(len(self._weights), dtype=bool)
        for (rows, logit), fit in zip(self._parts, self.full.fits, strict=True):
            certain[rows] = logit.separated(fit)
            if np.all((self.full.chance[0, rows] > 0.5) == logit.response):
                # A line parts the lost from the observed, however near to it some rows lie.
                certain[rows] = True
        return certain

    @property
    def stranded(self) -> Array:
        """Marks the lost rows that no observed row resembles, so that no weights stand for them."""
        return self._certain & ~self.attrition.observed

    def balance(self, sampling: Sampling) -> float:
        """The p-value for the weights' making each arm's observed rows like all its rows in `x`.

        A small one says that the logit has the wrong shape.
        """
        from scipy.special import chdtrc

        attrition, weights = self.attrition, self._weights
        x = whiten(attrition.x[:, independent_columns(attrition.x)], weights)[0].T[1:]
        excess, pvalues = weights * (self.full.factors[0] - 1), []
        for arm in np.unique(attrition.arms[~attrition.observed]):
            own = attrition.arms == arm
            centred = own * (x - np.average(x, axis=1, weights=weights * own)[:, None])
            rows = (centred * excess + self.influence(centred * (excess + weights))).T
            variances = np.diag(covariance(rows.__getitem__, len(x), sampling))
            varies = variances > 1e3 * COLLINEAR * weights.sum()
            pvalues += list(chdtrc(1, (centred @ excess)[varies] ** 2 / variances[varies]))
        return float(min(1.0, len(pvalues) * min(pvalues))) if pvalues else 1.0

    def review(self, notes: Notes, groups: Sequence[str], consequence: str) -> None:
        """Remark on the weights. `groups` names the arms' rows, as in ``"control"``.

        `consequence` is a sentence on what the estimator does about `stranded` rows.
        """
        attrition, factors = self.attrition, self.full.factors[0]
        if attrition.observed.all():
            notes.add(f"{attrition.outcome!r} is never missing, so attrition= does nothing.")
            return
        people = attrition.counts
        arms = {group: attrition.arms == code for code, group in enumerate(groups)}
        counts = " and ".join(
            f"{tally(arm & ~attrition.observed, people):,} of {tally(arm, people):,} {group} rows"
            for group, arm in arms.items()
        )
        model = "one logit" if attrition.pooled else f"a logit for each value of {attrition.arm!r}"
        notes.add(
            f"Follow-up is missing in {counts}. The others are weighted by their inverse chance of "
            f"being observed, given {attrition.terms} ({model}); the largest such weight is "
            f"{factors.max():,.1f}."
        )
        for group, arm in arms.items():
            if count := tally(self.stranded & arm, people):
                notes.warn(
                    f"No observed row is like {count:,} of the lost {group} rows in "
                    f"{attrition.terms}, so no weights can stand for them. {consequence}"
                )
            weights = self._weights * (arm & attrition.observed)
            before, after = (effective_size(w, people) for w in (weights, weights * factors))
            if after < _LEAST_EFFECTIVE_SHARE * before:
                notes.warn(
                    f"A few observed rows stand for the lost {group} rows: the attrition weights "
                    f"cut the effective size from {before:,.0f} to {after:,.0f}. Restrict the "
                    "sample to where follow-up is common, or change the terms of attrition=."
                )
