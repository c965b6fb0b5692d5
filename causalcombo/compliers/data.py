"""From a formula and a frame to the checked arrays of `sce`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.design import FormulaParts, Scope, Source, parse_formula, prepare, right_side
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inference import Sampling

ARMS = ("control", "assigned")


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


@dataclass(frozen=True, eq=False)
class Enrolled:
    """Everyone whose assignment is known, with whether the fit had to drop them."""

    assigned: Array
    dropped: Array
    sampling: Sampling


@dataclass(frozen=True, eq=False)
class Data:
    """The paper's Y, S, Z and [1, X], in the user's units. `enrolled` if any rows were dropped."""

    names: Names
    outcome: Array
    treated: Array
    assigned: Array
    x: Array
    sampling: Sampling
    assignment_x: Array | None = None
    enrolled: Enrolled | None = None
    notes: Sequence[str] = ()

    def with_arms_swapped(self) -> Data:
        """The same data with the instrument's two values exchanged."""
        enrolled = self.enrolled and replace(self.enrolled, assigned=1.0 - self.enrolled.assigned)
        return replace(self, assigned=1.0 - self.assigned, enrolled=enrolled)


def read_data(
    formula: Any,
    rows: Source,
    scope: Scope,
    *,
    treatment: Any,
    instrument: Any,
    assignment: Any,
    missing: Any,
    treated: Any,
) -> Data:
    """Encode the frame in `rows`, which also holds the sampling arguments."""
    parts = parse_formula(formula, brackets=True)
    roles = _binary_roles(parts, treatment, instrument)
    formulas = {"covariates": parts.right}
    if assignment is not None:
        left = roles["instrument"] if isinstance(roles["instrument"], str) else None
        formulas["assignment"] = right_side(assignment, "assignment", left)
    source = replace(rows, numeric={"outcome": parts.left}, binary=roles)
    design = prepare([source], formulas, scope=scope, missing=missing, treated=treated)
    (sample,) = design.samples
    names = Names(
        design.names["outcome"],
        design.names["treatment"],
        design.names["instrument"],
        covariates=tuple(design.encoders["covariates"].names),
        assignment=() if assignment is None else tuple(design.encoders["assignment"].names),
        covariate_terms=parts.right.removesuffix(" + 1").removeprefix("1 + "),
        assignment_terms=formulas.get("assignment"),
    )
    assigned = sample.values["instrument"]
    enrolled = None
    if sample.rows.n_missing:
        enrolled = _enrolled(rows, roles["instrument"], sample.rows.expand(assigned), scope)
    return Data(
        names,
        sample.values["outcome"],
        sample.values["treatment"],
        assigned,
        sample.x["covariates"],
        Sampling.of(design),
        sample.x.get("assignment"),
        enrolled,
        design.notes,
    )


def _enrolled(rows: Source, instrument: Any, assigned: Array, scope: Scope) -> Enrolled | None:
    """Read the instrument again, as labels, on the rows that lack another value too."""
    try:
        # Whoever is lost often lacks a follow-up weight as well, so the weights are not read.
        design = prepare([replace(rows, weights=None, strata=instrument)], {}, scope=scope)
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
    return Enrolled(assigned[known], dropped[known], Sampling(np.ones(len(known)), clusters))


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
