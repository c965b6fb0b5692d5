"""The covariates' curves and products, in a form that is cheap enough for every row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.nuisance.outcome.features import Features, learn_features

# Normal scores are cut into steps of 1e-4, of which a table then gives each one's bin for trees.
GRID, _REACH = 2**16, 3.2768
_KNOTS = np.array([0.2, 0.5, 0.8])
_MOST_CURVED = 40


@cache
def grid_ranks() -> Array:
    """The share of the rows below each place on the grid."""
    from scipy.special import ndtr

    return np.asarray(ndtr(np.linspace(-_REACH, _REACH, GRID)))


@dataclass(frozen=True, eq=False)
class Basis:
    """An intercept, the standardised covariates, and products of their normal scores.

    Then come, for the `curved` ones, the score, its square, and hinges at the `knots`. All but
    the hinges make the `coarse` basis.
    """

    features: Features
    curved: Array
    knots: Array

    @classmethod
    def of(cls, x: Array) -> Basis:
        """`x` has no intercept. Even its rarest level keeps a column."""
        features = learn_features(x)
        scale = np.where(np.isinf(features.scale), x.std(axis=0), features.scale)
        curved = np.flatnonzero([margin.width for margin in features.margins])[:_MOST_CURVED]
        knots = (np.quantile(x[:, curved], _KNOTS, axis=0) - features.centre[curved]) / scale[
            curved
        ]
        return cls(replace(features, scale=scale), curved, knots)

    @property
    def kinds(self) -> Array:
        """A code for the terms that share a prior variance, without the intercept."""
        lines = np.isin(np.arange(len(self.features.centre)), self.curved)
        products = np.full(len(self.features.pairs), 2)
        return np.r_[lines, products, np.tile(3 + self.curved, 2 + len(_KNOTS))].astype(np.intp)

    @property
    def width(self) -> int:
        return self.coarse + len(_KNOTS) * len(self.curved)

    @property
    def coarse(self) -> int:
        return 1 + len(self.features.centre) + len(self.features.pairs) + 2 * len(self.curved)

    def __call__(self, x: Array, spare: int = 0) -> tuple[Array, Array]:
        """The terms with `spare` more to fill, and the places on the grid, both with rows last."""
        values, scores = self.features.standardised(x)
        terms, pairs = np.empty((self.width + spare, len(x))), self.features.pairs
        start = 1 + len(values) + len(pairs)
        terms[0], terms[1 : 1 + len(values)] = 1.0, values
        for product, (first, second) in zip(terms[1 + len(values) : start], pairs, strict=True):
            np.multiply(scores[first], scores[second], out=product)
        curves = terms[start : self.width].reshape(2 + len(_KNOTS), -1, len(x))
        curves[0] = scores[self.curved]
        np.square(curves[0], out=curves[1])
        np.maximum(values[self.curved], self.knots[:, :, None], out=curves[2:])
        scores += _REACH
        scores *= GRID / 2 / _REACH
        return terms, scores.astype(np.uint16)
