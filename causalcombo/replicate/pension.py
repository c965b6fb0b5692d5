"""Abadie (2003): does taking part in a 401(k) plan raise a household's net financial assets?"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

import causalcombo as cc
from causalcombo.replicate.study import Options, Report, tracked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COVARIATES = "inc + age + agesq + marr + fsize"
_PRINTED_TSLS = 9419.0


def _load() -> pd.DataFrame:
    """The pension data with assets in dollars, and an id for each household."""
    data = cc.datasets.load_pension()
    return data.assign(assets=1000 * data["nettfa"], household=data.index)


def _synthetic(data: pd.DataFrame, **options: Any) -> Any:
    """`sce`, with eligibility as good as random only given the covariates."""
    formula = f"assets ~ {COVARIATES} + [p401k ~ e401k]"
    # Eligibility levels off at high incomes; a logit linear in income leaves them unbalanced.
    assignment = "~ bs(inc, df=5) + age + agesq + marr + fsize"
    return cc.sce(formula, data, method="paper", assignment=assignment, **options)


def _two_regimes(data: pd.DataFrame, covariates: str, **options: Any) -> Any:
    """`late_2rd` on eligible and ineligible households, each reweighted to all households."""
    eligible, ineligible = data[data["e401k"] == 1], data[data["e401k"] == 0]
    return cc.late_2rd(
        f"assets ~ {covariates}",
        cc.Regime(eligible, uptake=eligible),
        cc.Regime(ineligible),
        treatment="p401k",
        target=data,
        cluster="household",
        **options,
    )


def _draw(fit: Any, options: dict[str, Any], ax: Axes) -> None:
    fit.plot(ax=ax, **options)


def run(options: Options) -> Report:
    """TSLS beside its published value, then the estimators that reweight for eligibility."""
    options.select(["estimates"])
    data = _load()
    common = {"seed": options.seed, "n_jobs": options.n_jobs, "progress": options.progress}
    errors, note = options.sce_errors(2000)
    sandwich = partial(cc.sce, data=data, cov_type="HC0")
    curve = partial(_two_regimes, data, "inc + age + marr + fsize", **common)
    jobs: dict[str, Callable[[], Any]] = {
        "TSLS": partial(sandwich, f"assets ~ {COVARIATES} + [p401k ~ e401k]", candidates=["tsls"]),
        "Wald ratio, no covariates": partial(
            sandwich, "assets ~ [p401k ~ e401k]", anchor="iv", candidates=["iv"]
        ),
        "sce, assignment given covariates": partial(_synthetic, data, **errors, **common),
        "late_2rd, linear": partial(curve, basis="linear"),
        "late_2rd, kernel": curve,
    }
    fits = {name: jobs[name]() for name in tracked(jobs, "Estimates", options.progress)}
    combined = fits["sce, assignment given covariates"]
    table = pd.concat(fit.tidy().head(1) for fit in fits.values()).set_axis(list(fits))
    table = table[["estimate", "se", "lower", "upper"]]
    table.loc["TSLS", "printed"] = _PRINTED_TSLS
    report = Report()
    report.add_table(
        "estimates",
        table,
        "Effect of 401(k) participation on net financial assets, in dollars",
        digits=0,
        notes=[
            "Eligibility rises with income, so the Wald ratio, which ignores that, is too high.",
            "TSLS adjusts for the covariates linearly. sce and late_2rd reweight both groups to "
            "all households, so they average over compliers with other weights than TSLS does.",
            f"{note} The other rows have sandwich errors, and no runs.",
        ],
    )
    report.add_table(
        "candidates", combined.candidates, "The candidates of sce", digits={"weight": 3}
    )
    report.figures["candidates"] = partial(_draw, combined, {})
    report.figures["effect"] = partial(_draw, fits["late_2rd, kernel"], {})
    return report
