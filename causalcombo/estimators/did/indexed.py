"""The results of ``event_study()`` and ``cohorts()``, and the test of trends before treatment."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.estimators.did import plots
from causalcombo.inference import Inference, Test, largest_test
from causalcombo.inputs.arguments import listing
from causalcombo.report import Result, Summary, Table, Tabled, inference_table
from causalcombo.report.formats import format_level, format_pvalue
from causalcombo.report.plots import interval_plot
from causalcombo.report.result import Term

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class PreTrends(Test, Tabled):
    """The largest squared t `statistic` of `df` estimates before treatment, and its `pvalue`."""

    def __str__(self) -> str:
        return f"p = {format_pvalue(self.pvalue)}"

    def _table(self) -> Table:
        row = {"largest |t|": self.statistic**0.5, "periods": self.df, "p": self.pvalue}
        return Table(pd.DataFrame([row], ["Pre-trends"]), digits={"largest |t|": 2, "p": 3})


def leads_test(times: Inference) -> PreTrends | None:
    if not len(leads := np.flatnonzero((np.array(times.names) < 0) & (times.se > 0))):
        return None
    statistic, pvalue = largest_test(times.select(leads))
    return PreTrends(statistic**2, len(leads), pvalue)


def _leads_row(times: Inference, alpha: float) -> str | None:
    return format_pvalue(test.pvalue) if (test := leads_test(times)) else None


@dataclass(frozen=True, eq=False)
class Indexed:
    """What some averages are `by`, and the treated units and the controls behind each.

    Event times count `steps`, and the base period is at `reference` if all cohorts agree on that.
    """

    by: str
    units: pd.DataFrame
    steps: str
    reference: float | None
    times: Inference  # the whole event study, for the test of its leads


class DidEffects(Result[Indexed]):
    """Effects by the time since treatment or by cohort, from ``event_study()`` or ``cohorts()``.

    One that rests on a single treated or control cluster has an estimate, and NaN for its error.
    ``plot()`` draws them with pointwise and simultaneous intervals, and takes `alpha`.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_adoption()
    >>> study = cc.did("y ~ 1", data, time="year", cohort="first_year", unit="id").event_study()
    >>> study.conf_int(simultaneous=True).index.tolist()
    [-4, -3, -2, 0, 1, 2, 3]
    """

    @property
    def _along(self) -> str | None:
        steps = self._details.steps.capitalize() or "Time"
        return None if self._details.by == "cohort" else f"{steps} since treatment"

    def _terms(self) -> list[Term]:
        by, whose = self._details.by, {"estimand": "ATT"}
        return [Term(t.name, {**t.meaning, **whose}, by, t.name) for t in super()._terms()]

    def _table_rows(self) -> dict[str, Any]:
        return {**super()._table_rows(), "pre_trends": partial(_leads_row, self._details.times)}

    def _summary(self, alpha: float) -> Summary:
        core, details = self._core, self._details
        facts = {"Dep. variable": core.outcome, "Method": core.method, **self._sampling_facts()}
        limits = self.conf_int(alpha, simultaneous=True).set_axis(["lower", "upper"], axis=1)
        title = f"Simultaneous {format_level(alpha)} intervals, and effective numbers of units"
        digits = dict.fromkeys(details.units, 1)
        together = Table(limits.join(details.units), title=title, digits=digits, same_scale=True)
        tables = [inference_table(self._inference, alpha), together]
        facts["Effective df"] = None
        return Summary(f"Effects on the treated by {details.by}", facts, tables, core.notes)

    def _plot_effect(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        details, outcome = self._details, self._core.outcome
        rows, wider = self._inference.frame(alpha), self.conf_int(alpha, simultaneous=True)
        if self._along is None:
            rows.index = [f"{k}{' (no interval)' * pd.isna(se)}" for k, se in rows.se.items()]
            ax = interval_plot(ax, rows, outcome, alpha, False, wider)
            ax.set_ylabel("Cohort")
            return ax
        axes = self._along, f"Effect on {outcome}"
        level = format_level(alpha)
        return plots.event_study(ax, rows, wider, details.reference, axes, level)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"effect": _plot_effect}

    def __repr__(self) -> str:
        return f"<DidEffects by {self._details.by}: {listing(map(str, self._inference.names))}>"
