"""Numbers as text."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import pandas as pd

_MOST_DECIMALS = 9
_ROUNDING = 1e-13
# Errors that differ by this factor are taken to be in different units.
_UNLIKE = 100


@dataclass(frozen=True)
class Measured:
    """A number, perhaps with its standard error. Without `places` it is in the outcome's units."""

    value: float
    se: float | None = None
    places: int | None = field(default=None, kw_only=True)

    def __str__(self) -> str:
        if self.se is None:
            return format_number(self.value)
        places = decimals_from_errors([self.se], [self.value])
        if places > _MOST_DECIMALS or not abs(self.value) < 1e9:
            return f"{self.value:.3e} ({self.se:.2e})"
        return f"{format_number(self.value, places)} ({format_number(self.se, places)})"


@dataclass(frozen=True)
class Bracketed:
    """The `ends` of a range in the outcome's units, and the `limits` of an interval for it."""

    ends: tuple[float, ...]
    limits: tuple[float, ...]


def decimals_from_errors(errors: Iterable[float], values: Iterable[float] = ()) -> int:
    """Decimal places that show three digits of the first standard error, and two of every other.

    An error that is mere rounding beside the others, or beside their `values`, counts as zero.
    """
    errors, values = list(errors), list(values)
    largest = max((abs(each) for each in errors + values if math.isfinite(each)), default=0.0)
    sizes = [math.floor(math.log10(se)) for se in errors if _ROUNDING * largest < se < math.inf]
    return max(0, 2 - sizes[0], 1 - min(sizes)) if sizes else decimals_for(values)


def decimals_by_row(errors: Iterable[float]) -> list[int]:
    """Each row's own decimal places, if no one number of them would suit all; otherwise none."""
    errors = list(errors)
    if not errors or not all(1e-7 < se < 1e7 for se in errors):
        return []
    return [decimals_from_errors([se]) for se in errors] * int(max(errors) > _UNLIKE * min(errors))


def decimals_for(values: Iterable[Any]) -> int:
    """Decimal places that show about four digits of the largest value."""
    sizes = [abs(float(v)) for v in values if isinstance(v, Real) and math.isfinite(v)]
    largest = max(sizes, default=1.0)
    return 1 if largest >= 1000 else 2 if largest >= 100 else 3 if largest >= 1 else 4


def format_number(value: Any, digits: int | None = None, *, fixed: bool | None = None) -> str:
    """Write a cell: blank if missing, and with thousands separators if it is a count.

    Given `digits`, the format is `fixed`. Otherwise a value that would lose its leading digits,
    or sprawl, switches to scientific notation.
    """
    if isinstance(value, bool) or not isinstance(value, Real):
        return "" if value is None or value is pd.NA else " ".join(str(value).splitlines())
    if isinstance(value, Integral):
        return f"{int(value):,}"
    number = float(value)
    if not math.isfinite(number):
        return "" if math.isnan(number) else str(number)
    fixed = digits is not None if fixed is None else fixed
    digits = decimals_for([number]) if digits is None else digits
    if not fixed and number != 0 and not 10.0 ** (1 - digits) <= abs(number) < 1e9:
        return f"{number:.2e}" if not 1e-3 <= abs(number) < 1e9 else f"{number:#.3g}"
    return f"{number:z.{digits}f}"


def with_separators(text: str) -> str:
    """Put thousands separators into the numbers of a cell."""
    return re.sub(r"(?<![\d.,])\d{4,}", lambda found: f"{int(found[0]):,}", text)


def format_level(alpha: float) -> str:
    """The confidence level in per cent, such as "95%"."""
    return f"{100 * (1 - alpha):g}%"


def format_pvalue(pvalue: float) -> str:
    """Three decimals, or a bound where those would all be zero."""
    return "< 0.001" if pvalue < 0.0005 else f"{pvalue:.3f}"
