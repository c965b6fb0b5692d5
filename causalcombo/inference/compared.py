"""What a fit compared, so that whatever sets fits side by side can check that they are alike."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from causalcombo.inputs import Design
from causalcombo.inputs.frames.binary import meaning_of

COMPARED_ROLES = ("treatment", "instrument")


@dataclass(frozen=True, eq=False)
class Compared:
    """The variables of a fit. Every estimator's result has one, as its sampling's `compared`.

    Attributes
    ----------
    names
        The variable in each role, such as ``"treatment"``. One that came as an array without a
        name has that of its role.
    codings
        For each two-valued role, the labels that stand for 0 and for 1.
    covariates
        The columns that each formula reads.
    """

    names: Mapping[str, str] = field(default_factory=dict)
    codings: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    covariates: Mapping[str, frozenset[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, design: Design) -> Compared:
        covariates = {role: frozenset(e.variables) for role, e in design.encoders.items()}
        return cls(design.names, design.codings, covariates)

    def difference(
        self, other: Compared, roles: Collection[str] = COMPARED_ROLES
    ) -> tuple[str, str] | None:
        """The first role whose variable or coding differs, as words for what each fit has."""
        for role in roles:
            one, two = self.names.get(role), other.names.get(role)
            # An array may hold any column's values.
            if one != two and (None in (one, two) or role not in (one, two)):
                return self._describe(role), other._describe(role)
        return self.recoding(other, roles)

    def recoding(
        self, other: Compared, roles: Collection[str] = COMPARED_ROLES
    ) -> tuple[str, str] | None:
        """The same for a variable that both have, and code differently."""
        for role in roles:
            one, two = (_folded(fit.codings.get(role, ())) for fit in (self, other))
            # Labels may be recoded to 0 and 1 between fits, which says nothing of their order.
            comparable = (
                one and two and (set(one) == set(two) or {0, 1} not in map(set, (one, two)))
            )
            if comparable and one != two and self.names[role] == other.names[role]:
                return self._describe(role), other._describe(role)
        return None

    def _describe(self, role: str) -> str:
        if role not in self.names:
            return f"no {role}"
        zero, one = self.codings.get(role, (None, None))
        coding = "" if one is None else f" ({one!r} against {zero!r})"
        return f"the {role} {self.names[role]!r}{coding}"


def _folded(labels: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(meaning_of, labels))
