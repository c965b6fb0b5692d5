"""Linear, logit and Poisson regressions of the outcome, under a batch of row weights."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalcombo.engine.index import Logit, Loss, fit_index_batch
from causalcombo.engine.linalg import (
    Array,
    Gram,
    basis_of,
    cross,
    independent_columns,
    solve_batch,
    whiten,
)
from causalcombo.engine.regression import HeldOut
from causalcombo.inference import ByRow, Equation, Index, System, weighted_sums
from causalcombo.nuisance.weights import Weights

# A level without any event is routine. This ridge stops its risk near 1e-7, and moves no other.
_RIDGE = 1e-9
_MOST_STEPS = 200


class Poisson(Loss):
    """The Poisson log-likelihood, which needs only the mean to be right."""

    def value(self, index: Array, t: Array) -> Array:
        return t * index + self.derivatives(index, t)[1]

    def derivatives(self, index: Array, t: Array) -> tuple[Array, Array]:
        mean = np.exp(np.minimum(index, 300.0))
        return t - mean, -mean


@dataclass(frozen=True)
class Family:
    """A regression's name, its `loss` unless that is least squares, and the outcomes it takes."""

    name: str
    loss: Loss | None = None
    low: float = -np.inf
    high: float = np.inf


FAMILIES = {
    "linear": Family("linear"),
    "logit": Family("logit", Logit(), 0.0, 1.0),
    "poisson": Family("Poisson", Poisson(), 0.0),
}


def determined(x: Array, weights: Array, fitted: Array) -> Array:
    """The intercept, and the directions in which `x` varies among the `fitted` rows.

    Dropping columns instead would predict a level that those rows lack as some other level, and
    the coding would decide which.
    """
    rank = int(independent_columns(x[fitted], weights[fitted]).sum())
    z = basis_of(x, weights)[:, 1:]
    z -= np.average(z, axis=0, weights=weights * fitted)
    axes = np.linalg.eigh(cross(z, weights * fitted, z))[1][:, ::-1]
    return np.column_stack([x[:, 0], z @ axes[:, : rank - 1]])


class Regression:
    """The regression of `y` on `x` in a group, to predict for a population that it stands for.

    It is fitted under the sampling `weights` times `fitting`, which is a group's indicator or its
    fitted weights. `x` has full rank there. `y` is (columns, rows), with one column unless the
    family is linear.
    """

    def __init__(
        self, family: Family, x: Array, y: ByRow, weights: Array, fitting: Array | Weights
    ) -> None:
        self._loss, self._y, self.fitting, self._weights = family.loss, y, fitting, weights
        self._mass = weights * (fitting.factors if isinstance(fitting, Weights) else fitting)
        # Weights that stand for zero are a hair away from it, and extreme ones would spoil a basis.
        self._gram = Gram(whiten(x, weights * (self._mass > 1e-100))[0])
        self._ridge = np.full(x.shape[1], _RIDGE * (family.loss is not None))
        self._start = np.zeros(x.shape[1])
        if self._loss is not None:
            self._start = np.nan_to_num(self._climb(self._mass[None])[0])

    def _climb(self, weights: Array) -> Array:
        assert self._loss is not None
        problem = self._loss, self._gram, self._y(slice(None))[0], weights, self._start
        betas, converged = fit_index_batch(
            *problem, ridge=self._ridge, tolerance=1e-5, max_steps=_MOST_STEPS
        )
        return np.where(converged[:, None], betas, np.nan)

    def _link(self, index: Array) -> tuple[Array, Array | float]:
        """The prediction at an index, and its derivative."""
        if self._loss is None:
            return index, 1.0
        score, curvature = self._loss.derivatives(index, np.zeros(1))
        return -score, -curvature

    def totals(self, weights: Array, own: Array, demand: Array) -> Array:
        """``demand @ predictions`` for a batch of fits: (draws, columns), NaN where there is none.

        `weights` are the draws' sampling weights, and `own` those times the fitted weights.
        """
        x, fitting = self._gram.x, self.fitting
        mass = own if isinstance(fitting, Weights) else weights * fitting
        if self._loss is not None:
            return np.einsum("bi,bi->b", demand, self._link(self._climb(mass) @ x.T)[0])[:, None]
        return weighted_sums(self._y, self._loadings(mass, demand).T).T

    def _loadings(self, mass: Array, demand: Array) -> Array:
        loadings = solve_batch(self._gram(mass), demand @ self._gram.x) @ self._gram.x.T
        loadings *= mass
        return loadings

    def loadings(self, demand: Array) -> Array:
        """Each row's weight in ``demand @ predictions``, for a linear regression."""
        assert self._loss is None
        return self._loadings(self._mass[None], demand[None])[0]

    @cached_property
    def _betas(self) -> Array:
        if self._loss is not None:
            return self._climb(self._mass[None])
        sums = weighted_sums(lambda rows: self._y(rows) * self._mass[rows], self._gram.x)
        return np.linalg.solve(self._gram(self._mass[None])[0], sums.T).T

    def predicted(self, rows: Index) -> Array:
        """The whole sample's predictions."""
        return self._link(self._betas @ self._gram.x[rows].T)[0]

    def residuals(self, rows: Index) -> Array:
        return self._y(rows) - self.predicted(rows)

    def carry(self, demand: Array, held: HeldOut | None) -> ByRow:
        """What fitting the regression adds to the influence values of ``demand @ predictions``."""
        x, mass, fitting = self._gram.x, self._mass, self.fitting
        slope = self._link(x @ self._betas[0])[1]
        ridge = self._ridge * mass.sum()
        information = cross(x, mass * slope, x) + np.diag(ridge)
        loading = np.linalg.solve(information, (demand * slope) @ x)
        own, pull = x @ loading, (self._betas * ridge) @ loading / self._weights.sum()

        def scores(rows: Index) -> Array:
            return self.residuals(rows) * mass[rows]

        if held is not None:
            # Without a unit, the loading solves its own equations on the other rows. That step
            # serves every column of y at once.
            relative, penalty = slope / self._weights, (ridge / self._weights.sum(), 0 * ridge)
            step = Equation(x, (mass * own - demand) * relative, {"": -mass * relative}, penalty)
            system = System({"": step}, self._weights)
            own = own + system.shifts("", held)

        def direct(rows: Index) -> Array:
            return scores(rows) * own[rows] - np.outer(pull, self._weights[rows])

        if not isinstance(fitting, Weights):
            return direct
        # The fitted weights move each of the regression's equations.
        moved = fitting.carry(lambda rows: scores(rows)[:, None] * x[rows].T, held)
        steps = (lambda rows: 0.0) if held is None else system.steps(held)
        return lambda rows: direct(rows) + (moved(rows) * (loading[:, None] + steps(rows))).sum(1)
