"""One factor of a formula: a column or an expression, as numbers or as coded categories."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.design.arguments import listing, rows_text, shorten
from causalcombo.design.columns import (
    MAX_COLUMNS,
    Column,
    check_finite,
    read_labels,
    read_values,
    require_numbers,
    too_many_columns,
)
from causalcombo.design.expressions import Expression, Need
from causalcombo.design.functions import Categories
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError


class Factor:
    """Learns its levels and transforms once, and then encodes any data the same way."""

    def __init__(self, text: str, expression: Expression | None = None) -> None:
        self.text, self.expression = text, expression
        self.needs: list[Need] = [(text, False)] if expression is None else expression.needs
        #: The categories, or None for a numeric factor.
        self.levels: list[Any] | None = None
        #: False when a row's value depends on the other rows, as a rank does.
        self.rowwise = True
        self._width = 1
        self._contrasts: tuple[Array, list[str]] | None = None

    def compute(self, columns: Mapping[Need, Column], *, learn: bool) -> Any:
        """The factor's value on each row: a column, a matrix, or `Categories`."""
        first = columns[self.needs[0]]
        if self.expression is None:
            return first
        value = self.expression.evaluate(columns, learn=learn)
        if isinstance(value, Categories) and len(value.labels) == len(first):
            return value
        shape = getattr(value, "shape", (len(value),) if isinstance(value, list) else ())
        if not isinstance(shape, tuple) or shape[:1] != (len(first),) or len(shape) > 2:
            raise DataError(f"The term {shorten(self.text)!r} does not give one value per row.")
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(
            pd.RangeIndex(len(first))
        ):
            raise DataError(f"The term {shorten(self.text)!r} reorders or relabels the rows.")
        if len(shape) == 1:
            series = pd.Series(value)
            # Text that a term returns is meant as labels, even if it reads as numbers.
            text = series.dtype.kind in "OU" and isinstance(series.iloc[0], str)
            return (read_labels if text else read_values)(series, self.text)
        try:
            return np.asarray(value).astype(np.float64, casting="safe")
        except TypeError:
            raise DataError(f"The term {shorten(self.text)!r} is not all numbers.") from None

    def learn(self, columns: Mapping[Need, Column]) -> Array:
        """Fix the encoding, and give category codes or a matrix of numbers."""
        value = self.compute(columns, learn=True)
        labels = value.labels if isinstance(value, Categories) else value
        if isinstance(labels, pd.Categorical):
            self.levels = labels.remove_unused_categories().categories.tolist()
            if len(self.levels) > MAX_COLUMNS:
                raise too_many_columns(self.text, f"{len(self.levels) - 1:,}")
            if isinstance(value, Categories) and value.contrasts is not None:
                try:
                    self._contrasts = value.coding(self.levels)
                except Exception as error:
                    raise DataError(
                        f"The contrasts of {shorten(self.text)!r} do not fit its levels: {error}"
                    ) from error
        encoded = self._encode(labels)
        self._width = 1 if encoded.ndim == 1 else encoded.shape[1]
        if self.expression is not None:
            self.rowwise = self._same_alone(columns, encoded)
        return encoded

    def _same_alone(self, columns: Mapping[Need, Column], encoded: Array) -> bool:
        """Whether a few rows get the same values on their own as they did among the rest."""
        rows = np.unique([encoded.argmax(axis=0).flat[0], len(encoded) // 2, len(encoded) - 1])
        try:
            alone = self.apply({need: columns[need][rows] for need in self.needs})
        except DataError:
            return False
        scale = np.abs(encoded[rows]).max()
        return alone.shape == encoded[rows].shape and np.allclose(
            alone, encoded[rows], rtol=0, atol=1e-9 * scale
        )

    def apply(self, columns: Mapping[Need, Column]) -> Array:
        """Encode other data as the fitting data was encoded."""
        value = self.compute(columns, learn=False)
        return self._encode(value.labels if isinstance(value, Categories) else value)

    def _encode(self, value: Column) -> Array:
        if self.levels is None:
            numbers = require_numbers(value, self.text, "covariate")
            check_finite(numbers, self.text)
            return numbers.reshape(len(numbers), -1)
        labels = value if isinstance(value, pd.Categorical) else read_labels(pd.Series(value), "")
        if (absent := int((labels.codes < 0).sum())) > 0:
            raise DataError(
                f"The term {shorten(self.text)!r} gives no category in {rows_text(absent)}. Make "
                "it cover every value."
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
        if self.levels is None:
            suffixes = [""] if self._width == 1 else [f"[{j + 1}]" for j in range(self._width)]
        elif not reduced or len(self.levels) == 1:
            suffixes = [f"[{level}]" for level in self.levels]
        elif self._contrasts is None:
            suffixes = [f"[T.{level}]" for level in self.levels[1:]]
        else:
            suffixes = self._contrasts[1]
        return [self.text + suffix for suffix in suffixes]

    def column(self, encoded: Array, j: int, reduced: bool) -> Array:
        """The values of the `j`-th of those columns."""
        if self.levels is None:
            return encoded[:, j]
        if not reduced or len(self.levels) == 1:
            return encoded == j
        return encoded == j + 1 if self._contrasts is None else self._contrasts[0][encoded, j]
