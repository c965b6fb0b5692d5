"""Cross-validation over bandwidths and penalties, as the paper's methods are tuned."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from causalcombo.engine.linalg import Array, invert
from causalcombo.errors import EstimationError
from causalcombo.estimators.late_2rd.checks import NOT_IDENTIFIED
from causalcombo.estimators.late_2rd.regressions.moments import Library
from causalcombo.questions.effects.curves import Tuning
from causalcombo.questions.effects.features import Features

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


def ridge_inverse(matrix: Array, penalty: float) -> Array:
    """Return the inverse of ``matrix + penalty I``, or refuse if it is singular."""
    problem = f"The penalty {penalty:g} leaves the fit's equations singular. Use a larger one."
    return invert(matrix + penalty * np.eye(len(matrix)), problem if penalty else NOT_IDENTIFIED)
