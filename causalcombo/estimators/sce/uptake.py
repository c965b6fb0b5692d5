"""What assignment itself does: to uptake and to the outcome, with and without covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut, slope_influence
from causalcombo.estimators.sce.batch import Batch
from causalcombo.estimators.sce.candidates.instrumental import arm_differences
from causalcombo.estimators.sce.trial import Trial
from causalcombo.inference import ErrorSpec, Estimate, Inference, infer
from causalcombo.report import Means

_NAMES = ("outcome", "treatment", "plain outcome", "plain treatment", "treated outcome")


@dataclass(frozen=True, eq=False)
class Uptake:
    """The shares who do not comply, and the effects of assignment that `_NAMES` lists.

    The outcome is in units of `scale`.
    """

    always_takers: float
    never_takers: float
    effects: Inference
    scale: float
    means: Means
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

    def intention_to_treat(self, *, adjusted: bool) -> list[float]:
        """The gap between the arms' mean outcomes, perhaps given the covariates, and its error."""
        j = 0 if adjusted else 2
        return [self.scale * float(part[j]) for part in (self.effects.estimates, self.effects.se)]


def describe_uptake(full: Batch, cov_type: str) -> Uptake:
    """Estimate those, with HC3 errors if the fit has them and otherwise the plain sandwich."""
    trial, weights, z = full.trial, full.weights[0], full.trial.assigned

    plain, y, d = trial.x[:, :1], trial.outcome, trial.treated
    regressions = [(trial.x, y), (trial.x, d), (plain, y), (plain, d), (trial.x, y * d)]

    def by_row(held: HeldOut | None) -> Array:
        slopes = [slope_influence(x, weights, z, z, values, held) for x, values in regressions]
        return trial.reweighting.influence(np.array(slopes), held).T

    terms = *full.reduced_form, *arm_differences(full.moments), full.treated_outcome
    values = np.concatenate(terms)
    estimate = Estimate.from_rows(_NAMES, values, by_row(None), by_row)
    effects = infer(estimate, trial.sampling, ErrorSpec("HC3" if cov_type == "HC3" else "HC0"))
    # Where the instrument determines the treatment, what is left is rounding error.
    varies = np.diag(effects.cov) > 1e-22
    df = effects.contrast_df(np.array([[1.0, -values[0] / values[1], 0.0, 0.0, 0.0]]))[0]
    size = full.moments[:, 0, 0, 0]
    return Uptake(
        always_takers=float(size[1] / (size[0] + size[1])),
        never_takers=float(size[2] / (size[2] + size[3])),
        effects=replace(
            effects, cov=effects.cov * np.outer(varies, varies), df=df, sampling=None, linear=None
        ),
        scale=trial.scale,
        means=_complier_means(trial, effects),
        control_mean=trial.origin + trial.scale * full.moments[:2, 0, 0, -1].sum() / size[:2].sum(),
    )


def _complier_means(trial: Trial, effects: Inference) -> Means:
    """Abadie's means: TSLS of ``y d`` on ``d``, and that less TSLS of ``y`` for the untreated."""
    picks = np.array([[0.0, 0, 0, 0, 1], [-1, 0, 0, 0, 1]])
    first_stage = effects.estimates[1]
    values = picks @ effects.estimates / first_stage
    picks[:, 1] = -values
    names, jacobian = ["treated", "control"], trial.scale * picks / first_stage
    means = effects.transform(names, trial.origin + trial.scale * values, jacobian)
    low, high = trial.data.bounds or (trial.data.outcome.min(), trial.data.outcome.max())
    return Means(means, "compliers", low, high, "TSLS")
