"""The default method: DWLS on residualised outcomes with a cross-fitted PSD.

Both bases rest on the equations ``E_u[U psd phi] - E_t[T psd phi f] = 0``, which hold at the true
effect ``f`` whatever function stands in for the PSD.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from causalcombo.engine.linalg import Array, cross, invert
from causalcombo.errors import EstimationError
from causalcombo.regimes.checks import NOT_IDENTIFIED
from causalcombo.regimes.curve.base import CurveFit, Expansion
from causalcombo.regimes.curve.features import Features
from causalcombo.regimes.curve.posterior import LOG_PRIOR, Family, normalise
from causalcombo.regimes.influence import Linearised, linearise
from causalcombo.regimes.nuisance.search import Tuning
from causalcombo.regimes.pool import Block, Column, Pool, Sum, Variables

_ROUNDS = 6
_PILOT_ROUNDS = 3
# A round counts only if it shrinks the squared length of the last step to this share.
_CONTRACTION = 0.8
# The noise matrix gets half its weight from the data at this many independent units a feature.
_UNITS_PER_FEATURE = 5
_NOISE_FLOOR = 1e-7
_GROWTH = 1.5
# The number of kernel directions whose estimated correlations are used.
_CORRELATED = 15


class _Equations:
    """The equations on one set of features, with each sample's part of their two sides.

    `rough` is ``E_t[T psd phi phi']``, `contrast` is ``E_u[U psd phi]``, and `smooth` is
    ``E_u[psd^2 phi phi']``, which has less noise than `rough`.
    """

    def __init__(self, pool: Pool, variables: Variables, psd: Column, features: Features) -> None:
        self.pool, self.variables, self.psd, self.features = pool, variables, psd, features
        self._rough = {label: np.zeros((features.size,) * 2) for label in variables.labels}
        self._contrast = {label: np.zeros(features.size) for label in variables.labels}
        self.smooth = np.zeros((features.size,) * 2)
        for block in pool.blocks(variables.labels):
            label, values, weights = block.sample.label, features(block.x), block.mass * block[psd]
            if block.has(variables.t):
                self._rough[label] += cross(values, weights * block[variables.t], values)
            if block.has(variables.u):
                self._contrast[label] += (weights * block[variables.u]) @ values
            if block.has(pool.outcomes):
                self.smooth += cross(values, weights * block[psd], values)
        self.rough = np.sum(list(self._rough.values()), axis=0)
        self.contrast = np.sum(list(self._contrast.values()), axis=0)

    def at(self, coef: Array) -> Linearised:
        """Return the sum of ``psd * phi * (U - T f)``, on as many features as `coef` has."""
        size, variables, psd = len(coef), self.variables, self.psd
        features = self.features if size == self.features.size else self.features.at()

        def terms(block: Block) -> Array:
            values = features(block.x)
            values *= (block[psd] * variables.terms(block, 1.0, -(values @ coef)))[:, None]
            return values

        parts = {
            label: self._contrast[label][:size] - rough[:size, :size] @ coef
            for label, rough in self._rough.items()
        }
        return linearise(self.pool, Sum(terms, variables.labels), parts)


def fit_linear(
    pool: Pool,
    variables: Variables,
    psd: Column,
    features: Features,
    predict_psd: Callable[[Array], Array],
) -> CurveFit:
    """Solve the equations exactly on the formula's own columns."""

    def refit(rows: Pool) -> Array:
        drawn = _Equations(rows, variables, psd, features)
        return invert(drawn.rough, NOT_IDENTIFIED) @ drawn.contrast

    system = _Equations(pool, variables, psd, features)
    gain = invert(system.rough, NOT_IDENTIFIED)
    curve = Expansion(features, np.eye(features.size), gain @ system.contrast)
    return CurveFit(curve, predict_psd, system.at(curve.coef), gain, refit)


@dataclass(frozen=True, eq=False)
class ShrunkenCurve(Expansion):
    """A posterior mean, with the variance of what shrinkage and a finite basis may hide."""

    bias_cov: Array
    prior_variance: float

    def allowance(self, inputs: Array) -> Array:
        bias = self.prior_variance + np.einsum("ij,ij->i", inputs @ self.bias_cov, inputs)
        return np.asarray(np.maximum(bias, 0.0))


@dataclass(frozen=True, eq=False)
class _Posterior:
    """Each model's log marginal likelihood, probability and posterior mean."""

    evidence: Array
    weights: Array
    means: Array

    @property
    def coef(self) -> Array:
        return np.tensordot(self.weights, self.means, axes=3)


class _Model:
    """``b ~ N(A a, noise)`` for the coefficients ``a`` of the effect's departure from a constant.

    All bandwidths are judged on the same vector ``b``, so their likelihoods can be compared.
    """

    def __init__(self, smooth: Array, noise: Array, columns: list[slice], unit: float) -> None:
        floor = _NOISE_FLOOR * np.trace(noise) + 1e-14 * np.trace(smooth)
        self.smooth = smooth
        self.to_score = np.linalg.solve(noise + floor * np.eye(len(noise)), smooth).T
        self.information = self.to_score @ smooth
        self.families = [Family(self.information, columns[0], own, unit) for own in columns[1:]]

    def _round(self, pseudo_data: Array) -> _Posterior:
        score = self.to_score @ pseudo_data
        updates = [family.update(score) for family in self.families]
        evidence, means = (np.array(part) for part in zip(*updates, strict=True))
        return _Posterior(evidence, normalise(evidence + LOG_PRIOR), means)

    def size(self, step: Array) -> float:
        """Return the squared length of a step, or of several, in units of the noise."""
        return float(np.vdot(step, self.information @ step))

    def iterate(self, residual: Array, rough: Array, rounds: int) -> _Posterior:
        """Correct for the gap between the smooth matrix and the rough one, round by round."""
        current = self._round(residual)
        step = current.coef
        for _ in range(rounds - 1):
            following = self._round(residual + (self.smooth - rough) @ current.coef)
            # With a small sample the gap is mostly noise, and each round would magnify the last.
            # The test holds the weights fixed, since a change of model may rightly take a leap.
            echo = np.tensordot(current.weights, following.means, axes=3) - current.coef
            if self.size(echo) > _CONTRACTION * self.size(step):
                break
            current, step = following, following.coef - current.coef
        return current


def fit_kernel(
    pool: Pool,
    variables: Variables,
    psd: Column,
    features: Features,
    predict_psd: Callable[[Array], Array],
    constant_effect: float,
    tick: Callable[[], object],
) -> CurveFit:
    """Fit the effect on ``[1, z, kernels]``, shrunk toward a constant by marginal likelihood."""
    # Raw kernels are nearly collinear, so all matrix algebra is done on Nystrom features.
    blocks = [np.eye(features.size, features.n_linear)]
    blocks += [features.nystrom(j)[:, features.n_linear :] for j in range(len(features.bandwidths))]
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    columns = [slice(*pair) for pair in pairwise(edges)]
    basis = np.hstack(blocks)
    system = _Equations(pool, variables, psd, features)
    rough, smooth = basis.T @ system.rough @ basis, basis.T @ system.smooth @ basis
    tick()
    if not smooth[0, 0] > 0:
        raise EstimationError(
            "The fitted difference in uptake between the regimes is zero on every row, so the "
            "effect cannot be told apart by covariates. Use more rows, or the formula 'y ~ 1'."
        )
    start = constant_effect * np.eye(len(smooth))[0]
    residual = system.contrast @ basis - rough @ start
    # A rare treatment can have effects far larger than the spread of the outcome, which is one.
    unit = 1 + constant_effect**2

    # The noise depends on the effect, so it is worked out at a pilot fit.
    sampling = pool.data.unstratified
    even = _level(system.at(start[columns[0]]).noise(sampling), smooth) * smooth
    coef = start + _Model(smooth, even, columns, unit).iterate(residual, rough, _PILOT_ROUNDS).coef
    units = min([*sampling.n_clusters, 2 * min(map(pool.effective_size, pool.data.samples))])
    for _ in range(2):
        pilot = coef
        equations = system.at(basis @ pilot)
        noise = equations.noise(sampling)
        tick()
        working = _working_noise(basis.T @ noise @ basis, smooth, features.n_linear, units)
        model = _Model(smooth, working, columns, unit)
        posterior = model.iterate(residual, rough, _ROUNDS)
        coef = start + posterior.coef
        # A fit much larger than its pilot has more noise than it was given, so it goes again.
        if np.vdot(coef, smooth @ coef) <= _GROWTH * np.vdot(pilot, smooth @ pilot):
            break

    gain, bias_cov, prior_variance = _bands(model, posterior, rough)
    gain = gain @ basis.T
    return CurveFit(
        ShrunkenCurve(features, basis, coef, bias_cov, prior_variance),
        predict_psd,
        equations,
        gain,
        lambda rows: gain @ rows.mean(equations.total),
        _describe(features, model, posterior),
        noise,
    )


def _level(noise: Array, smooth: Array) -> float:
    """Return the multiple of `smooth` that is as large as `noise`, on their common features."""
    return float(max(np.trace(noise), 0.0) / np.trace(smooth[: len(noise), : len(noise)]))


def _working_noise(observed: Array, smooth: Array, n_linear: int, units: float) -> Array:
    """Simplify the estimated noise matrix, so that it is safe to weight the equations by.

    Weights from the full matrix discount the very rows that made it large. With a skewed outcome
    that biases the whole curve (Altonji and Segal's small-sample bias of optimal weighting). So
    correlations are kept only within the linear part, and among the smoothest kernel directions,
    in coordinates where noise that was even over the covariates would have none.
    """
    # With few clusters, or one small sample, some directions look far quieter than they are.
    size = len(smooth)
    trust = units / (units + _UNITS_PER_FEATURE * size)
    blended = trust * observed + (1 - trust) * _level(observed, smooth) * smooth

    linear, kernel = slice(n_linear), slice(n_linear, None)
    ridge = _NOISE_FLOOR * smooth[0, 0] * np.eye(n_linear)
    trend = np.linalg.solve(smooth[linear, linear] + ridge, smooth[linear, kernel])
    rotation = np.linalg.eigh(smooth[kernel, kernel] - smooth[kernel, linear] @ trend)[1][:, ::-1]
    forward, back = np.eye(size), np.eye(size)
    forward[linear, kernel], forward[kernel, kernel] = -trend @ rotation, rotation
    back[linear, kernel], back[kernel, kernel] = trend, rotation.T

    kept = np.eye(size)
    for block in (linear, slice(n_linear, n_linear + _CORRELATED)):
        kept[block, block] = 1.0
    return back.T @ (kept * (forward.T @ blended @ forward)) @ back


def _bands(model: _Model, posterior: _Posterior, rough: Array) -> tuple[Array, Array, float]:
    """Split the estimate's squared error into a gain on the noise and an allowance for bias.

    The weights of the estimate favour smooth curves, and bands built on them miss whatever
    variation the data are too few to show. So the bands come from a less shrunken posterior: the
    narrowest kernel, no part absent, and variances near the largest that the likelihood allows.
    """
    family, evidence = model.families[0], posterior.evidence[0]
    lean = 2 * np.log(family.tau_kernel[1:, None]) + np.log(family.tau_linear[1:]) / 2
    weights = np.zeros_like(evidence)
    weights[1:, 1:] = normalise(evidence[1:, 1:] + lean)
    cov = family.covariance(weights)
    bias_cov = cov - cov @ model.information @ cov
    departures = (posterior.means[0] - posterior.coef).reshape(weights.size, -1)
    bias_cov += cross(departures, weights.ravel(), departures)
    # The part of the kernel's prior variance that the centres do not span stays unknown.
    prior_variance = float(weights.sum(axis=1) @ family.tau_kernel)
    bias_cov -= prior_variance * (family.kernel @ family.kernel.T)

    # Each round passes some of the last round's noise on, where the fitted PSD overstates.
    chosen = zip(model.families, posterior.weights, strict=True)
    feedback = sum(each.covariance(own) for each, own in chosen) @ model.to_score
    feedback = feedback @ (model.smooth - rough)
    gain = echo = cov @ model.to_score
    for _ in range(_ROUNDS - 1):
        echo, last = feedback @ echo, echo
        if model.size(echo @ model.smooth) > model.size(last @ model.smooth):
            break
        gain = gain + echo
    return gain, bias_cov, prior_variance


def _describe(features: Features, model: _Model, posterior: _Posterior) -> Tuning:
    evidence, weights = posterior.evidence, posterior.weights
    return [
        {
            "stage": "effect",
            "bandwidth": features.bandwidths[h],
            "tau_kernel": model.families[h].tau_kernel[k],
            "tau_linear": model.families[h].tau_linear[j],
            "criterion": evidence[0, 0, 0] - evidence[h, k, j],
            "weight": weights[h, k, j],
        }
        for h, k, j in np.ndindex(evidence.shape)
        if np.isfinite(LOG_PRIOR[k, j])
    ]
