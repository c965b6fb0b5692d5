"""How well the weights balance the groups, and how many rows they rest on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array
from causalcombo.weighting.estimands import Estimand

_FEWEST_EFFECTIVE_ROWS = 30
_HEAVIEST_PERCENT = 10


def row_weights(estimand: Estimand, t: Array, indices: Mapping[str, Array]) -> Array:
    """Each row's inverse probability weight, given each model's linear index."""
    weights = np.zeros(len(t))
    for arm in estimand.arms:
        weights += arm.tilt.values(t, *logistic(indices[arm.model]))
    # A propensity that stands for exactly 0 or 1 is stored a hair away from it.
    weights[weights < 1e-100] = 0.0
    return weights


class Concentration(NamedTuple):
    """A group's rows, Kish's effective size, and the weight in percent of its heaviest rows."""

    rows: int
    ess: float
    heaviest: float
    heaviest_five: float


def concentration(estimand: Estimand, t: Array, weights: Array) -> dict[str, Concentration]:
    """How unevenly each group's weight is spread."""
    groups = {}
    for arm in estimand.arms:
        share = weights[t == arm.tilt.group]
        share = share / share.sum()
        top = 100 * np.partition(share, max(len(share) - 5, 0))[-5:]
        groups[arm.name] = Concentration(len(share), 1 / (share @ share), top.max(), top.sum())
    return groups


def concentration_warnings(groups: Mapping[str, Concentration]) -> list[str]:
    """A sentence for each group in which the weights leave few rows to carry the estimate."""
    return [
        f"Few rows carry the estimate: the {rows:,} {group} rows have an effective size of "
        f"{ess:.1f}, and the heaviest has {heaviest:.0f}% of their weight. The interval may be "
        "unreliable. Look at plot('overlap'), and consider fewer terms or a narrower population."
        for group, (rows, ess, heaviest, _) in groups.items()
        if ess < rows / 2 and (ess < _FEWEST_EFFECTIVE_ROWS or heaviest > _HEAVIEST_PERCENT)
    ]


def _moments(x: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted means and variances; a column that is constant under the weights gets exactly 0."""
    share = weights / weights.sum()
    centred = x - x[np.argmax(share)]
    offset = share @ centred
    return x[np.argmax(share)] + offset, share @ (centred - offset) ** 2


def balance_table(
    estimand: Estimand, x: Array, names: list[str], t: Array, sampling: Array, weights: Array
) -> pd.DataFrame:
    """Means, standardised differences and variance ratios, before and after weighting."""
    if len(estimand.arms) == 2:
        labels = ("treated", "control")
        stages = {
            stage: (_moments(x, w * t), _moments(x, w * (1 - t)))
            for stage, w in (("before", sampling), ("after", sampling * weights))
        }
    else:
        labels, everyone = ("all", "observed"), _moments(x, sampling)
        stages = {
            "before": (everyone, _moments(x, sampling * (1 - t))),
            "after": (everyone, _moments(x, sampling * weights)),
        }
    # One yardstick serves both stages: the target group's spread before weighting.
    (_, first), (_, second) = stages["before"]
    pooled = (first + second) / 2
    variance = {1: first, 0: second, None: pooled if labels[0] == "treated" else first}[
        estimand.target.group
    ]
    spread = np.sqrt(np.where(variance > 0, variance, np.where(pooled > 0, pooled, 1.0)))
    columns = {}
    for stage, ((mean1, variance1), (mean0, variance0)) in stages.items():
        columns[f"{labels[0]}_{stage}"], columns[f"{labels[1]}_{stage}"] = mean1, mean0
        columns[f"smd_{stage}"] = (mean1 - mean0) / spread
        columns[f"var_ratio_{stage}"] = variance1 / np.where(variance0 > 0, variance0, np.nan)
    return pd.DataFrame(columns, index=names)
