"""Fitted weights and outcome models, asked about rows that they have not seen."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from causalcombo.errors import EstimationError
from causalcombo.inference import ErrorSpec, Sampling
from causalcombo.nuisance.attrition import Attrition, AttritionWeights, BalancedAttrition
from causalcombo.nuisance.blocks.weights import BlockWeights
from causalcombo.nuisance.outcome.stack import predict_outcomes
from causalcombo.nuisance.propensity import auto
from causalcombo.nuisance.propensity.estimands import COMBINED_ATE, ESTIMANDS, Tilt
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.propensity.inverse_chance import InverseChance
from causalcombo.nuisance.propensity.learned import Learned, learned_index
from causalcombo.nuisance.propensity.overlap import NoOverlap
from causalcombo.nuisance.propensity.scheme import METHODS, Groups, Scheme
from causalcombo.nuisance.propensity.start import navigated
from causalcombo.nuisance.split import Split
from causalcombo.nuisance.trees import Trees, coarsen
from causalcombo.nuisance.weights import Chained, Known, NewRows

ERRORS = ErrorSpec("HC3")


def draw(n, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(n, 3))
    t = 1.0 * (rng.logistic(size=n) < 0.5 * u[:, 0] + 1.2 * (u[:, 1] > 0.5) - 0.6)
    means = u[:, 0] + 3 * (u[:, 1] > 0.5) * (u[:, 2] > 0) + np.outer([0, 1], 1 + u[:, 2])
    x = np.c_[np.ones(n), u * [1, 1000, 0.01] + [0, 5e4, 1]]
    return x, t, means, means[t.astype(int), np.arange(n)] + rng.normal(size=n)


def thawed(rule):
    return pickle.loads(pickle.dumps(rule))


def default(estimand, x, t):
    scheme = Scheme(ESTIMANDS[estimand], METHODS["auto"], penalty=10.0)
    groups = Groups(x, t, np.ones(len(t)))
    learned = learned_index(x, t, Sampling(groups.weights), ERRORS)
    return scheme, replace(groups, start=navigated(scheme, groups), learned=learned)


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE", "ATO", "combined"])
@pytest.mark.parametrize(
    ("method", "penalty"), [("score", None), ("cb", None), ("both", None), ("cb", 1), ("kernel", 1)]
)
def test_a_named_model_gives_its_own_rows_their_weights(estimand, method, penalty):
    x, t, *_ = draw(400)
    scheme = Scheme(ESTIMANDS.get(estimand, COMBINED_ATE), METHODS[method], 1.0, penalty=penalty)
    fit = Propensity.fit(scheme, Groups(x, t, np.random.default_rng(1).uniform(1, 3, 400)))
    for weights in (fit.weights(), fit.weights(("all", Tilt(1)))):
        assert_allclose(thawed(weights.at)(NewRows(x[::-3], t[::-3])), weights.factors[::-3], 1e-8)


def test_new_rows_like_the_separated_ones_get_no_weight_or_are_refused():
    x, t, *_ = draw(400)
    # The base level has no treated row, so no single dummy marks it out.
    level = np.where(t == 1, 1 + np.arange(400) % 2, np.arange(400) % 3)
    x = np.c_[x, level == 1, level == 2]
    scheme = Scheme(ESTIMANDS["ATT"], METHODS["cb"])
    weights = Propensity.fit(scheme, Groups(x, t, np.ones(400))).weights()
    assert (weights.factors[level == 0] < 1e-100).all()
    assert_allclose(weights.at(NewRows(x, t)), weights.factors, 1e-8)
    with pytest.raises(NoOverlap) as failure:
        weights.at(NewRows(x, np.ones(400)))
    assert_array_equal(failure.value.rows, level == 0)


def test_other_kinds_and_their_products():
    x, t, *_ = draw(400)
    rng, ones = np.random.default_rng(2), np.ones(400)
    seen, sites = rng.logistic(size=400) < 1 + x[:, 1], rng.integers(4, size=400)
    names = ("1", "a", "b"), np.ones(3, bool), "y", "t", ""
    lost = Attrition(seen, x[:, :3], t.astype(int), False, *names)
    blocks = BlockWeights(sites, t, Sampling(ones))
    rows = NewRows(x, t, sites, seen, x[:, :3])
    for weights in (
        InverseChance(np.c_[x], t, ones),
        AttritionWeights(lost, ones),
        AttritionWeights(replace(lost, pooled=True), ones),
        BalancedAttrition(lost, lost.x, ones, [t == 0, t == 1]),
        blocks * Chained(blocks, InverseChance(x, t, blocks.factors)),
    ):
        assert_allclose(thawed(weights.at)(rows), weights.factors, 1e-8)
    with pytest.raises(EstimationError, match="only on the rows"):
        (blocks * Known(ones)).at(rows)


@pytest.mark.parametrize("narrowed", [False, True])
@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_the_default_is_exact_but_for_its_cross_fitted_index(estimand, narrowed, monkeypatch):
    monkeypatch.setattr(auto, "_MANY_PEOPLE", 100 if narrowed else 10**6)
    x, t, *_ = draw(600)
    scheme, groups = default(estimand, x, t)
    learned = Learned(groups.learned.at(x), groups.learned.at)
    weights = Propensity.fit(scheme, replace(groups, learned=learned)).weights()
    assert_allclose(thawed(weights.at)(NewRows(x, t)), weights.factors, 1e-7)


def test_each_row_has_the_index_of_one_folds_trees():
    x, t, *_ = draw(600)
    found = learned_index(x, t, Sampling(np.ones(600)), ERRORS)
    each = np.array([replace(found.at, folds=[fold])(x) for fold in found.at.folds])
    assert np.abs(each - found.values).min(axis=0).max() < 1e-8
    assert_allclose(found.at(x), each.mean(axis=0), atol=1e-12)


def test_the_default_balances_fresh_rows_and_keeps_none_of_its_own():
    x, t, *_ = draw(10_000)
    rule = Propensity.fit(*default("ATE", x, t)).weights().at
    assert len(pickle.dumps(rule)) < 150_000 < x.nbytes
    x, t, means, _ = draw(100_000, seed=1)
    factors = rule(NewRows(x, t))
    for group in (0, 1):
        own = factors * (t == group)
        assert own.mean() == pytest.approx(1, abs=0.04)
        raw = means[0, t == group].mean() - means[0].mean()
        assert abs(np.average(means[0], weights=own) - means[0].mean()) < 0.15 * abs(raw)


@pytest.mark.parametrize(("unlike", "width"), [(0, 0), (6, 0), (0, 20)])
def test_each_row_has_the_predictions_of_its_folds_stack(unlike, width):
    x, t, _, y = draw(2500)
    x = np.c_[x, np.random.default_rng(3).normal(size=(2500, width))]
    y, sampling = y + unlike * t * (x[:, 1] > 0), Sampling(np.ones(2500))
    found = predict_outcomes(x, y, t.astype(int), sampling, ERRORS)
    stack = thawed(found.at)
    assert found.trees and len(stack.trees[0]) == 1 + bool(unlike)
    split = Split(t.astype(int) + 1, x[:, 1:], [sampling.weights, y], sampling, ERRORS, 5)
    for fold in range(5):
        rows = split.rows[split.folds == fold]
        one = replace(stack, ridges=stack.ridges[[fold]], trees=[stack.trees[fold]])(x[rows])
        assert_allclose(one.stack, found.stack[:, rows], atol=1e-8)
        assert_allclose(one.rival, found.rival[:, rows], atol=1e-8)


def test_the_stack_predicts_fresh_rows_as_well():
    x, t, means, y = draw(3000)
    found = predict_outcomes(x, y, t.astype(int), Sampling(np.ones(3000)), ERRORS)
    assert len(pickle.dumps(found.at)) < 400_000
    new, _, truth, _ = draw(20_000, seed=1)
    fresh = found.at(new)
    for own, other in zip(found[:2], fresh[:2], strict=True):
        assert np.mean((other - truth) ** 2) < 1.1 * np.mean((own - means) ** 2) < 0.2 * means.var()


def test_what_cells_show_is_remembered():
    rng = np.random.default_rng(4)
    cells = np.c_[np.ones(300), rng.normal(size=(300, 4))]
    means, odds = rng.normal(size=(2, 300))
    rows, sampling = rng.integers(300, size=30_000), Sampling(np.ones(30_000))
    t = 1 * (rng.logistic(size=30_000) < odds[rows])
    y = means[rows] + t + rng.normal(size=30_000)
    found = predict_outcomes(cells[rows], y, t, sampling, ERRORS, trees=False)
    truth = means[rows] + [[0], [1]]
    assert np.std(found.at(cells[rows]).stack - truth) < np.std(found.stack - truth) < 0.4
    assert np.std(learned_index(cells[rows], 1.0 * t, sampling, ERRORS).at(cells) - odds) < 0.35


def test_without_covariates_the_predictions_are_the_groups_means():
    x, y = np.ones((4, 1)), np.array([1.0, 3, 5, 9])
    found = predict_outcomes(x, y, np.array([0, 0, 1, 1]), Sampling(np.ones(4)), ERRORS)
    assert_array_equal(thawed(found.at)(x[:3]).stack, [[2, 2, 2], [7, 7, 7]])


@pytest.mark.parametrize(("leaves", "least"), [(6, 5), (8, 5000), (16, 200), (31, 5), (64, 5)])
def test_trees_predict_what_scikit_learn_does(leaves, least):
    x, t, _, y = draw(2000)
    x = coarsen(np.c_[x, x[:, 1].round()])
    new = np.random.default_rng(5).integers(0, 128, (3000, 5), dtype=np.uint8)
    options = {"max_iter": 7, "max_leaf_nodes": leaves, "min_samples_leaf": least}
    model = HistGradientBoostingRegressor(**options).fit(x, y)
    assert_allclose(Trees.of(model)(new), model.predict(new), atol=1e-13)
    model = HistGradientBoostingClassifier(**options).fit(x, t)
    assert_allclose(Trees.of(model)(new), model.decision_function(new), atol=1e-13)
