"""Weighting functions omega(p) for the score ``(t - p) omega(p) x`` (the paper's eq. 12).

Throughout, `p` is the propensity score, `q` is ``1 - p``, and derivatives are in the index.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.index import Loss, Sums, bounded_exp, logistic, softplus, times
from causalcombo.engine.linalg import Array, Gram


class Weighting(Loss):
    """A weighting function, and the pseudo-log-likelihood whose score it weights."""

    def omega(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        """The function with its first and second derivatives."""
        raise NotImplementedError

    def value(self, index: Array, t: Array) -> Array:
        """Each row's pseudo-log-likelihood (eq. 13)."""
        raise NotImplementedError

    def derivatives(self, index: Array, t: Array) -> tuple[Array, Array]:
        """Each row's weighted score, and its derivative."""
        p, q = logistic(index)
        omega, slope, _ = self.omega(p, q)
        error = t * q - (1 - t) * p
        return error * omega, error * slope - p * q * omega


@dataclass(frozen=True)
class Power(Weighting):
    """``p ** alpha``, which is the ordinary logit at zero."""

    alpha: float

    def omega(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        omega = p**self.alpha
        slope = self.alpha * q * omega
        return omega, slope, slope * (self.alpha * q - p)

    def derivatives(self, index: Array, t: Array) -> tuple[Array, Array]:
        # The general form again, in fewer passes: the bootstrap spends its time here.
        p, q = logistic(index)
        omega = p**self.alpha
        score = t - p
        score *= omega
        omega *= p
        slope = self.alpha * score
        slope -= omega
        slope *= q
        return score, slope

    def value(self, index: Array, t: Array) -> Array:
        if self.alpha == 0:
            return t * index - softplus(index)
        p, q = logistic(index)
        # A treated row has p**alpha / alpha; the constant keeps its digits when alpha is small.
        treated = np.expm1(self.alpha * np.log(p)) if self.alpha < 1 else p**self.alpha
        return t * treated / self.alpha - (1 - t) * self._control_loss(index, p, q)

    def _control_loss(self, index: Array, p: Array, q: Array) -> Array:
        """The integral of ``u**alpha / (1 - u)`` from 0 to p (eq. 14)."""
        alpha = self.alpha
        if (2 * alpha).is_integer() and alpha <= 8 and p.max() > 0.2:
            # The closed form cancels to about p**(alpha + 1), so it needs some p that is not tiny.
            half, series = alpha % 1, np.zeros_like(p)
            for j in range(int(alpha), 0, -1):
                series += 1 / (j + half)
                series *= p
            if half:
                root = np.sqrt(p)
                series = root * (series + 2) - 2 * np.log1p(root)
            # With max(index, 0) this makes up softplus(index), from the scores at hand.
            series += np.log(np.maximum(p, q))
            return np.maximum(index, 0.0) - series
        from scipy.special import digamma, hyp2f1

        loss = np.empty_like(p)
        low = q > min(0.5, 2 / alpha)
        loss[low] = p[low] ** (alpha + 1) / (alpha + 1) * hyp2f1(1, alpha + 1, alpha + 2, p[low])
        # The series has a pole at p = 1. Take it out, and integrate the smooth rest from that end.
        nodes, weights = np.polynomial.legendre.leggauss(12)
        rest = sum(
            -np.expm1(alpha * np.log1p(-q[~low] * (node + 1) / 2)) * weight / (node + 1)
            for node, weight in zip(nodes, weights, strict=True)
        )
        loss[~low] = softplus(index[~low]) - digamma(alpha + 1) - np.euler_gamma + rest
        return loss


class Balancing(Weighting):
    """``1 / q``, whose score sets the odds-weighted control means to the treated ones (eq. 27)."""

    def omega(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        return 1 / q, p / q, p / q

    def value(self, index: Array, t: Array) -> Array:
        return t * index + self.derivatives(index, t)[1]

    def derivatives(self, index: Array, t: Array) -> tuple[Array, Array]:
        slope = np.exp(np.minimum(index, 300.0))
        slope *= t - 1
        return t + slope, slope

    def summed(self, gram: Gram, t: Array, weights: Array) -> Sums:
        # The treated rows' totals never change, so each step needs the controls alone.
        treated, others = np.flatnonzero(t), np.flatnonzero(t == 0)
        totals = weights.take(treated, axis=1) @ gram.among(treated).x
        controls, own = gram.among(others), weights.take(others, axis=1)

        def sums(beta: Array, draws: Array | slice) -> tuple[Array, Array]:
            odds = times(bounded_exp(beta @ controls.x.T), own[draws])
            return totals[draws] - odds @ controls.x, controls(odds)

        return sums


@dataclass(frozen=True)
class Mirrored(Weighting):
    """Another weighting function with the groups swapped: ``omega(q)``."""

    base: Weighting

    def omega(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        omega, slope, curvature = self.base.omega(q, p)
        return omega, -slope, curvature

    def value(self, index: Array, t: Array) -> Array:
        return self.base.value(-index, 1 - t)

    def derivatives(self, index: Array, t: Array) -> tuple[Array, Array]:
        score, slope = self.base.derivatives(-index, 1 - t)
        return -score, slope

    def summed(self, gram: Gram, t: Array, weights: Array) -> Sums:
        swapped = self.base.summed(gram, 1 - t, weights)

        def sums(beta: Array, draws: Array | slice) -> tuple[Array, Array]:
            gradient, information = swapped(-beta, draws)
            return -gradient, information

        return sums


@dataclass(frozen=True)
class Symmetric(Weighting):
    """``omega(p) + omega(q)``, for one model that serves both groups (section 2.6)."""

    base: Weighting

    def omega(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        own, other = self.base.omega(p, q), Mirrored(self.base).omega(p, q)
        return own[0] + other[0], own[1] + other[1], own[2] + other[2]

    def value(self, index: Array, t: Array) -> Array:
        return self.base.value(index, t) + Mirrored(self.base).value(index, t)


LOGIT = Power(0.0)
