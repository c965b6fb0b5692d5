"""Proportional hazards of censoring, by the likelihood that is exact for tied times.

A row with relative risk r outlasts a censoring time with chance ``exp(-r h)``, where each time has
its own h (Prentice and Gloeckler 1978). Without covariates that is the Kaplan-Meier curve of the
censoring; without ties it is nearly Cox's model.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from causalcombo.engine.linalg import Array, Gram, solve_batch
from causalcombo.nuisance.censoring.risk_sets import RiskSets

# A level in which nobody is censored is routine. This ridge stops its hazard near zero.
_RIDGE = 1e-8
_MOST_STEPS, _LONGEST_STEP, _LARGEST_INDEX = 100, 3.0, 100.0


def _divide(top: Array, bottom: Array) -> Array:
    return np.asarray(top / np.where(bottom > 0, bottom, np.inf))


class Hazard:
    """The model under a batch of `weights` and coefficients `beta`, with the best h for those.

    `lost` has the positions of the censored rows. Where a stratum's follow-up ends in censoring,
    nobody is left to stand for its last rows. They are not `gone`, as in a Kaplan-Meier curve that
    is carried forward. The `penalty` on `beta` is for each unit of weight.
    """

    def __init__(
        self, sets: RiskSets, lost: Array, gram: Gram, weights: Array, beta: Array, penalty: float
    ) -> None:
        self.penalty = penalty
        self.sets, self.lost, self.gram, self.weights, self.beta = sets, lost, gram, weights, beta
        self.risk = np.exp((beta @ gram.x.T).clip(-_LARGEST_INDEX, _LARGEST_INDEX))
        self._staying = sets.after(sets.totals(weights * self.risk))
        self.gone = sets.at(self._staying, lost) > 0
        self._mass = weights[:, lost] * self.gone
        self.jumps = self._solve_jumps()
        #: The logarithm of one over each row's chance of being followed as long as it was.
        self.exposure = self.risk * sets.at(sets.before(self.jumps))

    def _solve_jumps(self) -> Array:
        """Solve ``sum w r / (exp(r h) - 1) = staying`` among each time's censored rows."""
        sets, lost, mass, risk = self.sets, self.lost, self._mass, self.risk[:, self.lost]
        total, relative = sets.totals(mass, lost), sets.totals(mass * risk, lost)
        # This is exact where those rows share one risk. By Jensen's inequality it is otherwise
        # too small, and from there Newton's steps on the logarithm rise to the root.
        jumps = np.log1p(_divide(relative, self._staying)) * _divide(total, relative)
        for _ in range(_MOST_STEPS if self.beta.size else 0):
            score, curvature = (sets.totals(part, lost) for part in self._of_lost(jumps))
            ratio = _divide(score, jumps * self._staying)
            step = np.log(np.where(ratio > 0, ratio, 1.0)) * _divide(score, score + curvature)
            if np.abs(step).max() < 1e-11:
                break
            jumps *= 1 + step
        return np.asarray(jumps)

    def _of_lost(self, jumps: Array) -> tuple[Array, Array]:
        """The censored rows' score in their own log hazard, and its fall."""
        own = (self.risk[:, self.lost] * self.sets.at(jumps, self.lost)).clip(1e-300, 500.0)
        score = own / np.expm1(own)
        return self._mass * score, self._mass * score * np.maximum(score + own - 1, 0.0)

    @cached_property
    def leaving(self) -> tuple[Array, Array]:
        """The same at the solution."""
        return self._of_lost(self.jumps)

    @cached_property
    def inverse(self) -> Array:
        """One over the information about each log h."""
        information = self.jumps * self._staying + self.sets.totals(self.leaving[1], self.lost)
        return _divide(np.ones(1), information)

    @cached_property
    def centres(self) -> Array:
        """The mean of x that each time's censored rows are measured from: (draw, column, slot)."""
        sets, x, mass = self.sets, self.gram.x, self.weights * self.risk
        centres = np.empty((*self.beta.shape, sets.size))
        for j, column in enumerate(x.T):
            centres[:, j] = self.jumps * sets.after(sets.totals(mass * column))
            centres[:, j] += sets.totals(self.leaving[1] * column[self.lost], self.lost)
        return np.asarray(centres * self.inverse[:, None])

    @property
    def _ridge(self) -> Array:
        return np.asarray((_RIDGE + self.penalty) * self.weights.sum(axis=1))

    @cached_property
    def information(self) -> Array:
        """The information about `beta` that the h leave."""
        mass, centres = self.weights * self.exposure, self.centres
        mass[:, self.lost] += self.leaving[1]
        explained = _divide(centres, self.inverse[:, None]) @ centres.transpose(0, 2, 1)
        ridge = self._ridge[:, None, None] * np.eye(self.beta.shape[1])
        return np.asarray(self.gram(mass) - explained + ridge)

    @cached_property
    def residuals(self) -> Array:
        """Each row's score in its log risk."""
        residuals = -self.weights * self.exposure
        residuals[:, self.lost] += self.leaving[0]
        return np.asarray(residuals)

    @cached_property
    def _likelihood(self) -> Array:
        own = (self.risk[:, self.lost] * self.sets.at(self.jumps, self.lost)).clip(1e-300)
        value = (self._mass * np.log(-np.expm1(-own))).sum(axis=1)
        value -= (self.weights * self.exposure).sum(axis=1)
        return np.asarray(value - self._ridge * (self.beta**2).sum(axis=1) / 2)

    def maximised(self) -> tuple[Hazard, Array]:
        """The model at the best `beta`, and which draws reached it."""
        now, x, scale = self, self.gram.x, self.weights.sum(axis=1)
        done = np.ones(len(scale), bool)
        for _ in range(_MOST_STEPS if self.beta.size else 0):
            score = now.residuals @ x - now._ridge[:, None] * now.beta
            step = solve_batch(now.information, score)
            done = (step * score).sum(axis=1) <= 1e-15 * scale
            if (done | np.isnan(step[:, 0])).all():
                break
            step = np.nan_to_num(step)
            step /= np.maximum(np.abs(step @ x.T).max(axis=1) / _LONGEST_STEP, 1)[:, None]
            for _ in range(20):
                beta = now.beta + step
                then = Hazard(self.sets, self.lost, self.gram, self.weights, beta, self.penalty)
                if not (fell := then._likelihood < now._likelihood - 1e-12 * scale).any():
                    break
                step[fell] /= 2
            now = then
        return now, done
