"""The paper's estimators of the propensity-score difference (PSD), one for each design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from causalcombo.engine.index import logistic, softplus
from causalcombo.engine.linalg import Array, cross
from causalcombo.engine.optimize import maximise
from causalcombo.errors import EstimationError
from causalcombo.estimators.late_2rd.regressions.moments import (
    PSD,
    Library,
    Moments,
    fold_moments,
    ridge_path,
)
from causalcombo.estimators.late_2rd.regressions.search import Path, ridge_inverse
from causalcombo.estimators.late_2rd.samples import Block, Variables
from causalcombo.questions.effects.features import Features
from causalcombo.questions.effects.signal import N_FOLDS

_TINY = 1e-300
# The logistic fit passes over its kernels dozens of times, and keeps up to 64 MB of them.
_MOST_KEPT = 2**23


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

    def equations(self, block: Block, observed: Variables) -> Array:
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

    def equations(self, block: Block, observed: Variables) -> Array:
        kernels = self.kernels(block.x)
        upper, lower = (kernels @ half for half in np.split(self.coef, 2))
        residuals = (
            observed.terms(block, t=1.0, everyone=self.offset - upper),
            observed.terms(block, t=-1.0, everyone=0.5 - lower),
        )
        return np.hstack([kernels * residual[:, None] for residual in residuals])


def _ratio_path(offset: float, library: Library, features: Features) -> Path[PsdFit]:
    moments, own = library(features), features.own
    second = moments.gram.train[:, own, own]
    treated, everyone = moments.cross[PSD].train[:, own], moments.gram.train[:, own, 0]
    sides = np.array([treated + offset * everyone, 0.5 * everyone - treated])

    def losses(penalties: Array) -> Array:
        # The criterion is the squared error of the PSD as it is used: clipped and normalised.
        halves, safe = ridge_path(second, sides, penalties)
        coefs, total = np.concatenate(halves, axis=2), np.zeros(len(penalties))
        for block in library.samples.blocks(library.observed.labels):
            psd = _normalised(features(block.x)[:, own], coefs[block.fold], offset).T
            total += library.observed.terms(block, t=-2 * psd, everyone=psd**2) @ block.mass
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

    def equations(self, block: Block, observed: Variables) -> Array:
        kernels = self.kernels(block.x)
        p = logistic(kernels @ self.coef)[0]
        return kernels * observed.terms(block, t=2.0, everyone=-p)[:, None]


# The loss, its gradient and its Hessian at one point.
_Expansion = tuple[Moments, Moments, Moments]


def _steps(coef: Array, expansion: _Expansion, penalty: float) -> Array:
    """Return one Newton step of the penalised loss on each training set."""
    curvature = expansion[2].train + 2 * penalty * np.eye(len(coef))
    gradient = expansion[1].train + 2 * penalty * coef
    return -np.linalg.solve(curvature, gradient[..., None])[..., 0]


class _PositiveUnlabelled:
    """The logistic loss ``E[log(1 + exp(g))] - E[D g]`` with a ridge penalty.

    The first mean needs only unlabelled rows and the second only treated ones (du Plessis, Niu
    and Sugiyama's convex risk, the paper's reference 14).
    """

    def __init__(self, library: Library, features: Features) -> None:
        self.samples, self.features = library.samples, features
        self.labelled = library(features).cross[PSD].map(lambda own: 2 * own[:, features.own])
        #: For each penalty, the minimum, and the expansion at a point within rounding of it.
        self.solved: dict[float, tuple[Array, Array, _Expansion]] = {}
        self._kept: list[Array] = []

    def _kernels(self, position: int, block: Block) -> Array:
        if position < len(self._kept):
            return self._kept[position]
        kernels = self.features(block.x)[:, self.features.own]
        if position == len(self._kept) and sum(k.size for k in self._kept) < _MOST_KEPT:
            self._kept.append(kernels)
        return kernels

    def _expand(self, coef: Array) -> _Expansion:
        """Return the loss, its gradient and its Hessian, by fold."""
        positions = count()

        def sums(block: Block) -> dict[str, Array]:
            kernels = self._kernels(next(positions), block)
            index = kernels @ coef
            p, complement = logistic(index)
            return {
                "loss": block.mass @ softplus(index),
                "slope": (block.mass * p) @ kernels,
                "hessian": cross(kernels, block.mass * p * complement, kernels),
            }

        loss, slope, hessian = fold_moments(self.samples, self.samples.outcomes, sums).values()
        held, train = self.labelled.held, self.labelled.train
        loss = Moments(loss.held - held @ coef, loss.train - train @ coef)
        return loss, Moments(slope.held - held, slope.train - train), hessian

    def _solve(self, penalty: float) -> tuple[Array, Array, _Expansion] | None:
        """Minimise the loss. The solver's last point is as good for the expansion, and is free."""
        latest: list[tuple[Array, _Expansion]] = []

        def objective(coef: Array) -> tuple[float, Array, Array]:
            latest[:] = [(coef.copy(), self._expand(coef))]
            loss, slope, hessian = (part.train[-1] for part in latest[0][1])
            return -loss, -slope, -hessian

        if penalty not in self.solved:
            start = np.zeros(len(self.features.centres))
            if self.solved:
                # One step along the path of penalties spares the solver most of its passes.
                _, last, expansion = next(reversed(self.solved.values()))
                start = last + _steps(last, expansion, penalty)[-1]
            if (coef := maximise(objective, start, ridge=2 * penalty)) is None:
                return None
            self.solved[penalty] = coef, *latest[0]
        return self.solved[penalty]

    def losses(self, penalties: Array) -> Array:
        """Validate by one Newton step from the full fit, down the path until the loss rises."""
        losses = np.full(len(penalties), np.inf)
        for j in np.argsort(-penalties):
            if (solution := self._solve(penalties[j])) is None:
                break
            loss, slope, hessian = solution[2]
            steps = _steps(*solution[1:], penalties[j])[:N_FOLDS, :, None]
            change = steps * (slope.held[..., None] + hessian.held @ steps / 2)
            losses[j] = loss.held.sum() + change.sum()
            if losses[j] > losses.min() + 1e-4:
                break
        self._kept.clear()
        return losses

    def fit(self, penalty: float) -> PsdFit:
        if (solution := self._solve(penalty)) is None:
            raise EstimationError(
                f"The logistic model of uptake does not converge at penalty {penalty:g}. Use a "
                "larger penalty, or design='one-experiment' for a least-squares fit."
            )
        coef, hessian = solution[0], self._expand(solution[0])[2]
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
