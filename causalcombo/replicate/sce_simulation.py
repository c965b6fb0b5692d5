"""Mean squared error and coverage of `sce`, in Agniel, Han and Cefalu's designs and beyond them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import causalcombo as cc
from causalcombo.replicate import sce_trials
from causalcombo.replicate.study import Options, Record, Report, mean_with_error, simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RUNS = 1000


@dataclass(frozen=True)
class Design:
    """Keywords for the simulator and for `sce`, and the formula's covariates."""

    data: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)
    covariates: str = "."


_SECOND = {"mechanism": "stuart-jo", "effect": 0.0}
_SECOND_LOW = {**_SECOND, "uptake_shift": -2.0}
DESIGNS = {
    "mechanism 1": Design(),
    "mechanism 2": Design(_SECOND),
    "mechanism 2, low uptake": Design(_SECOND_LOW),
    "split": Design(fit={"bias": "split"}),
    "split, mechanism 2": Design(_SECOND_LOW, {"bias": "split"}),
    "two-sided": Design({"mechanism": "two-sided"}),
    "assignment": Design({"confounding": 0.7}, {"assignment": "~ ."}),
    "40 clusters": Design({"clusters": 40}, {"cluster": "cluster"}),
    "40 clusters, HC0": Design({"clusters": 40}, {"cluster": "cluster", "cov_type": "HC0"}),
    "HC0": Design(fit={"cov_type": "HC0"}),
    "no covariates": Design(_SECOND_LOW, covariates="1"),
    "tsls, pp": Design(_SECOND_LOW, {"candidates": ["tsls", "pp"]}),
    "tsls, pp, at": Design(_SECOND_LOW, {"candidates": ["tsls", "pp", "at"]}),
}


@dataclass(frozen=True)
class Part:
    """A table: its cells, and another way to combine the same candidates beside the fit's own."""

    title: str
    cells: list[Record]
    rival: str | None = None


_RIVALS: dict[str, dict[str, Any]] = {
    "shrunk": {"bias": "shrunk"},
    "widened": {"interval": "widened"},
    "plug-in": {},
}


def _grid(
    designs: Sequence[str], sizes: Sequence[int], violations: Sequence[float]
) -> list[Record]:
    cells = product(designs, sizes, map(float, violations))
    return [{"design": design, "n": n, "violation": violation} for design, n, violation in cells]


_SIZES = (200, 500, 1000)
PARTS = {
    "mechanism1": Part(
        "Mechanism 1; the violation is eta",
        _grid(["mechanism 1"], _SIZES, (-2, -1, 0, 1, 2)),
        "shrunk",
    ),
    "mechanism2": Part(
        "Mechanism 2; the violation is alpha_c",
        _grid(["mechanism 2"], _SIZES, (0, 0.1, 0.2, 0.3, 0.4, 0.5)),
        "shrunk",
    ),
    "low-uptake": Part(
        "Mechanism 2 with half as many compliers",
        _grid(["mechanism 2, low uptake"], _SIZES, (0, 0.5)),
        "shrunk",
    ),
    "split": Part(
        'bias="split"',
        _grid(["split"], (200, 1000), (-2, 0, 2)) + _grid(["split, mechanism 2"], [1000], (0.5, 1)),
    ),
    "designs": Part(
        "Beyond the paper's designs",
        _grid(["two-sided", "assignment", "HC0"], (200, 1000), (0, 2))
        + _grid(["40 clusters", "40 clusters, HC0"], [1000], (0, 2)),
    ),
    "no-covariates": Part(
        "No covariates, in mechanism 2 with low uptake",
        # Without the covariate, compliers do better than others even at a violation of zero.
        _grid(["no covariates"], [1000], (-1.25, -0.75, -0.5, 0)),
        "plug-in",
    ),
    "few-candidates": Part(
        "Two or three candidates, in mechanism 2 with low uptake",
        _grid(["tsls, pp", "tsls, pp, at"], [1000], (0, 0.5, 0.75, 1)),
        "widened",
    ),
}


def run(options: Options) -> Report:
    """Simulate the chosen parts."""
    report = Report()
    for name in options.each_part([*PARTS, *sce_trials.PARTS]):
        if name in sce_trials.PARTS:
            sce_trials.PARTS[name](report, options)
            continue
        part = PARTS[name]
        runs = simulate(partial(_one_run, part.rival), part.cells, RUNS, options, description=name)
        cells = runs.groupby(["design", "n", "violation"], sort=False)
        frame = pd.DataFrame(
            [_summarise(cell, part.rival) for _, cell in cells], index=cells.size().index
        )
        notes = [
            "MSE and median interval length are relative to tsls on the same samples. Coverage is "
            "that of the 95% interval, in percent. Each +- is a Monte Carlo standard error.",
            f"Runs a cell: {cells.size().max():,}. Failed runs: {(runs.failure != '').sum():,}.",
        ]
        digits = {column: 1 if "cover" in column else 3 for column in frame}
        report.add_table(name, frame, part.title, digits=digits, notes=notes)
        if name == "mechanism1":
            report.figures["mse"] = partial(_plot_mse, frame.droplevel("design"))
    return report


def _one_run(rival: str | None, cell: Record, seed: int) -> Record:
    design = DESIGNS[cell["design"]]
    data = cc.datasets.simulate_noncompliance(
        cell["n"], violation=cell["violation"], seed=seed, **design.data
    )
    named = {"method": "paper", "cov_type": "bootstrap", **design.fit}
    fit = cc.sce(f"y ~ {design.covariates} + [d ~ z]", data, seed=seed + 1, **named)
    candidates, truth = fit.candidates, data.attrs["effect"]
    estimates = {"own": (fit.effect, fit.se), "tsls": candidates.loc["tsls", ["estimate", "se"]]}
    if rival is not None:
        other = cc.combine(candidates.estimate, fit.candidates_cov, anchor="tsls", **_RIVALS[rival])
        estimates[rival] = other.effect, other.se
    quantile = (fit.conf_int().iloc[0, 1] - fit.effect) / fit.se
    record: dict[str, float] = {}
    for name, (estimate, se) in estimates.items():
        record |= {f"{name} error": estimate - truth, f"{name} reach": quantile * se}
    return record


def _summarise(cell: pd.DataFrame, rival: str | None) -> dict[str, float]:
    cell = cell[cell.failure == ""]
    if cell.empty:
        return {}

    def coverage(name: str) -> tuple[float, float]:
        return mean_with_error(100.0 * (cell[f"{name} error"].abs() <= cell[f"{name} reach"]))

    def mse_ratio(name: str) -> tuple[float, float]:
        own, tsls = cell[f"{name} error"] ** 2, cell["tsls error"] ** 2
        ratio = own.mean() / tsls.mean()
        # The delta method, which credits the pairing of the two estimators.
        return ratio, mean_with_error(own - ratio * tsls)[1] / tsls.mean()

    row = dict(zip(["MSE", "MSE +-"], mse_ratio("own"), strict=True))
    row["bias"] = cell["own error"].mean()
    row["cover"], row["cover +-"] = coverage("own")
    row["length"] = np.median(cell["own reach"] / cell["tsls reach"])
    row["tsls cover"] = coverage("tsls")[0]
    if rival == "shrunk":
        row["shrunk MSE"], row["shrunk MSE +-"] = mse_ratio(rival)
    if rival is not None:
        row[f"{rival} cover"] = coverage(rival)[0]
        row[f"{rival} length"] = np.median(cell[f"{rival} reach"] / cell["tsls reach"])
    return row


def _plot_mse(frame: pd.DataFrame, ax: Axes) -> None:
    ax.axhline(1.0, color="#767676", linewidth=0.8)
    for size, colour, marker in zip(_SIZES, ("#E69F00", "#009E73", "#0072B2"), "os^", strict=True):
        rows = frame.loc[size]
        label = f"raw, n = {size:,}"
        ax.errorbar(
            rows.index, rows["MSE"], 2 * rows["MSE +-"], c=colour, marker=marker, label=label
        )
        label = f"shrunk, n = {size:,}"
        ax.plot(rows.index, rows["shrunk MSE"], c=colour, marker=marker, ls=":", label=label)
    ax.set_xlabel(r"$\eta$: how far compliers differ from others with the same covariates")
    ax.set_ylabel("Mean squared error relative to TSLS")
    ax.legend(frameon=False, ncols=2)
