"""A number on a cut is on it, whatever its float type and however it was computed."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import causalcombo as cc
from causalcombo.inputs import Source, prepare
from causalcombo.inputs.cuts import as_typed, onto, tied
from tests import named

RNG = np.random.default_rng(0)
N = 800
T = RNG.integers(2, size=N)
LIFE, FOLLOWED = np.ceil(RNG.exponential(5 + 3 * T)), np.ceil(RNG.uniform(0, 30, N))
STEPS, ENTRY = np.minimum(LIFE, FOLLOWED), np.arange(400, 400 + N)


def single(values):
    return values.astype(np.float32)


def through_text(values):
    """Stata writes a float with eight digits."""
    return np.loadtxt(io.StringIO("\n".join(f"{value:.8g}" for value in single(values))))


#: The same number of steps, divided by k.
SPOILT = {
    "single": lambda k: single(STEPS / k),
    "single, widened": lambda k: single(STEPS / k).astype(float),
    "single, nullable": lambda k: pd.array(STEPS / k, dtype="Float32"),
    "single, as text": lambda k: through_text(STEPS / k),
    "a product": lambda k: STEPS * (1 / k),
    "a difference": lambda k: (ENTRY + STEPS) / k - ENTRY / k,
    "a difference of years": lambda k: (2000 + (ENTRY + STEPS) / k) - (2000 + ENTRY / k),
    "a difference in single": lambda k: single((ENTRY + STEPS) / k) - single(ENTRY / k),
}
spoilt = pytest.mark.parametrize("spoil", SPOILT.values(), ids=SPOILT)


def cohort(x):
    return pd.DataFrame({"t": T, "d": T, "x": x, "died": LIFE <= FOLLOWED})


def answers(x, k):
    fit = named.nawt("t ~ 1", cohort(x), outcome="Surv(x, died)", horizon=7 / k)
    curve = fit.survival([1 / k, 3 / k, 7 / k])
    return [*fit.means, fit.se, *curve.params, *curve.at_risk.to_numpy().ravel()]


@pytest.fixture(scope="module")
def in_whole_numbers():
    return answers(STEPS, 1)


@spoilt
@pytest.mark.parametrize("k", [10, 12, 365.25])
def test_times_give_what_whole_numbers_give(in_whole_numbers, spoil, k):
    assert_allclose(answers(spoil(k), k), in_whole_numbers)


def test_times_that_a_term_computes_from_single_precision():
    data = cohort(STEPS / 10).assign(a=single(ENTRY / 10), b=single((ENTRY + STEPS) / 10))
    options = {"candidates": "tsls", "cov_type": "HC3"}
    expected = named.sce("Surv(x, died) ~ [d ~ t]", data, horizon=0.3, **options).effect
    for time, horizon in (("b - a", 0.3), ("x", np.float32(0.3)), ("12 * (b - a)", 3.6)):
        found = named.sce(f"Surv({time}, died) ~ [d ~ t]", data, horizon=horizon, **options)
        assert_allclose(found.effect, expected)


@spoilt
def test_thresholds(spoil):
    exact, fit = (named.nawt("t ~ 1", cohort(x), outcome="x") for x in (STEPS / 10, spoil(10)))
    for at in ([0.3, 0.7], single(np.array([0.3, 0.7])), None):
        assert_allclose(fit.distribution(at).params, exact.distribution(at).params, atol=1e-12)
    assert list(fit.distribution().params.index) == list(exact.distribution().params.index)


@spoilt
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x <= 0.3)", STEPS <= 3),
        ("I(x < 0.7)", STEPS < 7),
        ("I(0.3 >= x)", STEPS <= 3),
        ("I(x == 0.3)", STEPS == 3),
        ("I(x %in% c(0.3, 0.7))", np.isin(STEPS, (3, 7))),
        ("I(x <= edge)", STEPS <= 3),
        ("ifelse(x > 0.3, 1, 0)", STEPS > 3),
        ("cut(x, c(0, 0.3, Inf))", STEPS > 3),
        ("cut(x, c(0, 0.7, Inf), right=FALSE)", STEPS >= 7),
        ("I(x > median(x))", STEPS > np.median(STEPS)),
        ("floor(x)", STEPS // 10),
        ("ceiling(10 * x)", STEPS),
        ("I(x %/% 0.1)", STEPS),
        ("I(x - 0.3 > 0)", STEPS > 3),
        ("I(x %% 0.2 == 0)", STEPS % 2 == 0),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_terms(spoil, term, expected):
    data = cohort(spoil(10)).assign(edge=np.float32(0.3))
    design = prepare([Source(data)], {"x": term}, scope={})
    assert_array_equal(design.samples[0].x["x"][:, 1], expected)
    assert_array_equal(design.encoders["x"].transform(data[:300])[0][:, 1], expected[:300])


@spoilt
def test_levels_and_groups(spoil):
    data = cohort(spoil(10))[STEPS <= 3]
    assert list(named.nawt("t ~ 1", data, outcome="died", by="x").params.index) == [0.1, 0.2, 0.3]
    design = prepare([Source(data, cluster="x")], {"x": "C(x, Treatment(0.3))"}, scope={})
    assert len(design.encoders["x"].names) == design.samples[0].clusters.max() + 1 == 3


REAL = {
    "prices": (np.array([999.99, 500, 1500, 1000]), 1000),
    "prices in single": (single(np.array([999.99, 500, 1500, 1000])).astype(float), 1000),
    "large prices": (np.array([999_999.99, 500_000, 1_000_000]), 1_000_000),
    "seconds": (1.7e9 + np.arange(50) / 8, 1.7e9 + 3),
    "long whole numbers": (np.array([1e15, 1e15 + 1, 5.0]), 1e15),
    "small chances": (10.0 ** -np.arange(1, 30), 5e-8),
    "a code for missing": (np.r_[np.arange(20) / 10, 1e12], 0.35),
    "far from zero": (1e7 + RNG.normal(size=500), 1e7),
    "dense in single, and a code": (np.r_[single(1 + RNG.permutation(9000) / 7001), 999], 1.5),
}


@pytest.mark.parametrize(("values", "cut"), REAL.values(), ids=REAL)
def test_real_differences_stay(values, cut):
    assert len(np.unique(tied(values))) == len(np.unique(values))
    assert_array_equal(np.sign(onto(as_typed(values), np.r_[cut]) - cut), np.sign(values - cut))


def test_a_number_too_large_for_a_float_is_our_error():
    with pytest.raises(cc.DataError, match="horizon is too large"):
        named.nawt("t ~ 1", cohort(STEPS), outcome="Surv(x, died)", horizon=10**5000)
