"""Groups that are fitted on workers give what they give here."""

import warnings

import duckdb
import numpy as np
import pytest
from numpy.testing import assert_allclose

import causalcombo as cc
from causalcombo.combining import workers
from tests import named

DATA = cc.datasets.simulate_noncompliance(1200).assign(g=np.arange(1200) % 3)
DATA["s"], DATA["twin"] = np.arange(1200) // 150, 2 * DATA.x1
EDGE = 0.5


def calls(**options):
    def above(values):
        return np.maximum(values - EDGE, 0)

    options |= {"by": "g", "strata": "s", "cov_type": "HC0"}
    one, other = DATA[DATA.z == 1], DATA[DATA.z == 0]
    regimes = cc.Regime(one, uptake=one), cc.Regime(other)
    return [
        named.nawt("z ~ x1 + above(x2)", DATA, outcome="y", **options),
        named.sce("y ~ x1 + I(x2 > EDGE) + [d ~ z]", DATA, **options),
        cc.late_2rd("y ~ above(x1)", *regimes, treatment="d", basis="linear", **options),
    ]


@pytest.fixture
def batches(monkeypatch):
    sent, run = [], workers.run_tasks
    monkeypatch.setattr(workers, "run_tasks", lambda *a, **k: sent.append(a[1]) or run(*a, **k))
    return sent


def test_the_numbers_and_later_questions_are_the_same(batches):
    here, there = calls(), calls(n_jobs=2)
    assert batches == [[[0], [1]]] * 3
    for own, sent in zip(here, there, strict=True):
        assert_allclose(sent.params, own.params, rtol=1e-9)
        assert_allclose(sent.cov_params(), own.cov_params(), rtol=1e-7, atol=1e-14)
        assert abs(own.cov_params().iloc[0, 2]) > 1e-8
    assert_allclose(there[0].balance("~ x4"), here[0].balance("~ x4"), atol=1e-9)
    both = [cc.joint([fits[0].fits[0], here[1].fits[0]]).cov_params() for fits in (here, there)]
    assert_allclose(*both, rtol=1e-7)


def test_warnings_and_failed_groups_come_back():
    data, said = DATA.assign(z=DATA.z.mask(DATA.g == 2, 1)), []
    for n_jobs in (1, 2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = named.nawt("z ~ x1 + twin", data, outcome="y", by="g", n_jobs=n_jobs)
        said.append([(str(each.message), each.filename) for each in caught])
        assert list(fit.left_out) == [2]
    assert said[0] == said[1]
    assert any("twin" in message for message, _ in said[1])


def test_what_cannot_travel_and_few_groups_stay_here(batches):
    expected = named.nawt("z ~ x1", DATA, outcome="y", by="g").params
    for data, n_jobs in ((duckdb.from_df(DATA), 2), (DATA, 4)):
        assert_allclose(
            named.nawt("z ~ x1", data, outcome="y", by="g", n_jobs=n_jobs).params, expected
        )
    assert not batches
