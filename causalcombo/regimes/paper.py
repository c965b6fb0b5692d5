"""The paper's four estimators of the effect curve: DWLS, IWLS, SEP and DLS.

Each is a function from a study and a fitted PSD to a learner, which `search` tunes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from causalcombo.errors import EstimationError
from causalcombo.regimes.curves import Curve, CurveFit, Expansion
from causalcombo.regimes.features import Features
from causalcombo.regimes.nuisance import CONTRAST, Library, fold_moments
from causalcombo.regimes.psd import PsdFit, PsdLearner
from causalcombo.regimes.samples import N_FOLDS, Array, Block, Equations, Study, gram, per_row
from causalcombo.regimes.search import (
    Grid,
    Path,
    fold_solutions,
    quadratic_loss,
    ridge_inverse,
    search,
)

# A PSD nearer to zero than this cannot be divided by.
_ZERO_PSD = 1e-8


@dataclass(frozen=True)
class Solution:
    """A method's fit at one bandwidth and penalty."""

    curve: Curve
    equations: Equations
    gain: Array
    warnings: tuple[str, ...] = ()


Learner = Callable[[Library, Features], Path[Solution]]
Method = Callable[[Study, PsdFit, float], Learner]


def _trimmed(psd: Array, trim: float) -> Array:
    return np.where(psd < 0, -1.0, 1.0) * np.maximum(np.abs(psd), trim)


def _fitted_psd(study: Study, psd: PsdFit, trim: float) -> dict[str, Array]:
    return {s.label: _trimmed(per_row(s, lambda block: psd(block.x)), trim) for s in study.samples}


def _require_nonzero(fitted: dict[str, Array]) -> dict[str, Array]:
    if count := sum(int((np.abs(values) < _ZERO_PSD).sum()) for values in fitted.values()):
        raise EstimationError(
            f"The fitted propensity-score difference is zero on {count:,} rows, and this method "
            "divides by it. Pass trim= (the paper uses 0.15), or use the default method."
        )
    return fitted


def _expansion(features: Features, coef: Array) -> Expansion:
    return Expansion(features, np.eye(features.size)[:, features.own], coef)


def _weighted_path(
    weights: dict[str, Array], library: Library, features: Features
) -> Path[Solution]:
    """Minimise ``E_t[T w f^2] - 2 E_u[U w f]``, the paper's equation 8."""

    def sums(block: Block) -> tuple[Array, Array]:
        phi = features(block.x)[:, features.own]
        mass = block.mass * weights[block.sample.label][block.rows]
        return gram(phi, mass * block.signed_d), (mass * block.signed_y) @ phi

    second, first = fold_moments(library.study, sums)

    def losses(penalties: Array) -> Array:
        coefs, safe = fold_solutions(second.train, first.train, penalties)
        return np.where(safe, quadratic_loss(coefs, second.held, first.held), np.inf)

    def fit(penalty: float) -> Solution:
        gain = ridge_inverse(second.train[-1], penalty)
        coef = gain @ first.train[-1]

        def equations(block: Block) -> Array:
            phi = features(block.x)[:, features.own]
            residual = block.signed_y - block.signed_d * (phi @ coef)
            return phi * (weights[block.sample.label][block.rows] * residual)[:, None]

        lowest = np.linalg.eigvalsh(second.train[-1])[0]
        saddle = (
            f"At penalty {penalty:g} the objective has a saddle and no minimum, so the curve may "
            f"be wild. Use a penalty above {-2 * lowest:.2g}."
        )
        warnings = (saddle,) if lowest + penalty < 0 else ()
        return Solution(_expansion(features, coef), equations, gain, warnings)

    return Path(losses, fit)


def dwls(study: Study, psd: PsdFit, trim: float) -> Learner:
    """Directly weighted least squares (section 5): the weight is the PSD."""
    return partial(_weighted_path, _fitted_psd(study, psd, trim))


def iwls(study: Study, psd: PsdFit, trim: float) -> Learner:
    """Inverse weighted least squares (equation 9): the weight is one over the PSD."""
    fitted = _require_nonzero(_fitted_psd(study, psd, trim))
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

    def allowance(self, inputs: Array) -> Array:
        return np.zeros(len(inputs))


def sep(study: Study, psd: PsdFit, trim: float) -> Learner:
    """Separate estimation (section 4.1): a kernel ridge regression of U, over the PSD."""
    if trim < _ZERO_PSD:
        _require_nonzero(_fitted_psd(study, psd, trim))

    def learner(library: Library, features: Features) -> Path[Solution]:
        moments, own = library(features), features.own
        second, first = moments.gram.train[:, own, own], moments.cross.train[:, own, CONTRAST]

        def losses(penalties: Array) -> Array:
            coefs, safe = fold_solutions(second, first, penalties)
            held = moments.gram.held[:, own, own], moments.cross.held[:, own, CONTRAST]
            return np.where(safe, quadratic_loss(coefs, *held), np.inf)

        def fit(penalty: float) -> Solution:
            inverse = ridge_inverse(second[-1], penalty)
            coef = inverse @ first[-1]

            def equations(block: Block) -> Array:
                phi = features(block.x)[:, own]
                residual = block.signed_y - block.population * (phi @ coef)
                return np.hstack([phi * residual[:, None], psd.equations(block)])

            zeros = np.zeros((len(inverse), len(psd.gain)))
            gain = np.block([[inverse, zeros], [zeros.T, psd.gain]])
            return Solution(Quotient(_expansion(features, coef), psd, trim), equations, gain)

        return Path(losses, fit)

    return learner


def _minimax_path(library: Library, features: Features) -> Path[Solution]:
    moments, own = library(features), features.own
    c, b = moments.gram.train[:, own, own], moments.cross.train[:, own, CONTRAST]

    def sums(block: Block) -> tuple[Array]:
        return (gram(features(block.x)[:, own], block.mass * block.signed_d),)

    treated = [sample for sample in library.study.samples if sample.d is not None]
    (a,) = fold_moments(library.study.with_samples(treated), sums)

    def losses(penalties: Array) -> Array:
        # In the eigenvectors of C the inner maximisation is a division.
        values, rotation = np.linalg.eigh(c[:N_FOLDS])
        a_rotated = rotation.transpose(0, 2, 1) @ a.train[:N_FOLDS]
        b_rotated = rotation.transpose(0, 2, 1) @ b[:N_FOLDS, :, None]
        c_held, b_held = moments.gram.held[:, own, own], moments.cross.held[:, own, CONTRAST, None]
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
            residual = block.signed_y - block.signed_d * f + block.population * g
            return np.hstack([phi * residual[:, None], phi * (block.signed_d * g)[:, None]])

        return Solution(_expansion(features, alpha), equations, np.hstack([through, -outer]))

    return Path(losses, fit)


def dls(study: Study, psd: PsdFit, trim: float) -> Learner:
    """Direct least squares (section 4.2): a minimax problem that makes no use of the PSD."""
    return _minimax_path


def fit_paper(
    method: Method, library: Library, learn_psd: PsdLearner, grids: dict[str, Grid], trim: float
) -> CurveFit:
    """Tune the PSD, and then the method given that PSD."""
    psd = search("psd", library, grids["psd"], learn_psd)
    effect = search("effect", library, grids["effect"], method(library.study, psd.fit, trim))
    tuned = (psd.features, psd.penalty), (effect.features, effect.penalty)
    return CurveFit(
        effect.fit.curve,
        psd.fit,
        effect.fit.equations,
        effect.fit.gain,
        partial(_refit, method, learn_psd, trim, *tuned),
        psd.tuning + effect.tuning,
        warnings=effect.fit.warnings,
    )


def _refit(
    method: Method,
    learn_psd: PsdLearner,
    trim: float,
    psd_tuning: tuple[Features, float],
    effect_tuning: tuple[Features, float],
    study: Study,
) -> Array:
    library = Library(study)
    psd = learn_psd(library, psd_tuning[0]).fit(psd_tuning[1])
    return method(study, psd, trim)(library, effect_tuning[0]).fit(effect_tuning[1]).curve.coef
