"""Estimates with their covariance, and the tests and intervals that follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalcombo.design import check_number
from causalcombo.engine.linalg import Array
from causalcombo.report.tables import Table


@dataclass(frozen=True)
class Inference:
    """Named estimates and their covariance.

    `df` gives Student's t its degrees of freedom, one for all or one each; infinity means the
    normal distribution. With bootstrap `draws`, shape (draws, estimates), intervals are
    percentile intervals.
    """

    names: Sequence[str]
    estimates: Array
    cov: Array
    df: Array | float = np.inf
    draws: Array | None = None

    @property
    def se(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.cov), 0.0))

    @property
    def statistics(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.estimates == 0, 0.0, self.estimates / self.se)

    @property
    def pvalues(self) -> Array:
        from scipy.special import ndtr, stdtr

        tail = -np.abs(self.statistics)
        return 2 * np.where(np.isinf(self.df), ndtr(tail), stdtr(self._finite_df, tail))

    @property
    def _finite_df(self) -> Array:
        return np.where(np.isinf(self.df), 1.0, self.df)

    def interval(self, alpha: float) -> Array:
        """Lower and upper limits, shape (estimates, 2)."""
        from scipy.special import ndtri, stdtrit

        alpha = check_number("alpha", alpha, 0, 1, open_low=True, open_high=True)
        if self.draws is not None:
            return np.quantile(self.draws, [alpha / 2, 1 - alpha / 2], axis=0).T
        quantile = np.where(
            np.isinf(self.df), ndtri(alpha / 2), stdtrit(self._finite_df, alpha / 2)
        )
        return np.column_stack([self.estimates + sign * quantile * self.se for sign in (1, -1)])

    def frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each estimate, indexed by name."""
        lower, upper = self.interval(alpha).T
        columns = {"estimate": self.estimates, "se": self.se, "statistic": self.statistics}
        columns |= {"pvalue": self.pvalues, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=list(self.names), copy=True)

    def table(self, alpha: float = 0.05, title: str = "") -> Table:
        """The same, under the headings that statsmodels uses."""
        frame = self.frame(alpha)
        letter = "z" if np.all(np.isinf(self.df)) else "t"
        tests = [letter, f"P>|{letter}|"]
        frame.columns = ["coef", "std err", *tests, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        return Table(frame, title=title, digits=dict.fromkeys(tests, 3), same_scale=True)
