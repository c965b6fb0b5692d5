"""The choice of prior variances, against the dense posterior."""

import numpy as np
from pytest import approx
from scipy import stats

from causalcombo.questions.effects.posterior import Model, Part


def test_the_prior_variances_are_quantiles_of_the_dense_posterior():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(30, 5))
    smooth, columns = root.T @ root, np.eye(5)
    data = smooth @ [1, 0.8, -0.9, 0.5, 0.7] + rng.normal(size=30) @ root
    model = Model([Part("constant", columns[:, :1]), Part("rest", columns[:, 1:])], smooth, 1.0)
    found = model.choose(data, None, model.constant)
    information = np.trace(smooth[1:, 1:]) - smooth[0, 1:] @ smooth[0, 1:] / smooth[0, 0]
    grid = np.r_[0, np.geomspace(1, 1e7, 36)] / information
    covs = [smooth + smooth @ np.diag([1e3, *[tau] * 4]) @ smooth for tau in grid]
    weights = np.array([stats.multivariate_normal(cov=cov).pdf(data) for cov in covs])
    below = np.cumsum(weights * np.r_[36, np.ones(36)])
    quantiles = grid[np.searchsorted(below / below[-1], [0.5, 0.97])]
    assert [found.median[1], found.generous[1]] == approx(quantiles) and quantiles[0] > 0
    ridge = np.diag([0, *[1 / quantiles[0]] * 4])
    assert model.gain(found.median) == approx(np.linalg.inv(smooth + ridge))
