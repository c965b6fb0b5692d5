"""What must not change a result, on continuous and on heavily tied data."""

import numpy as np
import pandas as pd
import pytest

import causalcombo as cc
from tests import named

FORMULA = "y ~ x1 + x2 + x3 + x4 + [d ~ z]"
OPTIONS = {
    "default": {},
    "sandwich": {"cov_type": "HC0", "bias": "shrunk", "cluster": "g"},
    "split": {"bias": "split", "cluster": "g", "assignment": "~ x1 + x3"},
}


@pytest.fixture(params=["continuous", "discrete"])
def data(request, two_sided):
    if request.param == "continuous":
        return two_sided
    coarse = {name: (two_sided[name] > 0.2) * 1.0 for name in ["x1", "x2", "x3", "x4"]}
    return two_sided.assign(y=two_sided.y.round(), **coarse)


@pytest.fixture(params=OPTIONS)
def numbers(request):
    def fit_numbers(data):
        fit = named.sce(FORMULA, data, weights="w", n_boot=60, **OPTIONS[request.param])
        return np.r_[fit.effect, fit.candidates.estimate, fit.se, fit.candidates.se]

    return fit_numbers


def test_row_order_and_cluster_ids(data, numbers):
    shuffled = data.sample(frac=1, random_state=0).assign(g=lambda frame: 100 - frame.g)
    np.testing.assert_allclose(numbers(shuffled), numbers(data), rtol=1e-7)


def test_units_and_origins(data, numbers):
    changed = data.assign(
        y=1e4 * data.y + 1e7, x1=data.x1 / 3e5, x2=7 * data.x2 + 2000.1, w=data.w * 1e-7 / 3
    )
    np.testing.assert_allclose(numbers(changed) / 1e4, numbers(data), rtol=1e-7)


@pytest.mark.parametrize("assignment", [None, "~ x1"])
def test_weights_equal_repeated_rows(data, assignment):
    options = {"cov_type": "HC0", "cluster": "g", "assignment": assignment}
    weighted = named.sce(FORMULA, data, weights="w", **options)
    repeated = named.sce(FORMULA, data.loc[data.index.repeat(data.w)], **options)
    pd.testing.assert_frame_equal(weighted.candidates, repeated.candidates, atol=1e-7)
    assert (weighted.effect, weighted.se) == pytest.approx((repeated.effect, repeated.se))


def test_a_larger_effect_shifts_every_estimate_by_as_much(data):
    before = named.sce(FORMULA, data, cov_type="HC0")
    after = named.sce(FORMULA, data.assign(y=data.y + 5 * data.d), cov_type="HC0")
    np.testing.assert_allclose(after.candidates.estimate, before.candidates.estimate + 5)
    assert (after.effect, after.se) == pytest.approx((before.effect + 5, before.se))


def test_only_the_seed_changes_the_draws(two_sided):
    def fit(**options):
        return named.sce(FORMULA, two_sided, n_boot=200, bias="split", **options).tidy()

    pd.testing.assert_frame_equal(fit(), fit(n_jobs=2), check_exact=True)
    assert fit().se[0] != fit(seed=1).se[0]


@pytest.mark.filterwarnings("ignore:The candidate 'aps' is left out")
@pytest.mark.parametrize("seed", range(8))
def test_a_level_seen_in_one_arm_ties_with_the_rest_whatever_the_rounding(seed):
    data = cc.datasets.simulate_noncompliance(80, seed=seed)
    data["rare"] = data.index.isin(data.query("z == 0").index[:4])
    first, second = (
        named.sce("y ~ rare + [d ~ z]", rows, n_boot=60).candidates
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(first[["estimate", "se"]], second[["estimate", "se"]], rtol=1e-6)
