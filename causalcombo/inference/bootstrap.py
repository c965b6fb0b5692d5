"""Bootstrap draws of an estimate, their covariance, and the verdict on those that failed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.resample import Resampler
from causalcombo.errors import EstimationError
from causalcombo.inference.estimate import Index, Refit
from causalcombo.inference.sandwich import add_ways

TOLERATED_FAILURES = 0.05
# A slope fitted to fewer draws than this would add more noise than its control takes out.
_DRAWS_PER_CONTROL = 10
# A direction with less than this share of the largest variance is rounding error.
_FLAT = 1e-8


@dataclass(frozen=True, eq=False)
class Draws:
    """Every draw's values, with NaN where it failed: one set for each way of clustering.

    `percentile` says whether intervals are read off the draws.
    """

    ways: tuple[Array, ...]
    percentile: bool

    def select(self, columns: Index) -> Draws:
        return Draws(tuple(values[:, columns] for values in self.ways), self.percentile)

    @property
    def complete(self) -> list[Array]:
        """Each set's draws that have every value."""
        return [values[np.isfinite(values).all(axis=1)] for values in self.ways]

    @property
    def total(self) -> int:
        return sum(map(len, self.ways))

    @property
    def failed(self) -> int:
        return self.total - sum(map(len, self.complete))

    @property
    def cov(self) -> Array:
        width, complete = self.ways[0].shape[1], self.complete
        if not width or min(map(len, complete)) < 2:
            return np.full((width, width), np.nan)
        covs = [np.atleast_2d(np.cov(values, rowvar=False)) for values in complete]
        return add_ways(covs, at_least_one_way=True)

    def describe(self) -> str:
        """The count, as a summary shows it."""
        return f"{self.total:,}" + f" ({self.failed:,} failed)" * (self.failed > 0)


class Controls:
    """The linearised draws, ``counts @ influence``, as a control variate.

    Their covariance over all possible resamples is known, so they show how the resamples at hand
    happen to be too wide or too narrow. Any `influence` leaves the bootstrap's limit as it is, and
    the closer it follows the estimates, the less noise is left.
    """

    def __init__(self, influence: Array, resampler: Resampler, n_boot: int) -> None:
        largest = np.abs(influence).max(axis=0)
        usable = np.isfinite(largest) & (largest > 0)
        influence = influence[:, usable] / largest[usable]
        variances, axes = np.linalg.eigh(resampler.covariance(influence))
        # Measured against rows as units, since a design may leave no variance at all.
        varies = variances > _FLAT * variances.max(initial=1.0)
        leading = np.flatnonzero(varies)[::-1][: n_boot // _DRAWS_PER_CONTROL]
        # In these coordinates the known covariance is the identity.
        self._white = influence @ (axes[:, leading] / np.sqrt(variances[leading]))
        self.width = len(leading)

    def beside(self, refit: Refit) -> Refit:
        """`refit`, with the linearised draws in front of its values."""
        return partial(_beside, self._white, refit)


def _beside(white: Array, refit: Refit, counts: Array, rng: np.random.Generator | None) -> Array:
    return np.hstack([counts @ white, refit(counts, rng)])


def steadied(values: Array, linear: Array) -> Array:
    """Rescale the part of the draws that `Controls` explain to the covariance it should have.

    What is left over stays as drawn. The result is again a set of draws, so its covariance is
    positive semi-definite, and a difference of near twins is treated as if it had been drawn by
    itself. Failed draws count in the rescaling, since only all draws together have a known spread.
    """
    if not linear.shape[1]:
        return values
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(linear, rowvar=False)))
    stretch = np.where(variances > _FLAT, variances, 1.0) ** -0.5 - 1
    complete = np.isfinite(values).all(axis=1)
    if complete.sum() < _DRAWS_PER_CONTROL / 2 * linear.shape[1]:
        return values
    linear = linear - linear[complete].mean(axis=0)
    centred = values[complete] - values[complete].mean(axis=0)
    slopes = np.linalg.lstsq(linear[complete], centred, rcond=_FLAT**0.5)[0]
    return np.asarray(values + linear @ ((axes * stretch) @ axes.T @ slopes))


def review_failures(draws: Draws, needed: Index, blame: Callable[[Array], str]) -> list[str]:
    """Caution when many draws lack a `needed` value, and refuse when most do."""
    values = np.vstack(draws.ways)
    failed = ~np.isfinite(values[:, needed]).all(axis=1)
    count = f"{failed.sum():,} of {len(values):,} bootstrap draws could not be fitted"
    if (~failed).sum() < max(2, len(values) / 2):
        raise EstimationError(f"{count}, too many for a standard error. {blame(values[failed])}")
    if failed.mean() <= TOLERATED_FAILURES:
        return []
    return [
        f"{count}; the standard error rests on the others and may be too small. "
        + blame(values[failed])
    ]
