"""How the rows were sampled: weights, clusters, strata and separate samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, among
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.errors import DataError
from causalcombo.inference.calibrated import Calibration
from causalcombo.inference.compared import Compared
from causalcombo.inference.fingerprint import Fingerprint
from causalcombo.inference.survey import (
    Survey,
    block_sizes,
    cross_codes,
    heads_of,
    ids_of,
    joined,
    stratify,
)
from causalcombo.inputs import Design, Rows


def _count(codes: Array, people: People) -> int:
    """The number of units. A row with several people has a code to itself."""
    return int(np.count_nonzero(np.bincount(codes))) + people.behind(codes) - len(codes)


@dataclass(frozen=True, eq=False)
class Sampling:
    """The sampling design of all rows, with several samples end to end.

    Attributes
    ----------
    clusters
        No, one or two arrays of codes. With `strata`, each cluster lies in one stratum.
    groups, group_names
        The groups that the estimate compares, such as arms or samples. Draws keep their sizes
        if they are `fixed`, unless there are strata.
    people, alone
        The identical people in each row, whose weight is that of them all. They are independent
        units if there are no clusters, or if the row is marked as `alone` in its cluster.
    rows
        Which of the caller's rows were used, by sample.
    order
        Where each row stands among the used ones, if they have been rearranged or divided.
    names, labels
        The column behind each role, and the id behind each code.
    stated
        The sampling as the caller gave it, if randomisation blocks have set the units and strata.
    survey
        The whole design around the `strata`, of which these rows may be a subpopulation.
    blocks, block_sizes
        Each row's randomisation block, and the units of each, with or without a used row.
    sources
        The column behind each kind of id, if it is known.
    target
        Any fitted factors in the `weights` that take the rows to another population.
    """

    weights: Array
    clusters: tuple[Array, ...] = ()
    strata: Array | None = None
    groups: Array | None = None
    group_names: Sequence[str] = ()
    fixed: bool = False
    rows: Mapping[str, Rows] = field(default_factory=dict)
    order: Array | None = None
    stated: Sampling | None = None
    names: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, pd.Index] = field(default_factory=dict)
    fingerprints: Mapping[str, Fingerprint] = field(default_factory=dict)
    people: People = ONE_EACH
    alone: Array | None = None
    compared: Compared = field(default_factory=Compared)
    survey: Survey | None = None
    blocks: Array | None = None
    block_sizes: Array | None = None
    sources: Mapping[str, str] = field(default_factory=dict)
    target: Calibration | None = None

    @classmethod
    def of(cls, design: Design, samples: Sequence[str] = ("data",)) -> Sampling:
        """Read the design's sampling; `samples` names its samples."""
        parts, labels = design.samples, dict(design.labels)
        sizes = [len(part.weights) for part in parts]
        first = joined([part.clusters for part in parts], sizes, singly=True)
        second = joined([part.second_clusters for part in parts], sizes, singly=True)
        groups = np.repeat(np.arange(len(parts), dtype=np.int8), sizes) if parts[1:] else None
        people, alone = People.joined([part.rows.people for part in parts], sizes), None
        if not people.one_each and first is not None:
            alone = _alone(design, samples)
        strata = survey = None
        if "strata" in design.names:
            if second is not None:
                raise DataError(
                    "strata= takes one cluster variable, the primary sampling unit. Two-way "
                    "clusters cut across strata: leave out one or the other."
                )
            strata, labels["strata"], survey = stratify(design)
            if first is not None:
                # Surveys often number their sampling units afresh in each stratum.
                heads = heads_of(nested := cross_codes(strata, first))
                ids = labels["strata"][strata[heads]], ids_of(labels["cluster"], first[heads])
                first, labels["cluster"] = nested, pd.MultiIndex.from_arrays(ids)
        return cls(
            np.concatenate([part.weights for part in parts]) if parts[1:] else parts[0].weights,
            tuple(codes for codes in (first, second) if codes is not None),
            strata,
            groups,
            tuple(samples) if parts[1:] else (),
            fixed=groups is not None,
            rows={label: part.rows for label, part in zip(samples, parts, strict=True)},
            names=design.names,
            labels=labels,
            fingerprints={n: Fingerprint.of(p) for n, p in zip(samples, parts, strict=True)},
            people=people,
            alone=alone,
            compared=Compared.of(design),
            survey=survey,
            blocks=parts[0].blocks,
            block_sizes=block_sizes(design),
            sources={role: name for part in parts for role, name in part.whole.sources.items()},
        )

    def comparing(self, groups: Array, names: Sequence[str], *, fixed: bool = False) -> Sampling:
        """The same rows in these groups, coded from 0."""
        return replace(self, groups=groups.astype(np.int8), group_names=names, fixed=fixed)

    def take(self, order: Array) -> Sampling:
        """The same rows in another order."""
        return replace(
            self,
            weights=self.weights[order],
            clusters=tuple(codes[order] for codes in self.clusters),
            strata=None if self.strata is None else self.strata[order],
            groups=None if self.groups is None else self.groups[order],
            stated=None if self.stated is None else self.stated.take(order),
            order=order if self.order is None else self.order[order],
            people=self.people.take(order),
            alone=among(self.alone, order),
            blocks=among(self.blocks, order),
        )

    def divided(self, rows: Array, people: People) -> Sampling:
        """Each row as several, which share out its `people`."""
        taken = self.take(rows)
        weights = people.together(taken.people.per_person(taken.weights))
        # Only rows that are alone are divided, and each part needs a cluster of its own.
        new = np.r_[False, rows[1:] == rows[:-1]]
        clusters = tuple(np.where(new, c.max() + new.cumsum(), c) for c in taken.clusters)
        return replace(taken, weights=weights, people=people, clusters=clusters)

    def in_folds(self, dealt: Array) -> tuple[Array, Array, People]:
        """From `deal_folds`: the row, the fold and the people of each part of a row."""
        rows, folds = np.nonzero(dealt.T)
        bound = self.people.each(len(self)) // self.independent.each(len(self))
        return rows, folds, People(dealt[folds, rows] * bound[rows])

    def plain(self, weights: Array, clusters: Sequence[Array]) -> Sampling:
        """The same people under other weights, with some of the clusters and no other design."""
        return Sampling(weights, tuple(clusters), people=self.people, alone=self.alone)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def nobs(self) -> int:
        """The number of people."""
        return self.people.behind(self.weights)

    @cached_property
    def independent(self) -> People:
        """The independent units in each row: its people, unless a cluster binds them into one."""
        if self.people.one_each or not self.clusters:
            return self.people
        if self.alone is None:
            return ONE_EACH
        return People(np.where(self.alone, self.people.each(len(self)), 1))

    def people_by_unit(self, clusters: Array | None) -> People:
        """The same for each unit of one of the `clusterings`."""
        if clusters is None or self.independent.one_each:
            return self.independent
        sizes = np.ones(self.n_units(clusters), dtype=np.int64)
        sizes[clusters] = self.independent.each(len(self))
        return People(sizes)

    def count_units(self, clusters: Array | None, rows: slice | Array = slice(None)) -> int:
        """The number of independent units among some rows."""
        people = self.independent.take(rows)
        if clusters is None:
            return people.behind(self.weights[rows])
        return _count(clusters[rows], people)

    @cached_property
    def clusterings(self) -> list[tuple[int, Array | None]]:
        """The ways of forming units whose covariances add up, each with its sign.

        Two-way clusters count each way, less their intersection (Cameron, Gelbach and Miller).
        """
        if len(self.clusters) < 2:
            return [(1, self.clusters[0] if self.clusters else None)]
        return [*((1, codes) for codes in self.clusters), (-1, cross_codes(*self.clusters))]

    @cached_property
    def n_clusters(self) -> tuple[int, ...]:
        return tuple(map(self.count_units, self.clusters))

    @property
    def coarsest(self) -> Array | None:
        """The codes of the fewest clusters, or None without clusters."""
        return self.clusters[int(np.argmin(self.n_clusters))] if self.clusters else None

    def n_units(self, clusters: Array | None) -> int:
        """The length of an array with an entry for each unit."""
        return len(self) if clusters is None else int(clusters.max()) + 1

    @cached_property
    def unit_strata(self) -> Array:
        """The stratum of each primary sampling unit."""
        assert self.strata is not None
        if not self.clusters:
            return self.strata
        return self.strata[heads_of(self.clusters[0])]

    @cached_property
    def stratum_sizes(self) -> Array:
        """The number of primary sampling units with a row in each stratum."""
        return self.people_by_unit(self.coarsest).by(self.unit_strata)

    @property
    def design_sizes(self) -> Array:
        """The same in the whole design."""
        return self.stratum_sizes if self.survey is None else self.survey.sizes

    @property
    def is_subpopulation(self) -> bool:
        """Whether some unit of these strata has no row."""
        return self.strata is not None and bool((self.design_sizes > self.stratum_sizes).any())

    @property
    def varying_sizes(self) -> Array:
        """The number of units that each stratum's mean is taken over."""
        return self.stratum_sizes if self.survey and self.survey.centred else self.design_sizes

    @property
    def free_share(self) -> float:
        """The share of units that is left once each stratum's mean has used one up."""
        if self.strata is None:
            return 1.0
        sizes, among_all = self.stratum_sizes, self.varying_sizes
        return float((sizes - (among_all > 1) * sizes / among_all).sum() / sizes.sum())

    @cached_property
    def df(self) -> float:
        """The design's degrees of freedom: units less strata, in the sample that has fewest."""
        found = [count - 1 for count in self.n_clusters]
        if self.strata is not None:
            # A stratum's only unit with a row still varies against those without.
            found.append(int(np.maximum(self.stratum_sizes - 1, self.varying_sizes > 1).sum()))
        if len(self.rows) > 1:
            members = (np.asarray(self.groups) == j for j in range(len(self.rows)))
            found += [
                self.count_units(codes, own) - 1 for own in members for codes in self.clusters
            ]
        return float(max(min(found), 1)) if found else np.inf

    def in_given_order(self, values: Array) -> Array:
        """Totals by row, in the order of the design's rows."""
        if self.order is None:
            return values
        restored = np.zeros((int(self.order.max()) + 1, *values.shape[1:]))
        np.add.at(restored, self.order, values)
        return restored

    def frame(self, values: Array, columns: Sequence[str]) -> pd.DataFrame:
        """Totals by row on the caller's index, with NaN in rows that were not used.

        With several samples the index has an outer level that names them.
        """
        edges = np.cumsum([len(rows) for rows in self.rows.values()])[:-1]
        parts = zip(self.rows.items(), np.split(self.in_given_order(values), edges), strict=True)
        frames = {
            label: pd.DataFrame(
                rows.expand(part, total=True), index=rows.index.copy(), columns=list(columns)
            )
            for (label, rows), part in parts
        }
        if len(frames) == 1:
            return next(iter(frames.values()))
        if len({frame.index.nlevels for frame in frames.values()}) > 1:
            frames = {name: f.set_axis(f.index.to_flat_index()) for name, f in frames.items()}
        return pd.concat(frames, names=["sample"])

    def same_frames(self, other: Sampling) -> bool:
        """Whether another fit was handed the same rows, whichever of them it used."""
        mine, theirs = self.fingerprints.values(), other.fingerprints.values()
        return len(mine) == len(theirs) and all(map(Fingerprint.same_frame, mine, theirs))

    def id_codes(self, role: str) -> Array:
        """Codes for each row's id in a role, equal where the caller's ids are."""
        if role.startswith("cluster"):
            return self.clusters[role == "cluster2"]
        # Samples that were drawn apart have strata of their own under the same ids.
        return np.asarray(pd.factorize(self.labels[role])[0][getattr(self, role)])

    def cluster_ids(self, way: int) -> pd.Index:
        """The caller's id for each unit of one of the `clusterings`."""
        roles = ("cluster", "cluster2")
        if way < 2:
            return ids_of(self.labels[roles[way]], np.arange(self.n_units(self.clusters[way])))
        heads = heads_of(cross_codes(*self.clusters))
        pairs = zip(roles, self.clusters, strict=True)
        return pd.MultiIndex.from_arrays(
            [ids_of(self.labels[r], codes[heads]) for r, codes in pairs]
        )

    def unit_name(self, way: int, unit: int) -> str:
        """What the caller calls a cluster of the given way, or a row if there are none."""
        if self.clusters:
            return repr(self.cluster_ids(way)[[unit]].tolist()[0])
        place = unit if self.order is None else int(self.order[unit])
        for label, rows in self.rows.items():
            if place < len(rows):
                name = rows.index[rows.positions[place : place + 1]].tolist()[0]
                return repr(name) + f" of {label}" * (len(self.rows) > 1)
            place -= len(rows)
        return str(place)


def _alone(design: Design, samples: Sequence[str]) -> Array | None:
    """Mark the rows of samples that have no clusters, beside others that have."""
    parts = design.samples
    two_way = any(part.second_clusters is not None for part in parts)
    for label, part in zip(samples, parts, strict=True):
        one_way = part.clusters is not None and part.second_clusters is None
        if two_way and one_way and not part.rows.people.one_each:
            raise DataError(
                f"The cells of {label} have one cluster variable, and another sample has two. Give "
                "them both, or none."
            )
    alone = np.repeat([part.clusters is None for part in parts], [len(p.rows) for p in parts])
    return alone if alone.any() else None
