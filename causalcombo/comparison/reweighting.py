"""The second step for the arms of an instrument, which a fit's many candidates all share.

Two groups' weights in `weigh` are fitted within any blocks, and a regression may follow. Here the
blocks come last too, so the two differ in all but their models and their weights for losses.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from causalcombo.comparison.recipe import safest
from causalcombo.comparison.weigh import weigh_losses
from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut
from causalcombo.inference import Sampling
from causalcombo.nuisance.attrition import Attrition
from causalcombo.nuisance.blocks.weights import BlockWeights
from causalcombo.nuisance.censoring import FollowUp
from causalcombo.nuisance.propensity.estimands import ESTIMANDS
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.propensity.inverse_chance import InverseChance
from causalcombo.nuisance.propensity.learned import Learned
from causalcombo.nuisance.propensity.scheme import Groups
from causalcombo.nuisance.weights import Chained, Known, Product, Weights

# The weights make several copies of the values that they carry at once.
_MOST_CARRIED = 2**20


class Reweighting:
    """What takes both arms of an instrument to everyone: the sampling weights, times these.

    There are weights for any `blocks`; for the `assignment`, by a logit on `x`, or by balance if
    there is a `learned` index; and for whatever was `lost`, to `attrition` or to `censoring`.
    """

    def __init__(
        self,
        assigned: Array,
        treated: Array,
        sampling: Sampling,
        *,
        blocks: Array | None = None,
        x: Array | None = None,
        learned: Learned | None = None,
        lost: Attrition | FollowUp | None = None,
    ) -> None:
        weights = sampling.weights
        self.blocks = None if blocks is None else BlockWeights(blocks, assigned, sampling)
        self.assignment: Weights | None = None
        self._learned: Propensity | None = None
        if x is not None and learned is not None:
            before = weights if self.blocks is None else weights * self.blocks.factors
            groups = Groups(x, assigned, before, sampling.people, learned=learned)
            self._learned = Propensity.fit(safest(ESTIMANDS["ATE"]), groups)
            self.assignment = self._learned.weights()
        elif x is not None:
            self.assignment = InverseChance(x, assigned, weights)
        design = self.assignment or self.blocks
        if self.assignment and self.blocks and blocks is not None:
            # No regression adjusts for the blocks, so they have the last word. Each of the three
            # steps takes both arms to the whole, and so doubles the weights.
            design = self.blocks * Chained(self.blocks, self.assignment)
            again = replace(sampling, weights=weights * design.factors)
            last = Chained(design, BlockWeights(blocks, assigned, again))
            design = Product(design, last, Known(np.full(len(weights), 0.25)))
        self.design: Weights = design or Known(np.broadcast_to(1.0, len(weights)))
        #: The weights of the whole sample before any were lost.
        self.enrolled = weights if design is None else weights * design.factors
        # Those who take the treatment may leave at another rate, so each cell has its own.
        cells = 2 * assigned + treated if isinstance(lost, FollowUp) else None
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

    def shed(self) -> None:
        """Give up any kernel's features until a question needs them."""
        if self._learned is not None:
            self._learned.shed()

    def influence(self, direct: Array, held: HeldOut | None) -> Array:
        """Add the effect of estimating the weights to the estimates' `direct` values, in place."""
        each, step = np.atleast_2d(direct), max(_MOST_CARRIED // direct.shape[-1], 1)
        for start in range(0, len(each) * self._fitted, step):
            some = each[start : start + step]
            some += self.model.influence(some, held)
        return direct
