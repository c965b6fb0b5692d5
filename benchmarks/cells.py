"""Coverage of fits on cells beside that on their rows, and what binning a covariate costs.

python benchmarks/cells.py [coverage] [binning] [--runs 400]
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from tqdm import trange

import causalcombo as cc

KEYS = ["age", "member"]
AT = pd.DataFrame({"age": [25, 35, 45], "member": [0, 1, 0]})
Tabulate = Callable[..., Any]


def effect(people: pd.DataFrame) -> pd.Series:
    return 1 + np.exp(-(((people.age - 35) / 10) ** 2)) + people.member / 2


def people(n: int, rng: np.random.Generator, offer: float = 0.5) -> pd.DataFrame:
    """A trial with a skewed outcome, in which keen people comply; `t` is taken by covariates."""
    frame = pd.DataFrame({"age": rng.integers(20, 60, n), "member": rng.binomial(1, 0.3, n)})
    keen, z = rng.normal(size=n), rng.binomial(1, offer, n)
    d = z * (rng.logistic(size=n) < 0.5 + keen - (frame.age - 40) / 20)
    t = 1 * (rng.logistic(size=n) < (frame.age - 40) / 15 + frame.member - 0.5)
    base = frame.age / 10 + keen / 2 + rng.lognormal(0.3 * frame.member, 1.0, n)
    outcomes = {"y": base + d * effect(frame), "u": base + t * effect(frame)}
    return frame.assign(z=z, d=d, t=t, **outcomes)


def fits(seed: int, tabulate: Tabulate) -> dict[str, np.ndarray]:
    """Each case's estimates and limits; `tabulate` makes cells of rows, or leaves them."""
    rng, found = np.random.default_rng(seed), {}

    def add(name: str, fit: Any) -> None:
        found[name] = np.c_[fit.effect, fit.conf_int().iloc[:1]]

    for n in (200, 5000):
        rows = people(n, rng)
        study, trial = tabulate(rows, [*KEYS, "t"], "u"), tabulate(rows, [*KEYS, "z", "d"], "y")
        call = {"formula": "t ~ age + member", "data": study, "outcome": "u", "seed": seed}
        call["method"] = "score"
        add(f"`nawt`, HC3, {n:,} people", cc.nawt(**call))
        add(f"`nawt`, bootstrap, {n:,} people", cc.nawt(**call, cov_type="bootstrap", n_boot=300))
        formula = "y ~ age + member + [d ~ z]"
        paper = {"method": "paper", "cov_type": "bootstrap", "seed": seed}
        add(f"`sce`, bootstrap, {n:,} people", cc.sce(formula, trial, **paper))
        add(f'`sce`, `bias="split"`, {n:,} people', cc.sce(formula, trial, bias="split", **paper))
    for n in (1000, 20_000):
        tills, holdout, viewers, survey = (people(n, rng, offer) for offer in (1, 0, 1, 1))
        treated = tabulate(viewers[viewers.d == 1], KEYS)
        one = cc.Regime(
            tabulate(tills, KEYS, "y"), treated=treated, share=survey.d.mean(), share_n=n
        )
        zero = cc.Regime(tabulate(holdout, KEYS, "y"))
        fit = cc.late_2rd("y ~ age + member", one, zero, seed=seed, progress=False)
        add(f"`late_2rd`, LATE, {n:,} a sample", fit)
        curve = fit.predict(AT)[["effect", "lower", "upper"]].to_numpy()
        found[f"`late_2rd`, curve, {n:,} a sample"] = curve
    return found


def coverage(runs: int) -> None:
    everyone = people(4_000_000, np.random.default_rng(2**32))
    att, cace = (effect(everyone[everyone[name] == 1]).mean() for name in "td")
    kinds: list[Tabulate] = [cc.collapse, lambda rows, *_: rows]
    found = [[fits(seed, kind) for kind in kinds] for seed in trange(runs, disable=None)]
    print("| Fit | Coverage, cells | rows | RMSE, cells / rows | Length, cells / rows |")
    print("| --- " * 5 + "|")
    for name in found[0][0]:
        truth = att if "nawt" in name else effect(AT).to_numpy() if "curve" in name else cace
        values = np.array([[own[name] for own in run] for run in found])
        estimate, lower, upper = np.moveaxis(values, -1, 0)
        covers, squares, length = (
            part.mean(axis=(0, 2))
            for part in (
                (lower <= truth) & (truth <= upper),
                (estimate - truth) ** 2,
                upper - lower,
            )
        )
        ratios = f"{np.sqrt(squares[0] / squares[1]):.2f} | {length[0] / length[1]:.2f}"
        print(f"| {name} | {covers[0]:.1%} | {covers[1]:.1%} | {ratios} |")


def binning(runs: int) -> None:
    """One normal covariate, in equal-count bands that enter as a factor. Both effects are 1."""
    n, found = 20_000, {}
    for seed in trange(runs, disable=None):
        rng = np.random.default_rng(seed)
        x, noise = rng.normal(size=(2, n))
        t, z = 1 * (rng.random(n) < expit(x)), rng.binomial(1, 0.5, n)
        rows = pd.DataFrame({"x": x, "t": t, "z": z, "d": t * z})
        rows = rows.assign(u=rows.t + x + noise, y=rows.d + x + noise)
        for bands in (1, 5, 10, 20, 100, None):
            term, study, trial = "x", rows, rows
            if bands:
                banded = rows.assign(x=pd.qcut(x, bands, labels=False))
                term = "C(x)" if bands > 1 else "1"
                study = cc.collapse(banded, ["x", "t"], "u")
                trial = cc.collapse(banded, ["x", "z", "d"], "y")
            weighted = cc.nawt(f"t ~ {term}", study, outcome="u", method="cb")
            iv = cc.sce(f"y ~ {term} + [d ~ z]", trial, candidates="tsls", cov_type="HC0")
            found.setdefault(bands, []).append(
                [
                    value
                    for fit in (weighted, iv)
                    for value in (
                        fit.effect - 1,
                        fit.se,
                        (fit.conf_int() - 1).prod(axis=1).iloc[0] < 0,
                    )
                ]
            )
    print("| Bands | `nawt`: bias | error | coverage | `sce`: bias | error | coverage |")
    print("| --- " * 7 + "|")
    for bands, values in found.items():
        both = np.mean(values, axis=0).reshape(2, 3)
        cells = " | ".join(f"{bias:z.3f} | {se:.3f} | {share:.0%}" for bias, se, share in both)
        print(f"| {bands or 'the rows'} | {cells} |")


if __name__ == "__main__":
    parts = {"coverage": coverage, "binning": binning}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=" or ".join(parts))
    parser.add_argument("--runs", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cc.CausalComboWarning)
    for part in arguments.parts or parts:
        parts[part](arguments.runs)
        print(flush=True)
