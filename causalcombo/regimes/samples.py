"""The separately observed samples, and the walk over their rows in blocks.

Every quantity of the estimator is a sum over rows of ``mass * value``. With the masses defined
here, a sum over the outcome samples is the paper's average over its ``u`` data set, and a sum
over the treatment samples is the average over its ``t`` data set (section 4.1).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from causalcombo.engine.linalg import Array

N_FOLDS = 5
# Enough rows to hide the cost of a numpy call, and few enough for their features to stay in cache.
BLOCK_ROWS = 1024


@dataclass(frozen=True, eq=False)
class Sample:
    """One sample: outcomes (`y`), treatments (`d`), both, or neither for the target population."""

    label: str
    sign: int  # +1 in regime 1, -1 in regime 0, 0 for the target
    x: Array  # design matrix, intercept first
    weights: Array  # on any scale
    folds: tuple[Array, ...] = ()  # the rows of each cross-validation fold
    y: Array | None = None
    d: Array | None = None
    share: float | None = None  # given when the sample holds treated people only
    share_n: int | None = None
    clusters: Array | None = None
    ratio: Array | None = None  # density of the target over that of the sample's population
    # Filled in once the nuisance functions are fitted.
    u: Array | None = None  # the paper's U, less its regression on the covariates
    t: Array | None = None  # the paper's T, likewise when there is a target
    psd: Array | None = None

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def total(self) -> float:
        """Sum of the sampling weights."""
        return float(self.weights.sum())

    @property
    def scale(self) -> float:
        """Half the share of its regime that the sample stands for."""
        return 0.5 * (1.0 if self.share is None else self.share)

    @property
    def share_variance(self) -> float:
        """Sampling variance of `share`; zero when it is taken as known."""
        if self.share is None or self.share_n is None:
            return 0.0
        return self.share * (1 - self.share) / self.share_n

    @property
    def effective_size(self) -> float:
        """Kish's effective number of rows, under the sampling weights and any density ratio."""
        weights = self.weights if self.ratio is None else self.weights * self.ratio
        return float(weights.sum() ** 2 / (weights @ weights))

    def blocks(self) -> Iterator[Block]:
        """Yield all rows, each block within one fold."""
        for fold, rows in enumerate(self.folds):
            for start in range(0, len(rows), BLOCK_ROWS):
                yield Block(self, rows[start : start + BLOCK_ROWS], fold)


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of one sample. A variable that the sample lacks reads as zero."""

    sample: Sample
    rows: Array
    fold: int = -1

    def _take(self, values: Array | None) -> Array:
        return np.zeros(len(self.rows)) if values is None else values[self.rows]

    @cached_property
    def x(self) -> Array:
        """Rows of the design matrix."""
        return self.sample.x[self.rows]

    @cached_property
    def weights(self) -> Array:
        """Sampling weights that sum to one over the sample."""
        return self.sample.weights[self.rows] / self.sample.total

    @cached_property
    def mass(self) -> Array:
        """The paper's ``r / n``."""
        mass = self.sample.scale * self.weights
        return mass if self.sample.ratio is None else mass * self.sample.ratio[self.rows]

    @property
    def population(self) -> float:
        """One in the outcome samples, which stand for the whole population, and else zero."""
        return float(self.sample.y is not None)

    @property
    def y(self) -> Array:
        """Outcomes."""
        return self._take(self.sample.y)

    @property
    def d(self) -> Array:
        """Treatments."""
        return self._take(self.sample.d)

    @property
    def signed_y(self) -> Array:
        """The paper's U."""
        return self.sample.sign * self.y

    @property
    def signed_d(self) -> Array:
        """The paper's T."""
        return self.sample.sign * self.d

    @property
    def u(self) -> Array:
        """Signed outcomes, less any regression adjustment."""
        return self._take(self.sample.u)

    @property
    def t(self) -> Array:
        """Signed treatments, less any regression adjustment."""
        return self._take(self.sample.t)

    @property
    def psd(self) -> Array:
        """Fitted propensity-score difference."""
        return self._take(self.sample.psd)


# Maps a block to one row of values for each of its rows.
Equations = Callable[[Block], Array]


@dataclass(frozen=True, eq=False)
class Study:
    """The samples of both regimes, and any sample of a target population."""

    samples: tuple[Sample, ...]
    target: Sample | None = None
    # Functions of the covariates on which the density ratios match the target.
    balanced: Callable[[Array], Array] | None = None

    @property
    def outcomes(self) -> tuple[Sample, ...]:
        """The two outcome samples, regime 1 first."""
        return tuple(sample for sample in self.samples if sample.y is not None)

    @property
    def everything(self) -> tuple[Sample, ...]:
        """All samples, the target last."""
        return self.samples if self.target is None else (*self.samples, self.target)

    @cached_property
    def n_clusters(self) -> int | None:
        """Number of clusters, whose codes are shared by all samples."""
        codes = [sample.clusters for sample in self.everything if sample.clusters is not None]
        return max(int(code.max()) for code in codes) + 1 if codes else None

    def population_of(self, sample: Sample) -> Sample:
        """Return the sample that shows the population from which `sample` was drawn."""
        if sample.share is None:
            return sample
        return next(other for other in self.outcomes if other.sign == sample.sign)

    def blocks(self) -> Iterator[Block]:
        """Yield the rows of both regimes."""
        for sample in self.samples:
            yield from sample.blocks()

    def mean(self, equations: Equations) -> Array:
        """Sum ``mass * equations`` over the rows of both regimes."""
        return np.asarray(sum(block.mass @ equations(block) for block in self.blocks()))

    def with_samples(self, samples: Iterable[Sample]) -> Study:
        """Return a copy that holds these samples of the two regimes."""
        return replace(self, samples=tuple(samples))


def per_row(sample: Sample, function: Callable[[Block], Array]) -> Array:
    """Evaluate `function` block by block, and return its values in the order of the rows."""
    values = np.empty(len(sample))
    for block in sample.blocks():
        values[block.rows] = function(block)
    return values


def gram(features: Array, weights: Array) -> Array:
    """Return the sum of ``weights * f f'`` over rows, for weights of either sign."""
    total = np.zeros((features.shape[1],) * 2)
    for sign in (1.0, -1.0):
        rows = sign * weights > 0
        count = np.count_nonzero(rows)
        if count:
            root = np.sqrt(np.where(rows, sign * weights, 0.0))[:, None]
            # A matrix times its own transpose takes half the work of a general product.
            scaled = features * root if 2 * count > len(rows) else features[rows] * root[rows]
            total += sign * (scaled.T @ scaled)
    return total
