"""A fit's own estimate beside the familiar ones, as a frame and in its summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from causalcombo.report.layout import Table

_BLANK = "A textbook fit that is left blank has no solution; name it to learn why."


def textbook_frame(own: Sequence[float], familiar: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    """From pairs of an estimate and its error, which are NaN for a fit without a solution."""
    rows = {"this fit": own, **familiar}
    return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "se"])


def textbook_table(frame: pd.DataFrame, title: str = "Beside the formula as written") -> Table:
    """A summary's table of such a frame."""
    notes = [_BLANK] * bool(frame["estimate"].isna().any())
    return Table(frame.rename(columns={"se": "std err"}), title=title, notes=notes, same_scale=True)
