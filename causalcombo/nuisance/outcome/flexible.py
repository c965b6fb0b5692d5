"""A Bayesian ridge on curves, products and kernel features, which sets its own penalties."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.nuisance.outcome.features import Features, learn_features
from causalcombo.nuisance.outcome.thinning import MOST_ROWS, Thinned, thin

_UPDATES = 8
_START = 30.0
_AT_A_TIME = 512  # rows


@dataclass(frozen=True)
class Flexible:
    """A fitted regression: ``mean + (features(x) - centre) @ slopes``.

    `covariance` is the slopes' posterior one, `noise` the residual variance, and `size` the
    effective number of people that it was fitted to.
    """

    features: Features
    mean: float
    centre: Array
    slopes: Array
    covariance: Array
    noise: float
    size: float

    def at(self, values: Array) -> Array:
        """The predictions for rows whose features are already at hand."""
        return np.asarray(values @ self.slopes + (self.mean - self.centre @ self.slopes))

    def predict(self, x: Array) -> Array:
        """The predictions for any rows."""
        return self.features.combined(x, self.slopes) + (self.mean - self.centre @ self.slopes)

    def variance(self, totals: Array, mass: float = 0.0) -> float:
        """The posterior variance of ``a @ predict(x)``, given ``a @ features(x)`` and sum(a)."""
        gap = totals - mass * self.centre
        return max(float(gap @ self.covariance @ gap), 0.0) + mass**2 * self.noise / self.size


def fit_flexible(
    x: Array,
    y: Array,
    weights: Array | None = None,
    people: People = ONE_EACH,
    *,
    most: int = MOST_ROWS,
) -> Flexible:
    """Regress `y` on the features of `x`, which has no intercept, among the rows with weight.

    A row's weight is that of all its `people`, and the weights' scale does not matter.
    Past `most` distinct rows, a sample of that many is fitted.
    """
    features, sample = learn_features(x, weights, people), thin(x, weights, people, y, most)
    return fit_thinned(features, features(x[sample.rows]).T, sample)


def fit_thinned(features: Features, known: Array, sample: Thinned) -> Flexible:
    """The same on a `sample` at hand, whose features are `known` as (features, rows)."""
    total = sample.weights.sum()
    shares, size = sample.weights / total, total**2 / sample.squares
    centre, mean = known @ shares, float(shares @ sample.y)
    root = np.sqrt(size * shares)
    y, gram, moments = (sample.y - mean) * root, np.zeros((len(known),) * 2), np.zeros(len(known))
    blocks = list(row_blocks(len(y), 1, max(_AT_A_TIME, 3 * len(known))))
    room = np.empty_like(known[:, blocks[0]])
    for rows in blocks:
        block = np.subtract(known[:, rows], centre[:, None], out=room[:, : len(y[rows])])
        block *= root[rows]
        gram += block @ block.T
        moments += block @ y[rows]
    squares = y @ y + sample.within * size / total
    slopes, inverse, noise, _ = mackay(gram, moments, squares, size, features.groups)
    return Flexible(features, mean, centre, slopes, noise * inverse, noise, size)


class Evidence(NamedTuple):
    """A ridge's slopes, the inverse of its penalised cross products, its noise and penalties."""

    slopes: Array
    inverse: Array
    noise: float
    ridge: Array


def mackay(gram: Array, moments: Array, squares: float, size: float, groups: Array) -> Evidence:
    """Fit the ridge whose penalty for each of the `groups` is the likeliest (MacKay 1992)."""
    # The floor keeps the solve sound where features repeat each other and the fit is exact.
    floor, ridge = 1e-7 * size, np.full(len(groups), _START)
    for _ in range(_UPDATES + 1):
        root = _invert_lower(np.linalg.cholesky(gram + np.diag(ridge)))
        slopes = root @ moments @ root
        used = np.maximum(1 - ridge * np.einsum("ij,ij->j", root, root), 0.0)
        left = max(squares - slopes @ moments - ridge @ slopes**2, 1e-12 * squares)
        noise = left / max(size - 1 - used.sum(), 1.0)
        if not noise:
            break
        signal = np.bincount(groups, slopes**2) / noise
        asked = (np.bincount(groups, used) + 1e-9) / (signal + 1e-15)
        ridge = np.maximum(asked[groups], floor)
    return Evidence(slopes, root.T @ root, float(noise), ridge)


def _invert_lower(matrix: Array) -> Array:
    """Invert a lower triangular matrix in place, several times faster than a general one.

    scipy has a routine for this, but also a BLAS of its own, whose threads fight with numpy's when
    calls alternate. On a busy machine that made `mackay` fifty times slower.
    """
    if (half := len(matrix) // 2) < 16:
        matrix[:] = np.linalg.inv(matrix)
    else:
        first, last = _invert_lower(matrix[:half, :half]), _invert_lower(matrix[half:, half:])
        matrix[half:, :half] = -last @ matrix[half:, :half] @ first
    return matrix
