"""The whole stratified design, of which a fit's rows are a subpopulation.

A group of ``by=``, and what is left once rows are dropped or trimmed, is the whole design with
some zero weights. Its units' number in a stratum is a matter of chance, and adds to its error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH
from causalcombo.errors import DataError
from causalcombo.inputs import Design, Sample


@dataclass(frozen=True, eq=False)
class Survey:
    """For each of a fit's strata, the units that were sampled there, with or without a used row.

    `keys` tell the strata apart in every fit on the same frames. `centred` says that the estimate
    centres its own units within each stratum, as that of a block's share does.
    """

    sizes: Array
    keys: pd.Index
    centred: bool = False


def cross_codes(first: Array, second: Array) -> Array:
    """Number the distinct pairs of two codes from 0."""
    return np.asarray(pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0])


def heads_of(codes: Array) -> Array:
    """The first row with each code."""
    heads = np.zeros(int(codes.max()) + 1, dtype=np.intp)
    heads[codes[::-1]] = np.arange(len(codes))[::-1]
    return heads


def joined(parts: Sequence[Array | None], sizes: Sequence[int], *, singly: bool) -> Array | None:
    """The samples' codes end to end. A sample without any gets a new one, or one for each row."""
    free = max((int(part.max()) + 1 for part in parts if part is not None), default=None)
    if free is None:
        return None
    filled = []
    for part, size in zip(parts, sizes, strict=True):
        if part is None:
            part = free + np.arange(size) * singly
            free = int(part[-1]) + 1
        filled.append(part)
    return np.concatenate(filled) if filled[1:] else filled[0]


def ids_of(known: pd.Index, codes: Array) -> pd.Index:
    """The ids behind codes. A code made up for a sample that has no ids stands for itself."""
    if np.max(codes) < len(known):
        return known[codes]
    return pd.Index([known[c] if c < len(known) else f"(unnamed {c})" for c in codes], dtype=object)


@dataclass(frozen=True, eq=False)
class _Census:
    """The stratum or block of each row of each frame; and the units, id and sample of each."""

    codes: list[Array]
    sizes: Array
    ids: pd.Index
    samples: Array

    @classmethod
    def of(cls, parts: Sequence[Sample], role: str) -> _Census:
        return parts[0].whole.shared.once(role, lambda: cls._taken(parts, role))

    @classmethod
    def _taken(cls, parts: Sequence[Sample], role: str) -> _Census:
        wholes = [part.whole for part in parts]
        lengths = [int(whole.enrolled.sum()) for whole in wholes]

        def column(name: str) -> Array | None:
            codes = [w.codes[name][w.enrolled] if name in w.codes else None for w in wholes]
            return joined(codes, lengths, singly=name == "cluster")

        given, clusters = column(role), column("cluster")
        assert given is not None
        codes, samples = given, np.repeat(np.arange(len(parts)), lengths)
        units = np.arange(len(given)) if clusters is None else cross_codes(given, clusters)
        if apart := len(parts) > 1 and cross_codes(samples, units).max() == units.max():
            # Samples that share no cluster were drawn apart, each within its own strata.
            codes = cross_codes(samples, given)
        people = np.concatenate(
            [
                (ONE_EACH if "cluster" in w.codes else w.people.take(w.enrolled)).each(n)
                for w, n in zip(wholes, lengths, strict=True)
            ]
        )
        first, heads = heads_of(units), heads_of(codes)
        sizes = np.bincount(codes[first], people[first]).astype(np.int64)
        by_frame = [np.full(len(whole.enrolled), -1) for whole in wholes]
        pieces = np.split(codes, np.cumsum(lengths)[:-1])
        for full, whole, own in zip(by_frame, wholes, pieces, strict=True):
            full[whole.enrolled] = own
        ids = ids_of(wholes[0].labels[role], given[heads])
        return cls(by_frame, sizes, ids, samples[heads] * apart)

    def of_rows(self, parts: Sequence[Sample]) -> Array:
        pairs = zip(self.codes, parts, strict=True)
        return np.concatenate([codes[part.rows.positions] for codes, part in pairs])


def stratify(design: Design) -> tuple[Array, pd.Index, Survey]:
    """Each row's stratum as a code from 0, each code's id, and the design around them."""
    census = _Census.of(design.samples, "strata")
    if census.sizes.max() == 1:
        unit = "cluster" if "cluster" in design.names else "row"
        raise DataError(
            f"Every stratum of {design.names['strata']!r} has just one {unit}, so nothing "
            "varies within a stratum. Use coarser strata, or leave strata= out."
        )
    strata, present = pd.factorize(census.of_rows(design.samples))
    ids = keys = census.ids[present]
    if census.samples.any():
        keys = pd.Index(list(zip(census.samples[present], ids, strict=True)), tupleize_cols=False)
    return strata, ids, Survey(census.sizes[present], keys)


def block_sizes(design: Design) -> Array | None:
    """The units that were randomised in each block, with or without a used row."""
    if (blocks := design.samples[0].blocks) is None:
        return None
    census = _Census.of(design.samples, "blocks")
    return np.asarray(census.sizes[census.of_rows(design.samples)[heads_of(blocks)]])
