"""The rows of a table that stand below its estimates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from causalcombo.errors import DataError
from causalcombo.inputs import choose
from causalcombo.report.formats import Bracketed, Measured, format_number
from causalcombo.report.labels import relabel

ROWS = {
    "outcome": "Outcome",
    "method": "Method",
    "nobs": "N",
    "ess": "Effective N",
    "clusters": "Clusters",
    "cov_type": "Standard error",
    "df": "Degrees of freedom",
}
#: Shown only when they are asked for.
MORE_ROWS = {
    "observed": "Outcomes observed",
    "first_stage": "First-stage F",
    "compliers": "Complier share",
    "intention_to_treat": "Intention to treat",
    "control_mean": "Control mean",
    "tsls": "TSLS",
    "anderson_rubin": "Anderson-Rubin set",
    "bounds": "Lee bounds",
    "equality": "Equal effects, p",
    "pre_trends": "Pre-trends, p",
}
#: Shown when they differ between fits that share a row, or are asked for.
MEANINGS = {"estimand": "Estimand", "treatment": "Treatment", "instrument": "Instrument"}
#: These are given the covariates, where a summary also has them without.
SHOWN_AS = {
    MORE_ROWS[key]: f"{MORE_ROWS[key]}, adjusted" for key in ("compliers", "intention_to_treat")
}
_TEXTS = ("outcome", "method", "cov_type", *MEANINGS)
_FEW_DF = 30


class Row(NamedTuple):
    """A label and its cells. The `kind` is "figures" or "spans", as in a `Look`, or empty."""

    label: str
    cells: list[str]
    kind: str


def range_text(lower: float, upper: float, places: int) -> str:
    """An interval, open at an infinite end."""
    left, right = (format_number(end, places).replace("inf", "\u221e") for end in (lower, upper))
    return f"{'(' if math.isinf(lower) else '['}{left}, {right}{')' if math.isinf(upper) else ']'}"


def fact_keys(facts: list[dict[str, Any]], rows: Any, mixed: list[str]) -> list[str]:
    if rows is None:
        # What has to be worked out from a composite's fits comes as a function, and on request.
        given = (key for key in ROWS if any(f.get(key) and not callable(f[key]) for f in facts))
        few = any(fact.get("least_df", math.inf) < _FEW_DF for fact in facts)
        return [*mixed, *(key for key in given if few or key != "df")]
    known = ROWS | MORE_ROWS | MEANINGS
    keys = [choose("rows", key, known) for key in ([rows] if isinstance(rows, str) else rows)]
    for key in keys:
        if key not in ROWS and not any(key in fact for fact in facts):
            raise DataError(f"No fit has the row {key!r}. Leave it out of rows=.")
    return keys


def fact_rows(
    facts: list[dict[str, Any]],
    keys: list[str],
    extra: Mapping[str, Sequence[Any]],
    places: list[int],
    alpha: float,
    names: Mapping[str, str],
) -> list[Row]:
    headings, lines = ROWS | MORE_ROWS | MEANINGS, []
    for key in keys:
        # A joint result has a dict, with a value for each of its fits.
        values = [fact_at(fact.get(key), alpha) for fact in facts]
        parts = [value if isinstance(value, dict) else {"": value} for value in values]
        filled = (part for own in parts for part, value in own.items() if value is not None)
        for part in dict.fromkeys(filled) or [""]:
            cells = (fact_cells(own.get(part), n) for own, n in zip(parts, places, strict=True))
            top, bottom = zip(*cells, strict=True)
            text = f"{names.get(headings[key], headings[key])}, {relabel(part, names)}"
            kind = "spans" if key in _TEXTS else "figures"
            lines.append(Row(text if part else headings[key], list(top), kind))
            lines += [Row("", list(bottom), kind)] * any(bottom)
    for label, given in extra.items():
        if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != len(facts):
            raise DataError(f"extra[{label!r}] needs one value for each of the {len(facts)} fits.")
        lines.append(Row(label, list(map(format_number, given)), ""))
    return lines


def fact_at(value: Any, alpha: float) -> Any:
    """A row that takes work, or depends on the level, comes as a function of alpha."""
    return value(alpha) if callable(value) else value


def fact_cells(value: Any, places: int) -> tuple[str, str]:
    """A fact, and any error to stand below it. What is in the outcome's units has its format."""
    if isinstance(value, Measured):
        places = places if value.places is None else value.places
        below = "" if value.se is None else f"({format_number(value.se, places)})"
        text = (
            format_number(value.value, places)
            if value.places is None
            else f"{value.value:z,.{places}f}"
        )
        return text.replace("inf", "\u221e"), below
    if isinstance(value, Bracketed):
        (least, most), (lower, upper) = value.ends, value.limits
        ends = " to ".join(format_number(end, places) for end in (least, most))
        return ends, range_text(lower, upper, places)
    if isinstance(value, list):
        return " + ".join(f"{size:,.0f}" for size in value), ""
    if isinstance(value, pd.DataFrame):
        return " or ".join(range_text(low, high, places) for low, high in value.to_numpy()), ""
    return format_number(value), ""
