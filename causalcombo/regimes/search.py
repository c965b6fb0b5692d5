"""Cross-validation over bandwidths and penalties, as the paper's methods are tuned."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from causalcombo.engine.linalg import invert
from causalcombo.errors import EstimationError
from causalcombo.regimes.curves import NOT_IDENTIFIED
from causalcombo.regimes.features import Features
from causalcombo.regimes.nuisance import Library, Tuning, search_rows
from causalcombo.regimes.samples import N_FOLDS, Array

Fit = TypeVar("Fit")


@dataclass(frozen=True)
class Grid:
    """The candidates for one stage of a method."""

    features: Sequence[Features]
    penalties: Sequence[float]


@dataclass(frozen=True)
class Path(Generic[Fit]):
    """One set of features, ready to be validated or fitted at any penalty."""

    # Held-out criterion at each penalty; infinite where a penalty is not admissible.
    losses: Callable[[Array], Array]
    fit: Callable[[float], Fit]


@dataclass(frozen=True)
class Choice(Generic[Fit]):
    """The winner of a search."""

    fit: Fit
    features: Features
    penalty: float
    tuning: Tuning


def search(
    stage: str, library: Library, grid: Grid, learner: Callable[[Library, Features], Path[Fit]]
) -> Choice[Fit]:
    """Fit at the grid's point of least held-out criterion; a single point is not validated."""
    penalties = np.array(grid.penalties, dtype=float)
    losses = np.full((len(grid.features), len(penalties)), np.nan)
    best, position = None, (0, 0)
    for row, features in enumerate(grid.features):
        path = learner(library, features)
        if losses.size == 1:
            best = path
        else:
            losses[row] = np.nan_to_num(path.losses(penalties), nan=np.inf, posinf=np.inf)
            if losses[row].min() < losses[:row].min(initial=np.inf):
                best, position = path, (row, int(losses[row].argmin()))
        library.tick()
    if best is None:
        raise EstimationError(
            f"No penalty up to {penalties.max():g} gives the {stage} stage a stable minimum in "
            "every fold. Allow larger penalties, or use more rows."
        )
    features, penalty = grid.features[position[0]], float(penalties[position[1]])
    widths = [candidate.bandwidths for candidate in grid.features]
    tuning = search_rows(stage, widths, penalties, losses, position)
    return Choice(best.fit(penalty), features, penalty, tuning)


def fold_solutions(matrices: Array, vectors: Array, penalties: Array) -> tuple[Array, Array]:
    """Solve ``(matrix + penalty I) a = vector`` on each training set, for every penalty.

    Returns the solutions by fold, penalty and coefficient, and which penalties are safe: those
    that keep at least half their own size as the smallest eigenvalue, in every fold and on all
    rows. Nearer to singularity, validation picks wild fits.
    """
    values, rotations = np.linalg.eigh(matrices)
    safe = values.min() + penalties > penalties / 2 + 1e-12 * np.abs(values).max()
    shifted = np.where(safe[:, None], values[:N_FOLDS, None] + penalties[:, None], np.inf)
    rotated = vectors[:N_FOLDS, None] @ rotations[:N_FOLDS]
    return (rotated / shifted) @ rotations[:N_FOLDS].transpose(0, 2, 1), safe


def quadratic_loss(coef: Array, matrices: Array, vectors: Array) -> Array:
    """Sum ``a' M a - 2 a' v`` over the held-out folds, for each penalty."""
    return np.asarray((coef * (coef @ matrices - 2 * vectors[:, None])).sum(axis=(0, 2)))


def ridge_inverse(matrix: Array, penalty: float) -> Array:
    """Return the inverse of ``matrix + penalty I``, or refuse if it is singular."""
    problem = f"The penalty {penalty:g} leaves the fit's equations singular. Use a larger one."
    return invert(matrix + penalty * np.eye(len(matrix)), problem if penalty else NOT_IDENTIFIED)
