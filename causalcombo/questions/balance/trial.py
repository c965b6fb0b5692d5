"""A trial's arms at baseline, compared as they were randomised."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.comparison.means import WeightedMean
from causalcombo.inference import (
    ErrorSpec,
    Inference,
    Pooled,
    Rowwise,
    Test,
    by_row,
    hotelling_test,
    infer,
    wald,
)
from causalcombo.inputs import right_side
from causalcombo.nuisance.blocks.weights import BlockWeights
from causalcombo.nuisance.weights import Known
from causalcombo.questions.balance.weightings import moments, read_covariates, variables


@dataclass(frozen=True, eq=False)
class Baseline:
    """For each of `keys`, `figures` as in a `Comparison`, and the arms' difference."""

    keys: list[tuple[str, str | None]]
    figures: list[dict[tuple[Any, str], float]]
    sizes: list[int]
    differences: Inference
    units: float

    @property
    def joint(self) -> Test | None:
        """The test that all differences are zero; None if there are too few clusters for it."""
        found = self.differences
        if isinstance(found, Pooled):
            return wald(found, np.eye(len(self.keys)))
        test = wald(replace(found, df=np.inf, linear=None), np.eye(len(self.keys)))
        return (
            hotelling_test(test.statistic, test.df, self.units)
            if 0 < test.df < self.units
            else None
        )

    @classmethod
    def pooled(cls, each: Sequence[Baseline]) -> Baseline:
        """Means over imputed data sets, and Rubin's rules."""
        rows = zip(*(one.figures for one in each), strict=True)
        figures = [{key: float(np.mean([r[key] for r in own])) for key in own[0]} for own in rows]
        return replace(
            each[0], figures=figures, differences=Pooled.of([e.differences for e in each])
        )


def baseline(trial: Comparison, terms: Any, data: Any) -> Baseline:
    """Each arm stands for its whole block. No fitted model of assignment or attrition enters."""
    trial.require("balance()")
    sampling, arms, rows = trial.sampling, trial.arms, trial.covariates.rows
    wanted = variables({"": trial}) if terms is None else [right_side(terms, "terms")]
    places = np.arange(rows.n_kept) if rows.members is None else rows.members
    places = places if sampling.order is None else places[sampling.order]
    read = (each for right in wanted for each in read_covariates(trial, right, data, rows))
    covariates = [replace(c, values=c.values[places], people=sampling.people) for c in read]
    design = arms.design if isinstance(arms.design, BlockWeights) else Known(np.ones(len(places)))
    values = np.array([each.values for each in covariates])
    known, size = ~np.isnan(values), len(values)
    centred = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
    figures: list[dict[tuple[Any, str], float]] = [{("", "dummy"): c.is_dummy} for c in covariates]
    means, members = [], [arms.assigned == arm for arm in (1, 0)]
    for j, own in enumerate(members):
        weights = sampling.weights * design.factors * own
        for row, each in zip(figures, covariates, strict=True):
            mean, variance = moments(each, weights)
            count = sampling.people.count((each.values == 1) & own)
            row |= {(j, "mean"): mean, (j, "sd"): np.sqrt(variance), (j, "n"): count}
        both = by_row(np.vstack([centred, known]))
        sums = WeightedMean(sampling.weights, design * Known(1.0 * own), both).rowwise()
        top, bottom = np.split(sums.values, 2)
        bottom = np.where(bottom > 0, bottom, np.inf)
        means.append(
            sums.transform(top / bottom, np.c_[np.diag(1 / bottom), np.diag(-top / bottom**2)])
        )
    matrix = np.kron([1, -1], np.eye(size))
    stacked = Rowwise.stack(means)
    names = [str(each.key) for each in covariates]
    estimate = stacked.transform(matrix @ stacked.values, matrix).estimate(names, len(places))
    found = infer(estimate, sampling, ErrorSpec("HC3"))
    # A covariate that blocks fix has no difference and no error, but for rounding.
    varies = found.se > 1e-9 * np.abs(centred).max(axis=1)
    found = replace(
        found, estimates=found.estimates * varies, cov=found.cov * np.outer(varies, varies)
    )
    sizes = [sampling.people.count(own) for own in members]
    return Baseline([each.key for each in covariates], figures, sizes, found, sampling.df)
