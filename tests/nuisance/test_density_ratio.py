"""The density ratio against the propensity model that gives the same weights."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from causalcombo.engine.linalg import whiten
from causalcombo.nuisance.density_ratio import DensityRatio, Group
from tests import named


def test_it_gives_the_balancing_weights_of_the_treated_and_their_error():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.repeat([1, 0], [200, 300]), "w": rng.uniform(1, 2, 500)})
    frame["a"], frame["b"] = rng.normal(size=(2, 500)) + 0.4 * frame.t.to_numpy()
    frame["y"] = frame.a**2 + frame.b + rng.normal(size=500)
    fit = named.nawt("t ~ a + b", frame, outcome="y", method="cb", weights="w", cov_type="HC0")

    x, w, y = np.c_[np.ones(500), frame.a, frame.b], frame.w.to_numpy(), frame.y.to_numpy()
    groups = [Group("target", x[:200], w[:200], None), Group("controls", x[200:], w[200:], 1)]
    ratio = DensityRatio(whiten(x)[1], groups)
    masses = np.array([arm * w * ratio.factors for arm in (frame.t, 1 - frame.t)])
    masses /= masses.sum(axis=1, keepdims=True)
    means = masses @ y
    direct = np.array([1, -1]) @ (masses * (y - means[:, None]))
    assert_allclose(means[0] - means[1], fit.effect, rtol=1e-8)
    assert_allclose(direct + ratio.influence(direct), fit.influence["ATT"], atol=1e-9)
