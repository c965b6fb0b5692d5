"""One trial that all three estimators can analyse, so that each input rule is tested on each."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from pytest import approx

import causalcombo as cc
from tests import named

RIGHT = "age + income + region"


def make_trial(n=900, seed=0):
    rng = np.random.default_rng(seed)
    age = rng.integers(18, 66, n)
    income = np.round(rng.normal(40, 10, n) * 8) / 8  # eighths are exact in float32
    region = rng.choice(["East", "North", "South"], n)
    z = rng.integers(0, 2, n)
    index = -1.5 + 2.5 * z + (age - 40) / 30 + 0.4 * (region == "North")
    d = (rng.logistic(size=n) < index).astype(int)
    y = np.round((2 * d + age / 10 + income / 10 + rng.normal(size=n)) * 1024) / 1024
    columns = {"y": y, "d": d, "z": z, "age": age, "income": income, "region": region}
    return pd.DataFrame(columns | {"w": rng.integers(1, 4, n), "g": rng.integers(0, 60, n)})


def arm(frame, value):
    """The rows with z == value, in the frame's own library."""
    if isinstance(frame, pd.DataFrame):
        return frame[(frame["z"] == value).fillna(False).to_numpy(bool)].drop(columns="z")
    return frame.filter(np.asarray(frame["z"]) == value)


@dataclass(frozen=True)
class Estimator:
    """Calls one estimator as ``(frame, right side, **options)``.

    A `quick` one spends little on what follows the reading of the frame.
    """

    name: str
    plain: bool = False
    quick: bool = False

    @property
    def dropping(self):
        """The options under which rows without an outcome are dropped."""
        return {"method": "dls", "n_boot": 20} if self.name == "late_2rd" else {}

    def clean(self, right=RIGHT, without=(), **options):
        """The fit on the trial as it is made, `without` some rows. It is fitted once."""
        return _clean(self, right, without, **options)

    def __call__(self, frame, right=RIGHT, y="y", **options):
        models = cc if self.plain else named
        if self.name == "nawt":
            return models.nawt(f"d ~ {right}", frame, outcome=y, **options)
        if self.name == "sce":
            draws = {} if self.plain else {"n_boot": 30}
            return models.sce(f"{y} ~ {right} + [d ~ z]", frame, **draws, **options)
        regimes = [cc.Regime(part, uptake=part) for part in (arm(frame, 1), arm(frame, 0))]
        options = {"treatment": "d"} | ({} if self.plain else {"basis": "linear"}) | options
        options = ({"n_centres": 8} if self.quick else {}) | options
        if self.quick and "n_boot" not in options:
            options.setdefault("cov_type", "HC0")
        return cc.late_2rd(f"{y} ~ {right}", *regimes, **options)


@cache
def _clean(estimator, right, without, **options):
    return estimator(make_trial().drop(list(without)), right, **options)


ESTIMATORS = [Estimator(name) for name in ("nawt", "sce", "late_2rd")]
QUICK = [Estimator(each.name, quick=True) for each in ESTIMATORS]
PLAIN = [Estimator(each.name, plain=True) for each in ESTIMATORS]


def same(first, second, rel=1e-8):
    """Assert the same effect, error and number of rows."""
    assert (first.effect, first.se) == approx((second.effect, second.se), rel=rel)
    assert first.nobs == second.nobs


def flat(fit):
    """The summary on one line, so that a phrase can be found wherever it wraps."""
    return " ".join(fit.summary().as_text().split())
