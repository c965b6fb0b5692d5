"""A comparison's weights made positive, as a quantile regression needs them."""

from __future__ import annotations

import numpy as np

from causalcombo.comparison import Arms, Comparison
from causalcombo.engine.linalg import Array, basis_of, row_blocks
from causalcombo.engine.regression import COLLINEAR, Slope

# Abadie, Angrist and Imbens's degrees: of the outcome alone, and of its product with a covariate.
_DEGREE, _PRODUCT_DEGREE = 5, 3
# The level at which assignment must be seen to depend on the covariates, before they enter kappa.
_DEPENDS = 0.01


def regression_weights(
    comparison: Comparison, group: Array, loadings: Array, terms: Array
) -> tuple[Array, Array]:
    """Each group's share of the regression, and each row's weight, which is never negative."""
    if not comparison.instrumented:
        return np.array([0.5, 0.5]), np.maximum(loadings, 0.0) / 2
    sampling, arms = comparison.sampling, comparison.arms
    base = sampling.weights * arms.weights.factors
    if not _depends_on_covariates(comparison, arms, base):
        wald = Slope(np.ones((len(base), 1)), base, arms.assigned, arms.treated)
        loadings = wald.loading * (2 * arms.treated - 1)
    # With these shares, the loadings are Abadie's kappa.
    assigned = np.average(arms.assigned, weights=sampling.weights)
    shares = np.array([assigned, 1 - assigned])
    weights = loadings * shares[group]
    for own in ((group == j) & (base > 0) for j in (0, 1)):
        if weights[own].min() < 0:
            x = terms[own][:, np.ptp(terms[own], axis=0) > 0]
            x = (x - np.average(x, axis=0, weights=base[own])) / np.ptp(x, axis=0)
            series = comparison.outcome[own], x, base[own], sampling.people.count(own)
            weights[own] = base[own] * np.maximum(smoothed(weights[own] / base[own], *series), 0.0)
    return shares, weights


def _depends_on_covariates(comparison: Comparison, arms: Arms, weights: Array) -> bool:
    from scipy.special import chdtrc

    x, weights = np.c_[np.ones(len(weights)), comparison.columns().x], weights / weights.sum()
    x = basis_of(x, weights)
    mean, *slopes = (weights * arms.assigned) @ x
    explained = comparison.sampling.nobs * np.square(slopes).sum() / (mean * (1 - mean))
    return bool(slopes and chdtrc(len(slopes), explained) < _DEPENDS)


def _rank(values: Array, weights: Array) -> Array:
    """From -1 to 1, with ties at their middle."""
    codes = np.unique(values, return_inverse=True)[1]
    masses = np.bincount(codes, weights)
    return np.asarray(2 * masses.cumsum() - masses - 1)[codes]


def smoothed(values: Array, y: Array, x: Array, weights: Array, people: int) -> Array:
    """``E[values | y, x]`` by a series, which starts as a polynomial in `y`.

    Schwarz's criterion adds a polynomial in its rank, which suits long tails, one in the rank of
    its residual given `x`, and the products of a shorter one with any column of `x`.
    """
    from numpy.polynomial.legendre import legvander

    weights = weights / weights.sum()
    scaled = 2 * (y - y.min()) / (np.ptp(y) or 1.0) - 1
    root = np.sqrt(weights)
    slopes = np.linalg.lstsq(x * root[:, None], scaled * root, rcond=COLLINEAR)[0]
    ranks = [_rank(y, weights), _rank((scaled - x @ slopes).round(9), weights)]

    def series(rows: slice) -> Array:
        own = legvander(scaled[rows], _DEGREE)
        products = x[rows, :, None] * own[:, None, : _PRODUCT_DEGREE + 1]
        curves = (legvander(rank[rows], _DEGREE) for rank in ranks)
        return np.hstack([own, *curves, products.reshape(len(own), -1)])

    sizes = [_DEGREE + 1] * 3 + [_PRODUCT_DEGREE + 1] * x.shape[1]
    first, *left = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    blocks = list(row_blocks(len(y), sum(sizes)))
    rooted = (np.c_[series(k), values[k]] * np.sqrt(weights[k, None]) for k in blocks)
    gram = np.asarray(sum(block.T @ block for block in rooted))

    def fitted(columns: Array) -> tuple[float, Array]:
        solve = np.linalg.lstsq(gram[np.ix_(columns, columns)], gram[columns, -1], COLLINEAR**1.5)
        left_over = max(gram[-1, -1] - solve[0] @ gram[columns, -1], COLLINEAR * gram[-1, -1])
        return people * np.log(left_over) + solve[2] * np.log(people), solve[0]

    chosen = first
    while left:
        scores = [fitted(np.r_[chosen, more])[0] for more in left]
        if min(scores) >= fitted(chosen)[0] - 1e-6:
            break
        chosen = np.r_[chosen, left.pop(int(np.argmin(scores)))]
    coefficients = fitted(chosen)[1]
    return np.concatenate([series(rows)[:, chosen] @ coefficients for rows in blocks])
