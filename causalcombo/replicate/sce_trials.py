"""The parts of the `sce` study on trials as they are run: blocks, attrition, tests, worst cases."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import causalcombo as cc
from causalcombo.replicate.study import Options, Record, Report, mean_with_error, simulate

RUNS = 2000
Rng = np.random.Generator
Generator = Callable[[Rng], pd.DataFrame]
_PLAIN, _ADJUSTED = "y ~ [d ~ z]", "y ~ x + [d ~ z]"

# In every design below the compliers' mean effect is 1.


def _blocked(rng: Rng, sizes: Any, assigned: Any, members: int = 1) -> pd.DataFrame:
    """Blocks of `sizes` units, so many of them `assigned`; a unit has about `members` people."""
    block = np.repeat(np.arange(len(sizes)), sizes)
    place = np.arange(len(block)) - (np.cumsum(sizes) - sizes)[block]
    z = place < np.broadcast_to(assigned, len(sizes))[block]
    unit = np.repeat(
        np.arange(len(block)), rng.integers(members // 2, members * 3 // 2, len(z)) + 1
    )
    n, shared = len(unit), 2 * rng.normal(size=len(sizes))[block]
    shared += 0.5 * (members > 1) * rng.normal(size=len(block))
    x, d = rng.normal(size=n), z[unit] & (rng.random(n) < 0.75)
    columns = {"y": shared[unit] + d + rng.normal(size=n), "x": x, "d": d, "z": z[unit]}
    return pd.DataFrame(columns | {"block": block[unit], "unit": unit})


def _sites(rng: Rng) -> pd.DataFrame:
    """Sites of 2 to 60 people, with one to two thirds assigned, weights, and always-takers."""
    sizes = rng.integers(2, 61, 30)
    data = _blocked(rng, sizes, np.rint(sizes * rng.uniform(1 / 3, 2 / 3, 30)))
    always = (rng.random(len(data)) < 0.1) & ~data.d
    data["y"] += always + data.x
    return data.assign(d=data.d | always, w=rng.uniform(0.5, 2, len(data)))


def _unequal_blocks(rng: Rng, n: int = 4000) -> pd.DataFrame:
    """Two blocks, assigned at 0.5 and 0.1, whose effects are 0 and 2."""
    x = rng.integers(2, size=n)
    z = rng.random(n) < np.where(x, 0.1, 0.5)
    d = z & (rng.random(n) < 0.6)
    return pd.DataFrame({"y": x + 2 * x * d + rng.normal(size=n), "x": x, "d": d, "z": z})


def _trial(rng: Rng, n: int, compliers: float = 0.6, gap: float = 0.0) -> pd.DataFrame:
    """One-sided noncompliance. The compliers' baseline is `gap` above the others'."""
    x, z, complies = rng.normal(size=n), rng.integers(2, size=n), rng.random(n) < compliers
    y = 0.5 * x + complies * (z + gap) + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "d": z * complies, "z": z})


def _cut_off(rng: Rng) -> pd.DataFrame:
    """Every control with x above 1 is lost."""
    data = _trial(rng, 4000)
    return data.assign(y=data.y.mask((data.z == 0) & (data.x > 1)))


def _fading(rng: Rng, data: pd.DataFrame) -> pd.DataFrame:
    """Controls are lost as x rises and the assigned as it falls, and x bends the outcome."""
    lost = rng.logistic(size=len(data)) > 1.5 + np.where(data.z, 0.5, -1) * data.x
    return data.assign(y=(data.y + 0.5 * np.maximum(data.x, 0)).mask(lost))


def _lost(make: Generator, rng: Rng) -> pd.DataFrame:
    return _fading(rng, make(rng))


_BLOCKS, _CLUSTERS = {"blocks": "block"}, {"blocks": "block", "cluster": "unit"}
_ATTRITION = {"attrition": "~ x"}
DESIGNS: dict[str, tuple[Generator, str, dict[str, Any]]] = {
    "60 pairs": (partial(_blocked, sizes=[2] * 60, assigned=1), _PLAIN, _BLOCKS),
    "60 pairs, a covariate": (partial(_blocked, sizes=[2] * 60, assigned=1), _ADJUSTED, _BLOCKS),
    "30 blocks of four": (partial(_blocked, sizes=[4] * 30, assigned=2), _PLAIN, _BLOCKS),
    "unequal blocks": (_unequal_blocks, _ADJUSTED, {"blocks": "x"}),
    "30 sites, weights": (_sites, _ADJUSTED, _BLOCKS | {"weights": "w"}),
    "20 pairs of clusters": (
        partial(_blocked, sizes=[2] * 20, assigned=1, members=20),
        _ADJUSTED,
        _CLUSTERS,
    ),
    "10 fours of clusters": (
        partial(_blocked, sizes=[4] * 10, assigned=2, members=20),
        _ADJUSTED,
        _CLUSTERS,
    ),
    "attrition, cut-off": (_cut_off, _PLAIN, _ATTRITION),
    "attrition, gradual": (partial(_lost, partial(_trial, n=1000)), _PLAIN, _ATTRITION),
    "attrition in 30 sites": (partial(_lost, _sites), _ADJUSTED, _BLOCKS | _ATTRITION),
}


def _estimate(cov_types: list[Any], cell: Record, seed: int) -> list[Record]:
    make, formula, keywords = DESIGNS[cell["design"]]
    data, records = make(np.random.default_rng(seed)), []
    for cov_type in cov_types:
        fit = cc.sce(
            formula, data, method="paper", cov_type=cov_type, n_boot=200, seed=seed + 1, **keywords
        )
        lower, upper = fit.conf_int().iloc[0]
        record = {"cov_type": cov_type, "error": fit.effect - 1, "length": upper - lower}
        record |= {"covers": lower <= 1 <= upper, "hausman": fit.hausman["pvalue"]}
        records.append(record | {"validity": fit.validity["pvalue"]})
    return list(records)


def _count(runs: pd.DataFrame) -> str:
    return f"Runs a cell: {runs.run.max() + 1:,}. Failed runs: {(runs.failure != '').sum():,}."


def _coverage(
    name: str,
    designs: list[str],
    cov_types: list[str],
    n_runs: int,
    report: Report,
    options: Options,
) -> None:
    cells = [{"design": design} for design in designs]
    runs = simulate(partial(_estimate, cov_types), cells, n_runs, options, description=name)
    rows = {
        key: {
            "bias": cell.error.mean(),
            "sd": cell.error.std(),
            "cover": 100 * cell.covers.astype(float).mean(),
            "length": cell.length.mean() / (2 * 1.96 * cell.error.std()),
            "Hausman": 100 * (cell.hausman < 0.05).mean(),
            "validity": 100 * (cell.validity < 0.05).mean(),
        }
        for key, cell in runs[runs.failure == ""].groupby(["design", "cov_type"], sort=False)
    }
    notes = [
        "Length is the mean 95% interval over 3.92 standard deviations of the estimate. Coverage "
        "and rejections at 5% of the two tests, whose hypotheses hold, are in percent.",
        _count(runs),
    ]
    digits = {"bias": 3, "sd": 3, "cover": 1, "length": 2, "Hausman": 1, "validity": 1}
    report.add_table(name, pd.DataFrame(rows).T, "Blocks and attrition", digits=digits, notes=notes)


def _boundary(rng: Rng, n: int, share: float, binary: bool, direct: float) -> pd.DataFrame:
    """Two-sided noncompliance in which no complier has a low outcome, so that inequalities bind."""
    kind, z = rng.choice(3, n, p=[0.3, 0.3, 0.4]), rng.random(n) < share
    y = np.where(kind == 2, np.abs(rng.normal(size=n)), rng.normal(size=n) - direct * z)
    columns = {"y": 1.0 * (y > 0) if binary else y, "x": rng.normal(size=n), "z": z}
    return pd.DataFrame(columns | {"d": np.where(kind == 2, z, kind == 1)})


def _test_validity(cell: Record, seed: int) -> Record:
    shape = 500, cell["assigned"], cell["outcome"] == "binary", cell["direct effect"]
    data = _boundary(np.random.default_rng(seed), *shape)
    return {"pvalue": cc.sce(_PLAIN, data, candidates="tsls", cov_type="HC0").validity["pvalue"]}


def _test_hausman(cell: Record, seed: int) -> Record:
    data = cc.datasets.simulate_noncompliance(
        cell["n"], cell["mechanism"], violation=cell["violation"], seed=seed
    )
    fit = cc.sce("y ~ . + [d ~ z]", data, method="paper", cov_type="HC0")
    return {"pvalue": fit.hausman["pvalue"]}


def _rejections(
    name: str,
    one_run: Callable[[Record, int], Record],
    grid: dict[str, list[Any]],
    report: Report,
    options: Options,
) -> None:
    cells = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    runs = simulate(one_run, cells, RUNS, options, description=name)
    done = runs[runs.failure == ""]
    rates = (100.0 * (done.pvalue < 0.05)).groupby([done[key] for key in grid], sort=False).mean()
    notes = [
        f"Percent rejected at 5%, by {list(grid)[-1]}; at 0 the hypothesis holds.",
        _count(runs),
    ]
    report.add_table(name, rates.unstack(), f"The {name.capitalize()} test", digits=1, notes=notes)


_LIMITS = {"none": None, "1.10": 1.10, "1.05": 1.05}
_BIASES = [*np.arange(0, 6.5, 0.5).tolist(), 7.0, 8.0]


def _risks(cell: Record, seed: int) -> list[Record]:
    """One sample's noise under every bias, which makes the curve over biases smooth."""
    n, compliers, records = 2000, cell["compliers"], []
    # The gap at which per protocol is off by one standard error of its distance from TSLS.
    unit = 2 / (compliers * np.sqrt(n * (1 - compliers)))
    samples = (_trial(np.random.default_rng(seed), n, compliers, b * unit) for b in (-1, 0, 1))
    fits = [cc.sce(_ADJUSTED, data, method="paper", cov_type="HC0") for data in samples]
    # The candidates are linear in the outcome and their sandwich is quadratic, so three fits give
    # both exactly at every bias.
    parts = np.array([np.c_[fit.candidates.estimate, fit.candidates_cov] for fit in fits])
    anchor = list(fits[0].candidates.index).index("tsls")
    for bias in _BIASES:
        both = np.tensordot([bias * (bias - 1) / 2, 1 - bias**2, bias * (bias + 1) / 2], parts, 1)
        for limit, max_risk in _LIMITS.items():
            own = cc.combine(both[:, 0], both[:, 1:], anchor=anchor, max_risk=max_risk)
            record = {"bias": bias, "max_risk": limit, "own": (own.effect - 1) ** 2}
            record |= {"covers": abs(own.effect - 1) <= 1.96 * own.se}
            records.append(record | {"tsls": (both[anchor, 0] - 1) ** 2})
    return list(records)


def _worst_case(report: Report, options: Options) -> None:
    cells = [{"compliers": share} for share in (0.1, 0.15, 0.3, 0.5, 0.8)]
    runs = simulate(_risks, cells, RUNS, options, description="worst-case", chunk=5)
    rows = {}
    for key, cell in runs[runs.failure == ""].groupby(["max_risk", "compliers"]):
        by_bias = cell.astype({"covers": float}).groupby("bias")[["own", "tsls", "covers"]].mean()
        ratio = by_bias.own / by_bias.tsls
        worst = cell[cell.bias == ratio.idxmax()]
        rows[key] = {
            "no bias": ratio[0],
            "worst": ratio.max(),
            "+-": mean_with_error(worst.own - ratio.max() * worst.tsls)[1] / worst.tsls.mean(),
            "at bias": ratio.idxmax(),
            "least cover": 100 * by_bias.covers.min(),
        }
    notes = [
        "MSE relative to TSLS at n = 2,000, with no bias and at the worst from 0 to 8. A bias is "
        "in standard errors of the distance between pp and TSLS.",
        _count(runs),
    ]
    frame = pd.DataFrame(rows).T.rename_axis(["max_risk", "compliers"])
    digits = {"no bias": 3, "worst": 3, "+-": 3, "at bias": 1, "least cover": 1}
    report.add_table("worst-case", frame, "The worst case", digits=digits, notes=notes)


_MAIN = ["60 pairs", "30 blocks of four", "unequal blocks", "attrition, cut-off"]
_HAUSMAN: dict[str, list[Any]] = {
    "mechanism": ["ding-lu", "two-sided"],
    "n": [200, 1000],
    "violation": [0.0, 2.0],
}
_VALIDITY: dict[str, list[Any]] = {
    "outcome": ["binary", "continuous"],
    "assigned": [0.5, 0.9],
    "direct effect": [0.0, 0.5],
}
PARTS: dict[str, Callable[[Report, Options], None]] = {
    "trials": partial(_coverage, "trials", _MAIN, ["bootstrap", "HC0"], RUNS),
    "more-trials": partial(
        _coverage,
        "more-trials",
        [d for d in DESIGNS if d not in _MAIN],
        ["bootstrap", "HC0", "HC3"],
        500,
    ),
    "hausman": partial(_rejections, "hausman", _test_hausman, _HAUSMAN),
    "validity": partial(_rejections, "validity", _test_validity, _VALIDITY),
    "worst-case": _worst_case,
}
