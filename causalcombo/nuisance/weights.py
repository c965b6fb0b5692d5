"""The one shape of every fitted weight: propensity, assignment, blocks, attrition and the rest."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut
from causalcombo.errors import EstimationError
from causalcombo.inference import ByRow, by_row


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows that no model has seen, coded as the fitted ones were. `t` is each one's group.

    The rest are needed only by the weights of `blocks`, and by those of attrition: whether a row
    was `observed`, and `x_lost` if that model has other columns than `x`.
    """

    x: Array
    t: Array
    blocks: Array | None = None
    observed: Array | None = None
    x_lost: Array | None = None


#: Fitted weights apart from their rows. One is small, and pickles.
Rule = Callable[[NewRows], Array]


class Weights(ABC):
    """A factor on each row's sampling weight, from a model that was fitted to the rows.

    Each is a function of the sampling weights alone, if only by way of others, as `Chained` ones
    are. So weights multiply, as ``a * b``, and their parts in an influence value add up. In every
    array here the rows are the last axis.
    """

    @property
    @abstractmethod
    def factors(self) -> Array:
        """Each row's factor, which is 0 for a row that is not to be used."""

    @abstractmethod
    def refit(self, weights: Array) -> Array:
        """The factors under each row of `weights`, which take the place of the sampling weights.

        Where the model has no solution all factors are 0, so that every estimate fails there.
        """

    @abstractmethod
    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        """What fitting the model adds to the influence values of some estimates.

        `direct` has the estimates' derivatives in the logarithm of each row's factor. Both it and
        the answer are read a block of rows at a time, so that many estimates need little memory.
        With `held`, the values of a unit add up to what the other rows' factors do to the
        estimates when the model is fitted without that unit.
        """

    @property
    def at(self) -> Rule:
        """The factors as a function of new rows: ``weights.at(rows)``."""
        raise EstimationError("These weights are known only on the rows that they were fitted to.")

    def refit_after(self, weights: Array, first: Array) -> Array:
        """`refit`, for a caller that has the `first` factors, which `Chained` weights need."""
        return self.refit(weights)

    def before(self, parts: Callable[[HeldOut | None], ByRow], held: HeldOut | None) -> ByRow:
        """The `parts` of something that took these factors for part of the sampling weights."""
        plain = parts(None)
        own, passed = plain if held is None else parts(held), self.carry(plain, held)
        return lambda rows: own(rows) + passed(rows)

    def influence(self, direct: Array, held: HeldOut | None = None) -> Array:
        """`carry`, for values that are at hand."""
        return self.carry(by_row(direct), held)(slice(None))

    def __mul__(self, other: Weights) -> Weights:
        return Product(self, other)


class Known(Weights):
    """Factors that were not estimated, such as those that mark out a group."""

    def __init__(self, factors: Array, rule: Rule | None = None) -> None:
        self._factors, self._rule = factors, rule

    @property
    def at(self) -> Rule:
        return self._rule or super().at

    @property
    def factors(self) -> Array:
        return self._factors

    def refit(self, weights: Array) -> Array:
        return np.broadcast_to(self._factors, weights.shape)

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        return lambda rows: np.zeros_like(direct(rows))


class Chained(Weights):
    """The factors of a `second` model, fitted under the sampling weights times the `first` one's.

    They do not include the first's own factors: for both, multiply by it.
    """

    def __init__(self, first: Weights, second: Weights) -> None:
        self._first, self._second = first, second

    @property
    def factors(self) -> Array:
        return self._second.factors

    @property
    def at(self) -> Rule:
        return self._second.at

    def refit(self, weights: Array) -> Array:
        return self.refit_after(weights, self._first.refit(weights))

    def refit_after(self, weights: Array, first: Array) -> Array:
        return self._second.refit(weights * first) * first.any(axis=-1, keepdims=True)

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        return self._first.before(partial(self._second.carry, direct), held)


class Product(Weights):
    """One or more weights together."""

    def __init__(self, *parts: Weights) -> None:
        self._parts = parts

    @cached_property
    def factors(self) -> Array:
        return reduce(np.multiply, (part.factors for part in self._parts))

    @property
    def at(self) -> Rule:
        return partial(_product, [part.at for part in self._parts])

    def refit(self, weights: Array) -> Array:
        return reduce(np.multiply, (part.refit(weights) for part in self._parts))

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        parts = [part.carry(direct, held) for part in self._parts]
        return lambda rows: reduce(np.add, (part(rows) for part in parts))


def _product(rules: Sequence[Rule], rows: NewRows) -> Array:
    return reduce(np.multiply, (rule(rows) for rule in rules))
