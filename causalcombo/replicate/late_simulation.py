"""Shinoda and Hoshino's simulation (their Table 1), and the coverage of `late_2rd`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import causalcombo as cc
from causalcombo.replicate import late_curves, late_designs
from causalcombo.replicate.late_curves import score
from causalcombo.replicate.study import Options, Record, Report, simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHAPES = ("constant", "linear", "logistic")
_DIMENSIONS = (1, 5, 10)
_CELLS = list(product(_SHAPES, _DIMENSIONS))
_TRIM: dict[Any, float | None] = {"dwls": None, "iwls": 0.15, "sep": 0.15, "dls": None}

# Table 1's mean squared errors as printed, for 1, 5 and 10 covariates in each shape, and the
# factors by which the paper multiplied them.
_PRINTED = {
    (10_000, "dwls"): (0.65, 0.40, 0.65, 0.09, 0.14, 0.61, 0.19, 0.29, 0.72),
    (10_000, "iwls"): (5.04, 1.30, 4.96, 0.51, 1.32, 4.73, 0.72, 12.1, 2.76),
    (10_000, "sep"): (1.80, 3.46, 4.18, 0.25, 0.58, 1.39, 0.30, 0.58, 1.11),
    (10_000, "dls"): (0.15, 0.93, 1.81, 0.39, 0.88, 1.53, 0.32, 0.97, 1.40),
    (50_000, "dwls"): (0.22, 0.06, 0.10, 0.02, 0.04, 0.32, 0.06, 0.10, 0.30),
}
_FACTORS = np.repeat([100, 10, 10], 3)

_COVERAGE_ROWS = 5_000
_COVERAGE_COVARIATES = 2
_SHARE_N = 2_000
# How each scenario is simulated, and how its treatments are observed.
_SCENARIOS: dict[str, tuple[dict[str, Any], str]] = {
    "one experiment": ({}, "estimated shares"),
    "sign-changing": ({"design": "sign-changing"}, "known shares"),
    "shift": ({"shift": 0.25}, "uptake"),
    "shift, treated rows": ({"shift": 0.25}, "known shares"),
}


def _regimes(data: Any, form: str = "known shares", seed: int = 0) -> list[cc.Regime]:
    if form == "uptake":
        return [
            cc.Regime(data.outcomes1, uptake=data.uptake1),
            cc.Regime(data.outcomes0, uptake=data.uptake0),
        ]
    shares, size = np.array([data.share1, data.share0]), math.inf
    if form == "estimated shares":
        size = _SHARE_N
        shares = np.random.default_rng([seed, 1]).binomial(_SHARE_N, shares) / size
    return [
        cc.Regime(data.outcomes1, treated=data.treated1, share=shares[0], share_n=size),
        cc.Regime(data.outcomes0, treated=data.treated0, share=shares[1], share_n=size),
    ]


def _table_one_data(cell: Record, seed: int) -> Any:
    # The paper has n rows a sample to train on, and as many again to validate on.
    return cc.datasets.simulate_two_regimes(
        2 * cell["n"], n_covariates=cell["q"], shape=cell["shape"], seed=seed
    )


def _default_run(cell: Record, seed: int) -> Record:
    data = _table_one_data(cell, seed)
    return score(cc.late_2rd(data.formula, *_regimes(data), progress=False), data.test)


def _paper_run(cell: Record, seed: int) -> list[Record]:
    data = _table_one_data(cell, seed)
    records: list[Record] = []
    for method, trim in _TRIM.items():
        fit = cc.late_2rd(
            data.formula,
            *_regimes(data),
            method=method,
            trim=trim,
            design="one-experiment",
            progress=False,
        )
        records.append({"method": method, **score(fit, data.test)})
    return records


def _coverage_run(cell: Record, seed: int) -> Record:
    arguments, form = _SCENARIOS[cell["scenario"]]
    linear = cell["basis"] == "linear"
    data = cc.datasets.simulate_two_regimes(
        _COVERAGE_ROWS,
        n_covariates=_COVERAGE_COVARIATES,
        shape="linear" if linear else "logistic",
        n_test=500,
        seed=seed,
        **arguments,
    )
    fit = cc.late_2rd(
        data.formula,
        *_regimes(data, form, seed),
        basis=cell["basis"],
        treatment="d" if form == "uptake" else None,
        target=data.target if "shift" in arguments else None,
        progress=False,
    )
    truth = {"LATE": data.late, "Intercept": 0.0}
    covered = {
        name: float(lower <= truth.get(name, 0.25) <= upper)
        for name, (lower, upper) in fit.conf_int().iterrows()
    }
    return {"error": fit.effect - data.late, "se": fit.se, **covered, **score(fit, data.test)}


def _grouped(runs: pd.DataFrame, keys: list[str], columns: list[str]) -> Any:
    """Group the runs by cell. A failed run has no figures, so the means pass over it."""
    return runs.reindex(columns=keys + columns).groupby(keys, sort=False, dropna=False)


def _failures(runs: pd.DataFrame) -> list[str]:
    counts = runs.failure[runs.failure != ""].value_counts()
    return [f"{count} runs failed: {message}" for message, count in counts.items()]


def _default_part(n: int, default_runs: int, options: Options, report: Report) -> None:
    cells = [{"n": n, "shape": shape, "q": q} for shape, q in _CELLS]
    runs = simulate(_default_run, cells, default_runs, options, description="Default", chunk=1)
    scores = ["mse", "supported", "band", "half_width", "supported_rmse"]
    groups = _grouped(runs, ["shape", "q"], scores)
    means = groups.mean()
    table = pd.DataFrame(
        {"runs": groups.mse.count(), "MSE": means.mse, "MC error": groups.mse.sem()}
    )
    table["printed DWLS"] = np.array(_PRINTED[n, "dwls"]) / _FACTORS
    table["supported"], table["band covers"] = means.supported, means.band
    table["half-width"], table["RMSE there"] = means.half_width, means.supported_rmse
    name = f"default-{n // 1000}k"
    report.add_table(
        name,
        table,
        f"Test MSE of the default method on Table 1's {n // 1000}K cells",
        digits=dict.fromkeys(table.columns[1:4], 4) | dict.fromkeys(table.columns[4:], 3),
        notes=[
            f"{2 * n:,} rows a sample and q independent covariates. The last three columns are "
            "over the supported test points: the share that the 95% band covers, its median "
            "half-width, and the root mean squared error.",
            *_failures(runs),
        ],
    )
    report.figures[name] = partial(_draw_errors, table)


def _draw_errors(table: pd.DataFrame, ax: Axes) -> None:
    rows = np.arange(len(table))
    spread = 2 * table["MC error"].fillna(0)
    ax.errorbar(table.MSE, rows, xerr=spread, fmt="o", color="#0072B2", label="default method")
    ax.plot(table["printed DWLS"], rows, "D", color="#E69F00", label="DWLS as printed")
    ax.set_yticks(rows, [f"{shape}, q = {q}" for shape, q in table.index])
    ax.set(xscale="log", xlabel="Test MSE, with two Monte Carlo errors")
    ax.invert_yaxis()
    ax.legend()


def _paper_part(options: Options, report: Report) -> None:
    cells = [{"n": 10_000, "shape": shape, "q": q} for shape, q in _CELLS]
    runs = simulate(_paper_run, cells, 20, options, description="The paper's methods", chunk=1)
    groups = _grouped(runs[runs.failure == ""], ["method", "shape", "q"], ["mse"]).mse
    table = pd.DataFrame(
        {"runs": groups.count(), "MSE": groups.mean(), "MC error": groups.sem()}
    ).assign(median=groups.median())
    table = table.reindex([(method, *cell) for method in _TRIM for cell in _CELLS])
    table["printed"] = np.concatenate([_PRINTED[10_000, method] / _FACTORS for method in _TRIM])
    report.add_table(
        "paper-10k",
        table,
        "Test MSE of the paper's methods on Table 1's 10K cells",
        digits=dict.fromkeys(table.columns[1:], 4),
        notes=[
            "20,000 rows a sample, five-fold cross-validation, the one-experiment PSD, and "
            "trimming at 0.15 for iwls and sep.",
            *_failures(runs),
        ],
    )


def _coverage_part(basis: str, options: Options, report: Report) -> None:
    # The last scenario differs from the one before only in how the density ratio is applied.
    scenarios = list(_SCENARIOS)[: None if basis == "linear" else -1]
    cells = [{"scenario": scenario, "basis": basis} for scenario in scenarios]
    runs = simulate(_coverage_run, cells, 1000, options, description="Coverage", chunk=5)
    shares = ["Intercept", "x1", "x2"] if basis == "linear" else ["supported", "band"]
    groups = _grouped(runs, ["scenario"], ["error", "se", "LATE", *shares])
    means = groups.mean()
    table = pd.DataFrame(
        {"runs": groups.error.count(), "bias": means.error, "sd": groups.error.std()}
    )
    table["mean se"] = means.se
    table = table.join(means[["LATE", *shares]])
    worst = groups.sem()[["LATE", *shares]].max().max()
    report.add_table(
        f"coverage-{basis}",
        table,
        f"Coverage of 95% intervals with the {basis} basis",
        digits=dict.fromkeys(table.columns[1:4], 4) | dict.fromkeys(table.columns[4:], 3),
        notes=[
            f"{_COVERAGE_ROWS:,} rows a sample, {_COVERAGE_COVARIATES} covariates and a "
            f"{'linear' if basis == 'linear' else 'logistic'} effect. Bias, sd and mean se are "
            f"those of the LATE. The shares have Monte Carlo errors of at most {worst:.3f}.",
            *_failures(runs),
        ],
    )


_DESIGNS = {
    "targets": (late_designs.TARGETS, "a target unlike the regimes"),
    "signs": (late_designs.SIGNS, "a gap in uptake that may change sign"),
    "shares": (late_designs.SHARES, "treated rows and a share"),
    "clusters": (late_designs.CLUSTERS, "few clusters"),
}
_BANDED = ("targets", "clusters")
# The default's headline, with a cheaper curve.
_HEADLINE_ONLY = {"bandwidth": {"effect": 6.0}}


def _design_run(part: str, cell: Record, seed: int) -> Record:
    design, banded = _DESIGNS[part][0][cell["design"]], part in _BANDED and seed % 5 == 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cc.CausalComboWarning)
        fit = design.fit(seed, cov_type=cell["errors"], **({} if banded else _HEADLINE_ONLY))
    lower, upper = fit.conf_int().iloc[0]
    band = np.nan
    if banded:
        points = design.people[0](np.random.default_rng([seed, 1]), 100)
        curve = fit.predict(points)
        band = design.effect(points).between(curve.lower, curve.upper)[curve.supported].mean()
    return {
        "error": fit.effect - design.late,
        "se": fit.se,
        "covers": float(lower <= design.late <= upper),
        "band": band,
        "signed": float("both ways" in " ".join(str(fit.summary()).split())),
        "warns": float(bool(caught)),
    }


def _design_part(part: str, options: Options, report: Report) -> None:
    designs, subject = _DESIGNS[part]
    kinds = ("HC0", "HC3") if part == "clusters" else ("HC3",)
    cells = [{"design": name, "errors": kind} for name in designs for kind in kinds]
    runs = simulate(partial(_design_run, part), cells, 500, options, description="Designs", chunk=5)
    shares = ["covers", *["band"] * (part in _BANDED), "signed", "warns"]
    groups = _grouped(runs, ["design", "errors"], ["error", "se", *shares])
    errors = groups.error
    table = pd.DataFrame({"runs": errors.count(), "bias": errors.mean(), "sd": errors.std()})
    table = table.assign(**{"median se": groups.se.median()}).join(groups.mean()[shares])
    report.add_table(
        part,
        table,
        f"The LATE's error and 95% interval with {subject}",
        digits=dict.fromkeys(table.columns[1:], 3),
        notes=[
            "Signed is the share of fits that count a change of sign. Any band is the share of "
            "supported points that the curve's band covers, in a random fifth of the runs.",
            *_failures(runs),
        ],
    )


_PARTS: dict[str, Callable[[Options, Report], None]] = {
    "coverage-linear": partial(_coverage_part, "linear"),
    "coverage-kernel": partial(_coverage_part, "kernel"),
    **{part: partial(_design_part, part) for part in _DESIGNS},
    **{k: partial(late_curves.answers_part, own, k) for k, own in late_curves.ANSWERS.items()},
    "shapes": late_curves.shapes_part,
    "default-10k": partial(_default_part, 10_000, 50),
    "default-50k": partial(_default_part, 50_000, 20),
    "paper-10k": _paper_part,
}


def run(options: Options) -> Report:
    """Run the chosen parts of the study."""
    report = Report()
    for part in options.each_part(list(_PARTS)):
        _PARTS[part](options, report)
    return report
