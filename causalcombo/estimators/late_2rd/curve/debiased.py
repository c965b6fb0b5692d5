"""The default method: DWLS on residualised outcomes with a cross-fitted PSD.

Both bases rest on the equations ``E_u[U psd phi] - E_t[T psd phi f] = 0``, which hold at the true
effect ``f`` whatever function stands in for the PSD.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from causalcombo.engine.linalg import Array, cross, invert
from causalcombo.errors import EstimationError
from causalcombo.estimators.late_2rd.checks import NOT_IDENTIFIED
from causalcombo.estimators.late_2rd.curve.base import CurveFit, Expansion, Shrinkage
from causalcombo.estimators.late_2rd.curve.features import Features
from causalcombo.estimators.late_2rd.curve.posterior import Model, Part, Variances
from causalcombo.estimators.late_2rd.curve.splines import (
    INDEX,
    Layout,
    SplineFeatures,
    linear_parts,
)
from causalcombo.estimators.late_2rd.influence import Linearised, linearise
from causalcombo.estimators.late_2rd.regressions.search import Tuning
from causalcombo.estimators.late_2rd.samples import N_FOLDS, Block, Column, Pool, Sum, Variables

# A pilot curve has this many times the generous variance on its linear part.
# Where the fitted PSD is too flat, a trend that fell short would leave false bends behind.
_LIGHT = 10.0
_LEAST_NOISE = 1e-14
# Prior variances this many times the generous ones leave a mean over many rows all but unshrunk.
_LOOSE = 1000.0
# Each fold is ranked by the two that follow it. No two folds then rank each other, which would
# correlate their errors wherever the ranking is mostly noise.
_RANKED_BY = np.array([np.roll(np.isin(range(N_FOLDS), (1, 2)), k) for k in range(N_FOLDS)], float)


class _Equations:
    """The equations on one set of features, with each sample's part of their two sides.

    `rough` is ``E_t[T psd phi phi']``, `contrast` is ``E_u[U psd phi]``, and `smooth` is
    ``E_u[psd^2 phi phi']``, which has less noise than `rough`.
    """

    def __init__(
        self, pool: Pool, variables: Variables, psd: Column, features: Features | SplineFeatures
    ) -> None:
        self.pool, self.variables, self.psd, self.features = pool, variables, psd, features
        size = features.size
        self._rough = {label: np.zeros((size, size)) for label in variables.labels}
        self._contrast = {label: np.zeros(size) for label in variables.labels}
        self._smooth = np.zeros((N_FOLDS, size, size))
        self._sides = np.zeros((N_FOLDS, 2, size))
        for block in pool.blocks(variables.labels):
            label, values, weights = block.sample.label, features(block.x), block.mass * block[psd]
            if block.has(variables.t):
                rough = cross(values, weights * block[variables.t], values)
                self._rough[label] += rough
                self._sides[block.fold, 1] += rough[0]
            if block.has(variables.u):
                contrast = (weights * block[variables.u]) @ values
                self._contrast[label] += contrast
                self._sides[block.fold, 0] += contrast
            if block.has(pool.outcomes):
                self._smooth[block.fold] += cross(values, weights * block[psd], values)
        self.rough = np.sum(list(self._rough.values()), axis=0)
        self.contrast = np.sum(list(self._contrast.values()), axis=0)
        self.smooth = self._smooth.sum(axis=0)

    def at(self, coef: Array) -> Linearised:
        """Return the sum of ``psd * phi * (U - T f)``."""
        features, variables, psd = self.features, self.variables, self.psd

        def terms(block: Block) -> Array:
            values = features(block.x)
            values *= (block[psd] * variables.terms(block, 1.0, -(values @ coef)))[:, None]
            return values

        parts = {label: self._contrast[label] - own @ coef for label, own in self._rough.items()}
        return linearise(self.pool, Sum(terms, variables.labels), parts)

    def ranking(self, late: float, solve: Callable[[Array, Array], Array]) -> Expansion:
        """Return a curve for each fold, by ``solve(smooth, residual)`` on those that rank it."""
        # A trace of all rows keeps the matrix sound where few clusters leave folds empty.
        smooths = (np.tensordot(own + 1e-6, self._smooth, axes=1) for own in _RANKED_BY)
        residuals = _RANKED_BY @ (self._sides[:, 0] - late * self._sides[:, 1])
        return Expansion(self.features, None, np.array(list(map(solve, smooths, residuals))))


def fit_linear(
    pool: Pool,
    variables: Variables,
    psd: Column,
    features: Features,
    predict_psd: Callable[[Array], Array],
    late: float,
) -> CurveFit:
    """Solve the equations exactly on the formula's own columns."""

    def refit(rows: Pool) -> Array:
        drawn = _Equations(rows, variables, psd, features)
        return invert(drawn.rough, NOT_IDENTIFIED) @ drawn.contrast

    def ridge(smooth: Array, residual: Array) -> Array:
        return np.linalg.solve(smooth + 1e-3 * smooth[0, 0] * np.eye(len(smooth)), residual)

    system = _Equations(pool, variables, psd, features)
    gain = invert(system.rough, NOT_IDENTIFIED)
    curve = Expansion(features, None, gain @ system.contrast)
    ranking = system.ranking(late, ridge) if features.size > 1 else None
    return CurveFit(curve, predict_psd, system.at(curve.coef), gain, refit, ranking=ranking)


def _trend(system: _Equations, late: float) -> tuple[Array, Array]:
    """Return a lightly shrunken linear departure from `late`, and its gain on the equations."""
    if not system.smooth[0, 0] > 0:
        raise EstimationError(
            "The fitted difference in uptake between the regimes is zero on every row, so the "
            "effect cannot be told apart by covariates. Use more rows, or the formula 'y ~ 1'."
        )
    size = len(system.smooth)
    equations = system.at(late * np.eye(size)[0])
    noise = equations.noise(system.pool.data.unstratified)
    level = max(float(np.trace(noise) / np.trace(system.smooth)), _LEAST_NOISE)
    # So few columns can use `rough` itself, as two-stage least squares does.
    first = system.rough @ np.linalg.pinv(system.smooth, 1e-10, hermitian=True)
    information = first @ system.rough + 1e-9 * system.smooth
    model = Model(linear_parts(system.smooth, size), information, level)
    variances = model.choose(first @ equations.value, first @ noise @ first.T, model.constant)
    gain = model.gain(_LIGHT * variances.generous) @ first
    return gain @ equations.value, gain


def _level(noise: Array, smooth: Array, first: int) -> float:
    """Return the typical noise of the features from `first` on, as a multiple of `smooth`."""
    seen = first + np.flatnonzero(np.diag(smooth)[first:] > 0)
    return max(float(np.median(np.diag(noise)[seen] / np.diag(smooth)[seen])), _LEAST_NOISE)


def fit_kernel(
    pool: Pool,
    variables: Variables,
    psd: Column,
    kernels: Features,
    layout: Layout,
    predict_psd: Callable[[Array], Array],
    late: float,
    tick: Callable[[], object],
) -> CurveFit:
    """Fit the effect as the constant `late` and those parts that the data ask for."""
    trend, trend_gain = _trend(_Equations(pool, variables, psd, kernels.at()), late)
    features = layout.features(kernels, trend[1:])
    system = _Equations(pool, variables, psd, features)
    tick()
    smooth, identity = system.smooth, np.eye(features.size)
    parts = features.parts(smooth)
    start = late * identity[0]
    residual = system.contrast - system.rough @ start

    # Each of two rounds solves with `smooth`, and corrects for `rough` at a pilot curve, first the
    # trend. All of it is linear in the residual, so `carry` gives a round's data and their noise.
    pilot, median = np.pad(trend_gain, (0, features.size - len(trend))), np.zeros(len(parts))
    for first in (True, False):
        # The noise depends on the effect, so it is worked out again if the first round bends it.
        if first or median[2:].any():
            equations = system.at(start + pilot @ residual)
            noise = equations.noise(pool.data.unstratified)
            model = Model(parts, smooth, _level(noise, smooth, kernels.n_linear))
            median = model.constant
            tick()
        carry = identity + (smooth - system.rough) @ pilot
        variances = model.choose(carry @ residual, carry @ noise @ carry.T, median)
        median = variances.median
        light = _LIGHT * variances.generous[1] * (median[1] > 0)
        pilot = model.gain(np.r_[median[0], light, median[2:]]) @ carry
    gain, level = model.gain(median) @ carry, model.level
    curve = Expansion(features, None, start + gain @ residual)

    # The bands are the estimate's expected squared error if no part is absent or small.
    generous = model.gain(variances.generous)
    apart = (generous @ carry - gain) @ residual
    bias_cov = level * (generous - generous @ smooth @ generous) + np.outer(apart, apart)
    loose = model.gain(_LOOSE * variances.generous) @ carry
    # Two-way clusters keep the variance of each value that the spine sees, so it is given the
    # equations along their principal axes, where the smooth directions stand alone.
    axes = np.linalg.eigh(smooth)[1]
    shrinkage = Shrinkage(generous @ carry @ axes, bias_cov, start + loose @ residual, loose @ axes)

    # The index has seen every fold, so it takes no part in ranking them.
    blind = [part for part in parts if part.name != INDEX]
    return CurveFit(
        curve,
        predict_psd,
        equations,
        axes.T,
        lambda rows: axes.T @ rows.mean(equations.total),
        _describe([part.name for part in parts], kernels.bandwidths, variances),
        noise,
        shrinkage=shrinkage,
        ranking=system.ranking(late, lambda *sums: _one_round(blind, level, *sums)),
    )


def _one_round(parts: Sequence[Part], level: float, smooth: Array, residual: Array) -> Array:
    """Fit on the rows that rank a fold. The linear part stays in, so that there is an order."""
    model = Model(parts, smooth, level * _RANKED_BY.mean())
    variances = model.choose(residual, None, model.constant)
    chosen = np.r_[variances.generous[:2], variances.median[2:]]
    return model.gain(chosen) @ residual


def _describe(names: list[str], bandwidths: Sequence[float], variances: Variances) -> Tuning:
    """Give a row to each bandwidth, weighted by its variance, and one to each spline."""
    first, tau, criteria = len(names) - len(bandwidths), variances.median, -variances.log_odds
    shares = tau[first:] if tau[first:].any() else np.ones(len(bandwidths))
    kernels: Tuning = [
        {"stage": "effect", "bandwidth": width, "tau_linear": tau[1], "tau_kernel": tau[j]}
        | {"criterion": criteria[j], "weight": share / shares.sum()}
        for j, (width, share) in enumerate(zip(bandwidths, shares, strict=True), first)
    ]
    return kernels + [
        {"stage": names[j], "tau_spline": tau[j], "criterion": criteria[j], "weight": 1.0}
        for j in range(2, first)
    ]
