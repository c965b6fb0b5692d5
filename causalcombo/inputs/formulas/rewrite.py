"""Rewriting a term's code, so that it means what it does in R.

formulaic runs a call as plain Python: ``^`` is XOR, ``&`` binds tighter than ``>``, ``True + True``
is ``True``, and ``%in%`` or ``na.rm=`` is a syntax error.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Callable, Mapping

from causalcombo.errors import DataError
from causalcombo.inputs.formulas import functions
from causalcombo.inputs.formulas.parsing import NAME, QUOTED

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_END = rf"(?:-?{_NUMBER}L?|[^\W\d]\w*(?![\w(.]))"
_FLAGS = r"raw|intercept|center|scale|right|labels|drop|names|ordered|na\.rm|include\.lowest"
# These come first, since they span names. A colon in [...] or {...} stays Python's.
_PHRASE = re.compile(
    rf"{QUOTED}|\[[^\[\]]*\]|\{{[^{{}}]*\}}|\b(?:splines|stats|base)::(?P<package>)"
    rf"|\b(?P<flag>{_FLAGS})\s*=\s*(?P<truth>[TF])(?=\s*[,)])"
    rf"|(?<![\w.)])(?P<start>{_END})\s*:\s*(?P<end>{_END})",
    re.DOTALL,
)
_PIECE = re.compile(
    rf"(?P<lookup>\bQ\(\s*(?:{QUOTED})\s*\))|(?P<quoted>{QUOTED})|(?P<number>{_NUMBER})L?(?![\w.])"
    rf"|(?P<name>(?:\w+::)?{NAME})(?=\s*(?P<after>\(|=(?!=))?)"
    r"|(?P<symbol>%(?:in|o|x|nin|like|between|/)?%|&&?|\|\|?|!=?|\^|\s+)",
    re.DOTALL,
)
# Swapping the text, not the parsed operator, is what gives each of these R's precedence.
# Python has no level for R's %...% operators, so they are marked for `_Regrouper`.
_SYMBOLS = {"^": "**", "!": " not ", "!=": "!=", "&": " and ", "&&": " and ", "|": " or "}
_SYMBOLS |= {"||": " or ", "%in%": " @ _r_in @ ", "%%": " @ _r_modulo @ ", "%/%": " @ _r_divide @ "}
_GRAMMAR = ("in", "not", "and", "or", "if", "else", "for", "True", "False", "None")


def parse(text: str, column: Callable[[str], str], name: Callable[[str, bool], str]) -> ast.AST:
    """A term's syntax tree. `column` and `name` give the identifiers for quoted and bare names."""

    def phrase(found: re.Match[str]) -> str:
        if found["flag"]:
            return f"{found['flag']}={found['truth'] == 'T'}"
        if found["start"]:
            return f" base::seq({found['start']}, {found['end']})"
        return found[0] if found["package"] is None else "base::"

    def piece(found: re.Match[str]) -> str:
        text = found[0]
        if found["symbol"]:
            return _SYMBOLS.get(text, " ")
        if found["lookup"] or text[0] == "`":
            return column(text[2:-1].strip()[1:-1] if found["lookup"] else text[1:-1])
        if not found["name"] or text in _GRAMMAR:
            return found["number"] or text
        if found["after"] == "=":
            return text.replace(".", "_") + "_" * keyword.iskeyword(text)
        return name(text, found["after"] == "(")

    text = _PHRASE.sub(phrase, text[1:-1] if text[0] + text[-1] == "{}" else text)
    return _Regrouper().visit(ast.parse(_PIECE.sub(piece, text).strip(), mode="eval").body)


class _Regrouper(ast.NodeTransformer):
    """Turns ``a * b @ _r_modulo @ c`` into ``a * (b % c)``: in R, %% binds tighter than *."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        node.left, node.right = self.visit(node.left), self.visit(node.right)
        marked = node.left
        name = getattr(marked.right, "id", "") if isinstance(marked, ast.BinOp) else ""
        if not isinstance(marked, ast.BinOp) or not name.startswith("_r_"):
            return node

        def apply(operand: ast.expr) -> ast.expr:
            if name == "_r_in":
                return ast.Compare(operand, [ast.In()], [node.right])
            operator = ast.Mod() if name == "_r_modulo" else ast.FloorDiv()
            return ast.BinOp(operand, operator, node.right)

        left = marked.left
        # A product in brackets starts later than the expression that it opens.
        bare = left.col_offset == node.col_offset
        if bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
            return ast.copy_location(ast.BinOp(left.left, left.op, apply(left.right)), node)
        return ast.copy_location(apply(left), node)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(f"_{name}", ast.Load()), list(arguments), [])


class Rewriter(ast.NodeTransformer):
    """Makes operators work row by row on numbers, and gives each call a place to keep state."""

    def __init__(self, columns: Mapping[str, str], builtins: Mapping[str, str]) -> None:
        self.columns, self.builtins = columns, builtins
        self.needs: dict[str, tuple[str, bool]] = {}
        self.calls = 0
        #: Whether the term runs code of which nothing is known, such as a method.
        self.foreign = False

    def keep_logical(self, node: ast.AST) -> ast.AST:
        """Mark the columns that the term hands on unchanged. Other code gets 0 and 1 for a bool."""
        if isinstance(node, ast.Name) and node.id in self.columns:
            node.id += "__logical"
        elif isinstance(node, ast.Call):
            passes = self.builtins.get(getattr(node.func, "id", "")) in ("I", "ifelse")
            for argument in node.args if passes else ():
                self.keep_logical(argument)
        return node

    def generic_visit(self, node: ast.AST) -> ast.AST:
        self.foreign |= isinstance(node, ast.Attribute | ast.Subscript | ast.comprehension)
        return super().generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        alias, _, form = node.id.partition("__")
        if alias in self.columns:
            self.needs[node.id] = (self.columns[alias], form == "labels")
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        call = node.value
        if isinstance(call, ast.Call) and not any(isinstance(n, ast.List) for n in ast.walk(call)):
            name = self.builtins.get(getattr(call.func, "id", ""))
            if name in ("c", "quantile", "range", "seq", "unique"):
                raise DataError(
                    f"{name}(...)[...] would count from 1 in R and from 0 in Python. Ask for the "
                    "value itself, as in quantile(x, 0.25) or max(x)."
                )
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = self.builtins.get(getattr(node.func, "id", ""))
        for argument in node.args[: None if name == "interaction" else 1]:
            if name in functions.LABELLERS and getattr(argument, "id", "") in self.columns:
                argument.id += "__labels"  # type: ignore[attr-defined]
        self.generic_visit(node)
        self.calls += 1
        if name not in functions.FUNCTIONS:
            self.foreign = True
            return _call("remember", ast.Constant(self.calls), node)
        place = ast.parse(f"_memory.setdefault({self.calls}, {{}})", mode="eval").body
        arguments = [ast.Constant(name), place, *node.args]
        return ast.Call(ast.Name("_call", ast.Load()), arguments, node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.Pow):
            return _call("power", left, right)
        if isinstance(node.op, ast.FloorDiv | ast.Mod):
            return _call(type(node.op).__name__, _call("number", left), _call("number", right))
        # The result of arithmetic is already a number, and a long sum must not nest calls.
        if not isinstance(left, ast.BinOp):
            left = _call("number", left)
        return ast.BinOp(left, node.op, _call("number", right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("Not", operand)
        return ast.UnaryOp(node.op, _call("number", operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return _call(type(node.op).__name__, *map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests = [
            _call("compare", ast.Constant(type(op).__name__), left, right)
            for op, left, right in zip(node.ops, sides, sides[1:], strict=False)
        ]
        return tests[0] if len(tests) == 1 else _call("And", *tests)
