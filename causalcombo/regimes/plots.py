"""The effect and the propensity-score difference along one covariate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.design import choose
from causalcombo.errors import DataError
from causalcombo.regimes.samples import Array
from causalcombo.report.plots import BLUE, GREY, VERMILION, get_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from causalcombo.regimes.result import Late2rdResult

_GRID_POINTS = 200
_MOST_LEVELS = 10


@dataclass(frozen=True)
class _Profile:
    """Predictions along one covariate. `levels` is set if that has only a few values."""

    along: str
    positions: Array
    levels: list[str] | None
    predictions: pd.DataFrame


def _numbers(result: Late2rdResult, name: str) -> pd.Series | None:
    """Return a covariate's example values if it is a measurement, not a set of levels."""
    values = pd.to_numeric(result._examples[name], errors="coerce")
    as_labels = (name, True) in result._encoder.needs
    return None if as_labels or values.isna().any() or values.nunique() <= _MOST_LEVELS else values


def _typical(result: Late2rdResult, name: str) -> Any:
    numbers = _numbers(result, name)
    return result._examples[name].value_counts().index[0] if numbers is None else numbers.median()


def _profile(
    result: Late2rdResult, along: str | None, at: Mapping[str, Any] | None, alpha: float
) -> _Profile:
    variables = result._encoder.variables
    if at is not None and not isinstance(at, Mapping):
        raise DataError("at must be a dict of covariate values, as in at={'age': 40}.")
    if not variables:
        if along is not None or at:
            raise DataError("The formula has no covariate to plot along or to hold fixed.")
        return _Profile("", np.zeros(1), ["everyone"], result.predict({"any": [0]}, alpha))
    along = variables[0] if along is None else choose("along", along, variables)
    fixed = {name: _typical(result, name) for name in variables}
    fixed |= {choose("A key of at", name, variables): value for name, value in (at or {}).items()}
    numbers, levels = _numbers(result, along), None
    if numbers is None:
        values = list(pd.factorize(result._examples[along], sort=True)[1])
        positions, levels = np.arange(len(values), dtype=float), list(map(literal, values))
    else:
        positions = np.linspace(numbers.min(), numbers.max(), _GRID_POINTS)
        values = list(positions)
    grid = {name: [value] * len(values) for name, value in fixed.items()} | {along: values}
    return _Profile(along, positions, levels, result.predict(grid, alpha))


def _finish(ax: Axes, profile: _Profile, label: str) -> Axes:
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
    ax.legend(framealpha=0.9, edgecolor="none")
    return ax


def effect(
    result: Late2rdResult,
    ax: Axes | None,
    along: str | None = None,
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
) -> Axes:
    """Draw the effect on compliers with its pointwise band, beside the headline LATE."""
    profile = _profile(result, along, at, alpha)
    ax, x, fit = get_axes(ax), profile.positions, profile.predictions
    level = f"{100 * (1 - alpha):g}%"
    caveat = ", without the penalty's bias" if result._settings.omits_bias else ""
    if profile.levels:
        label = f"effect, {level} interval{caveat}"
        ax.errorbar(x, fit.effect, fit.upper - fit.effect, fmt="o", color=BLUE, label=label)
        ax.margins(y=0.25)  # room for the legend, which does not dodge error bars
    else:
        ax.plot(x, fit.effect, color=BLUE, label="effect")
        label = f"{level} pointwise band{caveat}"
        ax.fill_between(x, fit.lower, fit.upper, color=BLUE, alpha=0.2, linewidth=0, label=label)
    ax.axhline(result.effect, color=VERMILION, linestyle="--", linewidth=1.2, label="LATE")
    if fit.supported.any() and not fit.supported.all():
        # Bands grow without limit where the data are silent, and would flatten the rest.
        limits = [fit.lower[fit.supported].min(), fit.upper[fit.supported].max(), result.effect, 0]
        margin = 0.25 * np.ptp(limits)
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, min(limits) - margin), min(top, max(limits) + margin))
    return _finish(ax, profile, f"Effect on {literal(result._outcome)}")


def psd(
    result: Late2rdResult,
    ax: Axes | None,
    along: str | None = None,
    at: Mapping[str, Any] | None = None,
) -> Axes:
    """Draw the fitted PSD, and behind it the PSD of sampled rows at their own covariates."""
    profile = _profile(result, along, at, 0.05)
    ax = get_axes(ax)
    if not profile.levels and len(result._encoder.variables) > 1:
        x, y = pd.to_numeric(result._examples[profile.along]), result.predict(result._examples).psd
        ax.plot(x, y, ".", color=GREY, alpha=0.3, markersize=3, label="sampled rows")
    style = "o" if profile.levels else "-"
    ax.plot(profile.positions, profile.predictions.psd, style, color=BLUE, label="fitted PSD")
    return _finish(ax, profile, "PSD: half the gap in uptake")
