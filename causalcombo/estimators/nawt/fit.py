"""Navigated weighting on plain arrays: the fit, its stacked equations and its refits."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import compress

import numpy as np

from causalcombo.engine.index import fit_index_batch, logistic
from causalcombo.engine.linalg import Array, Gram, independent_columns
from causalcombo.errors import EstimationError
from causalcombo.estimators.nawt.data import Data
from causalcombo.estimators.nawt.means import ArmMean, Factor, NoRegression
from causalcombo.estimators.nawt.propensity.alpha import PAPER, Choice, Chooser
from causalcombo.estimators.nawt.propensity.model import Model, NoSolution, coordinates, fit_model
from causalcombo.estimators.nawt.propensity.overlap import NoOverlap, Overlap, log_odds
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.inference import Equation, Estimate, System
from causalcombo.nuisance.attrition import RetentionModel


class Cause(IntEnum):
    """Why a refit failed. Workers can hand back only numbers, so it travels as a last column."""

    LOST_GROUP, LOST_TERM, NO_OVERLAP, NO_SOLUTION, NO_REGRESSION, OTHER = range(6)


def fit(spec: Spec, data: Data, original: Fit | None = None, overlap: Overlap | None = None) -> Fit:
    """Fit carefully. A resample of the `original` fit starts from its alphas, and never climbs."""
    estimand, overlap = spec.estimand, overlap or coordinates(spec, data)
    models, choices = {}, {}
    for name in () if spec.outside_scores else estimand.models:
        if not spec.chooses_alpha:
            alpha = PAPER if spec.alpha is None else spec.alpha
            models[name] = fit_model(spec, data, overlap, name, alpha)
        elif original is None:
            models[name], choices[name] = Chooser(spec, data, overlap, name).choose()
        else:
            held = original.alphas[name], original.choices[name].ceiling
            models[name] = Chooser(spec, data, overlap, name).step_down(*held)
    arms = [ArmMean(arm, spec, data, overlap) for arm in estimand.arms if data.y is not None]
    betas = {name: model.beta[None] for name, model in models.items()}
    retention = None if data.attrition is None else RetentionModel(data.attrition, data.weights)
    factors = None if retention is None else retention.full.factors
    means = _means(arms, data.weights[None], _indices(data, overlap, betas), factors)[0]
    if not np.isfinite(means).all():
        raise EstimationError(
            "The weights rest on too few rows to fit the weighted outcome regression. Use "
            "fewer terms in outcome_formula, or estimator='aipw'."
        )
    return Fit(spec, data, overlap, Gram(overlap.z), models, choices, arms, means, retention)


def _indices(data: Data, overlap: Overlap, betas: Mapping[str, Array]) -> dict[str, Array]:
    if data.scores is None:
        return {name: overlap.index(beta) for name, beta in betas.items()}
    return {"all": log_odds(data.scores)}


def _means(
    arms: Sequence[ArmMean], weights: Array, indices: Mapping[str, Array], factors: Array | None
) -> Array:
    if not arms:
        return np.empty((len(weights), 0))
    scores = {name: logistic(index) for name, index in indices.items()}
    return np.column_stack([arm.estimate(weights, *scores[arm.arm.model], factors) for arm in arms])


@dataclass(frozen=True)
class Fit:
    """The solution on one data set. `choices` is empty unless alpha was chosen from the data."""

    spec: Spec
    data: Data
    overlap: Overlap
    gram: Gram
    models: Mapping[str, Model]
    choices: Mapping[str, Choice]
    arms: Sequence[ArmMean]
    means: Array
    retention: RetentionModel | None

    @property
    def factors(self) -> Array | float:
        """Each row's attrition weight."""
        return 1.0 if self.retention is None else self.retention.full.factors[0]

    @property
    def alphas(self) -> dict[str, float]:
        return {name: model.alpha for name, model in self.models.items()}

    @property
    def logits(self) -> Mapping[str, Model]:
        """The models whose coefficients are reported. A kernel's mean nothing by themselves."""
        return {} if self.spec.method.kernel else self.models

    @cached_property
    def indices(self) -> dict[str, Array]:
        """Every row's linear index in each propensity model."""
        return _indices(self.data, self.overlap, self._betas)

    @property
    def _betas(self) -> dict[str, Array]:
        return {name: model.beta for name, model in self.models.items()}

    def system(self) -> System:
        """All the estimating equations, nuisance models included, at the solution."""
        equations: dict[str, Equation] = {}
        retained: Factor | None = None
        if self.retention is not None:
            retained = self.retention.full.factors[0], {}
            if block := self.retention.equation("attrition"):
                equations["attrition"], retained[1]["attrition"] = block
        for model, own in self.models.items():
            name = f"{model} propensity"
            first = name if own.gmm is None else f"{model} first step"
            if own.gmm is None or not self.spec.updated:
                index = self.overlap.index(own.first)
                score, slope = own.weighting.derivatives(index, self.data.t)
                penalty = None if self.overlap.ridge is None else (self.overlap.ridge, own.first)
                equations[first] = Equation(self.overlap.z, score, {first: slope}, penalty)
            if own.gmm is not None:
                equations |= own.gmm.equations(name, first, own.beta, self.spec.updated)
        for arm, mean in zip(self.arms, self.means, strict=True):
            index, fitted = self.indices[arm.arm.model], f"{arm.arm.model} propensity"
            equations |= arm.equations(
                self.data.weights, index, mean, fitted if self.models else None, retained
            )
        return System(equations, self.data.weights)

    @cached_property
    def _report(self) -> tuple[Array, Array]:
        """The matrix and shift from the means and whitened coefficients to what is reported.

        That is the effect and the means in the outcome's units, if there is an outcome, and then
        each model's coefficients on the original columns.
        """
        from scipy.linalg import block_diag

        means = np.eye(len(self.arms))
        if self.arms:
            means = np.vstack([[arm.arm.sign for arm in self.arms], means])
        coefficients = [self.overlap.whitening.to_original] * len(self.logits)
        matrix = block_diag(self.data.unit * means, *coefficients)
        shift = np.zeros(len(matrix))
        shift[: len(means)] = self.data.origin * means.sum(axis=1)
        return matrix, shift

    def _reported(self, means: Array, betas: Mapping[str, Array]) -> Array:
        matrix, shift = self._report
        return np.hstack([means, *(betas[name] for name in self.logits)]) @ matrix.T + shift

    @property
    def values(self) -> Array:
        return self._reported(self.means, self._betas)

    def estimate(
        self, terms: Sequence[str], blame: Callable[[Array], str], clustered: bool
    ) -> Estimate:
        """The `values` for the spine. `terms` names the columns of the propensity's design."""
        data, system, z = self.data, self.system(), self.overlap.z
        means = [arm.arm.name for arm in self.arms]
        blocks = [f"{name} mean" for name in means] + [f"{name} propensity" for name in self.logits]
        picked = np.vstack([np.eye(system.size)[system.positions[block]] for block in blocks])
        names = [self.spec.estimand.name, *means] if means else []
        names += list(compress(terms, self.overlap.columns)) * len(self.logits)
        # One step is conservative for a whole cluster, and errs badly only where the loss is not
        # concave. Short of that it stands, so that a sound fit's error never depends on refits.
        bent = self.spec.method.gmm or (self.spec.uses_alpha and any(self.alphas.values()))
        return replace(
            system.estimate(names, self.values, self._report[0] @ picked),
            refit=self.refit,
            keys=lambda: data.keys,
            reported=min(len(means), 1) + len(means),
            covariates=lambda: data.x,
            blame=blame,
            # Where a draw is cheap, the solver's overhead counts, and larger batches share it.
            merged=1 if self.spec.method.gmm or z.size * z.shape[1] > 2**20 else 4,
            tolerance=(1.5 if clustered else 1.25) if bent else 3.0,
        )

    def refit(self, counts: Array, rng: np.random.Generator | None = None) -> Array:
        """`values` under each row of multipliers of the weights, with NaN for what one lacks.

        Two more columns tell of a failure: the design's column at fault or -1, and the `Cause`.
        """
        weights = counts * self.data.weights
        values = np.full((len(counts), len(self._report[1]) + 2), np.nan)
        if not self.spec.method.gmm:
            betas = {name: self._refit_together(name, weights) for name in self.models}
            factors = None if self.retention is None else self.retention.refit(weights).factors
            means = _means(self.arms, weights, _indices(self.data, self.overlap, betas), factors)
            if factors is not None:
                means[~factors.any(axis=1)] = np.nan
            values[:, :-2] = self._reported(means, betas)
        for straggler in np.flatnonzero(~np.isfinite(values[:, :-2]).all(axis=1)):
            found, *fault = self._refit_carefully(weights[straggler])
            values[straggler] = np.nan
            values[straggler, : len(found)], values[straggler, -2:] = found, fault
        return values

    def _refit_together(self, name: str, weights: Array) -> Array:
        model, free = self.models[name], self.overlap.free
        fitting = weights if free.all() else weights * free
        problem = model.weighting, self.gram, self.data.t, fitting, model.beta
        betas, sound = fit_index_batch(*problem, tolerance=1e-5, ridge=self.overlap.ridge)
        if (choice := self.choices.get(name)) and model.alpha > 0:
            sound &= choice.chooser.plain_risk(betas, weights) <= choice.ceiling
        betas[~sound] = np.nan
        return betas

    def _refit_carefully(self, weights: Array) -> tuple[Array, int, Cause]:
        """Fit from scratch: the leading values that stay comparable, and why the rest do not."""
        nothing, rows = np.empty(0), weights > 0
        if len(np.unique(self.data.t[rows & self.data.observed])) < 2:
            return nothing, -1, Cause.LOST_GROUP
        if self.overlap.ridge is None:
            held, columns = None, independent_columns(self.data.x[rows], weights[rows])
        else:
            held, columns = self.overlap.take(rows), self.overlap.columns
        present = np.flatnonzero(columns)
        try:
            again = fit(self.spec, self.data.reweighted(weights, present), self, held)
        except NoOverlap as failure:
            return nothing, present[failure.blame.argmax()], Cause.NO_OVERLAP
        except NoSolution:
            return nothing, -1, Cause.NO_SOLUTION
        except NoRegression as failure:
            return nothing, int(failure.columns.argmax()), Cause.NO_REGRESSION
        except EstimationError:
            return nothing, -1, Cause.OTHER
        lost = np.setxor1d(present[again.overlap.columns], np.flatnonzero(self.overlap.columns))
        if len(lost):
            return again.values[: len(self.arms) + bool(self.arms)], lost[0], Cause.LOST_TERM
        return again.values, -1, Cause.OTHER
