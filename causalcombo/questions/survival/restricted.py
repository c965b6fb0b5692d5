"""The mean time free of the event, up to the horizon."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.errors import Notes
from causalcombo.inference import by_row
from causalcombo.questions.distribution.thresholds import answered
from causalcombo.questions.means.ratios import HasMeans, Means
from causalcombo.questions.survival.curves import remaining
from causalcombo.report import Core, Measured, Result, Summary, inference_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class RestrictedMeanResult(Result[Means], HasMeans):
    """The difference in restricted mean survival time, from ``restricted_mean()``.

    `means` has each group's own, and `ratio` divides them.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_noncompliance().eval("days = exp(y)").eval("died = x1 < 1")
    >>> fit = cc.sce("Surv(days, died) ~ [d ~ z]", data, horizon=4, cov_type="HC3")
    >>> list(fit.restricted_mean().params.index)
    ['restricted mean']
    """

    @property
    def _means(self) -> Means:
        return self._details

    def _summary(self, alpha: float) -> Summary:
        core, means = self._core, self._details
        facts = {"Dep. variable": core.outcome, "Method": core.method, **self._sampling_facts()}
        tables = [inference_table(self._inference, alpha)]
        if len(means.inference.names) > 1:
            title = f"Mean time free of the event among {means.population}"
            tables.append(inference_table(means.inference, alpha, title))
        return Summary("Restricted mean survival time", facts, tables, core.notes)

    def _table_rows(self) -> dict[str, Any]:
        return super()._table_rows() | {"control_mean": Measured(self.means.iloc[-1])}

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"forest": Result._plot_intervals}


def restricted_mean(comparison: Comparison, core: Core) -> RestrictedMeanResult:
    """The horizon less the mean time lost. `core` is that of the fit."""
    times = comparison.follow_up
    assert times is not None
    lost = np.where(times.happened, times.time - times.horizon, 0.0)
    found = remaining(comparison, by_row(lost[None]), times.horizon)
    notes = Notes()
    if times.competing is not None:
        notes.add(
            f"Each mean is the horizon less the time lost to {times.event_name}. Time after "
            f"{times.competing_name} is not lost to it, so this is not the time free of both."
        )
    core = answered(comparison, core, found.select([0], ["restricted mean"]), notes)
    outcome = f"{times.time_name} without {times.event_name}, up to {times.horizon:.10g}"
    each = found.select(slice(1, None), comparison.groups)
    means = Means(each, comparison.population, 0.0, times.horizon, comparison.method)
    return RestrictedMeanResult(replace(core, outcome=outcome), means)
