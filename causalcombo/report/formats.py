"""Numbers as text, and text made safe for HTML, LaTeX and Markdown."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import pandas as pd

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\textasciigrave{}",
    # After a row's closing \\, a bare [ or * would be read as its argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\u2264": r"$\le$",
    "\u2265": r"$\ge$",
    "\u2212": "$-$",
}
_STARRED_NUMBER = re.compile(r"([(\[]?)(-?)([0-9][0-9,.]*(?:e[+-][0-9]+)?[)\]]?)(\**)")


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


def escape_latex(text: str) -> str:
    """Make text literal in LaTeX."""
    return "".join(_LATEX.get(char, char) for char in text)


def latex_cell(text: str) -> str:
    """Like `escape_latex`, with a true minus sign and raised stars on a number."""
    if not (match := _STARRED_NUMBER.fullmatch(text)):
        return escape_latex(text)
    bracket, minus, digits, stars = match.groups()
    raised = f"$^{{{stars}}}$" if stars else ""
    return escape_latex(bracket) + "$-$" * len(minus) + escape_latex(digits) + raised


def escape_markdown(text: str) -> str:
    """Make text literal in a Markdown table."""
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", text)
