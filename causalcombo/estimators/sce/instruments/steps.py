"""One fit without arms, from the study to the parts of its result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.comparison.abilities import Trait, marked
from causalcombo.errors import Notes
from causalcombo.estimators.sce.details import BUILT_IN, Details
from causalcombo.estimators.sce.hausman import Hausman, hausman
from causalcombo.estimators.sce.instruments.curves import with_curves
from causalcombo.estimators.sce.instruments.diagnostics import review
from causalcombo.estimators.sce.instruments.evidence import Evidence
from causalcombo.estimators.sce.instruments.fit import Equation, fit
from causalcombo.estimators.sce.instruments.reading import Study
from causalcombo.estimators.sce.instruments.weights import for_even_offers, for_the_lost
from causalcombo.estimators.sce.spec import Spec
from causalcombo.estimators.sce.uptake import Uptake
from causalcombo.inference import Inference, by_anderson_rubin
from causalcombo.report import Core


def without_arms(spec: Spec, study: Study) -> tuple[Core, Details]:
    """Fit a study that has none, keep what it reports, and issue its warnings."""
    notes, errors = Notes(study.notes), spec.errors
    equation = Equation.of(for_the_lost(study, errors, notes) if spec.auto else study, errors)
    equation = for_even_offers(equation, notes) if spec.auto else equation
    equation = with_curves(equation, notes) if spec.regressor else equation
    found = fit(spec, equation)
    spec, candidates, uptake = found.spec, found.candidates, None
    method = "ujive" if spec.anchor == "ujive" or (equation.several and spec.inverts) else "tsls"
    evidence = Evidence(equation, method, found.terms)
    if not equation.several:
        uptake = Uptake(np.nan, np.nan, evidence.terms.select([0, 1, 0, 1]), 1.0, np.nan, False, 0)
    strength = uptake.first_stage_f if uptake else equation.strength
    details = Details(
        replace(candidates, sampling=None, linear=None),
        found.synthesis,
        spec.anchor,
        spec.bias,
        names=study.names,
        descriptions=[BUILT_IN[name] for name in spec.names],
        hausman=_hausman(spec, candidates),
        comparison=_comparison(spec, study, evidence),
        compliers=evidence,
        textbook=evidence,
        auto=spec.auto,
        strength=strength,
        uptake=uptake,
        evidence=evidence,
    )
    review(found, evidence, strength, notes)
    effect = details.effect(candidates)
    effect = by_anderson_rubin(effect, evidence.terms) if spec.inverts else effect
    facts = study.sampling.nobs, spec.errors.cov_type, study.names.outcome, details.method
    return Core(effect, *facts, notes.issued()), details


def _comparison(spec: Spec, study: Study, evidence: Evidence) -> Comparison:
    """What the questions read."""
    traits = {Trait.DOSE: "treatment" not in study.sampling.compared.codings, Trait.NO_ARMS: True}
    return Comparison(
        sampling=study.sampling,
        errors=spec.errors,
        terms=study.covariates,
        outcome=study.outcome,
        averages=evidence,
        population="compliers",
        groups=(),
        instrumented=True,
        inverts=spec.inverts,
        method=evidence.method.upper(),
        remarks=["The candidates are not combined, since that serves only the mean."],
        stated=marked(traits | {Trait.SEVERAL: evidence.equation.several}),
    )


def _hausman(spec: Spec, candidates: Inference) -> Hausman:
    # TSLS and UJIVE differ by a known bias, and not by an assumption that could be tested.
    tested = [name for name in spec.names if name in (spec.anchor, "at")]
    test = hausman(
        candidates.select(list(map(spec.names.index, tested))), tested.index(spec.anchor), ()
    )
    each = dict(zip(tested, test.each, strict=True))
    return replace(test, each=np.array([each.get(name, np.nan) for name in spec.names]))
