"""How often the plain call of `late_2rd` covers a known effect.

python benchmarks/defaults_late.py 1000 regimes_differ    # samples, then designs; all by default
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import causalcombo as cc

DESIGNS = {}


def design(function):
    """A design takes a generator, and returns a fit and its true LATE."""
    DESIGNS[function.__name__] = function
    return function


def linked(data, formula, **options):
    arms = data[data.z == 1], data[data.z == 0]
    regimes = (cc.Regime(arm, uptake=arm) for arm in arms)
    return cc.late_2rd(formula, *regimes, treatment="d", **options)


def outcomes(rng, people, uptake, base, effect):
    """Those who are quickest to take the treatment do better without it."""
    u = rng.random(len(people))
    d = 1 * (u < uptake)
    return people.assign(d=d, y=base + effect * d - u + rng.normal(size=len(people)))


@design
def regimes_differ(rng, n=6000):
    z = rng.integers(2, size=n)
    x = rng.normal(size=n) + 0.7 * z
    d = 1 * (rng.random(n) < 0.3 * expit(2 * x) + 0.4 * z)
    y = 2 * x + 2 * d + rng.normal(size=n)
    return linked(pd.DataFrame({"x": x, "z": z, "d": d, "y": y}), "y ~ x"), 2


@design
def uneven_clusters_unlinked(rng):
    village = np.repeat(np.arange(12), [400, 200, 60, 40, 30, 20] * 2)
    z = 1 * (village < 6)
    d = z * (rng.random(len(z)) < 0.7)
    y = d + 0.4 * rng.normal(size=12)[village] + rng.normal(size=len(z))
    data = pd.DataFrame({"village": village, "z": z, "d": d, "y": y})
    return linked(data, "y ~ 1", cluster="village"), 1


@design
def faintly_different(rng, n=2000):
    """A bend too faint for a test, along which uptake and the outcome both rise steeply."""
    x = rng.normal(size=n)
    z = 1 * (rng.random(n) < expit(0.2 * (np.abs(x) - 0.8)))
    uptake = 0.7 * expit(6 * (np.abs(x) - 0.8)) + 0.3 * z
    return linked(outcomes(rng, pd.DataFrame({"x": x, "z": z}), uptake, 2 * abs(x), 5), "y ~ x"), 5


@design
def only_the_correlation_differs(rng, n=2000):
    z, (a, b) = rng.integers(2, size=n), rng.normal(size=(2, n))
    b = 0.4 * (2 * z - 1) * a + 0.84**0.5 * b
    people, uptake = pd.DataFrame({"a": a, "b": b, "z": z}), 0.4 * expit(2 * a * b) + 0.5 * z
    return linked(outcomes(rng, people, uptake, a * b, 2), "y ~ a + b"), 2


@design
def eight_covariates(rng, n=1500):
    x = pd.DataFrame(rng.normal(size=(n, 8)), columns=list("abcefghk"))
    x[["g", "h", "k"]] = 1 * (x[["g", "h", "k"]] > 0.5)
    z = 1 * (rng.random(n) < expit(0.6 * x.a - 0.4 * x.b + x.g - 0.3))
    base = x.a + np.exp(x.b / 2) + x.c * x.g + x.h
    data = outcomes(rng, x.assign(z=z), 0.3 * expit(x.a + x.c) + 0.5 * z, base, 1)
    return linked(data, "y ~ " + " + ".join(x)), 1


@design
def register_of_the_treated(rng):
    """Treated rows and a share, in a richer regime of four times the other's size."""

    def draw(n, z):
        income = rng.lognormal(0.3 * z, 0.6, n)
        uptake = z * (0.3 + 0.5 * income / (1 + income))
        effect = 1 + np.log(income)
        return outcomes(rng, pd.DataFrame({"income": income}), uptake, income, effect)

    treated, share = draw(2000, 1).query("d == 1")[["income"]], draw(3000, 1).d.mean()
    one = cc.Regime(draw(2000, 1).drop(columns="d"), treated=treated, share=share, share_n=3000)
    fit = cc.late_2rd("y ~ income", one, cc.Regime(draw(500, 0).drop(columns="d")))
    logs, density = np.linspace(-4, 4, 801), lambda mean: np.exp(-((logs - mean) ** 2) / 0.72)
    flipped = (0.8 * density(0.3) + 0.2 * density(0)) * (0.3 + 0.5 * expit(logs))
    return fit, np.average(1 + logs, weights=flipped)


@design
def uptake_from_an_older_survey(rng, n=800):
    def draw(z, mean):
        age = rng.normal(mean, 10, n)
        uptake = 0.1 + 0.8 * z * expit((45 - age) / 10)
        return outcomes(rng, pd.DataFrame({"age": age}), uptake, age / 10, 3)

    regimes = (cc.Regime(draw(z, 40)[["age", "y"]], uptake=draw(z, 46)) for z in (1, 0))
    return cc.late_2rd("y ~ age", *regimes, treatment="d"), 3


@design
def partial_overlap(rng, n=2000):
    """Past x = 1 everyone is in regime 0, takes the treatment, and has a very different outcome."""
    x, w = rng.normal(size=(2, n))
    z, far = 1 * ((rng.random(n) < 0.55) & (x < 1)), np.maximum(x - 1, 0)
    uptake = np.minimum(0.2 + 0.5 * z + 2 * far, 1)
    people = pd.DataFrame({"x": x, "w": w, "z": z})
    return linked(outcomes(rng, people, uptake, x + w + 3 * far, 2), "y ~ x + w"), 2


@design
def lost_outcomes(rng, n=2000):
    """Those who gain least answer least, the more so in regime 0."""
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    data = outcomes(rng, pd.DataFrame({"x": x, "z": z}), 0.1 + 0.6 * z, x, 1 + x)
    data["y"] = data.y.where(rng.random(n) < expit(1 + 0.7 * z + x))
    return linked(data, "y ~ x"), 1


def selection(rng, gap, n):
    x, u, z = rng.normal(size=n), rng.random(n), rng.integers(2, size=n)
    d = 1 * (u < 0.35 + gap * z)
    return pd.DataFrame({"x": x, "z": z, "d": d, "y": x + d + 9 * u + rng.normal(size=n)})


@design
def weak_gap(rng):
    """An F near 3, and strong selection."""
    return linked(selection(rng, 0.037, 2000), "y ~ 1"), 1


@design
def weak_gap_with_a_covariate(rng):
    """An F near 10."""
    return linked(selection(rng, 0.1, 1000), "y ~ x"), 1


@design
def uneven_clusters_with_covariates(rng):
    """Fourteen schools, with a covariate of the pupil and one of the school."""
    school = np.repeat(np.arange(14), [250, 120, 60, 40, 30, 20, 15] * 2)
    size, shock = rng.normal(size=(2, 14))[:, school]
    people = pd.DataFrame({"school": school, "size": size, "z": 1 * (school < 7)})
    people["x"] = rng.normal(size=len(school))
    base = people.x + 0.3 * size + 0.3 * shock
    data = outcomes(rng, people, 0.1 + 0.6 * people.z, base, 1)
    return linked(data, "y ~ x + size", cluster="school"), 1


@design
def sixty_rows(rng, n=60):
    people = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc")).assign(z=np.arange(n) % 2)
    return linked(outcomes(rng, people, 0.1 + 0.8 * people.z, people.a, 1), "y ~ a + b + c"), 1


def seasons(rng, n, apart=0.0, others=0.0):
    """A campaign starts as the season lifts both sales and uptake, the more so at a high `x`.

    The comparison market lies `apart` in `x`, and `others` of it take the treatment anyway.
    """
    frames = []
    for ours, after in [(1, 1), (1, 0), (0, 1), (0, 0)]:
        x = rng.normal(size=n) + apart * (1 - ours)
        uptake = others * (1 + after * expit(x)) + 0.5 * ours * after
        base = x + ours * np.cos(x) + after * (0.5 + 0.3 * np.abs(x))
        frames.append(outcomes(rng, pd.DataFrame({"x": x}), uptake, base, 2))
    return [cc.Regime(frame, uptake=frame) for frame in frames]


def with_trend(formula, after, before, *others):
    return cc.late_2rd(formula, after, before, treatment="d", trend=others or None), 2


@design
def rising_season(rng):
    return with_trend("y ~ 1", *seasons(rng, 2000, others=0.15))


@design
def rising_season_without_trend(rng):
    return with_trend("y ~ 1", *seasons(rng, 2000, others=0.15)[:2])


@design
def rising_season_in_an_unlike_market(rng):
    return with_trend("y ~ x", *seasons(rng, 1500, apart=0.6, others=0.15))


@design
def rising_season_with_a_weak_gap(rng):
    return with_trend("y ~ 1", *seasons(rng, 15, others=0.2))


def measure(make, runs, seed=0):
    rng, rows = np.random.default_rng(seed), []
    for _ in range(runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit, truth = make(rng)
            except cc.EstimationError:
                continue
        lower, upper = fit.conf_int().iloc[0]
        warns = any(issubclass(w.category, cc.CausalComboWarning) for w in caught)
        rows.append([lower <= truth <= upper, warns, fit.effect - truth, upper - lower])
    covers, warns, errors, widths = np.array(rows, float).T
    found = {"fits": len(rows), "covers": covers.mean(), "warns": warns.mean()}
    found |= {"bias": errors.mean(), "rmse": np.sqrt(np.mean(errors**2))}
    return found | {"width": np.median(widths)}


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 200
    table = pd.DataFrame({name: measure(DESIGNS[name], runs) for name in sys.argv[2:] or DESIGNS})
    print(table.T.round(3).to_string())
