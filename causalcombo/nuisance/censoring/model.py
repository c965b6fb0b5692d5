"""The weights by which rows that are still followed stand for those that were censored."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from causalcombo.engine.index import bounded_exp
from causalcombo.engine.linalg import Array, Gram, basis_of, sums_by
from causalcombo.engine.regression import HeldOut
from causalcombo.errors import EstimationError
from causalcombo.inference import ByRow, Index, blocks_of
from causalcombo.nuisance.censoring.follow_up import FollowUp
from causalcombo.nuisance.censoring.hazard import Hazard
from causalcombo.nuisance.censoring.risk_sets import RiskSets, WithinUnits
from causalcombo.nuisance.weights import Weights

# A treatment weight that stands for zero is a hair away from it.
_HAIR = 1e-100
_FEWEST_AT_RISK = 10
# The share of its variance that single precision leaves within the strata of a term that they fix.
_FLAT = 1e-13
_SMALL_STEP, _SPREAD = 0.02, 1.5
# The hazard that leaves a chance of 1 in 50 of being followed, and the share that may pass it.
_HOPELESS, _MOST_HOPELESS = np.log(50), 0.03


class CensoringWeights(Weights):
    """One over each row's chance of being followed to its event or the horizon; 0 if it was not.

    The chance has a baseline in each of the `strata`, by default the `arms`, and any coefficients
    for each arm. Without covariates the weights pass each censored row's weight on to those that
    outlast it. The weighted share with an event by any time up to the horizon is then exactly the
    Kaplan-Meier estimate, or with competing events Aalen and Johansen's, under any `weights`. So
    one set serves the whole curve.
    """

    def __init__(
        self, follow_up: FollowUp, weights: Array, arms: Array, strata: Array | None = None
    ) -> None:
        self.follow_up, censored, weights = follow_up, follow_up.censored, _rounded(weights)
        strata = arms if strata is None else strata
        if follow_up.sites is not None:
            strata = follow_up.sites * (strata.max() + 1) + strata
        self._sets = sets = RiskSets(follow_up.time, censored, strata)
        self._lost = np.flatnonzero(censored)
        self._gram = Gram(_basis(follow_up, weights, arms, sets))
        # The prior is that people's log hazards differ with about this standard deviation.
        prior = self._gram.x.shape[1] / _SPREAD**2 / follow_up.people.behind(weights)
        self._penalty = prior * follow_up.shrunk
        self._fit, converged = self._solve(weights[None], np.zeros(self._gram.x.shape[1]))
        if not converged[0]:
            raise EstimationError(
                f"The model of censoring on {follow_up.terms} did not converge. If a term fixes "
                "the end of follow-up, as a date of entry does, leave it out of attrition=."
            )

    def _solve(self, weights: Array, start: Array) -> tuple[Hazard, Array]:
        beta = np.tile(start, (len(weights), 1))
        return Hazard(self._sets, self._lost, self._gram, weights, beta, self._penalty).maximised()

    def _factors(self, fit: Hazard) -> Array:
        factors = bounded_exp(fit.exposure.copy())
        factors[:, self._lost] *= ~fit.gone
        return factors

    @cached_property
    def factors(self) -> Array:
        return self._factors(self._fit)[0]

    @cached_property
    def log_risks(self) -> Array:
        """The log of each row's hazard of censoring, relative to its stratum's."""
        return np.asarray(np.log(self._fit.risk[0]))

    @property
    def residuals(self) -> Array:
        """Each row's weight, times how much more it was censored than the model expects."""
        return np.asarray(self._fit.residuals[0])

    @property
    def _hopeless(self) -> Array:
        """Marks the rows that had almost no chance of being followed to the horizon."""
        fit, sets = self._fit, self._sets
        return np.asarray(fit.risk[0] * sets.before(fit.jumps[0])[sets.ends] > _HOPELESS)

    def refit(self, weights: Array) -> Array:
        fit, converged = self._solve(_rounded(weights), self._fit.beta[0])
        return np.asarray(self._factors(fit) * converged[:, None])

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """The log factors' derivatives in the coefficients, as each h follows; and the scores."""
        fit, sets, x, lost = self._fit, self._sets, self._gram.x.T, self._lost
        centres = fit.centres[0]
        slopes = fit.exposure * x - fit.risk * sets.at(sets.before(fit.jumps * centres))
        scores = -fit.weights * (slopes + fit.penalty * fit.beta.T)
        scores[:, lost] += fit.leaving[0] * (x[:, lost] - sets.at(centres, lost))
        return slopes, scores

    def carry(self, direct: ByRow, held: HeldOut | None = None) -> ByRow:
        fit, sets, shape = self._fit, self._sets, direct(slice(1)).shape[:-1]
        (risk,), (jumps,), (weights,), (slopes, scores) = (
            fit.risk,
            fit.jumps,
            fit.weights,
            self._slopes,
        )
        by_slot, by_term = np.zeros((*shape, sets.size)), np.zeros((*shape, len(slopes)))
        for rows in blocks_of(direct, len(risk), least=sets.size):
            own = direct(rows)
            by_slot += sets.totals(own * risk[rows], rows)
            by_term += own @ slopes[:, rows].T
        # What a unit of score does to the estimates, through each log h and each coefficient.
        through = sets.after(by_slot) * (jumps * fit.inverse[0])
        inverse = np.linalg.inv(fit.information[0]) if len(slopes) else np.empty((0, 0))
        leaving = np.zeros(len(risk))
        leaving[self._lost] = fit.leaving[0][0]
        terms = [(through, leaving), (sets.before(through * jumps), -weights * risk)]
        shifts = np.zeros(len(risk))
        if held is not None:
            units, share = WithinUnits(sets, held.clusters), jumps * fit.inverse[0]
            # Without a unit the risk sets are smaller, and its own factors no longer matter.
            _, same, later = units.split(held.people.per_person(weights * risk))
            terms[0] = through, leaving * (1 + sets.at(share) * later)
            terms.append((sets.before(through * jumps * share), terms[1][1] * (2 * later + same)))
            reach = sets.at(sets.before(jumps * share))
            moved = held.people.per_person(leaving * sets.at(share) - weights * risk * reach)
            steps = inverse @ units.whole(held.people.per_person(scores))
            by_terms = (slopes * steps).sum(axis=0)
            shifts = risk * (units.split(moved)[0] - reach * (same + later)) + by_terms
            exposure = np.where(fit.exposure[0] > 0, fit.exposure[0], np.inf)
            scores = scores + slopes * (weights * by_terms / exposure)
        by_term = by_term @ inverse

        def added(rows: Index) -> Array:
            values = by_term @ scores[:, rows]
            for table, factor in terms:
                values += sets.at(table, rows) * factor[rows]
            return values if held is None else values - direct(rows) * shifts[rows]

        return added

    def describe(self, groups: Mapping[str, Array], within: str) -> str:
        """How many of the marked `groups` were censored, and what is assumed `within` strata."""
        times, people = self.follow_up, self.follow_up.people

        def counts(marked: Array) -> str:
            return " and ".join(
                f"{people.count(rows & marked):,} of {people.count(rows):,} {name} rows"
                for name, rows in groups.items()
            )

        ruled_out = ""
        if times.competing is not None:
            ruled_out = (
                f" {counts(times.competing & (times.time <= times.horizon))} have "
                f"{times.competing_name} first, and count as never having the event. A treatment "
                "can lower a risk by raising that of a competing event, so fit that one too."
            )
        given = "" if times.x is None else f", given {times.terms} (proportional hazards)"
        return (
            f"The means are risks by the horizon. {counts(times.censored)} are censored before it. "
            f"Within {within}, they are taken to be at the same risk as those still followed"
            f"{given}.{ruled_out}"
        )

    def doubts(self, groups: Mapping[str, Array]) -> Iterator[str]:
        """A warning for each of the marked `groups` whose follow-up hardly reaches the horizon."""
        times, (weights,) = self.follow_up, self._fit.weights
        for name, rows in groups.items():
            own = weights * rows / (weights @ rows)
            if not own @ times.censored:
                continue
            left, after = (own > 0) & (times.time >= times.horizon), own * self.factors
            when = "at the horizon"
            if not left.any() and times.exhausts(own > 0):
                # The curve is complete, and rests on those who stand for the last to be censored.
                left = (own > 0) & (times.time > times.time[(own > 0) & times.censored].max())
                when = "after the last censoring"
                if times.people.per_person(after)[left].max(initial=0) < _SMALL_STEP:
                    continue
            count = times.people.count(left)
            size = count and times.people.take(left).effective(after[left])
            if round(size) < _FEWEST_AT_RISK:
                worth = f", which count as {size:.1f} under the weights" * (round(size) < count)
                yield (
                    f"Few {name} rows remain at risk {when}: {count:,}{worth}. The "
                    "interval may be unreliable. Try an earlier horizon=."
                )
            if share := after @ times.censored:
                yield (
                    f"{share:.1%} of the {name} rows count as free of the event, because nobody "
                    "with their treatment was followed to the horizon. Try an earlier horizon=."
                )
            if times.x is not None and (share := own @ self._hopeless) > _MOST_HOPELESS:
                yield (
                    f"Given {times.terms}, {share:.0%} of the {name} rows had almost no chance of "
                    "being followed to the horizon, so no weights can stand for them and the risk "
                    "may be far off. Try an earlier horizon=, or other terms in attrition=."
                )


def pseudo_outcomes(follow_up: FollowUp, weights: Array, arms: Array) -> Array:
    """A value for every row, censored or not, from which a learner can learn the risk.

    Each is the row's part in its arm's Kaplan-Meier estimate.
    Among the rows that are followed, by contrast, whatever hastens censoring looks like a risk
    factor, since only early events are seen there.
    """
    model = CensoringWeights(replace(follow_up, x=None), weights, arms)
    seen = model.factors * follow_up.happened
    return np.asarray(seen + model.influence((weights * seen)[None])[0] / weights)


def _rounded(weights: Array) -> Array:
    return np.where(weights > _HAIR, weights, 0.0)


def _basis(follow_up: FollowUp, weights: Array, arms: Array, sets: RiskSets) -> Array:
    """The terms' whitened variation within the strata that have any censoring."""
    telling = weights * (np.bincount(sets.ends, weights * follow_up.censored) > 0)[sets.ends]
    if follow_up.x is None or not telling.any():
        return np.empty((len(weights), 0))
    x, mass = follow_up.x[:, 1:], np.bincount(sets.ends, telling)
    if not follow_up.pooled:
        x = np.hstack([x * (arms == arm)[:, None] for arm in np.unique(arms[telling > 0])])
    sums = sums_by(sets.ends, telling * x.T)
    within = x - np.divide(sums, mass, out=sums, where=mass > 0).T[sets.ends]
    varies = telling @ within**2 > _FLAT * (telling @ (x - telling @ x / telling.sum()) ** 2)
    x = np.c_[np.ones(len(x)), within[:, varies & (np.ptp(x[telling > 0], axis=0) > 0)]]
    x = basis_of(x, telling)[:, 1:]
    return np.asarray(x * (telling > 0)[:, None])
