"""The headline LATE: the mean effect on the people whose treatment the change of regime flips."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.errors import EstimationError
from causalcombo.regimes.samples import Array, Block, Study
from causalcombo.regimes.variance import covariance

# How many standard errors below zero the uptake gap must be, where the fitted PSD is negative,
# for the PSD to count as changing sign. Noise alone makes it negative wherever it is near zero.
_SIGN_CHANGE_Z = 2.5
_NO_DIFFERENCE = 1e-10


@dataclass(frozen=True)
class Headline:
    """``E[s U] / E[s T]``, with ``s`` the sign of the PSD if that changes and else one."""

    effect: float
    gap: float  # E[s T]: half the share of people whose treatment is flipped
    gap_variance: float
    changes_sign: bool
    # The data show a change of sign, whether or not the stated design allows one.
    sign_change_seen: bool

    @property
    def strength(self) -> float:
        """The squared t statistic of the gap, which plays the part of a first-stage F."""
        exact = self.gap_variance < 1e-12 * self.gap**2
        return np.inf if exact else self.gap**2 / self.gap_variance

    def _sums(self, block: Block) -> Array:
        return _signed_sums(block, self.changes_sign)

    def influence(self, block: Block) -> Array:
        """Return the terms whose sum is the estimate's error, to first order."""
        return self._sums(block) @ np.array([[1.0], [-self.effect]]) / self.gap

    def refit(self, study: Study) -> float:
        """Return the estimate on reweighted rows."""
        contrast, gap = study.mean(self._sums)
        return float(_ratio(contrast, gap))


def _signed_sums(block: Block, changes_sign: bool) -> Array:
    sums = np.column_stack([block.u, block.t])
    return np.where(block.psd[:, None] < 0, -sums, sums) if changes_sign else sums


def _ratio(contrast: float, gap: float) -> float:
    if abs(gap) < _NO_DIFFERENCE:
        raise EstimationError(
            "The two regimes do not differ in uptake: the same share is treated in both, and no "
            "group is treated clearly more in one than in the other. The LATE is not identified. "
            "Check that regime1 and regime0 are different samples, and check their shares."
        )
    return contrast / gap


def fit_headline(study: Study, may_change_sign: bool) -> Headline:
    """Estimate the LATE on rows that have their ``u``, ``t`` and cross-fitted ``psd``."""

    def gaps(block: Block) -> Array:
        negative = block.psd < 0
        return np.column_stack([block.t * ~negative, block.t * negative])

    (above, below), cov = study.mean(gaps), covariance(study, gaps, 2)
    errors = np.sqrt(np.maximum(np.diag(cov), 0.0)) + _NO_DIFFERENCE
    seen = bool(above > _SIGN_CHANGE_Z * errors[0] and below < -_SIGN_CHANGE_Z * errors[1])
    changes_sign = seen and may_change_sign
    contrast, gap = study.mean(lambda block: _signed_sums(block, changes_sign))
    signs = np.array([1.0, -1.0 if changes_sign else 1.0])
    variance = max(float(signs @ cov @ signs), 0.0)
    return Headline(float(_ratio(contrast, gap)), float(gap), variance, changes_sign, seen)
