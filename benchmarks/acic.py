"""The ATT on ten data sets of the ACIC 2016 competition, beside DoubleML.

    python benchmarks/acic.py

The data are those of the package causallib. Errors are in standard deviations of the outcome.
"""

from __future__ import annotations

import sys
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from causallib.datasets import load_acic16
from doubleml import DoubleMLData, DoubleMLIRM
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

import causalcombo as cc


def ours(data: pd.DataFrame, **options: Any) -> list[float]:
    fit = cc.nawt("t ~ .", data, outcome="y", progress=False, **options)
    return [fit.effect, *fit.conf_int().iloc[0]]


def double_ml(data: pd.DataFrame) -> list[float]:
    np.random.seed(0)  # noqa: NPY002 - DoubleML draws its folds from the global state.
    learners = HistGradientBoostingRegressor(), HistGradientBoostingClassifier()
    fit = DoubleMLIRM(DoubleMLData(data, "y", "t"), *learners, score="ATTE").fit()
    return [fit.coef[0], *fit.confint().iloc[0]]


FITS = {
    "`score`": partial(ours, method="score"),
    "`kernel`": partial(ours, method="kernel"),
    "`kernel` with the stack": partial(
        ours, method="kernel", estimator="aipw", outcome_model="auto"
    ),
    "the default": ours,
    "DoubleML with boosting": double_ml,
}


def main() -> int:
    """Print the table in Markdown; the exit status is 1 if a target is missed."""
    warnings.simplefilter("ignore")
    found: dict[str, list[list[float]]] = {name: [] for name in FITS}
    for instance in range(1, 11):
        study = load_acic16(instance)
        data = study.X.astype(float).assign(t=study.a, y=study.y)
        truth, unit = (study.po["1"] - study.po["0"])[study.a == 1].mean(), study.y.std()
        for name, fit in FITS.items():
            start = time.process_time()
            try:
                effect, lower, upper = fit(data)
            except cc.EstimationError:
                continue
            error, width = (effect - truth) / unit, (upper - lower) / unit
            found[name].append(
                [error**2, lower <= truth <= upper, width, time.process_time() - start]
            )
    print(
        "| Fit | Sets fitted | RMSE | Covered | Mean width | CPU seconds a set |\n|" + " --- |" * 6
    )
    means = [np.mean(rows, axis=0) for rows in found.values()]
    for (name, rows), (square, covers, width, seconds) in zip(found.items(), means, strict=True):
        counts = f"{len(rows)} | {square**0.5:.4f} | {covers * len(rows):.0f}"
        print(f"| {name} | {counts} | {width:.3f} | {seconds:.1f} |")
    own, peer = means[-2:]
    complete = len(list(found.values())[-2]) == 10 and own[1] >= 0.9
    return int(not (complete and np.all(own[[0, 2, 3]] <= peer[[0, 2, 3]] * [1, 1.3, 0.6])))


if __name__ == "__main__":
    sys.exit(main())
