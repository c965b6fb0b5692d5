"""The plots of navigated weighting, drawn from plain data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array
from causalcombo.report.plots import BLUE, GREY, ORANGE, get_axes, literal
from causalcombo.weighting.estimands import Estimand
from causalcombo.weighting.propensity.functions import Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (ORANGE, BLUE)


def _score_label(estimand: Estimand) -> str:
    missingness = len(estimand.arms) == 1
    return f"Propensity score, P({'outcome missing' if missingness else 'treated'} | x)"


def love(ax: Axes | None, balance: pd.DataFrame) -> Axes:
    """Standardised differences before and after weighting, worst at the top."""
    table = balance.sort_values("smd_before", key=np.abs)
    ax = get_axes(ax, max(2.6, 1.4 + 0.28 * len(table)))
    position = np.arange(len(table))
    before, after = table["smd_before"], table["smd_after"]
    ax.axvspan(-0.1, 0.1, color="0.92", label="Within 0.1")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(position, before, after, color="0.8", linewidth=1)
    ax.plot(before, position, "o", color=ORANGE, markerfacecolor="white", label="Before weighting")
    ax.plot(after, position, "s", color=BLUE, label="After weighting")
    ax.set_yticks(position, [literal(name) for name in table.index])
    ax.set_xlabel("Standardised mean difference")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, frameon=False)
    return ax


def overlap(
    ax: Axes | None, estimand: Estimand, t: Array, scores: Array, sampling: Array, own: Array
) -> Axes:
    """Mirrored histograms of the propensity score, with the weighted ones in outline."""
    from matplotlib.ticker import FuncFormatter

    ax = get_axes(ax)
    edges = np.linspace(0, 1, 26)
    reweighted = {arm.tilt.group for arm in estimand.arms if not arm.tilt.is_constant}
    for group, side in ((1, 1.0), (0, -1.0)):
        name, rows = estimand.groups[group].capitalize(), t == group
        stages = [(sampling, {"fill": True, "color": _COLOURS[group], "label": name})]
        if group in reweighted:
            style = {"color": "black", "linestyle": "--" if group else "-"}
            stages.append((sampling * own, style | {"label": f"{name}, weighted"}))
        for weights, options in stages:
            share = np.histogram(scores[rows], edges, weights=weights[rows])[0]
            ax.stairs(side * share / share.sum(), edges, **options)  # type: ignore[arg-type]
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * abs(value):.3g}%"))
    ax.set(xlabel=_score_label(estimand), ylabel="Share of the group", xlim=(0, 1))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, frameon=False)
    return ax


def weights(
    ax: Axes | None, estimand: Estimand, t: Array, plain: Array, own: Array, method: str
) -> Axes:
    """The fit's weights against those of a plain logit."""
    ax = get_axes(ax)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8, label="Equal weights")
    for arm in estimand.arms:
        if not arm.tilt.is_constant:
            group = arm.tilt.group or 0
            rows = t == group
            style = {
                "color": _COLOURS[group],
                "marker": "o^"[group],
                "label": arm.name.capitalize(),
            }
            ax.plot(plain[rows], own[rows], linestyle="", markersize=4, alpha=0.7, **style)  # type: ignore[arg-type]
    ax.set(xlabel="Weight from a plain logit", ylabel=f"Weight from {method}")
    ax.legend(frameon=False)
    return ax


def omega(
    ax: Axes | None, estimand: Estimand, functions: Mapping[str, tuple[str, Weighting]]
) -> Axes:
    """How much each propensity score counts in fitting the model, relative to a score of 0.5."""
    ax = get_axes(ax)
    p, q = logistic(np.linspace(-3, 3, 201))
    ax.axhline(1, color=GREY, linewidth=0.8, label="Plain logit")
    for j, (model, (method, function)) in enumerate(functions.items()):
        curve = function.omega(p, q)[0]
        label = method + ("" if model == "all" else f", for the {model} group")
        ax.plot(p, curve / curve[100], ("-", "--")[j], color=_COLOURS[1 - j], label=label)
    ax.set(
        xlabel=_score_label(estimand),
        ylabel="Weight in the score, relative to p = 0.5",
        xlim=(0, 1),
    )
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax
