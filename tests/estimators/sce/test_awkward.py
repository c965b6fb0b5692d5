"""Degenerate designs get a sound answer, or a message that names the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import causalcombo as cc
from tests import named

X = "x1 + x2 + x3 + x4"
FORMULA = f"y ~ {X} + [d ~ z]"
WITH_RARE = f"y ~ {X} + rare + [d ~ z]"

both_covariances = pytest.mark.parametrize("cov_type", ["bootstrap", "HC0"])


def text(fit):
    return " ".join(fit.summary().as_text().split())


def with_rare(data, **counts):
    """Add a dummy that is 1 on the first few rows of cells such as ``z1d0``."""
    rows = [data.query(f"z == {c[1]} and d == {c[3]}").index[:n] for c, n in counts.items()]
    return data.assign(rare=data.index.isin(np.concatenate(rows)))


@both_covariances
def test_without_covariates_three_candidates_are_distinct(one_sided, cov_type):
    fit = named.sce("y ~ [d ~ z]", one_sided, cov_type=cov_type)
    assert "iv = tsls, ps = pp, aps = pp, ivs = tsls, pps = pp, ats = at" in text(fit)
    assert fit.candidates.weight[["tsls", "pp", "at"]].sum() == pytest.approx(1)
    anchor = fit.candidates.loc["tsls"]
    assert fit.se == pytest.approx(np.hypot(anchor.se, fit.effect - anchor.estimate))


def test_perfect_compliance_without_covariates_is_the_difference_in_means(one_sided):
    data = one_sided.assign(d=one_sided.z)
    ols = smf.ols("y ~ z", data).fit(cov_type="HC0")
    fit = named.sce("y ~ [d ~ z]", data, cov_type="HC0")
    assert (fit.effect, fit.se) == pytest.approx((ols.params["z"], ols.bse["z"]))
    assert list(fit.compliance) == [1, 0, 0]
    assert fit.first_stage["F"] == np.inf
    np.testing.assert_allclose(fit.anderson_rubin(), fit.conf_int())


@both_covariances
@pytest.mark.parametrize("bias", ["raw", "shrunk", "split"])
def test_perfect_compliance_with_covariates_stays_near_ols(one_sided, cov_type, bias):
    data = one_sided.assign(d=one_sided.z)
    ols = smf.ols(f"y ~ z + {X}", data).fit(cov_type="HC0")
    fit = named.sce(FORMULA, data, cov_type=cov_type, bias=bias)
    assert abs(fit.effect - ols.params["z"]) < 0.2 * ols.bse["z"]
    assert fit.se == pytest.approx(ols.bse["z"], rel=0.1)


@both_covariances
def test_no_never_takers_mirrors_no_always_takers(one_sided, cov_type):
    mirrored = one_sided.assign(d=1 - one_sided.d, z=1 - one_sided.z)
    fit, mirror = (named.sce(FORMULA, data, cov_type=cov_type) for data in (one_sided, mirrored))
    np.testing.assert_allclose(mirror.candidates.estimate, -fit.candidates.estimate)
    assert mirror.se == pytest.approx(fit.se, rel=1e-7 if cov_type == "HC0" else 0.15)


def test_an_instrument_that_lowers_uptake_is_reversed(two_sided):
    with pytest.warns(cc.CausalComboWarning, match="'z' lowers the uptake of 'd'"):
        fit = named.sce(FORMULA, two_sided.assign(z=1 - two_sided.z), n_boot=50)
    pd.testing.assert_frame_equal(
        fit.candidates, named.sce(FORMULA, two_sided, n_boot=50).candidates
    )


@both_covariances
@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_handful_of_always_takers_changes_little(one_sided, cov_type, count):
    data = one_sided.copy()
    data.loc[data.query("z == 0").nlargest(count, "x1").index, "d"] = 1
    fit, plain = (named.sce(FORMULA, frame, cov_type=cov_type) for frame in (data, one_sided))
    assert "predict 'd' perfectly" in text(fit)
    assert "failed" not in text(fit)
    assert (abs(fit.candidates.estimate - plain.candidates.estimate) < plain.candidates.se).all()
    np.testing.assert_allclose(fit.candidates.se, plain.candidates.se, rtol=0.25)


@both_covariances
def test_jtpa_sites_with_no_always_taker(jtpa, cov_type):
    formula = "earnings ~ sex + C(site) + [training ~ assignmt]"
    fit = named.sce(formula, jtpa, cov_type=cov_type, n_boot=100)
    assert len(fit.candidates) == 9
    assert "control rows; their chance of treatment is taken as 0 or 1" in text(fit)
    assert fit.candidates.se["aps"] == pytest.approx(fit.candidates.se["pp"], rel=0.1)


@pytest.mark.parametrize("bias", ["raw", "split"])
def test_a_rare_dummy_that_draws_lose_costs_no_draw(two_sided, bias):
    data = with_rare(two_sided, z0d0=1, z1d1=1)
    fit, plain = named.sce(WITH_RARE, data, bias=bias), named.sce(FORMULA, data, bias=bias)
    assert "failed" not in text(fit)
    np.testing.assert_allclose(fit.candidates.se, plain.candidates.se, rtol=0.15)


@both_covariances
def test_a_level_missing_among_treated_compliers_leaves_out_aps(two_sided, cov_type):
    data = with_rare(two_sided, z0d0=3, z0d1=2)
    with pytest.warns(cc.CausalComboWarning, match="'aps' is left out: 'rare.* is constant"):
        fit = named.sce(WITH_RARE, data, cov_type=cov_type)
    assert list(fit.left_out) == ["aps"]
    assert len(fit.candidates) == 8
    assert "collinear in the assigned arm" in text(fit)
    with pytest.raises(cc.EstimationError, match="anchor 'aps' cannot be estimated"):
        named.sce(WITH_RARE, data, anchor="aps")


@pytest.mark.filterwarnings("ignore:The candidate 'aps' is left out")
def test_a_stratum_with_nobody_treated_is_left_out_and_empty_ones_are_not_counted(one_sided):
    data = one_sided.assign(eligible=one_sided.x1 > -0.5)
    data["d"] *= data.eligible
    fit = named.sce("y ~ eligible + [d ~ z]", data, cov_type="HC0")
    assert "ats leaves out 1 of 2 principal-score strata" in text(fit)
    within = smf.ols("y ~ d", data[data.eligible]).fit(cov_type="HC0")
    expected = [within.params["d"], within.bse["d"]]
    assert list(fit.candidates.loc["ats", ["estimate", "se"]]) == pytest.approx(expected)


def test_designs_that_identify_nothing_are_refused(two_sided):
    twice = pd.concat([two_sided.assign(z=0), two_sided.assign(z=1)])
    with pytest.raises(cc.EstimationError, match="'z' does not move the treatment 'd'"):
        named.sce(FORMULA, twice)
    with pytest.raises(cc.EstimationError, match=r"absorb the instrument 'z'.*Take 'rare' out"):
        named.sce(WITH_RARE, two_sided.assign(rare=3 * two_sided.z + 1))
    with pytest.raises(cc.EstimationError, match=r"perfectly for 7 of 900 rows.*'rare"):
        named.sce(FORMULA, with_rare(two_sided, z1d1=7), assignment="~ x1 + rare")
    with pytest.raises(cc.DataError, match="'y' is 2 in all 900 rows"):
        named.sce(FORMULA, two_sided.assign(y=2))


@both_covariances
def test_an_outcome_without_noise_is_refused(two_sided, cov_type):
    data = two_sided.assign(y=2 * two_sided.d + two_sided.x1)
    with pytest.raises(cc.EstimationError, match="fits 'y' exactly"):
        named.sce(FORMULA, data, cov_type=cov_type, n_boot=30)


@pytest.mark.doubtful
def test_extreme_assignment_weights_warn(confounded):
    data = confounded.copy()
    data.loc[data.query("z == 0").index[0], "x1"] = 12.0
    with pytest.warns(cc.CausalComboWarning, match="A few rows carry the control arm"):
        named.sce(FORMULA, data, assignment="~ x1", cov_type="HC0")


def test_tiny_and_lumpy_data_end_in_finite_numbers_or_our_errors():
    rng, fitted = np.random.default_rng(0), 0
    for _ in range(70):
        n = rng.choice([6, 10, 25, 60])
        z = rng.random(n) < 0.5
        data = pd.DataFrame(
            {
                "y": rng.standard_cauchy(n) if rng.random() < 0.6 else rng.integers(0, 2, n),
                "d": rng.random(n) < np.where(z, rng.choice([0.3, 0.8, 1]), rng.choice([0, 0.2])),
                "z": z,
                "a": rng.standard_cauchy(n),
                "b": rng.random(n) < 0.15,
                "w": rng.lognormal(0, 3, n),
                "g": rng.integers(0, 6, n),
            }
        )
        options = {
            "bias": ["raw", "shrunk", "split"],
            "cov_type": ["bootstrap", "HC0"],
            "weights": [None, "w"],
            "cluster": [None, "g"],
            "assignment": [None, None, "~ a"],
        }
        chosen = {name: values[rng.integers(len(values))] for name, values in options.items()}
        formula = f"y ~ {rng.choice(['1', 'a', 'b', 'a * b'])} + [d ~ z]"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cc.CausalComboWarning)
            try:
                fit = named.sce(formula, data, n_boot=30, **chosen)
            except cc.CausalComboError:
                continue
        fitted += 1
        assert np.isfinite([fit.effect, *fit.candidates.to_numpy().ravel()]).all()
        assert 0 < fit.se < np.inf
        assert not fit.anderson_rubin().isna().to_numpy().any()
        assert "nan" not in text(fit)
    assert fitted > 28


def test_an_assignment_model_that_misses_the_confounder_warns(confounded):
    with pytest.warns(cc.CausalComboWarning, match="even under the assignment weights"):
        named.sce(FORMULA, confounded, assignment="~ x2", cov_type="HC0")
