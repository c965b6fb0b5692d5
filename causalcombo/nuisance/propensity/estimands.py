"""What each estimand asks for: its propensity models, row weights and target population."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.nuisance.propensity.functions import LOGIT, Mirrored, Symmetric, Weighting


@dataclass(frozen=True)
class Tilt:
    """The row weight ``p**a * (1 - p)**b`` on the rows with ``t == group``, or on all rows."""

    group: int | None = None
    a: int = 0
    b: int = 0

    @property
    def is_constant(self) -> bool:
        return self.a == self.b == 0

    def values(self, t: Array, p: Array, q: Array) -> Array:
        weight = np.ones_like(t) if self.group is None else (t == self.group).astype(float)
        for base, power in ((p, self.a), (q, self.b)):
            if power:
                spare = weight if weight.shape == base.shape else None
                weight = (np.multiply if power > 0 else np.divide)(weight, base, out=spare)
        return weight

    def log_slope(self, p: Array, q: Array) -> Array:
        """The derivative of the weight's logarithm in the propensity index."""
        return self.a * q - self.b * p


@dataclass(frozen=True)
class Arm:
    """One mean: its sign in the effect, the model that gives its weights, and those weights."""

    name: str
    sign: float
    model: str
    tilt: Tilt


def _as_given(base: Weighting) -> Weighting:
    return base


def _always_logit(base: Weighting) -> Weighting:
    return LOGIT


@dataclass(frozen=True)
class Estimand:
    """An estimand, as the weighted means that it contrasts.

    `models` turns the ATT's weighting function into the one each propensity model needs.
    `dispensable` lists the groups whose rows may lack a counterpart in the other group.
    `groups` names the rows with t = 0 and t = 1.
    """

    name: str
    models: Mapping[str, Callable[[Weighting], Weighting]]
    arms: tuple[Arm, ...]
    target: Tilt
    dispensable: tuple[int, ...]
    groups: tuple[str, str] = ("control", "treated")


def _contrast(treated: Tilt, control: Tilt, separate: bool = False) -> tuple[Arm, Arm]:
    return (
        Arm("treated", 1.0, "treated" if separate else "all", treated),
        Arm("control", -1.0, "control" if separate else "all", control),
    )


_INVERSE = (Tilt(1, a=-1), Tilt(0, b=-1))

ESTIMANDS = {
    "ATT": Estimand("ATT", {"all": _as_given}, _contrast(Tilt(1), Tilt(0, 1, -1)), Tilt(1), (0,)),
    "ATC": Estimand("ATC", {"all": Mirrored}, _contrast(Tilt(1, -1, 1), Tilt(0)), Tilt(0), (1,)),
    "ATE": Estimand(
        "ATE",
        {"treated": Mirrored, "control": _as_given},
        _contrast(*_INVERSE, separate=True),
        Tilt(),
        (),
    ),
    "ATO": Estimand(
        "ATO", {"all": _always_logit}, _contrast(Tilt(1, b=1), Tilt(0, a=1)), Tilt(a=1, b=1), (0, 1)
    ),
    "AO": Estimand(
        "AO",
        {"all": _as_given},
        (Arm("observed", 1.0, "all", _INVERSE[1]),),
        Tilt(),
        (0,),
        ("observed", "missing"),
    ),
}
ESTIMANDS |= {"MO": ESTIMANDS["AO"], "ATET": ESTIMANDS["ATT"]}
COMBINED_ATE = Estimand("ATE", {"all": Symmetric}, _contrast(*_INVERSE), Tilt(), ())
#: The mean that the rows with t = 0 would have, were they like the others, who have no outcome.
STAND_IN = Estimand(
    "mean",
    {"all": _as_given},
    (Arm("compared", 1.0, "all", Tilt(0, 1, -1)),),
    Tilt(1),
    (0,),
    ("compared", "target"),
)


def level_mean(level: str) -> Estimand:
    """Everyone's mean under one level of a treatment: its outcome is missing on the other rows."""
    arm = Arm(level, 1.0, "all", _INVERSE[1])
    return Estimand("mean", {"all": _as_given}, (arm,), Tilt(), (0,), (level, "other"))
