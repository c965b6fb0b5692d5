"""`late_2rd` beside EconML and DoubleML on linked data: ``python benchmarks/late_peer.py``.

The peers see outcome, treatment and regime on the same rows, and use the regime as an instrument.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLIIVM
from econml.iv.dr import IntentToTreatDRIV, LinearIntentToTreatDRIV
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import SplineTransformer
from tqdm import tqdm

import causalcombo as cc

X = ["x1", "x2", "x3", "x4", "x5"]
Effect = Callable[[pd.DataFrame], Any]
# The average effect, and the curve at the test points if the method has one.
Answer = tuple[float, Any]

# Each with its mean. Uptake depends on x2 and no effect does, so the mean over compliers, which
# late_2rd and DoubleML estimate, is also the mean over everyone, which EconML does.
SHAPES: dict[str, tuple[Effect, float]] = {
    "constant": (lambda f: 1 + 0 * f.x1, 1.0),
    "linear": (lambda f: 1 + 0.5 * f.x1, 1.0),
    "sine": (lambda f: 1 + 0.5 * np.sin(2 * f.x1), 1.0),
    "step": (lambda f: 1.0 + (f.x1 > 0), 1.5),
    "interaction": (lambda f: 1 + 0.5 * f.x1 * f.x3, 1.0),
}
TREES = {"max_depth": 3, "min_child_samples": 50, "n_jobs": 1, "verbose": -1}


def people(n: int, effect: Effect, rng: np.random.Generator) -> pd.DataFrame:
    """`n` people in each regime `z`. An unseen trait raises both uptake and the outcome."""
    frame = pd.DataFrame(rng.normal(size=(2 * n, len(X))), columns=X)
    z, eager = rng.permutation(2 * n) % 2, rng.random(2 * n)
    d = 1 * (1 - eager < 0.1 + 0.9 * z * expit(0.8 + 0.6 * frame.x2))
    baseline = 0.5 * frame.x2 + 0.3 * frame.x3**2 + eager
    return frame.assign(z=z, d=d, y=baseline + effect(frame) * d + rng.normal(size=2 * n))


def ours(
    data: pd.DataFrame, uptake: pd.DataFrame, test: pd.DataFrame, seed: int, **options: Any
) -> Answer:
    regimes = [
        cc.Regime(
            data[data.z == z].drop(columns="d"), uptake=uptake[uptake.z == z].drop(columns="y")
        )
        for z in (1, 0)
    ]
    formula = "y ~ " + " + ".join(X)
    fit = cc.late_2rd(formula, *regimes, treatment="d", seed=seed, progress=False, **options)
    return fit.effect, fit.predict(test).effect


def doubleml(data: pd.DataFrame, test: pd.DataFrame, seed: int) -> Answer:
    # DoubleML draws its folds from numpy's global generator.
    np.random.seed(seed)  # noqa: NPY002
    learners = LGBMRegressor(**TREES), DummyClassifier(), LGBMClassifier(**TREES)
    model = DoubleMLIIVM(DoubleMLData(data, "y", "d", X, "z"), *learners, n_folds=5)
    return float(model.fit().coef[0]), None


def _chosen_by_validation() -> GridSearchCV:
    """The best of a constant, a lasso, a lasso on additive splines, and boosted trees."""
    splines = SplineTransformer(n_knots=6, knots="quantile", extrapolation="linear")
    boosted = LGBMRegressor(**TREES | {"learning_rate": 0.05, "min_child_samples": 100})
    grid = [
        {"model": [DummyRegressor(), LassoCV(cv=3, alphas=30)]},
        {"terms": [splines], "model": [LassoCV(cv=3, alphas=30)]},
        {"model": [boosted], "model__n_estimators": [30, 100]},
    ]
    steps = Pipeline([("terms", "passthrough"), ("model", DummyRegressor())])
    return GridSearchCV(steps, grid, scoring="neg_mean_squared_error", cv=3)


def econml(linear: bool, data: pd.DataFrame, test: pd.DataFrame, seed: int) -> Answer:
    options = {
        "model_y_xw": LGBMRegressor(**TREES),
        "model_t_xwz": LGBMClassifier(**TREES),
        "z_propensity": 0.5,
        "fit_cate_intercept": True,
        "cv": 3,
        "random_state": seed,
    }
    if linear:
        model = LinearIntentToTreatDRIV(**options)
    else:
        model = IntentToTreatDRIV(**options, model_final=_chosen_by_validation())
    model.fit(data.y, data.d, Z=data.z, X=data[X])
    return float(model.ate(data[X])), model.effect(test)


def one_run(shape: str, n: int, seed: int) -> list[dict[str, Any]]:
    (effect, mean), rng = SHAPES[shape], np.random.default_rng(seed)
    data, others, test = (
        people(n, effect, rng),
        people(n, effect, rng),
        people(2000, effect, rng)[X],
    )
    linked = data.assign(id=data.index)
    methods: dict[str, Callable[[pd.DataFrame, int], Answer]] = {
        "`late_2rd`, unlinked": partial(ours, data, others),
        "`late_2rd`, same rows": partial(ours, linked, linked, cluster="id"),
        "EconML, flexible": partial(econml, False, data),
        "EconML, linear": partial(econml, True, data),
        "DoubleML": partial(doubleml, data),
    }
    records = []
    for method, fit in methods.items():
        start = time.process_time()
        average, curve = fit(test, seed)
        record = {"shape": shape, "method": method, "time": time.process_time() - start}
        squared = np.nan if curve is None else np.mean((curve - effect(test)) ** 2)
        records.append(record | {"average": (average - mean) ** 2, "curve": squared})
    return records


def _root(squares: pd.Series) -> str:
    """The root of a mean, with its Monte Carlo error."""
    root = squares.mean() ** 0.5
    return "" if np.isnan(root) else f"{root:.3f} ± {squares.sem() / (2 * root):.3f}"


def main() -> None:
    """Print the RMSE of the average effect and of the curve, and the time, in Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="seeds for each shape")
    parser.add_argument("--rows", type=int, default=5000, help="people in each regime")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    shapes = [shape for _ in range(arguments.runs) for shape in SHAPES]
    runs = pd.DataFrame(
        record
        for seed, shape in enumerate(tqdm(shapes, disable=None, leave=False))
        for record in one_run(shape, arguments.rows, seed)
    )
    methods = list(runs.method.unique())
    for column, title in (("average", "Average effect"), ("curve", "Effect curve")):
        table = runs.groupby(["shape", "method"])[column].agg(_root).unstack()
        shown = [method for method in methods if table[method].any()]
        print(f"| {title} | {' | '.join(shown)} |\n| --- |{' --: |' * len(shown)}")
        for shape in SHAPES:
            print(f"| {shape} | {' | '.join(table.loc[shape, shown])} |")
        if column == "average":
            times = runs.groupby("method").time.median()[methods]
            print(f"| *median CPU time* | {' | '.join(f'{t:.2f} s' for t in times)} |")
        print()
    packages = ("econml", "doubleml", "lightgbm", "scikit-learn")
    print(", ".join(f"{name} {version(name)}" for name in packages))


if __name__ == "__main__":
    main()
