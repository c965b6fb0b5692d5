"""Estimates with their covariance, and the tests and intervals that follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.errors import EstimationError
from causalcombo.inference.bootstrap import Draws
from causalcombo.inference.estimate import Index
from causalcombo.inference.fieller import Fieller
from causalcombo.inference.sampling import Sampling
from causalcombo.inference.sandwich import Spread, Squares, add_ways
from causalcombo.inputs import check_alpha

#: The critical values, in standard errors, at which an estimate's path is known.
RADII = np.r_[np.arange(200) / 50, np.geomspace(4, 40, 60)[:-1], np.geomspace(40, 4e5, 60)]


def critical_value(alpha: float, df: Array | float) -> Array:
    """The two-sided quantile of Student's t, or of the normal where `df` is infinite."""
    from scipy.special import ndtri, stdtrit

    alpha = check_alpha(alpha)
    normal = np.isinf(df)
    return -np.where(normal, ndtri(alpha / 2), stdtrit(np.where(normal, 1.0, df), alpha / 2))


def df_of_several(each: Array) -> float:
    """F's second degrees of freedom for independent contrasts that have `each` their own.

    Fai and Cornelius match the mean of the sum of the contrasts' squared t statistics.
    """
    if each.min() <= 2 or np.isinf(each).all():
        return float(each.min())
    return float(2 + len(each) / (1 / (each - 2)).sum())


def _least(matrix: Array, each: Array | float) -> Array:
    """For each row, the least of the values of the estimates that it involves."""
    return np.asarray(np.where(matrix != 0, each, np.inf).min(axis=1, initial=np.inf))


def add_spreads(parts: Sequence[Spread], outside: Array | None, hc3: bool) -> tuple[Array, Array]:
    """The covariance and HC3's degrees of freedom, from every way of clustering and `outside`."""
    cov = add_ways([part.cov for part in parts], at_least_one_way=hc3)
    df = np.min([part.df for part in parts[:2]], axis=0)
    if outside is None:
        return cov, df
    # The outside variance is known, so it makes the whole more certain.
    total, own = cov + outside.T @ outside, np.diag(cov)
    gain = np.divide(np.diag(total), own, out=np.full(len(own), np.inf), where=own > 0)
    return total, df * gain**2


@dataclass(frozen=True, eq=False)
class Linear:
    """Some estimates, those at `columns`, as sums over rows, so that any contrast has an error.

    `held_out` has HC3's values by unit, centred within any strata, for each way of clustering,
    and `people` those of its units.
    """

    columns: Array
    influence: Array
    held_out: tuple[Array, ...] = ()
    outside: Array | None = None
    free_share: float = 1.0
    people: Sequence[People] = (ONE_EACH,) * 3
    least_df: float = field(default=1.0, kw_only=True)

    def times(self, matrix: Array) -> Linear:
        """The same for each of ``matrix @ estimates`` that needs no other estimates."""
        columns = np.flatnonzero(~np.delete(matrix, self.columns, axis=1).any(axis=1))
        matrix = matrix[np.ix_(columns, self.columns)]
        outside = None if self.outside is None else self.outside @ matrix.T
        held_out = tuple(values @ matrix.T for values in self.held_out)
        return replace(
            self,
            columns=columns,
            influence=self.influence @ matrix.T,
            held_out=held_out,
            outside=outside,
        )

    @property
    def whole(self) -> Linear:
        """The same with every row's values at hand."""
        return self

    def hc3_df(self) -> Array:
        """HC3's degrees of freedom."""
        ways = zip(self.held_out, self.people, strict=False)
        sums = [(Squares(units.shape[1]).add(units, people), units) for units, people in ways]
        parts = [Spread(each.cov, each.df(self.free_share), units) for each, units in sums]
        return add_spreads(parts, self.outside, hc3=True)[1]


@dataclass(frozen=True, eq=False)
class Inference:
    """Named estimates and their covariance.

    `df` gives Student's t its degrees of freedom, one for all or one each; infinity means the
    normal distribution. Where `logged`, an estimate is a ratio: its test is against one, and its
    interval is made on the log scale. The other fields are there when it comes from `infer`.
    """

    names: Sequence[str]
    estimates: Array
    cov: Array
    df: Array | float = np.inf
    draws: Draws | None = None
    sampling: Sampling | None = None
    linear: Linear | None = None
    cautions: Sequence[str] = ()
    logged: Array | bool = False
    #: For separate fits on common clusters, the degrees of freedom of their whole covariance.
    shared_df: float = np.inf
    #: For estimates that move in steps, what gives their intervals and p-values; see `paths`.
    #: Any other has a row of NaN.
    paths: Array | None = None
    #: For ratios whose denominators may be weak, what gives theirs.
    fieller: Fieller | None = None
    #: The most degrees of freedom that the design allows each estimate, and any contrast of it.
    most_df: Array | float = np.inf

    @classmethod
    def empty(cls, sampling: Sampling | None = None) -> Inference:
        """That of a fit without an outcome."""
        return cls([], np.empty(0), np.empty((0, 0)), sampling=sampling)

    def select(self, columns: Index | Sequence[int], names: Sequence[str] = ()) -> Inference:
        """Some of the estimates, perhaps renamed. Each draw that has them all counts."""
        chosen = np.arange(len(self.names))[columns]  # type: ignore[index]
        draws, cov = self.draws and self.draws.select(chosen), self.cov[np.ix_(chosen, chosen)]
        if draws and self.draws and draws.failed < self.draws.failed:
            cov = draws.cov
        return replace(
            self,
            names=list(names) or [self.names[j] for j in chosen],
            estimates=self.estimates[chosen],
            cov=cov,
            df=self.each_df[chosen],
            logged=np.broadcast_to(self.logged, len(self.names))[chosen],
            most_df=np.broadcast_to(self.most_df, len(self.names))[chosen],
            draws=draws,
            paths=None if self.paths is None else self.paths[chosen],
            fieller=self.fieller and self.fieller.take(chosen),
            linear=self.linear and self.linear.times(np.eye(len(self.names))[chosen]),
        )

    def transform(
        self, names: Sequence[str], values: Array, jacobian: Array, *, logged: bool = False
    ) -> Inference:
        """Smooth functions of the estimates, from their values and derivatives."""
        return Inference(
            names,
            values,
            self.cov_of(jacobian),
            self.contrast_df(jacobian),
            sampling=self.sampling,
            linear=self.linear and self.linear.times(jacobian),
            logged=logged,
            shared_df=self.shared_df,
            most_df=_least(jacobian, self.most_df),
        )

    def cov_of(self, matrix: Array) -> Array:
        """The covariance of ``matrix @ estimates``: NaN where one without an error counts."""
        known = np.where(matrix[:, np.isnan(self.se)].any(axis=1), np.nan, 1.0)
        cov = np.where(np.isnan(self.se + self.se[:, None]), 0.0, self.cov)
        return np.asarray(matrix @ cov @ matrix.T * known * known[:, None])

    def require_errors(self, matrix: Array) -> None:
        """Refuse a joint test that needs an estimate without an error."""
        for j in np.flatnonzero(np.isnan(self.se) & matrix.any(axis=0))[:1]:
            raise EstimationError(f"{self.names[j]} has no error. Leave it out of the test.")

    def hotelling(self, count: int) -> tuple[float, float] | None:
        """For `count` restrictions at once: a factor on their covariance, and F's second df.

        The inverse of a covariance from few clusters is too large, the more so the wider it is.
        None where that does not arise.
        """
        if count < 2 or np.isinf(self.shared_df):
            return None
        if (df := self.shared_df - count + 1) < 1:
            raise EstimationError(
                f"The fits share clusters worth {self.shared_df:.1f} degrees of freedom, too few "
                f"to test {count} differences at once. Compare fewer, or two at a time by t_test."
            )
        return self.shared_df / df, df

    def together(self, matrix: Array) -> tuple[Array, float]:
        """The covariance with which to test ``matrix @ estimates`` at once, and F's second df."""
        self.require_errors(matrix)
        factor, df = self.hotelling(len(matrix)) or (1.0, self.contrast_df(matrix).min())
        return factor * self.cov_of(matrix), float(df)

    def on_log_scale(self) -> Inference:
        """The estimates as they are tested: ratios by their logarithms."""
        if not np.any(self.logged):
            return self
        ratios = np.where(self.logged, self.estimates, 1.0)
        values = np.where(self.logged, np.log(ratios), self.estimates)
        return replace(self.transform(self.names, values, np.diag(1 / ratios)), df=self.df)

    def exponentiated(self, logged: Array | bool = True) -> Inference:
        """Ratios from their logarithms, which undoes `on_log_scale`."""
        values = np.exp(self.estimates, where=logged, out=np.array(self.estimates))
        ratios = self.transform(self.names, values, np.diag(np.where(logged, values, 1.0)))
        return replace(ratios, df=self.df, logged=logged)

    def contrast_df(self, matrix: Array) -> Array:
        """The degrees of freedom of each of ``matrix @ estimates``."""
        df = _least(matrix, self.each_df)
        if self.linear and self.linear.held_out:
            contrasts = self.linear.times(matrix)
            df[contrasts.columns] = np.maximum(contrasts.hc3_df(), self.linear.least_df)
        return np.minimum(df, _least(matrix, self.most_df))

    @property
    def each_df(self) -> Array:
        return np.broadcast_to(self.df, len(self.names))

    @property
    def se(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.cov), 0.0))

    @property
    def inverted(self) -> Array:
        """Marks the estimates whose statistic and interval are not made from their error."""
        marked = np.zeros(len(self.names), dtype=bool)
        if self.paths is not None:
            marked |= ~np.isnan(self.paths[:, 0])
        return marked if self.fieller is None else marked | ~np.isnan(self.fieller.offsets)

    def against(self, values: Array) -> Array:
        """The statistic for each estimate's having its one of these `values`.

        An `inverted` estimate's is the critical value at which its interval first holds the value.
        """
        distances, tested = self.estimates - values, self.on_log_scale()
        with np.errstate(divide="ignore", invalid="ignore"):
            gaps = tested.estimates - np.where(self.logged, np.log(values), values)
            found = np.where(gaps == 0, 0.0, gaps / tested.se)
        if self.paths is not None:
            # The longest stretch of the path that leaves the value out.
            outside = (np.sign(distances) * (self.paths.T - values) > 0).sum(axis=0)
            reach = np.r_[RADII[:-1], np.inf][np.maximum(outside - len(RADII), 0)]
            found = np.where(np.isnan(self.paths[:, 0]), found, np.sign(distances) * reach + 0.0)
        if (fieller := self.fieller) is not None:
            found = np.where(np.isnan(fieller.offsets), found, fieller.statistics(distances))
        return found

    @property
    def statistics(self) -> Array:
        return self.against(np.where(self.logged, 1.0, np.zeros(len(self.names))))

    @property
    def pvalues(self) -> Array:
        from scipy.special import ndtr, stdtr

        tail, normal = -np.abs(self.statistics), np.isinf(self.df)
        return 2 * np.where(normal, ndtr(tail), stdtr(np.where(normal, 1.0, self.df), tail))

    def interval(self, alpha: float) -> Array:
        """Lower and upper limits, shape (estimates, 2)."""
        limits = self._interval(alpha)
        if self.fieller is None:
            return limits
        own = self.estimates[:, None] + self.fieller.limits(critical_value(alpha, self.each_df))
        own = np.maximum(own, np.where(np.reshape(self.logged, (-1, 1)), 0.0, -np.inf))
        return np.where(np.isnan(own), limits, own)

    def _interval(self, alpha: float) -> Array:
        if np.any(self.logged):
            limits = self.on_log_scale().interval(alpha)
            with np.errstate(over="ignore"):
                return np.where(np.reshape(self.logged, (-1, 1)), np.exp(limits), limits)
        half = (critical := critical_value(alpha, self.each_df)) * self.se
        if self.paths is not None:
            steps = np.minimum(RADII.searchsorted(critical), len(RADII) - 1)[:, None]
            limits = np.take_along_axis(self.paths, len(RADII) - 1 + steps * [-1, 1], axis=1)
            return np.where(np.isnan(limits), (self.estimates + np.outer([-1, 1], half)).T, limits)
        if self.draws and self.draws.percentile and np.isfinite(half).all():
            return np.quantile(self.draws.complete[0], [alpha / 2, 1 - alpha / 2], axis=0).T
        return np.column_stack([self.estimates - half, self.estimates + half])

    def frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each estimate, indexed by name."""
        lower, upper = self.interval(alpha).T
        columns = {"estimate": self.estimates, "se": self.se, "statistic": self.statistics}
        columns |= {"pvalue": self.pvalues, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=list(self.names), copy=True)
