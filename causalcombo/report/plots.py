"""The look that all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from causalcombo.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, VERMILION, GREY = "#0072B2", "#E69F00", "#D55E00", "#767676"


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


def literal(text: object) -> str:
    """Stop matplotlib from reading a user's name or label as mathematics."""
    return str(text).replace("$", r"\$")
