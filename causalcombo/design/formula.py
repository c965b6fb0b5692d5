"""Cutting a formula into tokens and into its sides."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from causalcombo.design.arguments import shorten
from causalcombo.errors import DataError

MAX_LENGTH = 20_000

NAME = r"(?:[\w.]|[^\x00-\x7f\s])+"
QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_TOKEN = re.compile(
    rf"\s*(?:(?P<operator>\*\*|[~+\-*/:^()\[\]])|(?P<quoted>`[^`]+`)"
    rf"|(?P<code>{NAME}\s*\(|\{{)|(?P<name>{NAME})|(?P<other>\S))"
)
_BRACKET_OR_QUOTE = re.compile(rf"""{QUOTED}|[(){{}}\[\]`"']""", re.DOTALL)
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_HINTS = {
    "|": "Write an instrument as y ~ x + [d ~ z], and fixed effects as C(group).",
    ",": "Join terms with +.",
    "=": "Separate the sides with ~, and put a comparison inside I(...).",
    "$": "Name the column alone, in backticks if it has special characters.",
    "`": "A name in backticks needs a closing backtick.",
}


@dataclass(frozen=True)
class Token:
    """An operator, a number, the dot, a column's name, or Python code such as ``log(x)``."""

    kind: str
    text: str

    @property
    def source(self) -> str:
        return f"`{self.text}`" if self.kind == "name" and not _is_plain(self.text) else self.text

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.text in symbols


def _is_plain(name: str) -> bool:
    return bool(re.fullmatch(NAME, name)) and name != "." and not _NUMBER.fullmatch(name)


def syntax_error(formula: str, problem: str) -> DataError:
    """The error for a formula that cannot be read."""
    return DataError(f"Cannot read the formula {shorten(formula)!r}: {problem}")


def check_text(formula: Any, argument: str) -> str:
    """Require text within the length limit."""
    if not isinstance(formula, str):
        raise DataError(
            f"{argument} must be text such as 'y ~ x1 + x2', not {type(formula).__name__}."
        )
    if len(formula) > MAX_LENGTH:
        raise DataError(
            f"{argument} {shorten(formula, 40)!r} has {len(formula):,} characters, over the limit "
            f"of {MAX_LENGTH:,}. Select the columns in the frame and write '.' for them."
        )
    return formula


def tokenize(formula: str) -> list[Token]:
    """Cut a formula into tokens; a call, with all that is inside it, is one token."""
    tokens, position = [], 0
    formula = formula.rstrip()
    while match := _TOKEN.match(formula, position):
        kind = str(match.lastgroup)
        text, position = match.group(kind), match.end()
        if kind == "other":
            hint = _HINTS.get(text, "Put arithmetic inside I(...), and unusual names in backticks.")
            raise syntax_error(formula, f"{text!r} has no meaning there. {hint}")
        if kind == "code":
            position = _closing(formula, position)
            text = formula[match.start(kind) : position]
        elif kind == "quoted":
            kind, text = "name", text[1:-1]
        elif kind == "name" and not _is_plain(text):
            kind = "dot" if text == "." else "number"
        tokens.append(Token(kind, text))
    return tokens


def _closing(formula: str, position: int) -> int:
    """The position after the bracket that closes the one just before `position`."""
    depth = 1
    for match in _BRACKET_OR_QUOTE.finditer(formula, position):
        if match.group() in ("`", '"', "'"):
            raise syntax_error(formula, f"the quote {match.group()} is never closed.")
        depth += (match.group() in ("(", "[", "{")) - (match.group() in (")", "]", "}"))
        if depth == 0:
            return match.end()
    raise syntax_error(formula, "a bracket is never closed.")


@dataclass(frozen=True)
class FormulaParts:
    """``left ~ right + [treatment ~ instrument]``; all but `right` are one column or term."""

    left: str | None
    right: str
    treatment: str | None = None
    instrument: str | None = None


def parse_formula(
    formula: Any, *, brackets: bool = False, argument: str = "formula"
) -> FormulaParts:
    """Split a formula into its sides and, if `brackets` allows it, its instrument clause."""
    tokens = tokenize(check_text(formula, argument))
    treatment = instrument = None
    marks = [j for j, token in enumerate(tokens) if token.is_operator("[", "]")]
    if marks and not brackets:
        raise syntax_error(
            formula, "square brackets give an instrument, and only the formula of sce takes one."
        )
    if marks:
        tokens, treatment, instrument = _take_instrument(formula, tokens, marks)
    tildes = [j for j, token in enumerate(tokens) if token.is_operator("~")]
    if len(tildes) != 1:
        raise syntax_error(formula, "it needs exactly one ~, as in 'y ~ x1 + x2'.")
    left, right = tokens[: tildes[0]], tokens[tildes[0] + 1 :]
    if not right:
        raise syntax_error(formula, "nothing follows the ~. Write '~ 1' for no covariates.")
    if left and (len(left) > 1 or left[0].kind not in ("name", "code")):
        raise syntax_error(
            formula,
            "the left side must be one column or one term. Put arithmetic inside I(...), and a "
            "name with spaces in backticks.",
        )
    text = " ".join(token.source for token in right)
    return FormulaParts(left[0].text if left else None, text, treatment, instrument)


def _take_instrument(
    formula: str, tokens: list[Token], marks: list[int]
) -> tuple[list[Token], str, str]:
    start = marks[0]
    before, clause, after = tokens[:start], tokens[start : start + 5], tokens[start + 5 :]
    shape = [token.text if token.kind == "operator" else token.kind for token in clause]
    shape = ["name" if kind == "code" else kind for kind in shape]
    if len(marks) != 2 or shape != ["[", "name", "~", "name", "]"]:
        raise syntax_error(
            formula, "give one treatment and one instrument, as in 'y ~ x + [d ~ z]'."
        )
    depth = sum(token.is_operator("(") - token.is_operator(")") for token in before)
    added = before and before[-1].is_operator("+", "~")
    if depth or not added or (after and not after[0].is_operator("+", "-")):
        raise syntax_error(formula, "[d ~ z] must be added on its own, as in 'y ~ x + [d ~ z]'.")
    return [*before, Token("number", "1"), *after], clause[1].text, clause[3].text


def right_side(formula: Any, argument: str, left: str | None = None) -> str:
    """The terms of ``"~ x"`` or ``"x"``. A left side is accepted only if it is `left`."""
    text = check_text(formula, argument)
    has_tilde = any(token.is_operator("~") for token in tokenize(text))
    parts = parse_formula(text if has_tilde else "~" + text, argument=argument)
    if parts.left not in (None, left):
        expected = f"{left!r} or nothing" if left else "nothing"
        raise DataError(
            f"{argument} has {parts.left!r} on its left side, where it takes {expected}. Write "
            f"{argument}={shorten('~ ' + parts.right)!r}."
        )
    return parts.right
