"""Rewriting a term's syntax tree, so that its operators mean what they do in R."""

from __future__ import annotations

import ast
from collections.abc import Mapping

from causalcombo.design import functions


class Regrouper(ast.NodeTransformer):
    """Turns ``a * b @ _r_modulo @ c`` into ``a * (b % c)``: in R, %% binds tighter than *."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        node.left, node.right = self.visit(node.left), self.visit(node.right)
        marked = node.left
        if not isinstance(marked, ast.BinOp) or not getattr(marked.right, "id", "").startswith(
            "_r_"
        ):
            return node

        def apply(operand: ast.expr) -> ast.expr:
            name = getattr(marked.right, "id", "")
            if name == "_r_in":
                return ast.Compare(operand, [ast.In()], [node.right])
            return ast.BinOp(
                operand, ast.Mod() if name == "_r_modulo" else ast.FloorDiv(), node.right
            )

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

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.columns:
            self.needs[node.id] = (self.columns[node.id], False)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = self.builtins.get(getattr(node.func, "id", ""))
        first = getattr(node.args[0], "id", "") if node.args else ""
        if name in functions.LABELLERS and first in self.columns:
            self.needs[f"{first}_labels"] = (self.columns[first], True)
            node.args[0] = ast.Name(f"{first}_labels", ast.Load())
        self.generic_visit(node)
        self.calls += 1
        if name not in functions.LEARNERS:
            return _call("remember", ast.Constant(self.calls), node)
        place = ast.parse(f"_memory.setdefault({self.calls}, {{}})", mode="eval").body
        node.keywords.append(ast.keyword("_state", place))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.Pow):
            return _call("power", left, right)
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
