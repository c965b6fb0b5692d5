"""The design matrix of a formula's right side, for the fitting data and for new data."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.design.arguments import listing, rows_text, shorten
from causalcombo.design.columns import (
    MAX_COLUMNS,
    Column,
    check_finite,
    is_missing,
    read_labels,
    read_values,
    require_numbers,
    too_many_columns,
)
from causalcombo.design.expressions import Expression, Need, Scope
from causalcombo.design.factors import Factor
from causalcombo.design.frames import Rows, as_frame, get_column
from causalcombo.design.terms import expand
from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.errors import DataError


class Encoder:
    """Turns frames into one formula's design matrix: float64, with the intercept first.

    Attributes
    ----------
    names
        The matrix's columns, after `learn` has dropped the redundant ones into `dropped`.
    variables
        The frame's columns that the formula reads.
    """

    def __init__(
        self,
        formula: str,
        dot: Sequence[str],
        columns: frozenset[str],
        scope: Scope,
        absent: Callable[[str], DataError],
    ) -> None:
        terms, mentioned = expand(formula, dot)
        factors = {}
        for token in mentioned:
            if token.kind == "name" and token.text not in columns:
                raise absent(token.text)
            code = Expression(token.text, columns, scope, absent) if token.kind == "code" else None
            factors[token] = Factor(token.text, code)
        self._terms = [tuple(factors[token] for token in term) for term in terms]
        self.factors = list(dict.fromkeys(factor for term in self._terms for factor in term))
        self.needs = list(dict.fromkeys(need for f in self.factors for need in f.needs))
        self.variables = list(dict.fromkeys(name for name, _ in self.needs))
        self.names: list[str] = []
        self.dropped: list[str] = []

    def learn(self, columns: Mapping[Need, Column], n: int, *, screen: bool = True) -> Array:
        """Fix the encoding on complete rows, and give their matrix.

        With `screen`, constant and collinear columns are dropped.
        """
        encoded = {factor: factor.learn(columns) for factor in self.factors}
        self._examples = {need: columns[need][:0].copy() for need in self.needs}
        # R's rule: a factor leaves a level out when the term without it is in the model.
        present = {frozenset(term) for term in [(), *self._terms]}
        self._reduced = [[frozenset(term) - {f} in present for f in term] for term in self._terms]
        widths = [
            math.prod(len(f.names(flag)) for f, flag in zip(term, flags, strict=True))
            for term, flags in zip(self._terms, self._reduced, strict=True)
        ]
        total = 1 + sum(widths)
        if total > MAX_COLUMNS or (screen and total > n):
            widest = ":".join(factor.text for factor in self._terms[int(np.argmax(widths))])
            if total > MAX_COLUMNS:
                raise too_many_columns(widest, f"{max(widths):,}")
            blame = f" The term {shorten(widest)} takes {max(widths):,}." * (max(widths) > 1)
            raise DataError(
                f"The formula has more columns ({total:,}) than the data has usable rows "
                f"({n:,}).{blame} Use fewer terms."
            )
        x, names = self._build(encoded, n, self._reduced)
        self._kept = independent_columns(x) if screen else np.ones(total, dtype=bool)
        self.names = list(compress(names, self._kept))
        self.dropped = list(compress(names, ~self._kept))
        return x[:, self._kept] if self.dropped else x

    def _build(
        self, encoded: Mapping[Factor, Array], n: int, reduced: list[list[bool]]
    ) -> tuple[Array, list[str]]:
        names, recipes = ["Intercept"], []
        for term, flags in zip(self._terms, reduced, strict=True):
            choices = [enumerate(f.names(flag)) for f, flag in zip(term, flags, strict=True)]
            for choice in product(*choices):
                names.append(":".join(name for _, name in choice))
                recipes.append(list(zip(term, (j for j, _ in choice), flags, strict=True)))
        try:
            x = np.ones((n, len(names)), order="F")
        except MemoryError:
            raise DataError(
                f"A design of {rows_text(n)} and {len(names):,} columns needs "
                f"{8e-9 * n * len(names):.1f} GB, more memory than there is. Use fewer terms."
            ) from None
        for position, recipe in enumerate(recipes, start=1):
            with np.errstate(all="ignore"):
                for factor, j, flag in recipe:
                    x[:, position] *= factor.column(encoded[factor], j, flag)
            if len(recipe) > 1:
                check_finite(x[:, position], names[position])
        return x, names

    def _read(self, frame: pd.DataFrame, label: str) -> tuple[dict[Need, Column], Rows]:
        """Read the formula's columns as they were read in the fit, and drop incomplete rows."""
        columns, kept = {}, np.ones(len(frame), dtype=bool)
        for need, example in self._examples.items():
            name = need[0]
            series = get_column(frame, name, label)
            if isinstance(example, pd.Categorical):
                column = read_labels(series, name)
                known = example.categories.tolist()
                new = [level for level in column.categories if level not in example.categories]
                levels = pd.Index(known + new, dtype=object)
                column = column.set_categories(levels, ordered=example.ordered)
            elif isinstance(example, np.ndarray):
                column = require_numbers(read_values(series, name), name, "covariate")
            else:
                column = read_values(series, name)
            columns[need] = column
            kept &= ~is_missing(column)
        if not kept.all():
            columns = {need: column[kept] for need, column in columns.items()}
        return columns, Rows(frame.index, kept, int((~kept).sum()))

    def transform(self, data: Any, label: str = "newdata") -> tuple[Array, Rows]:
        """The matrix of the complete rows of `data`, and which rows those are."""
        if whole := [factor.text for factor in self.factors if not factor.rowwise]:
            raise DataError(
                f"The term {listing(whole)} depends on the sample as a whole, so it would mean "
                f"something else in {label}. Compute it as a column, or use center(), scale(), "
                "poly() or bs(), which remember the fitting data."
            )
        columns, rows = self._read(as_frame(data, label), label)
        if not rows.nobs:
            return np.empty((0, len(self.names))), rows
        encoded = {factor: factor.apply(columns) for factor in self.factors}
        x, _ = self._build(encoded, rows.nobs, self._reduced)
        return (x[:, self._kept] if self.dropped else x), rows

    def describe(self, frame: pd.DataFrame) -> tuple[Array, list[str]]:
        """The fitting rows' columns as a reader wants them: every level, and no intercept."""
        columns, rows = self._read(frame, "data")
        encoded = {factor: factor.apply(columns) for factor in self.factors}
        x, names = self._build(encoded, rows.nobs, [[False] * len(term) for term in self._terms])
        return x[:, 1:], names[1:]

    def conditions(self) -> dict[str, str]:
        """For each level's column in `describe`, the condition it stands for."""
        return {
            name: f"{factor.text if factor.expression is None else factor.needs[0][0]} == {level!r}"
            for factor in self.factors
            if factor.levels is not None and (factor.expression is None or factor.needs[0][1])
            for name, level in zip(factor.names(False), factor.levels, strict=True)
        }
