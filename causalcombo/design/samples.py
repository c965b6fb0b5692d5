"""The way in: frames, formulas and per-row arguments become checked arrays on complete rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.design.arguments import choose, listing, rows_text
from causalcombo.design.binary import BinaryColumn, share_out
from causalcombo.design.columns import (
    Column,
    check_labels,
    check_level_count,
    is_logical,
    is_missing,
    join,
    read_labels,
    read_together,
    read_values,
)
from causalcombo.design.encoder import Encoder
from causalcombo.design.expressions import Need
from causalcombo.design.formula import shape, tokenize
from causalcombo.design.frames import as_frame, get_column, unknown_column, warn_if_shifted
from causalcombo.design.gaps import ASSUMPTION, LEVEL, MISSING
from causalcombo.design.groups import Group
from causalcombo.design.roles import GROUPS, Variable, group_codes, read_weights, split_clusters
from causalcombo.design.rows import Rows
from causalcombo.design.scopes import Scope
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, warn


@dataclass(frozen=True)
class Source:
    """One frame, and its per-row arguments by role: names, terms, arrays or Series.

    A role listed in `optional` may be missing: its rows stay, with NaN. `cluster` may be two
    variables: a list or tuple of them, a frame of two columns, or an (n, 2) array. `subset`
    says that rows have already been dropped. With `by`, only that group's rows are used, and with
    `within` only those that it marks. `factors` have any number of levels, and become codes.
    """

    data: Any
    label: str = "data"
    numeric: Mapping[str, Any] = field(default_factory=dict)
    binary: Mapping[str, Any] = field(default_factory=dict)
    weights: Any = None
    cluster: Any = None
    optional: Collection[str] = ()
    strata: Any = None
    blocks: Any = None
    subset: bool = False
    by: Group | None = None
    within: Array | None = None
    factors: Mapping[str, Any] = field(default_factory=dict)

    def roles(self) -> dict[str, Any]:
        """The per-row arguments, other than `cluster`."""
        groups = {"strata": self.strata, "blocks": self.blocks, "by": self.by and self.by.by}
        return {**self.numeric, **self.binary, **self.factors, "weights": self.weights, **groups}

    def frame(self, formulas: Iterable[str]) -> pd.DataFrame:
        """The data as pandas, with at least the columns that the roles and `formulas` name."""
        return as_frame(self.data, self.label, [*formulas, *self.roles().values(), self.cluster])


@dataclass(frozen=True)
class Sample:
    """One source's complete rows of positive weight, as arrays.

    Clusters and strata are codes from 0 that mean the same in every sample of a design. `frame`
    has at least the columns that were read, whose names are in `used`.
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


@dataclass(frozen=True)
class Design:
    """The samples, their shared encodings, each role's name, and notes for the summary.

    `names` has the keys ``"weights"``, ``"cluster"``, ``"cluster2"`` and ``"strata"`` only when
    those were given. For the last three, and for factors, `labels` holds each code's id.
    """

    samples: list[Sample]
    encoders: dict[str, Encoder]
    names: dict[str, str]
    notes: list[str]
    labels: dict[str, pd.Index] = field(default_factory=dict)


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
    readers = [_Reader(source, formulas, scope) for source in sources]
    encoders = _encoders(readers, formulas, scope)
    needs = list(dict.fromkeys(need for encoder in encoders.values() for need in encoder.needs))
    for encoder in encoders.values():
        readers[0].check_level_counts(encoder)
    for reader in readers:
        reader.check_roles(encoders)
        reader.read(needs, missing)
    edges = np.cumsum([reader.rows.nobs for reader in readers])
    columns = {need: _pool(readers, need) for need in needs}
    whole = len(readers) == 1 and bool(readers[0].rows.kept.all()) and not sources[0].subset
    logical = [
        need
        for need, column in columns.items()
        if isinstance(column, np.ndarray) and any(is_logical(r.frame[need[0]]) for r in readers)
    ]
    options: dict[str, Any] = {"screen": screen, "whole": whole, "check_width": check_width}
    matrices = {
        role: np.split(encoder.learn(columns, edges[-1], logical, **options), edges[:-1])
        for role, encoder in encoders.items()
    }
    del columns
    names = {role: v.name for reader in reversed(readers) for role, v in reader.variables.items()}
    notes = _notes(readers, encoders)
    values = [reader.numeric_values() for reader in readers]
    notes += _code_binary(readers, values, treated, constant_ok)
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
    return Design(samples, encoders, names, notes, labels)


class _Reader:
    """One source while it is being read."""

    def __init__(self, source: Source, formulas: Mapping[str, str], scope: Scope) -> None:
        self.source, self.label = source, source.label
        self.frame = source.frame(formulas.values())
        if not len(self.frame):
            raise DataError(f"{self.label} has no rows.")
        warn_if_shifted(self.frame, self.label)
        given = source.roles() | split_clusters(source.cluster, self.frame)
        labelled = {*source.binary, *source.factors, *GROUPS, "by"}
        self.variables = {
            role: Variable(value, role, self.frame, self.label, scope, raw=role in labelled)
            for role, value in given.items()
            if value is not None
        }

    def has(self, role: str) -> bool:
        return role in self.variables

    def used(self, needs: Sequence[Need]) -> tuple[str, ...]:
        roles = (name for variable in self.variables.values() for name in variable.columns)
        return tuple(sorted({*roles, *(name for name, _ in needs)}))

    def check_level_counts(self, encoder: Encoder) -> None:
        for factor in encoder.factors:
            name, as_labels = factor.needs[0]
            if factor.expression is None or as_labels:
                series = get_column(self.frame, name, self.label)
                check_level_count(series, name, factor.text, as_labels=as_labels)

    def check_roles(self, encoders: Mapping[str, Encoder]) -> None:
        """Refuse an outcome or a treatment that is also a covariate, or is the other one."""
        covariates = {name for encoder in encoders.values() for name in encoder.variables}
        for role, variable in self.variables.items():
            if role in ("weights", "by", *GROUPS) or not variable.columns:
                continue
            if variable.columns <= covariates:
                raise DataError(
                    f"The {role} {variable.name!r} is also among the covariates. Remove "
                    f"{listing(map(repr, sorted(variable.columns)))} from the right-hand side."
                )
            for other in (
                (*self.source.binary, *self.source.factors) if role in self.source.numeric else ()
            ):
                if self.has(other) and self.variables[other].name == variable.name:
                    raise DataError(f"{variable.name!r} cannot be both {role} and {other}.")

    def read(self, needs: Sequence[Need], missing: str) -> None:
        """Read the covariates, and settle which rows are used."""
        self.columns: dict[Need, Column] = {}
        optional, by = {*self.source.optional, "by"}, self.source.by
        gaps = {v.name: v.missing for r, v in self.variables.items() if r not in optional}
        for name, as_labels in needs:
            reader = read_labels if as_labels else read_values
            self.columns[name, as_labels] = reader(get_column(self.frame, name, self.label), name)
            if missing != "indicator":
                gaps[name] = is_missing(self.columns[name, as_labels]) | gaps.get(name, False)
        kept = np.ones(len(self.frame), dtype=bool)
        for gap in gaps.values():
            kept &= ~gap
        inside = np.ones_like(kept) if by is None else by.rows(self.variables["by"])
        if self.source.within is not None:
            inside = inside & self.source.within
        if not (size := int(inside.sum())):
            raise DataError(f"{self.label} has no rows of this group.")
        gaps = gaps if by is None else {name: gap & inside for name, gap in gaps.items()}
        n_missing = size - int((kept & inside).sum())
        self.gaps = listing(f"{name} {gap.sum():,}" for name, gap in gaps.items() if gap.any())
        if n_missing == size:
            raise DataError(
                f"No rows are left in {self.label}: each has a missing value ({self.gaps}). Fill "
                "those columns or leave them out."
            )
        if n_missing and missing == "raise":
            raise DataError(
                f"{self.label} has missing values in {rows_text(n_missing)} ({self.gaps}). Fill "
                "them, or pass missing='drop'."
            )
        weights = np.ones(int(kept.sum()))
        if self.has("weights"):
            weights = read_weights(self.variables["weights"], kept)
            kept[kept] = weights > 0
        # Terms for the outcome or treatment learn from every group, so as to mean one thing.
        self._complete, self._own = kept, slice(None) if inside.all() else inside[kept]
        weights = weights[weights > 0][self._own]
        if not len(weights):
            raise DataError(f"No rows are left in {self.label}: all weights are zero.")
        self.weights = weights / weights.mean()
        self.rows = Rows(
            self.frame.index, kept & inside, n_missing, size - n_missing - len(weights)
        )

    def labels(self, role: str) -> pd.Series:
        labels = self.variables[role].labels(self._complete)
        return labels if isinstance(self._own, slice) else labels[self._own]

    def numeric_values(self) -> dict[str, Array]:
        roles = filter(self.has, self.source.numeric)
        return {role: self.variables[role].numbers(self._complete)[self._own] for role in roles}


def _encoders(
    readers: Sequence[_Reader], formulas: Mapping[str, str], scope: Scope
) -> dict[str, Encoder]:
    shared = frozenset.intersection(*(frozenset(reader.frame.columns) for reader in readers))
    anywhere = frozenset(name for reader in readers for name in reader.frame.columns)

    def absent(name: str) -> DataError:
        return unknown_column(readers[0].frame, name, readers[0].label)

    dot: list[str] = []
    if any("." in shape(tokenize(text)) for text in formulas.values()):
        sources = [(v, v.source_columns()) for r in readers for v in r.variables.values()]
        used = {name for _, columns in sources for name in columns}
        dot = [name for name in readers[0].frame.columns if name in shared - used]
        for role in {v.role for v, columns in sources if not columns} - {"weights", "by", *GROUPS}:
            warn(
                f"The {role} is no column of the data, so '.' cannot leave out what it was made "
                f"from. Check that none of these belongs to it: {listing(dot, 30)}."
            )
        if partial := sorted(anywhere - shared - used):
            warn(f"'.' leaves out {listing(map(repr, partial))}, which not every sample has.")
    return {role: Encoder(text, dot, anywhere, scope, absent) for role, text in formulas.items()}


def _pool(readers: Sequence[_Reader], need: Need) -> Column:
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


def _notes(readers: Sequence[_Reader], encoders: Mapping[str, Encoder]) -> list[str]:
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
        if not any(re.search(rf"(?<![\w.]){re.escape(column)}(?![\w.])", name) for column in by)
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
    readers: Sequence[_Reader], values: list[dict[str, Array]], treated: Any, constant_ok: bool
) -> list[str]:
    """Add the binary roles to `values`, coded alike in all samples; give the codings."""
    holders: dict[str, list[int]] = {}
    for j, reader in enumerate(readers):
        for role in filter(reader.has, reader.source.binary):
            holders.setdefault(role, []).append(j)
    columns = {
        role: BinaryColumn(
            [readers[j].labels(role) for j in where], readers[where[0]].variables[role].name
        )
        for role, where in holders.items()
    }
    codings = []
    for role, label in share_out(treated, columns).items():
        coded, coding = columns[role].code(label, constant_ok)
        for j, part in zip(holders[role], coded, strict=True):
            values[j][role] = part
        codings += [coding] if coding else []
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
