"""Rubin's rules: estimates on imputed data sets as one, with any contrast's degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.inference.estimate import Index
from causalcombo.inference.fieller import Fieller
from causalcombo.inference.inference import Inference, df_of_several


def rubins_rules(estimates: Array, variances: Array, complete: Array | float) -> tuple[Array, ...]:
    """The mean, its variance, its degrees of freedom, and the share of variance between the sets.

    The first axis runs over the sets. `complete` is the degrees of freedom without missing
    values, which Barnard and Rubin's (1999) never exceed.
    """
    count = len(estimates)
    between = (1 + 1 / count) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(variances, axis=0) + between
    share = between / np.where(total > 0, total, 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        df = 1 / (share**2 / (count - 1) + 1 / _observed(complete, share))
    # Sets that differ, and have no error of their own, are a plain sample.
    return np.mean(estimates, axis=0), total, np.where(share < 1, df, count - 1), share


def _observed(complete: Array | float, share: Array | float) -> Array:
    return np.asarray(complete * (1 - share) / (1 + 2 / (complete + 1)))


@dataclass(frozen=True, eq=False)
class Pooled(Inference):
    """Pooled estimates, which to first order are `slopes` times the mean of those of the `sets`."""

    sets: Sequence[Inference] = ()
    slopes: Array = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, fits: Sequence[Inference]) -> Pooled:
        """Pool the same estimates on each data set; ratios on the log scale."""
        sets, first = [fit.on_log_scale() for fit in fits], fits[0]
        estimates = np.array([each.estimates for each in sets])
        complete = np.mean([each.each_df for each in sets], axis=0)
        mean, _, df, _ = rubins_rules(estimates, np.array([each.se**2 for each in sets]), complete)
        shared_df, slopes = float(np.mean([each.shared_df for each in sets])), np.eye(len(mean))
        cov = np.add(*_within_and_between(sets, slopes))
        pooled = cls(first.names, mean, cov, df, shared_df=shared_df, sets=sets, slopes=slopes)
        found = (
            cast("Pooled", pooled.exponentiated(first.logged)) if np.any(first.logged) else pooled
        )
        if len(ratios := [fit.fieller for fit in fits if fit.fieller]) < len(fits):
            return found
        each = np.array([fit.estimates for fit in fits])
        return replace(found, fieller=Fieller.pooled(ratios, each, found.estimates))

    def select(self, columns: Index | Sequence[int], names: Sequence[str] = ()) -> Inference:
        return replace(super().select(columns, names), slopes=self.slopes[columns])  # type: ignore[call-arg,index]

    def transform(
        self, names: Sequence[str], values: Array, jacobian: Array, *, logged: bool = False
    ) -> Inference:
        plain = super().transform(names, values, jacobian, logged=logged)
        return Pooled(**vars(plain), sets=self.sets, slopes=jacobian @ self.slopes)

    def contrast_df(self, matrix: Array) -> Array:
        return self._rubin(matrix)[2]

    @property
    def missing_information(self) -> Array:
        """The share of the information about each estimate that the missing values cost."""
        share = self._rubin(np.eye(len(self.names)))[3]
        return np.asarray(share + (1 - share) * 2 / (self.each_df + 3))

    def _rubin(self, matrix: Array) -> tuple[Array, ...]:
        own = matrix @ self.slopes
        estimates = np.array([own @ each.estimates for each in self.sets])
        variances = np.array([np.diag(each.cov_of(own)) for each in self.sets])
        return rubins_rules(estimates, variances, self._complete_df(own))

    def _complete_df(self, matrix: Array) -> Array:
        return np.asarray(np.mean([each.contrast_df(matrix) for each in self.sets], axis=0))

    def together(self, matrix: Array) -> tuple[Array, float]:
        """As Li, Raghunathan and Rubin (1991) have it, for their statistic D1.

        A few sets cannot give the covariance between them in every direction, so it is taken as
        proportional to that within them.
        """
        self.require_errors(matrix)
        own = matrix @ self.slopes
        within, between = _within_and_between(self.sets, own)
        size = np.sqrt(np.where(np.diag(within) > 0, np.diag(within), 1.0))
        units = np.outer(size, size)
        if (count := int(np.linalg.matrix_rank(within / units, hermitian=True))) < 2:
            return within + between, float(self.contrast_df(matrix).min())
        factor, complete = self.hotelling(count) or (1.0, df_of_several(self._complete_df(own)))
        rise = float(np.trace(np.linalg.pinv(within / units) @ (between / units))) / count
        return factor * (1 + rise) * within, _d1_df(rise, count, len(self.sets), complete)


def _within_and_between(sets: Sequence[Inference], matrix: Array) -> tuple[Array, Array]:
    estimates = np.array([matrix @ each.estimates for each in sets])
    gaps, count = estimates - estimates.mean(axis=0), len(sets)
    within = np.mean([each.cov_of(matrix) for each in sets], axis=0)
    return within, (1 + 1 / count) * gaps.T @ gaps / (count - 1)


def _d1_df(rise: float, count: int, sets: int, complete: float) -> float:
    """F's second degrees of freedom, for `count` restrictions whose variance rose by `rise`."""
    t, rise = count * (sets - 1), max(rise, 1e-12)
    large = t * (1 + 1 / count) * (1 + 1 / rise) ** 2 / 2
    if t > 4:
        large = 4 + (t - 4) * (1 + (1 - 2 / t) / rise) ** 2
        a = rise * t / (t - 2)
        c1, c2 = (float(_observed(complete, 0.0)) - j * (1 + a) for j in (2, 4))
        if 0 < c2 < np.inf:
            # Reiter (2007), for small samples.
            terms = c1 / ((1 + a) ** 2 * c2) + (8 * c1 / c2 + 4) / ((1 + a) * c2)
            terms += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
            return float(4 + 1 / (1 / c2 + a**2 * terms / (t - 4)))
    # Where his expansion does not exist, the two limits combine as Barnard and Rubin's do.
    return float(1 / (1 / large + 1 / _observed(complete, rise / (1 + rise))))
