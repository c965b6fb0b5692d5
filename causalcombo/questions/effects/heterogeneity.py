"""The test of a constant effect. It rests on moment conditions, and uses no fitted curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.inference import Inference, Test, hotelling_test, wald
from causalcombo.questions.effects.features import Features
from causalcombo.questions.effects.modifiers import Modifiers
from causalcombo.questions.effects.ranking import Groups
from causalcombo.questions.effects.signal import Rows, Signal
from causalcombo.questions.effects.splines import Spline
from causalcombo.questions.effects.statistics import Statistic

_KNOTS = 12
# With more measured covariates than this, their pairs would cost the test too much power.
_MOST_PAIRED = 5
# Bends and pairs are tested only if there are this many degrees of freedom for each term.
_UNITS_PER_TERM = 4


@dataclass(frozen=True, eq=False)
class _Shapes:
    """What the test looks along: the columns, and bends and pairs of the covariates' ranks."""

    linear: Features
    splines: Sequence[Spline]

    def __call__(self, x: Array) -> Array:
        ranks = [spline.interpolate(x, 2 * spline.places - 1) for spline in self.splines]
        terms = [self.linear(x).T, *(v * v for v in ranks), *(v * v * v for v in ranks)]
        if len(ranks) <= _MOST_PAIRED:
            terms += [v * w for j, v in enumerate(ranks) for w in ranks[:j]]
        return np.vstack(terms).T


def departures(signal: Signal, modifiers: Modifiers, units: float) -> Statistic:
    """Return means that a constant effect makes zero, for a covariance from so many `units`."""
    layout, effect = modifiers.layout, signal.effect
    shapes = _Shapes(modifiers.linear, list(layout.splines(_KNOTS).values()))
    if units < _UNITS_PER_TERM * (shapes(layout.rows[:1]).size - 1):
        shapes = _Shapes(modifiers.linear, [])

    # About these means, the moments do not move with the error in the overall effect.
    totals = np.sum([(r.mass * r.gap * r.bottom) @ shapes(r.x) for r in signal.blocks()], axis=0)
    centre = totals[1:] / (totals[0] or 1.0)

    def terms(rows: Rows) -> Array:
        return ((shapes(rows.x)[:, 1:] - centre).T * (rows.gap * rows.residual(effect))).T

    return Statistic.of_means(signal, terms)


def trend_over_groups(signal: Signal, groups: Groups) -> Statistic:
    """Return one such mean, along the order of groups that other folds' curves have ranked."""
    effect = signal.effect

    def place(rows: Rows) -> Array:
        members = groups.members(rows)
        return np.asarray(members @ np.linspace(-1, 1, members.shape[1]))

    weights = [(r.mass * r.gap * r.bottom, place(r)) for r in signal.blocks()]
    centre = sum(w @ own for w, own in weights) / (sum(w.sum() for w, _ in weights) or 1.0)
    return Statistic.of_means(
        signal, lambda rows: ((place(rows) - centre) * rows.gap * rows.residual(effect))[:, None]
    )


def constant_effect_test(moments: Inference, units: float) -> Test:
    """Test that the `departures` are zero."""
    if len(moments.names) >= units:
        raise EstimationError(
            f"The test of a constant effect has {len(moments.names)} terms, and the clusters, "
            f"the smaller group or the bootstrap draws give only {units:.0f} degrees of freedom. "
            "Use fewer covariates, or more draws."
        )
    test = wald(replace(moments, df=np.inf), np.eye(len(moments.names)))
    return hotelling_test(test.statistic, test.df, units) if test.df else test
