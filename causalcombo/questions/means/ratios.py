"""The two means behind an effect, and their ratio and odds ratio."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.comparison.abilities import Trait, marked, require
from causalcombo.errors import DataError, EstimationError, Notes
from causalcombo.inference import Inference, quotients, ratio
from causalcombo.report.formats import Measured, decimals_from_errors
from causalcombo.report.remarks import cautioned
from causalcombo.report.result import Core, Result
from causalcombo.report.summary import Summary, inference_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Nearer to its bound than this many standard errors, a mean's logarithm is far from normal.
_CLEAR_OF_BOUND = 2.0


@dataclass(frozen=True, eq=False)
class Means:
    """Mean outcomes in a `population`, the control one last, and the outcome's range.

    `method` names their estimator if it is not the fit's own.
    """

    inference: Inference
    population: str
    low: float
    high: float
    method: str | None = None


class RatioResult(Result[Means]):
    """The ratio or the odds ratio of two mean outcomes.

    Its test is of a ratio of one, and like its interval is made on the log scale. `se` is the
    delta-method error of the ratio itself. Where the fit's own interval inverts a test, as
    Anderson and Rubin's does, so does this one (Fieller's).

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.load_pension()
    >>> ratio = cc.nawt("e401k ~ bs(inc, df=5) + age", data, outcome="pira").ratio()
    >>> lower, upper = ratio.conf_int().iloc[0]
    >>> bool(abs(lower * upper - ratio.effect**2) < 1e-12)
    True
    """

    @property
    def _headlined(self) -> bool:
        return True

    def _summary(self, alpha: float) -> Summary:
        facts = {"Dep. variable": self._core.outcome, "Method": self._core.method}
        tables = [
            inference_table(self._inference, alpha),
            inference_table(
                self._details.inference, alpha, f"Means among {self._details.population}"
            ),
        ]
        scale = " It and the interval are on the log scale." * (not self._inference.inverted.any())
        notes = [f"The test is of a ratio of one.{scale}"]
        title = str(self._inference.names[0]).capitalize()
        return Summary(title, facts | self._sampling_facts(), tables, [*notes, *self._core.notes])

    def _table_rows(self) -> dict[str, Any]:
        means = self._details.inference
        mean = Measured(means.estimates[-1], places=decimals_from_errors(means.se))
        return super()._table_rows() | {"control_mean": mean}

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"forest": Result._plot_intervals}


class HasMeans:
    """For a result that contrasts two mean outcomes."""

    _core: Core

    @property
    def _means(self) -> Means:
        raise NotImplementedError

    @property
    def means(self) -> pd.Series:
        """The mean outcomes that the effect contrasts, as ``"treated"`` and as ``"control"``."""
        return self.means_table["estimate"].rename("mean")

    @property
    def means_table(self) -> pd.DataFrame:
        """`means` with their standard errors, tests and 95% intervals."""
        return cautioned(self._means.inference.frame(), self._core.notes)

    def ratio(self) -> RatioResult:
        """Divide the treated mean by the control mean: for a 0/1 outcome, the risk ratio.

        Returns
        -------
        RatioResult

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.nawt("e401k ~ bs(inc, 5) + age", cc.datasets.load_pension(), outcome="pira")
        >>> bool(abs(fit.ratio().effect - fit.means["treated"] / fit.means["control"]) < 1e-12)
        True
        """
        return self._ratio("ratio", np.inf)

    def odds_ratio(self) -> RatioResult:
        """Divide the treated odds by the control odds, for an outcome between 0 and 1.

        It is the marginal odds ratio, which is nearer to one than a logit's conditional one.

        Returns
        -------
        RatioResult

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.nawt("e401k ~ bs(inc, 5) + age", cc.datasets.load_pension(), outcome="pira")
        >>> list(fit.odds_ratio().params.index)
        ['odds ratio']
        """
        if self._means.low < 0 or self._means.high > 1:
            sampling = self._core.inference.sampling
            means = sampling and any(rows.moments is not None for rows in sampling.rows.values())
            known = ", going by its means and standard deviations" * bool(means)
            raise DataError(
                f"Odds need an outcome between 0 and 1, and {self._core.outcome!r} runs from "
                f"{self._means.low:g} to {self._means.high:g}{known}. Recode it as 0/1, or use "
                "ratio()."
            )
        return self._ratio("odds ratio", 1.0)

    def _ratio(self, name: str, bound: float) -> RatioResult:
        both = self._means.inference
        require(marked({Trait.ONE_GROUP: len(both.names) < 2}), name)
        values, notes = both.estimates, Notes(self._core.notes)
        room = np.minimum(values, bound - values)
        for group, mean, gap, se in zip(both.names, values, room, both.se, strict=True):
            # Means are computed about the outcome's own, so an exact zero comes out as rounding.
            if gap <= 1e-12 * (self._means.high - self._means.low):
                raise EstimationError(
                    f"The {group} mean of {self._core.outcome!r} is {round(mean, 9) + 0:.4g}, "
                    f"so there is no {name}. Report the difference, which is the fit's own effect."
                )
            # A plain mean of counts near zero is just a small count, which the log suits.
            doubtful = not both.inverted.any() and (self._means.low < 0 or self._means.method)
            if gap < _CLEAR_OF_BOUND * se and doubtful:
                notes.warn(
                    f"The {group} mean of {self._core.outcome!r} is not clearly in range, so the "
                    f"interval of the {name} is unreliable. Report the difference."
                )
        # The odds are each a ratio themselves, whose derivative is the square of 1 / rest.
        rest, each = 1 - values / bound, np.eye(len(values))
        ratios, slopes = ratio(values / rest, each[:-1], each[-1])
        names = [name] if len(ratios) == 1 else [f"{name}[{group}]" for group in both.names[:-1]]
        inference = both.transform(names, ratios, slopes / rest**2, logged=True)
        below = np.outer(rest[:-1], each[-1]) - values[-1] / bound * each[:-1]
        inference = quotients(inference, both, slopes / rest**2, values[-1] * rest[:-1], below)
        method = self._means.method or self._core.method
        core = replace(self._core, inference=inference, method=method, notes=notes.issued())
        return RatioResult(core, self._means)
