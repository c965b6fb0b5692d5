"""`method="auto"` against the efficiency bound, and `sce`'s learners beside DoubleML's IIVM.

    python benchmarks/auto.py [ATT] [ATE] [kang-schafer] [sce] [speed] [--runs 100]

The worlds are those of studies.py, at up to 3,000 rows.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLIIVM, DoubleMLIRM
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from studies import show, worlds

import causalcombo as cc

MOST_RMSE = {"ATT": 1.08, "ATE": 1.12}
TERMS = ["inc", "age", "agesq", "marr", "fsize"]


def errors(fits: Iterator[Any], truth: float) -> tuple[float, float, float]:
    """The RMSE, the coverage and the mean width, from each fit's effect and limits."""
    effect, lower, upper = np.array(list(fits)).T
    covers = (lower <= truth) & (truth <= upper)
    return np.sqrt(np.mean((effect - truth) ** 2)), covers.mean(), np.mean(upper - lower)


def ours(data: pd.DataFrame, estimand: str = "ATT") -> list[float]:
    fit = cc.nawt("t ~ .", data, outcome="y", method="auto", estimand=estimand, progress=False)
    return [fit.effect, *fit.conf_int().iloc[0]]


def in_worlds(estimand: str, runs: int) -> bool:
    figures = []

    def rows() -> Iterator[list[str]]:
        for name, shape, world in worlds(estimand, ("smooth", "trees")):
            if "CPS" in name:
                continue
            rng, bound = np.random.default_rng(0), world.bound(estimand)
            fits = (ours(world.draw(rng), estimand) for _ in range(runs))
            rmse, covers, width = errors(fits, world.truth(estimand))
            figures.append([rmse / bound, covers])
            cells = f"{rmse / bound:.2f}", f"{100 * covers:.0f}", f"{width / (3.92 * bound):.2f}"
            yield [f"{name}, {shape}", *cells]

    show(f"{estimand} | RMSE / bound | Covers | Width / bound's", rows())
    rmse, covers = np.transpose(figures)
    mean = np.exp(np.log(rmse).mean())
    print(f"\nGeometric mean {mean:.3f}; coverage {covers.mean():.1%}, least {covers.min():.0%}")
    return bool(mean <= MOST_RMSE[estimand] and covers.mean() >= 0.94 and covers.min() >= 0.9)


def kang_schafer(runs: int) -> bool:
    met = []

    def rows() -> Iterator[list[str]]:
        for scenario in "bc":
            for estimand in MOST_RMSE:
                draw = partial(cc.datasets.simulate_kang_schafer, 1000, scenario)
                samples = (draw(seed=seed).filter(regex=r"^(t|y|x\d)$") for seed in range(runs))
                rmse, covers, width = errors((ours(data, estimand) for data in samples), 10)
                met.append(covers >= 0.9)
                yield [scenario, estimand, f"{rmse:.2f}", f"{100 * covers:.0f}", f"{width:.2f}"]

    show("Scenario | Estimand | RMSE | Covers | Width", rows())
    return all(met)


def trial(rng: np.random.Generator, confounded: bool, n: int = 2000) -> pd.DataFrame:
    """The effect is 1, the outcome bends, and never-takers differ from compliers."""
    x, hidden = rng.normal(size=(4, n)), rng.normal(size=n)
    z = rng.random(n) < expit(confounded * (0.5 * x[0] + 0.8 * np.abs(x[1]) - 0.6))
    d = z & (hidden + 0.3 * x[2] > -0.5)
    y = (
        d
        + np.sin(2 * x[0])
        + x[1] ** 2 / 2
        + x[2] * (x[3] > 0)
        + hidden / 2
        + rng.normal(size=n) / 2
    )
    return pd.DataFrame(x.T).add_prefix("x").assign(y=y, d=1 * d, z=1 * z)


def sce(data: pd.DataFrame, **options: Any) -> list[float]:
    terms = " + ".join(data.columns.difference(["y", "d", "z"]))
    fit = cc.sce(f"y ~ {terms} + [d ~ z]", data, cov_type="HC3", progress=False, **options)
    return [fit.effect, *fit.conf_int().iloc[0]]


def iivm(data: pd.DataFrame) -> list[float]:
    np.random.seed(0)  # noqa: NPY002 - DoubleML draws its folds from the global state.
    # Its defaults overfit a score on so few rows, and give a far wider interval.
    small = {"max_iter": 60, "max_leaf_nodes": 8}
    learners = HistGradientBoostingRegressor(), *[HistGradientBoostingClassifier(**small)] * 2
    given = DoubleMLData(data, "y", "d", z_cols="z")
    one_sided = {"always_takers": False, "never_takers": True}
    fit = DoubleMLIIVM(given, *learners, subgroups=one_sided).fit()
    return [fit.coef[0], *fit.confint().iloc[0]]


def compliers(runs: int) -> bool:
    both = partial(sce, assignment="auto", outcome_model="auto")
    calls: dict[str, Callable[[pd.DataFrame], list[float]]] = {
        "the default": sce,
        "`outcome_model`": partial(sce, outcome_model="auto"),
        "both": both,
        "both, TSLS alone": partial(both, candidates="tsls"),
        "DoubleML's IIVM": iivm,
    }
    pension = cc.datasets.load_pension().rename(columns={"nettfa": "y", "e401k": "z", "p401k": "d"})
    found = ((name, call(pension[[*TERMS, "y", "d", "z"]])) for name, call in calls.items())
    show("401(k) | Effect | Lower | Upper", ([n, *(f"{v:.2f}" for v in own)] for n, own in found))
    figures = {}

    def rows() -> Iterator[list[str]]:
        for confounded, names in enumerate((list(calls)[:2], ["the default", *list(calls)[2:]])):
            for name in names:
                rng, count = np.random.default_rng(0), runs // 4 if "IIVM" in name else runs
                fits = (calls[name](trial(rng, bool(confounded))) for _ in range(count))
                rmse, covers, width = figures[confounded, name] = errors(fits, 1)
                design = "confounded" if confounded else "random"
                yield [design, name, str(count), f"{rmse:.3f}", f"{covers:.1%}", f"{width:.3f}"]

    show("Assignment | Call | Runs | RMSE | Covers | Width", rows())
    plain, learned = figures[0, "the default"], figures[0, "`outcome_model`"]
    return learned[1] >= 0.94 and learned[2] < plain[2]


def wide(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 20))
    t = 1 * (rng.random(n) < expit(0.5 * x[:, 0] + 0.3 * x[:, 1] ** 2 - 0.5))
    y = t + x[:, :5].sum(axis=1) + np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + rng.normal(size=n)
    return pd.DataFrame(x).add_prefix("x").assign(t=t, y=y)


def irm(data: pd.DataFrame) -> None:
    learners = HistGradientBoostingRegressor(), HistGradientBoostingClassifier()
    DoubleMLIRM(DoubleMLData(data, "y", "t"), *learners, score="ATTE").fit()


def seconds(job: Callable[[pd.DataFrame], Any], data: pd.DataFrame) -> float:
    start = time.process_time()
    job(data)
    return time.process_time() - start


def speed() -> bool:
    ours(wide(500))
    own = [seconds(ours, wide(10**power)) for power in (3, 4, 5, 6)]
    peer, growth = own[2] / seconds(irm, wide(10**5)), np.divide(own[1:], own[:-1])
    print("\nCPU seconds from 1,000 to a million rows:", np.round(own, 2))
    print(f"Ten times the rows: {growth.round(1)}. On 100,000, over DoubleML: {peer:.2f}")
    return bool(growth.max() <= 12 and peer <= 0.7)


def main() -> int:
    """Print the tables in Markdown; the exit status is 1 if a target is missed."""
    parts: dict[str, Callable[[int], bool]] = {name: partial(in_worlds, name) for name in MOST_RMSE}
    parts |= {"kang-schafer": kang_schafer, "sce": compliers, "speed": lambda _: speed()}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--runs", type=int, default=100)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    met = [parts[part](given.runs) for part in given.parts]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
