"""The data of one regime."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from causalcombo.errors import DataError
from causalcombo.inputs import check_integer, check_number


@dataclass(frozen=True, eq=False, repr=False)
class Regime:
    """The samples observed under one way of assigning the treatment.

    Describe who was treated in one of three ways: `treated` with `share`; `uptake`; or neither,
    which says that nobody was. The samples need not share any person, and may differ in size.

    Parameters
    ----------
    outcomes : DataFrame or Cells
        The outcome and the covariates of a sample of the regime's whole population, treated or
        not.
    treated : DataFrame or Cells, optional
        The covariates of a sample of the people who were treated.
    share : float, optional
        The share of the regime's population that was treated, in (0, 1]. For a formula without
        covariates it needs no `treated`.
    share_n : int or math.inf, optional
        The size of the independent sample from which `share` was estimated, or ``math.inf`` if
        the share is exact. A share below 1 needs it.
    uptake : DataFrame or Cells, optional
        The covariates and the treatment or dose of a sample of the whole population. It may be
        the `outcomes` frame itself, and its rows then count as the same people.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_two_regimes(500)
    >>> cc.Regime(data.outcomes1, treated=data.treated1, share=0.84, share_n=2_000)
    Regime(outcomes, treated, share=0.84, share_n=2000)
    >>> cc.Regime(data.outcomes0, uptake=data.uptake0)
    Regime(outcomes, uptake)
    """

    outcomes: Any
    _: KW_ONLY
    treated: Any = None
    share: float | None = None
    share_n: float | None = None
    uptake: Any = None

    def __post_init__(self) -> None:
        if self.uptake is not None and (self.treated is not None or self.share is not None):
            raise DataError("Give a Regime either uptake=, or treated= with share=, not both.")
        if isinstance(self.treated, str | Real):
            raise DataError(
                f"treated= of a Regime takes a frame of treated people, not {self.treated!r}. For "
                "a treatment column, pass its frame as uptake= and name it in "
                "late_2rd(treatment=)."
            )
        if self.share is not None:
            share = check_number("share", self.share, 0, 1, open_low=True)
            object.__setattr__(self, "share", share)
        if self.treated is not None and self.share is None:
            raise DataError(
                "treated= needs share=, the share of the regime's population that was treated."
            )
        if self.share_n is None and self.share is not None and self.share < 1:
            raise DataError(
                "share= needs share_n=, which says how well it is known: the size of the sample "
                "that it was estimated from, or share_n=math.inf if it is exact."
            )
        if self.share_n is not None:
            if self.share is None:
                raise DataError("share_n= is the sample size behind share=, which is not given.")
            if not (isinstance(self.share_n, Real) and self.share_n == math.inf):
                whole = isinstance(self.share_n, float) and self.share_n % 1 == 0
                count = check_integer("share_n", int(self.share_n) if whole else self.share_n, 2)
                object.__setattr__(self, "share_n", count)

    def __repr__(self) -> str:
        frames = [name for name in ("treated", "uptake") if getattr(self, name) is not None]
        numbers = {"share": self.share, "share_n": self.share_n}
        given = [f"{name}={value}" for name, value in numbers.items() if value is not None]
        return f"Regime({', '.join(['outcomes', *frames, *given])})"
