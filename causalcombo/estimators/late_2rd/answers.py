"""Answers that rest on moment conditions alone, and so need no allowance for a curve's bias.

They are the weak-gap set, the effects of ranked groups and the test of a constant effect. Each is
read off one sum over the rows, whose covariance the spine gives.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.estimators.late_2rd.curve.base import Expansion
from causalcombo.estimators.late_2rd.curve.features import Features
from causalcombo.estimators.late_2rd.curve.splines import Layout, Spline
from causalcombo.estimators.late_2rd.headline import Headline
from causalcombo.estimators.late_2rd.influence import Linearised, linearise
from causalcombo.estimators.late_2rd.samples import N_FOLDS, Block, Column, Pool, Sum, Variables
from causalcombo.inference import Inference, Test, anderson_rubin, hotelling_test, wald

N_GROUPS = 4
_KNOTS = 12
# With more measured covariates than this, their pairs would cost the test too much power.
_MOST_PAIRED = 5
# Bends and pairs are tested only if there are this many clusters or draws for each term.
_UNITS_PER_TERM = 4


@dataclass(frozen=True, eq=False)
class _Shapes:
    """What the test looks along: the columns, and bends and pairs of the covariates' ranks."""

    linear: Features
    splines: Sequence[Spline]

    def __call__(self, x: Array) -> Array:
        ranks = [spline.interpolate(x, 2 * spline.places - 1) for spline in self.splines]
        terms = [self.linear(x).T, *(v * v for v in ranks), *(v * v * v for v in ranks)]
        if len(ranks) <= _MOST_PAIRED:
            terms += [v * w for j, v in enumerate(ranks) for w in ranks[:j]]
        return np.vstack(terms).T


def _groups(pool: Pool, among: Sequence[str], ranking: Expansion) -> Callable[[Block], Array]:
    """Return each row's membership of the groups. Tied rows are shared out among them."""
    scores = pool.column(lambda b: ranking.inputs(b.x) @ ranking.coef[b.fold], among)
    population = pool.data.outcomes if pool.data.target is None else (pool.data.target,)
    # Rows that tie in truth can differ by rounding, which must not pass for an order.
    slack = 1e-9 * max(np.abs(own).max() for own in scores.values())
    above = np.arange(1, N_GROUPS) / N_GROUPS
    shares = {label: np.empty((len(own), len(above)), np.float32) for label, own in scores.items()}
    for fold in range(N_FOLDS):
        blocks = [pool.block(sample, pool.folds[sample.label][fold]) for sample in population]
        if pool.data.sampling.clusters or not any(len(block.weights) for block in blocks):
            # A fold of whole clusters may be unlike the population, whose quarters are wanted.
            blocks = list(pool.blocks([sample.label for sample in population]))
            own = np.concatenate([ranking.inputs(b.x) @ ranking.coef[fold] for b in blocks])
        else:
            own = np.concatenate([block[scores] for block in blocks])
        order = np.argsort(own)
        total = np.r_[0, np.cumsum(np.concatenate([block.weights for block in blocks])[order])]
        own, total = own[order], total / total[-1]
        cuts = own[np.searchsorted(total, above + 1e-9) - 1]
        low = total[np.searchsorted(own, cuts - slack)]
        high = total[np.searchsorted(own, cuts + slack, side="right")]
        tied = (high - above) / (high - low)
        for label, values in scores.items():
            rows = pool.folds[label][fold]
            distance = values[rows, None] - cuts
            shares[label][rows] = np.where(np.abs(distance) <= slack, tied, distance > 0)
    return lambda block: -np.diff(block[shares].astype(float), prepend=1.0, append=0.0)


@dataclass(frozen=True, eq=False)
class Sums:
    """``E[sU]`` and ``E[sT]``, for everyone and then for any groups; last the test's moments."""

    sums: Linearised
    n_groups: int


def collect(
    pool: Pool,
    adjusted: Variables,
    psd: Column,
    headline: Headline,
    linear: Features,
    layout: Layout,
    ranking: Expansion | None,
    units: float,
) -> Sums:
    """Set up the sums, for a covariance that will rest on so many independent `units`."""
    late, signed, labels = headline.effect, headline.changes_sign, adjusted.labels
    shapes = _Shapes(linear, list(layout.splines(_KNOTS).values()))
    if units < _UNITS_PER_TERM * (shapes(layout.rows[:1]).size - 1):
        shapes = _Shapes(linear, [])
    membership = None if ranking is None else _groups(pool, labels, ranking)

    def weight(block: Block) -> Array:
        return block[psd] if signed else np.maximum(block[psd], 0.0)

    def flipped(block: Block) -> Array:
        return shapes(block.x) * (weight(block) * adjusted.terms(block, t=1.0))[:, None]

    # About these means, the test's moments do not move with the error in the LATE.
    totals = pool.mean(Sum(flipped, adjusted.t))
    centre = totals[1:] / (totals[0] or 1.0)

    def terms(block: Block) -> Array:
        u, t = adjusted.terms(block, u=1.0), adjusted.terms(block, t=1.0)
        pair = np.array([u, t]) * (np.where(block[psd] < 0, -1.0, 1.0) if signed else 1.0)
        groups = [] if membership is None else [pair * own for own in membership(block).T]
        moments = (shapes(block.x)[:, 1:] - centre).T * (weight(block) * (u - late * t))
        return np.vstack([pair, *groups, moments]).T

    return Sums(linearise(pool, Sum(terms, labels)), N_GROUPS * (ranking is not None))


@dataclass(frozen=True, eq=False)
class Answers:
    """The `Sums` with their covariance, for an outcome that was divided by `scale`."""

    inference: Inference
    n_groups: int
    scale: float
    doubt: float  # the variance that any doubt of the sign adds to the first sum
    units: float

    def weak_gap_set(self, alpha: float) -> pd.DataFrame:
        """Return the pieces of the set of LATEs that are not rejected."""
        pair = self.inference.select([0, 1])
        doubted = replace(pair, cov=pair.cov + np.diag([self.doubt, 0.0]))
        return anderson_rubin(doubted, alpha, self.scale)

    def groups(self, alpha: float) -> pd.DataFrame:
        """Return a row for each group. A quarter may have a weak gap, so limits are Fieller's."""
        rows = []
        for group in range(1, self.n_groups + 1):
            pair = self.inference.select([2 * group, 2 * group + 1])
            (contrast, gap), pieces = pair.estimates, anderson_rubin(pair, alpha, self.scale)
            inverse = self.scale / gap if gap else np.nan
            slopes = inverse * np.array([[1.0, -contrast * inverse / self.scale]])
            effect = pair.transform(["effect"], np.array([contrast * inverse]), slopes)
            limits = pieces.lower.min(), pieces.upper.max()
            rows.append([*effect.estimates, *effect.se, *limits, 2 * N_GROUPS * gap])
        index = pd.RangeIndex(1, len(rows) + 1, name="group")
        return pd.DataFrame(rows, index, ["effect", "se", "lower", "upper", "flipped"])

    def heterogeneity(self) -> Test | None:
        """Test that the moments are zero, or return None if there are none."""
        moments = self.inference.select(slice(2 + 2 * self.n_groups, None))
        if not len(moments.names):
            return None
        if len(moments.names) >= self.units:
            raise EstimationError(
                f"The test of a constant effect has {len(moments.names)} terms, and the clusters "
                f"or bootstrap draws give only {self.units:.0f} degrees of freedom. Use fewer "
                "covariates, or more draws."
            )
        test = wald(replace(moments, df=np.inf), np.eye(len(moments.names)))
        return hotelling_test(test.statistic, test.df, self.units) if test.df else test
