"""The bends in the covariates, which the default learns and then adjusts for.

Lines alone bias an instrument that bends in a covariate, if the outcome or the treatment does too.
With all three predicted, what remains is a product of the predictions' errors.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import COLLINEAR
from causalcombo.estimators.sce.instruments.fit import Equation
from causalcombo.nuisance.outcome.stack import predict_outcomes

# With fewer rows to spare than this, a prediction costs more freedom than it can repay.
_SPARE_ROWS = 20
# A prediction that explains less of a residual's variance is the folds' noise.
_SLIGHT = 4e-4
# Two bends that are each within this many standard errors of a line leave no bias to speak of.
_CLEAR = 2.0
# The covariates determine the instruments if they leave less than this of what lines leave.
_LEAST_CHANCE = 0.1
# So many instruments are predicted one by one, and more through their first stage.
_FEW = 4


class Curved(NamedTuple):
    """The `equation` with what was `predicted`, or as written if an instrument is `determined`."""

    equation: Equation
    predicted: tuple[str, ...] = ()
    determined: str | None = None


def with_curves(equation: Equation) -> Curved:
    """Add cross-fitted predictions of what the formula leaves of each variable, if they help."""
    study, names = equation.study, equation.study.names
    if study.x.shape[1] == 1 or equation.spare < _SPARE_ROWS:
        return Curved(equation)
    found = {}
    for name, values in _instruments(equation).items():
        found[name] = _learned(equation, values)
        if found[name][1] > 1 - _LEAST_CHANCE:
            return Curved(equation, determined=name)
    found[names.treatment] = _learned(equation, equation.treatment)
    found[names.outcome] = _learned(equation, equation.outcome)
    least = max(_SLIGHT, _CLEAR**2 / equation.spare)
    kept = {name: values for name, (values, share) in found.items() if share > least}
    if not kept:
        return Curved(equation)
    return Curved(Equation.of(study, equation.errors, *kept.values()), tuple(kept))


def _instruments(equation: Equation) -> dict[str, Array]:
    """What to predict of them: each of a few, or else their index and what they are made of."""
    study, span = equation.study, equation.span
    if len(places := np.flatnonzero(span.varies).tolist()) <= _FEW:
        return {study.labels[j]: span.instrument(j) for j in places}
    found = {"the instruments' index": span.fitted(equation.treatment)}
    # A cutoff is determined even if it is crossed with a factor that no learner sees.
    numbers = [term for term in study.instruments if term.values is not None]
    for term in numbers if len(numbers) <= _FEW else ():
        assert term.values is not None
        given = (term.values - term.values.mean()) * span.root
        if (left := span.residuals(given)) @ left > COLLINEAR * (given @ given):
            found[re.sub(r"\[.*?\]", "", term.names[0])] = left
    return found


def _learned(equation: Equation, left: Array) -> tuple[Array, float]:
    """The predictions of a residual, and the share of it that they explain beyond the formula.

    Where a learner finds nothing, it gives the other folds' noise. That opposes a fold's own, so
    a prediction with a negative coefficient counts as explaining nothing.
    """
    study, span = equation.study, equation.span
    groups = np.zeros(len(left), np.intp)
    found = predict_outcomes(study.x, left / span.root, groups, study.sampling, equation.errors)
    new = span.residuals(found.stack[0] * span.root)
    if new @ new <= _SLIGHT * (left @ left):
        return found.stack[0], 0.0
    return found.stack[0], float(np.maximum(new @ left, 0.0) ** 2 / (new @ new) / (left @ left))
