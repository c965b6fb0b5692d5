"""Has formulaic parse a right side, multiply it out into terms, and fill their matrix.

Import this module on first use: formulaic adds a sixth to the time of ``import causalcombo``.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.parser import DefaultOperatorResolver, types
from formulaic.parser.algos import tokens_to_ast

from causalcombo.engine.linalg import Array
from causalcombo.inputs.arguments import shorten
from causalcombo.inputs.formulas.parsing import QUOTED, Token, shape, syntax_error, tokenize
from causalcombo.inputs.frames.columns import MAX_COLUMNS, too_many_columns

_MOST_PRODUCTS = 50_000
_DEEPEST = 50
_INTERCEPT = types.Term([])
_OPERATORS = dict(DefaultOperatorResolver().operator_table)
_CROSS = _OPERATORS[":"][0].to_terms
# formulaic's %in% adds its right side as a term, and binds as loosely as *. R's does neither.
_OPERATORS["%"] = [
    types.Operator(
        "%",
        arity=2,
        precedence=250,
        associativity="left",
        to_terms=lambda inner, outer: _CROSS(
            inner, [types.Term(factor for term in outer for factor in term.factors)]
        ),
    )
]
_NO_INTERCEPT = (
    "every model here has an intercept, so that results do not depend on the origin of a "
    "variable. Remove the '0' or '- 1'."
)
#: Shapes of a formula that cannot be right; {} is the token at the end of the match.
_MISTAKES = {
    r"[nc#.)][nc#.(]": "{!r} is out of place. Join terms with +; a name with spaces needs `.",
    r"[~\[\]]|\^#\^": "{!r} is out of place.",
    r"\^(?!#)": "the power of a sum must be a whole number.",
    r"(?:^|[-+*/:%(])[*/:%^)]|[*/:%][-+]": "a term is missing before {!r}.",
    r"[-+*/:%]$": "a term is missing at the end.",
}


class _Operand(types.Token):
    """A token that stands for the given terms."""

    def __init__(self, terms: Sequence[Any]) -> None:
        super().__init__("operand", kind="name")
        self.terms = types.OrderedSet(terms)

    def to_terms(self, *, context: Any = None) -> Any:
        return self.terms


@lru_cache(maxsize=32)
def expand(formula: str, dot: tuple[str, ...]) -> tuple[list[tuple[Token, ...]], list[Token]]:
    """The terms besides the intercept, main effects first, and every factor that is mentioned.

    `dot` holds the columns that ``.`` stands for.
    """
    resolver = _Resolver(formula)
    mentioned: dict[str, Token] = {}

    def term(token: Token) -> Any:
        # In code, spaces and ^ against ** make no difference.
        plain = re.sub(rf"({QUOTED})|\s+|(\^)", lambda m: m[1] or "**" * bool(m[2]), token.text)
        key = token.kind + (plain if token.kind == "c" else token.text)
        mentioned.setdefault(key, token)
        return types.Term([types.Factor(key)])

    stream: list[Any] = []
    for j, token in enumerate(resolver.tokens):
        if token.kind in "nc.":
            named = [Token("n", name, name) for name in dot] if token.kind == "." else [token]
            stream.append(_Operand([term(each) for each in named]))
        elif token.kind == "#":
            stream.append(_Operand([_INTERCEPT]))
        elif token.kind in "+-" and stream and stream[-1].token in "+-":
            stream[-1].token = "+" if stream[-1].token == token.kind else "-"
        else:
            kind = "context" if token.kind in "()" else "operator"
            stream.append(types.Token(token.kind, kind=kind, source_start=j))
    if len(mentioned) > 2 * MAX_COLUMNS:
        raise too_many_columns(formula, "more than that")
    terms = resolver.bounded(tokens_to_ast(stream, resolver).to_terms(), formula)
    named_terms = [tuple(mentioned[factor.expr] for factor in term.factors) for term in terms]
    return sorted(filter(None, named_terms), key=len), list(mentioned.values())


class _Resolver:
    """formulaic's operators for one formula, with our messages and a bound on their work."""

    def __init__(self, formula: str) -> None:
        self.formula, self.tokens = formula, tokenize(formula)
        kinds = shape(self.tokens)
        depths = list(accumulate((kind == "(") - (kind == ")") for kind in kinds))
        outer = (kind in "+-" and not depth for kind, depth in zip(kinds, depths, strict=True))
        #: A + wherever one summand of the formula ends, so that a message can quote it.
        self.signs = "".join("+" if sign else " " for sign in outer) + "+"
        for pattern, problem in _MISTAKES.items():
            if found := re.search(pattern, kinds):
                raise syntax_error(
                    formula, problem.format(shorten(self.tokens[found.end() - 1].text))
                )
        if depths[-1] or min(depths) < 0:
            raise syntax_error(formula, "a bracket is never closed, or never opened.")
        if max(depths) > _DEEPEST:
            raise syntax_error(formula, f"its brackets nest more than {_DEEPEST} deep.")
        for found in re.finditer(r"(?<!\^)#", kinds):
            if (text := self.tokens[found.start()].text) != "1":
                problem = f"the number {shorten(text)} is no term. Put arithmetic inside I(...)."
                raise syntax_error(formula, _NO_INTERCEPT if text == "0" else problem)

    def resolve(self, token: Any) -> Iterator[tuple[Any, list[Any]]]:
        operators = list(map(copy, _OPERATORS[token.token]))
        for operator, plain in zip(operators, _OPERATORS[token.token], strict=True):
            operator.to_terms = partial(self.apply, plain, token.source_start)
        yield token, operators

    def apply(self, operator: Any, position: int, *sides: Any, context: Any) -> Any:
        if operator.symbol == "-" and _INTERCEPT in sides[-1]:
            raise syntax_error(self.formula, _NO_INTERCEPT)
        if operator.symbol == "+" and len(sides) == 2:
            # In place: formulaic copies the sum at every +, which takes a second for 2,500 terms.
            sides[0].values.update(sides[1].values)
            return sides[0]
        if operator.symbol in "+-":
            return operator.to_terms(*sides)
        start, end = self.signs.rfind("+", 0, position) + 1, self.signs.find("+", position)
        text = "".join(token.source for token in self.tokens[start:end])
        if operator.symbol == "^":
            return self.power(sides[0], self.tokens[position + 1].text, text)
        if operator.symbol == "/" and not sides[0]:
            return sides[1]
        return self.product(operator.to_terms, sides[0], sides[1], text)

    def power(self, base: Any, order: str, text: str) -> Any:
        """One order at a time: formulaic takes ``(a + ... + j)**10`` through 10**10 products."""
        if not re.fullmatch(r"[1-9][0-9]{0,5}", order):
            raise syntax_error(self.formula, "the power of a sum must be a whole number.")
        if len(base) == 1 and order != "1":
            # R would read age^2 as age, which is never what its writer meant.
            term = ":".join(factor.expr[1:] for factor in next(iter(base)).factors) + "^" + order
            raise syntax_error(
                self.formula, f"outside a call, {term} crosses a term with itself. Write I({term})."
            )
        total = base
        for _ in range(min(int(order), len(base)) - 1):
            total = self.product(_CROSS, total, base, text)
        return total

    def product(self, multiply: Any, left: Any, right: Any, text: str) -> Any:
        if len(left) * len(right) > _MOST_PRODUCTS:
            raise too_many_columns(text, f"{len(left) * len(right):,} products to count")
        return self.bounded(multiply(left, right), text)

    def bounded(self, terms: Any, text: str) -> Any:
        if len(terms) > MAX_COLUMNS:
            raise too_many_columns(text, "more than that")
        return terms


def fill(terms: Sequence[Sequence[str]], factors: Mapping[str, Sequence[Array]], n: int) -> Array:
    """The intercept, and each term's products of its factors' columns, the last one fastest."""
    if all(len(term) == 1 for term in terms):
        # Nothing to multiply. formulaic would take a fifth of a logit's time on the LaLonde data,
        # and a second copy of the matrix, to put these side by side.
        return np.array([np.ones(n), *(column for (key,) in terms for column in factors[key])]).T
    # formulaic varies the first factor fastest, and a table of its columns is in Fortran order.
    formula = [types.Term([types.Factor("1", eval_method="literal")])] + [
        types.Term(types.Factor(key, eval_method="lookup") for key in reversed(term))
        for term in terms
    ]
    spec = ModelSpec(
        formula=SimpleFormula(formula, _ordering="none"), ensure_full_rank=False, na_action="ignore"
    )
    context = {key: dict(enumerate(columns)) for key, columns in factors.items()}
    matrix = PandasMaterializer(pd.DataFrame(np.empty((n, 0))), context).get_model_matrix(spec)
    return np.require(matrix.to_numpy(dtype=float), requirements=["F", "W"])
