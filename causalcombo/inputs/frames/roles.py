"""Outcomes, treatments, weights, clusters and strata: names, terms, arrays or Series."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import rows_text, shorten
from causalcombo.inputs.cuts import tied
from causalcombo.inputs.formulas.categories import Categories, uncoded
from causalcombo.inputs.formulas.expressions import Expression, Need
from causalcombo.inputs.formulas.parsing import check_text
from causalcombo.inputs.formulas.scopes import Scope
from causalcombo.inputs.frames.columns import (
    Column,
    check_finite,
    factorize,
    is_missing,
    read_labels,
    read_together,
    read_values,
    require_numbers,
)
from causalcombo.inputs.frames.libraries import as_frame
from causalcombo.inputs.frames.lookup import align, get_column, unknown_column
from causalcombo.inputs.frames.spellings import check_exact, check_labels, check_spellings

#: The roles whose values are the ids of groups of rows.
GROUPS = ("cluster", "cluster2", "strata", "blocks")
OF_SAMPLING = frozenset({"weights", *GROUPS})
OF_THE_EFFECT = frozenset({"outcome", "event", "competing", "treatment", "instrument"})
_NOUNS = {"strata": "stratum", "blocks": "block"}


class Variable:
    """One per-row argument of one frame. With `raw`, its values are labels and stay as given.

    The frame's rows stand for `people`.
    """

    def __init__(
        self,
        given: Any,
        role: str,
        frame: pd.DataFrame,
        label: str,
        scope: Scope,
        *,
        raw: bool,
        people: People = ONE_EACH,
        meets_a_cut: bool = False,
    ) -> None:
        self.role, self.raw, self._people = role, raw, people
        self.notes: list[str] = []
        self._expression: Expression | None = None
        self._frame = frame
        self._inputs: dict[Need, Column] = {}
        # A cell without people has no values.
        empty = False if people.one_each else people.each(len(frame)) == 0
        given = one_variable(given, role, frame)
        if isinstance(given, str) and given not in frame.columns:
            absent = partial(unknown_column, frame, label=label)
            if not re.search(r"[(`{+\-*/<>=^!~&|%]", check_text(given, role)):
                raise absent(given)
            expression = Expression(given, frame.columns, scope, absent, meets_a_cut)
            self.name, self.notes, self._expression = given, expression.notes, expression
            for name, labels in expression.needs:
                reader = read_labels if labels else read_values
                self._inputs[name, labels] = reader(get_column(frame, name, label), name)
                check_labels(self._inputs[name, labels], name)
                if labels:
                    check_exact(frame[name], name)
            self.columns = {name for name, _ in expression.needs}
            if role in GROUPS and len(self.columns) > 1:
                both = "For two-way clustering, pass a list of two. " * role.startswith("cluster")
                raise DataError(
                    f"{role.rstrip('2')}={given!r} would do arithmetic on the ids. {both}For one "
                    "group per combination, make a column with groupby([...]).ngroup()."
                )
            self.missing = empty | np.any([is_missing(c) for c in self._inputs.values()], axis=0)
            return
        named = isinstance(given, str)
        self._series = (
            get_column(frame, given, label) if named else align(given, frame, role, label)
        )
        self.name = self._series.name if isinstance(self._series.name, str) else role
        self.columns = {given} if named else set()
        if raw and not pd.api.types.is_numeric_dtype(self._series):
            self.missing = empty | is_missing(read_labels(self._series, self.name))
        else:
            self._values = read_values(self._series, self.name)
            self.missing = empty | is_missing(self._values)

    def source_columns(self) -> set[str]:
        """The frame's columns behind the variable, even when it was passed by value."""
        if self.columns:
            return self.columns
        head = list(map(str, self._series.iloc[:5]))
        # Arithmetic keeps a Series' name, so the name also finds the source of earnings / 1000.
        return {self._series.name} & set(self._frame.columns) | {
            name
            for name, column in self._frame.items()
            if list(map(str, column.iloc[:5])) == head
            and np.array_equal(factorize(column)[0], factorize(self._series)[0])
        }

    @property
    def by_value(self) -> pd.Series | None:
        """The values, if they were not given as a column's name or as a term."""
        return None if self.columns or self._expression else self._series

    def _compute(self, kept: Array) -> Any:
        assert self._expression is not None
        inputs = {need: column[kept] for need, column in self._inputs.items()}
        value = self._expression.learn(inputs, self._people.take(kept), whole=bool(kept.all()))
        if getattr(value, "ndim", 1) != 1:
            raise DataError(f"The {self.role} {shorten(self.name)!r} must be a single column.")
        return value

    def numbers(self, kept: Array) -> Array:
        """Finite float64 values on the kept rows, with NaN where the variable is missing."""
        known = kept & ~self.missing
        values = np.full(int(kept.sum()), np.nan)
        if known.any():
            column = self._values[known] if self._expression is None else self._compute(known)
            column = column.labels if isinstance(column, Categories) else column
            numbers = require_numbers(column, self.name, self.role)
            check_finite(numbers, self.name)
            values[known[kept]] = numbers
        return values

    def labels(self, kept: Array) -> pd.Series:
        """The values on the kept rows, as they were given.

        A reference level that a term sets is in the Series' ``attrs["reference"]``, and
        ``attrs["listed"]`` says that it set their order.
        """
        if self._expression is None:
            return self._series if kept.all() else self._series[kept]
        value = self._compute(kept)
        series = pd.Series(uncoded(value))
        if isinstance(value, Categories) and (reference := value.reference(self.name)) is not None:
            series.attrs["reference"] = reference
        series.attrs["listed"] = isinstance(value, Categories) and value.listed
        if (absent := int(series.isna().sum())) > 0:
            raise DataError(f"The {self.role} {self.name!r} has no value in {rows_text(absent)}.")
        return series


def read_weights(variable: Variable, kept: Array) -> Array:
    """Non-negative weights on the kept rows."""
    weights = variable.numbers(kept)
    if (negative := int((weights < 0).sum())) > 0:
        raise DataError(
            f"The weights {variable.name!r} are negative in {rows_text(negative)}. Weights must be "
            "zero or more; if that value means missing, replace it with NaN."
        )
    return weights


def split_clusters(given: Any, frame: pd.DataFrame) -> dict[str, Any]:
    """`cluster=` as its one or two variables, by role."""
    parts = [given]
    if isinstance(given, list | tuple):
        if lists_variables(given, frame):
            parts = list(given)
    elif not hasattr(type(given), "compute") and len(getattr(given, "shape", ())) == 2:
        if isinstance(given, np.ndarray):
            parts = list(given.T)
        else:
            columns = [column for _, column in as_frame(given, "cluster").items()]
            # Only pandas has an index to align on; other frames go by position.
            by_position = not isinstance(given, pd.DataFrame) and len(given) == len(frame)
            parts = [c.set_axis(frame.index) if by_position else c for c in columns]
    if not 1 <= len(parts) <= 2 or (len(parts) == 2 and any(part is None for part in parts)):
        count = sum(part is not None for part in parts)
        raise DataError(
            f"cluster takes one variable, or two for two-way clustering, but lists {count:,}"
            f"{' and None' if count < len(parts) else ''}. Of nested ones, pass only the coarsest."
        )
    return dict(zip(("cluster", "cluster2"), parts, strict=False))


def one_variable(given: Any, role: str, frame: pd.DataFrame) -> Any:
    """Refuse a list of variables where one is wanted, with the remedy for that role."""
    if not isinstance(given, list | tuple) or not lists_variables(given, frame):
        return given
    if len(given) == 1:
        return given[0]
    names = [item for item in given if isinstance(item, str)]
    shown = repr(names) if len(names) == len(given) else "[...]"
    if role in GROUPS:
        one = _NOUNS.get(role, "cluster")
        remedy = f"For a {one} of each combination, make a column: data.groupby({shown}).ngroup()."
    else:
        remedy = "Name one column, or a term made of several."
    raise DataError(f"{role}= takes one variable, but lists {len(given):,}. {remedy}")


def lists_variables(items: Sequence[Any], frame: pd.DataFrame) -> bool:
    """Tell a list of names or arrays from a list that holds each row's id."""
    if len(items) == len(frame):
        return len(items) <= 2 and not any(map(pd.api.types.is_scalar, items))
    return any(
        len(items) <= 2 or item in frame.columns
        if isinstance(item, str)
        else hasattr(item, "__len__") and (len(items) <= 2 or len(item) == len(frame))
        for item in items[:10]
    )


def group_codes(parts: Mapping[int, pd.Series], name: str) -> tuple[dict[int, Array], pd.Index]:
    """Number clusters or strata from 0, alike in every sample, and give the id of each code."""
    series: Sequence[pd.Series] = list(parts.values())
    for part in series:
        check_exact(part, name)
    if len({part.dtype for part in series}) == 1 and pd.api.types.is_numeric_dtype(series[0]):
        codes, ids = factorize(pd.concat(series, ignore_index=True) if series[1:] else series[0])
        if ids.dtype.kind == "f":
            merged, ids = pd.factorize(tied(np.asarray(ids, dtype=float)))
            codes = merged[codes]
    else:
        labels = [np.asarray(part, dtype=object) for part in read_together(series, name)]
        codes, ids = pd.factorize(np.concatenate(labels))
        check_spellings(ids.tolist(), name)
    edges = np.cumsum([len(part) for part in series])[:-1]
    split = dict(zip(parts, np.split(codes, edges), strict=True))
    return split, pd.Index(ids, name=name, tupleize_cols=False)
