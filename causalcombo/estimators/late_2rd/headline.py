"""The headline LATE: the mean effect on the people whose treatment the change of regime flips."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.estimators.late_2rd.checks import NO_DIFFERENCE, check_gap
from causalcombo.estimators.late_2rd.influence import Linearised, linearise
from causalcombo.estimators.late_2rd.samples import Block, Column, Pool, Sum, Variables

# A change of sign is clear when the uptake gap is this many standard errors below zero where the
# fitted PSD is negative. Noise alone makes the fit negative wherever the truth is near zero.
_CLEAR_Z = 2.5
# Short of that it is still allowed for when ignoring it risks a squared bias of this many
# variances. One-signed designs seldom reach it, since few of their rows have a negative fit.
_TOLERATED_RISK = 0.5
# A fitted PSD within this many of the gap's standard errors above zero may be negative in truth.
_NEAR_ZERO = 3.0
_WEAK_STRENGTH = 10.0
# Rows that take the sums of U and T, where the PSD is positive and where not, to E[sU] and E[sT].
_UNSIGNED = np.array([[1.0, 0.0, 1.0, 0.0], [0.0, 1.0, 0.0, 1.0]])
_SIGNED = _UNSIGNED * [1, 1, -1, -1]


@dataclass(frozen=True, eq=False)
class Headline:
    """``E[s U] / E[s T]``, with ``s`` the sign of the PSD if that may change, and else one."""

    sums: Linearised
    signs: Array
    gap_variance: float
    # The data show a clear change of sign, whether or not the stated design allows one.
    sign_change_seen: bool
    allowance: float = 0.0  # the variance that any doubt of the sign adds
    unsigned_effect: float | None = None  # given when the change itself is in doubt

    @property
    def changes_sign(self) -> bool:
        """Whether people flipped either way count alike."""
        return bool(self.signs.min() < 0)

    @property
    def gap(self) -> float:
        """``E[s T]``: half the share of people whose treatment is flipped."""
        return float(self.signs[1] @ self.sums.value)

    @property
    def effect(self) -> float:
        """The LATE."""
        return _ratio(self.signs, self.sums.value)[0]

    @property
    def gradient(self) -> Array:
        """The LATE's derivatives in the sums."""
        return _ratio(self.signs, self.sums.value)[1]

    @property
    def doubt(self) -> float:
        """The root of the `allowance`, signed as the change of sign moves the LATE."""
        return float(np.copysign(self.allowance**0.5, self.gradient[2:] @ self.sums.value[2:]))

    @property
    def strength(self) -> float:
        """The squared t statistic of the gap, which plays the part of a first-stage F."""
        exact = self.gap_variance < 1e-12 * self.gap**2
        return np.inf if exact else self.gap**2 / self.gap_variance

    @property
    def weak(self) -> bool:
        """Whether the gap is too uncertain to divide by."""
        return self.strength < _WEAK_STRENGTH

    def refit(self, pool: Pool, rng: np.random.Generator | None) -> float:
        """Return the estimate on reweighted rows; `rng` draws any doubt of the sign too."""
        effect = _ratio(self.signs, pool.mean(self.sums.total))[0]
        return effect + (rng.normal(0, self.allowance**0.5) if rng and self.allowance else 0.0)


def _ratio(signs: Array, sums: Array) -> tuple[float, Array]:
    contrast, gap = signs @ sums
    check_gap(gap)
    return float(contrast / gap), (signs[0] - contrast / gap * signs[1]) / gap


def fit_headline(pool: Pool, adjusted: Variables, psd: Column, may_change_sign: bool) -> Headline:
    """Estimate the LATE from the adjusted U and T and the cross-fitted PSD."""
    from scipy.special import ndtr

    def terms(block: Block) -> Array:
        negative = block[psd] < 0
        both = adjusted.terms(block, u=1.0), adjusted.terms(block, t=1.0)
        return np.array([own * side for side in (~negative, negative) for own in both]).T

    sums = linearise(pool, Sum(terms, adjusted.labels))
    cov = sums.noise(pool.data.unstratified)

    def variance(row: Array) -> float:
        return max(float(row @ cov @ row), 0.0)

    def z(row: Array) -> float:
        return float(row @ sums.value / (variance(row) ** 0.5 + NO_DIFFERENCE))

    def misjudged() -> float:
        """Return the squared change in the LATE if the rows nearest zero had the other sign."""
        limit = _NEAR_ZERO * variance(_UNSIGNED[1]) ** 0.5
        near = pool.mean(Sum(lambda b: terms(b) * (b[psd] < limit)[:, None], adjusted.labels))
        # Shrinkage pulls the fit toward its positive mean, so mistakes lie on that side.
        return float(2 * near[:2] @ _ratio(_SIGNED, sums.value)[1][:2]) ** 2

    above, below = z(np.eye(4)[1]), z(np.eye(4)[3])
    seen = above > _CLEAR_Z and below < -_CLEAR_Z
    if may_change_sign and seen:
        return Headline(sums, _SIGNED, variance(_SIGNED[1]), seen, misjudged())
    unsigned, gradient = _ratio(_UNSIGNED, sums.value)
    if may_change_sign and min(above, z(_SIGNED[1])) > _CLEAR_Z:
        difference = _ratio(_SIGNED, sums.value)[0] - unsigned
        if ndtr(-below) * difference**2 > _TOLERATED_RISK * variance(gradient):
            # The interval should hold if the sign is constant after all.
            # Its allowance for that fades as the change becomes clear.
            allowance = misjudged() + min(1.0, 1 + below / _CLEAR_Z) * difference**2 / 2
            return Headline(sums, _SIGNED, variance(_SIGNED[1]), seen, allowance, unsigned)
    return Headline(sums, _UNSIGNED, variance(_UNSIGNED[1]), seen)
