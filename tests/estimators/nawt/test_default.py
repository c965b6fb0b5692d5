"""The plain call: what makes it the default, and the inputs that it must take."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.special import expit

import causalcombo as cc
from causalcombo.comparison.fit import fit as fit_arrays
from causalcombo.nuisance.outcome import boosting
from causalcombo.nuisance.propensity import auto

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
FORMULA = "t ~ a + b"


@cache
def study(n=600, seed=0):
    """Treatment and outcome both bend in `a`. The effect is 1 + a, and 1 on average."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, n))
    t = 1 * (rng.random(n) < expit(0.5 * a**2 + 0.4 * b - 0.6))
    y = t * (1 + a) + a**2 + b + rng.normal(size=n)
    seen = rng.random(n) < expit(1.5 + a)
    more = {"w": rng.uniform(0.5, 2, n), "g": rng.integers(40, size=n), "site": np.arange(n) % 4}
    return pd.DataFrame({"a": a, "b": b, "t": t, "y": y, "lost": np.where(seen, y, np.nan), **more})


def plain(data=None, formula=FORMULA, **options):
    return cc.nawt(formula, study() if data is None else data, **{"outcome": "y", **options})


def numbers(fit):
    return [fit.effect, fit.se]


def test_it_is_auto():
    assert numbers(plain()) == numbers(plain(method="auto"))
    assert abs(plain().effect - plain(method="score").effect) > 2 * plain().se


@pytest.mark.parametrize(
    "named",
    [
        {"alpha": "auto"},
        {"alpha": 1},
        {"combined": False},
        {"estimator": "hajek"},
        {"outcome_model": "linear"},
        {"gmm": "two-step"},
        {"penalty": 2},
        {"estimator": "aipw", "outcome_formula": "~ a"},
    ],
)
def test_naming_any_part_gives_the_papers_model(named):
    assert numbers(plain(**named)) == numbers(plain(method="score", **named))


def test_an_alpha_that_looks_like_a_level_is_refused():
    with pytest.raises(cc.DataError, match="method='score'"):
        plain(alpha=0.05)
    assert plain(alpha=0.05, method="score").alpha == 0.05


@pytest.mark.parametrize("estimand", ["ATT", "ATE", "ATO"])
def test_it_describes_the_navigated_logit_that_it_starts_from(estimand):
    options = {"estimand": estimand, "weights": "w"}
    ours = pickle.loads(pickle.dumps(plain(**options)))
    papers = plain(method="score", outcome=None, **options)
    pd.testing.assert_frame_equal(ours.propensity, papers.propensity)
    assert np.all(ours.alpha == papers.alpha)
    if estimand != "ATO":
        pd.testing.assert_frame_equal(ours.alpha_risk, papers.alpha_risk)


def test_its_scores_are_those_of_its_weights():
    fit, t = plain(), study().t
    p = fit.propensity_scores
    assert_allclose(fit.weights, t + (1 - t) * p / (1 - p))
    assert fit.weights[t == 0].sum() == approx(t.sum())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"outcome": "lost", "cluster": "g", "estimand": "ATE"},
        {"blocks": "site", "weights": "w"},
    ],
)
def test_the_textbook_has_the_named_fits(options):
    if "blocks" in options:
        randomised = np.random.default_rng(1).random(600) < 0.3 + 0.1 * study()["site"]
        options = options | {"data": study().assign(t=1 * randomised)}
    fit = pickle.loads(pickle.dumps(plain(**options)))
    named = {
        "this fit": fit,
        "raw difference": plain(formula="t ~ 1", alpha=0, **options),
        "IPW": plain(alpha=0, **options),
        "NAWT": plain(method="score", **options),
    }
    assert list(fit.textbook.index) == list(named)
    assert_allclose(fit.textbook, [numbers(each) for each in named.values()], rtol=1e-6)
    assert "raw difference" in str(fit.summary())
    assert "raw difference" not in str(named["NAWT"].summary())


def test_levels_have_a_textbook_and_a_check():
    data, options = study().eval("t = t * (1 + (w > 1.2))"), {"reference": 0, "outcome": "lost"}
    fit, papers = plain(data, **options), plain(data, method="score", **options)
    assert_allclose(fit.textbook.xs("NAWT", level=1), np.c_[papers.params, papers.bse], rtol=1e-6)
    assert (fit.model_check["bias"].abs() < fit.bse).all()
    assert "raw difference" in str(fit.summary())


def test_a_textbook_fit_without_a_solution_is_blank():
    data = study().assign(c=study().t * (study().w > 1.9))
    with pytest.warns(cc.CausalComboWarning, match="No control row is like the treated rows"):
        fit = plain(data, "t ~ a + c")
    assert fit.textbook["estimate"].isna().tolist() == [False, False, True, True]
    assert "penalty = 1" in " ".join(str(fit.summary()).split())


def test_groups_that_a_covariate_parts_are_refused():
    with pytest.raises(cc.EstimationError, match="No control row has c >"):
        plain(study().assign(c=study().t + 0.1 * study().w), "t ~ a + c")


def test_controls_that_no_treated_row_is_like_get_no_weight():
    data = study().assign(c=(1 - study().t) * (study().w > 1.7))
    assert plain(data, "t ~ a + c").weights[data.c == 1].max() == 0


def test_missing_outcomes_are_allowed_for():
    data = study(6000)
    fit, dropped = (plain(d, outcome="lost", estimand="ATE") for d in (data, data.dropna()))
    assert abs(fit.effect - 1) < 2 * fit.se < 0.1 < dropped.effect - 1
    assert fit.nobs == 6000 and (fit.weights[data.lost.isna()] == 0).all()
    assert fit.balance()["smd_after"].abs().max() < 0.02
    assert fit.bounds().lower < fit.bounds().upper
    with pytest.raises(cc.DataError, match="missing"):
        plain(outcome="lost", missing="raise")


@pytest.mark.parametrize("options", [{"estimand": "ATE"}, {"cluster": "g"}, {"blocks": "site"}])
def test_influence_with_missing_outcomes_is_the_derivative(options):
    result = plain(outcome="lost", weights="w", cov_type="HC0", **options)
    again = fit_arrays(result._details.spec, result._details.data)
    direction = np.random.default_rng(0).normal(size=600)
    up, down = again.refit(1 + 1e-3 * np.array([direction, -direction]))[:, 0]
    slope = result._inference.linear.influence[:, 0] @ direction
    assert (up - down) / 2e-3 == approx(slope, abs=0.03 * result.se)


@pytest.mark.parametrize("outcome", ["y", "lost"])
def test_the_bootstrap_agrees_with_the_sandwich(outcome):
    data = study(1500).query("abs(a) < 1.5")
    drawn, sandwich = (plain(data, outcome=outcome, **o) for o in ({"n_boot": 150}, {}))
    assert (drawn.cov_type, drawn.effect) == ("bootstrap", sandwich.effect)
    assert drawn.se == approx(sandwich.se, rel=0.2)


def test_one_set_of_loadings_stands_behind_every_answer():
    data = study().assign(
        high=1 * (study().y > 1), days=np.exp(study().y / 3), died=study().w < 1.7
    )
    fit = plain(data, outcome="high", estimand="ATE")
    assert numbers(fit.distribution(0)) == approx([-fit.effect, fit.se])
    fit = plain(data, outcome="Surv(days, died)", horizon=1.5)
    assert numbers(fit.survival(1.5)) == approx([-fit.effect, fit.se])


def test_a_named_model_is_checked_at_its_own_thresholds():
    rng = np.random.default_rng(0)
    t = rng.integers(2, size=4000)
    x = rng.normal(size=4000) * np.where(t, 0.8, 1.0)
    data = pd.DataFrame({"t": t, "x": x, "y": x + 0.5 * rng.normal(size=4000)})
    ours, named = (plain(data, "t ~ x", method=method) for method in ("auto", "score"))
    assert not named._details.check.matters
    with pytest.warns(cc.CausalComboWarning, match=r"finds a bias at q = 0\.9,"):
        named.quantiles([0.5, 0.9])
    answer = ours.quantiles([0.9])
    assert abs(answer.effect) < 2 * answer.se and "model check" not in str(answer.summary())


def test_four_treated_rows_get_a_warning():
    data = pd.concat([study().query("t == 0"), study().query("t == 1").head(4)])
    with pytest.warns(cc.CausalComboWarning, match="treated group has only 4 rows"):
        plain(data)


@pytest.mark.parametrize(
    ("rows", "formula", "options"),
    [
        (30, FORMULA, {}),
        (600, FORMULA, {"cluster": "site"}),
        (600, "t ~ a + b + C(site)", {"cluster": "site"}),
        (600, FORMULA, {"blocks": "site", "outcome": "lost"}),
    ],
)
def test_small_designs_are_no_worse_than_under_the_papers_model(rows, formula, options):
    data = study().head(rows).eval("y = t + a + w").eval("lost = y + 0 * lost")
    ours, papers = (plain(data, formula, method=m, **options) for m in ("auto", "score"))
    lower, upper = ours.conf_int(alpha=0.001).iloc[0]
    assert lower < 1 < upper and ours.se < 1.2 * papers.se


def test_cells_of_any_number_of_people():
    a, b, t, y = (v.ravel() for v in np.meshgrid(range(5), range(4), [0, 1], [0, 1]))
    p, risk = expit((a - 2) ** 2 / 2 - 1 + b / 4), expit((a - 2) ** 2 / 3 - b / 3 - 1) / 2 + t / 10
    n = np.round(2e7 * np.where(t, p, 1 - p) * np.where(y, risk, 1 - risk))
    cells = cc.Cells(pd.DataFrame({"a": a, "b": b, "t": t, "y": y, "n": n}), count="n")
    fit = plain(cells)
    assert fit.nobs == approx(4e8) and fit.effect == approx(0.1, abs=fit.se)
    exact = plain(cells, "t ~ C(a) * C(b)", alpha=0)
    assert fit.se == approx(exact.se, rel=0.1)


def test_large_cells_that_follow_no_pattern_are_each_their_own_stratum():
    rng = np.random.default_rng(0)
    a, b, t, y = (v.ravel() for v in np.meshgrid(range(20), range(15), [0, 1], [0, 1]))
    quirk = rng.normal(size=(20, 15))[a, b]
    p, risk = expit(quirk), expit(quirk) / 2 + t / 10
    n = rng.poisson(1e5 * np.where(t, p, 1 - p) * np.where(y, risk, 1 - risk))
    cells = cc.Cells(pd.DataFrame({"a": a, "b": b, "t": t, "y": y, "n": n}), count="n")
    fit, exact = plain(cells), plain(cells, "t ~ C(15 * a + b)", alpha=0, cov_type="HC0")
    assert fit.effect == approx(exact.effect, abs=0.3 * exact.se)
    assert fit.se == approx(exact.se, rel=0.2)


@pytest.mark.parametrize("options", [{"outcome": "lost"}, {"cluster": "site", "estimand": "ATE"}])
def test_cells_are_their_rows(options):
    rows = study(2000)[["a", "b", "t", "y", "lost", "site"]].round()
    cells = cc.Cells(rows.value_counts(dropna=False).rename("n").reset_index(), count="n")
    assert numbers(plain(cells, **options)) == approx(numbers(plain(rows, **options)), rel=1e-5)


def test_a_narrowed_kernel_keeps_the_weights(monkeypatch):
    whole = plain(study(3000), estimand="ATE")
    monkeypatch.setattr(auto, "_MANY_PEOPLE", 0)
    assert_allclose(plain(study(3000), estimand="ATE").weights, whole.weights, rtol=1e-5)
    monkeypatch.setattr(auto, "_SAMPLED", 700)
    assert plain(study(3000), estimand="ATE").effect == approx(whole.effect, abs=0.3 * whole.se)


def test_trees_are_grown_only_where_they_find_something(monkeypatch):
    monkeypatch.setattr(boosting, "_ROUNDS", (10,))
    data = study(2000)
    stepped = data.assign(y=data.y + 4 * ((data.a > 0.3) ^ (np.abs(data.b) > 0.7)))
    assert [plain(each)._details.data.trees for each in (data, stepped)] == [False, True]
