"""The paper's estimators against its closed forms, written out here from its own notation."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import minimize
from scipy.special import expit

import causalcombo as cc

BANDWIDTH, PENALTY, TRIM = 1.5, 0.02, 0.15
COLUMNS = ["x1", "x2"]


class Paper:
    """Section 4.1's combined data sets. Every outcome row is a kernel centre."""

    def __init__(self, one_sided=False):
        data = cc.datasets.simulate_two_regimes(90, n_covariates=2, gamma=-2, n_test=15, seed=3)
        y1, y0, d1, d0 = data.outcomes1[:60], data.outcomes0[:40], data.treated1, data.treated0[:70]
        p1, p0 = data.share1, 0.0 if one_sided else data.share0
        self.test = data.test
        self.regimes = [
            cc.Regime(y1, treated=d1, share=p1, share_n=np.inf),
            cc.Regime(y0) if one_sided else cc.Regime(y0, treated=d0, share=p0, share_n=np.inf),
        ]
        outcomes = pd.concat([y1, y0])
        self.r_u = np.repeat([1 / (2 * 60), 1 / (2 * 40)], [60, 40])  # r / n
        self.rt_t = np.repeat([p1 / (2 * 90), -p0 / (2 * 70)], [90, 70])  # r t / n
        self.mean = self.r_u @ outcomes[["y", *COLUMNS]].to_numpy()
        self.sd = np.sqrt(self.r_u @ (outcomes[["y", *COLUMNS]].to_numpy() - self.mean) ** 2)
        self.u = np.repeat([1, -1], [60, 40]) * (outcomes.y.to_numpy() - self.mean[0]) / self.sd[0]
        self.centres = self.standardise(outcomes)
        self.phi_u, self.phi_t = self.phi(outcomes), self.phi(pd.concat([d1, d0]))
        self.c = self.phi_u.T @ (self.r_u[:, None] * self.phi_u)
        self.ridge = PENALTY * np.eye(100)

    def standardise(self, frame):
        return (frame[COLUMNS].to_numpy() - self.mean[1:]) / self.sd[1:]

    def phi(self, frame):
        distances = ((self.standardise(frame)[:, None] - self.centres) ** 2).sum(axis=2)
        return np.exp(-distances / (2 * BANDWIDTH**2))

    def psd(self, design):
        treated, everyone = self.rt_t @ self.phi_t, self.r_u @ self.phi_u

        def alpha(right):
            return np.maximum(np.linalg.solve(self.c + self.ridge, right), 0)

        minus = alpha(-treated + everyone / 2)
        if design == "general":
            plus = alpha(treated + everyone / 2)
            return lambda phi: phi @ plus / (phi @ (plus + minus)) - 0.5
        if design == "one-experiment":
            own = alpha(treated)
            return lambda phi: phi @ own / (2 * phi @ (own + minus))

        def risk(a):
            g = self.phi_u @ a
            value = self.r_u @ np.logaddexp(0, g) - 2 * treated @ a + PENALTY * a @ a
            return value, (self.r_u * expit(g)) @ self.phi_u - 2 * treated + 2 * PENALTY * a

        best = minimize(risk, np.zeros(100), jac=True, method="BFGS", options={"gtol": 1e-10}).x
        return lambda phi: expit(phi @ best) / 2

    def effect(self, method, design):
        psd, new = self.psd(design), self.phi(self.test)

        def trimmed(phi):
            return np.where(abs(psd(phi)) < TRIM, np.copysign(TRIM, psd(phi)), psd(phi))

        def moments(weight):
            a = self.phi_t.T @ ((self.rt_t * weight(self.phi_t))[:, None] * self.phi_t)
            return a, (self.r_u * self.u * weight(self.phi_u)) @ self.phi_u

        a, b = moments({"dwls": psd, "iwls": lambda phi: 1 / trimmed(phi)}.get(method, lambda _: 1))
        inverse = np.linalg.inv(self.c + self.ridge)
        if method == "sep":
            return self.sd[0] * new @ inverse @ b / trimmed(new)
        if method == "dls":
            a, b = a @ inverse @ a.T, a @ inverse @ b
        return self.sd[0] * new @ np.linalg.solve(a + self.ridge, b)


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
@pytest.mark.parametrize("design", ["general", "one-experiment", "one-sided"])
@pytest.mark.parametrize("method", ["dwls", "iwls", "sep", "dls"])
def test_each_method_equals_its_closed_form(method, design):
    paper = Paper(one_sided=design == "one-sided")
    fit = cc.late_2rd(
        "y ~ x1 + x2",
        *paper.regimes,
        method=method,
        design=design if design == "one-experiment" else None,
        bandwidth=BANDWIDTH,
        penalty=PENALTY,
        cov_type="HC0",
        trim=TRIM if method in ("iwls", "sep") else None,
    )
    curve, tolerance = fit.predict(paper.test), 1e-5 if design == "one-sided" else 1e-8
    assert curve.effect.to_numpy() == approx(paper.effect(method, design), rel=tolerance)
    assert curve.psd.to_numpy() == approx(paper.psd(design)(paper.phi(paper.test)), rel=tolerance)
    assert f" {design}" in fit.summary().as_text()


@pytest.mark.parametrize("method", ["dwls", "iwls", "sep", "dls"])
def test_the_search_shows_its_winner_and_can_be_repeated(data, regimes, method):
    options = {"method": method, "n_centres": 20, "trim": None if method == "dls" else 0.1}
    tuned = cc.late_2rd(data.formula, *regimes(data), **options)
    search = tuned.tuning.query("stage in ('psd', 'effect')")
    best = search[search.weight == 1].set_index("stage")
    assert search.groupby("stage").size().to_dict() == {"effect": 105, "psd": 55}
    assert best.criterion.to_dict() == search.groupby("stage").criterion.min().to_dict()
    options |= {"bandwidth": best.bandwidth.to_dict(), "penalty": best.penalty.to_dict()}
    fixed = cc.late_2rd(data.formula, *regimes(data), **options)
    assert fixed.predict(data.test).effect.to_numpy() == approx(tuned.predict(data.test).effect)


@pytest.mark.parametrize("design", ["general", "one-experiment", "one-sided"])
def test_tuned_psd_and_dwls_find_the_truth(design):
    # With gamma this low there are next to no always-takers, so every design holds.
    data = cc.datasets.simulate_two_regimes(4000, gamma=-6, shape="constant", n_test=300, seed=2)
    zero = (
        {}
        if design == "one-sided"
        else {"treated": data.treated0, "share": data.share0, "share_n": np.inf}
    )
    fit = cc.late_2rd(
        "y ~ x1",
        cc.Regime(data.outcomes1, treated=data.treated1, share=data.share1, share_n=np.inf),
        cc.Regime(data.outcomes0, **zero),
        method="dwls",
        design=design,
        n_centres=30,
    )
    curve = fit.predict(data.test)
    assert ((curve.psd - data.test.psd) ** 2).mean() < 0.3 * data.test.psd.var()
    assert abs(curve.effect.median() - 0.5) < 3 * fit.se


def test_a_saddle_is_never_chosen_and_warns_when_fixed(data, regimes):
    options = {"method": "dwls", "bandwidth": 0.5}
    small = {"psd": 0.01, "effect": 1e-6}
    with pytest.warns(cc.CausalComboWarning, match="saddle"):
        cc.late_2rd(data.formula, *regimes(data), penalty=small, **options)
    fit = cc.late_2rd(
        data.formula, *regimes(data), penalty=small | {"effect": [1e-6, 1]}, **options
    )
    effect = fit.tuning.query("stage == 'effect'")
    assert effect.criterion.isna().tolist() == [True, False] and effect.weight.tolist() == [0, 1]
    with pytest.raises(cc.EstimationError, match="No penalty up to"):
        cc.late_2rd(data.formula, *regimes(data), penalty=[1e-7, 1e-6], **options)


def test_linear_dls_is_two_sample_instrumental_variables(data, regimes):
    def x(frame):
        return np.column_stack([np.ones(len(frame)), frame[COLUMNS]])

    level = (data.outcomes1.y.mean() + data.outcomes0.y.mean()) / 2
    a = data.share1 * x(data.treated1).T @ x(data.treated1)
    a -= data.share0 * x(data.treated0).T @ x(data.treated0)
    b = (data.outcomes1.y - level) @ x(data.outcomes1) - (data.outcomes0.y - level) @ x(
        data.outcomes0
    )
    fit = cc.late_2rd(data.formula, *regimes(data), method="dls", basis="linear", n_centres=10)
    assert fit.params.to_numpy()[1:] == approx(np.linalg.solve(a, b), rel=1e-8)
