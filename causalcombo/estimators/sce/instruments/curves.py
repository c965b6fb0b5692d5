"""The bends in the covariates, which the default finds and then adjusts for.

Lines alone bias an instrument that bends in a covariate, if the outcome or the treatment does too.
With all three predicted, what remains is a product of the predictions' errors.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import COLLINEAR
from causalcombo.errors import Notes
from causalcombo.estimators.sce.crossfit import CLEAR, SLIGHT, SPARE_ROWS
from causalcombo.estimators.sce.instruments.fit import Equation
from causalcombo.estimators.sce.overlap import LEAST_CHANCE
from causalcombo.inputs.arguments import listing
from causalcombo.nuisance.outcome.stack import predict_outcomes

# A curve or a product is kept if it explains a residual with a smaller p-value than this.
_BENDS = 0.01
# So many instruments are predicted one by one, and more through their first stage.
_FEW = 4
_MOST_CROSSED = 10


def with_curves(equation: Equation, notes: Notes) -> Equation:
    """Add what the covariates predict of each variable beyond the formula, if that is clear."""
    study, names = equation.study, equation.study.names
    if study.x.shape[1] == 1 or equation.spare < SPARE_ROWS:
        return equation
    instruments = _instruments(equation)
    variables = instruments | {names.treatment: equation.treatment, names.outcome: equation.outcome}
    # Where a covariate varies little within levels, a learner cannot tell its curve from what the
    # absorbed factors leave of it. A spline can, since the factors are taken out of it too.
    curves = _splines(equation, np.array([*variables.values()])) if study.factors else {}
    more = [column for columns in curves.values() for column in columns]
    span, predicted = study.span(*more) if more else equation.span, list[str]()
    for name, given in variables.items():
        left = span.residuals(given)
        groups, values = np.zeros(len(left), np.intp), left / span.root
        found = predict_outcomes(study.x, values, groups, study.sampling, equation.errors).stack[0]
        share = _explained(span.residuals(found * span.root), left)
        if name in instruments and (1 - share) * (left @ left) < LEAST_CHANCE * (given @ given):
            notes.warn(
                f"The covariates determine the instrument {name!r}, or nearly. "
                + names.resting_on_form("instruments")
            )
            return equation
        if share > max(SLIGHT**2, CLEAR**2 / equation.spare):
            more, predicted = [*more, found], [*predicted, name]
    added = [f"curves in {listing(curves)}"] * bool(curves)
    added += [f"cross-fitted predictions of {listing(predicted)}"] * bool(predicted)
    if not added:
        return equation
    notes.add(f"The covariates gain {', and '.join(added)}.")
    return Equation.of(study, equation.errors, *more)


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


def _explained(new: Array, left: Array) -> float:
    """The share of a residual that what is `new` in its prediction explains.

    Where a learner finds nothing, it gives the other folds' noise. That opposes a fold's own, so
    a prediction with a negative coefficient counts as explaining nothing.
    """
    if new @ new <= SLIGHT**2 * (left @ left):
        return 0.0
    return float(np.maximum(new @ left, 0.0) ** 2 / (new @ new) / (left @ left))


def _splines(equation: Equation, variables: Array) -> dict[str, Array]:
    """The curves and products that clearly explain some of any of these residuals."""
    from scipy.special import chdtri

    span, spare, kept = equation.span, equation.spare, {}
    for name, columns in _bends(equation):
        left = span.residuals(columns * span.root)
        sizes, axes = np.linalg.eigh(left @ left.T)
        if not (rank := (varies := sizes > COLLINEAR * (span.root @ span.root)).sum()):
            continue
        explained = ((variables @ left.T @ axes)[:, varies] ** 2 / sizes[varies]).sum(axis=1)
        if spare > SPARE_ROWS + rank and np.any(
            explained * spare > chdtri(rank, _BENDS) * (variables**2).sum(axis=1)
        ):
            kept[name], spare = columns, spare - rank
    return kept


def _bends(equation: Equation) -> Iterator[tuple[str, Array]]:
    """Each covariate's cubic spline with knots at its quartiles, and each product of two."""
    study, standard = equation.study, {}
    people = study.sampling.people
    for name, column in zip(study.names.covariates[1:], study.x.T[1:], strict=True):
        if not (spread := np.sqrt(people.mean((centred := column - people.mean(column)) ** 2))):
            continue
        standard[name] = own = centred / spread
        if np.any((own > own.min()) & (own < own.max())):
            knots = people.quantiles(own, np.array([0.25, 0.5, 0.75]))
            yield name, np.vstack([own**2, own**3, np.abs(own - knots[:, None]) ** 3])
    for one, other in combinations(standard, 2) if len(standard) <= _MOST_CROSSED else ():
        yield f"{one}:{other}", (standard[one] * standard[other])[None]
