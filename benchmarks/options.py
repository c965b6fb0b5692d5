"""The coverage of `nawt`'s further options, and what ``outcome_model="auto"`` costs and gains.

python benchmarks/options.py [coverage] [auto] [--runs 300]
"""

from __future__ import annotations

import argparse
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import causalcombo as cc

ROWS, CLUSTERS = 1000, 100
SURVEY = {"weights": "w", "cluster": "g"}
KERNEL = {"method": "kernel", "estimator": "aipw"}


def draw(seed: int, clustered: bool = False) -> pd.DataFrame:
    """Four normal covariates, a right logit, and an effect of 1; `arm` has effects of 1 and 2."""
    rng, n, g = np.random.default_rng(seed), ROWS, np.arange(ROWS) % CLUSTERS

    def normal(k: int) -> np.ndarray:
        shared = 0.3 * clustered
        own = rng.normal(size=(n, k))
        return (1 - shared) ** 0.5 * own + shared**0.5 * rng.normal(size=(CLUSTERS, k))[g]

    x, noise = normal(4), normal(1)[:, 0]
    p, line = expit(x @ [0.7, -0.4, 0.2, 0.1] - 0.5), x @ [1, 0.5, 0.5, -0.5]
    t = 1 * (rng.random(n) < p)
    arm = np.argmax(x[:, :2] @ [[0, 0.6, -0.3], [0, 0.2, 0.5]] + rng.gumbel(size=(n, 3)), axis=1)
    curve = np.abs(x[:, 0]) + x[:, 0] * x[:, 1] + 2 * (x[:, 1] > 0.5)
    columns = {
        "y": t + line + noise,
        "curved": t + line + curve + noise,
        "lost": np.where(
            rng.logistic(size=n) < 1.5 + x[:, 2] * (t - 0.5), t + line + noise, np.nan
        ),
        "dosed": arm + line + noise,
        # No effect on these two, so that the truth needs no integral.
        "event": 1 * (rng.logistic(size=n) < line - 1.5),
        "visits": rng.poisson(np.exp(line / 2 + noise / 2)),
    }
    frame = pd.DataFrame(x).add_prefix("x").assign(t=t, arm=arm, p=p, g=g, **columns)
    return frame.assign(w=rng.uniform(0.5, 2, n))


CASES: dict[str, tuple[Any, dict[str, Any]]] = {
    "`kernel`": (1, {"method": "kernel"}),
    "`cb`, `penalty=1`": (1, {"method": "cb", "penalty": 1}),
    "`aipw`, logit outcome": (
        0,
        {"outcome": "event", "estimator": "aipw", "outcome_model": "logit"},
    ),
    "`wls`, Poisson outcome": (
        0,
        {"outcome": "visits", "estimator": "wls", "outcome_model": "poisson"},
    ),
    "the true scores": (1, {"propensity_model": "p"}),
    "a classifier": (1, {"propensity_model": LogisticRegression()}),
    "a classifier, `aipw`": (1, {"propensity_model": LogisticRegression(), "estimator": "aipw"}),
    "optimal `trim`, ATE": (1, {"trim": "optimal", "estimand": "ATE"}),
    "`attrition`": (1, {"outcome": "lost", "attrition": "~ x2"}),
    "three levels": ([1, 2], {"outcome": "dosed", "reference": 0}),
    "three levels, `cb`": ([1, 2], {"outcome": "dosed", "reference": 0, "method": "cb"}),
}


def measure(truth: Any, runs: int, clustered: bool = False, **options: Any) -> tuple[float, float]:
    """The RMSE and the percentage of intervals that cover, over every contrast."""
    formula = ("arm" if "reference" in options else "t") + " ~ x0 + x1 + x2 + x3"
    options = {"outcome": "y", "method": "score", **(SURVEY if clustered else {}), **options}
    found = []
    for seed in range(runs):
        fit = cc.nawt(formula, draw(seed, clustered), **options)
        lower, upper = fit.conf_int().to_numpy().T
        found.append([(fit.params.to_numpy() - truth) ** 2, (lower <= truth) & (truth <= upper)])
    square, covers = np.mean(found, axis=(0, 2))
    return square**0.5, 100 * covers


def coverage(runs: int) -> bool:
    print("\n| Option | Independent rows | Weights and clusters |\n| --- | --: | --: |")
    met = True
    for name, (truth, options) in CASES.items():
        shares = [measure(truth, runs, clustered, **options)[1] for clustered in (False, True)]
        print(f"| {name} | {shares[0]:.1f} | {shares[1]:.1f} |", flush=True)
        met &= min(shares) >= 93 or "reference" not in options
    return met


def auto(runs: int) -> bool:
    print("\n| Truth | Linear: RMSE | covers | `auto`: RMSE | covers |\n| --- |" + " --: |" * 4)
    ratios = []
    for name, outcome in (("linear", "y"), ("with a kink, a step and a product", "curved")):
        both = [
            measure(1, runs, outcome=outcome, outcome_model=m, **KERNEL) for m in ("linear", "auto")
        ]
        print(f"| {name} |", *(f"{rmse:.4f} | {covers:.0f} |" for rmse, covers in both), flush=True)
        ratios.append(both[1][0] / both[0][0])
    return ratios[0] <= 1.1


def main() -> int:
    """Print the tables in Markdown; the exit status is 1 if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = {"coverage": coverage, "auto": auto}
    parser.add_argument("parts", nargs="*", help="coverage or auto; by default both")
    parser.add_argument("--runs", type=int, default=300, help="samples for each cell")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    warnings.simplefilter("ignore", cc.CausalComboWarning)
    met = [parts[name](given.runs) for name in given.parts or parts]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
