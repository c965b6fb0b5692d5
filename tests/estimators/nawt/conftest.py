"""A mild study, and what every option of `nawt` must do on it."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import causalcombo as cc
from causalcombo.engine.resample import Resampler
from tests import named

SURVEY = {"weights": "w", "cluster": "cluster", "strata": "stratum"}


@pytest.fixture(scope="session")
def study():
    """Good overlap and many clusters, so that every kind of error should say the same."""
    rng, g = np.random.default_rng(0), np.arange(900) // 6
    x = rng.uniform(-1.5, 1.5, (900, 2))
    t = rng.logistic(size=900) < x @ [0.8, -0.4]
    y = x.sum(axis=1) + t * (1 + rng.normal(size=150)[g]) + rng.normal(size=900)
    frame = pd.DataFrame({"x1": x[:, 0], "x2": x[:, 1], "t": t, "y": y + rng.normal(size=150)[g]})
    return frame.assign(w=rng.integers(1, 4, 900), cluster=g, stratum=g % 5)


@pytest.fixture
def errors_agree(monkeypatch):
    """Hold each error to what the influence values imply, free of the bootstrap's own noise."""
    resamples, draw = [], Resampler.draw

    def recorded(*arguments):
        resamples.append(draw(*arguments))
        return resamples[-1].copy()

    monkeypatch.setattr(Resampler, "draw", recorded)

    def check(formula, data, outcome="y", **options):
        def fit(kind, frame=data):
            resamples.clear()
            more = {"outcome": outcome, "cov_type": kind, "n_boot": 60}
            return named.nawt(formula, frame, **more, **SURVEY, **options)

        plain, hc3, drawn = map(fit, ("HC0", "HC3", "bootstrap"))
        assert hc3.params.equals(plain.params) and drawn.params.equals(plain.params)
        influence = plain.influence
        assert influence.sum().abs().max() < 1e-6 * plain.bse.iloc[0]
        totals = influence.groupby([data["stratum"], data["cluster"]]).sum().groupby("stratum")
        variance = totals.var().mul(totals.size(), axis=0).sum()
        assert (plain.bse**2).to_numpy() == approx(variance.to_numpy(), rel=1e-9)
        assert (hc3.bse / plain.bse).between(1.003, 1.08).all()

        linear = np.vstack(resamples) @ influence.dropna().to_numpy()
        assert drawn.bse.to_numpy() == approx(linear.std(axis=0, ddof=1), rel=0.07)

        # The influence values leave out the learners, and a penalty's dependence on the weights.
        learned = any(hasattr(value, "fit") for value in options.values())
        step = 1e-4 * np.random.default_rng(0).normal(size=len(data))
        up, down = (fit("HC0", data.assign(w=data["w"] * (1 + s))).params for s in (step, -step))
        missed = ((up - down) / 2 - step @ influence.fillna(0)) / (1e-4 * plain.bse)
        assert missed.abs().max() < (0.1 if learned else 0.01)

    return check


@pytest.fixture(scope="session")
def goes_with_everything():
    def check(data, formula="t ~ x1 + x2", **options):
        def fit(frame, **more):
            return named.nawt(formula, frame, **{"outcome": "y", "weights": "w"} | options | more)

        data = data.assign(y=data["y"] + 5, half=data["cluster"] % 2, wave=data.index % 45)
        first = fit(data)
        moved = data.assign(y=1e4 * data["y"], x2=1e-3 * data["x2"] + 3, w=1e6 * data["w"])
        second = fit(moved.sample(frac=1, random_state=0))
        assert (second.effect, second.se) == approx((1e4 * first.effect, 1e4 * first.se), rel=1e-5)
        assert 0.7 < fit(data, cluster=["cluster", "wave"]).se / first.se < 2.5
        assert fit(data, by="half").params[1] == approx(fit(data[data["half"] == 1]).effect)
        gaps = data.assign(x2=data["x2"].mask(data.index % 7 == 0))
        assert abs(fit(gaps, missing="indicator").effect - first.effect) < 1.5 * first.se

        copy = pickle.loads(pickle.dumps(first))
        assert copy.summary().as_text() == first.summary().as_text()
        assert cc.joint([first, copy]).cov_params().to_numpy() == approx(first.se**2)
        assert copy.ratio().effect == approx(copy.means.iloc[0] / copy.means.iloc[-1])
        assert f"{first.effect:.2f}" in cc.table([copy], digits=2).as_text()
        assert "x2" in cc.balance_table(copy).as_text()
        assert copy.sensitivity(0.1).table["least"].iloc[0] < first.effect
        for kind in set(copy._plots) - {"omega" * ("propensity_model" in options)}:
            plt.close(copy.plot(kind).figure)

    return check
