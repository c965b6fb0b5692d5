"""Other libraries' results beside ours: a row holds one quantity."""

import linearmodels as lm
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx

import causalcombo as cc
from tests import named

pytestmark = pytest.mark.filterwarnings("ignore")


def make(n=400):
    rng = np.random.default_rng(0)
    a, g, z = rng.normal(size=n), np.arange(n) % 20, rng.integers(2, size=n)
    t = 1 * (rng.random(n) < 0.2 + 0.6 * z)
    y = 9 + a + t + rng.normal(size=20)[g] + rng.normal(size=n)
    data = pd.DataFrame({"a": a, "g": g, "z": z, "t": t, "y": y, "high": 1 * (y > 9.5)})
    data["arm"], data["code"] = np.where(t, "drug", "placebo"), 2 - t
    data["three"] = data.arm.mask(g < 5, "aspirin")
    return data.assign(ta=t * a, low=1 - data.high, dose=t * (1 + g % 2), period=data.index // 20)


DATA = make()
PANEL = DATA.set_index(["g", "period"])
BINOMIAL = sm.families.Binomial


def ours(outcome="y", treatment="t", data=DATA, **options):
    return named.nawt(f"{treatment} ~ a", data, outcome=outcome, estimand="ATE", **options)


def ols(formula):
    return smf.ols(formula, DATA).fit()


def logit(formula="high ~ t + a"):
    return smf.logit(formula, DATA).fit(disp=0)


def fixest(name, *args, **options):
    return getattr(pytest.importorskip("pyfixest"), name)(*args, DATA, **options)


def cells(fit, other, **options):
    """The other's estimates, by the label of their row."""
    column = cc.table([fit, other], digits=6, rows=[], **options).as_frame().iloc[:, 1]
    return {label: float(cell) for label, cell in column.items() if label and cell}


SAME = {
    "mixed": lambda: smf.mixedlm("y ~ t + a", DATA, groups="g").fit(),
    "robust": lambda: smf.rlm("y ~ t + a", DATA).fit(),
    "gee": lambda: smf.gee("y ~ t + a", "g", DATA).fit(),
    "centred": lambda: ols("y ~ t * center(a)"),
    "implicit intercept": lambda: ols("y ~ 0 + C(g) + t"),
    "arrays": lambda: sm.OLS(DATA.y, sm.add_constant(DATA[["t", "a"]])).fit(),
    "within": lambda: lm.PanelOLS.from_formula("y ~ t + EntityEffects", PANEL).fit(),
    "differences": lambda: lm.FirstDifferenceOLS.from_formula("y ~ t", PANEL).fit(),
    "absorbed": lambda: lm.AbsorbingLS(
        DATA.y, DATA[["t"]], absorb=DATA[["g"]].astype("category")
    ).fit(),
}


@pytest.mark.parametrize("kind", SAME)
def test_a_difference_in_the_outcomes_units_stands_in_the_effects_row(kind):
    other = SAME[kind]()
    assert cells(ours(), other) == approx({"ATE": other.params["t"]}, abs=1e-6)


APART = {
    "t (apart from its interactions)": lambda: ols("y ~ t * a"),
    "t (apart from its interactions) ": lambda: ols("y ~ t + a + ta"),
    "C(t)[1] (a level, not a difference)": lambda: ols("y ~ 0 + C(t) + a"),
    "t (no intercept)": lambda: ols("y ~ 0 + t + a"),
    "t (no intercept) ": lambda: lm.IV2SLS.from_formula("y ~ a + [t ~ z]", DATA).fit(),
    "t (on np.log(y))": lambda: ols("np.log(y) ~ t + a"),
    "t (on I(y > 9))": lambda: lm.PooledOLS.from_formula("I(y > 9) ~ 1 + t", PANEL).fit(),
    "t (log odds)": logit,
    "t (log odds) ": lambda: smf.glm("high + low ~ t", DATA, family=BINOMIAL()).fit(),
    "t (probit index)": lambda: smf.probit("high ~ t", DATA).fit(disp=0),
    "t (log of the mean)": lambda: smf.gee("y ~ t", "g", DATA, family=sm.families.Poisson()).fit(),
    "t (log hazard)": lambda: smf.phreg("y ~ t + a", DATA, status=DATA.high.to_numpy()).fit(),
    "t (quantile 0.25)": lambda: smf.quantreg("y ~ t + a", DATA).fit(0.25),
    "t (semi-elasticity)": lambda: logit().get_margeff(method="eydx"),
    "t (marginal effect at the mean)": lambda: logit().get_margeff(at="mean"),
    "t (apart from its interactions)  ": lambda: logit("high ~ t * center(a)").get_margeff(),
    "t (log of the mean) ": lambda: fixest("fepois", "high ~ t"),
    "t (apart from its interactions)   ": lambda: fixest("feols", "y ~ t * a"),
}


@pytest.mark.parametrize("label", APART)
def test_anything_else_has_a_row_that_says_what_it_is(label):
    found = cells(ours(), APART[label]())
    assert "ATE" not in found and label.strip() in found and "Intercept" not in found


def test_average_marginal_effects_are_differences():
    fit, margins = ours("high"), logit().get_margeff(dummy=True)
    gap = np.mean(logit().predict(DATA.assign(t=1)) - logit().predict(DATA.assign(t=0)))
    assert cells(fit, margins) == approx({"ATE": gap}, abs=1e-6)
    assert "average marginal effect of t" in " ".join(str(cc.table([fit, margins])).split())


def test_the_same_transform_on_both_sides_shares_the_row():
    assert list(cells(ours("log(y)"), ols("np.log(y) ~ t"))) == ["ATE"]
    assert list(cells(ours("log(y)"), ols("y ~ t"))) == ["t (on y)"]


def test_labels_and_codes_must_compare_our_two_groups():
    gap, fit = ols("y ~ t").params["t"], ours(treatment="arm", treated="drug")
    assert cells(fit, ols('y ~ C(arm, Treatment("placebo"))')) == approx({"ATE": gap}, abs=1e-6)
    for formula in ("y ~ arm", "y ~ C(arm, Sum)"):
        assert "ATE" not in cells(fit, ols(formula))
    two = ours(treatment="three", treated="drug", data=DATA[DATA.g >= 5])
    assert "three[T.drug] (not against placebo)" in cells(two, ols("y ~ three"))
    assert list(cells(two, ols('y ~ C(three, Treatment("placebo"))'))) == ["ATE"]
    assert list(cells(ours(treatment="code", treated=1), ols("y ~ code"))) == ["code (per unit)"]
    assert cells(ours(treatment="code", treated=2), ols("y ~ code"))["ATE"] == approx(
        -gap, abs=1e-6
    )
    low = ours(treatment="dose", data=DATA[DATA.dose < 2])
    assert list(cells(low, ols("y ~ dose"))) == ["dose (per unit)"]
    assert cells(ours(), fixest("feols", "y ~ i(t, ref=0)")) == approx({"ATE": gap}, abs=1e-6)


def test_slopes_of_different_things_never_share_a_row():
    frame = cc.table([ours().projection("~ a"), ols("y ~ a"), logit("high ~ a")]).as_frame()
    for label, column in (("a", 0), ("a (coefficient)", 1), ("a (log odds)", 2)):
        assert list(np.flatnonzero(frame.loc[label] != "")) == [column]
    assert "Age (log odds)" in cells(ours(), logit(), terms=["a"], labels={"a": "Age"})


def test_a_mixed_model_shows_no_scaled_variances():
    assert list(cc.table(SAME["mixed"](), rows=[]).as_frame().index[::2]) == ["Intercept", "t", "a"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: smf.mnlogit("dose ~ a", DATA).fit(disp=0), "several equations"),
        (lambda: smf.mnlogit("dose ~ a", DATA).fit(disp=0).get_margeff(), "several equations"),
        (lambda: sm.tsa.VAR(DATA[["y", "a"]]).fit(1), "several equations"),
        (
            lambda: lm.SUR.from_formula({"y": "y ~ t", "a": "a ~ t"}, DATA).fit(),
            "several equations",
        ),
        (lambda: fixest("feols", "y + a ~ t"), "to_list"),
        (lambda: logit().get_margeff(at="all"), "for each row"),
        (lambda: smf.ols("y ~ t", DATA), "is a OLS"),
        (lambda: smf.ols("y ~ t", DATA).fit_regularized(alpha=0.1), "if they have standard errors"),
    ],
)
def test_what_no_column_can_hold_is_refused(make, message):
    other = make()
    with pytest.raises(cc.DataError, match=rf"Fit \(2\) .*{message}"):
        cc.table([ours(), other])


def test_doubleml_says_which_effect_it_has():
    dml = pytest.importorskip("doubleml")
    from sklearn.linear_model import LinearRegression as Ols
    from sklearn.linear_model import LogisticRegression as Logit

    plain, iv = (dml.DoubleMLData(DATA, "y", "t", ["a"], z_cols=z) for z in (None, "z"))
    models = {
        "ATE": dml.DoubleMLIRM(plain, Ols(), Logit(), 2),
        "ATT": dml.DoubleMLIRM(plain, Ols(), Logit(), 2, score="ATTE"),
        "ATE ": dml.DoubleMLPLR(plain, Ols(), Ols(), n_folds=2),
        "LATE": dml.DoubleMLIIVM(iv, Ols(), Logit(), Logit(), 2),
        "t (weighted average effect)": dml.DoubleMLIRM(
            plain, Ols(), Logit(), 2, weights=1.0 + DATA.z.to_numpy()
        ),
        "t (APO)": dml.DoubleMLAPO(plain, Ols(), Logit(), 1, 2),
        "t (quantile effect at 0.5)": dml.DoubleMLQTE(plain, Logit(), Logit(), n_folds=2),
    }
    with pytest.raises(cc.DataError, match="has not been fitted"):
        cc.table([ours(), models["ATE"]])
    for label, model in models.items():
        assert cells(ours(), model.fit()) == approx({label.strip(): model.coef[0]}, abs=1e-6)
    compliers = named.sce("y ~ a + [t ~ z]", DATA, candidates="tsls", cov_type="HC0")
    assert list(cells(compliers, models["LATE"])) == ["CACE"]
