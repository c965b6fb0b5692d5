"""Whether a treatment or an instrument has two values, or is an amount."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import listing, rows_text
from causalcombo.inputs.cells.table import Cells, read_people
from causalcombo.inputs.formulas.scopes import Scope
from causalcombo.inputs.frames.binary import BinaryColumn
from causalcombo.inputs.frames.columns import distinct, read_values
from causalcombo.inputs.frames.reader import Source
from causalcombo.inputs.frames.roles import Variable

_FEW = 5
# Surveys mark a missing answer with a negative number, or with 7, 8, 9, 99 and so on.
_LEAST_CODE = 7
_CODES = [-7, -8, -9, *(s * (10**k - j) for s in (1, -1) for k in (2, 3, 4) for j in (1, 2, 3))]


@dataclass(frozen=True, eq=False)
class Steps:
    """How to read a variable, which is `given` as a name, a term or its values.

    One that is `two_valued` is coded 0 and 1. So is one that may as well be, with codes for missing
    values beside: that fails if a used row has such a code, and `advice` then joins the error.
    """

    given: Any
    two_valued: bool
    name: str = ""
    advice: str = ""
    notes: tuple[str, ...] = ()

    @contextmanager
    def advising(self) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            if self.advice and f"{self.name!r} must have two values" in str(error):
                raise DataError(f"{error} {self.advice}") from None
            raise


def read_steps(given: Any, role: str, source: Source, frame: pd.DataFrame, scope: Scope) -> Steps:
    """Look at all the rows of a `frame`, so that every group of ``by=`` is read alike."""
    column = frame.get(given) if isinstance(given, str) else None
    if isinstance(column, pd.Series) and _is_binary(column):
        return Steps(given, True)
    people = read_people(source.data)
    variable = Variable(given, role, frame, source.label, scope, raw=True, people=people)
    if variable.missing.all():
        return Steps(given, True)
    labels, name = variable.labels(~variable.missing), variable.name
    if _is_binary(labels):
        return Steps(given, True)
    bare = not isinstance(given, str) or given in frame.columns
    term = f"I({name})" if name.isidentifier() else f"I(`{name}`)"
    advice = f"If every value is an amount, write it as the term {term}."
    if bare and labels.dtype.kind in "iuf":
        _refuse_far_codes(labels.to_numpy(float), name, advice)
    # The first rows clear most measurements.
    if labels.dtype.kind in "iuf" and labels.iloc[:1000].nunique() > 2 * _FEW and people.one_each:
        return Steps(given, False)
    found = pd.Series(distinct(labels, name)[1])
    if len(found) <= 2 * _FEW and len(BinaryColumn([found], name, [ONE_EACH]).labels) <= 2:
        return Steps(given, True)
    values = read_values(found, name)
    if not isinstance(values, np.ndarray):
        if role != "treatment":
            return Steps(given, False)
        return _of_labels(variable, labels, given, frame)
    shares = isinstance(source.data, Cells) and role == "treatment" and np.ptp(values) <= 1
    doubted = bare and (shares or _has_codes(values))
    return Steps(given, True, name, advice) if doubted else Steps(given, False)


def _refuse_far_codes(values: Array, name: str, advice: str) -> None:
    """Refuse a 99 or a -9 that lies far from all the other amounts."""
    for end in (end for end in (values.max(), values.min()) if end in _CODES):
        if not len(rest := values[(values * end <= 0) | ~np.isin(values, _CODES)]):
            continue
        low, high = rest.min(), rest.max()
        if (end - high > high - low or end < 0 <= low) and np.any((rest > low) & (rest < high)):
            raise DataError(
                f"{name!r} is {end:g} in {rows_text(int((values == end).sum()))}, and otherwise "
                f"runs from {low:g} to {high:g}. If that means missing, replace it with NaN. "
                + advice
            )


def _is_binary(column: pd.Series) -> bool:
    values = column.to_numpy()
    return values.dtype.kind in "biuf" and bool(((values == 0) | (values == 1)).all())


def _has_codes(values: Array) -> bool:
    """Whether they are 0 and 1, or 1 and 2, and a few that lie far from those."""
    usual = set(values[(values >= 0) & (values < _LEAST_CODE)].tolist())
    return len(values) <= _FEW and usual in ({0, 1}, {1, 2})


def _of_labels(variable: Variable, labels: pd.Series, given: Any, frame: pd.DataFrame) -> Steps:
    """Ordered categories are as many steps of one, unless they are numbers."""
    if not getattr(labels.dtype, "ordered", False):
        advice = "If they are amounts, make them numbers or an ordered categorical."
        return Steps(given, True, variable.name, advice)
    levels, values = labels.cat.categories, np.full(len(frame), np.nan)
    numeric = levels.dtype.kind in "iuf"
    steps = levels.to_numpy(float) if numeric else np.arange(len(levels))
    values[~variable.missing] = steps[labels.cat.codes]
    note = f"{variable.name} counts steps of one from 0, through {listing(map(str, levels), 10)}."
    return Steps(
        pd.Series(values, frame.index, name=variable.name), False, notes=(note,) * (not numeric)
    )
