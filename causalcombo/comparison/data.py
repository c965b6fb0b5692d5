"""The rows that the pipeline fits, as checked arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from causalcombo.comparison.recipe import Recipe
from causalcombo.engine.linalg import Array, among
from causalcombo.inference import Rowwise
from causalcombo.nuisance.attrition import Attrition, Losses
from causalcombo.nuisance.blocks.weights import BlockWeights
from causalcombo.nuisance.censoring import FollowUp
from causalcombo.nuisance.learners import Columns
from causalcombo.nuisance.outcome.stack import Predictions
from causalcombo.nuisance.propensity.estimands import Arm
from causalcombo.nuisance.propensity.scheme import Groups


class Outcomes(NamedTuple):
    """The stack apart from its rows. It predicts for these `groups`, from some `columns` or all."""

    groups: Sequence[str]
    model: Callable[[Array], Predictions]
    columns: Array | None = None

    def at(self, x: Array) -> dict[str, Array]:
        """Other rows' outcome in each group, in its own units. `x` is coded as the fit's was."""
        found = self.model(x if self.columns is None else x[:, self.columns])
        return dict(zip(self.groups, found.stack, strict=True))


@dataclass(frozen=True)
class Data(Groups):
    """The rows to fit: each matrix has an intercept first and full rank.

    The outcome is ``origin + unit * y``, and `y` is 0 where it is not used. `scores` are a
    learner's or the user's own, and `predicted` has a learner's `y` by arm. A row's weight is that
    of its `people`. `losses` counts those who were dropped for lack of an outcome.
    """

    y: Array | None = None
    x_outcome: Array | None = None
    origin: float = 0.0
    unit: float = 1.0
    predicted: Mapping[str, Array] = field(default_factory=dict)
    attrition: Attrition | None = None
    losses: Losses | None = None
    #: The outcome as it was given: rounding can make a zero negative, or tip a tie.
    outcome: Array | None = None
    #: What the columns of each formula are, for learners.
    columns: Mapping[str, Columns] = field(default_factory=dict)
    #: Other predictions than `predicted`. The error allows for how far they would move the means.
    rival: Mapping[str, Array] = field(default_factory=dict)
    #: The independent units behind each arm's `predicted`, and whether trees had a part in it.
    units: Mapping[str, int] = field(default_factory=dict)
    trees: bool = False
    #: The models behind `predicted`, unless they are the user's own.
    stack: Outcomes | None = None
    #: For a time to an event. The outcome is then whether it was seen by the horizon.
    follow_up: FollowUp | None = None
    #: Their factors are part of the `weights`, so that all else is fitted within the blocks.
    blocks: BlockWeights | None = None

    def with_outcome(self, recipe: Recipe, y: Array, x: Array | None = None) -> Self:
        """The same rows with an outcome, which is NaN where it is not to be used.

        Its model has the terms `x`, by default those that it had, or else those of the weights.
        """
        seen = ~np.isnan(y)
        origin, unit = float(y[seen].mean()) * recipe.estimator.ignores_origin, float(y[seen].std())
        if recipe.family.loss is not None:
            origin, unit = 0.0, float(y[seen].mean()) if np.isinf(recipe.family.high) else 1.0
        x = next(terms for terms in (x, self.x_outcome, self.x) if terms is not None)
        return replace(
            self,
            y=np.where(seen, (y - origin) / (unit or 1.0), 0.0),
            x_outcome=x if recipe.estimator.regression else None,
            origin=origin,
            unit=unit or 1.0,
            outcome=y,
            predicted={},
            rival={},
        )

    @property
    def sampling_weights(self) -> Array:
        """The `weights` without the factors of any blocks."""
        return self.weights if self.blocks is None else self.weights / self.blocks.factors

    def with_blocks(self, found: Rowwise) -> Rowwise:
        """Add the effect of estimating any blocks' weights to values that took them as known."""
        if self.blocks is None:
            return found
        return Rowwise(found.values, partial(self.blocks.before, found.parts))

    def count(self, marked: Array) -> int:
        """The number of people in the marked rows."""
        return self.people.count(marked)

    @property
    def observed(self) -> Array | bool:
        """Marks the rows that were not lost to attrition."""
        return True if self.attrition is None else self.attrition.observed

    @property
    def keys(self) -> list[Array]:
        """The columns that tell rows apart, on whose order draws are laid."""
        keys = [key for key in (self.y, self.t, self.x[:, 1:], self.weights) if key is not None]
        keys += self.follow_up.keys if self.follow_up else []
        return keys + (
            [] if self.attrition is None else [self.attrition.observed, self.attrition.x]
        )

    def seen(self, arm: Arm) -> Array:
        """The arm's rows that have an outcome."""
        return np.asarray((self.t == arm.tilt.group) & self.observed)

    def reweights(self, arm: Arm, recipe: Recipe) -> bool:
        """False for an arm that is itself the target population, and so is its own plain mean."""
        return (
            arm.tilt != recipe.estimand.target or not self.seen(arm)[self.t == arm.tilt.group].all()
        )

    def reweighted(self, weights: Array, columns: Array) -> Self:
        rows = weights > 0
        return replace(
            super().reweighted(weights, columns),
            y=among(self.y, rows),
            x_outcome=among(self.x_outcome, rows),
            outcome=among(self.outcome, rows),
            predicted={name: values[rows] for name, values in self.predicted.items()},
            rival={name: values[rows] for name, values in self.rival.items()},
            attrition=self.attrition and self.attrition.take(rows),
            follow_up=self.follow_up and self.follow_up.take(rows),
            blocks=None,
        )
