"""The synthetic estimator on plain arrays: candidates, their errors, and the combination."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, islice

import numpy as np

from causalcombo.combining import Synthesis, synthesize
from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut
from causalcombo.errors import EstimationError
from causalcombo.estimators.sce.adjusted import Adjusted
from causalcombo.estimators.sce.batch import Batch
from causalcombo.estimators.sce.candidates import CANDIDATES, Candidate
from causalcombo.estimators.sce.randomness import CLEARLY_PREDICTED, linear_test
from causalcombo.estimators.sce.spec import OF_A_DOSE, Spec
from causalcombo.estimators.sce.uptake import Uptake, describe_uptake
from causalcombo.inference import TOLERATED_FAILURES, Estimate, Inference, deal_folds, infer

# One split, as in the paper, would make the estimate depend heavily on the seed.
N_SPLITS = 25
# A ratio has no moments, and its resamples show that once a denominator comes near zero. At this
# first-stage F, zero is seven standard errors away.
STRONG_F = 50.0
# In squared standard deviations of the outcome; anything smaller is rounding error.
_NO_VARIANCE = 1e-20
# The cross products of a batch number 20 (k + 1)^2 a draw, which the row count does not bound.
_MOST_PRODUCTS = 2**21
# A batch has dozens of small solves, whose overhead is shared when this many go together.
_MERGED = 10


@dataclass(frozen=True, eq=False)
class Fit:
    """The candidates in the user's units, and their combination.

    `randomness` is the p-value for the covariates' not predicting assignment, under weights that
    the call named. The `suspect` candidates are biased by that or by attrition, and are `barred`
    from the weights unless the caller chose them. So are those that need an overlap which is not
    there. The fit `extrapolates` if the attrition weights fall short.
    """

    spec: Spec
    full: Batch
    uptake: Uptake
    candidates: Inference
    left_out: Mapping[str, str]
    synthesis: Synthesis
    linearised: bool
    failed_splits: int
    randomness: float | None
    suspect: Sequence[str]
    barred: Sequence[str]
    extrapolates: bool


@dataclass(frozen=True)
class _Statistic:
    """The candidates in each of a batch of resamples, shape (draws, candidates)."""

    full: Batch
    candidates: Sequence[Candidate]
    linearised: bool = False

    def __call__(self, counts: Array, rng: np.random.Generator | None = None) -> Array:
        trial = self.full.trial
        step = max(1, _MOST_PRODUCTS // (20 * (trial.x.shape[1] + 1) ** 2))
        stratified = any(candidate.by_stratum for candidate in self.candidates)
        values = np.empty((len(counts), len(self.candidates)))
        for start in range(0, len(counts), step):
            batch = type(self.full)(
                trial, counts[start : start + step], self.full, stratified=stratified
            )
            for column, candidate in enumerate(self.candidates):
                values[start : start + step, column] = self._evaluate(candidate, batch)
        return trial.scale * values

    def _evaluate(self, candidate: Candidate, batch: Batch) -> Array:
        if not self.linearised or candidate.terms is None:
            return candidate.estimate(batch)
        (top, bottom), (own_top, own_bottom) = map(candidate.terms, (batch, self.full))
        effect = own_top / own_bottom
        return effect + (top - effect * bottom) / own_bottom


class _Field:
    """The candidates still in the running, and why the others are not."""

    def __init__(self, spec: Spec) -> None:
        # The anchor leads, as the spine's headline.
        self.candidates = {spec.anchor: spec.candidates[spec.anchor], **spec.candidates}
        self.left_out: dict[str, str] = {}
        self._anchor = spec.anchor

    def leave_out(self, reasons: Mapping[str, str]) -> Array:
        """Remove these candidates, and give the former positions of the rest."""
        if self._anchor in reasons:
            raise EstimationError(
                f"The anchor {self._anchor!r} cannot be estimated: {reasons[self._anchor]}. "
                "Choose another anchor, or use fewer covariates."
            )
        kept = np.flatnonzero([name not in reasons for name in self.candidates])
        self.left_out |= reasons
        self.candidates = {n: c for n, c in self.candidates.items() if n not in reasons}
        return kept

    def leave_out_unstable(self, values: Array, resamples: str = "bootstrap draws") -> Array:
        """Remove candidates that often fail where the anchor does not, so as to keep the draws."""
        failed = ~np.isfinite(values)
        counts = (failed & ~failed[:, :1]).sum(axis=0)
        if failed[:, 0].mean() > 0.5:
            counts[0] = failed[:, 0].sum()
        return self.leave_out(
            {
                name: f"it failed in {count:,} of {len(values):,} {resamples}"
                for name, count in zip(self.candidates, counts, strict=True)
                if count > TOLERATED_FAILURES * len(values)
            }
        )


def fit(spec: Spec, adjusted: Adjusted) -> Fit:
    """Estimate each candidate, have the spine give their covariance, and combine them."""
    full, extrapolates, allowance = adjusted
    data, uptake, field = (
        full.trial.data,
        describe_uptake(full, spec.sandwich, allowance),
        _Field(spec),
    )
    # The bootstrap of several candidates is steadied by all the built-in ones, chosen or not. The
    # user's own then gain from those that they resemble.
    several = len(spec.candidates) > 1 or spec.own is not None
    built_in = OF_A_DOSE if data.dose else CANDIDATES
    steadying = [CANDIDATES[name] for name in (built_in if several else spec.names)]
    steadying = steadying if spec.errors.cov_type == "bootstrap" else []
    values = {c: c.estimate(full)[0] for c in {*steadying, *field.candidates.values()}}
    field.leave_out(
        {
            name: "the principal-score model did not converge"
            if candidate.uses_scores and not full.scores.converged[0]
            else candidate.obstacle(full)
            for name, candidate in field.candidates.items()
            if not np.isfinite(values[candidate])
        }
    )
    halves = _split_estimates(full, field, spec.errors.seed) if spec.bias == "split" else {}
    resampled = spec.errors.cov_type == "bootstrap" or (spec.auto and spec.errors.cov_type == "HC3")
    linearised = resampled and uptake.weakest_f < STRONG_F
    estimate = _estimate(
        full, field.candidates, values, steadying, linearised, spec.errors.cov_type == "HC3"
    )
    found = infer(
        estimate, full.trial.sampling, spec.errors, percentile=False, keep=field.leave_out_unstable
    )
    full.trial.reweighting.shed()
    exact = f"it shows no sampling error, as when it fits {data.names.outcome!r} exactly"
    flat = (found.se * full.trial.step / full.trial.scale) ** 2 < _NO_VARIANCE
    field.leave_out(dict.fromkeys(compress(found.names, flat), exact))

    names = [name for name in spec.candidates if name in field.candidates]
    candidates = found.select([found.names.index(name) for name in names])
    # All candidates share that bias, so it does not bear on their weights.
    shared = full.trial.scale * allowance / uptake.effects.estimates[1]
    candidates = replace(candidates, cov=candidates.cov + shared**2)
    split = np.stack([halves[name] for name in names], axis=-1) if halves else None
    # Without covariates the candidates differ in one or two directions only, and there eq. 17
    # gives an interval that is too short. So it is with the three candidates of a dose.
    interval = (
        "auto" if spec.interval == "paper" and data.x.shape[1] > 1 and not data.dose else "widened"
    )
    # Where the data chose the weights, they have been tested already.
    tested = (
        data.determined or data.learned is not None or (spec.auto and not data.names.assignment)
    )
    randomness = None if tested else linear_test(full.trial, full.trial.reweighting.enrolled)
    predicted = randomness is not None and randomness < CLEARLY_PREDICTED
    # Under a wrong assignment model every candidate is in doubt, and none is singled out.
    confounded = extrapolates or (predicted and data.assignment_x is None)
    suspect = [name for name in names if confounded and spec.candidates[name].unadjusted]
    barred = [] if spec.chosen else [name for name in suspect if name != spec.anchor]
    if data.determined:
        barred = [name for name in names if spec.candidates[name].needs_overlap]
    synthesis = synthesize(
        candidates.estimates,
        candidates.cov,
        names.index(spec.anchor),
        spec.bias,
        interval,
        split,
        max_risk=spec.max_risk,
        barred=[names.index(name) for name in barred],
    )
    failed = 0 if split is None else N_SPLITS - len(split)
    outcome = candidates, field.left_out, synthesis, linearised, failed, randomness, suspect
    return Fit(spec, full, uptake, *outcome, barred, extrapolates)


def _estimate(
    full: Batch,
    candidates: Mapping[str, Candidate],
    values: Mapping[Candidate, float],
    steadying: Sequence[Candidate],
    linearised: bool,
    hc3: bool,
) -> Estimate:
    trial, entries = full.trial, list(candidates.values())
    by_row = partial(_influence, full, entries, linearised=linearised)
    if steadying:
        steadying = [candidate for candidate in steadying if np.isfinite(values[candidate])]
        controls = _influence(full, steadying, None)
        # The result shows the anchor's influence values alone.
        influence = controls[:, [candidate is entries[0] for candidate in steadying]]
    else:
        # HC3 has no use for the others' plain values either.
        controls, influence = None, _influence(full, entries[: 1 if hc3 else None], None)
    estimates = trial.scale * np.array([values[candidate] for candidate in entries])
    return replace(
        Estimate.from_rows(list(candidates), estimates, influence, by_row),
        refit=_Statistic(full, entries, linearised),
        keys=trial.keys,
        # The user's own candidates go draw by draw, and gain nothing.
        merged=_MERGED if all(candidate.influence for candidate in entries) else 1,
        reported=influence.shape[1],
        covariates=lambda: trial.data.x[trial.order],
        controls=controls,
    )


def _influence(
    full: Batch, candidates: Sequence[Candidate], held: HeldOut | None, linearised: bool = False
) -> Array:
    """By row, for the candidates that have influence values."""
    trial = full.trial
    influences = [
        (linearised and c.linear_influence) or c.influence for c in candidates if c.influence
    ]
    values = np.empty((len(influences), len(trial.outcome)))
    for j, influence in enumerate(influences):
        values[j] = trial.scale * influence(full, held)
    return trial.reweighting.influence(values, held).T if influences else values.T


def _split_estimates(full: Batch, field: _Field, seed: int) -> dict[str, Array]:
    """Each candidate on both halves of several splits of each arm, shape (splits, 2)."""
    # The bootstrap's streams are spawned from the same seed, and are independent of this one.
    trial, rng = full.trial, np.random.default_rng(seed)
    splits = islice(deal_folds(trial.sampling, trial.keys(), 2, rng), N_SPLITS)
    statistic, batches = _Statistic(full, list(field.candidates.values())), []
    while sides := list(islice(splits, max(1, 2**15 // len(trial.outcome)))):
        counts = trial.sampling.independent.per_person(
            1.0 * np.vstack([side[::-1] for side in sides])
        )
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
    return dict(zip(field.candidates, np.moveaxis(values[usable], -1, 0), strict=True))
