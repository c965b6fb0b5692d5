"""How the sides' means of some columns make the effects on any function of the outcome."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.inference import NO_UPTAKE, Inference, over_last
from causalcombo.large.arms import Arm, Kinds, Values, Weighed
from causalcombo.large.engines import Tally
from causalcombo.large.reading import LOST, Rows
from causalcombo.large.solving import Also, Solution

#: Some functions of the outcome, as (functions, rows).
Functions = Callable[[Rows], Array]


@dataclass(frozen=True, eq=False)
class Contrast:
    """The `arms` that stand for a `target`, with their `signs`, and the effect's `name`.

    It is `instrumented` if the effect is a ratio to that on the treatment, and has `groups` if each
    one's mean is identified. Differences in balance are in the spread of any `reference` arm.
    `unlinked` samples also get the gap in uptake where it is predicted above and below zero.
    """

    name: str
    population: str
    arms: Sequence[Arm]
    target: Kinds
    signs: Sequence[float] = (1.0, -1.0)
    instrumented: bool = False
    groups: Sequence[str] = ("treated", "control")
    reference: int | None = None
    unlinked: bool = False

    def values(self, functions: Functions) -> Values:
        """The columns whose means `effects` needs."""
        return partial(_columns, self, functions)

    def effects(self, solution: Solution, count: int) -> tuple[Array, Array, list[Array]]:
        """Those on `count` functions, each group's means of them, and any gap in uptake.

        With them come their derivatives in the means, and their errors from outside.
        """
        means, each = solution.means, np.eye(solution.means.size)
        columns = each.reshape(*means.shape, -1)
        # Two-stage least squares has one side, which is divided by the uptake already.
        signs = np.r_[self.signs, np.zeros(len(means))][: len(means)]
        signed = np.tensordot(signs, columns, 1)
        if not self.instrumented:
            matrix = np.vstack([signed[:count], *columns[:2, :count]])
            return matrix @ means.ravel(), matrix, []
        own, treated = signed[:count], signed[count : 2 * count]
        tops = np.vstack([own, treated, treated - own]) if self.groups else own
        if len(means) == 1:
            first = means[0, -1]
            matrix = np.vstack([tops, -signed[-1] / first**2])
            return np.r_[tops @ means.ravel(), 1 / first], matrix, []
        gap, slopes, doubts = self._uptake(means, columns, -1)
        if not abs(gap) > NO_UPTAKE:
            raise EstimationError(
                "The share treated is the same in both arms, so there is no ratio."
            )
        ratios = tops @ means.ravel() / gap
        parts = [self._uptake(means, columns, j) for j in ((-4, -3) if self.unlinked else ())]
        jacobian = np.vstack(
            [(tops - np.outer(ratios, slopes)) / gap, *(p[1] for p in parts), slopes]
        )
        outside = [
            np.r_[-ratios / gap * doubt, [part[2][j] for part in parts], doubt]
            for j, doubt in enumerate(doubts)
        ]
        return np.r_[ratios, [part[0] for part in parts], gap], jacobian, outside

    def _uptake(
        self, means: Array, columns: Array, column: int
    ) -> tuple[float, Array, list[float]]:
        """The gap in a `column` of uptake, its derivatives, and any given shares' errors."""
        gap, slopes, doubts = 0.0, np.zeros(means.size), []
        for j, (arm, sign) in enumerate(zip(self.arms, self.signs, strict=True)):
            own, slope = sign * means[j, column], sign * columns[j, column]
            if (treated := arm.treated) is not None:
                # The weights take the arm's rows to the whole target, of which they are a part.
                first, part = arm.kinds[0] == 1, means[-1, -2]
                part, moves = (part, columns[-1, -2]) if first else (1 - part, -columns[-1, -2])
                slope = treated.share * (slope * part + own * moves)
                own *= treated.share * part
                doubts.append(own * np.sqrt((1 - treated.share) / treated.share / treated.size))
            gap, slopes = gap + own, slopes + slope
        return gap, slopes, doubts

    def answer(
        self, solution: Solution, names: Sequence[Any], also: Also | None = None
    ) -> tuple[Inference, Inference | None, Tally]:
        """The effects with these `names` and each group's means; and those with the uptake last."""
        estimates, jacobian, outside = self.effects(solution, len(names))
        every = [*names, *(name for _ in self.groups for name in names)]
        count = len(every)
        every += ["uptake"] * (len(estimates) - count)
        found, tally = solution.infer(every, estimates, jacobian, also, outside)
        if not self.instrumented:
            return found, None, tally
        if len(solution.means) == 1:
            return found.select(slice(-1)), found, tally
        return over_last(found.select([*range(count), -1])), found, tally

    def loadings(self, solution: Solution, rows: Rows, weighed: Weighed) -> tuple[Array, Array]:
        """Each row's group, and its loading in that group's means, up to a factor."""
        parts = zip(self.signs, weighed.sides, solution.sides, strict=False)
        signed = sum(sign * side.loading / own.totals[0] for sign, side, own in parts)
        treated = rows.values["treatment"]
        return (1 - treated).astype(np.intp), np.asarray(signed * (2 * treated - 1))


def _columns(contrast: Contrast, functions: Functions, rows: Rows, weighed: Weighed) -> Array:
    values, treated = functions(rows) * (rows.kind < LOST), rows.values["treatment"]
    if not contrast.instrumented:
        return np.asarray(values)
    if len(weighed.sides) == 1:
        return np.vstack([values, values * treated, rows.values["instrument"]])
    if not contrast.unlinked:
        return np.vstack([values, values * treated, treated])
    gap = np.tensordot(contrast.signs, weighed.predicted["treatment"], 1)
    regions = treated * (gap > 0), treated * (gap < 0)
    return np.vstack([values, *regions, rows.among((1, 1 + LOST)), treated])
