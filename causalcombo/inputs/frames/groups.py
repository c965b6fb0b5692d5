"""The groups of rows that ``by=`` marks out."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import CausalComboError, DataError
from causalcombo.inputs.arguments import listing, rows_text
from causalcombo.inputs.cells.table import read_people
from causalcombo.inputs.formulas.gaps import read_missing
from causalcombo.inputs.formulas.scopes import Scope
from causalcombo.inputs.frames.columns import read_labels
from causalcombo.inputs.frames.libraries import as_frame, column_names
from causalcombo.inputs.frames.roles import Variable, lists_variables
from causalcombo.inputs.frames.spellings import check_exact, check_spellings

MOST_GROUPS = 200
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_BRACKETED = re.compile(r"[(\[{][^()\[\]{}]*[)\]}]")
_ONE_TERM = re.compile(r"\s*[^\W\d][\w.]*\s*")
T = TypeVar("T")


class Shared:
    """Work that is the same for every group, and so is done for the first that asks."""

    def __init__(self) -> None:
        # Its warnings are about all the data, and must not carry that group's name.
        self._context = copy_context()
        self._made: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._made:
            try:
                self._made[key] = self._context.copy().run(make)
            except CausalComboError as error:
                self._made[key] = error
        if isinstance(found := self._made[key], CausalComboError):
            raise found
        return cast(T, found)


@dataclass(frozen=True, eq=False)
class Group:
    """The rows in which the per-row arguments `by`, together called `name`, have this `label`."""

    by: Sequence[Any]
    name: str
    label: Hashable
    shared: Shared

    def __str__(self) -> str:
        return f"{self.name} = {self.label}"


def once(group: Group | None, key: Hashable, make: Callable[[], T]) -> T:
    """What `make` gives, made only once for all the groups of one call."""
    return make() if group is None else group.shared.once(key, make)


def unlabelled(variables: Sequence[Variable]) -> Array:
    """Mark the rows that are in no group."""
    return np.asarray(np.any([variable.missing for variable in variables], axis=0))


def split(variables: Sequence[Variable]) -> dict[Hashable, Array]:
    """Each group's rows, in the order of a factor's levels; the first variable varies slowest."""
    known = ~unlabelled(variables)
    if not known.any():
        return {}
    codes = np.zeros(int(known.sum()), dtype=np.int64)
    levels: list[tuple[Any, ...]] = [()]
    for variable in variables:
        values = variable.labels(~variable.missing)
        check_exact(values, variable.name)
        logical = pd.api.types.infer_dtype(values) == "boolean"
        column = read_labels(values, variable.name)
        labels = list(map(bool, column.categories) if logical else column.categories)
        check_spellings(column.remove_unused_categories().categories.tolist(), variable.name)
        crossed = codes * len(labels) + column.codes[known[~variable.missing]]
        codes, found = pd.factorize(crossed, sort=True)
        if len(found) > MOST_GROUPS:
            raise _too_many(len(found), variables)
        levels = [(*levels[code // len(labels)], labels[code % len(labels)]) for code in found]
    names = [".".join(map(str, level)) if level[1:] else level[0] for level in levels]
    if len(set(names)) < len(names):
        names = [", ".join(map(repr, level)) for level in levels]
    rows = np.flatnonzero(known)[np.argsort(codes.astype(np.uint8), kind="stable")]
    return dict(zip(names, np.split(rows, np.bincount(codes).cumsum()[:-1]), strict=True))


def _name(variables: Sequence[Variable]) -> str:
    return ":".join(variable.name for variable in variables)


def _too_many(count: int, variables: Sequence[Variable]) -> DataError:
    return DataError(
        f"by={_name(variables)!r} makes {'at least ' * (len(variables) > 1)}{count:,} groups, over "
        f"the limit of {MOST_GROUPS}. For a measurement, bin it, as in "
        f"by='cut({variables[0].name}, 3)'."
    )


def _crossed(by: Any, frame: pd.DataFrame) -> list[Any]:
    """The variables in a list, or in terms that ``+``, ``*`` or ``:`` join as in a formula."""
    if isinstance(by, pd.DataFrame):
        return [column for _, column in by.items()]
    if isinstance(by, list | tuple) and (len(by) == 1 or lists_variables(by, frame)):
        return [part for item in by for part in _crossed(item, frame)]
    if not isinstance(by, str) or by in column_names(frame):
        return [by]
    outline, count = _QUOTED.sub(lambda found: "x" * len(found[0]), by), 1
    while count:
        outline, count = _BRACKETED.subn(lambda found: "x" * len(found[0]), outline)
    pieces = re.split(r"[+*:]", outline)
    # With a number or another operator, as in 2 * p + q or p + q > 1, it is arithmetic.
    if not all(map(_ONE_TERM.fullmatch, pieces)):
        return [by]
    ends = np.cumsum([len(piece) + 1 for piece in pieces]) - 1
    terms = [by[end - len(piece) : end].strip() for end, piece in zip(ends, pieces, strict=True)]
    return [t[1:-1] if re.fullmatch("`[^`]+`", t) else t for t in terms] if terms[1:] else [by]


def find_groups(
    by: Any, frames: Mapping[str, Any], scope: Scope, missing: Any
) -> tuple[list[Group], list[str]]:
    """The groups in any of the frames, and notes on them."""
    found: dict[Hashable, None] = {}
    notes = []
    for label, data in frames.items():
        frame, people = as_frame(data, label, [by]), read_people(data)
        parts = _crossed(by, frame)
        if len(frames) > 1 and not all(isinstance(p, str) and p in frame.columns for p in parts):
            # A term that learns, such as cut(), would mark out other groups in each sample.
            raise DataError(f"With several samples, by= must name a column that {label} has too.")
        variables = [Variable(p, "by", frame, label, scope, raw=True, people=people) for p in parts]
        if count := people.count(gaps := unlabelled(variables)):
            where = f"{rows_text(count)} of {label}"
            lacking = listing(v.name for v in variables if people.count(v.missing))
            if count == people.behind(gaps) or read_missing(missing) == "raise":
                raise DataError(f"{lacking!r} is missing in {where}. Give them a group.")
            notes.append(f"Dropped {where} in which {lacking} is missing.")
        found |= dict.fromkeys(split(variables))
    if len(found) > MOST_GROUPS:
        raise _too_many(len(found), variables)
    name, shared = _name(variables), Shared()
    check_spellings(list(found), name)
    return [Group(parts, name, label, shared) for label in found], notes
