"""Whom a design compares: the arms, each of which is to stand for the target."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

from causalcombo.engine.linalg import Array
from causalcombo.inference import Side
from causalcombo.large.reading import LOST, Rows
from causalcombo.large.tables import Tables

Kinds = tuple[int, ...]


class Chance(NamedTuple):
    """That of a row's being of the kinds `ones`, and not of the `zeros`."""

    ones: Kinds
    zeros: Kinds


class Treated(NamedTuple):
    """The `kind` of the rows of treated people, who are a `share` of a sample of `size`."""

    kind: int
    share: float
    size: float


@dataclass(frozen=True, eq=False)
class Arm:
    """Rows of some `kinds`, whose weight is a product of ``p**a * (1 - p)**b`` for some chances.

    Their `roles` are predicted. An arm without `powers` is the target itself. With `treated`, the
    weights are put on a sample of those of its people who were treated, and averaged there.
    """

    name: str
    kinds: Kinds
    powers: Mapping[Chance, tuple[int, int]]
    roles: Sequence[str]
    treated: Treated | None = None


def two_arms(
    names: tuple[str, str], target: int | None, roles: Sequence[str], lost: Sequence[bool]
) -> tuple[list[Arm], Kinds]:
    """The groups 1 and 0, to stand for one of them or for everyone, and the kinds of those.

    `lost` tells for group 0 and group 1 whether any outcome is missing.
    """
    groups, arms = Chance((1, 1 + LOST), (0, LOST)), []
    for name, group in zip(names, (1, 0), strict=True):
        power = int(target == 1) - group, int(target == 0) - (1 - group)
        powers = {groups: power} if any(power) else {}
        if lost[group]:
            powers[Chance((group,), (group + LOST,))] = -1, 0
        arms.append(Arm(name, (group,), powers, roles))
    return arms, (0, 1, LOST, 1 + LOST) if target is None else (target, target + LOST)


class Weighed(NamedTuple):
    """A block's `sides`, and by arm any predictions of each role, in the role's own units."""

    sides: Sequence[Side]
    predicted: Mapping[str, Sequence[Array]]
    #: The rows' cells in the weighing's `tables`.
    cells: Array | None = None


#: Gives the columns whose means are wanted, as (columns, rows).
Values = Callable[[Rows, Weighed], Array]


class Weighing(Protocol):
    """Loadings on any rows, with the equations that their coefficients `thetas` solve."""

    @property
    def thetas(self) -> Sequence[Array | None]:
        """One for each side that has a model."""

    @property
    def ridges(self) -> Sequence[Array | float]:
        """Each times its side's `thetas` comes off the equations."""

    @property
    def tables(self) -> Tables | None:
        """Those in which to look for what the loadings leave unbalanced."""

    def __call__(self, rows: Rows) -> Sequence[Weighed]:
        """The fit's own, and then that of any rival."""

    def moved(self, steps: Sequence[Array | None]) -> tuple[Self, bool]:
        """After Newton's `steps`, and whether the equations are then solved."""

    @property
    def alone(self) -> Self:
        """The same without any rival."""
