"""Katsumata's Table 1: can weighted PSID men stand in for an experiment's control group?"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import causalcombo as cc
from causalcombo.replicate.study import Options, Report, tracked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINEAR = "age + educ + black + hisp + married + nodegr + re74 + re75 + I(re75 == 0)"
_MODELS = {
    "Linear": _LINEAR,
    "Quadratic": f"{_LINEAR} + I(age**2) + I(educ**2)",
    "Simple": "age + educ + re74 + re75",
}
_METHODS: dict[str, dict[str, Any]] = {
    "NAWT": {"alpha": 2},
    "IPW": {"alpha": 0},
    "CBPS": {"method": "cb"},
}
# The printed estimate and standard error, in the order of `_METHODS`.
_PRINTED = {
    ("Full", "Linear"): [(1351.4, 861.4), (162.3, 811.5), (398.3, 637.3)],
    ("Full", "Quadratic"): [(962.2, 950.5), (-151.6, 830.6), (321.4, 647.0)],
    ("Full", "Simple"): [(1421.0, 1115.2), (-2038.8, 697.7), (-684.0, 718.7)],
    ("Complete", "Linear"): [(1094.4, 846.5), (173.1, 825.5), (359.7, 649.5)],
    ("Complete", "Quadratic"): [(768.6, 903.9), (-98.0, 850.5), (288.6, 661.7)],
    ("Complete", "Simple"): [(1243.3, 1150.1), (-2231.4, 723.3), (-725.2, 757.4)],
}


def _benchmark(data: pd.DataFrame) -> pd.DataFrame:
    experiment = data[data["exper"] == 1]
    fit = cc.nawt("treat ~ 1", experiment, outcome="re78", alpha=0, cov_type="HC0")
    row = {"estimate": fit.effect, "se": fit.se, "printed": 866.0, "printed se": 488.0}
    return pd.DataFrame([row], index=["Trained minus untrained"])


def _contrast_outcome(data: pd.DataFrame) -> pd.Series:
    """An outcome whose ATT for ``exper`` is the paper's contrast: trained minus weighted PSID men.

    The propensity model is for the whole experiment, but only its trained men enter the contrast.
    So each experimental row gets the trained men's mean plus its own influence on that mean, which
    leaves the mean exact and its sampling error right to first order.
    """
    trained, experiment = data["treat"], data["exper"] == 1
    mean = data.loc[trained == 1, "re78"].mean()
    influence = trained * (data["re78"] - mean) / trained[experiment].mean()
    return data["re78"].mask(experiment, mean + influence).rename("contrast")


def _estimates(table: pd.DataFrame, benchmark: float, ax: Axes) -> None:
    for j, (method, colour) in enumerate(
        zip(_METHODS, ("#0072B2", "#E69F00", "#009E73"), strict=True)
    ):
        part = table.xs(method, level="method")
        position = np.arange(len(part)) + 0.2 * (j - 1)
        error = 1.96 * part["se"]
        ax.errorbar(
            part["estimate"], position, xerr=error, fmt="os^"[j], color=colour, label=method
        )
    ax.axvline(benchmark, color="black", linestyle="--", linewidth=1, label="Experiment")
    ax.set_yticks(range(len(_PRINTED)), [f"{model}, {rows.lower()}" for rows, model in _PRINTED])
    ax.set_xlabel("Effect of training on 1978 earnings in dollars, with 95% interval")
    ax.invert_yaxis()
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=4, frameon=False)


def table_one(options: Options, report: Report) -> None:
    """Fit the 18 cells, with 2,000 bootstrap draws each unless ``options.runs`` says otherwise."""
    data, draws = cc.datasets.load_lalonde(), options.runs or 2000
    samples = {"Full": data, "Complete": data[data["re74.miss"] == 0]}
    printed = {
        (*cell, method): figures
        for cell, row in _PRINTED.items()
        for method, figures in zip(_METHODS, row, strict=True)
    }
    rows = {}
    for sample, model, method in tracked(printed, "Table 1", options.progress):
        fit = cc.nawt(
            f"exper ~ {_MODELS[model]}",
            samples[sample],
            outcome=_contrast_outcome(samples[sample]),
            cov_type="bootstrap",
            n_boot=draws,
            seed=options.seed,
            n_jobs=options.n_jobs,
            progress=options.progress,
            **_METHODS[method],
        )
        rows[sample, model, method] = (fit.effect, fit.se, *printed[sample, model, method])
    index = pd.MultiIndex.from_tuples(rows, names=["sample", "model", "method"])
    table = pd.DataFrame(rows.values(), index, ["estimate", "se", "printed", "printed se"])
    benchmark = _benchmark(data)
    report.add_table(
        "benchmark",
        benchmark,
        "LaLonde's whole experiment, 1978 earnings in dollars",
        digits=1,
        notes=[
            "This file gives 886; the paper prints 866 with the same error.",
            "Our error is from the sandwich, so --runs has no bearing on it.",
        ],
    )
    report.add_table(
        "table1",
        table,
        "Katsumata's Table 1: trained men minus weighted PSID men",
        digits=1,
        notes=[
            f"Standard errors are from {draws:,} bootstrap draws.",
            "Our estimates solve their equations exactly. The printed NAWT and CBPS figures stop "
            "short of the optimum, by up to 90 and 5 dollars.",
            "'Complete' drops the 277 rows that re74.miss flags, as the paper does.",
        ],
    )
    report.figures["table1"] = partial(_estimates, table, benchmark["estimate"].iloc[0])
