"""A trial's arrays, laid out for the estimators: sorted into cells, and free of units."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np

from causalcombo.comparison.reweighting import Reweighting
from causalcombo.engine.linalg import Array, Gram, among, row_blocks, take_rows, whiten
from causalcombo.engine.logit import LimitLogit
from causalcombo.engine.order import canonical_ranks
from causalcombo.estimators.sce.data import ARMS, Data
from causalcombo.estimators.sce.quintiles import N_STRATA

# A row's cell is 2 * assigned + treated. With a dose, each arm is all in its first cell.
CONTROL_UNTREATED, CONTROL_TREATED, ASSIGNED_UNTREATED, ASSIGNED_TREATED = range(4)

# A batch of strata is one sparse product with every row's products of columns. With more than this
# many of those, picking out each stratum's rows is the faster way.
_MOST_PRODUCTS = 2**22
# A draw or two repay forming the products only if there are few.
_FEW_PRODUCTS = 2**17


class Trial:
    """The rows sorted by cell, so that cells and arms are slices, with `x` and `y` standardised.

    Estimates made from it are in units of `scale`. `order` leads from `data` to these rows.
    A `reweighting` of the same rows and arms need not be fitted again.
    """

    def __init__(self, data: Data, reweighting: Reweighting | None = None) -> None:
        cell = (2 * data.assigned + (0 if data.dose else data.treated)).astype(np.int8)
        edges = [0, *np.cumsum(np.bincount(cell, minlength=4)).tolist()]
        self.cells = [slice(*pair) for pair in pairwise(edges)]
        self.arms = [slice(*pair) for pair in pairwise(edges[::2])]
        self.data, self.names = data, data.names
        self.order = order = np.argsort(cell, kind="stable")
        self.treated, self.assigned = data.treated[order], data.assigned[order]
        # Draws are made within arms, so that none loses one.
        arms = [f"the {arm} arm" for arm in ARMS]
        self.sampling = data.sampling.take(order).comparing(self.assigned, arms, fixed=True)
        self.weights = self.sampling.weights
        #: What counts as a large change in the treatment.
        self.step = float(self.treated.std()) if data.dose else 1.0

        outcome = data.outcome[order]
        self.origin = float(np.average(outcome, weights=self.weights))
        outcome -= self.origin
        largest = float(np.abs(outcome).max())
        spread = np.sqrt(np.average((outcome / largest) ** 2, weights=self.weights))
        self.scale = largest * float(spread)
        # Column-major, because every product here runs along the rows.
        self._xy = np.empty((len(order), data.x.shape[1] + 1), order="F")
        whitened = whiten(data.x, data.sampling.weights)[0]
        for column, out in zip(whitened.T, self._xy.T, strict=False):
            column.take(order, out=out, mode="clip")
        del whitened
        self._xy[:, -1] = outcome / self.scale
        self.x, self.outcome = self._xy[:, :-1], self._xy[:, -1]
        self.grams = [Gram(self._xy[cell]) for cell in self.cells]
        self._gram, self._first_slot = Gram(self._xy), N_STRATA * cell[order, None]
        #: Whether no control is treated, so that there are no always-takers.
        self.one_sided = edges[1] == edges[2]
        self.reweighting = reweighting or self._reweighting()

    def _reweighting(self) -> Reweighting:
        data, order = self.data, self.order
        lost = data.attrition or data.follow_up
        return Reweighting(
            self.assigned,
            self.treated,
            self.sampling,
            blocks=among(data.blocks, order),
            x=among(data.assignment_x, order),
            learned=None if data.learned is None else data.learned[order],
            lost=lost and lost.take(order),
        )

    @cached_property
    def uptake(self) -> list[LimitLogit | None]:
        """Each arm's logit of the treatment, or None if everyone there does the same."""
        return [
            LimitLogit(self.x[arm], self.treated[arm]) if np.ptp(self.treated[arm]) else None
            for arm in self.arms
        ]

    @cached_property
    def place(self) -> Array:
        """Where each row of `data` is among the sorted rows: the inverse of `order`."""
        return np.argsort(self.order)

    def cross_products(self, weights: Array) -> Array:
        """Each cell's cross products of ``[x, y]`` in each draw: (cell, draw, k + 1, k + 1)."""
        return np.stack([g(weights[:, c]) for g, c in zip(self.grams, self.cells, strict=True)])

    def stratum_products(self, weights: Array, strata: Array) -> Array:
        """The same within strata, whose rows differ by draw: (cell, stratum, draw, ...)."""
        size = self.x.shape[1] + 1
        if len(self.x) * size**2 <= (_MOST_PRODUCTS if len(weights) > 2 else _FEW_PRODUCTS):
            groups = np.add(strata.T, self._first_slot, order="C")
            sums = self._gram.within(weights.T, groups, 4 * N_STRATA)
            return sums.reshape(4, N_STRATA, *sums.shape[1:])
        products = np.zeros((4, N_STRATA, len(weights), size, size))
        labels = np.arange(N_STRATA, dtype=np.int8)[:, None, None]
        for cell, gram, total in zip(self.cells, self.grams, products, strict=True):
            own, member = weights[:, cell], strata[:, cell] == labels
            member &= own > 0
            for block in row_blocks(*gram.x.shape):
                for stratum, draw in np.ndindex(member.shape[:2]):
                    rows = np.flatnonzero(member[stratum, draw, block])
                    xy = take_rows(self._xy, rows + (cell.start + block.start))
                    total[stratum, draw] += (xy.T * own[draw, block].take(rows)) @ xy
        return products

    def keys(self) -> list[Array]:
        """The columns that identify a row."""
        data = self.data
        keys = [data.outcome, data.treated, data.assigned, data.x, data.sampling.weights]
        if data.attrition is not None:
            keys += [data.attrition.observed, data.attrition.x]
        keys += data.follow_up.keys if data.follow_up else []
        if data.blocks is not None:
            # Rows that are alike in all else go by their blocks' contents, not by the labels.
            ranks = canonical_ranks(keys)
            keys.append(np.bincount(data.blocks, np.sqrt(1.0 + ranks)).round(6)[data.blocks])
        return [key[self.order] for key in (*keys, data.assignment_x) if key is not None]
