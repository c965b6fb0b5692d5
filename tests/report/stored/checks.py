"""What must be the same in a result and in the one that comes back from its file."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import causalcombo as cc


def reloaded(fit):
    with tempfile.TemporaryDirectory() as folder:
        path = fit.save(Path(folder, "fit.json"))
        json.loads(path.read_text("ascii"), parse_constant=pytest.fail)
        return cc.load(path)


def outcome(call, result):
    try:
        return call(result)
    except cc.CausalComboError as error:
        return type(error).__name__, str(error)


def alike(call, fit, again):
    live, stored = outcome(call, fit), outcome(call, again)
    if isinstance(live, pd.DataFrame):
        pd.testing.assert_frame_equal(stored, live, rtol=1e-12, atol=0)
    elif isinstance(live, pd.Series):
        pd.testing.assert_series_equal(stored, live, rtol=1e-12, atol=0)
    elif isinstance(live, np.ndarray):
        np.testing.assert_allclose(stored, live, rtol=1e-6)
    elif hasattr(live, "pvalue"):
        assert vars(live).items() <= vars(stored).items() and str(stored) == str(live)
    else:
        assert stored == live


def figures_of_tests(result, matrix):
    independent = np.linalg.matrix_rank(result.cov_params()) > 1 if matrix.size else False
    each, all_at_once = result.t_test(matrix), result.wald_test(matrix[: 1 + independent])
    figures = each.pvalue, each.conf_int(0.2), all_at_once.pvalue
    return np.concatenate(list(map(np.ravel, figures)))


def check_round_trip(fit):
    again, count = reloaded(fit), len(fit.params)
    contrasts = np.random.default_rng(0).normal(size=(min(count, 2), count))
    contrasts[:, 32:] = 0
    contrasts[:, 2:] *= count <= 32
    rows = [key for key in fit._table_rows() if key != "least_df"]
    for call in (
        lambda result: result.params,
        lambda result: result.tidy(0.3),
        lambda result: result.cov_params(),
        lambda result: result.conf_int(0.003, simultaneous=True),
        lambda result: figures_of_tests(result, contrasts),
        lambda result: result.summary(0.1).as_text(),
        lambda result: cc.table(result, intervals=0.99, stars=True, rows=rows).as_text(),
    ):
        alike(call, fit, again)
