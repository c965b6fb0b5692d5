"""Three or more arms that were randomised within blocks, and levels that are doses."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import causalcombo as cc


@cache
def trial(n=600, n_sites=6):
    rng = np.random.default_rng(1)
    site, x = np.arange(n) % n_sites, rng.normal(size=n)
    shares = rng.dirichlet([8, 8, 8], n_sites).cumsum(axis=1)
    arm = (rng.random(n)[:, None] > shares[site]).sum(axis=1)
    y = site + x + arm * (1 + site / 3) + rng.normal(size=n)
    data = pd.DataFrame({"site": site, "x": x, "arm": arm, "y": y, "w": rng.lognormal(0, 0.3, n)})
    return data.assign(gaps=data.y.mask(rng.random(n) < 0.1 + 0.05 * arm))


def fit(data=None, formula="arm ~ 1", outcome="y", **options):
    data = trial() if data is None else data
    return cc.nawt(formula, data, outcome=outcome, reference=0, blocks="site", **options)


def cells(data, outcome="y"):
    found = data.groupby(["site", "arm"])[outcome].agg(["mean", "var", "count", "size"]).unstack()
    return found, found["size"].sum(axis=1) / len(data)


@pytest.mark.parametrize("options", [{}, {"alpha": 0}, {"method": "cb"}], ids=str)
def test_without_covariates_it_is_neymans_estimate_and_variance(options):
    found, (each, shares) = fit(cov_type="HC0", **options), cells(trial())
    means, variances = shares @ each["mean"], shares**2 @ (each["var"] / each["count"])
    assert list(found.params) == pytest.approx(list(means[1:] - means[0]))
    np.testing.assert_allclose(found.cov_params(), np.diag(variances[1:]) + variances[0])
    own = trial().groupby(["site", "arm"]).y.transform("size")
    chances = own / trial().groupby("site").y.transform("size")
    np.testing.assert_allclose(found.weights, 1 / chances)
    scores = found.propensity_scores[[0, 1, 2]].to_numpy()
    np.testing.assert_allclose(scores[np.arange(600), trial().arm], chances)


def test_two_levels_are_the_ate_of_two_arms():
    data, options = trial().query("arm < 2"), {"outcome": "y", "alpha": 0, "blocks": "site"}
    two, levels = cc.nawt("arm ~ x", data, estimand="ATE", **options), fit(data, "arm ~ x", alpha=0)
    assert (levels.effect, levels.se) == pytest.approx((two.effect, two.se))


def test_triplets_have_the_paired_t_error():
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(30, 3)) + 3 * rng.normal(size=(30, 1))
    data = pd.DataFrame({"y": wide.ravel(), "site": np.arange(90) // 3, "arm": np.arange(90) % 3})
    differences = wide[:, 1:] - wide[:, :1]
    np.testing.assert_allclose(fit(data, cov_type="HC0").cov_params(), np.cov(differences.T) / 30)


def test_the_influence_is_the_derivative_in_a_rows_weight():
    data, options = trial(), {"formula": "arm ~ x", "method": "cb", "weights": "w"}
    found = fit(data, cov_type="HC0", **options)
    for row in (0, 7, 20):
        moved = data.assign(w=data.w * (1 + 1e-5 * (data.index == row)))
        slopes = (fit(moved, cov_type="HC0", **options).params - found.params) / 1e-5
        np.testing.assert_allclose(found.influence.loc[row], slopes, rtol=1e-3)


def test_all_three_kinds_of_error_agree():
    given = {"formula": "arm ~ x", "alpha": 0}
    plain = fit(cov_type="HC0", **given).bse
    np.testing.assert_allclose(fit(**given).bse, plain, rtol=0.04)
    np.testing.assert_allclose(fit(n_boot=400, **given).bse, plain, rtol=0.12)


def test_lost_outcomes_leave_each_block_its_weight():
    each, shares = cells(trial(), "gaps")
    means = shares @ each["mean"]
    assert list(fit(outcome="gaps").params) == pytest.approx(list(means[1:] - means[0]))


def test_the_plain_call_gains_from_a_covariate_and_answers_questions():
    found, plain = fit(formula="arm ~ x"), fit()
    assert (found.bse < plain.bse).all()
    assert (fit(formula="arm ~ x", method="cb").bse < 0.8 * plain.bse).all()
    assert (abs(found.params - np.array([1, 2]) * (1 + 2.5 / 3)) < 3 * found.bse).all()
    assert found.balance().smd_after.abs().max() < 0.05
    assert list(found.projection("~ 1").params) == pytest.approx(list(found.params), abs=0.03)
    below = fit(outcome="y <= 4").params
    assert list(plain.distribution([4]).params) == pytest.approx(list(below))
    with pytest.raises(cc.DataError, match="randomisation in blocks= rules out"):
        found.sensitivity()


def test_a_block_that_lacks_an_arm_is_left_out_of_every_contrast():
    data = trial().query("site != 4 or arm != 2")
    with pytest.warns(cc.CausalComboWarning, match=r"'site' \(4\) has nobody at .* 'arm' \(2\)"):
        found = fit(data)
    pd.testing.assert_frame_equal(found.tidy(), fit(data.query("site != 4")).tidy())
    with pytest.raises(cc.DataError, match=r"has all 3 levels.*two levels at a time"):
        fit(trial().query("site % 3 != arm"))


def test_covariates_that_set_the_arm_within_blocks_are_noticed():
    data = trial().assign(x=lambda d: d.x + (d.arm == 1))
    with pytest.warns(cc.CausalComboWarning, match="even within blocks"):
        fit(data, "arm ~ x", method="cb")
    assert "adjusted for as one more covariate" in " ".join(fit(data, "arm ~ x")._core.notes)


def test_small_strata_that_set_the_arm_are_taken_for_blocks():
    arms = [[0] * 8 + [1, 1, 2, 2], [0, 0] + [1] * 8 + [2, 2]] * 25
    data = trial().assign(site=np.arange(600) // 12, arm=np.ravel(arms))
    found = cc.nawt("arm ~ 1", data, outcome="y", reference=0, strata="site")
    pd.testing.assert_frame_equal(found.tidy(), fit(data).tidy())


def test_cells_of_counts_give_what_rows_give():
    data = trial().assign(y=lambda d: 1.0 * (d.y > 4))
    table = cc.Cells(data.value_counts(["site", "arm", "y"]).reset_index(name="n"), "n")
    pd.testing.assert_frame_equal(fit(table).tidy(), fit(data).tidy())


def test_doses_are_shown_in_order_and_plot_as_a_curve():
    data = trial().assign(arm=lambda d: d.arm.map({0: 0, 1: 100, 2: 20}))
    found = fit(data, treated=100)
    lines = [line.split()[0] for line in str(found.summary()).splitlines() if line[0].isdigit()]
    assert lines == ["0", "20", "100"] * 2
    for options, values in (({}, found.means - found.means["0"]), ({"means": True}, found.means)):
        curve = found.plot(ax=Figure().subplots(), **options).lines[-1]
        assert list(curve.get_xdata()) == [0, 20, 100]
        assert list(curve.get_ydata()) == pytest.approx(list(values[["0", "20", "100"]]))
    named = cc.nawt(
        "arm ~ 1", data.assign(arm="a" + data.arm.astype(str)), outcome="y", reference="a0"
    )
    with pytest.raises(cc.DataError, match="not numbers"):
        named.plot("dose")
