"""The readings of all the rows that solve a weighing, and that give any means their errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.inference import Inference, Solved, Spreading, inverse, sums_of
from causalcombo.large.arms import Values, Weighed, Weighing
from causalcombo.large.engines import Tally
from causalcombo.large.reading import Rows
from causalcombo.large.study import Study
from causalcombo.large.tables import corrections

_MOST_STEPS, _LEAST_RIDGE = 25, 1e-11
_TOO_MANY_TO_MATTER = 2_000_000
# So much of the tables' correction, and of the distance to the rival, count as standard errors.
_OF_CORRECTION, _OF_RIVAL = 0.6, 0.4

#: What else a reading is to add up, from some rows and their loadings.
Also = Callable[[Rows, Weighed], Tally]


def _sums(weighing: Weighing, values: Values, information: bool, rows: Rows) -> Tally:
    found: Tally = {}
    tables = weighing.tables if information else None
    for weighed in weighing(rows):
        own = values(rows, weighed)
        for side in weighed.sides:
            found[len(found)] = sums = dict[str, Any](sums_of(side, own, information=information))
            # On rows of another sample, the noise of the cells would bias a side without a base.
            if tables and weighed.cells is not None and side.model and side.base:
                sums["cells"] = tables.sums(weighed.cells, side.model)
    return found


def _spread(
    weighing: Weighing,
    values: Values,
    shortfalls: Mapping[int, Array],
    spreading: Spreading,
    also: Also | None,
    rows: Rows,
) -> Tally:
    (weighed,), clusters = weighing(rows), rows.values.get("cluster")
    own, borders = values(rows, weighed), {}
    for j, shares in shortfalls.items():
        assert weighing.tables is not None and weighed.cells is not None
        borders[j] = weighing.tables.border(weighed.cells, shares, weighed.sides[j], own)
    found = {"spread": spreading(weighed.sides, own, clusters), "borders": borders}
    return found if also is None else found | also(rows, weighed)


@dataclass(frozen=True, eq=False)
class Solution:
    """A `weighing` that is solved on all rows of the `study`, with its `sides`' means of `values`.

    Those of any rival follow its own. Some sides have `shortfalls` in the weighing's tables.
    """

    study: Study
    weighing: Weighing
    values: Values
    sides: Sequence[Solved]
    shortfalls: Mapping[int, Array]
    hc3: bool

    @classmethod
    def of(cls, study: Study, weighing: Weighing, values: Values, hc3: bool) -> Solution:
        """By Newton's method, with a reading for each step."""
        for _ in range(_MOST_STEPS):
            sums = study(partial(_sums, weighing, values, True), "Weighting")
            sides, steps = [], []
            for j, (theta, ridge) in enumerate(zip(weighing.thetas, weighing.ridges, strict=True)):
                own, step = Solved(sums[j]["totals"]), None
                if theta is not None:
                    information = sums[j]["information"]
                    # A prediction can be all but constant, and then has next to no ridge.
                    ridge = np.maximum(ridge, _LEAST_RIDGE * np.diag(information) * np.sign(ridge))
                    information = information + np.diag(ridge)
                    step = inverse(information) @ (sums[j]["score"] - ridge * theta)
                    gradient = sums[j]["gradient"]
                    own = Solved(own.totals + gradient @ step, gradient, information)
                sides.append(own)
                steps.append(step)
            weighing, solved = weighing.moved(steps)
            if solved:
                filled = {j: sums[j]["cells"] for j in range(len(sides)) if "cells" in sums[j]}
                tables = weighing.tables
                shortfalls = {j: tables.shortfalls(own) for j, own in filled.items() if tables}
                return cls(study, weighing, values, sides, shortfalls, hc3)
        raise EstimationError(
            f"The propensity model did not converge in {_MOST_STEPS} readings. Look for extreme "
            "covariate values or rare levels, or use the default method."
        )

    def of_values(self, values: Values, study: Study | None = None) -> Solution:
        """The means of other values, from one more reading of the `study`."""
        study = study or self.study
        sums = study(partial(_sums, self.weighing, values, False), "Summing")
        sides = [
            Solved(sums[j]["totals"], sums[j].get("gradient"), side.information)
            for j, side in enumerate(self.sides)
        ]
        return replace(self, study=study, values=values, sides=sides)

    @property
    def _own(self) -> int:
        return len(self.weighing.alone.thetas)

    @property
    def means(self) -> Array:
        """As (sides, values), without the rival's."""
        return np.array([side.means for side in self.sides[: self._own]])

    def infer(
        self,
        names: Sequence[str],
        estimates: Array,
        jacobian: Array,
        also: Also | None = None,
        outside: Sequence[Array] = (),
    ) -> tuple[Inference, Tally]:
        """Estimates with their `jacobian` in the flattened `means`, and what the reading tallied.

        The tables correct them. That correction, and how far a rival's estimates lie from them,
        each allow for the bias that is left.
        """
        own, outside = self._own, list(outside)
        # The default has so many terms that leverage would be a fifth of its time.
        leverage = own == len(self.sides) or self.sides[0].totals[0] < _TOO_MANY_TO_MATTER
        spreading = Spreading(
            self.sides[:own], jacobian, self.hc3, self.study.clusters, own == 1, leverage
        )
        job = partial(_spread, self.weighing.alone, self.values, self.shortfalls, spreading, also)
        found = self.study(job, "Finding errors", spreading.units)
        if rival := self.sides[own:]:
            moves = np.zeros(self.means.shape)
            for j, border in found.pop("borders").items():
                moves[j] = corrections(self.sides[j], border)
            estimates = estimates + (correction := jacobian @ moves.ravel())
            apart = jacobian @ np.ravel([side.means for side in rival] - self.means)
            outside += [_OF_CORRECTION * correction, _OF_RIVAL * apart]
            found["allowance"], found["correction"] = np.hypot(*outside[-2:]), correction
        found["units"], sources = spreading.units, np.array(outside) if outside else None
        return spreading.infer(
            names, estimates, found.pop("spread"), sources, self.study.least_df
        ), found
