"""Checks of keyword arguments, and the small pieces that messages are made of."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Rational, Real
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError

#: With so many draws, chance moves a standard error by less than a thousandth.
MOST_DRAWS = 1_000_000
MOST_DIGITS = 100
MOST_SIMULATED = 100_000_000
_MOST_JOBS = 1024
_LARGEST = 10**308


def shorten(text: str, width: int = 70) -> str:
    """Cut a long name or term down for a message."""
    return text if len(text) <= width else text[: width - 3] + "..."


def whole_names(names: Iterable[str]) -> re.Pattern[str]:
    """Matches any of the names, the longest first, where it is no part of a longer name."""
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.compile(rf"(?<![\w.])(?:{choices})(?![\w.])")


def mentions(text: str, name: str) -> bool:
    """Whether a formula or a column's heading has this name in it."""
    return bool(whole_names([name]).search(text))


def listing(items: Iterable[str], most: int = 6) -> str:
    """Join the first few items, and count the rest."""
    items = list(items)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(shorten, items[:most])) + rest


def rows_text(count: int) -> str:
    """'1 row' or '1,200 rows'."""
    return f"{count:,} row" + ("" if count == 1 else "s")


def suggestion(name: str, options: Iterable[str]) -> str:
    """The sentence that offers the nearest option, or nothing when none is near."""
    folded = {option.strip().casefold(): option for option in options}
    near = get_close_matches(name.strip().casefold()[:200], folded, n=1, cutoff=0.6)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def choose(argument: str, value: Any, options: Iterable[str]) -> str:
    """Return the option that `value` names, in any letter case."""
    options = list(options)
    for option in options:
        if isinstance(value, str) and value.casefold() == option.casefold():
            return option
    raise DataError(
        f"{argument} must be one of {', '.join(map(repr, options))}, not {shorten(repr(value))}."
        + suggestion(str(value), options)
    )


def check_flag(argument: str, value: Any) -> bool:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{argument} must be True or False, not {shorten(repr(value))}.")
    return bool(value)


def check_integer(argument: str, value: Any, low: int, high: float = math.inf) -> int:
    """Require a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise DataError(
            f"{argument} must be a whole number of at least {low}, not {shorten(repr(value))}."
        )
    if int(value) > high:
        raise DataError(f"{argument} can be at most {high:,}, not {shorten(f'{value:,}')}.")
    return int(value)


def check_number(
    argument: str,
    value: Any,
    low: float,
    high: float = math.inf,
    *,
    open_low: bool = False,
    open_high: bool = False,
) -> float:
    """Require a finite number between `low` and `high`."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if isinstance(value, Rational) and abs(int(value.numerator)) > _LARGEST * int(
        value.denominator
    ):
        raise DataError(f"{argument} is too large to compute with: it is beyond 1e308.")
    number = float(value) if real else math.nan
    above = number > low if open_low else number >= low
    below = number < high if open_high else number <= high
    if not (math.isfinite(number) and above and below):
        close = ")" if open_high or math.isinf(high) else "]"
        interval = f"{'(' if open_low else '['}{low:g}, {high:g}{close}"
        raise DataError(f"{argument} must be a number in {interval}, not {shorten(repr(value))}.")
    return number


def finite_numbers(value: Any) -> Array | None:
    """One finite number or a list of them, as an array; None for anything else."""
    try:
        numbers = np.atleast_1d(np.array(value, dtype=float))
    except (TypeError, ValueError):
        return None
    return numbers if numbers.ndim == 1 and len(numbers) and np.isfinite(numbers).all() else None


def check_alpha(value: Any) -> float:
    """Require one minus a confidence level."""
    return check_number("alpha", value, 0, 1, open_low=True, open_high=True)


def check_resampling(n_boot: Any, seed: Any, n_jobs: Any, progress: Any) -> dict[str, Any]:
    """Check the keywords common to all estimators, and return them as `bootstrap` takes them."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise DataError(
            f"n_jobs must be None, a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    return {
        "n_boot": check_integer("n_boot", n_boot, 2, MOST_DRAWS),
        "seed": check_integer("seed", seed, 0),
        "n_jobs": None
        if n_jobs is None
        else check_integer("n_jobs", int(n_jobs), -_MOST_JOBS, _MOST_JOBS),
        "progress": None if progress is None else check_flag("progress", progress),
    }
