"""A curve from a learner, for many covariates. It has no band; its rankings are out of fold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.order import canonical_order
from causalcombo.engine.parallel import run_tasks
from causalcombo.inference import ErrorSpec
from causalcombo.nuisance.learners import Columns, Learner
from causalcombo.nuisance.outcome.flexible import fit_flexible
from causalcombo.nuisance.outcome.stack import convex_mix
from causalcombo.nuisance.trees import BinnedTrees, relative
from causalcombo.questions.effects.along import Along
from causalcombo.questions.effects.curves import RANKED_BY

Predict: TypeAlias = Callable[[Array], Array]

# Scores are noisy, so their trees are few and coarse. The outcome models' guesses are not.
_NOISY: dict[str, Any] = {"max_iter": 40, "learning_rate": 0.08, "max_leaf_nodes": 6}
_CLEAN: dict[str, Any] = {"max_iter": 150, "learning_rate": 0.15, "max_leaf_nodes": 12}
_MOST_ROWS = 100_000
# Rows whose gap is below this share of the typical one would have wild scores, and no weight.
_LEAST_GAP = 0.05


class _Scores(NamedTuple):
    """Rows whose `y` has the effect less the overall one as its mean, as any `guess` nearly has."""

    x: Array
    y: Array
    weights: Array
    folds: Array
    guess: Array
    guess_weights: Array
    places: Array

    def take(self, rows: Array | slice) -> _Scores:
        return _Scores(*(part[rows] for part in self))


def _scores(signal: Along, overall: float, seed: int) -> _Scores:
    parts = []
    for rows in (rows for rows in signal.blocks() if rows.population):
        # Unlinked rows have no bottom of their own, so its guess stands in.
        left = rows.top - overall * (rows.bottom if signal.linked else rows.gap)
        guess = np.zeros(len(left)) if rows.guess is None else rows.guess - overall
        # A guess needs no overlap. Over covariates that the terms lack, it has to be averaged.
        assert rows.origin is not None
        counts = rows.origin.gap if signal.instrumented or signal.gaps is not None else 1.0
        fold, places = np.full(len(left), rows.fold), signal.places(rows)
        own = rows.x[:, 1:], left, rows.mass, fold, guess.round(7), rows.mass * counts, places
        parts.append((*own, rows.gap))
    x, left, mass, *others, gap = map(np.concatenate, zip(*parts, strict=True))
    gap = np.maximum(gap, _LEAST_GAP * np.average(gap, weights=mass))
    y = (left / gap).round(7)
    order = np.random.default_rng(seed).permutation(canonical_order([x, mass.round(12), y]))
    return _Scores(x, y, mass * gap**2, *others).take(order)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A `constant`, plus some functions of the design's columns after the intercept."""

    constant: float
    shares: Sequence[float]
    parts: Sequence[Predict]

    def __call__(self, x: Array) -> Array:
        pairs = zip(self.shares, self.parts, strict=True)
        each = (share * part(x[:, 1:]) for share, part in pairs if share and len(x))
        return np.asarray(sum(each, np.full(len(x), self.constant)))


@dataclass(frozen=True, eq=False)
class LearnedRanking:
    """For each fold, the departure from the overall effect that two other folds show."""

    curves: Sequence[Mixture]

    def of_fold(self, x: Array, fold: int) -> Array:
        return self.curves[fold](x).round(9)


def _own_models(scores: _Scores) -> list[Predict]:
    """Trees and a ridge on the scores, and trees on what the guess leaves of them."""
    x, y, weights, _, guess, *_ = scores.take(slice(_MOST_ROWS))
    # A leaf of rows without overlap has wild scores and next to no weight, which the ridge tames.
    leaf = {"min_samples_leaf": max(20, len(y) // 100), "l2_regularization": 20.0}
    targets = [y, y - guess] if guess.any() else [y]
    trees = [BinnedTrees.fit(x, own, weights, **_NOISY, **leaf) for own in targets]
    return [fit_flexible(x, y, weights).predict, *trees]


def _given_model(
    learner: Learner, columns: Columns, clusters: Array | None, seed: int, scores: _Scores
) -> list[Predict]:
    weights, layout = relative(scores.weights), columns.layout(learner.estimator)
    groups = None if clusters is None else clusters[scores.places]
    return [learner.fit(scores.x, scores.y, weights, seed % 2**32, layout, groups)]


def fit_learned(
    signal: Along, learner: Learner, columns: Columns, errors: ErrorSpec
) -> tuple[Mixture, LearnedRanking, dict[str, float]]:
    """The curve in units of the signal's scale, the rankings, and the share of each model."""
    overall, own = signal.effect, learner.built_in
    scores, clusters = _scores(signal.local, overall, errors.seed), signal.sampling.coarsest
    fit: Callable[[_Scores], list[Predict]] = _own_models
    if not own:
        if np.ptp(scores.weights) > 1e-9 * scores.weights.max():
            learner.check_weights("the weights by which rows count towards the curve")
        learner.check(False, clusters is not None)
        fit = partial(_given_model, learner, columns, clusters, errors.seed)
    subsets = [np.flatnonzero(others[scores.folds]) for others in RANKED_BY]
    # Where few clusters leave two folds empty, that fold's rows go unranked.
    tasks = [scores, *(scores.take(rows) for rows in subsets if len(rows))]
    shown: dict[str, Any] = {"progress": errors.progress, "description": "Learning", "unit": "fold"}
    whole, *fitted = run_tasks(fit, tasks, n_jobs=errors.n_jobs, **shown)
    each = [fitted.pop(0) if len(rows) else [] for rows in subsets]
    # The guesses have seen the outcomes of the ranked fold, so they take no part in ranking it.
    ranking = LearnedRanking([Mixture(0.0, [1 / len(m[:2]) for _ in m[:2]], m[:2]) for m in each])
    if not own:
        return Mixture(overall, [1.0], whole), ranking, {learner.name: 1.0}
    shares, names = _stack(scores, each, len(whole)), ["constant", "ridge", "trees"]
    if len(whole) == 2:
        return Mixture(overall, shares[1:], whole), ranking, dict(zip(names, shares, strict=True))
    head = scores.take(slice(_MOST_ROWS))
    guessed = BinnedTrees.fit(head.x, head.guess, head.guess_weights, **_CLEAN, min_samples_leaf=10)
    curve = Mixture(overall, [*shares[1:4], shares[3] + shares[4]], [*whole, guessed])
    names += ["outcome models with trees", "outcome models"]
    return curve, ranking, dict(zip(names, shares, strict=True))


def _stack(scores: _Scores, each: Sequence[list[Predict]], count: int) -> list[float]:
    """The convex shares of a constant, the models, and any guess, by out-of-fold squared error."""
    found = np.zeros((len(scores.y), 1 + count))
    for fold, models in enumerate(each):
        if models and (rows := scores.folds == fold).any():
            found[rows, 1:] = np.column_stack([model(scores.x[rows]) for model in models])
    if count > 2:
        found = np.c_[found[:, :3], found[:, 3] + scores.guess, scores.guess]
    return list(convex_mix(found, scores.y, scores.weights).tolist())
