"""Groups that stand for a target: their means, with influence values and refits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, reduce
from itertools import compress

import numpy as np

from causalcombo.comparison.adjust import NoRegression, arm_mean
from causalcombo.comparison.data import Data
from causalcombo.comparison.means import WeightedMean
from causalcombo.comparison.recipe import Recipe
from causalcombo.comparison.weigh import Retention, weigh
from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.inference import ByRow, Estimate, Rowwise, among_rows
from causalcombo.nuisance.attrition import BalancedAttrition
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.propensity.model import NoSolution
from causalcombo.nuisance.propensity.overlap import NoOverlap
from causalcombo.nuisance.weights import Weights


class Cause(IntEnum):
    """Why a refit failed. Workers can hand back only numbers, so it travels as a last column."""

    LOST_GROUP, LOST_TERM, NO_OVERLAP, NO_SOLUTION, NO_REGRESSION, OTHER = range(6)


def fit(recipe: Recipe, data: Data, propensity: Propensity | None = None) -> Fit:
    """Weigh the rows and score them, holding fixed whatever has been learned."""
    return scored(recipe, data, *weigh(recipe, data, propensity))


def scored(
    recipe: Recipe,
    data: Data,
    propensity: Propensity,
    retention: Retention,
    functions: ByRow | None = None,
) -> Fit:
    """Each arm's mean of the outcome, or of some `functions` of it, under these weights."""
    arms = () if data.y is None else recipe.estimand.arms
    means = [arm_mean(arm, recipe, data, propensity, retention.weights, functions) for arm in arms]
    if not all(np.isfinite(mean.means[0]) for mean in means):
        raise EstimationError(
            "The weights rest on too few rows to fit the weighted outcome regression. Use "
            "fewer terms in outcome_formula, or estimator='aipw'."
        )
    return Fit(recipe, data, propensity, retention, means, functions)


@dataclass(frozen=True)
class Fit:
    """The solution on one data set. Without an outcome it has no `arms`."""

    recipe: Recipe
    data: Data
    propensity: Propensity
    retention: Retention
    arms: Sequence[WeightedMean]
    functions: ByRow | None = None

    def of(self, functions: ByRow) -> Fit:
        """The means of some functions of the outcome, under the same weights."""
        return scored(self.recipe, self.data, self.propensity, self.retention, functions)

    def shed(self) -> None:
        """Give up the memory that a finished fit can do without until the next question."""
        attrition = self.retention.attrition
        more = attrition.propensities if isinstance(attrition, BalancedAttrition) else []
        for propensity in (self.propensity, *more):
            propensity.shed()

    @property
    def lost(self) -> Weights | None:
        """The weights for attrition or censoring."""
        return self.retention.weights

    @property
    def factors(self) -> Array | float:
        """Each row's attrition weight."""
        return 1.0 if self.retention.attrition is None else self.retention.attrition.factors

    @property
    def logits(self) -> Sequence[str]:
        """The models whose coefficients are reported. A kernel's mean nothing by themselves."""
        return [] if self.recipe.method.kernel or self.functions else list(self.propensity.models)

    @cached_property
    def _effects(self) -> Array:
        """The matrix from the arms' means to the effects and those means."""
        if not self.arms:
            return np.empty((0, 0))
        signs = [arm.sign for arm in self.recipe.estimand.arms]
        return np.kron(np.vstack([signs, np.eye(len(signs))]), np.eye(len(self.arms[0].means)))

    @property
    def _scale(self) -> tuple[float, float]:
        """The origin and the unit of the arms' means."""
        return (0.0, 1.0) if self.functions else (self.data.origin, self.data.unit)

    def _reported(self, means: Array, betas: Mapping[str, Array]) -> Array:
        """The effects and the means in their own units, and then each model's coefficients."""
        (origin, unit), original = self._scale, self.propensity.overlap.whitening.to_original
        effects = unit * means @ self._effects.T + origin * self._effects.sum(axis=1)
        return np.hstack([effects, *(betas[name] @ original.T for name in self.logits)])

    @cached_property
    def values(self) -> Array:
        return self._reported(np.ravel([arm.means for arm in self.arms]), self.propensity.betas)

    @cached_property
    def doubt(self) -> Array | None:
        """How far the rival outcome models would move the `values`; None if there are none."""
        if not self.data.rival:
            return None
        rival = {name: self.data.rival[name] for name in self.data.predicted}
        data = replace(self.data, predicted=rival, rival={})
        parts = self.recipe, data, self.propensity, self.lost, self.functions
        means = np.ravel([arm_mean(arm, *parts).means for arm in self.recipe.estimand.arms])
        return self._reported(means, self.propensity.betas) - self.values

    def names(self, terms: Sequence[str]) -> list[str]:
        """Those of the outcome's `values`. `terms` names the columns of the propensity's design."""
        estimand = self.recipe.estimand
        own = [estimand.name, *(arm.name for arm in estimand.arms)] if self.arms else []
        return own + list(compress(terms, self.propensity.overlap.columns)) * len(self.logits)

    def rowwise(self) -> Rowwise:
        """The `values` with their influence, when any blocks' weights are taken as known."""
        parts = [self.propensity.coefficients(name) for name in self.logits]
        if self.arms:
            means = Rowwise.stack([arm.rowwise() for arm in self.arms])
            effects = self.values[: len(self._effects)], self._scale[1] * self._effects
            parts.insert(0, means.transform(*effects))
        return Rowwise.stack(parts)

    def estimate(self, names: Sequence[str], clustered: bool) -> Estimate:
        """The `values` for the spine."""
        data, overlap = self.data, self.propensity.overlap
        whole = data.with_blocks(self.rowwise())
        cheap = not self.recipe.method.gmm and overlap.z.size * overlap.z.shape[1] <= 2**20
        return replace(
            whole.estimate(names, len(data.t)),
            refit=self.refit,
            keys=lambda: data.keys,
            reported=len(self._effects),
            outside=None if self.doubt is None else self.doubt[None],
            covariates=lambda: data.x,
            # Where a draw is cheap, the solver's overhead counts, and larger batches share it.
            merged=4 if cheap else 1,
            tolerance=self.tolerance(clustered),
        )

    def tolerance(self, clustered: bool) -> float:
        """The factor by which refits must show HC3's one step to be off, before they replace it."""
        # One step is conservative for a whole cluster, and errs badly only where the loss is not
        # concave. Short of that it stands, so that a sound fit's error never depends on refits.
        alphas = self.propensity.alphas.values()
        bent = self.recipe.method.gmm or (self.recipe.uses_alpha and any(alphas))
        return (1.5 if clustered else 1.25) if bent else 3.0

    def refit(self, counts: Array, rng: np.random.Generator | None = None) -> Array:
        """`values` under each row of multipliers of the weights, with NaN for what one lacks.

        Two more columns tell of a failure: the design's column at fault or -1, and the `Cause`.
        """
        weights = counts * self.data.weights
        if (blocks := self.data.blocks) is not None:
            weights /= blocks.factors
            weights *= blocks.refit(weights)
        values = np.full((len(counts), len(self.values) + 2), np.nan)
        if not self.recipe.method.gmm:
            betas = self.propensity.refit_together(weights, self.propensity.models)
            values[:, :-2] = self._reported(self._means(weights, betas), betas)
        for straggler in np.flatnonzero(~np.isfinite(values[:, :-2]).all(axis=1)):
            found, *fault = self._refit_carefully(weights[straggler])
            values[straggler] = np.nan
            values[straggler, : len(found)], values[straggler, -2:] = found, fault
        if rng is not None and self.doubt is not None:
            values[:, :-2] += rng.standard_normal((len(counts), 1)) * self.doubt
        return values

    def _means(self, weights: Array, betas: Mapping[str, Array]) -> Array:
        """As `WeightedMean.refit`, but with each model fitted once for all that needs it."""
        estimand, t = self.recipe.estimand, self.data.t
        means = [np.empty((len(weights), 0))]
        scores = {k: logistic(v) for k, v in self.propensity.indices_at(betas).items() if self.arms}
        tilts = [arm.tilt.values(t, *scores[arm.model]) for arm in estimand.arms if self.arms]
        retained = None
        if self.lost is not None:
            retained = self.lost.refit_after(weights, np.nan_to_num(reduce(np.add, tilts)))
        for arm, mean, own in zip(estimand.arms, self.arms, tilts, strict=False):
            target = None if mean.target is None else estimand.target.values(t, *scores[arm.model])
            fitting = None if mean.separate_weights is None else self.data.seen(arm) * retained
            own = own if retained is None else own * retained
            means.append(mean.under(weights, own, target, fitting))
        return np.hstack(means)

    def _refit_carefully(self, weights: Array) -> tuple[Array, int, Cause]:
        """Fit from scratch: the leading values that stay comparable, and why the rest do not."""
        nothing, own = np.empty(0), self.propensity
        if len(np.unique(self.data.t[(weights > 0) & self.data.observed])) < 2:
            return nothing, -1, Cause.LOST_GROUP
        present = own.columns_left(weights)
        functions = self.functions and among_rows(self.functions, np.flatnonzero(weights > 0))
        try:
            drawn = self.data.reweighted(weights, present)
            again = fit(self.recipe, drawn, own.again(weights, present))
            again = again.of(functions) if functions else again
        except NoOverlap as failure:
            return nothing, present[failure.blame.argmax()], Cause.NO_OVERLAP
        except NoSolution:
            return nothing, -1, Cause.NO_SOLUTION
        except NoRegression as failure:
            return nothing, int(failure.columns.argmax()), Cause.NO_REGRESSION
        except EstimationError:
            return nothing, -1, Cause.OTHER
        kept = present[again.propensity.overlap.columns]
        if len(lost := np.setxor1d(kept, np.flatnonzero(own.overlap.columns))):
            return again.values[: len(self._effects)], lost[0], Cause.LOST_TERM
        return again.values, -1, Cause.OTHER
