"""Cross-fitted ridge regressions: the pooled outcome, the pooled uptake and the PSD."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from causalcombo.regimes.features import Features
from causalcombo.regimes.samples import N_FOLDS, Array, Block, Sample, Study, gram

# Columns of `Moments.cross`: the sums of the features times Y, D, T and U.
OUTCOME, UPTAKE, PSD, CONTRAST = range(4)
_STAGES = {"outcome": OUTCOME, "uptake": UPTAKE, "psd": PSD}

Tuning = list[dict[str, object]]


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums of one kind for each fold (`held`) and for the rows outside it (`train`).

    `train` has one more entry than there are folds; the last is for all rows.
    """

    held: Array
    train: Array


def fold_moments(study: Study, sums: Callable[[Block], Sequence[Array]]) -> list[Moments]:
    """Accumulate each array of ``sums(block)`` by fold.

    A sample's training rows are scaled up to the weight of the whole sample, so that chance
    differences in the size of folds do not pass for differences between the regimes.
    """
    held: list[Array] = []
    train: list[Array] = []
    for sample in study.samples:
        own: list[Array] = []
        for block in sample.blocks():
            values = sums(block)
            own = own or [np.zeros((N_FOLDS, *value.shape)) for value in values]
            for total, value in zip(own, values, strict=True):
                total[block.fold] += value
        mix = np.ones((N_FOLDS + 1, N_FOLDS))
        inside = np.array([sample.weights[rows].sum() for rows in sample.folds]) / sample.total
        for fold in np.flatnonzero(inside < 1 - 1e-9):
            mix[fold] = (np.arange(N_FOLDS) != fold) / (1 - inside[fold])
        outside = [np.tensordot(mix, total, axes=1) for total in own]
        held = [a + b for a, b in zip(held, own, strict=True)] if held else own
        train = [a + b for a, b in zip(train, outside, strict=True)] if train else outside
    return [Moments(*pair) for pair in zip(held, train, strict=True)]


@dataclass(frozen=True, eq=False)
class Regressions:
    """What least squares on one set of features needs: ``E_u[f f']`` and the cross sums."""

    features: Features
    gram: Moments
    cross: Moments


def regressions(study: Study, features: Features) -> Regressions:
    """Pass over the rows once and collect the moments of `features`."""

    def sums(block: Block) -> tuple[Array, Array]:
        values = features(block.x)
        responses = np.column_stack([block.y, block.d, block.signed_d, block.signed_y])
        cross = values.T @ (responses * block.mass[:, None])
        return gram(values, block.mass * block.population), cross

    return Regressions(features, *fold_moments(study, sums))


class Library:
    """The `Regressions` of one study, each worked out once however many fits ask for it."""

    def __init__(self, study: Study, tick: Callable[[], object] = lambda: None) -> None:
        self.study, self.tick = study, tick
        self._shelf: dict[Features, Regressions] = {}

    def __call__(self, features: Features) -> Regressions:
        if features not in self._shelf:
            self._shelf[features] = regressions(self.study, features)
            self.tick()
        return self._shelf[features]


@dataclass(frozen=True, eq=False)
class Ridge:
    """A fitted regression, with a row of `coef` for each fold left out and one for all rows."""

    features: Features
    coef: Array
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def __call__(self, x: Array) -> Array:
        return np.clip(self.features(x) @ self.coef[-1], *self.bounds)


def _ridge_paths(moments: Regressions, penalties: Array) -> Array:
    """Return coefficients by fold, response and penalty. The intercept is not penalised."""
    basis = moments.features.nystrom()
    second = basis.T @ moments.gram.train @ basis
    cross = basis.T @ moments.cross.train
    means = second[:, 1:, :1] / second[:, :1, :1]
    values, vectors = np.linalg.eigh(second[:, 1:, 1:] - means * second[:, :1, 1:])
    rotated = vectors.transpose(0, 2, 1) @ (cross[:, 1:] - means * cross[:, :1])
    shrunk = rotated[..., None] / (np.maximum(values, 0.0)[..., None, None] + penalties)
    slopes = vectors @ shrunk.reshape(len(values), values.shape[1], cross.shape[2] * len(penalties))
    level = np.repeat(cross[:, :1] / second[:, :1, :1], len(penalties), axis=2)
    coef = basis @ np.concatenate([level - means.transpose(0, 2, 1) @ slopes, slopes], axis=1)
    return np.asarray(coef.reshape(*coef.shape[:2], -1, len(penalties)).transpose(0, 2, 3, 1))


def fit_nuisances(
    study: Study, candidates: Sequence[Regressions]
) -> tuple[dict[str, Ridge], Tuning]:
    """Choose features and a penalty for each regression by cross-validated squared error."""
    # With less shrinkage than a tenth of a row's worth, a treated row that lies beyond the
    # outcome samples can make the PSD's criterion as low as it likes.
    penalties = np.geomspace(0.1 / min(map(len, study.outcomes)), 1e3, 22)
    paths = [_ridge_paths(moments, penalties) for moments in candidates]
    losses = np.array([_held_out_loss(*pair) for pair in zip(paths, candidates, strict=True)])
    bounds = {"uptake": (0.0, 1.0), "psd": (-0.5, 0.5)}
    fits: dict[str, Ridge] = {}
    tuning: Tuning = []
    for stage, column in _STAGES.items():
        if stage == "uptake" and study.target is None:
            continue
        best, penalty = divmod(int(losses[:, column].argmin()), len(penalties))
        coef = paths[best][:, column, penalty].copy()
        if candidates[best].features.size == 1:
            # A constant cannot overfit, and leaving it whole makes `y ~ 1` the exact Wald ratio.
            coef[:] = coef[-1]
        else:
            widths = [moments.features.bandwidths for moments in candidates]
            tuning += search_rows(stage, widths, penalties, losses[:, column], (best, penalty))
        fits[stage] = Ridge(candidates[best].features, coef, bounds.get(stage, (-np.inf, np.inf)))
    return fits, tuning


def _held_out_loss(path: Array, moments: Regressions) -> Array:
    coef = path[:N_FOLDS]
    gradient = coef @ moments.gram.held[:, None]
    gradient -= 2 * moments.cross.held.transpose(0, 2, 1)[:, :, None]
    return np.asarray((coef * gradient).sum(axis=(0, 3)))


def search_rows(
    stage: str,
    bandwidths: Sequence[tuple[float, ...]],
    penalties: Sequence[float] | Array,
    losses: Array,
    best: tuple[int, int],
) -> Tuning:
    """Describe a search over a grid, for the result's `tuning` table."""
    return [
        {
            "stage": stage,
            "bandwidth": widths[0] if widths else np.nan,
            "penalty": float(penalty),
            "criterion": float(losses[i, j]) if np.isfinite(losses[i, j]) else np.nan,
            "weight": float((i, j) == best),
        }
        for i, widths in enumerate(bandwidths)
        for j, penalty in enumerate(penalties)
    ]


def residualise(study: Study, fits: dict[str, Ridge]) -> Study:
    """Give every row its ``u``, ``t`` and ``psd``, from the fits that left its fold out.

    One function of the covariates is taken from Y in both regimes, so ``E[U | X]`` is unchanged.
    With a target the same is done to D. An error in the density ratios then biases the effect
    only through its product with the errors of these regressions.
    """
    measured = {
        sample.sign for sample in study.samples if sample.d is not None and sample.share is None
    }

    def adjust(sample: Sample) -> Sample:
        stages = ["psd"] if sample.y is None else ["psd", "outcome"]
        # The uptake regression is averaged over a sample of the regime's whole population.
        whole = sample.share is None and (sample.d is not None or sample.sign not in measured)
        if "uptake" in fits and whole:
            stages.append("uptake")
        fitted = _cross_fitted(sample, {stage: fits[stage] for stage in stages})
        u = None if sample.y is None else sample.sign * (sample.y - fitted["outcome"])
        t = None if sample.d is None else sample.sign * sample.d
        if "uptake" in fitted:
            t = (0.0 if t is None else t) - sample.sign * fitted["uptake"]
        return replace(sample, u=u, t=t, psd=fitted["psd"])

    return study.with_samples(map(adjust, study.samples))


def _cross_fitted(sample: Sample, fits: dict[str, Ridge]) -> dict[str, Array]:
    fitted = {stage: np.empty(len(sample)) for stage in fits}
    for block in sample.blocks():
        values = {features: features(block.x) for features in {f.features for f in fits.values()}}
        for stage, fit in fits.items():
            fitted[stage][block.rows] = np.clip(
                values[fit.features] @ fit.coef[block.fold], *fit.bounds
            )
    return fitted
