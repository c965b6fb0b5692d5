"""Where some sample has nobody, so that the regimes cannot be compared."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array, independent_columns, row_blocks
from causalcombo.estimators.late_2rd.checks import NOT_BY_CHANCE
from causalcombo.estimators.late_2rd.data import Data, Sample
from causalcombo.inputs import Encoder
from causalcombo.inputs.arguments import mentions
from causalcombo.questions.effects.signal import BLOCK_WIDTH

# A sample has next to nobody where its density is below this share of the population's.
_THIN = 0.02
# A region counts if it has such a share of the population, and would hold so many of the sample's
# units were the two alike. A thin tail is often empty by chance, and the regressions reach over it.
_SIZES = ((0.05, 20), (0.02, 100))
_ROUNDING = 1e-5
_ROWS_TRIED = 1000
# A covariate is named if changing it matters at least this much, beside the one that matters most.
_NAMED = 0.25


@dataclass(frozen=True, eq=False)
class OffSpan:
    """Marks rows that break a linear relation which holds in all of a sample, as a level does."""

    centre: Array
    relations: Array

    def __call__(self, x: Array) -> Array:
        return np.asarray((np.abs((x - self.centre) @ self.relations) > _ROUNDING).any(axis=1))


@dataclass(frozen=True, eq=False)
class Beyond:
    """Marks rows whose `score` is above a `limit`."""

    score: Callable[[Array], Array]
    limit: float

    def __call__(self, x: Array) -> Array:
        return self.score(x) > self.limit


Region = Callable[[Array], Array]


def pooled_shares(data: Data) -> dict[str, float]:
    """Return each outcome sample's share of the people in both."""
    total = sum(sample.nobs for sample in data.outcomes)
    return {sample.label: sample.nobs / total for sample in data.outcomes}


def share_in(data: Data, region: Region) -> Array:
    """Return the share of the pooled outcome samples that a function marks, for each column."""
    shares = pooled_shares(data)
    parts = (
        shares[s.label] * s.weights[rows] @ region(s.x[rows]) / s.total
        for s in data.outcomes
        for rows in row_blocks(len(s), BLOCK_WIDTH)
    )
    return np.asarray(sum(parts))


def off_span(data: Data, sample: Sample, rows: Array | None, spread: Array) -> list[Region]:
    """Find what the marked `rows` of a sample lack altogether, unless they may do so by chance."""
    x = sample.x if rows is None else sample.x[rows]
    if (free := independent_columns(x)).all():
        return []
    centre = x.mean(axis=0)
    z = (x - centre) / spread
    free[0] = False
    bound = ~free & (np.arange(len(free)) > 0)
    relations = np.eye(len(free))[:, bound]
    relations[free] = -np.linalg.lstsq(z[:, free], z[:, bound], rcond=None)[0]
    relations /= spread[:, None]
    shares = share_in(data, lambda own: np.abs((own - centre) @ relations) > _ROUNDING)
    clear = shares * sample.count(rows) >= NOT_BY_CHANCE
    return [OffSpan(centre, relations[:, clear])] if clear.any() else []


def thin_tail(
    score: Callable[[Array], Array], held_out: Array, everyone: Array, own: Array, units: int
) -> list[Region]:
    """Find the high scores at which a sample of so many `units` has next to nobody.

    Rows have a `held_out` score, and a share of the population (`everyone`) and of the sample.
    """
    values, places = np.unique(-held_out.round(9), return_inverse=True)
    last = int(np.bincount(places, _THIN * everyone - own).cumsum().argmax())
    share, left = everyone[places <= last].sum(), own[places <= last].sum()
    if share < min(max(least, count / units) for least, count in _SIZES) or left >= _THIN * share:
        return []
    return [Beyond(score, -float(values[last : last + 2].mean()))]


@dataclass(frozen=True, eq=False)
class Overlap:
    """Marks the rows outside all `regions`, each of which has the label of the sample it lacks."""

    regions: Sequence[tuple[str, Region]] = ()

    def __call__(self, x: Array) -> Array:
        kept = np.ones(len(x), dtype=bool)
        for _, region in self.regions:
            for rows in row_blocks(len(x), BLOCK_WIDTH):
                kept[rows] &= ~region(x[rows])
        return kept

    def share(self, data: Data) -> float:
        """Return the share of the pooled outcome samples that is kept; none if a sample is not."""
        if not self.regions:
            return 1.0
        left = (s.count(self(s.x) & (True if s.seen is None else s.seen)) for s in data.populations)
        return float(share_in(data, self)) if min(left) > 1 else 0.0

    def covariates(self, data: Data, encoder: Encoder, others: Array) -> list[str]:
        """Name those that would take a row out of its region, if it had them from `others`."""
        x, moved = np.vstack([s.x[~self(s.x)] for s in data.outcomes]), {}
        x = x[:: -(-len(x) // _ROWS_TRIED)]
        others = np.resize(others, x.shape)
        for name in encoder.variables:
            changed = np.where([mentions(column, name) for column in encoder.names], others, x)
            moved[name] = sum((region(x) & ~region(changed)).sum() for _, region in self.regions)
        return [name for name, count in moved.items() if count >= _NAMED * max(moved.values())]
