"""What assignment itself does: to uptake and to the outcome, with and without covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut, Slope
from causalcombo.estimators.sce.batch import Batch
from causalcombo.estimators.sce.candidates.instrumental import arm_differences
from causalcombo.inference import ErrorSpec, Estimate, Inference, infer, ratio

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

    def intention_to_treat(self, *, adjusted: bool) -> list[float]:
        """The gap between the arms' mean outcomes, perhaps given the covariates, and its error."""
        j = 0 if adjusted else 2
        return [self.scale * float(part[j]) for part in (self.effects.estimates, self.effects.se)]


def describe_uptake(full: Batch, cov_type: str) -> Uptake:
    """Estimate those, with HC3 errors if the fit has them and otherwise the plain sandwich."""
    trial, weights, z = full.trial, full.weights[0], full.trial.assigned

    plain, y, d = trial.x[:, :1], trial.outcome, trial.treated
    slopes = [Slope(x, weights, z, z) for x in (trial.x, plain)]

    def by_row(held: HeldOut | None) -> Array:
        direct = [slope.influence(values, held) for slope in slopes for values in (y, d)]
        return trial.reweighting.influence(np.array(direct), held).T

    terms = *full.reduced_form, *arm_differences(full.moments)
    values = np.concatenate(terms)
    estimate = Estimate.from_rows(_NAMES, values, by_row(None), by_row)
    effects = infer(estimate, trial.sampling, ErrorSpec("HC3" if cov_type == "HC3" else "HC0"))
    # Where the instrument determines the treatment, what is left is rounding error.
    varies = np.diag(effects.cov) > 1e-22
    df = effects.contrast_df(ratio(values, np.eye(4)[:1], np.eye(4)[1])[1])[0]
    size = full.moments[:, 0, 0, 0]
    return Uptake(
        always_takers=float(size[1] / (size[0] + size[1])),
        never_takers=float(size[2] / (size[2] + size[3])),
        effects=replace(
            effects, cov=effects.cov * np.outer(varies, varies), df=df, sampling=None, linear=None
        ),
        scale=trial.scale,
        control_mean=trial.origin + trial.scale * full.moments[:2, 0, 0, -1].sum() / size[:2].sum(),
    )
