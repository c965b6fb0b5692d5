"""The samples in their folds, and the random rows that serve as kernel centres.

Both are laid on an order of the rows that their values alone decide, so that neither the order in
which they came nor the units of a column can change a result.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.order import canonical_ranks
from causalcombo.estimators.late_2rd.data import Data, Sample
from causalcombo.estimators.late_2rd.samples import Samples
from causalcombo.inference import deal_folds
from causalcombo.questions.effects.signal import N_FOLDS


def _ranks(sample: Sample) -> Array:
    """Rank the rows, leaving to the last whatever depends on how a factor is coded."""
    columns = list(sample.x.T[1:])
    coded = [_is_code(column) for column in columns]
    measured = [column for column, code in zip(columns, coded, strict=True) if not code]
    y = None if sample.y is None else np.nan_to_num(sample.y, nan=np.inf)
    keys = [key for key in (y, *measured, sample.d, sample.weights) if key is not None]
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
    """Share the rows out among folds, and pick up to `n_probes` rows of each outcome sample."""
    rng, [key], sampling = np.random.default_rng(seed), row_keys(data), data.sampling
    # Clusters may span samples, and cells are divided as one table, so these go all at once.
    sampling = replace(sampling, fixed=not sampling.independent.one_each)
    together = sampling.clusters or not sampling.independent.one_each
    dealt, probes = [], []
    for own in [data.drawn] if together else [(sample,) for sample in data.drawn]:
        rows = np.arange(data.rows_of(own[0]).start, data.rows_of(own[-1]).stop)
        dealt.append(next(deal_folds(sampling.take(rows), [key[rows]], N_FOLDS, rng)))
        probes += [
            s.people.picked(np.argsort(key[data.rows_of(s)]), n_probes, rng)
            for s in own
            if s in data.outcomes
        ]
    data, fold = _divided(data, np.hstack(dealt))
    # A share that came alone has one made-up row, which goes in the first fold.
    codes = {s.label: fold[data.rows_of(s)] if s.drawn else np.zeros(1) for s in data.everything}
    folds = {n: tuple(np.flatnonzero(own == k) for k in range(N_FOLDS)) for n, own in codes.items()}
    return Samples(data, folds), probes


def _divided(data: Data, dealt: Array) -> tuple[Data, Array]:
    """Give a row one part for each fold that has any of its people, and each part its fold."""
    sampling, parts = data.sampling, {}
    rows, fold, people = sampling.in_folds(dealt)
    if sampling.independent.one_each:
        return data, fold
    for sample in data.drawn:
        span = data.rows_of(sample)
        own = (span.start <= rows) & (rows < span.stop)
        parts[sample] = sample.divided(rows[own] - span.start, people.take(own))
    target = None if data.target is None else parts[data.target]
    divided = tuple(parts.get(sample, sample) for sample in data.samples)
    return Data(divided, target, sampling.divided(rows, people), data.origin), fold
