"""What assignment itself does: to uptake and to the outcome, with and without covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut
from causalcombo.estimators.sce.batch import Batch
from causalcombo.inference import ErrorSpec, Estimate, Inference, by_anderson_rubin, infer, ratio

_NAMES = ("outcome", "treatment", "plain outcome", "plain treatment")


@dataclass(frozen=True, eq=False)
class Uptake:
    """The shares who do not comply, and the effects of assignment that `_NAMES` lists.

    The outcome is in units of `scale`.
    """

    always_takers: float
    never_takers: float
    effects: Inference
    scale: float
    control_mean: float
    swapped: bool
    allowance: float

    @property
    def compliers(self) -> float:
        return 1.0 - self.always_takers - self.never_takers

    @property
    def first_stage_f(self) -> float:
        """The robust F statistic of the instrument; infinite under perfect compliance."""
        return float(self.effects.statistics[1] ** 2)

    @property
    def weakest_f(self) -> float:
        """The smaller of the F statistics with covariates and without."""
        return float((self.effects.statistics[[1, 3]] ** 2).min())

    def ratio(self, *, adjusted: bool, direct: Array | float = 0.0) -> tuple[Array, Array]:
        """TSLS or the Wald ratio, and its error, less any `direct` effects of assignment."""
        pair = self.effects.select([0, 1] if adjusted else [2, 3])
        top, bottom = pair.estimates
        tops = np.outer(np.ones(np.size(direct)), [self.scale, 0.0, 0.0])
        tops[:, 2] -= direct
        values, slopes = ratio(np.array([top, bottom, 1.0]), tops, np.eye(3)[1])
        variances = np.einsum("ij,jk,ik->i", slopes[:, :2], pair.cov, slopes[:, :2])
        return values, np.sqrt(np.maximum(variances, 0.0))

    def inverted(self, found: Inference, *, adjusted: bool, direct: float = 0.0) -> Inference:
        """Give an estimate the Anderson-Rubin interval of that ratio."""
        pair = self.effects.select([0, 1] if adjusted else [2, 3])
        # In the instrument's own coding, which unlike the stronger arm is one for all imputations.
        values = (pair.estimates - [direct / self.scale, 0.0]) * (-1 if self.swapped else 1)
        return by_anderson_rubin(found, replace(pair, estimates=values), self.scale)

    def intention_to_treat(self, *, adjusted: bool) -> list[float]:
        """The gap between the arms' mean outcomes, perhaps given the covariates, and its error."""
        j = 0 if adjusted else 2
        return [self.scale * float(part[j]) for part in (self.effects.estimates, self.effects.se)]


def describe_uptake(full: Batch, errors: ErrorSpec, allowance: float) -> Uptake:
    """Estimate those, with an `allowance` for bias in the effect on the outcome.

    Arms that do not overlap can be compared only given the covariates.
    """
    trial, weights, z = full.trial, full.weights[0], full.trial.assigned
    determined, y, d = trial.data.determined, trial.outcome, trial.treated
    slopes = [full.slope(adjusted, z) for adjusted in (True, determined)]
    residuals = [np.array([slope.errors(y), slope.errors(d)]) for slope in slopes]

    def by_row(held: HeldOut | None) -> Array:
        direct = np.empty((2, 2, len(z)))
        for slope, left, out in zip(slopes, residuals, direct, strict=True):
            np.multiply(slope.loading, left if held is None else slope.held_out(left, held), out)
        return trial.reweighting.influence(direct.reshape(4, -1), held).T

    terms = (
        *full.reduced_form,
        *(full.reduced_form if determined else full.plain_form),
    )
    values = np.concatenate(terms)
    # Only the first two are ever contrasted.
    estimate = replace(Estimate.from_rows(_NAMES, values, by_row(None), by_row), reported=2)
    effects = infer(estimate, trial.sampling, errors)
    # Where the instrument determines the treatment, what is left is rounding error.
    varies = np.diag(effects.cov) > 1e-22 * np.array([1.0, trial.step] * 2) ** 2
    cov = effects.cov * np.outer(varies, varies)
    if allowance:
        # Without the regression, all that it removes remains.
        biases = np.array([[allowance, 0, allowance, 0], [0, 0, *(values[2:] - values[:2])]])
        cov += biases.T @ biases
    df = effects.contrast_df(ratio(values, np.eye(4)[:1], np.eye(4)[1])[1])[0]
    # Everyone's mean, less what assignment adds to it, is the mean without assignment.
    control, always = np.array([y, d]) @ weights / weights.sum() - values[2:] * np.average(
        z, weights=weights
    )
    size = full.moments[:, 0, 0, 0]
    shares = size[1] / (size[0] + size[1]), size[2] / (size[2] + size[3])
    shares = (always, 1 - always - values[1]) if determined else shares
    shares = (np.nan, np.nan) if trial.data.dose else shares
    return Uptake(
        always_takers=float(shares[0]),
        never_takers=float(shares[1]),
        effects=replace(effects, cov=cov, df=df, sampling=None, linear=None),
        scale=trial.scale,
        control_mean=trial.origin + trial.scale * control,
        swapped=trial.data.swapped,
        allowance=allowance,
    )
