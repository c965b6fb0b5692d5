"""From a formula and a frame to the checked arrays of `sce`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from causalcombo.comparison.read import read, whole_blocks
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.estimators.sce.data import Data, Names, independent
from causalcombo.estimators.sce.model import Model
from causalcombo.inference import Sampling
from causalcombo.inputs import (
    Covariates,
    Design,
    Scope,
    Source,
    right_side,
)
from causalcombo.nuisance.attrition import Attrition, Losses
from causalcombo.nuisance.blocks.units import (
    check_blocks,
    within_blocks,
)
from causalcombo.nuisance.censoring import FollowUp, Surv


@dataclass(frozen=True, eq=False)
class Reading:
    """The encoded rows of a `frame`, from which some may yet be left out.

    `terms` has each model's formula. With `follows`, the `lost` are explained by the covariates,
    and with `strata_block` the strata serve as blocks. `warnings` say which rows have gone.
    """

    design: Design
    frame: Any
    terms: dict[str, str]
    lost: Attrition | None
    times: FollowUp | None
    losses: Losses | None
    follows: bool
    strata_block: bool = False
    narrowed: bool = False
    warnings: tuple[str, ...] = ()

    def among(self, kept: Array, *warnings: str) -> Reading:
        """The marked rows, less any blocks that they leave with one arm."""
        return self._narrowed(self.design.among(kept), kept, *warnings).in_whole_blocks()

    def observed(self) -> Reading:
        """The rows that have an outcome, with no model of the others."""
        if self.lost is None or self.lost.observed.all():
            return self
        return replace(self, lost=None).among(self.lost.observed)

    def blocked_by_strata(self) -> Reading:
        """The same, with assignment taken to be random within the strata."""
        (sample,), times = self.design.samples, self.times
        if times is not None and self.follows and sample.strata is not None:
            cells = 2 * sample.values["instrument"] + sample.values["treatment"]
            times = times.in_blocks(sample.strata, cells)
        return replace(self, strata_block=True, times=times).in_whole_blocks()

    @property
    def _blocks(self) -> Array | None:
        (sample,) = self.design.samples
        return sample.strata if self.strata_block else sample.blocks

    def in_whole_blocks(self) -> Reading:
        """The rows of the blocks that have both arms, less the lost whom nobody can stand for."""
        if self._blocks is None:
            return self
        role = "strata" if self.strata_block else "blocks"
        kept, warning = whole_blocks(self.design, self.lost, "instrument", role)
        return self if warning is None else self.among(kept, warning)

    def _narrowed(self, design: Design, kept: Array, *warnings: str) -> Reading:
        lost, times = self.lost and self.lost.take(kept), self.times and self.times.take(kept)
        said = (*self.warnings, *warnings)
        return replace(self, design=design, lost=lost, times=times, narrowed=True, warnings=said)

    @cached_property
    def data(self) -> Data:
        """The arrays to fit."""
        design, lost, (sample,) = self.design, self.lost, self.design.samples
        x, columns = sample.x["covariates"], tuple(design.encoders["covariates"].names)
        if self.narrowed:
            x, columns = independent(x, columns)
        roles, model = ("outcome", "treatment", "instrument"), design.encoders.get("assignment")
        names = replace(
            Names.of(design, self.terms["covariates"]),
            covariates=columns,
            assignment=() if model is None else tuple(model.names),
            assignment_terms=self.terms.get("assignment"),
        )
        outcome, taken, assigned = (sample.values[role] for role in roles)
        if lost is not None and not lost.stated:
            lost = None if lost.observed.all() else replace(lost, x=x, blocks=self._blocks)
        if lost is not None:
            outcome, taken = (_with_placeholders(values, lost) for values in (outcome, taken))
        sampling = Sampling.of(design)
        if sample.blocks is not None:
            sampling = within_blocks(sampling, sample.blocks, assigned)
        return Data(
            names,
            outcome,
            taken,
            assigned,
            x,
            sampling,
            sample.x.get("assignment"),
            self.losses,
            design.notes,
            self.warnings,
            self._blocks,
            lost,
            Covariates.of(design, self.frame, ["covariates"]),
            sample.bounds,
            self.times,
            dose="treatment" not in design.codings,
        )


def asks_to_learn(assignment: Any, data: Any) -> bool:
    """Whether `assignment` is the word ``"auto"``, and not the name of a column."""
    if not isinstance(assignment, str) or assignment.strip().casefold() != "auto":
        return False
    if assignment.strip() not in list(getattr(data, "column_names", getattr(data, "columns", ()))):
        return True
    if assignment == "auto":
        raise DataError(
            "assignment='auto' may be the column of that name, or ask for learned weights. Write "
            "'~ auto' for the column, or 'Auto' for the weights."
        )
    return False


def read_rows(
    model: Model,
    rows: Source,
    scope: Scope,
    *,
    assignment: Any,
    attrition: Any,
    surv: Surv | None,
    missing: str,
    treated: Any,
    auto: bool,
    own: str | None,
    cross_fitted: str | None,
) -> Reading:
    """Encode the frame in `rows`, which also holds the sampling arguments.

    Under `auto`, rows that lack the outcome are kept. `own` names any candidate that is the user's
    function, and `cross_fitted` any argument that needs a row for each person.
    """
    formulas = _formulas(model, assignment, rows.blocks)
    source = replace(
        model.source(rows), one_by_one=f"The candidate {own!r}" if own else cross_fitted
    )
    design, lost, times, losses = read(
        source,
        formulas,
        arm="instrument",
        attrition=attrition,
        surv=surv,
        covariates="covariates" if auto else None,
        scope=scope,
        follow_up=["treatment"],
        missing=missing,
        treated=treated,
    )
    design = replace(design, notes=[*design.notes, *model.treatment.notes])
    follows = auto and attrition is None and missing != "raise"
    if own and design.samples[0].bounds is not None:
        raise DataError(
            f"The candidate {own!r} is your own function, which may need more of the outcome than "
            "each cell's mean and standard deviation. Leave it out, or fit the rows."
        )
    return Reading(design, rows.data, formulas, lost, times, losses, follows).in_whole_blocks()


def _formulas(model: Model, assignment: Any, blocks: Any) -> dict[str, str]:
    """The terms of the covariates and of any assignment model, checked against `blocks`."""
    formulas = {"covariates": model.covariates}
    check_blocks(blocks)
    if assignment is not None and blocks is not None:
        raise DataError(
            "blocks= says that everyone in a block had the same chance of assignment, and "
            "assignment= that a logit sets it. If both matter, pass assignment='auto', or leave "
            "blocks= out and add the blocks to assignment= as a factor, as in '~ C(site) + x'."
        )
    if assignment is not None:
        left = model.instrument.given if model.instrument else None
        left = left if isinstance(left, str) else None
        formulas["assignment"] = right_side(assignment, "assignment", left)
    return formulas


def _with_placeholders(values: Array, attrition: Attrition) -> Array:
    """Give lost rows, which get no weight, a value that is observed in their arm."""
    seen = [values[attrition.observed & (attrition.arms == arm)] for arm in (0, 1)]
    if not all(map(len, seen)):
        raise DataError(
            f"{attrition.outcome!r} is never observed in one arm of {attrition.arm!r}, in the "
            "blocks that have both arms."
        )
    return np.where(attrition.observed, values, np.array(list(map(np.min, seen)))[attrition.arms])
