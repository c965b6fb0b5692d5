"""One frame while it is being read: its per-row arguments, and which rows are used."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import listing, rows_text
from causalcombo.inputs.cells.spread import StandIns, stand_ins
from causalcombo.inputs.cells.table import (
    Cells,
    mean_columns,
    read_people,
    read_sd,
    sd_columns,
)
from causalcombo.inputs.formulas.encoder import Encoder
from causalcombo.inputs.formulas.expressions import Need
from causalcombo.inputs.formulas.scopes import Scope
from causalcombo.inputs.frames.columns import (
    Column,
    check_level_count,
    is_missing,
    read_labels,
    read_values,
)
from causalcombo.inputs.frames.groups import Group, once, split, unlabelled
from causalcombo.inputs.frames.libraries import as_frame, is_lazy, lacks
from causalcombo.inputs.frames.lookup import check_not_shifted, get_column
from causalcombo.inputs.frames.rereading import in_order_of
from causalcombo.inputs.frames.roles import (
    GROUPS,
    OF_SAMPLING,
    OF_THE_EFFECT,
    Variable,
    read_weights,
    split_clusters,
)
from causalcombo.inputs.frames.rows import Rows

_QUOTED = re.compile(r"""^`([^`]+)`$|^Q\((["'])([^"']+)\2\)$""")


@dataclass(frozen=True)
class Source:
    """One frame, and its per-row arguments by role: names, terms, arrays or Series.

    A role listed in `optional` may be missing: its rows stay, with NaN. `cluster` may be two
    variables: a list or tuple of them, a frame of two columns, or an (n, 2) array. `subset`
    says that rows have already been dropped. With `by`, only that group's rows are used, and with
    `within` only those that it marks. `factors` have any number of levels, and become codes.

    `data` may be `Cells`, or a frame whose rows stand for `people` and whose `averaged`
    columns are means. `one_by_one` names an argument that cannot take counts, for whose sake each
    person then gets a row. A frame that is `reread` is a part of one that a fit has checked.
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
    people: People = ONE_EACH
    averaged: Collection[str] = ()
    one_by_one: str | None = None
    reread: bool = False
    # A copy made by `replace` shares this, so it cannot collect a lazy frame's rows anew.
    _collected: dict[int, pd.DataFrame] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def again(cls, frame: pd.DataFrame, rows: Rows) -> Source:
        """The fitted `rows` of a frame, to read more terms from."""
        known: dict[str, Any] = {"people": rows.people, "averaged": rows.averaged}
        return cls(rows.select(frame), subset=not rows.kept.all(), reread=True, **known)

    def roles(self) -> dict[str, Any]:
        """The per-row arguments, other than `cluster` and `by`."""
        groups = {"strata": self.strata, "blocks": self.blocks}
        return {**self.numeric, **self.binary, **self.factors, "weights": self.weights, **groups}

    def key(self, formulas: Iterable[str]) -> Hashable:
        """What tells it from other sources that the same call reads."""
        return self.label, *formulas, *(r for r, given in self.roles().items() if given is not None)

    def frame(self, formulas: Iterable[str]) -> pd.DataFrame:
        """The data as pandas, with at least the columns that the roles and `formulas` name."""
        texts = list(formulas)
        uses = [*texts, *self.roles().values(), self.cluster, *(self.by.by if self.by else ())]
        if not is_lazy(self.data):
            return once(self.by, self.key(texts), lambda: as_frame(self.data, self.label, uses))
        collected = once(self.by, "collected", dict) if self.by else self._collected
        frame = collected.get(id(self.data))
        if frame is None or lacks(frame, uses):
            # More columns mean another run of the query, whose rows follow the first by value.
            wider = as_frame(self.data, self.label, uses if frame is None else [*uses, *frame])
            frame = wider if frame is None else in_order_of(frame, wider, self.label)
            collected[id(self.data)] = frame
        return frame


@dataclass(frozen=True, eq=False)
class Part:
    """The rows of one fit, and where they stand among the reader's usable ones."""

    rows: Rows
    own: slice | Array
    weights: Array


class Reader:
    """One source while it is being read."""

    def __init__(self, source: Source, formulas: Mapping[str, str], scope: Scope) -> None:
        self.source, self.label = source, source.label
        self.frame = source.frame(formulas.values())
        self.given = cache(partial(get_column, self.frame, label=self.label))
        if not len(self.frame):
            raise DataError(f"{self.label} has no rows.")
        if not source.reread:
            check_not_shifted(self.frame, self.label)
        self.cells = source.data if isinstance(source.data, Cells) else None
        self.people = read_people(source.data) if self.cells else source.people
        outcome = source.numeric.get("outcome")
        if isinstance(outcome, str) and outcome not in self.frame.columns:
            outcome = _QUOTED.sub(r"\1\3", outcome)
        #: The columns of means, each with that of its standard deviation.
        self.means = mean_columns(self.cells, outcome) if self.cells else {}
        #: The outcome, if it is a column of means.
        self.mean = outcome if isinstance(outcome, str) and outcome in self.means else None
        given = source.roles() | split_clusters(source.cluster, self.frame)
        labelled = {*source.binary, *source.factors, *GROUPS}
        read = partial(
            Variable, frame=self.frame, label=self.label, scope=scope, people=self.people
        )
        self.variables = {
            role: read(value, role, raw=role in labelled, meets_a_cut=self._is_time(role))
            for role, value in given.items()
            if value is not None
        }
        self._by = [read(value, "by", raw=True) for value in (source.by.by if source.by else ())]

    def _is_time(self, role: str) -> bool:
        return role == "outcome" and "event" in self.source.numeric

    @cached_property
    def by_columns(self) -> set[str]:
        """The columns that make the groups."""
        return {name for variable in self._by for name in variable.source_columns()}

    def has(self, role: str) -> bool:
        return role in self.variables

    def used(self, needs: Sequence[Need]) -> tuple[str, ...]:
        roles = (name for v in (*self.variables.values(), *self._by) for name in v.columns)
        return tuple(sorted({*roles, *(name for name, _ in needs)}))

    def measured(self, needs: Sequence[Need]) -> dict[str, pd.Series]:
        """The covariates, and the columns or arrays behind the outcome and the treatment."""
        names, arrays = [name for name, _ in needs], {}
        for variable in (v for role, v in self.variables.items() if role not in OF_SAMPLING):
            names += variable.columns
            if variable.by_value is not None and variable.name in self.frame.columns:
                names.append(variable.name)
            elif variable.by_value is not None:
                arrays[variable.name] = variable.by_value
        # Means are compared in full when cells are matched.
        return {n: self.given(n) for n in names if n not in self.means} | arrays

    def sources(self) -> dict[str, str]:
        """The column that holds the ids of each role, if any does."""
        found = {}
        for role in filter(self.has, GROUPS):
            variable = self.variables[role]
            names = [variable.name] if variable.by_value is None else variable.source_columns()
            if names:
                found[role] = variable.name if variable.name in names else min(names)
        return found

    @property
    def bookkeeping(self) -> set[str]:
        """The columns that describe a cell as a whole, and so are no covariates."""
        if self.cells is None:
            return set()
        return {self.cells.count, *self.means, *sd_columns(self.cells)}

    def check_level_counts(self, encoder: Encoder) -> None:
        for factor in encoder.factors:
            name, as_labels = factor.needs[0]
            if factor.dense and (factor.expression is None or as_labels):
                check_level_count(self.given(name), name, factor.text, as_labels=as_labels)

    def check_roles(self, encoders: Mapping[str, Encoder]) -> None:
        """Refuse an outcome or a treatment that is also a covariate, or is the other one."""
        covariates = {name for encoder in encoders.values() for name in encoder.variables}
        self._check_cell_columns(covariates)
        for role, variable in self.variables.items():
            if role in OF_THE_EFFECT and self._by:
                self._check_groups(variable, covariates)
            if role in OF_SAMPLING or not variable.columns:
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

    def _check_groups(self, variable: Variable, covariates: set[str]) -> None:
        for name in sorted(self.by_columns & variable.source_columns() - covariates):
            raise DataError(
                f"by= reads {name!r}, which is part of the {variable.role}. Groups that the "
                "treatment can move people between give no effects. If it was measured before the "
                f"treatment, compute the {variable.role} as a column of its own."
            )

    def _check_cell_columns(self, covariates: set[str]) -> None:
        """Refuse any use of a mean but as the outcome, and counts that would count twice."""
        weights = self.variables.get("weights")
        if self.cells and weights and self.cells.count in weights.source_columns():
            raise DataError(
                f"{self.cells.count!r} is the count of the cells already, and as weights= it would "
                "count twice. Leave it out; weights= is for each person's sampling weight."
            )
        means = {*self.means, *self.source.averaged}
        if self.cells and (outcome := self.variables.get("outcome")):
            read = outcome.source_columns()
            if read & {self.cells.count, *sd_columns(self.cells)}:
                raise DataError(
                    f"The outcome {outcome.name!r} is made of the cells' count or standard "
                    "deviation. Compute each cell's mean as a column, and give its sd= too."
                )
            if self.mean is None and (read & means or isinstance(self.cells.sd, str)):
                raise DataError(
                    "With sd= the outcome must be a column of means, given by its plain name. A "
                    "function of a mean is not the mean of that function: compute it on the rows, "
                    "before they are collapsed. To change units, scale both columns in the table."
                )
        uses = {"a covariate": covariates}
        for role, variable in self.variables.items() if means else ():
            uses[f"the {role}"] = set() if role == "outcome" else variable.source_columns()
        uses["the by"] = self.by_columns if means else set()
        for use, columns in uses.items():
            for name in sorted(columns & means):
                raise DataError(
                    f"{name!r} holds the cells' means, so it cannot be {use}: that must be the "
                    "same for all people of a cell. Make cells by its values as well."
                )

    def read(self, needs: Sequence[Need], missing: str, required: Collection[Need]) -> None:
        """Read the covariates, and settle which rows any group can use.

        Gaps in those that are `required` are never filled.
        """
        self.columns: dict[Need, Column] = {}
        optional = self.source.optional
        gaps = {v.name: v.missing for r, v in self.variables.items() if r not in optional}
        for name, as_labels in needs:
            reader = read_labels if as_labels else read_values
            self.columns[name, as_labels] = reader(self.given(name), name)
            if missing != "indicator" or (name, as_labels) in required:
                gaps[name] = is_missing(self.columns[name, as_labels]) | gaps.get(name, False)
        self._gaps = {name: gap for name, gap in gaps.items() if gap.any()}
        kept = self.people.together(np.ones(len(self.frame), dtype=bool)) > 0
        for gap in self._gaps.values():
            kept &= ~gap
        inside = ~unlabelled(self._by) if self._by else slice(None)
        _, n_missing, where = self._count_gaps(inside)
        if n_missing and missing == "raise":
            raise DataError(
                f"{self.label} has missing values in {rows_text(n_missing)} ({where}). Fill "
                "them, or pass missing='drop'."
            )
        weights = np.broadcast_to(1.0, int(kept.sum()))
        if self.has("weights"):
            weights = read_weights(self.variables["weights"], kept)
            kept[kept] = positive = weights > 0
            weights = weights[positive]
        # Terms for the outcome or treatment learn from every complete row, in a group or not.
        self._complete, self._own = kept, inside if isinstance(inside, slice) else inside[kept]
        self.stated_weights = weights[self._own]
        used = kept if isinstance(inside, slice) else kept & inside
        self._everyone = self._part(inside, used, slice(None))
        self.rows = self._everyone.rows

    def _count_gaps(self, inside: slice | Array) -> tuple[int, int, str]:
        """The people among some rows, those of them who lack a value, and which they lack."""
        people = self.people.take(inside)
        lacking = np.zeros_like(np.broadcast_to(False, len(self.frame))[inside])
        if not (size := people.count(~lacking)):
            raise DataError(f"{self.label} has no rows of this group.")
        sizes = {}
        for name, gap in self._gaps.items():
            lacking |= gap[inside]
            sizes[name] = people.count(gap[inside])
        where = listing(f"{name} {count:,}" for name, count in sizes.items() if count)
        if (n_missing := people.count(lacking)) == size:
            raise DataError(
                f"No rows are left in {self.label}: each has a missing value ({where}). Fill "
                "those columns or leave them out."
            )
        return size, n_missing, where

    def _part(self, inside: slice | Array, used: Array, own: slice | Array) -> Part:
        size, n_missing, where = self._count_gaps(inside)
        weights, people = self.stated_weights[own], self.people.take(used)
        if not len(weights):
            raise DataError(f"No rows are left in {self.label}: all weights are zero.")
        n_zero_weight = size - n_missing - people.behind(weights)
        rows = Rows(self.frame.index, used, n_missing, n_zero_weight, gaps=where)
        if people.one_each:
            return Part(rows, own, weights / weights.mean())
        rows = replace(rows, members=np.arange(len(weights)), averaged=tuple(self.means))
        # As on the rows, a person's weight is one on average.
        weights = people.together(weights / people.mean(weights))
        return Part(rows.take(np.arange(len(weights)), people), own, weights)

    @cached_property
    def _groups(self) -> dict[Hashable, Array]:
        return split(self._by)

    @cached_property
    def _ranks(self) -> Array:
        """Where each row stands among the usable ones, or -1."""
        kept = self.rows.kept
        return np.where(kept, kept.cumsum() - 1, -1)

    def part(self, source: Source) -> Part:
        """The rows that `source` asks for, in a time that depends only on their number."""
        if source.by is not None:
            inside = self._groups.get(source.by.label, np.empty(0, dtype=np.intp))
            inside = inside if source.within is None else inside[source.within[inside]]
        elif source.within is not None:
            inside = np.flatnonzero(source.within)
        else:
            return self._everyone
        own = self._ranks[inside]
        return self._part(inside, inside[own >= 0], own[own >= 0])

    def enrolled(self) -> Array:
        """Mark the rows that have their cluster, stratum and block, whether usable or not."""
        enrolled = np.ones(len(self.frame), dtype=bool)
        for role in filter(self.has, GROUPS):
            enrolled &= ~self.variables[role].missing
        return enrolled

    def stand_ins(self, rows: Rows, outcome: Array | None) -> tuple[Array, StandIns] | None:
        """Every cell's mean and sd, and the people who stand in for them, if any cell varies."""
        if self.cells is None or outcome is None or self.mean is None or rows.people.one_each:
            return None
        mean, used = rows.expand(outcome), rows.used
        sd = read_sd(self.cells, self.mean, mean, self.people.each(len(mean)))
        if not sd.any():
            return None
        return np.c_[mean, sd], stand_ins(outcome, sd[used], rows.people.each(len(rows)))

    def labels(self, role: str) -> pd.Series:
        labels = self.variables[role].labels(self._complete)
        return labels if isinstance(self._own, slice) else labels[self._own]

    def numeric_values(self) -> dict[str, Array]:
        roles = filter(self.has, self.source.numeric)
        return {role: self.variables[role].numbers(self._complete)[self._own] for role in roles}
