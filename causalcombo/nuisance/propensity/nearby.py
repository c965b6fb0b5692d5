"""Quick refits of a wide penalised model, under weights that are near the sample's."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.index import Loss
from causalcombo.engine.linalg import Array, cross, take_rows
from causalcombo.nuisance.propensity.overlap import Overlap
from causalcombo.nuisance.propensity.scheme import Groups

_MOST_STEPS = 60
# A draw is done when a step promises this share of what its first one did.
_DONE = 1e-5


class Nearby:
    """Solves by conjugate gradients from the sample's `beta`, whose `index` it is given.

    They are preconditioned by the sample's own curvature. A draw's, on over a hundred columns,
    would be nearly all of its cost.
    """

    def __init__(
        self, loss: Loss, overlap: Overlap, groups: Groups, beta: Array, index: Array
    ) -> None:
        assert overlap.ridge is not None
        self._loss, self._ridge, self._beta = loss, overlap.ridge, beta
        score, curvature = loss.derivatives(index, groups.t)
        bend = cross(overlap.z, groups.weights / groups.weights.sum() * curvature, overlap.z)
        self._inverse = np.linalg.inv(np.diag(overlap.ridge) - bend)
        # The other rows' scores do not move with the coefficients.
        self._rows = rows = np.flatnonzero(curvature)
        self._whole, self._steady = overlap.z, score * (curvature == 0)
        self._t, self._index = groups.t[rows], index[rows]

    def __call__(self, weights: Array) -> Array:
        """The coefficients under each row of `weights`; NaN where the steps do not close in."""
        shares, ridge = weights / weights.sum(axis=1, keepdims=True), self._ridge
        pull, z = (shares * self._steady) @ self._whole, take_rows(self._whole, self._rows)
        shares, draws = shares[:, self._rows], np.arange(len(shares))
        beta, index = (np.tile(v, (len(draws), 1)) for v in (self._beta, self._index))
        found, way, last = np.full(beta.shape, np.nan), np.zeros(beta.shape), np.zeros(beta.shape)
        gained, enough = np.ones((len(draws), 1)), None
        for _ in range(_MOST_STEPS):
            score, curvature = self._loss.derivatives(index, self._t)
            gradient = pull + (shares * score) @ z - ridge * beta
            step = gradient @ self._inverse
            way = step + way * np.maximum(_dot(step, gradient - last) / gained, 0.0)
            change, last, gained = way @ z.T, gradient, _dot(step, gradient) + 1e-300
            bend = _dot(way, ridge * way) - _dot(shares * curvature, change**2)
            length = _dot(way, gradient) / (bend + 1e-300)
            # A weight is exponential in its index, so Newton's length holds only for so far.
            reach = np.abs(length) * np.abs(change * (shares > 0)).max(axis=1, keepdims=True)
            length /= np.maximum(reach / 2, 1.0)
            beta += length * way
            index += length * change
            enough = _DONE * np.minimum(gained, 1.0) + 1e-22 if enough is None else enough
            if (done := (gained < enough)[:, 0]).any():
                found[draws[done]] = beta[done]
                left = ~done
                draws, shares, pull, beta = draws[left], shares[left], pull[left], beta[left]
                index, way, last = index[left], way[left], last[left]
                gained, enough = gained[left], enough[left]
            if not len(draws):
                break
        return found


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", first, second)[:, None])
