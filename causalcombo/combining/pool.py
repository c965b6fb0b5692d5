"""`pool`, Rubin's rules for fits on imputed data sets."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, Notes
from causalcombo.inference import Inference
from causalcombo.report import Result, Summary, Table, inference_table, named_fits
from causalcombo.report.plots import interval_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Imputations:
    """The fits that were pooled, and each estimate's share of missing information."""

    fits: Sequence[Result[Any]]
    missing_information: Array


class PooledResult(Result[Imputations]):
    """The result of `causalcombo.pool`. ``plot()`` sets it below the fits that it pools.

    Examples
    --------
    >>> import causalcombo as cc
    >>> sets = [cc.datasets.simulate_kang_schafer(seed=seed) for seed in (1, 2, 3)]
    >>> pooled = cc.pool([cc.nawt("t ~ x1 + x2 + x3 + x4", data, outcome="y") for data in sets])
    >>> len(pooled.fits), bool(0 < pooled.missing_information["ATT"] < 1)
    (3, True)
    """

    @property
    def fits(self) -> list[Any]:
        """The results on each imputed data set."""
        return list(self._details.fits)

    @property
    def missing_information(self) -> pd.Series:
        """The share of the information about each of `params` that the missing values cost."""
        return self._series(self._details.missing_information)

    def _summary(self, alpha: float) -> Summary:
        core, shares = self._core, self.missing_information
        facts = {
            "Dep. variable": core.outcome,
            "Method": core.method,
            "Imputations": len(self._details.fits),
            "No. observations": self.nobs,
            "Covariance type": self.cov_type,
        }
        frame = pd.DataFrame({"missing information": shares, "df": self._inference.each_df})
        shown = Table(frame, digits={"missing information": 3, "df": 1})
        tables = [inference_table(self._inference, alpha), shown]
        return Summary("Pooled over imputed data sets", facts, tables, core.notes)

    def _table_rows(self) -> dict[str, Any]:
        return super()._table_rows() | {"clusters": self._details.fits[0]._table_rows()["clusters"]}

    def _forest(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        each = {f"set {j}": fit for j, fit in enumerate(self._details.fits, 1)} | {"pooled": self}
        rows = pd.DataFrame({name: f._inference.frame(alpha).iloc[0] for name, f in each.items()})
        ratios = bool(np.ravel(self._inference.logged)[0])
        return interval_plot(ax, rows.T, self._core.outcome, alpha, ratios)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"forest": _forest}


def pool(fits: Sequence[Result[Any]]) -> PooledResult:
    """Combine the same fit on several imputed data sets by Rubin's rules.

    The variance is the fits' mean variance, plus ``1 + 1/m`` times the variance between the ``m``
    estimates. Degrees of freedom are Barnard and Rubin's. Ratios are pooled on the log scale.

    Parameters
    ----------
    fits : list of results
        One for each imputed data set, with the same `params`. Joint results can be pooled too.

    Returns
    -------
    PooledResult

    References
    ----------
    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.

    Examples
    --------
    >>> import numpy as np
    >>> import causalcombo as cc
    >>> data, rng = cc.datasets.load_pension(), np.random.default_rng(0)
    >>> lost = rng.random(len(data)) < 0.2  # stands for a real imputation model
    >>> sets = [data.assign(age=data.age.mask(lost, rng.permutation(data.age))) for _ in range(5)]
    >>> fits = [cc.nawt("e401k ~ bs(inc, df=5) + age", each, outcome="nettfa") for each in sets]
    >>> bool(cc.pool(fits).se > np.mean([fit.se for fit in fits]))
    True
    """
    results = list(named_fits(fits, "pool", "{}").values())
    _check_alike(results)
    first, count = results[0]._core, len(results)
    parts = [fit._core.inference.on_log_scale() for fit in results]
    estimates = np.array([part.estimates for part in parts])
    between = (1 + 1 / count) * np.atleast_2d(np.cov(estimates, rowvar=False))
    total = np.mean([part.cov for part in parts], axis=0) + between
    share = np.diag(between) / np.where(np.diag(total) > 0, np.diag(total), 1.0)
    complete = np.mean([part.each_df for part in parts], axis=0)
    with np.errstate(divide="ignore"):
        observed = complete * (1 - share) / (1 + 2 / (complete + 1))
        df = 1 / (share**2 / (count - 1) + 1 / observed)
    pooled = Inference(first.inference.names, estimates.mean(axis=0), total, df)
    pooled = pooled.exponentiated(first.inference.logged)

    notes = Notes(note for note in first.notes if all(note in fit._core.notes for fit in results))
    if any(set(fit._core.notes) != set(first.notes) for fit in results):
        notes.add("The fits have further notes of their own, in the summaries of .fits.")
    if np.all(estimates == estimates[0]):
        notes.warn(
            "The fits have exactly the same estimates. Check that each is on its own imputed data "
            "set, and that it uses an imputed column."
        )
    if len({fit.nobs for fit in results}) > 1:
        notes.add("The fits use different numbers of rows; the least is shown.")
    nobs = min((fit.nobs for fit in results if fit.nobs is not None), default=None)
    methods = {fit._core.method for fit in results}
    method = (first.method if len(methods) == 1 else "several") + ", pooled"
    core = replace(first, inference=pooled, nobs=nobs, method=method, notes=notes.issued())
    return PooledResult(core, Imputations(results, share + (1 - share) * 2 / (df + 3)))


def _check_alike(results: list[Result[Any]]) -> None:
    if len(results) < 2:
        raise DataError("pool needs a fit on each of at least two imputed data sets.")
    kinds = [(list(fit.params.index), fit._core.outcome) for fit in results]
    for j, kind in enumerate(kinds):
        if kind != kinds[0]:
            raise DataError(
                f"pool needs the same fit on each data set, but fit 1 has {kinds[0][0]} for "
                f"{kinds[0][1]!r}, and fit {j + 1} has {kind[0]} for {kind[1]!r}. To compare "
                "different fits, use joint."
            )
