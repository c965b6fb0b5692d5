"""Each row's weight, how unevenly a group's is spread, and the warning that few rows have it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from causalcombo.report import Table

if TYPE_CHECKING:
    pass
from causalcombo.comparison.data import Data
from causalcombo.comparison.fit import Fit
from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array
from causalcombo.estimators.nawt.advice import safer_call
from causalcombo.nuisance.propensity.estimands import Estimand

_FEWEST_EFFECTIVE_ROWS = 30
_HEAVIEST_PERCENT = 10
_COLLAPSED = 5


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


def concentration(estimand: Estimand, data: Data, weights: Array) -> dict[str, Concentration]:
    """How unevenly each group's weight is spread."""
    groups = {}
    for arm in estimand.arms:
        rows = data.seen(arm)
        share, people = weights[rows], data.people.take(rows)
        share = share / share.sum()
        single = np.repeat(people.per_person(share), np.minimum(people.each(len(share)), 5))
        top = 100 * np.partition(single, max(len(single) - 5, 0))[-5:]
        sizes = people.behind(share), people.effective(share)
        groups[arm.name] = Concentration(*sizes, top.max(), top.sum())
    return groups


def few_rows(fit: Fit, groups: Mapping[str, Concentration]) -> Iterator[str]:
    """A sentence for each group in which the weights leave few rows to carry the estimate."""
    for group, (rows, ess, heaviest, _) in groups.items():
        if rows <= _COLLAPSED and fit.recipe.method.learned and fit.arms:
            # Balance hides so small a group from the other checks.
            yield (
                f"The {group} group has only {rows} rows, so the interval holds only if their "
                "errors are close to normal, which so few cannot show."
            )
        if ess >= rows / 2 or (ess >= _FEWEST_EFFECTIVE_ROWS and heaviest <= _HEAVIEST_PERCENT):
            continue
        start, verdict = "Few rows carry the estimate", "The interval may be unreliable."
        if ess < min(_COLLAPSED, rows / 10):
            start, verdict = "The weights have collapsed", "Do not use this estimate."
        advice = "Look at plot('overlap'), and narrow the population."
        if call := safer_call(fit.recipe, fit.data):
            advice = f"Use {call}, or look at plot('overlap') and narrow the population."
        yield (
            f"{start}: the {rows:,} {group} rows have an effective size of {ess:.1f}, and the "
            f"heaviest has {heaviest:.0f}% of their weight. {verdict} {advice}"
        )


def weights_table(groups: Mapping[str, Concentration]) -> Table:
    """A summary's table of how unevenly each group's weight is spread."""
    headings = ["rows", "effective rows", "heaviest row %", "heaviest five %"]
    frame = pd.DataFrame.from_dict(groups, "index", columns=headings)
    return Table(frame, title="Weights", digits=1)
