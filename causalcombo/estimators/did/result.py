"""The result of `did`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.comparison.sides import Sides
from causalcombo.errors import Caution, DataError
from causalcombo.estimators.did.fit import Fit, Spec, event_time, fit
from causalcombo.estimators.did.indexed import DidEffects, Indexed, PreTrends, leads_test
from causalcombo.estimators.did.pairs import GROUPS
from causalcombo.estimators.did.reading import Study
from causalcombo.inputs import Frames, check_number
from causalcombo.inputs.arguments import listing
from causalcombo.questions.balance.plots import love
from causalcombo.report import Result, Summary, inference_table
from causalcombo.report.formats import format_pvalue

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A column of numbers with such a name says what it counts.
_STEPS = ("years", "quarters", "months", "weeks", "days", "periods", "waves")


@dataclass(frozen=True, eq=False)
class Details:
    """What a result holds beside its estimate."""

    study: Study
    spec: Spec
    fit: Fit


class DidResult(Result[Details]):
    """A difference in differences, whose `effect` is the ATT over treated units and periods.

    ``plot()`` draws the event study, ``plot("cohorts")`` the cohorts' effects, and
    ``plot("balance")`` the covariates' standardised differences. The first two take `alpha`, and
    the first `event_study`'s `first` and `last`.
    In a panel, `influence` has each unit's part on the unit's first row.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_adoption()
    >>> fit = cc.did("y ~ 1", data, time="year", treatment="treated", unit="id")
    >>> list(fit.params.index), fit.nobs
    (['ATT'], 3000)
    """

    @property
    def _frames(self) -> Frames:
        """The rows from which the terms of a question to several fits learn."""
        return self._details.study.covariates.frames

    @cached_property
    def _whole(self) -> Fit:
        details = self._details
        return details.fit if details.fit.by else fit(details.study, details.spec, whole=True)

    def _effects(self, by: str, first: float = -np.inf, last: float = np.inf) -> DidEffects:
        (inference, units), study = self._whole.by[by], self._details.study
        columns = ["treated", "controls"]
        counts = pd.DataFrame(units, list(inference.names), columns)
        if by == "event time":
            if not (kept := (first <= counts.index) & (counts.index <= last)).any():
                raise DataError(
                    f"No event time is from {first:g} to {last:g}. They run from {counts.index[0]} "
                    f"to {counts.index[-1]}."
                )
            inference, counts = inference.select(np.flatnonzero(kept)), counts[kept]
        notes = list(self._core.notes)
        if len(lone := counts.index[np.isnan(inference.se)]):
            notes.append(
                Caution(
                    f"At {by} {listing(map(str, lone))} the effect rests on one treated or control "
                    "unit or cluster, and so has no error."
                )
            )
        bases = {event_time(study, *each) for each in study.bases.items()}
        reference = bases.pop() if len(bases) == 1 else None
        shown = (
            reference is not None and first <= reference <= last and reference not in counts.index
        )
        named = f"{study.sampling.names['time'].casefold().removesuffix('s')}s"
        steps = study.calendar.steps or named * (named in _STEPS)
        details = Indexed(
            by, counts, steps, reference if shown else None, self._whole.by["event time"].inference
        )
        return DidEffects(replace(self._core, inference=inference, notes=notes), details)

    def event_study(self, first: float | None = None, last: float | None = None) -> DidEffects:
        """Give the effect at each time since the treatment started, over the cohorts seen then.

        Time 0 is the first treated period. Each estimate is a change from the cohort's last
        untreated period, which therefore has none. Those before it are zero if trends are parallel.

        Parameters
        ----------
        first, last : number, optional
            Keep only these event times and those between, which narrows the simultaneous band.
            They are in the units of `time`, or for dates in years, quarters, months, weeks or days.

        Returns
        -------
        DidEffects

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_adoption()
        >>> fit = cc.did("y ~ 1", data, time="year", cohort="first_year", unit="id")
        >>> fit.event_study(-2, 2).params.index.tolist()
        [-2, 0, 1, 2]
        """
        ends = {"first": first, "last": last}
        given = {k: check_number(k, v, -1e18, 1e18) for k, v in ends.items() if v is not None}
        return self._effects("event time", **given)

    def cohorts(self) -> DidEffects:
        """Give each cohort's mean effect over its treated periods.

        Returns
        -------
        DidEffects

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_adoption()
        >>> fit = cc.did("y ~ 1", data, time="year", cohort="first_year", unit="id")
        >>> fit.cohorts().params.index.tolist()
        [2003, 2005]
        """
        return self._effects("cohort")

    @cached_property
    def pre_trends(self) -> PreTrends | None:
        """The test that the event study is zero before treatment; None if it has no such error.

        It rejects when the simultaneous band of those estimates leaves out zero. Its ``statistic``
        is their largest squared t statistic, and ``df`` their number.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_adoption()
        >>> cc.did("y ~ 1", data, time="year", cohort="first_year", unit="id").pre_trends.df
        3
        """
        return leads_test(self._whole.by["event time"].inference)

    def balance(self, terms: str | None = None, *, data: Any = None) -> pd.DataFrame:
        """Compare the covariates of the treated and their controls, as the ATT weights them.

        Parameters
        ----------
        terms : str, optional
            Such as ``"~ age + income"``; by default the formula's. A panel's are those of each
            cohort's last untreated period.
        data : DataFrame, optional
            The fitted frame, if `terms` needs columns that the result does not hold.

        Returns
        -------
        DataFrame
            Means, standardised differences and variance ratios, before and after weighting. Cross
            sections have an outer level for the three groups that stand for the treated.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_adoption()
        >>> fit = cc.did("y ~ 1", data, time="year", cohort="first_year", unit="id")
        >>> bool(fit.balance("~ x").smd_before["x"] > 0.25)
        True
        """
        study = self._details.study
        if terms is None and not study.adjusted:
            raise DataError("The fit has no covariates. Name some, as in balance('~ age + educ').")
        x, names, known = study.covariates.columns(terms, data)
        before, after = self._whole.shares[[0, -1]] * known
        tables = {
            GROUPS[j]: Sides((before[0], before[j]), (after[0], after[j]), 0).table(x, names)
            for j in range(1, len(before))
        }
        return self._cautioned(pd.concat(tables) if len(tables) > 1 else tables["controls"])

    def _plot_effect(
        self, ax: Axes | None, alpha: float = 0.05, first: Any = None, last: Any = None
    ) -> Axes:
        return self.event_study(first, last).plot(ax=ax, alpha=alpha)

    def _plot_balance(self, ax: Axes | None, terms: str | None = None) -> Axes:
        table = self.balance(terms)[["smd_before", "smd_after"]]
        if table.index.nlevels > 1:
            table.index = [f"{term}: {group}" for group, term in table.index]
        return love(ax, table.set_axis(["Unweighted", "Weighted"], axis=1))

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {
        "effect": _plot_effect,
        "cohorts": lambda self, ax, alpha=0.05: self.cohorts().plot(ax=ax, alpha=alpha),
        "balance": _plot_balance,
    }

    def _table_rows(self) -> dict[str, Any]:
        def row(alpha: float) -> str | None:
            return format_pvalue(self.pre_trends.pvalue) if self.pre_trends else None

        return {**super()._table_rows(), "pre_trends": row}

    def _summary(self, alpha: float) -> Summary:
        core, study, found = self._core, self._details.study, self._details.fit
        facts = {
            "Dep. variable": core.outcome,
            "Method": core.method,
            "Data": "cross sections" if study.unit is None else "panel",
            "Controls": f"{self._details.spec.comparison} treated",
            "Cohorts": found.n_cohorts,
            "Periods": len(pd.unique(study.period)),
            "Pre-trends": self.pre_trends and str(self.pre_trends),
            **self._sampling_facts(),
        }
        tables = [inference_table(self._inference, alpha)]
        return Summary("Difference in differences", facts, tables, core.notes)
