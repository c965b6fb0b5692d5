"""``outcome_model="auto"``: a convex combination of a linear model and two kinds of boosting."""

from __future__ import annotations

from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array

# Many small trees suit outcomes that are sums of curves and low-order products, as most are.
_ON_OUTCOME = {"max_depth": 3, "max_iter": 200, "learning_rate": 0.15, "min_samples_leaf": 5}
_ON_RESIDUAL = {"max_leaf_nodes": 6, "max_iter": 250, "learning_rate": 0.12, "min_samples_leaf": 10}


def candidates(x: Array, y: Array, weights: Array | None, new: Array, seed: int) -> Array:
    """Predict at `new` by ridge regression, by boosting, and by boosting the ridge's residual."""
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
    own, line = ridge.predict(x), ridge.predict(new)
    rest = boost(_ON_RESIDUAL, np.c_[x, own], y - own, np.c_[new, line])
    return np.column_stack([line, boost(_ON_OUTCOME, x, y, new), line + rest])


def combine(predictions: Array, y: Array, weights: Array) -> Array:
    """The convex combination of out-of-fold `predictions` with the least weighted squared error."""
    from scipy.optimize import nnls

    errors = (predictions - y[:, None]) * np.sqrt(weights)[:, None]
    errors = np.asarray(np.linalg.qr(errors, mode="r"))
    errors /= np.linalg.norm(errors) or 1.0
    # The squared error is homogeneous, so a soft constraint on the sum finds the right direction.
    shares = nnls(np.vstack([errors, np.ones(errors.shape[1])]), np.r_[np.zeros(len(errors)), 1.0])[
        0
    ]
    return np.asarray(predictions @ shares / shares.sum())
