"""What floors under HC3's degrees of freedom cost in coverage: ``python benchmarks/freedom.py``."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any
from unittest.mock import patch

import intervals
import numpy as np
import pandas as pd
import studies
from scipy import stats

import causalcombo as cc
from causalcombo.inference import freedom

FLOORS = (5, 8, 10)
Rng = np.random.Generator


def _clustered(design: str, name: str, rng: Rng) -> Any:
    data, options = intervals.DESIGNS[design](rng)
    options |= {"candidates": "tsls"} if name == "sce" else {}
    return intervals.fit(name, data, cov_type="HC3", **options)


def _kang_schafer(n: int, estimand: str, rng: Rng) -> Any:
    data = cc.datasets.simulate_kang_schafer(n, seed=int(rng.integers(1e9)))
    return cc.nawt("t ~ x1 + x2 + x3 + x4", data, outcome="y", method="score", estimand=estimand)


def _in_world(world: studies.World, estimand: str, rng: Rng) -> Any:
    data = world.draw(rng, min(world.rows, 4000))
    return cc.nawt(
        "t ~ " + " + ".join(data.columns[:-2]), data, outcome="y", method="score", estimand=estimand
    )


def designs() -> Iterator[tuple[str, Callable[[Rng], Any], float, int]]:
    """Each design's name, its fit, the truth and the number of runs."""
    for design in (design for design in intervals.DESIGNS if "pairs" not in design):
        for name in ("nawt", "sce"):
            yield f"{design}, {name}", partial(_clustered, design, name), 1.0, 250
    for estimand in ("ATT", "ATE"):
        for n in (200, 1000):
            yield f"Kang-Schafer, {n}, {estimand}", partial(_kang_schafer, n, estimand), 10.0, 500
        for name, _, world in studies.worlds(estimand, ["constant"]):
            fit = partial(_in_world, world, estimand)
            yield f"{name}, {estimand}", fit, world.truth(estimand), 200


def covered(fit: Any, truth: float) -> list[bool]:
    """Whether the interval covers without a floor, and with each."""
    dfs = [fit.df_resid]
    for floor in FLOORS:
        with patch.object(freedom, "_FLOOR", floor):
            dfs.append(max(dfs[0], freedom.least_df(fit._inference.sampling)))
    return list(abs(fit.effect - truth) < stats.t.ppf(0.975, dfs) * fit.se)


def main() -> None:
    warnings.simplefilter("ignore")
    rows = {}
    for name, fit, truth, runs in designs():
        found = []
        for run in range(runs):
            with suppress(cc.CausalComboError), patch.object(freedom, "_FLOOR", 1.0):
                found.append(covered(fit(np.random.default_rng([11, run])), truth))
        none, *floored = 100 * np.mean(found, axis=0)
        rows[name] = [none, *(none - np.array(floored))]
    columns = ["covers without", *(f"loss at {floor}" for floor in FLOORS)]
    print(pd.DataFrame.from_dict(rows, "index", columns=columns).round(1).to_string())


if __name__ == "__main__":
    main()
