"""Another population: weights that make the study's rows stand for a sample of it.

They become a part of the sampling weights, so every estimator and question follows the target
without knowing of it, and the spine allows for their having been fitted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from causalcombo.comparison.recipe import Recipe
from causalcombo.comparison.sides import Sides
from causalcombo.comparison.stand_ins import StandIns
from causalcombo.comparison.target_noise import TargetNoise
from causalcombo.engine.linalg import Array, cross
from causalcombo.engine.people import People
from causalcombo.engine.regression import HeldOut
from causalcombo.inference import (
    ByRow,
    ErrorSpec,
    Index,
    Sampling,
    among_rows,
    weighted_sums,
)
from causalcombo.nuisance.propensity.estimands import STAND_IN
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.propensity.scheme import METHODS
from causalcombo.nuisance.subset import Subset

# No outcome model mends what these weights leave, so they are shrunk little.
_PENALTY = 0.3
# Rows that the target lacks keep this much of the mean weight, so that no model loses a term.
_LEAST = 1e-6


@dataclass(frozen=True, eq=False)
class Target:
    """The weights that take a study to its target. The `propensity`'s rows are both, in that order.

    Attributes
    ----------
    hosts
        For each of the target's rows, the study's row in the same unit, or -1.
    noise
        What the other rows add to the error of the target's mean of the propensity's terms.
    x, names
        The covariates of both, with every level, for the reader.
    lacking, notes, dropped
        The fit's variables that the target does not have, what was said in reading it, and how
        many of its people had a missing value.
    """

    propensity: Propensity
    size: int
    hosts: Array
    noise: TargetNoise
    x: Array
    names: Sequence[str]
    lacking: Sequence[str] = ()
    notes: Sequence[str] = ()
    dropped: int = 0

    @classmethod
    def fit(
        cls,
        x: Array,
        study: Sampling,
        target: Sampling,
        hosts: Array,
        errors: ErrorSpec,
        described: tuple[Array, Sequence[str]],
    ) -> Target:
        """`x` has the study's rows and then the target's, with its intercept first."""
        n, parts = len(study), (study, target)
        weights = np.concatenate([own.weights / own.weights.sum() for own in parts])
        both = Sampling(weights, people=People.joined([p.people for p in parts], [n, len(target)]))
        # The ridge counts against the target's people alone, and the study's matter as much.
        sizes = [own.people.effective(own.weights) for own in parts]
        recipe = Recipe(
            STAND_IN, METHODS["kernel"], penalty=_PENALTY * (1 + sizes[1] / sizes[0]) / 2
        )
        aimed = np.arange(len(x)) >= n
        propensity = StandIns.weigh(recipe, x, aimed, ~aimed, both, errors).fit.propensity
        terms, own = propensity.overlap.z[n:], weights[n:] * (hosts < 0)
        return cls(propensity, n, hosts, TargetNoise.of(terms, own, target), *described)

    @cached_property
    def factors(self) -> Array:
        """Those of the study's rows, whose weighted mean is 1."""
        return np.maximum(self.propensity.weights().factors[: self.size], _LEAST)

    @property
    def people(self) -> People:
        """Those in the target's rows."""
        return self._both.take(slice(self.size, None))

    @property
    def _both(self) -> People:
        return self.propensity.groups.people

    def refit(self, counts: Array) -> Array:
        theirs = np.where(self.hosts < 0, 1.0, counts[:, self.hosts])
        weights = np.hstack([counts, theirs]) * self.propensity.groups.weights
        factors = self.propensity.weights().refit(weights)[:, : self.size]
        return np.asarray(np.maximum(factors, _LEAST) * factors.any(axis=1, keepdims=True))

    def carry(self, direct: ByRow, held: HeldOut | None) -> tuple[ByRow, Array]:
        """The target's rows add to their hosts, and those without one are an outside error."""
        n, hosts, groups = self.size, self.hosts, self.propensity.groups
        stacked = Subset(groups.t == 0).spread(direct)
        parts = self.propensity.weights().carry(stacked, held and self._with_target(held))
        places = np.arange(len(groups.t))
        own = among_rows(parts, places[:n])
        # A target row's part is its weight times a line in its terms, whose slopes are found here.
        terms, weights = self.propensity.overlap.z[n:], groups.weights[n:]
        moments = weighted_sums(among_rows(parts, places[n:]), terms)
        slopes = np.linalg.lstsq(cross(terms, weights, terms), moments.T, rcond=1e-12)[0]
        if not len(shared := np.flatnonzero(hosts >= 0)):
            return own, self.noise.outside(slopes)
        hosted = np.array([np.bincount(hosts[shared], each, n) for each in parts(n + shared)])

        def together(rows: Index) -> Array:
            return np.asarray(own(rows) + hosted[:, rows])

        return together, self.noise.outside(slopes)

    def _with_target(self, held: HeldOut) -> HeldOut:
        n, m = self.size, len(self.hosts)
        people = People.joined([held.people, self.people], [n, m])
        if held.clusters is None and (self.hosts.max() < 0 or not people.one_each):
            return HeldOut(None, people)
        codes = np.arange(n) if held.clusters is None else held.clusters
        theirs = np.where(
            self.hosts < 0, codes.max() + np.cumsum(self.hosts < 0), codes[self.hosts]
        )
        return HeldOut(np.r_[codes, theirs], people)

    def sides(self) -> Sides:
        """The target and the study, on the rows of `x`."""
        groups, factors = self.propensity.groups, np.r_[self.factors, np.ones(len(self.hosts))]
        names = ("target", "study"), ("Target", "Study")
        return Sides.of(groups.t, groups.weights, factors, STAND_IN.target, *names)


def target_of(sampling: Sampling) -> Target | None:
    """The target that a `sampling`'s weights lead to, if any."""
    return cast(Target | None, sampling.target)


def target_factors(sampling: Sampling) -> Array | float:
    """What it multiplies each of their rows' weights by."""
    if (target := sampling.target) is None:
        return 1.0
    return target.factors if sampling.order is None else target.factors[sampling.order]
