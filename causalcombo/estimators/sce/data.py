"""From a formula and a frame to the checked arrays of `sce`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.errors import DataError, warn
from causalcombo.inference import Sampling
from causalcombo.inputs import (
    Covariates,
    FormulaParts,
    Scope,
    Source,
    parse_formula,
    right_side,
)
from causalcombo.nuisance.attrition import Attrition, Losses, read_attrition, read_losses
from causalcombo.nuisance.blocks.units import check_blocks, drop_one_armed, within_blocks
from causalcombo.nuisance.censoring import FollowUp, read_follow_up, read_surv

ARMS = ("control", "assigned")
AUTO = object()


@dataclass(frozen=True)
class Names:
    """What messages call things. Each list of columns starts with the intercept."""

    outcome: str
    treatment: str
    instrument: str
    covariates: tuple[str, ...] = ()
    assignment: tuple[str, ...] = ()
    covariate_terms: str = "1"
    assignment_terms: str | None = None
    #: The columns that the attrition model has lent to the covariates.
    borrowed: tuple[str, ...] = ()
    #: The last columns of the covariates, which an outcome model made.
    predicted: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Data:
    """The paper's Y, S, Z and [1, X], in the user's units. `losses` if any rows were dropped.

    Rows that `attrition` marks as lost hold placeholders for Y and S.
    """

    names: Names
    outcome: Array
    treated: Array
    assigned: Array
    x: Array
    sampling: Sampling
    assignment_x: Array | None = None
    losses: Losses | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    blocks: Array | None = None
    attrition: Attrition | None = None
    #: What the result keeps, to read terms again.
    covariates: Covariates | None = None
    #: The range that the real outcomes reach, if those here only stand in for them.
    bounds: tuple[float, float] | None = None
    #: For a time to an event. The outcome is then whether it was seen by the horizon.
    follow_up: FollowUp | None = None
    #: The boosted score of ``assignment="auto"``.
    learned: Array | None = None
    #: Whether the assigned arm is the one that the instrument codes as 0.
    swapped: bool = False

    def with_arms_swapped(self) -> Data:
        """The same data with the instrument's two values exchanged."""
        losses = self.losses and self.losses.swapped()
        attrition = self.attrition and replace(self.attrition, arms=1 - self.attrition.arms)
        lost: dict[str, Any] = {"losses": losses, "attrition": attrition}
        return replace(self, assigned=1.0 - self.assigned, swapped=True, **lost)

    def adjusted_for_attrition(self) -> Data:
        """The same data with the attrition model's baseline columns among the covariates."""
        assert self.attrition is not None
        names, lent = self.names, np.flatnonzero(self.attrition.baseline)
        columns = (*names.covariates, *(self.attrition.columns[j] for j in lent))
        x, columns = _independent(np.column_stack([self.x, self.attrition.x[:, lent]]), columns)
        borrowed = columns[len(names.covariates) :]
        return replace(self, x=x, names=replace(names, covariates=columns, borrowed=borrowed))


def _independent(x: Array, names: tuple[str, ...]) -> tuple[Array, tuple[str, ...]]:
    columns = np.flatnonzero(independent_columns(x))
    return x[:, columns], tuple(names[j] for j in columns)


def read_assignment(assignment: Any, data: Any) -> Any:
    """`AUTO` for ``"auto"``, unless that is the name of a column."""
    if not isinstance(assignment, str) or assignment.strip().casefold() != "auto":
        return assignment
    if assignment.strip() not in list(getattr(data, "column_names", getattr(data, "columns", ()))):
        return AUTO
    if assignment == "auto":
        warn(
            "assignment='auto' is taken as the column of that name. Write '~ auto' to say so. For "
            "learned weights, write 'Auto'."
        )
    return assignment


def read_data(
    formula: Any,
    rows: Source,
    scope: Scope,
    *,
    treatment: Any,
    instrument: Any,
    assignment: Any,
    attrition: Any,
    horizon: Any,
    missing: Any,
    treated: Any,
    own: str | None,
    cross_fitted: str | None,
) -> Data:
    """Encode the frame in `rows`, which also holds the sampling arguments.

    `own` names any candidate that is the user's function, and `cross_fitted` any argument that
    needs folds.
    """
    parts = parse_formula(formula, brackets=True)
    roles = _binary_roles(parts, treatment, instrument)
    assignment = parts.right if assignment is AUTO else assignment
    formulas = _formulas(parts, roles, assignment, rows.blocks)
    source = replace(rows, numeric={"outcome": parts.left}, binary=roles)
    source = replace(source, one_by_one=f"The candidate {own!r}" if own else cross_fitted)
    options = {"arm": "instrument", "scope": scope, "missing": missing, "treated": treated}
    lost, times = None, None
    if (surv := read_surv(parts.left, horizon)) is not None:
        design, times, losses = read_follow_up(surv, attrition, source, formulas, **options)
    else:
        options["follow_up"] = ["treatment"]
        design, lost = read_attrition(attrition, source, formulas, **options)
        losses = read_losses(source, design, "instrument", scope, randomised=True)
    (sample,), warning = design.samples, None
    if own and sample.bounds is not None:
        raise DataError(
            f"The candidate {own!r} is your own function, which may need more of the outcome than "
            "each cell's mean and standard deviation. Leave it out, or fit the rows."
        )
    x, covariates = sample.x["covariates"], tuple(design.encoders["covariates"].names)
    if sample.blocks is not None:
        design, kept, warning = drop_one_armed(design, "instrument")
    if warning is not None:
        (sample,), lost, times = (
            design.samples,
            lost and lost.take(kept),
            times and times.take(kept),
        )
        x, covariates = _independent(x[kept], covariates)
    names = Names(
        design.names["outcome"],
        design.names["treatment"],
        design.names["instrument"],
        covariates=covariates,
        assignment=() if assignment is None else tuple(design.encoders["assignment"].names),
        covariate_terms=parts.right.removesuffix(" + 1").removeprefix("1 + "),
        assignment_terms=formulas.get("assignment"),
    )
    outcome, taken, assigned = (sample.values[r] for r in ("outcome", "treatment", "instrument"))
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
        losses,
        design.notes,
        [warning] if warning else [],
        sample.blocks,
        lost,
        Covariates.of(design, rows.data, ["covariates"]),
        sample.bounds,
        times,
    )


def _formulas(
    parts: FormulaParts, roles: dict[str, Any], assignment: Any, blocks: Any
) -> dict[str, str]:
    """The terms of the covariates and of any assignment model, checked against `blocks`."""
    formulas = {"covariates": parts.right}
    check_blocks(blocks)
    if assignment is not None and blocks is not None:
        raise DataError(
            "blocks= says that everyone in a block had the same chance of assignment, and "
            "assignment= that covariates set it. If both matter, leave blocks= out and add the "
            "blocks to assignment= as a factor, as in '~ C(site) + x'."
        )
    if assignment is not None:
        left = roles["instrument"] if isinstance(roles["instrument"], str) else None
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


def _binary_roles(parts: FormulaParts, treatment: Any, instrument: Any) -> dict[str, Any]:
    """The treatment and the instrument, from the brackets or from the keywords."""
    if parts.left is None:
        raise DataError("The formula needs the outcome on its left, as in 'y ~ x + [d ~ z]'.")
    keywords = {"treatment": treatment, "instrument": instrument}
    absent = [role for role, value in keywords.items() if value is None]
    if parts.treatment is None:
        if absent:
            raise DataError(
                f"sce needs the {' and the '.join(absent)}. Write the formula as "
                "'y ~ x + [d ~ z]', or pass both treatment= and instrument=."
            )
        return keywords
    if len(absent) < len(keywords):
        raise DataError(
            f"The formula already has [{parts.treatment} ~ {parts.instrument}]. Leave out either "
            "the brackets, or treatment= and instrument=."
        )
    return {"treatment": parts.treatment, "instrument": parts.instrument}
