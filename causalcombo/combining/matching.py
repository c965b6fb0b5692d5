"""Finding the rows or clusters that several fits share."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inference import Fingerprint, Sampling
from causalcombo.inputs import Rows

_REMEDY = (
    "If the fits are on different people, pass independent=True. If they share some, fit them on "
    "slices of one frame without resetting its index, or index each frame by a person's id. "
    "For cells, collapse once, by the keys of all the fits."
)


@dataclass(frozen=True, eq=False)
class Match:
    """For each way of clustering and each fit, where its units stand among those of all fits."""

    places: list[list[Array]]
    description: str

    def shares(self, one: int, other: int) -> bool:
        return bool(np.isin(self.places[0][one], self.places[0][other]).any())


def match(samplings: Mapping[Hashable, Sampling], trust_index: bool) -> Match:
    """Match on cluster ids if every fit has them, and otherwise on the index."""
    each = list(samplings.values())
    if any(sampling.stated is not None for sampling in each):
        found = match({name: s.stated or s for name, s in samplings.items()}, trust_index)
        if found.places[1:]:
            return found
        return Match([_through_blocks(each, found.places[0])], found.description)
    kinds = {name: _kind(sampling) for name, sampling in samplings.items()}
    if len(set(kinds.values())) == 1 and each[0].clusters:
        places = [
            _common([s.cluster_ids(way) for s in each]) for way in range(len(each[0].clusterings))
        ]
        description = _describe(places[0], "clusters", "their ids")
        if any(sampling.alone is not None for sampling in each):
            places = _with_lone_rows(each, places, _match_people(samplings, trust_index)[0])
        return Match(places, description)
    if len(set(kinds.values())) == 1:
        people, rows = _match_people(samplings, trust_index)
        kind = "cells" if any(sampling.counts is not None for sampling in each) else "rows"
        return Match([people], _describe(rows, kind, "the index"))
    (first, kind), *others = kinds.items()
    second = next(name for name, own in others if own != kind)
    raise DataError(
        f"Fit {first!r} has {kind} and fit {second!r} has {kinds[second]}, so their errors are not "
        "on one footing. Give all fits the same cluster=, strata= and blocks=, or pass "
        "independent=True if they share no people and no clusters."
    )


def _with_lone_rows(
    each: list[Sampling], places: list[list[Array]], rows: list[Array]
) -> list[list[Array]]:
    """Place the people of samples without clusters by their `rows`, since they have no ids."""
    for way, own in enumerate(places):
        start = max(map(np.max, own)) + 1
        for sampling, units, codes in zip(each, own, rows, strict=True):
            if (alone := sampling.alone) is not None:
                units[np.asarray(sampling.clusterings[way][1])[alone]] = start + codes[alone]
    return places


def _match_people(
    samplings: Mapping[Hashable, Sampling], trust_index: bool
) -> tuple[list[Array], list[Array]]:
    """Codes for each fit's fitted rows, equal for the same people; and those of `_match_rows`."""
    found, people = _match_rows(samplings, trust_index), []
    size = max(map(np.max, found)) + 1
    claims: list[tuple[Hashable, Rows, Array]] = []
    for (name, sampling), codes in zip(samplings.items(), found, strict=True):
        samples, parts = list(sampling.rows.values()), []
        edges = np.cumsum([rows.kept.sum() for rows in samples])[:-1]
        for rows, own in zip(samples, np.split(codes, edges), strict=True):
            claims.append((name, rows, own))
            own = own if rows.members is None else own[rows.members]
            parts.append(own if rows.parts is None else own + size * rows.parts)
        joined = np.concatenate(parts)
        people.append(joined if sampling.order is None else joined[sampling.order])
    if any(rows.members is not None for _, rows, _ in claims):
        for one, other in combinations(claims, 2):
            _check_cells(*one, *other)
    return people, found


def _check_cells(
    first: Hashable, one: Rows, codes: Array, second: Hashable, other: Rows, others: Array
) -> None:
    """Refuse common cells that do not stand for the same people with the same outcomes."""
    common, mine, theirs = np.intersect1d(codes, others, return_indices=True)
    if not len(common):
        return
    sizes = [1 if r.sizes is None else r.sizes[own] for r, own in ((one, mine), (other, theirs))]
    if np.any(sizes[0] != sizes[1]):
        raise DataError(
            f"Fits {first!r} and {second!r} have index labels in common, but other counts of "
            f"people there. {_REMEDY}"
        )
    left, right = (
        np.zeros((len(own), 2)) if r.moments is None else r.moments[r.kept][own]
        for r, own in ((one, mine), (other, theirs))
    )
    varies = (left[:, 1] > 0) | (right[:, 1] > 0)
    if not np.array_equal(left[varies], right[varies]):
        raise DataError(
            f"Fits {first!r} and {second!r} have different outcomes in the same cells, and a "
            "table of means does not say how two outcomes vary together. Fit the rows, or cells "
            "that are counted by the values of both. If they are on different people, pass "
            "independent=True."
        )


def _through_blocks(each: list[Sampling], places: list[Array]) -> list[Array]:
    """From the places of the stated units to those of the fits' own, in which small blocks are one.

    Units that any fit joins in a block count as one for all.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    starts = np.cumsum([max(map(np.max, places)) + 1, *(s.n_units(s.coarsest) for s in each)])
    stated, own = [], []
    for sampling, place, start in zip(each, places, starts, strict=False):
        given, units = (sampling.stated or sampling).coarsest, sampling.coarsest
        stated.append(place if given is None else place[given])
        own.append(start + (np.arange(len(sampling)) if units is None else units))
    ends = np.concatenate(stated), np.concatenate(own)
    links = csr_array((np.ones(len(ends[0])), ends), shape=(starts[-1], starts[-1]))
    return np.split(connected_components(links, directed=False)[1], starts[:-1])[1:]


def _kind(sampling: Sampling) -> str:
    roles = {"cluster": "clusters", "cluster2": "clusters", "strata": "strata", "blocks": "blocks"}
    parts = [
        f"{roles[role]} of {sampling.names[role]!r}" for role in roles if role in sampling.names
    ]
    return " and ".join(parts) or "no clusters"


def _common(labels: list[pd.Index]) -> list[Array]:
    """Number the labels of all the indexes together."""
    flat = [index.to_flat_index() for index in labels]
    codes = pd.factorize(flat[0].append(flat[1:]), use_na_sentinel=False)[0]
    return np.split(codes, np.cumsum([len(index) for index in labels])[:-1])


def _describe(places: list[Array], units: str, key: str) -> str:
    counts = np.bincount(np.concatenate([np.unique(own) for own in places]))
    if not (shared := int((counts > 1).sum())):
        return f"The fits share no {units}, going by {key}, and are independent."
    return f"Of {len(counts):,} {units}, matched on {key}, {shared:,} are in several fits."


@dataclass(frozen=True, eq=False)
class _Sample:
    fit: Hashable
    name: str | None
    rows: Rows
    fingerprint: Fingerprint | None


def _match_rows(samplings: Mapping[Hashable, Sampling], trust_index: bool) -> list[Array]:
    """Each fit's kept rows, in the caller's order, as codes that are equal for the same row."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    samples = [
        _Sample(fit, name if len(s.rows) > 1 else None, rows, s.fingerprints.get(name))
        for fit, s in samplings.items()
        for name, rows in s.rows.items()
    ]
    codes = _label_codes([sample.rows for sample in samples])
    owner = np.repeat(np.arange(len(samples)), list(map(len, codes)))
    incidence = csr_array((np.ones(len(owner)), (owner, np.concatenate(codes))))
    shared = (incidence @ incidence.T).toarray()
    links, doubts = np.zeros(shared.shape, dtype=bool), {}
    for (i, one), (j, other) in combinations(enumerate(samples), 2):
        if shared[i, j] and one.fit != other.fit:
            # Separate samples, as of two regimes, often each have an index that starts from 0.
            alike = one.name == other.name or None in (one.name, other.name)
            if (doubt := _doubt(one, other, trust_index and alike)) is None:
                links[i, j] = True
                doubts[one.fit, other.fit] = ""
            elif alike:
                doubts.setdefault((one.fit, other.fit), doubt)
    for (first, second), doubt in doubts.items():
        if doubt:
            raise DataError(f"Fits {first!r} and {second!r} have index labels in common, {doubt}")
    frames = connected_components(links, directed=False)[1]
    joined = pd.factorize(frames[owner] * incidence.shape[1] + np.concatenate(codes))[0]
    sizes = [sum(rows.kept.sum() for rows in s.rows.values()) for s in samplings.values()]
    return np.split(joined, np.cumsum(sizes)[:-1])


def _label_codes(samples: list[Rows]) -> list[Array]:
    """Codes for the used rows' labels. Repeats of a label are told apart by their order."""
    if all(rows.index.equals(samples[0].index) for rows in samples):
        return [np.flatnonzero(rows.kept) for rows in samples]
    codes = _common([rows.index for rows in samples])
    size = max(int(own.max()) for own in codes) + 1
    repeats = [pd.Series(own).groupby(own).cumcount().to_numpy() for own in codes]
    labels = [
        (own + size * n)[rows.kept] for own, n, rows in zip(codes, repeats, samples, strict=True)
    ]
    return _common(list(map(pd.Index, labels)))


def _doubt(one: _Sample, other: _Sample, trusted: bool) -> str | None:
    """Why the labels that two samples have in common may not be the same rows."""
    indexes = one.rows.index, other.rows.index
    if not all(index.is_unique for index in indexes) and not indexes[0].equals(indexes[1]):
        return f"but labels repeat, so rows cannot be matched on them. {_REMEDY}"
    if trusted or one.fingerprint is None or other.fingerprint is None:
        return None
    same = one.fingerprint.same_rows(other.fingerprint)
    if same is None:
        return (
            "and no data in common to confirm that those are the same rows. If they are, pass "
            f"independent=False. {_REMEDY}"
        )
    return None if same else f"but their data differ in those rows. {_REMEDY}"
