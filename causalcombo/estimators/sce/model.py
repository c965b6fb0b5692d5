"""What kind of study a call describes: a treatment or a dose, and two arms or none."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError
from causalcombo.estimators.sce.spec import WITHOUT_ARMS
from causalcombo.inputs import FormulaParts, Scope, Source, parse_formula
from causalcombo.inputs.formulas.compact import as_factors
from causalcombo.inputs.formulas.parsing import DECLARES
from causalcombo.inputs.frames.columns import distinct
from causalcombo.inputs.frames.doses import Steps, read_steps

#: From so many levels on, factors are absorbed even where two arms could be compared.
MANY_LEVELS = 200
_DECLARED = re.compile(rf"{DECLARES}\(\s*`?([^`(),]+?)`?\s*\)")


@dataclass(frozen=True, eq=False)
class Model:
    """The formula's terms, with the `treatment` and any single `instrument` as they are read.

    With `arms`, the instrument has two values, and any factors after a ``|`` are covariates.
    Otherwise they are `absorbed`, along with the covariates that have many levels.
    """

    outcome: str
    covariates: str
    treatment: Steps
    instrument: Steps | None
    instruments: str | None
    absorbed: tuple[str, ...]
    arms: bool

    @property
    def dose(self) -> bool:
        return not self.treatment.two_valued

    def source(self, rows: Source) -> Source:
        """The `rows` with the outcome, the treatment, and any instrument that is no formula."""
        numeric, binary = {"outcome": self.outcome}, dict[str, Any]()
        (numeric if self.dose else binary)["treatment"] = self.treatment.given
        if (single := self.instrument) and (single.two_valued or self.instruments is None):
            (binary if single.two_valued else numeric)["instrument"] = single.given
        return replace(rows, numeric=numeric, binary=binary)

    @contextmanager
    def advising(self) -> Iterator[None]:
        """Say how to write an amount that was taken for two values and codes for missing ones."""
        with (
            self.treatment.advising(),
            self.instrument.advising() if self.instrument else nullcontext(),
        ):
            yield


def read_model(
    formula: Any,
    source: Source,
    scope: Scope,
    *,
    treatment: Any,
    instrument: Any,
    texts: Collection[Any],
    named: Collection[str],
    prefers_arms: bool,
) -> Model:
    """`texts` are the call's other formulas, and `named` its candidates, if it names any."""
    parts = parse_formula(formula, brackets=True, named=instrument is not None)
    treatment, instrument = read_roles(parts, treatment, instrument)
    assert parts.left is not None
    roles = {"treatment": treatment, "instrument": instrument}
    frame = replace(source, binary=roles).frame(
        [formula, *(t for t in texts if isinstance(t, str))]
    )
    taken, terms = read_steps(treatment, "treatment", source, frame, scope), parts.instruments
    single = None if instrument is None else _single(instrument, source, frame, scope)
    if terms is None and isinstance(instrument, str):
        terms = f"`{instrument}`" if instrument in frame.columns else instrument
    factors = () if parts.absorbed is None else (as_factors(parts.absorbed),)
    wide = [term for term, count in _level_counts(parts.right, frame) if count >= MANY_LEVELS]
    arms = single is not None and single.two_valued and "ujive" not in named
    if arms and not prefers_arms and set(named) <= set(WITHOUT_ARMS):
        levels = sum(count for text in factors for _, count in _level_counts(text, frame))
        arms = not (wide or levels >= MANY_LEVELS or (factors and named))
    if arms:
        return Model(
            parts.left, " + ".join([parts.right, *factors]), taken, single, terms, (), True
        )
    covariates = " - ".join([parts.right, *wide])
    absorbed = (*factors, *map(as_factors, wide))
    return Model(parts.left, covariates, taken, single, terms, absorbed, False)


def _single(instrument: Any, source: Source, frame: pd.DataFrame, scope: Scope) -> Steps | None:
    try:
        return read_steps(instrument, "instrument", source, frame, scope)
    except DataError as error:
        # A term such as poly(z, 2) has several columns.
        if "must be a single column" in str(error):
            return None
        raise


def _level_counts(terms: str, frame: pd.DataFrame) -> list[tuple[str, int]]:
    """Each term that crosses only factors, and the product of their numbers of levels."""
    from causalcombo.inputs.formulas.terms import expand

    types = dict(zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True))

    def count(kind: str, text: str) -> int:
        declared = _DECLARED.fullmatch(text) if kind == "c" else None
        name = declared[1] if declared else text
        if name not in types or not (declared or types[name].kind == "O"):
            return 0
        if not isinstance(column := frame[name], pd.Series):
            return 0
        values = pd.Series(distinct(column, str(column.name))[1], dtype=object)
        # Text that holds numbers is a measurement.
        labels = declared or isinstance(column.dtype, pd.CategoricalDtype)
        return len(values) * bool(labels or np.isnan(pd.to_numeric(values, "coerce")).all())

    return [
        (":".join(t.source for t in term), math.prod(count(t.kind, t.text) for t in term))
        for term in expand(terms, ())[0]
    ]


def read_roles(parts: FormulaParts, treatment: Any, instrument: Any) -> tuple[Any, Any]:
    """The treatment and any single instrument, from the formula or from the keywords."""
    if parts.left is None:
        raise DataError("The formula needs the outcome on its left, as in 'y ~ x + [d ~ z]'.")
    keywords = {"treatment": treatment, "instrument": instrument}
    absent = [role for role, value in keywords.items() if value is None]
    if parts.treatment is None:
        if absent:
            raise DataError(
                f"sce needs the {' and the '.join(absent)}. Write the formula as "
                "'y ~ x + [d ~ z]', or pass both treatment= and instrument=."
            )
        return treatment, instrument
    if len(absent) < len(keywords):
        raise DataError(
            f"The formula already has [{parts.treatment} ~ {parts.instruments}]. Leave out either "
            "the brackets, or treatment= and instrument=."
        )
    return parts.treatment, parts.instrument
