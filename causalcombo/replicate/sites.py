"""JTPA's sixteen sites, each with its own offer as an instrument."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

import causalcombo as cc
from causalcombo.replicate.study import Options, Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POOLED = "earnings ~ [training ~ assignmt] | site"
_BY_SITE = "earnings ~ [training ~ C(site):assignmt] | site"


def _site(instrument: str) -> str:
    return instrument.removeprefix("C(site)[").removesuffix("]:assignmt")


def _draw(fit: Any, ax: Axes) -> None:
    fit.plot("instruments", ax, labels={name: _site(name) for name in fit.instruments.index})


def sites(data: pd.DataFrame, options: Options, report: Report) -> None:
    """One instrument beside sixteen, and each site's own estimate."""
    tsls = partial(cc.sce, data=data, candidates="tsls", cov_type="HC0")
    fits = {
        ("One instrument", "TSLS"): tsls(_POOLED),
        ("One for each site", "TSLS"): (by_site := tsls(_BY_SITE)),
        ("One for each site", "UJIVE"): cc.sce(_BY_SITE, data, candidates="ujive", cov_type="HC0"),
        ("One for each site", "Default"): cc.sce(_BY_SITE, data, seed=options.seed),
    }
    report.tables["sites"] = cc.table(
        fits,
        labels={"CACE": "Training"},
        rows=["first_stage", "nobs"],
        title="Effect of training on earnings over 30 months, in dollars, within sites",
        notes=f"Hansen's J, for one effect in all sites, is {by_site.j_test}.",
    )
    report.add_table(
        "each-site",
        by_site.instruments[["estimate", "se", "first_stage", "F"]].rename(index=_site),
        "Each site's own estimate, and its offer's effect on enrolment",
        digits={"estimate": 0, "se": 0, "first_stage": 2, "F": 0},
    )
    report.figures["sites"] = partial(_draw, by_site)
