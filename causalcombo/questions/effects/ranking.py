"""The effect in groups that other folds' curves rank, which needs no allowance for their bias."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.inference import Inference, anderson_rubin, ratio
from causalcombo.questions.effects.curves import Ranking
from causalcombo.questions.effects.signal import N_FOLDS, Rows, Signal, sides
from causalcombo.questions.effects.statistics import Statistic

N_GROUPS = 4


def cut_points(scores: Array, mass: Array, levels: Array, slack: float) -> tuple[Array, Array]:
    """Return the scores at these levels, and the share of rows tied at each that go above."""
    order = np.argsort(scores)
    total = np.r_[0, np.cumsum(mass[order])]
    scores, total = scores[order], total / total[-1]
    cuts = scores[np.searchsorted(total, levels + 1e-9) - 1]
    low = total[np.searchsorted(scores, cuts - slack)]
    high = total[np.searchsorted(scores, cuts + slack, side="right")]
    return cuts, (high - levels) / (high - low)


@dataclass(frozen=True, eq=False)
class Groups:
    """Equal parts of the population. By source, how much of each row lies `above` each cut."""

    above: dict[Hashable, Array]
    cuts: Array  # each fold's

    @classmethod
    def of(cls, signal: Signal, key: Callable[[Rows, int], Array], count: int) -> Groups:
        """Rank each fold's rows by ``key(rows, fold)``. Tied rows are shared out."""
        above: dict[Hashable, Array] = {}
        scored, population = [], []
        for rows in signal.blocks():
            assert rows.fold is not None
            if rows.source not in above:
                above[rows.source] = np.empty((len(rows.design), count - 1), np.float32)
            scores = key(rows, rows.fold)
            scored.append((rows.fold, rows.source, rows.index, scores))
            if rows.population and np.any(mass := rows.mass * rows.share):
                population.append((rows.fold, scores, mass))
        # Rows that tie in truth can differ by rounding, which must not pass for an order.
        slack = 1e-9 * max(np.abs(scores).max() for *_, scores in scored)
        cuts = []
        for fold in range(N_FOLDS):
            own = [(scores, mass) for k, scores, mass in population if k == fold]
            if signal.sampling.clusters or not own:
                # A fold of whole clusters may be unlike the population, whose parts are wanted.
                own = [(key(r, fold), r.mass * r.share) for r in signal.blocks() if r.population]
            scores, mass = np.hstack(own)
            cuts.append(cut_points(scores, mass, np.arange(1, count) / count, slack))
        for k, source, index, scores in scored:
            distance, tied = scores[:, None] - cuts[k][0], cuts[k][1]
            above[source][index] = np.where(np.abs(distance) <= slack, tied, distance > 0)
        return cls(above, np.array(cuts)[:, 0])

    def members(self, rows: Rows) -> Array:
        """Return each row's part in each group, from the lowest."""
        return -np.diff(self.above[rows.source][rows.index].astype(float), prepend=1.0, append=0.0)


def _departure(ranking: Ranking, rows: Rows, fold: int) -> Array:
    return ranking.of_fold(rows.x, fold)


def quarters(signal: Signal, ranking: Ranking) -> Groups:
    """Rank by the predicted effect."""
    return Groups.of(signal, partial(_departure, ranking), N_GROUPS)


def group_sides(signal: Signal, groups: Groups) -> Statistic:
    """Return the top and the bottom of each group's effect."""

    def terms(rows: Rows) -> Array:
        pair = sides(rows).T
        return np.vstack([pair * own for own in groups.members(rows).T]).T

    return Statistic.of_means(signal, terms)


def describe_groups(signal: Signal, ranking: Ranking, names: Sequence[str]) -> pd.DataFrame:
    """Return the predicted effects between which each group lies, and its mean of each column."""
    groups = quarters(signal, ranking)
    own = (r for r in signal.blocks() if r.population)
    sums = np.sum([(groups.members(r).T * (r.mass * r.share)) @ r.x for r in own], axis=0)
    cuts = signal.scale * (signal.effect + groups.cuts.mean(axis=0))
    values = np.c_[np.r_[-np.inf, cuts], np.r_[cuts, np.inf], sums[:, 1:] / sums[:, :1]]
    columns = ["predicted from", "predicted to", *(f"mean {name}" for name in names[1:])]
    return pd.DataFrame(values, pd.RangeIndex(1, N_GROUPS + 1, name="group"), columns)


def group_table(groups: Inference, scale: float, alpha: float) -> pd.DataFrame:
    """Return a row for each group. A quarter may have a weak gap, so limits are Fieller's."""
    rows = []
    for group in range(N_GROUPS):
        pair = groups.select([2 * group, 2 * group + 1])
        pieces, gap = anderson_rubin(pair, alpha, scale), pair.estimates[1]
        known = pair.estimates if gap else np.full(2, np.nan)
        effect = pair.transform(["effect"], *ratio(known, scale * np.eye(1, 2), np.eye(2)[1]))
        limits = pieces.lower.min(), pieces.upper.max()
        rows.append([*effect.estimates, *effect.se, *limits, N_GROUPS * gap])
    index = pd.RangeIndex(1, N_GROUPS + 1, name="group")
    return pd.DataFrame(rows, index, ["effect", "se", "lower", "upper", "flipped"])
