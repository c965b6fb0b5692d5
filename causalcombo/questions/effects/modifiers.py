"""The covariates along which the effect may vary, and the region in which the data speak."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from causalcombo.engine.linalg import Array, Whitening, whiten
from causalcombo.inputs import Encoder
from causalcombo.questions.effects.features import Features
from causalcombo.questions.effects.splines import Layout

# The error of the effect grows as one over the gap, so below this share of the gap's root mean
# square a point has at most a sixteenth of the usual information.
_LEAST_GAP = 0.25
_NEAR_QUANTILE = 0.99
_WIDE = 6  # columns
# In standard deviations. Without it, discrete covariates would give a radius of zero.
_LEAST_RADIUS = 0.25


@dataclass(frozen=True, eq=False)
class Support:
    """Where the data speak: in each arm's range, near the rows, and with a gap to speak of."""

    features: Features
    lowest: Array
    highest: Array
    squared_radius: float
    least_gap: float

    def __call__(self, x: Array, gap: Array) -> Array:
        inside = ((x >= self.lowest) & (x <= self.highest)).all(axis=1)
        near = _nearest(self.features, x) <= self.squared_radius
        return np.asarray(inside & near & (np.abs(gap) >= self.least_gap))


def _nearest(features: Features, x: Array) -> Array:
    return np.asarray(features.distances(features.standardise(x)).min(axis=0))


@dataclass(frozen=True, eq=False)
class Modifiers:
    """The whitened columns, the same with centres for kernels, the splines' places, the range."""

    linear: Features
    kernels: Features
    layout: Layout
    lowest: Array
    highest: Array

    @classmethod
    def of(
        cls,
        arms: Sequence[Array],
        weights: Array,
        layout: Layout,
        n_centres: int,
        *,
        rotated: bool = True,
    ) -> Modifiers:
        """Measure the design matrices of the compared `arms`, which have these weights end to end.

        The layout's leading rows become the centres. If `rotated`, kernels measure distance after
        the covariates' correlations are removed. A fit then depends on the span of the columns
        alone, not on an origin or a reference level.
        """
        linear = _whitened(np.vstack(arms), weights, layout.wide if rotated else {})
        kernels = linear if rotated else linear.unrotated()
        centres = kernels.standardise(layout.rows[:n_centres])[:, : kernels.n_narrow - 1]
        kernels = replace(kernels, centres=centres)
        lowest = np.max([x.min(axis=0) for x in arms], axis=0)
        return cls(linear, kernels, layout, lowest, np.min([x.max(axis=0) for x in arms], axis=0))

    def support(self, gap: Array, weak: bool) -> Support:
        """Mark out the support from the fitted `gap` of the layout's rows; none if it is `weak`."""
        distances = _nearest(self.kernels, self.layout.rows)
        radius = max(float(np.quantile(distances, _NEAR_QUANTILE)), _LEAST_RADIUS**2)
        least = np.inf if weak else max(_LEAST_GAP * float(np.sqrt(np.mean(gap**2))), 2e-8)
        # The slack keeps rounding from deciding about a row that lies exactly on a limit.
        slack = 1e-9 * self.kernels.spread
        limits = self.lowest - slack, self.highest + slack
        return Support(self.kernels, *limits, radius * (1 + 1e-6), least)


def _whitened(x: Array, weights: Array, wide: Mapping[str, Array]) -> Features:
    """Whiten the columns, with those of the `wide` terms after all others."""
    if not wide:
        return Features(whiten(x, weights)[1])
    last = np.concatenate(list(wide.values()))
    order = np.r_[np.setdiff1d(np.arange(x.shape[1]), last), last]
    found, back = whiten(x[:, order], weights)[1], np.argsort(order)
    edges = np.cumsum([len(order) - len(last), *map(len, wide.values())]).tolist()
    spans = {name: slice(*pair) for name, pair in zip(wide, pairwise(edges), strict=True)}
    return Features(Whitening(found.centre[back], found.rotation[back]), wide=spans)


def lay_out(encoder: Encoder, rows: Array, n_rows: int) -> Layout:
    """Find the formula's measured columns and wide terms. `rows` are a sample of the design's."""
    wide = {name: own for name, own in encoder.factor_terms().items() if len(own) >= _WIDE}
    return Layout(_measured_columns(encoder), rows, n_rows, wide)


def _measured_columns(encoder: Encoder) -> Mapping[str, int]:
    """Find, by its term, the first numeric column that is made of each variable alone."""
    first: dict[str, str] = {}
    for factor in encoder.factors:
        if factor.levels is None and len(factor.needs) == 1 and factor.text in encoder.names:
            first.setdefault(factor.needs[0][0], factor.text)
    return {term: encoder.names.index(term) for term in first.values()}
