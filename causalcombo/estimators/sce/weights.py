"""The weights that make the arms comparable."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from causalcombo.comparison.weigh import weigh_losses
from causalcombo.engine.counts import among
from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut
from causalcombo.estimators.sce.data import Data
from causalcombo.inference import Sampling
from causalcombo.nuisance.blocks.weights import BlockWeights
from causalcombo.nuisance.propensity.estimands import ESTIMANDS
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.propensity.inverse_chance import InverseChance
from causalcombo.nuisance.propensity.scheme import METHODS, Groups, Scheme
from causalcombo.nuisance.weights import Chained, Known, Product, Weights

_LEARNED = Scheme(ESTIMANDS["ATE"], METHODS["auto"], penalty=METHODS["auto"].penalty)
# The weights make several copies of the values that they carry at once.
_MOST_CARRIED = 2**20


class Reweighting:
    """The sampling weights, times those of `blocks` and `assignment`, and those for what was lost.

    That is `attrition` or `censoring`. The rows are those of `data` in the given `order`.
    """

    def __init__(self, data: Data, order: Array, sampling: Sampling) -> None:
        assigned, x, weights = data.assigned[order], data.assignment_x, sampling.weights
        blocks = among(data.blocks, order)
        self.blocks = None if blocks is None else BlockWeights(blocks, assigned, sampling)
        self.assignment: Weights | None = None
        if x is not None and data.learned is not None:
            before = weights if self.blocks is None else weights * self.blocks.factors
            groups = Groups(
                x[order], assigned, before, sampling.counts, learned=data.learned[order]
            )
            self.assignment = Propensity.fit(_LEARNED, groups).weights()
        elif x is not None:
            self.assignment = InverseChance(x[order], assigned, weights)
        design = self.assignment or self.blocks
        if self.assignment and self.blocks and blocks is not None:
            # No regression adjusts for the blocks, so they have the last word. Each of the three
            # steps takes both arms to the whole, and so doubles the weights.
            design = self.blocks * Chained(self.blocks, self.assignment)
            again = replace(sampling, weights=weights * design.factors)
            last = Chained(design, BlockWeights(blocks, assigned, again))
            design = Product(design, last, Known(np.full(len(order), 0.25)))
        self.design: Weights = design or Known(np.broadcast_to(1.0, len(order)))
        #: The weights of the whole sample before any were lost.
        self.enrolled = weights if design is None else weights * design.factors
        lost = data.attrition or data.follow_up
        lost = lost and lost.take(order)
        # Those who take the treatment may leave at another rate, so each cell has its own.
        cells = None if data.follow_up is None else 2 * assigned + data.treated[order]
        found = weigh_losses(lost, weights, design, assigned, cells=cells)
        self.attrition, self.censoring, self.lost = found.attrition, found.censoring, found.weights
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
        """Add the effect of estimating the weights to the estimates' `direct` values, in place."""
        each, step = np.atleast_2d(direct), max(_MOST_CARRIED // direct.shape[-1], 1)
        for start in range(0, len(each) * self._fitted, step):
            some = each[start : start + step]
            some += self.model.influence(some, held)
        return direct
