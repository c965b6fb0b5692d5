import numpy as np
import pytest

from causalcombo.inference import band_alpha


def test_a_band_depends_only_on_the_variances_that_a_covariance_implies():
    rng = np.random.default_rng(0)
    root, skew = rng.normal(size=(2, 6, 6))
    cov, points = root @ root.T, rng.normal(size=(40, 6))
    skewed = band_alpha(cov + skew - skew.T, points, 0.05)
    assert skewed == pytest.approx(band_alpha(cov, points, 0.05), rel=1e-8)


def test_independent_points_have_sidaks_level():
    assert band_alpha(np.eye(12), np.eye(12), 0.3) == pytest.approx(1 - 0.7 ** (1 / 12), rel=0.04)
