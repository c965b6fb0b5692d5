"""Multiplying a formula's right side out into terms, within a budget.

formulaic expands ``(a + ... + j)**10`` through 10**10 products before anything can be counted,
so the size limits need an expansion that can stop. The tests compare the two on random formulas.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from causalcombo.design.arguments import shorten
from causalcombo.design.columns import MAX_COLUMNS, too_many_columns
from causalcombo.design.formula import QUOTED, Token, syntax_error, tokenize
from causalcombo.errors import DataError

Term: TypeAlias = tuple[Token, ...]
_Terms: TypeAlias = dict[frozenset[int], tuple[int, ...]]

_MOST_PRODUCTS = 200_000
_DEEPEST = 50
_NO_INTERCEPT = (
    "every model here has an intercept, so that results do not depend on the origin of a "
    "variable. Remove the '0' or '- 1'."
)


def expand(formula: str, dot: Sequence[str]) -> tuple[list[Term], list[Token]]:
    """The terms besides the intercept, main effects first, and every factor that is mentioned.

    `dot` holds the columns that ``.`` stands for.
    """
    reader = _Reader(formula, dot)
    terms = reader.sum(depth=0)
    if (extra := reader.peek()) is not None:
        hint = "" if extra.kind == "operator" else " Join terms with +; a name with spaces needs `."
        raise syntax_error(formula, f"{shorten(extra.text)!r} is out of place.{hint}")
    ordered = sorted((term for term in terms.values() if term), key=len)
    return [tuple(reader.factors[j] for j in term) for term in ordered], reader.factors


def _spelling(token: Token) -> tuple[str, str]:
    """What makes two factors the same: spaces in code, and ^ against **, do not count."""
    if token.kind == "name":
        return token.kind, token.text
    return token.kind, re.sub(
        rf"({QUOTED})|\s+|(\^)", lambda m: m.group(1) or ("**" if m.group(2) else ""), token.text
    )


class _Reader:
    """Recursive descent over ``+ -``, then ``* /``, then ``:``, then ``** ^``, as in R."""

    def __init__(self, formula: str, dot: Sequence[str]) -> None:
        self.formula, self.dot = formula, dot
        self.tokens = tokenize(formula)
        self.position = self.products = 0
        self.factors: list[Token] = []
        self.numbers: dict[tuple[str, str], int] = {}

    def peek(self) -> Token | None:
        return self.tokens[self.position] if self.position < len(self.tokens) else None

    def take(self, *symbols: str) -> str | None:
        token = self.peek()
        if token is None or not token.is_operator(*symbols):
            return None
        self.position += 1
        return token.text

    def sum(self, depth: int) -> _Terms:
        if depth > _DEEPEST:
            raise syntax_error(self.formula, f"its brackets nest more than {_DEEPEST} deep.")
        total: _Terms = {}
        start = self.position
        while True:
            subtract = False
            while sign := self.take("+", "-"):
                subtract ^= sign == "-"
            terms = self.product(depth)
            if not subtract:
                self.add(total, terms.values(), start)
            elif frozenset() in terms:
                raise syntax_error(self.formula, _NO_INTERCEPT)
            else:
                for key in terms:
                    total.pop(key, None)
            if (token := self.peek()) is None or not token.is_operator("+", "-"):
                return total

    def product(self, depth: int) -> _Terms:
        start = self.position
        left = self.interaction(depth)
        while operator := self.take("*", "/"):
            right = self.interaction(depth)
            if operator == "*":
                new = [*right.values(), *self.cross(left.values(), right, start).values()]
            else:
                parents = tuple(dict.fromkeys(j for term in left.values() for j in term))
                new = list(self.cross([parents], right, start).values())
            self.add(left, new, start)
        return left

    def interaction(self, depth: int) -> _Terms:
        start = self.position
        left = self.power(depth)
        while self.take(":"):
            left = self.cross(left.values(), self.power(depth), start)
        return left

    def power(self, depth: int) -> _Terms:
        start = self.position
        total = base = self.atom(depth)
        if not self.take("**", "^"):
            return base
        order = self.peek()
        if order is None or not re.fullmatch(r"[1-9][0-9]{0,5}", order.source):
            raise syntax_error(self.formula, "the power of a sum must be a whole number.")
        if len(base) == 1 and order.text != "1":
            # R would read age^2 as age, which is never what its writer meant.
            term = "".join(token.source for token in self.tokens[start : self.position + 1])
            raise syntax_error(
                self.formula, f"outside a call, {term} crosses a term with itself. Write I({term})."
            )
        self.position += 1
        for _ in range(int(order.text) - 1):
            total, before = self.cross(total.values(), base, start), len(total)
            if len(total) == before:
                break
        return total

    def atom(self, depth: int) -> _Terms:
        if self.take("("):
            terms = self.sum(depth + 1)
            if not self.take(")"):
                raise syntax_error(self.formula, "a bracket is never closed, or a + is missing.")
            return terms
        token = self.peek()
        if token is None or token.kind == "operator":
            where = "at the end" if token is None else f"before {token.text!r}"
            raise syntax_error(self.formula, f"a term is missing {where}.")
        self.position += 1
        if token.kind == "number":
            if token.text == "1":
                return {frozenset(): ()}
            problem = f"the number {shorten(token.text)} is no term. Put arithmetic inside I(...)."
            raise syntax_error(self.formula, _NO_INTERCEPT if token.text == "0" else problem)
        tokens = [Token("name", name) for name in self.dot] if token.kind == "dot" else [token]
        return self.add({}, ((self.number(each),) for each in tokens), self.position - 1)

    def number(self, token: Token) -> int:
        number = self.numbers.setdefault(_spelling(token), len(self.factors))
        if number == len(self.factors):
            self.factors.append(token)
        return number

    def cross(self, left: Iterable[tuple[int, ...]], right: _Terms, start: int) -> _Terms:
        pairs = (tuple(dict.fromkeys(a + b)) for a in left for b in right.values())
        return self.add({}, pairs, start)

    def add(self, total: _Terms, terms: Iterable[tuple[int, ...]], start: int) -> _Terms:
        for term in terms:
            total.setdefault(frozenset(term), term)
            self.products += 1 + len(term) // 8
            if len(total) > MAX_COLUMNS or self.products > _MOST_PRODUCTS:
                text = "".join(token.source for token in self.tokens[start : self.position])
                if len(total) > MAX_COLUMNS:
                    raise too_many_columns(text, "more than that")
                raise DataError(
                    f"The term {shorten(text)} multiplies out to more than {_MOST_PRODUCTS:,} "
                    "products. Use fewer interactions."
                )
        return total
