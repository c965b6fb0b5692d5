"""The plots of `sce` that a combination does not have."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.report.formats import format_level
from causalcombo.report.plots import (
    BLUE,
    GREY,
    ORANGE,
    VERMILION,
    get_axes,
    interval_plot,
    legend_above,
    literal,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 20
_KINDS = {
    "compliers": ("Compliers", BLUE, "o"),
    "always_takers": ("Always-takers", VERMILION, "^"),
    "never_takers": ("Never-takers", ORANGE, "s"),
}


def profile(ax: Axes | None, gaps: pd.DataFrame, reach: pd.DataFrame, alpha: float) -> Axes:
    """Each kind's distance from everyone's mean, plus or minus `reach`, a row for each term."""
    kinds = [kind for kind in _KINDS if gaps[kind].notna().any()]
    ax = get_axes(ax, 1.7 + (0.12 + 0.12 * len(kinds)) * len(gaps))
    rows = np.arange(len(gaps))
    ax.axvline(0.0, color=GREY, linewidth=0.8)
    for j, kind in enumerate(kinds):
        label, colour, marker = _KINDS[kind]
        place = rows + 0.24 * (j - (len(kinds) - 1) / 2)
        ax.hlines(place, gaps[kind] - reach[kind], gaps[kind] + reach[kind], colour, linewidth=1.2)
        ax.plot(gaps[kind], place, marker, color=colour, markersize=5, label=label)
    ax.set_yticks(rows, [literal(name) for name in gaps.index])
    ax.set_ylim(len(gaps) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.set_xlabel(f"Standard deviations from everyone's mean, with {format_level(alpha)} interval")
    return legend_above(ax, 3)


def instruments(
    ax: Axes | None, rows: pd.DataFrame, effect: float, outcome: str, treatment: str, alpha: float
) -> Axes:
    """Each instrument's own interval beside the `effect`, or for many their two effects."""
    line: dict[str, Any] = {"color": VERMILION, "linestyle": ":", "label": "All together"}
    if len(rows) <= _MOST_ROWS:
        ax = interval_plot(ax, rows, outcome, alpha, False)
        ax.axvline(effect, **line)
        return legend_above(ax, 2)
    ax, precision = get_axes(ax), rows.first_stage_se.clip(lower=1e-150) ** -2
    ax.axhline(0.0, color=GREY, linewidth=0.8)
    areas = (25 * precision / precision.median()).clip(4, 200)
    ax.scatter(rows.first_stage, rows.reduced_form, areas, BLUE, alpha=0.5, label="An instrument")
    ax.axline((0.0, 0.0), slope=effect, **line)
    ax.set(xlabel=f"Effect on {literal(treatment)}", ylabel=f"Effect on {literal(outcome)}")
    return legend_above(ax, 2)


def sensitivity(
    ax: Axes | None, rows: pd.DataFrame, breakdown: float, outcome: str, alpha: float
) -> Axes:
    """The ``estimate`` from ``lower`` to ``upper`` against the direct effect in the index."""
    ax, rows = get_axes(ax), rows.sort_index()
    ax.axhline(0.0, color=GREY, linewidth=0.8)
    level = f"{format_level(alpha)} interval"
    if np.isfinite(rows.upper - rows.lower).all():
        ax.fill_between(rows.index, rows.lower, rows.upper, color=BLUE, alpha=0.18, label=level)
    else:
        ax.axvspan(*rows.index[[0, -1]], color=BLUE, alpha=0.18, label=f"{level}, unbounded")
    ax.plot(rows.index, rows.estimate, color=BLUE, marker=".", label="Estimate")
    if breakdown:
        ax.axvline(breakdown, color=VERMILION, linestyle=":", label="The interval reaches zero")
    ax.set_xlabel(f"Direct effect of assignment on {literal(outcome)}")
    ax.set_ylabel("Effect of the treatment")
    ax.legend(frameon=False)
    return ax
