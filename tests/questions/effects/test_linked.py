"""A signal on linked rows is one small class, and gets every answer."""

import pickle
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from matplotlib.figure import Figure
from pytest import approx

from causalcombo.engine.linalg import row_blocks
from causalcombo.inference import ErrorSpec, Sampling
from causalcombo.inputs import Source, caller_scope, prepare
from causalcombo.questions.effects import debiased
from causalcombo.questions.effects.findings import assess
from causalcombo.questions.effects.modifiers import Modifiers, measured_columns
from causalcombo.questions.effects.result import CurveDetails, EffectCurve
from causalcombo.questions.effects.signal import BLOCK_WIDTH, N_FOLDS, Rows, Signal, Total
from causalcombo.questions.effects.splines import Layout
from causalcombo.report import Core


@dataclass(frozen=True, eq=False)
class Linked(Signal):
    x: np.ndarray
    columns: np.ndarray  # the top, the bottom and the gap
    folds: np.ndarray
    shares: np.ndarray

    def rows(self, index, fold=None):
        return Rows(self.x, index, self.shares[index], *self.columns[:, index], fold)

    def blocks(self):
        for fold in range(N_FOLDS):
            own = np.flatnonzero(self.folds == fold)
            yield from (self.rows(own[part], fold) for part in row_blocks(len(own), BLOCK_WIDTH))

    def total(self, terms, known=None):
        [value] = self.means(terms, [self])

        def influence(index):
            return self.shares[index, None] * (terms(self.rows(index)) - value)

        return Total(value, influence, np.empty((0, len(value))))

    def redrawn(self, counts, rng):
        return replace(self, shares=self.shares * counts / (self.shares @ counts))

    def mass(self, rows):
        return self.shares[rows.index]

    def keys(self):
        return [self.columns[0]]


def uptake_gap(x):
    return 0.6 + 0.2 * np.tanh(x[:, 2])


def trial(n, effect):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.uniform(-2, 2, n), "b": rng.normal(size=n)})
    frame["z"], frame["w"] = 1.0 * (rng.random(n) < 0.5), rng.uniform(1, 2, n)
    resistance = rng.random(n)
    frame["d"] = 1.0 * (resistance < 0.1 + frame.z * (0.6 + 0.2 * np.tanh(frame.b)))
    frame["y"] = frame.b - resistance + effect(frame) * frame.d + 0.5 * rng.normal(size=n)
    return frame.assign(g=np.arange(n) % 200)


def residual(x, values, folds):
    fits = np.array([np.linalg.lstsq(x[folds != k], values[folds != k])[0] for k in range(N_FOLDS)])
    return values - (x * fits[folds]).sum(axis=1)


def effect_curve(frame, cov_type="HC0", linear=False, **roles):
    design = prepare([Source(frame, "data", **roles)], {"x": "a + b"}, scope=caller_scope())
    encoder, x, sampling = design.encoders["x"], design.samples[0].x["x"], Sampling.of(design)
    folds, shares = np.arange(len(x)) % N_FOLDS, sampling.weights / sampling.weights.sum()
    y, d = (residual(x, frame[name].to_numpy(), folds) for name in "yd")
    z = (frame.z.to_numpy() - 0.5) / 0.25
    signal = Linked(sampling, 2.0, x, np.array([y * z / 2, d * z, uptake_gap(x)]), folds, shares)

    modifiers = Modifiers.of([x], shares, Layout(measured_columns(encoder), x[:1000], len(x)), 20)
    if linear:
        curve = debiased.fit_linear(signal, modifiers.linear, "singular")
    else:
        curve = debiased.fit_kernel(signal, modifiers, [debiased.RELATIVE_BANDWIDTH * 2**0.5])
    names = ["CACE", *(encoder.names if linear else ())]
    found = assess(signal, modifiers, curve, uptake_gap, ErrorSpec(cov_type, 100), names)
    details = CurveDetails(encoder, frame[["a", "b"]][:1000], found, "debiased", False)
    result = EffectCurve(Core(found.reported, len(x), cov_type, "y", "debiased"), details)
    return result, SimpleNamespace(y=y, d=d, x=x, folds=folds, ranking=curve.ranking)


def bowl(frame):
    return frame.a**2


def test_the_curve_the_test_and_the_groups_find_a_known_truth():
    frame = trial(12_000, bowl)
    fit, made = pickle.loads(pickle.dumps(effect_curve(frame)))
    assert fit.effect == approx(4 / 3, abs=3 * fit.se) and fit.se < 0.05
    curve, truth = fit.predict(frame[:500]), bowl(frame[:500])
    assert ((curve.effect - truth) ** 2).mean() < 0.02 * truth.var()
    assert truth.between(curve.lower, curve.upper).mean() > 0.9
    assert curve.gap.to_numpy() == approx(0.6 + 0.2 * np.tanh(frame.b[:500].to_numpy()))
    assert fit.heterogeneity.pvalue < 1e-10
    # The groups' truth is that of the people whom the other folds put in them.
    scores = (made.ranking.inputs(made.x) * made.ranking.coef[made.folds]).sum(axis=1)
    quarter = np.ceil(4 * pd.Series(scores).groupby(made.folds).rank(pct=True)).astype(int)
    groups, gap = fit.ranked_groups(), pd.Series(uptake_gap(made.x))
    truth = (gap * bowl(frame)).groupby(quarter).sum() / gap.groupby(quarter).sum()
    assert (abs(groups.effect - truth) < 3 * groups.se).all()
    assert truth.to_numpy() == approx(np.diff(np.linspace(0, 2, 5) ** 3) / 1.5, abs=0.1)
    assert groups.flipped.to_numpy() == approx(0.6, abs=0.05)
    mean = fit.mean_effect(frame[(frame.a > 1) & (frame.b > -0.5)])
    assert mean.effect == approx(7 / 3, abs=3 * mean.se)
    for kind in ("effect", "ranked"):
        assert "CACE" in fit.plot(kind, Figure().subplots()).get_legend_handles_labels()[1]
    assert "Constant effect" in str(fit.summary())


def test_a_constant_effect_is_not_rejected():
    fit = effect_curve(trial(3000, lambda frame: 1.0))[0]
    groups = fit.ranked_groups(0.01)
    assert fit.heterogeneity.pvalue > 0.01 and ((groups.lower < 1) & (groups.upper > 1)).all()


def test_a_linear_curve_is_two_stage_least_squares_on_the_residuals():
    frame = trial(2000, lambda frame: 1 + frame.a)
    fit, made = effect_curve(frame, linear=True, weights="w", cluster="g")
    x = np.c_[np.ones(2000), frame.a, frame.b]
    instruments = x * (uptake_gap(x) * (frame.z.to_numpy() - 0.5))[:, None]
    model = IV2SLS(made.y, None, x * made.d[:, None], instruments, weights=frame.w)
    expected = model.fit(cov_type="clustered", clusters=frame.g)
    assert fit.params.to_numpy()[1:] == approx(expected.params.to_numpy(), rel=1e-8)
    assert fit.bse.to_numpy()[1:] == approx(expected.std_errors.to_numpy(), rel=1e-8)


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("cov_type", ["HC3", "bootstrap"])
def test_every_kind_of_error_is_near_the_plain_one(cov_type, linear):
    frame, errors = trial(2000, bowl), []
    for kind in ("HC0", cov_type):
        fit = effect_curve(frame, kind, linear)[0]
        errors.append(np.r_[fit.bse, fit.ranked_groups().se, fit.predict(frame[:5]).se])
    assert errors[1] == approx(errors[0], rel=0.01 if cov_type == "HC3" else 0.25)
