"""Questions refuse what has no answer, and keep the right value where there is one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import causalcombo as cc
from tests import named
from tests.questions.effects.test_linked import late, nawt, people, sce

DATA = people(1200).assign(school=np.arange(1200) % 30, wage=lambda d: np.exp(d.v))
DATA["days"], DATA["died"] = DATA.wage, DATA.c > -0.5
QUESTIONS = {
    "projection": lambda fit, terms: fit.projection(terms),
    "curve": lambda fit, terms: fit.effect_curve(terms),
    "given": lambda fit, terms: fit.quantiles(0.5, given=terms),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_terms_do_not_read_the_outcome(question):
    ask = QUESTIONS[question]
    for fit, terms in [
        (nawt(DATA, outcome="log(wage)"), "~ a + I((wage - 2)^2)"),
        (nawt(DATA, outcome="I(v - c)"), "~ v"),
        (nawt(DATA), "~ wage"),
        (nawt(DATA, outcome=DATA.v.to_numpy()), "~ I(v > 1)"),
        (
            named.sce("log(wage) ~ a + [d ~ z]", DATA.eval("wage = exp(y)"), cov_type="HC0"),
            "~ cut(wage, 2)",
        ),
    ]:
        with pytest.raises(cc.DataError, match="read the outcome"):
            ask(fit, terms)
    with pytest.raises(cc.DataError, match="read the treatment"):
        ask(sce(DATA), "~ a:d")
    # The baseline of a change score is a covariate.
    assert len(ask(nawt(DATA, outcome="I(v - b)"), "~ b").params)


@pytest.mark.doubtful
def test_nor_do_they_read_a_time_or_an_event_and_nor_does_by():
    timed = {"outcome": "Surv(days, died == 1)", "horizon": 3}
    for name in ("days", "died"):
        with pytest.raises(cc.DataError, match=f"through '{name}'"):
            nawt(DATA, **timed).projection(f"~ {name}")
    with pytest.raises(cc.DataError, match="read the outcome"):
        late(DATA, basis="linear").projection("~ I(y > 0)")
    for options in ({"outcome": "log(wage)", "by": "wage > 2"}, timed | {"by": "died"}):
        with pytest.raises(cc.DataError, match="by= reads"):
            nawt(DATA, **options)


@pytest.mark.parametrize("estimator", [nawt, sce, late])
def test_a_term_that_marks_out_one_cluster_is_refused(estimator):
    data = DATA.assign(school=DATA.index // 40)
    fit = estimator(data, cluster="school")
    for ask in (fit.projection, fit.effect_curve):
        for terms in ("~ C(school)", "~ a + I(school == 7)", "~ a + I(a * (school == 7))"):
            with pytest.raises(cc.DataError, match="mark out one cluster"):
                ask(terms)
    assert len(fit.projection("~ I(school < 15)").params) == 2


def test_so_is_one_that_marks_out_one_unit_of_an_arm_or_none():
    data = DATA.assign(z=DATA.school % 2)
    fit = nawt(data, cluster="school")
    with pytest.raises(cc.DataError, match="one cluster of one of the two groups"):
        fit.projection("~ I(school < 3)")
    with pytest.raises(cc.EstimationError, match="is constant"):
        fit.projection("~ I(school %in% c(0, 2, 4))")
    rare = (DATA.groupby("z").cumcount() < 1 + 20 * DATA.z).rename("rare")
    with pytest.raises(cc.DataError, match="one row of one"):
        nawt(DATA.join(rare)).projection("~ rare")


@pytest.mark.parametrize("estimator", [nawt, sce, late])
def test_lower_is_better_is_higher_is_better_for_the_negative(estimator):
    curve = estimator(DATA).effect_curve()
    lower = curve.targeting(0.1, "lower")
    assert lower.params[1.0] + 0.1 == approx(-curve.targeting(0.1).params[1.0] - 0.1)
    assert_allclose(lower.rule(DATA).gain, -curve.targeting().rule(DATA).gain - 0.1)
    # The best tenth for one is the worst for the other.
    higher = curve.targeting().params
    assert curve.targeting(better="lower").params[0.3] == approx(
        higher[0.7] - higher[1.0], abs=0.02
    )
    for cost in (10**400, np.nan):
        with pytest.raises(cc.DataError, match=r"^cost "):
            curve.targeting(cost)


def test_a_time_to_an_event_must_say_what_is_better():
    data, rng = people(4000), np.random.default_rng(1)
    life, followed = rng.exponential(5 * np.exp(2 * data.z * data.a)), rng.uniform(0, 15, 4000)
    data = data.assign(days=np.minimum(life, followed), died=life <= followed)
    curve = nawt(data, outcome="Surv(days, died)", horizon=4).effect_curve("~ a")
    with pytest.raises(cc.DataError, match="better='lower'"):
        curve.targeting()
    plan = curve.targeting(better="lower")
    assert plan.rule({"a": [-0.8, 0.8]}).offer.tolist() == [False, True]
    assert plan.params[0.5] > 0.1 and plan.test.pvalue < 0.001


def test_rare_events_are_not_ranked():
    fit = nawt(DATA.assign(v=DATA.index % 100 == 0))
    curve = fit.effect_curve()
    for ask in (curve.ranked_groups, curve.targeting):
        with pytest.raises(cc.EstimationError, match=r"about 1\d events"):
            ask()
    assert "events" in curve.summary().as_text()
    with pytest.warns(cc.CausalComboWarning, match="rest on about 0 events"):
        nawt(DATA.assign(v=(DATA.c > 0.8) & (DATA.a > 0))).projection("~ I(a > 0)")
    # An arm that cannot have the event has no noise to show.
    assert len(nawt(DATA, outcome="d").effect_curve().ranked_groups()) == 4


@pytest.mark.parametrize("estimator", [nawt, sce])
def test_the_outcome_s_origin_changes_nothing_under_attrition(estimator):
    def answers(shift):
        lost = DATA.index % 5 == 0
        data = DATA.assign(y=DATA.y.mask(lost) + shift, v=DATA.v.mask(lost) + shift)
        fit = estimator(data, attrition="~ b")
        curve, line = fit.effect_curve(), fit.projection("~ a")
        at = curve.predict({"a": [-0.5, 0.5], "b": [0, 0]})
        given = fit.quantiles(0.5, given="~ a").params
        return np.r_[at.effect, at.se, line.params, line.bse, curve.ranked_groups().effect, given]

    assert_allclose(answers(1e7), answers(0), rtol=1e-3)


@pytest.mark.parametrize("estimator", [nawt, sce])
def test_cells_answer_as_their_rows_do(estimator):
    data = people(8000).round({"a": 0, "b": 0}).eval("v = v > 1").eval("y = y > 1")
    table = data.groupby(list("abzdvy")).size().rename("n").reset_index()
    rows, cells = estimator(data), estimator(cc.Cells(table, "n"))
    one, other = rows.projection("~ a"), cells.projection("~ a")
    assert_allclose(other.params, one.params, atol=0.1 * one.bse.min())
    assert_allclose(other.bse, one.bse, rtol=0.01)
    assert cc.joint([cells, other]).cov_params().to_numpy()[0] == approx(
        cc.joint([rows, one]).cov_params().to_numpy()[0], rel=0.02, abs=1e-6
    )
    one, other = (
        pd.concat([curve.ranked_groups(), curve.predict({"a": [-1, 1], "b": [0, 0]})])
        for curve in (rows.effect_curve(), cells.effect_curve())
    )
    assert (np.abs(one.effect - other.effect) < 1.5 * one.se).all()
    assert_allclose(other.se[:4], one.se[:4], rtol=0.25)


@pytest.mark.filterwarnings("ignore:Two clusters")
def test_many_slopes_on_two_clusters_each_do_not_pass_for_a_finding():
    pvalues = []
    for seed in range(8):
        data = people(900, seed).eval("v = v - a * z").assign(school=np.arange(900) % 30)
        fit = named.nawt("z ~ 1", data, outcome="v", alpha=0, cluster="school")
        with pytest.warns(cc.CausalComboWarning, match="rest on two clusters"):
            pvalues.append(fit.projection("~ C(school %% 15)").heterogeneity.pvalue)
    assert min(pvalues) > 0.01


def test_effects_are_not_compared_across_a_date_that_ends_follow_up():
    data, life = people(2000), np.random.default_rng(1).exponential(4, 2000)
    data = data.assign(days=np.minimum(life, 3 - 2 * data.c), died=life < 3 - 2 * data.c)
    fit = cc.nawt("z ~ a + c", data, outcome="Surv(days, died)", horizon=3)
    for ask in (fit.effect_curve, lambda: fit.projection("~ I(c > 0)")):
        with pytest.raises(cc.DataError, match="values of 'c' nobody is followed"):
            ask()
    assert len(fit.projection("~ a").params) == 2
