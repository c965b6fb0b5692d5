"""Inference on several estimates at once: Wald tests, and the largest of their statistics."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.engine.regression import COLLINEAR
from causalcombo.inference.inference import Inference, df_of_several
from causalcombo.inference.rubin import Pooled

# The quantile of the largest statistic then errs by about 0.004.
_SIMULATIONS = 2**17
# A band has far more statistics, and makes do with an error of 0.01.
_BAND_SIMULATIONS = 2**14
# A p-value that rests on fewer simulations than this is left to Bonferroni's bound.
_FEWEST_HITS = 50
# Simulated maxima take half a megabyte for each estimate, so more count as a band.
_MOST_ESTIMATES = 200


@dataclass(frozen=True)
class Test:
    """A chi-square `statistic` for `df` restrictions, and its `pvalue`.

    Where the estimates have t intervals, the p-value is that of ``statistic / df`` under F.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.load_pension()
    >>> fits = {y: cc.nawt("e401k ~ bs(inc, 5) + age", data, outcome=y) for y in ("pira", "marr")}
    >>> cc.joint(fits).equality.df
    1
    """

    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        return f"{self.statistic:.2f} ({self.df} df, p = {self.pvalue:.3f})"


def hotelling_test(statistic: float, count: int, df: float) -> Test:
    """The test of `count` restrictions, whose covariance rests on `df` degrees of freedom.

    The inverse of a covariance from few units is too large, which Hotelling's F allows for.
    """
    from scipy.special import chdtrc, fdtrc

    if np.isinf(df):
        return Test(statistic, count, float(chdtrc(count, statistic)))
    free = df - count + 1
    return Test(statistic, count, float(fdtrc(count, free, statistic * free / (df * count))))


def wald(inference: Inference, matrix: Array) -> Test:
    """Test that ``matrix @ estimates`` is zero, in the directions in which it varies."""
    from scipy.special import fdtrc

    inference.require_errors(matrix)
    size = np.sqrt(matrix**2 @ np.nan_to_num(inference.se) ** 2)
    matrix = matrix / np.where(size > 0, size, 1.0)[:, None]
    variances, axes = np.linalg.eigh(inference.cov_of(matrix))
    varies = variances > COLLINEAR
    # With more restrictions than clusters, the covariance is singular for that reason alone.
    inference.hotelling(int(np.linalg.matrix_rank(matrix)))
    if not (count := int(varies.sum())):
        return Test(0.0, 0, 1.0)
    contrasts = (axes[:, varies] / np.sqrt(variances[varies])).T @ matrix
    if isinstance(inference, Pooled):
        (cov, df), values = inference.together(contrasts), contrasts @ inference.estimates
        statistic = float(values @ np.linalg.pinv(cov) @ values)
        return Test(statistic, count, float(fdtrc(count, min(df, 1e9), statistic / count)))
    statistic = float(((contrasts @ inference.estimates) ** 2).sum())
    if inference.hotelling(count):
        return hotelling_test(statistic, count, inference.shared_df)
    if np.isinf(df := df_of_several(inference.contrast_df(contrasts))):
        return hotelling_test(statistic, count, np.inf)
    return Test(statistic, count, float(fdtrc(count, df, statistic / count)))


def _root(cov: Array) -> Array:
    """The symmetric root, which is unique, so that rounding cannot turn simulated values."""
    # eigh reads one triangle, and in a curve's covariance the two triangles' rounding cancels.
    values, vectors = np.linalg.eigh((cov + cov.T) / 2)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)


def _largest(cov: Array) -> Array:
    """Simulated maxima of |z| over the first estimate, the first two, and so on."""
    se = np.sqrt(np.diag(cov))
    se[se == 0] = 1.0
    root = _root(cov / se / se[:, None])
    rng, maxima = np.random.default_rng(0), np.empty((_SIMULATIONS, len(cov)), np.float32)
    for rows in row_blocks(*maxima.shape):
        z = rng.standard_normal(maxima[rows].shape) @ root
        maxima[rows] = np.maximum.accumulate(np.abs(z), axis=1)
    return maxima


def _by_falling_pvalue(inference: Inference) -> tuple[Array, Array]:
    order = np.argsort(-inference.pvalues, kind="stable")
    return order, _largest(inference.cov[np.ix_(order, order)])


def simultaneous_alpha(inference: Inference, alpha: float) -> float:
    """The level for each interval at which all cover together with chance ``1 - alpha``.

    Statistics are compared through their p-values, so each may have its own degrees of freedom.
    """
    from scipy.special import ndtr

    if np.isnan(inference.se).any():
        inference = inference.select(~np.isnan(inference.se))
    bonferroni = alpha / max(len(inference.names), 1)
    if alpha * _SIMULATIONS < _FEWEST_HITS or bonferroni == alpha:
        return bonferroni
    if len(inference.names) > _MOST_ESTIMATES:
        se = np.where(inference.se > 0, inference.se, 1.0)
        return band_alpha(inference.cov / se / se[:, None], np.eye(len(se)), alpha)
    critical = np.quantile(_by_falling_pvalue(inference)[1][:, -1].astype(float), 1 - alpha)
    return float(np.clip(2 * ndtr(-critical), bonferroni, alpha))


def band_alpha(cov: Array, contrasts: Array | int, alpha: float) -> float:
    """`simultaneous_alpha` for many `contrasts` of few estimates, such as the points of a curve.

    Given only their number, it is the better of Bonferroni's bound and Scheffe's.
    """
    from scipy.special import chdtri, ndtr

    count = contrasts if isinstance(contrasts, int) else len(contrasts)
    if count < 2:
        return alpha
    bound = max(alpha / count, 2 * float(ndtr(-np.sqrt(chdtri(len(cov), alpha)))))
    if isinstance(contrasts, int) or alpha * _BAND_SIMULATIONS < _FEWEST_HITS:
        return bound
    loadings = contrasts @ _root(cov)
    loadings /= np.maximum(np.linalg.norm(loadings, axis=1), 1e-300)[:, None]
    z = np.random.default_rng(0).standard_normal((_BAND_SIMULATIONS, len(cov)))
    maxima = [np.abs(z[rows] @ loadings.T).max(axis=1) for rows in row_blocks(len(z), count)]
    return float(np.clip(2 * ndtr(-np.quantile(np.concatenate(maxima), 1 - alpha)), bound, alpha))


def romano_wolf(inference: Inference) -> Array:
    """Step-down p-values from the largest statistic among the hypotheses still standing."""
    from scipy.special import ndtri

    if not (known := ~np.isnan(inference.se)).all():
        adjusted = np.full(len(known), np.nan)
        adjusted[known] = romano_wolf(inference.select(known)) if known.any() else []
        return adjusted
    order, maxima = _by_falling_pvalue(inference)
    own = inference.pvalues[order]
    hits = (maxima >= -ndtri(own / 2)).sum(axis=0)
    bonferroni = np.minimum(own * np.arange(1, len(own) + 1), 1.0)
    steps = np.where(hits < _FEWEST_HITS, bonferroni, np.clip(hits / _SIMULATIONS, own, bonferroni))
    adjusted = np.empty(len(own))
    adjusted[order] = np.maximum.accumulate(steps[::-1])[::-1]
    return adjusted


def largest_test(inference: Inference, side: int = 0) -> tuple[float, float]:
    """The largest t statistic and its p-value, against all estimates being zero.

    With a `side` of 1 or -1, only estimates with that sign count against it. Each is turned into a
    normal statistic with its own p-value, so the test agrees with the simultaneous intervals.
    """
    from scipy.special import ndtr, ndtri

    if not (varies := inference.se > 0).any():
        return 0.0, 1.0
    own, se = inference.pvalues[varies], inference.se[varies]
    signs = side * np.sign(inference.estimates[varies]) if side else np.ones(len(se))
    scores = -ndtri(own / 2) * signs
    statistic = float(
        np.abs(inference.statistics[varies])[scores.argmax()] * signs[scores.argmax()]
    )
    root = _root(inference.cov[np.ix_(varies, varies)] / se / se[:, None])
    rng, hits = np.random.default_rng(0), 0
    for rows in row_blocks(_SIMULATIONS, len(se)):
        z = rng.standard_normal((len(range(_SIMULATIONS)[rows]), len(se))) @ root
        hits += int(((z if side else np.abs(z)).max(axis=1) >= scores.max()).sum())
    least = float(ndtr(-scores.max())) * (1 if side else 2)
    bonferroni = min(least * len(se), 1.0)
    share = bonferroni if hits < _FEWEST_HITS else np.clip(hits / _SIMULATIONS, least, bonferroni)
    return statistic, float(share)
