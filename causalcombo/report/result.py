"""The base class of every estimator's result."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from causalcombo.design import choose
from causalcombo.design.arguments import suggestion
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.report.formats import format_number
from causalcombo.report.inference import Inference
from causalcombo.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class ModelNames:
    """The names that statsmodels' table tools look for under ``result.model``."""

    endog_names: str
    exog_names: list[str]


class Result:
    """What the results of all estimators have in common.

    A result is immutable, and hands out copies: other libraries rename indexes in place. It can
    be pickled, but a pickle is only for the installed version of causalcombo that wrote it.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_kang_schafer()
    >>> fit = cc.nawt("t ~ x1 + x2 + x3 + x4", data, outcome="y", method="cb")
    >>> round(fit.effect), list(fit.params.index), fit.nobs, fit.cov_type
    (10, ['ATT'], 1000, 'HC3')
    >>> list(fit.tidy().columns)
    ['term', 'estimate', 'se', 'statistic', 'pvalue', 'lower', 'upper']
    """

    #: Each kind of plot as ``function(result, ax, **options) -> Axes``; the first is the default.
    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {}
    _inference: Inference
    _nobs: int
    _cov_type: str
    _outcome: str

    def __init__(
        self, inference: Inference, *, nobs: int, cov_type: str, outcome: str, **private: Any
    ) -> None:
        # A subclass passes its own state in `private`, and reads `name=` back as `self._name`.
        fields = {"inference": inference, "nobs": nobs, "cov_type": cov_type, "outcome": outcome}
        self.__dict__.update({f"_{name}": value for name, value in (fields | private).items()})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A result is immutable, so {name} cannot be set. Fit again instead.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A result is immutable, so {name} cannot be deleted.")

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=list(self._inference.names), dtype=float, copy=True)

    @property
    def effect(self) -> float:
        """The headline estimate, which is the first of `params`."""
        return float(self._inference.estimates[0])

    @property
    def se(self) -> float:
        """The standard error of `effect`."""
        return float(self._inference.se[0])

    @property
    def params(self) -> pd.Series:
        """The estimates by name, starting with the headline effect."""
        return self._series(self._inference.estimates)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._series(self._inference.se)

    @property
    def tvalues(self) -> pd.Series:
        """`params` divided by `bse`."""
        return self._series(self._inference.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the hypothesis that each of `params` is zero."""
        return self._series(self._inference.pvalues)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return int(self._nobs)

    @property
    def cov_type(self) -> str:
        """The kind of standard error."""
        return self._cov_type

    @property
    def model(self) -> ModelNames:
        """``endog_names``, the outcome, and ``exog_names``, the names of `params`."""
        return ModelNames(self._outcome, list(self._inference.names))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals at level ``1 - alpha``, in columns 0 and 1 as in statsmodels."""
        return pd.DataFrame(self._inference.interval(alpha), index=list(self._inference.names))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        names = list(self._inference.names)
        return pd.DataFrame(self._inference.cov, index=names, columns=names, copy=True)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each of `params`, with its error, test and ``1 - alpha`` interval."""
        return self._inference.frame(alpha).rename_axis("term").reset_index()

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit on one page, with ``as_text()``, ``as_html()`` and ``as_latex()``."""
        return self._summary(alpha)

    def plot(self, kind: str | None = None, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw a plot on `ax`, or in a new figure, and return the axes.

        The result's own class lists the kinds and their options; the first is the default.
        """
        kind = next(iter(self._plots)) if kind is None else choose("kind", kind, self._plots)
        known = list(inspect.signature(self._plots[kind]).parameters)[2:]
        for name in options:
            if name not in known:
                raise DataError(f"The {kind} plot has no option {name}.{suggestion(name, known)}")
        return self._plots[kind](self, ax, **options)

    def _summary(self, alpha: float) -> Summary:
        """Lay the result out; each estimator has its own page."""
        raise NotImplementedError

    def _table_rows(self) -> dict[str, Any]:
        """What `table` can show below the estimates, by the keys of `compare.ROWS`."""
        return {"outcome": self._outcome, "nobs": self.nobs, "cov_type": self.cov_type}

    def __repr__(self) -> str:
        headline = ""
        if len(self._inference.names):
            effect, se = format_number(self.effect), format_number(self.se)
            headline = f"{self._inference.names[0]} = {effect} (se {se}), "
        return f"<{type(self).__name__}: {headline}n = {self.nobs:,}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
