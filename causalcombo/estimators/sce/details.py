"""What a result of `sce` keeps of its fit, with two arms or without."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from causalcombo.combining import Combination
from causalcombo.comparison import Comparison
from causalcombo.comparison.abilities import Trait
from causalcombo.comparison.compliers import Compliers
from causalcombo.engine.linalg import Array
from causalcombo.estimators.sce import diagnostics
from causalcombo.estimators.sce.assignment import check_assignment
from causalcombo.estimators.sce.candidates import CANDIDATES
from causalcombo.estimators.sce.data import Names
from causalcombo.estimators.sce.fit import Fit
from causalcombo.estimators.sce.hausman import Hausman, hausman
from causalcombo.estimators.sce.instruments.evidence import Evidence
from causalcombo.estimators.sce.textbook import Textbook
from causalcombo.estimators.sce.uptake import Uptake
from causalcombo.estimators.sce.validity import UNTESTED, Validity, check_validity
from causalcombo.estimators.sce.view import comparison_of, compliers_of
from causalcombo.inference import Inference
from causalcombo.questions.diagnostics.model import ModelCheck
from causalcombo.report import Core

#: Each built-in candidate's description.
BUILT_IN = {"ujive": "leave-out IV"} | {name: c.description for name, c in CANDIDATES.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class Details(Combination):
    """What `sce` adds to a combination. It holds none of the candidates' functions.

    Several instruments have no `uptake`, and a fit with two arms has no `evidence`.
    """

    names: Names
    descriptions: Sequence[str]
    hausman: Hausman
    comparison: Comparison
    #: By TSLS or UJIVE, whatever the anchor is.
    compliers: Compliers | Evidence
    textbook: Textbook | Evidence
    auto: bool
    strength: float
    uptake: Uptake | None
    evidence: Evidence | None = None
    left_out: Mapping[str, str] = field(default_factory=dict)
    barred: Sequence[str] = ()
    validity: Validity = UNTESTED
    observed: int | None = None
    alarm: str | None = None
    #: The least and the most that the outcome is.
    outcome_range: tuple[float, float] = (-np.inf, np.inf)
    check: ModelCheck | None = None

    @property
    def determined(self) -> bool:
        return Trait.DETERMINED in self.comparison.traits

    @property
    def dose(self) -> bool:
        return Trait.DOSE in self.comparison.traits

    @property
    def n_instruments(self) -> int:
        return self.evidence.equation.span.n_instruments if self.evidence else 1

    @property
    def scale(self) -> float:
        """The outcome's unit in `terms` and in `each`."""
        return self.uptake.scale if self.uptake else 1.0

    @property
    def terms(self) -> Inference:
        """The instruments' effects on the outcome and on the treatment."""
        if self.evidence is not None:
            return self.evidence.terms
        assert self.uptake is not None
        return self.uptake.effects

    @property
    def each(self) -> dict[str, Inference]:
        """The same for each instrument, as it was coded."""
        if self.evidence is not None:
            return self.evidence.each
        sign = -1 if self.uptake and self.uptake.swapped else 1
        return {self.names.instrument: replace(self.terms, estimates=sign * self.terms.estimates)}

    @property
    def doses(self) -> tuple[Array, Array]:
        """Each row's treatment, and its weight."""
        weights = self.comparison.sampling.weights
        if self.evidence is not None:
            return self.evidence.equation.study.treatment, weights
        return self.comparison.arms.treated, weights * self.comparison.arms.weights.factors

    def mark(self, name: str) -> str:
        """What follows a candidate's description, if it is barred from the weights."""
        reason = "no overlap" if self.determined else "biased"
        return f" ({reason})" * (name in self.barred)

    @property
    def method(self) -> str:
        """The estimator's name. With a single candidate, nothing is combined."""
        if len(self.descriptions) > 1:
            return super().method
        if self.anchor in ("tsls", "ujive"):
            return self.anchor.upper()
        return self.descriptions[0] if self.anchor in CANDIDATES else self.anchor

    def effect(self, candidates: Inference) -> Inference:
        """The combined estimate, from `candidates` that still have their influence values."""
        whole = Combination(candidates, self.synthesis, self.anchor, self.bias)
        return whole.inference("ACR" if self.dose else "CACE")


def with_arms(fit: Fit, textbook: Textbook) -> tuple[Core, Details]:
    """Keep what a fit reports, and issue its warnings."""
    spec, trial, candidates = fit.spec, fit.full.trial, fit.candidates
    validity, attrition = check_validity(fit.full), trial.data.attrition
    notes, alarm = diagnostics.review(fit, validity)
    data, tsls = trial.data, compliers_of(trial)
    check, named = check_assignment(fit, tsls, notes) or (None, None)
    anchor, *barred = map(candidates.names.index, (spec.anchor, *fit.barred))
    details = Details(
        replace(candidates, sampling=None, linear=None),
        fit.synthesis,
        spec.anchor,
        spec.bias,
        names=trial.names,
        descriptions=[spec.candidates[name].description for name in candidates.names],
        hausman=hausman(candidates, anchor, barred),
        comparison=comparison_of(trial, spec, tsls, named if data.learned is None else None),
        compliers=tsls,
        textbook=textbook,
        auto=spec.auto,
        strength=fit.uptake.first_stage_f,
        uptake=fit.uptake,
        left_out=fit.left_out,
        barred=fit.barred,
        validity=validity,
        observed=None if attrition is None else data.sampling.people.count(attrition.observed),
        alarm=alarm,
        outcome_range=data.bounds or (data.outcome.min(), data.outcome.max()),
        check=check,
    )
    effect = details.effect(candidates)
    if spec.inverts:
        effect = fit.uptake.inverted(effect, adjusted=spec.anchor != "iv")
    method = details.method + ", for the target" * (trial.sampling.target is not None)
    facts = trial.sampling.nobs, spec.errors.cov_type, trial.names.outcome, method
    return Core(effect, *facts, notes.issued()), details
