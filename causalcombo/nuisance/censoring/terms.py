"""Which covariates censoring depends on, when the call does not say.

All of them, unless some values of one leave nobody to be followed to the horizon, as a late date of
entry does. Weights on it keep those rows' events and lose their survivors. That is a bias, and so
is passing over a variable that bears on both censoring and the event. The smaller one is taken.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from causalcombo.engine.linalg import Array, independent_columns, whiten
from causalcombo.errors import Notes
from causalcombo.inputs import Encoder, Sample
from causalcombo.inputs.arguments import listing
from causalcombo.nuisance.censoring.follow_up import FollowUp
from causalcombo.nuisance.censoring.model import CensoringWeights

# Roughly what a risk moves by: for each share of the weight that reaches nobody, and for each unit
# of log hazard by which a censored share differs from those who stand for it.
_PER_LEAK, _PER_LOG_HAZARD = 0.4, 0.25
_NEGLIGIBLE, _SERIOUS = 0.005, 0.02
_SUSPECTS = 3


class _Models:
    """Models of censoring on the variables of one formula, and what each would do to the risks."""

    def __init__(
        self, follow_up: FollowUp, sample: Sample, x: Array, encoder: Encoder, arm: str
    ) -> None:
        self._times, self._x, self._encoder = follow_up, x, encoder
        self._weights, self._arms = sample.weights, sample.values[arm]
        self._strata = 2 * self._arms + sample.values["treatment"]
        self._groups = [self._arms == code for code in np.unique(self._arms)]

    def without(self, names: Sequence[str]) -> CensoringWeights:
        times, used = self._times, ~self._encoder.made_from(names)
        if used[1:].any():
            terms = listing(name for name in self._encoder.variables if name not in names)
            times = replace(times, x=self._x[:, used], terms=terms, shrunk=True)
        return CensoringWeights(times, self._weights, self._arms, self._strata)

    @cached_property
    def _event_risks(self) -> Array:
        """Each row's log hazard of the event: the same model, with the two ends exchanged."""
        times = FollowUp(self._times.time, ~self._times.happened, np.inf, counts=self._times.counts)
        times = replace(times, x=self._x, shrunk=True)
        return CensoringWeights(times, self._weights, self._arms, self._strata).log_risks

    def _worst(self, *totals: Array) -> float:
        """The least of some row-wise totals, as a share of the group in which that is largest."""
        return max(
            float(min(abs(each[rows].sum()) for each in totals) / self._weights[rows].sum())
            for rows in self._groups
        )

    def leak(self, model: CensoringWeights) -> float:
        """The bias from censored rows that have no counterpart who is followed."""
        stranded = self._weights * (model.hopeless & self._times.censored)
        return _PER_LEAK * self._worst(stranded, self._weights * (1 - model.factors))

    def bias(self, model: CensoringWeights) -> float:
        """That, and the bias from the variables that the model passes over."""
        return self.leak(model) + _PER_LOG_HAZARD * self._worst(model.residuals * self._event_risks)

    def suspects(self, model: CensoringWeights, left_out: Sequence[str]) -> list[str]:
        """The variables that have most to do with the model's hazards."""

        def explained(name: str) -> float:
            x = np.c_[self._x[:, 0], self._x[:, self._encoder.made_from([name])]]
            basis = whiten(x[:, independent_columns(x, self._weights)], self._weights)[0][:, 1:]
            return sum(np.sum((own @ basis) ** 2) for own in scores * self._groups)

        scores = self._weights * model.log_risks
        names = [name for name in self._encoder.variables if name not in left_out]
        return sorted(names, key=explained, reverse=True)[:_SUSPECTS]


def on_covariates(
    follow_up: FollowUp, sample: Sample, encoder: Encoder, role: str, arm: str, notes: Notes
) -> FollowUp:
    """Let censoring depend on the formula with this `role`, within each value of the `arm`."""
    if not follow_up.censored.any() or sample.x[role].shape[1] == 1:
        return follow_up
    models = _Models(follow_up, sample, sample.x[role], encoder, arm)
    left_out: list[str] = []
    model = models.without(left_out)
    while models.leak(model) > _NEGLIGIBLE:
        tried = {n: models.without([*left_out, n]) for n in models.suspects(model, left_out)}
        name = min(tried, key=lambda name: models.bias(tried[name]))
        if models.bias(tried[name]) > models.bias(model) - _NEGLIGIBLE:
            break
        model, left_out = tried[name], [*left_out, name]
    if left_out:
        remark = (
            f"At some values of {listing(map(repr, left_out))} hardly anyone is followed to the "
            "horizon, so censoring is taken as unrelated to it."
        )
        if models.bias(model) < _SERIOUS:
            notes.add(remark)
        else:
            notes.warn(f"{remark} That may bias the risks, which only an earlier horizon= avoids.")
    return model.follow_up
