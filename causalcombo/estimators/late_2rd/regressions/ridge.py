"""Ridge regressions that are tuned and cross-fitted in the same folds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TypeVar

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.estimators.late_2rd.data import Sample
from causalcombo.estimators.late_2rd.regressions.moments import (
    Regressions,
    held_out_loss,
    ridge_path,
)
from causalcombo.estimators.late_2rd.regressions.search import search_rows
from causalcombo.estimators.late_2rd.samples import Samples
from causalcombo.questions.effects.curves import Tuning
from causalcombo.questions.effects.features import Features

# The sizes of a wide term's columns. Each multiplies the penalty by its inverse square.
_WIDE_SIZES = (0.1, 0.001)
UNBOUNDED = (-np.inf, np.inf)
#: The name of a regression, and the bounds of its predictions.
Stage = tuple[str, tuple[float, float]]
Key = TypeVar("Key")


@dataclass(frozen=True, eq=False)
class Ridge:
    """A fitted regression, with a row of `coef` for each fold left out and one for all rows."""

    features: Features
    coef: Array
    bounds: tuple[float, float]

    def __call__(self, x: Array) -> Array:
        return np.clip(self.features(x) @ self.coef[-1], *self.bounds)


def _paths(moments: Regressions, count: int, penalties: Array) -> tuple[Array, Array]:
    """Return coefficients by response, fold and penalty, and their held-out losses.

    Each wide term in turn gets the multiple of the penalty that is best for each response.
    """
    plain = moments.features.nystrom()
    paths, losses = _scaled_paths(moments, count, penalties, plain)
    bases = [plain] * count
    for own, size in product(moments.features.wide.values(), _WIDE_SIZES):
        for start in {id(basis): basis for basis in bases}.values():
            basis = start.copy()
            basis[:, own] = size * plain[:, own]
            other, lost = _scaled_paths(moments, count, penalties, basis)
            for j in np.flatnonzero(lost.min(axis=1) < losses.min(axis=1)):
                paths[j], losses[j], bases[j] = other[j], lost[j], basis
    return paths, losses


def _scaled_paths(
    moments: Regressions, count: int, penalties: Array, basis: Array
) -> tuple[Array, Array]:
    second = basis.T @ moments.gram.train @ basis
    first = np.array([own.train for own in moments.cross[:count]]) @ basis
    # The intercept is not penalised, so it is partialled out.
    means = second[:, 1:, 0] / second[:, :1, 0]
    centred = second[:, 1:, 1:] - means[:, :, None] * second[:, :1, 1:]
    slopes, safe = ridge_path(centred, first[..., 1:] - means * first[..., :1], penalties)
    level = (first[..., :1] / second[:, :1, 0])[..., None] - slopes @ means[:, :, None]
    paths = np.concatenate([level, slopes], axis=-1) @ basis.T
    pairs = zip(paths, moments.cross, strict=False)
    losses = [held_out_loss(path, moments.gram, own) for path, own in pairs]
    return paths, np.where(safe, losses, np.inf)


def fit_ridges(
    candidates: Sequence[Regressions], stages: Sequence[Stage], n_rows: int
) -> tuple[list[Ridge], Tuning]:
    """Choose features and a penalty for the leading responses, which `stages` names and bounds."""
    # With less shrinkage than a tenth of a row's worth, a treated or target row that lies beyond
    # the population's sample can make the criterion as low as it likes.
    penalties = np.geomspace(0.1 / n_rows, 1e3, 22)
    paths, by_candidate = zip(*(_paths(c, len(stages), penalties) for c in candidates), strict=True)
    fits: list[Ridge] = []
    tuning: Tuning = []
    for column, (stage, bounds) in enumerate(stages):
        losses = np.array(by_candidate)[:, column]
        best, penalty = divmod(int(losses.argmin()), len(penalties))
        coef = paths[best][column, :, penalty].copy()
        if candidates[best].features.size == 1:
            # A constant cannot overfit, and leaving it whole makes `y ~ 1` the exact Wald ratio.
            coef[:] = coef[-1]
        else:
            widths = [moments.features.bandwidths for moments in candidates]
            tuning += search_rows(stage, widths, penalties, losses, (best, penalty))
        fits.append(Ridge(candidates[best].features, coef, bounds))
    return fits, tuning


def cross_fitted(samples: Samples, sample: Sample, fits: Mapping[Key, Ridge]) -> dict[Key, Array]:
    """Predict for each row of a sample from the fits that left its fold out."""
    fitted = {name: np.empty(len(sample)) for name in fits}
    for block in samples.blocks([sample.label]):
        values = {features: features(block.x) for features in {f.features for f in fits.values()}}
        for name, fit in fits.items():
            predicted = values[fit.features] @ fit.coef[block.fold]
            fitted[name][block.rows] = np.clip(predicted, *fit.bounds)
    return fitted
