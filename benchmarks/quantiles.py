"""Coverage, width and speed of `quantiles` and `distribution`, and DoubleML's beside them.

    python benchmarks/quantiles.py [real] [worlds] [counts] [given] [peer] [speed] [--runs 400]

Every design is a population from which samples are drawn with replacement. Its clusters hold 20
people of one arm whose outcomes are alike, so clusters change the errors and not the truth.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLQTE
from measure import peak_bytes
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from studies import ATT_ONLY, World, show, studies

import causalcombo as cc

LEVELS = np.arange(1, 10) / 10
CLUSTER = 20
PENSION = ["inc", "age", "agesq", "marr", "fsize"]


@dataclass(frozen=True)
class Design:
    """People with an outcome `y` and an arm `z`, and how to fit `rows` of them.

    Without the `potential` outcomes of the target population, the truth is the fit to everyone.
    """

    name: str
    people: pd.DataFrame
    rows: int
    fit: Callable[..., Any]
    potential: tuple[Any, Any] | None = None
    given: str | None = None
    clustered: bool = False

    def samples(self, runs: int) -> Iterator[pd.DataFrame]:
        rng, people = np.random.default_rng(1), self.people
        noisy = people.y.rank(pct=True) + rng.normal(0, 0.7, len(people))
        order = np.lexsort((noisy, people.z))
        clusters = [
            own[: len(own) // CLUSTER * CLUSTER].reshape(-1, CLUSTER)
            for own in np.split(order, [int((people.z == 0).sum())])
        ]
        units = np.vstack(clusters) if self.clustered else np.arange(len(people))[:, None]
        for _ in range(runs):
            rows = units[rng.integers(len(units), size=self.rows // units.shape[1])].ravel()
            yield people.iloc[rows].reset_index(drop=True).assign(g=np.arange(len(rows)) // CLUSTER)

    def truth(self) -> tuple[Any, Any, Any]:
        """The quantile effects, some thresholds, and the effects at those."""
        at = np.unique(np.quantile(self.people.y, LEVELS, method="inverted_cdf"))
        at = at[at < self.people.y.max()]
        if self.potential is None:
            whole = self.fit(self.people)
            return whole.quantiles(LEVELS, self.given).params, at, whole.distribution(at).params
        one, other = (np.quantile(y, LEVELS, method="inverted_cdf") for y in self.potential)
        shares = [(np.asarray(y)[:, None] <= at).mean(axis=0) for y in self.potential]
        return one - other, at, shares[0] - shares[1]


def both_ways(design: Design) -> list[Design]:
    return [design, replace(design, name=f"{design.name}, clusters", clustered=True)]


def trial(formula: str, data: pd.DataFrame, **options: Any) -> Any:
    return cc.sce(formula, data, candidates="tsls", cov_type="HC3", **options)


def pension() -> pd.DataFrame:
    return cc.datasets.load_pension().rename(columns={"nettfa": "y", "e401k": "z", "p401k": "d"})


def jtpa(sex: int) -> pd.DataFrame:
    names = {"earnings": "y", "assignmt": "z", "training": "d"}
    return cc.datasets.load_jtpa().query(f"sex == {sex}").rename(columns=names)


def real() -> Iterator[Design]:
    for name, sex in (("men", 1), ("women", 0)):
        fit = partial(trial, "y ~ hsorged + black + married + wkless13 + [d ~ z]")
        yield from both_ways(Design(f"JTPA {name}, `sce`", jtpa(sex), len(jtpa(sex)), fit))
    data, terms = pension(), " + ".join(PENSION)
    fit = partial(cc.nawt, f"z ~ {terms}", outcome="y", method="score")
    yield from both_ways(Design("401(k), ATT", data, len(data), fit))
    aipw = partial(fit, estimand="ATE", estimator="aipw")
    yield Design("401(k), ATE by AIPW", data, len(data), aipw)
    yield Design("401(k), `sce`", data, len(data), partial(trial, f"y ~ {terms} + [d ~ z]"))


def worlds(method: str) -> Iterator[Design]:
    for name, study in studies().items():
        world = World(study, "smooth", rows=2000 if name not in ATT_ONLY else 3000)
        people = world.people(np.random.default_rng(0), 400_000).rename(columns={"t": "z"})
        people["y"], treated = people.y1.where(people.z == 1, people.y0), people.z == 1
        terms = " + ".join(people.filter(regex=r"^x\d"))
        fit = partial(cc.nawt, f"z ~ {terms}", outcome="y", method=method)
        truth = people.y1[treated], people.y0[treated]
        yield from both_ways(Design(f"{name}, `{method}`", people, world.rows, fit, truth))


def counts() -> Iterator[Design]:
    rng, n = np.random.default_rng(0), 400_000
    x, kind = rng.normal(size=n), rng.choice(3, size=n, p=[0.6, 0.1, 0.3])
    for mean in (0.7, 3):
        y0, y1 = (rng.poisson(mean * np.exp(0.4 * x + 0.3 * (kind == 1) + d / 2)) for d in (0, 1))
        z = 1 * (rng.random(n) < expit(0.6 * x))
        people = pd.DataFrame({"x": x, "z": z, "y": np.where(z, y1, y0)})
        fit = partial(cc.nawt, "z ~ x", outcome="y", method="score", estimand="ATE")
        yield from both_ways(Design(f"Poisson({mean}), ATE", people, 1000, fit, (y1, y0)))
        z = rng.integers(2, size=n)
        d = np.choose(kind, [z, 1, 0])
        people = pd.DataFrame({"x": x, "z": z, "d": d, "y": np.where(d, y1, y0)})
        fit, truth = partial(trial, "y ~ x + [d ~ z]"), (y1[kind == 0], y0[kind == 0])
        yield from both_ways(Design(f"Poisson({mean}), `sce`", people, 1000, fit, truth))
    # The hardest case: each arm's function reaches every level exactly at a step.
    z, y = rng.integers(2, size=n), np.arange(n) % 10
    people, fit = (
        pd.DataFrame({"z": z, "y": y + z}),
        partial(cc.nawt, "z ~ 1", outcome="y", method="score"),
    )
    yield Design("Ten equal steps", people, 1000, fit, (y + 1, y))


def given() -> Iterator[Design]:
    rng, n = np.random.default_rng(0), 200_000
    x, kind = rng.normal(size=(2, n)), rng.choice(3, size=n, p=[0.6, 0.1, 0.3])
    # Who complies depends on a covariate and on the outcome.
    noise, kind = rng.normal(size=n) + (kind == 1) - (kind == 2), np.where(x[1] > 1, 2, kind)
    z = 1 * (rng.random(n) < expit(0.6 * x[0]))
    frame = pd.DataFrame({"a": x[0], "b": x[1], "z": z, "d": np.choose(kind, [z, 1, 0])})
    fit = partial(trial, "y ~ [d ~ z]", assignment="~ a")
    people = frame.assign(y=x[0] + x[1] + frame.d + noise * (1 + frame.d / 2))
    normal = noise[kind == 0]
    yield Design("Normal, `sce`", people, 2000, fit, (1 + 1.5 * normal, normal), "~ a + b")
    fit = partial(cc.nawt, "z ~ a", outcome="y", method="score", estimand="ATE")
    people = frame.assign(y=x[0] + x[1] + z + noise * (1 + z / 2))
    truth = 1 + 1.5 * noise, noise
    yield from both_ways(Design("Normal, ATE", people, 1000, fit, truth, "~ a + b"))
    old = 1 * (x[0] > 0)
    people = frame.assign(old=old, y=rng.poisson(np.exp(0.5 * old + 0.5 * z)))
    yield Design("Poisson, ATE", people, 1000, fit, given="~ old")
    fit, terms = partial(trial, "y ~ [d ~ z]"), "~ hsorged + black + married + class_tr"
    yield Design("JTPA men, `sce`", jtpa(1), len(jtpa(1)), fit, given=terms)


def covers(limits: pd.DataFrame, truth: Any) -> Any:
    slack, truth = 1e-9, np.asarray(truth)
    return (limits[0].to_numpy() <= truth + slack) & (truth - slack <= limits[1].to_numpy())


def band_covers(found: Any, truth: Any) -> bool:
    """The band holds the pointwise intervals, and takes longer to make."""
    return any(covers(found.conf_int(simultaneous=s), truth).all() for s in (False, True))


def coverage(design: Design, runs: int) -> list[str]:
    """A line of the table. Samples that the fit refuses are counted, and left out."""
    (effects, at, shares), found = design.truth(), []
    for sample in design.samples(runs):
        try:
            fit = design.fit(sample, cluster="g" if design.clustered else None)
        except cc.CausalComboError:
            continue
        own, curve = fit.quantiles(LEVELS, design.given), fit.distribution(at)
        together = band_covers(own, effects), band_covers(curve, shares)
        mean = np.subtract(*map(np.mean, design.potential or (fit.effect, 0)))
        together += (covers(fit.conf_int(), mean)[0],)
        found.append([covers(own.conf_int(), effects), own.params, own.bse, np.resize(together, 9)])
    each, estimates, errors, together = np.moveaxis(np.array(found, float), 1, 0)
    each, together, spread = 100 * each.mean(axis=0), 100 * together.mean(axis=0), estimates.std(0)
    varies = spread > 1e-9
    ratio = np.median(errors.mean(axis=0)[varies] / spread[varies]) if varies.any() else np.nan
    cells = [f"{value:.1f}" for value in (each.min(), each.mean(), *together[:2])]
    if design.given and design.potential:
        # These potential outcomes are net of the covariates, so they say nothing of the margins.
        cells[-1] = ""
    mean = f"{together[2]:.1f}" * (design.potential is not None and design.given is None)
    return [design.name, f"{len(found):,}", *cells, f"{ratio:.2f}", mean]


def doubleml(data: pd.DataFrame) -> Any:
    """Nine quantile effects and their band, with logistic learners."""
    scaled = data[["y", "z"]].join((data[PENSION] - data[PENSION].mean()) / data[PENSION].std())
    learners = LogisticRegression(), LogisticRegression()
    np.random.seed(0)  # noqa: NPY002
    fit = DoubleMLQTE(DoubleMLData(scaled, "y", "z", PENSION), *learners, quantiles=LEVELS)
    fit.fit(n_jobs_models=1).bootstrap()
    return fit.confint(), fit.confint(joint=True)


def ours(data: pd.DataFrame, **options: Any) -> Any:
    fit = cc.nawt("z ~ " + " + ".join(PENSION), data, outcome="y", estimand="ATE", **options)
    found = fit.quantiles(LEVELS)
    return found.conf_int(), found.conf_int(simultaneous=True)


def peer() -> None:
    data = pension()
    jobs = {
        "`score`": partial(ours, method="score"),
        "AIPW": partial(ours, estimator="aipw"),
        "`DoubleMLQTE`": doubleml,
    }
    # Neither side is timed for its imports.
    ours(data)

    def rows() -> Iterator[list[str]]:
        for name, job in jobs.items():
            start, limits = time.process_time(), job(data)
            seconds = time.process_time() - start
            widths = [np.diff(own.to_numpy()).ravel() for own in limits]
            cells = (f"{one:.2f} / {other:.2f}" for one, other in zip(*widths, strict=True))
            yield [name, f"{seconds:.2f}", *list(cells)[::2]]

    show(" | ".join(["Fit", "CPU seconds", *map(str, LEVELS[::2])]), rows())


def speed() -> None:
    data = cc.datasets.simulate_noncompliance(1_000_000, "two-sided")
    fits = {
        "`nawt`": cc.nawt("z ~ x1 + x2 + x3 + x4", data, outcome="y", method="score"),
        "`sce`": trial("y ~ x1 + x2 + x3 + x4 + [d ~ z]", data),
    }
    at = np.quantile(data.y, np.linspace(0.02, 0.98, 100))

    def rows() -> Iterator[list[str]]:
        for name, fit in fits.items():
            jobs = {
                "9 quantiles": partial(fit.quantiles, LEVELS),
                "25 thresholds": partial(fit.distribution, at[::4]),
                "100 thresholds": partial(fit.distribution, at),
            }
            for question, job in jobs.items():
                start, peak = time.process_time(), peak_bytes(job)
                yield [name, question, f"{time.process_time() - start:.1f}", f"{peak / 1e6:.0f}"]

    show("Fit | Question | CPU seconds | Peak MB", rows())


def main() -> None:
    designs = {"real": real, "worlds": worlds, "counts": counts, "given": given}
    others = {"peer": peer, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*designs, *others])
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--method", default="kernel", help="nawt's method in the worlds")
    arguments = parser.parse_args()
    designs["worlds"] = partial(worlds, arguments.method)
    warnings.simplefilter("ignore")
    headings = "Design | Runs | Least | Mean | Band | Distribution's band | se / sd | Mean effect"
    for part in arguments.parts:
        if part in others:
            others[part]()
        else:
            show(headings, (coverage(design, arguments.runs) for design in designs[part]()))


if __name__ == "__main__":
    main()
