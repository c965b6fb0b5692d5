"""``missing="indicator"``: covariates with their gaps filled, and marked as filled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.people import People
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import choose
from causalcombo.inputs.formulas.expressions import Need
from causalcombo.inputs.frames.columns import Column, is_missing

LEVEL = "(missing)"
ASSUMPTION = (
    "That is harmless under random assignment. Otherwise it assumes that where a value is missing, "
    "it played no part in who was treated; if it did, impute and use pool()."
)


def read_missing(missing: Any) -> str:
    """Check ``missing=``."""
    return choose("missing", missing, ("drop", "raise", "indicator"))


def indicator(name: str) -> Need:
    """The column that is 1 where `name` was filled."""
    return f"missing({name})", False


@dataclass(frozen=True, eq=False)
class Gaps:
    """What fills each column's gaps: a level of its own, or a median that was observed."""

    fills: Mapping[Need, Any]

    @classmethod
    def of(cls, columns: Mapping[Need, Column], people: People) -> Gaps:
        fills = {}
        for need, column in columns.items():
            absent = is_missing(column)
            if absent.all():
                raise DataError(f"{need[0]!r} is missing in every row that is used. Leave it out.")
            if absent.any() and isinstance(column, pd.Categorical):
                if LEVEL in column.categories:
                    raise DataError(f"{need[0]!r} has gaps and a level {LEVEL!r}. Keep to one.")
                fills[need] = LEVEL
            elif absent.any():
                seen, own = column[~absent], people.take(~absent)
                order, middle = seen.argsort(), (own.behind(seen) - 1) // 2
                fills[need] = seen[order[own.take(order).rows_at(middle)]]
        return cls(fills)

    def fill(self, columns: Mapping[Need, Column]) -> dict[Need, Column]:
        """The columns without those gaps, and an `indicator` for each."""
        filled = dict(columns)
        for need, value in self.fills.items():
            column, absent = columns[need].copy(), is_missing(columns[need])
            if isinstance(column, pd.Categorical) and value not in column.categories:
                column = column.add_categories([value])
            column[absent] = value
            filled[need], filled[indicator(need[0])] = column, absent.astype(np.float64)
        return filled
