"""The effect and the propensity-score difference along one covariate."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.design import choose
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.report.plots import BLUE, GREY, VERMILION, get_axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 200
_MOST_LEVELS = 10


@dataclass(frozen=True)
class Profile:
    """Predictions along one covariate. `levels` is set if that has only a few values."""

    along: str
    positions: Array
    levels: list[str] | None
    predictions: pd.DataFrame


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
        return Profile("", np.zeros(1), ["everyone"], predict({"any": [0]}))
    along = variables[0] if along is None else choose("along", along, variables)
    fixed = {name: typical(name) for name in variables}
    fixed |= {choose("A key of at", name, variables): value for name, value in (at or {}).items()}
    measured, levels = numbers(along), None
    if measured is None:
        values = list(pd.factorize(examples[along], sort=True)[1])
        positions, levels = np.arange(len(values), dtype=float), list(map(literal, values))
    else:
        positions = np.linspace(measured.min(), measured.max(), _GRID_POINTS)
        values = list(positions)
    grid = {name: [value] * len(values) for name, value in fixed.items()} | {along: values}
    return Profile(along, positions, levels, predict(grid))


def _finish(ax: Axes, profile: Profile, label: str) -> Axes:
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
    ax.set(xlim=(positions[0] - half, positions[-1] + half))
    ax.set(xlabel=literal(profile.along), ylabel=label)
    return legend_above(ax, 2)


def effect(
    profile: Profile, ax: Axes | None, *, late: float, outcome: str, alpha: float, omits_bias: bool
) -> Axes:
    """Draw the effect on compliers with its pointwise band, beside the headline LATE."""
    ax, x, fit = get_axes(ax), profile.positions, profile.predictions
    level = f"{100 * (1 - alpha):g}%"
    caveat = ", without the penalty's bias" if omits_bias else ""
    if profile.levels:
        label = f"effect, {level} interval{caveat}"
        ax.errorbar(x, fit.effect, fit.upper - fit.effect, fmt="o", color=BLUE, label=label)
    else:
        ax.plot(x, fit.effect, color=BLUE, label="effect")
        label = f"{level} pointwise band{caveat}"
        ax.fill_between(x, fit.lower, fit.upper, color=BLUE, alpha=0.2, linewidth=0, label=label)
    ax.axhline(late, color=VERMILION, linestyle="--", linewidth=1.2, label="LATE")
    if fit.supported.any() and not fit.supported.all():
        # Bands grow without limit where the data are silent, and would flatten the rest.
        limits = [fit.lower[fit.supported].min(), fit.upper[fit.supported].max(), late, 0]
        margin = 0.25 * np.ptp(limits)
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, min(limits) - margin), min(top, max(limits) + margin))
    return _finish(ax, profile, f"Effect on {literal(outcome)}")


def psd(profile: Profile, ax: Axes | None, *, rows: pd.DataFrame, row_psd: pd.Series) -> Axes:
    """Draw the fitted PSD, and behind it the PSD of sampled rows at their own covariates."""
    ax = get_axes(ax)
    if not profile.levels and rows.shape[1] > 1:
        x = pd.to_numeric(rows[profile.along])
        ax.plot(x, row_psd, ".", color=GREY, alpha=0.3, markersize=3, label="sampled rows")
    style = "o" if profile.levels else "-"
    ax.plot(profile.positions, profile.predictions.psd, style, color=BLUE, label="fitted PSD")
    return _finish(ax, profile, "PSD: half the gap in uptake")
