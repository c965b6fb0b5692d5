"""``outcome_model="auto"``: a convex combination of a line, additive curves and boosting."""

from __future__ import annotations

from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array, cross
from causalcombo.engine.simplex import simplex_weights

# Many small trees suit outcomes that are sums of curves and low-order products, as most are.
_ON_OUTCOME = {"max_depth": 3, "max_iter": 200, "learning_rate": 0.15, "min_samples_leaf": 5}
_ON_RESIDUAL = {"max_leaf_nodes": 6, "max_iter": 250, "learning_rate": 0.12, "min_samples_leaf": 10}
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
# The curves' cost is cubic in their number.
_MOST_BENDS = 600


def candidates(x: Array, y: Array, weights: Array | None, new: Array, seed: int) -> Array:
    """Predict at `new` by ridge regression, boosting, curves, and curves with boosting."""
    from sklearn import config_context

    with config_context(transform_output="default", enable_metadata_routing=False):
        return _candidates(x, y, weights, new, seed)


def _candidates(x: Array, y: Array, weights: Array | None, new: Array, seed: int) -> Array:
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import RidgeCV
    from sklearn.preprocessing import StandardScaler

    def boost(options: dict[str, Any], known: Array, target: Array, wanted: Array) -> Array:
        # Early stopping would split clusters, and the combination guards against overfitting.
        trees = HistGradientBoostingRegressor(early_stopping=False, random_state=seed, **options)
        return np.asarray(trees.fit(known, target, sample_weight=weights).predict(wanted))

    scaler = StandardScaler().fit(x)
    x, new = scaler.transform(x), scaler.transform(new)
    ridge = RidgeCV(np.logspace(-2, 4, 13)).fit(x, y, sample_weight=weights)
    own, curves = _additive(x, y, np.ones(len(y)) if weights is None else weights, new)
    rest = boost(_ON_RESIDUAL, np.c_[x, own], y - own, np.c_[new, curves])
    trees = boost(_ON_OUTCOME, x, y, new)
    return np.column_stack([ridge.predict(new), trees, curves, curves + rest])


def _additive(x: Array, y: Array, weights: Array, new: Array) -> tuple[Array, Array]:
    """Fit a broken line in each standardised column, and predict at `x` and at `new`.

    Each slope has its own ridge, set by MacKay's update, so that idle ones vanish.
    """
    knots = [
        (j, k)
        for j, v in enumerate(x.T)
        for k in np.unique(np.quantile(v, _KNOTS, method="lower"))
        if v.min() < k < v.max()
    ]
    columns, places = np.reshape(knots[:_MOST_BENDS], (-1, 2)).T
    known, wanted = (np.c_[v, np.maximum(v[:, columns.astype(int)] - places, 0)] for v in (x, new))
    centre, mean = np.average(known, axis=0, weights=weights), np.average(y, weights=weights)
    known -= centre
    gram, moments = cross(known, weights, known), (weights * (y - mean)) @ known
    ridge = np.full(len(gram), 10.0)
    for _ in range(8):
        inverse = np.linalg.inv(gram + np.diag(ridge))
        slopes = inverse @ moments
        noise = np.average((y - mean - known @ slopes) ** 2, weights=weights)
        # Twice the update's own ridge, which would keep a third of the slopes that are noise.
        ridge = 2 * noise * (1 - ridge * np.diag(inverse)) / (slopes**2 + 1e-12)
        ridge = np.clip(ridge, 0, 1e8) + 0.01
    return mean + known @ slopes, mean + (wanted - centre) @ slopes


def combine(predictions: Array, y: Array, weights: Array) -> Array:
    """The convex combination of out-of-fold `predictions` with the least weighted squared error."""
    errors = (predictions - y[:, None]) * np.sqrt(weights)[:, None]
    errors = np.asarray(np.linalg.qr(errors, mode="r"))
    errors /= np.linalg.norm(errors) or 1.0
    return np.asarray(predictions @ simplex_weights(errors, np.zeros(errors.shape[1])))
