"""The options of `sce`, and its result."""

import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from scipy import stats

import causalcombo as cc
from tests import named

X = "x1 + x2 + x3 + x4"
FORMULA = f"y ~ {X} + [d ~ z]"
NINE = ["iv", "tsls", "pp", "at", "ps", "aps", "ivs", "pps", "ats"]


def as_treated(y, d, z, x, weights):
    root = np.sqrt(weights)
    return np.linalg.lstsq(np.column_stack([d, x]) * root[:, None], y * root, rcond=None)[0][0]


def test_brackets_and_keywords_are_the_same_call(two_sided):
    brackets = named.sce(FORMULA, two_sided, n_boot=50)
    keywords = named.sce(f"y ~ {X}", two_sided, treatment="d", instrument=two_sided.z, n_boot=50)
    assert brackets.summary().as_text() == keywords.summary().as_text()


def test_other_labels_need_treated(two_sided):
    labelled = two_sided.assign(d=np.where(two_sided.d, "A", "B"), z=2 - two_sided.z)
    with pytest.raises(cc.DataError, match="treated="):
        named.sce(FORMULA, labelled)
    fit = named.sce(FORMULA, labelled, treated={"d": "A", "z": 1}, n_boot=50)
    assert fit.effect == named.sce(FORMULA, two_sided, n_boot=50).effect
    assert "d is coded A = 1" in fit.summary().as_text()


@pytest.mark.parametrize("anchor", NINE)
def test_any_candidate_can_be_the_anchor(two_sided, anchor):
    fit = named.sce(FORMULA, two_sided, anchor=anchor, cov_type="HC0")
    table = fit.candidates
    np.testing.assert_allclose(table.bias, table.estimate - table.estimate[anchor], atol=1e-12)
    assert fit.effect == pytest.approx(table.weight @ table.estimate)
    assert table.weight.min() >= 0
    assert table.weight.sum() == pytest.approx(1)


def test_a_choice_of_candidates_gains_the_anchor_and_keeps_their_values(two_sided):
    nine = named.sce(FORMULA, two_sided, n_boot=50).candidates[["estimate", "se"]]
    some = named.sce(FORMULA, two_sided, n_boot=50, candidates=["AT", "ps"]).candidates
    pd.testing.assert_frame_equal(some[["estimate", "se"]], nine.loc[["tsls", "at", "ps"]])
    alone = named.sce(FORMULA, two_sided, n_boot=50, candidates="tsls", bias="split")
    assert alone.effect == pytest.approx(nine.estimate["tsls"])
    assert alone.se == pytest.approx(nine.se["tsls"], rel=0.05)


def test_a_single_candidate_is_labelled_by_its_own_name(two_sided):
    fits = [
        named.sce(FORMULA, two_sided, candidates=[candidate], anchor=anchor, n_boot=20)
        for candidate, anchor in (("tsls", "tsls"), ("pp", "pp"), (as_treated, "as_treated"))
    ]
    assert list(cc.table(fits).as_frame().loc["Method"]) == ["TSLS", "per protocol", "as_treated"]
    assert "TSLS estimate of the complier" in fits[0].summary().as_text()
    assert not any("ynthetic" in fit.summary().as_text() for fit in fits)


@pytest.mark.parametrize("bias", ["raw", "split"])
def test_a_users_function_sees_the_same_weights_as_the_built_in_candidates(confounded, bias):
    options = {"weights": "w", "assignment": "~ x1", "n_boot": 40, "bias": bias}
    built_in = named.sce(FORMULA, confounded, candidates=["tsls", "at"], anchor="at", **options)
    own = named.sce(
        FORMULA, confounded, candidates=["tsls", as_treated], anchor="as_treated", **options
    )
    np.testing.assert_allclose(own.candidates, built_in.candidates, atol=1e-9)
    assert (own.effect, own.se) == pytest.approx((built_in.effect, built_in.se))


def test_a_function_that_ignores_weights_still_gets_the_right_error(two_sided):
    def unweighted(y, d, z, x, weights):
        return as_treated(y, d, z, x, np.ones(len(y)))

    table = named.sce(FORMULA, two_sided, candidates=["at", unweighted], n_boot=30).candidates
    assert table.se["unweighted"] == pytest.approx(table.se["at"])


def test_a_fit_with_a_lambda_pickles_into_a_new_process(two_sided):
    naive = {"naive": lambda y, d, z, x, w: as_treated(y, d, z, x[:, :1], w)}
    fit = named.sce(FORMULA, two_sided, candidates=["all", naive], n_boot=30)
    assert list(fit.candidates.index) == [*NINE, "naive"]
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).summary())"
    shown = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(fit), capture_output=True, check=True
    )
    assert shown.stdout.decode().splitlines() == fit.summary().as_text().splitlines()


def test_a_function_that_fails_is_left_out_and_named(two_sided):
    def fragile(y, d, z, x, weights):
        return as_treated(y, d, z, x, weights) if len(set(y)) == len(two_sided) else np.nan

    with pytest.warns(cc.CausalComboWarning, match="is left out"):
        fit = named.sce(
            FORMULA, two_sided, candidates=["all", fragile, lambda *arrays: 1 / 0], n_boot=30
        )
    assert fit.left_out == {
        "custom1": "its function failed with ZeroDivisionError: division by zero",
        "fragile": "it failed in 30 of 30 bootstrap draws",
    }
    assert fit.effect == pytest.approx(named.sce(FORMULA, two_sided, n_boot=30).effect)
    with pytest.raises(cc.EstimationError, match="anchor 'fragile' cannot be estimated"):
        named.sce(FORMULA, two_sided, candidates=[fragile], anchor="fragile", n_boot=30)


def test_a_few_failed_draws_are_counted(two_sided):
    calls = iter(range(1000))

    def stumbles(*arrays):
        return np.nan if next(calls) in (5, 6) else as_treated(*arrays)

    fit = named.sce(FORMULA, two_sided, candidates=[stumbles], n_boot=100)
    assert "100 (2 failed)" in fit.summary().as_text()


@pytest.mark.parametrize("options", [{}, {"assignment": "~ x1", "cluster": "cluster"}])
def test_the_bootstrap_agrees_with_the_sandwich(options):
    design = {"confounding": 0.6, "clusters": 300} if options else {}
    data = cc.datasets.simulate_noncompliance(6000, "two-sided", seed=2, **design)
    data["w"] = np.random.default_rng(0).uniform(0.2, 3, len(data))
    bootstrap = named.sce(FORMULA, data, weights="w", n_boot=800, **options).candidates
    sandwich = named.sce(FORMULA, data, weights="w", cov_type="HC0", **options).candidates
    np.testing.assert_array_equal(bootstrap.estimate, sandwich.estimate)
    np.testing.assert_allclose(bootstrap.se, sandwich.se, rtol=0.12)


def test_clusters_give_a_t_interval(two_sided):
    fit = named.sce(FORMULA, two_sided, cluster="g", cov_type="HC0")
    expected = stats.t.interval(0.9, 59, fit.effect, fit.se)
    assert tuple(fit.conf_int(0.1).iloc[0]) == pytest.approx(expected)


def test_every_bias_rule_beats_tsls_when_all_candidates_are_unbiased():
    errors = []
    for seed in range(30):
        data = cc.datasets.simulate_noncompliance(500, seed=seed)
        fits = [
            named.sce(FORMULA, data, bias=bias, cov_type="HC0")
            for bias in ("raw", "shrunk", "split")
        ]
        errors.append([fits[0].candidates.estimate["tsls"] - 1, *(f.effect - 1 for f in fits)])
    tsls, raw, shrunk, split = np.mean(np.square(errors), axis=0)
    assert max(shrunk, split) < raw < 0.9 * tsls


def instrument_t(data, effect):
    data = data.assign(rest=data.y - effect * data.d)
    return abs(IV2SLS.from_formula(f"rest ~ 1 + {X} + z", data).fit().tstats["z"])


def test_anderson_rubin_ends_where_the_test_starts_to_reject(two_sided):
    [ends] = named.sce(FORMULA, two_sided, cov_type="HC0").anderson_rubin(0.1).to_numpy()
    assert [instrument_t(two_sided, end) for end in ends] == pytest.approx([1.6448536] * 2)
    assert instrument_t(two_sided, ends.mean()) < 1


def test_a_weak_instrument_warns_and_has_an_unbounded_set(two_sided):
    # Each row occurs in both arms, but for a few that give the instrument a faint effect.
    twice = pd.concat([two_sided.assign(z=0), two_sided.assign(z=1)], ignore_index=True)
    twice.loc[twice.query("z == 1 and d == 0").index[:10], "d"] = 1
    with pytest.warns(cc.CausalComboWarning, match="weak instrument.*anderson_rubin"):
        fit = named.sce(FORMULA, twice, cov_type="HC0")
    assert fit.anderson_rubin().to_numpy().tolist() == [[-np.inf, np.inf]]

    twice["y"] += 0.5 * twice.z
    with (
        pytest.warns(cc.CausalComboWarning, match="weak instrument"),
        pytest.warns(cc.CausalComboWarning, match="range of any effect"),
    ):
        pieces = named.sce(FORMULA, twice, cov_type="HC0").anderson_rubin()
    (below, left), (right, above) = pieces.to_numpy()
    assert (below, above) == (-np.inf, np.inf)
    assert [instrument_t(twice, end) for end in (left, right)] == pytest.approx([1.959964] * 2)
    assert instrument_t(twice, (left + right) / 2) > 1.96


def test_the_summary_shows_the_design_and_every_candidate(two_sided):
    fit = named.sce(FORMULA, two_sided, cov_type="HC0")
    lines = fit.summary().as_text().splitlines()
    for name, row in fit.candidates.iterrows():
        [line] = [line for line in lines if line.startswith(f"{name}:")]
        assert [float(cell) for cell in line.split()[-4:]] == pytest.approx(list(row), abs=6e-4)
    shown = [f"{share:.1%}" for share in fit.compliance]
    shown += [f"{fit.first_stage['F']:.1f}", f"{fit.intention_to_treat['estimate']:.3f}"]
    assert all(any(text in line for line in lines) for text in shown)


def test_the_forest_plot_has_each_interval_and_weight(two_sided):
    data = two_sided.rename(columns={"y": "$y^$"})
    fit = named.sce(f"`$y^$` ~ {X} + [d ~ z]", data, cov_type="HC0")
    ax = fit.plot(alpha=0.1)
    ax.figure.canvas.draw()
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels[:3] == ["Wald ratio", "Two-stage least squares (anchor)", "Per protocol"]
    assert labels[8:] == ["As treated by strata", "Synthetic"]
    assert [text.get_text() for text in ax.texts[1:]] == [f"{w:.0%}" for w in fit.candidates.weight]
    ends = np.array(ax.collections[0].get_segments())[:, 1, 0]
    np.testing.assert_allclose(ends, fit.candidates.eval("estimate + 1.644853627 * se"))
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ x1 + [d ~ z]", {}, "outcome on its left"),
        ("y ~ x1", {"treatment": "d"}, "needs the instrument"),
        (FORMULA, {"instrument": "z"}, "already has"),
        (FORMULA, {"candidates": ["tsl"]}, "Did you mean 'tsls'"),
        (FORMULA, {"candidates": []}, "empty"),
        (FORMULA, {"candidates": 3}, "cannot use 3"),
        (FORMULA, {"candidates": {"at": as_treated}}, "'at' is taken"),
        (FORMULA, {"candidates": [lambda data: 0]}, "five arrays"),
        (FORMULA, {"candidates": [as_treated], "cov_type": "HC0"}, "'as_treated' has none"),
        (FORMULA, {"anchor": "2sls"}, "Did you mean 'tsls'"),
        (FORMULA, {"bias": "shrink"}, "Did you mean 'shrunk'"),
        (FORMULA, {"n_boot": 9}, "too few draws"),
        (FORMULA, {"assignment": "d ~ x1"}, "left side"),
        (FORMULA, {"cluster": "z"}, "at least 2 clusters in each group"),
    ],
)
def test_bad_arguments_are_named(two_sided, formula, options, message):
    with pytest.raises(cc.DataError, match=message):
        named.sce(formula, two_sided, **options)
