"""From a signal and its curve to every answer, with errors from one pass of the spine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.inference import ErrorSpec, Inference
from causalcombo.questions.effects.curves import CurveFit, Ranking
from causalcombo.questions.effects.heterogeneity import departures, trend_over_groups
from causalcombo.questions.effects.modifiers import Modifiers
from causalcombo.questions.effects.prediction import BarePredictor, Predictor
from causalcombo.questions.effects.ranking import group_sides, quarters
from causalcombo.questions.effects.signal import Signal, sides
from causalcombo.questions.effects.statistics import (
    Statistic,
    check_finite,
    infer_each,
    mean_effects,
)


@dataclass(frozen=True, eq=False)
class Findings:
    """What answers every question about who gains. It pickles."""

    reported: Inference  # the overall effect, and any coefficients that have names
    predictor: Predictor | BarePredictor
    sides: Inference  # the top and the bottom of the overall effect
    groups: Inference | None  # the same for each ranked group, if the curve can rank
    departures: Inference | None  # from a constant effect, if there are covariates
    units: float  # the degrees of freedom that the clusters or the draws give a covariance
    signal: Signal
    ranking: Ranking | None
    errors: ErrorSpec

    @property
    def strength(self) -> float:
        """The squared t statistic of the overall bottom, like a first-stage F."""
        return float(self.sides.estimates[1] ** 2 / max(self.sides.cov[1, 1], 1e-300))

    @property
    def flipped(self) -> float:
        """The share of people whose treatment the design changes."""
        return abs(float(self.sides.estimates[1]))


def assess(
    signal: Signal,
    modifiers: Modifiers,
    curve: CurveFit,
    gap: Callable[[Array], Array],
    errors: ErrorSpec,
    names: Sequence[str],
    *,
    doubt: float = 0.0,
    weak: bool = False,
    local: bool = False,
) -> Findings:
    """Work out the answers and their errors.

    `gap` predicts ``E[bottom | x]``, with either sign. The first of the `names` is the overall
    effect's, and any others are those of a linear curve's coefficients. `doubt` is a further
    standard error of the overall effect, over the signal's scale. A `weak` gap supports no point.
    The test of a constant effect is on the signal's `local` form if that is asked for.
    """
    check_finite(curve.curve.coef, curve.gain, signal.overall.value)
    units = _units(signal, errors)
    overall = mean_effects(signal, sides, signal.overall, names[:1], np.array([doubt]))
    statistics, size = {"sides": overall}, len(curve.curve.coef)
    # The plain sandwich of many coefficients comes cheaper from that of their equations.
    wanted = np.eye(size * (errors.cov_type != "HC0"), size)
    if names[1:]:
        wanted = np.vstack([signal.scale * modifiers.linear.whitening.to_original, wanted])
    if len(wanted):
        statistics["curve"] = Statistic(
            wanted @ curve.curve.coef,
            curve.equations,
            lambda draws: curve.refit(draws) @ wanted.T,
            wanted @ curve.gain,
            names[1:],
        )
    if curve.ranking is not None:
        statistics["groups"] = group_sides(signal, quarters(signal, curve.ranking))
    if modifiers.linear.size > 1:
        statistics["departures"] = departures(signal.local if local else signal, modifiers, units)
    reported, found = infer_each(signal, statistics, errors)

    cov, draws = _coefficient_errors(signal, curve, found.get("curve"))
    support = modifiers.support(gap(modifiers.layout.rows), weak)
    predictor = Predictor.of(curve, gap, support, signal.scale, cov, draws)
    others = found["sides"], found.get("groups"), found.get("departures")
    return Findings(reported, predictor, *others, units, signal, curve.ranking, errors)


def assess_learned(
    signal: Signal,
    modifiers: Modifiers,
    curve: Callable[[Array], Array],
    ranking: Ranking,
    gap: Callable[[Array], Array],
    errors: ErrorSpec,
) -> Findings:
    """The same for a learner's `curve`, whose test asks whether its `ranking` beats chance."""
    groups = quarters(signal, ranking)
    statistics = {
        "sides": mean_effects(signal, sides, signal.overall, ["effect"], np.zeros(1)),
        "groups": group_sides(signal, groups),
        "departures": trend_over_groups(signal.local, groups),
    }
    reported, found = infer_each(signal, statistics, errors)
    support = modifiers.support(gap(modifiers.layout.rows), False)
    predictor = BarePredictor(curve, gap, support, signal.scale)
    others = found["sides"], found["groups"], found["departures"], _units(signal, errors)
    return Findings(reported, predictor, *others, signal, ranking, errors)


def _units(signal: Signal, errors: ErrorSpec) -> float:
    """The degrees of freedom of a covariance. With linked rows it rests on the smaller group."""
    draws = errors.n_boot - 1 if errors.cov_type == "bootstrap" else np.inf
    sizes = (signal.sampling.count_units(None, own) for own in signal.arms())
    rows = min(sizes) - 1 if signal.linked else np.inf
    return min(signal.sampling.df, draws, rows)


def _coefficient_errors(
    signal: Signal, curve: CurveFit, inference: Inference | None
) -> tuple[Array, Array | None]:
    """Return the covariance of the curve's values, and their draws if those show all of it."""
    if inference is None:
        reusable = curve.noise is not None and signal.sampling.strata is None
        noise = curve.noise if reusable else curve.equations.noise(signal.sampling)
        check_finite(cov := curve.gain @ noise @ curve.gain.T)
        return cov, None
    draws = inference.draws
    return inference.cov, draws.complete[0] if draws and len(draws.ways) == 1 else None
