"""Coverage and error of `sce` when the call names no model, beside ``method="paper"``.

    python benchmarks/defaults_sce.py [DESIGN ...] [--runs 1000] [--paper]
    python benchmarks/defaults_sce.py questions [--runs 500]
    python benchmarks/defaults_sce.py gain
    python benchmarks/defaults_sce.py speed [--rows 1000000]

A warning earns nothing here: the interval must cover. Times are CPU seconds.
"""

from __future__ import annotations

import argparse
import resource
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import causalcombo as cc

Generator = np.random.Generator


class Study(NamedTuple):
    """A sample, its true effect on compliers, and the call's other arguments."""

    terms: str
    data: pd.DataFrame
    truth: float
    options: dict[str, Any] | None = None

    def fit(self, **more: Any) -> Any:
        return cc.sce(f"y ~ {self.terms} + [d ~ z]", self.data, **self.options or {}, **more)


DESIGNS: dict[str, Callable[[Generator], Study]] = {}


def design(function: Callable[[Generator], Study]) -> Callable[[Generator], Study]:
    DESIGNS[function.__name__] = function
    return function


def coin(rng: Generator, chance: Any, n: int | None = None) -> Any:
    return 1 * (rng.random(n or len(chance)) < chance)


def frame(**columns: Any) -> pd.DataFrame:
    return pd.DataFrame(columns)


@design
def lost_in_a_trial(rng: Generator, n: int = 3000) -> Study:
    """Those who gain least answer least."""
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    d = z * coin(rng, 0.7, n)
    y = np.where(coin(rng, expit(1.5 + x)), x + d * (1 + x) + rng.normal(size=n), np.nan)
    return Study("x", frame(x=x, z=z, d=d, y=y), 1)


@design
def offers_by_site(rng: Generator, n: int = 4000) -> Study:
    """Half the sites offer it to nine in ten, and gain more."""
    x, site = rng.normal(size=n), rng.integers(6, size=n)
    z = coin(rng, np.where(site > 2, 0.9, 0.5))
    d = z * coin(rng, 0.6, n)
    y = x + d * (1 + (site > 2)) + rng.normal(size=n)
    return Study("x + C(site)", frame(x=x, site=site, z=z, d=d, y=y), 1.5)


def bent(rng: Generator, bend: float, n: int = 2000) -> Study:
    """Assignment and the outcome both follow the covariate's distance from zero."""
    x = rng.normal(size=n)
    z = coin(rng, expit(bend * (np.abs(x) - 0.8)))
    d = z * coin(rng, 0.6, n)
    return Study("x", frame(x=x, z=z, d=d, y=d + 2 * np.abs(x) + rng.normal(size=n)), 1)


def selected(rng: Generator, gap: float, n: int = 2000) -> Study:
    """Strong selection, with a first-stage F near 12 or 36."""
    x, u, z = rng.normal(size=n), rng.random(n), rng.integers(2, size=n)
    d = 1 * (u < 0.35 + gap * z)
    return Study("x", frame(x=x, z=z, d=d, y=x + d + 9 * u + rng.normal(size=n)), 1)


DESIGNS["confounded_instrument"] = partial(bent, bend=1.0)
DESIGNS["faintly_confounded"] = partial(bent, bend=0.2)
DESIGNS |= {"weak": partial(selected, gap=0.075), "middling": partial(selected, gap=0.13)}


@design
def determined_instrument(rng: Generator, n: int = 4000) -> Study:
    """The instrument is one group in one period."""
    a, b, u = rng.integers(2, size=n), rng.integers(2, size=n), rng.random(n)
    d = 1 * (u < 0.2 + 0.4 * a * b)
    return Study("a + b", frame(a=a, b=b, z=a * b, d=d, y=a + b + d - u + rng.normal(size=n)), 1)


@design
def compliers_differ(rng: Generator, n: int = 2000) -> Study:
    """The precise candidates are off by between two and three errors."""
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    complier = coin(rng, expit(x - 1.2))
    y = x + z * complier + 0.5 * complier + rng.normal(size=n)
    return Study("x", frame(x=x, z=z, d=z * complier, y=y), 1)


@design
def uneven_clusters(rng: Generator) -> Study:
    """Twelve villages of 20 to 400 people are assigned whole."""
    village = np.repeat(np.arange(12), [400, 200, 60, 40, 30, 20] * 2)
    z = 1 * (village < 6)
    d = z * coin(rng, 0.7, len(z))
    y = d + 0.4 * rng.normal(size=12)[village] + rng.normal(size=len(z))
    return Study("1", frame(g=village, z=z, d=d, y=y), 1, {"cluster": "g"})


@design
def lost_by_a_curve(rng: Generator, n: int = 3000) -> Study:
    """Both ends answer less, above all when assigned, and they gain more."""
    (x, v), z = rng.uniform(-2, 2, (2, n)), coin(rng, 0.5, n)
    d, y = z * coin(rng, 0.7, n), np.abs(x) + v + rng.normal(size=n)
    seen = coin(rng, expit(2.5 - (1 + 0.5 * z) * np.abs(x)))
    return Study("x + v", frame(x=x, v=v, z=z, d=d, y=np.where(seen, y + d * np.abs(x), np.nan)), 1)


@design
def sites(rng: Generator, n: int = 3000) -> Study:
    """Twelve sites offer it to 15% to 85%, a thirteenth to all, and the effect follows the rate."""
    x, site = rng.normal(size=n), rng.integers(13, size=n)
    rate = np.r_[np.linspace(0.15, 0.85, 12), 1.0][site]
    z = coin(rng, rate)
    d = 1 * (rng.random(n) < 0.1 + 0.5 * z)
    y = x + rate + d * 2 * (rate > 0.7) + rng.normal(size=n)
    return Study("x + C(site)", frame(x=x, site=site, z=z, d=d, y=y), 0.5)


@design
def hidden_product(rng: Generator, n: int = 2000) -> Study:
    """Assignment and the outcome both follow a product and a step, among five covariates."""
    x = rng.normal(size=(5, n))
    shape = np.tanh(x[0] * x[1]) + (x[2] > 0.5)
    z, u = coin(rng, expit(0.8 * shape - 0.3)), rng.random(n)
    d = 1 * (u < 0.15 + 0.5 * z)
    y = 1.5 * shape + x[3] + d * (1 + 0.5 * x[4]) + u + rng.normal(size=n)
    return Study("a + b + c + e + f", frame(**dict(zip("abcef", x, strict=True)), z=z, d=d, y=y), 1)


@design
def bent_uptake(rng: Generator, n: int = 2000) -> Study:
    """Assignment faintly follows what makes always-takers, and the effect is large."""
    x, u = rng.normal(size=n), rng.random(n)
    z = coin(rng, expit(0.2 * (np.abs(x) - 0.8)))
    d = 1 * (u < 0.6 * (np.abs(x) > 0.8) + 0.35 * z)
    return Study("x", frame(x=x, z=z, d=d, y=x + 4 * d + rng.normal(size=n)), 4)


@design
def skewed_income(rng: Generator, n: int = 2000) -> Study:
    """Eligibility levels off with a skewed income, which also spreads the outcome."""
    income, age = rng.lognormal(0, 0.7, n), rng.integers(25, 65, n)
    z = coin(rng, 0.1 + 0.6 * income / (1 + income))
    d = z * coin(rng, 0.7, n)
    y = income**1.5 + (age / 40) ** 2 + d + np.sqrt(income) * rng.standard_t(5, n)
    return Study("income + age", frame(income=income, age=age, z=z, d=d, y=y), 1)


@design
def cutoff(rng: Generator, n: int = 2000) -> Study:
    """A fuzzy regression discontinuity."""
    x, u = rng.uniform(-1, 1, n), rng.random(n)
    d = 1 * (u < 0.2 + 0.5 * (x > 0))
    return Study("x", frame(x=x, z=1 * (x > 0), d=d, y=2 * x + d - u + rng.normal(size=n)), 1)


@design
def same_sex(rng: Generator, n: int = 4000) -> Study:
    """The instrument is whether two covariates agree."""
    (a, b), x, u = rng.integers(2, size=(2, n)), rng.normal(size=n), rng.random(n)
    d = 1 * (u < 0.3 + 0.3 * (a == b))
    y = a + x + d - u + rng.normal(size=n)
    return Study("a + b + x", frame(a=a, b=b, x=x, z=1 * (a == b), d=d, y=y), 1)


def selection(rng: Generator, gap: float, n: int = 1000) -> Study:
    """Uptake rises by `gap`, and those who take it differ greatly."""
    x, u, z = rng.normal(size=n), rng.random(n), coin(rng, 0.3, n)
    d = 1 * (u < 0.3 + gap * z)
    return Study("x", frame(x=x, z=z, d=d, y=5 + x + d + 6 * u + rng.normal(size=n)), 1)


DESIGNS |= {f"f_of_{f}": partial(selection, gap=0.0325 * f**0.5) for f in (1, 5, 20)}


@design
def forty_rows(rng: Generator, n: int = 40) -> Study:
    x, z = rng.normal(size=(3, n)), rng.permutation(np.arange(n) % 2)
    d = z * coin(rng, 0.75, n)
    y = x[0] + x[1] ** 2 + d + rng.normal(size=n)
    return Study("a + b + c", frame(a=x[0], b=x[1], c=x[2], z=z, d=d, y=y), 1)


@design
def villages(rng: Generator, count: int = 16) -> Study:
    """Sixteen villages of 10 to 80 people are assigned whole, and have a covariate of their own."""
    village = np.repeat(np.arange(count), rng.integers(10, 81, count))
    z, x = rng.permutation(np.arange(count) % 2)[village], rng.normal(size=len(village))
    v, noise = rng.normal(size=(2, count))[:, village]
    d = z * coin(rng, 0.7, len(z))
    y = x**2 + 0.5 * v + d + 0.4 * noise + rng.normal(size=len(z))
    return Study("x + v", frame(x=x, v=v, g=village, z=z, d=d, y=y), 1, {"cluster": "g"})


@design
def rare_event(rng: Generator, n: int = 3000) -> Study:
    """A 0/1 outcome with a risk near 4%, under sampling weights."""
    x, z = rng.normal(size=n), coin(rng, 0.5, n)
    d = z * coin(rng, 0.6, n)
    y = coin(rng, 0.01 + 0.1 * expit(2 * x - 2) + 0.02 * d)
    data = frame(x=x, z=z, d=d, y=y, w=rng.uniform(0.3, 2, n))
    return Study("x", data, 0.02, {"weights": "w"})


def covers(answer: Any, truth: Any) -> Any:
    lower, upper = answer.conf_int().iloc[0]
    return lower <= truth <= upper


def coverage(name: str, runs: int, **options: Any) -> dict[str, float]:
    rng, rows = np.random.default_rng(0), []
    for _ in range(runs):
        study = DESIGNS[name](rng)
        fit = study.fit(**options)
        error, width = fit.effect - study.truth, np.diff(fit.conf_int().iloc[0])[0]
        rows.append([covers(fit, study.truth), error, width])
    held, errors, widths = np.array(rows, float).T
    found = {"covers": 100 * held.mean(), "median error": np.median(errors)}
    return found | {"rmse": np.sqrt(np.mean(errors**2)), "width": np.median(widths)}


def questions(runs: int) -> pd.DataFrame:
    """Coverage of the answers that are ratios, under a first-stage F near 5."""
    rng, gap, rows = np.random.default_rng(0), 0.0325 * 5**0.5, []
    # The compliers' untreated outcome is near enough normal, since they are a narrow band of u.
    mean, sd = 5 + 6 * (0.3 + gap / 2), np.sqrt(2 + (6 * gap) ** 2 / 12)
    for _ in range(runs):
        study, other = (selection(rng, gap) for _ in range(2))
        both = pd.concat([study.data.assign(g=0), other.data.assign(g=1)], ignore_index=True)
        gaps = rng.random(len(study.data)) < 0.2
        x = study.data.x
        # Given the outcome, the covariate is normal but for the uptake's uniform, which is noise.
        left = study.data.y - study.data.d - 8
        draws = (left / 5 + 0.8**0.5 * rng.normal(size=len(x)) for _ in range(3))
        sets = [study._replace(data=study.data.assign(x=x.mask(gaps, draw))) for draw in draws]
        for method in ("auto", "paper"):
            options = {"method": method, "candidates": "tsls", "outcome_model": "linear"}
            fit, groups = study.fit(**options), study._replace(data=both).fit(by="g", **options)
            lower, upper = fit.means_table.loc["control", ["lower", "upper"]]
            held = {
                "control mean": lower <= mean <= upper,
                "distribution": covers(fit.distribution(mean + 0.5), 1 - 2 * ndtr(0.5 / sd)),
                "quantile": covers(fit.quantiles(0.5), 1),
                "one group of by=": covers(groups, 1),
                "groups are equal": groups.equality.pvalue > 0.05,
                "pool": covers(cc.pool([each.fit(**options) for each in sets]), 1),
            }
            if fit.means.min() > 0:
                held["ratio"] = covers(fit.ratio(), 1 + 1 / mean)
            rows.append({"method": method, **held})
    return 100 * pd.DataFrame(rows).set_index("method").astype(float).groupby(level=0).mean().T


def projections(runs: int) -> pd.DataFrame:
    """The worse coverage of two coefficients, where selection is strong and varies with a term."""
    rng, found, n = np.random.default_rng(0), {}, 1000
    for term, gap in product(("group", "line", "skewed"), (0.04, 0.1, 0.4)):
        held = []
        for _ in range(runs):
            x = rng.integers(2, size=n) if term == "group" else rng.normal(size=n)
            x = np.exp(x) if term == "skewed" else x
            gaps = {"group": np.where(x, gap, 0.4), "line": gap, "skewed": gap * (x < 1.5)}[term]
            z, u = rng.integers(2, size=n), rng.random(n)
            d = 1 * (u < 0.3 + z * gaps)
            y = d * (1 + x) + 3 * (u < 0.3) * (x + 0.5) + 0.5 * rng.normal(size=n)
            with suppress(cc.EstimationError):
                fit = cc.sce("y ~ x + [d ~ z]", frame(x=x, z=z, d=d, y=y)).projection("~ x")
                lower, upper = fit.conf_int().to_numpy().T
                held.append([(lower <= 1) & (upper >= 1), abs(fit.params - 1) <= 1.96 * fit.bse])
        found[term, gap] = len(held), *100 * np.mean(held, axis=0).min(axis=1)
    return pd.DataFrame(found, ["fits", "covers", "by the delta method"]).T


def gain(runs: int) -> pd.DataFrame:
    """The mean squared error over the anchor's, where every candidate is unbiased."""
    found = {}
    for mechanism, n in (("ding-lu", 200), ("ding-lu", 1000), ("two-sided", 1000)):
        errors = []
        for seed in range(runs):
            data = cc.datasets.simulate_noncompliance(n, mechanism, seed=seed)
            fit = cc.sce("y ~ x1 + x2 + x3 + x4 + [d ~ z]", data)
            each = fit.effect, fit.candidates.estimate["tsls"]
            errors.append(np.subtract(each, data.attrs["effect"]) ** 2)
        own, anchor = np.array(errors).T
        ratio = own.mean() / anchor.mean()
        found[mechanism, n] = ratio, (own - ratio * anchor).std() / anchor.mean() / runs**0.5
    return pd.DataFrame(found, ["MSE ratio", "its error"]).T


def seconds(job: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def iivm(data: pd.DataFrame, roles: list[str], covariates: list[str]) -> None:
    from doubleml import DoubleMLData, DoubleMLIIVM
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    columns = DoubleMLData(data, roles[0], roles[1], covariates, roles[2])
    learners = HistGradientBoostingRegressor(), *[HistGradientBoostingClassifier()] * 2
    DoubleMLIIVM(columns, *learners).fit()


def large(n: int, confounded: bool) -> pd.DataFrame:
    """Six covariates, with a kink, a step and a product."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, n))
    shape = np.abs(x[0]) + (x[1] > 0.5) + np.tanh(x[2] * x[3])
    z = coin(rng, expit(0.5 * (shape - 1) * confounded))
    d = 1 * (rng.random(n) < 0.1 + 0.5 * z)
    y = shape + x[4] + d + rng.normal(size=n)
    return frame(**{f"x{j}": column for j, column in enumerate(x)}, z=z, d=d, y=y)


def speed(rows: int) -> pd.DataFrame:
    """The default beside DoubleML's IIVM. Memory is the process's peak before DoubleML runs."""
    own = "black hispanic hsorged married wkless13 age2225 age2629 age3035 age3644 age4554 sex"
    jobs = {"JTPA": (cc.datasets.load_jtpa(), ["earnings", "training", "assignmt"], own.split())}
    for kind in ("randomised", "confounded"):
        names = [f"x{j}" for j in range(6)]
        jobs[f"{rows:,} rows, {kind}"] = large(rows, kind == "confounded"), list("ydz"), names
    found = {}
    for name, (data, (y, d, z), covariates) in jobs.items():
        fit = partial(cc.sce, f"{y} ~ {' + '.join(covariates)} + [{d} ~ {z}]", data)
        found[name] = {"sce": seconds(fit, 5 if len(data) < 10**5 else 1)}
        found[name]["peak MB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    for name, job in jobs.items():
        found[name]["IIVM"] = seconds(partial(iivm, *job), 2 if len(job[0]) < 10**5 else 1)
    return pd.DataFrame(found).T.eval("ratio = sce / IIVM")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--paper", action="store_true", help="fit method='paper' instead")
    given = parser.parse_args()
    warnings.simplefilter("ignore", cc.CausalComboWarning)
    others = {"questions": questions, "projections": projections, "gain": gain}
    others["speed"] = lambda _: speed(given.rows)
    for part in given.parts:
        if part in others:
            print(others[part](given.runs).round(3).to_string(), flush=True)
        else:
            found = coverage(part, given.runs, **{"method": "paper"} if given.paper else {})
            print(f"{part:22}", *(f"{k} {v:.3f} " for k, v in found.items()), flush=True)


if __name__ == "__main__":
    main()
