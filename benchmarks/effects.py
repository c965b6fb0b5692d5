"""Who gains: coverage in simulation, and the conditional effect beside grf, EconML and DoubleML.

    python benchmarks/effects.py [worlds] [size] [trials] [few] [pension] [acic] [speed] [--runs 60]

``pension`` and ``acic`` need ``Rscript`` with grf, and ``acic`` the package causallib for its data.
A group's or a gain's truth is that of the rankings that the sample's folds made.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import peak_bytes
from studies import show, worlds

import causalcombo as cc

HEADINGS = "Runs | Projection | Groups | Gains | Band | Test rejects | Targeting rejects"
PENSION = ["inc", "age", "marr", "fsize"]
FOREST = """library(grf); d <- read.csv("in.csv"); x <- as.matrix(d[, !names(d) %in% c("y", "t")])
s <- system.time(f <- causal_forest(x, d$y, d$t, num.trees = {}, num.threads = 1, seed = 1))
write.csv({}, "out.csv")"""


def inside(truth: Any, lower: Any, upper: Any) -> float:
    return float(np.mean((np.asarray(lower) <= truth) & (truth <= np.asarray(upper))))


def ranked_truth(curve: Any, people: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each quarter's effect and each tenth's advantage, among these `people`."""
    found, groups, gains = curve._details.findings, [], []
    x, gain = curve._details.encoder.transform(people)[0], (people.effect * people.gap).to_numpy()
    ties, gap = np.random.default_rng(0).random(len(x)), people.gap.to_numpy()
    for fold in range(5):
        departure = found.ranking.of_fold(x, fold)
        quarters = np.array_split(np.lexsort((ties, departure)), 4)
        groups.append([gain[own].sum() / gap[own].sum() for own in quarters])
        key = found.signal.effect + departure
        key = key * found.predictor.gap(x) if found.signal.instrumented else key
        tenths = np.array_split(np.lexsort((ties, -key)), 10)
        gains.append(np.cumsum([(gain[own] - gain.mean()).sum() for own in tenths]) / len(x))
    return np.mean(groups, axis=0), np.mean(gains, axis=0)[:-1]


def assess(fit: Any, people: pd.DataFrame, terms: list[str], learner: Any) -> list[float]:
    x, root = np.c_[np.ones(len(people)), people[terms]], np.sqrt(people.gap.to_numpy())
    line = np.linalg.lstsq(x * root[:, None], people.effect * root)[0]
    limits, curve = (
        fit.projection("~" + "+".join(terms)).conf_int(),
        fit.effect_curve(None, learner),
    )
    (effects, gains), targeting = ranked_truth(curve, people), curve.targeting()
    groups, table = curve.ranked_groups(), targeting.gains()[:-1]
    band = curve.predict(people[:500]).assign(truth=people.effect[:500]).query("supported")
    return [
        inside(line, limits[0], limits[1]),
        inside(effects, groups.lower, groups.upper),
        inside(gains, table.lower, table.upper),
        np.nan if learner else inside(band.truth, band.lower, band.upper),
        curve.heterogeneity.pvalue < 0.05,
        targeting.test.pvalue < 0.05,
    ]


def line(name: str, found: list[list[float]]) -> list[str]:
    shares = pd.DataFrame(found, dtype=float).mean()
    return [name, str(len(found)), *("" if np.isnan(v) else f"{100 * v:.1f}" for v in shares)]


def in_worlds(runs: int) -> None:
    """Each sample is also fitted with its effect made constant, for the size of the tests."""

    def rows() -> Iterator[list[str]]:
        totals: dict[Any, list[list[float]]] = {None: [], "auto": []}
        for j, (name, shape, world) in enumerate(worlds("ATE", ("smooth", "trees"))):
            rng, estimand = np.random.default_rng(0), ("ATT", "ATE")[(j + j // 2) % 2]
            people = world.people(rng, 40_000).assign(gap=1.0)
            people = people[people.t == 1] if estimand == "ATT" else people[:15_000]
            terms = list(people.filter(regex=r"^x").nunique().nlargest(2).index)
            found = []
            for run in range(runs):
                own, learner = world.people(rng, 2000), (None, "auto")[run % 2]
                data, options = own.filter(regex="^[xt]"), {"method": "auto", "estimand": estimand}
                flat = own.y0 + own.t * people.effect.mean()
                outcome, constant = own.y1.where(own.t == 1, own.y0), run % 4 >= 2
                data = data.assign(y=flat if constant else outcome)
                fit = cc.nawt("t ~ .", data, outcome="y", **options)
                truth = people.assign(effect=people.effect.mean()) if constant else people
                figures = assess(fit, truth, terms, learner)
                found.append(figures if constant else [*figures[:4], np.nan, np.nan])
                totals[learner].append(found[-1])
            yield line(f"{name}, {shape}, {estimand}", found)
        yield line("All, the smooth curve", totals[None])
        yield line("All, `learner='auto'`", totals["auto"])

    show(f"World | {HEADINGS}", rows())


def size(runs: int) -> None:
    """How often the smooth curve's tests reject a constant effect, in the same worlds."""

    def rows() -> Iterator[list[str]]:
        every = []
        for j, (name, shape, world) in enumerate(worlds("ATE", ("smooth", "trees"))):
            rng, estimand = np.random.default_rng(j), ("ATT", "ATE")[(j + j // 2) % 2]
            for _ in range(runs):
                own = world.people(rng, 2000)
                options = {"outcome": "y", "method": "auto", "estimand": estimand}
                data = own.filter(regex="^[xt]").assign(y=own.y0 + own.t)
                curve = cc.nawt("t ~ .", data, **options).effect_curve()
                every.append(
                    [t.pvalue < 0.05 for t in (curve.heterogeneity, curve.targeting().test)]
                )
            yield line(f"{name}, {shape}, {estimand}", every[-runs:])
        yield line("All", every)

    show("World | Runs | Test rejects | Targeting rejects", rows())


def trial(rng: np.random.Generator, n: int, slope: float, clusters: bool = False) -> pd.DataFrame:
    """Two-sided noncompliance, skewed noise, and weights that favour low values of x1."""
    g = np.arange(n) // (20 if clusters else 1)
    x, (kind, shock) = rng.normal(size=(3, n)), rng.normal(size=(2, n))
    gap, draw = 0.5 + 0.25 * np.tanh(x[1]), rng.random(n)
    z = (rng.random(n) < 0.5)[g]
    d, effect = (draw < 0.1) | (z & (draw < 0.1 + gap)), 1 + slope * (x[0] + np.abs(x[1]))
    noise = np.exp(0.7 * kind) - draw + clusters * 0.4 * shock[g] * (1 + x[0])
    frame = pd.DataFrame(x.T).add_prefix("x").assign(y=np.sin(x[0]) + x[2] + d * effect + noise)
    return frame.assign(z=z, d=d, g=g, gap=gap, effect=effect, w=rng.uniform(0.2, 3, n))


def in_trials(runs: int) -> None:
    def sce(data: pd.DataFrame, **options: Any) -> Any:
        return cc.sce(
            "y ~ x0 + x1 + x2 + [d ~ z]", data, candidates="tsls", cov_type="HC3", **options
        )

    def late(data: pd.DataFrame) -> Any:
        parts = [data[(data.z == z) & (data.index % 2 == k)] for z in (1, 0) for k in (0, 1)]
        regimes = cc.Regime(parts[0], uptake=parts[1]), cc.Regime(parts[2], uptake=parts[3])
        return cc.late_2rd("y ~ x0 + x1 + x2", *regimes, treatment="d", n_centres=30)

    designs: dict[str, tuple[Callable[..., Any], int, bool]] = {
        "`sce`": (sce, 2000, False),
        "`sce`, weights, 100 clusters": (partial(sce, weights="w", cluster="g"), 2000, True),
        "`late_2rd`": (late, 12_000, False),
    }

    def rows() -> Iterator[list[str]]:
        for name, (fit, n, clusters) in designs.items():
            for slope in (0, 0.5):
                rng, found = np.random.default_rng(0), []
                people = trial(rng, 40_000, slope)
                for run in range(runs):
                    own = fit(trial(rng, n, slope, clusters))
                    found.append(assess(own, people, ["x0", "x1"], (None, "auto")[run % 2]))
                yield line(f"{name}, {'varying' if slope else 'constant'}", found)

    show(f"Trial | {HEADINGS}", rows())


def few(runs: int) -> None:
    """Nobody gains, and the answers rest on few events, or on few clusters for each level."""

    def events() -> Iterator[list[str]]:
        for rate in (0.02, 0.06, 0.1, 0.2):
            found = []
            for seed in range(runs):
                rng = np.random.default_rng(seed)
                data = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["a", "b"])
                odds = np.exp(data.a / 2)
                data = data.assign(t=rng.random(2000) < odds / (7 + odds))
                data = data.assign(y=rng.random(2000) < rate * odds / (1 + odds) * 1.8)
                fit = cc.nawt("t ~ a + b", data, outcome="y", estimand="ATE", method="score")
                try:
                    groups = (curve := fit.effect_curve()).ranked_groups()
                except cc.EstimationError:
                    found.append([1.0, np.nan, np.nan])
                    continue
                gains = curve.targeting().conf_int()
                covered = inside(0, groups.lower, groups.upper), inside(0, gains[0], gains[1])
                found.append([0.0, *covered])
            yield line(f"{rate:.0%}", found)

    def clusters() -> Iterator[list[str]]:
        found: dict[int, list[list[float]]] = {2: [], 3: [], 5: [], 10: []}
        for seed in range(runs):
            rng, school = np.random.default_rng(seed), np.arange(1200) % 60
            data = pd.DataFrame({"school": school, "t": rng.random(1200) < 0.5})
            data["y"] = 0.3 * data.t * rng.normal(size=60)[school] + rng.normal(size=1200)
            fit = cc.nawt("t ~ 1", data, outcome="y", estimand="ATE", alpha=0, cluster="school")
            for size, own in found.items():
                lines = fit.projection(f"~ C(school %/% {size})")
                own.append([(lines.pvalues > 0.05).mean(), lines.heterogeneity.pvalue < 0.05])
        yield from (line(str(size), own) for size, own in found.items())

    show("Rate of events | Runs | Refused | Groups | Gains", events())
    show("Clusters for each level | Runs | Projection | Test rejects", clusters())


def grf(data: pd.DataFrame, trees: int, answer: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "in.csv"), index=False)
        subprocess.run(["Rscript", "-e", FOREST.format(trees, answer)], cwd=folder, check=True)
        return pd.read_csv(Path(folder, "out.csv"), index_col=0)


def pension() -> None:
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    data = cc.datasets.load_pension().rename(columns={"nettfa": "y", "e401k": "t"})
    data, terms = data[["y", "t", *PENSION]], PENSION[:3]
    fit = cc.nawt("t ~ .", data, outcome="y", method="auto", estimand="ATE")
    ours = fit.projection("~" + "+".join(terms))
    forest = grf(data, 1000, "unclass(best_linear_projection(f, x[, 1:3]))")
    np.random.seed(0)  # noqa: NPY002 - DoubleML draws its folds from the global state.
    options = {"min_samples_leaf": 20, "max_features": 2, "random_state": 0}
    learners = RandomForestRegressor(**options), RandomForestClassifier(**options)
    model = DoubleMLIRM(DoubleMLData(data, "y", "t"), *learners).fit()
    theirs = model.cate(data[terms].assign(one=1.0)[["one", *terms]]).summary
    found = {"`projection`": np.c_[ours.params, ours.bse], "grf": forest, "DoubleML": theirs}
    cells = {k: [f"{b:.3f} ({se:.3f})" for b, se in np.array(v)[:, :2]] for k, v in found.items()}
    show(" | ".join(["Fit", "Intercept", *terms]), ([k, *v] for k, v in cells.items()))


def acic() -> None:
    from causallib.datasets import load_acic16
    from econml.dml import CausalForestDML
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    def ours(data: pd.DataFrame) -> Any:
        fit = cc.nawt("t ~ .", data, outcome="y", method="auto", estimand="ATE", progress=False)
        return fit.effect_curve(learner="auto").predict(data).effect

    def econml(data: pd.DataFrame) -> Any:
        x = data.drop(columns=["y", "t"]).to_numpy()
        learners = {
            "model_y": HistGradientBoostingRegressor(),
            "model_t": HistGradientBoostingClassifier(),
        }
        forest = CausalForestDML(**learners, discrete_treatment=True, n_jobs=1, random_state=0)
        return forest.fit(data.y, data.t, X=x).effect(x)

    found: dict[str, list[Any]] = {"`learner='auto'`": [], "EconML's forest": [], "grf": []}
    for instance in range(1, 11):
        study = load_acic16(instance)
        data = study.X.astype(float).assign(t=study.a, y=study.y)
        path = Path(load_acic16.__code__.co_filename).parent / "data" / "acic_challenge_2016"
        means = pd.read_csv(path / f"zymu_{instance}.csv")
        answers = []
        for job in (ours, econml):
            start = time.process_time()
            answers.append((job(data), time.process_time() - start))
        forest = grf(data, 500, "data.frame(effect = predict(f)$predictions, seconds = s[[1]])")
        answers.append((forest.effect, forest.seconds.iloc[0]))
        for rows, (effect, seconds) in zip(found.values(), answers, strict=True):
            error = np.asarray(effect) - (means.mu1 - means.mu0).to_numpy()
            rows.append([np.sqrt(np.mean(error**2)) / study.y.std(), seconds])
    rows = ([k, *(f"{v:.3f}" for v in np.mean(own, axis=0))] for k, own in found.items())
    show("Fit | Mean RMSE, in sd of the outcome | CPU seconds a set", rows)


def speed() -> None:
    def jobs(fit: Any) -> dict[str, Callable[[], Any]]:
        return {
            "`projection`, with the scores": partial(fit.projection, "~ x0 + x1"),
            "the curve and `targeting`": lambda: fit.effect_curve().targeting(),
            "`learner='auto'`": partial(fit.effect_curve, learner="auto"),
        }

    found: dict[str, list[str]] = {}
    for n in (10_000, 100_000, 1_000_000):
        fit = cc.nawt("z ~ x0 + x1 + x2", trial(np.random.default_rng(0), n, 0.5), outcome="y")
        for name, job in jobs(fit).items():
            start = time.process_time()
            job()
            found.setdefault(name, []).append(f"{time.process_time() - start:.1f}")
    vars(fit).pop("_signal")
    rows = ([name, *found[name], f"{peak_bytes(job) / 1e6:.0f}"] for name, job in jobs(fit).items())
    show("CPU seconds | 10,000 rows | 100,000 | 1,000,000 | Peak MB there", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "parts", nargs="*", default=["worlds", "size", "trials", "few", "pension", "acic", "speed"]
    )
    parser.add_argument("--runs", type=int, default=60)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    simulations = {"worlds": in_worlds, "size": size, "trials": in_trials, "few": few}
    parts = {name: partial(part, given.runs) for name, part in simulations.items()}
    for part in given.parts:
        {**parts, "pension": pension, "acic": acic, "speed": speed}[part]()


if __name__ == "__main__":
    main()
