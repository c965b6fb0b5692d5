"""Errors of estimates whose rows come a block at a time, and are never all at hand.

Each estimate is a smooth function of means ``sum(loading * value) / sum(loading * base)``, whose
loadings depend on at most one model each. One reading of the rows gives the means and their
derivatives (`sums_of`), and a second each unit's part in their errors (`Spreading`). Without a
unit, a model takes one Newton step, as in `System`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from causalcombo.engine.linalg import Array, cross, equal_sized_clusters, row_blocks
from causalcombo.engine.regression import MAX_LEVERAGE
from causalcombo.errors import EstimationError
from causalcombo.inference.cautions import FEWEST_UNITS
from causalcombo.inference.equations import inflate
from causalcombo.inference.inference import Inference, Linear, add_spreads
from causalcombo.inference.sandwich import Spread

#: The most numbers that are kept for all clusters together.
_ROOM = 2**23
_FEWEST_POOLS, _FEW = 64, 3
# With so many clusters for each coefficient, a cluster's leverage is next to that of its rows.
_CLUSTERS_A_COEFFICIENT = 50
_DOMINATED = 2.2  # degrees of freedom


class Model(NamedTuple):
    """The equations ``sum(residual * x) = 0`` on some rows, with `x` as (rows, coefficients).

    `slope` is the derivative of the residual in the row's index, and `moves` that of its loading.
    All three include the sampling weight.
    """

    x: Array
    residual: Array
    slope: Array
    moves: Array


class Side(NamedTuple):
    """A block's part in one set of means. Their divisor is ``sum(loading * base + fixed)``."""

    loading: Array
    model: Model | None = None
    base: Array | float = 1.0
    fixed: Array | float = 0.0


def _with_base(side: Side, values: Array) -> Array:
    return np.vstack([np.broadcast_to(side.base, values.shape[1]), values])


def sums_of(side: Side, values: Array, *, information: bool = True) -> dict[str, Array]:
    """What adds up over blocks. `values` is (columns, rows), and the divisor comes before them."""
    values = _with_base(side, values)
    found = {"totals": values @ side.loading}
    found["totals"][0] += np.sum(side.fixed)
    if (model := side.model) is not None:
        rows = run_of(model.moves != 0)
        found["gradient"] = _product(values[:, rows] * model.moves[rows], model.x[rows])
        if information:
            found |= {"score": model.residual @ model.x, "information": _information(model)}
    return found


def _product(few: Array, matrix: Array) -> Array:
    """``few @ matrix``. For a few rows, packing the matrix would take longer than the sums."""
    return np.array([row @ matrix for row in few]) if len(few) <= _FEW else few @ matrix


def _information(model: Model) -> Array:
    if model.slope.max() > 0:
        return -cross(model.x, model.slope, model.x)
    rows = run_of(model.slope != 0)
    scaled = model.x[rows].T * np.sqrt(-model.slope[rows])
    return np.asarray(scaled @ scaled.T)


def run_of(marks: Array) -> Array | slice:
    """The marked places, as a slice if they are a run, so that nothing need be copied."""
    if not len(rows := np.flatnonzero(marks)):
        return slice(0)
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows


@dataclass(frozen=True, eq=False)
class Solved:
    """A side's `totals` at its model's solution, their `gradient` in it, and its `information`."""

    totals: Array
    gradient: Array | None = None
    information: Array | None = None

    @property
    def means(self) -> Array:
        return np.asarray(self.totals[1:] / self.totals[0])


def inverse(information: Array) -> Array:
    """The inverse of a model's information, whatever the size of its columns."""
    scale = np.sqrt(np.abs(np.diag(information)))
    scaled = information / np.outer(scale, scale) if scale.all() else information
    if not (scale.all() and np.isfinite(scaled).all() and np.linalg.cond(scaled) < 1e14):
        raise EstimationError("The terms are collinear among the rows that carry weight.")
    return np.asarray(np.linalg.inv(scaled) / np.outer(scale, scale))


@dataclass(frozen=True, eq=False)
class Units:
    """The clusters, by the sorted hashes of their ids; or if those are too many, `pools` of them.

    A pool has the clusters whose hashes end alike. Pools are independent as clusters are, so they
    give a valid error, which is only less certain.
    """

    keys: Array
    pools: int = 0

    def __len__(self) -> int:
        return self.pools or len(self.keys)

    def pooled(self, most: int) -> Units:
        """No more than so many units."""
        if len(self) <= most:
            return self
        return Units(np.empty(0, np.uint64), 1 << (most.bit_length() - 1))

    def codes(self, hashes: Array) -> Array:
        if self.pools:
            return (hashes & np.uint64(self.pools - 1)).astype(np.intp)
        return np.asarray(self.keys.searchsorted(hashes).clip(max=len(self.keys) - 1))

    @property
    def hashes(self) -> Array:
        """One for each unit, in order."""
        return np.arange(self.pools, dtype=np.uint64) if self.pools else self.keys


@dataclass(eq=False)
class ByUnit:
    """Sums for those of `size` units that have these distinct `codes`, or for all of them."""

    size: int
    codes: Array | slice
    values: Array

    def __iadd__(self, other: ByUnit) -> Self:
        self.values, self.codes = self.whole, slice(None)
        self.values[other.codes] += other.values
        return self

    @property
    def whole(self) -> Array:
        if isinstance(self.codes, slice):
            return self.values
        whole = np.zeros((self.size, *self.values.shape[1:]))
        whole[self.codes] = self.values
        return whole


@dataclass(frozen=True, eq=False)
class ByCluster(Linear):
    """Estimates with an `influence` value for each of the `units`, and for no row."""

    units: Units = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class Spreading:
    """How the units spread the estimates that have this `jacobian` in the sides' means.

    With `exact`, a divisor loses what the model's step does to it, and not only the unit's share.
    Without `leverage`, no single row is taken to have any on a model.
    """

    sides: Sequence[Solved]
    jacobian: Array
    hc3: bool
    clusters: Units | None = None
    exact: bool = False
    leverage: bool = True
    _breads: list[Array | None] = field(init=False)

    def __post_init__(self) -> None:
        breads = [None if s.information is None else inverse(s.information) for s in self.sides]
        object.__setattr__(self, "_breads", breads)

    @property
    def _by_model(self) -> bool:
        """Whether each unit keeps its own part of the models' information."""
        if not self.hc3 or self.clusters is None:
            return False
        widest = max((len(bread) for bread in self._breads if bread is not None), default=1)
        return len(self.clusters) <= max(_CLUSTERS_A_COEFFICIENT * widest, self._room(True))

    def _room(self, by_model: bool) -> int:
        sizes = np.array([0 if bread is None else len(bread) for bread in self._breads])
        each = (sizes + 1) @ (sizes + 1 + len(self.sides[0].totals))
        return max(_ROOM // int(each if by_model else len(self.jacobian)), _FEWEST_POOLS)

    @property
    def units(self) -> Units | None:
        """The clusters, or the pools of them that there is room for."""
        return self.clusters and self.clusters.pooled(self._room(self._by_model))

    def __call__(self, sides: Sequence[Side], values: Array, clusters: Any) -> dict[Any, Any]:
        """A block's sums. Any `clusters` are the hashes of its rows' ids."""
        if (units := self.units) is None:
            return _squares(self._by_rows(sides, values))
        present, codes = np.unique(units.codes(clusters), return_inverse=True)
        if self._by_model:
            each = (_by_cluster(side, values, codes, len(present)) for side in sides)
            return {j: ByUnit(len(units), present, own) for j, own in enumerate(each)}
        sums = np.column_stack([np.bincount(codes, own) for own in self._by_rows(sides, values)])
        return {"parts": ByUnit(len(units), present, sums)}

    def _by_rows(self, sides: Sequence[Side], values: Array) -> Array:
        each = [self._by_row(j, side, values) for j, side in enumerate(sides)]
        return np.asarray(self.jacobian @ np.vstack(each))

    def _by_row(self, j: int, side: Side, values: Array) -> Array:
        solved, bread, values = self.sides[j], self._breads[j], _with_base(side, values)
        own = values * side.loading
        own[0] += side.fixed
        if (model := side.model) is None or bread is None or solved.gradient is None:
            return self._over_rest(solved, own, 0 * own)
        residual = model.residual
        moved = _product(solved.gradient @ bread, model.x.T)
        if self.hc3 and self.leverage:
            hat, rows = np.zeros(len(residual)), run_of((model.slope != 0) | (model.moves != 0))
            x = model.x[rows].T
            hat[rows] = np.einsum("ji,ji->i", bread @ x, x)
            residual = residual / (1 - np.minimum(-model.slope * hat, MAX_LEVERAGE))
            moved -= values * (model.moves * hat)
        return self._over_rest(solved, own, moved * residual)

    def _over_rest(self, solved: Solved, own: Array, moved: Array) -> Array:
        """From what the totals lose with each unit, itself and through the model, to the means."""
        lost, shares = own + moved, (own[0] + moved[0] * self.exact) / solved.totals[0]
        rest = solved.totals[0] * (1 - np.minimum(shares, MAX_LEVERAGE) * self.hc3)
        return np.asarray((lost[1:] - np.outer(solved.means, lost[0])) / rest)

    def _without_clusters(self, solved: Solved, bread: Array | None, sums: Array) -> Array:
        own = sums[:, -1, -len(solved.totals) :].T
        moved = np.zeros(own.shape)
        if bread is not None and solved.gradient is not None:
            k = len(bread)
            for units in row_blocks(len(sums), k * k, 2**20):
                part = sums[units, :-1]
                steps = inflate(part[..., k], part[..., :k] @ bread, [slice(0, k)]) @ bread
                rest = solved.gradient.T - part[..., k + 1 :]
                moved[:, units] = np.einsum("ukv,uk->vu", rest, steps)
        return self._over_rest(solved, own, moved)

    def infer(
        self,
        names: Sequence[str],
        estimates: Array,
        sums: Mapping[Any, Any],
        outside: Array | None,
        least_df: float,
    ) -> Inference:
        """From all blocks' `sums`. `outside` is as in `Estimate`, and `least_df` is HC3's."""
        units, linear, count = self.units, None, np.inf
        if units is not None:
            if "parts" in sums:
                parts = sums["parts"].whole.T
            else:
                each = enumerate(zip(self.sides, self._breads, strict=True))
                lost = [self._without_clusters(*side, sums[j].whole) for j, side in each]
                parts = self.jacobian @ np.vstack(lost)
            sums, count = _squares(parts), len(units)
            linear = ByCluster(np.arange(len(parts)), parts.T, units=units)
        cov, fourth = sums["products"], sums["fourth"]
        df = np.divide(np.diag(cov) ** 2, fourth, out=np.full(len(cov), np.inf), where=fourth > 0)
        cautions = _dominated(count, float(df[0]))
        cov, df = add_spreads([Spread(cov, np.maximum(df, 1.0), np.empty(0))], outside, self.hc3)
        df = np.maximum(df, least_df) if self.hc3 else count - 1
        return Inference(names, estimates, cov, df, linear=linear, cautions=cautions)


def _squares(parts: Array) -> dict[Any, Any]:
    squares = parts**2
    return {"products": parts @ parts.T, "fourth": np.einsum("ij,ij->i", squares, squares)}


def _by_cluster(side: Side, values: Array, codes: Array, count: int) -> Array:
    """Each cluster's information, score and gradient side by side, and below them its totals."""
    values, model = _with_base(side, values), side.model
    k = 0 if model is None else model.x.shape[1]
    found = np.zeros((count, k + 1, k + 1 + len(values)))
    found[:, k, k + 1 :] = np.transpose([np.bincount(codes, v * side.loading) for v in values])
    found[:, k, k + 1] += np.bincount(codes, np.broadcast_to(side.fixed, len(codes)))
    if model is not None:
        right = np.vstack([model.x.T * -model.slope, model.residual, values * model.moves]).T
        for own, rows in equal_sized_clusters(codes, k):
            found[own, :k] = model.x[rows].transpose(0, 2, 1) @ right[rows]
    return found


def _dominated(clusters: float, df: float) -> list[str]:
    kind = "rows" if np.isinf(clusters) else "clusters"
    caution = (
        f"One or two {kind} carry most of the variance, so the estimate and its interval are "
        "fragile. Look for an outlier in the outcome, a covariate or the weights."
    )
    return [caution] * bool(clusters >= FEWEST_UNITS["HC0"] and df < _DOMINATED)


def shared_clusters(parts: Sequence[Inference]) -> Array:
    """The covariance of all estimates of fits on separate rows, which may share clusters."""
    edges = np.cumsum([0, *(len(part.names) for part in parts)])
    cov = np.zeros((edges[-1], edges[-1]))
    if all(isinstance(part.linear, ByCluster) for part in parts):
        each = [part.linear for part in parts if isinstance(part.linear, ByCluster)]
        pools = min((own.units.pools for own in each if own.units.pools), default=0)
        units = Units(np.unique(np.concatenate([own.units.keys for own in each])), pools)
        values = np.zeros((len(units), edges[-1]))
        for own, start in zip(each, edges, strict=False):
            columns = start + own.columns
            np.add.at(values, (units.codes(own.units.hashes)[:, None], columns), own.influence)
        # Pools can have more variance than a fit's own clusters gave it, which it then keeps to.
        known = np.concatenate([part.se for part in parts])
        size = np.linalg.norm(values, axis=0)
        values *= np.divide(known, size, out=np.ones(len(size)), where=size > known)
        cov = values.T @ values
    for part, start, end in zip(parts, edges, edges[1:], strict=False):
        cov[start:end, start:end] = part.cov
    return cov
