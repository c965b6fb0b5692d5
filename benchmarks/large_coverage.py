"""Coverage of the defaults on `Large` data, with their width beside that of the fit in memory.

python benchmarks/large_coverage.py [design ...] [--runs 200] [--sample 2000] [--times 20 100]
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import causalcombo as cc

TERMS = "x1 + x2 + x3 + x4 + x5 + x6"
#: Gives a fit of so many rows from a seed, after wrapping each frame. The true effect is 1.
Design = Callable[[int, int, Callable[[pd.DataFrame], Any]], Any]


def covariates(n: int, rng: np.random.Generator) -> np.ndarray:
    """Four normal ones, a skewed one and a uniform one."""
    x = rng.normal(size=(6, n))
    x[4], x[5] = np.exp(x[4] / 2), rng.uniform(-1, 1, n)
    return x


def kinked(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log odds and the untreated mean, which share a kink, a step and a product."""
    kink, step = np.maximum(x[1], 0), x[2] > 0.4
    odds = 0.5 * x[0] + 0.6 * kink + 0.8 * step + 0.4 * x[0] * x[3].clip(-2, 2) - 0.3 * x[4] - 0.4
    return odds, x[0] + kink + step + 0.5 * x[0] * x[3] + 0.5 * x[4] + x[5] * (x[1] > 0)


def oblique(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A step across two covariates, a corner of three and a wave, which no term spans."""
    step, corner = x[0] + x[1] > 0.5, (x[2] > 0) & (x[3] > 0) & (x[5] < 0.5)
    wave = np.sin(2 * x[3] * x[4])
    return step + 0.8 * corner + 0.4 * wave - 1, 1.5 * step + corner + 0.7 * wave + 0.5 * x[4]


def frame(x: np.ndarray, **more: Any) -> pd.DataFrame:
    return pd.DataFrame({**{f"x{j + 1}": own for j, own in enumerate(x)}, **more})


def observational(n: int, seed: int, shape: Any = kinked, slope: float = 0.5) -> pd.DataFrame:
    """The average effect is 1."""
    x = covariates(n, rng := np.random.default_rng(seed))
    odds, mean = shape(x)
    t = 1 * (rng.logistic(size=n) < odds)
    return frame(x, t=t, y=mean + t * (1 + slope * x[5]) + rng.normal(size=n))


def kinks(n: int, seed: int, wrap: Any) -> Any:
    return cc.nawt(f"t ~ {TERMS}", wrap(observational(n, seed)), outcome="y", estimand="ATE")


def corners(n: int, seed: int, wrap: Any) -> Any:
    return cc.nawt(f"t ~ {TERMS}", wrap(observational(n, seed, oblique, 0.0)), outcome="y")


def clusters(n: int, seed: int, wrap: Any) -> Any:
    """Sixty clusters are treated whole, by two covariates of their own, and share their noise."""
    x, member = covariates(n, rng := np.random.default_rng(seed)), rng.integers(60, size=n)
    own, noise = rng.normal(size=(2, 60)), 0.3 * rng.normal(size=60)
    x[:2], t = own[:, member], (rng.logistic(size=60) < 0.6 * own[0])[member]
    data = frame(x, t=t, y=kinked(x)[1] + t + noise[member] + rng.normal(size=n), member=member)
    return cc.nawt(f"t ~ {TERMS}", wrap(data), outcome="y", estimand="ATE", cluster="member")


def _offered(n: int, seed: int) -> pd.DataFrame:
    x = covariates(n, rng := np.random.default_rng(seed))
    (odds, mean), trait = kinked(x), rng.normal(size=n)
    z = rng.logistic(size=n) < odds
    d = 1 * (trait + 0.5 * (x[2] > 0.4) + 1.6 * z > 1.2)
    return frame(x, z=z, d=d, y=mean + d + 0.6 * trait + 0.8 * rng.normal(size=n))


def instrument(n: int, seed: int, wrap: Any) -> Any:
    return cc.sce(f"y ~ {TERMS} + [d ~ z]", wrap(_offered(n, seed)))


def regimes(n: int, seed: int, wrap: Any) -> Any:
    """The instrument's arms as regimes, each with `n` outcomes and as many others' uptake."""
    outcomes, uptake = _offered(2 * n, 2 * seed), _offered(2 * n, 2 * seed + 1)
    both = [
        cc.Regime(wrap(outcomes[outcomes.z == z]), uptake=wrap(uptake[uptake.z == z]))
        for z in (True, False)
    ]
    return cc.late_2rd(f"y ~ {TERMS}", *both, treatment="d")


def shares(n: int, seed: int, wrap: Any) -> Any:
    """The same with samples of the treated, and their shares."""
    outcomes, uptake, both = _offered(2 * n, 2 * seed), _offered(2 * n, 2 * seed + 1), []
    for z in (True, False):
        own = uptake[uptake.z == z]
        known = {"treated": wrap(own[own.d == 1]), "share": own.d.mean(), "share_n": len(own)}
        both.append(cc.Regime(wrap(outcomes[outcomes.z == z]), **known))
    return cc.late_2rd(f"y ~ {TERMS}", *both)


DESIGNS: dict[str, Design] = {
    own.__name__: own for own in (kinks, corners, clusters, instrument, regimes, shares)
}


def width(fit: Any) -> float:
    return float(np.ptp(fit.conf_int().iloc[0]))


def line(name: str, sample: int, times: int, runs: int, beside: int) -> tuple[str, float]:
    """A row of the table, and its coverage. The first few runs are fitted in memory too."""
    found, n = [], sample * times
    for seed in range(1000 * times, 1000 * times + runs):
        fit = DESIGNS[name](n, seed, lambda rows: cc.Large(rows, sample))
        low, high = fit.conf_int().iloc[0]
        found.append((fit.effect - 1, low <= 1 <= high, high - low, (fit.allowance / fit.se) ** 2))
    errors, covered, widths, allowed = np.transpose(found)
    theirs = [width(DESIGNS[name](n, seed, lambda rows: rows)) for seed in range(beside)]
    ratio = f"{np.median(widths) / np.median(theirs):.2f}" if theirs else ""
    cells = (
        f"{errors.mean():.4f} | {errors.std():.4f} | {covered.mean():.1%} | {allowed.mean():.0%}"
    )
    return (
        f"| {name} | {n:,} | {runs} | {cells} | {np.median(widths):.4f} | {ratio} |",
        covered.mean(),
    )


def main() -> int:
    """Print the table in Markdown; the exit status is 1 if any design covers under 93%."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help=", ".join(DESIGNS))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--sample", type=int, default=2000)
    parser.add_argument("--times", type=int, nargs="+", default=[20, 100])
    parser.add_argument("--beside", type=int, default=3, help="fits in memory, for their width")
    options, missed = parser.parse_args(), False
    warnings.simplefilter("ignore", cc.CausalComboWarning)
    print("| Design | Rows | Runs | Bias | SD | Covers | Allowance | Width | Over in memory |")
    print("| --- |" + " --: |" * 8)
    for name in options.designs:
        for times in options.times:
            text, covered = line(name, options.sample, times, options.runs, options.beside)
            print(text, flush=True)
            missed |= covered < 0.93
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
