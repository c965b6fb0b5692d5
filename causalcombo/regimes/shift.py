"""Density ratios that carry each sample to a target population (the paper's Appendix A).

A ratio is ``exp(theta' b(x))``, with ``theta`` set so that the reweighted sample matches the
target's means of ``b``: the formula's columns and, where that is feasible, their squares.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from causalcombo.engine.linalg import Whitening, independent_columns, whiten
from causalcombo.engine.optimize import maximise
from causalcombo.errors import EstimationError
from causalcombo.regimes.features import Features
from causalcombo.regimes.samples import Array, Sample, Study, gram, per_row

# A treated row can lie beyond the sample that its ratio was fitted on; this only stops overflow.
_LARGEST_EXPONENT = 100.0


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


def _balance_terms(study: Study, features: Features, squares: bool) -> BalanceTerms:
    reference = min(study.outcomes, key=len)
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


def reweight(study: Study, features: Features) -> tuple[Study, bool]:
    """Give every sample its density ratio, and say whether squares are matched as well."""
    try:
        return refit_ratios(replace(study, balanced=_balance_terms(study, features, True))), True
    except EstimationError:
        return refit_ratios(replace(study, balanced=_balance_terms(study, features, False))), False


def refit_ratios(study: Study) -> Study:
    """Solve for the ratios under the samples' present weights."""
    terms, target = study.balanced, study.target
    if terms is None or target is None:
        return study
    goal = np.asarray(sum(block.weights @ terms(block.x) for block in target.blocks()))

    def tilt(sample: Sample) -> Array:
        def objective(theta: Array) -> tuple[float, Array, Array]:
            second = np.zeros((len(goal), len(goal)))
            for block in sample.blocks():
                values = terms(block.x)
                second += gram(values, block.weights * np.exp(np.minimum(values @ theta, 600.0)))
            return theta @ goal - second[0, 0], goal - second[0], -second

        theta = maximise(objective, np.zeros(len(goal)))
        if theta is None:
            raise EstimationError(
                f"No weighting of {sample.label} matches the covariate means of target: the "
                "target has people unlike any in that sample. Narrow the target to where the "
                "samples overlap, or use fewer terms."
            )
        return theta

    thetas = {sample: tilt(sample) for sample in study.samples if sample.share is None}

    def with_ratio(sample: Sample) -> Sample:
        # Treated rows are part of their regime's population, so they take that population's ratio.
        theta = thetas[study.population_of(sample)]
        exponents = per_row(sample, lambda block: terms(block.x) @ theta)
        return replace(sample, ratio=np.exp(np.minimum(exponents, _LARGEST_EXPONENT)))

    return study.with_samples(map(with_ratio, study.samples))
