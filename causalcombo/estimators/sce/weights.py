"""The weights that make the arms comparable, and their part in every influence value."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array, whiten
from causalcombo.engine.logit import LimitFit, LimitLogit, probability
from causalcombo.engine.regression import HeldOut
from causalcombo.estimators.sce.blocks import BlockWeights
from causalcombo.estimators.sce.data import Data
from causalcombo.inference import Sampling
from causalcombo.nuisance.attrition import RetentionModel


class Reweighting:
    """The sampling weights, times those of `assignment` or `blocks`, times those of `retention`.

    Each model is fitted to everyone enrolled under the sampling weights alone, so that their parts
    in an influence value add up. The rows are those of `data` in the given `order`.
    """

    def __init__(self, data: Data, order: Array, sampling: Sampling) -> None:
        self.sampling, self.assigned = sampling, data.assigned[order]
        self.assignment: LimitLogit | None = None
        self.solution: LimitFit | None = None
        self.blocks: BlockWeights | None = None
        self.retention: RetentionModel | None = None
        weights = sampling.weights
        if data.assignment_x is not None:
            x = whiten(data.assignment_x[order], weights)[0]
            self.assignment = LimitLogit(x, self.assigned)
            self.solution = self.assignment.fit(weights[None])
        if data.blocks is not None:
            self.blocks = BlockWeights(data.blocks[order], self.assigned, sampling)
        #: The weights of the whole sample before attrition, and after it.
        self.enrolled = self.full = self._by_assignment(weights[None].copy(), self.solution)[0]
        if data.attrition is not None:
            self.retention = RetentionModel(data.attrition.take(order), weights)
            self.full = self.enrolled * self.retention.full.factors[0]

    def __call__(self, counts: Array) -> Array:
        """The weights when rows are drawn `counts` times, with every model fitted again.

        A draw in which a model fails gets no weight at all, so every candidate fails in it.
        """
        weights = counts * self.sampling.weights
        solution = self.assignment.fit(weights, self.solution) if self.assignment else None
        retention = self.retention.refit(weights) if self.retention else None
        weights = self._by_assignment(weights, solution)
        return weights if retention is None else weights * retention.factors

    def _by_assignment(self, weights: Array, solution: LimitFit | None) -> Array:
        if self.blocks is not None:
            weights *= self.blocks.factors(weights)
        if self.assignment is not None and solution is not None:
            weights *= solution.converged[:, None]
            controls = int(np.searchsorted(self.assigned, 1))
            for sign, arm in ((-1.0, slice(controls)), (1.0, slice(controls, None))):
                weights[:, arm] /= probability(sign * solution.coefficients, self.assignment.x[arm])
        return weights

    def influence(self, direct: Array, held: HeldOut | None) -> Array:
        """Add the effect of estimating the weights to `direct`, whose last axis is the rows."""
        total = direct if self.blocks is None else self.blocks.influence(direct, held)
        if (model := self.assignment) is not None and self.solution is not None:
            fitted = probability(self.solution.coefficients, model.x)[0]
            gradient = (direct * (fitted - model.response)) @ model.x
            total = total + model.influence(self.sampling.weights, fitted, gradient, held)
        if self.retention is not None:
            total = total + self.retention.influence(direct, held)
        return total
