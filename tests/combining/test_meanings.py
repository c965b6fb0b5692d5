"""One label has one meaning: terms learn once, and only answers to one question become one."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit

import causalcombo as cc
from causalcombo.combining.answers import stacked
from causalcombo.report.remarks import CAUTIONS
from tests import named

pytestmark = pytest.mark.doubtful


def study(n=1200, seed=0):
    """The effect is a + (k == "c") everywhere, and a is larger in the north."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": rng.choice(["north", "south"], n), "k": rng.choice(list("abc"), n)})
    data["a"], data["z"] = rng.normal(size=n) + (data.g == "north"), rng.integers(2, size=n)
    data["t"] = 1 * (rng.random(n) < expit(4 * data.z - 2))
    data["y"] = data.t * (data.a + (data.k == "c")) + rng.normal(size=n)
    life, followed = rng.exponential([3, 9], (n, 2)).T
    return data.assign(days=np.minimum(life, followed), died=life < followed, up=np.exp(data.y))


DATA = study()
SETS = [DATA.assign(a=DATA.a.mask(DATA.index < 300, np.roll(DATA.a, j) * j)) for j in (1, 2)]


def nawt(data=DATA, **options):
    return named.nawt("t ~ a", data, **{"outcome": "y", "estimand": "ATE", "alpha": 0} | options)


def sce(data=DATA, **options):
    return named.sce("y ~ a + [t ~ z]", data, cov_type="HC3", **options)


def late(data=DATA, right="a", **options):
    regimes = (cc.Regime(part, uptake=part) for part in (data[data.z == 1], data[data.z == 0]))
    return cc.late_2rd(f"y ~ {right}", *regimes, treatment="t", basis="linear", **options)


@pytest.mark.parametrize("estimator", [nawt, sce, late])
def test_scales_knots_and_breaks_are_those_of_all_rows(estimator):
    groups, a = estimator(by="g"), DATA.a
    for learned, stated in [
        ("scale(a)", f"I((a - {a.mean()}) / {a.std()})"),
        ("I(a > median(a))", f"I(a > {a.median()})"),
        ("ns(a, df=2)", f"ns(a, knots=c({a.median()}), Boundary.knots=c({a.min()}, {a.max()}))"),
    ]:
        one, other = (groups.projection(f"~ {terms}") for terms in (learned, stated))
        assert one.params.to_numpy() == approx(other.params.to_numpy())
    assert groups.projection("~ scale(a)").equality.pvalue == approx(
        groups.projection("~ a").equality.pvalue, abs=0.01
    )


def test_every_question_that_takes_terms_learns_them_once():
    groups, trials, edge = nawt(by="g"), sce(by="g"), DATA.a.median()
    for ask in (
        lambda terms: groups.balance(terms),
        lambda terms: trials.profile(terms),
        lambda terms: groups.quantiles(0.5, given=terms).params,
        lambda terms: groups.effect_curve(terms).predict({"a": [0.3]}).effect,
    ):
        learned, stated = ask("~ I(a > median(a))"), ask(f"~ I(a > {edge})")
        assert learned.to_numpy(float) == approx(stated.to_numpy(float), nan_ok=True)
    tables = (cc.balance_table(groups, terms=f"~ I(a > {e})") for e in ("median(a)", edge))
    assert np.array_equal(*(table.as_frame() for table in tables))
    with pytest.raises(cc.DataError, match="something else in each fit"):
        groups.projection("~ I(a.rank())")


def test_groups_without_two_arms_read_new_columns_from_data():
    groups = cc.sce("y ~ 1 + [t ~ z + I(z * (k == 'c'))]", DATA, by="g", candidates="tsls")
    found = groups.profile("~ center(new)", data=DATA.assign(new=DATA.a))
    stated = groups.profile(f"~ I(a - {DATA.a.mean()})")
    assert found.to_numpy(float) == approx(stated.to_numpy(float), nan_ok=True)


def test_pooled_and_joint_fits_learn_once_and_the_same_rows_count_once():
    fits, a = [nawt(data) for data in SETS], pd.concat(SETS).a
    for whole in (cc.pool(fits), cc.joint(fits, independent=False)):
        found = whole.projection("~ center(a)").params.to_numpy()
        assert found == approx(whole.projection(f"~ I(a - {a.mean()})").params.to_numpy())
    both = cc.joint([nawt(), nawt(outcome="up")]).projection("~ poly(a, 2)")
    assert both.params.to_numpy()[:3] == approx(nawt().projection("~ poly(a, 2)").params.to_numpy())


def test_a_group_without_a_level_keeps_the_base_of_all():
    def groups(lacking):
        return nawt(DATA[(DATA.g == "south") | (DATA.k != lacking)], by="g")

    with pytest.warns(cc.CausalComboWarning, match=r"cannot give k\[T.b\]"):
        found = groups("b").projection("~ k + a")
    assert list(found.fits["north"].params.index) == ["Intercept", "k[T.c]", "a"]
    assert found.equality.df == 3
    without = groups("a")
    with pytest.warns(cc.CausalComboWarning, match="Name a base level"):
        found = without.projection("~ k + a")
    alone = without.fits["north"].projection("~ k + a")
    assert found.fits["north"].params.to_dict() == approx({"a": alone.params["a"]})
    assert found.heterogeneity["north"].pvalue == approx(alone.heterogeneity.pvalue)


def test_groups_share_their_times():
    data = DATA.assign(days=DATA.days.where(DATA.g == "north", np.ceil(DATA.days)))
    curves = nawt(data, outcome="Surv(days, died)", horizon=3, by="g").survival().fits
    assert curves["north"].params.index.equals(curves["south"].params.index)


def timed(data, horizon):
    return nawt(data, outcome="Surv(days, died)", horizon=horizon)


def gains(data, **options):
    return nawt(data).effect_curve().targeting(**options)


UNLIKE = {
    "threshold": (lambda d: nawt(d).quantiles(0.5), lambda d: nawt(d).distribution(0.5)),
    "conditional": (lambda d: nawt(d).quantiles(0.5), lambda d: nawt(d).quantiles(0.5, "~ a")),
    "given": (lambda d: nawt(d).quantiles(0.5, "~ k"), lambda d: nawt(d).quantiles(0.5, "~ a")),
    "point": (lambda d: nawt(d).quantiles(0.5), lambda d: nawt(d).quantiles(0.25)),
    "estimand": (nawt, lambda d: nawt(d, estimand="ATT")),
    "population": (
        lambda d: nawt(d).quantiles(0.5),
        lambda d: nawt(d, estimand="ATT").quantiles(0.5),
    ),
    "ratio": (
        lambda d: nawt(d, outcome="up").ratio(),
        lambda d: nawt(d, outcome="up", estimand="ATT").ratio(),
    ),
    "horizon": (lambda d: timed(d, 2), lambda d: timed(d, 3)),
    "restricted": (
        lambda d: timed(d, 2).restricted_mean(),
        lambda d: timed(d, 3).restricted_mean(),
    ),
    "coding": (nawt, lambda d: nawt(d, treated=0)),
}


@pytest.mark.parametrize("case", UNLIKE)
def test_answers_to_two_questions_do_not_become_one(case):
    fits = [ask(data) for ask, data in zip(UNLIKE[case], SETS, strict=True)]
    with pytest.raises(cc.DataError, match="pool needs"):
        cc.pool(fits)
    for independent in (False, True):
        both = cc.joint(fits, independent=independent)
        with pytest.raises(cc.DataError, match="two quantities"):
            both.precision_weighted()
    if case in ("estimand", "population", "ratio"):
        # The anchor names the population, and another's effect is a candidate with a bias.
        assert case == "ratio" or cc.combine(both, anchor="fit1").se >= fits[0].se
    else:
        with pytest.raises(cc.DataError, match="two quantities"):
            cc.combine(both, anchor="fit1")


@pytest.mark.parametrize(
    "pair",
    [
        UNLIKE["threshold"],
        UNLIKE["conditional"],
        (lambda d: nawt(d).projection("~ scale(a)"),) * 2,
        (lambda d: nawt(d).projection("~ a"), lambda d: nawt(d).projection("~ a + k")),
        (gains, lambda d: gains(d, cost=1)),
        (gains, lambda d: gains(d, better="lower")),
    ],
)
def test_one_name_for_two_things_is_neither_pooled_nor_tested(pair):
    fits = [ask(data) for ask, data in zip(pair, SETS, strict=True)]
    with pytest.raises(cc.DataError, match="pool needs"):
        cc.pool(fits)
    both = cc.joint(fits, independent=False)
    with pytest.raises(cc.DataError, match="One name stands for two things"):
        _ = both.equality
    assert "Equal effects" not in both.summary().as_text()


def test_levels_against_two_references_are_not_tested():
    fits = [named.nawt("k ~ a", DATA, outcome="y", reference=level) for level in "ab"]
    with pytest.raises(cc.DataError, match="is against a, and fit2 is against b"):
        _ = cc.joint(fits).equality


def test_separate_studies_may_name_their_columns_otherwise():
    other = named.nawt("t ~ a", study(seed=1).eval("v = y"), outcome="v", estimand="ATE")
    assert cc.joint([nawt(), other], independent=True).precision_weighted().se < other.se
    with pytest.raises(cc.DataError, match="is of 'y', and fit2 is of 'up'"):
        cc.joint([nawt(), nawt(outcome="up")]).precision_weighted()


def test_coefficients_on_each_set_s_own_scale_are_not_pooled():
    plain, scaled = (cc.pool([late(data, right) for data in SETS]) for right in ("a", "scale(a)"))
    assert list(plain.params.index) == ["LATE", "Intercept", "a"]
    assert scaled.params.to_dict() == approx({"LATE": plain.effect}, rel=1e-3)


def test_slopes_are_tested_when_pooled_and_between_levels():
    pooled = cc.pool([nawt(data) for data in SETS]).projection("~ a")
    assert pooled.heterogeneity.pvalue == approx(pooled.pvalues["a"])
    lines = named.nawt("k ~ a", DATA, outcome="y", reference="a").projection("~ a")
    assert lines.heterogeneity["b"].pvalue == approx(lines.pvalues["a[b]"])


def test_contrasts_of_levels_keep_the_allowance_for_bias():
    fit = cc.nawt("k ~ a", DATA, outcome="y", reference="a", method="auto")
    alone = fit.projection("~ 1")
    assert alone.params.to_numpy() == approx(fit.params.to_numpy())
    assert alone.bse.to_numpy() == approx(fit.bse.to_numpy(), rel=1e-3)
    assert len(fit.quantiles(0.5).params) == 2


def test_a_frame_of_groups_says_whose_each_caution_is():
    frames = {label: pd.DataFrame({"x": [1.0]}) for label in "ab"}
    frames["a"].attrs[CAUTIONS] = ["Too few."]
    assert stacked(frames.items(), "g").attrs[CAUTIONS] == ["g = a: Too few."]


def test_a_term_that_is_redundant_in_all_rows_costs_no_coefficient():
    groups = nawt(by="g")
    with pytest.warns(cc.CausalComboWarning, match="collinear"):
        found = groups.projection("~ a + I(2 * a)")
    assert found.params.to_dict() == approx(groups.projection("~ a").params.to_dict())
