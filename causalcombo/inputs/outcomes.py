"""Several outcomes in one call: a list, a dict, a frame, or ``cbind(y1, y2)``."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError
from causalcombo.inputs.formulas.parsing import NAME, QUOTED

MOST_OUTCOMES = 200
_CBIND = re.compile(r"\s*cbind\s*\(")
_PUNCTUATION = re.compile(rf"{QUOTED}|[(){{}}\[\],]")
_NAMED = re.compile(rf"\s*(?:({NAME}|{QUOTED})\s*=(?!=))?\s*(.*?)\s*", re.DOTALL)
_DOT = re.compile(rf"{QUOTED}|(?<![\w.)\]`])(\.)(?![\w.])")


def _cbind(text: Any) -> tuple[list[tuple[str, str]], str] | None:
    """If a text starts with ``cbind(...)``, each argument after its name, and the rest."""
    if not isinstance(text, str) or not (start := _CBIND.match(text)):
        return None
    depth, cuts = 1, [start.end()]
    for mark in _PUNCTUATION.finditer(text, start.end()):
        depth += (mark[0] in ("(", "[", "{")) - (mark[0] in (")", "]", "}"))
        if depth == 0 or (depth == 1 and mark[0] == ","):
            cuts.append(mark.end())
        if depth == 0:
            parts = (_NAMED.fullmatch(text[a : b - 1]) for a, b in pairwise(cuts))
            pairs = [(part[1] or part[2], part[2]) for part in parts if part]
            if not all(term for _, term in pairs):
                raise DataError(f"{text[: mark.end()].strip()} lacks an outcome between commas.")
            return [(_bare(name), term) for name, term in pairs], text[mark.end() :]
    return None


def _bare(name: str) -> str:
    return name[1:-1] if re.fullmatch(QUOTED, name) else name


def _by_name(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, outcome in pairs:
        if str(name) in found:
            raise DataError(f"Two outcomes are both called {str(name)!r}. Drop or rename one.")
        if len(found) == MOST_OUTCOMES:
            raise DataError(f"One call takes up to {MOST_OUTCOMES} outcomes.")
        found[str(name)] = outcome
    if not found:
        raise DataError("The list of outcomes is empty. For the design alone, leave outcome= out.")
    return found


def in_formula(formula: Any) -> tuple[dict[str, str], str] | None:
    """The terms of a left side ``cbind(...)`` by name, and the rest of the formula."""
    if (found := _cbind(formula)) is None or not found[1].lstrip().startswith("~"):
        return None
    return _by_name((name, _one_term(term)) for name, term in found[0]), found[1]


def _one_term(term: str) -> str:
    """A left side is a name or a call, and any other arithmetic needs ``I()``."""
    if re.fullmatch(QUOTED, term):
        return f"`{term[1:-1]}`"
    depth, outside = 0, ""
    for piece in re.findall(rf"{QUOTED}|.", term, re.DOTALL):
        depth += piece == "("
        outside += piece * (depth == 0)
        depth -= piece == ")"
    plain = re.fullmatch(rf"(\w+::)?{NAME}\s*", outside) and not term.startswith("(")
    return term if plain else f"I({term})"


def in_argument(outcome: Any) -> dict[str, Any] | None:
    """The outcomes of ``outcome=`` by name; None if it is one, as a list of numbers is."""
    if (found := _cbind(outcome)) is not None and not found[1].strip():
        return _by_name((name, _bare(term)) for name, term in found[0])
    if isinstance(outcome, Mapping):
        return _by_name(outcome.items())
    if isinstance(outcome, pd.DataFrame):
        return _by_name(outcome.items()) if outcome.shape[1] > 1 else None
    if not isinstance(outcome, list | tuple | pd.Index) or isinstance(outcome, pd.MultiIndex):
        return None
    if any(not isinstance(own, str) and np.ndim(own) == 0 for own in outcome[: MOST_OUTCOMES + 1]):
        return None
    names = (own if isinstance(own, str) else getattr(own, "name", None) for own in outcome)
    return _by_name(
        (f"outcome{j}" if name in (None, "") else name, own)
        for j, (name, own) in enumerate(zip(names, outcome, strict=True), start=1)
    )


def has_dot(formula: Any) -> bool:
    """Whether it is a formula with a dot for the other columns."""
    return isinstance(formula, str) and any(found[1] for found in _DOT.finditer(formula))


def without(formula: str, columns: Iterable[str]) -> str:
    """The formula with a dot that does not stand for these columns."""
    others = "".join(f" - `{name}`" for name in columns)
    return _DOT.sub(lambda found: f"(.{others})" if found[1] else found[0], formula)
