"""Data with a known effect of 1, and the same rows in each engine."""

import warnings

import numpy as np
import pandas as pd
import pytest

import causalcombo as cc

TERMS = "a + b + g"


def study(n=6000, seed=0):
    rng = np.random.default_rng(seed)
    a, b, trait = rng.normal(size=(3, n))
    g, site = rng.choice(["p", "q", "r"], n), rng.integers(40, size=n)
    t = 1 * (rng.logistic(size=n) < 0.5 * a + 0.8 * (b > 0.4) - 0.5 * (g == "q") - 0.2)
    d = 1 * (trait + 2 * t > 1.2)
    mean = a + (b > 0.4) + np.maximum(a, 0) + (g == "q") + rng.normal(size=n)
    columns = {"a": a, "b": b, "g": g, "t": t, "d": d, "site": site, "w": rng.uniform(1, 3, n)}
    return pd.DataFrame({**columns, "y": mean + t * (1 + b / 2), "v": mean + d + trait / 2})


def quietly(function, *args, **options):
    with warnings.catch_warnings(action="ignore", category=cc.CausalComboWarning):
        return function(*args, **options)


def both(estimator, formula, data, **options):
    """The fit in memory, and that of the same rows as `Large`."""
    return [quietly(estimator, formula, own, **options) for own in (data, cc.Large(data, 600))]


def lazy(engine, data, folder, files=3):
    """The rows in some Parquet files, opened by an engine."""
    library = pytest.importorskip(engine)
    folder.mkdir(exist_ok=True)
    for j, rows in enumerate(np.array_split(np.arange(len(data)), files)):
        data.iloc[rows].to_parquet(folder / f"{j}.parquet", index=False)
    if engine == "polars":
        return library.scan_parquet(folder / "*.parquet")
    return library.read_parquet(str(folder / "*.parquet"))


ENGINES = ["duckdb", "polars", "dask.dataframe"]
