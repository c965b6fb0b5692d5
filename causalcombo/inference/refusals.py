"""Data from which no design can give an error, refused in the same words for all."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import CausalComboError, DataError
from causalcombo.inference.estimate import Index
from causalcombo.inference.sampling import Sampling


def refuse_lone_groups(
    groups: Mapping[str, Index], sampling: Sampling, error: type[CausalComboError] = DataError
) -> None:
    """Refuse any of the named groups of rows that is one unit, in either way of clustering."""
    for clusters in sampling.clusters or [None]:
        for name, rows in groups.items():
            if (count := sampling.count_units(clusters, rows)) < 2:
                unit = "row" if clusters is None else "cluster"
                unit = unit if sampling.stated is None else "independent unit"
                raise error(
                    f"{name} has {'only one' if count else 'no'} {unit}, and a standard error "
                    f"needs at least 2 {unit}s in each group."
                    + " Cluster at a finer level."
                    * (unit == "cluster")
                )


def refuse_constant(
    subject: str, values: Array, nobs: int, error: type[CausalComboError] = DataError
) -> None:
    """Refuse an outcome or a treatment that has one value for all the `nobs` who have any."""
    if (least := np.nanmin(values)) == np.nanmax(values):
        raise error(
            f"The {subject} is {least:g} in all {nobs:,} rows, so there is no effect to estimate."
        )
