"""Simulated fits, and the sample files of stored format 1 that were made from some of them.

The files in format_1/ and the live results' answers beside them are never written again: every
release must read them. ``python -m tests.report.stored.samples NAME`` adds one that is not there.
"""

import json
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import causalcombo as cc

FOLDER = Path(__file__).parent / "format_1"


def study(seed=0, n=600):
    rng, noise = np.random.default_rng(0), np.random.default_rng(seed + 1).normal(size=n)
    a, z = rng.normal(size=n), rng.integers(2, size=n)
    d = 1 * (rng.logistic(size=n) < 3 * z - 1.5 + a / 2)
    data = pd.DataFrame({"a": a, "z": z, "d": d, "y": 9 + a + d + rng.standard_t(3, n)})
    sizes = {"g": 3, "arm": 3, "town": 25, "year": 12, "many": 2}
    data = data.assign(**{name: rng.integers(size, size=n) for name, size in sizes.items()})
    data = data.assign(w=rng.lognormal(size=n), weak=1 * (rng.random(n) < 0.5 + 0.04 * z))
    data = data.assign(people=1 + data.many * 3, region=data.town % 4, high=1.0 * (data.y > 10))
    return data.assign(a=a + noise * (data.index < 100), lost=data.y.mask(rng.random(n) < 0.2))


def nawt(data=None, outcome="y", formula="d ~ a", **options):
    data = study() if data is None else data
    return cc.nawt(formula, data, outcome=outcome, method="score", **options)


def sce(data=None, formula="y ~ a + [d ~ z]", **options):
    return cc.sce(formula, study() if data is None else data, **options)


def late():
    data = study()
    one = cc.Regime(data[data.z == 1], share=0.8, share_n=300)
    zero = cc.Regime(data[data.z == 0], share=0.2, share_n=300)
    return cc.late_2rd("y ~ 1", one, zero)


def did():
    data = cc.datasets.simulate_adoption(100)
    return cc.did("y ~ 1", data, time="year", cohort="first_year", unit="id")


def scaled(unit):
    data = study().assign(y=lambda d: d.y * unit)
    return cc.joint({e: nawt(data, estimand=e) for e in ("ATT", "ATE", "ATC")})


def grouped(labels):
    return nawt(study().assign(g=lambda d: pd.Series(labels).iloc[d.g].to_numpy()), by="g")


FITS = {
    "nawt": lambda: nawt(outcome="lost", attrition="~ a"),
    "sce": sce,
    "weak": lambda: sce(formula="y ~ a + [weak ~ z]"),
    "bootstrap": lambda: nawt(n_boot=60),
    "quantiles": lambda: nawt().quantiles([0.25, 2 / 3]),
    "ratio": lambda: nawt(outcome="high").ratio(),
    "groups": lambda: nawt(by="g", cluster=["town", "year"]),
    "pooled": lambda: cc.pool([nawt(study(j), formula="arm ~ a", reference=0) for j in range(3)]),
    "late": late,
    "did": did,
    "events": lambda: did().event_study(),
    "instruments": lambda: sce(formula="y ~ a + [d ~ z:C(g)] | year"),
    "outcomes": lambda: nawt(outcome=["y", "high"]),
    "no outcome": lambda: nawt(outcome=None),
    "survey": lambda: nawt(by="g", weights="w", cluster="town", strata="region"),
    "counts": lambda: nawt(cc.Cells(study(), "people"), formula="arm ~ a", reference=0),
    "apart": lambda: nawt(study().eval("five = town % 5"), by="five"),
    "normal": lambda: nawt(by="g", cov_type="HC0", cluster="town"),
    "fieller ratios": lambda: sce(formula="high ~ a + [d ~ z]", by="many").ratio(),
    "pooled ratios": lambda: cc.pool([nawt(study(j), "high", by="many") for j in (0, 1)]).ratio(),
    "pooled sce": lambda: cc.pool([sce(study(j)) for j in (0, 1)]),
    "twins": lambda: cc.joint({"a": nawt(), "b": nawt(), "c": nawt(alpha=1.999)}),
    "huge": lambda: scaled(1e45),
    "tiny": lambda: scaled(1e-45),
    "average": lambda: nawt(by="g").precision_weighted(),
    "combined": lambda: cc.combine({"a": 1.0, "b": 1.2}, [[0.04, 0.01], [0.01, 0.02]], anchor="a"),
    "dates": lambda: grouped(pd.to_datetime(["2020-01-01", "2021-06-01", "2022-01-01"])),
    "texts": lambda: grouped(["inf", "R&D <b>", "Zürich 北京"]),
    "intervals": lambda: nawt(study().assign(g=lambda d: pd.qcut(d.w, 3)), by="g"),
}


@cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cc.CausalComboWarning)
        return FITS[name]()


def answers(result):
    """What a sample file must go on giving."""
    contrast = np.arange(1, len(result.params) + 1.0) * (-1) ** np.arange(len(result.params))
    test = result.t_test((contrast, 0.5))
    figures = {
        "tidy": result.tidy(0.2).iloc[:, 1:],
        "covariance": result.cov_params(),
        "test": [*np.ravel(test.pvalue), *np.ravel(test.conf_int(0.02))],
        "wald": result.wald_test(np.eye(len(contrast))).pvalue,
        "band": result.conf_int(0.1, simultaneous=True),
    }
    found = {key: list(map(str, np.ravel(own).tolist())) for key, own in figures.items()}
    rows = [key for key in result._table_rows() if key != "least_df"]
    table = cc.table(result, intervals=0.9, rows=sorted(rows), digits=4).as_frame()
    words = {"names": list(map(str, result.params.index)), "cells": table.iloc[:, 0].tolist()}
    return found | words | {"summary": result.summary(0.1).as_text()}


if __name__ == "__main__":
    for name in sys.argv[1:]:
        with (FOLDER / f"{name}.answers.json").open("x") as file:
            json.dump(answers(fitted(name)), file, indent=0)
        fitted(name).save(FOLDER / f"{name}.json")
