"""Regressions on the treatment taken: `pp` (eq. 4), `at` (eq. 5), and both within strata."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array, take_rows
from causalcombo.engine.regression import HeldOut, Slope
from causalcombo.estimators.sce.batch import Batch
from causalcombo.estimators.sce.candidates.base import Candidate, average, through_scores


@dataclass(frozen=True)
class _Regression:
    """Among everyone, or with `followers` among those who did as they were assigned."""

    followers: bool

    def _weights(self, full: Batch) -> Array:
        trial = full.trial
        return full.weights[0] * (trial.treated == trial.assigned if self.followers else 1.0)

    def _gram(self, cells: Array) -> Array:
        """The covariates' cross products, from those of the whole sample's `cells`."""
        return np.asarray(
            (cells[0] + cells[3] if self.followers else cells.sum(0))[..., 0, :-1, :-1]
        )

    def pooled(self, batch: Batch) -> Array:
        return batch.treatment_slopes[1 - self.followers]

    def pooled_influence(self, full: Batch, held: HeldOut | None) -> Array:
        trial, treated = full.trial, full.trial.treated
        slope = Slope(trial.x, self._weights(full), treated, treated, self._gram(full.moments))
        return slope.influence(trial.outcome, held)

    def by_stratum(self, batch: Batch) -> Array:
        return batch.stratum_slopes[1 - self.followers]

    def stratified(self, batch: Batch) -> Array:
        """Averaged over strata by their expected number of compliers."""
        return average(self.by_stratum(batch), batch.stratum_compliers)

    def stratified_influence(self, full: Batch, held: HeldOut | None) -> Array:
        trial, estimates, weights = full.trial, self.by_stratum(full)[:, 0], self._weights(full)
        used, compliers = np.flatnonzero(np.isfinite(estimates)), full.stratum_compliers[:, 0]
        total, effect = compliers[used].sum(), self.stratified(full)[0]
        within, by_score = np.zeros((2, len(trial.outcome)))
        grams = self._gram(full.stratum_moments)
        for stratum in used:
            rows = np.flatnonzero(full.strata[0] == stratum)
            x, d, y = take_rows(trial.x, rows), trial.treated[rows], trial.outcome[rows]
            own = Slope(x, weights[rows], d, d, grams[stratum]).influence(
                y, held and held.among(rows)
            )
            within[rows] = compliers[stratum] / total * own
            by_score[rows] = full.weights[0, rows] * (estimates[stratum] - effect) / total
        return within + by_score * full.scores.complier[0] + through_scores(full, held, by_score)


def _no_contrast(full: Batch) -> str:
    return "it has no treated and untreated rows that are comparable in their covariates"


def _both(description: str, fit: _Regression) -> tuple[Candidate, Candidate]:
    stratified = fit.stratified, fit.stratified_influence, _no_contrast
    return (
        Candidate(description, fit.pooled, fit.pooled_influence, _no_contrast),
        Candidate(
            f"{description} by strata", *stratified, uses_scores=True, by_stratum=fit.by_stratum
        ),
    )


PP, PPS = _both("per protocol", _Regression(followers=True))
AT, ATS = _both("as treated", _Regression(followers=False))
