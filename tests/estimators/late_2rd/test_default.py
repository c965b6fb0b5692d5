"""The default method against known truths, and what its results must not depend on."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from pytest import approx

import causalcombo as cc
from tests.cases import in_turn

simulate = cc.datasets.simulate_two_regimes


@pytest.mark.parametrize(
    ("design", "form"), in_turn(["one-experiment", "sign-changing"], ["treated", "uptake"])
)
def test_linear_basis_finds_the_truth(regimes, design, form):
    data = simulate(20_000, n_covariates=2, design=design, n_test=500, seed=5)
    treatment = "d" if form == "uptake" else None
    fit = cc.late_2rd(
        data.formula, *regimes(data, form), basis="linear", treatment=treatment, n_centres=20
    )
    assert (abs(fit.params - [data.late, 0, 0.25, 0.25]) < 3 * fit.bse).all()
    assert fit.bse.max() < 0.06
    assert ("both ways" in " ".join(str(fit.summary()).split())) == (design == "sign-changing")
    assert ((fit.predict(data.test).psd - data.test.psd) ** 2).mean() < 0.1 * data.test.psd.var()


@pytest.mark.parametrize("design", ["one-experiment", "sign-changing"])
def test_kernel_basis_follows_a_curve(regimes, design):
    data = simulate(20_000, shape="logistic", design=design, n_test=500, seed=6)
    fit = cc.late_2rd("y ~ x1", *regimes(data), n_centres=30)
    curve = fit.predict(data.test)
    assert ((curve.effect - data.test.effect) ** 2).mean() < 0.15 * data.test.effect.var()
    assert data.test.effect.between(curve.lower, curve.upper)[curve.supported].mean() > 0.9
    assert curve.supported.mean() > 0.8 and curve.se.median() < 0.1
    parts = fit.tuning.set_index("stage")
    present = parts[["tau_kernel", "tau_spline"]].dropna(how="all").sum(axis=1) > 0
    assert parts.weight[present.index].equals(1.0 * present) and parts.weight["psd"].sum() == 1
    if design == "sign-changing":
        assert fit.predict({"x1": [-2.0, -1.0, 0.0]}).supported.tolist() == [True, False, True]


def test_splines_and_interactions(regimes):
    data = simulate(20_000, n_covariates=2, n_test=300, seed=7)
    fit = cc.late_2rd("y ~ bs(x1, df=4) + x2 + x1:x2", *regimes(data), basis="linear")
    inside = data.test[data.test[["x1", "x2"]].abs().max(axis=1) < 1.5]
    curve = fit.predict(inside)
    assert len(fit.params) == 8 and abs(fit.tvalues["x1:x2"]) < 3
    assert (abs(curve.effect - inside.effect) < 3.5 * curve.se).all() and curve.se.median() < 0.1


def test_a_skewed_outcome_does_not_tilt_the_curve_away_from_the_late():
    # Weighting by the full noise matrix would lift the whole curve.
    gaps = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        frames = []
        for n, uptake in ((4000, 0.5), (1000, 0.0)):
            frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abce"))
            frame["d"] = rng.random(n) < uptake
            frames.append(frame.assign(y=frame.d + rng.lognormal(size=n)))
        pair = cc.Regime(frames[0], uptake=frames[0]), cc.Regime(frames[1])
        fit = cc.late_2rd("y ~ a + b + c + e", *pair, treatment="d", n_centres=30)
        gaps.append((fit.predict(frames[1]).effect.mean() - fit.effect) / fit.se)
    assert abs(np.mean(gaps)) < 0.4


@pytest.mark.parametrize("seed", [13, 15])
@pytest.mark.parametrize("sizes", [(10_000, 150), (300, 5000)])
def test_samples_of_very_different_sizes_give_a_tame_curve(seed, sizes):
    # Unchecked, the rounds of the correction run away on draws like these.
    data = simulate(10_000, n_covariates=2, n_test=500, seed=seed)
    exact = {"share_n": np.inf}
    fit = cc.late_2rd(
        data.formula,
        cc.Regime(
            data.outcomes1[: sizes[0]],
            treated=data.treated1[: sizes[1]],
            share=data.share1,
            **exact,
        ),
        cc.Regime(data.outcomes0, treated=data.treated0[: sizes[1]], share=data.share0, **exact),
    )
    assert ((fit.predict(data.test).effect - data.test.effect) ** 2).mean() < 0.5


@pytest.mark.parametrize("form", ["treated", "uptake"])
def test_target_undoes_a_covariate_shift(regimes, form):
    data = simulate(20_000, n_covariates=2, shift=0.4, seed=8)
    options = {"basis": "linear", "n_centres": 10, "treatment": "d" if form == "uptake" else None}
    with pytest.warns(cc.CausalComboWarning, match="covariates differ between the regimes: x"):
        naive = cc.late_2rd(data.formula, *regimes(data, form), method="dls", **options)
    fit = cc.late_2rd(data.formula, *regimes(data, form), target=data.target, **options)
    assert abs(naive.effect - data.late) > 3 * naive.se
    assert (abs(fit.params - [data.late, 0, 0.25, 0.25]) < 3 * fit.bse).all()
    assert fit.balance().target.to_numpy() == approx(data.target.mean())


@pytest.mark.parametrize("basis", ["kernel", "linear"])
def test_pension_agrees_with_tsls_that_lets_income_curve(pension, basis):
    right = "inc + age + agesq + marr + fsize"
    tsls = IV2SLS.from_formula(f"nettfa ~ 1 + {right} + I(inc**2) + [p401k ~ e401k]", pension).fit()
    fit = cc.late_2rd(
        f"nettfa ~ {right}",
        *(cc.Regime(arm, uptake=arm) for arm in (pension[pension.e401k == z] for z in (1, 0))),
        treatment="p401k",
        target=pension,
        cluster=pension.index.to_series(),
        basis=basis,
        n_centres=30,
    )
    # TSLS weights people by the variance of their eligibility, so the two are only near.
    assert fit.effect == approx(tsls.params["p401k"], abs=0.75 * fit.se)
    assert fit.se == approx(tsls.std_errors["p401k"], rel=0.1)


CASES = [
    {},
    {"basis": "linear"},
    {"cluster": "g", "target": True},
    {"method": "dwls"},
    {"cov_type": "bootstrap", "n_boot": 5},
]


@pytest.mark.parametrize("options", CASES, ids=lambda case: "-".join(case) or "default")
def test_units_origins_row_order_and_coding_change_nothing(data, regimes, options):
    def plain(frame):
        level = np.array(list("abbccc"))[frame.index % 6]
        return frame.assign(w=1 + frame.index % 3, g=frame.index % 90, level=level)

    def disguised(frame):
        frame = plain(frame).sample(frac=1, random_state=0)
        if "method" not in options:
            frame["level"] = pd.Categorical(frame.level, ["c", "a", "b"])
        outcome = {"y": 1e4 * frame.y + 1e7} if "y" in frame else {}
        return frame.assign(x1=frame.x1 / 100 + 2000, w=frame.w * 1e-6, g=-frame.g, **outcome)

    results = []
    for change in (plain, disguised):
        own = options | {"target": change(data.target)} if "target" in options else options
        pair = regimes(data, change=change)
        fit = cc.late_2rd("y ~ x1 + x2 + level", *pair, weights="w", n_centres=12, **own)
        curve = fit.predict(change(data.test)).sort_index()
        results.append((np.r_[fit.effect, fit.se, curve.effect, curve.se], curve))
    assert results[1][0] / 1e4 == approx(results[0][0], rel=1e-5, abs=1e-6)
    assert results[1][1].psd.to_numpy() == approx(results[0][1].psd, abs=1e-7)
    assert results[1][1].supported.equals(results[0][1].supported)


def test_the_origin_of_a_covariate_beside_its_square_changes_nothing(data, regimes):
    curves = []
    for origin in (0, 2000):

        def move(frame, origin=origin):
            return frame.assign(x1=frame.x1 + origin)

        pair = regimes(data, change=move)
        fit = cc.late_2rd("y ~ x1 + I(x1**2)", *pair, target=move(data.target), n_centres=30)
        curves.append(np.r_[fit.effect, fit.se, fit.predict(move(data.test)).effect])
    assert curves[1] == approx(curves[0], abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"design": "one-experiment"}])
def test_swapping_the_regimes_turns_only_the_psd(regimes, options):
    data = simulate(5000, n_test=100, seed=9)
    pair = regimes(data)
    fits = [cc.late_2rd("y ~ x1", *p, n_centres=20, **options) for p in (pair, pair[::-1])]
    one, other = (fit.predict(data.test) for fit in fits)
    assert fits[1].effect == approx(fits[0].effect, abs=0.2 * fits[0].se)
    # The folds differ, so the two fits agree only to within their noise.
    assert one.psd.mean() > 0.1 and (one.psd + other.psd).abs().mean() < 0.015


def test_simulated_truths_match_the_simulated_rows():
    for design in ("one-experiment", "sign-changing"):
        data = simulate(200_000, n_covariates=2, design=design, n_test=200_000)
        test = data.test
        assert data.uptake1.d.mean() == approx(data.share1, abs=0.004)
        assert data.share1 - data.share0 == approx(2 * test.psd.mean(), abs=0.004)
        gap = data.outcomes1.y.mean() - data.outcomes0.y.mean()
        assert gap == approx(2 * (test.psd * test.effect).mean(), abs=0.012)
        assert data.late == approx(np.average(test.effect, weights=test.psd.abs()), abs=0.004)
        assert data.treated0.x1.mean() == approx(data.uptake0.query("d == 1").x1.mean(), abs=0.015)
