"""The call to which warnings point, in a form that the fit's other options allow."""

from __future__ import annotations

from causalcombo.comparison.data import Data
from causalcombo.comparison.recipe import Recipe
from causalcombo.nuisance.propensity.estimands import COMBINED_ATE


def safer_call(spec: Recipe, data: Data) -> str | None:
    """``method='auto'``, and the options that it replaces. None if that is the fit already."""
    if spec.method.learned:
        return None
    replaced = {
        "penalty=": spec.penalty is not None and not spec.method.kernel,
        "combined=": spec.estimand is COMBINED_ATE and not spec.outside_scores,
        "propensity_model=": spec.outside_scores,
        "balance=": data.x_balance is not None,
        "gmm=": spec.updated,
        "estimator=": spec.estimator.label not in ("Hajek", "AIPW"),
        "outcome_model=": spec.family.loss is not None,
    }
    call = "method='auto'"
    if options := [option for option, given in replaced.items() if given]:
        call += f" in place of {' and '.join(options)}"
    return call
