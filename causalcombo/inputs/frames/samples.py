"""The way in: frames, formulas and per-row arguments become checked arrays on complete rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, among
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.errors import Caution, DataError, warn
from causalcombo.inputs.arguments import listing, mentions, rows_text
from causalcombo.inputs.formulas.encoder import Encoder
from causalcombo.inputs.formulas.expressions import Need
from causalcombo.inputs.formulas.gaps import ASSUMPTION, LEVEL, read_missing
from causalcombo.inputs.formulas.scopes import Scope
from causalcombo.inputs.frames.columns import Column, join
from causalcombo.inputs.frames.groups import once
from causalcombo.inputs.frames.reader import Part, Reader, Source
from causalcombo.inputs.frames.reading import Reading
from causalcombo.inputs.frames.rows import Rows
from causalcombo.inputs.frames.whole import Whole

MOST_ROWS_MADE = 5_000_000


@dataclass(frozen=True)
class Sample:
    """One source's complete rows of positive weight, as arrays.

    Clusters and strata are codes from 0 that mean the same in every sample of a design. `frame`
    has at least the columns that were read, whose names are in `used`. A row's weight is that of
    all its people. With `bounds`, which the real outcomes reach, those here only stand in for them.
    """

    x: dict[str, Array]
    values: dict[str, Array]
    weights: Array
    clusters: Array | None
    rows: Rows
    frame: pd.DataFrame
    whole: Whole
    second_clusters: Array | None = None
    strata: Array | None = None
    blocks: Array | None = None
    used: tuple[str, ...] = ()
    bounds: tuple[float, float] | None = None

    @property
    def outcome_range(self) -> tuple[float, float]:
        """The least and the greatest outcome, as far as they are known."""
        y = self.values.get("outcome", np.zeros(1))
        return self.bounds or (float(np.nanmin(y)), float(np.nanmax(y)))

    def take(self, rows: Array, people: People | None = None) -> Sample:
        """Some rows, in order. They may repeat, if these `people` share out their own."""
        weights = self.weights[rows]
        if people:
            weights = people.together(self.rows.people.per_person(self.weights)[rows])
        return replace(
            self,
            x={role: x[rows] for role, x in self.x.items()},
            values={role: values[rows] for role, values in self.values.items()},
            weights=weights,
            rows=self.rows.take(rows, people),
            clusters=among(self.clusters, rows),
            second_clusters=among(self.second_clusters, rows),
            strata=among(self.strata, rows),
            blocks=among(self.blocks, rows),
        )


@dataclass(frozen=True)
class Design:
    """The samples, their shared encodings, each role's name, and notes for the summary.

    `names` has the keys ``"weights"``, ``"cluster"``, ``"cluster2"`` and ``"strata"`` only when
    those were given. For the last three, and for factors, `labels` holds each code's id.
    `codings` has the labels that stand for 0 and for 1 in each two-valued role.
    """

    samples: list[Sample]
    encoders: dict[str, Encoder]
    names: dict[str, str]
    notes: list[str]
    labels: dict[str, pd.Index] = field(default_factory=dict)
    codings: dict[str, tuple[Any, Any]] = field(default_factory=dict)

    def among(self, kept: Array) -> Design:
        """Its one sample with only the marked rows, and their ids numbered afresh."""
        sample, labels = self.samples[0].take(kept), dict(self.labels)

        def renumbered(role: str, codes: Array | None) -> Array | None:
            if codes is None:
                return None
            codes, present = pd.factorize(codes)
            labels[role] = labels[role][present]
            return codes

        sample = replace(
            sample,
            weights=sample.weights / (sample.weights.sum() / sample.rows.nobs),
            clusters=renumbered("cluster", sample.clusters),
            second_clusters=renumbered("cluster2", sample.second_clusters),
            strata=renumbered("strata", sample.strata),
            blocks=renumbered("blocks", sample.blocks),
        )
        return replace(self, samples=[sample], labels=labels)


def prepare(
    sources: Sequence[Source],
    formulas: Mapping[str, str],
    *,
    scope: Scope,
    missing: str = "drop",
    treated: Any = None,
    constant_ok: bool = False,
    screen: bool = True,
    check_width: Callable[[int], None] | None = None,
) -> Design:
    """Drop incomplete rows, then learn one encoding of each formula from all the sources.

    `treated` names the label that stands for 1 in the binary roles, which `constant_ok` allows
    to be all 0 or all 1. `screen` drops redundant columns, with a warning. `check_width` may
    refuse a design before its matrix is made: it gets a lower bound on the covariate columns.

    The groups of ``by=`` share one reading of the frames, so labels mean the same in all of them.
    """
    missing, by = read_missing(missing), sources[0].by
    key = tuple(source.key(formulas.values()) for source in sources)
    reading = once(by, ("read", key), lambda: Reading(sources, formulas, scope, missing))
    readers, encoders, names = reading.readers, reading.encoders(), reading.names
    parts = [reader.part(source) for reader, source in zip(readers, sources, strict=True)]
    edges = np.cumsum([len(part.rows) for part in parts])
    columns = {need: _pool(reading, parts, need) for need in reading.needs}
    if by is None:
        reading.columns.clear()
    whole = len(parts) == 1 and len(parts[0].rows) == len(readers[0].frame)
    options: dict[str, Any] = {"screen": screen, "check_width": check_width}
    options["whole"] = whole and not sources[0].subset
    options["people"] = People.joined([p.rows.people for p in parts], [len(p.rows) for p in parts])
    matrices = {
        role: np.split(encoder.learn(columns, edges[-1], reading.logical, **options), edges[:-1])
        for role, encoder in encoders.items()
    }
    del columns
    notes = _notes(readers, parts, encoders)
    once(by, ("code", key), lambda: reading.code_binary(treated, constant_ok))
    notes += [
        f"{names[role]} is coded {one} = 1, {zero} = 0."
        for role, (zero, one) in reading.codings.items()
        if (zero, one) != (0, 1)
    ]
    values = _values(reading, parts, constant_ok)
    wholes = once(by, ("ids", key), reading.wholes)
    codes, labels = _ids(wholes, parts, names)
    for role, levels in reading.factors.items():
        column = levels[parts[0].own].remove_unused_categories()
        values[0][role], labels[role] = column.codes.astype(float), column.categories
    samples = [
        Sample(
            {role: pieces[j] for role, pieces in matrices.items()},
            values[j],
            part.weights,
            codes[j].get("cluster"),
            part.rows,
            readers[j].frame,
            wholes[j],
            codes[j].get("cluster2"),
            codes[j].get("strata"),
            codes[j].get("blocks"),
            readers[j].used(reading.needs),
        )
        for j, part in enumerate(parts)
    ]
    _check_copies(samples[0], encoders, names, sources[0].numeric)
    samples = [_as_people(*pair) for pair in zip(samples, readers, strict=True)]
    once(by, ("lookalikes", key), reading.check_lookalikes)
    for reader in (r for r, sample in zip(readers, samples, strict=True) if sample.bounds):
        notes += [note for note in [_of_means(reader)] if note not in notes]
    return Design(samples, encoders, dict(names), notes, labels, reading.codings)


def _values(reading: Reading, parts: Sequence[Part], constant_ok: bool) -> list[dict[str, Array]]:
    """The numeric and binary roles on the rows of one fit."""
    values = [
        {role: column[part.own] for role, column in own.items()}
        for own, part in zip(reading.values, parts, strict=True)
    ]
    for role in () if constant_ok else reading.codings:
        if not np.ptp(np.concatenate([own[role] for own in values if role in own])):
            raise reading.binary_column(role, [part.own for part in parts]).wrong_count()
    return values


def _ids(
    wholes: Sequence[Whole], parts: Sequence[Part], names: Mapping[str, str]
) -> tuple[list[dict[str, Array]], dict[str, pd.Index]]:
    """Number from 0 the clusters, strata and blocks that occur in one fit, and give their ids."""
    codes: list[dict[str, Array]] = [{} for _ in parts]
    labels = {}
    for role, ids in wholes[0].labels.items():
        holders = [j for j, whole in enumerate(wholes) if role in whole.codes]
        given = [wholes[j].codes[role][parts[j].rows.used] for j in holders]
        if len(wholes) == 1 and len(given[0]) == len(wholes[0].enrolled):
            # With every row in use, the frame's own codes have no holes.
            found, present = given[0], np.arange(len(ids))
        else:
            found, present = pd.factorize(np.concatenate(given), size_hint=1024)
        if len(present) < 2 and role.startswith("cluster"):
            raise DataError(
                f"{names[role]!r} has only one cluster, and a clustered error needs many. Cluster "
                "at a finer level, or leave cluster= out."
            )
        labels[role], edges = ids[present], np.cumsum(list(map(len, given)))[:-1]
        for j, own in zip(holders, np.split(found, edges), strict=True):
            codes[j][role] = own
    return codes, labels


def _of_means(reader: Reader) -> str:
    name = str(reader.mean)
    return (
        f"{name} holds cell means, with standard deviations {reader.means[name]}. They show no "
        "outliers, which on the rows could widen an HC3 or bootstrap interval."
    )


def _as_people(sample: Sample, reader: Reader) -> Sample:
    """Split cells whose outcome varies into rows of identical people, or into single ones."""
    if found := reader.stand_ins(sample.rows, sample.values.get("outcome")):
        moments, made = found
        sample = sample.take(made.cells, People(made.counts))
        sample = replace(
            sample,
            values=sample.values | {"outcome": made.outcome},
            rows=replace(sample.rows, moments=moments, parts=made.parts),
            bounds=made.bounds,
        )
    if (asker := reader.source.one_by_one) is None or sample.rows.people.one_each:
        return sample
    if (total := sample.rows.nobs) > MOST_ROWS_MADE:
        raise DataError(
            f"{asker} needs a row for each person, and these cells hold {total:,}, over the "
            f"limit of {MOST_ROWS_MADE:,}. Leave it out, or use a sample of the rows."
        )
    return sample.take(sample.rows.people.rows_at(np.arange(total)), ONE_EACH)


def _pool(reading: Reading, rows: Sequence[Part], need: Need) -> Column:
    """One covariate on the used rows of all the samples."""
    name = need[0]
    parts = [
        column if len(part.rows) == len(column) else column[part.rows.used]
        for column, part in zip(reading.columns[need], rows, strict=True)
    ]
    return join(parts, name)


def _notes(
    readers: Sequence[Reader], parts: Sequence[Part], encoders: Mapping[str, Encoder]
) -> list[str]:
    """What the summary should say about dropped rows and columns; the latter also warn."""
    notes = []
    for reader, part in zip(readers, parts, strict=True):
        where = f" of {reader.label}" if len(readers) > 1 else ""
        if count := part.rows.n_missing:
            gaps = part.rows.gaps
            notes.append(f"Dropped {rows_text(count)}{where} with missing values ({gaps}).")
        if count := part.rows.n_zero_weight:
            notes.append(f"Dropped {rows_text(count)}{where} with zero weight.")
        notes += [note for variable in reader.variables.values() for note in variable.notes]
    for encoder in encoders.values():
        notes += [note for f in encoder.factors if f.expression for note in f.expression.notes]
    # It is no news of the column that makes the groups, and no surprise of gaps that come together.
    by = [column for reader in readers for column in reader.by_columns]
    dropped = dict.fromkeys(
        name
        for encoder in encoders.values()
        for name in encoder.dropped
        if not any(mentions(name, column) for column in by)
    )
    if dropped:
        notes.append(
            f"Dropped as constant or collinear with earlier terms: {listing(dropped, 20)}."
        )
        if not all(name.startswith("missing(") or LEVEL in name for name in dropped):
            notes[-1] = Caution(notes[-1])
            warn(notes[-1])
    if filled := {name: n for encoder in encoders.values() for name, n in encoder.filled.items()}:
        counts = listing((f"{name} {count:,}" for name, count in filled.items()), 20)
        notes.append(f"Rows with missing covariates are kept, and marked ({counts}). {ASSUMPTION}")
    return list(dict.fromkeys(notes))


def _check_copies(
    sample: Sample,
    encoders: Mapping[str, Encoder],
    names: Mapping[str, str],
    roles: Collection[str],
) -> None:
    """Refuse an outcome that is among the covariates under another name, or passed by value."""
    for role in set(roles) & set(sample.values):
        values = sample.values[role]
        for formula, x in sample.x.items():
            for j in np.flatnonzero((x[:20, 1:] == values[:20, None]).all(axis=0)) + 1:
                if np.array_equal(x[:, j], values):
                    column = encoders[formula].names[j]
                    raise DataError(
                        f"The {role} {names[role]!r} is also among the covariates, as {column!r}. "
                        "Remove it from the right-hand side."
                    )
