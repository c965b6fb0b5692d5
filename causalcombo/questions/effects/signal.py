"""What a design hands over so that its effect can be told apart by covariates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.inference import Index, Sampling, covariance

N_FOLDS = 5
# Blocks are cut for about this many kernels a row.
BLOCK_WIDTH = 128


@dataclass(frozen=True, eq=False)
class Rows:
    """A block of rows: those at `index` of a `design` matrix, with its intercept first.

    Attributes
    ----------
    mass
        A mean is the sum of ``mass * value`` over all blocks.
    top, bottom
        Each row's term of those two means, which is 0 if the row says nothing of one.
    gap
        A guess at ``E[bottom | x]`` from the other folds, never negative. It weights the
        equations, which hold however bad the guess is.
    population
        Whether the rows are among those that show the population's covariates.
    source
        Which design matrix it is, if the signal has several.
    share
        Among those, each row's weight in the population that the effect is about; 1 on average.
    sign
        -1 where the design lowers uptake, and `top` and `bottom` have been turned around.
    guess
        The effect that outcome models from the other folds predict, if there are any.
    origin
        The same rows, in the signal from which this one was made.
    """

    design: Array
    index: Index
    mass: Array
    top: Array
    bottom: Array
    gap: Array
    fold: int | None = None
    population: bool = True
    source: Hashable = None
    share: Array | float = 1.0
    sign: Array | float = 1.0
    guess: Array | None = None
    origin: Rows | None = None

    @cached_property
    def x(self) -> Array:
        """The covariates."""
        return self.design[self.index]

    def residual(self, effect: Array | float) -> Array:
        """What has mean zero at any covariates if `effect` is the true one."""
        return self.top - effect * self.bottom


#: Gives some values for each row of a block, shape (rows, values).
Terms: TypeAlias = Callable[[Rows], Array]


@dataclass(frozen=True, eq=False)
class Total:
    """Some means, with the `influence` and the `outside` errors that an `Estimate` would have."""

    value: Array
    influence: Callable[[Index], Array]
    outside: Array

    def noise(self, sampling: Sampling) -> Array:
        """Return the plain sandwich covariance."""
        own = covariance(self.influence, len(self.value), sampling)
        return np.asarray(own + self.outside.T @ self.outside)


def sides(rows: Rows) -> Array:
    """Return the terms whose means are the top and the bottom of the overall effect."""
    return np.array([rows.top, rows.bottom]).T


@dataclass(frozen=True, eq=False)
class Signal(ABC):
    """Rows in `N_FOLDS` folds, for which ``effect(x) = scale * E[top | x] / E[bottom | x]``.

    ``E[bottom | x]`` is the share of people at ``x`` whose treatment the design changes, so the
    ratio of the two plain means is the overall effect on those people. `top` is of order one.
    Whatever was regressed out of either was fitted without the row's own fold, and is held fixed.
    """

    sampling: Sampling
    scale: float

    if TYPE_CHECKING:

        @property
        def linked(self) -> bool:
            """Whether a row's `top` and `bottom` are of one person."""

        @property
        def instrumented(self) -> bool:
            """Whether `bottom` is a gap in uptake, and does not just count people."""

    @abstractmethod
    def blocks(self) -> Iterator[Rows]:
        """Yield all rows, each block within one fold and cut by `BLOCK_WIDTH`."""

    @abstractmethod
    def total(self, terms: Terms, known: Mapping[Hashable, Array] | None = None) -> Total:
        """Return the means of `terms`. Each source's part of them, if `known`, may spare a pass."""

    @abstractmethod
    def redrawn(self, counts: Array, rng: np.random.Generator | None) -> Signal:
        """Return the same with the weights times `counts`, or raise `EstimationError`.

        It redraws whatever errs from outside the rows only if it is handed a generator.
        """

    @abstractmethod
    def mass(self, rows: Rows) -> Array:
        """Return the masses here of a block of the signal from which this one was `redrawn`."""

    @abstractmethod
    def places(self, rows: Rows) -> Index:
        """Return where a block's rows stand among those of the sampling."""

    @abstractmethod
    def arms(self) -> list[Array]:
        """Return the same for the two sets of rows whose outcomes are compared."""

    @abstractmethod
    def keys(self) -> Sequence[Array]:
        """Return the columns that identify a row, on whose order draws are laid."""

    @property
    def origins(self) -> Index:
        """Where each row of the sampling stands among those of the fit's comparison."""
        return slice(None)

    @property
    def local(self) -> Signal:
        """A form with the same masses and ratio at each ``x``, if one suits a curve better."""
        return self

    @property
    def unshifted(self) -> Signal:
        """The same without anything that ties its mean to a fit's own effect."""
        return self

    @cached_property
    def overall(self) -> Total:
        """The means of `top` and `bottom`."""
        return self.total(sides)

    @property
    def effect(self) -> float:
        """The overall effect, in units of `scale`."""
        return float(self.overall.value[0] / self.overall.value[1])

    @cached_property
    def unstratified(self) -> Sampling:
        """The sampling as a fit's own choices see it, so that strata never move an estimate."""
        return replace(self.sampling, strata=None)

    def means(self, terms: Terms, draws: Sequence[Signal]) -> Array:
        """Return the means of `terms` under each of some `redrawn` signals, from one pass."""
        sums = (np.array([d.mass(rows) for d in draws]) @ terms(rows) for rows in self.blocks())
        return np.asarray(sum(sums))
