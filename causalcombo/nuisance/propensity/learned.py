"""The boosted score that ``"auto"`` weights balance beside the kernel. It sees no outcome."""

from __future__ import annotations

from functools import partial

import numpy as np

from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array, take_rows
from causalcombo.inference import ErrorSpec, Sampling
from causalcombo.nuisance.split import Split, personal
from causalcombo.nuisance.trees import Trees, coarsen, enough, leaf_rows, relative

# The index only has to point out steps that the kernel misses. Balancing finds its scale.
_TREES = {"max_iter": 16, "learning_rate": 0.25, "max_leaf_nodes": 6, "l2_regularization": 5.0}
_FOLDS, _LEAF = 2, 20
# A cell keeps at least this part of either chance, even if one group is absent from it.
_MOST_MOVED = 20


def learned_index(x: Array, t: Array, sampling: Sampling, errors: ErrorSpec) -> Array:
    """Each row's cross-fitted log odds of `t`, up to a constant. `x` has its intercept first."""
    if x.shape[1] == 1:
        return np.zeros(len(t))
    x, keys = x[:, 1:], [personal(sampling.weights, sampling)]
    split = Split(t.astype(np.intp), x, keys, sampling, errors, _FOLDS)
    t, weights = t[split.rows], split.weights(sampling.weights)
    fit = partial(_fit_fold, coarsen(take_rows(x, split.rows)), t, weights, split.counts)
    index, odds = split.map(fit), weights @ t / (weights @ (1 - t))
    p, q = logistic(index + np.log(odds))
    chances = (p + split.cell_effects(t - p, weights)).clip(p / _MOST_MOVED, 1 - q / _MOST_MOVED)
    index = np.log(chances / (1 - chances) / odds).round(9)
    # Like people then get like weights, whichever folds they fell into.
    return split.by_cell(index)


def _fit_fold(x: Array, t: Array, weights: Array, counts: Array, known: Array, new: Array) -> Array:
    known = enough(known, t)
    if not 0 < t[known].sum() < len(known) or counts[known].sum() < 2 * _LEAF:
        return np.zeros(len(new))
    options = {**_TREES, "odds": True, "min_samples_leaf": leaf_rows(_LEAF, counts[known])}
    trees = Trees.fit(x[known], t[known], relative(weights[known]), **options)
    # A fold's own share of the group says nothing about its rows.
    share = np.average(t[known], weights=weights[known])
    return np.asarray(trees(x[new]) - np.log(share / (1 - share))).round(9)
