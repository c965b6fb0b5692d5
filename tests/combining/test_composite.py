"""Joint, pooled and many-level results answer what their fits answer."""

import inspect
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import causalcombo as cc
from causalcombo.combining.answers import QUESTIONS, Question
from tests import named
from tests.inputs.harness import QUICK, flat, make_trial

TRIAL = make_trial(1200).assign(
    old=lambda f: 1 * (f.age > 40), odd=lambda f: f.g % 2, high=lambda f: 1 * (f.y > 9)
)
SETS = [
    TRIAL.assign(income=TRIAL.income.mask(TRIAL.index % 3 == 0, np.roll(TRIAL.income, j)))
    for j in range(1, 5)
]
NAWT, SCE, LATE = QUICK
POINTS = {"age": [30, 50], "income": [35, 45]}


@cache
def imputed(estimator=NAWT, **options):
    return [estimator(data, "age + income", cov_type="HC3", **options) for data in SETS]


def levels(data=TRIAL, **options):
    return named.nawt("region ~ age + income", data, outcome="y", reference="East", **options)


def rubin(estimates, variances):
    between = (1 + 1 / len(estimates)) * np.var(estimates, axis=0, ddof=1)
    return np.mean(estimates, axis=0), np.sqrt(np.mean(variances, axis=0) + between)


def ask(fit, name):
    member = getattr(fit, name)
    needed = [POINTS] * (name in ("predict", "mean_effect")) + ["~ age"] * (name == "projection")
    return member(*needed) if inspect.isroutine(member) else member


def test_members_are_found_as_those_of_any_object_are():
    groups, pooled = imputed(by="odd")[0], cc.pool(imputed(SCE))
    assert groups.balance.__doc__ == cc.NawtResult.balance.__doc__
    assert list(inspect.signature(groups.balance).parameters) == ["terms", "data"]
    assert not hasattr(groups, "profile") and not hasattr(pooled, "hausman")
    assert "hausman" not in dir(pooled) and "profile" in dir(pooled)
    mixed = cc.joint({"weights": imputed()[0], "trial": imputed(SCE)[0]})
    with pytest.raises(cc.DataError, match="only trial can give profile"):
        mixed.profile()
    with pytest.raises(cc.DataError, match=r"each of \.fits, or all at once with cc\.balance_plot"):
        groups.plot("balance")
    again = pickle.loads(pickle.dumps(groups))
    pd.testing.assert_series_equal(again.ratio().bse, groups.ratio().bse)


@pytest.mark.parametrize("estimator", [NAWT, SCE], ids=str)
def test_groups_answer_as_their_fits_do(estimator):
    groups = estimator(TRIAL, "income", "high", by="old", cluster="g", cov_type="HC3")
    for name in ("ratio", "odds_ratio"):
        own, expected = (
            ask(groups, name),
            cc.joint({k: ask(f, name) for k, f in groups.fits.items()}),
        )
        pd.testing.assert_frame_equal(own.cov_params(), expected.cov_params())
        assert own.cov_params().iloc[0, 1] != 0 and "old = 1" in cc.table(own).as_frame().index
    assert groups.means.loc[1].tolist() == groups.fits[1].means.tolist()
    pd.testing.assert_frame_equal(groups.means_table.loc[0], groups.fits[0].means_table)
    bounds = groups.sensitivity(0.05)
    assert bounds[1].breakdown == groups.fits[1].sensitivity(0.05).breakdown
    assert cc.table(bounds).as_frame().loc["old = 1"].to_numpy() == approx(bounds[1].table.values)


def test_a_group_without_an_answer_is_named_and_left_out():
    groups = NAWT(TRIAL.assign(y=TRIAL.y - 99 * TRIAL.old), "income", by="old")
    with pytest.warns(cc.CausalComboWarning, match="old = 1 is left out of ratio"):
        ratios = groups.ratio()
    assert list(ratios.params.index) == [0] and list(ratios.left_out) == [1]
    assert "old = 1 is left out" in cc.table(ratios).as_text()
    with pytest.raises(cc.EstimationError, match=r"^For b: The treated mean"):
        cc.joint({"a": groups.fits[0], "b": groups.fits[1]}).ratio()
    with pytest.raises(cc.DataError, match=r"^There is no column 'agee'"):
        groups.balance("~ agee")


def test_groups_need_no_outcome():
    designs, groups = imputed(y=None, by="old"), imputed(by="old")
    for design, fit in ((designs[0], groups[0]), (cc.pool(designs), cc.pool(groups))):
        assert design.params.empty and design.nobs == len(TRIAL)
        pd.testing.assert_frame_equal(design.balance(), fit.balance())
        assert str(cc.balance_table(design)) == str(cc.balance_table(fit))
        assert "Effective rows" in flat(design) and "1,200" in cc.table(design).as_text()
        for name in ("effect", "equality", "ratio", "plot", "adjusted_pvalues"):
            with pytest.raises(cc.DataError, match="no outcome"):
                ask(design, name)


def test_weights_stand_on_the_callers_rows():
    data = TRIAL.set_axis(TRIAL.index // 2)
    groups = NAWT(data, "income", by="old")
    alone = NAWT(data[data.old == 1], "income").weights
    pd.testing.assert_series_equal(groups.weights[data.old.to_numpy() == 1], alone)
    assert groups.weights.notna().all()
    assert cc.pool(imputed()).weights[2].tolist() == imputed()[1].weights.tolist()


def test_pooled_answers_follow_rubins_rules():
    fits, trials = imputed(), imputed(SCE)
    pooled, tables = cc.pool(fits), [fit.means_table for fit in fits]
    logs = [(np.log(r.effect), (r.se / r.effect) ** 2) for r in (fit.ratio() for fit in fits)]
    ratio = pooled.ratio()
    assert (np.log(ratio.effect), ratio.se / ratio.effect) == approx(
        rubin(*zip(*logs, strict=True))
    )
    expected = rubin([t.estimate for t in tables], [t.se**2 for t in tables])
    assert pooled.means_table[["estimate", "se"]].T.to_numpy() == approx(np.array(expected))
    assert pooled.means["treated"] - pooled.means["control"] == approx(pooled.effect)
    assert pooled.balance().to_numpy() == approx(np.mean([f.balance() for f in fits], axis=0))
    profiles = [fit.profile() for fit in trials]
    expected = rubin([p.compliers for p in profiles], [p.compliers_se**2 for p in profiles])
    own = cc.pool(trials).profile()[["compliers", "compliers_se"]]
    assert own.T.to_numpy() == approx(np.array(expected))
    unpickled = pickle.loads(pickle.dumps(pooled))
    pd.testing.assert_frame_equal(unpickled.balance("~ w", data=SETS), pooled.balance("~ w"))


def test_a_pooled_curve_at_zero_is_the_pooled_intercept():
    pooled = cc.pool([LATE(data, "age + income", cov_type="HC0") for data in SETS])
    point = pooled.predict({"age": [0], "income": [0]}, 0.1).iloc[0]
    row = pooled.tidy(0.1).set_index("term").loc["Intercept"]
    assert (point.effect, point.se) == approx((row.estimate, row.se))
    assert (point.lower, point.upper) == approx((row.lower, row.upper))


def test_a_contrast_of_pooled_groups_has_its_own_degrees_of_freedom():
    groups = imputed(by="old")
    tests = [each.t_test("`1` = `0`") for each in groups]
    gaps, complete = [t.effect[0] for t in tests], np.mean([t.df_denom for t in tests])
    r = 1.25 * np.var(gaps, ddof=1) / np.mean([t.sd**2 for t in tests])
    large, observed = 3 * (1 + 1 / r) ** 2, (complete + 1) / (complete + 3) * complete / (1 + r)
    pooled = cc.pool(groups)
    test = pooled.t_test("`1` = `0`")
    assert test.df_denom == approx(large * observed / (large + observed))
    assert pooled.equality.pvalue == approx(float(test.pvalue))
    assert f"Equal effects: {pooled.equality}" in flat(pooled)


def test_pooled_levels_are_tested_together():
    fits = [levels(data, cov_type="HC0") for data in SETS]
    q, within = np.array([f.params for f in fits]), np.mean([f.cov_params() for f in fits], axis=0)
    r = 1.25 * np.trace(np.cov(q.T) @ np.linalg.inv(within)) / 2
    d1 = q.mean(0) @ np.linalg.solve(within, q.mean(0)) / (2 * (1 + r))
    expected = stats.f.sf(d1, 2, 4 + 2 * (1 + (2 / 3) / r) ** 2)
    assert cc.pool(fits).equality.pvalue == approx(expected)


def test_every_result_has_simultaneous_intervals():
    fit = levels(cov_type="HC0")
    reach = ((fit.conf_int(simultaneous=True)[1] - fit.params) / fit.bse).to_numpy()
    law = stats.multivariate_normal(cov=fit.cov_params() / np.outer(fit.bse, fit.bse))
    assert law.cdf(reach, lower_limit=-reach) == approx(0.95, abs=0.002)
    assert imputed()[0].conf_int(simultaneous=True).equals(imputed()[0].conf_int())


@pytest.fixture
def multiples(monkeypatch):
    """A question of the kind that is added later: a fit's estimate, times each of `at`."""

    def ask(fit, at=None):
        at = np.array([1.0, fit.nobs] if at is None else at)
        inference = fit._inference.transform(list(at), at * fit.effect, at[:, None])
        return cc.Result(replace(fit._core, inference=inference), None)

    def settle(fits, arguments):
        return {} if "at" in arguments else {"at": [1.0, float(len(fits))]}

    monkeypatch.setattr(cc.NawtResult, "multiples", ask, raising=False)
    monkeypatch.setitem(QUESTIONS, "multiples", Question(settle=settle, subtracts=True))


def test_a_new_question_is_joined_and_pooled(multiples):
    groups = imputed(by="old", cluster="g")
    for whole, count in ((groups[0], 2.0), (cc.pool(groups), 8.0)):
        answer, at = whole.multiples(), np.array([1, count])
        assert list(answer.params.index) == ["0: 1.0", f"0: {count}", "1: 1.0", f"1: {count}"]
        assert answer.cov_params().to_numpy() == approx(
            np.kron(whole.cov_params(), np.outer(at, at))
        )
        assert answer.equality.statistic == approx(whole.equality.statistic)
        assert "old = 1: 1.0" in cc.table(answer).as_frame().index and answer.summary()


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0", "cluster": "g"}])
def test_a_new_question_gives_contrasts_of_levels(multiples, options):
    fit, groups = levels(**options), levels(by="old", **options)
    answer = fit.multiples([2.0])
    assert list(answer.params.index) == ["2.0[North]", "2.0[South]"] and answer.summary()
    for whole, found in ((fit, answer), (groups, groups.multiples([2.0]))):
        assert found.params.to_numpy() == approx(2 * whole.params.to_numpy())
        assert found.cov_params().to_numpy() == approx(4 * whole.cov_params().to_numpy())
    QUESTIONS["multiples"] = Question()
    with pytest.raises(cc.DataError, match="A contrast of levels has no multiples"):
        fit.multiples()
