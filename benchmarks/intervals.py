"""Coverage, size and warnings of every estimator: ``python benchmarks/intervals.py [PART ...]``.

``--runs N`` sets the samples for each line (a fifth for pairs), and ``--jobs N`` the workers.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit
from tqdm import tqdm

import causalcombo as cc

ESTIMATORS = ("nawt", "sce", "late_2rd")
Rng = np.random.Generator
Line = tuple[dict[str, str], Callable[[Rng], dict[str, float]]]


def people(rng: Rng, n: int, shock: Any = 0.0, z: Any = None, share: float = 0.6) -> pd.DataFrame:
    """A confounded treatment t with outcome v, and a trial (z, d, y). Both effects average 1."""
    x, hidden = rng.normal(size=(2, n))
    t = rng.random(n) < expit(0.6 * x - 0.3) if z is None else z
    z = rng.random(n) < 0.5 if z is None else z
    d = (z & (rng.random(n) < share)) | (hidden > 1.3)
    noise = 0.5 * x + rng.normal(size=n)
    outcomes = {"v": noise + t * (1 + shock), "y": noise + 0.2 * hidden + d * (1 + shock)}
    return pd.DataFrame({"x": x, "t": t, "z": z, "d": d, **outcomes})


def fit(name: str, data: pd.DataFrame, right: str = "x", **options: Any) -> Any:
    if name == "nawt":
        return cc.nawt(f"t ~ {right}", data, outcome="v", method="score", **options)
    if name == "sce":
        return cc.sce(f"y ~ {right} + [d ~ z]", data, method="paper", **options)
    regimes = [cc.Regime(part, uptake=part) for part in (data[data.z], data[~data.z])]
    options = {"basis": "linear", "n_centres": 10} | options
    return cc.late_2rd(f"y ~ {right}", *regimes, treatment="d", **options)


def covers(result: Any, truth: float = 1.0, **options: Any) -> bool:
    limits = result.conf_int(**options)
    limits = limits if options else limits.iloc[:1]
    return bool(((limits[0] <= truth) & (truth <= limits[1])).all())


def clustered(
    rng: Rng, sizes: list[int], assigned_whole: bool = False
) -> tuple[pd.DataFrame, dict]:
    g = np.repeat(np.arange(len(sizes)), sizes)
    z = (rng.permutation(len(sizes)) % 2 == 0)[g] if assigned_whole else None
    data = people(rng, len(g), 0.5 * rng.normal(size=len(sizes))[g], z)
    level = 0.5 * rng.normal(size=len(sizes))[g]
    return data.assign(g=g, y=data.y + level, v=data.v + level), {"cluster": "g"}


def two_way(rng: Rng) -> tuple[pd.DataFrame, dict]:
    g, h = np.divmod(np.arange(1200), 30)
    shock = 0.4 * rng.normal(size=40)[g] + 0.4 * rng.normal(size=30)[h]
    return people(rng, 1200, shock).assign(g=g, h=h), {"cluster": ["g", "h"]}


def survey(rng: Rng) -> tuple[pd.DataFrame, dict]:
    unit = np.arange(1200) // 30
    shock = np.linspace(-1, 1, 20)[unit // 2] + 0.4 * rng.normal(size=40)[unit]
    data = people(rng, 1200, shock).assign(s=unit // 2, g=unit % 2, w=rng.uniform(1, 3, 1200))
    return data, {"cluster": "g", "strata": "s", "weights": "w"}


def pairs(rng: Rng) -> tuple[pd.DataFrame, dict]:
    first, pair = rng.random(60) < 0.5, np.arange(120) // 2
    data = people(rng, 120, z=np.c_[first, ~first].ravel(), share=0.75)
    level = 2 * rng.normal(size=60)[pair]
    return data.assign(pair=pair, y=data.y + level, v=data.v + level), {"right": "C(pair)"}


UNEQUAL = [round(12 * 1.42**j) for j in range(12)]
DESIGNS: dict[str, Callable[[Rng], tuple[pd.DataFrame, dict]]] = {
    "8 equal clusters": partial(clustered, sizes=[125] * 8),
    "8 clusters, assigned whole": partial(clustered, sizes=[125] * 8, assigned_whole=True),
    "12 clusters of 12 to 568 rows": partial(clustered, sizes=UNEQUAL),
    "60 pairs, with dummies": pairs,
    "two-way, 40 by 30": two_way,
    "20 strata of 2 units": survey,
}


def _errors(name: str, design: str, kinds: tuple[str, ...], rng: Rng) -> dict[str, float]:
    data, options = DESIGNS[design](rng)
    if name == "late_2rd" and "right" in options:
        # Its covariates describe the effect, so the pairs are clusters here.
        options = {"cluster": "pair"}
    found = {}
    for kind in kinds:
        result = fit(name, data, cov_type=kind, n_boot=200, **options)
        found[kind] = covers(result)
        if name == "sce" and kind == "HC3":
            found["Anderson-Rubin, HC3"] = any(
                a <= 1 <= b for a, b in result.anderson_rubin().values
            )
    return found


def errors() -> Iterator[Line]:
    for design in DESIGNS:
        for name in ESTIMATORS:
            yield {"design": design, "fit": name}, partial(_errors, name, design, ("HC3", "HC0"))


def draws() -> Iterator[Line]:
    for design in list(DESIGNS)[-2:]:
        for name in ESTIMATORS:
            yield {"design": design, "fit": name}, partial(_errors, name, design, ("bootstrap",))


def _sound(name: str, kind: str, rng: Rng) -> dict[str, float]:
    data, options = people(rng, 200 if kind == "200 rows" else 1500), {}
    if kind == "skewed, weighted":
        gain = rng.lognormal(size=len(data))
        data = data.assign(x=np.exp(data.x / 2), y=data.y + gain, v=data.v + gain)
        options = {"weights": pd.Series(rng.lognormal(0, 0.6, len(data)))}
    elif kind == "50 clusters":
        data, options = clustered(rng, list(rng.integers(15, 46, 50)))
    elif kind == "a tenth missing":
        data = data.assign(y=data.y.mask(lost := rng.random(len(data)) < 0.1), v=data.v.mask(lost))
    return {"covers": covers(fit(name, data, **options))}


def sound() -> Iterator[Line]:
    for kind in ("200 rows", "skewed, weighted", "50 clusters", "a tenth missing"):
        for name in ESTIMATORS:
            yield {"design": kind, "fit": name}, partial(_sound, name, kind)


def _joint(name: str, kind: str, rng: Rng) -> dict[str, float]:
    # The bootstrap of sce changes only each fit's own error, and would take most of the time.
    options = {"cov_type": "HC0"} if name == "sce" else {}
    if kind == "3 subgroups":
        data = people(rng, 1800).assign(group=rng.choice(3, 1800, p=[0.2, 0.3, 0.5]))
        joint = fit(name, data, by="group", **options)
    else:
        data, clusters = clustered(rng, [20] * 60)
        frames = [data.assign(y=data.y + e, v=data.v + e) for e in rng.normal(size=(3, len(data)))]
        joint = cc.joint([fit(name, frame, **clusters, **options) for frame in frames])
    found = {"rejects": joint.equality.pvalue < 0.05, "all cover": covers(joint, simultaneous=True)}
    return found | {"average covers": covers(joint.precision_weighted())}


def joint() -> Iterator[Line]:
    for kind in ("3 subgroups", "3 outcomes, 60 clusters"):
        for name in ESTIMATORS:
            yield {"design": kind, "fit": name}, partial(_joint, name, kind)


def _ratios(name: str, n: int, rng: Rng) -> dict[str, float]:
    """Risks of 4% and 6%, whatever the covariate, times a factor of mean one."""
    data = people(rng, n)
    # The trial's compliers are like everyone, but the treated of t are not.
    factor, luck = 1 + 0.5 * np.sign(data.x), rng.random(n)
    data["v"], data["y"] = (luck < factor * (0.04 + 0.02 * data[role]) for role in "td")
    result = fit(name, data, **({"estimand": "ATE"} if name == "nawt" else {"cov_type": "HC0"}))
    odds = 0.06 / 0.94 / (0.04 / 0.96)
    return {"ratio": covers(result.ratio(), 1.5), "odds ratio": covers(result.odds_ratio(), odds)}


def ratios() -> Iterator[Line]:
    for n in (1000, 4000):
        for name in ESTIMATORS[:2]:
            yield {"rows": f"{n:,}", "fit": name}, partial(_ratios, name, n)


PARTS = {part.__name__: part for part in (errors, draws, sound, joint, ratios)}


def _run(measure: Callable[[Rng], dict[str, float]], seed: list[int]) -> dict[str, float]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = measure(np.random.default_rng(seed))
        except cc.EstimationError:
            return {"refused": 1.0}
    return found | {"warns": bool(caught), "refused": 0.0}


def main() -> None:
    """Print each part's percentages in Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--fit", action="append", choices=ESTIMATORS, help="only this estimator")
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        rows = []
        for labels, measure in tqdm(list(PARTS[part]()), part, disable=None):
            if labels["fit"] in (arguments.fit or ESTIMATORS):
                runs = max(arguments.runs // (5 if "pairs" in labels.get("design", "") else 1), 1)
                tasks = (delayed(_run)(measure, [0, run]) for run in range(runs))
                found = pd.DataFrame(Parallel(arguments.jobs)(tasks), dtype=float).mean()
                rows.append(labels | {key: f"{100 * value:.1f}" for key, value in found.items()})
        table = pd.DataFrame(rows).fillna("")
        lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
        print(
            f"{part}: {arguments.runs:,} runs\n",
            *(f"| {' | '.join(x)} |" for x in lines),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
