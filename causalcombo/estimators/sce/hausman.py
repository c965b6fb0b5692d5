"""Tests of the candidates against the anchor (Hausman 1978).

The distances' own covariance is used, so no candidate need be efficient.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from causalcombo.combining.synthesis import NEGLIGIBLE, cov_of_distances
from causalcombo.engine.linalg import Array
from causalcombo.inference import Inference, hotelling_test

# Near twins, such as pp and pps, differ by second-order terms, which are far from normal and which
# a sandwich understates. A direction counts if it has this share of the anchor's variance.
_LEAST_VARIANCE = 0.1


@dataclass(frozen=True, eq=False)
class Hausman:
    """The joint chi-square test, and `each` candidate's p-value; NaN where nothing differs."""

    statistic: float
    df: int
    pvalue: float
    each: Array


def hausman(candidates: Inference, anchor: int, barred: Collection[int]) -> Hausman:
    """Test the candidates. Those that are `barred` already stay out of the joint test."""
    unit, df = candidates.se[anchor], float(candidates.each_df[anchor])
    distance = (candidates.estimates - candidates.estimates[anchor]) / unit
    cov = cov_of_distances(candidates.cov / unit / unit, anchor)
    each = Inference(candidates.names, distance, cov, df).pvalues
    each[np.diag(cov) <= NEGLIGIBLE] = np.nan
    tested = np.isin(np.arange(len(distance)), list(barred), invert=True)
    variances, axes = np.linalg.eigh(cov[np.ix_(tested, tested)])
    if variances[-1] <= NEGLIGIBLE:
        return Hausman(np.nan, 0, np.nan, each)
    rank = max(int(min((variances > _LEAST_VARIANCE).sum(), df / 2)), 1)
    statistic = float(((distance[tested] @ axes)[-rank:] ** 2 / variances[-rank:]).sum())
    return Hausman(statistic, rank, hotelling_test(statistic, rank, df).pvalue, each)
