"""Everything random about a fit: folds, kernel centres and bootstrap draws.

Each is laid on an order of the rows that their values alone decide, so that neither the order in
which they came nor the units of a column can change a result.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from causalcombo.engine.resample import (
    Draws,
    Resampler,
    bootstrap,
    canonical_order,
    canonical_ranks,
)
from causalcombo.errors import EstimationError
from causalcombo.regimes.samples import N_FOLDS, Array, Sample, Study
from causalcombo.regimes.shift import refit_ratios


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


def _stacked(study: Study, ranks: list[Array]) -> tuple[list[Array], Array | None]:
    """Return one key for the rows of all samples end to end, and their cluster codes."""
    offsets = np.cumsum([0, *map(len, ranks)])
    key = np.concatenate([own + offset for own, offset in zip(ranks, offsets, strict=False)])
    codes = [sample.clusters for sample in study.everything if sample.clusters is not None]
    return [key], np.concatenate(codes) if codes else None


def _rebuilt(study: Study, samples: list[Sample]) -> Study:
    target = None if study.target is None else samples.pop()
    return replace(study, samples=tuple(samples), target=target)


def split(study: Study, n_probes: int, seed: int) -> tuple[Study, list[Array]]:
    """Deal rows, or whole clusters, into folds; and pick up to `n_probes` rows of each outcome
    sample, in random order."""
    rng = np.random.default_rng(seed)
    ranks = [_ranks(sample) for sample in study.everything]
    if study.n_clusters is not None:
        order = canonical_order(*_stacked(study, ranks))
        fold_of_cluster = np.zeros(study.n_clusters, dtype=np.int8)
        fold_of_cluster[order] = rng.permutation(len(order)) % N_FOLDS
    samples, probes = [], []
    for sample, own in zip(study.everything, ranks, strict=True):
        order = np.argsort(own)
        if sample.clusters is None:
            fold = np.empty(len(sample), dtype=np.int8)
            fold[order] = rng.permutation(len(sample)) % N_FOLDS
        else:
            fold = fold_of_cluster[sample.clusters]
        folds = tuple(np.flatnonzero(fold == k) for k in range(N_FOLDS))
        samples.append(replace(sample, folds=folds))
        if sample.y is not None:
            probes.append(order[rng.choice(len(order), min(n_probes, len(order)), replace=False)])
    return _rebuilt(study, samples), probes


def resample(
    study: Study, statistic: Callable[[Study], Array], size: int, options: dict[str, Any]
) -> Draws:
    """Bootstrap `statistic`: each sample on its own, except as clusters link them."""
    keys, clusters = _stacked(study, [_ranks(sample) for sample in study.everything])
    sizes = [len(sample) for sample in study.everything]
    resampler = Resampler(keys, strata=np.repeat(np.arange(len(sizes)), sizes), clusters=clusters)
    return bootstrap(partial(_draws, study, statistic, size), resampler, **options)


def _draws(
    study: Study,
    statistic: Callable[[Study], Array],
    size: int,
    counts: Array,
    rng: np.random.Generator,
) -> Array:
    values = np.full((len(counts), size), np.nan)
    edges = np.cumsum([len(sample) for sample in study.everything])[:-1]
    for draw, row in enumerate(counts):
        parts = zip(study.everything, np.split(row, edges), strict=True)
        samples = [_redrawn(sample, own, rng) for sample, own in parts]
        if all(sample.total > 0 for sample in samples):
            try:
                values[draw] = statistic(refit_ratios(_rebuilt(study, samples)))
            except (EstimationError, np.linalg.LinAlgError):
                continue
    return values


def _redrawn(sample: Sample, counts: Array, rng: np.random.Generator) -> Sample:
    share = sample.share
    if share is not None and sample.share_n is not None:
        share = rng.binomial(sample.share_n, share) / sample.share_n
    return replace(sample, weights=sample.weights * counts, share=share)
