"""A robust score test of whether some columns predict a two-valued variable.

Unlike a Wald test, it is not set off by a rare dummy or by having few clusters.
"""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import COLLINEAR, principal_axes
from causalcombo.inference.sampling import Sampling
from causalcombo.inference.spine import covariance


class ScoreTest:
    """Tests that columns are unrelated to the 0/1 variable `marked` under `weights`."""

    def __init__(self, marked: Array, weights: Array, sampling: Sampling) -> None:
        self._share = weights / weights.sum()
        self._excess = weights * (marked - self._share @ marked)
        self.sampling = sampling.plain(weights, () if (c := sampling.coarsest) is None else (c,))

    def __call__(self, x: Array, codes: Array | None = None) -> float:
        """The p-value for these columns, each of about unit size, or for their rows at `codes`."""
        from scipy.special import chdtrc

        plain = not self.sampling.clusters and self.sampling.independent.one_each
        if codes is not None and plain:
            # A fit makes dozens of these tests, and plain rows need only their sums.
            each = self._share, self._excess, self._excess**2
            shares, excess, squares = (np.bincount(codes, values, len(x)) for values in each)
            x = x - shares @ x
            total, cov = excess @ x, (x.T * squares) @ x
        else:
            scores = x if codes is None else x.take(codes, axis=0)
            scores = scores - np.dot(self._share, scores)
            scores *= self._excess[:, None]
            total = scores.sum(axis=0)
            cov = (
                scores.T @ scores
                if plain
                else covariance(scores.__getitem__, x.shape[1], self.sampling)
            )
        variances, axes = principal_axes(cov)
        informative = variances > COLLINEAR * self.sampling.weights.sum()
        if not informative.any():
            return 1.0
        statistic = ((total @ axes)[informative] ** 2 / variances[informative]).sum()
        return float(chdtrc(informative.sum(), statistic))


def pvalue_text(pvalue: float) -> str:
    """A p-value as a message gives it."""
    return f"p = {pvalue:.1g}" if pvalue > 1e-9 else "p < 1e-9"
