"""What a result keeps in order to read its covariates, or any other terms, on the fitted rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.inputs.formulas.encoder import Encoder
from causalcombo.inputs.formulas.parsing import right_side
from causalcombo.inputs.formulas.scopes import caller_scope
from causalcombo.inputs.frames.reader import Source
from causalcombo.inputs.frames.retained import Retained
from causalcombo.inputs.frames.rows import Rows
from causalcombo.inputs.frames.samples import Design, prepare


class Columns(NamedTuple):
    """Terms as a reader wants them, with every level and no intercept; 0 where not `known`."""

    x: Array
    names: Sequence[str]
    known: Array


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
        whole = (
            r for r, encoder in encoders.items() if not all(f.rowwise for f in encoder.factors)
        )
        matrices = {role: sample.x[role] for role in whole}
        return cls(Retained.of(sample, data), sample.rows, encoders, matrices)

    @property
    def _fitted(self) -> pd.DataFrame:
        return self.rows.select(self.data.frame)

    def matrix(self, role: str) -> Array:
        """A formula's design matrix, as it was fitted."""
        if role in self.matrices:
            return self.matrices[role]
        return self.encoders[role].transform(self._fitted)[0]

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
