"""The synthetic estimator on plain arrays: candidates, their covariance, and the combination."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.compliers.catalogue import Candidate
from causalcombo.compliers.checks import Notes, fit_sample, review_design, review_scores
from causalcombo.compliers.diagnostics import Uptake, describe_uptake, sandwich
from causalcombo.compliers.fits import Fits
from causalcombo.compliers.synthesis import Synthesis, synthesize
from causalcombo.compliers.trial import Columns
from causalcombo.engine.linalg import Array
from causalcombo.engine.resample import (
    TOLERATED_FAILURES,
    Draws,
    Resampler,
    draw_statistic,
    keep_successes,
)
from causalcombo.errors import EstimationError

# One split, as in the paper, would make the estimate depend heavily on the seed.
N_SPLITS = 25
# In squared standard deviations of the outcome; anything smaller is rounding error.
_NO_VARIANCE = 1e-20
# The cross products of a batch number 20 (k + 1)^2 a draw, which the row count does not bound.
_MOST_PRODUCTS = 2**21


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `sce` that steer the computation."""

    candidates: Mapping[str, Candidate]
    anchor: str
    bias: str
    interval: str
    cov_type: str
    n_boot: int
    seed: int
    n_jobs: int | None = None
    progress: bool | None = None


@dataclass(frozen=True)
class Estimates:
    """The outcome of a fit, in the user's units. It holds no rows and no functions."""

    names: list[str]
    descriptions: list[str]
    estimates: Array
    cov: Array
    synthesis: Synthesis
    uptake: Uptake
    left_out: dict[str, str]
    draws: str | None
    notes: list[str]


@dataclass(frozen=True)
class _Statistic:
    """The candidates in each of a batch of resamples, shape (draws, candidates)."""

    full: Fits
    candidates: Sequence[Candidate]

    def __call__(self, counts: Array, rng: np.random.Generator | None = None) -> Array:
        trial = self.full.trial
        step = max(1, _MOST_PRODUCTS // (20 * (trial.x.shape[1] + 1) ** 2))
        stratified = any(candidate.by_stratum for candidate in self.candidates)
        values = np.empty((len(counts), len(self.candidates)))
        for start in range(0, len(counts), step):
            fits = Fits(trial, counts[start : start + step], self.full, stratified=stratified)
            for column, candidate in enumerate(self.candidates):
                values[start : start + step, column] = candidate.estimate(fits)
        return values


class _Field:
    """The candidates still in the running, and why the others are not."""

    def __init__(self, settings: Settings, notes: Notes) -> None:
        self.candidates = dict(settings.candidates)
        self.left_out: dict[str, str] = {}
        self._anchor, self._notes = settings.anchor, notes

    @property
    def anchor(self) -> int:
        return list(self.candidates).index(self._anchor)

    def leave_out(self, reasons: Mapping[str, str]) -> Array:
        """Remove these candidates, and give the former positions of the rest."""
        if self._anchor in reasons:
            raise EstimationError(
                f"The anchor {self._anchor!r} cannot be estimated: {reasons[self._anchor]}. "
                "Choose another anchor, or use fewer covariates."
            )
        kept = np.flatnonzero([name not in reasons for name in self.candidates])
        for name, reason in reasons.items():
            self._notes.warn(f"The candidate {name!r} is left out: {reason}.")
            self.left_out[name] = reason
            del self.candidates[name]
        return kept

    def leave_out_unstable(self, values: Array, resamples: str) -> Array:
        """Remove candidates that often fail where the anchor does not, so as to keep the draws."""
        failed = ~np.isfinite(values)
        counts = (failed & ~failed[:, [self.anchor]]).sum(axis=0)
        if failed[:, self.anchor].mean() > 0.5:
            counts[self.anchor] = failed[:, self.anchor].sum()
        return self.leave_out(
            {
                name: f"it failed in {count:,} of {len(values):,} {resamples}"
                for name, count in zip(self.candidates, counts, strict=True)
                if count > TOLERATED_FAILURES * len(values)
            }
        )


def estimate(columns: Columns, settings: Settings) -> Estimates:
    """Estimate each candidate and their covariance, and combine them."""
    notes = Notes()
    full = fit_sample(columns, notes)
    uptake = describe_uptake(full)
    review_design(full, uptake, notes)

    field = _Field(settings, notes)
    estimates = _point_estimates(full, field)
    resampler = None
    halves = None
    if settings.bias == "split":
        resampler = full.trial.resampler()
        halves = _split_estimates(full, field, resampler, settings.seed, notes)
    draws = None
    if settings.cov_type == "bootstrap":
        draws = _bootstrap(full, field, resampler or full.trial.resampler(), settings)
        cov = draws.cov
    else:
        cov = sandwich(full, [c.influence(full) for c in field.candidates.values() if c.influence])

    variances = dict(zip(field.candidates, np.diag(cov), strict=True))
    exact = f"it shows no sampling error, as when it fits {columns.names.outcome!r} exactly"
    kept = field.leave_out({name: exact for name, v in variances.items() if v < _NO_VARIANCE})
    review_scores(full, field.candidates, notes)

    names, scale = list(field.candidates), full.trial.scale
    values = scale * np.array([estimates[name] for name in names])
    cov = scale**2 * cov[np.ix_(kept, kept)]
    split = None if halves is None else scale * np.stack([halves[name] for name in names], axis=-1)
    # Without covariates the candidates differ in one or two directions only, and there eq. 17
    # gives an interval that is too short.
    interval = settings.interval if columns.x.shape[1] > 1 else "widened"
    return Estimates(
        names=names,
        descriptions=[candidate.description for candidate in field.candidates.values()],
        estimates=values,
        cov=cov,
        synthesis=synthesize(values, cov, field.anchor, settings.bias, interval, split),
        uptake=uptake,
        left_out=field.left_out,
        draws=draws.describe() if draws else None,
        notes=list(notes),
    )


def _point_estimates(full: Fits, field: _Field) -> dict[str, float]:
    estimates = {name: float(c.estimate(full)[0]) for name, c in field.candidates.items()}
    field.leave_out(
        {
            name: "the principal-score model did not converge"
            if candidate.uses_scores and not full.scores.converged[0]
            else candidate.obstacle(full)
            for name, candidate in field.candidates.items()
            if not np.isfinite(estimates[name])
        }
    )
    return estimates


def _bootstrap(full: Fits, field: _Field, resampler: Resampler, settings: Settings) -> Draws:
    values = draw_statistic(
        _Statistic(full, list(field.candidates.values())),
        resampler,
        n_boot=settings.n_boot,
        seed=settings.seed,
        n_jobs=settings.n_jobs,
        progress=settings.progress,
    )
    return keep_successes(values[:, field.leave_out_unstable(values, "bootstrap draws")])


def _split_estimates(
    full: Fits, field: _Field, resampler: Resampler, seed: int, notes: Notes
) -> dict[str, Array]:
    """Each candidate on both halves of several splits of each arm, shape (splits, 2)."""
    # The bootstrap's streams are spawned from the same seed, and are independent of this one.
    rng = np.random.default_rng(seed)
    statistic = _Statistic(full, list(field.candidates.values()))
    by_arm = np.split(np.arange(sum(resampler.sizes)) % 2, np.cumsum(resampler.sizes)[:-1])
    per_batch = max(1, 2**15 // resampler.n_rows)
    batches = []
    for start in range(0, N_SPLITS, per_batch):
        sides = [
            np.concatenate([rng.permutation(side) for side in by_arm])[resampler.units]
            for _ in range(min(per_batch, N_SPLITS - start))
        ]
        counts = np.array([half for side in sides for half in (side, 1 - side)], dtype=float)
        with np.errstate(all="ignore"):
            batches.append(statistic(counts))
    values = np.vstack(batches)
    values = values[:, field.leave_out_unstable(values, "half samples")].reshape(N_SPLITS, 2, -1)
    usable = np.isfinite(values).all(axis=(1, 2))
    if usable.sum() < N_SPLITS / 2:
        raise EstimationError(
            f"The candidates could not be estimated on both halves in {(~usable).sum()} of "
            f'{N_SPLITS} sample splits. Use bias="raw" or "shrunk", or fewer covariates.'
        )
    if not usable.all():
        notes.append(f"{(~usable).sum()} of {N_SPLITS} sample splits could not be fitted.")
    return dict(zip(field.candidates, np.moveaxis(values[usable], -1, 0), strict=True))
