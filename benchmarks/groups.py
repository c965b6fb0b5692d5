"""``by=``: its time and memory beside separate fits, and the size of its test under strata."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measure import Job, peak_bytes
from scipy.special import expit

import causalcombo as cc

GROUPS = 200


def cpu_seconds(job: Job) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def speed(rows: int) -> None:
    """The separate fits are handed their rows, and keep no result."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, rows))
    t = 1 * (rng.random(rows) < expit(0.8 * x))
    data = pd.DataFrame({"x": x, "t": t, "y": 2 * t + x + noise})
    data["g"], data["psu"] = rng.integers(GROUPS, size=rows), rng.integers(2000, size=rows)
    data["stratum"] = data.psu % 100
    parts = [part for _, part in data.groupby("g")]
    print("| Design | `by=` | Separate fits | Ratio | Peak memory |\n" + "| --- " * 5 + "|")
    for name, design in {"rows": {}, "survey": {"strata": "stratum", "cluster": "psu"}}.items():
        fit = partial(cc.nawt, "t ~ x", outcome="y", method="cb", **design)
        fit(parts[0])
        together = cpu_seconds(partial(fit, data, by="g"))
        apart = sum(cpu_seconds(partial(fit, part)) for part in parts)
        peak = peak_bytes(partial(fit, data, by="g")) / 1e6
        times = f"{together:.1f} s | {apart:.1f} s | {together / apart:.2f}"
        print(f"| {name} | {times} | {peak:.0f} MB |", flush=True)


def survey(rng: np.random.Generator, kind: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """1,600 rows in 20 strata whose effects differ, and in two groups whose effects do not."""
    row = np.arange(1600)
    stratum, psu = row // 80, row // 20
    z = 1 * (rng.random(len(row)) < 0.5)
    share = {
        "whole units": (rng.random(80) < 0.5)[psu],
        "some units": 0.6 * (rng.random(80) < 0.6)[psu],
    }.get(kind, 0.5)
    effect = np.linspace(-2, 2, 20)[stratum]
    design: dict[str, Any] = {"strata": "stratum"}
    if kind.endswith("units"):
        effect, design["cluster"] = effect + 0.3 * rng.normal(size=80)[psu], "psu"
    if kind == "blocks":
        z, design = row % 2, {"blocks": "stratum"}
    data = pd.DataFrame({"stratum": stratum, "psu": psu, "z": z, "d": z})
    data["y"] = effect * (z - 0.5) + 0.5 * rng.normal(size=len(row))
    return data.assign(g=rng.random(len(row)) < share), design


def size(draws: int) -> None:
    """How often the test of equal effects rejects a true hypothesis at 5%."""
    nawt = partial(cc.nawt, "d ~ 1", outcome="y", alpha=0)
    sce = partial(cc.sce, "y ~ [d ~ z]", candidates="tsls")
    print("| Design | HC0 | HC3 | bootstrap |\n" + "| --- " * 4 + "|")
    for kind in ("rows", "some units", "whole units", "blocks"):
        fit: Callable[..., Any] = sce if kind == "blocks" else nawt
        rejected = []
        for seed in range(draws):
            data, design = survey(np.random.default_rng(seed), kind)
            options = design | {"by": "g", "n_boot": 100, "seed": seed}
            fits = (fit(data, cov_type=kind, **options) for kind in ("HC0", "HC3", "bootstrap"))
            rejected.append([groups.equality.pvalue < 0.05 for groups in fits])
        print(f"| {kind} |", *(f"{rate:.1%} |" for rate in np.mean(rejected, axis=0)), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument(
        "--size", type=int, metavar="DRAWS", help="simulate the test's size instead"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cc.CausalComboWarning)
    if arguments.size:
        size(arguments.size)
    else:
        speed(arguments.rows)
