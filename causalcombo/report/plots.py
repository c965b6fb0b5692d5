"""The look that all plots share."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError
from causalcombo.report.facts import range_text
from causalcombo.report.formats import decimals_from_errors, format_level, format_number
from causalcombo.report.labels import label_texts, relabel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, VERMILION, GREY = "#0072B2", "#E69F00", "#D55E00", "#767676"
PALETTE = (ORANGE, BLUE, "#009E73", VERMILION, "#CC79A7", "#56B4E9", "#000000")
# The characters in a line of each kind of text.
_ACROSS, _UPRIGHT, _ROW, _CATEGORY, _LEGEND = 64, 44, 34, 16, 40
_LINE_HEIGHT, _LEAST_WIDTH = 0.19, 4.2  # inches
# An interval this many times shorter than another is hard to read on one scale with it.
_UNLIKE = 10
_OURS = "causalcombo"


def get_axes(ax: Axes | None, height: float = 4.0) -> Axes:
    """The user's axes, or new ones in a figure `height` inches tall."""
    from matplotlib.axes import Axes

    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise DataError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    import matplotlib.pyplot as plt

    _, new = plt.subplots(figsize=(6.4, height), layout="constrained")
    new.set_gid(_OURS)
    new.spines[["top", "right"]].set_visible(False)
    return new


def legend_above(ax: Axes, columns: int) -> Axes:
    """Put the legend over the axes, where it can cover no data."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=columns, frameon=False)
    return ax


def literal(text: object) -> str:
    """Stop matplotlib from reading a user's name or label as mathematics."""
    return str(text).replace("$", r"\$")


def _wrapped(text: str, width: int) -> str:
    lines = text.split("\n")
    return "\n".join(textwrap.fill(line, width) if len(line) > width else line for line in lines)


def relabelled(ax: Axes, labels: Any) -> Axes:
    """Put the user's labels in place of names in a finished plot, and wrap long text."""
    names = {literal(k): literal(v) for k, v in label_texts(labels).items()}
    legend = ax.get_legend()
    texts = {ax.xaxis.label: _ACROSS, ax.title: _ACROSS, ax.yaxis.label: _UPRIGHT}
    texts |= dict.fromkeys([*ax.texts, *(legend.get_texts() if legend else [])], _LEGEND)
    before, lines = [text.get_text() for text in texts], 0
    for text, width in texts.items():
        text.set_text(_wrapped(relabel(text.get_text(), names), width))
    for axis, width in ((ax.xaxis, _CATEGORY), (ax.yaxis, _ROW)):
        # Only a row or a category can be named by a number; those of a scale must stay.
        kind = type(axis.get_major_formatter()).__name__
        if kind not in ("FuncFormatter", "FixedFormatter", "StrCategoryFormatter"):
            continue
        ticks = [tick.get_text() for tick in axis.get_ticklabels()]
        if (shown := [_wrapped(relabel(tick, names), width) for tick in ticks]) != ticks:
            axis.set_ticks(axis.get_ticklocs(), shown)
            if axis is ax.yaxis:
                lines = len(shown) * max(tick.count("\n") + 1 for tick in shown)
    if ax.get_gid() == _OURS and (lines or before != [text.get_text() for text in texts]):
        _make_room(ax, lines)
    return ax


def _make_room(ax: Axes, lines: int) -> None:
    """Enlarge a figure of ours, until the axes span what is written along them.

    That includes so many `lines` of the rows' labels.
    """
    from matplotlib.figure import Figure

    figure = ax.figure
    assert isinstance(figure, Figure)

    def inches(part: Any) -> Any:
        return part.get_window_extent().size / figure.dpi

    across = [part for part in (ax.xaxis.label, ax.title, ax.get_legend()) if part is not None]
    # The layout needs room to start from. Once it has that, what it lacks can be measured.
    figure.set_figheight(max(figure.get_figheight(), 1.5 + _LINE_HEIGHT * lines))
    for _ in range(2):
        figure.draw_without_rendering()
        width = max(_LEAST_WIDTH, *(inches(part)[0] for part in across))
        height = max(inches(ax.yaxis.label)[1], _LINE_HEIGHT * lines)
        if (lacking := np.maximum([width, height] - inches(ax), 0.0)).max() < 0.05:
            break
        figure.set_size_inches(figure.get_size_inches() + lacking)


def _intervals(ax: Axes, limits: pd.DataFrame, **style: Any) -> None:
    """Draw an interval in each row. An end that the axis cannot hold is an arrow at its edge."""
    place, edges = np.arange(len(limits)), ax.set_xlim(ax.get_xlim())
    ends = np.clip(given := limits.to_numpy().T, *edges)
    ax.hlines(place, ends[0], ends[1], BLUE, **style)
    for end, beyond, marker in zip(ends, ends != given, "<>", strict=True):
        if beyond.any():
            ax.plot(end[beyond], place[beyond], marker, color=BLUE, clip_on=False)


def interval_plot(
    ax: Axes | None,
    rows: pd.DataFrame,
    outcome: str,
    alpha: float,
    ratios: bool,
    wider: pd.DataFrame | None = None,
    outcomes: Sequence[str] = (),
) -> Axes:
    """Each row's ``estimate`` from ``lower`` to ``upper``, over any `wider` simultaneous limits.

    If the rows' `outcomes` are in units so unlike that one would flatten another, each gets its own
    scale, and the figures stand at the right.
    """
    from matplotlib.ticker import AutoLocator, LogLocator, NullLocator

    ax, place = get_axes(ax, 1.5 + 0.35 * len(rows)), np.arange(len(rows))
    level, given = format_level(alpha), rows
    scales = rows.se.groupby(list(outcomes)).transform("median") if outcomes else None
    if rescaled := scales is not None and not ratios and scales.max() > _UNLIKE * scales.min() > 0:
        rows = rows.div(np.asarray(scales), axis=0)
        wider = None if wider is None else wider.div(np.asarray(scales), axis=0)
    ax.axvline(float(ratios), color=GREY, linewidth=0.8)
    ax.plot(rows.estimate, place, "o", color=BLUE, markerfacecolor="white", zorder=3)
    if ratios:
        ax.set_xscale("log")
    limits = np.ravel([rows[["lower", "upper"]], *([] if wider is None else [wider])])
    finite = limits[np.isfinite(limits) & ((limits > 0) | (not ratios))]
    ax.update_datalim([(end, 0) for end in finite], updatey=False)
    ax.autoscale_view(scaley=False)
    _intervals(ax, rows[["lower", "upper"]], linewidth=2.6, label="Each by itself")
    if wider is not None:
        _intervals(ax, wider, linewidth=0.9, label="Simultaneous")
        legend_above(ax, 2)
    ax.set_yticks(place, [literal(name) for name in rows.index])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    if not ratios:
        ax.locator_params(axis="x", nbins=6)
    else:
        low, high = ax.get_xlim()
        decades = LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,))
        steps = AutoLocator() if high < 4 * low else decades
        ax.xaxis.set(major_locator=steps, major_formatter="{x:g}", minor_locator=NullLocator())
    what = ("Ratio" + " for " * bool(outcome)) if ratios else "Effect" + " on " * bool(outcome)
    ax.set_xlabel(f"{what}{literal(outcome)}, with {level} interval")
    if rescaled:
        ax.set(xticks=[0], xlabel=f"{ax.get_xlabel()}; each outcome has its own scale")
        _write_figures(ax, given)
    return ax


def _write_figures(ax: Axes, rows: pd.DataFrame) -> None:
    texts = []
    for estimate, se, lower, upper in rows[["estimate", "se", "lower", "upper"]].to_numpy():
        places = max(decimals_from_errors([se], [estimate]) - 1, 0)
        text = f"{format_number(estimate, places)} {range_text(lower, upper, places)}"
        texts.append(text.replace("-", "\N{MINUS SIGN}"))
    right = ax.secondary_yaxis("right")
    right.set_ticks(range(len(rows)), texts)
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)


def series_plot(
    ax: Axes | None, series: Mapping[str, pd.DataFrame], across: str, upright: str
) -> Axes:
    """Several fits' estimates and intervals side by side, at the event times that index them."""
    from matplotlib.ticker import MaxNLocator

    ax, times = get_axes(ax), np.unique(np.concatenate([own.index for own in series.values()]))
    gap = min(np.diff(times), default=1.0)
    step = 0.6 * gap / len(series)
    ax.axhline(0, color=GREY, linewidth=0.8)
    if times[0] < 0 <= times[-1]:
        ax.axvline(-gap / 2, color=GREY, linewidth=0.8, linestyle=(0, (4, 3)))
    for j, (name, rows) in enumerate(series.items()):
        x, colour = rows.index + step * (j - (len(series) - 1) / 2), PALETTE[j % len(PALETTE)]
        ax.vlines(x, rows.lower, rows.upper, colour, linewidth=1.4)
        ax.plot(
            x, rows.estimate, "os^DvPX"[j % 7], color=colour, markersize=4.5, label=literal(name)
        )
    ax.xaxis.set_major_locator(MaxNLocator(16, integer=not (times % 1).any(), steps=[1, 2, 5, 10]))
    ax.set(xlabel=literal(across), ylabel=literal(upright))
    return legend_above(ax, 2)
