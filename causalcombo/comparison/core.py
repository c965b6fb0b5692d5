"""What every result keeps, and every question reads: whom a fit compares, with what weights."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from causalcombo.comparison.abilities import Trait, marked, require
from causalcombo.comparison.means import Effect
from causalcombo.comparison.sides import Sides
from causalcombo.comparison.target import target_factors
from causalcombo.engine.linalg import Array
from causalcombo.inference import (
    ByRow,
    ErrorSpec,
    Estimate,
    Inference,
    Sampling,
    infer,
    infer_lightly,
    over_last,
)
from causalcombo.inputs import Columns, Covariates, Frames, TermDesign
from causalcombo.nuisance.censoring import FollowUp
from causalcombo.nuisance.propensity.estimands import Tilt
from causalcombo.nuisance.weights import Weights


@dataclass(frozen=True, eq=False)
class Arms:
    """Who was `assigned` and who was `treated`; without an instrument those are the same.

    Attributes
    ----------
    design
        The weights that make the arms alike as they were enrolled.
    lost
        Any that then make the rows with an outcome stand for their arm, after attrition or
        censoring.
    target
        Whom each arm stands for, as a function of the chance of being assigned.
    chances
        That chance and its complement, if a model or the blocks gave it.
    names, headings
        What frames and a paper's tables call the assigned and the others. If the first is
        ``"all"``, only the others have an outcome, and they are compared with everyone.
    """

    assigned: Array
    treated: Array
    design: Weights
    lost: Weights | None = None
    target: Tilt = field(default_factory=Tilt)
    chances: tuple[Array, Array] | None = None
    names: tuple[str, str] = ("treated", "control")
    headings: tuple[str, str] = ("Treated", "Control")

    @cached_property
    def weights(self) -> Weights:
        """Both kinds together."""
        return self.design if self.lost is None else self.design * self.lost


class Averages(Protocol):
    """How weighted rows become means, which is the one thing in which the designs differ."""

    def means(self, values: ByRow, names: Sequence[str], divisor: bool) -> Estimate:
        """As `Comparison.means`. If it is asked for, the effects' common `divisor` follows."""


class GroupAverages(Averages, Protocol):
    """The same where each group has a mean of its own, which is linear in the values."""

    def loadings(self) -> tuple[Array, Array]:
        """Each row's place among the groups, and its weight in that group's mean of anything.

        A regression can make a weight negative. A row is in no other group's mean.
        """

    def effects(self, values: ByRow, chosen: Sequence[int]) -> Iterator[Effect]:
        """The effect on each of the `chosen` values, in the form that the model check takes."""


class Terms(Protocol):
    """Reads terms on the fitted rows of one or more frames."""

    @property
    def frames(self) -> Frames: ...

    def design(self, terms: Any, data: Any, order: Array | None) -> TermDesign: ...


class Named(NamedTuple):
    """The columns `x` on which a model that the call named is checked, and its `remedy`."""

    x: Array
    names: Sequence[str]
    remedy: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """A fit's comparison, which outlives the outcome that it was fitted with.

    Every array has the rows of `sampling`, in its order.

    Attributes
    ----------
    errors, normal
        The kind of standard error that answers get, and whether a bootstrap's tests are normal.
    outcome
        In its own units, with NaN where there is none to use. On cells of means its values only
        stand in for the real ones, so that nothing but a linear function of it means anything.
    groups
        Whose means it compares. With one group, the effect is that group's mean. With none, the
        data identify the effect but not the means behind it.
    population
        Whom the means are about, as in "the means among compliers".
    linked
        The `arms`, unless the samples are unlinked.
    instrumented
        Whether the arms are those of an instrument, and not the `groups` themselves.
    inverts
        Whether answers have Anderson and Rubin's intervals, which hold under a weak divisor.
    predicted
        Each row's cross-fitted outcome in each of the arms, if the fit made those.
    follow_up
        For a time to an event. The `outcome` is then whether it came by the horizon, with 0 for
        a censored row, so that only `means` and the weights of the arms make sense of it.
    method
        The estimator of the `means`, if it is not the fit's own.
    remarks
        What a reader of those means must know about how they were made.
    named
        What the check of a named model needs.
    fitted_columns
        The covariates, if their formulas cannot make them again.
    stated
        The traits that only the estimator knows.
    """

    sampling: Sampling
    errors: ErrorSpec
    terms: Terms
    outcome: Array
    averages: Averages
    population: str
    groups: tuple[str, ...] = ("treated", "control")
    linked: Arms | None = None
    instrumented: bool = False
    inverts: bool = False
    normal: bool = False
    predicted: Array | None = None
    follow_up: FollowUp | None = None
    method: str | None = None
    remarks: Sequence[str] = ()
    named: Named | None = None
    fitted_columns: Columns | None = None
    stated: frozenset[Trait] = frozenset()

    @property
    def arms(self) -> Arms:
        assert self.linked is not None
        return self.linked

    @property
    def baseline(self) -> Arms:
        """The arms for questions on covariates, in which a censored row counts like any other."""
        return self.arms if self.follow_up is None else replace(self.arms, lost=None)

    @property
    def covariates(self) -> Covariates:
        """The `terms` of linked rows."""
        return cast(Covariates, self.terms)

    @property
    def each_group(self) -> GroupAverages:
        """The `averages` of linked rows."""
        return cast(GroupAverages, self.averages)

    @cached_property
    def traits(self) -> frozenset[Trait]:
        found = {
            Trait.UNLINKED: self.linked is None,
            Trait.ONE_GROUP: len(self.groups) == 1,
            Trait.TARGET: self.sampling.target is not None,
            Trait.CENSORED: self.follow_up is not None,
            Trait.UNCENSORED: self.follow_up is None,
            Trait.CELL_MEANS: any(r.moments is not None for r in self.sampling.rows.values()),
        }
        return self.stated | marked(found)

    def require(self, *asked: str) -> None:
        """Refuse a question that this comparison cannot answer."""
        require(self.traits, *asked)

    def means(self, values: ByRow) -> Estimate:
        """The effects on k functions of the outcome, and then their k means in each of `groups`.

        `values` has the shape (k, rows), and must be finite where the outcome is not.
        """
        return self.averages.means(values, self._names(values), False)

    def answer(self, values: ByRow) -> Inference:
        """`means` with their errors, and nothing as large as all `values`, which must pickle."""
        make = partial(self.averages.means, values, self._names(values), self.inverts)
        found = infer_lightly(make, self.sampling, self.infer)
        return over_last(found) if self.inverts else found

    def infer(self, estimate: Estimate) -> Inference:
        """Give an answer its errors."""
        return infer(estimate, self.sampling, self.errors, normal=self.normal)

    def _names(self, values: ByRow) -> list[str]:
        kinds, count = ("effect", *self.groups), len(values(slice(1)))
        return [f"{kind} {j}" if count > 1 else kind for kind in kinds for j in range(count)]

    def sides(self) -> Sides:
        """The two groups that the weights are meant to make alike."""
        arms, weights = self.baseline, self.sampling.weights
        before = weights / target_factors(self.sampling)
        return Sides.of(arms.assigned, before, self.factors, arms.target, arms.names, arms.headings)

    @property
    def factors(self) -> Array:
        """All that multiplies the weights that the caller gave, but for censoring."""
        return np.asarray(self.baseline.weights.factors * target_factors(self.sampling))

    def columns(self, terms: Any = None, data: Any = None) -> Columns:
        """Any terms on the fitted rows; by default, the fit's own covariates."""
        if terms is None and self.fitted_columns is not None:
            return self.fitted_columns
        found, order = self.covariates.columns(terms, data), self.sampling.order
        return found if order is None else Columns(found.x[order], found.names, found.known[order])

    def design(self, terms: Any, data: Any) -> TermDesign:
        """The same as a design matrix, with what encodes new rows."""
        found = self.terms.design(terms, data, self.sampling.order)
        # The weights also hold the blocks alike, which no terms of a formula stand for.
        return replace(found, complete=False) if Trait.BLOCKS in self.traits else found

    @property
    def span(self) -> float:
        """The outcome's range, which no effect can exceed; infinite for cells of means or doses."""
        if self.traits & {Trait.CELL_MEANS, Trait.DOSE}:
            return np.inf
        return float(np.nanmax(self.outcome) - np.nanmin(self.outcome))
