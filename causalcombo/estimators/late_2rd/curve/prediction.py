"""The fitted curve in the user's units, with its errors and the region where it is supported."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.estimators.late_2rd.curve.base import Curve
from causalcombo.estimators.late_2rd.curve.features import Features
from causalcombo.estimators.late_2rd.data import Data
from causalcombo.estimators.late_2rd.samples import BLOCK_WIDTH
from causalcombo.inference import band_alpha

# The error of the effect grows as one over the PSD, so below this share of the PSD's root mean
# square a point has at most a sixteenth of the usual information.
_LEAST_PSD = 0.25
_NEAR_QUANTILE = 0.99
# In standard deviations. Without it, discrete covariates would give a radius of zero.
_LEAST_RADIUS = 0.25
_MOST_SIMULATED = 5000


@dataclass(frozen=True, eq=False)
class Support:
    """Where the data speak: in both regimes' range, near the rows, and with a PSD to speak of."""

    features: Features
    lowest: Array
    highest: Array
    squared_radius: float
    least_psd: float

    def __call__(self, x: Array, psd: Array) -> Array:
        inside = ((x >= self.lowest) & (x <= self.highest)).all(axis=1)
        near = _nearest(self.features, x) <= self.squared_radius
        return np.asarray(inside & near & (np.abs(psd) >= self.least_psd))


def _nearest(features: Features, x: Array) -> Array:
    return np.asarray(features.distances(features.standardise(x)).min(axis=0))


def find_support(data: Data, features: Features, probes: Array, psd: Array, weak: bool) -> Support:
    """Mark out the support from `probes`, random outcome rows with fitted PSD `psd`."""
    lowest = np.max([sample.x.min(axis=0) for sample in data.outcomes], axis=0)
    highest = np.min([sample.x.max(axis=0) for sample in data.outcomes], axis=0)
    radius = max(float(np.quantile(_nearest(features, probes), _NEAR_QUANTILE)), _LEAST_RADIUS**2)
    least = np.inf if weak else max(_LEAST_PSD * float(np.sqrt(np.mean(psd**2))), 1e-8)
    # The slack keeps rounding from deciding about a row that lies exactly on a limit.
    slack = 1e-9 * features.spread
    return Support(features, lowest - slack, highest + slack, radius * (1 + 1e-6), least)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Evaluates a curve whose coefficients have squared error `cov`, or these bootstrap `draws`."""

    curve: Curve
    psd: Callable[[Array], Array]
    support: Support
    scale: float  # the outcome's standard deviation
    direction: float  # -1 if the fit swapped the regimes
    cov: Array
    draws: Array | None
    unshrunk: tuple[Array, Array]  # the coefficients that serve a mean, and their covariance

    def __call__(self, x: Array) -> Array:
        """Return columns for the effect, its standard error, the PSD and the support."""
        out = np.empty((len(x), 4))
        for rows in row_blocks(len(x), BLOCK_WIDTH):
            # A point absurdly far from the data overflows; it comes out as NaN and unsupported.
            with np.errstate(over="ignore", invalid="ignore"):
                out[rows] = self._evaluate(x[rows])
        return out

    def simultaneous_alpha(self, x: Array, alpha: float) -> float:
        """Return the pointwise level at which the intervals of all these rows hold together."""
        x = np.unique(x, axis=0) if len(x) <= 20 * _MOST_SIMULATED else x
        if len(x) > _MOST_SIMULATED:
            return band_alpha(self.cov, len(x), alpha)
        with np.errstate(over="ignore", invalid="ignore"):
            gradient = self.curve.gradient(self.curve.inputs(x))
        return band_alpha(self.cov, gradient[np.abs(gradient).max(axis=1) < 1e100], alpha)

    def mean(self, x: Array, weights: Array, floor: float) -> tuple[float, float, float, float]:
        """Return the mean effect, its error, and the shares supported and with PSD under `floor`"""
        inputs, supported, faint = np.zeros(len(self.cov)), 0.0, 0.0
        for rows in row_blocks(len(x), BLOCK_WIDTH):
            inputs += weights[rows] @ self.curve.inputs(x[rows])
            psd = self.psd(x[rows])
            supported += weights[rows] @ self.support(x[rows], psd)
            faint += weights[rows] @ (np.abs(psd) < floor)
        coef, cov = self.unshrunk
        error = max(float(inputs @ cov @ inputs), 0.0) ** 0.5
        return self.scale * float(inputs @ coef), self.scale * error, supported, faint

    def _evaluate(self, x: Array) -> Array:
        inputs, psd = self.curve.inputs(x), self.psd(x)
        effect = self.curve.effect(inputs, self.curve.coef[None])[:, 0]
        if self.draws is None:
            gradient = self.curve.gradient(inputs)
            variance = np.maximum(np.einsum("ij,ij->i", gradient @ self.cov, gradient), 0.0)
        else:
            variance = self.curve.effect(inputs, self.draws).var(axis=1, ddof=1)
        error = np.sqrt(variance)
        supported = self.support(x, psd) & np.isfinite(error)
        return np.column_stack(
            [self.scale * effect, self.scale * error, self.direction * psd + 0.0, supported]
        )
