"""The weights that make the arms comparable."""

from __future__ import annotations

from typing import cast

import numpy as np

from causalcombo.engine.counts import among
from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut
from causalcombo.estimators.sce.data import Data
from causalcombo.inference import Sampling
from causalcombo.nuisance.attrition import AttritionWeights
from causalcombo.nuisance.blocks.weights import BlockWeights
from causalcombo.nuisance.censoring import CensoringWeights
from causalcombo.nuisance.propensity.both_ways import LearnedChance
from causalcombo.nuisance.propensity.inverse_chance import InverseChance
from causalcombo.nuisance.propensity.scheme import Groups
from causalcombo.nuisance.weights import Chained, Known, Product, Weights


class Reweighting:
    """The sampling weights, times those of `blocks` and `assignment`, and those for what was lost.

    That is `attrition` or `censoring`. The rows are those of `data` in the given `order`.
    """

    def __init__(
        self, data: Data, order: Array, sampling: Sampling, assignment: Weights | None
    ) -> None:
        assigned, x, weights = data.assigned[order], data.assignment_x, sampling.weights
        blocks, lost = among(data.blocks, order), data.attrition
        self.blocks = None if blocks is None else BlockWeights(blocks, assigned, sampling)
        self.assignment = assignment
        if assignment is None and x is not None and data.learned is not None:
            before = weights if self.blocks is None else weights * self.blocks.factors
            groups = Groups(
                x[order], assigned, before, sampling.counts, learned=data.learned[order]
            )
            self.assignment = LearnedChance(groups)
        elif assignment is None and x is not None:
            self.assignment = InverseChance(x[order], assigned, weights)
        self.attrition = None if lost is None else AttritionWeights(lost.take(order), weights)
        design = self.assignment or self.blocks
        if self.assignment and self.blocks:
            design = self.blocks * Chained(self.blocks, self.assignment)
        self.design: Weights = design or Known(np.broadcast_to(1.0, len(order)))
        #: The weights of the whole sample before any were lost.
        self.enrolled = weights if design is None else weights * design.factors
        self.censoring, self.lost = None, cast("Weights | None", self.attrition)
        if data.follow_up is not None:
            # Those who take the treatment may leave at another rate, so each cell has its own.
            times, cells = data.follow_up.take(order), 2 * assigned + data.treated[order]
            self.censoring = CensoringWeights(times, self.enrolled, assigned, cells)
            self.lost = self.censoring if design is None else Chained(design, self.censoring)
        parts = [part for part in (design, self.lost) if part is not None]
        self._sampling, self._fitted = weights, bool(parts)
        self.model = Product(*parts) if parts else self.design
        self.full = weights * self.model.factors if parts else weights

    def __call__(self, counts: Array) -> Array:
        """The weights when rows are drawn `counts` times, with every model fitted again."""
        weights = counts * self._sampling
        if self._fitted:
            factors = self.design.refit(weights)
            weights *= factors * self.lost.refit_after(weights, factors) if self.lost else factors
        return weights

    def influence(self, direct: Array, held: HeldOut | None) -> Array:
        """Add the effect of estimating the weights to `direct`, whose last axis is the rows."""
        return direct + self.model.influence(direct, held) if self._fitted else direct
