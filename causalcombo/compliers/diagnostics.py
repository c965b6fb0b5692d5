"""What the design itself shows: compliance, instrument strength, and balance between the arms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from causalcombo.compliers.candidates import arm_differences
from causalcombo.compliers.fits import Fits
from causalcombo.compliers.influence import slope, through_assignment
from causalcombo.compliers.trial import Trial
from causalcombo.engine.linalg import Array
from causalcombo.engine.sandwich import cluster_sums


def sandwich(fit: Fits, influences: list[Array]) -> Array:
    """The HC0 or cluster covariance of estimates with these influence values."""
    columns = (through_assignment(fit, values)[:, None] for values in influences)
    units = [cluster_sums(column, fit.trial.clusters)[:, 0] for column in columns]
    return np.array([[left @ right for right in units] for left in units])


@dataclass(frozen=True)
class ReducedForm:
    """The instrument's coefficients given the covariates, with the outcome in units of `scale`."""

    on_outcome: float
    on_treatment: float
    cov: Array
    scale: float

    @property
    def first_stage_f(self) -> float:
        """The robust F statistic of the instrument; infinite under perfect compliance."""
        return float(self.on_treatment**2 / self.cov[1, 1]) if self.cov[1, 1] else np.inf

    def anderson_rubin(self, critical: float) -> list[tuple[float, float]]:
        """The effects at which the instrument has no significant bearing on ``y - effect * d``."""
        bound = critical**2 * self.cov
        # The set is where a t^2 - 2 b t + c <= 0. It holds the TSLS estimate, so is never empty.
        a = self.on_treatment**2 - bound[1, 1]
        b = self.on_outcome * self.on_treatment - bound[0, 1]
        c = self.on_outcome**2 - bound[0, 0]
        discriminant = b * b - a * c
        if a <= 0 and discriminant <= 0:
            return [(-np.inf, np.inf)]
        if a == 0:
            edge = float(self.scale * c / (2 * b))
            return [(edge, np.inf) if b > 0 else (-np.inf, edge)]
        root = np.sqrt(max(discriminant, 0.0))
        low, high = sorted(float(self.scale * (b + sign * root) / a) for sign in (-1, 1))
        return [(low, high)] if a > 0 else [(-np.inf, low), (high, np.inf)]


@dataclass(frozen=True)
class Uptake:
    """The plain comparison of the arms, and the one that holds the covariates fixed."""

    always_takers: float
    never_takers: float
    itt: float
    itt_se: float
    reduced_form: ReducedForm

    @property
    def compliers(self) -> float:
        return 1.0 - self.always_takers - self.never_takers


def describe_uptake(fit: Fits) -> Uptake:
    """Estimate the compliance shares, the intention-to-treat effect and the first stage."""
    trial, weights, assigned = fit.trial, fit.weights[0], fit.trial.assigned
    cov = sandwich(
        fit,
        [
            slope(trial.x, weights, assigned, assigned, trial.outcome),
            slope(trial.x, weights, assigned, assigned, trial.treated),
            slope(trial.x[:, :1], weights, assigned, assigned, trial.outcome),
        ],
    )
    if cov[1, 1] < 1e-22:
        # The instrument determines the treatment, and what is left is rounding error.
        cov[1, :] = cov[:, 1] = 0.0
    size = fit.moments[:, 0, 0, 0]
    on_outcome, on_treatment = (float(values[0]) for values in fit.reduced_form)
    return Uptake(
        always_takers=float(size[1] / (size[0] + size[1])),
        never_takers=float(size[2] / (size[2] + size[3])),
        itt=trial.scale * float(arm_differences(fit.moments)[0][0]),
        itt_se=trial.scale * float(np.sqrt(cov[2, 2])),
        reduced_form=ReducedForm(on_outcome, on_treatment, cov[:2, :2], trial.scale),
    )


def randomisation_pvalue(trial: Trial, weights: Array) -> float:
    """Test that the covariates do not predict assignment under these row weights.

    This is a robust score test, which unlike a Wald test is not set off by a rare dummy or by
    having few clusters. It is conservative when the weights come from a fitted assignment model.
    """
    if trial.x.shape[1] == 1:
        return 1.0
    excess = trial.assigned - np.average(trial.assigned, weights=weights)
    x = trial.x[:, 1:] - weights @ trial.x[:, 1:] / weights.sum()
    scores = cluster_sums(x * (weights * excess)[:, None], trial.clusters)
    variances, axes = np.linalg.eigh(scores.T @ scores)
    informative = variances > 1e-10 * weights.sum()
    if not informative.any():
        return 1.0
    statistic = ((scores.sum(axis=0) @ axes)[informative] ** 2 / variances[informative]).sum()
    return float(chdtrc(informative.sum(), statistic))


def effective_sizes(trial: Trial, weights: Array) -> Array:
    """Kish's effective number of rows in the control arm and in the assigned arm."""
    return np.array([weights[arm].sum() ** 2 / (weights[arm] ** 2).sum() for arm in trial.arms])
