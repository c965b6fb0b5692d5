"""Frames that have been through a file."""

import io

import numpy as np
import pandas as pd
import pytest

import causalcombo as cc
from tests import named
from tests.cases import pairs
from tests.inputs.harness import QUICK, RIGHT, same

FORMATS = {
    "dta": (lambda frame, path: frame.to_stata(path, write_index=False), pd.read_stata),
    "xlsx": (lambda frame, path: frame.to_excel(path, index=False), pd.read_excel),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "csv": (lambda frame, path: frame.to_csv(path, index=False), pd.read_csv),
}


@pytest.mark.parametrize(("suffix", "fit", "text"), pairs(FORMATS, QUICK, [object, "category"]))
def test_round_trip(fit, trial, tmp_path, suffix, text):
    frame = trial.assign(d=trial["d"] == 1, g="s" + trial["g"].astype(str))
    frame = frame.astype({"age": "int8", "region": text, "g": text})
    frame.loc[3, "region"] = frame.loc[5, "income"] = frame.loc[8, "g"] = np.nan
    write, read = FORMATS[suffix]
    write(frame, tmp_path / f"trial.{suffix}")
    right, options = f"{RIGHT} + I(age^2)", {"weights": "w", "cluster": "g"}
    loaded = read(tmp_path / f"trial.{suffix}")
    same(fit(loaded, right, **options), fit.clean(right, (3, 5, 8), **options))


def test_stata_value_labels(fit, trial, tmp_path):
    labels = {"d": {0: "Untrained", 1: "Trained"}}
    trial.to_stata(tmp_path / "trial.dta", write_index=False, value_labels=labels)
    same(fit(pd.read_stata(tmp_path / "trial.dta")), fit.clean())


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def with_empty_rows(frame):
    lines = csv(frame).splitlines()
    return "\n".join([*lines[:9], "", "," * 7, *lines[9:], "," * 7, ""])


SAME = {
    "empty rows": with_empty_rows,
    "byte order mark and CRLF": lambda t: "\ufeff" + csv(t).replace("\n", "\r\n"),
    "all quoted": lambda t: csv(t, quoting=1),
    "padded labels": lambda t: csv(t.assign(region=t["region"] + np.where(t["w"] > 1, "  ", ""))),
    "no-break spaces": lambda t: csv(
        t.assign(region=t["region"] + np.where(t["w"] > 1, " side", "\xa0side"))
    ),
    "padded cells": lambda t: csv(t[:0]) + csv(t, header=False).replace(",", ", "),
    "cased yes and no": lambda t: csv(
        t.assign(d=np.array(["no", "NO", "Yes", "yes"])[2 * t["d"] + t["w"] % 2])
    ),
}
REFUSED = {
    "semicolons": (lambda t: csv(t, sep=";"), "sep=';'"),
    "semicolons and decimal commas": (lambda t: csv(t, sep=";", decimal=","), "sep=';'"),
    "tabs": (lambda t: csv(t, sep="\t"), r"sep='\\t'"),
    "decimal commas": (lambda t: csv(t, decimal=","), "decimal=','"),
    "title line": (lambda t: "Trial of 2024\n" + csv(t), "title line"),
    "title row from a spreadsheet": (lambda t: "Trial,,,,,,,\n,,,,,,,\n" + csv(t), "title line"),
    "padded header": (lambda t: csv(t).replace(",", ", "), "Did you mean ' "),
    "upper-case header": (lambda t: csv(t.rename(columns=str.upper)), "Did you mean '[YD]'"),
    "cased labels": (lambda t: csv(t).replace("North", "NORTH", 9), "differ only in case"),
    "repeated header": (lambda t: csv(t[:450]) + csv(t[450:]), "like numbers.*'[yd]' in 1 row"),
    "dot for missing": (lambda t: csv(t.assign(age=t["age"].shift()), na_rep="."), "na_values"),
}


def analyses(frame):
    """Each estimator on a frame that may be too garbled to be split into arms."""
    regime = cc.Regime(frame, uptake=frame)
    return [
        lambda: named.nawt(f"d ~ {RIGHT}", frame, outcome="y"),
        lambda: named.sce(f"y ~ {RIGHT} + [d ~ z]", frame),
        lambda: cc.late_2rd(f"y ~ {RIGHT}", regime, regime, treatment="d"),
    ]


@pytest.mark.parametrize("case", SAME)
def test_csv_that_gives_the_same_result(fit, trial, case):
    same(fit(pd.read_csv(io.BytesIO(SAME[case](trial).encode()))), fit.clean())


@pytest.mark.parametrize("case", REFUSED)
def test_csv_whose_fault_is_named(trial, case):
    write, message = REFUSED[case]
    for analysis in analyses(pd.read_csv(io.StringIO(write(trial)))):
        with pytest.raises(cc.DataError, match=message):
            analysis()
