"""Estimates whose tests are inverted: hypotheses and tables agree with their intervals."""

import pickle

import numpy as np
import pytest
from pytest import approx

import causalcombo as cc
from tests import named

DATA = cc.datasets.simulate_noncompliance(300, "two-sided", seed=2)
ARMS = [cc.Regime(arm, uptake=arm) for arm in (DATA[DATA.z == 1], DATA[DATA.z == 0])]


@pytest.fixture(scope="module", params=["HC0", "HC3"])
def fit(request):
    options = {"basis": "linear", "n_centres": 5, "cov_type": request.param}
    return cc.late_2rd("y ~ x1", *ARMS, treatment="d", **options)


def test_a_hypothesis_on_one_is_rejected_just_outside_its_interval(fit):
    limits = fit.conf_int(0.1).loc["LATE"].to_numpy()
    assert limits.mean() != approx(fit.effect, rel=1e-3)
    for limit in limits:
        for text in (f"LATE = {limit}", f"-2 * LATE = {-2 * limit}"):
            assert float(fit.t_test(text).pvalue) == approx(0.1)
            assert float(fit.wald_test(text).pvalue) == approx(0.1)
    test = pickle.loads(pickle.dumps(fit.t_test(np.eye(3))))
    assert test.tvalue == approx(fit.tvalues.to_numpy())
    assert test.conf_int(0.1) == approx(fit.conf_int(0.1).to_numpy())
    assert test.summary_frame().iloc[:, 3].to_numpy() == approx(fit.pvalues.to_numpy())


def test_a_quantiles_test_is_its_own():
    found = named.nawt("z ~ x1", DATA, outcome="y").quantiles([0.25, 0.5])
    assert found.t_test(np.eye(2)).pvalue == approx(found.pvalues.to_numpy())


def test_a_table_says_whose_stars_and_intervals_are_inverted(fit):
    def text(fits, **options):
        return " ".join(str(cc.table(fits, **options)).split())

    plain = named.nawt("z ~ x1", DATA, outcome="y")
    assert "The stars come from an inverted test" in text(fit, stars=True)
    both = {"IV": fit, "IPW": plain}
    assert "For IV, the stars and intervals come from" in text(both, stars=True, intervals=True)
    for quiet in (text(fit), text(plain, stars=True), text(fit, stars=True, terms=["x1"])):
        assert "inverted" not in quiet
