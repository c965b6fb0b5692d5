"""What `nawt` compares: its groups, weighted to the estimand's population."""

from __future__ import annotations

from functools import cached_property

from causalcombo.engine.linalg import Array
from causalcombo.estimators.nawt.data import Data
from causalcombo.estimators.nawt.details import Details
from causalcombo.estimators.nawt.diagnostics import sides
from causalcombo.estimators.nawt.fit import fit
from causalcombo.inference import ByRow, Estimate, Inference, Sampling, infer
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.questions.balance.measures import Sides
from causalcombo.questions.contrast import Contrast


class NawtContrast(Contrast):
    """A result holds no design matrix, so its models are fitted again when `means` needs them."""

    population = "the target population"

    def __init__(self, details: Details, sampling: Sampling) -> None:
        self._details, self.sampling = details, sampling
        self.errors, self.covariates = details.errors, details.covariates
        if len(details.spec.estimand.arms) == 1:
            self.groups = ("all",)

    @cached_property
    def _fitted(self) -> tuple[Data, Propensity]:
        data = self._details.arrays()
        return data, Propensity.fit(self._details.spec, data)

    @property
    def outcome(self) -> Array:
        return self._details.outcome

    def means(self, values: ByRow) -> Estimate:
        again = fit(self._details.spec, *self._fitted, values)
        return again.estimate(self._names(values), bool(self.sampling.clusters))

    def sides(self) -> Sides:
        details = self._details
        return sides(details.spec.estimand, details.t, details.sampling_weights, details.weights)

    def infer(self, estimate: Estimate) -> Inference:
        return infer(estimate, self.sampling, self.errors, normal=True)
