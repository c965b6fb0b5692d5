"""An estimand's propensity models, fitted, and the weights that they give."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from causalcombo.engine.index import fit_index_batch, logistic
from causalcombo.engine.linalg import Array, Gram, independent_columns
from causalcombo.engine.regression import HeldOut
from causalcombo.engine.reuse import reused, when_done
from causalcombo.errors import EstimationError
from causalcombo.inference import ByRow, Equation, Rowwise, System
from causalcombo.nuisance.propensity.alpha import PAPER, Choice, Chooser
from causalcombo.nuisance.propensity.estimands import Tilt
from causalcombo.nuisance.propensity.model import Model, coordinates, fit_model
from causalcombo.nuisance.propensity.nearby import Nearby
from causalcombo.nuisance.propensity.overlap import CERTAIN, NoOverlap, Overlap, log_odds
from causalcombo.nuisance.propensity.scheme import Groups, Scheme
from causalcombo.nuisance.propensity.terms import LogOdds
from causalcombo.nuisance.weights import Known, NewRows, Rule, Weights

_OWN, _FIRST = "propensity", "first step"


@dataclass(frozen=True, eq=False)
class Propensity:
    """The solution on one data set. `choices` is empty unless alpha was chosen from the data."""

    scheme: Scheme
    groups: Groups
    overlap: Overlap
    models: Mapping[str, Model]
    choices: Mapping[str, Choice]

    @classmethod
    def fit(
        cls,
        scheme: Scheme,
        groups: Groups,
        original: Propensity | None = None,
        overlap: Overlap | None = None,
    ) -> Propensity:
        """Fit carefully. A resample of the `original` starts from its alphas, and never climbs."""
        make = partial(cls._fit, scheme, groups.bare(), original, overlap)
        return make() if original or overlap else reused("propensity", make, groups.inputs(scheme))

    @classmethod
    def _fit(
        cls, scheme: Scheme, groups: Groups, original: Propensity | None, overlap: Overlap | None
    ) -> Propensity:
        overlap, models, choices = overlap or coordinates(scheme, groups), {}, {}
        for name in () if scheme.outside_scores else scheme.estimand.models:
            if not scheme.chooses_alpha:
                alpha = PAPER if scheme.alpha is None else scheme.alpha
                models[name] = fit_model(scheme, groups, overlap, name, alpha)
            elif original is None:
                models[name], choices[name] = Chooser(scheme, groups, overlap, name).choose()
            else:
                held = original.alphas[name], original.choices[name].ceiling
                models[name] = Chooser(scheme, groups, overlap, name).step_down(*held)
        return cls(scheme, groups, overlap, models, choices)

    @property
    def alphas(self) -> dict[str, float]:
        return {name: model.alpha for name, model in self.models.items()}

    @property
    def betas(self) -> dict[str, Array]:
        """Each model's coefficients, in the whitened coordinates of `overlap`."""
        return {name: model.beta for name, model in self.models.items()}

    @cached_property
    def indices(self) -> dict[str, Array]:
        """Every row's linear index in each model."""
        return self.indices_at(self.betas)

    @property
    def at(self) -> dict[str, LogOdds]:
        """Each model's index as a function of other rows' x. Outside scores have none."""
        starts = self.groups.start.at if self.groups.start else {}
        return {k: self.overlap.log_odds(beta, starts.get(k)) for k, beta in self.betas.items()}

    def shed(self) -> None:
        """Give up what takes most of the memory, and can be made again without fitting."""
        when_done(self._shed)

    def _shed(self) -> None:
        learned = self.groups.learned
        self.overlap.shed(self.groups.x, [] if learned is None else [learned.values])
        for name in ("systems", "_gram", "_nearby"):
            vars(self).pop(name, None)

    def indices_at(self, betas: Mapping[str, Array]) -> dict[str, Array]:
        """The same for other coefficients, which may be a batch."""
        if self.groups.scores is not None:
            return {"all": log_odds(self.groups.scores)}
        return {name: self._index(name, beta) for name, beta in betas.items()}

    def _index(self, name: str, beta: Array) -> Array:
        index = self.overlap.index(beta)
        index += self.groups.offset(name)
        return index

    def weights(self, *tilts: tuple[str, Tilt]) -> Weights:
        """The sum of some tilts, each under a model's scores; by default the arms' own."""
        tilts = tilts or tuple((arm.model, arm.tilt) for arm in self.scheme.estimand.arms)
        tilted = _Tilted(self, tilts)
        if tilted.models:
            return tilted
        return Known(tilted.factors, tilted.at if all(t.is_constant for _, t in tilts) else None)

    @cached_property
    def systems(self) -> dict[str, System]:
        """Each model's estimating equations, at the solution."""
        overlap, updated, systems = self.overlap, self.scheme.updated, {}
        for name, model in self.models.items():
            equations, first = {}, _OWN if model.gmm is None else _FIRST
            if model.gmm is None or not updated:
                score, slope = model.weighting.derivatives(
                    self._index(name, model.first), self.groups.t
                )
                penalty = None if overlap.ridge is None else (overlap.ridge, model.first)
                equations[first] = Equation(overlap.z, score, {first: slope}, penalty)
            if model.gmm is not None:
                equations |= model.gmm.equations(_OWN, first, model.beta, updated)
            systems[name] = System(equations, self.groups.weights)
        return systems

    def coefficients(self, name: str) -> Rowwise:
        """A model's coefficients on the original columns."""
        system, matrix = self.systems[name], self.overlap.whitening.to_original
        contrasts = np.zeros((len(matrix), system.size))
        contrasts[:, system.positions[_OWN]] = matrix
        return system.rowwise(matrix @ self.models[name].beta, contrasts)

    @cached_property
    def _gram(self) -> Gram:
        return Gram(self.overlap.z)

    @cached_property
    def _nearby(self) -> dict[str, Nearby]:
        return {
            name: Nearby(model.weighting, self.overlap, self.groups, model.beta, self.indices[name])
            for name, model in self.models.items()
        }

    def refit_together(self, weights: Array, names: Collection[str]) -> dict[str, Array]:
        """Some models' coefficients under each row of `weights`; NaN where `again` is needed."""
        overlap, found = self.overlap, {}
        fitting = weights if overlap.free.all() else weights * overlap.free
        for name in names:
            model = self.models[name]
            if self.scheme.method.gmm:
                found[name] = np.full((len(weights), len(model.beta)), np.nan)
                continue
            if self.scheme.method.learned:
                found[name] = self._nearby[name](weights)
                continue
            problem = model.weighting, self._gram, self.groups.t, fitting, model.beta
            found[name], sound = fit_index_batch(*problem, tolerance=1e-5, ridge=overlap.ridge)
            if (choice := self.choices.get(name)) and model.alpha > 0:
                sound &= choice.chooser.plain_risk(found[name], weights) <= choice.ceiling
            found[name][~sound] = np.nan
        return found

    def columns_left(self, weights: Array) -> Array:
        """The columns of x that a fit under `weights` can use."""
        if self.overlap.ridge is not None:
            return np.flatnonzero(self.overlap.columns)
        rows = weights > 0
        return np.flatnonzero(independent_columns(self.groups.x[rows], weights[rows]))

    def again(self, weights: Array, columns: Array) -> Propensity:
        """Fit from scratch, on the rows that have weight and their `columns_left`."""
        held = None if self.overlap.ridge is None else self.overlap.take(weights > 0)
        return self.fit(self.scheme, self.groups.reweighted(weights, columns), self, held)


def _tilt(tilts: Sequence[tuple[str, Tilt]], indices: Mapping[str, Array], t: Array) -> Array:
    scores = {name: logistic(index) for name, index in indices.items()}
    return reduce(np.add, (tilt.values(t, *scores.get(name, (t, t))) for name, tilt in tilts))


@dataclass(frozen=True, eq=False)
class _TiltedRule:
    """New rows that are like the separated ones are treated as those were."""

    tilts: Sequence[tuple[str, Tilt]]
    models: Mapping[str, LogOdds]
    dispensable: tuple[int, ...]

    def __call__(self, rows: NewRows) -> Array:
        indices = {name: model(rows.x) for name, model in self.models.items()}
        for name, index in indices.items():
            if (apart := np.isnan(index)).any():
                if (needed := apart & ~np.isin(rows.t, self.dispensable)).any():
                    raise NoOverlap(needed, 1.0 * ~self.models[name].columns)
                index[apart] = CERTAIN * (2 * rows.t[apart] - 1)
        return _tilt(self.tilts, indices, rows.t)


class _Tilted(Weights):
    """Powers of the scores and their complements, on the rows of a group or on all."""

    def __init__(self, propensity: Propensity, tilts: Sequence[tuple[str, Tilt]]) -> None:
        self._propensity, self._tilts, self._t = propensity, tilts, propensity.groups.t
        moving = {name for name, tilt in tilts if not tilt.is_constant}
        self.models = [name for name in propensity.models if name in moving]

    @property
    def at(self) -> Rule:
        models = {name: self._propensity.at[name] for name in self.models}
        return _TiltedRule(self._tilts, models, self._propensity.scheme.estimand.dispensable)

    @cached_property
    def factors(self) -> Array:
        needed = {name for name, tilt in self._tilts if not tilt.is_constant}
        return _tilt(
            self._tilts, {name: self._propensity.indices[name] for name in needed}, self._t
        )

    def refit(self, weights: Array) -> Array:
        propensity = self._propensity
        betas = propensity.refit_together(weights, self.models)
        factors = _tilt(self._tilts, propensity.indices_at(betas), self._t)
        for draw in np.flatnonzero(np.isnan(np.hstack(list(betas.values()))).any(axis=1)):
            own, factors[draw] = weights[draw], 0.0
            if np.ptp(t := self._t[own > 0]):
                with suppress(EstimationError):
                    again = propensity.again(own, propensity.columns_left(own))
                    factors[draw, own > 0] = _tilt(self._tilts, again.indices, t)
        return factors

    @cached_property
    def _log_slopes(self) -> dict[str, Array]:
        slopes = {name: np.zeros(len(self._t)) for name in self.models}
        for name, tilt in self._tilts:
            if not tilt.is_constant:
                own = tilt.log_slope(*logistic(self._propensity.indices[name]))
                slopes[name] += own if tilt.group is None else own * (self._t == tilt.group)
        return slopes

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        systems, slopes = self._propensity.systems, self._log_slopes
        parts = [systems[name].carry({_OWN: slopes[name]}, direct, held) for name in slopes]
        return lambda rows: reduce(np.add, (part(rows) for part in parts))
