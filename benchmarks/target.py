"""``target=``: the plain call's coverage when the effect bends in a shifted, skewed covariate.

python benchmarks/target.py [--runs 400] [--only design ...]
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit
from studies import show

import causalcombo as cc

LEAST_COVERAGE = 0.935


@dataclass(frozen=True)
class Design:
    instrument: bool = False
    clusters: int = 0
    #: The target's columns and rows, and whether the study is drawn from among them.
    columns: tuple[str, ...] = ("a", "b", "c")
    size: int = 1500
    nested: bool = False
    kinked: bool = False


DESIGNS = {
    "plain": Design(),
    "clusters": Design(clusters=40),
    "instrument": Design(instrument=True),
    "instrument_clusters": Design(instrument=True, clusters=40),
    "some_covariates": Design(columns=("a", "c"), kinked=True),
    "small_target": Design(size=80, kinked=True),
    "nested": Design(size=3000, nested=True),
}


def population(rng: np.random.Generator, design: Design, n: int, shift: float) -> pd.DataFrame:
    """A cluster has 1,000 / `clusters` people, who share a part of `a` and of the outcome."""
    g = np.arange(n) * (design.clusters or 1000) // 1000
    shared = rng.normal(size=(2, g.max() + 1))[:, g]
    a = np.exp(0.3 * shared[0] + 0.5 * rng.normal(size=n) + shift)
    b, c = rng.normal(shift, size=n), 1 * (rng.random(n) < 0.3 + shift / 2)
    effect = 2 * np.abs(a - 1.3) + a * c if design.kinked else np.minimum(a, 3) ** 2 / 2 + c
    complies = expit(1.2 - 0.6 * np.log(a)) if design.instrument else np.ones(n)
    z = 1 * (rng.random(n) < (0.5 if design.instrument else expit(0.5 * b - 0.4 * np.log(a))))
    taker = rng.random(n) < complies
    y = np.log(a) + b + 0.5 * shared[1] + taker + z * taker * effect + rng.normal(size=n)
    columns = {"a": a, "b": b, "c": c, "g": g, "z": z, "d": z * taker, "y": y}
    return pd.DataFrame(columns).assign(effect=effect, complies=complies)


@cache
def truth(design: Design) -> float:
    everyone = population(np.random.default_rng(0), design, 3 * 10**6, 0.35)
    return float(np.average(everyone["effect"], weights=everyone["complies"]))


def one(design: Design, seed: int) -> list[float]:
    rng = np.random.default_rng([1, seed])
    study, target = population(rng, design, 1000, 0.0), population(rng, design, design.size, 0.35)
    if design.nested:
        study = target[rng.random(design.size) < expit(-0.3 - np.log(target["a"]))]
    options = {
        "target": target[[*design.columns, "g"]],
        "cluster": "g" if design.clusters else None,
    }
    if design.instrument:
        fit = cc.sce("y ~ a + b + c + [d ~ z]", study, **options)
    else:
        fit = cc.nawt("d ~ a + b + c", study, outcome="y", **options)
    low, high = fit.conf_int().iloc[0]
    return [low <= truth(design) <= high, fit.effect - truth(design), fit.se]


def main() -> int:
    """Print the table in Markdown; the exit status is 1 if a design covers too seldom."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--only", nargs="*", default=list(DESIGNS), choices=list(DESIGNS))
    given, met = parser.parse_args(), []
    warnings.simplefilter("ignore")

    def rows() -> Iterator[list[str]]:
        for name in given.only:
            covers, errors, se = np.transpose([one(DESIGNS[name], s) for s in range(given.runs)])
            met.append(covers.mean() >= LEAST_COVERAGE)
            figures = errors.mean(), errors.std(), se.mean()
            yield [name, f"{covers.mean():.1%}", *(f"{value:.3f}" for value in figures)]

    show("Design | Covers | Bias | Spread | Mean error", rows())
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
