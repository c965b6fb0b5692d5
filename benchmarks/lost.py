"""Coverage under censoring and of Lee's bounds: ``python benchmarks/lost.py [PART ...]``.

The parts are ``censoring``, ``plain`` and ``bounds``. ``--runs N`` sets the samples for each line,
and ``--only TEXT`` keeps the lines whose names hold that text. Each truth comes from the potential
outcomes of two million people.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import causalcombo as cc

Rng = np.random.Generator
World = Callable[[Rng, int], pd.DataFrame]
EVERYONE, HORIZON = 2_000_000, 1.0


def people(rng: Rng, n: int, design: str, clusters: int = 0) -> pd.DataFrame:
    """A confounded treatment, or a trial in which 65% comply; z is assigned and d taken."""
    g = np.arange(n) // (600 // clusters if clusters else 1)
    x, hidden, shock = rng.normal(size=(3, n))
    frame = pd.DataFrame({"x": x, "g": g, "hidden": hidden, "w": rng.uniform(0.3, 3, n)})
    frame["shock"], unit = shock[g] * bool(clusters), g if clusters else np.arange(n)
    if design == "observed":
        z = rng.random(n)[unit] < expit(0.6 * x * (not clusters) - 0.2)
    elif design == "within":
        design, z = "observed", rng.random(n) < expit(0.6 * x + 0.3 * rng.normal(size=n)[g] - 0.2)
    elif design == "blocks":
        frame["b"] = b = np.arange(n) // 30
        frame["shock"] = shock[b]
        z = np.arange(n) % 30 < np.where(b % 2, 10, 20)
    elif design == "pairs":
        frame["b"] = b = np.arange(n) // 2
        frame["shock"], z = shock[b], np.arange(n) % 2 == 0
    else:
        z = rng.random(n)[unit] < 0.5
    always, never = (hidden > 1.28, hidden < -0.67) if design != "observed" else (False, False)
    return frame.assign(z=z, d=(z | always) & ~np.bool_(never), complier=~np.bool_(always | never))


def timed(
    rng: Rng, n: int, design: str, rates: Any = (0.6, 0.6), slope: float = 0.0, **more: Any
) -> pd.DataFrame:
    """Weibull times, censored at a rate for each treatment that has a `slope` in x.

    A competing event comes at the rate `rival`, which treatment raises. With `staggered` entry,
    follow-up also ends on one date.
    """
    waves, rival, staggered = (more.pop(name, 0) for name in ("waves", "rival", "staggered"))
    frame = people(rng, n, design, **more)
    risk = np.exp(
        0.6 * frame.x + 0.3 * frame.hidden * (not frame.complier.all()) + 0.4 * frame.shock
    )
    noise = rng.exponential(size=n)
    t0, t1 = ((noise / (risk * rate)) ** 0.8 for rate in (0.8, 0.5))
    end = rng.exponential(size=n) / (np.where(frame.d, *rates) * np.exp(slope * frame.x))
    if waves:
        t0, t1, end = (np.ceil(waves * each) / waves for each in (t0, t1, end))
    if staggered:
        frame["entry"] = rng.uniform(0, 2, n)
        end = np.minimum(end, 2.3 - frame.entry)
    other = np.full(n, np.inf)
    if rival:
        wait = rng.exponential(size=n) / (rival * np.exp(0.3 * frame.shock - 0.4 * frame.x))
        t0, t1 = np.where(t0 < wait, t0, np.inf), np.where(t1 < wait / 1.5, t1, np.inf)
        other = np.where(frame.d, wait / 1.5, wait)
    t = np.where(frame.d, t1, t0)
    time = np.minimum(np.minimum(t, other), end)
    return frame.assign(t0=t0, t1=t1, time=time, event=t == time, other=other == time)


def lossy(
    rng: Rng, n: int, design: str, kept: Any, outcome: Any = "normal", end: int = 1, **more: Any
) -> pd.DataFrame:
    """The arms keep the shares `kept`, and the extra people are the best or the worst.

    So the effect among those who are always observed lies at one `end` of the bounds.
    """
    frame = people(rng, n, design, **more)
    varies = 1 + 0.25 * frame.shock.any()
    own = (0.5 * frame.x + rng.normal(size=n) + 0.5 * frame.shock) / np.sqrt(0.25 + varies)
    rank, low, high = ndtr(own * end * (1 if kept[0] >= kept[1] else -1)), min(kept), max(kept)
    ever = rng.random(n) < high
    always = ever & (rank >= 1 - low / high)
    if outcome in ("normal", "skewed"):
        y0, y1 = (own + gain if outcome == "normal" else np.exp(own + gain) for gain in (0, 0.3))
    else:
        y0, y1 = (1.0 * (ndtr(own) > 1 - share) for share in outcome)
    fuller = frame.z == (kept[0] >= kept[1])
    y = np.where(always | ever & fuller, np.where(frame.z, y1, y0), np.nan)
    return frame.assign(y=y, gain=y1 - y0, always=always)


def fitted(data: pd.DataFrame, outcome: str, sce: bool, plain: bool = False, **options: Any) -> Any:
    terms = "x + entry" if "entry" in data else "x"
    named: dict[str, Any] = {"method": "paper"} if sce else {"method": "score", "alpha": 0}
    options = ({} if plain else named) | options
    if sce:
        return cc.sce(f"{outcome} ~ {terms} + [d ~ z]", data, **{"cov_type": "HC3", **options})
    return cc.nawt(f"z ~ {terms}", data, outcome=outcome, **{"estimand": "ATE", **options})


def holds(result: Any, truth: Any, **options: Any) -> bool:
    low, high = result.conf_int(**options).to_numpy().T
    return bool(np.all((low <= truth) & (truth <= high)))


def censoring(world: World, runs: int, n: int = 600, **options: Any) -> dict[str, float]:
    everyone = world(np.random.default_rng(0), EVERYONE)
    sce = not everyone.complier.all()
    target = everyone[everyone.z if options.get("estimand") == "ATT" else everyone.complier]
    times = np.array([0.25, 0.5, 0.75, 1.0])
    curve = np.array([np.mean(target.t1 > t) - np.mean(target.t0 > t) for t in times])
    gained = np.mean(target.t1.clip(upper=HORIZON) - target.t0.clip(upper=HORIZON))
    outcome = "Surv(time, event" + ", competing=other" * bool(everyone.other.any()) + ")"

    def run(seed: int) -> dict[str, float]:
        data = world(np.random.default_rng([1, seed]), n)
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            fit = fitted(data, outcome, sce, horizon=HORIZON, **options)
        return {
            "censored": np.mean(~data.event & ~data.other & (data.time < HORIZON)),
            "bias": fit.effect + curve[-1],
            "risk": holds(fit, -curve[-1]),
            "mean": holds(fit.restricted_mean(), gained),
            "band": holds(fit.survival(times), curve, simultaneous=True),
            "warned": bool(warned),
        }

    return _means(run, runs)


def bounds(world: Any, runs: int, n: int = 600, **options: Any) -> dict[str, float]:
    found = {}
    for name, end in (("lower", -1), ("upper", 1)):
        everyone = world(np.random.default_rng(0), EVERYONE, end=end)
        sce, truth = not everyone.complier.all(), everyone.gain[everyone.always].mean()
        own = {"candidates": "tsls", **options} if sce else options

        def run(
            seed: int, end: int = end, sce: bool = sce, own: Any = own, truth: float = truth
        ) -> Any:
            data = world(np.random.default_rng([2, seed]), n, end=end)
            return {"": holds(fitted(data, "y", sce, attrition="~ 1", **own).bounds(), truth)}

        each = _means(run, runs)
        found |= {f"effect at {name}": each[""], "refused": each["refused"]}
    return found


def _means(run: Callable[[int], dict[str, float]], runs: int) -> dict[str, float]:
    found = []
    for seed in range(runs):
        try:
            found.append(run(seed))
        except cc.CausalComboError:
            continue
    return {**pd.DataFrame(found).mean(), "refused": 1 - len(found) / runs}


def _line(world: Any, design: str, *given: Any, **more: Any) -> World:
    return lambda rng, n, **last: world(rng, n, design, *given, **more, **last)


UNEVEN, TERMS = (1.1, 0.25), {"attrition": "~ x"}
_timed, _lossy = partial(_line, timed), partial(_line, lossy)
LINES: dict[str, dict[str, tuple[Any, dict[str, Any]]]] = {
    "censoring": {
        "nawt, a third censored": (_timed("observed"), {"estimand": "ATT", "alpha": "auto"}),
        "nawt, rates differ": (_timed("observed", UNEVEN), {}),
        "nawt, 30 clusters": (_timed("observed", UNEVEN, clusters=30), {"cluster": "g"}),
        "nawt, on x, 4 waves": (_timed("observed", slope=0.5, waves=4), TERMS),
        "nawt, on x, AIPW, weights": (
            _timed("observed", slope=0.5),
            {**TERMS, "estimator": "aipw", "weights": "w"},
        ),
        "sce, rates differ": (_timed("trial", UNEVEN), {}),
        "sce, 30 clusters": (_timed("trial", clusters=30), {"cluster": "g"}),
        "sce, on x, blocks": (_timed("blocks", slope=0.5), {**TERMS, "blocks": "b"}),
    },
    "plain": {
        "nawt, competing, on x, 30 clusters": (
            _timed("within", slope=0.5, rival=0.4, clusters=30),
            {"plain": True, "cluster": "g"},
        ),
        "sce, competing, on x, 60 clusters": (
            _timed("trial", slope=0.5, rival=0.4, clusters=60),
            {"plain": True, "cluster": "g"},
        ),
        "nawt, on x in one group, staggered entry": (
            _timed("observed", (0.5, 0.01), slope=0.6, staggered=True),
            {"plain": True, "estimand": "ATT"},
        ),
    },
    "bounds": {
        "nawt, 85% and 70%": (_lossy("observed", (0.85, 0.7)), {}),
        "nawt, 80% and 78%": (_lossy("observed", (0.8, 0.78)), {}),
        "nawt, 80% and 80%": (_lossy("observed", (0.8, 0.8)), {}),
        "nawt, 75% and 80%, skewed": (_lossy("observed", (0.75, 0.8), "skewed"), {}),
        "nawt, 0/1": (_lossy("observed", (0.85, 0.7), (0.4, 0.5)), {"weights": "w"}),
        "nawt, 0/1, at the kink": (_lossy("observed", (0.875, 0.7), (0.7, 0.8)), {}),
        "nawt, 0/1, 80% and 78%": (_lossy("observed", (0.8, 0.78), (0.1, 0.2)), {}),
        "sce, 30 clusters": (_lossy("trial", (0.85, 0.7), clusters=30), {"cluster": "g"}),
        "sce, blocks, weights": (_lossy("blocks", (0.7, 0.85)), {"blocks": "b", "weights": "w"}),
        "sce, pairs": (_lossy("pairs", (0.85, 0.7)), {"blocks": "b"}),
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(LINES))
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", default="")
    given = parser.parse_args()
    warnings.simplefilter("ignore", cc.CausalComboWarning)
    for part in given.parts:
        for name, (world, options) in LINES[part].items():
            if given.only in name:
                start = time.process_time()
                found = (bounds if part == "bounds" else censoring)(world, given.runs, **options)
                shown = ", ".join(f"{key} {value:.3f}" for key, value in found.items())
                print(f"{name}: {shown} ({time.process_time() - start:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
