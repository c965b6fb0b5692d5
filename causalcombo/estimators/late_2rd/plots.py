"""The propensity-score difference along one covariate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from causalcombo.questions.effects.plots import Profile, finish
from causalcombo.report.plots import BLUE, GREY, get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def psd(profile: Profile, ax: Axes | None, *, rows: pd.DataFrame, row_psd: pd.Series) -> Axes:
    """Draw the fitted PSD, and behind it the PSD of sampled rows at their own covariates."""
    ax = get_axes(ax)
    if not profile.levels and rows.shape[1] > 1:
        x = pd.to_numeric(rows[profile.along])
        ax.plot(x, row_psd, ".", color=GREY, alpha=0.3, markersize=3, label="sampled rows")
    style = "o" if profile.levels else "-"
    ax.plot(profile.positions, profile.predictions.psd, style, color=BLUE, label="fitted PSD")
    return finish(ax, profile, "PSD: half the gap in uptake")
