"""One fit of `nawt`, from the frame to the result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from causalcombo.comparison.abilities import Trait, marked, require_given
from causalcombo.comparison.aim import Aim
from causalcombo.comparison.data import Data
from causalcombo.comparison.fit import Fit
from causalcombo.comparison.pipeline import compare
from causalcombo.errors import Caution, Notes, warn
from causalcombo.estimators.nawt.bias import review_models
from causalcombo.estimators.nawt.blocks import adjustment, looks_randomised, review_blocks
from causalcombo.estimators.nawt.checks import blame_draws, explained
from causalcombo.estimators.nawt.data import in_groups, read_data, review_losses
from causalcombo.estimators.nawt.details import keep
from causalcombo.estimators.nawt.diagnostics import diagnose, remarks
from causalcombo.estimators.nawt.levels.fit import compare_levels
from causalcombo.estimators.nawt.levels.result import LevelsResult
from causalcombo.estimators.nawt.result import NawtResult
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.estimators.nawt.trimming import trim_rows
from causalcombo.inference import ErrorSpec, Inference, Sampling, infer
from causalcombo.inputs import Covariates, Design, Source
from causalcombo.nuisance.censoring import Surv
from causalcombo.questions.diagnostics.target import review_target


@dataclass(frozen=True)
class Call:
    """The checked arguments that are not about rows. `formulas` has each model's terms."""

    spec: Spec
    errors: ErrorSpec
    formulas: Mapping[str, str]
    attrition: Any
    surv: Surv | None
    missing: str
    treated: Any
    reference: Any
    aim: Aim | None = None

    @property
    def traits(self) -> frozenset[Trait]:
        return self.spec.traits | marked({Trait.LEVELS: self.reference is not None})

    def read(self, source: Source) -> tuple[Data, Design]:
        treated = self.treated if self.reference is None else None
        given = self.spec, source, self.formulas, self.attrition, self.surv
        return read_data(*given, missing=self.missing, treated=treated)


def fit_nawt(call: Call, source: Source) -> NawtResult | LevelsResult:
    """Read the rows, run the pipeline on them, and report."""
    spec, errors = call.spec, call.errors
    data, design, sampling = rows_to_fit(call, source)
    if call.reference is not None:
        given = spec, data, design, sampling, errors
        return compare_levels(*given, source.data, call.reference, call.treated)
    with explained(spec, data, design):
        fit = compare(spec, data, sampling, errors)
    return report(call, fit, design, sampling, source.data)


def rows_to_fit(
    call: Call, source: Source, before: tuple[Data, Design] | None = None
) -> tuple[Data, Design, Sampling]:
    """Read and trim the rows, and read them again if a plain call must adjust for more.

    What was read `before` then has the notes, and the count of the rows that were dropped.
    """
    data, design = call.read(source)
    if before is not None:
        notes = [*dict.fromkeys([*before[1].notes, *design.notes])]
        data, design = replace(data, losses=before[0].losses), replace(design, notes=notes)
    arrays, sampling = in_groups(call.spec, data, design, Sampling.of(design))
    compares = call.spec.method.learned and len(call.spec.estimand.arms) == 2
    if compares and (more := adjustment(source, arrays, design, sampling)):
        design = replace(design, notes=[*design.notes, more.note])
        if more.term is not None:
            formulas = {role: f"{terms} + {more.term}" for role, terms in call.formulas.items()}
            call = replace(call, formulas=formulas)
        else:
            require_given(call.traits | {Trait.BLOCKS}, {"blocks=": True, "trim=": call.spec.trim})
        return rows_to_fit(call, more.source, (data, design))
    if compares and before is None:
        arrays = replace(arrays, randomised=looks_randomised(arrays, sampling))
    if call.spec.trim is not None:
        data, design = _trimmed(call, source, data, design)
        arrays, sampling = in_groups(call.spec, data, design, Sampling.of(design))
    if call.aim is not None:
        require_given(marked({Trait.BLOCKS: sampling.blocks is not None}), {"target=": True})
        covariates, said = Covariates.of(design, source.data, design.encoders), Notes(design.notes)
        aimed = call.aim.weigh(covariates, Sampling.of(design), call.errors)
        arrays, sampling = in_groups(call.spec, data, design, aimed)
        review_target(aimed, said)
        design = replace(design, notes=list(said.issued()))
    return arrays, design, sampling


def _trimmed(call: Call, source: Source, data: Data, design: Design) -> tuple[Data, Design]:
    kept, note = trim_rows(call.spec, data)
    if not kept.all():
        within = design.samples[0].rows.expand(kept) != 0
        # Dropped rows have no score to trim by, so their rates are those before trimming.
        losses = data.losses
        data, design = call.read(replace(source, within=within))
        data = replace(data, losses=losses)
    if isinstance(note, Caution):
        warn(note)
    return data, replace(design, notes=[*design.notes, note])


def report(call: Call, fit: Fit, design: Design, sampling: Sampling, frame: Any) -> NawtResult:
    """Give the fit its errors, and say what its user should know."""
    spec, errors = call.spec, call.errors
    diagnostics = diagnose(fit, design, sampling)
    inference = Inference.empty(sampling)
    if len(fit.values):
        names = fit.names(design.encoders["propensity"].names)
        estimate = fit.estimate(names, bool(sampling.clusters))
        estimate = replace(estimate, blame=partial(blame_draws, spec, design))
        inference = infer(estimate, sampling, errors, normal=True)
    notes = remarks([fit], design, inference)
    review_blocks(fit, design, sampling, notes)
    review_losses(spec, fit.data, design, notes)
    notes.add(*diagnostics.notes)
    notes.warn(*diagnostics.cautions)
    check = next(iter(review_models([fit], inference, design, notes)), None)
    parts = fit, design, diagnostics, inference, errors, frame
    return NawtResult(*keep(*parts, notes.issued(), check))
