"""The paper's four estimators of the effect curve: DWLS, IWLS, SEP and DLS.

Each is a function from the samples and a fitted PSD to a learner, which `search` tunes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array, cross
from causalcombo.errors import EstimationError
from causalcombo.estimators.late_2rd.influence import linearise
from causalcombo.estimators.late_2rd.regressions.moments import (
    CONTRAST,
    Library,
    Moments,
    fold_moments,
    held_out_loss,
    ridge_path,
)
from causalcombo.estimators.late_2rd.regressions.psd import PsdFit, PsdLearner
from causalcombo.estimators.late_2rd.regressions.search import Grid, Path, ridge_inverse, search
from causalcombo.estimators.late_2rd.samples import Block, Column, Sum
from causalcombo.estimators.late_2rd.signal import Unlinked
from causalcombo.questions.effects.curves import Curve, CurveFit, Expansion
from causalcombo.questions.effects.features import Features
from causalcombo.questions.effects.signal import N_FOLDS, Signal
from causalcombo.questions.effects.statistics import one_by_one

# A PSD nearer to zero than this cannot be divided by.
_ZERO_PSD = 1e-8


@dataclass(frozen=True)
class Solution:
    """A method's fit at one bandwidth and penalty."""

    curve: Curve
    equations: Callable[[Block], Array]
    gain: Array
    warnings: tuple[str, ...] = ()


Learner = Callable[[Library, Features], Path[Solution]]
Method = Callable[[Library, PsdFit, float], Learner]


def _trimmed(psd: Array, trim: float) -> Array:
    return np.where(psd < 0, -1.0, 1.0) * np.maximum(np.abs(psd), trim)


def _fitted_psd(library: Library, psd: PsdFit, trim: float) -> Column:
    return library.samples.column(
        lambda block: _trimmed(psd(block.x), trim), library.observed.labels
    )


def _require_nonzero(fitted: Column) -> Column:
    if count := sum(int((np.abs(values) < _ZERO_PSD).sum()) for values in fitted.values()):
        raise EstimationError(
            f"The fitted propensity-score difference is zero on {count:,} rows, and this method "
            "divides by it. Pass trim= (the paper uses 0.15), or use the default method."
        )
    return fitted


def _expansion(features: Features, coef: Array) -> Expansion:
    return Expansion(features, np.eye(features.size)[:, features.own], coef)


def _least_squares_losses(second: Moments, first: Moments, penalties: Array) -> Array:
    path, safe = ridge_path(second.train, first.train, penalties)
    return np.where(safe, held_out_loss(path, second, first), np.inf)


def _own_moments(library: Library, features: Features) -> tuple[Moments, Moments]:
    """Return ``E_u[phi phi']`` and ``E_u[U phi]``."""
    moments, own = library(features), features.own
    second = moments.gram.map(lambda sums: sums[:, own, own])
    return second, moments.cross[CONTRAST].map(lambda sums: sums[:, own])


def _weighted_path(weights: Column, library: Library, features: Features) -> Path[Solution]:
    """Minimise ``E_t[T w f^2] - 2 E_u[U w f]``, the paper's equation 8."""
    observed = library.observed

    def sums(block: Block) -> dict[str, Array]:
        phi, mass = features(block.x)[:, features.own], block.mass * block[weights]
        own = {"u": (mass * block[observed.u]) @ phi} if block.has(observed.u) else {}
        if block.has(observed.t):
            own["t"] = cross(phi, mass * block[observed.t], phi)
        return own

    moments = fold_moments(library.samples, observed.labels, sums)
    second, first = moments["t"], moments["u"]

    def fit(penalty: float) -> Solution:
        gain = ridge_inverse(second.train[-1], penalty)
        coef = gain @ first.train[-1]

        def equations(block: Block) -> Array:
            phi = features(block.x)[:, features.own]
            residual = observed.terms(block, u=1.0, t=-(phi @ coef))
            return phi * (block[weights] * residual)[:, None]

        lowest = np.linalg.eigvalsh(second.train[-1])[0]
        saddle = (
            f"At penalty {penalty:g} the objective has a saddle and no minimum, so the curve may "
            f"be wild. Use a penalty above {-2 * lowest:.2g}."
        )
        warnings = (saddle,) if lowest + penalty < 0 else ()
        return Solution(_expansion(features, coef), equations, gain, warnings)

    return Path(partial(_least_squares_losses, second, first), fit)


def dwls(library: Library, psd: PsdFit, trim: float) -> Learner:
    """Directly weighted least squares (section 5): the weight is the PSD."""
    return partial(_weighted_path, _fitted_psd(library, psd, trim))


def iwls(library: Library, psd: PsdFit, trim: float) -> Learner:
    """Inverse weighted least squares (equation 9): the weight is one over the PSD."""
    fitted = _require_nonzero(_fitted_psd(library, psd, trim))
    return partial(_weighted_path, {label: 1 / values for label, values in fitted.items()})


@dataclass(frozen=True, eq=False)
class Quotient:
    """``E[U | x]`` over the trimmed PSD. Its coefficients are the numerator's, then the PSD's."""

    numerator: Expansion
    psd: PsdFit
    trim: float

    @property
    def coef(self) -> Array:
        return np.concatenate([self.numerator.coef, self.psd.coef])

    def inputs(self, x: Array) -> Array:
        return np.hstack([self.numerator.inputs(x), self.psd.kernels(x)])

    def _parts(self, inputs: Array, coefs: Array) -> tuple[Array, Array]:
        cut = len(self.numerator.coef)
        psd = _trimmed(self.psd.values(inputs[:, cut:], coefs[:, cut:]), self.trim)
        return inputs[:, :cut] @ coefs[:, :cut].T, np.where(np.abs(psd) < _ZERO_PSD, np.nan, psd)

    def effect(self, inputs: Array, coefs: Array) -> Array:
        contrast, psd = self._parts(inputs, coefs)
        return contrast / psd

    def gradient(self, inputs: Array) -> Array:
        cut = len(self.numerator.coef)
        contrast, psd = self._parts(inputs, self.coef[None])
        slope = -contrast / psd**2 * (np.abs(psd) > self.trim)
        return np.hstack([inputs[:, :cut] / psd, slope * self.psd.gradient(inputs[:, cut:])])


def sep(library: Library, psd: PsdFit, trim: float) -> Learner:
    """Separate estimation (section 4.1): a kernel ridge regression of U, over the PSD."""
    if trim < _ZERO_PSD:
        _require_nonzero(_fitted_psd(library, psd, trim))

    def learner(library: Library, features: Features) -> Path[Solution]:
        (second, first), own = _own_moments(library, features), features.own

        def fit(penalty: float) -> Solution:
            inverse = ridge_inverse(second.train[-1], penalty)
            coef = inverse @ first.train[-1]

            def equations(block: Block) -> Array:
                phi = features(block.x)[:, own]
                residual = library.observed.terms(block, u=1.0, everyone=-(phi @ coef))
                return np.hstack([phi * residual[:, None], psd.equations(block, library.observed)])

            zeros = np.zeros((len(inverse), len(psd.gain)))
            gain = np.block([[inverse, zeros], [zeros.T, psd.gain]])
            return Solution(Quotient(_expansion(features, coef), psd, trim), equations, gain)

        return Path(partial(_least_squares_losses, second, first), fit)

    return learner


def _minimax_path(library: Library, features: Features) -> Path[Solution]:
    (second, first), own, observed = _own_moments(library, features), features.own, library.observed
    c, b = second.train, first.train

    def sums(block: Block) -> dict[str, Array]:
        phi = features(block.x)[:, own]
        return {"t": cross(phi, block.mass * block[observed.t], phi)}

    a = fold_moments(library.samples, observed.t, sums)["t"]

    def losses(penalties: Array) -> Array:
        # In the eigenvectors of C the inner maximisation is a division.
        values, rotation = np.linalg.eigh(c[:N_FOLDS])
        a_rotated = rotation.transpose(0, 2, 1) @ a.train[:N_FOLDS]
        b_rotated = rotation.transpose(0, 2, 1) @ b[:N_FOLDS, :, None]
        c_held, b_held = second.held, first.held[..., None]
        criteria = np.full(len(penalties), np.inf)
        for j in np.flatnonzero(penalties > 1e-12 * values.max()):
            shifted = values[..., None] + penalties[j]
            left = (a_rotated / shifted).transpose(0, 2, 1)
            ridge = penalties[j] * np.eye(len(c[0]))
            alpha = np.linalg.solve(left @ a_rotated + ridge, left @ b_rotated)
            beta = rotation @ ((a_rotated @ alpha - b_rotated) / shifted)
            criteria[j] = (beta * (2 * a.held @ alpha - 2 * b_held - c_held @ beta)).sum()
        return criteria

    def fit(penalty: float) -> Solution:
        inner = ridge_inverse(c[-1], penalty)
        outer = ridge_inverse(a.train[-1] @ inner @ a.train[-1], penalty)
        through = outer @ a.train[-1] @ inner
        alpha = through @ b[-1]
        beta = inner @ (a.train[-1] @ alpha - b[-1])

        def equations(block: Block) -> Array:
            phi = features(block.x)[:, own]
            f, g = phi @ alpha, phi @ beta
            residuals = observed.terms(block, u=1.0, t=-f, everyone=g), observed.terms(block, t=g)
            return np.hstack([phi * residual[:, None] for residual in residuals])

        return Solution(_expansion(features, alpha), equations, np.hstack([through, -outer]))

    return Path(losses, fit)


def dls(library: Library, psd: PsdFit, trim: float) -> Learner:
    """Direct least squares (section 4.2): a minimax problem that makes no use of the PSD."""
    return _minimax_path


def fit_paper(
    method: Method, library: Library, learn_psd: PsdLearner, grids: dict[str, Grid], trim: float
) -> tuple[CurveFit, PsdFit]:
    """Tune the PSD, and then the method given that PSD."""
    psd = search("psd", library, grids["psd"], learn_psd)
    effect = search("effect", library, grids["effect"], method(library, psd.fit, trim))
    outcomes, observed = library.outcomes, library.observed
    tuned = psd.features, psd.penalty, effect.features, effect.penalty

    def refit(draw: Signal) -> Array:
        assert isinstance(draw, Unlinked)
        drawn = Library(draw.samples.unfolded, outcomes, observed)
        own_psd = psd.fit if method is dls else learn_psd(drawn, tuned[0]).fit(tuned[1])
        return method(drawn, own_psd, trim)(drawn, tuned[2]).fit(tuned[3]).curve.coef

    curve = CurveFit(
        effect.fit.curve,
        linearise(library.samples, Sum(effect.fit.equations, observed.labels)),
        effect.fit.gain,
        one_by_one(refit, len(effect.fit.curve.coef)),
        psd.tuning + effect.tuning,
        warnings=effect.fit.warnings,
    )
    return curve, psd.fit
