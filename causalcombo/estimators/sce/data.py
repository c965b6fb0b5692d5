"""The checked arrays of `sce`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.inference import Sampling
from causalcombo.inputs import Covariates, Design
from causalcombo.inputs.arguments import shorten
from causalcombo.nuisance.attrition import Attrition, Losses
from causalcombo.nuisance.censoring import FollowUp
from causalcombo.nuisance.propensity.learned import Learned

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
    #: The columns that the attrition model has lent to the covariates.
    borrowed: tuple[str, ...] = ()
    #: The last columns of the covariates, which an outcome model made.
    predicted: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design, terms: str) -> Names:
        """Those of a design whose covariates have these `terms`."""
        return cls(
            design.names["outcome"],
            design.names["treatment"],
            design.names["instrument"],
            tuple(design.encoders["covariates"].names),
            covariate_terms=terms.removesuffix(" + 1").removeprefix("1 + "),
        )

    def resting_on_form(self, instruments: str) -> str:
        """What a fit assumes where the covariates determine the `instruments`."""
        return (
            "The formula is fitted as written, and the estimate rests on its form: without the "
            f"{instruments}, the means of {self.outcome!r} and {self.treatment!r} must be linear "
            f"in {shorten(self.covariate_terms, 200)}."
        )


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
    learned: Learned | None = None
    #: Whether the assigned arm is the one that the instrument codes as 0.
    swapped: bool = False
    #: Whether the covariates determine the instrument, so that the formula is fitted as written.
    determined: bool = False
    #: Whether the treatment is an amount, and not 0 or 1.
    dose: bool = False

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
        x, columns = independent(np.column_stack([self.x, self.attrition.x[:, lent]]), columns)
        borrowed = columns[len(names.covariates) :]
        return replace(self, x=x, names=replace(names, covariates=columns, borrowed=borrowed))


def independent(x: Array, names: tuple[str, ...]) -> tuple[Array, tuple[str, ...]]:
    """The columns that are no combination of earlier ones, and their names."""
    columns = np.flatnonzero(independent_columns(x))
    return x[:, columns], tuple(names[j] for j in columns)
