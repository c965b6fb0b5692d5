"""The boosted score that ``"auto"`` weights balance beside the kernel. It sees no outcome."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array, take_rows
from causalcombo.engine.people import People
from causalcombo.engine.reuse import reused
from causalcombo.inference import ErrorSpec, Sampling
from causalcombo.nuisance.split import ByCell, Split, personal
from causalcombo.nuisance.trees import Trees, bin_edges, coarsen, enough, leaf_rows, relative

# The index only has to point out steps that the kernel misses. Balancing finds its scale.
_TREES = {"max_iter": 16, "learning_rate": 0.25, "max_leaf_nodes": 6, "l2_regularization": 5.0}
_FOLDS, _LEAF = 2, 20
# A cell keeps at least this part of either chance, even if one group is absent from it.
_MOST_MOVED = 20


@dataclass(frozen=True, eq=False)
class Boosted:
    """The index of any rows: the mean of the `folds`' trees, and what their `cells` add."""

    edges: Sequence[Array] = ()
    folds: Sequence[Trees | None] = ()
    cells: ByCell | None = None

    def __call__(self, x: Array) -> Array:
        found = np.zeros(len(x)) if self.cells is None else self.cells(x[:, 1:])[:, 0]
        if grown := [trees for trees in self.folds if trees is not None]:
            codes = coarsen(x[:, 1:], self.edges)
            found += sum(trees(codes) for trees in grown) / len(self.folds)
        return found


@dataclass(frozen=True, eq=False)
class Learned:
    """The fitted rows' cross-fitted `values`, and the model that gives them `at` other rows."""

    values: Array
    at: Boosted

    def __getitem__(self, rows: Array) -> Learned:
        return Learned(self.values[rows], self.at)


def learned_index(x: Array, t: Array, sampling: Sampling, errors: ErrorSpec) -> Learned:
    """The log odds of `t`, up to a constant. `x` has its intercept first."""
    if x.shape[1] == 1:
        return Learned(np.zeros(len(t)), Boosted())
    read = x, t, sampling.weights, sampling.people.counts, sampling.coarsest
    return reused("index", partial(_learned, x, t, sampling, errors), *read)


def _learned(x: Array, t: Array, sampling: Sampling, errors: ErrorSpec) -> Learned:
    x, keys = x[:, 1:], [personal(sampling.weights, sampling)]
    split = Split(t.astype(np.intp), x, keys, sampling, errors, _FOLDS)
    t, weights = t[split.rows], split.weights(sampling.weights)
    edges = bin_edges(x := take_rows(x, split.rows))
    boosted, folds = split.map(partial(_fit_fold, coarsen(x, edges), t, weights, split.people))
    odds = weights @ t / (weights @ (1 - t))
    p, q = logistic(boosted + np.log(odds))
    effects = split.cell_effects(t - p, weights)
    chances = (p + effects).clip(p / _MOST_MOVED, 1 - q / _MOST_MOVED)
    index = np.log(chances / (1 - chances) / odds).round(9)
    cells = split.remembered(x, ((index - boosted) * (effects != 0))[:, None])
    # Like people then get like weights, whichever folds they fell into.
    return Learned(split.by_cell(index), Boosted(edges, folds, cells))


def _fit_fold(
    x: Array, t: Array, weights: Array, people: People, known: Array, new: Array
) -> tuple[Array, Trees | None]:
    known = enough(known, t)
    if not 0 < t[known].sum() < len(known) or people.take(known).behind(known) < 2 * _LEAF:
        return np.zeros(len(new)), None
    options = {**_TREES, "odds": True, "min_samples_leaf": leaf_rows(_LEAF, people.take(known))}
    trees = Trees.fit(x[known], t[known], relative(weights[known]), **options)
    # A fold's own share of the group says nothing about its rows.
    share = np.average(t[known], weights=weights[known])
    origin = np.log(share / (1 - share))
    return (trees(x[new]) - origin).round(9), replace(trees, base=trees.base - origin)
