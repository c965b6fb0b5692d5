"""The three designs on large data: two groups, an instrument's arms, and unlinked samples."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from causalcombo.errors import DataError, EstimationError, Notes
from causalcombo.inputs.frames.binary import SeveralLevels
from causalcombo.large.arms import Arm, Chance, Treated, Weighing, two_arms
from causalcombo.large.checks import check_instrument
from causalcombo.large.default import Calibrated
from causalcombo.large.effects import Contrast
from causalcombo.large.fit import PLAIN, Unreached, default_weights, fit_large
from causalcombo.large.named import Logits, TwoStage
from causalcombo.large.reading import LOST, Rows
from causalcombo.large.result import LargeResult
from causalcombo.large.study import Request, Study, read_study
from causalcombo.nuisance.propensity.scheme import Scheme

#: The kind of the first regime's own sample of uptake or of the treated is one more than this.
APART = 4
_REVERSED = 2.5  # standard errors
# Of the treated: how many may lie where they would be more than everyone.
_TOO_MANY, _ROWS_TRIED = 0.1, 20_000


def _lost(sample: Rows, study: Study) -> list[bool]:
    """For group 0 and group 1, whether any outcome is missing. The sample has one if so."""
    counts = np.bincount(sample.kind, minlength=2 * LOST)
    if not counts[:2].all():
        raise DataError(f"{study.names['outcome']!r} is never observed in one of the two groups.")
    return list(counts[LOST : 2 * LOST] > 0)


def two_groups(request: Request, scheme: Scheme, population: str) -> LargeResult:
    """The treated and the controls, under the default's weights or the `scheme`'s named logit."""
    study, sample = read_study(request, notes := Notes())
    estimand, group = scheme.estimand, scheme.estimand.target.group
    arms, target = two_arms(("treated", "control"), group, ["outcome"], _lost(sample, study))
    # The overlap population is that of a logit, and the default has none.
    contrast = Contrast(estimand.name, population, arms, target * estimand.target.is_constant)
    contrast = replace(contrast, reference=None if group is None else 1 - group)

    def logits() -> tuple[Weighing, str]:
        found, alphas = Logits.start(scheme, sample, study.readers[0].covariates.names)
        notes.add(*["alpha was chosen on the sample."] * scheme.chooses_alpha)
        return found, scheme.label(alphas)

    weigh = partial(_default, study, sample, contrast) if scheme.method.learned else logits
    return LargeResult(*fit_large("Navigated weighting", study, sample, contrast, weigh, notes))


def _default(study: Study, sample: Rows, contrast: Contrast) -> tuple[Weighing, str]:
    return default_weights(study, sample, contrast), PLAIN


def instrumented(request: Request, *, as_written: bool) -> LargeResult:
    """The ratio of an instrument's effects, under the default's weights or by TSLS."""
    request, notes, roles = replace(request, dose=True), Notes(), ["outcome", "treatment"]
    try:
        study, sample = read_study(request, notes)
    except SeveralLevels as error:
        raise DataError(f"{error} On large data an instrument has two values.") from None
    arms, target = two_arms(("assigned", "control"), None, roles, _lost(sample, study))
    contrast = Contrast("CACE", "the compliers", arms, target, instrumented=True)
    title = "Complier average causal effect"
    if "treatment" not in study.readers[0].codings:
        contrast, title = replace(contrast, name="ACR", groups=()), "Average causal response"
    check_instrument(study, sample)
    if not as_written:
        own, weigh = deepcopy(notes), partial(_default, study, sample, contrast)
        own.add("No other candidate is mixed in: with so many rows, its bias outweighs any gain.")
        try:
            return LargeResult(*fit_large(title, study, sample, contrast, weigh, own))
        except Unreached as failure:
            if not failure.determined:
                raise
        notes.warn(
            f"The covariates determine the instrument {study.names['instrument']!r}, so the "
            "formula is fitted as written, and the estimate rests on its form."
        )
        study, sample = read_study(replace(request, keeps_lost=False), Notes())
    start = TwoStage.start(sample), "TSLS"
    return LargeResult(*fit_large(title, study, sample, contrast, lambda: start, notes))


def unlinked(
    request: Request, uptakes: Sequence[str | Treated | None], *, one_sign: bool
) -> LargeResult:
    """Two regimes' samples, each weighted to the two outcome samples together.

    For regime 1 and regime 0, `uptakes` says where the treatment is seen: ``"linked"`` to the
    outcome, ``"apart"`` from it, in a sample of the treated, or nowhere, as nobody has it.
    """
    study, sample = read_study(request, notes := Notes())
    names = "regime1", "regime0"
    arms, target = two_arms(names, None, ["outcome"], _lost(sample, study))
    signs = [1.0, -1.0]
    for j, (group, uptake) in enumerate(zip((1, 0), uptakes, strict=True)):
        if uptake == "linked":
            arms[j] = replace(arms[j], roles=["outcome", "treatment"])
        elif isinstance(uptake, Treated):
            powers = dict(list(arms[j].powers.items())[:1])
            arms.append(Arm(names[j], (group, group + LOST), powers, [], uptake))
        elif uptake is not None:
            powers = {Chance(target, (APART + group,)): (1, -1)}
            arms.append(Arm(f"{names[j]}.uptake", (APART + group,), powers, ["treatment"]))
        signs += [signs[j]] * (len(arms) - len(signs))
    contrast = Contrast("LATE", "the compliers", arms, target, signs, True, (), unlinked=True)

    def weigh() -> tuple[Weighing, str]:
        weighing = default_weights(study, sample, contrast)
        _review_shares(weighing, sample, notes)
        return weighing, PLAIN

    title = "Local average treatment effect from unlinked samples"
    core, fit = fit_large(title, study, sample, contrast, weigh, notes)
    assert fit.terms is not None
    above, below = fit.terms.statistics[-3:-1]
    if not one_sign and min(above, -below) > _REVERSED:
        raise EstimationError(
            "One regime raises the uptake of some people and lowers that of others, so the ratio "
            "of the two gaps is no average of their effects. Fit those apart with by=, or fit a "
            "sample in memory, which allows for a change of sign."
        )
    return LargeResult(core, fit)


def _review_shares(weighing: Calibrated, sample: Rows, notes: Notes) -> None:
    """Warn where the treated and their share imply an uptake well above 100%."""
    sample = sample[:: -(-len(sample) // _ROWS_TRIED)]
    for j in weighing.uptakes:
        arm, uptake = weighing.arms[j], weighing.alone(sample)[0].predicted["treatment"][j]
        assert arm.treated is not None
        treated = sample.weights * (sample.kind == arm.treated.kind)
        if (excess := treated @ (1 - 1 / np.maximum(uptake, 1.0)) / treated.sum()) > _TOO_MANY:
            notes.warn(
                f"With its share=, the treated rows of {arm.name} imply more treated people than "
                f"people at some covariates ({excess:.0%} of them too many). Check the share, and "
                "that both samples have the same population and units."
            )
