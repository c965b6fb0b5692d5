"""Abadie, Angrist and Imbens (2002): what JTPA training did to the distribution of earnings."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

import causalcombo as cc
from causalcombo.replicate.study import Options, Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTROLS = (
    "hsorged + black + hispanic + married + wkless13 + age2225 + age2629 + age3035 + age3644 "
    "+ age4554 + class_tr + ojt_jsa + f2sms"
)
_LEVELS = [0.15, 0.25, 0.5, 0.75, 0.85]
_LABELS = {
    "earnings": "30-month earnings",
    "training": "Enrolled in training",
    "age": "Age",
    "hsorged": "High school or GED",
    "black": "Black",
    "hispanic": "Hispanic",
    "married": "Married",
    "wkless13": "Worked under 13 weeks",
}


class Group(NamedTuple):
    """A value of `sex`, its covariates, and the paper's estimates."""

    sex: int
    covariates: str
    ols: float
    tsls: float
    quantiles: list[int]

    @property
    def formula(self) -> str:
        return f"earnings ~ {self.covariates} + [training ~ assignmt]"

    def tsls_fit(self, data: pd.DataFrame) -> Any:
        return cc.sce(
            self.formula, data[data["sex"] == self.sex], candidates="tsls", cov_type="HC0"
        )


GROUPS = {
    "men": Group(1, _CONTROLS, 3754, 1593, [121, 702, 1544, 3131, 3378]),
    "women": Group(0, f"{_CONTROLS} + afdc", 2215, 1780, [324, 680, 1742, 1984, 1900]),
}
_MEN_ERRORS = [475, 670, 1073, 1376, 1811]


def means(data: pd.DataFrame, options: Options, report: Report) -> None:
    """The arms by sex, and OLS beside TSLS."""
    import statsmodels.formula.api as smf

    named = data.assign(group=data["sex"].map({1: "Men", 0: "Women"}))
    trial = cc.sce(
        "earnings ~ [training ~ assignmt]", named, by="group", method="paper", cov_type="HC0"
    )
    baseline = " + ".join(list(_LABELS)[2:])
    labels = _LABELS | {f"group = {name}": name for name in ("Men", "Women")}
    table = partial(cc.balance_table, trial, labels=labels, cautions=False)
    report.tables["baseline"] = table(terms=baseline, title="The applicants, by sex and assignment")
    report.tables["outcomes"] = table(terms="training + earnings", title="What assignment changed")
    columns: dict[tuple[str, str], Any] = {}
    for name, group in GROUPS.items():
        own = data[data["sex"] == group.sex]
        ols = smf.ols(f"earnings ~ training + {group.covariates}", own).fit(cov_type="HC0")
        columns |= {(name.title(), "OLS"): ols, (name.title(), "TSLS"): group.tsls_fit(data)}
    published = [f"{v:,}" for group in GROUPS.values() for v in (group.ols, group.tsls)]
    report.tables["ols-tsls"] = cc.table(
        columns,
        labels={"CACE": "Training"},
        rows=["nobs"],
        extra={"Published": published},
        title="Effect of training on earnings over 30 months, in dollars",
        notes="Published: Abadie, Angrist and Imbens (2002), with the same covariates.",
    )


def _draw(found: Any, kind: str, ax: Axes) -> None:
    found.plot(kind, ax, labels=_LABELS)


def quantiles(data: pd.DataFrame, options: Options, report: Report) -> None:
    """The quantile effects, and the compliers' distributions."""
    panels, tests = {}, {}
    for name, group in GROUPS.items():
        fit = group.tsls_fit(data)
        given, plain = fit.quantiles(_LEVELS, f"~ {group.covariates}"), fit.quantiles(_LEVELS)
        rows = {"Given the covariates": given.params, "  standard error": given.bse}
        rows |= {"Published": group.quantiles} | ({"  its error": _MEN_ERRORS} if group.sex else {})
        rows |= {"Unconditional": plain.params, "  its standard error": plain.bse}
        frame = {label: list(map(float, values)) for label, values in rows.items()}
        panels[name.title()] = pd.DataFrame(frame, list(map(str, _LEVELS))).T
        distribution = fit.distribution()
        tests[name.title()] = distribution.tests["pvalue"]
        report.figures[f"distributions-{name}"] = partial(_draw, distribution, "curves")
        along = fit.quantiles([step / 20 for step in range(3, 19)])
        report.figures[f"quantiles-{name}"] = partial(_draw, along, "effect")
    report.add_table(
        "quantiles",
        pd.concat(panels),
        "Quantile effects of training on compliers' earnings, in dollars",
        digits=0,
        notes=[
            "Published: Abadie, Angrist and Imbens (2002). Their weights need the chance of "
            "assignment given earnings and training. For men our rule picks their polynomial, and "
            "the estimates agree. For women they used a cubic, crossed with the recommended "
            "service; ours is chosen by Schwarz's criterion, which moves each estimate by under a "
            "quarter of its error.",
            "Our errors are the longer side of an interval that inverts a test and needs no "
            "density, and are larger than theirs. The unconditional effects are our addition.",
        ],
    )
    title = "Tests on the compliers' distributions of earnings: p-values"
    report.add_table("dominance", pd.DataFrame(tests), title, digits=3)
