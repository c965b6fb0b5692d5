"""The curve: Shinoda and Hoshino's directly weighted least squares, on a cross-fitted signal.

Both bases rest on the equations ``E[gap phi (top - bottom f)] = 0``, which hold at the true effect
``f`` whatever function stands in for the gap.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from causalcombo.engine.linalg import Array, cross, invert
from causalcombo.errors import EstimationError
from causalcombo.questions.effects.curves import RANKED_BY, CurveFit, Expansion, Shrinkage, Tuning
from causalcombo.questions.effects.features import Features
from causalcombo.questions.effects.modifiers import Modifiers
from causalcombo.questions.effects.posterior import Model, Part, Variances
from causalcombo.questions.effects.signal import N_FOLDS, Rows, Signal, Terms, Total
from causalcombo.questions.effects.splines import INDEX, SplineFeatures, linear_parts
from causalcombo.questions.effects.statistics import one_by_one

# The kernels' bandwidth, over the root of the number of covariates, which is how distances between
# rows grow. It is wide because the splines leave the kernels little to do.
RELATIVE_BANDWIDTH = 1.4
# A pilot curve has this many times the generous variance on its linear part.
# Where the fitted gap is too flat, a trend that fell short would leave false bends behind.
_LIGHT = 10.0
_LEAST_NOISE = 4e-14
# Prior variances this many times the generous ones leave a mean over many rows all but unshrunk.
_LOOSE = 1000.0
MOST_COLUMNS = 200


class _Equations:
    """The equations on one set of features, with each source's part of their two sides.

    `rough` is ``E[bottom gap phi phi']``, `contrast` is ``E[top gap phi]``, and `smooth` is
    ``E[gap^2 phi phi']``, which has less noise than `rough`.
    """

    def __init__(self, signal: Signal, features: Features | SplineFeatures) -> None:
        self.signal, self.features, size = signal, features, features.size
        self._rough: dict[Hashable, Array] = defaultdict(lambda: np.zeros((size, size)))
        self._contrast: dict[Hashable, Array] = defaultdict(lambda: np.zeros(size))
        self._smooth = np.zeros((N_FOLDS, size, size))
        self._sides = np.zeros((N_FOLDS, 2, size))
        for rows in signal.blocks():
            values, weights = features(rows.x), rows.mass * rows.gap
            contrast = (weights * rows.top) @ values
            self._contrast[rows.source] += contrast
            self._sides[rows.fold, 0] += contrast
            if rows.bottom.any():
                rough = cross(values, weights * rows.bottom, values)
                self._rough[rows.source] += rough
                self._sides[rows.fold, 1] += rough[0]
            if rows.population:
                self._smooth[rows.fold] += cross(values, weights * rows.gap, values)
        self.rough = sum(self._rough.values(), np.zeros((size, size)))
        self.contrast = self._sides[:, 0].sum(axis=0)
        self.smooth = self._smooth.sum(axis=0)

    def terms(self, coef: Array) -> Terms:
        """Return each row's ``gap * phi * (top - bottom f)``."""
        features = self.features

        def terms(rows: Rows) -> Array:
            values = features(rows.x)
            values *= (rows.gap * rows.residual(values @ coef))[:, None]
            return values

        return terms

    def at(self, coef: Array) -> Total:
        """Return the mean of those."""
        known = {source: own - self._rough[source] @ coef for source, own in self._contrast.items()}
        return self.signal.total(self.terms(coef), known)

    def ranking(self, overall: float, solve: Callable[[Array, Array], Array]) -> Expansion:
        """Return a curve for each fold, by ``solve(smooth, residual)`` on those that rank it."""
        # A trace of all rows keeps the matrix sound where few clusters leave folds empty.
        smooths = (np.tensordot(own + 1e-6, self._smooth, axes=1) for own in RANKED_BY)
        residuals = RANKED_BY @ (self._sides[:, 0] - overall * self._sides[:, 1])
        return Expansion(self.features, None, np.array(list(map(solve, smooths, residuals))))


def fit_linear(signal: Signal, features: Features, singular: str) -> CurveFit:
    """Solve the equations exactly on the formula's own columns, or refuse as `singular`."""

    def solve(draw: Signal) -> Array:
        drawn = _Equations(draw, features)
        return invert(drawn.rough, singular) @ drawn.contrast

    def ridge(smooth: Array, residual: Array) -> Array:
        return np.linalg.solve(smooth + 1e-3 * smooth[0, 0] * np.eye(len(smooth)), residual)

    system = _Equations(signal, features)
    gain, refit = invert(system.rough, singular), one_by_one(solve, features.size)
    curve = Expansion(features, None, gain @ system.contrast)
    ranking = system.ranking(signal.effect, ridge) if features.size > 1 else None
    return CurveFit(curve, system.at(curve.coef), gain, refit, ranking=ranking)


def _trend(system: _Equations, linear: Features, overall: float) -> tuple[Array, Array]:
    """Return a lightly shrunken linear departure from `overall`, and its gain on the equations."""
    if not system.smooth[0, 0] > 0:
        raise EstimationError(
            "The fitted difference in uptake is zero on every row, so the effect cannot be told "
            "apart by covariates. Use more rows, or the formula 'y ~ 1'."
        )
    size = len(system.smooth)
    equations = system.at(overall * np.eye(size)[0])
    noise = equations.noise(system.signal.unstratified)
    level = max(float(np.trace(noise) / np.trace(system.smooth)), _LEAST_NOISE)
    # So few columns can use `rough` itself, as two-stage least squares does.
    first = system.rough @ np.linalg.pinv(system.smooth, 1e-10, hermitian=True)
    information = first @ system.rough + 1e-9 * system.smooth
    model = Model(linear_parts(system.smooth, linear), information, level)
    variances = model.choose(first @ equations.value, first @ noise @ first.T, model.constant)
    # A factor with many levels is left out unless the data ask for it.
    gain = model.gain(_LIGHT * np.r_[variances.generous[:2], variances.median[2:]]) @ first
    return gain @ equations.value, gain


def _level(noise: Array, smooth: Array, first: int) -> float:
    """Return the typical noise of the features from `first` on, as a multiple of `smooth`."""
    seen = first + np.flatnonzero(np.diag(smooth)[first:] > 0)
    return max(float(np.median(np.diag(noise)[seen] / np.diag(smooth)[seen])), _LEAST_NOISE)


def fit_kernel(
    signal: Signal,
    modifiers: Modifiers,
    bandwidths: Sequence[float],
    tick: Callable[[], object] = lambda: None,
) -> CurveFit:
    """Fit the effect as the overall one and those parts that the data ask for."""
    local, overall, kernels = signal.local, signal.effect, modifiers.kernels.at(*bandwidths)
    trend, trend_gain = _trend(_Equations(local, modifiers.linear), modifiers.linear, overall)
    features = modifiers.layout.features(kernels, trend[1:])
    system = _Equations(local, features)
    tick()
    smooth, identity = system.smooth, np.eye(features.size)
    parts = features.parts(smooth)
    start = overall * identity[0]
    residual = system.contrast - system.rough @ start

    # Each of two rounds solves with `smooth`, and corrects for `rough` at a pilot curve, first the
    # trend. All of it is linear in the residual, so `carry` gives a round's data and their noise.
    pilot, median = np.pad(trend_gain, (0, features.size - len(trend))), np.zeros(len(parts))
    for first in (True, False):
        # The noise depends on the effect, so it is worked out again if the first round bends it.
        if first or median[2:].any():
            piloted = start + pilot @ residual
            equations = system.at(piloted)
            noise = equations.noise(local.unstratified)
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
    terms = system.terms(piloted)
    return CurveFit(
        curve,
        equations,
        axes.T,
        lambda draws: local.means(terms, draws) @ axes,
        _describe([part.name for part in parts], kernels.bandwidths, variances),
        noise,
        shrinkage=shrinkage,
        ranking=system.ranking(overall, lambda *sums: _one_round(blind, level, *sums)),
    )


def _one_round(parts: Sequence[Part], level: float, smooth: Array, residual: Array) -> Array:
    """Fit on the rows that rank a fold. The linear part stays in, so that there is an order."""
    model = Model(parts, smooth, level * RANKED_BY.mean())
    variances = model.choose(residual, None, model.constant)
    chosen = np.r_[variances.generous[:2], variances.median[2:]]
    return model.gain(chosen) @ residual


def _describe(names: list[str], bandwidths: Sequence[float], variances: Variances) -> Tuning:
    """Give a row to each bandwidth, weighted by its variance, and one to each other part."""
    first, tau, criteria = len(names) - len(bandwidths), variances.median, -variances.log_odds
    shares = tau[first:]
    kernels: Tuning = [
        {"stage": "effect", "bandwidth": width, "tau_linear": tau[1], "tau_kernel": tau[j]}
        | {"criterion": criteria[j], "weight": share / (shares.sum() or 1.0)}
        for j, (width, share) in enumerate(zip(bandwidths, shares, strict=True), first)
    ]
    return kernels + [
        {
            "stage": names[j],
            "tau_spline": tau[j],
            "criterion": criteria[j],
            "weight": 1.0 * (tau[j] > 0),
        }
        for j in range(2, first)
    ]
