"""Navigated weighting on plain arrays: the fit, its stacked equations and its bootstrap draws."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from causalcombo.engine.index import fit_index, fit_index_batch, logistic
from causalcombo.engine.linalg import Array, Gram, independent_columns, whiten
from causalcombo.engine.sandwich import Equation, System
from causalcombo.errors import EstimationError
from causalcombo.weighting.estimands import Estimand
from causalcombo.weighting.functions import LOGIT, Balancing, Power, Weighting
from causalcombo.weighting.gmm import Gmm
from causalcombo.weighting.means import ArmMean, Estimator
from causalcombo.weighting.overlap import find_overlap

_SHORT_CLIMBS = 8

#: Each method's weighting function for the ATT, given alpha.
METHODS = {"score": Power, "cb": lambda alpha: Balancing(), "both": Power}


@dataclass(frozen=True)
class Spec:
    """What to fit. `updated` asks for continuously updated GMM."""

    estimand: Estimand
    method: str
    alpha: float
    estimator: Estimator
    updated: bool = False

    def weighting(self, model: str) -> Weighting:
        return self.estimand.models[model](METHODS[self.method](self.alpha))


@dataclass(frozen=True)
class Data:
    """The rows to fit: each matrix has an intercept first and full rank, and y is finite."""

    x: Array
    t: Array
    weights: Array
    y: Array | None = None
    x_outcome: Array | None = None
    x_balance: Array | None = None

    def reweighted(self, weights: Array) -> Data:
        """The rows that have weight, without the covariates that became redundant."""
        rows = weights > 0
        x = self.x[rows]
        y, outcome, balance = (
            None if part is None else part[rows]
            for part in (self.y, self.x_outcome, self.x_balance)
        )
        x = x[:, independent_columns(x, weights[rows])]
        return Data(x, self.t[rows], weights[rows], y, outcome, balance)


class NoSolution(EstimationError):
    """The propensity `model` has no solution; `in_gmm` tells whether its first step had one."""

    def __init__(self, model: str, in_gmm: bool = False) -> None:
        super().__init__("The propensity model has no solution.")
        self.model, self.in_gmm = model, in_gmm


@dataclass(frozen=True)
class Model:
    """A fitted propensity model in whitened coordinates; `first` is GMM's first step."""

    beta: Array
    first: Array
    gmm: Gmm | None = None


class Solution:
    """The careful fit of one data set."""

    def __init__(self, spec: Spec, data: Data) -> None:
        self.spec, self.data = spec, data
        estimand = spec.estimand
        self.overlap = find_overlap(data.x, data.t, data.weights, estimand.dispensable)
        self._gram = Gram(self.overlap.z)
        self.models = {name: self._fit_model(name) for name in estimand.models}
        self.arms: list[ArmMean] = []
        self.means = np.empty(0)
        if data.y is None:
            return
        parts = (spec.estimator, data.t, data.y, data.x_outcome, data.weights, self.overlap.free)
        self.arms = [ArmMean(arm, estimand.target, *parts) for arm in estimand.arms]
        betas = {name: model.beta[None] for name, model in self.models.items()}
        self.means = self._means(data.weights[None], betas)[0]
        if not np.isfinite(self.means).all():
            raise EstimationError(
                "The weights rest on too few rows to fit the weighted outcome regression. Use "
                "fewer terms in outcome_formula, or estimator='aipw'."
            )

    def _fit_model(self, name: str) -> Model:
        data, overlap, weighting = self.data, self.overlap, self.spec.weighting(name)
        weights = data.weights * overlap.free
        first = overlap.logit if weighting == LOGIT else self._climb(name, weights, 1)
        if first is None and self.spec.method != "cb":
            # One long climb can step over a shallow maximum and run off to infinity.
            first = self._climb(name, weights, _SHORT_CLIMBS)
        if first is None:
            raise NoSolution(name)
        if self.spec.method != "both":
            return Model(first, first)
        balance = self.spec.estimand.models[name](Balancing()), self._balance_terms(weights)
        gmm = Gmm(overlap, data.t, weights, weighting, balance, first)
        if gmm.df == 0:
            return Model(first, first)
        if (beta := gmm.fit(first, self.spec.updated)) is None:
            raise NoSolution(name, in_gmm=True)
        return Model(beta, first, gmm)

    def _climb(self, name: str, weights: Array, stages: int) -> Array | None:
        """Maximise from the logit solution, raising alpha to its value in equal stages."""
        beta: Array | None = self.overlap.logit
        for stage in range(1, stages + 1):
            weighting = replace(self.spec, alpha=self.spec.alpha * stage / stages).weighting(name)
            if beta is not None:
                beta = fit_index(weighting, self.overlap.z, self.data.t, weights, beta)
        return beta

    def _balance_terms(self, weights: Array) -> Array:
        if self.data.x_balance is None:
            return self.overlap.z
        terms = np.hstack([self.data.x, self.data.x_balance[:, 1:]])
        return whiten(terms[:, independent_columns(terms, weights)], weights)[0]

    def _means(self, weights: Array, betas: dict[str, Array]) -> Array:
        scores = {name: logistic(self.overlap.index(beta)) for name, beta in betas.items()}
        return np.column_stack([arm.estimate(weights, *scores[arm.arm.model]) for arm in self.arms])

    def index(self, model: str) -> Array:
        """Every row's linear index in one propensity model."""
        return self.overlap.index(self.models[model].beta)

    def system(self) -> System:
        """All the estimating equations, nuisance models included, at the solution."""
        equations: dict[str, Equation] = {}
        for model, fit in self.models.items():
            name = f"{model} propensity"
            first = name if fit.gmm is None else f"{model} first step"
            if fit.gmm is None or not self.spec.updated:
                index = self.overlap.index(fit.first)
                score, slope = self.spec.weighting(model).derivatives(index, self.data.t)
                equations[first] = Equation(self.overlap.z, score, {first: slope})
            if fit.gmm is not None:
                equations |= fit.gmm.equations(name, first, fit.beta, self.spec.updated)
        for arm, mean in zip(self.arms, self.means, strict=True):
            equations |= arm.equations(self.data.weights, self.index(arm.arm.model), mean)
        return System(equations, self.data.weights)

    def parameters(self) -> Array:
        """The means, then each model's coefficients on the original columns."""
        to_original = self.overlap.whitening.to_original
        return np.concatenate([self.means, *(to_original @ m.beta for m in self.models.values())])

    def contrasts(self, system: System) -> Array:
        """The matrix that picks `parameters` out of the system's own."""
        identity, where = np.eye(system.size), system.positions
        to_original = self.overlap.whitening.to_original
        return np.vstack(
            [identity[where[f"{arm.arm.name} mean"]] for arm in self.arms]
            + [to_original @ identity[where[f"{model} propensity"]] for model in self.models]
        )

    def draw(self, counts: Array, rng: np.random.Generator | None = None) -> Array:
        """`parameters` under each row of resampling counts; NaN marks what a draw lacks."""
        weights = counts * self.data.weights
        values = np.full((len(counts), len(self.parameters())), np.nan)
        if self.spec.method != "both":
            fitting = weights if self.overlap.free.all() else weights * self.overlap.free
            betas = {}
            for name, model in self.models.items():
                weighting = self.spec.weighting(name)
                betas[name], converged = fit_index_batch(
                    weighting, self._gram, self.data.t, fitting, model.beta, tolerance=1e-5
                )
                betas[name][~converged] = np.nan
            means = [self._means(weights, betas)] if self.arms else []
            to_original = self.overlap.whitening.to_original
            values = np.hstack([*means, *(beta @ to_original.T for beta in betas.values())])
        for straggler in np.flatnonzero(~np.isfinite(values).all(axis=1)):
            values[straggler] = self._draw_carefully(weights[straggler], values.shape[1])
        return values

    def _draw_carefully(self, weights: Array, size: int) -> Array:
        """Fit one draw from scratch. If it loses a covariate, only its means are comparable."""
        values = np.full(size, np.nan)
        data = self.data.reweighted(weights)
        try:
            again = Solution(self.spec, data)
        except EstimationError:
            return values
        values[: len(self.means)] = again.means
        if np.array_equal(again.overlap.columns, self.overlap.columns):
            values[:] = again.parameters()
        return values
