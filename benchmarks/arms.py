"""Coverage with three arms in blocks, and for several outcomes: ``python benchmarks/arms.py N``."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import causalcombo as cc

Trial = tuple[Any, Any]


def _outcomes(rng: np.random.Generator, data: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
    """Skewed noise, and effects that vary with the site and with a covariate."""
    level, gain = rng.normal(size=(2, data.site.max() + 1))[:, data.site]
    x, effect = rng.normal(size=len(data)), 1 + gain / 2
    noise = rng.exponential(size=len(data)) * (1 + data.arm / 2)
    y = 2 * level + x + np.abs(x) + data.arm * (effect + x / 4) + noise - data.arm / 2
    return data.assign(x=x, y=y), np.array([1, 2]) * effect.mean()


def _fit(formula: str, data: pd.DataFrame, **options: Any) -> Any:
    return cc.nawt(formula, data, outcome="y", reference=0, blocks="site", **options)


def sites(rng: np.random.Generator, lost: bool = False) -> Trial:
    """Twelve sites of 60 people, with their own shares in each arm."""
    sizes = 5 + np.array([rng.multinomial(45, rng.dirichlet([2, 2, 2])) for _ in range(12)])
    arms = np.concatenate([np.repeat(range(3), own) for own in sizes])
    data, truth = _outcomes(rng, pd.DataFrame({"site": np.arange(720) // 60, "arm": arms}))
    gaps = rng.logistic(size=720) > 2 - data.x * (data.arm == 1)
    return _fit("arm ~ x", data.assign(y=data.y.mask(gaps & lost))), truth


def triplets(rng: np.random.Generator) -> Trial:
    data = pd.DataFrame({"site": np.arange(120) // 3, "arm": np.arange(120) % 3})
    data, truth = _outcomes(rng, data)
    return _fit("arm ~ 1", data), truth


def classes(rng: np.random.Generator) -> Trial:
    """Thirty schools of three to six classes, which are assigned whole and share some noise."""
    rooms = [(site, j % 3) for site in range(30) for j in range(rng.integers(3, 7))]
    data = pd.DataFrame(rooms, columns=["site", "arm"]).rename_axis("room").reset_index()
    data, truth = _outcomes(rng, data.loc[data.index.repeat(15)].reset_index(drop=True))
    data["y"] += rng.normal(size=len(rooms))[data.room]
    return _fit("arm ~ 1", data, cluster="room"), truth


def five_outcomes(rng: np.random.Generator) -> Trial:
    """Two arms and no effect. Each outcome is lost for its own fifth of 400 people."""
    y = rng.exponential(size=(400, 5)) + rng.normal(size=(400, 1))
    data = pd.DataFrame(np.where(rng.random(y.shape) < 0.2, np.nan, y)).add_prefix("y")
    fit = cc.nawt("t ~ 1", data.assign(t=rng.integers(2, size=400)), outcome=list(data))
    return fit, np.zeros(5)


DESIGNS: dict[str, Callable[[np.random.Generator], Trial]] = {
    "12 sites with unequal shares, a covariate": sites,
    "the same, with outcomes lost by the covariate": partial(sites, lost=True),
    "40 triplets": triplets,
    "classes within 30 schools": classes,
    "five outcomes, each lost in other rows": five_outcomes,
}


def main(runs: int) -> None:
    warnings.simplefilter("ignore", cc.CausalComboWarning)
    print("| Design | Each covers | All at once | Error / spread |\n| --- | --: | --: | --: |")
    for name, design in DESIGNS.items():
        records = []
        for seed in range(runs):
            fit, truth = design(np.random.default_rng(seed))
            limits = (fit.conf_int(simultaneous=together).to_numpy() for together in (False, True))
            covered = [(own[:, 0] <= truth) & (truth <= own[:, 1]) for own in limits]
            records.append([*covered, fit.bse, fit.params - truth])
        each, together, se, errors = np.array(records).transpose(1, 0, 2)
        figures = f"{100 * each.mean():.1f} | {100 * together.all(axis=1).mean():.1f}"
        print(f"| {name} | {figures} | {np.sqrt((se**2).mean() / (errors**2).mean()):.2f} |")


if __name__ == "__main__":
    main(int(sys.argv[1]))
