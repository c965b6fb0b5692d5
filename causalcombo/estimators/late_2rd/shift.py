"""Density ratios that carry each sample to a target population (the paper's Appendix A).

A ratio is ``exp(theta' b(x))``, with ``theta`` set so that the reweighted sample matches the
target's means of ``b``: the formula's columns and, where that is feasible, their squares.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array, Whitening, cross, independent_columns, whiten
from causalcombo.engine.optimize import maximise
from causalcombo.errors import EstimationError
from causalcombo.estimators.late_2rd.curve.features import Features
from causalcombo.estimators.late_2rd.data import Sample
from causalcombo.estimators.late_2rd.samples import Block, Pool, Shift


@dataclass(frozen=True, eq=False)
class BalanceTerms:
    """``b(x)``: a constant, the covariates and some of their squares, whitened."""

    features: Features
    squared: Array
    whitening: Whitening

    def __call__(self, x: Array) -> Array:
        return self.whitening(_expand(self.features, self.squared, x))


def _expand(features: Features, squared: Array, x: Array) -> Array:
    linear = features(x)
    return np.hstack([linear, linear[:, squared] ** 2])


def _balance_terms(pool: Pool, features: Features, squares: bool) -> BalanceTerms:
    reference = min(pool.data.outcomes, key=lambda sample: sample.nobs)
    squared = np.arange(1, features.n_linear if squares else 1)
    if squares:
        # Each column is followed by its square. A dummy's square adds nothing, and a column that
        # is the square of an earlier one is not squared again.
        order = np.r_[0, np.column_stack([squared, squared + len(squared)]).ravel()]
        new = independent_columns(_expand(features, squared, reference.x)[:, order])
        squared = squared[new[1::2] & new[2::2]]
        squared = squared[
            independent_columns(_expand(features, squared, reference.x))[features.n_linear :]
        ]
    _, whitening = whiten(_expand(features, squared, reference.x), reference.weights)
    return BalanceTerms(features, squared, whitening)


def reweight(pool: Pool, features: Features) -> tuple[Pool, bool]:
    """Give every sample its density ratio, and say whether squares are matched as well."""
    try:
        return with_ratios(pool, _balance_terms(pool, features, True)), True
    except EstimationError:
        return with_ratios(pool, _balance_terms(pool, features, False)), False


def with_ratios(pool: Pool, terms: Callable[[Array], Array]) -> Pool:
    """Solve for the ratios that balance `terms`, under the samples' present weights."""
    data = pool.data
    goal = np.asarray(sum(block.weights @ terms(block.x) for block in pool.blocks(["target"])))

    def tilt(sample: Sample) -> Array:
        def objective(theta: Array) -> tuple[float, Array, Array]:
            second = np.zeros((len(goal), len(goal)))
            for block in pool.blocks([sample.label]):
                values = terms(block.x)
                tilted = block.weights * np.exp(np.minimum(values @ theta, 600.0))
                second += cross(values, tilted, values)
            return theta @ goal - second[0, 0], goal - second[0], -second

        theta = maximise(objective, np.zeros(len(goal)))
        if theta is None:
            raise EstimationError(
                f"No weighting of {sample.label} matches the covariate means of target: the "
                "target has people unlike any in that sample. Narrow the target to where the "
                "samples overlap, or use fewer terms."
            )
        return theta

    thetas = {sample: tilt(sample) for sample in data.populations}

    def exponent(block: Block) -> Array:
        return terms(block.x) @ thetas[data.population_of(block.sample)]

    # Treated rows are part of their regime's population, so they take that population's ratio.
    # Beyond the sample that it was fitted on it can explode, so it stops at its largest there.
    exponents = pool.column(exponent, [sample.label for sample in data.samples])
    ratios = {
        s.label: np.exp(
            np.minimum(exponents[s.label], exponents[data.population_of(s).label].max())
        )
        for s in data.samples
    }
    return Pool(data, pool.folds, Shift(terms, ratios))
