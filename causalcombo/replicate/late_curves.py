"""The default curve on shapes unlike the paper's, and the answers about who gains."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import causalcombo as cc
from causalcombo.replicate.study import Options, Record, Report, simulate

_COVARIATES: dict[str, Callable[[np.random.Generator, int], Any]] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "income": lambda rng, n: rng.lognormal(size=n),
    "age": lambda rng, n: rng.integers(18, 80, n),
    "dummy": lambda rng, n: 1 * (rng.random(n) < 0.3),
}


@dataclass(frozen=True)
class Shape:
    """An effect, the kinds of its covariates, and how the samples are drawn."""

    effect: Callable[[pd.DataFrame], Any] = lambda f: 1.0 + 0 * f.x1
    covariates: tuple[str, ...] = ("normal", "normal")
    uptakes: tuple[float, float] = (0.7, 0.1)
    skewed: bool = False
    clusters: int = 0

    def people(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        """Draw covariates."""
        kinds = enumerate(self.covariates, 1)
        return pd.DataFrame({f"x{j}": _COVARIATES[kind](rng, n) for j, kind in kinds})

    def fit(self, rng: np.random.Generator, n: int, **options: Any) -> Any:
        """Draw an outcome sample and an uptake sample of `n` rows in each regime, and fit them."""

        def draw(uptake: float) -> pd.DataFrame:
            frame, noise = self.people(rng, n), rng.normal(size=n)
            frame["d"] = rng.random(n) < uptake
            if self.skewed:
                noise = np.exp(noise) * (0.5 + frame.x1.rank(pct=True))
            if self.clusters:
                frame["g"] = rng.integers(self.clusters, size=n)
                noise += 0.3 * rng.normal(size=self.clusters)[frame.g] * (1 + frame.x2)
            return frame.assign(y=0.5 * frame.get("x2", 0) + self.effect(frame) * frame.d + noise)

        regimes = [cc.Regime(draw(uptake), uptake=draw(uptake)) for uptake in self.uptakes]
        formula = "y ~ " + " + ".join(f"x{j + 1}" for j in range(len(self.covariates)))
        cluster = "g" if self.clusters else None
        return cc.late_2rd(
            formula, *regimes, treatment="d", cluster=cluster, progress=False, **options
        )


SHAPES = {
    "constant": Shape(),
    "log income": Shape(lambda f: 1 + 0.5 * np.log(f.x1), ("income", "normal")),
    "bump in age": Shape(lambda f: 1 + np.exp(-(((f.x1 - 45) / 8) ** 2)), ("age", "normal")),
    "sine in one of five": Shape(lambda f: 1 + 0.5 * np.sin(2 * f.x1), ("normal",) * 5),
    "interaction": Shape(lambda f: 1 + 0.5 * f.x1 * f.x2),
    "step": Shape(lambda f: 1.0 + (f.x1 > 0)),
}
_SIZES = {20_000: 4, 200_000: 1}  # and how many fits a run makes of each


def score(fit: Any, test: pd.DataFrame) -> dict[str, float]:
    """Compare a curve with the true ``effect`` of the test points."""
    curve = fit.predict(test)
    errors, supported = (curve.effect - test.effect) ** 2, curve.supported
    covered = test.effect.between(curve.lower, curve.upper)
    return {
        "mse": errors.mean(),
        "supported": supported.mean(),
        "band": covered[supported].mean(),
        "half_width": (curve.upper - curve.effect)[supported].median(),
        "supported_rmse": errors[supported].mean() ** 0.5,
    }


def _shape_run(cell: Record, seed: int) -> list[Record]:
    shape, rng = SHAPES[cell["shape"]], np.random.default_rng(seed)
    test = shape.people(rng, 2000).assign(effect=shape.effect)
    sizes = [n for n, count in _SIZES.items() for _ in range(count)]
    return [{"n": n, **score(shape.fit(rng, n), test)} for n in sizes]


def shapes_part(options: Options, report: Report) -> None:
    """Measure how the curve's error falls with the number of rows, and what its bands cover."""
    cells = [{"shape": name} for name in SHAPES]
    runs = simulate(_shape_run, cells, 10, options, description="Shapes", chunk=1)
    groups = runs.groupby(["shape", "n"], sort=False)
    table = pd.DataFrame({"fits": groups.size(), "RMSE": groups.supported_rmse.mean()})
    table["MC error"], table["band covers"] = groups.supported_rmse.sem(), groups.band.mean()
    table["half-width"] = groups.half_width.mean()
    title = "The default curve at the supported points, by rows a sample"
    fits = " and ".join(f"{count} with {n:,} rows" for n, count in _SIZES.items())
    notes = [f"Runs a shape: {runs.run.max() + 1:,}. The fits in each run are {fits}."]
    digits = dict.fromkeys(table.columns[1:], 3)
    report.add_table("shapes", table, title, digits=digits, notes=notes)


_ROWS = 2000
_SKEWED = Shape(covariates=("income", "normal", "dummy"), skewed=True)

# Each with its options. The linear basis is the quicker, and the test is the same with either.
_SETTINGS: dict[str, tuple[Shape, dict[str, Any]]] = {
    "constant": (Shape(), {}),
    "skewed": (_SKEWED, {}),
    "40 clusters": (Shape(clusters=40), {}),
    "linear": (Shape(lambda f: 1 + 0.5 * f.x1, ("normal",)), {}),
    # The gap's error is 0.0153, so that its F is 3.
    "weak gap": (Shape(uptakes=(0.3865, 0.36)), {}),
    "kernel, constant": (Shape(), {"basis": "kernel"}),
    "kernel, bump": (SHAPES["bump in age"], {"basis": "kernel"}),
    "bootstrap": (Shape(), {"cov_type": "bootstrap"}),
}


def _answers_run(cell: Record, seed: int) -> Record:
    (shape, options), rng = _SETTINGS[cell["setting"]], np.random.default_rng(seed)
    fit = shape.fit(rng, _ROWS, **{"basis": "linear", "n_centres": 20} | options)
    test = shape.people(rng, 40).assign(effect=shape.effect)
    late = shape.effect(shape.people(np.random.default_rng(0), 50_000)).mean()
    pieces, (lower, upper) = fit.anderson_rubin(), fit.conf_int().iloc[0]
    found = {"LATE": lower <= late <= upper}
    found["weak-gap set"] = ((pieces.lower <= late) & (late <= pieces.upper)).any()
    if cell["setting"] != "weak gap":
        band = fit.predict(test, simultaneous=True)
        found["whole band"] = test.effect.between(band.lower, band.upper).all()
        named = shape.people(rng, 2000).query("x1 > x1.median()")
        mean = fit.mean_effect(named)
        found["mean"] = mean.lower <= shape.effect(named).mean() <= mean.upper
    found["test rejects"] = fit.heterogeneity.pvalue < 0.05
    # A group's true effect is known if it is constant, or if the ranking is sure to be by x1.
    truth = {"linear": 1 + 0.5 * np.array([-1.2711, -0.3247, 0.3247, 1.2711])}
    if np.ptp(test.effect) == 0 or cell["setting"] in truth:
        groups, own = fit.ranked_groups(), truth.get(cell["setting"], 1.0)
        covered = (groups.lower <= own) & (own <= groups.upper)
        found |= {"groups": covered.mean(), "top group": covered.iloc[-1]}
    return {name: float(value) for name, value in found.items()}


def answers_part(settings: list[str], name: str, options: Options, report: Report) -> None:
    """Measure the coverage of each answer, and how often the test rejects."""
    cells = [{"setting": setting} for setting in settings]
    runs = simulate(_answers_run, cells, 500, options, description="Answers", chunk=10)
    groups = runs.drop(columns=["run", "failure"]).groupby("setting", sort=False)
    table = groups.mean()
    table.insert(0, "runs", groups.LATE.count())
    title = f"Coverage of 95% intervals, and rejections at 5%, with {_ROWS:,} rows a sample"
    report.add_table(name, table, title, digits=dict.fromkeys(table.columns[1:], 3))


ANSWERS = {
    "answers-linear": list(_SETTINGS)[:5],
    "answers-kernel": list(_SETTINGS)[5:7],
    "answers-bootstrap": ["bootstrap"],
}
