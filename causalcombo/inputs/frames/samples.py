"""The way in: frames, formulas and per-row arguments become checked arrays on complete rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.counts import among, per_person
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, warn
from causalcombo.inputs.arguments import choose, listing, mentions, rows_text
from causalcombo.inputs.formulas.encoder import Encoder
from causalcombo.inputs.formulas.expressions import Need
from causalcombo.inputs.formulas.gaps import ASSUMPTION, LEVEL, MISSING
from causalcombo.inputs.formulas.parsing import shape, tokenize
from causalcombo.inputs.formulas.scopes import Scope
from causalcombo.inputs.frames.binary import BinaryColumn, share_out
from causalcombo.inputs.frames.columns import (
    Column,
    check_labels,
    is_logical,
    join,
    read_labels,
    read_together,
)
from causalcombo.inputs.frames.doubts import doubt
from causalcombo.inputs.frames.libraries import get_column, unknown_column
from causalcombo.inputs.frames.reader import Reader, Source
from causalcombo.inputs.frames.roles import GROUPS, group_codes
from causalcombo.inputs.frames.rows import Rows, joined_counts

_MOST_ROWS_MADE = 5_000_000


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

    def take(self, rows: Array, counts: Array | None = None) -> Sample:
        """Some rows, in order. With `counts` they may repeat, and share out their people."""
        weights = self.weights[rows]
        if counts is not None:
            weights = per_person(self.weights, self.rows.counts)[rows] * counts
        return replace(
            self,
            x={role: x[rows] for role, x in self.x.items()},
            values={role: values[rows] for role, values in self.values.items()},
            weights=weights,
            rows=self.rows.take(rows, counts),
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
    """
    missing = choose("missing", missing, MISSING)
    readers = [Reader(source, formulas, scope) for source in sources]
    encoders = _encoders(readers, formulas, scope)
    needs = list(dict.fromkeys(need for encoder in encoders.values() for need in encoder.needs))
    for encoder in encoders.values():
        readers[0].check_level_counts(encoder)
    for reader in readers:
        reader.check_roles(encoders)
        reader.read(needs, missing)
    edges = np.cumsum([len(reader.rows) for reader in readers])
    columns = {need: _pool(readers, need) for need in needs}
    whole = len(readers) == 1 and bool(readers[0].rows.kept.all()) and not sources[0].subset
    logical = [
        need
        for need, column in columns.items()
        if isinstance(column, np.ndarray) and any(is_logical(r.frame[need[0]]) for r in readers)
    ]
    options: dict[str, Any] = {"screen": screen, "whole": whole, "check_width": check_width}
    options["counts"] = joined_counts([reader.rows for reader in readers])
    matrices = {
        role: np.split(encoder.learn(columns, edges[-1], logical, **options), edges[:-1])
        for role, encoder in encoders.items()
    }
    del columns
    names = {role: v.name for reader in reversed(readers) for role, v in reader.variables.items()}
    notes = _notes(readers, encoders)
    values = [reader.numeric_values() for reader in readers]
    codings = _code_binary(readers, values, treated, constant_ok)
    notes += [
        f"{names[role]} is coded {one} = 1, {zero} = 0."
        for role, (zero, one) in codings.items()
        if (zero, one) != (0, 1)
    ]
    codes: dict[str, dict[int, Array]] = {role: {} for role in GROUPS}
    labels = {}
    for role in sources[0].factors:
        (reader,) = readers
        column = read_labels(reader.labels(role), names[role]).remove_unused_categories()
        values[0][role], labels[role] = column.codes.astype(float), column.categories
    for role in filter(names.__contains__, GROUPS):
        ids = {j: reader.labels(role) for j, reader in enumerate(readers) if reader.has(role)}
        codes[role], labels[role] = group_codes(ids, names[role], role)
    samples = [
        Sample(
            {role: parts[j] for role, parts in matrices.items()},
            values[j],
            reader.weights,
            codes["cluster"].get(j),
            reader.rows,
            reader.frame,
            codes["cluster2"].get(j),
            codes["strata"].get(j),
            codes["blocks"].get(j),
            reader.used(needs),
        )
        for j, reader in enumerate(readers)
    ]
    _check_copies(samples[0], encoders, names, sources[0].numeric)
    samples = [_as_people(*pair) for pair in zip(samples, readers, strict=True)]
    doubts = (
        doubt(reader, own.get("outcome"), sample.used, readers)
        for reader, own, sample in zip(readers, values, samples, strict=True)
    )
    # The samples of one study are passed alike, so one warning is enough.
    if first := next(filter(None, doubts), None):
        warn(first)
        notes.append(first)
    for reader in (r for r, sample in zip(readers, samples, strict=True) if sample.bounds):
        notes += [note for note in [_of_means(reader)] if note not in notes]
    return Design(samples, encoders, names, notes, labels, codings)


def _of_means(reader: Reader) -> str:
    name = str(reader.mean)
    return (
        f"{name} holds cell means, with standard deviations {reader.means[name]}. They show no "
        "outliers, which on the rows could widen an HC3 or bootstrap interval."
    )


def _as_people(sample: Sample, reader: Reader) -> Sample:
    """Split cells whose outcome varies into rows of identical people, or into single ones."""
    if found := reader.stand_ins(sample.values.get("outcome")):
        moments, people = found
        sample = sample.take(people.cells, people.counts)
        sample = replace(
            sample,
            values=sample.values | {"outcome": people.outcome},
            rows=replace(sample.rows, moments=moments, parts=people.parts),
            bounds=people.bounds,
        )
    if (asker := reader.source.one_by_one) is None or (counts := sample.rows.counts) is None:
        return sample
    if counts.sum() > _MOST_ROWS_MADE:
        raise DataError(
            f"{asker} needs a row for each person, and these cells hold {counts.sum():,}, over the "
            f"limit of {_MOST_ROWS_MADE:,}. Leave it out, or use a sample of the rows."
        )
    rows = np.repeat(np.arange(len(counts)), counts)
    return sample.take(rows, np.ones(len(rows), np.int64))


def _encoders(
    readers: Sequence[Reader], formulas: Mapping[str, str], scope: Scope
) -> dict[str, Encoder]:
    shared = frozenset.intersection(*(frozenset(reader.frame.columns) for reader in readers))
    anywhere = frozenset(name for reader in readers for name in reader.frame.columns)

    def absent(name: str) -> DataError:
        return unknown_column(readers[0].frame, name, readers[0].label)

    dot: list[str] = []
    if any("." in shape(tokenize(text)) for text in formulas.values()):
        sources = [(v, v.source_columns()) for r in readers for v in r.variables.values()]
        used = {name for _, columns in sources for name in columns}
        used = used.union(*(reader.bookkeeping for reader in readers))
        dot = [name for name in readers[0].frame.columns if name in shared - used]
        for role in {v.role for v, columns in sources if not columns} - {"weights", "by", *GROUPS}:
            warn(
                f"The {role} is no column of the data, so '.' cannot leave out what it was made "
                f"from. Check that none of these belongs to it: {listing(dot, 30)}."
            )
        if partial := sorted(anywhere - shared - used):
            warn(f"'.' leaves out {listing(map(repr, partial))}, which not every sample has.")
    return {role: Encoder(text, dot, anywhere, scope, absent) for role, text in formulas.items()}


def _pool(readers: Sequence[Reader], need: Need) -> Column:
    """One covariate on the used rows of all the samples."""
    name = need[0]
    parts = [reader.columns.pop(need) for reader in readers]
    given = [get_column(reader.frame, name, reader.label) for reader in readers]
    if len(parts) > 1 and any(isinstance(part, pd.Categorical) for part in parts):
        parts = read_together(given, name)
    kept = [reader.rows.kept for reader in readers]
    parts = [part if rows.all() else part[rows] for part, rows in zip(parts, kept, strict=True)]
    if not isinstance(parts[0], pd.Categorical):
        return join(parts, name)
    column = join(parts, name)
    declared = all(isinstance(series.dtype, pd.CategoricalDtype) for series in given)
    check_labels(column, name, declared=declared, as_labels=need[1])
    return column


def _notes(readers: Sequence[Reader], encoders: Mapping[str, Encoder]) -> list[str]:
    """What the summary should say about dropped rows and columns; the latter also warn."""
    notes = []
    for reader in readers:
        where = f" of {reader.label}" if len(readers) > 1 else ""
        if count := reader.rows.n_missing:
            notes.append(f"Dropped {rows_text(count)}{where} with missing values ({reader.gaps}).")
        if count := reader.rows.n_zero_weight:
            notes.append(f"Dropped {rows_text(count)}{where} with zero weight.")
        notes += [note for variable in reader.variables.values() for note in variable.notes]
    for encoder in encoders.values():
        notes += [note for f in encoder.factors if f.expression for note in f.expression.notes]
    # It is no news of the column that makes the groups, and no surprise of gaps that come together.
    by = [c for r in readers if r.has("by") for c in r.variables["by"].source_columns()]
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
            warn(notes[-1])
    if filled := {name: n for encoder in encoders.values() for name, n in encoder.filled.items()}:
        counts = listing((f"{name} {count:,}" for name, count in filled.items()), 20)
        notes.append(f"Rows with missing covariates are kept, and marked ({counts}). {ASSUMPTION}")
    return list(dict.fromkeys(notes))


def _code_binary(
    readers: Sequence[Reader], values: list[dict[str, Array]], treated: Any, constant_ok: bool
) -> dict[str, tuple[Any, Any]]:
    """Add the binary roles to `values`, coded alike in all samples; give the codings."""
    holders: dict[str, list[int]] = {}
    for j, reader in enumerate(readers):
        for role in filter(reader.has, reader.source.binary):
            holders.setdefault(role, []).append(j)
    columns = {
        role: BinaryColumn(
            [readers[j].labels(role) for j in where],
            readers[where[0]].variables[role].name,
            [readers[j].rows.counts for j in where],
        )
        for role, where in holders.items()
    }
    codings = {}
    for role, label in share_out(treated, columns).items():
        coded, codings[role] = columns[role].code(label, constant_ok)
        for j, part in zip(holders[role], coded, strict=True):
            values[j][role] = part
    return codings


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
