"""Finding the rows or clusters that several fits share, on the evidence of their data."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NoReturn

import numpy as np
import pandas as pd

from causalcombo.combining.people import People, common_codes
from causalcombo.engine.graph import components
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inference import Sampling, cross_codes

_UNALIKE = ", which divide the same rows in different ways"
_WAYS = ("cluster", "cluster2")
_NOUNS = {"cluster": "clusters", "cluster2": "clusters", "strata": "strata", "blocks": "blocks"}


@dataclass(frozen=True, eq=False)
class Match:
    """For each way of clustering and each fit, where its units stand among those of all fits.

    A fit in `swapped`, by its position, has its two ways in the other order than the first fit.
    """

    places: list[list[Array]]
    description: str
    swapped: frozenset[int] = frozenset()

    def shares(self, one: int, other: int) -> bool:
        return bool(np.isin(self.places[0][one], self.places[0][other]).any())


def match(samplings: Mapping[Hashable, Sampling], trust_index: bool) -> Match:
    """Match clusters if every fit has them, and otherwise rows."""
    each = list(samplings.values())
    if any(sampling.stated is not None for sampling in each):
        found = match({name: s.stated or s for name, s in samplings.items()}, trust_index)
        if found.places[1:]:
            return found
        return Match([_through_blocks(each, found.places[0])], found.description)
    names = list(samplings)
    for name in names:
        if _roles(samplings[name]) != _roles(each[0]):
            _refuse_footing(samplings, names[0], name)
    if not each[0].clusters:
        people = People.of(samplings, trust_index).require()
        rows = people.fitted()
        _check_strata(samplings, rows)
        kind = "cells" if any(sampling.counts is not None for sampling in each) else "rows"
        return Match([rows], _describe(people.rows, kind, people.key))
    # Shared rows speak for the clusters only where their data confirm them.
    clusters = _Clusters(People.of(samplings, False), trust_index)
    _check_strata(samplings, clusters.rows)
    places = clusters.places()
    description = _describe(places[0], "clusters", clusters.key)
    if any(sampling.alone is not None for sampling in each):
        rows = People.of(samplings, trust_index).require().fitted()
        places = _with_lone_rows(clusters.each, places, rows)
    return Match(places, description, clusters.swapped)


def _roles(sampling: Sampling) -> list[str]:
    return [role for role in _NOUNS if role in sampling.names]


def _kind(sampling: Sampling) -> str:
    parts = [f"{_NOUNS[role]} of {sampling.names[role]!r}" for role in _roles(sampling)]
    return " and ".join(parts) or "no clusters"


def _refuse_footing(
    samplings: Mapping[Hashable, Sampling], first: Hashable, second: Hashable, finding: str = ""
) -> NoReturn:
    raise DataError(
        f"Fit {first!r} has {_kind(samplings[first])} and fit {second!r} has "
        f"{_kind(samplings[second])}{finding}, so their errors are not on one footing. Give all "
        "fits the same cluster=, strata= and blocks=, or pass independent=True if they share no "
        "people and no clusters."
    )


def _strangers(each: list[Sampling]) -> list[tuple[int, int]]:
    """The pairs of fits that did not come from one call, whose groups agree as they are."""
    calls = [id(next(iter(sampling.fingerprints.values()))) for sampling in each]
    return [(i, j) for i, j in combinations(range(len(each)), 2) if calls[i] != calls[j]]


def _shared(rows: list[Array], i: int, j: int) -> tuple[Array, Array]:
    if np.array_equal(rows[i], rows[j]):
        return (everyone := np.arange(len(rows[i]))), everyone
    found = np.intersect1d(rows[i], rows[j], return_indices=True)
    return found[1], found[2]


def _same_partition(one: Array, other: Array) -> bool:
    return bool(cross_codes(one, other).max() + 1 == len(pd.unique(one)) == len(pd.unique(other)))


def divided_unalike(
    one: Sampling, other: Sampling, rows: Array, others: Array, roles: Collection[str] = _NOUNS
) -> str | None:
    """The first role whose ids divide the rows that two fits share in two ways."""
    mine, theirs = _shared([rows, others], 0, 1)
    for role in filter(one.names.__contains__, roles) if len(mine) else ():
        if not _same_partition(one.id_codes(role)[mine], other.id_codes(role)[theirs]):
            return role
    return None


def _check_strata(samplings: Mapping[Hashable, Sampling], rows: list[Array]) -> None:
    names, each = list(samplings), list(samplings.values())
    roles = {"strata", "blocks"} & each[0].names.keys()
    for i, j in _strangers(each) if roles else ():
        if divided_unalike(each[i], each[j], rows[i], rows[j], roles):
            _refuse_footing(samplings, names[i], names[j], _UNALIKE)


class _Clusters:
    """The clusters of all fits, linked through the rows that they share or through their ids."""

    def __init__(self, people: People, trusted: bool) -> None:
        self._people, self._trusted = people, trusted
        self._names, self.each = list(people.samplings), list(people.samplings.values())
        self.rows, self.key = people.fitted(by_part=False), "their ids"
        self._pairs = {pair: _shared(self.rows, *pair) for pair in _strangers(self.each)}
        self.swapped: frozenset[int] = frozenset()
        for j, sampling in enumerate(self.each):
            if len(sampling.clusters) == 2 and self._is_swapped(j):
                self.each[j], self.swapped = sampling.swapped(), self.swapped | {j}

    def _is_swapped(self, j: int) -> bool:
        """Whether a fit names two ways in the other order than the fits before it."""
        own = self.each[j]
        for i, earlier in enumerate(self.each[:j]):
            if (i, j) not in self._pairs:
                return i in self.swapped
            mine, theirs = self._pairs[i, j]
            if len(mine):
                first = earlier.clusters[0][mine]
                alike = [_same_partition(first, codes[theirs]) for codes in own.clusters]
                return alike == [False, True]
        return j > 0 and own.sources.get("cluster2", 0) == self.each[0].sources.get("cluster")

    def places(self) -> list[list[Array]]:
        places = [self._placed(way) for way in range(len(self.each[0].clusters))]
        if len(places) == 1:
            return places
        size = max(map(np.max, places[1])) + 1
        crossed = []
        for sampling, first, second in zip(self.each, *places, strict=True):
            both = np.asarray(sampling.clusterings[2][1])
            crossed.append(np.zeros(sampling.n_units(both), dtype=np.int64))
            crossed[-1][both] = first[sampling.clusters[0]] * size + second[sampling.clusters[1]]
        return [*places, common_codes(list(map(pd.Index, crossed)))]

    def _placed(self, way: int) -> list[Array]:
        each = self.each
        ids = common_codes([sampling.cluster_ids(way) for sampling in each])
        verdicts = {pair: self._recoded(way, ids, *pair) for pair in self._pairs}
        if not any(verdicts.values()):
            return ids
        self.key, starts = "their rows", np.cumsum([0, *map(len, ids)])
        links = []
        for i, j in combinations(range(len(each)), 2):
            if verdicts.get((i, j)):
                mine, theirs = self._pairs[i, j]
                ends = each[i].clusters[way][mine], each[j].clusters[way][theirs]
            else:
                ends = _shared(ids, i, j)
            links.append(np.c_[starts[i] + ends[0], starts[j] + ends[1]])
        joined = np.vstack(links)
        found = components(joined[:, 0], joined[:, 1], starts[-1])
        places = np.split(found, starts[1:-1])
        for name, own in zip(self._names, places, strict=True):
            if len(np.unique(own)) < len(own):
                raise DataError(
                    f"The fits number their clusters in several ways, and those of {name!r} cannot "
                    "be matched with all of them. Name one column as cluster= in every fit."
                )
        return places

    def _recoded(self, way: int, ids: list[Array], i: int, j: int) -> bool:
        """Whether two fits have the same clusters under other ids. Refuse what is in doubt."""
        names, (mine, theirs) = (self._names[i], self._names[j]), self._pairs[i, j]
        if not len(mine):
            self._check_ids(way, ids, i, j)
            return False
        one, other = self.each[i].clusters[way][mine], self.each[j].clusters[way][theirs]
        if np.array_equal(ids[i][one], ids[j][other]):
            return False
        if not _same_partition(one, other):
            _refuse_footing(self._people.samplings, *names, _UNALIKE)
        if len(np.unique(one)) < min(len(ids[i]), len(ids[j])):
            raise DataError(
                f"Fits {names[0]!r} and {names[1]!r} give the rows that they share other cluster "
                "ids, so it is unknown which of their other clusters are the same. Name one column "
                "as cluster= in both."
            )
        return True

    def _check_ids(self, way: int, ids: list[Array], i: int, j: int) -> None:
        """Without a row known to be in both fits, refuse ids that may not mean the same in each."""
        one, other, role = self.each[i], self.each[j], _WAYS[way]
        names = self._names[i], self._names[j]
        if self._trusted:
            return
        doubt = self._people.doubts.get(names) or self._people.doubts.get(names[::-1])
        frames = [(a, b) for a in one.fingerprints.values() for b in other.fingerprints.values()]
        recurring = doubt and any(a.shares_people(b) for a, b in frames)
        if not np.isin(ids[i], ids[j]).any():
            if recurring:
                raise DataError(
                    f"Fits {names[0]!r} and {names[1]!r} share no cluster id, but {doubt}"
                )
            return
        sources = one.sources.get(role), other.sources.get(role)
        if None not in sources and sources[0] != sources[1]:
            _refuse_footing(self._people.samplings, *names)
        one_frame = not doubt and any(_slices(a.index, b.index) for a, b in frames)
        if None not in sources and (recurring or one_frame):
            return
        if not (_serial(one.cluster_ids(way)) or _serial(other.cluster_ids(way))):
            return
        raise DataError(
            f"Fits {names[0]!r} and {names[1]!r} have cluster ids in common, but those are serial "
            "numbers, and no row is known to be in both, so nothing shows that they are the same "
            "clusters. If they are, pass independent=False. If the fits are of unrelated studies, "
            "pass independent=True."
        )


def _slices(one: pd.Index, other: pd.Index) -> bool:
    """Whether two indexes without a used label in common look like parts of one."""
    if all(map(pd.api.types.is_integer_dtype, (one, other))) or one.equals(other):
        return True
    left, right = (
        [str(label) for label in index[:: len(index) // 256 + 1]] for index in (one, other)
    )
    return min(left) < max(right) and min(right) < max(left)


def _serial(ids: pd.Index) -> bool:
    """Whether ids only count, as 1, 2, 3 or site1, site2 or A, B do, and so recur in any study."""
    ids = ids.get_level_values(-1).unique()
    labels = [str(label) for label in ids[:1000]]
    if all(len(label) == 1 for label in labels):
        return True
    found = [re.fullmatch(r"\D*(\d+)(?:\.0)?\D*", label) for label in labels]
    numbers = [int(number[1]) for number in found if number]
    return len(numbers) == len(labels) and max(numbers) - min(numbers) < 4 * len(ids)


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


def _through_blocks(each: list[Sampling], places: list[Array]) -> list[Array]:
    """From the places of the stated units to those of the fits' own, in which small blocks are one.

    Units that any fit joins in a block count as one for all.
    """
    starts = np.cumsum([max(map(np.max, places)) + 1, *(s.n_units(s.coarsest) for s in each)])
    stated, own = [], []
    for sampling, place, start in zip(each, places, starts, strict=False):
        given, units = (sampling.stated or sampling).coarsest, sampling.coarsest
        stated.append(place if given is None else place[given])
        own.append(start + (np.arange(len(sampling)) if units is None else units))
    found = components(np.concatenate(stated), np.concatenate(own), starts[-1])
    return np.split(found, starts[:-1])[1:]


def _describe(places: list[Array], units: str, key: str) -> str:
    counts = np.bincount(np.concatenate([pd.unique(own) for own in places]))
    if not (shared := int((counts > 1).sum())):
        return f"The fits share no {units}, going by {key}, and are independent."
    total = np.count_nonzero(counts)
    return f"Of {total:,} {units}, matched on {key}, {shared:,} are in several fits."
