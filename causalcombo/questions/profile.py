"""Who complies: each kind of person's mean covariates (Abadie 2003).

Treated controls are always-takers, and the untreated among the assigned are never-takers.
The compliers are everyone less those two, which is what Abadie's kappa weights compute.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from causalcombo.comparison import Arms, Comparison
from causalcombo.comparison.means import WeightedMean
from causalcombo.comparison.sides import moments
from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.errors import DataError, EstimationError, warn
from causalcombo.inference import ByRow, Inference, Rowwise, by_row, critical_value, ratio
from causalcombo.inputs.arguments import mentions, rows_text
from causalcombo.nuisance.weights import Known, Weights
from causalcombo.report.table import WITH_ERRORS

KINDS = ("everyone", "compliers", "always_takers", "never_takers")
_HEADINGS = ("Everyone", "Compliers", "Always-takers", "Never-takers")
# Fewer people often share a value by chance, and their error would then be zero.
_FEWEST_ROWS = 10

ComplierMeans: TypeAlias = Callable[[ByRow], Rowwise]


@dataclass(frozen=True, eq=False)
class Profile:
    """For each term, the four kinds' `means` and its standard deviation among everyone."""

    terms: Sequence[str]
    means: Sequence[Inference]
    spreads: Array
    scarce: Array  # the kinds with too few rows for an error

    def table(self) -> pd.DataFrame:
        """The means, and then their errors."""
        values = np.array([each.estimates for each in self.means])
        errors = np.where(np.isnan(values) | self.scarce, np.nan, [each.se for each in self.means])
        columns = [*KINDS, *(f"{kind}_se" for kind in KINDS)]
        frame = pd.DataFrame(np.hstack([values, errors]), list(self.terms), columns)
        frame.attrs[WITH_ERRORS] = dict(zip(KINDS, _HEADINGS, strict=True))
        return frame

    def gaps(self, alpha: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Each kind less everyone, and half the length of its interval, in standard deviations."""
        comparisons, gaps, reach = np.c_[-np.ones(3), np.eye(3)], [], []
        for each in self.means:
            gap = each.transform(KINDS[1:], each.estimates[1:] - each.estimates[0], comparisons)
            gaps.append(gap.estimates)
            reach.append(np.where(self.scarce[1:], np.nan, critical_value(alpha, gap.df) * gap.se))
        unit = np.where(self.spreads > 0, self.spreads, 1.0)[:, None]
        first, second = (pd.DataFrame(v / unit, list(self.terms), KINDS[1:]) for v in (gaps, reach))
        return first, second


def profile(
    comparison: Comparison, terms: Any, data: Any, by_form: ComplierMeans | None = None
) -> Profile:
    """Profile the terms, or else the fit's covariates.

    Only two arms that overlap show each kind, and only of a 0/1 treatment. Otherwise the compliers
    are found `by_form`.
    """
    (x, names, known), sampling = comparison.columns(terms, data), comparison.sampling
    if lacking := sampling.people.count(~known):
        warn(
            f"The terms are missing in {rows_text(lacking)} of the {sampling.nobs:,} that were "
            "fitted, so the profile is that of the others."
        )
    if not len(names):
        raise DataError(
            "There are no covariates to describe people by. Name some terms, as in "
            "profile('~ age + sex')."
        )
    columns, means, spreads = dict(zip(names, x.T, strict=True)), [], []
    filled = [
        name for encoder in comparison.covariates.encoders.values() for name in encoder.filled
    ]
    for name, column in columns.items():
        seen = known
        for variable in filled:
            # A filled value describes nobody.
            mark = f"missing({variable})"
            if name != mark and mentions(name, variable):
                seen = seen & (columns.get(mark, 0) == 0)
        if by_form is None:
            means.append(_kinds(comparison, comparison.baseline, column, seen))
        else:
            means.append(_compliers(comparison, by_form, column, seen))
        spreads.append(np.sqrt(moments(column[:, None], sampling.weights * seen)[1][0]))
    scarce = (
        np.arange(len(KINDS)) > 1
        if by_form
        else _scarce(comparison.baseline, known, sampling.people)
    )
    return Profile(names, means, np.array(spreads), scarce)


def _compliers(
    comparison: Comparison, by_form: ComplierMeans, column: Array, known: Array
) -> Inference:
    """Everyone's and the compliers' mean of one column, and NaN for the other kinds."""
    weights = comparison.sampling.weights
    everyone = WeightedMean(weights, Known(1.0 * known), by_row(column[None])).rowwise()
    three = Rowwise.stack([everyone, by_form(by_row(np.array([column * known, known])))])
    compliers, slopes = ratio(three.values, *np.eye(3)[1:])
    values = np.array([three.values[0], compliers, np.nan, np.nan])
    found = three.transform(values, np.vstack([np.eye(3)[0], slopes, np.zeros((2, 3))]))
    inference = comparison.infer(found.estimate(KINDS, len(weights)))
    return Inference(KINDS, values, inference.cov, inference.df)


def _noncompliers(arms: Arms) -> list[tuple[Array, Array]]:
    """The arm that shows the always-takers and its rows that are; the same for never-takers."""
    assigned, treated = arms.assigned == 1, arms.treated == 1
    return [(~assigned, ~assigned & treated), (assigned, assigned & ~treated)]


def _scarce(arms: Arms, known: Array, people: People) -> Array:
    """Mark the kinds that only a few rows show, and warn of them."""
    scarce = np.zeros(len(KINDS), dtype=bool)
    for kind, (_, rows) in enumerate(_noncompliers(arms), start=2):
        if 0 < (count := people.count(rows & known)) < _FEWEST_ROWS:
            scarce[kind] = True
            warn(
                f"The {_HEADINGS[kind].lower()} are seen in only {rows_text(count)}, so their "
                "means say little and have no errors."
            )
    return scarce


def _kinds(comparison: Comparison, arms: Arms, column: Array, known: Array) -> Inference:
    """The four kinds' means of one column."""
    weights, used = comparison.sampling.weights, known & (arms.weights.factors > 0)
    origin = np.average(column, weights=weights * known)

    def mean(values: Array, own: Weights) -> Rowwise:
        if not own.factors.any():
            return Rowwise(np.zeros(1), lambda held: by_row(np.zeros((1, len(values)))))
        return WeightedMean(weights, own, by_row(values[None])).rowwise()

    parts, kinds = [mean(column - origin, Known(1.0 * known))], _noncompliers(arms)
    parts += [mean(column - origin, arms.weights * Known(known & rows)) for _, rows in kinds]
    parts += [mean(1.0 * rows, arms.weights * Known(known & arm)) for arm, rows in kinds]
    five = Rowwise.stack(parts)
    everyone, means, shares = np.split(five.values, [1, 3])
    if not (all((used & arm).any() for arm, _ in kinds) and shares.sum() < 1):
        raise EstimationError(
            "Among the rows that have these terms, assignment does not raise uptake, so there "
            "are no compliers to describe."
        )
    # The compliers' total and their share, whose ratio is their mean.
    both = np.array([everyone[0] - shares @ means, 1 - shares.sum()])
    compliers, slopes = ratio(both, *np.eye(2))
    slopes = slopes @ [[1, *-shares, *-means], [0, 0, 0, -1, -1]]
    values = origin + np.array([*everyone, compliers, *means])
    values[2:][[not (used & rows).any() for _, rows in kinds]] = np.nan
    found = five.transform(values, np.insert(np.eye(3, 5), 1, slopes, axis=0))
    inference = comparison.infer(found.estimate(KINDS, len(weights)))
    return Inference(KINDS, values, inference.cov, inference.df)
