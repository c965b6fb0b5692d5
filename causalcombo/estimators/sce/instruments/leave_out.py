"""Instruments made one, and the slopes on that one, on plain arrays (Kolesar 2013).

With the matrices of `engine.units`, TSLS instruments the treatment by ``H d``. That holds each
unit's own error, which pulls it toward OLS. UJIVE takes ``G d``, with ``G = H - D M`` and the
block-diagonal ``D = H_gg / M_gg``, so that no unit's block of ``G`` is left.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from causalcombo.engine.absorb import Span
from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut
from causalcombo.engine.units import RIDGE, Units, by_unit, unit_products
from causalcombo.inference import ByRow, Rowwise, by_row

#: The units to leave out. Two kinds of cluster count each, less their intersection.
Ways: TypeAlias = Sequence[tuple[int, HeldOut]]


def _own_part(units: Units, values: Array) -> Array:
    return units.own(units.held_out(values))


def _transposed(units: Units, values: Array) -> Array:
    return units.held_out(units.own(values))


def _beyond_covariates(units: Units, values: Array) -> Array:
    return units.held_out(values, instruments=False)


def _totals(values: Array, held: HeldOut) -> Array:
    """The sum in each row's unit."""
    if held.clusters is None:
        return held.people.per_person(values)
    return np.bincount(held.clusters, values)[held.clusters]


@dataclass(frozen=True, eq=False)
class Instrument:
    """One instrument's `values`, and the `treatment`, both less their fits on the covariates.

    If it was `learned` by leaving out those units, its errors allow for the first stage's.
    """

    span: Span
    values: Array
    treatment: Array
    learned: Ways = ()

    @classmethod
    def leaving_out(cls, span: Span, treatment: Array, ways: Ways, nested: bool) -> Instrument:
        """UJIVE's. If the instruments are `nested` in clusters, those hold the first stage too."""
        values = span.fitted(treatment)
        # Where a unit alone sets a coefficient, this takes its whole part out of the fit.
        left = ((1 + RIDGE) * treatment - values)[None]
        for sign, held in ways:
            values = values - sign * by_unit(span, held, _own_part, left)[0]
        return cls(span, span.residuals(values), treatment, () if nested else ways)

    def left(self, values: Array) -> Array:
        """Any values in their own units, as the span has them, less their fit on the covariates."""
        return self.span.residuals(values * self.span.root)

    def _loading(self, loading: Array, regressor: Array, held: HeldOut | None) -> Array:
        """What turns residuals into parts of the error, or into the effects of leaving out."""
        if held is None:
            return loading
        (found,) = by_unit(self.span, held, _beyond_covariates, loading[None])
        return np.asarray(found / (1 + RIDGE - _totals(found * regressor, held)))

    def effects(self, left: Array) -> Rowwise:
        """The treatment's coefficients for some outcomes, as if the instrument were given."""
        loading = self.values / (self.values @ self.treatment)
        errors = left - np.outer(effects := left @ loading, self.treatment)
        return Rowwise(
            effects, lambda held: by_row(errors * self._loading(loading, self.treatment, held))
        )

    def slopes(self, left: Array) -> Rowwise:
        """The instrument's own coefficients. Two of them have an effect as their ratio."""
        span, loading = self.span, self.values / (size := self.values @ self.values)
        errors = left - np.outer(slopes := left @ loading, self.values)
        if not self.learned:
            return Rowwise(
                slopes, lambda held: by_row(errors * self._loading(loading, self.values, held))
            )
        # A row's treatment also moves the others' instrument. That matters if effects vary, or if
        # the instruments are many and weak.
        others, first = span.fitted(errors), (self.treatment - span.fitted(self.treatment))[None]
        for sign, way in self.learned:
            own = span.residuals(by_unit(span, way, _transposed, errors))
            others -= sign * ((1 + RIDGE) * own - span.fitted(own))

        def parts(held: HeldOut | None) -> ByRow:
            own = first if held is None else by_unit(span, held, lambda u, v: u.held_out(v), first)
            indirect, shares = own * others / size, span.root**2 / (span.root @ span.root)
            indirect -= np.outer(indirect.sum(axis=1), shares)
            return by_row(errors * self._loading(loading, self.values, held) + indirect)

        return Rowwise(slopes, parts)

    def counted_twice(self, outcome: Array) -> Array:
        """The part of the variance of the outcome's and the treatment's slopes that pairs make.

        A product of two units' errors enters the sandwich through each of them.
        """
        span, ((_, held),) = self.span, self.learned
        y, d = both = (pair := np.array([outcome, self.treatment])) - span.fitted(pair)
        yy, yd, dd = (unit_products(span, held, *two) for two in ((y, y), (y, d), (d, d)))
        shared = 2 * np.vdot(yd, dd)
        found = np.array([[np.vdot(yy, dd) + np.vdot(yd, yd.T), shared], [shared, 0.0]])
        found[1, 1] = 2 * np.vdot(dd, dd)
        # No unit is paired with itself.
        own = both * by_unit(span, held, lambda units, v: units.own(v), d[None])
        found -= 2 * np.array([_totals(each, held) for each in own]) @ own.T
        return np.asarray(found / (self.values @ self.values) ** 2)


def sharpening(cov: Array, twice: Array, n_instruments: int) -> Array:
    """The matrix that shrinks two slopes' errors, so that pairs of units count once in their `cov`.

    That is right in the limit of many instruments. With few, a sum over pairs is far from normal,
    and the surplus stays. At most half of the variance is surplus.
    """
    from scipy.linalg import eigh

    if not cov[0, 1] ** 2 < (1 - RIDGE) * cov[0, 0] * cov[1, 1]:
        return np.eye(2)
    shares, axes = eigh(twice, cov)
    left = 1 - (1 - n_instruments**-0.5) * shares.clip(0.0, 0.5)
    return np.asarray(cov @ (axes * np.sqrt(left)) @ axes.T)


def effective_f(span: Span, treatment: Array, ways: Ways, plain: bool) -> float:
    """Montiel Olea and Pflueger's: what the instruments explain, over what noise alone would.

    Unless it is `plain`, that is estimated without bias, from held-out residuals.
    """
    fitted = span.fitted(treatment)
    left, function = treatment - fitted, (lambda u, v: u.own(v)) if plain else _own_part
    noise = [sign * left @ by_unit(span, held, function, left[None])[0] for sign, held in ways]
    least = max(sum(noise), *noise)
    return float(fitted @ fitted / least) if least > 1e-20 * (fitted @ fitted) else np.inf


def hansen(
    span: Span, outcome: Array, treatment: Array, effect: float, ways: Ways, plain: bool
) -> float:
    """Hansen's J by two-step GMM, whose weights come from this first `effect`.

    Unless it is `plain`, those allow for how much of the errors the covariates have fitted.
    """
    errors, count, cov = outcome - effect * treatment, span.n_covariates, np.zeros(())
    for sign, held in ways:
        other = errors if plain else by_unit(span, held, _beyond_covariates, errors[None])[0]
        cov = cov + sign * unit_products(span, held, errors, other)
    cov = (cov + cov.T) / 2
    variances, axes = np.linalg.eigh(cov)
    if not variances[0] > RIDGE**2 * variances[-1]:
        return np.nan
    y, d = span.sums(np.array([outcome, treatment]))[:, count:] @ axes / np.sqrt(variances)
    return float(((y - d * (y @ d) / (d @ d)) ** 2).sum())
