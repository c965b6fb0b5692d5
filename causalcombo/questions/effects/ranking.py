"""The effect in groups that other folds' curves rank, which needs no allowance for their bias."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.inference import Inference, anderson_rubin, ratio
from causalcombo.questions.effects.curves import Expansion
from causalcombo.questions.effects.signal import N_FOLDS, Rows, Signal, sides
from causalcombo.questions.effects.statistics import Statistic

N_GROUPS = 4


def _cuts(scores: Array, mass: Array, slack: float) -> tuple[Array, Array]:
    """Return the scores between the groups, and the share of rows tied at each that go above."""
    above, order = np.arange(1, N_GROUPS) / N_GROUPS, np.argsort(scores)
    total = np.r_[0, np.cumsum(mass[order])]
    scores, total = scores[order], total / total[-1]
    cuts = scores[np.searchsorted(total, above + 1e-9) - 1]
    low = total[np.searchsorted(scores, cuts - slack)]
    high = total[np.searchsorted(scores, cuts + slack, side="right")]
    return cuts, (high - above) / (high - low)


def _above_cuts(signal: Signal, ranking: Expansion) -> dict[Hashable, Array]:
    """Return, by source, how much of each row lies above each cut."""
    above: dict[Hashable, Array] = {}
    scored, population = [], []
    for rows in signal.blocks():
        if rows.source not in above:
            above[rows.source] = np.empty((len(rows.design), N_GROUPS - 1), np.float32)
        scores = ranking.inputs(rows.x) @ ranking.coef[rows.fold]
        scored.append((rows.fold, rows.source, rows.index, scores))
        if rows.population:
            population.append((rows.fold, scores, rows.mass))
    # Rows that tie in truth can differ by rounding, which must not pass for an order.
    slack = 1e-9 * max(np.abs(scores).max() for *_, scores in scored)
    cuts = {}
    for fold in range(N_FOLDS):
        own = [(scores, mass) for k, scores, mass in population if k == fold]
        if signal.sampling.clusters or not own:
            # A fold of whole clusters may be unlike the population, whose quarters are wanted.
            everyone = (rows for rows in signal.blocks() if rows.population)
            own = [(ranking.inputs(r.x) @ ranking.coef[fold], r.mass) for r in everyone]
        scores, mass = np.hstack(own)
        cuts[fold] = _cuts(scores, mass, slack)
    for k, source, index, scores in scored:
        assert k is not None
        distance, tied = scores[:, None] - cuts[k][0], cuts[k][1]
        above[source][index] = np.where(np.abs(distance) <= slack, tied, distance > 0)
    return above


def group_sides(signal: Signal, ranking: Expansion) -> Statistic:
    """Return the top and the bottom of each group's effect. Tied rows are shared out."""
    above = _above_cuts(signal, ranking)

    def terms(rows: Rows) -> Array:
        members = -np.diff(above[rows.source][rows.index].astype(float), prepend=1.0, append=0.0)
        pair = sides(rows).T
        return np.vstack([pair * own for own in members.T]).T

    return Statistic.of_means(signal, terms)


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
