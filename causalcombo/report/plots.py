"""The look that all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError
from causalcombo.report.labels import label_texts, relabel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, VERMILION, GREY = "#0072B2", "#E69F00", "#D55E00", "#767676"
PALETTE = (ORANGE, BLUE, "#009E73", VERMILION, "#CC79A7", "#56B4E9", "#000000")


def get_axes(ax: Axes | None, height: float = 4.0) -> Axes:
    """The user's axes, or new ones in a figure `height` inches tall."""
    from matplotlib.axes import Axes

    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise DataError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    import matplotlib.pyplot as plt

    _, new = plt.subplots(figsize=(6.4, height), layout="constrained")
    new.spines[["top", "right"]].set_visible(False)
    return new


def legend_above(ax: Axes, columns: int) -> Axes:
    """Put the legend over the axes, where it can cover no data."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=columns, frameon=False)
    return ax


def literal(text: object) -> str:
    """Stop matplotlib from reading a user's name or label as mathematics."""
    return str(text).replace("$", r"\$")


def relabelled(ax: Axes, labels: Any) -> Axes:
    """Put the user's labels in place of names, in the text of a finished plot."""
    if not (names := {literal(k): literal(v) for k, v in label_texts(labels).items()}):
        return ax
    legend = ax.get_legend()
    texts = [ax.xaxis.label, ax.yaxis.label, ax.title, *ax.texts]
    for text in texts + (legend.get_texts() if legend else []):
        text.set_text(relabel(text.get_text(), names))
    for axis in (ax.xaxis, ax.yaxis):
        ticks = [tick.get_text() for tick in axis.get_ticklabels()]
        # Only a row or a category can be named by a number; those of a scale must stay.
        named = type(axis.get_major_formatter()).__name__ in ("FuncFormatter", "FixedFormatter")
        if named and (shown := [relabel(tick, names) for tick in ticks]) != ticks:
            axis.set_ticks(axis.get_ticklocs(), shown)
    return ax


def interval_plot(
    ax: Axes | None,
    rows: pd.DataFrame,
    outcome: str,
    alpha: float,
    ratios: bool,
    wider: pd.DataFrame | None = None,
) -> Axes:
    """Each row's ``estimate`` from ``lower`` to ``upper``, over any `wider` simultaneous limits."""
    from matplotlib.ticker import AutoLocator, LogLocator, NullLocator

    ax, place = get_axes(ax, 1.5 + 0.35 * len(rows)), np.arange(len(rows))
    level = f"{100 * (1 - alpha):g}%"
    ax.axvline(float(ratios), color=GREY, linewidth=0.8)
    ax.hlines(place, rows.lower, rows.upper, BLUE, linewidth=2.6, label="Each by itself")
    if wider is not None:
        ax.hlines(place, wider[0], wider[1], BLUE, linewidth=0.9, label="Simultaneous")
        legend_above(ax, 2)
    ax.plot(rows.estimate, place, "o", color=BLUE, markerfacecolor="white", zorder=3)
    ax.set_yticks(place, [literal(name) for name in rows.index])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=6)
    if ratios:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        decades = LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,))
        steps = AutoLocator() if high < 4 * low else decades
        ax.xaxis.set(major_locator=steps, major_formatter="{x:g}", minor_locator=NullLocator())
    what = ("Ratio" + " for " * bool(outcome)) if ratios else "Effect" + " on " * bool(outcome)
    ax.set_xlabel(f"{what}{literal(outcome)}, with {level} interval")
    return ax
