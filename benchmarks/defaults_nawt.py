"""`nawt`'s plain call: coverage, error against the efficiency bound, time and memory.

    python benchmarks/defaults_nawt.py [designs] [ATT] [ATE] [kang-schafer] [placebo] [speed]

`--runs` sets the samples, and `--only` picks designs. The worlds are those of studies.py.
"""

from __future__ import annotations

import argparse
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from studies import show, studies, worlds

import causalcombo as cc

#: Each takes a generator and the call's options, and gives an answer and the truth of its first.
DESIGNS: dict[str, Callable[..., tuple[Any, float]]] = {}
MOST_RMSE = {"ATT": 1.05, "ATE": 1.08}


def design(function: Callable[..., tuple[Any, float]]) -> Callable[..., tuple[Any, float]]:
    DESIGNS[function.__name__] = function
    return function


def fit(columns: dict[str, Any], formula: str = "t ~ x", **options: Any) -> Any:
    return cc.nawt(formula, pd.DataFrame(columns), outcome="y", **options)


def coin(rng: np.random.Generator, index: np.ndarray) -> np.ndarray:
    return 1 * (rng.random(len(index)) < expit(index))


@design
def kang_schafer(rng, scenario="b", **options):
    data = cc.datasets.simulate_kang_schafer(1000, scenario, seed=int(rng.integers(2**31)))
    return cc.nawt("t ~ x1 + x2 + x3 + x4", data, outcome="y", **options), 10


@design
def narrower_treated(rng, n=2000, **options):
    """The groups have one mean but not one spread, and no quantile moves."""
    t = rng.integers(2, size=n)
    x = rng.normal(size=n) * np.where(t, 0.8, 1.0)
    return fit({"t": t, "x": x, "y": x + 0.5 * rng.normal(size=n)}, **options).quantiles([0.9]), 0


@design
def lost_by_covariate(rng, n=3000, **options):
    """Those who gain least answer least."""
    x = rng.normal(size=n)
    t = coin(rng, 0.5 * x)
    y = np.where(rng.random(n) < expit(1.5 + x), x + t * (1 + x) + rng.normal(size=n), np.nan)
    return fit({"x": x, "t": t, "y": y}, estimand="ATE", **options), 1


@design
def lost_at_both_ends(rng, n=1500, **options):
    """The loss bends, differs by group, and follows a covariate that the treatment does not."""
    x, v = rng.uniform(-2, 2, (2, n))
    t = coin(rng, 0.4 * x)
    y = t + x + v**2 + rng.normal(size=n)
    y[coin(rng, (0.9 - 0.7 * t) * v**2 - 2.5) == 1] = np.nan
    return fit({"x": x, "v": v, "t": t, "y": y}, "t ~ x + v", **options), 1


@design
def thirty_rows(rng, n=30, **options):
    x, v, u = rng.normal(size=(3, n))
    t = 1 * (np.argsort(np.argsort(0.5 * x + rng.logistic(size=n))) >= 17)
    y = t + x + 0.5 * v + rng.normal(size=n)
    return fit({"x": x, "v": v, "u": u, "t": t, "y": y}, "t ~ x + v + u", **options), 1


def clustered(rng: np.random.Generator, count: int, n: int = 480) -> dict[str, Any]:
    g = np.arange(n) % count
    x, shock = rng.normal(size=n) + 0.5 * rng.normal(size=count)[g], rng.normal(size=count)[g]
    return {"g": g, "x": x, "shock": shock, "y": x + 0.5 * shock + rng.normal(size=n)}


@design
def four_clusters(rng, **options):
    people = clustered(rng, 4)
    t = coin(rng, 0.5 * people["x"])
    return fit(people | {"t": t, "y": people["y"] + t}, cluster="g", **options), 1


@design
def twelve_treated_clusters(rng, **options):
    """Half of 24 clusters are treated, and one covariate is the cluster's own."""
    people = clustered(rng, 24)
    t, size = people["g"] % 2, rng.normal(size=24)[people["g"]]
    people |= {"t": t, "size": size, "y": people["y"] + t + 0.5 * size}
    return fit(people, "t ~ x + size", cluster="g", **options), 1


@design
def dummies_for_clusters(rng, **options):
    people = clustered(rng, 12)
    t = coin(rng, 0.5 * people["x"] + 0.5 * people["shock"])
    return fit(people | {"t": t, "y": people["y"] + t}, "t ~ x + C(g)", cluster="g", **options), 1


@design
def discrete_and_binary(rng, n=1500, **options):
    """Many people agree in every value."""
    x, v, u = rng.integers(6, size=n), rng.integers(5, size=n), rng.integers(4, size=n)
    rough = 1.0 * ((x + v) % 3 == 0)
    t = coin(rng, rough - 0.2 * u)
    y = 1 * (rng.random(n) < 0.1 + 0.3 * rough + 0.05 * u + 0.1 * t)
    return fit({"x": x, "v": v, "u": u, "t": t, "y": y}, "t ~ x + v + u", **options), 0.1


@design
def earnings_with_weights(rng, n=1500, **options):
    """Skewed earnings with a mass at zero, which itself brings people in; and survey weights."""
    x = np.exp(rng.normal(size=n)) * (rng.random(n) < 0.7)
    t = coin(rng, 1.2 * (x == 0) - 0.3 * np.sqrt(x) - 1)
    y = 0.5 * t + (0.5 + x + (x == 0)) * rng.exponential(size=n)
    return fit({"x": x, "t": t, "y": y, "w": rng.gamma(3, size=n)}, weights="w", **options), 0.5


@design
def three_levels(rng, n=900, **options):
    x = rng.uniform(-2, 2, n)
    t = np.argmax(rng.gumbel(size=(3, n)) + np.array([0 * x, np.abs(x) - 1, 0.4 * x]), axis=0)
    y = t + x**2 + rng.normal(size=n)
    return fit({"x": x, "t": t, "y": y}, reference=0, **options), 1


def figures(draw: Callable[[np.random.Generator], tuple[Any, float]], runs: int) -> np.ndarray:
    """The coverage, the RMSE, the median width, and the share of samples without an answer."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(runs):
        try:
            answer, truth = draw(rng)
        except cc.EstimationError:
            continue
        lower, upper = answer.conf_int().iloc[0]
        rows.append([lower <= truth <= upper, answer.params.iloc[0] - truth, upper - lower])
    covers, errors, widths = np.array(rows, float).T
    rmse = np.sqrt(np.mean(errors**2))
    return np.array([covers.mean(), rmse, np.median(widths), 1 - len(rows) / runs])


def cells(found: np.ndarray) -> list[str]:
    fails = f" (fails {found[3]:.1%})" * bool(found[3])
    return [f"{100 * found[0]:.1f}{fails}", f"{found[1]:.3g}", f"{found[2]:.3g}"]


def designs(runs: int, only: list[str]) -> bool:
    met = []

    def rows() -> Iterator[list[str]]:
        for name in only or DESIGNS:
            ours, papers = (
                figures(partial(DESIGNS[name], method=method), count)
                for method, count in ((None, runs), ("score", min(runs, 100)))
            )
            met.append(ours[0] >= 0.935 and not ours[3])
            yield [f"`{name}`", *cells(ours), *cells(papers)]

    show('Design | Covers | RMSE | Width | `"score"`: covers | RMSE | width', rows())
    return all(met)


def in_worlds(estimand: str, runs: int) -> bool:
    found = []

    def rows() -> Iterator[list[str]]:
        for name, shape, world in worlds(estimand):
            truth, bound = world.truth(estimand), world.bound(estimand)

            def draw(rng, world=world, truth=truth):
                return cc.nawt("t ~ .", world.draw(rng), outcome="y", estimand=estimand), truth

            found.append(own := figures(draw, runs) / [1, bound, 3.92 * bound, 1])
            yield [f"{name}, {shape}", *cells(own)]

    show(f"{estimand} | Covers | RMSE / bound | Width / bound's", rows())
    covers, rmse, _, fails = np.transpose(found)
    mean = np.exp(np.log(rmse).mean())
    print(f"\nGeometric mean {mean:.3f}; coverage {covers.mean():.1%}, least {covers.min():.1%}")
    return bool(mean <= MOST_RMSE[estimand] and covers.min() >= 0.92 and not fails.any())


def papers_design(runs: int) -> bool:
    """The ATT in scenario (b) is among the `designs`."""
    met = []

    def rows() -> Iterator[list[str]]:
        for scenario, estimand in (("b", "ATE"), ("c", "ATT"), ("c", "ATE")):
            found = figures(partial(kang_schafer, scenario=scenario, estimand=estimand), runs)
            met.append(found[0] >= 0.92)
            yield [scenario, estimand, *cells(found)]

    show("Scenario | Estimand | Covers | RMSE | Width", rows())
    return all(met)


def placebo(runs: int) -> bool:
    """Outcomes that eligibility for a 401(k) cannot affect: a function of covariates, and noise."""
    data, formula = studies()["401(k)"].data, "e401k ~ inc + age + marr + fsize + male"
    shapes = {
        "log income": np.log(data["inc"]),
        "income by age": data["inc"] * (data["age"] - 25),
        "steps": 1.0 * (data["inc"] > 30) + (data["age"] > 45) * data["marr"],
    }
    met = []

    def rows() -> Iterator[list[str]]:
        for name, shape in shapes.items():
            rng, pvalues = np.random.default_rng(0), []
            for _ in range(runs):
                y = shape / shape.std() + 0.5 * rng.normal(size=len(data))
                found = cc.nawt(formula, data.assign(y=y), outcome="y")
                pvalues.append([*found.pvalues, *found.quantiles().pvalues])
            rates = np.mean(np.less(pvalues, 0.05), axis=0)
            met.append(rates.max() <= 0.07)
            yield [name, *(f"{100 * rate:.1f}" for rate in rates)]

    show("Outcome | Mean | q = 0.1 | 0.25 | 0.5 | 0.75 | 0.9", rows())
    return all(met)


def rough(n: int) -> pd.DataFrame:
    """Six covariates, with curves, a product and a step, so that trees are grown."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, n))
    t = coin(rng, 0.5 * x[0] + 0.3 * x[1] ** 2 - 0.5)
    y = t + x[:5].sum(axis=0) + np.sin(2 * x[0]) + x[1] * x[2] + 2 * (x[3] > 0) * (x[4] > 0.5)
    return pd.DataFrame(x.T).add_prefix("x").assign(t=t, y=y + rng.normal(size=n))


def irm(data: pd.DataFrame) -> None:
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    learners = HistGradientBoostingRegressor(), HistGradientBoostingClassifier()
    DoubleMLIRM(DoubleMLData(data, "y", "t"), *learners, score="ATTE").fit()


def speed() -> bool:
    frames, met = {}, []
    for name in ("LaLonde, PSID", "LaLonde, CPS", "401(k)"):
        data, t, y, terms = studies()[name]
        frames[name] = data[terms.split(" + ")].astype(float).assign(t=data[t], y=data[y])
    frames |= {f"{n:,} rough rows": rough(n) for n in (10**3, 10**4, 10**5, 10**6)}
    jobs = partial(cc.nawt, "t ~ .", outcome="y"), irm

    def seconds(job: Callable[[pd.DataFrame], Any], data: pd.DataFrame) -> float:
        start = time.process_time()
        job(data)
        return time.process_time() - start

    def rows() -> Iterator[list[str]]:
        [job(rough(300)) for job in jobs]
        for name, data in frames.items():
            rounds = [
                [seconds(job, data) for job in jobs] for _ in range(3 if len(data) < 1e5 else 1)
            ]
            ours, theirs = np.median(rounds, axis=0)
            met.append(ours / theirs <= (0.15 if "PSID" in name else 0.6))
            yield [name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"]

    show("Data | CPU seconds | DoubleML's | Ratio", rows())
    for estimand in MOST_RMSE:
        command = [sys.executable, __file__, f"memory-{estimand}"]
        peak = float(subprocess.run(command, capture_output=True, check=True).stdout)
        print(f"The whole process peaks at {peak:.0f} MiB for the {estimand} of a million rows.")
        met.append(peak <= 1024)
    return all(met)


def memory(estimand: str) -> bool:
    cc.nawt("t ~ .", rough(10**6), outcome="y", estimand=estimand)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return True


def main() -> int:
    """Print the tables in Markdown; the exit status is 1 if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    every = ["designs", *MOST_RMSE, "kang-schafer", "placebo", "speed"]
    parser.add_argument("parts", nargs="*", default=every)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--only", nargs="*", default=[], choices=list(DESIGNS))
    given = parser.parse_args()
    parts: dict[str, Callable[[], bool]] = {
        "designs": partial(designs, given.runs, given.only),
        **{name: partial(in_worlds, name, given.runs) for name in MOST_RMSE},
        "kang-schafer": partial(papers_design, given.runs),
        "placebo": partial(placebo, given.runs),
        "speed": speed,
        **{f"memory-{name}": partial(memory, name) for name in MOST_RMSE},
    }
    warnings.simplefilter("ignore")
    met = [parts[part]() for part in given.parts]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
