"""What holds for every estimator's `Contrast`: it answers for any outcome as a fresh fit would."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import causalcombo as cc
from causalcombo.inference import by_row
from tests import named

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
CUTS = np.array([-0.5, 0.3, 1.2])
DESIGN = {"weights": "w", "cluster": "g"}
LOST = {"attrition": "~ x1"}


@cache
def trial():
    data = cc.datasets.simulate_noncompliance(800, "two-sided", confounding=0.5, seed=2)
    rng, n = np.random.default_rng(0), len(data)
    return data.assign(
        y=(data.y - data.y.mean()) / data.y.std(),
        w=rng.uniform(0.5, 2, n),
        g=rng.integers(50, size=n),
        site=rng.integers(5, size=n),
        lost=rng.logistic(size=n) < data.x1 - 1.5,
    )


def nawt(data, **options):
    return named.nawt("z ~ x1 + x2", data, outcome="y", **options)


def sce(data, **options):
    return named.sce(
        "y ~ x1 + x2 + [d ~ z]", data, candidates="tsls", **{"cov_type": "HC3"} | options
    )


CALLS = [
    (nawt, {}),
    (nawt, {"estimand": "ATE", "estimator": "aipw", **DESIGN, **LOST}),
    (nawt, {"estimand": "ATO", "estimator": "ht", "cov_type": "HC0"}),
    (nawt, {"method": "cb", "estimand": "ATC", "estimator": "wls", **DESIGN}),
    (nawt, {"method": "kernel", "strata": "site"}),
    (nawt, {"method": "both", "cov_type": "HC0"}),
    (nawt, {"alpha": 0, "estimator": "aipw", "trim": (0.2, 0.8)}),
    (nawt, {"method": "cb", "cluster": ["g", "site"], "cov_type": "HC0"}),
    (sce, {}),
    (sce, {"cluster": ["g", "site"]}),
    (sce, {"assignment": "~ x1", **DESIGN}),
    (sce, {"blocks": "site", **LOST}),
    (sce, {"strata": "site", "cov_type": "HC0", "weights": "w"}),
]


def fitted(estimator, options, y=None):
    data = trial() if y is None else trial().assign(y=y)
    return estimator(data.assign(y=data.y.mask(data.lost & ("attrition" in options))), **options)


def at_cuts(contrast):
    found = contrast.infer(contrast.means(by_row(1.0 * (contrast.outcome <= CUTS[:, None]))))
    return found.select(slice(len(CUTS), None)), found.select(slice(len(CUTS)))


@pytest.mark.parametrize(("estimator", "options"), CALLS)
def test_means_of_indicators_are_their_own_fits(estimator, options):
    means, effects = at_cuts(pickle.loads(pickle.dumps(fitted(estimator, options)))._comparison)
    for j, cut in enumerate(CUTS):
        fit = fitted(estimator, options, 1.0 * (trial().y <= cut))
        assert_allclose([effects.estimates[j], effects.se[j]], [fit.effect, fit.se], rtol=1e-7)
        assert_allclose(means.estimates[j :: len(CUTS)], fit.means, rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"estimand": "ATE", "estimator": "wls", **LOST}])
def test_draws_refit_the_weights(options):
    options = options | {"method": "cb", "cov_type": "bootstrap", "n_boot": 40}
    fit = fitted(nawt, options)
    found = fit._comparison.infer(
        fit._comparison.means(by_row(np.nan_to_num(fit._comparison.outcome)[None]))
    )
    assert_allclose(found.se[1:], fit.means_table["se"], rtol=1e-4)


def test_sce_under_assignment_weights_is_a_ratio_of_two_weighted_effects():
    plain = {"estimand": "ATE", "alpha": 0, "cov_type": "HC0"}
    both = cc.joint([named.nawt("z ~ x1", trial(), outcome=name, **plain) for name in "yd"])
    (top, bottom), cov = both.params, both.cov_params().to_numpy()
    slopes = np.array([1, -top / bottom]) / bottom
    fit = named.sce("y ~ [d ~ z]", trial(), assignment="~ x1", candidates="tsls", cov_type="HC0")
    assert_allclose([fit.effect, fit.se], [top / bottom, np.sqrt(slopes @ cov @ slopes)], rtol=1e-6)


@pytest.mark.parametrize("estimator", [nawt, sce])
def test_columns_and_sides_have_the_rows_of_the_sampling(estimator):
    contrast = fitted(estimator, {"weights": "w"})._comparison
    found, data = contrast.columns("~ y + x3"), trial()
    assert_allclose(found.x[:, 0], contrast.outcome)
    expected = np.average(data.x3, weights=data.w * data.z)
    assert contrast.sides().table(found.x, found.names).iloc[1, 0] == pytest.approx(expected)
