"""Which rows of several fits are the same people: those with one label, if their data agree."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inference import Fingerprint, Sampling
from causalcombo.inputs import Rows

REMEDY = (
    "If the fits are on different people, pass independent=True. If they share some, fit them on "
    "slices of one frame without resetting its index, or index each frame by a person's id. "
    "With clusters whose ids mean the same in both, pass independent=False. For cells, collapse "
    "once, by the keys of all the fits."
)


@dataclass(frozen=True, eq=False)
class _Frame:
    """A frame, with the fits that used it and the rows that any of them did."""

    fingerprint: Fingerprint
    name: str | None
    fits: list[Hashable]
    kept: Array


@dataclass(frozen=True, eq=False)
class Identities:
    """Codes that are equal for the same people, and what stands against them.

    Attributes
    ----------
    rows
        For each fit, the codes of its kept rows, in the caller's order.
    doubts
        For each pair of fits whose rows could not be matched, the reason. Their codes differ.
    """

    samplings: Mapping[Hashable, Sampling]
    rows: list[Array]
    doubts: Mapping[tuple[Hashable, Hashable], str]

    @classmethod
    def of(cls, samplings: Mapping[Hashable, Sampling], trust_index: bool) -> Identities:
        frames = _frames(samplings)
        each = list(frames.values())
        labels = _label_codes([frame.fingerprint.index for frame in each])
        doubts: dict[tuple[Hashable, Hashable], str] = {}
        families = np.arange(len(each))
        for (i, one), (j, other) in combinations(enumerate(each), 2):
            if set(one.fits) == set(other.fits):
                continue
            # Separate samples, as of two regimes, often each have an index that starts from 0.
            alike = one.name == other.name or None in (one.name, other.name)
            if families[i] == families[j]:
                doubts |= dict.fromkeys(product(one.fits, other.fits), "")
                continue
            common = bool(np.isin(labels[i][one.kept], labels[j][other.kept]).any())
            doubt = _doubt(one.fingerprint, other.fingerprint, common, trust_index and alike)
            for pair in product(one.fits, other.fits):
                if doubt is None:
                    doubts[pair] = ""
                elif doubt and alike:
                    doubts.setdefault(pair, doubt)
            if doubt is None:
                families[families == families[j]] = families[i]
        codes = dict(zip(frames, _within(families, labels), strict=True))
        rows = [
            np.concatenate([codes[id(s.fingerprints[n])][r.used] for n, r in s.rows.items()])
            for s in samplings.values()
        ]
        return cls(samplings, rows, {pair: why for pair, why in doubts.items() if why})

    def require(self) -> Identities:
        """Refuse unless every pair of fits could be matched."""
        for (first, second), doubt in self.doubts.items():
            raise DataError(f"Fits {first!r} and {second!r} {doubt}")
        return self

    def fitted(self, *, by_part: bool = True) -> list[Array]:
        """The codes of each fit's fitted rows. `by_part` tells apart the parts of a split cell."""
        size, people = max(map(np.max, self.rows)) + 1, []
        claims: list[tuple[Hashable, Rows, Array]] = []
        for (name, sampling), codes in zip(self.samplings.items(), self.rows, strict=True):
            samples, parts = list(sampling.rows.values()), []
            edges = np.cumsum([rows.n_kept for rows in samples])[:-1]
            for rows, own in zip(samples, np.split(codes, edges), strict=True):
                claims.append((name, rows, own))
                own = own if rows.members is None else own[rows.members]
                parts.append(own + size * rows.parts if by_part and rows.parts is not None else own)
            joined = np.concatenate(parts)
            people.append(joined if sampling.order is None else joined[sampling.order])
        cells = by_part and any(rows.members is not None for _, rows, _ in claims)
        if cells and np.bincount(np.concatenate(self.rows)).max() > 1:
            for one, other in combinations(claims, 2):
                _check_cells(*one, *other)
        return people


def _frames(samplings: Mapping[Hashable, Sampling]) -> dict[int, _Frame]:
    """The distinct frames, by the identity of their fingerprints: groups have one between them."""
    frames: dict[int, _Frame] = {}
    for fit, sampling in samplings.items():
        for name, rows in sampling.rows.items():
            found = sampling.fingerprints[name]
            if id(found) not in frames:
                label = name if len(sampling.rows) > 1 else None
                frames[id(found)] = _Frame(found, label, [], np.zeros(len(rows.index), dtype=bool))
            frames[id(found)].fits.append(fit)
            frames[id(found)].kept[rows.used] = True
    return frames


def _doubt(one: Fingerprint, other: Fingerprint, common: bool, trusted: bool) -> str | None:
    """None if a label is one person in both frames; else why not, unless they share nobody.

    `common` says whether the fits used a label in common.
    """
    usable = one.index.equals(other.index) or (one.index.is_unique and other.index.is_unique)
    same = usable and (trusted or one.same_rows(other))
    if same:
        return None
    if not common:
        recurring = one.shares_people(other)
        return f"have the same rows under other index labels. {REMEDY}" if recurring else ""
    start = "have index labels in common,"
    if not usable:
        return f"{start} but labels repeat, so rows cannot be matched on them. {REMEDY}"
    if same is None:
        finding = "and no data in common to confirm that those are the same rows."
    else:
        finding = "but their data differ in those rows, so they may not be the same people."
    return f"{start} {finding} If they are, pass independent=False. {REMEDY}"


def common_codes(labels: list[pd.Index]) -> list[Array]:
    """Number the labels of all the indexes together."""
    flat = [index.to_flat_index() for index in labels]
    codes = pd.factorize(flat[0].append(flat[1:]), use_na_sentinel=False)[0]
    return np.split(codes, np.cumsum([len(index) for index in labels])[:-1])


def _label_codes(indexes: list[pd.Index]) -> list[Array]:
    """Codes for all rows' labels. Repeats of a label are told apart by their order."""
    if all(index.equals(indexes[0]) for index in indexes):
        return [np.arange(len(indexes[0]))] * len(indexes)
    codes = common_codes(indexes)
    size = max(int(own.max()) for own in codes) + 1
    repeats = [pd.Series(own).groupby(own).cumcount().to_numpy() for own in codes]
    return common_codes([pd.Index(own + size * n) for own, n in zip(codes, repeats, strict=True)])


def _within(families: Array, labels: list[Array]) -> list[Array]:
    """Codes for each frame's rows, equal for one label within a family of frames."""
    size = max(map(np.max, labels)) + 1
    codes = [own + size * family for own, family in zip(labels, families, strict=True)]
    return common_codes(list(map(pd.Index, codes))) if families.any() else codes


def _check_cells(
    first: Hashable, one: Rows, codes: Array, second: Hashable, other: Rows, others: Array
) -> None:
    """Refuse common cells that do not stand for the same people with the same outcomes."""
    common, mine, theirs = np.intersect1d(codes, others, return_indices=True)
    if not len(common):
        return
    sizes = [r.whole.people.take(own).each(len(own)) for r, own in ((one, mine), (other, theirs))]
    if np.any(sizes[0] != sizes[1]):
        raise DataError(
            f"Fits {first!r} and {second!r} have index labels in common, but other counts of "
            f"people there. {REMEDY}"
        )
    left, right = (
        np.zeros((len(own), 2)) if r.moments is None else r.moments[r.used][own]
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
