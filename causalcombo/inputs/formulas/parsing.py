"""Cutting a formula into tokens and into its sides.

formulaic's own tokenizer ends ``I(g == "a)")`` at the quoted bracket, and its parser reads every
call as Python, so ``I(k %in% 1:3)`` fails there. It is handed these tokens instead.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from causalcombo.errors import DataError
from causalcombo.inputs.arguments import shorten

MAX_LENGTH = 20_000

NAME = r"(?:[\w.]|[^\x00-\x7f\s])+"
QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_TOKEN = re.compile(
    rf"\s*(?:(?P<operator>\*\*|%in%|[~+\-*/:^()\[\]])|`(?P<quoted>[^`]+)`"
    rf"|(?P<code>(?:\w+::)?{NAME}\s*\(|\{{)|(?P<name>{NAME})|(?P<other>\S))"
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


class Token(NamedTuple):
    """A piece of a formula, as written in `source`, and without backticks in `text`.

    `kind` is one character, so that patterns can be matched against a formula's `shape`: "n" for
    a column's name, "c" for code such as ``log(x)``, "#" for a number, or else the symbol.
    """

    kind: str
    text: str
    source: str


def shape(tokens: list[Token]) -> str:
    """The kinds of the tokens, such as ``"n~n+c"``."""
    return "".join(token.kind for token in tokens)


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
        group = str(match.lastgroup)
        text, position = match[group], match.end()
        if group == "other":
            hint = _HINTS.get(text, "Put arithmetic inside I(...), and unusual names in backticks.")
            raise syntax_error(formula, f"{text!r} has no meaning there. {hint}")
        kind = "." if text == "." else "#" if _NUMBER.fullmatch(text) else "n"
        if group == "code":
            position = _closing(formula, position)
            kind, text = "c", formula[match.start(group) : position]
        elif group == "operator":
            kind = "^" if text == "**" else text[0]
        if group == "quoted" and not (kind == "n" and re.fullmatch(NAME, text)):
            tokens.append(Token("n", text, f"`{text}`"))
        else:
            tokens.append(Token(kind, text, text))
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

    def require(condition: Any, problem: str) -> None:
        if not condition:
            raise syntax_error(formula, problem)

    if re.search(r"[\[\]]", shape(tokens)):
        require(
            brackets, "square brackets give an instrument, and only the formula of sce takes one."
        )
        before, *rest = re.split(r"\[[nc]~[nc]\]", shape(tokens))
        require(
            len(rest) == 1 and not re.search(r"[\[\]]", before + rest[0]),
            "give one treatment and one instrument, as in 'y ~ x + [d ~ z]'.",
        )
        alone = before.endswith(("+", "~")) and rest[0][:1] in "+-"
        require(
            alone and before.count("(") == before.count(")"),
            "[d ~ z] must be added on its own, as in 'y ~ x + [d ~ z]'.",
        )
        treatment, instrument = tokens[len(before) + 1].text, tokens[len(before) + 3].text
        tokens[len(before) : len(before) + 5] = tokenize("1")
    left, *right = shape(tokens).split("~")
    require(len(right) == 1, "it needs exactly one ~, as in 'y ~ x1 + x2'.")
    require(right[0], "nothing follows the ~. Write '~ 1' for no covariates.")
    require(
        left in ("", "n", "c"),
        "the left side must be one column or one term. Put arithmetic inside I(...), and a name "
        "with spaces in backticks.",
    )
    text = " ".join(token.source for token in tokens[len(left) + 1 :])
    return FormulaParts(tokens[0].text if left else None, text, treatment, instrument)


def right_side(formula: Any, argument: str, left: str | None = None) -> str:
    """The terms of ``"~ x"`` or ``"x"``. A left side is accepted only if it is `left`."""
    has_tilde = "~" in shape(tokenize(check_text(formula, argument)))
    parts = parse_formula(formula if has_tilde else "~" + formula, argument=argument)
    if parts.left not in (None, left):
        expected = f"{left!r} or nothing" if left else "nothing"
        raise DataError(
            f"{argument} has {parts.left!r} on its left side, where it takes {expected}. Write "
            f"{argument}={shorten('~ ' + parts.right)!r}."
        )
    return parts.right
