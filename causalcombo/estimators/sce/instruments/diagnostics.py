"""What the analyst should know about a fit without arms: notes for the summary, and warnings."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from causalcombo.engine.absorb import singletons
from causalcombo.errors import CausalComboError, Notes
from causalcombo.estimators.sce.instruments.evidence import Evidence
from causalcombo.estimators.sce.instruments.fit import Equation, Fit
from causalcombo.inference import WEAK_F, pvalue_text
from causalcombo.inputs.arguments import listing, mentions, rows_text, shorten
from causalcombo.inputs.formulas.compact import ABSORBED

_SELECTED = 0.01
_FEW_CARRIERS = 4.0
_DISAGREE = 0.001


def review(fit: Fit, evidence: Evidence, strength: float, notes: Notes) -> None:
    """Add all else that the summary remarks on. `strength` is the first stage's F."""
    equation, study = fit.equation, fit.equation.study
    _review_strength(fit, strength, notes)
    if equation.carriers < _FEW_CARRIERS:
        notes.warn(
            f"The instrument {shorten(study.names.instrument)!r} varies over the equivalent of "
            f"{equation.carriers:.1f} {'clusters' if study.sampling.clusters else 'rows'}, so no "
            "interval is reliable."
        )
    _review_products(evidence, notes)
    if equation.several:
        notes.add(
            "The effect is an average over those whom the instruments move, weighted by how far."
        )
    elif study.factors:
        notes.add(
            "If effects differ between the absorbed levels, each counts by its weight and by how "
            "much the instrument and the treatment vary together within it."
        )
    _review_absorbed(equation, notes)
    if "ujive" in fit.spec.names or (equation.several and fit.spec.inverts):
        _review_clusters(equation, notes)
    _review_losses(equation, notes)
    notes.warn(*fit.candidates.cautions)


def _review_strength(fit: Fit, strength: float, notes: Notes) -> None:
    names, spec, several = fit.equation.study.names, fit.spec, fit.equation.several
    mended = several and spec.anchor == "ujive"
    # Many weak instruments may well be strong together, and that is all that UJIVE needs.
    if (fit.terms.statistics[1] ** 2 if mended and fit.terms else strength) >= WEAK_F:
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


def _review_products(evidence: Evidence, notes: Notes) -> None:
    """A product of an instrument and a covariate needs that covariate by itself too."""
    study = evidence.equation.study
    read = study.sampling.compared.covariates
    adjusted = read["covariates"] | read.get(ABSORBED, frozenset())
    products = (term.names[0] for term in study.instruments if ":" in term.names[0])
    bare = [name for name in products if not any(mentions(name, own) for own in adjusted)]
    if bare and (test := evidence.j_test) and test.pvalue < _DISAGREE:
        notes.warn(
            f"The instruments disagree (Hansen's J, {pvalue_text(test.pvalue)}), and no part of "
            f"the product {bare[0]!r} is among the covariates. Unless every part is an instrument, "
            "add the others to the covariates, or absorb them."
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
        if all(equation.nested):
            notes.warn(
                f"The instruments lie within the clusters of {sampling.names[role]!r}, so UJIVE "
                "cannot leave those out. If rows share shocks, as the cases of one day do, it then "
                "leans toward OLS and its interval fails. Cluster at the level at which the "
                "instrument was assigned, such as the case or the day."
            )
        elif confined.any() and not nested:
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
        notes.add(f"{name!r} is missing in {count}.")
        return
    notes.warn(
        f"{name!r} is missing in {count}, and the instruments move the chance of that "
        f"({pvalue_text(pvalue)}). Those who are left are selected, which can bias every candidate."
    )
