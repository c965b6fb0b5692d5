"""Cutting a formula into tokens and into its sides.

formulaic's own tokenizer ends ``I(g == "a)")`` at the quoted bracket, and its parser reads every
call as Python, so ``I(k %in% 1:3)`` fails there. It is handed these tokens instead.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

from causalcombo.errors import DataError
from causalcombo.inputs.arguments import shorten

MAX_LENGTH = 20_000

NAME = r"(?:[\w.]|[^\x00-\x7f\s])+"
#: The functions that declare a factor, as a pattern.
DECLARES = r"(?:C|factor|as\.factor)"
QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_TOKEN = re.compile(
    rf"\s*(?:(?P<operator>\*\*|%in%|[~+\-*/:^()\[\]|])|`(?P<quoted>[^`]+)`"
    rf"|(?P<code>(?:\w+::)?{NAME}\s*\(|\{{)|(?P<name>{NAME})|(?P<other>\S))"
)
_BRACKET_OR_QUOTE = re.compile(rf"""{QUOTED}|[(){{}}\[\]`"']""", re.DOTALL)
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_HINTS = {
    ",": "Join terms with +.",
    "=": "Separate the sides with ~, and put a comparison inside I(...).",
    "$": "Name the column alone, in backticks if it has special characters.",
    "`": "A name in backticks needs a closing backtick.",
}
_CLAUSE = "give one treatment and its instruments, as in 'y ~ x + [d ~ z1 + z2]'."
_ONE_TREATMENT = (
    "sce takes one treatment, since with several the coefficients are no averages of anyone's "
    "effects. Give one, as in 'y ~ x + [d ~ z1 + z2]'."
)
_FACTORS = "only factors can follow |, as in '| court + year' or '| court^year'."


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
    """``left ~ right + [treatment ~ instruments] | absorbed``.

    The `left` and the `treatment` are one column or term, and so is the `instrument`, if the
    `instruments` are no more than that. The others are formulas' right sides.
    """

    left: str | None
    right: str
    treatment: str | None = None
    instrument: str | None = None
    instruments: str | None = None
    absorbed: str | None = None


def _written(tokens: list[Token]) -> str:
    return " ".join(token.source for token in tokens)


def _cut(tokens: list[Token], kind: str) -> list[list[Token]]:
    """The pieces between the tokens of one kind."""
    edges = [-1, *(j for j, token in enumerate(tokens) if token.kind == kind), len(tokens)]
    return [tokens[start + 1 : end] for start, end in pairwise(edges)]


def parse_formula(
    formula: Any, *, brackets: bool = False, named: bool = False, argument: str = "formula"
) -> FormulaParts:
    """Split a formula into its sides and, if `brackets` allows it, its instruments and factors.

    The instruments are in brackets, or last as in fixest, unless they are `named` elsewhere.
    """
    tokens, *bars = _cut(tokenize(check_text(formula, argument)), "|")

    def require(condition: Any, problem: str) -> None:
        if not condition:
            raise syntax_error(formula, problem)

    require(brackets or not bars, "'|' has no meaning there. Write fixed effects as C(group).")
    require(all(bars), "nothing follows a |.")
    require(
        not any("[n~" in shape(bar) for bar in bars),
        "put [d ~ z] before the |, as in 'y ~ x + [d ~ z] | group', or write that as C(group).",
    )
    clause = bars.pop() if bars and "~" in shape(bars[-1]) else None
    if re.search(r"[\[\]]", shape(tokens)):
        require(
            brackets, "square brackets give an instrument, and only the formula of sce takes one."
        )
        before, *rest = re.split(r"\[[^\[\]]*\]", shape(tokens))
        require(clause is None and len(rest) < 2, _ONE_TREATMENT)
        require(rest and not re.search(r"[\[\]]", before + rest[0]), _CLAUSE)
        alone = before.endswith(("+", "~")) and rest[0][:1] in "+-"
        require(
            alone and before.count("(") == before.count(")"),
            "[d ~ z] must be added on its own, as in 'y ~ x + [d ~ z]'.",
        )
        place = slice(len(before), len(tokens) - len(rest[0]))
        clause, tokens[place] = tokens[place][1:-1], tokenize("1")
    left, *right = _cut(tokens, "~")
    require(len(right) == 1, "it needs exactly one ~, as in 'y ~ x1 + x2'.")
    require(right[0], "nothing follows the ~. Write '~ 1' for no covariates.")
    require(
        shape(left) in ("", "n", "c"),
        "the left side must be one column or one term. Put arithmetic inside I(...), and a name "
        "with spaces in backticks.",
    )
    require(not bars or clause or named, _respelt(left, right[0], bars))
    require(len(bars) < 2, "it takes one | for absorbed factors, as in 'y ~ x + [d ~ z] | f + g'.")
    require(not any(re.search(r"[\[\]~.]", shape(bar)) for bar in bars), _FACTORS)
    absorbed = next((_written(bar) for bar in bars if _written(bar) not in ("0", "1")), None)
    parts = FormulaParts(left[0].text if left else None, _written(right[0]), absorbed=absorbed)
    if clause is None:
        return parts
    require(not re.match(r"[nc](\+[nc])+~", shape(clause)), _ONE_TREATMENT)
    require(re.fullmatch(r"[nc]~[^~.]*[nc][^~.]*", shape(clause)), _CLAUSE)
    single = clause[2].text if len(clause) == 3 else None
    return replace(
        parts, treatment=clause[0].text, instrument=single, instruments=_written(clause[2:])
    )


def _respelt(left: list[Token], right: list[Token], bars: list[list[Token]]) -> str:
    """What to write for ivreg's ``y ~ d + x | z + x`` and ``y ~ x | d | z``."""
    x, *others = ([_written(term) for term in _cut(side, "+")] for side in (right, *bars))
    d, z = [*others, [], []][:2]
    if len(others) == 1:
        x, d, z = (
            [t for t in x if t in d],
            [t for t in x if t not in d],
            [t for t in d if t not in x],
        )
    ours = "y ~ x + [d ~ z]"
    if len(d) == 1 and z and not re.search(r"(^| )[.~]", " ".join(z)):
        ours = f"{_written(left)} ~ " + " + ".join([*x, f"[{d[0]} ~ {' + '.join(z)}]"])
    return (
        "it names no instrument, as what follows | are factors to absorb. For ivreg's spelling, "
        f"write {ours!r}."
    )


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
