"""The plain logit, which starts every fit and shows where the groups do not overlap."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from causalcombo.engine.index import fit_logit
from causalcombo.engine.linalg import Array, Whitening, independent_columns, whiten
from causalcombo.errors import EstimationError
from causalcombo.nuisance.propensity.terms import Added, LogOdds, Support

# So far out that p is 0 or 1 to more than a hundred digits, yet 1 / p is still finite.
CERTAIN = 300.0


class NoOverlap(EstimationError):
    """Some `rows` that the estimand needs have no counterpart; `blame` scores each column."""

    def __init__(self, rows: Array, blame: Array) -> None:
        super().__init__("The covariates separate the groups.")
        self.rows, self.blame = rows, blame


@dataclass(frozen=True)
class Overlap:
    """The rows and columns on which a propensity model exists, in whitened coordinates.

    A row outside `free` has a perfectly predicted t. Its propensity is 0 or 1, the limit that any
    fit would run towards, and it takes no part in fitting the other rows. A penalised
    model has a `ridge`, as `fit_index` takes it, and exists on every row.
    """

    terms: Array | Callable[[], Array]
    whitening: Whitening
    columns: Array
    free: Array
    offset: Array | float
    logit: Array
    ridge: Array | None = None
    added: Added | None = None
    support: Support | None = None

    @cached_property
    def z(self) -> Array:
        """The `terms` of every row."""
        return self.terms() if callable(self.terms) else self.terms

    def shed(self, x: Array, more: Sequence[Array]) -> None:
        """Give up any kernel's features until they are needed, as they are most of a fit's memory.

        `x` and the values of the `added` functions make them again.
        """
        if self.added is not None:
            vars(self).pop("z", None)
            vars(self)["terms"] = partial(self.added.beside, self.whitening, x, more)

    def log_odds(self, beta: Array, start: LogOdds | None = None) -> LogOdds:
        """The `index` of any other rows, on top of that of a `start`."""
        given = self.whitening, self.columns, beta
        return LogOdds(*given, added=self.added, support=self.support, start=start)

    def take(self, rows: Array) -> Overlap:
        """Some rows of a penalised model, in the same coordinates."""
        return replace(self, terms=self.z[rows], free=self.free[rows])

    def index(self, beta: Array) -> Array:
        """The linear index of every row, for one vector of coefficients or a batch."""
        index = beta @ self.z.T
        return index if self.free.all() else index + self.offset


def log_odds(scores: Array) -> Array:
    """The index of scores that may be exactly 0 or 1."""
    with np.errstate(divide="ignore"):
        return np.clip(np.log(scores) - np.log1p(-scores), -CERTAIN, CERTAIN)


def find_overlap(x: Array, t: Array, weights: Array, dispensable: tuple[int, ...]) -> Overlap:
    """Fit the logit, setting aside separated rows of the `dispensable` groups."""
    free, columns = np.ones(len(t), dtype=bool), np.ones(x.shape[1], dtype=bool)
    rows: slice | Array = slice(None)
    part = x
    while True:
        z, whitening = whiten(part, weights[rows])
        fit = fit_logit(z, t[rows], weights[rows])
        if not fit.separated.any():
            break
        separated = np.zeros_like(free)
        separated[rows] = fit.separated
        rows = free = free & ~separated
        needed = separated & ~np.isin(t, dispensable)
        if needed.any() or not free.any():
            blame = np.zeros(len(columns))
            blame[columns] = np.abs(whitening.to_original @ fit.beta) * part.std(axis=0)
            if free.any():
                blame *= ~independent_columns(x[free]) + 1e-6
            raise NoOverlap(needed if needed.any() else separated, blame)
        columns = independent_columns(x[free], weights[free])
        part = x[free][:, columns]
    if free.all():
        return Overlap(z, whitening, columns, free, 0.0, fit.beta)
    padded = np.zeros((len(t), z.shape[1]))
    padded[free] = z
    offset = np.where(free, 0.0, CERTAIN * (2 * t - 1))
    support = Support.of(x, free, columns)
    return Overlap(padded, whitening, columns, free, offset, fit.beta, support=support)
