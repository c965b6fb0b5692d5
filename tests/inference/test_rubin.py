"""Pooled contrasts and tests, against R's mitml."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from causalcombo.inference import Inference, Pooled, wald
from causalcombo.report.hypotheses import statsmodels_test

MITML = pd.read_csv(Path(__file__).parents[1] / "reference" / "rubin.csv")
GAPS = np.c_[np.ones(3), -np.eye(3)]


def pooled(sets, spread, complete):
    i = np.arange(1, 5)
    return Pooled.of(
        [
            Inference(
                list("abcd"),
                i / 2 + spread * np.sin(i * j + j**2),
                (np.diag(i) + 0.5) * (1 + np.cos(j) / 5) / 10,
                complete,
            )
            for j in range(1, sets + 1)
        ]
    )


@pytest.mark.parametrize("case", list(MITML.itertuples()))
def test_tests_equal_mitmls(case):
    inference, matrix = pooled(case.sets, case.spread, case.complete), GAPS[: case.restrictions]
    own = wald(inference, matrix)
    assert (own.statistic / own.df, own.pvalue) == approx((case.statistic, case.pvalue))
    test = statsmodels_test(inference, "wald_test", matrix, scalar=True)
    assert (test.statistic, test.df_denom) == approx((case.statistic, case.df))


def test_a_contrast_keeps_its_degrees_of_freedom_when_selected_or_scaled():
    inference = pooled(5, 0.2, 40.0)
    expected = MITML.query("complete == 40 and restrictions == 1").df.item()
    assert inference.select([1, 0]).contrast_df(np.array([[3.0, -3.0]])) == approx([expected])
    gaps = inference.transform(list("xyz"), GAPS @ inference.estimates, GAPS)
    assert gaps.contrast_df(np.eye(3)[:1]) == approx([expected])


@pytest.mark.parametrize(("sets", "complete"), [(2, 30.0), (5, 6.0), (5, 30.0)])
def test_degrees_of_freedom_stay_between_zero_and_those_of_complete_data(sets, complete):
    for spread in (0.0, 0.3, 3.0):
        assert 0 < pooled(sets, spread, complete).together(GAPS)[1] < complete
