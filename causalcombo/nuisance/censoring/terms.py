"""Which covariates censoring depends on, when the call does not say.

All of them, unless some values of one leave nobody to be followed to the horizon, as a late date of
entry does. Weights on it keep those rows' events and lose their survivors. So such a variable is
passed over if its weights move a risk by much more than its bearing on the event can explain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from causalcombo.engine.linalg import Array, basis_of
from causalcombo.errors import Notes
from causalcombo.inputs import Encoder, Sample
from causalcombo.inputs.arguments import listing
from causalcombo.nuisance.censoring.follow_up import FollowUp
from causalcombo.nuisance.censoring.model import CensoringWeights

# A variable is in doubt if at least this share of a group, and so many people, have no counterpart.
_STRANDED, _FEWEST_STRANDED = 0.005, 5
# A move counts if it is this many times what is explained, and this part of a risk's error beyond.
_UNEXPLAINED, _NEGLIGIBLE = 2.0, 0.1


class _Models:
    """Models of censoring on the variables of one formula, and what each would do to the risks."""

    def __init__(
        self, follow_up: FollowUp, sample: Sample, x: Array, encoder: Encoder, arm: str
    ) -> None:
        self._times, self._x, self._encoder = follow_up, x, encoder
        self._weights, self._arms = sample.weights, sample.values[arm]
        self._strata = 2 * self._arms + sample.values["treatment"]
        self._groups = self._arms == np.unique(self._arms)[:, None]

    def without(self, names: Sequence[str]) -> CensoringWeights:
        times, used = self._times, ~self._encoder.made_from(names)
        if used[1:].any():
            terms = listing(name for name in self._encoder.variables if name not in names)
            times = replace(times, x=self._x[:, used], terms=terms, shrunk=True)
        return CensoringWeights(times, self._weights, self._arms, self._strata)

    @cached_property
    def _event_risks(self) -> Array:
        """Each row's log hazard of each kind of event: the same model, with the ends exchanged."""
        own, found = self._times, []
        for ends in (own.event, own.competing):
            if ends is not None and (early := ends & (own.time <= own.horizon)).any():
                times = FollowUp(
                    own.time, ~early, np.inf, people=own.people, x=self._x, shrunk=True
                )
                found.append(CensoringWeights(times, self._weights, self._arms, self._strata))
        return np.reshape([model.log_risks for model in found], (-1, len(own.time)))

    def _risks(self, model: CensoringWeights) -> Array:
        weights = self._weights * model.factors * self._groups
        return np.asarray(weights @ self._times.happened / weights.sum(axis=1))

    def _errors(self, risks: Array) -> Array:
        sizes = [self._times.people.count(rows) for rows in self._groups]
        return np.asarray(np.sqrt(np.maximum(risks * (1 - risks), 0) / sizes))

    def explained(self, model: CensoringWeights) -> Array:
        """About the most that each group's risk is off by, for the variables that it lacks."""
        # The censored differ by this log hazard of an event from those who stand for them.
        gaps = np.abs((model.residuals * self._event_risks) @ self._groups.T).sum(axis=0)
        gaps /= self._groups @ self._weights
        hazards = -np.log1p(-self._risks(model).clip(max=1 - np.exp(-1)))
        return np.asarray(gaps * hazards * np.exp(-hazards))

    def harms(self, model: CensoringWeights, simpler: CensoringWeights) -> bool:
        """Whether the variable that a `simpler` model lacks does more harm than good."""
        risks = self._risks(simpler)
        moved = np.abs(self._risks(model) - risks) - _NEGLIGIBLE * self._errors(risks)
        return bool(moved.sum() > _UNEXPLAINED * self.explained(simpler).sum())

    def is_biased(self, model: CensoringWeights) -> bool:
        """Whether what it lacks may move a risk by as much as its error."""
        return bool((self.explained(model) > self._errors(self._risks(model))).any())

    def stranded(self, model: CensoringWeights, name: str) -> float:
        """The largest share of a group that is censored beyond all the followed in a variable."""
        times, shares = self._times, [0.0]
        x = np.c_[self._x[:, 0], self._x[:, self._encoder.made_from([name])]]
        for rows in self._groups:
            weights, followed = self._weights * rows, rows & (times.time >= times.horizon)
            basis = basis_of(x, weights)[:, 1:]
            part = basis @ ((weights * model.log_risks) @ basis) / weights.sum()
            beyond = rows & times.censored & (part > part[followed].max(initial=-np.inf) + 1e-9)
            if followed.any() and times.people.count(beyond) >= _FEWEST_STRANDED:
                shares.append(weights @ beyond / weights.sum())
        return max(shares)


def on_covariates(
    follow_up: FollowUp, sample: Sample, encoder: Encoder, role: str, arm: str, notes: Notes
) -> FollowUp:
    """Let censoring depend on the formula with this `role`, within each value of the `arm`."""
    if not follow_up.censored.any() or sample.x[role].shape[1] == 1:
        return follow_up
    models = _Models(follow_up, sample, sample.x[role], encoder, arm)
    left_out: list[str] = []
    model = models.without(left_out)
    stranded = {name: models.stranded(model, name) for name in encoder.variables}
    for name in sorted(stranded, key=stranded.__getitem__, reverse=True):
        if stranded[name] < _STRANDED:
            break
        if models.harms(model, simpler := models.without([*left_out, name])):
            model, left_out = simpler, [*left_out, name]
    if left_out:
        remark = (
            f"At some values of {listing(map(repr, left_out))} hardly anyone is followed to the "
            "horizon, so censoring is taken as unrelated to it."
        )
        if models.is_biased(model):
            notes.warn(f"{remark} That may bias the risks, which only an earlier horizon= avoids.")
        else:
            notes.add(remark)
    columns = tuple(compress(encoder.names, encoder.made_from(left_out)))
    return replace(model.follow_up, passed_over=columns)
