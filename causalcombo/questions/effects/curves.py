"""What every method hands back: a fitted effect curve, and the means to assess it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.questions.effects.signal import N_FOLDS, Total
from causalcombo.questions.effects.statistics import Refit

#: A row for each candidate of each search.
Tuning = list[dict[str, object]]
#: Each fold is ranked by the two that follow it. No two folds then rank each other, which would
#: correlate their errors wherever the ranking is mostly noise.
RANKED_BY = np.array([np.roll(np.isin(range(N_FOLDS), (1, 2)), k) for k in range(N_FOLDS)], float)


class Ranking(Protocol):
    """A curve for each fold, from those in `RANKED_BY`."""

    def of_fold(self, x: Array, fold: int) -> Array:
        """Return the effect less the overall one, in units of the signal's scale."""


class Curve(Protocol):
    """The effect as a function of the covariates. It holds no rows, and it pickles."""

    @property
    def coef(self) -> Array:
        """The fitted coefficients."""

    def inputs(self, x: Array) -> Array:
        """Evaluate the basis functions, which the other methods take."""

    def effect(self, inputs: Array, coefs: Array) -> Array:
        """Return a column of effects for each row of `coefs`."""

    def gradient(self, inputs: Array) -> Array:
        """Return the effect's gradient in the coefficients."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """The curve ``features(x) @ basis @ coef``, or without a basis ``features(x) @ coef``."""

    features: Callable[[Array], Array]
    basis: Array | None
    coef: Array

    def inputs(self, x: Array) -> Array:
        return self.features(x) if self.basis is None else self.features(x) @ self.basis

    def effect(self, inputs: Array, coefs: Array) -> Array:
        return inputs @ coefs.T

    def gradient(self, inputs: Array) -> Array:
        return inputs

    def of_fold(self, x: Array, fold: int) -> Array:
        """As a `Ranking`, it has a row of coefficients for each fold."""
        return np.asarray(self.inputs(x) @ self.coef[fold])


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """How the errors of a shrunken curve follow from those of the values that the spine sees."""

    band_gain: Array
    bias_cov: Array
    # The same curve with next to no shrinkage: too noisy at a point, but right for a mean.
    loose_coef: Array
    loose_gain: Array


@dataclass(frozen=True, eq=False)
class CurveFit:
    """A curve whose coefficients err by `gain` times the error of `equations`, to first order.

    With `shrinkage`, `gain` only takes the equations to the values that the spine sees.
    """

    curve: Curve
    equations: Total
    gain: Array
    # The coefficients on reweighted rows, with the tuning held fixed. For a curve that is linear
    # in them, only their spread is used, so they may be off by a constant.
    refit: Refit
    tuning: Tuning = field(default_factory=list)
    # The equations' covariance without strata, if the fit has worked it out already.
    noise: Array | None = None
    warnings: tuple[str, ...] = ()
    shrinkage: Shrinkage | None = None
    # The curves that rank each fold's rows: its coefficients have a row for each fold.
    ranking: Expansion | None = None
