"""Two-regime designs unlike the paper's: other targets, changes of sign, and few clusters."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import causalcombo as cc

People = Callable[[np.random.Generator, int], pd.DataFrame]
Function = Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class Design:
    """Who is in each regime and the target, their uptake and effect, and how they are seen."""

    n: int
    people: tuple[People, People]
    uptakes: tuple[Function, Function]
    effect: Function
    target: People | None = None
    # "uptake", or treated rows with shares that are "estimated" or "exact".
    form: str = "uptake"
    cluster_shares: tuple[float, ...] = ()
    crossed_clusters: int = 0

    @cached_property
    def _everyone(self) -> pd.DataFrame:
        return (self.target or self.people[0])(np.random.default_rng(0), 2_000_000)

    @cached_property
    def late(self) -> float:
        """The mean effect on the people whose treatment is flipped, either way."""
        people = self._everyone
        flipped = np.abs(self.uptakes[0](people) - self.uptakes[1](people)) + 0 * people.x1
        return float(np.average(self.effect(people) + 0 * people.x1, weights=flipped))

    def fit(self, seed: int, **options: Any) -> Any:
        """Draw the samples, and fit them."""
        rng = np.random.default_rng(seed)
        regimes = [self._regime(rng, *own) for own in zip(self.people, self.uptakes, strict=True)]
        return cc.late_2rd(
            "y ~ x1 + x2",
            *regimes,
            treatment="d" if self.form == "uptake" else None,
            target=self.target and self.target(rng, self.n),
            cluster=["g", "h"][: 1 + bool(self.crossed_clusters)] if self.cluster_shares else None,
            progress=False,
            **options,
        )

    def _regime(self, rng: np.random.Generator, people: People, uptake: Function) -> cc.Regime:
        def draw(n: int) -> pd.DataFrame:
            frame, shocks = people(rng, n), np.zeros((n, 2))
            if self.cluster_shares:
                sizes = np.round(np.array(self.cluster_shares) * n).astype(int)
                frame["g"] = np.resize(np.repeat(np.arange(len(sizes)), sizes), n)
                shocks = rng.uniform(-1, 1, (len(sizes), 2))[frame.g] * [0.1, 0.5]
            if self.crossed_clusters:
                frame["h"] = rng.integers(self.crossed_clusters, size=n)
                shocks[:, 1] += rng.uniform(-0.5, 0.5, self.crossed_clusters)[frame.h]
            d = rng.random(n) < uptake(frame) + shocks[:, 0]
            y = frame.x1 + self.effect(frame) * d + shocks[:, 1] + rng.normal(size=n)
            return frame.assign(d=d, y=y)

        outcomes = draw(self.n).drop(columns="d")
        if self.form == "uptake":
            return cc.Regime(outcomes, uptake=draw(self.n).drop(columns="y"))
        treated = draw(3 * self.n).query("d").drop(columns=["d", "y"])
        if self.form == "exact":
            share = float(np.mean(uptake(people(np.random.default_rng(0), 200_000))))
            return cc.Regime(outcomes, treated=treated, share=share, share_n=math.inf)
        return cc.Regime(outcomes, treated=treated, share=draw(self.n).d.mean(), share_n=self.n)


def _dummies(agreement: float) -> People:
    def people(rng: np.random.Generator, n: int) -> pd.DataFrame:
        x1 = rng.integers(2, size=n)
        return pd.DataFrame({"x1": x1, "x2": np.where(rng.random(n) < agreement, x1, 1 - x1)})

    return people


def _lognormal(correlation: float = 0.0, mean: float = 0.0) -> People:
    def people(rng: np.random.Generator, n: int) -> pd.DataFrame:
        logs = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n)
        return pd.DataFrame(np.exp(0.6 * (mean + logs)), columns=["x1", "x2"])

    return people


def _minority(skewed: bool = False) -> People:
    def people(rng: np.random.Generator, n: int) -> pd.DataFrame:
        x1, x2 = 1 * (rng.random(n) < 0.2), rng.normal(size=n)
        return pd.DataFrame({"x1": x1, "x2": np.exp(x2) if skewed else x2})

    return people


def _rich(people: pd.DataFrame) -> Any:
    return expit(5 * (people.x1 - 1.65))


def _drop(size: float, group: Function = lambda f: f.x1) -> tuple[Function, Function]:
    return (lambda f: 0.5 - size * group(f)), (lambda f: 0.3)


_ASSOCIATED = Design(
    10_000,
    (_dummies(0.5),) * 2,
    (lambda f: 0.6, lambda f: 0.1),
    lambda f: 1 + 2 * f.x1 * f.x2,
    _dummies(0.8),
)
_SKEWED = Design(
    5000,
    (_lognormal(0.0, 0.2), _lognormal(-0.2, -0.1)),
    (lambda f: 0.4 + 0.3 * _rich(f), lambda f: 0.1),
    lambda f: 1 + 2 * np.log(f.x1) * np.log(f.x2),
    _lognormal(0.5),
)
TARGETS = {
    "dummies": _ASSOCIATED,
    "dummies, 1,000 rows": replace(_ASSOCIATED, n=1000),
    "dummies, treated rows": replace(_ASSOCIATED, n=4000, form="estimated"),
    "dummies, unlike regimes": replace(_ASSOCIATED, n=4000, people=(_dummies(0.6), _dummies(0.3))),
    "skewed": _SKEWED,
    "skewed, 1,500 rows": replace(_SKEWED, n=1500),
    "skewed, treated rows": replace(_SKEWED, form="estimated"),
}

_FLIPS = Design(2000, (_minority(),) * 2, _drop(0.3), lambda f: 1 + 3 * f.x1)
_RICH_FLIP = Design(4000, (_lognormal(),) * 2, _drop(0.3, _rich), lambda f: 1 + 3 * _rich(f))
SIGNS = {
    "minority": _FLIPS,
    "minority, 1,000 rows": replace(_FLIPS, n=1000),
    "minority, 5,000 rows": replace(_FLIPS, n=5000),
    "minority, treated rows": replace(_FLIPS, form="estimated"),
    "minority, skewed x2": replace(_FLIPS, people=(_minority(skewed=True),) * 2),
    "minority, half the reversal": replace(_FLIPS, uptakes=_drop(0.25)),
    "skewed tail": _RICH_FLIP,
    "skewed tail, treated rows": replace(_RICH_FLIP, form="estimated"),
    "one sign, even gap": replace(_FLIPS, uptakes=_drop(0.0)),
    "one sign, half the gap": replace(_FLIPS, uptakes=_drop(0.1)),
    "one sign, no gap": replace(_FLIPS, uptakes=_drop(0.2)),
}

_PLAIN = Design(4000, (_minority(),) * 2, (lambda f: 0.7, lambda f: 0.2), lambda f: 1 + f.x1)
SHARES = {
    "estimated": replace(_PLAIN, form="estimated"),
    "exact": replace(_PLAIN, form="exact"),
}
_UNEQUAL = np.geomspace(1, 40, 12)
CLUSTERS = {
    "8 equal": replace(_PLAIN, n=1600, cluster_shares=(1 / 8,) * 8),
    "12 unequal": replace(_PLAIN, n=1600, cluster_shares=tuple(_UNEQUAL / _UNEQUAL.sum())),
    "40 by 40": replace(_PLAIN, n=1600, cluster_shares=(1 / 40,) * 40, crossed_clusters=40),
}
