"""What an estimator hands over to the questions: whom it compares, and with what weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from causalcombo.comparison.sides import Sides
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inference import (
    ByRow,
    ErrorSpec,
    Estimate,
    Inference,
    Sampling,
    infer,
    infer_lightly,
)
from causalcombo.inputs import Columns, Covariates, TermDesign
from causalcombo.nuisance.censoring import FollowUp
from causalcombo.nuisance.weights import Weights


@dataclass(frozen=True, eq=False)
class Arms:
    """Who was `assigned` and who was `treated`; for `nawt` those are the same.

    The `design` weights make the arms alike as they were enrolled. Any weights for what was
    `lost`, to attrition or to censoring, then make the rows with an outcome stand for their arm.
    """

    assigned: Array
    treated: Array
    design: Weights
    lost: Weights | None = None

    @cached_property
    def weights(self) -> Weights:
        """Both together."""
        return self.design if self.lost is None else self.design * self.lost


class Comparison(ABC):
    """A fit's comparison, which outlives the outcome that it was fitted with.

    Every array has the rows of `sampling`, in its order.

    Attributes
    ----------
    errors
        The kind of standard error that answers get.
    groups
        Whose means it compares. With one group, the effect is that group's mean. With none, the
        data identify the effect but not the means behind it.
    population
        Whom the means are about, as in "the means among compliers".
    arms
        The assignment, if the groups are compliers.
    method
        The estimator of the `means`, if it is not the fit's own.
    instrumented
        Whether the `arms` are those of an instrument, and not the `groups` themselves.
    follow_up
        For a time to an event. The `outcome` is then whether it came by the horizon, with 0 for
        a censored row, so that only `means` and the weights of the `arms` make sense of it.
    remarks
        What a reader of those means must know about how they were made.
    """

    sampling: Sampling
    errors: ErrorSpec
    covariates: Covariates
    groups: tuple[str, ...] = ("treated", "control")
    population: str
    arms: Arms
    instrumented = False
    follow_up: FollowUp | None = None
    method: str | None = None
    remarks: Sequence[str] = ()

    @property
    @abstractmethod
    def outcome(self) -> Array:
        """The outcome in its own units, with NaN where there is none to use.

        On cells of means its values only stand in for the real ones, so that nothing but a linear
        function of it means anything.
        """

    @abstractmethod
    def means(self, values: ByRow) -> Estimate:
        """The effects on k functions of the outcome, and then their k means in each of `groups`.

        `values` has the shape (k, rows), and must be finite where the outcome is not.
        """

    @abstractmethod
    def loadings(self) -> tuple[Array, Array]:
        """Each row's place among the `groups`, and its weight in that group's mean of anything.

        A regression can make a weight negative. A row is in no other group's mean.
        """

    @abstractmethod
    def sides(self) -> Sides:
        """The two groups that the weights are meant to make alike."""

    def columns(self, terms: Any = None, data: Any = None) -> Columns:
        """Any terms on the fitted rows; by default, the fit's own covariates."""
        found, order = self.covariates.columns(terms, data), self.sampling.order
        return found if order is None else Columns(found.x[order], found.names, found.known[order])

    def design(self, terms: Any, data: Any) -> TermDesign:
        """The same as a design matrix, with what encodes new rows."""
        found = self.covariates.design(terms, data, self.sampling.order)
        self._check_terms(found)
        return found

    def _check_terms(self, design: TermDesign) -> None:
        names = self.sampling.names
        for role in ("outcome", "event", "treatment", "instrument"):
            if names.get(role) in design.encoder.variables:
                raise DataError(
                    f"The terms read the {role}, {names[role]!r}. An effect can vary only with "
                    "what the treatment does not affect."
                )

    @property
    def span(self) -> float:
        """The outcome's range, which no effect can exceed; infinite if cells of means hide it."""
        if any(rows.moments is not None for rows in self.sampling.rows.values()):
            return np.inf
        return float(np.nanmax(self.outcome) - np.nanmin(self.outcome))

    def target(self) -> tuple[Array, Array]:
        """Each row's weight in the `population`, and the mean of that at its covariates.

        For compliers it is that of the population in which they are found.
        """
        return (np.ones(len(self.sampling)),) * 2

    def chances(self) -> Array | None:
        """Each row's chance of treatment, if its covariates alone set that."""
        return None

    def predicted(self) -> Array | None:
        """Each row's cross-fitted outcome in each of the `arms`, if the fit has those."""
        return None

    def refuse_censored(self, question: str, remedy: str) -> None:
        """Stop a `question` that would take a censored row for one without the event."""
        if self.follow_up is not None:
            raise DataError(
                f"{question} is not for a Surv outcome, which the censored rows lack. {remedy}"
            )

    def infer(self, estimate: Estimate) -> Inference:
        """Give an answer its errors."""
        return infer(estimate, self.sampling, self.errors)

    def answer(self, values: ByRow) -> Inference:
        """`means` with their errors, and nothing as large as all `values`, which must pickle."""
        return infer_lightly(partial(self.means, values), self.sampling, self.infer)

    def doubts(self, values: ByRow, found: Inference, points: Sequence[str]) -> list[str]:
        """Warnings from a named model's check at some `points`, where `found` answers `values`.

        The fit's own check saw only the mean, and weights that balance that may miss a tail.
        """
        return []

    def _names(self, values: ByRow) -> list[str]:
        """Names for the `means` of these values."""
        kinds, count = ("effect", *self.groups), len(values(slice(1)))
        return [f"{kind} {j}" if count > 1 else kind for kind in kinds for j in range(count)]
