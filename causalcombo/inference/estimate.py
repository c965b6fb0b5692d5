"""What an estimator hands to the spine."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.engine.regression import HeldOut

Index: TypeAlias = slice | Array
#: Some units (rows, or cluster codes) with a row of values for each; every unit comes once.
Blocks: TypeAlias = Iterator[tuple[Index, Array]]
Refit: TypeAlias = Callable[[Array, np.random.Generator | None], Array]


def _rare_level(failed: Array) -> str:
    return "A rare level or a small group is the usual cause: simplify the model, or use HC3."


@dataclass(frozen=True, eq=False)
class Estimate:
    """Named values, and how they depend on the rows. The first value is the headline.

    Attributes
    ----------
    influence
        Gives, for any rows, the derivative of the values in the logarithm of each row's weight:
        shape (rows, values). The estimate's error is their sum, to first order.
    leave_out
        Given the units, yields the values less those without each, to one Newton step and times
        the unit's people. If absent, HC3 refits the units that matter.
    refit
        Gives the values under each row of a batch of multipliers of the weights, with NaN where
        it fails. It redraws whatever is `outside` only if it is handed a generator. It may add
        columns of its own for `blame`, and must pickle.
    keys
        Gives the data columns that identify a row, on whose order the draws are laid.
    reported
        How many leading values are the result's own, by default all. Their influence values are
        kept, and a draw that lacks one has failed.
    outside
        One row for each independent source of error other than the rows, such as a published
        share: the change in the values for one standard error of it.
    exact
        Whether `leave_out` needs no check against refits.
    merged
        How many batches of draws `refit` takes at once, if its overhead outweighs the cache.
    controls
        Influence values by row, of any of the values. If they are given, the linearised draws take
        most of the noise out of the bootstrap's covariance. Percentiles do not gain.
    tolerance
        The factor by which refits must show a step's error to be off, before they replace it.
    covariates
        The design matrix, in any row order that matches the sampling's. It is only counted, to
        caution about leverage.
    blame
        Turns the failed draws' rows into a sentence on their cause and its remedy.
    """

    names: Sequence[str]
    values: Array
    influence: Callable[[Index], Array]
    leave_out: Callable[[HeldOut], Blocks] | None = None
    refit: Refit | None = None
    keys: Callable[[], Sequence[Array]] | None = None
    reported: int | None = None
    outside: Array | None = None
    exact: bool = False
    covariates: Callable[[], Array] | None = None
    blame: Callable[[Array], str] = _rare_level
    tolerance: float = 1.25
    merged: int = 1
    controls: Array | None = None

    @property
    def n_reported(self) -> int:
        return len(self.names) if self.reported is None else self.reported

    @classmethod
    def from_rows(
        cls,
        names: Sequence[str],
        values: Array,
        influence: Array,
        held_out: Callable[[HeldOut], Array] | None = None,
    ) -> Estimate:
        """An estimate whose influence values are at hand.

        `held_out` gives values by row whose sums within the given units are the exact effects
        of leaving each out.
        """
        if held_out is None:
            return cls(names, values, influence.__getitem__)

        def leave_out(held: HeldOut) -> Blocks:
            return unit_sums(held_out(held).__getitem__, len(influence), len(names), held.clusters)

        return cls(names, values, influence.__getitem__, leave_out, exact=True)


def unit_sums(
    by_row: Callable[[Index], Array], n_rows: int, width: int, clusters: Array | None
) -> Blocks:
    """Add values up within clusters, holding no more than a block of rows at a time."""
    if clusters is None:
        yield from ((rows, by_row(rows)) for rows in row_blocks(n_rows, width))
        return
    order = np.argsort(clusters, kind="stable")
    last, carried = -1, np.zeros(width)
    for block in row_blocks(n_rows, width):
        codes = clusters[order[block]]
        heads = np.flatnonzero(np.r_[True, codes[1:] != codes[:-1]])
        codes, sums = codes[heads], np.add.reduceat(by_row(order[block]), heads, axis=0)
        if codes[0] == last:
            sums[0] += carried
        # The block's last cluster may go on in the next.
        goes_on = block.stop < n_rows and clusters[order[block.stop]] == codes[-1]
        last, carried = codes[-1], sums[-1]
        if done := len(codes) - int(goes_on):
            yield codes[:done], sums[:done]
