"""One fit's balance, term by term."""

from __future__ import annotations

from typing import Any

import pandas as pd

from causalcombo.comparison import Comparison
from causalcombo.errors import DataError


def balance(comparison: Comparison, terms: Any = None, data: Any = None) -> pd.DataFrame:
    """The fit's own covariates and any further `terms`, before and after weighting."""
    parts, sides = [comparison.columns()], comparison.sides()
    if terms is not None:
        parts.append(comparison.columns(terms, data))
        if lacking := comparison.sampling.people.count(~parts[1].known):
            raise DataError(
                f"The terms are missing in {lacking:,} of the rows that the fit used. Fill "
                "them in the frame, or drop those rows, and fit again."
            )
    table = pd.concat([sides.table(part.x, part.names) for part in parts])
    return table[~table.index.duplicated()]
