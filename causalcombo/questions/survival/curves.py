"""Each group's chance of being free of the event, over time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.comparison import Comparison
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, Notes
from causalcombo.inference import ByRow, Index, Inference
from causalcombo.inputs.arguments import listing
from causalcombo.inputs.cuts import onto
from causalcombo.nuisance.censoring import FollowUp
from causalcombo.questions.diagnostics.model import doubts
from causalcombo.questions.distribution.result import CurveResult, Curves, Kind, point_names
from causalcombo.questions.distribution.thresholds import answered, read_points, rounded_off
from causalcombo.questions.survival import plots
from causalcombo.report import Core
from causalcombo.report.plots import get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SURVIVAL = Kind(
    "Survival",
    "time",
    "",
    "Share {}",
    "Effect on the share {}",
    better=1,
    direction=-1,
    limits=(0.0, 1.0),
)
_MOST_WHOLE_TIMES = 20
# A plot has a step at each time with an event, or at this many of them.
_MOST_STEPS = 150
_FEWEST_EVENTS = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Survival(Curves):
    """The curves, and what gives them at other times."""

    comparison: Comparison
    follow_up: FollowUp


class SurvivalResult(CurveResult):
    """Effects on the chance of being free of the event, from ``survival()``.

    `params` has them by time, and `curves` each group's own. ``plot()`` draws both curves from 0
    to the horizon, with the numbers at risk below (``kind="curves"``). With ``simultaneous=True``
    it draws only the times of `params`, at which that band holds. ``plot("effect")`` draws the
    difference. Both take ``alpha``.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_noncompliance().eval("days = exp(y)").eval("died = x1 < 1")
    >>> fit = cc.sce("Surv(days, died) ~ [d ~ z]", data, horizon=4, cov_type="HC3")
    >>> found = fit.survival(at=[2, 4])
    >>> found.curves().shape, found.at_risk.shape
    ((4, 4), (2, 2))
    """

    _details: Survival

    @property
    def at_risk(self) -> pd.DataFrame:
        """How many people were still followed, and free of any event, just before each time.

        They are counted without weights; for `sce`, by their assignment.
        """
        times = list(self._inference.names)
        return self._at_risk(np.array(times, float)).set_axis(pd.Index(times, name="time"))

    def _at_risk(self, times: Array) -> pd.DataFrame:
        follow_up, counts = self._details.follow_up, {}
        time = follow_up.onto(times)
        for name, rows in _arms(self._details.comparison).items():
            counts[name] = [follow_up.people.count(rows & (time >= t)) for t in times]
        return pd.DataFrame(counts, times)

    def _plot_curves(
        self, ax: Axes | None, alpha: float = 0.05, simultaneous: bool = False
    ) -> Axes:
        details, shown, ax = self._details, self, get_axes(ax, 4.6)
        if not simultaneous:
            shown = _at(details.comparison, self._core, _steps(details.follow_up), Notes(), True)
        CurveResult._plot_curves(shown, ax, alpha, simultaneous)
        ax.set_ylim(top=min(ax.get_ylim()[1], 1.01))
        counts = self._at_risk(plots.time_axis(ax, details.follow_up.horizon))
        return plots.numbers_at_risk(ax, counts.rename(columns=lambda s: s[0].upper() + s[1:]))

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {
        "curves": _plot_curves,
        "effect": CurveResult._plot_effect,
    }


def _arms(comparison: Comparison) -> dict[str, Array]:
    assigned, sides = comparison.arms.assigned, comparison.sides()
    if len(comparison.groups) == 1:
        return {sides.headings[1]: assigned == 0}
    return dict(zip(sides.names, (assigned == 1, assigned == 0), strict=True))


def remaining(comparison: Comparison, losses: ByRow, whole: float) -> Inference:
    """The answer for a `whole` plus these negative `losses`.

    The whole is added afterwards, since Horvitz and Thompson's mean of a constant is not that.
    """
    found = comparison.answer(losses)
    count = len(found.names) // (len(comparison.groups) + 1)
    shift = np.repeat(
        [whole * (len(comparison.groups) == 1), whole], [count, len(found.names) - count]
    )
    draws = found.draws and replace(found.draws, ways=tuple(v + shift for v in found.draws.ways))
    return replace(found, estimates=found.estimates + shift, draws=draws)


def _gone(event_times: Array, times: Array, rows: Index) -> Array:
    return -1.0 * (event_times[rows] <= times[:, None])


def _steps(follow_up: FollowUp) -> Array:
    times = np.unique(follow_up.time[follow_up.happened])
    places = np.linspace(0, len(times) - 1, min(len(times), _MOST_STEPS)).round().astype(int)
    return np.unique(np.r_[0.0, times[places], follow_up.horizon])


def default_times(follow_ups: Sequence[FollowUp]) -> Array:
    """One grid for all these fits, which have the same horizon."""
    horizon, times = follow_ups[0].horizon, [follow_up.time for follow_up in follow_ups]
    if horizon <= _MOST_WHOLE_TIMES and not np.any(np.concatenate([*times, [horizon]]) % 1):
        return np.arange(1.0, horizon + 1)
    return np.array([*(float(f"{horizon * j / 10:.12g}") for j in range(1, 10)), horizon])


def survival(comparison: Comparison, core: Core, at: Any) -> SurvivalResult:
    """The effects at these times. `core` is that of the fit."""
    follow_up, notes = comparison.follow_up, Notes()
    assert follow_up is not None
    times = default_times([follow_up]) if at is None else read_points("at", at)
    times = onto(times, np.array([follow_up.horizon]))
    if len(outside := times[(times < 0) | (times > follow_up.horizon)]):
        raise DataError(
            f"at must lie between 0 and the horizon, {follow_up.horizon:.10g}, and has "
            f"{outside[0]:.10g}. For later times, fit again with a later horizon=."
        )
    events = [rows & follow_up.happened for rows in _arms(comparison).values()]
    time = follow_up.onto(times)
    fewest = [min(follow_up.people.count(e & (time <= t)) for e in events) for t in times]
    if follow_up.competing is not None:
        notes.add(
            f"Each curve is one less the cumulative incidence of {follow_up.event_name}, so it "
            f"includes those who have had {follow_up.competing_name}."
        )
    if len(early := times[np.less(fewest, _FEWEST_EVENTS) & (times > 0)]):
        notes.add(
            f"By {listing(f'{time:g}' for time in early)}, a group has had fewer than "
            f"{_FEWEST_EVENTS} events, so the intervals there may be too short."
        )
    return _at(comparison, core, times, notes)


def _at(
    comparison: Comparison, core: Core, times: Array, notes: Notes, steps: bool = False
) -> SurvivalResult:
    follow_up = comparison.follow_up
    assert follow_up is not None
    event_times = np.where(follow_up.happened, follow_up.onto(times), np.inf)
    gone = partial(_gone, event_times, times)
    found = rounded_off(remaining(comparison, gone, 1.0))
    if not steps:
        notes.warn(*doubts(comparison, gone, found, [f"time {time:g}" for time in times]))
    effects = found.select(slice(len(times)), point_names(times))
    each = replace(found, linear=None).select(slice(len(times), None))
    kind = replace(
        SURVIVAL,
        along=follow_up.time_name.replace("{", "{{").replace("}", "}}"),
        steps=steps,
    )
    details = Survival(
        kind,
        comparison.population,
        comparison.groups,
        each,
        comparison=comparison,
        follow_up=follow_up,
    )
    core = replace(
        answered(comparison, core, effects, notes), outcome=f"without {follow_up.event_name}"
    )
    return SurvivalResult(core, details)
