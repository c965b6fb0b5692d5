"""Katsumata's simulation study (Tables 2 and 3), and the coverage of `nawt`'s intervals."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import causalcombo as cc
from causalcombo.replicate.study import Options, Record, Report, mean_with_error, simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMULA = "t ~ x1 + x2 + x3 + x4"
_RUNS, _BOOTSTRAP_RUNS = 2000, 500

_FITS: dict[str, dict[str, Any]] = {
    "NAWT": {"alpha": 2},
    "IPW": {"alpha": 0},
    "CBPS": {"method": "cb"},
    "Combined": {"alpha": 2, "combined": True},
    "GMM": {"alpha": 2, "method": "both"},
    "CUE": {"alpha": 2, "method": "both", "gmm": "cue"},
    "NAWT, ht": {"alpha": 2, "estimator": "ht"},
    "NAWT, aipw": {"alpha": 2, "estimator": "aipw"},
    "NAWT, wls": {"alpha": 2, "estimator": "wls"},
}

# The printed (bias, RMSE) by estimand, scenario and fit.
_TABLE_2 = {
    ("ATT", "a"): {"NAWT": (0.045, 1.302), "IPW": (0.034, 2.269), "CBPS": (0.003, 0.086)},
    ("ATT", "b"): {"NAWT": (2.743, 7.191), "IPW": (-6.479, 14.292), "CBPS": (5.550, 5.912)},
    ("ATT", "c"): {"NAWT": (-0.366, 1.637), "IPW": (-7.204, 7.415), "CBPS": (-4.435, 4.558)},
    ("ATE", "a"): {
        "NAWT": (0.135, 1.104),
        "IPW": (0.046, 1.472),
        "CBPS": (0.003, 0.077),
        "Combined": (0.114, 1.145),
    },
    ("ATE", "b"): {
        "NAWT": (1.438, 4.866),
        "IPW": (-1.317, 10.537),
        "CBPS": (5.941, 6.188),
        "Combined": (1.064, 8.299),
    },
    ("ATE", "c"): {
        "NAWT": (-1.438, 4.866),
        "IPW": (1.317, 10.537),
        "CBPS": (-5.941, 6.188),
        "Combined": (-1.064, 8.299),
    },
}
# The printed (bias, RMSE) of the ATT by n and scenario, for alpha = 0, 1, 2 and 3.
_TABLE_3 = {
    (400, "a"): [(0.145, 3.706), (0.229, 2.684), (-0.047, 2.281), (-0.980, 3.696)],
    (400, "b"): [(-3.666, 12.634), (1.226, 8.545), (4.472, 7.144), (6.677, 7.744)],
    (400, "c"): [(-7.232, 7.759), (-3.398, 4.076), (-0.308, 2.692), (2.302, 5.338)],
    (2000, "a"): [(0.014, 1.696), (0.025, 1.341), (-0.023, 1.176), (-0.135, 1.270)],
    (2000, "b"): [(-8.351, 15.752), (-2.597, 11.114), (1.402, 8.777), (4.431, 8.097)],
    (2000, "c"): [(-7.152, 7.253), (-3.187, 3.345), (-0.274, 1.215), (1.551, 2.233)],
}
_MONTE_CARLO = "(mc) is the Monte Carlo standard error of the column before it."
_WIDTHS = "Widths are medians."


def _error(cell: Record, seed: int) -> Record:
    """One run of a cell of Table 2 or 3."""
    data = cc.datasets.simulate_kang_schafer(cell.get("n", 1000), cell["scenario"], seed=seed)
    options = _FITS[cell["fit"]] if "fit" in cell else {"alpha": cell["alpha"]}
    estimand = cell.get("estimand", "ATT")
    if (estimand, cell.get("fit")) == ("ATE", "CBPS"):
        options = options | {"combined": True}
    fit = cc.nawt(_FORMULA, data, outcome="y", estimand=estimand, cov_type="HC0", **options)
    return {"error": fit.effect - data.attrs["effect"]}


def _accuracy(keys: list[str], printed: dict[Any, Any], options: Options) -> pd.DataFrame:
    cells = [dict(zip(keys, key, strict=True)) for key in printed]
    rows = {}
    for key, runs in simulate(_error, cells, _RUNS, options).groupby(keys, sort=False):
        bias, mse = mean_with_error(runs["error"]), mean_with_error(runs["error"] ** 2)
        rmse = np.sqrt(mse[0])
        rows[key] = {"bias": bias[0], "bias (mc)": bias[1], "printed bias": printed[key][0]}
        rows[key] |= {"RMSE": rmse, "RMSE (mc)": mse[1] / (2 * rmse)}
        rows[key] |= {"printed RMSE": printed[key][1], "failed": runs["error"].isna().sum()}
    return pd.DataFrame.from_dict(rows, "index").rename_axis(keys)


def _covers(cell: Record, seed: int) -> Record:
    """One run of a coverage cell, in scenario (a)."""
    clusters = cell["clusters"] or None
    data = cc.datasets.simulate_kang_schafer(clusters=clusters, seed=seed)
    truth = 210.0 if cell["estimand"] == "AO" else data.attrs["effect"]
    options = {"outcome": "y", "estimand": cell["estimand"], "cluster": clusters and "cluster"}
    record: dict[str, float] = {}
    for cov_type in ("HC3", "HC0"):
        fit = cc.nawt(_FORMULA, data, cov_type=cov_type, **options, **_FITS[cell["fit"]])
        lower, upper = fit.conf_int().iloc[0]
        record |= {cov_type: 100.0 * (lower <= truth <= upper), f"{cov_type} width": upper - lower}
    return record


def _covers_by_bootstrap(cell: Record, seed: int) -> Record:
    data = cc.datasets.simulate_kang_schafer(seed=seed)
    options = {"estimand": cell["estimand"], "n_boot": 400, "seed": seed, "progress": False}
    fit = cc.nawt(_FORMULA, data, outcome="y", alpha=2, cov_type="bootstrap", **options)
    lower, upper = fit.conf_int().iloc[0]
    return {"bootstrap": 100.0 * (lower <= 10 <= upper), "bootstrap width": upper - lower}


def _coverage(runs: pd.DataFrame, keys: list[str], kinds: list[str]) -> pd.DataFrame:
    rows = {}
    for key, cell in runs.groupby(keys, sort=False):
        row: dict[str, Any] = {}
        for kind in kinds:
            row[f"{kind} %"], row[f"{kind} (mc)"] = mean_with_error(cell[kind])
            row[f"{kind} width"] = cell[f"{kind} width"].median()
        rows[key] = row | {"failed": (cell["failure"] != "").sum()}
    return pd.DataFrame(rows.values(), index=pd.MultiIndex.from_tuples(rows, names=keys))


def _against_printed(table: pd.DataFrame, ax: Axes) -> None:
    ax.axline((1, 1), (10, 10), color="grey", linewidth=0.8)
    ax.errorbar(table["printed RMSE"], table["RMSE"], 2 * table["RMSE (mc)"], fmt="o", ms=4)
    ax.set(xscale="log", yscale="log", xlabel="Printed RMSE")
    ax.set_ylabel("Our RMSE, with two Monte Carlo errors")


def _notes(runs: int, options: Options, *more: str) -> list[str]:
    failures = "A run without a finite solution is counted as failed, and left out."
    return [_MONTE_CARLO, f"Runs a cell: {options.runs or runs:,}. {failures}", *more]


def _table2(options: Options, report: Report) -> None:
    printed = {(*key, fit): v for key, fits in _TABLE_2.items() for fit, v in fits.items()}
    table = _accuracy(["estimand", "scenario", "fit"], printed, options)
    title = "Katsumata's Table 2, n = 1,000"
    report.add_table("table2", table, title, digits=3, notes=_notes(_RUNS, options))
    report.figures["table2"] = partial(_against_printed, table)


def _table3(options: Options, report: Report) -> None:
    by_alpha = {(*key, a): v for key, row in _TABLE_3.items() for a, v in enumerate(row)}
    table = _accuracy(["n", "scenario", "alpha"], by_alpha, options)
    title = "Katsumata's Table 3, the ATT"
    report.add_table("table3", table, title, digits=3, notes=_notes(_RUNS, options))
    report.figures["table3"] = partial(_against_printed, table)


def _sandwich_part(options: Options, report: Report) -> None:
    keys = ["clusters", "estimand", "fit"]
    cases = [
        (0, e, fit) for e in ("ATT", "ATE") for fit in _FITS if (e, fit) != ("ATT", "Combined")
    ]
    cases += [(0, estimand, "NAWT") for estimand in ("ATC", "ATO", "AO")]
    cases += [(40, e, fit) for e in ("ATT", "ATE") for fit in ("NAWT", "IPW", "CBPS")]
    cells = [dict(zip(keys, case, strict=True)) for case in cases]
    table = _coverage(simulate(_covers, cells, _RUNS, options), keys, ["HC3", "HC0"])
    title = "Coverage of 95% intervals in scenario (a), n = 1,000"
    digits = {name: 2 if "width" in name else 1 for name in table}
    report.add_table("coverage", table, title, digits=digits, notes=_notes(_RUNS, options, _WIDTHS))


def _bootstrap_part(options: Options, report: Report) -> None:
    cells = [{"estimand": estimand} for estimand in ("ATT", "ATE")]
    runs = simulate(_covers_by_bootstrap, cells, _BOOTSTRAP_RUNS, options, chunk=5)
    title = "Coverage of 95% percentile intervals, 400 draws"
    table, notes = (
        _coverage(runs, ["estimand"], ["bootstrap"]),
        _notes(_BOOTSTRAP_RUNS, options, _WIDTHS),
    )
    report.add_table("bootstrap", table, title, digits=1, notes=notes)


_PARTS = {
    "table2": _table2,
    "table3": _table3,
    "coverage": _sandwich_part,
    "bootstrap": _bootstrap_part,
}


def run(options: Options) -> Report:
    """Run the chosen parts of the study."""
    report = Report()
    for part in options.each_part(list(_PARTS)):
        _PARTS[part](options, report)
    return report
