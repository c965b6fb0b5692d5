"""Curves with their bands."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.report.plots import BLUE, GREY, PALETTE, get_axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (BLUE, *(colour for colour in PALETTE if colour != BLUE))
_STROKES = ("-", "--", "-.", ":")
_MOST_MARKED = 20


def _run_on(rows: pd.DataFrame, steps: bool) -> pd.DataFrame:
    """Give the last step some width, or its band could not be seen."""
    if not steps or len(rows) < 2:
        return rows
    return pd.concat([rows, rows.iloc[-1:].set_axis([rows.index[-1] + np.diff(rows.index).min()])])


def _band(ax: Axes, rows: pd.DataFrame, steps: bool, **style: Any) -> None:
    if len(rows := _run_on(rows, steps)) > 1:
        style["step"] = "post" if steps else None
        ax.fill_between(rows.index, rows.lower, rows.upper, linewidth=0, **style)
    else:
        ax.vlines(rows.index, rows.lower, rows.upper, linewidth=12, **style)


def _line(ax: Axes, rows: pd.DataFrame, steps: bool, **style: Any) -> None:
    style |= {"marker": "o" * (len(rows) <= _MOST_MARKED), "markevery": slice(len(rows))}
    style |= {"markersize": 4, "drawstyle": "steps-post" if steps else "default"}
    ax.plot(_run_on(rows, steps).estimate, **style)


def _labelled(ax: Axes, rows: pd.DataFrame, axes: tuple[str, str], columns: int) -> Axes:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    ax.set(xlabel=literal(axes[0]), ylabel=literal(axes[1]))
    if rows.index.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    for axis in (ax.xaxis, ax.yaxis):
        if 1e3 <= np.abs(axis.get_view_interval()).max() < 1e9:
            axis.set_major_formatter(FuncFormatter(_with_commas))
    return legend_above(ax, columns)


def _with_commas(value: float, place: int | None) -> str:
    return f"{value:z,.10g}".replace("-", "\u2212")


def one_curve(
    ax: Axes | None,
    rows: pd.DataFrame,
    wider: pd.DataFrame,
    axes: tuple[str, str],
    level: str,
    *,
    steps: bool,
    zero: bool,
) -> Axes:
    """An ``estimate`` along the index, from ``lower`` to ``upper``, over a `wider` band."""
    ax = get_axes(ax)
    if zero:
        ax.axhline(0, color=GREY, linewidth=0.8)
    _line(ax, rows, steps, color=BLUE, label="Estimate")
    _band(ax, rows, steps, color=BLUE, alpha=0.25, label=f"{level} pointwise")
    _band(ax, wider, steps, color=BLUE, alpha=0.12, label=f"{level} simultaneous")
    return _labelled(ax, rows, axes, 3)


def several_curves(
    ax: Axes | None,
    curves: Mapping[str, pd.DataFrame],
    axes: tuple[str, str],
    band: str,
    *,
    steps: bool,
    zero: bool,
) -> Axes:
    """Named curves, each with one `band`. Their strokes differ too, for print."""
    ax = get_axes(ax)
    if zero:
        ax.axhline(0, color=GREY, linewidth=0.8)
    for j, (name, rows) in enumerate(curves.items()):
        colour, stroke = _COLOURS[j % len(_COLOURS)], _STROKES[j % len(_STROKES)]
        _line(ax, rows, steps, color=colour, linestyle=stroke, label=literal(name))
        _band(ax, rows, steps, color=colour, alpha=0.18)
    ax.fill_between([], [], color=GREY, alpha=0.25, linewidth=0, label=band)
    return _labelled(ax, rows, axes, min(len(curves) + 1, 4))
