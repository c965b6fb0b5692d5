"""A robust score test of whether some columns predict a two-valued variable.

Unlike a Wald test, it is not set off by a rare dummy or by having few clusters.
"""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import COLLINEAR
from causalcombo.inference.sampling import Sampling
from causalcombo.inference.spine import covariance


class ScoreTest:
    """Tests that columns are unrelated to the 0/1 variable `marked` under `weights`."""

    def __init__(self, marked: Array, weights: Array, sampling: Sampling) -> None:
        self._share = weights / weights.sum()
        self._excess = weights * (marked - self._share @ marked)
        self.sampling = sampling.plain(weights, () if (c := sampling.coarsest) is None else (c,))

    def __call__(self, x: Array) -> float:
        """The p-value for these columns, each of about unit size."""
        from scipy.special import chdtrc

        scores = x - np.dot(self._share, x)
        scores *= self._excess[:, None]
        if self.sampling.clusters or not self.sampling.independent.one_each:
            cov = covariance(scores.__getitem__, x.shape[1], self.sampling)
        else:
            # A fit makes dozens of these tests, and plain rows need none of that work.
            cov = scores.T @ scores
        variances, axes = np.linalg.eigh(cov)
        informative = variances > COLLINEAR * self.sampling.weights.sum()
        if not informative.any():
            return 1.0
        statistic = ((scores.sum(axis=0) @ axes)[informative] ** 2 / variances[informative]).sum()
        return float(chdtrc(informative.sum(), statistic))


def pvalue_text(pvalue: float) -> str:
    """A p-value as a message gives it."""
    return f"p = {pvalue:.1g}" if pvalue > 1e-9 else "p < 1e-9"
