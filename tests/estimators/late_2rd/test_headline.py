"""The headline where the paper's design is no guide: other targets, and changes of sign."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import causalcombo as cc
from causalcombo.replicate.late_designs import SIGNS, TARGETS

QUICK = {"basis": "linear", "n_centres": 20}


@pytest.mark.parametrize("form", ["uptake", "treated", "one-sided"])
def test_with_discrete_covariates_a_target_gives_the_post_stratified_ratio(form):
    rng, design = np.random.default_rng(0), TARGETS["dummies, unlike regimes"]
    target = design.target(rng, 6000)
    cells = target.groupby(["x1", "x2"]).size() / len(target)
    regimes, means = [], []
    for people, uptake in zip(
        design.people, (0.6, 0.0 if form == "one-sided" else 0.1), strict=True
    ):
        frame = people(rng, 6000)
        frame["d"] = rng.random(6000) < uptake + 0.3 * (uptake > 0.5) * frame.x1 * frame.x2
        frame["y"] = frame.x1 + design.effect(frame) * frame.d + rng.normal(size=6000)
        means.append(cells @ frame.groupby(["x1", "x2"]).mean())
        given = {"uptake": frame}
        if form != "uptake":
            given = {"treated": frame[frame.d], "share": frame.d.mean(), "share_n": 6000}
        regimes.append(
            cc.Regime(
                frame.drop(columns="d" if form != "uptake" else []), **given if uptake else {}
            )
        )
    treatment = "d" if form == "uptake" else None
    fit = cc.late_2rd("y ~ x1 + x2", *regimes, treatment=treatment, target=target, **QUICK)
    gap = means[0] - means[1]
    assert fit.effect == approx(gap.y / gap.d, abs=0.3 * fit.se) and fit.se < 0.08
    psd = fit.predict({"x1": [0, 1], "x2": [1, 1]}).psd
    assert psd.tolist() == approx(np.array([0.25, 0.4]) + 0.05 * (form == "one-sided"), abs=0.03)


def test_linear_coefficients_are_the_projection_over_the_target():
    fit = TARGETS["dummies"].fit(1, **QUICK)
    # Least squares of 1 + 2 x1 x2 on the cells, with weights 0.4, 0.1, 0.1 and 0.4.
    assert (abs(fit.params - [1.8, 0.8, 1, 1]) < 3 * fit.bse).all() and fit.bse.Intercept < 0.08


def test_the_error_under_a_target_is_that_of_the_true_density_ratios():
    # The fitted exponential ratio is flat here, and on its own gives too small an error.
    fit = TARGETS["dummies"].fit(2, **QUICK)
    ratio, effect = np.array([1.6, 0.4, 0.4, 1.6]), np.array([1, 1, 1, 3])
    uptake = 0.6 * 0.4 + 0.1 * 0.9
    residuals = np.mean(ratio**2 * (2 + (effect**2 + 1.8**2) * uptake))
    variance = residuals / 0.5**2 + np.mean(ratio * (effect - 1.8) ** 2)
    assert fit.se == approx(np.sqrt(variance / 10_000), rel=0.05)


def test_a_treated_row_far_beyond_the_outcome_sample_does_not_take_over():
    data = cc.datasets.simulate_two_regimes(2000, shape="constant", n_test=1)
    effects = []
    for extra in ([], [{"x1": 12.0}]):
        treated = pd.concat([data.treated1, *(pd.DataFrame([row]) for row in extra)])
        one = cc.Regime(data.outcomes1, treated=treated, share=data.share1, share_n=np.inf)
        zero = cc.Regime(data.outcomes0, treated=data.treated0, share=data.share0, share_n=np.inf)
        fit = cc.late_2rd("y ~ x1", one, zero, target=1.15 * data.target, **QUICK)
        effects.append(fit.effect)
    assert effects[1] == approx(effects[0], abs=0.5 * fit.se)


def test_a_change_of_sign_that_is_not_clear_is_allowed_for():
    design = SIGNS["minority"]
    fits = [design.fit(seed, cov_type="HC0", **QUICK) for seed in range(40)]
    doubted = [seed for seed, fit in enumerate(fits) if "doubt" in str(fit.summary())]
    covered = [abs(fit.effect - design.late) < 1.96 * fit.se for fit in fits]
    assert sum(covered) >= 36 and 5 < len(doubted) < 30

    seed = max(doubted, key=lambda s: fits[s].se ** 2 / (fits[s].influence.LATE ** 2).sum())
    assert fits[seed].se ** 2 > 1.5 * (fits[seed].influence.LATE ** 2).sum()
    for cov_type in ("HC3", "bootstrap"):
        other = design.fit(seed, cov_type=cov_type, n_boot=150, **QUICK)
        assert other.effect == fits[seed].effect and other.se == approx(fits[seed].se, rel=0.2)


def test_the_doubt_of_the_sign_turns_with_the_outcome():
    rng, design, doubted = np.random.default_rng(0), SIGNS["minority"], 0
    for _ in range(6):
        data = design.people[0](rng, 4000).assign(z=np.arange(4000) % 2)
        data["d"] = rng.random(4000) < np.where(data.z, design.uptakes[0](data), 0.3)
        data["y"] = data.x1 + design.effect(data) * data.d + rng.normal(size=4000)
        regimes = [cc.Regime(data[data.z == z], uptake=data[data.z == z]) for z in (1, 0)]
        up, down = (
            cc.late_2rd(f"{y} ~ x1 + x2", *regimes, treatment="d", **QUICK) for y in ("y", "I(-y)")
        )
        doubted += up.se**2 > 1.2 * (up.influence.LATE**2).sum()
        assert cc.joint([up, down]).cov_params().iloc[0, 1] == approx(-up.se * down.se, rel=0.1)
    assert doubted


def test_a_target_with_one_value_is_told_to_narrow_the_samples():
    design = TARGETS["dummies, 1,000 rows"]
    narrow = replace(design, target=lambda rng, n: design.target(rng, n).assign(x1=1))
    with pytest.raises(
        cc.EstimationError, match=r"In target, 'x1' is constant.*Keep only the rows"
    ):
        narrow.fit(0, **QUICK)


def test_a_gap_of_one_sign_gives_what_the_stated_design_does():
    design = replace(SIGNS["one sign, half the gap"], n=3000)
    for seed in range(5):
        free, stated = (design.fit(seed, design=d, **QUICK) for d in (None, "one-experiment"))
        assert free.tidy().equals(stated.tidy())


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "HC3", "cluster": "g"}, {"weights": "w", "strata": "s"}, {"method": "dwls"}],
)
def test_a_share_alone_does_what_treated_rows_do_without_covariates(data, regimes, options):
    def change(frame):
        return frame.assign(g=frame.index % 50, w=1 + frame.index % 3, s=frame.index % 2)

    pair = regimes(data, change=change, share_n=500)
    alone = [cc.Regime(r.outcomes, share=r.share, share_n=500) for r in pair]
    full = cc.late_2rd("y ~ 1", *pair, **options)
    for given in (alone, [alone[0], pair[1]]):
        fit = cc.late_2rd("y ~ 1", *given, **options)
        assert (fit.effect, fit.se) == approx((full.effect, full.se))
        assert fit.nobs == len(fit.influence) == 1200 * (3 - (given is alone))
        assert "regime1.share" in str(fit.summary())
    drawn = cc.late_2rd("y ~ 1", *alone, **options | {"cov_type": "bootstrap", "n_boot": 100})
    assert drawn.se == approx(full.se, rel=0.25)
    with pytest.raises(cc.DataError, match="share= of regime1 needs treated="):
        cc.late_2rd("y ~ x1", *alone)
