"""How often the plain call of `did` covers known effects, and how often `pre_trends` rejects.

python benchmarks/defaults_did.py 1000 fifty_units    # samples, then designs; all by default
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import causalcombo as cc

DESIGNS = {}


def design(function):
    """A design takes a generator, and returns data with each row's `effect`, and options."""
    DESIGNS[function.__name__] = function
    return function


def panel(rng, first, periods, trend=0.0, rho=0.0, spread=1.0, **covariates):
    """Effects grow with time and are larger for early cohorts. The noise is AR(1) in `rho`."""
    n, time = len(first), np.arange(1, periods + 1)
    noise = rng.normal(size=(n, periods))
    for t in range(1, periods):
        noise[:, t] = rho * noise[:, t - 1] + np.sqrt(1 - rho**2) * noise[:, t]
    start = np.where(first > 0, first, np.inf)[:, None]
    effect = np.maximum(time - start + 1, 0) * 2 / start
    y = rng.normal(size=(n, 1)) + 0.3 * (first > 0)[:, None] + np.sin(time) + effect
    y += np.reshape(trend, (-1, 1)) * time + np.reshape(spread, (-1, 1)) * noise
    units = pd.DataFrame({"id": np.arange(n), "first": first, **covariates})
    rows = units.loc[units.index.repeat(periods)].reset_index(drop=True)
    data = rows.assign(time=np.tile(time, n), y=y.ravel(), effect=effect.ravel())
    return data, {"formula": f"y ~ {' + '.join(covariates) or 1}", "unit": "id"}


@design
def effects_grow_and_differ(rng):
    return panel(rng, np.repeat([0, 3, 5, 7], 100), 8)


@design
def serial_correlation(rng):
    return panel(rng, np.repeat([0, 4, 6], [60, 30, 30]), 8, rho=0.9)


@design
def fifty_units(rng):
    """Twenty are treated, in four cohorts of five."""
    return panel(rng, np.repeat([0, 4, 5, 6, 8], [30, 5, 5, 5, 5]), 10, rho=0.7)


@design
def fifty_units_like_the_castle_study(rng):
    """Cohorts of 1, 12, 4, 2 and 1, among units whose noise differs."""
    first = np.repeat([0, 7, 8, 9, 10, 11], [30, 1, 12, 4, 2, 1])
    return panel(rng, first, 11, rho=0.5, spread=np.exp(0.4 * rng.normal(size=50)))


@design
def three_treated_units(rng):
    return panel(rng, np.repeat([0, 4], [30, 3]), 6, rho=0.5)


@design
def gaps_and_nobody_never_treated(rng):
    data, options = panel(rng, np.repeat([3, 4, 6, 7], 25), 7, rho=0.5)
    return data[rng.random(len(data)) > 0.15], options


@design
def cross_sections_of_thirty_states(rng):
    states, _ = panel(rng, np.repeat([0, 3, 5], [18, 6, 6]), 6, rho=0.6, spread=0.3)
    data = states.loc[states.index.repeat(rng.integers(5, 60, 30)[states.id])]
    return data.assign(y=data.y + rng.normal(size=len(data))), {"formula": "y ~ 1", "cluster": "id"}


@design
def trends_bend(rng, n=600):
    """Both the chance of adoption and the trend are curved in `a`."""
    a, b = rng.normal(size=(2, n))
    first = rng.choice([3, 4], n) * (rng.random(n) < 0.1 + 0.6 * expit(2 * np.abs(a) - 2 + b / 2))
    return panel(rng, first, 4, 0.4 * a**2 + 0.3 * np.sin(2 * b), rho=0.5, a=a, b=b)


@design
def fifty_units_with_a_covariate(rng):
    x = rng.normal(size=50)
    first = np.zeros(50, int)
    first[np.argsort(0.8 * x + rng.logistic(size=50))[30:]] = rng.permutation([3, 4] * 10)
    return panel(rng, first, 5, 0.3 * x + 0.1 * x**2, rho=0.7, x=x)


@design
def who_is_sampled_changes(rng, n=1800):
    """Cross sections, in which the treated group's `x` drifts upward."""
    time, first = rng.integers(1, 4, n), 3 * rng.integers(2, size=n)
    x = rng.normal(size=n) + (first > 0) * (0.3 * time - 0.3)
    effect = 1.0 * ((first > 0) & (time >= first))
    y = x + np.abs(x) * (1 + 0.3 * time) + 0.5 * (first > 0) * x + effect + rng.normal(size=n)
    data = pd.DataFrame({"time": time, "first": first, "x": x, "y": y, "effect": effect})
    return data, {"formula": "y ~ x"}


def one_sample(data, options):
    fit = cc.did(data=data, time="time", cohort="first", **options)
    # Without a unit that is never treated, the last cohort is only a control.
    rows = data[
        (data["first"] > 0) & ((data.time < data["first"].max()) | (0 in data["first"].values))
    ]
    truth = rows.effect[rows.time >= rows["first"]].mean()
    path = rows.effect.groupby(rows.time - rows["first"]).mean()
    [(lower, upper)] = fit.conf_int().to_numpy()
    band = fit.event_study().conf_int(simultaneous=True).dropna()
    whole = path[band.index].between(band[0], band[1]).all()
    rejects = fit.pre_trends.pvalue < 0.05
    return lower <= truth <= upper, whole, rejects, fit.effect - truth, upper - lower


def measure(make, runs, seed=0):
    rng, rows = np.random.default_rng(seed), []
    for _ in range(runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = one_sample(*make(rng))
        rows.append([*found, any(issubclass(w.category, cc.CausalComboWarning) for w in caught)])
    covers, whole, rejects, errors, widths, warns = np.array(rows, float).T
    found = {"covers": covers.mean(), "band": whole.mean(), "rejects": rejects.mean()}
    found |= {"warns": warns.mean(), "bias": errors.mean(), "rmse": np.sqrt(np.mean(errors**2))}
    return found | {"width": np.median(widths)}


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 200
    for name in sys.argv[2:] or DESIGNS:
        found = measure(DESIGNS[name], runs)
        print(name, *(f"{key} {value:.3f}" for key, value in found.items()), sep="  ", flush=True)
