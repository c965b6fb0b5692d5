"""The logit of being observed, and the weights by which observed rows stand for the lost."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array, independent_columns, whiten
from causalcombo.engine.regression import COLLINEAR
from causalcombo.errors import EstimationError, Notes
from causalcombo.inference import Sampling, covariance
from causalcombo.nuisance.attrition.reading import Attrition
from causalcombo.nuisance.propensity.inverse_chance import Chances, InverseChance
from causalcombo.nuisance.weights import NewRows, Rule

_LEAST_EFFECTIVE_SHARE = 0.25


class AttritionWeights(InverseChance):
    """One over the chance of being observed, from a logit in each arm or one for all."""

    def __init__(self, attrition: Attrition, weights: Array) -> None:
        arms = None if attrition.pooled else attrition.arms
        super().__init__(attrition.x, 1.0 * attrition.observed, weights, arms, ones_only=True)
        self.attrition = attrition
        if not self.converged:
            raise EstimationError(
                "The attrition model did not converge. Look for extreme covariate values or "
                "sampling weights, or use fewer terms in attrition=."
            )

    @property
    def at(self) -> Rule:
        return partial(_of_observed, self._chances)

    @property
    def stranded(self) -> Array:
        """Marks the lost rows that no observed row resembles, so that no weights stand for them."""
        return self.certain & ~self.attrition.observed

    def balance(self, sampling: Sampling) -> float:
        """The p-value for the weights' making each arm's observed rows like all its rows in `x`.

        A small one says that the logit has the wrong shape.
        """
        from scipy.special import chdtrc

        attrition, weights = self.attrition, self._weights
        x = whiten(attrition.x[:, independent_columns(attrition.x)], weights)[0].T[1:]
        excess, pvalues = weights * (self.factors - 1), []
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
        attrition, factors = self.attrition, self.factors
        if attrition.observed.all():
            notes.add(f"{attrition.outcome!r} is never missing, so attrition= does nothing.")
            return
        model = "one logit" if attrition.pooled else f"a logit for each value of {attrition.arm!r}"
        notes.add(
            f"Follow-up is missing in {attrition.counted(groups)}. The others are weighted by "
            f"their inverse chance of being observed, given {attrition.terms} ({model}); the "
            f"largest such weight is {factors.max():,.1f}."
        )
        for code, group in enumerate(groups):
            if count := attrition.people.count(self.stranded & (attrition.arms == code)):
                notes.warn(
                    f"No observed row is like {count:,} of the lost {group} rows in "
                    f"{attrition.terms}, so no weights can stand for them. {consequence}"
                )
            own = self._weights * ((attrition.arms == code) & attrition.observed)
            before, after = (attrition.people.effective(w) for w in (own, own * factors))
            if after < _LEAST_EFFECTIVE_SHARE * before:
                notes.warn(
                    f"A few observed rows stand for the lost {group} rows: the attrition weights "
                    f"cut the effective size from {before:,.0f} to {after:,.0f}. Restrict the "
                    "sample to where follow-up is common, or change the terms of attrition=."
                )


def _of_observed(chances: Chances, rows: NewRows) -> Array:
    assert rows.observed is not None
    x = rows.x if rows.x_lost is None else rows.x_lost
    return np.asarray(chances.inverse(x, 1.0 * rows.observed, rows.t) * rows.observed)
