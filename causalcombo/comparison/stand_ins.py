"""Some of the rows, weighted to stand for some others: the step that larger designs repeat."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from causalcombo.comparison.data import Data
from causalcombo.comparison.fit import Fit
from causalcombo.comparison.means import WeightedMean
from causalcombo.comparison.pipeline import compare, for_outcome
from causalcombo.comparison.recipe import Recipe
from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.inference import ErrorSpec, Rowwise, Sampling, by_row
from causalcombo.nuisance.outcome.regression import Regression, determined
from causalcombo.nuisance.propensity.estimands import STAND_IN
from causalcombo.nuisance.subset import Subset
from causalcombo.nuisance.weights import Known, Weights


class Mean(NamedTuple):
    """One mean in the target, and how far a rival outcome model would move it."""

    rowwise: Rowwise
    doubt: float = 0.0


@dataclass(frozen=True, eq=False)
class StandIns:
    """The `fit` has only the target's rows and the donors', which are a `subset` of all."""

    fit: Fit
    subset: Subset
    sampling: Sampling
    errors: ErrorSpec

    @classmethod
    def weigh(
        cls,
        recipe: Recipe,
        x: Array,
        target: Array,
        donors: Array,
        sampling: Sampling,
        errors: ErrorSpec,
    ) -> StandIns:
        """Weight the marked `donors` to the marked `target`, whatever the recipe's estimand.

        `x` has its intercept first, and need not have full rank. No outcome is looked at.
        """
        subset = Subset(target | donors)
        own = sampling.take(subset.rows)
        clusters = tuple(np.unique(codes, return_inverse=True)[1] for codes in own.clusters)
        own, x = own.plain(own.weights, clusters), x[subset.rows]
        x = x[:, independent_columns(x, own.weights)]
        data = Data(x, 1.0 * target[subset.rows], own.weights, own.people)
        return cls(
            compare(replace(recipe, estimand=STAND_IN), data, own, errors), subset, own, errors
        )

    @property
    def factors(self) -> Array:
        """Each of all the rows' factor, which is 0 unless it is a donor."""
        return self.subset.spread(by_row(self.fit.propensity.weights().factors))(slice(None))

    def of(self, y: Array) -> Fit:
        """The fit of an outcome of all the rows, which is read only on the donors."""
        y = np.where(self.fit.data.t == 0, y[self.subset.rows], np.nan)
        return for_outcome(self.fit, y, self.sampling, self.errors)

    def mean(self, y: Array) -> Mean:
        """The mean that the donors' `y` would have in the target, by the recipe's estimator."""
        fit = self.of(y)
        own = fit.arms[0].rowwise().transform(fit.values[:1], np.array([[fit.data.unit]]))
        return Mean(self.subset.rowwise(own), 0.0 if fit.doubt is None else float(fit.doubt[0]))

    def group_mean(
        self, y: Array, group: Array, x: Array | None = None, fixed: bool = False
    ) -> Mean:
        """The same from a marked `group` of the donors or of the target, for a named model.

        It is the group's weighted mean of what any regression in the group leaves, plus the
        target's mean of that regression (Sant'Anna and Zhao 2020). Their improved error holds the
        weights and a weighted regression `fixed`. The regression may have an `x` of its own.
        """
        data, estimator, rows = self.fit.data, self.fit.recipe.estimator, self.subset.rows
        group, weights, target = group[rows], data.weights, Known(data.t)
        own: Weights = Known(1.0 * group)
        if not data.t[group].all():
            own = self.fit.propensity.weights() * own
        origin = np.average(y[rows][group], weights=weights[group])
        values = by_row(np.where(group, y[rows] - origin, 0.0)[None])
        if not estimator.regression:
            found = WeightedMean(weights, own, values).rowwise()
            return Mean(self.subset.rowwise(replace(found, values=found.values + origin)))
        own = own * Known(np.full(len(rows), weights @ data.t / (weights @ own.factors)))
        fitting = own if estimator.weighted_regression else 1.0 * group
        x = determined(data.x if x is None else x[rows], weights, group)
        model = Regression(self.fit.recipe.family, x, values, weights, fitting)
        if fixed:
            held = (
                Known(own.factors),
                model.residuals,
                target,
                None,
                model.predicted(slice(None))[0],
            )
            found = WeightedMean(weights, *held).rowwise()
            return Mean(self.subset.rowwise(replace(found, values=found.values + origin)))
        augmented = WeightedMean(weights, own, values, target, model)
        # The weights were scaled to the target's total, and that scale is an estimate too.
        total = WeightedMean(weights, own, by_row(np.ones((1, len(rows)))), target)
        left = np.average(model.residuals(slice(None))[0], weights=weights * own.factors)
        both = Rowwise.stack([augmented.rowwise(), total.rowwise()])
        found = both.transform(augmented.means + origin, np.array([[1.0, -left]]))
        return Mean(self.subset.rowwise(found))
