"""A fit whose groups stand for a target, as the `Comparison` that questions read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from causalcombo.comparison.abilities import Trait, marked
from causalcombo.comparison.core import Arms, Comparison
from causalcombo.comparison.fit import Fit
from causalcombo.comparison.means import Effect, Reweighted
from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array
from causalcombo.inference import ByRow, Estimate, Sampling, by_row, column_of
from causalcombo.nuisance.propensity.estimands import Estimand
from causalcombo.nuisance.weights import Chained


@dataclass(frozen=True, eq=False)
class Standing:
    """The means of any values under a `fit`'s weights, with the adjustment that it makes."""

    fit: Fit
    clustered: bool

    def means(self, values: ByRow, names: Sequence[str], divisor: bool) -> Estimate:
        return self.fit.of(values).estimate(names, self.clustered)

    def loadings(self) -> tuple[Array, Array]:
        t, first = self.fit.data.t, self.fit.recipe.estimand.arms[0]
        arms = self.fit.of(by_row(np.zeros((1, len(t))))).arms
        group = (t != first.tilt.group) * (len(arms) - 1)
        return group, np.choose(group, [arm.loadings() for arm in arms])

    def effects(self, values: ByRow, chosen: Sequence[int]) -> Iterator[Effect]:
        fit = self.fit.of(values)
        signs = np.array([arm.sign for arm in fit.recipe.estimand.arms])
        return (Effect(reweighted(fit, column), signs, 1.0) for column in chosen)


def reweighted(fit: Fit, column: int = 0) -> list[Reweighted]:
    """Each arm's mean of one of the fit's functions, in the form that the model check takes."""
    data, estimand, found = fit.data, fit.recipe.estimand, []
    for arm, mean in zip(estimand.arms, fit.arms, strict=True):
        target = fit.propensity.weights((arm.model, estimand.target)).factors
        own, target = data.weights * mean.own.factors, data.weights * target
        own /= (own if mean.target is None else target).sum()
        target /= target.sum()
        predicted: Array | float = 0.0
        if mean.regression is not None:
            predicted = column_of(mean.regression.predicted, column, len(own))
        left = column_of(mean.values, column, len(own))
        left = left if mean.regression is None else left - predicted
        modelled = predicted + (0.0 if mean.offset is None else mean.offset)
        fitted = data.weights * data.seen(arm) * (1.0 if fit.lost is None else fit.lost.factors)
        own = own if data.reweights(arm, fit.recipe) else target
        found.append(Reweighted(own, target, fitted, left, modelled))
    return found


def side_names(estimand: Estimand) -> tuple[tuple[str, str], tuple[str, str]]:
    """What frames and tables call the two sides. A single arm is compared with everyone."""
    if len(estimand.arms) == 2:
        return ("treated", "control"), ("Treated", "Control")
    name, heading = "level" if estimand.name == "mean" else "observed", estimand.groups[0]
    return ("all", name), ("All", heading[0].upper() + heading[1:])


def comparison_of(
    fit: Fit, sampling: Sampling, traits: frozenset[Trait] = frozenset(), **known: Any
) -> Comparison:
    """A view of the `fit`, which fits nothing. What is `known` are the fields that it lacks."""
    data, estimand = fit.data, fit.recipe.estimand
    design, lost = fit.propensity.weights(), fit.lost
    # Two models' scores meet halfway.
    chances = logistic(np.mean(list(fit.propensity.indices.values()), axis=0))
    if (blocks := data.blocks) is not None:
        design, lost = blocks * Chained(blocks, design), lost and Chained(blocks, lost)
        # Within blocks the scores are about even, so only the blocks tilt the population.
        chances = blocks.chances, 1 - blocks.chances
    outcome, predicted = np.empty(0), None
    if data.outcome is not None:
        seen = np.any([data.seen(arm) for arm in estimand.arms], axis=0)
        outcome = data.outcome if seen.all() else np.where(seen, data.outcome, np.nan)
    if all(arm.name in data.predicted for arm in estimand.arms):
        predicted = data.origin + data.unit * np.array(
            [data.predicted[a.name] for a in estimand.arms]
        )
    own = {Trait.BLOCKS: blocks is not None, Trait.COMPLETE: data.attrition is None}
    return Comparison(
        sampling=sampling,
        outcome=outcome,
        averages=Standing(fit, bool(sampling.clusters)),
        groups=("treated", "control") if len(estimand.arms) == 2 else ("all",),
        linked=Arms(data.t, data.t, design, lost, estimand.target, chances, *side_names(estimand)),
        normal=True,
        predicted=predicted,
        follow_up=data.follow_up,
        stated=traits | marked(own),
        **known,
    )
