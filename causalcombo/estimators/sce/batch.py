"""The sums and models that the candidates share, for a batch of row weights.

The full sample, bootstrap draws and sample splits all come here as rows of one weight matrix.
Each piece is computed when a candidate first asks for it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalcombo.engine.index import DAMPING
from causalcombo.engine.linalg import Array
from causalcombo.engine.logit import LimitFit, probability
from causalcombo.engine.regression import COLLINEAR, Slope, adjusted_difference, project, ratio
from causalcombo.estimators.sce.quintiles import N_STRATA, stratify
from causalcombo.estimators.sce.trial import ASSIGNED_TREATED, CONTROL_UNTREATED, Trial

SCORE_FLOOR = 1e-6


@dataclass(frozen=True)
class Scores:
    """Principal scores, each (draws, rows); ``uptake[z]`` is P(treated | x, assignment z)."""

    uptake: tuple[Array, Array]
    complier: Array
    converged: Array


class Batch:
    """Everything fitted under ``counts`` (draws, rows), the times each row is drawn.

    ``full`` is the fit to the whole sample. Draws start from it, and keep its value for any
    coefficient that they cannot identify. `stratified` promises that the strata will be
    needed, so that the pooled sums can come from theirs.
    """

    def __init__(
        self,
        trial: Trial,
        counts: Array | None,
        full: Batch | None = None,
        *,
        stratified: bool = False,
    ) -> None:
        self.trial, self.full, self._stratified = trial, full, stratified
        self.counts = np.ones((1, len(trial.outcome))) if counts is None else counts
        self.weights = trial.reweighting.full[None] if counts is None else trial.reweighting(counts)

    @classmethod
    def of_sample(cls, trial: Trial) -> Batch:
        """The fit to the whole sample, a batch of one."""
        return (DoseBatch if trial.data.dose else cls)(trial, None)

    @cached_property
    def moments(self) -> Array:
        """Cross products of ``[x, y]``: (cell, draw, k + 1, k + 1)."""
        if self._stratified:
            return self.stratum_moments.sum(axis=1)
        return self.trial.cross_products(self.weights)

    def slope(self, adjusted: bool, regressor: Array) -> Slope:
        """Of the whole sample, with the assignment as the instrument; perhaps given ``x``."""
        trial = self.trial
        k = trial.x.shape[1] if adjusted else 1
        gram = self.moments.sum(axis=0)[0, :k, :k]
        return Slope(trial.x[:, :k], self.weights[0], trial.assigned, regressor, gram)

    @cached_property
    def reduced_form(self) -> tuple[Array, Array]:
        """Coefficients of the assignment, given ``x``, for the outcome and for the treatment."""
        cells = self.moments
        outcome = cells.sum(axis=0)[:, -1, :-1], (cells[2] + cells[3])[:, 0, -1]
        treatment = self._taken.sum(axis=0)[:, :-1], self._taken[1][:, 0]
        on_outcome, on_treatment = self._on_assignment(outcome, treatment)
        return on_outcome, on_treatment

    @property
    def _taken(self) -> Array:
        """The sums of the treatment times ``[x, y]``: (arm, draw, k + 1)."""
        return self.moments[1::2, :, 0]

    @property
    def plain_form(self) -> tuple[Array, Array]:
        """The same as `reduced_form`, without the covariates."""
        return arm_differences(self.moments, self._taken[..., 0])

    def _on_assignment(self, *variables: tuple[Array, Array]) -> Array:
        """Regress variables, given as their sums of products with ``x`` and with the assignment."""
        total, assigned = self.moments.sum(axis=0), self.moments[2] + self.moments[3]
        with_x, with_z = zip((assigned[:, 0, :-1], assigned[:, 0, 0]), *variables, strict=True)
        fitted = project(total[:, :-1, :-1], np.stack(with_x, axis=1))
        partial = np.stack(with_z) - (fitted * fitted[0]).sum(axis=1)
        return ratio(partial[1:], partial[0], partial[0] > COLLINEAR * total[:, 0, 0])

    @cached_property
    def uptake_models(self) -> list[LimitFit | None]:
        """Each arm's logit of the treatment, or None if everyone there does the same."""
        starts = self.full.uptake_models if self.full else [None, None]
        return [
            model.fit(self.weights[:, arm], start) if model else None
            for model, arm, start in zip(self.trial.uptake, self.trial.arms, starts, strict=True)
        ]

    @cached_property
    def scores(self) -> Scores:
        """The chance of treatment in each arm and of being a complier, for every row."""
        trial, converged, uptake = self.trial, np.ones(len(self.weights), dtype=bool), []
        for fit, arm in zip(self.uptake_models, trial.arms, strict=True):
            if fit is None:
                uptake.append(np.broadcast_to(trial.treated[arm.start], self.weights.shape))
            else:
                uptake.append(probability(fit.coefficients, trial.x))
                converged &= fit.converged
        # Without always-takers, as is usual, a pass over every row of every draw is saved.
        gap = uptake[1] if trial.one_sided else uptake[1] - uptake[0]
        complier = gap.clip(SCORE_FLOOR, 1.0)
        return Scores((uptake[0], uptake[1]), complier, converged)

    @cached_property
    def _expected(self) -> Array:
        """The expected number of compliers in each row."""
        return np.asarray(self.weights * self.scores.complier)

    @cached_property
    def complier_weights(self) -> tuple[Array, Array]:
        """Weights that make compliers of the untreated controls, and of the treated assigned."""
        control, assigned = (self.trial.cells[c] for c in (CONTROL_UNTREATED, ASSIGNED_TREATED))
        if self.trial.one_sided:
            # All the treated are compliers, and the two scores of the others add up to one.
            return self._expected[:, control], self.weights[:, assigned]
        scores = self.scores
        never, always = 1.0 - scores.uptake[1][:, control], scores.uptake[0][:, assigned].copy()
        for rival, rows in ((never, control), (always, assigned)):
            # In place: weight * complier / (complier + rival).
            rival += scores.complier[:, rows]
            np.divide(scores.complier[:, rows], rival, out=rival)
            rival *= self.weights[:, rows]
        return never, always

    @cached_property
    def complier_moments(self) -> Array:
        """Cross products of ``[x, y]`` among untreated and treated compliers: (2, draw, ...)."""
        grams, (untreated, treated) = self.trial.grams, self.complier_weights
        own = self.moments[-1] if self.trial.one_sided else grams[ASSIGNED_TREATED](treated)
        moments = np.stack([grams[CONTROL_UNTREATED](untreated), own])
        moments[:, ~self.scores.converged] = 0.0
        return moments

    @cached_property
    def complier_regressions(self) -> Array:
        """Coefficients of ``y`` on ``x`` among those two groups: (2, draw, k), or NaN."""
        xx, xy = self.complier_moments[..., :-1, :-1], self.complier_moments[..., :-1, -1:]
        mass, identity = xx[..., :1, :1], np.eye(xx.shape[-1])
        if self.full is None:
            valid = np.linalg.eigvalsh(xx)[..., :1, None] > COLLINEAR * mass
        else:
            # The regression only assists the weighting, so any slopes give a consistent estimate.
            valid = mass > 0
            xx = xx + DAMPING * mass * identity
            xy = xy + DAMPING * mass * self.full.complier_regressions[..., None]
        solved = np.linalg.solve(np.where(valid, xx, identity), xy)
        return np.where(valid, solved, np.nan)[..., 0]

    @cached_property
    def strata(self) -> Array:
        """Each row's quintile of the principal score: (draw, row)."""
        return stratify(self.scores.complier, self.weights)

    @cached_property
    def stratum_moments(self) -> Array:
        """Cross products of ``[x, y]``: (cell, stratum, draw, k + 1, k + 1)."""
        moments = self.trial.stratum_products(self.weights, self.strata)
        moments[:, :, ~self.scores.converged] = 0.0
        return moments

    @cached_property
    def stratum_compliers(self) -> Array:
        """The expected number of compliers: (stratum, draw)."""
        totals, slots = np.zeros(len(self.weights) * N_STRATA), self.strata.astype(np.intp)
        slots += N_STRATA * np.arange(len(slots))[:, None]
        np.add.at(totals, slots.ravel(), self._expected.ravel())
        return totals.reshape(-1, N_STRATA).T

    @cached_property
    def treatment_slopes(self) -> Array:
        """The treatment's coefficient given ``x``: (per protocol or as treated, draw)."""
        return _slopes(self.moments)

    @cached_property
    def stratum_slopes(self) -> Array:
        """The same within strata: (2, stratum, draw)."""
        return _slopes(self.stratum_moments)


class DoseBatch(Batch):
    """The same for a treatment with more than two values, which no cells sum up."""

    @cached_property
    def _dose(self) -> Array:
        return np.asarray(self.trial.treated - self.trial.treated.mean())

    @cached_property
    def _taken(self) -> Array:
        cells = zip(self.trial.arms, self.trial.grams[::2], strict=True)
        return np.array([(self.weights[:, arm] * self._dose[arm]) @ gram.x for arm, gram in cells])

    @cached_property
    def treatment_slopes(self) -> Array:
        """Nobody can be said to follow a protocol."""
        total, taken = self.moments.sum(axis=0), self._taken.sum(axis=0)
        both = np.stack([taken[:, :-1], total[:, -1, :-1]], axis=1)
        (dose, outcome), squares = project(total[:, :-1, :-1], both), self.weights @ self._dose**2
        spread = squares - (dose * dose).sum(axis=0)
        slopes = ratio(
            taken[:, -1] - (dose * outcome).sum(axis=0), spread, spread > COLLINEAR * squares
        )
        return np.array([np.full(len(slopes), np.nan), slopes])


def arm_differences(cells: Array, taken: Array | None = None) -> tuple[Array, Array]:
    """Assigned minus control, in the mean outcome and in the mean treatment.

    `taken` has each arm's total of that, if the cells do not show it.
    """
    size, total = cells[..., 0, 0], cells[..., 0, -1]
    arm_size = size[0::2] + size[1::2]
    outcome = ratio(total[0::2] + total[1::2], arm_size, arm_size > 0)
    uptake = ratio(size[1::2] if taken is None else taken, arm_size, arm_size > 0)
    return outcome[1] - outcome[0], uptake[1] - uptake[0]


def _slopes(cells: Array) -> Array:
    """Both regressions in one batch, since so small a solve costs little but its overhead."""
    treated, untreated = cells[[3, 3]], cells[[0, 0]]
    treated[1] += cells[1]
    untreated[1] += cells[2]
    return adjusted_difference(treated, untreated)
