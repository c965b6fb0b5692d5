"""The boosted score that ``"auto"`` weights balance beside the kernel. It sees no outcome."""

from __future__ import annotations

from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.order import canonical_ranks
from causalcombo.inference import ErrorSpec, Sampling
from causalcombo.nuisance.crossfit import Folds
from causalcombo.nuisance.trees import boost, coarsen, enough, relative

# The index only has to point out steps that the kernel misses. Balancing finds its scale.
_TREES = {"max_iter": 40, "learning_rate": 0.1, "max_leaf_nodes": 6, "l2_regularization": 5.0}


def learned_index(x: Array, t: Array, sampling: Sampling, errors: ErrorSpec) -> Array:
    """Each row's cross-fitted log odds of `t`, up to a constant. `x` has its intercept first."""
    if x.shape[1] == 1:
        return np.zeros(len(t))
    folds = Folds([t, x, sampling.weights], sampling, errors, t, ("first", "second"), own=True)
    index = folds.map(partial(_fit_fold, coarsen(x[:, 1:]), t, sampling.weights))[:, 0]
    # Like people then get like weights, whichever folds they fell into.
    alike = canonical_ranks([x[:, 1:]])
    return np.asarray(np.bincount(alike, index)[alike] / np.bincount(alike)[alike])


def _fit_fold(x: Array, t: Array, weights: Array, known: Array, new: Array) -> Array:
    known = enough(known, t)
    if not 0 < t[known].sum() < len(known):
        return np.zeros((len(new), 1))
    index = boost(x[known], t[known], relative(weights[known]), x[new], odds=True, **_TREES)
    # A fold's own share of the group says nothing about its rows.
    share = np.average(t[known], weights=weights[known])
    return (index - np.log(share / (1 - share))).round(9)[:, None]
