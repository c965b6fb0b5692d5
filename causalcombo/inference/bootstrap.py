"""Bootstrap draws of an estimate, their covariance, and the verdict on those that failed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.inference.estimate import Index
from causalcombo.inference.sandwich import add_ways

TOLERATED_FAILURES = 0.05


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
