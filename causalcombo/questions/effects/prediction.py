"""The fitted curve in the user's units, with its errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.inference import band_alpha
from causalcombo.questions.effects.curves import Curve, CurveFit
from causalcombo.questions.effects.modifiers import Support
from causalcombo.questions.effects.signal import BLOCK_WIDTH

_MOST_SIMULATED = 5000


class Mean(NamedTuple):
    """A mean effect, the same by the shrunken curve, and the shares of two kinds of row."""

    effect: float
    se: float
    curve: float
    curve_se: float
    supported: float
    faint: float


@dataclass(frozen=True, eq=False)
class Predictor:
    """Evaluates a curve whose coefficients have squared error `cov`, or these bootstrap `draws`."""

    curve: Curve
    gap: Callable[[Array], Array]
    support: Support
    scale: float  # the signal's
    cov: Array
    draws: Array | None
    unshrunk: tuple[Array, Array]  # the coefficients that serve a mean, and their covariance
    shrunken: bool

    @classmethod
    def of(
        cls,
        fit: CurveFit,
        gap: Callable[[Array], Array],
        support: Support,
        scale: float,
        cov: Array,
        draws: Array | None,
    ) -> Predictor:
        """Allow for any shrinkage, given the `cov` and `draws` of the values that the spine saw."""
        unshrunk = fit.curve.coef, cov
        if (shrunk := fit.shrinkage) is not None:
            unshrunk = shrunk.loose_coef, shrunk.loose_gain @ cov @ shrunk.loose_gain.T
            cov, draws = shrunk.band_gain @ cov @ shrunk.band_gain.T + shrunk.bias_cov, None
        return cls(fit.curve, gap, support, scale, cov, draws, unshrunk, shrunk is not None)

    def __call__(self, x: Array) -> Array:
        """Return columns for the effect, its standard error, the gap and the support."""
        out = np.empty((len(x), 4))
        for rows in row_blocks(len(x), BLOCK_WIDTH):
            # A point absurdly far from the data overflows; it comes out as NaN and unsupported.
            with np.errstate(over="ignore", invalid="ignore"):
                out[rows] = self._evaluate(x[rows])
        return out

    def effect(self, x: Array) -> Array:
        """Return the effect alone, in a fraction of the time."""
        out, curve = np.empty(len(x)), self.curve
        for rows in row_blocks(len(x), BLOCK_WIDTH):
            with np.errstate(over="ignore", invalid="ignore"):
                out[rows] = curve.effect(curve.inputs(x[rows]), curve.coef[None])[:, 0]
        return self.scale * out

    def simultaneous_alpha(self, x: Array, alpha: float) -> float:
        """Return the pointwise level at which the intervals of all these rows hold together."""
        x = np.unique(x, axis=0) if len(x) <= 20 * _MOST_SIMULATED else x
        if len(x) > _MOST_SIMULATED:
            return band_alpha(self.cov, len(x), alpha)
        with np.errstate(over="ignore", invalid="ignore"):
            gradient = self.curve.gradient(self.curve.inputs(x))
        return band_alpha(self.cov, gradient[np.abs(gradient).max(axis=1) < 1e100], alpha)

    def mean(self, x: Array, weights: Array, floor: float) -> Mean:
        """Return the mean effect. A gap under `floor` is faint."""
        inputs, supported, faint = np.zeros(len(self.cov)), 0.0, 0.0
        for rows in row_blocks(len(x), BLOCK_WIDTH):
            inputs += weights[rows] @ self.curve.inputs(x[rows])
            gap = self.gap(x[rows])
            supported += weights[rows] @ self.support(x[rows], gap)
            faint += weights[rows] @ (np.abs(gap) < floor)
        pairs = [
            self.scale * np.array([inputs @ coef, np.sqrt(np.maximum(inputs @ cov @ inputs, 0.0))])
            for coef, cov in (self.unshrunk, (self.curve.coef, self.cov))
        ]
        return Mean(*np.r_[*pairs, supported, faint].tolist())

    def _evaluate(self, x: Array) -> Array:
        inputs, gap = self.curve.inputs(x), self.gap(x)
        effect = self.curve.effect(inputs, self.curve.coef[None])[:, 0]
        if self.draws is None:
            gradient = self.curve.gradient(inputs)
            variance = np.maximum(np.einsum("ij,ij->i", gradient @ self.cov, gradient), 0.0)
        else:
            variance = self.curve.effect(inputs, self.draws).var(axis=1, ddof=1)
        error = np.sqrt(variance)
        supported = self.support(x, gap) & np.isfinite(error)
        return np.column_stack([self.scale * effect, self.scale * error, gap + 0.0, supported])


@dataclass(frozen=True, eq=False)
class BarePredictor:
    """Evaluates a learner's curve, which has no errors."""

    curve: Callable[[Array], Array]
    gap: Callable[[Array], Array]
    support: Support
    scale: float

    def effect(self, x: Array) -> Array:
        """Return the effect alone."""
        return self.scale * self.curve(x)

    def __call__(self, x: Array) -> Array:
        """Return the columns that a `Predictor` does."""
        effect, gap = self.effect(x), self.gap(x)
        inside = [self.support(x[rows], gap[rows]) for rows in row_blocks(len(x), BLOCK_WIDTH)]
        return np.column_stack([effect, np.nan * effect, gap, np.concatenate([[], *inside])])


def gain_from_offer(predictor: Predictor | BarePredictor, sign: float | None, x: Array) -> Array:
    """Return the effect, times any gap in uptake. Its `sign` makes that the offer's."""
    effect = predictor.effect(x)
    return np.asarray(effect if sign is None else effect * predictor.gap(x) * sign)
