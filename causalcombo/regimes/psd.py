"""The paper's estimators of the propensity-score difference (PSD), one for each design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from causalcombo.engine.index import logistic, softplus
from causalcombo.errors import EstimationError
from causalcombo.regimes.features import Features
from causalcombo.regimes.nuisance import PSD, Library, Moments, fold_moments
from causalcombo.regimes.samples import N_FOLDS, Array, Block, gram
from causalcombo.regimes.search import Path, fold_solutions, ridge_inverse

_TINY = 1e-300
_NEWTON_STEPS = 100


@dataclass(frozen=True, eq=False)
class PsdFit:
    """A fitted PSD, whose coefficients err by ``gain`` times the mean of its `equations`."""

    features: Features
    coef: Array
    gain: Array

    def kernels(self, x: Array) -> Array:
        return self.features(x)[:, self.features.own]

    def __call__(self, x: Array) -> Array:
        return self.values(self.kernels(x), self.coef[None])[:, 0]

    def values(self, kernels: Array, coefs: Array) -> Array:
        """Return a column of PSDs for each row of `coefs`."""
        raise NotImplementedError

    def gradient(self, kernels: Array) -> Array:
        """Return the PSD's gradient in the coefficients."""
        raise NotImplementedError

    def equations(self, block: Block) -> Array:
        """Return each row's term of the first-order conditions."""
        raise NotImplementedError


def _normalised(kernels: Array, coefs: Array, offset: float) -> Array:
    upper, lower = (kernels @ half.T for half in np.split(np.maximum(coefs, 0.0), 2, axis=1))
    return np.asarray((0.5 + offset) * upper / np.maximum(upper + lower, _TINY) - offset)


@dataclass(frozen=True, eq=False)
class RatioPsd(PsdFit):
    """Appendix C: non-negative fits of ``psd + offset`` and ``0.5 - psd``, scaled to their sum.

    The offset is 0.5 in the general design, and 0 with one experiment. `coef` holds both fits
    before their negative entries are set to zero.
    """

    offset: float

    def values(self, kernels: Array, coefs: Array) -> Array:
        return _normalised(kernels, coefs, self.offset)

    def gradient(self, kernels: Array) -> Array:
        upper, lower = (kernels @ half for half in np.split(np.maximum(self.coef, 0.0), 2))
        total = np.maximum(upper + lower, _TINY)[:, None]
        scaled = (0.5 + self.offset) * kernels / total
        both = np.hstack([scaled * (lower[:, None] / total), -scaled * (upper[:, None] / total)])
        return np.asarray(both * (self.coef > 0))

    def equations(self, block: Block) -> Array:
        kernels = self.kernels(block.x)
        upper, lower = (kernels @ half for half in np.split(self.coef, 2))
        residuals = (
            block.signed_d + block.population * (self.offset - upper),
            -block.signed_d + block.population * (0.5 - lower),
        )
        return np.hstack([kernels * residual[:, None] for residual in residuals])


def _ratio_path(offset: float, library: Library, features: Features) -> Path[PsdFit]:
    moments, own = library(features), features.own
    second = moments.gram.train[:, own, own]
    treated, everyone = moments.cross.train[:, own, PSD], moments.gram.train[:, own, 0]
    sides = (treated + offset * everyone, 0.5 * everyone - treated)

    def losses(penalties: Array) -> Array:
        # The criterion is the squared error of the PSD as it is used: clipped and normalised.
        (upper, safe), (lower, _) = (fold_solutions(second, side, penalties) for side in sides)
        coefs, total = np.concatenate([upper, lower], axis=2), np.zeros(len(penalties))
        for block in library.study.blocks():
            psd = _normalised(features(block.x)[:, own], coefs[block.fold], offset)
            total += block.mass @ (psd * (block.population * psd - 2 * block.signed_d[:, None]))
        return np.where(safe, total, np.inf)

    def fit(penalty: float) -> PsdFit:
        inverse = ridge_inverse(second[-1], penalty)
        coef = np.concatenate([inverse @ side[-1] for side in sides])
        return RatioPsd(features, coef, np.kron(np.eye(2), inverse), offset)

    return Path(losses, fit)


class LogisticPsd(PsdFit):
    """Half the probability of treatment, for when nobody is treated in the other regime."""

    def values(self, kernels: Array, coefs: Array) -> Array:
        return logistic(kernels @ coefs.T)[0] / 2

    def gradient(self, kernels: Array) -> Array:
        p, complement = logistic(kernels @ self.coef)
        return kernels * (p * complement / 2)[:, None]

    def equations(self, block: Block) -> Array:
        kernels = self.kernels(block.x)
        p = logistic(kernels @ self.coef)[0]
        return kernels * (2 * block.signed_d - block.population * p)[:, None]


class _PositiveUnlabelled:
    """The logistic loss ``E[log(1 + exp(g))] - E[D g]`` with a ridge penalty.

    The first mean needs only unlabelled rows and the second only treated ones (du Plessis, Niu
    and Sugiyama's convex risk, the paper's reference 14).
    """

    def __init__(self, library: Library, features: Features) -> None:
        self.features = features
        self.unlabelled = library.study.with_samples(library.study.outcomes)
        cross = library(features).cross
        self.labelled = Moments(*(2 * c[:, features.own, PSD] for c in (cross.held, cross.train)))
        self.origin = self._expand(np.zeros(len(features.centres)))
        self.solved: dict[float, tuple[Array, list[Moments]]] = {}

    def _expand(self, coef: Array) -> tuple[Array, list[Moments]]:
        """Return the point with the loss, its gradient and its Hessian there, by fold."""

        def sums(block: Block) -> tuple[Array, Array, Array]:
            kernels = self.features(block.x)[:, self.features.own]
            index = kernels @ coef
            p, complement = logistic(index)
            hessian = gram(kernels, block.mass * p * complement)
            return block.mass @ softplus(index), (block.mass * p) @ kernels, hessian

        loss, slope, hessian = fold_moments(self.unlabelled, sums)
        held, train = self.labelled.held, self.labelled.train
        loss = Moments(loss.held - held @ coef, loss.train - train @ coef)
        return coef, [loss, Moments(slope.held - held, slope.train - train), hessian]

    def _solve(self, penalty: float) -> tuple[Array, list[Moments]] | None:
        """Take damped Newton steps from the solution at the last penalty."""
        if penalty in self.solved:
            return self.solved[penalty]
        coef, parts = next(reversed(self.solved.values()), self.origin)
        length, ridge = 1.0, 2 * penalty * np.eye(len(coef))
        for _ in range(_NEWTON_STEPS):
            loss, slope, hessian = (part.train[-1] for part in parts)
            gradient = slope + 2 * penalty * coef
            step = -np.linalg.solve(hessian + ridge, gradient)
            if -gradient @ step < 1e-14:
                self.solved[penalty] = coef, parts
                return coef, parts
            trial, trial_parts = self._expand(coef + length * step)
            change = trial_parts[0].train[-1] - loss + penalty * (trial @ trial - coef @ coef)
            if change < 1e-13:
                coef, parts, length = trial, trial_parts, min(1.0, 2 * length)
            else:
                length /= 4
        return None

    def losses(self, penalties: Array) -> Array:
        """Validate by one Newton step from the full fit, down the path until the loss rises."""
        losses = np.full(len(penalties), np.inf)
        for j in np.argsort(-penalties):
            if (solution := self._solve(penalties[j])) is None:
                break
            coef, (loss, slope, hessian) = solution
            curvature = hessian.train[:N_FOLDS] + 2 * penalties[j] * np.eye(len(coef))
            gradient = slope.train[:N_FOLDS] + 2 * penalties[j] * coef
            steps = -np.linalg.solve(curvature, gradient[..., None])
            change = steps * (slope.held[..., None] + hessian.held @ steps / 2)
            losses[j] = loss.held.sum() + change.sum()
            if losses[j] > losses.min() + 1e-4:
                break
        return losses

    def fit(self, penalty: float) -> PsdFit:
        if (solution := self._solve(penalty)) is None:
            raise EstimationError(
                f"The logistic model of uptake does not converge at penalty {penalty:g}. Use a "
                "larger penalty, or design='one-experiment' for a least-squares fit."
            )
        coef, (_, _, hessian) = solution
        return LogisticPsd(self.features, coef, ridge_inverse(hessian.train[-1], 2 * penalty))


def _logistic_path(library: Library, features: Features) -> Path[PsdFit]:
    problem = _PositiveUnlabelled(library, features)
    return Path(problem.losses, problem.fit)


PsdLearner = Callable[[Library, Features], Path[PsdFit]]

PSD_LEARNERS: dict[str, PsdLearner] = {
    "general": partial(_ratio_path, 0.5),
    "one-experiment": partial(_ratio_path, 0.0),
    "one-sided": _logistic_path,
}
