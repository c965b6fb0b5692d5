"""The base class of every estimator's result."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from causalcombo._version import __version__
from causalcombo.engine.linalg import Array
from causalcombo.errors import CausalComboError, DataError
from causalcombo.inference import Inference, simultaneous_alpha
from causalcombo.inputs import check_alpha, check_flag, choose
from causalcombo.inputs.arguments import listing, suggestion
from causalcombo.report.formats import Measured
from causalcombo.report.hypotheses import statsmodels_test
from causalcombo.report.plots import interval_plot, relabelled
from causalcombo.report.remarks import cautioned, cautions_among
from causalcombo.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.stats.contrast import ContrastResults

Details = TypeVar("Details")


@dataclass(frozen=True, eq=False)
class Core:
    """What every result is made of. `method` is its name in a table."""

    inference: Inference
    nobs: int | None
    cov_type: str
    outcome: str
    method: str
    notes: Sequence[str] = ()


class Term(NamedTuple):
    """What one of a result's estimates is of, so that a table can tell which may share a row.

    It belongs to the `group` of the variable `by`, if any. `meaning` has its estimand, treatment
    and instrument, as far as they are known. A `kind` tells it from others of the same name.
    """

    name: str
    meaning: Mapping[str, str]
    by: str | None = None
    group: str = ""
    kind: str = ""


def _unpickle(version: str, module: str, name: str) -> Any:
    """Make an empty result, before any of its fields is read. Pickles refer to this by name."""
    if version != __version__:
        raise CausalComboError(
            f"This pickle was written by causalcombo {version}, and {__version__} is installed. A "
            "pickle is only for the version that wrote it: fit again, or install that version. "
            "Every later version reads what fit.save(path) writes."
        )
    return object.__new__(getattr(__import__(module, fromlist=[name]), name))


@dataclass(frozen=True)
class ModelNames:
    """The names that statsmodels' table tools look for under ``result.model``."""

    endog_names: str
    exog_names: list[str]


class Result(Generic[Details]):
    """What the results of all estimators have in common.

    A result is immutable, and hands out copies: other libraries rename indexes in place. `save`
    keeps it for any later release. A pickle is only for the installed version that wrote it.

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

    #: Each kind of plot as a method ``(self, ax, **options) -> Axes``; the first is the default.
    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {}
    #: False for a result that was loaded from a file.
    _has_rows: ClassVar[bool] = True
    _core: Core
    _details: Details

    def __init__(self, core: Core, details: Details) -> None:
        self.__dict__.update(_core=core, _details=details)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (__version__, type(self).__module__, type(self).__name__), self.__dict__

    @property
    def _inference(self) -> Inference:
        return self._core.inference

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A result is immutable, so {name} cannot be set. Fit again instead.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A result is immutable, so {name} cannot be deleted.")

    @property
    def _headlined(self) -> bool:
        """Whether the first of several `params` stands for the fit, and the rest only detail it."""
        return False

    @property
    def _along(self) -> str | None:
        """The axis's label, if `params` are indexed by a time that a joint plot can run along."""
        return None

    def _joined(self) -> Inference:
        """The estimates that the fit brings to a joint result."""
        return self._inference.select(slice(1)) if self._headlined else self._inference

    def _linear_estimate(self) -> Inference:
        """The same, or for a combination its anchor: what the influence values belong to."""
        return self._joined()

    def _equality(self) -> tuple[Inference, Array]:
        """For a result with `equality`: estimates, and the contrasts that it tests for zero."""
        raise NotImplementedError

    def _remarks(self, alpha: float | None) -> list[str]:
        """The notes that go along into a composite's summary; the `Caution`s go into tables too.

        With `alpha` they include any on the fit's own test at that level.
        """
        return list(self._core.notes)

    def _cautioned(self, frame: pd.DataFrame) -> pd.DataFrame:
        return cautioned(frame, self._remarks(None))

    def _groups(self) -> Mapping[str, Result[Any]] | None:
        """The results that can each have a column of a table in this one's place."""
        return None

    def _require_outcome(self) -> None:
        if not self._inference.names:
            raise DataError("This fit has no outcome, so it has no effect. Pass outcome= to nawt.")

    def _first(self, values: Array, name: str, all_of_them: str) -> float:
        self._require_outcome()
        if len(values) > 1 and not self._headlined:
            names = listing(map(str, self._inference.names), 4)
            raise DataError(
                f"This result has {len(values)} estimates ({names}) and no overall one, so it has "
                f"no {name}. Use {all_of_them}, which has them all."
            )
        return float(values[0])

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=list(self._inference.names), dtype=float, copy=True)

    @property
    def effect(self) -> float:
        """The headline estimate, which is the first of `params`.

        A result of several groups, points or terms has none, and raises `DataError`.
        """
        return self._first(self._inference.estimates, "effect", "params")

    @property
    def se(self) -> float:
        """The standard error of `effect`."""
        return self._first(self._inference.se, "se", "bse")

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
        """The statistics behind `pvalues`: `params` over `bse`, unless a test is inverted.

        Then each is the critical value at which the interval first holds zero.
        """
        return self._series(self._inference.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the hypothesis that each of `params` is zero."""
        return self._series(self._inference.pvalues)

    @property
    def nobs(self) -> int | None:
        """The number of rows used, or of people in the cells; None if the result sees none."""
        return self._core.nobs

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of the test and interval of `effect`; infinite for the normal."""
        return float(self._inference.each_df[0]) if self._inference.names else np.inf

    @property
    def use_t(self) -> bool:
        """Whether tests use Student's t, and not the normal distribution."""
        return bool(np.isfinite(self.df_resid))

    @property
    def influence(self) -> pd.DataFrame | None:
        """Each row's part in the error of each of `params`, on the index of your data.

        It is the estimate's derivative in the logarithm of the row's weight, so a column sums to
        zero and its squares to the HC0 variance. Rows that were not used have NaN. With several
        samples the index has an outer level that names them. None if there are no rows,
        or if the anchor of `sce` is your own function. A cell has the sum over its people.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_noncompliance()
        >>> fit = cc.sce("y ~ x1 + [d ~ z]", data, candidates="tsls", cov_type="HC0")
        >>> bool(abs((fit.influence["CACE"] ** 2).sum() - fit.se**2) < 1e-10)
        True
        """
        inference = self._inference
        linear, sampling = inference.linear, inference.sampling
        if linear is None or sampling is None or len(linear.columns) < len(inference.names):
            return None
        return sampling.frame(linear.influence, inference.names)

    @property
    def cov_type(self) -> str:
        """The kind of standard error."""
        return self._core.cov_type

    @property
    def model(self) -> ModelNames:
        """``endog_names``, the outcome, and ``exog_names``, the names of `params`."""
        return ModelNames(self._core.outcome, list(self._inference.names))

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Confidence intervals at level ``1 - alpha``, in columns 0 and 1 as in statsmodels.

        Each holds by itself or, if `simultaneous`, they all hold at once.
        """
        alpha = check_alpha(alpha)
        if check_flag("simultaneous", simultaneous) and self._inference.names:
            alpha = simultaneous_alpha(self._inference, alpha)
        return pd.DataFrame(self._inference.interval(alpha), index=list(self._inference.names))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        names = list(self._inference.names)
        return pd.DataFrame(self._inference.cov, index=names, columns=names, copy=True)

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> ContrastResults:
        """Test linear hypotheses about `params` one by one, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Such as ``"ATT = 10"`` or ``"a - b = 0, a = 1"``; a matrix R, for ``R params = 0``; or
            ``(R, q)``.
        use_t : bool, optional
            Whether to use Student's t. By default, as `use_t` says. Under HC3 each hypothesis
            has its own degrees of freedom.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            It can be a column of `causalcombo.table`.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.nawt("t ~ x1 + x2 + x3 + x4", cc.datasets.simulate_kang_schafer(), outcome="y")
        >>> bool(fit.t_test("ATT = 10").pvalue > 0.05)
        True
        """
        found = statsmodels_test(self._inference, "t_test", r_matrix, use_t=use_t)
        found._source = Result._table_rows(self), cautions_among(self._remarks(None))
        return found

    def wald_test(
        self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses about `params` together, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in `t_test`.
        use_f : bool, optional
            Whether to use the F distribution instead of chi-square. By default, as `use_t` says.
        scalar : bool, default True
            Give the statistic as a number, not a matrix.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.nawt("t ~ x1 + x2 + x3 + x4", cc.datasets.simulate_kang_schafer(), outcome="y")
        >>> bool(fit.wald_test("ATT = 0").pvalue < 0.05)
        True
        """
        return statsmodels_test(
            self._core.inference, "wald_test", r_matrix, use_f=use_f, scalar=scalar
        )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each of `params`, with its error, test and ``1 - alpha`` interval."""
        return self._cautioned(self._inference.frame(alpha).rename_axis("term").reset_index())

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit on one page, with ``as_text()``, ``as_html()`` and ``as_latex()``."""
        return self._summary(alpha)

    def save(self, path: str | PathLike[str]) -> Path:
        """Write the result to a JSON file, which `causalcombo.load` reads in any later release.

        The file has the estimates, covariance, intervals, tests, summary and table rows, and no
        row of the data. It replaces one of that name only when it is complete.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        pathlib.Path

        Examples
        --------
        >>> import tempfile
        >>> import causalcombo as cc
        >>> fit = cc.nawt("t ~ x1 + x2", cc.datasets.simulate_kang_schafer(), outcome="y")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     again = cc.load(fit.save(f"{folder}/fit.json"))
        >>> again.summary().as_text() == fit.summary().as_text()
        True
        """
        # What is loaded is a result too, so that module needs this one.
        from causalcombo.report.stored import save

        return save(self, path)

    def plot(
        self,
        kind: str | None = None,
        ax: Axes | None = None,
        *,
        labels: Mapping[Any, str] | None = None,
        **options: Any,
    ) -> Axes:
        """Draw a plot on `ax`, or in a new figure, and return the axes.

        The result's own class lists the kinds and their options; the first is the default.
        `labels` maps the names of variables to the text to show.
        """
        kind = self._plot_kind(kind)
        known = list(inspect.signature(self._plots[kind]).parameters)[2:]
        for name in options:
            if name not in known:
                raise DataError(f"The {kind} plot has no option {name}.{suggestion(name, known)}")
        return relabelled(self._plots[kind](self, ax, **options), labels)

    def _plot_intervals(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        """The forest plot of a result that has nothing to add to its `params`."""
        self._require_outcome()
        inference, outcome = self._inference, self._core.outcome
        ratios = bool(np.all(inference.logged))
        return interval_plot(ax, inference.frame(alpha), outcome, alpha, ratios)

    def _plot_kind(self, kind: Any) -> str:
        return next(iter(self._plots)) if kind is None else choose("kind", kind, self._plots)

    def _summary(self, alpha: float) -> Summary:
        """Lay the result out; each estimator has its own page."""
        raise NotImplementedError

    def _table_rows(self) -> dict[str, Any]:
        """What `table` can show below the estimates, by the keys of `table.ROWS`."""
        core, sampling = self._core, self._inference.sampling
        sampling = sampling and (sampling.stated or sampling)
        counts = " and ".join(f"{count:,}" for count in sampling.n_clusters) if sampling else ""
        rows: dict[str, Any] = {"outcome": core.outcome, "method": core.method, "nobs": core.nobs}
        rows |= {"clusters": counts or None, "cov_type": core.cov_type}
        if not len(df := self._inference.each_df):
            return rows
        ends = (f"{end:,.{int(end < 100)}f}" for end in (df.min(), df.max()))
        text = " to ".join(dict.fromkeys(ends)).replace("inf", "\u221e")
        return rows | {"df": text, "least_df": df.min()}

    def _terms(self) -> list[Term]:
        """What each of `params` is of."""
        roles = {}
        if sampling := self._inference.sampling:
            compared = sampling.compared
            for role in compared.names.keys() & {"treatment", "instrument"}:
                zero, one = compared.codings.get(role, (0, 1))
                coding = f" ({'' if one is None else f'{one} '}against {zero})"
                roles[role] = compared.names[role] + coding * ((zero, one) != (0, 1))
        return [Term(name, roles | {"estimand": name}) for name in map(str, self._inference.names)]

    def _treatment(self) -> tuple[str, Any, Any] | None:
        """The treatment's name, and the labels that stand for 0 and 1; None without rows."""
        if (sampling := self._inference.sampling) is None:
            return None
        zero, one = sampling.compared.codings.get("treatment", (0, 1))
        return str(sampling.compared.names.get("treatment")), zero, one

    def _sampling_facts(self) -> dict[str, Any]:
        """What every summary says about the rows and the errors; None where there is nothing."""
        sampling, draws = self._inference.sampling, self._inference.draws
        facts: dict[str, Any] = {"No. observations": self.nobs}
        if sampling is not None:
            sampling = sampling.stated or sampling
            names = sampling.names
            ways = zip(sampling.n_clusters, ("cluster", "cluster2"), strict=False)
            cells = (rows.kept.sum() for rows in sampling.rows.values() if rows.members is not None)
            facts["Cells"] = int(sum(cells)) or None
            facts["Sampling weights"] = names.get("weights")
            facts["Clusters"] = ", ".join(f"{n:,} ({names[role]})" for n, role in ways) or None
            if sampling.strata is not None:
                facts["Strata"] = f"{len(sampling.stratum_sizes):,} ({names['strata']})"
            if "blocks" in names:
                facts["Blocks"] = f"{len(sampling.labels['blocks']):,} ({names['blocks']})"
        return facts | {
            "Covariance type": self.cov_type,
            "Effective df": f"{self.df_resid:.1f}" if self.use_t else None,
            "Bootstrap draws": draws and draws.describe(),
        }

    def __repr__(self) -> str:
        parts = [] if self.nobs is None else [f"n = {self.nobs:,}"]
        if len(self._inference.names):
            first = Measured(self._inference.estimates[0], self._inference.se[0])
            shown = str(first).replace("(", "(se ")
            parts.insert(0, f"{self._inference.names[0]} = {shown}")
        return f"<{type(self).__name__}: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
