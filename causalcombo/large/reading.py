"""From a block of a frame to checked arrays, coded as the sample taught."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, take_rows
from causalcombo.errors import DataError
from causalcombo.inputs import Encoder, Scope
from causalcombo.inputs.arguments import listing, shorten
from causalcombo.inputs.formulas.categories import uncoded
from causalcombo.inputs.formulas.expressions import Expression
from causalcombo.inputs.frames.binary import meaning_of
from causalcombo.inputs.frames.columns import (
    check_finite,
    distinct,
    read_labels,
    read_values,
    require_numbers,
)
from causalcombo.inputs.frames.lookup import get_column, unknown_column
from causalcombo.large.engines import Tally
from causalcombo.large.sampling import hashed
from causalcombo.nuisance.propensity.terms import Support

#: What the `kind` of a row gains if its outcome is missing.
LOST = 2
_KINDS = 8


@dataclass(frozen=True, eq=False)
class Rows:
    """Complete rows of positive weight. A row's `kind` is its group, and `LOST` more without `y`.

    `values` has the roles and the hashes of any ``"cluster"``, with 0 for a lost outcome. `x` has
    the covariates, and `terms` whatever a question adds.
    """

    x: Array
    kind: Array
    weights: Array
    values: Mapping[str, Array]
    terms: Array | None = None

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, rows: slice | Array) -> Rows:
        def take(x: Array) -> Array:
            return x[rows] if isinstance(rows, slice) else take_rows(x, rows)

        values = {role: own[rows] for role, own in self.values.items()}
        terms = None if self.terms is None else take(self.terms)
        return Rows(take(self.x), self.kind[rows], self.weights[rows], values, terms)

    def among(self, kinds: Sequence[int]) -> Array:
        """Mark the rows of these kinds."""
        return np.asarray(np.array([kind in kinds for kind in range(_KINDS)]).take(self.kind))

    @classmethod
    def stacked(cls, parts: Sequence[Rows]) -> Rows:
        def join(each: Any) -> Array:
            return np.concatenate(list(each))

        values = {role: join(part.values[role] for part in parts) for role in parts[0].values}
        x, kind = np.asfortranarray(join(p.x for p in parts)), join(p.kind for p in parts)
        terms = None if parts[0].terms is None else join(part.terms for part in parts)
        return cls(x, kind, join(part.weights for part in parts), values, terms)


class Role:
    """A per-row argument: a column, or a term that each row can compute by itself."""

    def __init__(self, given: Any, role: str, header: pd.DataFrame, scope: Scope) -> None:
        if not isinstance(given, str):
            raise DataError(
                f"The rows of a large frame come in any order, so its {role} must be one column's "
                f"name or one term, not {shorten(repr(given), 40)}."
            )
        self.role, self.name, self._term, self.columns = role, given, None, [given]
        absent = partial(unknown_column, header, label="data")
        if given not in header.columns:
            if given.isidentifier():
                raise absent(given)
            self._term = Expression(given, header.columns, scope, absent)
            self.columns = list(dict.fromkeys(name for name, _ in self._term.needs))
            if role == "cluster" and self.columns[1:]:
                raise DataError(
                    f"cluster={given!r} would do arithmetic on the ids. Name one column."
                )

    def __call__(self, block: pd.DataFrame) -> pd.Series:
        if self._term is None:
            return get_column(block, self.name, "data")
        inputs = {
            (name, labels): (read_labels if labels else read_values)(block[name], name)
            for name, labels in self._term.needs
        }
        value = self._term.apply(inputs)
        return pd.Series(uncoded(value))

    def numbers(self, block: pd.DataFrame) -> Array:
        numbers = require_numbers(read_values(self(block), self.name), self.name, self.role)
        check_finite(numbers, self.name)
        return numbers

    def coded(self, block: pd.DataFrame, coding: tuple[Any, Any]) -> Array:
        """0 or 1 for the two labels of the `coding`."""
        (codes, labels), known = distinct(self(block), self.name), list(map(meaning_of, coding))
        for label in (label for label in labels if meaning_of(label) not in known):
            raise DataError(f"{self.name!r} must have two values, and has {label!r} as well.")
        if codes.min() < 0:
            raise DataError(f"The {self.role} {self.name!r} has no value in some rows.")
        return np.array([known.index(meaning_of(label)) for label in labels], float)[codes]

    def counts(self, block: pd.DataFrame, coding: tuple[Any, Any]) -> Array:
        """The number of rows with each of those labels."""
        counts = self(block).value_counts() if len(block) else pd.Series([], dtype=int)
        meanings = np.array(list(map(meaning_of, counts.index)), object)
        return np.array([counts[meanings == meaning_of(label)].sum() for label in coding])

    def check_rowwise(self, sample: pd.DataFrame) -> None:
        """Refuse a term whose value on a row depends on which others are there."""
        if self._term is None:
            return
        whole = self(sample).to_numpy(object)
        for rows in (slice(None, None, -2), slice(1), slice(-1, None)):
            if not np.array_equal(self(sample.iloc[rows]).to_numpy(object), whole[rows]):
                raise DataError(
                    f"The {self.role} {self.name!r} depends on the rows as a whole, which are "
                    "never together. Compute it as a column, or write in the number that it needs."
                )


def _gaps(block: pd.DataFrame, name: str) -> Array:
    """Mark a column's missing and blank values."""
    series = get_column(block, name, "data")
    if series.dtype.kind in "biufMm":
        return np.asarray(series.isna())
    codes, values = distinct(series, name)
    blank = [not v.strip() if isinstance(v, str | bytes) else v != v for v in values]
    return np.asarray(np.array([*blank, True])[codes])


@dataclass(frozen=True, eq=False)
class Variables:
    """What is read from one frame. Rows differ in kind by the role `group`, or all have `kind`.

    Rows that lack only the outcome stay if it is `optional`.
    """

    roles: Mapping[str, Role]
    covariates: Sequence[str]
    group: str | None
    kind: int
    optional: bool
    missing: str

    @property
    def columns(self) -> list[str]:
        own = (name for role in self.roles.values() for name in role.columns)
        return sorted({*own, *self.covariates})

    def complete(self, block: pd.DataFrame) -> tuple[pd.DataFrame, Array, Array, Tally]:
        """The rows to use, their weights, which of them are lost, and counts of the others."""
        gaps = {name: gap for name in self.columns if (gap := _gaps(block, name)).any()}
        if gaps and self.missing == "raise":
            raise DataError(
                f"data has missing values in {listing(gaps)}. Fill them, or pass missing='drop'."
            )
        spared = set(self.roles["outcome"].columns) if self.optional else set()
        others = (role.columns for name, role in self.roles.items() if name != "outcome")
        spared = spared.difference(self.covariates, *others)
        none = np.zeros(len(block), bool)
        lost = reduce(np.logical_or, (gaps[name] for name in gaps.keys() & spared), none)
        kept = ~reduce(np.logical_or, (gaps[name] for name in gaps.keys() - spared), none)
        counts: Tally = {name: int(gaps[name].sum()) for name in gaps.keys() - spared}
        dropped = {"gaps": counts, "incomplete": len(kept) - int(kept.sum())}
        if not kept.all():
            block, lost = block[kept], lost[kept]
        weights = np.ones(len(block))
        if (role := self.roles.get("weights")) and len(block):
            if (weights := role.numbers(block)).min() < 0:
                raise DataError(
                    f"The weights {role.name!r} are negative in some rows. Weights must be zero or "
                    "more; if that value means missing, replace it with NaN."
                )
            if not (kept := weights > 0).all():
                dropped["weightless"] = len(kept) - int(kept.sum())
                block, weights, lost = block[kept], weights[kept], lost[kept]
        return block, weights, lost, dropped

    def usable(self, block: pd.DataFrame) -> tuple[pd.DataFrame, Array, Array | None]:
        """As a `Sampler` takes them."""
        block, _, lost, _ = self.complete(block)
        groups, clusters = lost.astype(np.uint64), None
        if len(block) and self.group is not None:
            groups += hashed(self.roles[self.group](block), self.group)
        if len(block) and (role := self.roles.get("cluster")):
            clusters = hashed(role(block), role.name)
        return block, groups, clusters


@dataclass(frozen=True, eq=False)
class Terms:
    """A formula's independent `columns`. The others lie in their `support` in the sample.

    Terms that are `described` are as a reader wants them, with every level and no intercept.
    Their columns then have the `labels`, and lie about their `centre`.
    """

    encoder: Encoder
    columns: Array
    support: Support | None
    labels: Sequence[str]
    centre: Array
    described: bool = False

    @property
    def names(self) -> list[str]:
        return [name for name, kept in zip(self.encoder.names, self.columns, strict=True) if kept]

    def __call__(self, block: pd.DataFrame) -> Array:
        try:
            encode = (
                self.encoder.describe
                if self.described
                else partial(self.encoder.transform, label="data")
            )
            x = encode(block)[0]
        except DataError as error:
            remedy = " A term's levels are those of the sample, so compute it as a column."
            raise DataError(f"{error}{remedy * ('has not seen' in str(error))}") from None
        if len(x) < len(block):
            raise DataError(
                f"The terms in {listing(self.encoder.variables)} are missing in some of the rows "
                "that the fit used. Fill them in the frame, or drop those rows, and fit again."
            )
        if self.support is None or self.described:
            return x
        if (apart := self.support.broken(x).any(axis=0)).any():
            names = np.array(self.encoder.names)[~self.columns][apart]
            raise DataError(
                f"In the sample {listing(map(str, names))} is constant or collinear with other "
                "terms, and in a few rows beyond it is not. Merge rare levels, or use a larger "
                "sample=."
            )
        return x[:, self.columns]


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns any block of one frame into `Rows`, whose weights are in units of `weight`."""

    variables: Variables
    covariates: Terms
    codings: Mapping[str, tuple[Any, Any]]
    weight: float = 1.0
    terms: Terms | None = field(default=None, kw_only=True)

    @property
    def columns(self) -> list[str]:
        return [*self.variables.columns, *(self.terms.encoder.variables if self.terms else ())]

    def __call__(self, block: pd.DataFrame) -> tuple[Rows | None, Tally]:
        """The rows, if there are any, and counts of those that were dropped."""
        variables = self.variables
        given, (block, weights, lost, dropped) = block, variables.complete(block)
        if variables.group and not variables.optional and dropped["incomplete"]:
            arm, outcome = variables.roles[variables.group], variables.roles["outcome"]
            unseen, unknown = (
                np.any([_gaps(given, c) for c in r.columns], 0) for r in (outcome, arm)
            )
            dropped["unseen"] = arm.counts(given[unseen & ~unknown], self.codings[variables.group])
        if not len(block):
            return None, dropped
        # Rows with neither an outcome nor a treatment are a sample of the treated.
        treated = not variables.roles.keys() & {"outcome", "treatment"}
        values = {"outcome": np.zeros(len(block)), "treatment": np.full(len(block), 1.0 * treated)}
        for name, role in variables.roles.items():
            if name == "cluster":
                values[name] = hashed(role(block), role.name)
            elif name in self.codings:
                values[name] = role.coded(block, self.codings[name])
            elif name == "outcome" and lost.any():
                values[name][~lost] = 0.0 if lost.all() else role.numbers(block[~lost])
            elif name != "weights":
                values[name] = role.numbers(block)
        group = 0 if variables.group is None else values[variables.group]
        kind = (variables.kind + group + LOST * lost).astype(np.intp)
        rows = Rows(self.covariates(block), kind, weights / self.weight, values)
        return (rows if self.terms is None else replace(rows, terms=self.terms(block))), dropped
