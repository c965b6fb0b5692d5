"""The effect along one covariate, the ranked groups, and the gains from targeting."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inputs import choose
from causalcombo.report.formats import format_level
from causalcombo.report.plots import BLUE, GREY, VERMILION, get_axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 200
_MOST_LEVELS = 10
_BINS = 40
_LINE = 60


@dataclass(frozen=True)
class Profile:
    """Predictions along one covariate. `levels` is set if that has only a few values."""

    along: str
    positions: Array
    levels: list[str] | None
    predictions: pd.DataFrame
    held: Mapping[str, Any]  # the other covariates' values
    rows: Array  # the positions of some sampled rows


def profile(
    predict: Callable[[Any], pd.DataFrame],
    examples: pd.DataFrame,
    factors: Collection[str],
    along: str | None,
    at: Mapping[str, Any] | None,
) -> Profile:
    """Predict along one column of `examples`, with the others at `at` or at typical values."""

    def numbers(name: str) -> pd.Series | None:
        """Return a covariate's example values if it is a measurement, not a set of levels."""
        values = pd.to_numeric(examples[name].dropna(), errors="coerce")
        few = values.isna().any() or values.nunique() <= _MOST_LEVELS
        return None if name in factors or few else values

    def typical(name: str) -> Any:
        own = numbers(name)
        return examples[name].value_counts().index[0] if own is None else own.median()

    variables = list(examples.columns)
    if at is not None and not isinstance(at, Mapping):
        raise DataError("at must be a dict of covariate values, as in at={'age': 40}.")
    if not variables:
        if along is not None or at:
            raise DataError("The formula has no covariate to plot along or to hold fixed.")
        return Profile("", np.zeros(1), ["everyone"], predict({"any": [0]}), {}, np.empty(0))
    along = variables[0] if along is None else choose("along", along, variables)
    fixed = {name: typical(name) for name in variables}
    fixed |= {choose("A key of at", name, variables): value for name, value in (at or {}).items()}
    measured, levels = numbers(along), None
    if measured is None:
        codes, found = pd.factorize(examples[along], sort=True)
        values, rows = list(found), codes[codes >= 0]
        positions, levels = np.arange(len(values), dtype=float), list(map(literal, values))
    else:
        positions = np.linspace(measured.min(), measured.max(), _GRID_POINTS)
        values, rows = list(positions), measured.to_numpy(float)
    grid = {name: [value] * len(values) for name, value in fixed.items()} | {along: values}
    held = {name: value for name, value in fixed.items() if name != along}
    return Profile(along, positions, levels, predict(grid), held, rows)


def _held_text(held: Mapping[str, Any]) -> str:
    """Say where the other covariates are held, in lines that fit under the axis."""

    def shown(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"

    # Lines break between covariates only.
    pairs = [f"{name} = {shown(value)}".replace(" ", "\0") for name, value in held.items()]
    text = fill("at " + ", ".join(pairs), _LINE, max_lines=3, break_on_hyphens=False)
    return "\n" + literal(text.replace("\0", " ")) if held else ""


def _mark_rows(ax: Axes, profile: Profile) -> None:
    """Draw a low histogram of the sampled rows along the bottom."""
    if not len(profile.rows):
        return
    positions, width = profile.positions, 0.3
    if profile.levels:
        counts = np.bincount(profile.rows)
    else:
        low, high = profile.rows.min(), profile.rows.max()
        edges = np.linspace(low, high, _BINS + 1)
        if (profile.rows % 1 == 0).all() and high - low < 10 * _BINS:
            # Bins that held one whole number or two by turns would look like a comb.
            step = np.ceil((high - low) / _BINS)
            edges = np.arange(low - 0.5, high + step, step)
        counts = np.histogram(profile.rows, edges)[0]
        positions, width = (edges[1:] + edges[:-1]) / 2, 0.9 * (edges[1] - edges[0])
    bottom, top = ax.get_ylim()
    height = 0.12 * (top - bottom)
    heights = height * counts / counts.max()
    style: dict[str, Any] = {"color": GREY, "alpha": 0.5, "label": "where the rows lie"}
    ax.bar(positions, heights, width, bottom=bottom - height, **style)
    ax.set_ylim(bottom - height, top)


def finish(ax: Axes, profile: Profile, label: str) -> Axes:
    """Shade the unsupported stretches, and label the axes."""
    positions = profile.positions
    half = 0.5 if profile.levels else (positions[1] - positions[0]) / 2
    outside = np.r_[False, ~profile.predictions.supported.to_numpy(), False]
    for count, (start, stop) in enumerate(np.flatnonzero(np.diff(outside)).reshape(-1, 2)):
        ax.axvspan(
            positions[start] - half,
            positions[stop - 1] + half,
            facecolor="0.93",
            edgecolor="0.8",
            hatch="//",
            linewidth=0,
            zorder=0,
            label=None if count else "not supported",
        )
    if profile.levels:
        ax.set_xticks(positions, profile.levels)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    _mark_rows(ax, profile)
    ax.set(xlim=(positions[0] - half, positions[-1] + half))
    ax.set(xlabel=literal(profile.along) + _held_text(profile.held), ylabel=label)
    return legend_above(ax, 2)


def effect(
    profile: Profile,
    ax: Axes | None,
    *,
    overall: tuple[str, float],
    outcome: str,
    alpha: float,
    omits_bias: bool,
) -> Axes:
    """Draw the effect with its pointwise band, beside the `overall` effect and its name."""
    ax, x, fit = get_axes(ax), profile.positions, profile.predictions
    level = format_level(alpha)
    caveat = ", without the penalty's bias" if omits_bias else ""
    if fit.se.isna().all():
        ax.plot(x, fit.effect, "o" if profile.levels else "-", color=BLUE, label="effect, no band")
    elif profile.levels:
        label = f"effect, {level} interval{caveat}"
        ax.errorbar(x, fit.effect, fit.upper - fit.effect, fmt="o", color=BLUE, label=label)
    else:
        ax.plot(x, fit.effect, color=BLUE, label="effect")
        label = f"{level} pointwise band{caveat}"
        ax.fill_between(x, fit.lower, fit.upper, color=BLUE, alpha=0.2, linewidth=0, label=label)
    ax.axhline(
        overall[1], color=VERMILION, linestyle="--", linewidth=1.2, label=literal(overall[0])
    )
    if fit.supported.any() and not fit.supported.all() and fit.se.notna().any():
        # Bands grow without limit where the data are silent, and would flatten the rest.
        limits = [fit.lower[fit.supported].min(), fit.upper[fit.supported].max(), overall[1], 0]
        margin = 0.25 * np.ptp(limits)
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, min(limits) - margin), min(top, max(limits) + margin))
    return finish(ax, profile, f"Effect on {literal(outcome)}")


def ranked(
    groups: pd.DataFrame, ax: Axes | None, overall: tuple[str, float], outcome: str, alpha: float
) -> Axes:
    """Draw each group's effect with its interval, beside the `overall` effect and its name."""
    ax, place = get_axes(ax), groups.index.to_numpy()
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.axhline(
        overall[1], color=VERMILION, linestyle="--", linewidth=1.2, label=literal(overall[0])
    )
    bounded = np.isfinite(groups.lower)
    own, label = groups[bounded], f"effect, {format_level(alpha)} interval"
    reach = np.maximum([own.effect - own.lower, own.upper - own.effect], 0.0)
    ax.errorbar(own.index, own.effect, reach, fmt="o", color=BLUE, label=label)
    for count, group in enumerate(place[~bounded]):
        ax.axvline(group, color=BLUE, linestyle=":", label=None if count else "no bound")
    ax.set_xticks(place, ["lowest", *map(str, place[1:-1]), "highest"])
    ax.set(xlim=(place[0] - 0.5, place[-1] + 0.5), ylabel=f"Effect on {literal(outcome)}")
    ax.set_xlabel("Quarters of the population, by the effect that other rows predict")
    return legend_above(ax, 3)


def gains(table: pd.DataFrame, ax: Axes | None, change: str, alpha: float) -> Axes:
    """Draw the gain from targeting over that at random, with the band of their difference."""
    ax, rows = get_axes(ax), table.reindex([0.0, *table.index], fill_value=0.0)
    band = rows.random + rows.lower, rows.random + rows.upper
    label = f"{format_level(alpha)} band of the advantage"
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.plot(rows.index, rows.gain, "o-", color=BLUE, markersize=4, label="targeted")
    ax.plot(rows.index, rows.random, color=VERMILION, linestyle="--", label="at random")
    ax.fill_between(rows.index, *band, color=BLUE, alpha=0.2, linewidth=0, label=label)
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.set(xlim=(0, 1), xlabel="Share that gets an offer")
    ax.set_ylabel(f"{literal(change)} for each person")
    return legend_above(ax, 3)
