"""The groups of rows that ``by=`` marks out."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.counts import headcount, tally
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, warn
from causalcombo.inputs.arguments import choose, rows_text
from causalcombo.inputs.cells.table import read_counts
from causalcombo.inputs.formulas.gaps import MISSING
from causalcombo.inputs.formulas.scopes import Scope
from causalcombo.inputs.frames.columns import Column, near_twins, read_labels
from causalcombo.inputs.frames.libraries import as_frame
from causalcombo.inputs.frames.roles import Variable

MOST_GROUPS = 200


@dataclass(frozen=True, eq=False)
class Group:
    """The rows in which `by`, a per-row argument called `name`, has this `label`."""

    by: Any
    name: str
    label: Hashable

    def __str__(self) -> str:
        return f"{self.name} = {self.label}"

    def rows(self, variable: Variable) -> Array:
        """Mark the group's rows, given `by` as read from one frame."""
        rows = ~variable.missing
        if rows.any():
            labels = _labels(variable)[0]
            wanted = [j for j, label in enumerate(labels.categories) if label == self.label]
            rows[rows] = np.isin(labels.codes, wanted)
        return rows


def _labels(variable: Variable) -> tuple[Column, bool]:
    """The labels of the rows that have one, and whether they were given as True and False."""
    values = variable.labels(~variable.missing)
    logical = pd.api.types.infer_dtype(values) == "boolean"
    return read_labels(values, variable.name).remove_unused_categories(), logical


def find_groups(
    by: Any, frames: Mapping[str, Any], scope: Scope, missing: Any
) -> tuple[list[Group], list[str]]:
    """The groups in any of the frames, in the order of a factor's levels, and notes on them."""
    if isinstance(by, list | tuple) and len(by) == 1:
        (by,) = by
    found: dict[Hashable, None] = {}
    notes = []
    for label, data in frames.items():
        frame = as_frame(data, label, [by])
        if isinstance(by, list | tuple) and len(by) != len(frame) and by[0] in frame.columns:
            raise DataError(
                f"by= takes one variable. To cross them, write 'interaction({', '.join(by)})'."
            )
        if len(frames) > 1 and not (isinstance(by, str) and by in frame.columns):
            # A term that learns, such as cut(), would mark out other groups in each sample.
            raise DataError(f"With several samples, by= must name a column that {label} has too.")
        counts = read_counts(data)
        variable = Variable(by, "by", frame, label, scope, raw=True, counts=counts)
        if count := tally(variable.missing, counts):
            where = f"{rows_text(count)} of {label}"
            if (
                count == headcount(variable.missing, counts)
                or choose("missing", missing, MISSING) == "raise"
            ):
                raise DataError(f"{variable.name!r} is missing in {where}. Give them a group.")
            notes.append(f"Dropped {where} in which {variable.name} is missing.")
        labels, logical = _labels(variable)
        found |= dict.fromkeys(map(bool, labels.categories) if logical else labels.categories)
    if len(found) > MOST_GROUPS:
        raise DataError(
            f"by={variable.name!r} makes {len(found):,} groups, over the limit of {MOST_GROUPS}. "
            f"For a measurement, bin it, as in by='cut({variable.name}, 3)'."
        )
    if twins := near_twins(list(found)):
        warn(
            f"The labels {twins[0]!r} and {twins[1]!r} in {variable.name!r} differ only in case or "
            "spacing, and count as two groups. If they are one, unify them."
        )
    return [Group(by, variable.name, label) for label in found], notes
