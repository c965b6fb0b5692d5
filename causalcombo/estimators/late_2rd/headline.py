"""Whether the PSD changes sign, which decides what the headline LATE is a ratio of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.estimators.late_2rd.checks import NO_DIFFERENCE, check_gap
from causalcombo.estimators.late_2rd.influence import linearise
from causalcombo.estimators.late_2rd.samples import Block, Column, Samples, Sum, Variables
from causalcombo.inference import WEAK_F, ratio

# A change of sign is clear when the uptake gap is this many standard errors below zero where the
# fitted PSD is negative. Noise alone makes the fit negative wherever the truth is near zero.
_CLEAR_Z = 2.5
# Short of that it is still allowed for when ignoring it risks a squared bias of this many
# variances. One-signed designs seldom reach it, since few of their rows have a negative fit.
_TOLERATED_RISK = 0.5
# A fitted PSD within this many of the gap's standard errors above zero may be negative in truth.
_NEAR_ZERO = 3.0
# Rows that take the sums of U and T, where the PSD is positive and where not, to E[sU] and E[sT].
# The last two sums are those that are tested.
_UNSIGNED = np.array([[1.0, 0.0, 1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 1.0, 0.0, 0.0]])
_SIGNED = _UNSIGNED * [1, 1, -1, -1, 0, 0]


@dataclass(frozen=True, eq=False)
class Headline:
    """``E[s U] / E[s T]``, with ``s`` the sign of the PSD if that may change, and else one."""

    changes_sign: bool
    gap: float  # E[s T]: half the share of people whose treatment is flipped
    gap_variance: float
    # The data show a clear change of sign, whether or not the stated design allows one.
    sign_change_seen: bool
    near_zero: float  # a fitted PSD below this may be negative in truth
    # If the change itself is in doubt: by how much, from 0 to 1, and the LATE without it.
    unclear: float = 0.0
    unsigned_effect: float | None = None

    @property
    def strength(self) -> float:
        """The squared t statistic of the gap, which plays the part of a first-stage F."""
        exact = self.gap_variance < 1e-12 * self.gap**2
        return np.inf if exact else self.gap**2 / self.gap_variance

    @property
    def weak(self) -> bool:
        """Whether the gap is too uncertain to divide by."""
        return self.strength < WEAK_F

    def doubt(self, samples: Samples, outcomes: Sequence[Variables], psd: Column) -> Array:
        """Return the standard error that doubt of the sign adds to the effect on each outcome.

        It is signed as the change of sign moves that effect.
        """
        if not self.changes_sign:
            return np.zeros(len(outcomes))

        def terms(block: Block) -> Array:
            own = [*(u.terms(block, u=1.0) for u in outcomes), outcomes[0].terms(block, t=1.0)]
            return np.vstack([own * (block[psd] < top) for top in (0, self.near_zero, np.inf)]).T

        negative, low, everyone = samples.mean(Sum(terms, outcomes[0].labels)).reshape(3, -1)
        identity = np.eye(len(everyone))
        effects, slopes = ratio(everyone - 2 * negative, identity[:-1], identity[-1])
        # The change if the rows nearest zero had the other sign. Shrinkage pulls the fit toward its
        # positive mean, so mistakes lie on that side.
        variance = (2 * slopes @ (low - negative)) ** 2
        if self.unclear:
            # The interval should hold if the sign is constant after all.
            variance += self.unclear * (effects - everyone[:-1] / everyone[-1]) ** 2 / 2
        return np.copysign(variance**0.5, -slopes @ negative)


def fit_headline(
    samples: Samples, adjusted: Variables, tested: Variables, psd: Column, may_change_sign: bool
) -> Headline:
    """Settle the sign from the adjusted U and T and the cross-fitted PSD.

    Its tests read the T of `tested`, which may have less noise.
    """
    from scipy.special import ndtr

    def terms(block: Block) -> Array:
        negative = block[psd] < 0
        both = adjusted.terms(block, u=1.0), adjusted.terms(block, t=1.0)
        sides = ~negative, negative
        uptake = tested.terms(block, t=1.0) if block.has(tested.t) else 0.0
        return np.array([*(own * s for s in sides for own in both), *(uptake * s for s in sides)]).T

    sums = linearise(samples, Sum(terms, adjusted.labels))
    cov = sums.noise(samples.data.unstratified)

    def variance(row: Array) -> float:
        return max(float(row @ cov @ row), 0.0)

    def z(row: Array) -> float:
        return float(row @ sums.value / (variance(row) ** 0.5 + NO_DIFFERENCE))

    def late(signs: Array) -> tuple[Array, Array]:
        check_gap(signs[1] @ sums.value)
        return ratio(sums.value, *signs)

    def headline(signs: Array, *doubts: float) -> Headline:
        check_gap(gap := float(signs[1] @ sums.value))
        near_zero = _NEAR_ZERO * variance(_UNSIGNED[1]) ** 0.5
        return Headline(signs is _SIGNED, gap, variance(signs[1]), seen, near_zero, *doubts)

    above, below = z(np.eye(6)[4]), z(np.eye(6)[5])
    seen = above > _CLEAR_Z and below < -_CLEAR_Z
    if may_change_sign and seen:
        return headline(_SIGNED)
    if may_change_sign and min(above, z(_SIGNED[1])) > _CLEAR_Z:
        unsigned, gradient = late(_UNSIGNED)
        risk = ndtr(-below) * (late(_SIGNED)[0] - unsigned) ** 2
        if risk > _TOLERATED_RISK * variance(gradient):
            return headline(_SIGNED, min(1.0, 1 + below / _CLEAR_Z), float(unsigned))
    return headline(_UNSIGNED)
