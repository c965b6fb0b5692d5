"""The plain call on samples that differ, do not overlap, or lack outcomes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

import causalcombo as cc

QUICK = {"n_centres": 30}


def late(data, formula="y ~ x", **options):
    regimes = (cc.Regime(arm, uptake=arm) for arm in (data[data.z == 1], data[data.z == 0]))
    return cc.late_2rd(formula, *regimes, treatment="d", **QUICK | options)


def study(assign, n=3000, seed=0):
    """Uptake and the outcome both rise with x, and the effect is 2."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "w"])
    data = data.assign(g=rng.integers(2, size=n), h=rng.integers(2, size=n))
    data["z"] = 1 * (rng.random(n) < assign(data))
    data["d"] = 1 * (rng.random(n) < 0.45 * expit(2 * data.x) + 0.5 * data.z)
    return data.assign(y=2 * data.x + data.g + 2 * data.d + rng.normal(size=n))


def notes(fit):
    return " ".join(str(fit.summary()).split())


def cells(n=12_000):
    """Three levels, with their own rates of assignment, uptake, response and effect."""
    rng = np.random.default_rng(1)
    k = rng.integers(3, size=n)
    z = 1 * (rng.random(n) < np.array([0.5, 0.7, 0.85])[k])
    d = 1 * (rng.random(n) < 0.1 * k + z * np.array([0.7, 0.4, 0.6])[k])
    y = 3 * k + d * (1 + 2 * k) + 0.5 * rng.normal(size=n)
    seen = rng.random(n) < np.array([0.9, 0.7, 0.3])[k] + 0.1 * z
    return pd.DataFrame({"k": k, "z": z, "d": d, "y": y, "seen": seen})


def post_stratified(everyone, outcomes, uptake):
    shares = everyone.k.value_counts(normalize=True)
    top, bottom = (
        shares @ frame.groupby(["k", "z"])[name].mean().unstack().diff(axis=1)[1]
        for frame, name in ((outcomes, "y"), (uptake, "d"))
    )
    return top / bottom


@pytest.mark.parametrize("basis", ["kernel", "linear"])
def test_regimes_that_differ_give_the_ratio_post_stratified_to_both(basis):
    data = cells()
    fit = late(data, "y ~ C(k)", basis=basis)
    assert fit.effect == approx(post_stratified(data, data, data), abs=0.1 * fit.se)
    assert "reweighted to the pooled" in notes(fit)
    assert (abs(fit.predict({"k": [0, 1, 2]}).effect - [1, 3, 5]) < 0.15).all()
    pooled = late(data, "y ~ C(k)", target=data, cluster=data.index.to_series(), basis=basis)
    assert (fit.effect, fit.se) == approx((pooled.effect, pooled.se), abs=0.1 * fit.se)


def test_the_regime_that_treats_more_is_judged_among_people_who_are_alike():
    data = study(lambda d: 0.85 - 0.7 * d.g)
    data["d"] = 1 * (np.random.default_rng(1).random(3000) < 0.6 * data.g + 0.3 * data.z)
    data["y"] = data.g + data.d + 0.2 * data.w
    assert data.d[data.z == 1].mean() < data.d[data.z == 0].mean()
    fit = late(data, "y ~ g", design="one-experiment")
    assert fit.effect == approx(1, abs=0.1) and (fit.predict({"g": [0, 1]}).psd > 0.1).all()


def test_the_papers_methods_take_the_samples_as_they_are():
    with pytest.warns(cc.CausalComboWarning, match="covariates differ.*The default method"):
        fit = late(cells(), "y ~ C(k)", method="dls", basis="linear")
    assert abs(fit.effect - late(cells(), "y ~ C(k)").effect) > 3 * fit.se


@pytest.mark.parametrize("form", ["linked", "uptake", "treated", "target"])
def test_rows_that_lack_the_outcome_are_stood_for(form):
    data = cells()
    lost, arms = data.assign(y=data.y.where(data.seen)), []
    for arm in (lost[lost.z == 1], lost[lost.z == 0]):
        given = {"uptake": arm if form == "linked" else arm[["k", "d"]]}
        if form in ("treated", "target"):
            given = {"treated": arm[arm.d == 1][["k"]], "share": arm.d.mean(), "share_n": len(arm)}
        arms.append(cc.Regime(arm if form == "linked" else arm[["k", "y"]], **given))
    options = {"treatment": "d"} if form in ("linked", "uptake") else {}
    options |= {"target": data[["k"]]} if form == "target" else {}
    fit = cc.late_2rd("y ~ C(k)", *arms, **options, **QUICK)
    seen = data[data.seen]
    expected = post_stratified(data, seen, seen if form == "linked" else data)
    assert fit.effect == approx(expected, abs=0.25 * fit.se)
    assert post_stratified(seen, seen, seen) < fit.effect - 3 * fit.se
    assert "missing at random" in notes(fit)
    assert np.isfinite(fit.distribution([3.0]).conf_int()).all(axis=None)


def test_missing_outcomes_are_dropped_or_refused_where_nothing_can_stand_for_them():
    data = cells(1500)
    lost = data.assign(y=data.y.where(data.seen))
    assert late(lost, "y ~ 1").tidy().equals(late(data[data.seen], "y ~ 1").tidy())
    for missing in ("raise", "Raise"):
        with pytest.raises(cc.DataError, match="missing values"):
            late(lost, "y ~ k", missing=missing)
    with pytest.raises(cc.DataError, match="'y' is seen in 0 rows of regime0"):
        late(data.assign(y=data.y.where(data.z == 1)), "y ~ k")


def test_a_difference_too_faint_to_be_found_is_allowed_for():
    # The outcome is a multiple of the treatment, so any error comes from the gap in x.
    data = study(lambda d: 0.5)
    data["d"] = 1 * ((data.x > 0.5) | ((data.z == 1) & (data.x > -1.5)))
    data = data.drop(data[(data.z == 0) & (data.x > 1)].index[:50]).assign(y=lambda d: 10 * d.d)
    fit = late(data)
    assert "reweighted" not in notes(fit)
    assert fit.effect == approx(10, abs=0.05)
    assert abs(late(data, method="dls", basis="linear").effect - 10) > 0.1


DETERMINED = {
    "g, h": lambda d: d.g == d.h,
    "g, h,": lambda d: d.g * d.h,
    "x, w": lambda d: d.x + d.w > 0,
    "x,": lambda d: abs(d.x) > 0.7,
}


@pytest.mark.parametrize("names", DETERMINED)
def test_covariates_that_fix_the_regime_are_named(names):
    with pytest.raises(cc.EstimationError, match=f"do not overlap: given {names}.*TSLS gives"):
        late(study(DETERMINED[names]), "y ~ x + w + g + h", n_centres=100)


def test_the_papers_methods_refuse_them_too():
    with pytest.raises(cc.EstimationError, match="do not overlap: given g, h"):
        late(study(DETERMINED["g, h"]), "y ~ x + g + h", method="dls")


@pytest.mark.parametrize(
    ("names", "lacking", "point"),
    [
        ("x", lambda d: d.x > 0.8, [1.5, 0, 0]),
        ("g", lambda d: d.g == 1, [0, 1, 0]),
        ("g, h", lambda d: d.g * d.h == 1, [0, 1, 1]),
    ],
)
def test_people_without_a_counterpart_are_left_out_and_turn_no_sign(names, lacking, point):
    data = study(lambda d: 0.6 * ~lacking(d))
    data.loc[lacking(data), "d"] = 1
    with pytest.warns(cc.CausalComboWarning, match=f"Given {names}, .* in regime1.outcomes"):
        fit = late(data, "y ~ x + g + h", n_centres=100)
    narrow = late(data[~lacking(data)], "y ~ x + h" + " + g" * (names != "g"))
    assert fit.effect == approx(narrow.effect, abs=fit.se) and fit.se < 1.3 * narrow.se
    assert "both ways" not in notes(fit)
    new = pd.DataFrame([[0, 0, 0], point], columns=["x", "g", "h"])
    assert pickle.loads(pickle.dumps(fit)).predict(new).supported.tolist() == [True, False]
    assert np.isfinite(fit.ranked_groups().effect).all()


def test_units_row_order_and_the_scale_of_one_samples_weights_change_nothing():
    data = study(lambda d: expit(d.x) * (d.x < 1.2), 1500).assign(k=lambda d: 1.0 + d.h)
    data["y"] = data.y.where(data.index % 7 > 0)
    other = data.assign(x=data.x / 50 + 1990, y=100 * data.y, k=data.k * (1 + 999 * data.z))
    with pytest.warns(cc.CausalComboWarning, match="next to nobody"):
        fits = [late(d, "y ~ x + g", weights="k") for d in (data, other.sample(frac=1))]
    assert fits[1].conf_int().to_numpy() / 100 == approx(fits[0].conf_int().to_numpy(), rel=1e-5)


def test_the_interval_is_the_anderson_rubin_set_and_the_test_agrees():
    data = study(lambda d: 0.5, 400)
    draws = data.groupby("z").w.rank(pct=True)
    fit = late(data.assign(d=draws < 0.3 + 0.25 * data.z), "y ~ 1")
    assert fit.conf_int().to_numpy() == approx(fit.anderson_rubin().to_numpy())
    assert abs(fit.conf_int(fit.pvalues.LATE).to_numpy()).min() < 1e-6
    with pytest.warns(cc.CausalComboWarning, match="barely differ.*allow for that"):
        weak = late(data.assign(d=draws < 0.3), "y ~ 1")
    for found in (weak, weak.distribution([0.0])):
        assert np.isinf(found.conf_int()).all(axis=None)


def test_hc3_is_the_default_and_naming_n_boot_asks_for_the_bootstrap():
    data = study(lambda d: 0.5, 300)
    assert late(data, "y ~ 1").cov_type == "HC3"
    assert late(data, "y ~ 1", n_boot=20).cov_type == "bootstrap"


def test_answers_that_rest_on_one_cluster_or_few_events_are_refused():
    data = study(lambda d: 0.5, 600).assign(site=lambda d: d.index % 12)
    with pytest.raises(cc.DataError, match="mark out one cluster"):
        late(data, "y ~ C(site)", cluster="site", basis="linear")
    with pytest.raises(cc.EstimationError, match="rests on about"):
        late(data.assign(y=data.index % 60 == 0)).ranked_groups()
