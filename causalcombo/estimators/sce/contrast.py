"""What `sce` compares: treated and untreated compliers, by an instrumental regression.

The synthetic estimate is not linear in the outcome, so it has no means of its own. They are the
anchor's if that is the Wald ratio, and otherwise those of two-stage least squares.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from causalcombo.comparison import Arms, Comparison
from causalcombo.comparison.sides import Sides
from causalcombo.engine.linalg import Array, independent_columns, take_rows, whiten
from causalcombo.engine.regression import HeldOut, Slope
from causalcombo.estimators.sce.assignment import Balance
from causalcombo.estimators.sce.spec import Spec
from causalcombo.estimators.sce.trial import Trial
from causalcombo.inference import (
    ByRow,
    Estimate,
    Index,
    Inference,
    Rowwise,
    blocks_of,
    by_row,
    infer_lightly,
    over_last,
    weighted_sums,
)
from causalcombo.inputs import Columns
from causalcombo.questions.checks.model import checked_points, points_warning
from causalcombo.questions.means.ratios import Means


class SceComparison(Comparison):
    """Its errors are sandwiches, since a ratio's draws have no variance under a weak instrument."""

    population = "compliers"
    instrumented = True

    def __init__(self, trial: Trial, spec: Spec, named: Balance | None) -> None:
        """`named` is for the check of an assignment model that the call named."""
        self._named = named
        data, covariates, anchor = trial.data, trial.data.covariates, spec.anchor
        assert covariates is not None
        self.sampling, self.covariates, self._order = trial.sampling, covariates, trial.order
        self.errors, self.determined = spec.sandwich, data.determined
        self._inverts = spec.inverts or (spec.auto and spec.anchor not in ("iv", "tsls"))
        self._sign = -1 if data.swapped else 1
        weights = trial.reweighting
        self.arms = Arms(trial.assigned, trial.treated, weights.design, weights.lost)
        self.follow_up = None if weights.censoring is None else weights.censoring.follow_up
        self._outcome, self._bounds = data.outcome[trial.order], data.bounds
        self._observed = True if data.attrition is None else data.attrition.observed[trial.order]
        self._terms = trial.names.covariates[1 : data.x.shape[1] - len(trial.names.predicted)]
        # Columns that the attrition and outcome models made are in no formula.
        made = trial.names.borrowed or trial.names.predicted
        fewer = self.follow_up is not None and self.follow_up.passed_over
        self._x = data.x if covariates.matrices or made or fewer else None
        self._rebuilt = not (covariates.matrices or trial.names.borrowed)
        self._arm_labels = "Assigned", "Control"
        zero, one = trial.sampling.compared.codings.get("instrument", (0, 1))
        if (zero, one) != (0, 1):
            self._arm_labels = (str(zero), str(one)) if data.swapped else (str(one), str(zero))
        self._adjusted = anchor != "iv"
        self.method = "TSLS" if self._adjusted else "Wald ratio"
        how = "two-stage least squares" if self._adjusted else "the Wald ratio, without covariates"
        self.remarks = [
            f"The compliers' outcomes are compared by {how}"
            + (", as in the anchor" if anchor in ("iv", "tsls") else "")
            + ". The candidates are not combined, since that serves only the mean."
        ]

    @property
    def outcome(self) -> Array:
        return np.where(self._observed, self._outcome, np.nan)

    @property
    def baseline(self) -> Arms:
        """The arms for questions on covariates, in which a censored row counts like any other."""
        return self.arms if self.follow_up is None else replace(self.arms, lost=None)

    def columns(self, terms: Any = None, data: Any = None) -> Columns:
        if terms is not None or self._rebuilt or self._x is None:
            return super().columns(terms, data)
        x = self._x[self._order, 1 : 1 + len(self._terms)]
        return Columns(x, self._terms, np.ones(len(x), dtype=bool))

    def _slope(self, adjusted: bool) -> tuple[Array, Slope]:
        arms, own, x = self.arms, self.sampling.weights, np.ones((len(self._order), 1))
        if adjusted:
            x = self.covariates.matrix("covariates") if self._x is None else self._x
            x = whiten(take_rows(x[:, independent_columns(x)], self._order), own)[0]
        return x, Slope(x, own * arms.weights.factors, arms.assigned, arms.treated)

    def loadings(self) -> tuple[Array, Array]:
        treated = self.arms.treated
        return (treated == 0) * 1, self._slope(self._adjusted)[1].loading * (2 * treated - 1)

    def means(self, values: ByRow) -> Estimate:
        return self._means(values, self._adjusted, False)

    def answer(self, values: ByRow) -> Inference:
        return self._answer(values, self._adjusted)

    def doubts(self, values: ByRow, found: Inference, points: Sequence[str]) -> list[str]:
        if self._named is None:
            return []
        chosen, blocks = checked_points(len(points)), list(blocks_of(values, len(self._order)))
        outcomes = (np.concatenate([values(rows)[j] for rows in blocks]) for j in chosen)
        checks = self._named.checks(self._slope(self._adjusted)[1], outcomes, found.se[chosen])
        each = {points[j]: check for j, check in zip(chosen, checks, strict=True)}
        return points_warning(each, self._named.remedy)

    def _answer(self, values: ByRow, adjusted: bool) -> Inference:
        make = partial(self._means, values, adjusted, self._inverts)
        found = infer_lightly(make, self.sampling, self.infer)
        return over_last(found) if self._inverts else found

    def _means(self, values: ByRow, adjusted: bool, divisor: bool) -> Estimate:
        both, names = self._each(values, adjusted, divisor), self._names(values)
        matrix = np.kron([[1, -1], [1, 0], [0, 1]], np.eye(len(names) // 3))
        if divisor:
            matrix = np.pad(matrix, (0, 1))
            matrix[-1, -1], names = self._sign, [*names, "first stage"]
        return both.transform(matrix @ both.values, matrix).estimate(names, len(self._order))

    def complier_means(self, values: ByRow) -> Rowwise:
        """The compliers' means of what the treatment does not affect, from both kinds of them."""
        both, share = (
            self._each(values, True, False),
            np.average(self.arms.assigned, weights=self.sampling.weights),
        )
        matrix = np.kron([share, 1 - share], np.eye(len(both.values) // 2))
        return both.transform(matrix @ both.values, matrix)

    def _each(self, values: ByRow, adjusted: bool, divisor: bool) -> Rowwise:
        """Abadie's means: TSLS of ``v d`` on ``d``, and of ``v (d - 1)`` for the untreated.

        With `divisor` the first stage follows, and units are left out of each side of the ratios.
        """
        arms, own, (x, slope) = self.arms, self.sampling.weights, self._slope(adjusted)
        first = Slope(x, slope.weights, arms.assigned, arms.assigned) if divisor else slope
        stage = first.loading @ arms.treated
        uptake = stage * (slope.regressor - stage * first.regressor)
        # About their own means, so that no digits are lost to the outcome's origin.
        origin = weighted_sums(values, own / own.sum())[:, None]

        def products(rows: Index) -> Array:
            centred, treated = values(rows) - origin, arms.treated[rows]
            return np.vstack([centred * treated, centred * (treated - 1)])

        means = weighted_sums(products, slope.loading)
        lines = weighted_sums(lambda rows: products(rows) * slope.weights[rows], x) @ slope.inverse

        def errors(rows: Index) -> Array:
            left = products(rows) - lines @ x[rows].T - np.outer(means, slope.regressor[rows])
            return np.vstack([left, uptake[rows]]) if divisor else left

        def parts(held: HeldOut | None) -> ByRow:
            left: ByRow = errors
            factor = slope.loading
            if held is not None and held.clusters is None:
                factor = first.held_out(factor, held)
            elif held is not None:
                left = by_row(first.held_out(errors(slice(None)), held))

            def direct(rows: Index) -> Array:
                return left(rows) * factor[rows]

            carried = arms.weights.carry(direct, held)
            return lambda rows: direct(rows) + carried(rows)

        return Rowwise(np.r_[means + np.tile(origin[:, 0], 2), [stage] * divisor], parts)

    def sides(self) -> Sides:
        before = (
            self.sampling.weights * arm for arm in (self.arms.assigned, 1 - self.arms.assigned)
        )
        (one, other), factors = before, self.baseline.weights.factors
        names = ("assigned", "control"), self._arm_labels
        return Sides((one, other), (one * factors, other * factors), None, *names)

    @cached_property
    def outcome_means(self) -> Means:
        """Those of the outcome itself, which are by TSLS whatever the anchor is."""
        low, high = self._bounds or (self._outcome.min(), self._outcome.max())
        found = self._answer(by_row(self._outcome[None]), True).select([1, 2])
        return Means(found, self.population, low, high, "TSLS")
