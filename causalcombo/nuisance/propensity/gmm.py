"""Over-identified GMM on the score and balance conditions (section 3 and Appendix D).

The moments are ``g = (t - p) a``, where `a` stacks ``omega_j(p) x_j`` over the blocks j. Their
covariance given x is ``p (1 - p) a a'``, which is eq. 55 with omega squared in its first block.
With a multiplier per moment the estimate is the saddle point of the weighted mean of

    (t - p) m - p (1 - p) m**2 / 2,        m = a' multipliers,

where two-step GMM takes the second term at the first-step estimate. The saddle point's equations
are exactly identified, so the ordinary sandwich covers the estimated weighting matrix too, and
stays valid when the propensity model is wrong.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array, cross, solve_batch
from causalcombo.engine.optimize import maximise
from causalcombo.inference import Equation, Sampling, covariance
from causalcombo.nuisance.propensity.functions import Weighting
from causalcombo.nuisance.propensity.overlap import Overlap

# A balance condition this close to the others adds only rounding error to the weighting matrix.
_REDUNDANT = 1e-4


@dataclass(frozen=True)
class JTest:
    """Hansen's test that the score and the balance conditions hold together.

    A small `pvalue` is evidence against the propensity model.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_kang_schafer()
    >>> cc.nawt("t ~ x1 + x2 + x3 + x4", data, method="both").j_test.df
    5
    """

    statistic: float
    df: int
    pvalue: float


class _Point:
    """The pieces of the saddle function at one propensity index."""

    def __init__(self, index: Array, t: Array, blocks: list[tuple[Weighting, Array]]) -> None:
        p, q = logistic(index)
        self.x = [x for _, x in blocks]
        self.error = t * q - (1 - t) * p
        variance = p * q
        self.variance = (variance, variance * (q - p), variance * (1 - 6 * variance))
        self.omegas = [function.omega(p, q) for function, _ in blocks]
        self.a = np.hstack([o[0][:, None] * x for o, x in zip(self.omegas, self.x, strict=True)])

    def _m(self, multipliers: Array) -> list[Array]:
        """m and its first two derivatives in the index."""
        parts = np.split(multipliers, [self.x[0].shape[1]])
        indices = [x @ part for x, part in zip(self.x, parts, strict=True)]
        return [
            np.sum([o[order] * u for o, u in zip(self.omegas, indices, strict=True)], axis=0)
            for order in range(3)
        ]

    def linear(self, multipliers: Array) -> _Derivatives:
        """Derivatives of ``(t - p) m``."""
        (m, m1, m2), (v, v1, _), e = self._m(multipliers), self.variance, self.error
        return _Derivatives(
            e * m1 - v * m,
            e * m2 - 2 * v * m1 - v1 * m,
            [e * o[0] for o in self.omegas],
            [e * o[1] - v * o[0] for o in self.omegas],
        )

    def quadratic(self, multipliers: Array) -> _Derivatives:
        """Derivatives of ``-p (1 - p) m**2 / 2``."""
        (m, m1, m2), (v, v1, v2) = self._m(multipliers), self.variance
        return _Derivatives(
            -(v1 * m * m / 2 + v * m * m1),
            -(v2 * m * m / 2 + 2 * v1 * m * m1 + v * (m1 * m1 + m * m2)),
            [-v * m * o[0] for o in self.omegas],
            [-((v1 * m + v * m1) * o[0] + v * m * o[1]) for o in self.omegas],
        )


@dataclass(frozen=True)
class _Derivatives:
    """Per row: in the index, twice in the index, in each block's multiplier, and in both."""

    index: Array
    index_twice: Array
    multiplier: list[Array]
    mixed: list[Array]

    def __add__(self, other: _Derivatives) -> _Derivatives:
        return _Derivatives(
            self.index + other.index,
            self.index_twice + other.index_twice,
            [a + b for a, b in zip(self.multiplier, other.multiplier, strict=True)],
            [a + b for a, b in zip(self.mixed, other.mixed, strict=True)],
        )


class Gmm:
    """One propensity model's GMM problem, set up at the first-step estimate `first`."""

    def __init__(
        self,
        overlap: Overlap,
        t: Array,
        weights: Array,
        score: Weighting,
        balance: tuple[Weighting, Array],
        first: Array,
    ) -> None:
        self.overlap, self.t = overlap, t
        self.share = weights / weights.sum()
        k = len(first)
        every = _Point(overlap.index(first), t, [(score, overlap.z), balance])
        # Keep the combinations of balance conditions that the score's do not already span. With
        # nearly constant scores, as in a trial, some come very close.
        spread = every.a * np.sqrt(self.share * every.variance[0])[:, None]
        factor = np.asarray(np.linalg.qr(spread, mode="r"))
        _, own, directions = np.linalg.svd(factor[k:, k:], full_matrices=False)
        kept = own > _REDUNDANT * np.linalg.norm(factor[:, k:] @ directions.T, axis=0)
        informative = directions[kept].T
        #: The number of over-identifying conditions.
        self.df = informative.shape[1]
        self.blocks = [(score, overlap.z), (balance[0], balance[1] @ informative)]
        self.first = self._at(first)
        self.first_cov = self._moment_cov(self.first)

    def _at(self, beta: Array) -> _Point:
        return _Point(self.overlap.index(beta), self.t, self.blocks)

    def _moment_cov(self, point: _Point) -> Array:
        return cross(point.a, self.share * point.variance[0], point.a)

    def _state(self, beta: Array, updated: bool) -> tuple[_Point, Array, Array, Array]:
        """The point, the mean moments, their covariance, and the multipliers."""
        point = self._at(beta)
        moments = (self.share * point.error) @ point.a
        cov = self._moment_cov(point) if updated else self.first_cov
        scale = np.sqrt(np.diag(cov))
        multipliers = solve_batch((cov / np.outer(scale, scale))[None], (moments / scale)[None])[0]
        return point, moments, cov, multipliers / scale

    def _derivatives(self, point: _Point, multipliers: Array, updated: bool) -> _Derivatives:
        linear = point.linear(multipliers)
        return linear + point.quadratic(multipliers) if updated else linear

    def _moment_jacobian(self, point: _Point, mixed: list[Array]) -> Array:
        pairs = zip(point.x, mixed, strict=True)
        return np.vstack([cross(x, self.share * slope, self.overlap.z) for x, slope in pairs])

    def objective(self, beta: Array, updated: bool) -> tuple[float, Array, Array]:
        """Minus half the GMM criterion (eq. 30), with its gradient and Hessian."""
        point, moments, cov, multipliers = self._state(beta, updated)
        if not np.isfinite(multipliers).all():
            return np.nan, beta * np.nan, np.eye(len(beta))
        z, parts = self.overlap.z, self._derivatives(point, multipliers, updated)
        jacobian = self._moment_jacobian(point, parts.mixed)
        hessian = cross(z, self.share * parts.index_twice, z)
        hessian += jacobian.T @ np.linalg.solve(cov, jacobian)
        return -(moments @ multipliers) / 2, -(self.share * parts.index) @ z, -hessian

    def fit(self, first: Array, updated: bool) -> Array | None:
        """The two-step estimate, and from there the continuously updated one if asked."""
        beta = maximise(partial(self.objective, updated=False), first)
        if beta is not None and updated:
            beta = maximise(partial(self.objective, updated=True), beta)
        return beta

    def equations(self, name: str, first: str, beta: Array, updated: bool) -> dict[str, Equation]:
        """The saddle point's equations. `first` names the first step's, which two-step uses."""
        point, _, _, multipliers = self._state(beta, updated)
        anchor = point if updated else self.first
        parts, penalty = (
            self._derivatives(point, multipliers, updated),
            anchor.quadratic(multipliers),
        )
        names = [f"{name} multiplier {j}" for j in range(len(self.blocks))]
        slopes = {name: parts.index_twice, **dict(zip(names, parts.mixed, strict=True))}
        equations = {name: Equation(self.overlap.z, parts.index, slopes)}
        for j, own in enumerate(anchor.omegas):
            slopes = {
                other: -anchor.variance[0] * own[0] * omega[0]
                for other, omega in zip(names, anchor.omegas, strict=True)
            }
            slopes[name], residual = parts.mixed[j], parts.multiplier[j]
            if not updated:
                slopes[first], residual = penalty.mixed[j], residual + penalty.multiplier[j]
            equations[names[j]] = Equation(point.x[j], residual, slopes)
        return equations

    def j_test(self, beta: Array, updated: bool, sampling: Sampling) -> JTest | None:
        """Hansen's J; None when there are too few clusters to estimate its covariance.

        With sampling weights, clusters or strata the weighting matrix is not the moments'
        covariance, so the part of them that beta cannot fit is tested against its own covariance.
        """
        from scipy.special import chdtrc

        point, moments, _, multipliers = self._state(beta, updated)
        # The first-order condition makes the multipliers orthogonal to these directions. The
        # quadratic term enters by half, because it is of second degree in the multipliers.
        mixed = point.linear(multipliers).mixed
        if updated:
            mixed = [
                a + b / 2 for a, b in zip(mixed, point.quadratic(multipliers).mixed, strict=True)
            ]
        jacobian = self._moment_jacobian(point, mixed)
        unfitted = np.linalg.qr(jacobian, mode="complete")[0][:, len(beta) :]
        anchor = point if updated else self.first
        # A row's people are independent in the model, so their squares add up.
        root = np.sqrt(sampling.people.each(len(sampling)))[:, None]
        spread = (anchor.a * (self.share * np.sqrt(anchor.variance[0]))[:, None]) @ unfitted / root
        rotation = unfitted @ np.linalg.inv(np.asarray(np.linalg.qr(spread, mode="r")))
        residual = moments @ rotation
        statistic = float(residual @ residual)
        if sampling.clusters or sampling.strata is not None:
            # The moments are too heavy-tailed for their observed covariance to give the right
            # size. So it supplies only the design effect: clusters relative to single rows.
            rows = (point.a * (self.share * point.error)[:, None]) @ rotation
            cov = covariance(rows.__getitem__, self.df, sampling)
            _, size, axes = np.linalg.svd(rows / root, full_matrices=False)
            residual = axes.T @ (size * (axes @ residual))
            statistic = float(residual @ solve_batch(cov[None], residual[None])[0])
        if np.isnan(statistic) or sampling.df < self.df:
            return None
        return JTest(statistic, self.df, float(chdtrc(self.df, statistic)))
