"""From a signal and some terms to an `EffectCurve`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.engine.linalg import Array
from causalcombo.engine.order import canonical_order
from causalcombo.engine.people import People
from causalcombo.errors import DataError, Notes
from causalcombo.inference import WEAK_F
from causalcombo.inputs import TermDesign, choose
from causalcombo.nuisance.learners import Columns, Learner, is_learner, read_learner
from causalcombo.questions.effects import debiased
from causalcombo.questions.effects.admissible import (
    events,
    observed,
    refuse_lone_units,
)
from causalcombo.questions.effects.along import Along, smooth_gap
from causalcombo.questions.effects.findings import assess, assess_learned
from causalcombo.questions.effects.learned import fit_learned
from causalcombo.questions.effects.modifiers import Modifiers, lay_out
from causalcombo.questions.effects.result import CurveDetails, EffectCurve
from causalcombo.questions.effects.signal import Signal
from causalcombo.report import Core

_PROBES, _CENTRES = 1000, 100


def _read_learner(given: Any) -> Learner | None:
    if given is None:
        return None
    if not is_learner(given):
        try:
            choose("learner", given, ["auto"])
        except DataError as error:
            raise DataError(f"{error} It also takes a scikit-learn regressor.") from None
        return read_learner("learner", None)
    if (learner := read_learner("learner", given)).classifies:
        raise DataError(f"{learner.name} is a classifier, and an effect needs a regressor.")
    return learner


def _probes(x: Array, rows: Array, people: People, seed: int) -> Array:
    """Random people among these `rows`, whatever their order."""
    return people.picked(rows[canonical_order([x[rows]])], _PROBES, np.random.default_rng(seed))


def fit_curve(
    base: Callable[[], Signal], design: TermDesign, given: Any, comparison: Comparison, core: Core
) -> EffectCurve:
    """Fit the smooth curve, or the `given` learner's. `core` has the overall effect."""
    learner, errors, encoder, x = _read_learner(given), comparison.errors, design.encoder, design.x
    if x.shape[1] == 1:
        raise DataError("A curve needs covariates. Name them, as in effect_curve('~ age + educ').")
    if learner is None and x.shape[1] - 1 > debiased.MOST_COLUMNS:
        raise DataError(
            f"These terms have {x.shape[1] - 1:,} columns, and the smooth curve takes at most "
            f"{debiased.MOST_COLUMNS}. Use fewer, or learner='auto'."
        )
    whole = base()
    if learner is None and comparison.sampling.clusters:
        refuse_lone_units(x, encoder.names, comparison.sampling, [np.arange(len(x))])
    places, x = np.arange(len(x))[whole.origins], x[whole.origins]
    signal, sampling = Along.of(whole, x, design.complete), whole.sampling
    arms = signal.arms()
    rows = np.concatenate(arms)
    probes = _probes(x, rows, sampling.people, errors.seed)
    layout = lay_out(encoder, x[probes], sampling.count_units(None, rows) // 2)
    modifiers = Modifiers.of([x[arm] for arm in arms], sampling.weights[rows], layout, _CENTRES)
    gap, notes = smooth_gap(signal if signal.instrumented else signal.local), Notes()
    if learner is None:
        width = debiased.RELATIVE_BANDWIDTH * modifiers.kernels.dimension**0.5
        curve, method = debiased.fit_kernel(signal, modifiers, [width]), "smooth"
        findings = assess(signal, modifiers, curve, gap, errors, core.inference.names, local=True)
    else:
        mixture, ranking, shares = fit_learned(signal, learner, Columns.of(encoder), errors)
        findings = assess_learned(signal, modifiers, mixture, ranking, gap, errors)
        parts = ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share >= 0.005)
        method = learner.name
        notes.add(
            f"A learner's curve{f' ({parts})' * learner.built_in} has no pointwise "
            "band. The test, ranked_groups() and targeting() hold: they rank rows by other rows."
        )
    notes.warn(*_weak(findings.strength, signal))
    held = design.examples(places[probes]), findings, method, False, comparison.span
    details = CurveDetails(encoder, *held, events=events(comparison, observed(comparison, whole)))
    core = replace(core, method=method, cov_type=errors.cov_type)
    return EffectCurve(replace(core, notes=[*notes.issued(), *core.notes]), details)


def _weak(strength: float, signal: Signal) -> list[str]:
    warning = (
        f"The gap in uptake is weak (F = {strength:.3g}, below {WEAK_F:g}), so the curve is "
        "unreliable. The limits of ranked_groups() and the gains of targeting() stay valid."
    )
    return [warning] if signal.instrumented and strength < WEAK_F else []
