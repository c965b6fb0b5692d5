"""Reading ``attrition=``: whose outcome was observed, and the terms that explain it."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array, among
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.errors import DataError
from causalcombo.inputs import Cells, Design, Scope, Source, prepare, right_side
from causalcombo.inputs.arguments import mentions
from causalcombo.inputs.frames.lookup import get_column

ROLE = "attrition"


@dataclass(frozen=True, eq=False)
class Attrition:
    """Every enrolled row, whether or not it was `observed`.

    Attributes
    ----------
    x, columns
        The model's design matrix, with the intercept first, and the names of its columns.
    baseline
        Marks the columns that involve neither the arm nor the treatment.
    arms
        Each row's arm, as a code from 0.
    pooled
        Whether the formula names the arm, so that one model serves all arms.
    outcome, arm, terms
        What messages call those.
    people
        The people in each row.
    stated
        Whether the user gave the terms. If not, `x` is the intercept alone.
    blocks
        Each row's randomisation block.
    """

    observed: Array
    x: Array
    arms: Array
    pooled: bool
    columns: tuple[str, ...]
    baseline: Array
    outcome: str
    arm: str
    terms: str
    people: People = ONE_EACH
    stated: bool = True
    blocks: Array | None = None

    def counted(self, groups: Sequence[str]) -> str:
        """How many rows of each arm were lost. `groups` names the arms' rows."""
        arms = ((group, self.arms == code) for code, group in enumerate(groups))
        return " and ".join(
            f"{self.people.count(arm & ~self.observed):,} of {self.people.count(arm):,} "
            f"{group} rows"
            for group, arm in arms
        )

    def take(self, rows: Array) -> Attrition:
        """Some rows, or all in another order."""
        parts = {name: getattr(self, name)[rows] for name in ("observed", "x", "arms")}
        people, blocks = self.people.take(rows), among(self.blocks, rows)
        return replace(self, **parts, people=people, blocks=blocks)  # type: ignore[arg-type]


def read_attrition(
    attrition: Any,
    source: Source,
    formulas: Mapping[str, str],
    *,
    arm: str,
    follow_up: Collection[str] = (),
    keep_lost: bool = True,
    scope: Scope,
    **options: Any,
) -> tuple[Design, Attrition | None]:
    """Do what `prepare` does, but with `attrition` keep the rows that lack the outcome, as NaN.

    `arm` is the binary role or factor within which the model is fitted. Those in `follow_up` are
    measured with the outcome: a row that lacks one counts as lost, and holds a placeholder.
    Without `keep_lost`, only the terms are read.
    """
    if attrition is None:
        return prepare([source], formulas, scope=scope, **options), None
    terms = right_side(attrition, ROLE)
    doses = {role: given for role, given in source.numeric.items() if role in follow_up}
    coded = {**source.binary, **source.factors, **doses}
    columns = {role: name for role, name in coded.items() if isinstance(name, str)}
    frame, lacking = source.frame([*formulas.values(), terms]), []
    for role, name in columns.items():
        if name not in frame.columns:
            continue
        # Passed by value, a role may stand in a formula. The other formulas are checked below.
        coded[role] = column = get_column(frame, name, source.label)
        gaps = column.isna().to_numpy()
        if role in follow_up and 0 < gaps.sum() < len(gaps):
            if mentions(terms, name):
                raise DataError(
                    f"attrition= names {name!r}, which is missing in {gaps.sum():,} rows. The "
                    "chance of being observed can depend only on what is known for everyone."
                )
            coded[role] = column.fillna(column.iloc[int(gaps.argmin())])
            lacking.append(gaps)
    binary, factors = ({r: coded[r] for r in roles} for roles in (source.binary, source.factors))
    optional = [*source.optional, *["outcome"] * keep_lost]
    data = source.data if isinstance(source.data, Cells) else frame
    source = replace(source, data=data, binary=binary, factors=factors, optional=optional)
    source = replace(source, numeric={r: coded.get(r, v) for r, v in source.numeric.items()})
    design = prepare([source], {**formulas, ROLE: terms}, scope=scope, **options)
    for role, name in columns.items():
        if any(name in design.encoders[other].variables for other in formulas):
            raise DataError(
                f"The {role} {name!r} is also among the covariates. Remove {name!r} from the "
                "right-hand side."
            )
    (sample,), encoder, names = design.samples, design.encoders[ROLE], design.names
    observed = ~np.isnan(sample.values["outcome"])
    for gaps in lacking:
        observed &= ~gaps[sample.rows.positions]
    named = [names[role] for role in coded if names[role] in encoder.variables]
    found = Attrition(
        observed,
        sample.x[ROLE],
        sample.values[arm].astype(np.intp),
        names[arm] in named,
        tuple(encoder.names),
        np.array([not any(mentions(column, name) for name in named) for column in encoder.names]),
        names["outcome"],
        names[arm],
        terms,
        sample.rows.people,
        blocks=sample.blocks,
    )
    _check_arms(found)
    return design, found


def _check_arms(attrition: Attrition) -> None:
    arms, people = attrition.arms, attrition.people
    sizes = people.by(arms)
    seen = people.by(arms, attrition.observed)
    for code in np.flatnonzero((seen < 2) & (seen < sizes)):
        raise DataError(
            f"{attrition.outcome!r} is observed in {seen[code]:.0f} of the {sizes[code]:,} rows "
            f"in which {attrition.arm!r} is coded {code}, too few to stand for that group."
        )
