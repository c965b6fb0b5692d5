"""The event study."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.report.plots import BLUE, GREY, get_axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 16
# A band this many times as wide as the typical one runs off the plot, or it would flatten the rest.
_WIDEST = 4.0


def event_study(
    ax: Axes | None,
    rows: pd.DataFrame,
    wider: pd.DataFrame,
    reference: float | None,
    axes: tuple[str, str],
    level: str,
) -> Axes:
    """Each time's ``estimate``, from ``lower`` to ``upper``, over `wider` simultaneous limits."""
    from matplotlib.ticker import MaxNLocator

    ax, times = get_axes(ax), rows.index.to_numpy(float)
    known, size = rows.se.notna().to_numpy(), min(1.0, _MOST_BARS / len(rows)) ** 0.5
    ax.axhline(0, color=GREY, linewidth=0.8)
    if before := [time for time in (*times, reference) if time is not None and time < 0]:
        first = min(times[times >= 0], default=0)
        ax.axvline((max(before) + first) / 2, color=GREY, linewidth=0.8, linestyle=(0, (4, 3)))
    dots: dict[str, Any] = {"color": BLUE, "markersize": 5.5 * size**0.5, "zorder": 3}
    ax.plot(
        times[known],
        rows.estimate[known],
        "o",
        markeredgecolor="white",
        markeredgewidth=0.5,
        label="Estimate",
        **dots,
    )
    ax.vlines(times, rows.lower, rows.upper, BLUE, linewidth=2.4 * size, label=f"{level} pointwise")
    ax.vlines(times, wider[0], wider[1], BLUE, linewidth=0.8 * size, label=f"{level} simultaneous")
    if reference is not None:
        ax.plot(reference, 0, "o", markerfacecolor="white", label="Base period", **dots)
    if not known.all():
        ax.plot(times[~known], rows.estimate[~known], "x", label="One unit, no interval", **dots)
    if (far := (widths := wider[1] - wider[0]) > _WIDEST * widths.median()).any():
        shown = np.r_[0.0, rows.estimate, wider[~far].to_numpy().ravel()]
        low, high = np.nanmin(shown), np.nanmax(shown)
        edges = ax.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))
        for edge, beyond, tip in zip(
            edges, (wider[0] < edges[0], wider[1] > edges[1]), "v^", strict=True
        ):
            ax.plot(times[beyond], np.full(beyond.sum(), edge), tip, clip_on=False, **dots)
    ax.set(xlabel=literal(axes[0]), ylabel=literal(axes[1]))
    ax.xaxis.set_major_locator(MaxNLocator(16, integer=not (times % 1).any(), steps=[1, 2, 5, 10]))
    return legend_above(ax, 3 if not known.all() else 4)
