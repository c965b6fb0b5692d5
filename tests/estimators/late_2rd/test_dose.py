"""Two-sample IV with a dose, and three or more regimes."""

import numpy as np
import pandas as pd
import pytest

import causalcombo as cc


def draw(seed, lift, n=3000, shift=0.0):
    """A regime adds a year with the chance `lift`, for those who would have 10 or 11."""
    rng = np.random.default_rng(seed)
    (x, u), base = rng.normal(size=(2, n)), rng.integers(9, 13, n)
    d = base + np.isin(base, (10, 11)) * (rng.random(n) < lift)
    return pd.DataFrame({"x": x + shift, "d": d, "y": 2.0 * (d - base) + x + shift + u / 2})


def regime(seed, lift, change=lambda d: d, **options):
    outcomes, uptake = draw(seed, lift, **options), draw(seed + 100, lift, **options)
    return cc.Regime(outcomes[["x", "y"]], uptake=uptake[["x"]].assign(d=change(uptake.d)))


def test_without_covariates_it_is_the_two_sample_wald_ratio():
    one, zero = regime(0, 0.9), regime(1, 0.1)
    fit = cc.late_2rd("y ~ 1", one, zero, treatment="d", cov_type="HC0")
    y, d = [one.outcomes.y, zero.outcomes.y], [one.uptake.d, zero.uptake.d]
    top, bottom = (own[0].mean() - own[1].mean() for own in (y, d))
    noise = [sum(values.var(ddof=0) / len(values) for values in own) for own in (y, d)]
    assert fit.params.to_dict() == pytest.approx({"ACR": top / bottom})
    assert fit.se == pytest.approx(np.sqrt(noise[0] + fit.effect**2 * noise[1]) / bottom)
    steps = [(d[0] >= j).mean() - (d[1] >= j).mean() for j in (10, 11, 12)]
    np.testing.assert_allclose(fit.response_weights().params, steps / bottom)
    assert f"{d[0].mean():.3f}" in str(fit.summary())


def test_regimes_that_differ_are_reweighted_whatever_the_units_and_origin():
    fits = [
        cc.late_2rd(
            "y ~ x", regime(0, 0.9, change, shift=0.4), regime(1, 0.1, change), treatment="d"
        )
        for change in (lambda d: d, lambda d: 1e4 * (d + 50))
    ]
    fit, shares = fits[0], fits[0].response_weights()
    assert abs(fit.effect - 2) < 2.5 * fit.se < 0.6 and fit.textbook.estimate["Wald ratio"] > 2.6
    np.testing.assert_allclose(shares.params, [0, 0.5, 0.5], atol=0.07)
    assert shares.params.sum() == pytest.approx(1)
    np.testing.assert_allclose(1e4 * fits[1].conf_int(), fit.conf_int(), rtol=1e-6)
    found, expected = (each.predict({"x": [-1.0, 1.0]}) for each in fits[::-1])
    np.testing.assert_allclose(1e4 * found.effect, expected.effect, rtol=1e-4)
    np.testing.assert_allclose(found.psd / 1e4, expected.psd, rtol=1e-4)


def test_linked_rows_give_what_sce_gives():
    parts = [draw(0, 0.9).assign(z=1), draw(1, 0.1).assign(z=0)]
    fit = cc.late_2rd("y ~ 1", *(cc.Regime(p, uptake=p) for p in parts), treatment="d")
    other = cc.sce("y ~ [d ~ z]", pd.concat(parts), candidates="tsls")
    for ours, theirs in ((fit, other), (fit.response_weights(), other.response_weights())):
        np.testing.assert_allclose(ours.params, theirs.params)
        np.testing.assert_allclose(ours.bse, theirs.bse, rtol=2e-3)


def test_a_regime_without_uptake_has_a_dose_of_zero():
    one, outcomes = regime(0, 0.9, lambda d: d - 9), draw(1, 0.0)[["x", "y"]]
    stated = cc.Regime(outcomes, uptake=outcomes.assign(d=0))
    fits = [
        cc.late_2rd("y ~ 1", one, zero, treatment="d") for zero in (cc.Regime(outcomes), stated)
    ]
    assert fits[0].effect == pytest.approx(fits[1].effect)
    with pytest.raises(cc.DataError, match="is 0 for everyone there"):
        cc.late_2rd("y ~ 1", regime(0, 0.9), cc.Regime(outcomes), treatment="d")


def test_refusals():
    one, zero = regime(0, 0.9), regime(1, 0.1)
    with pytest.raises(cc.DataError, match="for a treatment with two values"):
        cc.late_2rd("y ~ x", one, zero, treatment="d", method="dwls")
    with pytest.raises(cc.DataError, match="share= is for a treatment with two values"):
        cc.late_2rd("y ~ 1", one, cc.Regime(zero.outcomes, share=0.2, share_n=99), treatment="d")
    coded = (regime(j, 0.9 * j, lambda d: (1 * (d > 10)).mask(d.index < 9, 9)) for j in (1, 0))
    with pytest.raises(cc.DataError, match=r"means missing.*the term I\(d\)"):
        cc.late_2rd("y ~ 1", *coded, treatment="d")


def test_a_dict_of_regimes_is_fitted_step_by_step():
    regimes = {name: regime(j, j / 2) for j, name in enumerate("abc")}
    found, (a, b, c) = cc.late_2rd("y ~ 1", regimes, treatment="d"), regimes.values()
    pairs = {"b - a": (b, a), "c - b": (c, b)}
    each = {label: cc.late_2rd("y ~ 1", *pair, treatment="d") for label, pair in pairs.items()}
    pd.testing.assert_frame_equal(found.cov_params(), cc.joint(each).cov_params())
    # The middle regime's errors enter the two with opposite signs.
    assert found.cov_params().iloc[0, 1] / found.bse.prod() == pytest.approx(-0.5, abs=0.08)
    gaps = np.diff([own.uptake.d.mean() for own in regimes.values()])
    ends = cc.late_2rd("y ~ 1", c, a, treatment="d")
    assert np.average(found.params, weights=gaps) == pytest.approx(ends.effect)
    with pytest.raises(cc.DataError, match="as a dict in the order"):
        cc.late_2rd("y ~ 1", a, b, c, treatment="d")
