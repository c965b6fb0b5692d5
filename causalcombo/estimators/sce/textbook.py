"""The familiar estimates of the formula as written, to set beside a fit's own."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causalcombo.errors import CausalComboError
from causalcombo.estimators.sce.adjusted import adjust
from causalcombo.estimators.sce.checks import check_variation
from causalcombo.estimators.sce.data import Data, independent
from causalcombo.estimators.sce.fit import fit
from causalcombo.estimators.sce.reading import Reading
from causalcombo.estimators.sce.spec import paper_spec
from causalcombo.inference import ErrorSpec
from causalcombo.report import textbook_frame

_CANDIDATES = {"OLS": "at", "TSLS": "tsls"}
_PAPER = "the paper's SCE"


@dataclass(frozen=True, eq=False)
class Textbook:
    """The rows that have an outcome, if they can be compared, without their design matrix."""

    data: Data | None
    errors: ErrorSpec

    @classmethod
    def of(cls, reading: Reading, errors: ErrorSpec) -> Textbook:
        """No model of assignment, attrition or censoring is kept; the sampling and blocks are."""
        try:
            data = reading.observed().data
        except CausalComboError:
            return cls(None, errors)
        times = data.follow_up and replace(data.follow_up, x=None)
        plain = replace(
            data, x=np.empty((0, 0)), assignment_x=None, attrition=None, follow_up=times
        )
        return cls(plain, replace(errors, progress=False))

    def frame(self, effect: float, se: float) -> pd.DataFrame:
        """The fit's own `effect` and then the others; NaN for any that the data do not allow."""
        rows = dict.fromkeys([*_CANDIDATES, _PAPER], (np.nan, np.nan))
        if (data := self.data) is not None and data.covariates is not None:
            names = tuple(data.covariates.encoders["covariates"].names)
            x, _ = independent(data.covariates.matrix("covariates"), names)
            with suppress(CausalComboError):
                check_variation(data)
                spec = paper_spec(self.errors, data.dose)
                paper = fit(spec, adjust(spec, replace(data, x=x)))
                found = paper.candidates
                each = dict(
                    zip(found.names, zip(found.estimates, found.se, strict=True), strict=True)
                )
                rows |= {label: each[name] for label, name in _CANDIDATES.items() if name in each}
                rows[_PAPER] = paper.synthesis.effect, paper.synthesis.se
        return textbook_frame((effect, se), rows)
