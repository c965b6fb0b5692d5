"""Drawing the units that a `Sampling` describes, and dealing them into folds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.resample import Resampler, Subpopulation
from causalcombo.inference.sampling import Sampling


def resampler_of(sampling: Sampling, keys: Sequence[Array], clusters: Array | None) -> Resampler:
    """Draws these units within strata, or else within fixed groups."""
    rescaled, within = sampling.strata is not None, None
    if sampling.survey and sampling.is_subpopulation:
        within = Subpopulation(sampling.survey.sizes, sampling.survey.centred)
    return Resampler(
        keys,
        strata=sampling.strata if rescaled else sampling.groups if sampling.fixed else None,
        clusters=clusters,
        rescaled=rescaled,
        copies=sampling.independent.counts,
        within=within,
    )


def deal_folds(
    sampling: Sampling, keys: Sequence[Array], n_folds: int, rng: np.random.Generator
) -> Iterator[Array]:
    """How many of each row's independent units are in each fold, in as many splits as wanted.

    The shape is (folds, rows). Clusters stay whole. Survey strata play no part, so that they
    never change an estimate. Blocks do.
    """
    dealt = sampling if sampling.stated is not None else replace(sampling, strata=None)
    resampler = resampler_of(dealt, keys, sampling.coarsest)
    while True:
        yield resampler.share_out(rng, n_folds)
