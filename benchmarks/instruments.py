"""Coverage and speed of `sce` with many instruments, a dose or absorbed factors.

    python benchmarks/instruments.py [DESIGN ...] [--runs 1000]
    python benchmarks/instruments.py questions [--runs 1000]
    python benchmarks/instruments.py speed [--rows 1000000]
    python benchmarks/instruments.py peers

A warning earns nothing here: the interval must cover. Times are CPU seconds.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from measure import peak_bytes
from scipy.special import ndtr

import causalcombo as cc

Generator = np.random.Generator


class Study(NamedTuple):
    """A call, and the effect that it should find."""

    formula: str
    data: pd.DataFrame
    truth: float = 1.0
    options: dict[str, Any] | None = None

    def fit(self, **more: Any) -> Any:
        return cc.sce(self.formula, self.data, **self.options or {}, **more)


def errors(rng: Generator, n: int, rho: float = 0.8) -> tuple[Any, Any]:
    u, v = rng.normal(size=(2, n))
    return rho * v + np.sqrt(1 - rho**2) * u, v


def spaced(count: int, step: int = 1) -> Any:
    """Fixed values with mean 0 and variance 1, in an order that `step` sets."""
    values = np.linspace(-1, 1, count)[np.argsort(np.sin(step * np.arange(count)), kind="stable")]
    return values / values.std()


def judges(rng: Generator, k: int, f: float, varying: bool = False, each: int = 20) -> Study:
    """`k` instruments with a mean F of `f`. Effects may vary with the judge and with the case."""
    n = max(each * (k + 1), 600)
    judge, (u, v) = rng.integers(k + 1, size=n), errors(rng, n)
    leniency = spaced(k + 1) * np.sqrt(k * (f - 1) / n)
    # What each judge's marginal cases gain differs, and averages to 1 under the judges' weights.
    gains = spaced(k + 1, 2) * leniency.std() * varying
    gains -= leniency * (gains @ leniency) / (leniency @ leniency)
    d = leniency[judge] + v
    y = d + gains[judge] + u * (1 + 0.5 * varying * np.abs(v))
    return Study("y ~ [d ~ C(judge)]", pd.DataFrame({"y": y, "d": d, "judge": judge}))


def numeric(rng: Generator, k: int, f: float, n: int = 1000, rho: float = 0.8) -> Study:
    z, (u, v) = rng.normal(size=(n, k)), errors(rng, n, rho)
    d = z.sum(axis=1) * np.sqrt((f - 1) / n) + v
    data = pd.DataFrame(z).add_prefix("z")
    return Study(f"y ~ [d ~ {' + '.join(data)}]", data.assign(d=d, y=d + u))


def courts(rng: Generator, n: int = 3000, cluster: Any = None, shocks: float = 0.0) -> Study:
    """A 0/1 treatment whose effect falls with resistance; uneven caseloads; absorbed factors.

    A shift is five cases before one judge, which may share `shocks`.
    """
    loads = np.exp(0.6 * spaced(60, 3))
    shift, loads = np.arange(n) // 5, loads / loads.sum()
    judge, year = rng.choice(60, n // 5, p=loads)[shift], rng.integers(8, size=n)
    shock, chances = rng.normal(size=n // 5)[shift], 0.5 + 0.13 * spaced(60)
    resistance = ndtr(np.sqrt(1 - shocks) * rng.normal(size=n) + np.sqrt(shocks) * shock)
    d, court = 1 * (resistance < chances[judge]), np.arange(60) % 6
    noise = rng.normal(size=n) * (loads / loads.mean())[judge] ** -0.5
    y = d * (3 - 4 * resistance) + 4 * resistance + 3 * court[judge] + year + noise
    within = chances - (np.bincount(court, loads * chances) / np.bincount(court, loads))[court]
    truth = loads @ (within * (3 * chances - 2 * chances**2)) / (loads @ within**2)
    data = {"y": y, "d": d, "judge": judge, "court": court[judge], "year": year, "shift": shift}
    formula = "y ~ [d ~ C(judge)] | court + year"
    return Study(formula, pd.DataFrame(data), truth, {"cluster": cluster})


def few_clusters(rng: Generator, n: int = 2000) -> Study:
    """Five instruments that are set for each of forty uneven clusters."""
    sizes = np.exp(0.6 * spaced(40))
    state, z = rng.choice(40, n, p=sizes / sizes.sum()), rng.normal(size=(40, 5))
    (u, v), (own_u, own_v) = errors(rng, 40), errors(rng, n)
    d = (0.5 * z.sum(axis=1) + v)[state] + own_v
    data = pd.DataFrame(z[state]).add_prefix("z")
    formula, data = f"y ~ [d ~ {' + '.join(data)}]", data.assign(d=d, y=d + u[state] + own_u)
    return Study(formula, data.assign(state=state), 1.0, {"cluster": "state"})


def small_cells(rng: Generator, n: int = 1500) -> Study:
    """Fifty judges, and an absorbed level for every three rows."""
    study, cell = judges(rng, 50, 4, True, n // 51), rng.permutation(n // 51 * 51) // 3
    data = study.data.assign(cell=cell, y=study.data.y + 10 * np.sin(cell))
    return Study("y ~ [d ~ C(judge)] | cell", data)


def bending(rng: Generator, k: int, n: int = 2000, absorbed: bool = False) -> Study:
    """The instruments and the outcome bend alike in a covariate."""
    x, w, (u, v) = *rng.normal(size=(2, n)), errors(rng, n)
    g = rng.integers(250, size=n)
    # With absorbed levels, most of the covariate lies between them.
    x = 0.4 * x + 1.3 * np.sin(g) if absorbed else x
    bend = np.abs(x) + 0.5 * x * w
    z = rng.normal(size=(n, k)) + bend[:, None] / np.sqrt(k)
    d = 0.4 * z.sum(axis=1) / np.sqrt(k) + 0.5 * x + v
    data = pd.DataFrame(z).add_prefix("z")
    formula = f"y ~ x + w + [d ~ {' + '.join(data)}]" + " | g" * absorbed
    return Study(formula, data.assign(x=x, w=w, g=g, d=d, y=d + bend + u + absorbed * np.cos(g)))


def sorted_judges(rng: Generator, n: int = 3000) -> Study:
    """Lenient judges get more of the extreme cases, which also fare differently."""
    x, (u, v) = rng.normal(size=n), errors(rng, n)
    judge = np.clip(20 + 8 * rng.normal(size=n) + 4 * (x**2 - 1), 0, 39).astype(int)
    d = judge / 25 + v
    data = pd.DataFrame({"y": d + 0.5 * x**2 + u, "d": d, "x": x, "judge": judge})
    return Study("y ~ x + [d ~ C(judge)]", data)


def schooling(rng: Generator, n: int = 2000, lift: float = 0.7, lost: bool = False) -> Study:
    """An offer adds a year for some. It is likelier at the ends of `x`, where a year pays more."""
    x, ability = rng.normal(size=(2, n))
    z = 1 * (rng.random(n) < np.where(np.abs(x) > 1, 0.75, 0.4))
    d = np.round(12 + x + ability) + z * (rng.random(n) < lift)
    y = (d - 12) * (0.5 + 0.5 * np.abs(x)) + ability + rng.normal(size=n)
    y[rng.random(n) < lost * 0.4 * (x > 0.5)] = np.nan
    data = pd.DataFrame({"y": y, "d": d, "x": x, "z": z})
    return Study("y ~ x + [d ~ z]", data, 0.5 + 0.5 * np.sqrt(2 / np.pi))


DESIGNS: dict[str, Callable[[Generator], Study]] = {
    **{
        f"{k}, F={f:g}{', varying' * varying}": partial(judges, k=k, f=f, varying=varying)
        for k in (2, 10, 200)
        for f in (1.5, 3, 10, 100)
        for varying in (False, True)
    },
    "100, F=3": partial(judges, k=100, f=3, each=50),
    "two strong": partial(numeric, k=2, f=100),
    "two fair": partial(numeric, k=2, f=30, rho=0.5),
    "30 numeric": partial(numeric, k=30, f=3, n=300),
    "courts": courts,
    "shifts": partial(courts, cluster="shift", shocks=0.5),
    "by judge": partial(courts, cluster="judge"),
    "two-way": partial(courts, cluster=["shift", "year"], shocks=0.5),
    "few clusters": few_clusters,
    "small cells": small_cells,
    "bend, 2": partial(bending, k=2),
    "bend, 10": partial(bending, k=10),
    "bend, absorbed": partial(bending, k=1, absorbed=True),
    "bend, judges": sorted_judges,
    "dose": schooling,
    "dose, weak": partial(schooling, lift=0.1),
    "dose, lost": partial(schooling, lost=True),
}


def coverage(name: str, runs: int) -> dict[str, float]:
    """The default beside TSLS as written, which is `textbook`'s. Errors and lengths are medians."""
    rows = []
    for run in range(runs):
        study = DESIGNS[name](np.random.default_rng([run, *name.encode()]))
        fit = study.fit()
        (lower, upper), (tsls, se) = fit.conf_int().iloc[0], fit.textbook.loc["TSLS"]
        off, length = abs(tsls - study.truth), (upper - lower) / (2 * 1.96 * se)
        covers = lower <= study.truth <= upper, off <= 1.96 * se, np.isfinite(length)
        rows.append([*covers, length, abs(fit.effect - study.truth), off])
    found, keys = np.array(rows), ["covers", "TSLS", "bounded", "length", "error", "TSLS's"]
    values = [*found[:, :3].mean(axis=0), *np.median(found[:, 3:], axis=0)]
    return dict(zip(keys, values, strict=True))


def questions(runs: int) -> None:
    """Coverage of the other answers, and of `late_2rd` with a dose, and the size of J."""
    rows = []
    for run in range(runs):
        rng, found = np.random.default_rng(run), {}

        def covers(fit: Any, truth: Any) -> float:
            lower, upper = fit.conf_int().to_numpy().T
            return float(np.mean((lower <= truth) & (truth <= upper)))

        def sample(z: Any, shift: float = 0.0, n: int = 2000, rng: Generator = rng) -> Any:
            """A share `z` of those with 10 or 11 years gain one, half as often if `x` is low."""
            x, base = rng.normal(size=n) + shift, rng.integers(9, 13, n)
            gain = np.isin(base, (10, 11)) * (rng.random(n) < z * np.where(x > 0, 1, 0.5))
            y = 2.0 * gain + x + rng.normal(size=n)
            return pd.DataFrame({"x": x, "high": 1 * (x > 0), "d": base + gain, "y": y})

        steps, judge = np.array([0, 0.5, 0.5]), rng.integers(20, size=2000)
        for name, z, terms in (("two arms", judge % 2, "z"), ("20 judges", judge / 19, "C(z)")):
            fit = cc.sce(f"y ~ high + [d ~ {terms}]", sample(z).assign(z=z))
            row = fit.profile().loc["high"]
            found[f"{name}, steps"] = covers(fit.response_weights(), steps)
            found[f"{name}, profile"] = abs(row.compliers - 2 / 3) < 1.96 * row.compliers_se
        found["J accepts, 100 weak"] = judges(rng, 100, 3).fit().j_test.pvalue > 0.05
        found["J accepts, 10 strong"] = judges(rng, 10, 100).fit().j_test.pvalue > 0.05
        regimes = (cc.Regime(sample(*own), uptake=sample(*own)) for own in ((1, 0.4), (0.1, 0)))
        fit = cc.late_2rd("y ~ x", *regimes, treatment="d")
        found |= {"late_2rd": covers(fit, 2), "its steps": covers(fit.response_weights(), steps)}
        rows.append(found)
    print(pd.DataFrame(rows).mean().round(3).to_string())


def panel(n: int, levels: tuple[int, ...] = (10_000, 500, 500)) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    firm, county, judge = (rng.integers(count, size=n) for count in levels)
    (x1, x2, z), (u, v) = rng.normal(size=(3, n)), errors(rng, n)
    d = 0.3 * z + 0.2 * np.sin(judge) + x1 + np.sin(firm) + v
    y, w = d + x1 + x2 + np.cos(firm) + np.cos(county) + u, rng.uniform(0.5, 2, n)
    columns = {"firm": firm, "county": county, "judge": judge, "x1": x1, "x2": x2}
    return pd.DataFrame(columns | {"z": z, "d": d, "y": y, "w": w})


def seconds(job: Callable[[], object], rounds: int = 3) -> float:
    found = []
    for _ in range(rounds):
        start = time.process_time()
        job()
        found.append(time.process_time() - start)
    return min(found)


def speed(n: int, with_dummies: int) -> None:
    """pyfixest makes dummies of the judges, so it gets only `with_dummies` rows for those."""
    import pyfixest

    one, many = (f"y ~ x1 + x2 | firm + county | d ~ {z}" for z in ("z", "C(judge)"))
    jobs = {
        "TSLS": (one, partial(cc.sce, one, candidates="tsls", cov_type="HC0"), n, 3),
        "default, judges": (many, partial(cc.sce, many), with_dummies, 1),
    }
    for name, (formula, fit, rows, rounds) in jobs.items():
        for size in sorted({n // 10, rows, n}):
            data = panel(size)
            line = (
                f"{name:16}{size:>10,} rows {(ours := seconds(partial(fit, data), rounds)):6.2f} s"
            )
            if size == rows:
                theirs = seconds(partial(pyfixest.feols, formula, data, vcov="hetero"), rounds)
                line += f", {ours / theirs:.2f} of pyfixest's {theirs:.2f} s"
            if size == n:
                line += f", {peak_bytes(partial(fit, data)) / 2**20:,.0f} MiB"
            print(line, flush=True)
    data = panel(1000, (250, 2, 2)).eval("z = 1 * (z > 0)").eval("d = 1 * (d + 2 * z > 1)")
    for terms in ("C(firm) + [d ~ z]", "[d ~ z] | firm"):
        print(f"{terms:20}{seconds(partial(cc.sce, f'y ~ x1 + x2 + {terms}', data)):6.2f} s")


def peers() -> None:
    """The largest relative gap in TSLS or its error, with weights, clusters and factors."""
    import pyfixest
    from linearmodels.iv import IV2SLS

    data, gaps = panel(3000, (60, 12, 8)), {"linearmodels": 0.0, "pyfixest": 0.0}
    data = data.join(dummies := pd.get_dummies(data.judge, "j", drop_first=True, dtype=float))
    plain = pyfixest.ssc(k_adj=False, G_adj=False)
    for z, spelt in (("z", "z"), ("z + C(judge)", " + ".join(["z", *dummies]))):
        for weights, cluster in [(None, None), ("w", None), (None, "firm"), ("w", "county")]:
            formula = f"y ~ x1 + x2 | firm + county | d ~ {z}"
            options = {"weights": weights, "cluster": cluster}
            fit = cc.sce(formula, data, candidates="tsls", cov_type="HC0", **options)
            vcov = {"CRV1": cluster} if cluster else "hetero"
            theirs = pyfixest.feols(formula, data, vcov, weights=weights, ssc=plain)
            full = f"y ~ 1 + x1 + x2 + C(firm) + C(county) + [d ~ {spelt}]"
            model = IV2SLS.from_formula(full, data, weights=data[weights] if weights else None)
            other = (
                model.fit(cov_type="clustered", clusters=data[cluster]) if cluster else model.fit()
            )
            for name, values in (
                ("pyfixest", (theirs.coef()["d"], theirs.se()["d"])),
                ("linearmodels", (other.params["d"], other.std_errors["d"])),
            ):
                gaps[name] = max(gaps[name], *np.abs(np.divide(values, (fit.effect, fit.se)) - 1))
    print(gaps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--peer-rows", type=int, default=100_000, help="pyfixest's, with judges")
    given = parser.parse_args()
    warnings.simplefilter("ignore", cc.CausalComboWarning)
    for part in given.parts:
        if part == "speed":
            speed(given.rows, given.peer_rows)
        elif part == "questions":
            questions(given.runs)
        elif part == "peers":
            peers()
        else:
            found = coverage(part, given.runs)
            print(f"{part:22}", *(f"{k} {v:.3f} " for k, v in found.items()), flush=True)


if __name__ == "__main__":
    main()
