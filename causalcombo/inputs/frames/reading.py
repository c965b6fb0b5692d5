"""All the frames of a call, read, coded and checked once, before any split into groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, warn
from causalcombo.inputs.arguments import listing, mentions
from causalcombo.inputs.formulas.compact import COMPACT, INSTRUMENTS, Compact
from causalcombo.inputs.formulas.encoder import Encoder
from causalcombo.inputs.formulas.expressions import Need
from causalcombo.inputs.formulas.parsing import shape, tokenize
from causalcombo.inputs.formulas.scopes import Scope
from causalcombo.inputs.frames.binary import BinaryColumn, share_out
from causalcombo.inputs.frames.columns import Column, is_logical, join, read_labels, read_together
from causalcombo.inputs.frames.doubts import doubt
from causalcombo.inputs.frames.lookup import unknown_column
from causalcombo.inputs.frames.reader import Reader, Source
from causalcombo.inputs.frames.roles import GROUPS, OF_THE_EFFECT, group_codes
from causalcombo.inputs.frames.spellings import check_exact, check_kind, check_labels
from causalcombo.inputs.frames.whole import Whole


class Reading:
    """The sources' covariates on all their rows, and their roles' `values` on the usable ones."""

    def __init__(
        self, sources: Sequence[Source], formulas: Mapping[str, str], scope: Scope, missing: str
    ) -> None:
        self.readers = readers = [Reader(source, formulas, scope) for source in sources]
        self._formulas, self._scope, self._dot = formulas, scope, _dot(readers, formulas)
        self._unused = [encoders := self._new_encoders()]
        self.needs = list(dict.fromkeys(need for e in encoders.values() for need in e.needs))
        for encoder in encoders.values():
            readers[0].check_level_counts(encoder)
        required = encoders[INSTRUMENTS].needs if INSTRUMENTS in encoders else []
        for reader in readers:
            reader.check_roles(encoders)
            reader.read(self.needs, missing, required)
        #: Each covariate, sample by sample.
        self.columns = {need: self._together(need) for need in self.needs}
        self._check_covariates(encoders)
        #: The covariates that were given as truth values.
        self.logical = [
            need
            for need, parts in self.columns.items()
            if all(isinstance(part, np.ndarray) for part in parts)
            and any(is_logical(reader.given(need[0])) for reader in readers)
        ]
        self.names = {role: v.name for r in reversed(readers) for role, v in r.variables.items()}
        self.values = [reader.numeric_values() for reader in readers]
        #: The roles with any number of levels, which only a single source can have.
        self.factors = {
            role: read_labels(readers[0].labels(role), self.names[role])
            for role in sources[0].factors
        }
        for role, levels in self.factors.items():
            check_labels(levels, self.names[role])
        self.codings: dict[str, tuple[Any, Any]] = {}

    def _check_covariates(self, encoders: Mapping[str, Encoder]) -> None:
        """On the usable rows of all samples and groups together, as one spelling may be in each."""
        bare = {f.text for e in encoders.values() for f in e.factors if f.expression is None}
        for (name, as_labels), parts in self.columns.items():
            given = self.given(name)
            for series in given if as_labels else ():
                check_exact(series, name)
            if all(pd.api.types.is_numeric_dtype(series) for series in given):
                continue
            usable = zip(parts, self.readers, strict=True)
            column = join([part[reader.rows.kept] for part, reader in usable], name)
            check_labels(column, name)
            if name in bare and not as_labels:
                check_kind(given, column, name)

    def encoders(self) -> dict[str, Encoder]:
        """Encoders that have learnt nothing yet: each group has its own splines and levels."""
        return self._unused.pop() if self._unused else self._new_encoders()

    def _new_encoders(self) -> dict[str, Encoder]:
        first = self.readers[0]
        anywhere = frozenset(name for reader in self.readers for name in reader.frame.columns)

        def absent(name: str) -> DataError:
            return unknown_column(first.frame, name, first.label)

        return {
            role: (Compact if role in COMPACT else Encoder)(
                text, self._dot, anywhere, self._scope, absent
            )
            for role, text in self._formulas.items()
        }

    def _together(self, need: Need) -> list[Column]:
        parts = [reader.columns.pop(need) for reader in self.readers]
        if len(parts) > 1 and any(isinstance(part, pd.Categorical) for part in parts):
            return read_together(self.given(need[0]), need[0])
        return parts

    def given(self, name: str) -> list[pd.Series]:
        """A column as each frame has it."""
        return [reader.given(name) for reader in self.readers]

    def binary_column(self, role: str, own: Sequence[slice | Array]) -> BinaryColumn:
        """A two-valued role on some of each source's usable rows."""
        holders = [j for j, reader in enumerate(self.readers) if reader.has(role)]
        return BinaryColumn(
            [self.readers[j].labels(role).iloc[own[j]] for j in holders],
            self.names[role],
            [self.readers[j].rows.people.take(own[j]) for j in holders],
        )

    def code_binary(self, treated: Any, constant_ok: bool) -> None:
        """Add the binary roles to `values`, coded alike in all samples, and note the `codings`."""
        roles = dict.fromkeys(role for r in self.readers for role in r.source.binary if r.has(role))
        everyone = [slice(None)] * len(self.readers)
        columns = {role: self.binary_column(role, everyone) for role in roles}
        for role, label in share_out(treated, columns).items():
            coded, self.codings[role] = columns[role].code(label, constant_ok)
            holders = (v for v, r in zip(self.values, self.readers, strict=True) if r.has(role))
            for values, part in zip(holders, coded, strict=True):
                values[role] = part

    def wholes(self) -> list[Whole]:
        """Each frame's ids, as codes that mean the same in all of them."""
        stratified = bool({"strata", "blocks"} & self.names.keys())
        enrolled = [r.enrolled() if stratified else r.rows.kept for r in self.readers]
        codes: list[dict[str, Array]] = [{} for _ in self.readers]
        labels = {}
        for role in filter(self.names.__contains__, GROUPS):
            ids = {
                j: reader.variables[role].labels(enrolled[j]) if stratified else reader.labels(role)
                for j, reader in enumerate(self.readers)
                if reader.has(role)
            }
            found, labels[role] = group_codes(ids, self.names[role])
            for j, own in found.items():
                codes[j][role] = np.full(len(enrolled[j]), -1)
                codes[j][role][enrolled[j]] = own
        return [
            Whole(own, labels, rows, reader.people, reader.measured(self.needs), reader.sources())
            for own, rows, reader in zip(codes, enrolled, self.readers, strict=True)
        ]

    def check_lookalikes(self) -> None:
        """Refuse a frame that may be something other than it was passed as."""
        for reader, own in zip(self.readers, self.values, strict=True):
            if found := doubt(reader, own.get("outcome"), reader.used(self.needs), self.readers):
                raise DataError(found)


def _dot(readers: Sequence[Reader], formulas: Mapping[str, str]) -> list[str]:
    """The columns that a dot in the formulas stands for."""
    if not any("." in shape(tokenize(text)) for text in formulas.values()):
        return []
    shared = frozenset.intersection(*(frozenset(reader.frame.columns) for reader in readers))
    anywhere = frozenset(name for reader in readers for name in reader.frame.columns)
    sources = [(v, v.source_columns()) for r in readers for v in r.variables.values()]
    used = {name for _, columns in sources for name in columns}
    used = used.union(*(reader.bookkeeping for reader in readers), *(r.by_columns for r in readers))
    for text in (formulas[role] for role in COMPACT if role in formulas):
        used |= {name for name in anywhere if mentions(text, name)}
    dot = [name for name in readers[0].frame.columns if name in shared - used]
    for role in sorted({v.role for v, columns in sources if not columns} & OF_THE_EFFECT):
        raise DataError(
            f"The {role} is no column of the data, so '.' cannot leave out what it was made from "
            f"({listing(dot, 30)}). Give it as a column or a term, or list the covariates."
        )
    if partial := sorted(anywhere - shared - used):
        warn(f"'.' leaves out {listing(map(repr, partial))}, which not every sample has.")
    return dot
