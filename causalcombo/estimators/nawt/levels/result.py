"""The result of `nawt` with ``reference=``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from causalcombo.combining.answers import Tables
from causalcombo.errors import DataError
from causalcombo.estimators.nawt.bias import checks
from causalcombo.estimators.nawt.concentration import weights_table
from causalcombo.estimators.nawt.details import Details
from causalcombo.estimators.nawt.levels import plots
from causalcombo.estimators.nawt.levels.contrasts import ByLevel, ContrastsResult, Parts
from causalcombo.estimators.nawt.result import NawtResult
from causalcombo.estimators.nawt.sensitivity import NawtSensitivity, under_confounding
from causalcombo.estimators.nawt.textbook import TEXTBOOK, familiar_fits
from causalcombo.inputs import check_flag
from causalcombo.questions.balance.plots import love
from causalcombo.questions.balance.terms import worst_terms
from causalcombo.questions.diagnostics.model import ModelCheck
from causalcombo.questions.means.ratios import HasMeans, Means
from causalcombo.report import Measured, Summary, Table, inference_table, textbook_table
from causalcombo.report.formats import format_level, format_pvalue

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Levels(Parts):
    """Each level's fit with the reference last, and whether one contrast is the headline."""

    means: Means
    has_headline: bool
    checks: Sequence[ModelCheck]


class LevelsResult(ByLevel[Levels], HasMeans):
    """The result of `causalcombo.nawt` for a treatment with several levels.

    `params` has each level's average effect on everyone, against the reference. `means` has every
    level's mean, with the reference last. `effect` is that of the `treated` level, if one was
    named. ``plot(kind)`` draws ``"forest"``, ``"balance"`` or, by default if the levels are
    numbers, ``"dose"``: the effects as a curve, or with ``means=True`` the means.
    What else the levels' `fits` have, such as ``alpha``, it has by level.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.load_pension().eval("plan = e401k + p401k")
    >>> fit = cc.nawt("plan ~ inc + age", data, outcome="pira", method="cb", reference=0)
    >>> list(fit.params.index), list(fit.means.index), fit.equality.df
    (['ATE[1]', 'ATE[2]'], ['1', '2', '0'], 2)
    """

    if TYPE_CHECKING:
        alpha: Any
        alpha_risk: Any
        j_test: Any
        propensity: Any

        def distribution(self, at: Any = None) -> ContrastsResult: ...
        def quantiles(self, q: Any = ...) -> ContrastsResult: ...
        def survival(self, at: Any = None) -> ContrastsResult: ...
        def restricted_mean(self) -> ContrastsResult: ...
        def projection(self, terms: str, *, data: Any = None) -> ContrastsResult: ...

    @property
    def _reference(self) -> NawtResult:
        return list(self.fits.values())[-1]

    @property
    def _means(self) -> Means:
        self._require_outcome()
        return self._details.means

    @property
    def _headlined(self) -> bool:
        return self._details.has_headline

    @property
    def fits(self) -> dict[Any, NawtResult]:
        """Each level's own fit, which weights its rows to everyone as for a missing outcome.

        Its effect is the level's mean, and its scores are the chance of any other level.
        """
        return dict(self._details.fits)

    @property
    def weights(self) -> pd.Series:
        """Each row's inverse probability of its own level, without sampling weights."""
        return sum(fit.weights for fit in self.fits.values())

    @property
    def propensity_scores(self) -> pd.DataFrame:
        """Each row's chance of each level. Each has its own model, so they need not sum to one."""
        return 1 - pd.concat({k: fit.propensity_scores for k, fit in self.fits.items()}, axis=1)

    @property
    def ess(self) -> pd.Series:
        """Each level's effective sample size."""
        return pd.Series({level: fit.ess.iloc[0] for level, fit in self.fits.items()}, name="ess")

    @property
    def model_check(self) -> pd.DataFrame:
        """`NawtResult.model_check` for each of `params`. Each of `fits` has its own mean's."""
        self._require_outcome()
        fits, columns = [part.fit for part in self._parts], self._parts[0].columns
        found = self._details.checks or checks(fits, self._inference, columns)
        return pd.DataFrame([check.series() for check in found], self.params.index)

    @property
    def textbook(self) -> pd.DataFrame:
        """`NawtResult.textbook`, with an outer level for each of `params`."""
        self._require_outcome()
        return self._cautioned(self._textbook.copy())

    @cached_property
    def _textbook(self) -> pd.DataFrame:
        return familiar_fits(self._parts, self._inference)

    @property
    def _parts(self) -> list[Details]:
        return [fit._details for fit in self.fits.values()]

    def balance(self, terms: str | None = None, *, data: Any = None) -> pd.DataFrame:
        """Compare each level's covariates with everyone's, before and after weighting.

        Parameters
        ----------
        terms, data
            As in `NawtResult.balance`.

        Returns
        -------
        pandas.DataFrame
            A row for each level and term. A difference is everyone's mean less the level's.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.load_pension().eval("plan = e401k + p401k")
        >>> cc.nawt("plan ~ inc + age", data, method="cb", reference=0).balance().shape
        (6, 8)
        """
        each = {level: fit.balance(terms, data=data) for level, fit in self.fits.items()}
        return self._cautioned(pd.concat(each))

    def sensitivity(self, *shares: Any, **options: Any) -> dict[Any, NawtSensitivity]:
        """Bound each level's contrast with the reference, if a confounder was left out.

        A confounder's shares are of the residual variance in the rows of those two levels, and of
        the mean square of their weights.

        Parameters
        ----------
        *shares, **options
            As in `NawtResult.sensitivity`.

        Returns
        -------
        dict of NawtSensitivity
            By level. It prints as one table.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.load_pension().eval("plan = e401k + p401k")
        >>> fit = cc.nawt("plan ~ inc + age", data, outcome="pira", method="cb", reference=0)
        >>> {level: len(bound.table) for level, bound in fit.sensitivity(0.02).items()}
        {1: 1, 2: 1}
        """
        self._require_outcome()
        self._reference._comparison.require("sensitivity()")
        found = {}
        for j, (level, fit) in enumerate(list(self.fits.items())[:-1]):
            core = replace(self._core, inference=self._inference.select([j]))
            pair = [fit._details, self._reference._details]
            found[level] = under_confounding(core, pair, *shares, **options)
        return Tables(found, self._details.treatment)

    @property
    def _numeric(self) -> bool:
        return all(isinstance(k, Real) and not isinstance(k, bool) for k in self.fits)

    @property
    def _shown(self) -> dict[Any, NawtResult]:
        """The fits as a reader meets them: the reference, and then any numbers in their order."""
        *others, reference = fits = self.fits
        return {k: fits[k] for k in (reference, *(sorted(others) if self._numeric else others))}

    def _plot_dose(self, ax: Axes | None, alpha: float = 0.05, means: bool = False) -> Axes:
        self._require_outcome()
        name, outcome, levels = self._details.treatment, self._core.outcome, list(self.fits)
        if not self._numeric:
            raise DataError(f"The levels of {name!r} are not numbers. Use plot('forest').")
        level = f"with {format_level(alpha)} interval"
        if check_flag("means", means):
            rows = self._means.inference.frame(alpha).set_axis(levels)
            return plots.dose(ax, rows, name, f"Mean of {outcome}, {level}", zero=False)
        rows = self._inference.frame(alpha).set_axis(levels[:-1]).reindex(levels, fill_value=0.0)
        what = f"Effect on {outcome} against {levels[-1]}, {level}"
        return plots.dose(ax, rows, name, what, zero=True)

    def _plot_kind(self, kind: Any) -> str:
        curve = kind is None and self._numeric and len(self.fits) > 2
        return "dose" if curve else super()._plot_kind(kind)

    def _differences(self, column: str, terms: str | None, data: Any) -> pd.DataFrame:
        fits = self._shown.items()
        return pd.DataFrame({str(k): fit.balance(terms, data=data)[column] for k, fit in fits})

    def _plot_balance(self, ax: Axes | None, terms: str | None = None, data: Any = None) -> Axes:
        before = self._differences("smd_before", terms, data).abs().max(axis=1)
        after = self._differences("smd_after", terms, data)
        return love(ax, pd.concat([before.rename("Worst before weighting"), after], axis=1))

    _plots: ClassVar = {**ByLevel._plots, "balance": _plot_balance, "dose": _plot_dose}

    def _table_rows(self) -> dict[str, Any]:
        rows: dict[str, Any] = {"ess": list(self.ess)}
        if self._inference.names:
            rows["control_mean"] = Measured(self.means.iloc[-1])
            if (data := self._reference._details.data).attrition is not None:
                rows["observed"] = data.count(data.attrition.observed)
            rows["equality"] = lambda alpha: format_pvalue(self.equality.pvalue)
        return super()._table_rows() | rows

    def _summary(self, alpha: float) -> Summary:
        names, tables = self._reference._details.names, []
        facts = {
            "Dep. variable": names.get("outcome", "none"),
            "Treatment": names["treatment"],
            "Reference level": str(list(self.fits)[-1]),
            "Method": self._core.method,
            **self._sampling_facts(),
        }
        if self._inference.names:
            facts["Equal means"] = str(self.equality)
            if found := list(zip(self._inference.names, self._details.checks, strict=False)):
                name, check = max(found, key=lambda pair: abs(pair[1].bias))
                facts[f"Bias by model check, {name}"] = str(check)
            shown = self._means.inference.select(list(map(list(self.fits).index, self._shown)))
            means = inference_table(shown, alpha, "Mean outcome among everyone")
            tables += [inference_table(self._inference, alpha), means]
            if self._reference._details.departs:
                tables.append(textbook_table(self.textbook, TEXTBOOK))
        groups = {
            str(k): next(iter(f._details.concentration.values())) for k, f in self._shown.items()
        }
        stages = {s: self._differences(f"smd_{s}", None, None) for s in ("before", "after")}
        worst = stages["after"].abs().max(axis=1)
        terms, notes = worst_terms(worst)
        balance = pd.concat(stages, axis=1).loc[terms]
        tables.append(weights_table(groups))
        if len(balance):
            tables.append(Table(balance, title="Standardised difference from everyone", digits=3))
        return Summary("Navigated weighting", facts, tables, [*self._core.notes, *notes])
