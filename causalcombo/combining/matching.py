"""The units that several fits share: rows by their index label, and clusters by their id."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NoReturn

import numpy as np
import pandas as pd

from causalcombo.combining.people import Identities, common_codes
from causalcombo.engine.graph import components
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inference import Sampling, cross_codes

_NOUNS = {"cluster": "clusters", "cluster2": "clusters", "strata": "strata", "blocks": "blocks"}


@dataclass(frozen=True, eq=False)
class Match:
    """For each way of clustering and each fit, where its units stand among those of all fits."""

    places: list[list[Array]]
    description: str

    def shares(self, one: int, other: int) -> bool:
        return bool(np.isin(self.places[0][one], self.places[0][other]).any())


def match(samplings: Mapping[Hashable, Sampling], trusted: bool) -> Match:
    """Match clusters if the fits have them, and otherwise rows.

    Labels and ids that are `trusted` need no evidence from the data.
    """
    each = list(samplings.values())
    if any(sampling.stated is not None for sampling in each):
        found = match({name: s.stated or s for name, s in samplings.items()}, trusted)
        if found.places[1:]:
            return found
        return Match([_through_blocks(each, found.places[0])], found.description)
    names = list(samplings)
    for name in names:
        if _roles(samplings[name]) != _roles(each[0]):
            _refuse_footing(samplings, names[0], name)
    if not each[0].clusters:
        people = Identities.of(samplings, trusted).require()
        rows = people.fitted()
        _check_units(samplings, rows, [], trusted)
        kind = "rows" if all(sampling.people.one_each for sampling in each) else "cells"
        return Match([rows], _describe(people.rows, kind, "the index"))
    # Trusted ids need no index, so rows are held against them only where their data agree.
    people = Identities.of(samplings, False)
    rows = (people if trusted else people.require()).fitted(by_part=False)
    ways = range(len(each[0].clusterings))
    places = [common_codes([sampling.cluster_ids(way) for sampling in each]) for way in ways]
    _check_units(samplings, rows, places, trusted)
    description = _describe(places[0], "clusters", "their ids")
    if any(sampling.alone is not None for sampling in each):
        places = _with_lone_rows(each, places, Identities.of(samplings, trusted).require().fitted())
    return Match(places, description)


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


def _check_units(
    samplings: Mapping[Hashable, Sampling],
    rows: list[Array],
    places: list[list[Array]],
    trusted: bool,
) -> None:
    """Refuse fits that put the same rows in other clusters, strata or blocks."""
    names, each = list(samplings), list(samplings.values())
    calls = [id(next(iter(sampling.fingerprints.values()))) for sampling in each]
    for i, j in combinations(range(len(each)), 2):
        one, other, pair = each[i], each[j], (names[i], names[j])
        if calls[i] == calls[j] or not _roles(one):
            continue
        if divided_unalike(one, other, rows[i], rows[j], ("strata", "blocks")):
            _refuse_footing(samplings, *pair, ", which divide the same rows in different ways")
        mine, theirs = _shared(rows, i, j)
        for way, (role, ids) in enumerate(zip(("cluster", "cluster2"), places, strict=False)):
            if np.any(ids[i][one.clusters[way][mine]] != ids[j][other.clusters[way][theirs]]):
                _refuse_footing(samplings, *pair, ", which give the same rows other ids")
            column = one.sources.get(role)
            vouched = trusted or len(mine) or (column and column == other.sources.get(role))
            if not vouched and np.isin(ids[i], ids[j]).any():
                raise DataError(
                    f"Fits {pair[0]!r} and {pair[1]!r} have cluster ids in common, but no row, and "
                    "do not take the ids from one column. If those are the same clusters, pass "
                    "independent=False, and if they are not, independent=True."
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
    if counts.sum() == total * len(places):
        return f"The fits have the same {total:,} {units}, going by {key}."
    return f"Of {total:,} {units}, matched on {key}, {shared:,} are in several fits."
