"""Would JTPA's training have worked at a site that the experiment left out?"""

from __future__ import annotations

import warnings
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import causalcombo as cc
from causalcombo.replicate.study import Options, Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMULA = (
    "earnings ~ sex + age + prevearn + black + hispanic + hsorged + married + wkless13"
    " + [training ~ assignmt]"
)


def predicted_sites(data: pd.DataFrame, options: Options, report: Report) -> None:
    """Each site's effect from the other fifteen, weighted to its people, beside its own."""
    rows, fit = {}, partial(cc.sce, _FORMULA, seed=options.seed, progress=False)
    with warnings.catch_warnings():
        # A small site lacks some levels, and the table gives the size of what is left.
        warnings.simplefilter("ignore", cc.CausalComboWarning)
        for site, own in data.groupby("site"):
            alone, others = fit(own), fit(data.drop(own.index), target=own)
            rows[site] = [len(own), alone.effect, alone.se, others.effect, others.se]
            rows[site].append(others.ess.sum())
    columns = ["N", "own", "own se", "predicted", "predicted se", "effective rows"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    table["z"] = (table["own"] - table["predicted"]) / np.hypot(
        table["own se"], table["predicted se"]
    )
    report.add_table(
        "elsewhere",
        table,
        "Each site's effect of training, and its prediction from the other sites, in dollars",
        digits=dict.fromkeys(columns, 0) | {"z": 2},
        notes=[
            "A prediction weights the other sites' people to the site's own covariates. z is the "
            "difference over its standard error, and is about standard normal if sites differ "
            f"only in those. Its mean square is {(table['z'] ** 2).mean():.2f}.",
            "The sites are small, so their own estimates could not show a modest difference.",
        ],
    )
    report.figures["elsewhere"] = partial(_draw, table)


def _draw(table: pd.DataFrame, ax: Axes) -> None:
    kinds = {"own": ("#0072B2", "o", -0.15), "predicted": ("#D55E00", "s", 0.15)}
    for name, (colour, marker, shift) in kinds.items():
        places, reach = np.arange(len(table)) + shift, 1.96 * table[f"{name} se"]
        ax.errorbar(table[name], places, xerr=reach, fmt=marker, color=colour, label=name)
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set_yticks(np.arange(len(table)), table.index)
    ax.set_xlabel("Effect on earnings, in dollars, with 95% intervals")
    ax.invert_yaxis()
    ax.legend(loc="lower right")
