"""What a candidate is, and the steps that their influence values share.

A row's influence is the derivative of the estimate with respect to the logarithm of its weight.
That equals the sandwich of the stacked estimating equations, solved one block at a time: first
the direct effect, then the effect through the uptake logits, then through the weights.
Stratum membership has no derivative and is held fixed. Given a `HeldOut`, every model's residuals
are those of a fit without the row's unit, which gives HC3's values.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut, ratio
from causalcombo.estimators.sce.batch import SCORE_FLOOR, Batch

Influence = Callable[[Batch, HeldOut | None], Array]


@dataclass(frozen=True, eq=False)
class Candidate:
    """An estimator of the complier average causal effect.

    `estimate` gives one value for each draw of a batch, NaN where there is none, and `obstacle`
    says why the full sample gave none. `influence` takes the full sample. A stratified candidate
    shows its parts through `by_stratum`, and a ratio its numerator and denominator as `terms`.
    Its `linear_influence` leaves a unit out of those two, and not of their quotient.
    One that is `unadjusted` for the covariates is biased as soon as they predict assignment.
    """

    description: str
    estimate: Callable[[Batch], Array]
    influence: Influence | None
    obstacle: Callable[[Batch], str]
    uses_scores: bool = False
    by_stratum: Callable[[Batch], Array] | None = None
    terms: Callable[[Batch], tuple[Array, Array]] | None = None
    unadjusted: bool = False
    linear_influence: Influence | None = None

    @property
    def needs_overlap(self) -> bool:
        """Whether it compares the arms other than through a regression on the covariates."""
        return self.unadjusted or self.uses_scores


def average(values: Array, sizes: Array) -> Array:
    """The weighted mean over the strata (axis 0) that have an estimate."""
    known = ~np.isnan(values)
    total = sizes.sum(axis=0, where=known)
    return ratio((values * sizes).sum(axis=0, where=known), total, total > 0)


def through_scores(
    full: Batch,
    held: HeldOut | None,
    complier: Array,
    always: Array | float = 0.0,
    never: Array | float = 0.0,
) -> Array:
    """Influence by way of the uptake logits, from derivatives in each row's principal scores."""
    trial, influence = full.trial, np.zeros_like(complier)
    complier = np.where(full.scores.complier[0] > SCORE_FLOOR, complier, 0.0)
    by_uptake = (always - complier, complier - never)
    for model, arm, (fitted,), derivative in zip(
        trial.uptake, trial.arms, full.scores.uptake, by_uptake, strict=True
    ):
        if model is not None:
            gradient = (derivative * fitted * (1 - fitted)) @ trial.x
            own = held and held.among(arm)
            influence[arm] = model.influence(full.weights[0, arm], fitted[arm], gradient, own)
    return influence
