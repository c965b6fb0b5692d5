"""The numbers at risk, below a plot of survival curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.report.plots import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In multiples of the font's size: the room for the axis and its label, and for each line.
_BELOW, _LINE = 4.2, 1.4


def time_axis(ax: Axes, horizon: float) -> Array:
    """Run the axis from 0 to the horizon, and give its ticks."""
    from matplotlib.ticker import MaxNLocator

    ticks = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10], integer=horizon >= 3).tick_values(0, horizon)
    # The horizon always has a tick, and a round one gives way if it would crowd that.
    ticks = [tick for tick in ticks if 0 <= tick < 0.91 * horizon] + [horizon]
    ax.set_xlim(-0.02 * horizon, 1.02 * horizon)
    ax.set_xticks(ticks)
    ax.xaxis.set_major_formatter("{x:,.6g}")
    return ax.get_xticks()


def numbers_at_risk(ax: Axes, counts: pd.DataFrame) -> Axes:
    """Write a line for each column of `counts`, at the times in its index."""
    size = 0.9 * float(ax.xaxis.label.get_fontsize())

    def write(text: str, x: float, line: int, shift: float = 0.0, **style: str) -> None:
        place = {"xycoords": ("axes fraction" if shift else "data", "axes fraction")}
        offset = (shift * size, -(_BELOW + _LINE * line) * size)
        ax.annotate(text, (x, 0), offset, textcoords="offset points", size=size, **place, **style)  # type: ignore[arg-type]

    write("At risk", 0, 0, -2.0, ha="right", weight="bold")
    for line, (name, column) in enumerate(counts.items(), start=1):
        write(literal(name), 0, line, -2.0, ha="right")
        for time, count in column.items():
            write(f"{count:,}", time, line, ha="center")
    return ax
