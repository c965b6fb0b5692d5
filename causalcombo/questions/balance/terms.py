"""One fit's balance, term by term."""

from __future__ import annotations

from typing import Any

import pandas as pd

from causalcombo.engine.counts import tally
from causalcombo.errors import DataError
from causalcombo.questions.contrast import Contrast


def balance(contrast: Contrast, terms: Any = None, data: Any = None) -> pd.DataFrame:
    """The fit's own covariates and any further `terms`, before and after weighting."""
    parts, sides = [contrast.columns()], contrast.sides()
    if terms is not None:
        parts.append(contrast.columns(terms, data))
        if lacking := tally(~parts[1].known, contrast.sampling.counts):
            raise DataError(
                f"The terms are missing in {lacking:,} of the rows that the fit used. Fill "
                "them in the frame, or drop those rows, and fit again."
            )
    table = pd.concat([sides.table(part.x, part.names) for part in parts])
    return table[~table.index.duplicated()]
