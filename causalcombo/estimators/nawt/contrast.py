"""What `nawt` compares: its groups, weighted to the estimand's population."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from causalcombo.comparison import Arms, Comparison
from causalcombo.comparison.sides import Sides
from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array
from causalcombo.estimators.nawt.bias import review_points
from causalcombo.estimators.nawt.details import Details
from causalcombo.estimators.nawt.diagnostics import sides
from causalcombo.estimators.nawt.fit import Fit, fit
from causalcombo.inference import ByRow, Estimate, Inference, Sampling, by_row, infer
from causalcombo.inputs import TermDesign
from causalcombo.nuisance.weights import Chained


class NawtComparison(Comparison):
    """A result holds no design matrix, so the first question fits its weights again, for all."""

    def __init__(self, details: Details, sampling: Sampling) -> None:
        self._details, self.sampling = details, sampling
        self.errors, self.covariates = details.errors, details.covariates
        self.follow_up, self.population = details.bare.follow_up, details.spec.population
        if len(details.spec.estimand.arms) == 1:
            self.groups = ("all",)
        if details.spec.estimator.regression:
            self.remarks = [_adjustment(details)]

    def __reduce__(self) -> tuple[Any, ...]:
        return NawtComparison, (self._details, self.sampling)

    @cached_property
    def _fitted(self) -> Fit:
        return fit(self._details.spec, self._details.arrays())

    @cached_property
    def arms(self) -> Arms:  # type: ignore[override]
        data, design, lost = self._fitted.data, self._fitted.propensity.weights(), self._fitted.lost
        if (blocks := data.blocks) is not None:
            design, lost = blocks * Chained(blocks, design), lost and Chained(blocks, lost)
        return Arms(data.t, data.t, design, lost)

    @property
    def outcome(self) -> Array:
        return self._details.outcome

    def means(self, values: ByRow) -> Estimate:
        return self._fitted.of(values).estimate(self._names(values), bool(self.sampling.clusters))

    def doubts(self, values: ByRow, found: Inference, points: Sequence[str]) -> list[str]:
        details = self._details
        if details.spec.method.learned or self._fitted.data.x.shape[1] == 1:
            return []
        return review_points(details, self._fitted.of(values), found, points, self.sampling)

    def loadings(self) -> tuple[Array, Array]:
        details = self._details
        arms = self._fitted.of(by_row(np.zeros((1, len(details.t))))).arms
        group = (details.t != details.spec.estimand.arms[0].tilt.group) * (len(arms) - 1)
        return group, np.choose(group, [arm.loadings() for arm in arms])

    def _scores(self) -> tuple[Array, Array]:
        """The chance of treatment and its complement. Two models' scores meet halfway."""
        return logistic(np.mean(list(self._details.indices.values()), axis=0))

    def target(self) -> tuple[Array, Array]:
        details, (p, q) = self._details, self._scores()
        tilt, blocks = details.spec.estimand.target, details.bare.blocks
        if blocks is not None:
            # Within blocks the scores are about even, so only the blocks tilt the population.
            p, q = blocks.chances, 1 - blocks.chances
        each = [tilt.values(np.full(len(p), group), p, q) for group in (1.0, 0.0)]
        # This has the mean p q too, and unlike that does not move with a small error in p.
        own = tilt.values(details.t, p, q) if tilt.is_constant else (details.t - p) ** 2
        return own, p * each[0] + q * each[1]

    def design(self, terms: Any, data: Any) -> TermDesign:
        found = super().design(terms, data)
        return found if self._details.bare.blocks is None else replace(found, complete=False)

    def chances(self) -> Array | None:
        plain = len(self.groups) == 2 and self._details.bare.blocks is None
        return self._scores()[0] if plain else None

    def predicted(self) -> Array | None:
        data, names = self._details.bare, [arm.name for arm in self._details.spec.estimand.arms]
        if not set(names) <= data.predicted.keys():
            return None
        return np.asarray(data.origin + data.unit * np.array([data.predicted[n] for n in names]))

    def sides(self) -> Sides:
        details = self._details
        return sides(details.spec.estimand, details.t, details.sampling_weights, details.weights)

    def infer(self, estimate: Estimate) -> Inference:
        return infer(estimate, self.sampling, self.errors, normal=True)


def _adjustment(details: Details) -> str:
    """What takes the place of the fit's outcome model."""
    spec, start = details.spec, "Beside the weights, a linear regression in each reweighted group"
    if spec.regressor is not None:
        also = "a broken line in " if spec.method.learned else "the covariates and on "
        return (
            f"{start} adjusts each point, on {also}{spec.outcome_model}'s "
            "cross-fitted prediction of the mean outcome. The learner is not fitted again."
        )
    unused = f" The {spec.outcome_model} model of the mean plays no part." * bool(
        spec.outcome_model
    )
    return f"{start} adjusts each point for the covariates.{unused}"
