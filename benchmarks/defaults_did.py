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
    """A design takes a generator, and returns data, options, and each cohort's chance."""
    DESIGNS[function.__name__] = function
    return function


def effect(first, time):
    """It grows with time, and is larger for early cohorts."""
    start = np.where(first > 0, first, np.inf)
    return np.maximum(time - start + 1, 0) * 2 / start


def panel(rng, treated, cohorts, periods, trend=0.0, rho=0.0, spread=1.0, **covariates):
    """Each `treated` unit draws one of the `cohorts`. The noise is AR(1) in `rho`."""
    n, time = len(treated), np.arange(1, periods + 1)
    first = treated * rng.choice(cohorts, n)
    noise = rng.normal(size=(n, periods))
    for t in range(1, periods):
        noise[:, t] = rho * noise[:, t - 1] + np.sqrt(1 - rho**2) * noise[:, t]
    y = (
        rng.normal(size=(n, 1))
        + 0.3 * treated[:, None]
        + np.sin(time)
        + effect(first[:, None], time)
    )
    y += np.reshape(trend, (-1, 1)) * time + np.reshape(spread, (-1, 1)) * noise
    units = pd.DataFrame({"id": np.arange(n), "first": first, **covariates})
    rows = units.loc[units.index.repeat(periods)].reset_index(drop=True)
    data = rows.assign(time=np.tile(time, n), y=y.ravel())
    return data, {"formula": f"y ~ {' + '.join(covariates) or 1}", "unit": "id"}, cohorts


@design
def effects_grow_and_differ(rng):
    return panel(rng, rng.random(400) < 0.7, [3, 5, 7], 8)


@design
def serial_correlation(rng):
    return panel(rng, rng.random(120) < 0.5, [4, 6], 8, rho=0.9)


@design
def fifty_units(rng):
    """Twenty are treated, in four cohorts."""
    return panel(rng, np.arange(50) < 20, [4, 5, 6, 8], 10, rho=0.7)


@design
def fifty_units_like_the_castle_study(rng):
    """Cohorts of about 1, 12, 4, 2 and 1, among units whose noise differs."""
    cohorts, spread = np.repeat(range(7, 12), [1, 12, 4, 2, 1]), np.exp(0.4 * rng.normal(size=50))
    return panel(rng, np.arange(50) < 20, cohorts, 11, rho=0.5, spread=spread)


@design
def three_treated_units(rng):
    return panel(rng, np.arange(33) < 3, [4], 6, rho=0.5)


@design
def gaps_and_nobody_never_treated(rng):
    data, options, _ = panel(rng, np.ones(100, bool), [3, 4, 6, 8], 8, rho=0.5)
    # The last cohort is only a control, and nobody is left to compare with in its period.
    return data[rng.random(len(data)) > 0.15], options, [3, 4, 6]


@design
def cross_sections_of_thirty_states(rng):
    states, _, cohorts = panel(rng, np.arange(30) < 12, [3, 5], 6, rho=0.6, spread=0.3)
    data = states.loc[states.index.repeat(rng.integers(5, 60, 30)[states.id])]
    data = data.assign(y=data.y + rng.normal(size=len(data)))
    return data, {"formula": "y ~ 1", "cluster": "id"}, cohorts


@design
def trends_bend(rng, n=600):
    """Both the chance of adoption and the trend are curved in `a`."""
    a, b = rng.normal(size=(2, n))
    treated = rng.random(n) < 0.1 + 0.6 * expit(2 * np.abs(a) - 2 + b / 2)
    return panel(rng, treated, [3, 4], 4, 0.4 * a**2 + 0.3 * np.sin(2 * b), rho=0.5, a=a, b=b)


@design
def fifty_units_with_a_covariate(rng):
    x = rng.normal(size=50)
    treated = np.argsort(np.argsort(0.8 * x + rng.logistic(size=50))) >= 30
    return panel(rng, treated, [3, 4], 5, 0.3 * x + 0.1 * x**2, rho=0.7, x=x)


@design
def who_is_sampled_changes(rng, n=1800):
    """Cross sections, in which the treated group's `x` drifts upward."""
    time, first = rng.integers(1, 4, n), 3 * rng.integers(2, size=n)
    x = rng.normal(size=n) + (first > 0) * (0.3 * time - 0.3)
    y = x + np.abs(x) * (1 + 0.3 * time) + 0.5 * (first > 0) * x + effect(first, time)
    data = pd.DataFrame({"time": time, "first": first, "x": x, "y": y + rng.normal(size=n)})
    return data, {"formula": "y ~ x"}, [3]


def one_sample(data, options, cohorts):
    fit = cc.did(data=data, time="time", cohort="first", **options)
    last = data.time.max() - (data["first"] > 0).all()
    first, time = (grid.ravel() for grid in np.meshgrid(cohorts, np.arange(1, last + 1)))
    truth = effect(first, time)[time >= first].mean()
    path = pd.Series(effect(first, time)).groupby(time - first).mean()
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
