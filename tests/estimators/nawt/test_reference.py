"""nawt against stored solutions of the stacked equations, and against statsmodels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

from tests import named

pytestmark = pytest.mark.filterwarnings("ignore:Few rows carry", "ignore:The weights leave")

REFERENCE = Path(__file__).parents[2] / "reference"
FORMULA = "t ~ x1 + x2 + x3 + x4"


def rows(name):
    table = pd.read_csv(REFERENCE / name)
    return [row.dropna().to_dict() for _, row in table.iterrows()]


@pytest.fixture(scope="module")
def sample():
    return pd.read_csv(REFERENCE / "nawt_sample.csv")


@pytest.mark.parametrize("row", rows("nawt_sample_expected.csv"))
@pytest.mark.doubtful
def test_simulated_sample(sample, row):
    options = {key: value for key, value in row.items() if key not in ("effect", "se_hc0")}
    fit = named.nawt(FORMULA, sample, outcome="y", cov_type="HC0", **options)
    assert (fit.effect, fit.se) == approx((row["effect"], row["se_hc0"]), rel=1e-6)


@pytest.mark.parametrize("row", rows("nawt_lalonde.csv"))
@pytest.mark.doubtful
def test_lalonde_in_raw_dollars(lalonde, row):
    data = lalonde if row["sample"] == "full" else lalonde[lalonde["re74.miss"] == 0]
    options = {key: row[key] for key in ("method", "alpha") if key in row}
    fit = named.nawt(row["formula"], data, outcome="re78", cov_type="HC0", **options)
    assert (fit.effect, fit.se) == approx((row["effect"], row["se_hc0"]), rel=1e-6)
    trained = data.loc[data["treat"] == 1, "re78"].mean()
    assert trained - fit.means["control"] == approx(row["table_exact"], rel=1e-6)


def test_alpha_zero_is_the_logit(sample):
    fit = named.nawt(FORMULA, sample, alpha=0, cov_type="HC0")
    logit = smf.logit(FORMULA, sample).fit(disp=0, cov_type="HC0")
    assert list(fit.propensity.index) == list(logit.params.index)
    assert fit.propensity["estimate"].to_numpy() == approx(logit.params.to_numpy())
    assert fit.propensity["se"].to_numpy() == approx(logit.bse.to_numpy())
    assert fit.propensity_scores.to_numpy() == approx(logit.predict())


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_without_covariates_it_is_a_difference_in_means(sample, cov_type):
    fit = named.nawt("t ~ 1", sample, outcome="y", cov_type=cov_type)
    ols = smf.ols("y ~ t", sample).fit(cov_type=cov_type)
    assert fit.effect == approx(ols.params["t"])
    # Leaving a row out also moves the propensity's intercept, a term of order 1 / n.
    assert fit.se == approx(ols.bse["t"], rel=1e-9 if cov_type == "HC0" else 2 / len(sample))


def test_estimators_equal_their_textbook_forms(sample):
    t, y, p = sample["t"], sample["y"], smf.logit(FORMULA, sample).fit(disp=0).predict()
    weight = t / p + (1 - t) / (1 - p)

    def predictions(weights):
        arms = [smf.wls("y ~ x1 + x2", sample[t == k], weights=weights[t == k]) for k in (1, 0)]
        return [arm.fit().predict(sample) for arm in arms]

    (m1, m0), (v1, v0) = predictions(weight * 0 + 1), predictions(weight)
    residual = (2 * t - 1) * (y - np.where(t, m1, m0))
    odds = np.where(t, 1, p / (1 - p))
    expected = {
        ("ATE", "ht"): ((2 * t - 1) * weight * y).mean(),
        ("ATE", "aipw"): (m1 - m0 + weight * residual).mean(),
        ("ATE", "wls"): (v1 - v0).mean(),
        ("ATT", "ht"): ((2 * t - 1) * odds * y).sum() / t.sum(),
        ("ATT", "aipw"): ((2 * t - 1) * odds * (y - m0)).sum() / t.sum(),
    }
    for (estimand, estimator), value in expected.items():
        extra = {} if estimator == "ht" else {"outcome_formula": "y ~ x1 + x2"}
        fit = named.nawt(
            FORMULA, sample, outcome="y", alpha=0, estimand=estimand, estimator=estimator, **extra
        )
        assert fit.effect == approx(value)


@pytest.mark.parametrize("gmm", ["two-step", "cue"])
def test_gmm_minimises_the_criterion_written_out(sample, gmm):
    x = np.column_stack([np.ones(len(sample)), sample[["x1", "x2", "x3", "x4"]]])
    wide, t = np.column_stack([x, sample["x1"] ** 2]), sample["t"].to_numpy()
    first = named.nawt(FORMULA, sample).propensity["estimate"].to_numpy()

    def instruments(beta):
        p = 1 / (1 + np.exp(-x @ beta))
        return p, np.hstack([p[:, None] ** 2 * x, wide / (1 - p[:, None])])

    def criterion(beta):
        p, a = instruments(beta)
        p0, a0 = (p, a) if gmm == "cue" else instruments(first)
        total = (t - p) @ a
        return total @ np.linalg.solve((a0.T * p0 * (1 - p0)) @ a0, total)

    fit = named.nawt(FORMULA, sample, method="both", gmm=gmm, balance="~ I(x1**2)")
    beta = fit.propensity["estimate"].to_numpy()
    assert (fit.j_test.statistic, fit.j_test.df) == (approx(criterion(beta)), 6)
    for step in 1e-5 * np.eye(5):
        assert min(criterion(beta + step), criterion(beta - step)) > criterion(beta)
