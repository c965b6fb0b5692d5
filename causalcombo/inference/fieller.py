"""Tests and intervals of ratios that hold however near zero the denominator may be.

A ratio is `t` if ``numerator - t * denominator`` is zero, and that difference is normal even where
the ratio is not (Fieller 1954; for an instrument, Anderson and Rubin 1949).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array


@dataclass(frozen=True, eq=False)
class Fieller:
    """The ratio behind each of some estimates. One that has none has NaN throughout.

    Attributes
    ----------
    offsets
        The ratio less the estimate, which may borrow strength from elsewhere.
    divisors
        The denominators.
    cov
        For each ratio, the delta method's covariance of it and of its denominator's logarithm:
        shape (estimates, 2, 2). The last entry is one over the first-stage F.
    """

    offsets: Array
    divisors: Array
    cov: Array

    @classmethod
    def of(
        cls, offsets: Array, divisors: Array, own: Array, shared: Array, below: Array
    ) -> Fieller:
        """From the three entries of `cov`. Any argument may be one number for all."""
        offsets, divisors, *entries = np.broadcast_arrays(
            offsets, divisors, own, shared, shared, below
        )
        return cls(offsets, divisors, np.column_stack(entries).reshape(-1, 2, 2))

    @classmethod
    def absent(cls, count: int) -> Fieller:
        """For estimates that are no ratios."""
        return cls.of(*np.full((5, count), np.nan))

    @classmethod
    def joined(cls, parts: Sequence[Fieller]) -> Fieller:
        """One part's estimates after another's."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @classmethod
    def pooled(cls, sets: Sequence[Fieller], estimates: Array, mean: Array) -> Fieller:
        """Rubin's rules for the numerators and the denominators, which unlike ratios are normal.

        `estimates` has a row for each of the `sets`, and `mean` is what they were pooled to.
        """
        ratios, count = estimates + [each.offsets for each in sets], len(sets)
        divisors = np.array([each.divisors for each in sets])
        shares = divisors / divisors.mean(axis=0)
        centre = (shares * ratios).mean(axis=0)
        slopes = shares[..., None, None] * np.eye(2)
        slopes[..., 0, 1] = shares * (ratios - centre)
        within = (slopes @ [each.cov for each in sets] @ slopes.swapaxes(2, 3)).mean(axis=0)
        gaps = slopes[..., 1] - [0, 1]
        between = np.einsum("mki,mkj->kij", gaps, gaps) / (count - 1)
        return cls(centre - mean, divisors.mean(axis=0), within + (1 + 1 / count) * between)

    def take(self, chosen: Array) -> Fieller:
        """Those of some estimates."""
        return Fieller(self.offsets[chosen], self.divisors[chosen], self.cov[chosen])

    def limits(self, critical: Array) -> Array:
        """The least interval that holds the estimate and every value that is not rejected.

        It is given about the estimate, with shape (estimates, 2), and is the whole line where the
        denominator is not significant.
        """
        (own, shared), (_, below) = critical**2 * self.cov.transpose(1, 2, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            half = np.sqrt(shared**2 + np.maximum(own, 0.0) * (1 - below))
            ends = self.offsets + (np.outer([-1, 1], half) - shared) / (1 - below)
        ends = np.where(below >= 1, [[-np.inf], [np.inf]], ends)
        return np.column_stack([np.minimum(ends[0], 0.0), np.maximum(ends[1], 0.0)])

    def statistics(self, distances: Array) -> Array:
        """For values at these `distances` below the estimates, the critical value that admits each.

        It has the distance's sign. The first stage's own statistic bounds it, since beyond that
        the `limits` are infinite.
        """
        (own, shared), (_, below) = self.cov.transpose(1, 2, 0)
        gaps = distances + self.offsets
        with np.errstate(divide="ignore", invalid="ignore"):
            inverse = np.maximum(own / gaps**2 + 2 * shared / gaps + below, np.abs(below))
            found = np.sign(gaps) / np.sqrt(inverse)
        return np.where(np.sign(gaps) * np.sign(distances) <= 0, 0.0, found)
