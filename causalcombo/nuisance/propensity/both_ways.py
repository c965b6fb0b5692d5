"""``"auto"`` weights that take each of two groups to everyone, with quick refits."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array, cross
from causalcombo.engine.regression import HeldOut
from causalcombo.errors import EstimationError
from causalcombo.inference import ByRow
from causalcombo.nuisance.propensity.estimands import ESTIMANDS
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.propensity.model import NoSolution
from causalcombo.nuisance.propensity.scheme import METHODS, Groups, Scheme
from causalcombo.nuisance.weights import Weights

_SCHEME = Scheme(ESTIMANDS["ATE"], METHODS["auto"], penalty=METHODS["auto"].penalty)
_STEPS = 5


class LearnedChance(Weights):
    """The ATE weights of ``method="auto"``. The `groups` bring their learned index.

    A refit keeps the whole sample's curvature, which with over a hundred columns would be nearly
    all of its cost.
    """

    def __init__(self, groups: Groups) -> None:
        try:
            self._propensity = Propensity.fit(_SCHEME, groups)
        except NoSolution:
            raise EstimationError(
                "The weights did not converge. Look for extreme sampling weights or covariates."
            ) from None
        self._weights = self._propensity.weights()

    @property
    def factors(self) -> Array:
        return self._weights.factors

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        return self._weights.carry(direct, held)

    def refit(self, weights: Array) -> Array:
        shares, t = weights / weights.sum(axis=1, keepdims=True), self._propensity.groups.t
        factors = np.zeros(weights.shape)
        for arm in _SCHEME.estimand.arms:
            rows = t == arm.tilt.group
            index = self._solve(arm.model, rows, shares)
            factors[:, rows] = arm.tilt.values(t[rows], *logistic(index))
        return factors

    @cached_property
    def _inverses(self) -> dict[str, Array]:
        """Each model's inverse information."""
        own, found = self._propensity, {}
        z, shares = own.overlap.z, own.groups.weights / own.groups.weights.sum()
        assert own.overlap.ridge is not None
        for name, model in own.models.items():
            curvature = model.weighting.derivatives(own.indices[name], own.groups.t)[1]
            found[name] = np.linalg.inv(
                np.diag(own.overlap.ridge) - cross(z, shares * curvature, z)
            )
        return found

    def _solve(self, name: str, rows: Array, shares: Array) -> Array:
        """The index of a model's own `rows` in each draw, by preconditioned conjugate gradients."""
        own, t = self._propensity, self._propensity.groups.t
        loss, ridge, inverse = own.models[name].weighting, own.overlap.ridge, self._inverses[name]
        # The other rows' scores do not move with the coefficients.
        pull = (shares * (loss.derivatives(own.indices[name], t)[0] * ~rows)) @ own.overlap.z
        z, t, shares = own.overlap.z[rows], t[rows], shares[:, rows]
        beta = np.tile(own.betas[name], (len(shares), 1))
        index = np.tile(own.indices[name][rows], (len(shares), 1))
        way, last, gained = np.zeros(beta.shape), np.zeros(beta.shape), np.ones((len(beta), 1))
        for _ in range(_STEPS):
            score, curvature = loss.derivatives(index, t)
            gradient = pull + (shares * score) @ z - ridge * beta
            step = gradient @ inverse
            way = step + way * np.maximum(_dot(step, gradient - last) / gained, 0.0)
            change, last, gained = way @ z.T, gradient, _dot(step, gradient) + 1e-300
            bend = _dot(way, ridge * way) - _dot(shares * curvature, change**2)
            length = _dot(way, gradient) / (bend + 1e-300)
            # A weight is exponential in its index, so Newton's length holds only for so far.
            reach = np.abs(length) * np.abs(change * (shares > 0)).max(axis=1, keepdims=True)
            length /= np.maximum(reach / 2, 1.0)
            beta += length * way
            index += length * change
        return index


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", first, second)[:, None])
