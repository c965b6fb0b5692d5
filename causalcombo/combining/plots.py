"""The forest plot of the candidates and their weighted average."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causalcombo.report.formats import format_level
from causalcombo.report.plots import BLUE, GREY, VERMILION, get_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _marked(label: str) -> str:
    first, *rest = label.split("\n")
    return "\n".join([f"{first} (anchor)", *rest])


def forest(
    ax: Axes | None,
    candidates: pd.DataFrame,
    combined: pd.Series,
    anchor: str | None,
    outcome: str | None,
    alpha: float,
) -> Axes:
    """Draw each candidate's interval, with a marker whose area grows with its weight."""
    size = len(candidates)
    ax = get_axes(
        ax, height=1.7 + (0.28 + 0.14 * any("\n" in str(name) for name in candidates.index)) * size
    )
    rows, last = np.arange(size), size + 0.4
    colours = [BLUE if abs(weight) >= 0.005 else GREY for weight in candidates.weight]
    ax.axvline(combined.estimate, color=VERMILION, linewidth=0.8, linestyle=":")
    ax.hlines(rows, candidates.lower, candidates.upper, colors=colours, linewidth=1.3)
    areas = 12 + 160 * candidates.weight.abs()
    ax.scatter(candidates.estimate, rows, s=areas, c=colours, marker="s", zorder=3)
    if np.isfinite(combined.upper - combined.lower):
        ax.hlines(last, combined.lower, combined.upper, colors=VERMILION, linewidth=2.2)
    else:
        ax.axhline(last, color=VERMILION, linewidth=2.2, linestyle="--")
    ax.scatter([combined.estimate], [last], s=70, c=VERMILION, marker="D", zorder=3)
    if (limits := ax.get_xlim())[0] < 0 < limits[1]:
        ax.axvline(0.0, color=GREY, linewidth=0.8, zorder=0)

    labels = [
        _marked(literal(name)) if name == anchor else literal(name) for name in candidates.index
    ]
    ax.set_yticks([*rows, last], [*labels, str(combined.name)])
    ax.set_ylim(last + 0.7, -0.7)
    ax.tick_params(axis="y", length=0)
    margin = ax.get_yaxis_transform()
    for row, text in [(-1, "Weight"), *enumerate(f"{weight:.0%}" for weight in candidates.weight)]:
        colour = "black" if row < 0 else colours[row]
        ax.text(1.1, row, text, transform=margin, ha="right", va="center", color=colour)
    what = "Estimate" if outcome is None else f"Effect on {literal(outcome)}"
    ax.set_xlabel(f"{what}, with {format_level(alpha)} interval")
    return ax
