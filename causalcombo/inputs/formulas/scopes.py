"""Which name in a term means what, and keeping the caller's names as they were in the fit.

In formulaic a column or variable named ``C`` hides the function, and a variable silently stands in
for a missing column.
"""

from __future__ import annotations

import builtins
import copy
import inspect
import pickle
import re
from collections import ChainMap
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import CellType, CodeType, FunctionType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from causalcombo.errors import DataError, caller_frame
from causalcombo.inputs.arguments import shorten, suggestion
from causalcombo.inputs.formulas import functions

Scope: TypeAlias = Mapping[str, Any]

_ABOUT_MISSING = re.compile(
    r"(?:^|\.)(?:is\.na|isna|isnull|isnan|notna|notnull|fillna|nan_to_num)$"
)
_AS_OPERAND = r"(?:^|[-+*/^(<>%&|!{]|[<>]=)\s*T\b|\bT\s*[-+*/^<>%]"
_ALWAYS = ("np", "pd", "TRUE", "FALSE", "Treatment", *functions.CONTRASTS)
_SENT: ContextVar[Scope | None] = ContextVar("scope", default=None)


@contextmanager
def standing_in(scope: Scope) -> Iterator[None]:
    """On a worker, where the user's line is out of reach, take its variables to be these."""
    token = _SENT.set(scope)
    try:
        yield
    finally:
        _SENT.reset(token)


def caller_scope() -> Scope:
    """The variables at the user's own line, where a formula finds functions and constants."""
    if (sent := _SENT.get()) is not None:
        return sent
    frame = caller_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class Binder:
    """Replaces a term's names by safe identifiers, and records what each one stands for.

    A called name is a formula function before it is anything else; any other name is a column
    first.
    """

    def __init__(
        self, term: str, columns: Collection[str], scope: Scope, absent: Callable[[str], DataError]
    ) -> None:
        self._term, self._frame, self._scope, self._absent = term, columns, scope, absent
        self.columns: dict[str, str] = {}
        self.builtins: dict[str, str] = {}
        self.variables: dict[str, str] = {}
        self.constants: list[str] = []
        self.notes: list[str] = []

    def column(self, name: str) -> str:
        if name not in self._frame:
            raise self._absent(name)
        return _alias(self.columns, "c", name)

    def name(self, text: str, called: bool) -> str:
        scope, from_r, text = self._scope, text.startswith("base::"), text.removeprefix("base::")
        if called and _ABOUT_MISSING.search(text):
            raise DataError(
                f"The term {shorten(self._term)!r} looks for missing values, but rows with any are "
                "dropped before terms are computed. Fill or flag them in the frame first."
            )
        if text[0] == "." and text not in self._frame:
            return text
        head, own = text.partition(".")[0], None if from_r else scope.get(text)
        yields = text in functions.YIELDING and callable(own)
        if called and text in functions.FUNCTIONS and not yields:
            if inspect.isfunction(own) and own.__module__ == scope.get("__name__"):
                self.notes.append(f"{text}() is the formula function, not yours of that name.")
            return _alias(self.builtins, "b", text)
        if not (head in ("np", "pd") and head != text and text not in self._frame):
            # The longest dotted prefix that is a column: re74.miss, or age in age.clip(0, 65).
            parts = text.split(".")
            for end in range(min(len(parts) - called, 20), 0, -1):
                name = ".".join(parts[:end])
                if name in self._frame and (name == text or hasattr(pd.Series, parts[end])):
                    return self.column(name) + text[len(name) :]
        tail = text[len(head) :]
        # R's T and F pass only as an argument's value or after ==. Elsewhere a column is missing.
        bare = text in ("T", "F") and text not in scope
        if bare and re.search(_AS_OPERAND.replace("T", text), self._term):
            raise self._absent(text)
        if head in _ALWAYS or (text in functions.CONSTANTS and text not in scope):
            return _alias(self.builtins, "b", head) + tail
        if head in scope:
            return self._variable(head, tail, called)
        if text in ("int", "float", "str", "bool") or (called and hasattr(builtins, text)):
            return text
        if not called:
            raise self._absent(text)
        instead = functions.INSTEAD.get(text.rpartition(":")[2])
        hint = f" {instead}" if instead else suggestion(text, functions.FUNCTIONS)
        raise DataError(
            f"The term {shorten(self._term)!r} calls {shorten(text)}(), which is neither a formula "
            f"function nor one of yours.{hint}"
        )

    def _variable(self, name: str, tail: str, called: bool) -> str:
        """A function or constant of the caller's; data must come from the frame."""
        value = self._scope[name]
        self.constants += [name + tail] * (not called)
        if not (callable(value) or inspect.ismodule(value)):
            # A short array is a constant, such as knots; one of full length is refused later.
            if hasattr(value, "columns") or isinstance(value, pd.Series):
                raise DataError(
                    f"{self._absent(name + tail)} Your variable {name} is not used in its place: "
                    "add what you need to the frame as a column."
                )
            if not called:
                self.notes.append(f"{name} is your variable, {shorten(repr(value), 40)}.")
        return _alias(self.variables, "v", name) + tail


def _alias(table: dict[str, str], prefix: str, name: str) -> str:
    alias = next((a for a, known in table.items() if known == name), f"_{prefix}{len(table)}")
    table[alias] = name
    return alias


class Captured(dict[str, Any]):
    """The caller's values by name. Plain pickle would store a notebook's function by its name."""

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _restore, (cloudpickle.dumps(dict(self)),)


def _restore(content: bytes) -> Captured:
    return Captured(pickle.loads(content))


def frozen(value: Any, module: Any, done: dict[int, Any]) -> Any:
    """Copy a container, or a function of `module` with the variables that it reads."""
    if isinstance(value, list | dict | set | np.ndarray):
        return copy.copy(value)
    if not inspect.isfunction(value) or value.__module__ != module:
        return value
    if id(value) not in done:
        cells = tuple(CellType() for _ in value.__closure__ or ())
        names = {"__name__": module, "__builtins__": builtins}
        twin = done[id(value)] = FunctionType(
            value.__code__, names, None, value.__defaults__, cells
        )
        twin.__kwdefaults__ = value.__kwdefaults__
        for name in {"__package__", *_names(value.__code__)} & value.__globals__.keys():
            names[name] = frozen(value.__globals__[name], module, done)
        for cell, original in zip(cells, value.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that has no value yet
                cell.cell_contents = frozen(original.cell_contents, module, done)
        twin.__dict__.update(value.__dict__)
    return done[id(value)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
