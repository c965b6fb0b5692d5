"""The joint covariance of estimates from separate fits, in memory linear in their rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.graph import components
from causalcombo.engine.linalg import Array, row_blocks, sums_by
from causalcombo.engine.people import People
from causalcombo.inference.fieller import Fieller
from causalcombo.inference.freedom import of_contrast
from causalcombo.inference.inference import Inference, Linear, add_spreads
from causalcombo.inference.sampling import Sampling
from causalcombo.inference.sandwich import Spread, Squares, centred, uncentred
from causalcombo.inference.survey import heads_of

# Values by unit and estimate are held as a sparse matrix when fewer than this share are filled.
_SPARSE = 0.25


@dataclass(frozen=True, eq=False)
class Stack:
    """The correlations of some fits' estimates, and under HC3 their standardised values by unit."""

    correlation: Array
    linear: Linear | None
    shared_df: float = np.inf

    @classmethod
    def of(
        cls,
        fits: Sequence[Inference],
        places: list[list[Array]] | None,
        outside: Array | None,
    ) -> Stack:
        """Stack all the estimates of each fit. `places` is None if the fits are independent.

        Otherwise it says, for each way of clustering, where each fit's units stand among all.
        """
        width = sum(len(fit.names) for fit in fits)
        # Leave-one-out values go only with each other: beside plain ones they lose correlation.
        hc3 = all(is_linear(fit) and fit.linear and fit.linear.held_out for fit in fits)
        apart = places is None
        if places is None:
            if not hc3 or any(len(fit.linear.held_out) > 1 for fit in fits if fit.linear):
                return cls(_apart(fits, outside), None)
            edges = np.cumsum([0, *(len(fit.linear.held_out[0]) for fit in fits if fit.linear)])
            places = [np.split(np.arange(edges[-1]), edges[1:-1])]
        ways = [_Way(fits, way, own, hc3, apart) for way, own in enumerate(places)]
        covs = [way.cov for way in ways]
        cov = covs[0] if len(covs) == 1 else covs[0] + covs[1] - covs[2]
        if len(covs) > 1 and (hc3 or np.linalg.eigvalsh(cov)[0] <= 0):
            # By chance the two-way difference can leave a contrast no variance; the sum cannot.
            cov = covs[0] + covs[1]
        cov = cov if outside is None else cov + outside.T @ outside
        correlation, se = _standardised(cov)
        shared_df = min(way.shared_df() for way in ways[:2])
        if not hc3:
            return cls(correlation, None, shared_df)
        units, people = zip(*(_condensed(way.units, way.sizes, se) for way in ways), strict=True)
        share = min(fit.linear.free_share for fit in fits if fit.linear)
        outside = None if outside is None else outside / se
        linear = _Stacked(
            np.arange(width), np.empty((0, width)), units, outside, share, people, np.eye(width)
        )
        least = min(fit.linear.least_df for fit in fits if fit.linear)
        return cls(correlation, replace(linear, least_df=least), shared_df)

    def of_estimates(
        self, names: Sequence[str], fits: Sequence[Inference], moves: Array | float = 0.0
    ) -> Inference:
        """The fits' estimates together, each fit with its own covariance and degrees of freedom.

        `moves` is how far each lies from the estimate that its influence values belong to. That
        part of its error counts as its own, or a contrast of two such estimates would lose it.
        """
        se = np.concatenate([fit.se for fit in fits])
        common = np.sqrt(np.maximum(se**2 - np.square(moves), 0.0))
        blocks, turn = _columns(fits), np.eye(len(se))
        for own, fit in zip(blocks, fits, strict=True):
            if len(fit.names) > 1:
                # A bootstrap has correlations of its own, which the others' must be in line with.
                wanted = _standardised(np.nan_to_num(fit.cov))[0]
                turn[own, own] = _power(wanted, 0.5) @ _power(self.correlation[own, own], -0.5)
        cov = turn @ self.correlation @ turn.T * common * common[:, None]
        for own, fit in zip(blocks, fits, strict=True):
            cov[own, own] = fit.cov
        return Inference(
            names,
            np.concatenate([fit.estimates for fit in fits]),
            cov,
            np.concatenate([fit.each_df for fit in fits]),
            linear=self.linear and self.linear.times(np.diag(np.nan_to_num(se))),
            logged=np.concatenate([np.broadcast_to(fit.logged, len(fit.names)) for fit in fits]),
            shared_df=self.shared_df,
            most_df=np.concatenate([np.broadcast_to(f.most_df, len(f.names)) for f in fits]),
            paths=_paths(fits),
            fieller=Fieller.joined([fit.fieller or Fieller.absent(len(fit.names)) for fit in fits])
            if any(fit.fieller for fit in fits)
            else None,
        )


def _apart(fits: Sequence[Inference], outside: Array | None) -> Array:
    """The correlations of fits that share no row, and so at most an error from `outside`."""
    se = np.concatenate([fit.se for fit in fits])
    if outside is None:
        return np.eye(len(se))
    relative = np.divide(outside, se, out=np.zeros_like(outside), where=se > 0)
    found = relative.T @ relative
    for own, fit in zip(_columns(fits), fits, strict=True):
        found[own, own] = _standardised(np.nan_to_num(fit.cov))[0]
    return np.asarray(found)


def _paths(fits: Sequence[Inference]) -> Array | None:
    if (known := next((fit.paths for fit in fits if fit.paths is not None), None)) is None:
        return None
    none = np.full(known.shape[1], np.nan)
    return np.vstack([[none] * len(f.names) if f.paths is None else f.paths for f in fits])


def is_linear(fit: Inference) -> bool:
    """Whether every estimate has influence values on known rows."""
    return bool(fit.sampling and fit.linear and len(fit.linear.columns) == len(fit.names))


def _columns(fits: Sequence[Inference]) -> list[slice]:
    ends = np.cumsum([len(fit.names) for fit in fits])
    return [slice(end - len(fit.names), end) for end, fit in zip(ends, fits, strict=True)]


def _standardised(cov: Array) -> tuple[Array, Array]:
    """The correlations, and the standard errors with one in place of zero."""
    se = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    correlation = np.clip(cov / se / se[:, None], -1.0, 1.0)
    np.fill_diagonal(correlation, 1.0)
    return correlation, se


def _power(correlation: Array, exponent: float) -> Array:
    """A symmetric power, in the directions in which the estimates vary."""
    values, vectors = np.linalg.eigh(correlation)
    varies = values > 1e-12
    return np.asarray((vectors[:, varies] * values[varies] ** exponent) @ vectors[:, varies].T)


class _Way:
    """One way of clustering: all fits' values by unit, those units' people, and the covariance."""

    def __init__(
        self, fits: Sequence[Inference], way: int, places: list[Array], hc3: bool, apart: bool
    ) -> None:
        self._fits, self._way, self._places = fits, way, places
        self._samplings = [fit.sampling for fit in fits if fit.sampling is not None]
        self._distinct = [np.unique(own, return_inverse=True) for own in places]
        self.sizes = self._sizes()
        values = [self._values(j, hc3) for j in range(len(fits))]
        self.units = self._by_place(values)
        partial = [j for j, s in enumerate(self._samplings) if s.is_subpopulation]
        if apart or not partial:
            self.cov = _cross(self.units)
            return
        # Subpopulations of one stratum compete for its units, even if they share none.
        strata = [np.empty(0, dtype=np.intp)] * len(fits)
        totals = [own[:0] for own in values]
        for j, codes in zip(partial, self._joint_strata(partial), strict=True):
            sampling, strata[j] = self._samplings[j], codes
            values[j], totals[j] = uncentred(values[j], sampling)
            totals[j][sampling.unit_strata[self._merged(j)]] = 0.0
        self.cov = _cross(self._by_place(values)) - _cross(_matrix(strata, totals))

    def _people(self, j: int) -> tuple[Array, Array]:
        """The people in each of a fit's own units, and their sum in each of its places."""
        linear, inverse = self._fits[j].linear, self._distinct[j][1]
        assert linear is not None
        own = linear.people[self._way].each(len(inverse))
        return own, np.bincount(inverse, own)

    def _sizes(self) -> Array:
        """The people in each unit of all fits. Those whom any fit joins in a block are one."""
        least = np.full(max(int(found[-1]) for found, _ in self._distinct) + 1, np.inf)
        for j, (found, inverse) in enumerate(self._distinct):
            people, sampling = self._people(j)[1], self._samplings[j]
            if (clusters := sampling.clusterings[self._way][1]) is not None:
                people[
                    inverse[clusters if sampling.alone is None else clusters[~sampling.alone]]
                ] = 1
            least[found] = np.minimum(least[found], people)
        return np.where(np.isinf(least), 1.0, least)

    def _plain(self, j: int) -> Array:
        linear, clusters = self._fits[j].linear, self._samplings[j].clusterings[self._way][1]
        assert linear is not None
        return linear.influence if clusters is None else sums_by(clusters, linear.influence.T).T

    def _values(self, j: int, hc3: bool) -> Array:
        """A fit's values by its own unit, whose cross product is its covariance in this way."""
        linear, sampling, way = self._fits[j].linear, self._samplings[j], self._way
        if hc3 and linear:
            return linear.held_out[way]
        return centred(self._plain(j), sampling, sampling.clusterings[way][1])

    def _merged(self, j: int) -> Array:
        """Mark a fit's units that another fit joins in a block."""
        found, inverse = self._distinct[j]
        return np.asarray((self._people(j)[1] > self.sizes[found])[inverse])

    def _by_place(self, values: list[Array]) -> Any:
        parts = []
        for j, (own, (found, inverse)) in enumerate(zip(values, self._distinct, strict=True)):
            own = own * np.sqrt(self._people(j)[0])[:, None]
            if (merged := self._merged(j)).any():
                # Within the block, centred values would cancel.
                own[merged] = self._plain(j)[merged]
            parts.append(sums_by(inverse, own.T).T / np.sqrt(self.sizes[found, None]))
        return _matrix([found for found, _ in self._distinct], parts, len(self.sizes))

    def _joint_strata(self, chosen: list[int]) -> list[Array]:
        """Number these fits' strata, alike if they share a unit, or a key in the same frames."""
        each, origins, keys = [self._samplings[j] for j in chosen], list[Sampling](), []
        for sampling in each:
            origin = next((k for k, s in enumerate(origins) if s.same_frames(sampling)), None)
            origins += [sampling] * (origin is None)
            assert sampling.survey is not None
            keys += [
                (len(origins) - 1 if origin is None else origin, k) for k in sampling.survey.keys
            ]
        keyed = pd.factorize(pd.Index(keys, tupleize_cols=False))[0]
        starts = np.cumsum([0, *(len(sampling.stratum_sizes) for sampling in each)])
        pairs = list(zip(chosen, each, starts, strict=False))
        nodes = np.concatenate([(start + s.unit_strata)[~self._merged(j)] for j, s, start in pairs])
        units = np.concatenate([self._places[j][~self._merged(j)] for j in chosen])
        holder = np.zeros(len(self.sizes), dtype=np.intp)
        holder[units] = nodes
        links = np.c_[nodes, holder[units]]
        links = links[links[:, 0] != links[:, 1]]
        if all(keys[a][1] == keys[b][1] for a, b in np.unique(links, axis=0)):
            links = np.r_[links, np.c_[np.arange(len(keys)), heads_of(keyed)[keyed]]]
        return np.split(components(links[:, 0], links[:, 1], len(keys)), starts[1:-1])

    def shared_df(self) -> float:
        """One less than the effective number of clusters, if any is in several fits."""
        samplings = self._samplings
        if not all(sampling.clusters for sampling in samplings):
            return np.inf
        if np.bincount(np.concatenate([found for found, _ in self._distinct])).max() < 2:
            return np.inf
        count = self._effective([s.weights for s in samplings])
        if all(s.groups is not None for s in samplings):
            # A few treated clusters among many controls still make most of the covariance.
            codes = range(max(len(s.group_names) for s in samplings))
            sides = ([s.weights * (s.groups == code) for s in samplings] for code in codes)
            count = min(count, of_contrast(np.array([*map(self._effective, sides)])))
        return min(count - 1, count * min(sampling.free_share for sampling in samplings))

    def _effective(self, weights: list[Array]) -> float:
        """Kish's count of all fits' clusters, given the `weights` of each one's rows."""
        masses = [
            np.bincount(s.clusters[self._way], own) / (own.sum() or 1.0)
            for s, own in zip(self._samplings, weights, strict=True)
        ]
        mass = np.bincount(np.concatenate(self._places), np.concatenate(masses))
        return People(self.sizes).effective(mass)


def _matrix(rows: list[Array], parts: list[Array], length: int | None = None) -> Any:
    """The fits' values side by side, each in its `rows`, and zero elsewhere."""
    from scipy.sparse import csc_array

    shape = length or int(np.concatenate(rows).max()) + 1, sum(part.shape[1] for part in parts)
    rows = [own for own, part in zip(rows, parts, strict=True) for _ in part.T]
    columns = [column for part in parts for column in part.T]
    if sum(map(len, rows)) < _SPARSE * shape[0] * shape[1]:
        ends = np.cumsum([0, *map(len, rows)])
        return csc_array((np.concatenate(columns), np.concatenate(rows), ends), shape).tocsr()
    dense = np.zeros(shape, order="F")
    for target, own, column in zip(dense.T, rows, columns, strict=True):
        target[own] = column
    return dense


def _cross(units: Any) -> Array:
    product = units.T @ units
    return np.asarray(product if isinstance(units, np.ndarray) else product.toarray())


def _condensed(units: Any, held: Array, se: Array) -> tuple[Any, People]:
    """Values in standard errors, with the units that touch just one estimate as a single row.

    That row has their sum of squares, and through the people `held` their sum of fourth powers.
    """
    from scipy.sparse import diags_array, vstack

    if isinstance(units, np.ndarray):
        return units / se, People(held)
    units = (units @ diags_array(1 / se)).tocsr()
    sizes = np.diff(units.indptr)
    first, several = units.indptr[:-1][sizes == 1], np.flatnonzero(sizes > 1)
    columns, squares = units.indices[first], units.data[first] ** 2
    second = np.bincount(columns, squares, len(se))
    fourth = np.bincount(columns, squares**2 / held[sizes == 1], len(se))
    worth = np.divide(second**2, fourth, out=np.ones(len(se)), where=fourth > 0)
    both = vstack([units[several], diags_array(np.sqrt(second))], format="csr")
    return both, People(np.r_[held[several], worth])


@dataclass(frozen=True, eq=False)
class _Stacked(Linear):
    """The estimates are `matrix` times those of `held_out`, which is never multiplied out whole."""

    matrix: Array = field(default_factory=lambda: np.empty((0, 0)))

    def times(self, matrix: Array) -> Linear:
        # The base class turns whatever it holds by unit, so it is handed the matrix as that.
        turned = Linear(self.columns, self.influence, (self.matrix.T,), self.outside).times(matrix)
        return replace(
            self,
            columns=turned.columns,
            influence=turned.influence,
            outside=turned.outside,
            matrix=turned.held_out[0].T,
        )

    def hc3_df(self) -> Array:
        parts = []
        for units, people in zip(self.held_out, self.people, strict=True):
            squares = Squares(len(self.matrix))
            for rows in row_blocks(units.shape[0], len(self.matrix)):
                squares.add(units[rows] @ self.matrix.T, people.take(rows))
            parts.append(Spread(squares.cov, squares.df(self.free_share), self.influence))
        return add_spreads(parts, self.outside, hc3=True)[1]
