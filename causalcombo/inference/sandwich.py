"""Sandwich covariances: cross products of the units' influence or leave-one-out values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.inference.estimate import Blocks
from causalcombo.inference.sampling import Sampling


class Squares:
    """Running sums of the cross products and fourth powers of the units' values."""

    def __init__(self, width: int) -> None:
        self.cov, self._fourth = np.zeros((width, width)), np.zeros(width)
        # Fourth powers overflow in extreme units, so they are kept relative to the largest value.
        self._scale = np.full(width, 1e-150)

    def add(self, values: Array, people: People = ONE_EACH, with_df: bool = True) -> Squares:
        """Add `centred` values, each of which stands for so many `people`."""
        self.cov += values.T @ values
        if with_df:
            largest = np.maximum(self._scale, (squares := np.abs(values)).max(axis=0))
            squares *= 1 / largest
            squares *= squares
            self._fourth *= (self._scale / largest) ** 4
            self._fourth += np.einsum("ij,ij->j", squares, people.per_person(squares.T).T)
            self._scale = largest
        return self

    def df(self, free_share: float) -> Array:
        """``(sum I^2)^2 / sum I^4``: how many equal units would make each variance as uncertain."""
        df, known = np.full(len(self.cov), np.inf), self._fourth > 0
        df[known] = (np.diag(self.cov)[known] / self._scale[known] ** 2) ** 2 / self._fourth[known]
        return np.maximum(df * free_share, 1.0)


@dataclass(frozen=True, eq=False)
class Spread:
    """The covariance from the units' values, its degrees of freedom, and the leading values."""

    cov: Array
    df: Array
    units: Array


def spread(
    blocks: Callable[[], Blocks],
    sampling: Sampling,
    clusters: Array | None,
    width: int,
    kept: int = 0,
    *,
    with_df: bool = False,
) -> Spread:
    """Accumulate the units' values, keeping their first `kept` columns."""
    squares, units = Squares(width), np.zeros((sampling.n_units(clusters), kept))
    people = sampling.people_by_unit(clusters)
    centre = _centring(blocks, sampling, people, width)
    for where, values in blocks():
        units[where] = values[:, :kept]
        squares.add(centre(where, values), people.take(where), with_df)
    return Spread(squares.cov, squares.df(sampling.free_share), units)


def centred(units: Array, sampling: Sampling, clusters: Array | None) -> Array:
    """All units' values, adjusted so that their cross product is the covariance."""
    whole, people = slice(None), sampling.people_by_unit(clusters)
    return _centring(lambda: iter([(whole, units)]), sampling, people, units.shape[1])(whole, units)


def _centring(
    blocks: Callable[[], Blocks], sampling: Sampling, people: People, width: int
) -> Callable[[slice | Array, Array], Array]:
    """Make a unit's square the sum of its people's squares."""
    centre = _within_strata(blocks, sampling, width)
    if people.one_each:
        return centre

    def each(where: slice | Array, values: Array) -> Array:
        sizes = people.take(where).each(len(values))[:, None]
        return np.asarray(centre(where, values / sizes) * np.sqrt(sizes))

    return each


def _within_strata(
    blocks: Callable[[], Blocks], sampling: Sampling, width: int
) -> Callable[[slice | Array, Array], Array]:
    """Centre single units within strata, with the factor n / (n - 1) in their squares.

    The design's units without a row count as zeros. Their squares are folded into those of the
    others, by leaving those a part of their mean. A unit alone in its stratum of the design is
    left as it is, which measures it from the grand mean.
    """
    if sampling.strata is None:
        return lambda where, values: values
    strata, sizes = sampling.unit_strata, sampling.stratum_sizes
    means = np.zeros((len(sizes), width))
    for where, values in blocks():
        np.add.at(means, strata[where], values)
    factor = _inflation(sampling.varying_sizes)[:, None]
    means *= (1 - _mean_left(sampling)[:, None] / factor) / sizes[:, None]
    return lambda where, values: (values - means[strata[where]]) * factor[strata[where]]


def _inflation(sizes: Array) -> Array:
    return np.asarray(np.sqrt(sizes / np.maximum(sizes - 1, 1)))


def _mean_left(sampling: Sampling) -> Array:
    """How much of its stratum's mean a unit's centred value keeps."""
    whole = sampling.design_sizes
    left = np.sqrt((whole - sampling.stratum_sizes) / np.maximum(whole - 1, 1))
    return np.where(sampling.varying_sizes > 1, left, 1.0)


def uncentred(values: Array, sampling: Sampling) -> tuple[Array, Array]:
    """From `centred` values to those of the units, and of each stratum, to set beside other fits'.

    The covariance is the units' cross product less the strata's. Only a stratum of which the rows
    are a subpopulation has values of its own, and only its units change.
    """
    strata, sizes, whole = sampling.unit_strata, sampling.stratum_sizes, sampling.design_sizes
    people, left = sampling.people_by_unit(sampling.coarsest), _mean_left(sampling)
    root = np.sqrt(people.each(len(values)))[:, None]
    partial = (whole > sizes) & (sampling.varying_sizes > 1)
    means = np.zeros((len(sizes), values.shape[1]))
    np.add.at(means, strata, values * root)
    means *= (partial / sizes / np.where(partial, left, 1.0))[:, None]
    units = values + (means * (_inflation(whole) - left)[:, None])[strata] * root
    return units, means * (sizes / np.sqrt(np.maximum(whole - 1, 1)))[:, None]


def add_ways(covs: Sequence[Array], *, at_least_one_way: bool) -> Array:
    """Combine the covariances of `Sampling.clusterings` into one that is a covariance.

    The two-way difference can be negative. A variance then falls back on the larger one-way
    variance, as it does with `at_least_one_way` whenever it is below that. Correlations that no
    covariance matrix can have are mended without touching the variances.
    """
    if len(covs) == 1:
        return covs[0]
    first, second, both = covs
    total = first + second - both
    if not np.isfinite(total).all():
        return total
    one_way = np.maximum(np.diag(first), np.diag(second))
    variance = np.diag(total)
    variance = np.where(variance > (one_way if at_least_one_way else 0.0), variance, one_way)
    unit = np.sqrt(np.where(one_way > 0, one_way, 1.0))
    values, vectors = np.linalg.eigh(total / unit / unit[:, None])
    mended = (vectors * np.maximum(values, 0.0)) @ vectors.T
    size = np.sqrt(np.diag(mended))
    factor = np.divide(np.sqrt(variance), size, out=np.zeros_like(size), where=size > 1e-7)
    mended *= factor * factor[:, None]
    np.fill_diagonal(mended, variance)
    return mended
