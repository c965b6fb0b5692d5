"""One factor of a formula: a column or an expression, as numbers or as coded categories."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import listing, rows_text, shorten
from causalcombo.inputs.formulas.categories import Categories, uncoded
from causalcombo.inputs.formulas.expressions import Expression, Need
from causalcombo.inputs.frames.columns import (
    MAX_COLUMNS,
    Column,
    check_finite,
    read_labels,
    require_numbers,
    too_many_columns,
    used_levels,
)


class Factor:
    """Learns its levels and transforms once, and then encodes any data the same way."""

    def __init__(self, text: str, expression: Expression | None = None) -> None:
        self.text, self.expression = text, expression
        self.needs: list[Need] = [(text, False)] if expression is None else expression.needs
        #: The categories, or None for a numeric or logical factor.
        self.levels: list[Any] | None = None
        self.logical = False
        #: Whether its levels become columns, so that their number has a limit.
        self.dense = True
        self._width = 1
        self._origin: Array | None = None
        self._contrasts: tuple[Array, list[str]] | None = None

    @property
    def rowwise(self) -> bool:
        """False when a row's value depends on the other rows, as a rank does."""
        return self.expression is None or self.expression.rowwise

    def learn(self, columns: Mapping[Need, Column], people: People, *, whole: bool) -> Array:
        """Fix the encoding, and give category codes or a matrix of numbers."""
        code = self.expression
        value = columns[self.needs[0]] if code is None else code.learn(columns, people, whole=whole)
        labels = uncoded(value)
        if isinstance(labels, pd.Categorical):
            self.levels = used_levels(labels).categories.tolist()
            if self.dense and len(self.levels) > MAX_COLUMNS:
                raise too_many_columns(self.text, f"{len(self.levels) - 1:,}")
            if isinstance(value, Categories):
                self._contrasts = value.coding(self.levels, self.text)
        encoded = self._encode(labels)
        self._width = 1 if encoded.ndim == 1 else encoded.shape[1]
        self.logical = labels.dtype == bool
        self._origin = getattr(labels, "origin", None)
        return encoded

    def apply(self, columns: Mapping[Need, Column]) -> Array:
        """Encode other data as the fitting data was encoded."""
        code = self.expression
        value = columns[self.needs[0]] if code is None else code.apply(columns)
        return self._encode(uncoded(value))

    def _encode(self, value: Column) -> Array:
        if self.levels is None:
            numbers = require_numbers(value, self.text, "covariate")
            check_finite(numbers, self.text)
            return numbers.reshape(len(numbers), -1)
        labels = value if isinstance(value, pd.Categorical) else read_labels(pd.Series(value), "")
        if (absent := int((labels.codes < 0).sum())) > 0:
            raise DataError(
                f"The term {shorten(self.text)!r} gives no category in {rows_text(absent)}. Make "
                "it cover every value; cut() leaves out the lowest unless include.lowest=TRUE."
            )
        position = {level: j for j, level in enumerate(self.levels)}
        codes = np.array([position.get(level, -1) for level in labels.categories])[labels.codes]
        if (unseen := codes < 0).any():
            raise DataError(
                f"{shorten(self.text)!r} has the level {labels[unseen][0]!r}, which the fit has "
                f"not seen ({rows_text(int(unseen.sum()))} with such levels). It knows "
                f"{listing(map(repr, self.levels))}."
            )
        return codes

    def names(self, reduced: bool) -> list[str]:
        """The names of the factor's columns; `reduced` leaves a reference level out."""
        if self.logical and not reduced:
            suffixes = ["[False]", "[True]"]
        elif self.levels is None:
            suffixes = [""] if self._width == 1 else [f"[{j + 1}]" for j in range(self._width)]
        elif not reduced or len(self.levels) == 1:
            suffixes = [f"[{level}]" for level in self.levels]
        elif self._contrasts is None:
            suffixes = [f"[T.{level}]" for level in self.levels[1:]]
        else:
            suffixes = self._contrasts[1]
        return [self.text + suffix for suffix in suffixes]

    def columns(self, encoded: Array, reduced: bool) -> Sequence[Array]:
        """The values of those columns."""
        if self.logical and not reduced:
            return [1 - encoded[:, 0], encoded[:, 0]]
        if self.levels is None:
            # With nothing in the model to absorb it, a basis's constant is part of its meaning.
            return list((encoded if reduced or self._origin is None else encoded - self._origin).T)
        if reduced and self._contrasts is not None and len(self.levels) > 1:
            return [column[encoded] for column in self._contrasts[0].T]
        return [encoded == j for j in range(reduced and len(self.levels) > 1, len(self.levels))]


def term_of(column: str) -> str:
    """The formula's term that a column belongs to: its name without any levels."""
    return re.sub(r"\[[^\]]*\](?=:|$)", "", column)
