"""``alpha="auto"``: the paper's alpha where its fit is sound, and otherwise the least risky.

With ``omega = p**2`` a fit ignores rows with a small score, treated ones included. When most
scores are small it can give those rows up, and the controls then stand for only part of the
treated. The risk measures that without looking at an outcome: it is the mean squared error that
the weights would have for an outcome made of a linear part, a smooth part and noise.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from causalcombo.engine.index import logistic
from causalcombo.engine.kernel import nystrom, target_whitening
from causalcombo.engine.linalg import MAX_CONDITION, Array, cross
from causalcombo.nuisance.propensity.model import Model, NoSolution, fit_model
from causalcombo.nuisance.propensity.overlap import Overlap
from causalcombo.nuisance.propensity.scheme import Groups, Scheme

ALPHAS = (0.0, 0.5, 1.0, 1.5, 2.0)
PAPER = ALPHAS[-1]
# The paper's alpha stays unless its risk is this many times the least.
_TOLERATED = 3.0
# The screen sees no kernel part, so it tolerates less.
_SCREEN = 2.5
# In a large sample any gap outweighs the noise. Below this, in standard deviations of the worst
# combination of covariates, it is no reason to leave the paper's fit.
_NEGLIGIBLE_GAP = 0.05
# A resample with this many times the sample's risk has broken down, though it has a solution.
# Repeated rows alone double the risk, and sound fits' resamples stay well below the rest.
_BROKEN_DRAW = 20.0
# Weights within this factor of each other spare a fit the check of its conditioning.
_UNEVEN = 1e3
# With so many rows the solutions lie on a smooth path, and each is sought from the last two.
_MANY_ROWS = 200_000


class Risk(NamedTuple):
    """The squared gaps to the target in means and in kernel features, and the weights' variance."""

    means: float
    shape: float
    variance: float


class Chooser:
    """Fits and compares the alphas of one of the estimand's models."""

    def __init__(self, scheme: Scheme, groups: Groups, overlap: Overlap, name: str) -> None:
        self.scheme, self.groups, self.overlap, self.name = scheme, groups, overlap, name
        self.whitening = target_whitening(overlap.z, self._target(groups.weights))
        self.width = max(overlap.z.shape[1] - 1, 1)
        self._dead_end = np.inf

    def choose(self) -> tuple[Model, Choice]:
        """The model to use, and why."""
        models = self._fits([PAPER])
        if models and (risk := self._screen(models[PAPER])) is not None:
            return models[PAPER], Choice(None, _BROKEN_DRAW * risk, self)
        models = self._fits(ALPHAS[:-1]) | models
        if not models:
            raise NoSolution(self.name, ALPHAS[0], in_gmm=self.scheme.method.gmm)
        parts = self._risks(models)
        risks = {alpha: sum(risk) for alpha, risk in parts.items()}
        least = min(risks, key=risks.__getitem__)
        alpha = PAPER if risks.get(PAPER, np.inf) <= _TOLERATED * risks[least] else least
        ceiling = _BROKEN_DRAW * (parts[alpha].means + parts[alpha].variance)
        return models[alpha], Choice(risks, ceiling, self)

    def step_down(self, alpha: float, ceiling: float) -> Model:
        """Fit a resample at `alpha`, or where that breaks down at the next alpha that does not."""
        for candidate in (a for a in ALPHAS[:0:-1] if a <= alpha):
            for model in self._fits([candidate]).values():
                if self.plain_risk(model.beta, self.groups.weights) <= ceiling:
                    return model
        return fit_model(self.scheme, self.groups, self.overlap, self.name, ALPHAS[0])

    def risks(self) -> dict[float, Risk]:
        """The risk of every alpha that has a solution."""
        return self._risks(self._fits(ALPHAS))

    def plain_risk(self, beta: Array, weights: Array) -> Array:
        """The risk without its kernel part, for one fit or a batch."""
        _, gap, variance = self._measure(beta, weights)
        return gap / self.width + variance

    def _fits(self, alphas: Iterable[float]) -> dict[float, Model]:
        models: dict[float, Model] = {}
        parts = self.scheme, self.groups, self.overlap, self.name
        for alpha in alphas:
            near, earlier = None, [models.get(alpha - step) for step in (0.5, 1.0)]
            if len(self.groups.t) >= _MANY_ROWS and earlier[0] and earlier[1]:
                near = 2 * earlier[0].first - earlier[1].first
            try:
                model = fit_model(*parts, alpha, near=near, dead_end=self._dead_end)
            except NoSolution as failure:
                self._dead_end = min(self._dead_end, failure.dead_end)
                continue
            if alpha == ALPHAS[0] or self._determined(model):
                models[alpha] = model
        return models

    def _determined(self, model: Model) -> bool:
        """False if a huge cell with a tiny score leaves the equations singular to rounding."""
        weights, overlap = self.groups.weights, self.overlap
        if weights.max() < _UNEVEN * weights.min() or overlap.ridge is not None:
            return True
        slope = model.weighting.derivatives(overlap.index(model.first), self.groups.t)[1]
        return bool(np.linalg.cond(cross(overlap.z, weights * slope, overlap.z)) <= MAX_CONDITION)

    def _target(self, weights: Array) -> Array:
        group = self.scheme.estimand.target.group
        target = weights if group is None else weights * (self.groups.t == group)
        return target / target.sum(axis=-1, keepdims=True)

    def _measure(self, beta: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Row shares less the target's, for each arm; the squared gap in means; the variance."""
        scores, target = logistic(self.overlap.index(beta)), self._target(weights)
        arms = [arm for arm in self.scheme.estimand.arms if arm.model == self.name]
        shares = np.array(
            [arm.tilt.values(self.groups.t, *scores) for arm in arms if not arm.tilt.is_constant]
        )
        shares *= weights
        shares /= shares.sum(axis=-1, keepdims=True)
        people = self.groups.people
        own, targets = (np.einsum("...i,...i", p, people.per_person(p)) for p in (shares, target))
        shares -= target
        gap = shares @ self.overlap.z @ self.whitening.rotation
        return shares, (gap**2).sum(axis=(0, -1)), (own + targets).sum(axis=0)

    def _screen(self, model: Model) -> float | None:
        """The plain risk, if it is little more than the noise of these weights or the logit's."""
        noise = self._measure(self.overlap.logit, self.groups.weights)[2]
        for beta in model.steps:
            _, gap, variance = self._measure(beta, self.groups.weights)
            bias = gap / self.width if gap > _NEGLIGIBLE_GAP**2 else 0.0
            if not variance + bias <= _SCREEN * min(variance, noise):
                return None
        return float(gap / self.width + variance)

    def _risks(self, models: Mapping[float, Model]) -> dict[float, Risk]:
        """GMM counts as the worse of its steps, as a broken first step ruins its variance."""
        z, weights = self.overlap.z, self.groups.weights
        steps = [(alpha, beta) for alpha, model in models.items() for beta in model.steps]
        if not steps:
            return {}
        shares, gaps, variances = zip(*(self._measure(b, weights) for _, b in steps), strict=True)
        features = nystrom(z, self._target(weights), self.whitening).totals(z, np.vstack(shares))
        shapes = (features**2).reshape(len(steps), -1).sum(axis=1)
        risks: dict[float, Risk] = {}
        for (alpha, _), gap, shape, variance in zip(steps, gaps, shapes, variances, strict=True):
            risk = Risk(float(gap) / self.width, float(shape), float(variance))
            risks[alpha] = max(risk, risks.get(alpha, risk), key=sum)
        return risks


@dataclass(frozen=True)
class Choice:
    """Why a model has its alpha, and the plain risk at which a resample must leave it.

    `risks` has each alpha with a solution. It is None when the paper's fit passed the screen,
    so that the others were never tried.
    """

    risks: Mapping[float, float] | None
    ceiling: float
    chooser: Chooser
