"""What the analyst should know about a fit without arms: notes for the summary, and warnings."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from causalcombo.engine.absorb import singletons
from causalcombo.errors import CausalComboError, Notes
from causalcombo.estimators.sce.instruments.curves import Curved
from causalcombo.estimators.sce.instruments.fit import Equation, Fit
from causalcombo.inference import pvalue_text
from causalcombo.inputs.arguments import listing, rows_text, shorten

_WEAK_F = 10.0
_SELECTED = 0.01


def review(fit: Fit, curved: Curved, strength: float) -> Notes:
    """Everything that the summary remarks on. `strength` is the first stage's F."""
    equation, names = fit.equation, fit.equation.study.names
    notes = Notes(equation.study.notes)
    _review_strength(fit, strength, notes)
    if curved.determined:
        notes.warn(
            f"The covariates determine the instrument {curved.determined!r}, or nearly. The "
            "formula is fitted as written, and the estimate rests on its form: without the "
            f"instruments, the means of {names.outcome!r} and {names.treatment!r} must be linear "
            f"in {shorten(names.covariate_terms, 200)}."
        )
    if curved.predicted:
        notes.add(f"Cross-fitted predictions of {listing(curved.predicted)} join the covariates.")
    if equation.several:
        notes.add(
            "The effect is an average over those whom the instruments move, weighted by how far."
        )
    elif equation.study.evening is not None:
        notes.add(
            f"The share with {names.instrument!r} differs between the absorbed levels, so each arm "
            "of a level is weighted to the whole level."
        )
    elif equation.study.factors:
        notes.add(
            "If effects differ between the absorbed levels, each counts by its size and by how "
            "much the instrument and the treatment vary together within it."
        )
    _review_absorbed(equation, notes)
    if "ujive" in fit.spec.names or (equation.several and fit.spec.inverts):
        _review_clusters(equation, notes)
    _review_losses(equation, notes)
    notes.warn(*fit.candidates.cautions)
    return notes


def _review_strength(fit: Fit, strength: float, notes: Notes) -> None:
    names, spec, several = fit.equation.study.names, fit.spec, fit.equation.several
    mended = several and spec.anchor == "ujive"
    # Many weak instruments may well be strong together, and that is all that UJIVE needs.
    if (fit.terms.statistics[1] ** 2 if mended and fit.terms else strength) >= _WEAK_F:
        return
    advice = "Report anderson_rubin(), which stays valid."
    if spec.inverts:
        advice = "Go by the interval, which is unbounded if the data cannot bound the effect."
    leans = " TSLS also leans toward OLS, and the default does not." * (several and not mended)
    subject = "are weak instruments" if several else "is a weak instrument"
    notes.warn(
        f"{shorten(names.instrument)!r} {subject} for {names.treatment!r} "
        f"({'effective' if several else 'first-stage'} F = {strength:.3g}), so the estimate and "
        f"its standard error say little. {advice}{leans}"
    )


def _review_absorbed(equation: Equation, notes: Notes) -> None:
    study, span = equation.study, equation.span
    people = study.sampling.people
    if study.factors and (alone := int(singletons(study.codes, people).sum())):
        notes.add(f"Alone in an absorbed level, and so with no bearing: {rows_text(alone)}.")
    if gone := list(compress(study.names.covariates[1:], span.passed_over)):
        notes.add(f"The absorbed factors leave nothing more of {listing(gone)}.")
    if gone := list(compress(study.labels, ~span.varies)):
        notes.add(
            f"The covariates{' and factors' * bool(study.factors)} absorb {len(gone):,} of the "
            f"{len(study.labels):,} instruments ({listing(gone, 5)})."
        )


def _review_clusters(equation: Equation, notes: Notes) -> None:
    roles, sampling = ("cluster", "cluster2"), equation.study.sampling
    for role, confined, nested in zip(roles, equation.confined, equation.nested, strict=False):
        if nested:
            notes.add(
                f"The instruments lie within the clusters of {sampling.names[role]!r}, so UJIVE "
                "cannot leave those out. Its errors allow for them, but it is unbiased only if "
                "they share no shocks to both the treatment and the outcome."
            )
        elif confined.any():
            notes.add(
                f"UJIVE learns nothing from the {confined.sum():,} instruments that lie within "
                f"one cluster of {sampling.names[role]!r}."
            )


def _review_losses(equation: Equation, notes: Notes) -> None:
    """Those who are left are selected, if the instruments move the chance of having an outcome."""
    if (enrolled := equation.study.enrolled) is None:
        return
    lost, name = np.isnan(enrolled.outcome), enrolled.names.outcome
    count = rows_text(enrolled.sampling.nobs - equation.study.sampling.nobs)
    try:
        whole = Equation.of(replace(enrolled, outcome=1.0 * lost), equation.errors)
        pvalue = float(whole.with_slopes(whole.robust, {}).pvalues[0])
    except CausalComboError:
        # The formula says exactly who has no outcome, as when a whole level lacks it.
        pvalue = 1.0
    if pvalue >= _SELECTED:
        notes.add(f"Dropped {count} in which {name!r} is missing.")
        return
    notes.warn(
        f"{name!r} is missing in {count}, and the instruments move the chance of that "
        f"({pvalue_text(pvalue)}). Those who are left are selected, which can bias every candidate."
    )
