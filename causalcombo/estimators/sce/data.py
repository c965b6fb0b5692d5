"""From a formula and a frame to the checked arrays of `sce`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.engine.counts import (
    among,
)
from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.errors import DataError
from causalcombo.estimators.sce.blocks import drop_one_armed, within_blocks
from causalcombo.inference import Sampling
from causalcombo.inputs import (
    Encoder,
    FormulaParts,
    Retained,
    Scope,
    Source,
    parse_formula,
    prepare,
    right_side,
)
from causalcombo.nuisance.attrition import Attrition, read_attrition

ARMS = ("control", "assigned")
# Two in each arm. A shorter list names variables, and cannot hold a label for each row.
_FEWEST_ROWS = 4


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


@dataclass(frozen=True, eq=False)
class Enrolled:
    """Everyone whose assignment is known, with whether the fit had to drop them."""

    assigned: Array
    dropped: Array
    sampling: Sampling


@dataclass(frozen=True, eq=False)
class Data:
    """The paper's Y, S, Z and [1, X], in the user's units. `enrolled` if any rows were dropped.

    Rows that `attrition` marks as lost hold placeholders for Y and S.
    """

    names: Names
    outcome: Array
    treated: Array
    assigned: Array
    x: Array
    sampling: Sampling
    assignment_x: Array | None = None
    enrolled: Enrolled | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    blocks: Array | None = None
    attrition: Attrition | None = None
    #: The frame and the covariates' encoder, from which a profile is made.
    source: tuple[Retained, Encoder] | None = None
    #: The range that the real outcomes reach, if those here only stand in for them.
    bounds: tuple[float, float] | None = None

    def with_arms_swapped(self) -> Data:
        """The same data with the instrument's two values exchanged."""
        enrolled = self.enrolled and replace(self.enrolled, assigned=1.0 - self.enrolled.assigned)
        attrition = self.attrition and replace(self.attrition, arms=1 - self.attrition.arms)
        return replace(self, assigned=1.0 - self.assigned, enrolled=enrolled, attrition=attrition)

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


def read_data(
    formula: Any,
    rows: Source,
    scope: Scope,
    *,
    treatment: Any,
    instrument: Any,
    assignment: Any,
    attrition: Any,
    missing: Any,
    treated: Any,
    own: str | None,
) -> Data:
    """Encode the frame in `rows`, which also holds the sampling arguments.

    `own` names any candidate that is the user's function.
    """
    parts = parse_formula(formula, brackets=True)
    roles = _binary_roles(parts, treatment, instrument)
    formulas = {"covariates": parts.right}
    if isinstance(rows.blocks, list | tuple) and len(rows.blocks) < _FEWEST_ROWS:
        raise DataError(
            "blocks takes one variable. For a block of each combination, pass "
            f"data.groupby({list(rows.blocks)!r:.60}).ngroup()."
        )
    if assignment is not None and rows.blocks is not None:
        raise DataError(
            "blocks= says that everyone in a block had the same chance of assignment, and "
            "assignment= that covariates set it. If both matter, leave blocks= out and add the "
            "blocks to assignment= as a factor, as in '~ C(site) + x'."
        )
    if assignment is not None:
        left = roles["instrument"] if isinstance(roles["instrument"], str) else None
        formulas["assignment"] = right_side(assignment, "assignment", left)
    source = replace(rows, numeric={"outcome": parts.left}, binary=roles)
    source = replace(source, one_by_one=own and f"The candidate {own!r}")
    design, lost = read_attrition(
        attrition,
        source,
        formulas,
        arm="instrument",
        follow_up=["treatment"],
        scope=scope,
        missing=missing,
        treated=treated,
    )
    (sample,), enrolled, warning = design.samples, None, None
    if own and sample.bounds is not None:
        raise DataError(
            f"The candidate {own!r} is your own function, which may need more of the outcome than "
            "each cell's mean and standard deviation. Leave it out, or fit the rows."
        )
    if sample.rows.n_missing:
        assigned = sample.rows.expand(sample.values["instrument"])
        enrolled = _enrolled(rows, roles["instrument"], assigned, scope)
    x, covariates = sample.x["covariates"], tuple(design.encoders["covariates"].names)
    if sample.blocks is not None:
        design, kept, warning = drop_one_armed(design)
    if warning is not None:
        (sample,), lost = design.samples, lost and lost.take(kept)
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
        enrolled,
        design.notes,
        [warning] if warning else [],
        sample.blocks,
        lost,
        (Retained.of(sample, rows.data), design.encoders["covariates"]),
        sample.bounds,
    )


def _with_placeholders(values: Array, attrition: Attrition) -> Array:
    """Give lost rows, which get no weight, a value that is observed in their arm."""
    seen = [values[attrition.observed & (attrition.arms == arm)] for arm in (0, 1)]
    if not all(map(len, seen)):
        raise DataError(
            f"{attrition.outcome!r} is never observed in one arm of {attrition.arm!r}, in the "
            "blocks that have both arms."
        )
    return np.where(attrition.observed, values, np.array(list(map(np.min, seen)))[attrition.arms])


def _enrolled(rows: Source, instrument: Any, assigned: Array, scope: Scope) -> Enrolled | None:
    """Read the instrument again, as labels, on the rows that lack another value too."""
    try:
        # Whoever is lost often lacks a follow-up weight as well, so the weights are not read.
        design = prepare(
            [replace(rows, weights=None, strata=instrument, blocks=None)], {}, scope=scope
        )
    except DataError:
        return None
    (sample,) = design.samples
    assert sample.strata is not None
    assigned = assigned[sample.rows.kept]
    dropped = np.isnan(assigned)
    arm_of_label = np.full(sample.strata.max() + 1, np.nan)
    arm_of_label[sample.strata[~dropped]] = assigned[~dropped]
    assigned = arm_of_label[sample.strata]
    known = np.flatnonzero(~np.isnan(assigned))
    clusters = () if sample.clusters is None else (sample.clusters[known],)
    sampling = Sampling(sample.weights[known], clusters, counts=among(sample.rows.counts, known))
    return Enrolled(assigned[known], dropped[known], sampling)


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
