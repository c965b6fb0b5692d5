"""The defaults on `Large` data against a known truth, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import causalcombo as cc
from tests.large.rows import TERMS, quietly, study
from tests.report.stored.checks import check_round_trip

FORMULA, IV = f"t ~ {TERMS}", f"v ~ {TERMS} + [d ~ t]"


def large(data):
    return cc.Large(data, 1500)


def near(found, truth, most):
    assert (np.abs(found.params - truth) < 3 * found.bse).all() and found.bse.max() < most


@pytest.fixture(scope="module")
def data():
    return study(40_000)


@pytest.fixture(scope="module")
def fit(data):
    return cc.nawt(FORMULA, large(data), outcome="y", estimand="ATE")


def test_the_effect_and_its_questions(data, fit):
    near(fit, 1, 0.025)
    assert fit.nobs == 40_000 and 0 < fit.allowance < fit.se
    assert fit.balance("~ a:b")["smd_after"].abs().max() < 0.01
    treated, control = (data.y + (t - data.t) * (1 + data.b / 2) for t in (1, 0))
    near(fit.ratio(), treated.mean() / control.mean(), 0.05)
    near(
        fit.quantiles([0.2, 0.7]), treated.quantile([0.2, 0.7]) - control.quantile([0.2, 0.7]), 0.05
    )
    near(
        fit.distribution([0, 2]),
        [(treated <= c).mean() - (control <= c).mean() for c in (0, 2)],
        0.01,
    )
    near(fit.projection("~ b + w"), [1, 0.5, 0], 0.08)


def test_it_prints_plots_and_is_saved(fit):
    assert "Allowance for bias" in str(fit.summary()) and "40,000" in str(cc.table(fit))
    assert all(fit.plot(kind, Figure().subplots()).has_data() for kind in ("balance", "forest"))
    check_round_trip(fit)
    assert not hasattr(fit, "weights") and fit.influence is None and fit.first_stage is None
    with pytest.raises(cc.DataError, match="has no sensitivity"):
        fit.sensitivity()
    with pytest.raises(cc.DataError, match="independent=True"):
        cc.joint([fit, fit])


def test_units_and_origins_change_nothing(data, fit):
    other = data.assign(y=5e6 + 1000 * data.y, a=data.a / 1e4 + 3)
    found = cc.nawt(FORMULA, large(other), outcome="y", estimand="ATE")
    # The rows' values decide the sample, so other units draw another.
    assert abs(found.effect / 1000 - fit.effect) < fit.se and found.se / 1000 < 1.5 * fit.se


def test_lost_outcomes_weights_and_a_level_that_chance_would_miss(data):
    rng = np.random.default_rng(1)
    own = data[rng.random(len(data)) < (chance := np.where(data.b > 0, 0.4, 1.0))]
    own = own.assign(w=1 / chance[own.index], g=own.g.mask(own.index > 39_985, "late"))
    own["y"] = (own.y + 500 * (own.g == "late")).mask(
        rng.logistic(size=len(own)) < own.a * own.t - 1.5
    )
    found = cc.nawt(FORMULA, large(own), outcome="y", weights="w")
    near(found, 1 + data.b[data.t == 1].mean() / 2, 0.05)
    assert found.nobs == len(own) and "'y' is missing in" in str(found.summary())


def test_cells_of_identical_rows_and_no_covariates(data):
    cells = data.assign(a=data.a.round().clip(-1, 1), b=data.b > 0.4, y=data.y > 1)
    found = cc.nawt(FORMULA, large(cells), outcome="y")
    exact = cc.nawt("t ~ C(a) * b * g", cells, outcome="y", method="cb")
    assert_allclose([found.effect, found.se], [exact.effect, exact.se], rtol=0.05)
    found, exact = (cc.nawt("t ~ 1", own, outcome="y") for own in (large(data), data))
    assert_allclose([found.effect, found.se], [exact.effect, exact.se], rtol=1e-3)


def test_clusters_that_are_treated_whole(data):
    rng = np.random.default_rng(2)
    size, noise = rng.normal(size=(2, 40))
    t = (rng.logistic(size=40) < size / 2)[data.site]
    own = data.assign(size=size[data.site], t=t, y=data.a + t + (size + noise / 2)[data.site])
    found = quietly(
        cc.nawt, "t ~ a + size", large(own), outcome="y", estimand="ATE", cluster="site"
    )
    # The clusters' own noise gives an error of 0.5 * sqrt(4 / 40).
    assert 0.12 < found.se < 0.35 and found.df_resid < 40
    near(found, 1, 0.35)
    with pytest.raises(cc.CausalComboError, match=r"one cluster|is constant"):
        found.projection("~ I(site == 3)")


def test_an_instrument(data):
    found = cc.sce(IV, large(data))
    near(found, 1, 0.05)
    assert found.first_stage["estimate"] == pytest.approx(0.673, abs=0.015)
    near(found.projection("~ a"), [1, 0], 0.06)
    near(found.quantiles(0.5), 1, 0.1)
    weak = quietly(cc.sce, IV, large(data[:3000].assign(d=data.site < 20)))
    assert np.isinf(weak.conf_int().to_numpy()).all() and "weak" in str(weak.summary())


def test_an_instrument_that_the_covariates_determine_is_fitted_as_written(data):
    own = data[:8000].assign(t=data.b > 0.4)
    own["d"] = own.t & (own.w > 1.5)
    with pytest.warns(cc.CausalComboWarning, match="the instrument"):
        found = cc.sce(IV, large(own))
    assert found.effect == pytest.approx(quietly(cc.sce, IV, own, candidates="tsls").effect, 1e-8)
    with pytest.raises(cc.EstimationError, match="no counterpart"):
        cc.nawt(FORMULA, large(own), outcome="y")


def test_a_part_without_counterparts_is_reported(data):
    own = data[:8000].assign(t=data.t | (data.g == "r") & (data.a > -0.5))
    found = quietly(cc.nawt, FORMULA, large(own), outcome="y")
    assert "no counterpart among the control rows" in " ".join(found._core.notes)
    own = data[:8000].assign(g=data.g.mask((data.index < 9) & (data.t == 1), "few"))
    with pytest.warns(cc.CausalComboWarning, match=r"No control row has .*g\[few\]"):
        cc.nawt(FORMULA, large(own), outcome="y")


def test_a_dummy_that_one_arm_never_lacks_is_reported(data):
    own = data[:8000].assign(usual=(data.t == 0) | (data.site > 1))
    with pytest.warns(cc.CausalComboWarning, match=r"No control row has .*\(not usual in"):
        cc.nawt("t ~ a + usual", large(own), outcome="y")


def test_groups_and_their_questions(data):
    own = data[:12_000].assign(high=data.b > 0)
    found = cc.nawt(FORMULA, large(own), outcome="y", estimand="ATE", by="high")
    near(found, [1 - np.sqrt(0.5 / np.pi), 1 + np.sqrt(0.5 / np.pi)], 0.06)
    near(found.projection("~ b"), [1, 0.5, 1, 0.5], 0.1)
    assert found.equality.pvalue < 1e-6 and found.balance("~ w").shape == (12, 8)
    check_round_trip(found)


def regime(rows, form):
    first, second = rows[::2], rows[1::2]
    if form == "linked":
        return cc.Regime(own := large(rows), uptake=own)
    if form == "apart":
        return cc.Regime(large(first), uptake=second)
    return cc.Regime(
        large(first), treated=second[second.d == 1], share=second.d.mean(), share_n=len(second)
    )


@pytest.mark.parametrize("forms", [("linked", "apart"), ("treated", "treated")])
def test_unlinked_samples(data, forms):
    regimes = [regime(data[data.t == t], form) for t, form in zip((1, 0), forms, strict=True)]
    found = cc.late_2rd(f"v ~ {TERMS}", *regimes, treatment="d" if "apart" in forms else None)
    near(found, 1, 0.06)
    assert abs(found.first_stage["estimate"] - 0.673) < 3 * found.first_stage["se"] < 0.04
    assert (found.distribution([0, 2]).params < 0).all()
    with pytest.raises(cc.DataError, match="only their difference"):
        found.quantiles()


def test_a_prediction_that_is_all_but_constant():
    own = study(4000).query("g == 'q'")
    regimes = [cc.Regime(rows := cc.Large(own[own.t == t], 600), uptake=rows) for t in (1, 0)]
    near(cc.late_2rd("v ~ a", *regimes, treatment="d", cluster="site"), 1.2, 0.3)


def test_a_gap_in_uptake_of_each_sign_is_refused(data):
    own = data[:8000].assign(d=data.d.where(data.a < 0.7, 1 - data.d))
    with pytest.raises(cc.EstimationError, match="lowers that of others"):
        cc.late_2rd("v ~ a", *(regime(own[own.t == t], "linked") for t in (1, 0)), treatment="d")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({name: "g"}, f"{name}= needs the rows") for name in ("strata", "blocks")),
        ({"trim": "optimal"}, "trim= needs"),
        ({"n_boot": 50}, "n_boot= needs"),
        ({"cov_type": "bootstrap"}, "The bootstrap needs"),
        ({"method": "kernel"}, "method='kernel' needs"),
        ({"estimator": "aipw"}, "estimator='aipw' needs"),
        ({"estimand": "ATO"}, "ATO without method='score'"),
        ({"missing": "indicator"}, "indicator"),
        ({"cluster": ["g", "site"]}, "Two-way"),
        ({"weights": np.ones(1000)}, "one column's name or one term"),
        ({"outcome": ["y", "v"]}, "would have to be in memory"),
        ({"outcome": None}, "needs outcome="),
        ({"outcome": "I(y > median(y))"}, "depends on the rows as a whole"),
        ({"outcome": "yy"}, "no column 'yy'"),
        ({"by": "cut(a, 3)"}, "names of columns"),
        ({"by": "a"}, "limit of 200 groups"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(cc.DataError, match=message):
        cc.nawt(FORMULA, large(study(1000)), **{"outcome": "y", **options})


def test_other_refusals(fit):
    rows = large(study(1000))
    for call, message in (
        (lambda: cc.sce(IV, rows, method="paper"), "unlike candidates='tsls'"),
        (lambda: cc.sce("v ~ a + [d ~ t + b]", rows), "several instruments"),
        (lambda: cc.sce("v ~ a + [d ~ b]", rows), "an instrument has two values"),
        (lambda: cc.nawt("t ~ I(a.rank())", rows, outcome="y"), "rows as a whole"),
        (lambda: cc.nawt("t ~ a", cc.Large([1, 2]), outcome="y"), "not list"),
        (lambda: cc.did("y ~ a", rows, time="site", treatment="t", unit="g"), "in memory"),
        (lambda: cc.Large(pd.DataFrame(), sample=10), "sample"),
        (lambda: fit.projection("~ I(y > 0)"), "read the outcome"),
        (lambda: fit.projection("~ center(b)"), "Write the numbers in"),
        (lambda: fit.quantiles(0.5, "~ a"), "quantile regression"),
    ):
        with pytest.raises(cc.DataError, match=message):
            call()
