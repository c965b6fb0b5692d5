"""The plots of navigated weighting, drawn from plain data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.nuisance.propensity.estimands import Estimand
from causalcombo.nuisance.propensity.functions import Weighting
from causalcombo.report.plots import (
    BLUE,
    GREY,
    ORANGE,
    VERMILION,
    get_axes,
    legend_above,
    literal,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (ORANGE, BLUE)
_WIDEST_LOGIT = 15.0
_LIGHTEST = 1e-3


def _score_label(estimand: Estimand) -> str:
    event = {"AO": "outcome missing", "mean": "another level"}.get(estimand.name, "treated")
    event = "in the target" if estimand.groups[1] == "target" else event
    return f"Propensity score, P({event} | x)"


def overlap(
    ax: Axes | None,
    estimand: Estimand,
    t: Array,
    index: Array,
    sampling: Array,
    own: Array,
    logit: bool,
) -> Axes:
    """Mirrored histograms of one propensity score, with the weighted ones in outline."""
    from matplotlib.ticker import FuncFormatter

    ax = get_axes(ax)
    scores, edges = logistic(index)[0], np.linspace(0, 1, 26)
    if logit:
        # Scores of 0 or 1, and a far tail that no weight reaches, go in the end bins.
        ends = np.clip([index.min(), index.max()], -_WIDEST_LOGIT, _WIDEST_LOGIT)
        scores, edges = np.clip(index, *ends), np.histogram_bin_edges(ends, 30)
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
    label = _score_label(estimand) + ", on the logit scale" * logit
    ax.set(xlabel=label, ylabel="Share of the group", xlim=(edges[0], edges[-1]))
    return legend_above(ax, 2)


def weights(
    ax: Axes | None, estimand: Estimand, t: Array, plain: Array, own: Array, method: str
) -> Axes:
    """The fit's weights against those of a plain logit."""
    ax = get_axes(ax)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8, label="Same as the plain logit's")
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
    return legend_above(ax, 3)


def distribution(ax: Axes | None, estimand: Estimand, t: Array, own: Array, people: People) -> Axes:
    """Histograms of the weights in each reweighted group, on log scales so that the tail shows."""
    ax = get_axes(ax)
    groups = {a: t == a.tilt.group for a in estimand.arms if not a.tilt.is_constant}
    single = people.per_person(own)
    relative = {
        arm: np.maximum(single[rows] / (own[rows].sum() / people.count(rows)), _LIGHTEST)
        for arm, rows in groups.items()
    }
    every = np.concatenate(list(relative.values()))
    edges = np.geomspace(every.min() / 1.1, every.max() * 1.1, 41)
    for arm, values in relative.items():
        members = people.take(groups[arm])
        size = f"{members.effective(own[groups[arm]]):,.0f} of {members.behind(values):,}"
        label = f"{arm.name.capitalize()}: effective size {size}"
        colour = _COLOURS[arm.tilt.group or 0]
        sizes = members.each(len(values))
        ax.hist(values, list(edges), weights=sizes, color=colour, alpha=0.65, label=label)
    lumped = f" (the first bin holds all below {_LIGHTEST:g})" * bool(every.min() == _LIGHTEST)
    ax.set(
        xscale="log", yscale="log", xlabel=f"Weight over its group's mean{lumped}", ylabel="Rows"
    )
    return legend_above(ax, 1)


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
    return legend_above(ax, 2)


def contours(
    ax: Axes | None,
    x: Array,
    y: Array,
    bound: Array,
    limit: Array,
    marks: pd.DataFrame,
    outcome: str,
) -> Axes:
    """A `bound` on the effect and its confidence `limit`, over a confounder's two shares."""
    from matplotlib.ticker import PercentFormatter

    ax = get_axes(ax)
    lines = ax.contour(x, y, bound, levels=8, colors=GREY, linewidths=0.7, linestyles="-")
    ax.clabel(lines, [level for level in lines.levels if level], fontsize=8)
    for values, style, name in ((bound, "-", "estimate"), (limit, "--", "interval")):
        if values.min() < 0 < values.max():
            ax.contour(x, y, values, levels=[0.0], colors=VERMILION, linestyles=style)
            ax.plot([], [], style, color=VERMILION, label=f"The {name} reaches zero")
    for j, (name, point) in enumerate(marks.iterrows()):
        style, label = "o^sDvPX"[j % 7], literal(name[0].upper() + name[1:])
        ax.plot(*point, style, color=BLUE, label=label, clip_on=False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1.0))
    ax.set(
        xlabel="Confounder's share of the weights' mean square",
        ylabel=f"Its share of the residual variance of {literal(outcome)}",
    )
    return legend_above(ax, 2) if ax.get_legend_handles_labels()[0] else ax
