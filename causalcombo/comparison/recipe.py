"""Which models a comparison fits: for the weights, and for the outcome."""

from __future__ import annotations

from dataclasses import dataclass

from causalcombo.nuisance.learners import STACK, Learner
from causalcombo.nuisance.outcome.regression import FAMILIES, Family
from causalcombo.nuisance.propensity.estimands import Estimand
from causalcombo.nuisance.propensity.scheme import METHODS, Scheme


@dataclass(frozen=True)
class Estimator:
    """An effect estimator: whether it has a regression, how that is weighted, and its norm."""

    label: str
    normalised: bool = False
    regression: bool = False
    weighted_regression: bool = False

    @property
    def ignores_origin(self) -> bool:
        """Whether adding a constant to the outcome adds just that to each mean."""
        return self.normalised or self.regression


ESTIMATORS = {
    "hajek": Estimator("Hajek", normalised=True),
    "ht": Estimator("Horvitz-Thompson"),
    "aipw": Estimator("AIPW", regression=True),
    "wls": Estimator("WLS", regression=True, weighted_regression=True),
}


@dataclass(frozen=True)
class Recipe(Scheme):
    """The propensity's scheme, and what is done with its weights.

    A `regressor` takes the place of the outcome's `family`. Any `outside_scores` come from the
    `classifier`, or else from the user.
    """

    estimator: Estimator = ESTIMATORS["hajek"]
    family: Family = FAMILIES["linear"]
    regressor: Learner | None = None
    classifier: Learner | None = None

    @property
    def stacks(self) -> bool:
        """Whether the outcome is predicted by the package's own stack."""
        return self.regressor is not None and self.regressor.built_in


def safest(estimand: Estimand) -> Recipe:
    """What a call that names no model gets: learned weights, and the stack."""
    method = METHODS["auto"]
    return Recipe(
        estimand, method, penalty=method.penalty, estimator=ESTIMATORS["aipw"], regressor=STACK
    )
