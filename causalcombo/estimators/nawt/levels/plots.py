"""Effects, or means, over a numeric treatment."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from causalcombo.report.plots import BLUE, GREY, get_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 10


def dose(ax: Axes | None, rows: pd.DataFrame, across: str, upright: str, *, zero: bool) -> Axes:
    """Each level's ``estimate`` from ``lower`` to ``upper``. The line only joins the levels."""
    ax, rows = get_axes(ax), rows.sort_index()
    if zero:
        ax.axhline(0.0, color=GREY, linewidth=0.8)
    ax.vlines(rows.index, rows.lower, rows.upper, BLUE, linewidth=2.6)
    ax.plot(rows.estimate, "o-", color=BLUE, linewidth=1.0, markerfacecolor="white", zorder=3)
    levels = rows.index.to_series()
    if levels.diff().min() * _MOST_TICKS >= levels.max() - levels.min():
        ax.set_xticks(rows.index)
    ax.set(xlabel=literal(across), ylabel=literal(upright))
    return ax
