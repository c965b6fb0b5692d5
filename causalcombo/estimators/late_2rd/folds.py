"""The folds, and the random rows that serve as kernel centres.

Each is laid on an order of the rows that their values alone decide, so that neither the order in
which they came nor the units of a column can change a result. The dealing is not the spine's,
because a seed must keep giving the folds, and so the estimates, that it gave in release 0.1.0.
"""

from __future__ import annotations

from itertools import compress

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.order import canonical_order, canonical_ranks
from causalcombo.estimators.late_2rd.data import Data, Sample
from causalcombo.estimators.late_2rd.samples import Samples
from causalcombo.inference import deal_folds
from causalcombo.questions.effects.signal import N_FOLDS


def _ranks(sample: Sample) -> Array:
    """Rank the rows, leaving to the last whatever depends on how a factor is coded."""
    columns = list(sample.x.T[1:])
    coded = [_is_code(column) for column in columns]
    measured = [column for column, code in zip(columns, coded, strict=True) if not code]
    keys = [key for key in (sample.y, *measured, sample.d, sample.weights) if key is not None]
    ranks = canonical_ranks(keys)
    if not any(coded) or np.bincount(ranks).max() == 1:
        return ranks
    cells = canonical_ranks(list(compress(columns, coded)))
    return canonical_ranks([ranks, np.bincount(cells)[cells], cells])


def _is_code(column: Array) -> bool:
    """Tell whether a column has the two or three values of a dummy or a contrast."""
    inner = column[(column > column.min()) & (column < column.max())]
    return bool(np.all(inner == inner[:1]))


def row_keys(data: Data) -> list[Array]:
    """Return one key that ranks the rows of all samples end to end."""
    return [np.concatenate([_ranks(s) + data.rows_of(s).start for s in data.drawn])]


def split(data: Data, n_probes: int, seed: int) -> tuple[Samples, list[Array]]:
    """Deal rows, or whole clusters, into folds; and pick up to `n_probes` rows of each outcome
    sample, in random order."""
    rng, keys, clusters = np.random.default_rng(seed), row_keys(data), data.sampling.coarsest
    if data.sampling.copies is not None:
        return _split_people(data, keys, rng), [
            _probes(s, np.argsort(keys[0][data.rows_of(s)]), n_probes, rng) for s in data.outcomes
        ]
    if clusters is not None:
        order = canonical_order(keys, clusters)
        fold_of_cluster = np.zeros(data.sampling.n_units(clusters), dtype=np.int8)
        fold_of_cluster[order] = rng.permutation(len(order)) % N_FOLDS
    folds, probes = {}, []
    for sample in data.drawn:
        order = np.argsort(keys[0][data.rows_of(sample)])
        if clusters is None:
            fold = np.empty(len(sample), dtype=np.int8)
            fold[order] = rng.permutation(len(sample)) % N_FOLDS
        else:
            fold = fold_of_cluster[clusters[data.rows_of(sample)]]
        folds[sample.label] = fold
        if sample.y is not None:
            probes.append(_probes(sample, order, n_probes, rng))
    return _in_folds(data, folds), probes


def _probes(sample: Sample, order: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the rows of so many random people."""
    picks = rng.choice(sample.nobs, min(count, sample.nobs), replace=False)
    if sample.counts is not None:
        picks = sample.counts[order].cumsum().searchsorted(picks, "right")
    return np.asarray(order[picks])


def _split_people(data: Data, keys: list[Array], rng: np.random.Generator) -> Samples:
    """Deal people, so that a row becomes one for each fold that has any of its people."""
    sampling = data.sampling
    assert sampling.counts is not None and sampling.copies is not None
    dealt = next(deal_folds(sampling, keys, N_FOLDS, rng)) * (sampling.counts // sampling.copies)
    rows, fold = np.nonzero(dealt.T)
    counts, parts, folds = dealt[fold, rows], {}, {}
    for sample in data.drawn:
        span = data.rows_of(sample)
        own = (span.start <= rows) & (rows < span.stop)
        parts[sample] = sample.divided(rows[own] - span.start, counts[own])
        folds[sample.label] = fold[own]
    target = None if data.target is None else parts[data.target]
    divided = tuple(parts.get(sample, sample) for sample in data.samples)
    return _in_folds(Data(divided, target, sampling.divided(rows, counts)), folds)


def _in_folds(data: Data, folds: dict[str, Array]) -> Samples:
    """A share that came alone has one made-up row, which goes in the first fold."""
    every = {s.label: folds.get(s.label, np.zeros(1)) for s in data.everything}
    return Samples(
        data,
        {name: tuple(np.flatnonzero(f == k) for k in range(N_FOLDS)) for name, f in every.items()},
    )
