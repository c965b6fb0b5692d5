"""Quantile effects given some covariates."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causalcombo as cc
from tests import named
from tests.questions.test_contrast import CALLS, fitted, nawt, sce, trial
from tests.questions.test_distribution import counted

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
SAMPLE = Path(__file__).parents[1] / "reference" / "nawt_sample.csv"
TERMS = (
    "hsorged + black + hispanic + married + wkless13 + age2225 + age2629 + age3035 + age3644"
    " + age4554 + class_tr + ojt_jsa + f2sms"
)


def test_it_is_quantreg_under_the_weights():
    """The values are those of reference/quantreg.R."""
    data, options = pd.read_csv(SAMPLE), {"outcome": "y", "estimand": "ATE", "alpha": 0}
    found = named.nawt("t ~ x1 + x2 + x3 + x4", data, weights="w", **options)
    found = found.quantiles([0.1, 0.5, 0.9], "~ x1 + x2")
    assert_allclose(found.params, [9.18523971463, 8.82118453763, 12.13684223115], rtol=1e-7)
    # With each group weighted by its size, all rows count alike.
    data = data.assign(w=1.0)
    plain = named.nawt("t ~ 1", data, outcome="y", cov_type="HC0").quantiles(0.5, "~ x1 + x2")
    assert_allclose(plain.conf_int().iloc[0], [12.8663, 17.9121], atol=0.4)


@pytest.mark.parametrize(
    ("sex", "more", "published", "tolerance"),
    [(1, "", [121, 702, 1544, 3131, 3378], 1), (0, " + afdc", [324, 680, 1742, 1984, 1900], 165)],
)
def test_abadie_angrist_and_imbens(jtpa, sex, more, published, tolerance):
    formula = f"earnings ~ {TERMS}{more} + [training ~ assignmt]"
    fit = named.sce(formula, jtpa[jtpa.sex == sex], candidates="tsls", cov_type="HC3")
    found = fit.quantiles([0.15, 0.25, 0.5, 0.75, 0.85], given=f"~ {TERMS}{more}")
    assert_allclose(found.params, published, atol=tolerance)
    if sex:
        assert_allclose(found.bse, [475, 670, 1073, 1376, 1811], rtol=0.3)


@pytest.mark.parametrize(("estimator", "options"), [CALLS[j] for j in (0, 3, 4, 7)])
def test_given_nothing_it_is_the_plain_effect(estimator, options):
    fit = fitted(estimator, options)
    found, plain = fit.quantiles([0.3, 0.6], "~ 1"), fit.quantiles([0.3, 0.6])
    assert (np.abs(found.params - plain.params) < 0.2 * plain.bse).all()
    assert_allclose(found.bse, plain.bse, rtol=0.2)


def test_compliers_effect_is_found_when_assignment_and_compliance_depend_on_covariates():
    rng, n = np.random.default_rng(0), 30_000
    x, kind = rng.normal(size=(2, n)), rng.choice(3, size=n, p=[0.6, 0.1, 0.3])
    kind, z = np.where(x[1] > 0.5, 2, kind), 1 * (rng.logistic(size=n) < x[0])
    d = np.choose(kind, [z, 1, 0])
    y = x[0] + 2 * x[1] + d + 2 * (kind == 1) - (kind == 2) + rng.normal(size=n) * (1 + d)
    data = pd.DataFrame({"a": x[0], "b": x[1], "z": z, "d": d, "y": y})
    fit = named.sce("y ~ [d ~ z]", data, assignment="~ a", candidates="tsls", cov_type="HC0")
    found = fit.quantiles([0.25, 0.75], "~ a + b")
    assert (np.abs(found.params - [0.3255, 1.6745]) < 2.5 * found.bse).all()
    assert found.bse.max() < 0.12


@pytest.mark.parametrize("estimator", [nawt, sce])
def test_order_units_and_cells_change_nothing(estimator):
    def answer(data):
        return estimator(data).quantiles([0.1, 0.6], "~ x1 + x2").tidy().drop(columns="term")

    data = counted()
    counts = data.groupby(["y", "d", "z", "x1", "x2"]).size().rename("n").reset_index()
    assert (answer(data).se > 0.01).all()
    for other in (data.sample(frac=1, random_state=0), cc.Cells(counts, "n")):
        assert_allclose(answer(data), answer(other), rtol=1e-6, atol=1e-9)
    scaled = answer(trial().eval("y = 1e6 * y + 3e7").eval("x1 = x1 / 1e4 + 5"))
    assert_allclose(answer(trial()) * [1e6, 1e6, 1, 1, 1e6, 1e6], scaled, rtol=1e-5)


def test_it_follows_the_design_and_goes_through_composites():
    fit = pickle.loads(pickle.dumps(fitted(*CALLS[11])))
    with pytest.raises(cc.DataError, match="data="):
        fit.quantiles(0.5, "~ x3")
    data = trial().assign(y=trial().y.mask(trial().lost))
    assert fit.quantiles(0.5, "~ x3", data=data).se > 0
    doubled = pd.concat([trial()] * 4).reset_index()
    once, copies = nawt(trial()), nawt(doubled, cluster="index")
    assert_allclose(*(f.quantiles(0.5, "~ x1").se for f in (once, copies)), rtol=0.1)
    groups = nawt(trial(), by="x3 > 0").quantiles(given="~ x1")
    assert groups.equality.df == 5 and len(groups.params) == 10


def test_refusals():
    fit = nawt(trial().assign(gap=lambda d: d.x3.mask(d.lost)))
    with pytest.raises(cc.DataError, match="missing values in"):
        fit.quantiles(given="~ gap")
    with pytest.raises(cc.DataError, match="read the treatment"):
        fit.quantiles(given="~ z")
    with pytest.raises(cc.DataError, match="read the outcome"):
        fit.quantiles(given="~ x1 + y")
    with pytest.raises(cc.DataError, match="fit the rows of two"):
        nawt(trial(), reference=0).quantiles(given="~ x1")
