"""How often the paper's `nawt` covers or warns, and how often its check cries wolf.

    python benchmarks/model_check.py [ATT] [ATE] [--runs 100]

The worlds are those of studies.py. Each is run as it is, and again with a score that is a linear
logit, so that the model is right.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from copy import copy

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale
from studies import Draw, World, attempt, show, worlds

import causalcombo as cc

FINDING = "The model check finds"
LEAST_HONEST, MOST_FALSE = 0.9, 0.08


def with_right_logit(world: World) -> World:
    """The same outcomes, under the linear logit that is nearest to the world's score."""
    z, right = scale(world.x), copy(world)
    chances, both = np.r_[world.score, 1 - world.score], np.repeat([1, 0], len(z))
    logit = LogisticRegression(C=1e3, max_iter=3000).fit(np.r_[z, z], both, sample_weight=chances)
    right.score = logit.predict_proba(z)[:, 1]
    return right


def kang_schafer(scenario: str) -> Draw:
    def draw(rng: np.random.Generator) -> pd.DataFrame:
        return cc.datasets.simulate_kang_schafer(1000, scenario, seed=int(rng.integers(2**31)))

    return draw


def rates(draw: Draw, truth: float, estimand: str, runs: int) -> np.ndarray:
    """The shares of fits that cover, that the check warns of, that do either, or cover or warn."""
    rng, found = np.random.default_rng(0), []
    for _ in range(runs):
        fit, said = attempt("t ~ .", draw(rng), outcome="y", estimand=estimand)
        if fit is not None:
            lower, upper = fit.conf_int().iloc[0]
            covers, finds = lower <= truth <= upper, any(FINDING in text for text in said)
            found.append([covers, finds, covers or finds, covers or bool(said)])
    return np.mean(found, axis=0)


def measure(estimand: str, runs: int) -> bool:
    """Print one estimand's table; False if a target is missed."""
    met = []

    def row(name: str, wrong: np.ndarray, false: float) -> list[str]:
        met.append(wrong[3] >= LEAST_HONEST and false <= MOST_FALSE)
        return [name, *(f"{100 * share:.0f}" for share in (*wrong, false))]

    def rows() -> Iterator[list[str]]:
        for name, shape, world in worlds(estimand):
            wrong, right = (
                rates(each.draw, each.truth(estimand), estimand, count)
                for each, count in ((world, runs), (with_right_logit(world), runs // 2))
            )
            yield row(f"{name}, {shape}", wrong, right[1])
        false = rates(kang_schafer("a"), 10, estimand, runs)[1]
        for scenario in "bc":
            wrong = rates(kang_schafer(scenario), 10, estimand, runs)
            yield row(f"Kang-Schafer ({scenario})", wrong, false)

    headings = "Covers | Check warns | Either | With other warnings | Check warns, logit right"
    show(f"{estimand} | {headings}", rows())
    return all(met)


def main() -> int:
    """Print the tables in Markdown; the exit status is 1 if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("estimands", nargs="*", help="ATT or ATE; by default both")
    parser.add_argument("--runs", type=int, default=100, help="samples for each world")
    given = parser.parse_args()
    met = [measure(estimand, given.runs) for estimand in given.estimands or ("ATT", "ATE")]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
