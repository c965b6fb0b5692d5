"""A propensity model apart from its rows: the way from any covariates to its log odds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from causalcombo.engine.kernel import Kernel
from causalcombo.engine.linalg import Array, Whitening, row_blocks, whiten

_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Support:
    """Where a model exists that set separated rows aside: ``|x @ relations| <= slack``."""

    relations: Array
    slack: Array

    @classmethod
    def of(cls, x: Array, free: Array, columns: Array) -> Support:
        """Among the `free` rows, the other columns of `x` are lines in the marked `columns`."""
        own = x[free]
        z, whitening = whiten(own[:, columns])
        relations = np.eye(len(columns))[:, ~columns]
        relations[columns] = -whitening.to_original @ (z.T @ own[:, ~columns]) / len(z)
        noise, others = np.abs(own @ relations).max(axis=0), x[:, ~columns]
        spread = np.ptp(others, axis=0) + _ROUNDING**0.5 * np.abs(others).max(axis=0)
        return cls(relations, 10 * noise + _ROUNDING * spread)

    def broken(self, x: Array) -> Array:
        """Mark the relations that fail, as (rows, relations)."""
        return np.asarray(np.abs(x @ self.relations) > self.slack)

    def lacks(self, x: Array) -> Array:
        return np.asarray(self.broken(x).any(axis=1))


@dataclass(frozen=True, eq=False)
class Added:
    """The terms beside the lines: a `kernel` of the `plain` covariates, and `more` functions.

    Each has its `centre` taken off, and is then divided by its `scale`.
    """

    plain: Whitening
    kernel: Kernel
    centre: Array
    scale: Array
    more: Sequence[Callable[[Array], Array]] = ()

    def beside(self, lines: Whitening, x: Array, more: Sequence[Array]) -> Array:
        """The `lines` of the fitted rows `x`, and then these terms, given the values of `more`."""
        k = lines.rotation.shape[1]
        z = np.empty((len(x), k + len(self.scale)), order="F")
        for rows in row_blocks(len(x), len(self.kernel.centres)):
            terms = np.column_stack([self.kernel(self.plain(x[rows])), *(v[rows] for v in more)])
            z[rows, :k], z[rows, k:] = lines(x[rows]), (terms - self.centre) / self.scale
        return z


@dataclass(frozen=True, eq=False)
class LogOdds:
    """A fitted index, as a function of a matrix with the fit's columns. It holds no rows.

    It is NaN outside any `support`, where the fitted rows were all of one group.
    """

    lines: Whitening
    columns: Array
    beta: Array
    added: Added | None = field(default=None, kw_only=True)
    support: Support | None = field(default=None, kw_only=True)
    start: LogOdds | None = field(default=None, kw_only=True)

    def __call__(self, x: Array) -> Array:
        k = self.lines.rotation.shape[1]
        own = x if self.columns.all() else x[:, self.columns]
        index = replace(self.lines, rotation=self.lines.rotation @ self.beta[:k, None])(own)[:, 0]
        if (added := self.added) is not None:
            slopes, width = self.beta[k:] / added.scale, added.kernel.rotation.shape[1]
            kernel = replace(added.kernel, rotation=added.kernel.rotation @ slopes[:width, None])
            for rows in row_blocks(len(x), len(kernel.centres)):
                index[rows] += kernel(added.plain(x[rows]))[:, 0]
            index -= slopes @ added.centre
            for slope, term in zip(slopes[width:], added.more, strict=True):
                index += slope * term(x)
        if self.support is not None:
            index[self.support.lacks(x)] = np.nan
        return index if self.start is None else index + self.start(x)
