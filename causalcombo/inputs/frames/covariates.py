"""What a result keeps in order to read its covariates, or any other terms, on the fitted rows."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inputs.formulas.encoder import Encoder
from causalcombo.inputs.formulas.parsing import DECLARES, right_side
from causalcombo.inputs.formulas.scopes import caller_scope
from causalcombo.inputs.frames.columns import OBJECT
from causalcombo.inputs.frames.reader import Source
from causalcombo.inputs.frames.retained import Retained
from causalcombo.inputs.frames.rows import Rows
from causalcombo.inputs.frames.samples import Design, prepare


class Columns(NamedTuple):
    """Terms as a reader wants them, with every level and no intercept; 0 where not `known`."""

    x: Array
    names: Sequence[str]
    known: Array


#: The frame and the fitted rows of each sample, by its label.
Frames: TypeAlias = Mapping[str, tuple[Retained, Rows]]


@dataclass(frozen=True, eq=False)
class TermDesign:
    """Terms as a model wants them. It is `complete` if it has all the fit's covariates whole."""

    encoder: Encoder
    x: Array
    complete: bool
    frames: Sequence[pd.DataFrame]
    order: Array | None

    def examples(self, rows: Array) -> pd.DataFrame:
        """The terms' variables in some rows of `x`, as the user gave them."""
        rows = np.sort(rows if self.order is None else self.order[rows])
        edges = np.cumsum([0, *map(len, self.frames)])
        own = (rows[(a <= rows) & (rows < b)] - a for a, b in pairwise(edges))
        pairs = zip(self.frames, own, strict=True)
        parts = [frame[self.encoder.variables].iloc[k].astype(OBJECT) for frame, k in pairs]
        return pd.concat(parts, ignore_index=True)


def _is_declared(text: str) -> bool:
    return bool(re.fullmatch(rf"{DECLARES}\((\w+|`[^`]+`)\)", text))


def read_terms(
    terms: Any, frames: Frames, data: Mapping[str, Any], own: Collection[str], order: Array | None
) -> TermDesign:
    """Encode `terms` on all fitted rows end to end, in the given `order`.

    `data` has any frames with more columns, and `own` names the variables that the fit read.
    """
    right = right_side(terms, "terms")
    sources = [
        replace(Source.again(kept.with_columns_of(right, data.get(label)), rows), label=label)
        for label, (kept, rows) in frames.items()
    ]
    try:
        design = prepare(sources, {"terms": right}, scope=caller_scope(), missing="raise")
    except DataError as error:
        if "missing=" not in str(error):
            raise
        raise DataError(
            f"The terms {right!r} have missing values in rows of the fit, whose weights need them "
            "all. Fill them in, or fit again on the rows that have them."
        ) from None
    x, encoder = np.vstack([s.x["terms"] for s in design.samples]), design.encoders["terms"]
    whole = [f.needs[0][0] for f in encoder.factors if f.expression is None or _is_declared(f.text)]
    complete, given = set(own) <= set(whole), [source.data for source in sources]
    return TermDesign(encoder, x if order is None else x[order], complete, given, order)


@dataclass(frozen=True, eq=False)
class Covariates:
    """The frame and each formula's encoder, from which design matrices are built again.

    `matrices` holds only those that cannot be, because a term depends on the sample as a whole.
    """

    data: Retained
    rows: Rows
    encoders: Mapping[str, Encoder]
    matrices: Mapping[str, Array]

    @classmethod
    def of(cls, design: Design, data: Any, roles: Collection[str]) -> Covariates:
        """Those of the formulas with these `roles`, in a design of one sample."""
        (sample,), encoders = design.samples, {role: design.encoders[role] for role in roles}
        matrices = {role: sample.x[role] for role in roles if encoders[role].of_whole_sample}
        return cls(Retained.of(sample, data), sample.rows, encoders, matrices)

    @property
    def frames(self) -> Frames:
        return {"data": (self.data, self.rows)}

    @property
    def _fitted(self) -> pd.DataFrame:
        return self.rows.select(self.data.frame)

    def matrix(self, role: str) -> Array:
        """A formula's design matrix, as it was fitted."""
        if role in self.matrices:
            return self.matrices[role]
        return self.encoders[role].transform(self._fitted)[0]

    def design(self, terms: Any, data: Any, order: Array | None) -> TermDesign:
        """The `terms`, or else the first formula's, with the rows in the given `order`."""
        own = [name for encoder in self.encoders.values() for name in encoder.variables]
        if terms is not None:
            return read_terms(terms, self.frames, {"data": data}, own, order)
        role, encoder = next(iter(self.encoders.items()))
        x = self.matrix(role)
        return TermDesign(encoder, x if order is None else x[order], True, [self._fitted], order)

    def columns(self, terms: Any = None, data: Any = None) -> Columns:
        """The `terms`, with `data` for columns that are no longer held; or else the fit's own."""
        if terms is None:
            fitted = self._fitted
            parts = [encoder.describe(fitted) for encoder in self.encoders.values()]
            x = np.hstack([x for x, _ in parts]) if parts[1:] else parts[0][0]
            names = [name for _, own in parts for name in own]
            return Columns(x, names, np.ones(len(x), dtype=bool))
        right = right_side(terms, "terms")
        source = Source.again(self.data.with_columns_of(right, data), self.rows)
        design = prepare([source], {"terms": right}, scope=caller_scope(), screen=False)
        found = design.samples[0].rows
        x, names = design.encoders["terms"].describe(found.select(source.data))
        return Columns(np.nan_to_num(found.expand(x)), names, found.kept)
