"""Code inside a formula: R's spellings, which name means what, and evaluation."""

from __future__ import annotations

import ast
import builtins
import copy
import inspect
import keyword
import pickle
import re
import warnings
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from causalcombo.design import functions
from causalcombo.design.arguments import shorten, suggestion
from causalcombo.design.columns import Column
from causalcombo.design.formula import NAME, QUOTED
from causalcombo.design.rewrite import Regrouper, Rewriter
from causalcombo.errors import CausalComboError, DataError, caller_frame

Scope: TypeAlias = Mapping[str, Any]
#: A column's name, and whether it is wanted as labels even if it holds numbers.
Need: TypeAlias = tuple[str, bool]

_PIECE = re.compile(
    rf"(?P<lookup>\bQ\(\s*(?:{QUOTED})\s*\))|(?P<quoted>{QUOTED})"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))"
    rf"|(?P<name>{NAME})(?=\s*(?P<after>\(|=(?!=))?)|(?P<symbol>%in%|%%|%/%|&&?|\|\|?|!=?|\^|\s+)",
    re.DOTALL,
)
# Swapping the text, not the parsed operator, is what gives each of these R's precedence.
# Python has no level for R's %...% operators, so they are marked for `Regrouper`.
_SYMBOLS = {"^": "**", "!": " not ", "!=": "!="}
_SYMBOLS |= {"%in%": " @ _r_in @ ", "%%": " @ _r_modulo @ ", "%/%": " @ _r_divide @ "}
_SYMBOLS |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_ABOUT_MISSING = re.compile(
    r"(?:^|\.)(?:is\.na|isna|isnull|isnan|notna|notnull|fillna|nan_to_num)$"
)


def caller_scope() -> Scope:
    """The variables at the user's own line, where a formula finds functions and constants."""
    frame = caller_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class Expression:
    """A term such as ``log(x + 1)``, bound to columns, formula functions and the caller's names.

    A called name is a formula function before it is anything else; any other name is a column
    first. What the caller's scope supplies is captured, so that the term can be evaluated again
    on new data or after pickling.
    """

    def __init__(
        self, text: str, columns: Collection[str], scope: Scope, absent: Callable[[str], DataError]
    ) -> None:
        self.text = text
        self.notes: list[str] = []
        self._columns: dict[str, str] = {}
        self._builtins: dict[str, str] = {}
        self._captured: dict[str, Any] = {}
        self._state: dict[int, Any] = {}
        borrowed: list[str] = []

        def bind(piece: re.Match[str]) -> str:
            return self._bind(piece, columns, scope, absent, borrowed)

        source = _PIECE.sub(bind, text[1:-1] if text[0] + text[-1] == "{}" else text)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(source.strip(), mode="eval")
            rewriter = Rewriter(self._columns, self._builtins)
            self._source = ast.unparse(rewriter.visit(Regrouper().visit(tree)))
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            reason = error.msg if isinstance(error, SyntaxError) else "it is too long or malformed"
            raise DataError(f"Cannot read the term {shorten(text)!r}: {reason}.") from None
        self._needs = rewriter.needs
        if not self._needs:
            raise (
                absent(borrowed[0])
                if borrowed
                else DataError(f"The term {shorten(text)!r} uses no column of the data.")
            )

    @property
    def needs(self) -> list[Need]:
        return list(self._needs.values())

    def _bind(
        self,
        piece: re.Match[str],
        columns: Collection[str],
        scope: Scope,
        absent: Callable[[str], DataError],
        borrowed: list[str],
    ) -> str:
        """Replace a name by a safe identifier, or an R operator by Python's."""
        text = piece.group()
        if piece["symbol"]:
            return _SYMBOLS.get(text, " ")
        if piece["lookup"] or text[0] == "`":
            name = text[2:-1].strip()[1:-1] if piece["lookup"] else text[1:-1]
            if name not in columns:
                raise absent(name)
            return self._alias(self._columns, "c", name)
        if not piece["name"] or piece["after"] == "=":
            return text
        called = piece["after"] == "("
        if called and _ABOUT_MISSING.search(text):
            raise DataError(
                f"The term {shorten(self.text)!r} looks for missing values, but rows with any are "
                "dropped before terms are computed. Fill or flag them in the frame first."
            )
        grammar = ("in", "not", "and", "or", "if", "else", "for", "True", "False", "None")
        if (text[0] == "." and text not in columns) or text in grammar:
            return text
        head = text.partition(".")[0]
        if called and text in functions.FUNCTIONS:
            own = scope.get(text)
            if inspect.isfunction(own) and own.__module__ == scope.get("__name__"):
                self.notes.append(f"{text}() is the formula function, not yours of that name.")
            return self._alias(self._builtins, "b", text)
        if not (head in functions.MODULES and head != text and text not in columns):
            # The longest dotted prefix that is a column: re74.miss, or age in age.clip(0, 65).
            parts = text.split(".")
            for end in range(min(len(parts) - called, 20), 0, -1):
                name = ".".join(parts[:end])
                if name in columns and (name == text or hasattr(pd.Series, parts[end])):
                    return self._alias(self._columns, "c", name) + text[len(name) :]
        tail = text[len(head) :]
        if head in (*functions.MODULES, *functions.CONTRASTS, "Treatment", "TRUE", "FALSE"):
            return self._alias(self._builtins, "b", head) + tail
        if head in scope:
            self._capture(head, scope[head], tail, called, absent, borrowed)
            return "_v" + str(list(self._captured).index(head)) + tail
        if text in functions.CONSTANTS:
            return self._alias(self._builtins, "b", text)
        if text in ("int", "float", "str", "bool") or (called and hasattr(builtins, text)):
            return text
        if called and not keyword.iskeyword(text):
            raise DataError(
                f"The term {shorten(self.text)!r} calls {shorten(text)}(), which is neither a "
                f"formula function nor one of yours.{suggestion(text, functions.FUNCTIONS)}"
            )
        raise absent(text)

    def _capture(
        self,
        name: str,
        value: Any,
        tail: str,
        called: bool,
        absent: Callable[[str], DataError],
        borrowed: list[str],
    ) -> None:
        """Keep a function or constant of the caller's; data must come from the frame."""
        if not called:
            borrowed.append(name + tail)
        if not (callable(value) or inspect.ismodule(value)):
            # A short array is a constant, such as knots; `evaluate` refuses one of full length.
            if hasattr(value, "columns") or isinstance(value, pd.Series):
                raise DataError(
                    f"{absent(name + tail)} Your variable {name} is not used in its place: "
                    "add what you need to the frame as a column."
                )
            if isinstance(value, list | dict | set | np.ndarray):
                value = copy.copy(value)
            if not called:
                self.notes.append(f"{name} is your variable, {shorten(repr(value), 40)}.")
        self._captured[name] = value

    @staticmethod
    def _alias(table: dict[str, str], prefix: str, name: str) -> str:
        alias = next((a for a, known in table.items() if known == name), f"_{prefix}{len(table)}")
        table[alias] = name
        return alias

    def evaluate(self, columns: Mapping[Need, Column], *, learn: bool) -> Any:
        """Compute the term; with `learn`, also fix what it takes from the data as a whole."""
        values = {
            # A copy, since a function of the caller's might write to its argument.
            alias: pd.Series(columns[need], name=need[0], copy=True)
            for alias, need in self._needs.items()
        }
        n = len(next(iter(values.values())))
        for name, value in self._captured.items() if learn else ():
            sized = isinstance(value, list | tuple) or (
                isinstance(value, np.ndarray) and value.ndim
            )
            if sized and len(value) >= n:
                raise DataError(
                    f"There is no column {name!r}, and your variable of that name, with "
                    f"{len(value):,} values, is not used in its place. Add it to the frame."
                )
        state = self._state if learn else copy.deepcopy(self._state)

        def remember(key: int, value: Any) -> Any:
            # A mean or a quantile belongs to the fitting data, like the state of a transform.
            return state.setdefault(key, value) if np.isscalar(value) else value

        names = {
            **values,
            **{alias: functions.builtin(name) for alias, name in self._builtins.items()},
            **{f"_v{j}": value for j, value in enumerate(self._captured.values())},
            **{f"_{name}": function for name, function in functions.OPERATORS.items()},
            "_remember": remember,
            "_memory": state,
        }
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                return eval(self._source, names)
        except CausalComboError:
            raise
        except Exception as error:
            raise DataError(
                f"The term {shorten(self.text)!r} cannot be computed: {shorten(str(error), 200)}"
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        # Plain pickle stores a function by name, and a notebook's names do not outlive it.
        return self.__dict__ | {"_captured": cloudpickle.dumps(self._captured)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _captured=pickle.loads(state["_captured"]))
