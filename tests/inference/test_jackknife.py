"""HC3 beside the jackknife, where one Newton step overshoots in a value other than the headline."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from causalcombo.inference import ErrorSpec, Estimate, Sampling, infer
from tests import named

VALUES = np.random.default_rng(0).normal(size=(400, 3))
VALUES[:5, 1:] = 2.0


def means(values, **fields):
    estimate = Estimate.from_rows("abc", values.mean(axis=0), (values - values.mean(axis=0)) / 400)
    return replace(
        estimate, refit=lambda counts, rng: counts @ values / counts.sum(axis=1)[:, None], **fields
    )


@pytest.mark.parametrize("reported", [3, 1, 0])
@pytest.mark.parametrize("clusters", [(), (np.arange(400) % 200,)])
def test_an_overshoot_is_mended_in_any_value(reported, clusters):
    codes = clusters[0] if clusters else np.arange(400)
    exact = np.array([VALUES.mean(0) - VALUES[codes != g].mean(0) for g in np.unique(codes)])
    stepped = exact.copy()
    stepped[:5, 2] *= 40
    steps = {"leave_out": lambda held: iter([(slice(None), stepped)]), "reported": reported}
    found = infer(means(VALUES, **steps), Sampling(np.ones(400), clusters), ErrorSpec("HC3"))
    assert found.cov == approx(exact.T @ exact, rel=0.02, abs=1e-9)


def test_without_a_step_the_heavy_rows_of_every_value_are_refitted():
    """The second value is a weighted mean, half of which is one row."""
    weights = np.ones((400, 3))
    weights[0, 1] = 400

    def refit(counts, rng=None):
        return counts @ (weights * VALUES) / (counts @ weights)

    values = refit(np.ones(400))
    influence = weights * (VALUES - values) / weights.sum(axis=0)
    estimate = Estimate("abc", values, influence.__getitem__, refit=refit)
    found = infer(estimate, Sampling(np.ones(400)), ErrorSpec("HC3"))
    assert found.se == approx(np.linalg.norm(values - refit(1 - np.eye(400)), axis=0), rel=1e-3)


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
def test_the_means_of_an_ate_match_their_refits():
    """One step doubles the control mean's error here, which the treated's noise hides."""
    rng = np.random.default_rng(178)
    x = rng.normal(size=(120, 2))
    t = rng.logistic(size=120) < x @ [1.5, 1] - 1.5
    y = x[:, 0] + rng.normal(size=120) * np.where(t, 10, 1)
    data = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "t": t, "y": y})

    def means(frame):
        weights = named.nawt("t ~ a + b", frame, estimand="ATE", alpha=2, cov_type="HC0").weights
        return [np.average(frame.y, weights=weights * (frame.t == code)) for code in (1, 0)]

    found = named.nawt("t ~ a + b", data, outcome="y", estimand="ATE", alpha=2).means_table
    changes = [means(data.drop(row)) - found.estimate for row in data.index]
    assert found.se.to_numpy() == approx(np.linalg.norm(changes, axis=0), rel=0.1)
