"""What every method hands back: a fitted effect curve, and the means to assess it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.regimes.curve.features import Features
from causalcombo.regimes.influence import Linearised
from causalcombo.regimes.nuisance.search import Tuning
from causalcombo.regimes.pool import Pool


class Curve(Protocol):
    """The effect as a function of the covariates. It holds no sample, and it pickles."""

    @property
    def coef(self) -> Array:
        """The fitted coefficients."""

    def inputs(self, x: Array) -> Array:
        """Evaluate the basis functions, which the other methods take."""

    def effect(self, inputs: Array, coefs: Array) -> Array:
        """Return a column of effects for each row of `coefs`."""

    def gradient(self, inputs: Array) -> Array:
        """Return the effect's gradient in the coefficients."""

    def allowance(self, inputs: Array) -> Array:
        """Return the squared bias to allow for, on top of the sampling variance."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """The curve ``features(x) @ basis @ coef``."""

    features: Features
    basis: Array
    coef: Array

    def inputs(self, x: Array) -> Array:
        return self.features(x) @ self.basis

    def effect(self, inputs: Array, coefs: Array) -> Array:
        return inputs @ coefs.T

    def gradient(self, inputs: Array) -> Array:
        return inputs

    def allowance(self, inputs: Array) -> Array:
        return np.zeros(len(inputs))


@dataclass(frozen=True, eq=False)
class CurveFit:
    """A curve whose coefficients err by `gain` times the error of `equations`, to first order."""

    curve: Curve
    psd: Callable[[Array], Array]
    equations: Linearised
    gain: Array
    # The coefficients on reweighted rows, with the tuning held fixed. For a curve that is linear
    # in them, only their spread is used, so they may be off by a constant.
    refit: Callable[[Pool], Array]
    tuning: Tuning = field(default_factory=list)
    # The equations' covariance without strata, if the fit has worked it out already.
    noise: Array | None = None
    warnings: tuple[str, ...] = ()
