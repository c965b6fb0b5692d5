"""Outcomes, treatments, weights and clusters, given as a name, a term, an array or a Series."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.design.arguments import rows_text, shorten
from causalcombo.design.columns import (
    Column,
    check_finite,
    is_missing,
    near_twins,
    read_labels,
    read_values,
    require_numbers,
)
from causalcombo.design.expressions import Expression, Need, Scope
from causalcombo.design.factors import Factor
from causalcombo.design.formula import check_text
from causalcombo.design.frames import align, get_column, unknown_column
from causalcombo.design.functions import Categories
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, warn


class Variable:
    """One per-row argument of one frame. With `raw`, its values are labels and stay as given."""

    def __init__(
        self, given: Any, role: str, frame: pd.DataFrame, label: str, scope: Scope, *, raw: bool
    ) -> None:
        self.role, self.raw = role, raw
        self.notes: list[str] = []
        self._factor: Factor | None = None
        self._frame = frame
        self._inputs: dict[Need, Column] = {}
        if isinstance(given, str) and given not in frame.columns:
            absent = partial(unknown_column, frame, label=label)
            if not re.search(r"[(`{+\-*/<>=^]", check_text(given, role)):
                raise absent(given)
            expression = Expression(given, frame.columns, scope, absent)
            self.name, self.notes, self._factor = given, expression.notes, Factor(given, expression)
            for name, labels in expression.needs:
                reader = read_labels if labels else read_values
                self._inputs[name, labels] = reader(get_column(frame, name, label), name)
            self.columns = {name for name, _ in expression.needs}
            if role == "cluster" and len(self.columns) > 1:
                raise DataError(
                    f"cluster={given!r} would do arithmetic on the ids. There is no multi-way "
                    "clustering: name one column, or make one with groupby([...]).ngroup()."
                )
            self.missing = np.any([is_missing(column) for column in self._inputs.values()], axis=0)
            return
        named = isinstance(given, str)
        self._series = (
            get_column(frame, given, label) if named else align(given, frame, role, label)
        )
        self.name = self._series.name if isinstance(self._series.name, str) else role
        self.columns = {given} if named else set()
        if raw and not pd.api.types.is_numeric_dtype(self._series):
            self.missing = is_missing(read_labels(self._series, self.name))
        else:
            self._values = read_values(self._series, self.name)
            self.missing = is_missing(self._values)

    def source_columns(self) -> set[str]:
        """The frame's columns behind the variable, even when it was passed by value."""
        if self.columns:
            return self.columns
        head = self._series.iloc[:5].astype(str).tolist()
        # Arithmetic keeps a Series' name, so the name also finds the source of earnings / 1000.
        return {self._series.name} & set(self._frame.columns) | {
            name
            for name, column in self._frame.items()
            if column.iloc[:5].astype(str).tolist() == head
            and np.array_equal(pd.factorize(column)[0], pd.factorize(self._series)[0])
        }

    def _compute(self, kept: Array) -> Column:
        assert self._factor is not None
        inputs = {need: column[kept] for need, column in self._inputs.items()}
        value = self._factor.compute(inputs, learn=True)
        value = value.labels if isinstance(value, Categories) else value
        if value.ndim != 1:
            raise DataError(f"The {self.role} {shorten(self.name)!r} must be a single column.")
        return value

    def numbers(self, kept: Array) -> Array:
        """Finite float64 values on the kept rows, with NaN where the variable is missing."""
        known = kept & ~self.missing
        values = np.full(int(kept.sum()), np.nan)
        if known.any():
            column = self._values[known] if self._factor is None else self._compute(known)
            numbers = require_numbers(column, self.name, self.role)
            check_finite(numbers, self.name)
            values[known[kept]] = numbers
        return values

    def labels(self, kept: Array) -> pd.Series:
        """The values on the kept rows, as they were given."""
        if self._factor is None:
            return self._series if kept.all() else self._series[kept]
        series = pd.Series(self._compute(kept))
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


def cluster_codes(parts: Mapping[int, pd.Series], name: str) -> dict[int, Array]:
    """Number the clusters from 0, giving an id the same code in every sample."""
    series: Sequence[pd.Series] = list(parts.values())
    if len({part.dtype for part in series}) == 1 and pd.api.types.is_numeric_dtype(series[0]):
        codes, ids = pd.factorize(pd.concat(series, ignore_index=True))
    else:
        labels = [np.asarray(read_labels(part, name), dtype=object) for part in series]
        codes, ids = pd.factorize(np.concatenate(labels))
        if twins := near_twins(ids):
            warn(
                f"The cluster ids {twins[0]!r} and {twins[1]!r} in {name!r} differ only in case or "
                "spacing, and count as two clusters. If they are one, unify them."
            )
    if len(ids) < 2:
        raise DataError(
            f"{name!r} has only one cluster, and a clustered error needs many. Cluster at a finer "
            "level, or leave cluster= out."
        )
    edges = np.cumsum([len(part) for part in series])[:-1]
    return dict(zip(parts, np.split(codes.astype(np.intp), edges), strict=True))
