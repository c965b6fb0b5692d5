"""Means, variances and standardised differences of two weighted groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.nuisance.propensity.estimands import Tilt

#: Each row's weight in two groups, which may overlap.
Pair: TypeAlias = tuple[Array, Array]


def moments(x: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted means and variances; a column that is constant under the weights gets exactly 0."""
    anchor, sums = x[np.argmax(weights)], np.zeros((2, x.shape[1]))
    for rows in row_blocks(*x.shape):
        centred = x[rows] - anchor
        sums[0] += weights[rows] @ centred
        sums[1] += weights[rows] @ np.square(centred, out=centred)
    sums /= weights.sum()
    return anchor + sums[0], np.maximum(sums[1] - sums[0] ** 2, 0.0)


def yardstick(variances: Sequence[Array | float], reference: int | None = None) -> Array:
    """What standardises a difference: one group's spread, or else the root of the mean variance."""
    mean = (variances[0] + variances[1]) / 2
    own = mean if reference is None else variances[reference]
    return np.sqrt(np.where(own > 0, own, np.where(mean > 0, mean, 1.0)))


def compared(
    first: tuple[Array, Array], second: tuple[Array, Array], spread: Array
) -> tuple[Array, Array]:
    """The standardised differences and the variance ratios of two groups' `moments`."""
    below = np.where(second[1] > 0, second[1], np.nan)
    return (first[0] - second[0]) / spread, first[1] / below


@dataclass(frozen=True, eq=False)
class Sides:
    """Two groups under the sampling weights, and under the fitted weights too.

    `names` label their columns, and `headings` those of a paper's table. Differences are in the
    standard deviations of the `reference` group before weighting, if there is one.
    """

    before: Pair
    after: Pair
    reference: int | None = None
    names: tuple[str, str] = ("treated", "control")
    headings: tuple[str, str] = ("Treated", "Control")

    @classmethod
    def of(
        cls,
        t: Array,
        weights: Array,
        factors: Array,
        target: Tilt,
        names: tuple[str, str],
        headings: tuple[str, str],
    ) -> Sides:
        """The groups ``t == 1`` and ``t == 0``, or everyone and the second if those are `names`."""
        first, second = weights * t, weights * (1 - t)
        if names[0] == "all":
            return cls((weights, second), (weights, second * factors), 0, names, headings)
        reference = None if target.group is None else 1 - target.group
        after = first * factors, second * factors
        return cls((first, second), after, reference, names, headings)

    def differences(self, x: Array) -> Array:
        """The standardised differences before and after, in fewer passes than `table` takes."""
        own = None if self.reference is None else moments(x, self.before[self.reference])[1]
        if own is not None and own.all():
            spread = np.sqrt(own)
        else:
            spread = yardstick([moments(x, side)[1] for side in self.before], self.reference)
        gaps = [(a / a.sum() - b / b.sum()) @ x for a, b in (self.before, self.after)]
        return np.asarray(gaps / spread)

    def table(self, x: Array, terms: Sequence[str]) -> pd.DataFrame:
        """Means, standardised differences and variance ratios, before and after weighting."""
        stages = {"before": self.before, "after": self.after}
        found = {stage: [moments(x, side) for side in pair] for stage, pair in stages.items()}
        spread = yardstick([variance for _, variance in found["before"]], self.reference)
        columns: dict[str, Array] = {}
        for stage, (first, second) in found.items():
            figures = first[0], second[0], *compared(first, second, spread)
            labels = (f"{name}_{stage}" for name in (*self.names, "smd", "var_ratio"))
            columns |= dict(zip(labels, figures, strict=True))
        return pd.DataFrame(columns, index=list(terms))
