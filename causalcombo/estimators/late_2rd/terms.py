"""The functions of the covariates in which a sample is made like the population."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from causalcombo.engine.linalg import Array, independent_columns, whiten
from causalcombo.estimators.late_2rd.data import Data
from causalcombo.nuisance.density_ratio import BalanceTerms
from causalcombo.questions.effects.features import Features

# No row's terms count as farther out than this, so that one outlier cannot set all the weights.
_FARTHEST = 4.0
# The products of more columns than this are too many to balance.
_MOST_PAIRED = 6


def _products(linear: Features, x: Array, weights: Array) -> Callable[[Array], Array]:
    """Return the products of every two columns, the intercept among them, whitened on `x`."""

    def products(x: Array, pairs: Array) -> Array:
        z = linear(x)
        return np.asarray(z[:, pairs[0]] * z[:, pairs[1]])

    pairs = np.array(np.triu_indices(linear.size))
    pairs = pairs[:, independent_columns(products(x, pairs))]
    whitening = whiten(products(x, pairs), weights)[1]
    return lambda x: whitening(products(x, pairs))


def balance_terms(data: Data, linear: Features) -> Callable[[Array], Array]:
    """Return a constant, the columns, their squares and any products, with far rows drawn in."""
    x = np.vstack([sample.x for sample in data.outcomes])
    weights = np.concatenate([sample.weights / sample.total for sample in data.outcomes])
    plain: Callable[[Array], Array]
    if linear.size - 1 <= _MOST_PAIRED:
        plain = _products(linear, x, weights)
    else:
        plain = BalanceTerms.of(linear.unrotated().whitening, x, weights, squares=True)

    def terms(x: Array) -> Array:
        values = plain(x)
        distance = np.sqrt((values[:, 1:] ** 2).mean(axis=1, keepdims=True))
        values[:, 1:] *= _FARTHEST / np.maximum(distance, _FARTHEST)
        return values

    return terms
