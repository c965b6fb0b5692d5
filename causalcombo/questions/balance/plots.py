"""The love plot, drawn from plain data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.report.plots import GREY, PALETTE, get_axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def love(ax: Axes | None, differences: pd.DataFrame) -> Axes:
    """Standardised differences, first unweighted and then by design, with the worst at the top."""
    table = differences.iloc[np.argsort(differences.iloc[:, 0].abs().to_numpy(), kind="stable")]
    designs = table.shape[1] - 1
    ax = get_axes(ax, max(2.6, 1.4 + (0.24 + 0.04 * designs) * len(table)))
    position = np.arange(len(table))
    ax.axvspan(-0.1, 0.1, color="0.92", label="Within 0.1")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(position, table.min(axis=1), table.max(axis=1), color="0.8", linewidth=1)
    for j, (name, values) in enumerate(table.items()):
        # Designs that balance alike would hide each other on one line.
        offset = 0.45 * ((designs + 1) / 2 - j) / designs * (j > 0)
        colour, face = PALETTE[j % len(PALETTE)], None if j else "white"
        style: dict[str, Any] = {"color": colour, "markerfacecolor": face, "label": literal(name)}
        ax.plot(values, position + offset, "os^DvPX"[j % 7], markersize=5, **style)
    ax.set_yticks(position, [literal(name) for name in table.index])
    ax.set_ylim(-0.6, len(table) - 0.4)
    ax.set_xlabel("Standardised mean difference")
    return legend_above(ax, 3)
