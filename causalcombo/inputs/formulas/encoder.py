"""The design matrix of a formula's right side, for the fitting data and for new data."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import listing, rows_text, shorten
from causalcombo.inputs.formulas.expressions import Expression, Need
from causalcombo.inputs.formulas.factors import Factor
from causalcombo.inputs.formulas.gaps import LEVEL, Gaps, indicator
from causalcombo.inputs.formulas.scopes import Scope
from causalcombo.inputs.frames.columns import (
    MAX_COLUMNS,
    OBJECT,
    Column,
    check_finite,
    is_missing,
    read_labels,
    read_values,
    require_numbers,
    too_many_columns,
)
from causalcombo.inputs.frames.libraries import as_frame
from causalcombo.inputs.frames.lookup import get_column
from causalcombo.inputs.frames.rows import Rows

#: A term's factors, each with whether it is coded against a reference.
_Coded = list[tuple[Factor, bool]]


class Encoder:
    """Turns frames into one formula's design matrix: float64, with the intercept first.

    Attributes
    ----------
    names
        The matrix's columns, after `learn` has dropped the redundant ones into `dropped`.
    variables
        The frame's columns that the formula reads.
    filled
        The number of gaps in each of those that had any.
    """

    def __init__(
        self,
        formula: str,
        dot: Sequence[str],
        columns: frozenset[str],
        scope: Scope,
        absent: Callable[[str], DataError],
    ) -> None:
        from causalcombo.inputs.formulas.terms import expand

        terms, mentioned = expand(formula, tuple(dot))
        factors = {}
        for token in mentioned:
            if token.kind == "n" and token.text not in columns:
                raise absent(token.text)
            code = Expression(token.text, columns, scope, absent) if token.kind == "c" else None
            factors[token] = Factor(token.text, code)
        self._terms = [tuple(factors[token] for token in term) for term in terms]
        self.factors = list(dict.fromkeys(factor for term in self._terms for factor in term))
        self.needs = list(dict.fromkeys(need for f in self.factors for need in f.needs))
        self.variables = list(dict.fromkeys(name for name, _ in self.needs))
        #: The variables of each term.
        self.together = [sorted({n for f in term for n, _ in f.needs}) for term in self._terms]
        self.names: list[str] = []
        self.dropped: list[str] = []

    def learn(
        self,
        columns: Mapping[Need, Column],
        n: int,
        logical: Sequence[Need] = (),
        *,
        people: People = ONE_EACH,
        screen: bool = True,
        whole: bool = True,
        check_width: Callable[[int], None] | None = None,
    ) -> Array:
        """Fix the encoding, and give the rows' matrix. Any gaps are filled and marked.

        With `screen`, constant and collinear columns are dropped. `whole` says that the rows are
        all those of one frame. `check_width` is as in `prepare`. The `logical` columns were
        given as truth values. Each row stands for `people`.
        """
        given = {need: columns[need] for need in self.needs}
        self._gaps = Gaps.of(given, people)
        columns = self._gaps.fill(given)
        for need in given.keys() & logical:
            if np.isin(columns[need], (0, 1)).all():
                columns[need] = columns[need].astype(bool)
                given[need] = given[need] if need in self._gaps.fills else columns[need]
        self.filled = {
            name: people.count(columns[indicator(name)] > 0) for name, _ in self._gaps.fills
        }
        values = {factor: _learn(factor, columns, given, people, whole) for factor in self.factors}
        # A factor that stands by itself has its own level for the gaps, and needs no other mark.
        marked = {
            f.needs[0][0] for f, *rest in self._terms if not rest and LEVEL in (f.levels or ())
        }
        for name in (name for name in self.filled if name not in marked):
            mark = Factor(indicator(name)[0])
            values[mark] = mark.learn(columns, people, whole=whole)
            self.factors, self._terms = [*self.factors, mark], [*self._terms, (mark,)]
        self._examples = {need: columns[need][:0].copy() for need in self.needs}
        self._coded = _code(self._terms)
        widths = self._widths()
        total = 1 + sum(widths)
        size = people.count(np.ones(n, dtype=bool))
        if total > MAX_COLUMNS or (screen and total > size):
            widest = ":".join(factor.text for factor in self._terms[int(np.argmax(widths))])
            if total > MAX_COLUMNS:
                raise too_many_columns(widest, f"{max(widths):,}")
            blame = f" The term {shorten(widest)} takes {max(widths):,}." * (max(widths) > 1)
            raise DataError(
                f"The formula has more columns ({total:,}) than the data has usable rows "
                f"({size:,}).{blame} Use fewer terms."
            )
        if check_width is not None:
            # The levels of one factor are independent columns, whatever else is dropped.
            alone = (f for f, *others in self._terms if f.levels is not None and not others)
            check_width(max((len(factor.names(True)) for factor in alone), default=0))
        x, names = _build(self._coded, values, n)
        self._kept = independent_columns(x) if screen else np.ones(total, dtype=bool)
        self.names = list(compress(names, self._kept))
        self.dropped = list(compress(names, ~self._kept))
        return x[:, self._kept] if self.dropped else x

    def _read(self, frame: pd.DataFrame, label: str) -> tuple[dict[Factor, Array], Rows]:
        """Each factor's values on the complete rows, from columns read as they were in the fit."""
        columns, kept = {}, np.ones(len(frame), dtype=bool)
        for need, example in self._examples.items():
            name = need[0]
            series = get_column(frame, name, label)
            if isinstance(example, pd.Categorical):
                known = example.categories.tolist()
                column = read_labels(series, name, known)
                new = [level for level in column.categories if level not in example.categories]
                levels = pd.Index(known + new, dtype=OBJECT)
                column = column.set_categories(levels, ordered=example.ordered)
            elif isinstance(example, np.ndarray):
                column = require_numbers(read_values(series, name), name, "covariate")
            else:
                column = read_values(series, name)
                if zone := getattr(example, "tz", None):
                    # The same instant has another hour and day in another zone.
                    column = column.tz_convert(zone) if getattr(column, "tz", None) else column
            columns[need] = column
            if need not in self._gaps.fills:
                kept &= ~is_missing(column)
        columns = self._gaps.fill(columns)
        if not kept.all():
            columns = {need: column[kept] for need, column in columns.items()}
        values = {factor: factor.apply(columns) for factor in self.factors if kept.any()}
        return values, Rows(frame.index, kept, int((~kept).sum()))

    @property
    def of_whole_sample(self) -> list[str]:
        """The terms whose value in a row depends on the other rows, such as a rank."""
        return [factor.text for factor in self.factors if not factor.rowwise]

    def transform(self, data: Any, label: str = "newdata") -> tuple[Array, Rows]:
        """The matrix of the complete rows of `data`, and which rows those are."""
        if whole := self.of_whole_sample:
            raise DataError(
                f"The term {listing(whole)} depends on the sample as a whole, so it would mean "
                f"something else in {label}. Compute it as a column, or use center(), scale(), "
                "poly() or bs(), which remember the fitting data."
            )
        values, rows = self._read(as_frame(data, label, self.variables), label)
        if not rows.nobs:
            return np.empty((0, len(self.names))), rows
        x, _ = _build(self._coded, values, rows.nobs)
        return (x[:, self._kept] if self.dropped else x), rows

    def describe(self, frame: pd.DataFrame) -> tuple[Array, list[str]]:
        """The fitting rows' columns as a reader wants them: every level, and no intercept."""
        values, rows = self._read(frame, "data")
        coded = [[(f, flag and f.levels is None) for f, flag in term] for term in self._coded]
        x, names = _build(coded, values, rows.nobs)
        return x[:, 1:], names[1:]

    def made_from(self, variables: Sequence[str]) -> Array:
        """Mark the matrix's columns that read any of `variables`, or their gaps."""
        names = {*variables, *(indicator(name)[0] for name in variables)}
        reads = [any(n in names for f, _ in term for n, _ in f.needs) for term in self._coded]
        return np.r_[False, np.repeat(reads, self._widths())].astype(bool)[self._kept]

    def codings(self) -> list[tuple[Factor, Array, Array]]:
        """Each categorical main effect, its columns in the matrix, and each level's row in them."""
        found, starts = [], np.cumsum([1, *self._widths()])
        for ((factor, reduced), *others), start in zip(self._coded, starts, strict=False):
            if factor.levels is not None and not others:
                table = np.array(factor.columns(np.arange(len(factor.levels)), reduced), float).T
                kept = self._kept[start : start + table.shape[1]]
                places = self._kept[:start].sum() + np.arange(kept.sum())
                found.append((factor, places, table[:, kept]))
        return found

    def terms_of(self, columns: Collection[str]) -> list[str]:
        """As formula text, each term and each factor that reads nothing but these `columns`."""
        known = {f for f in self.factors if all(name in columns for name, _ in f.needs)}
        terms = [*((factor,) for factor in self.factors), *self._terms]
        return [
            ":".join(f"`{f.text}`" if f.expression is None else f.text for f in term)
            for term in terms
            if term and known.issuperset(term)
        ]

    def factor_terms(self) -> dict[str, Array]:
        """The matrix's columns for each term that has a categorical factor."""
        owners = np.r_[-1, np.repeat(np.arange(len(self._coded)), self._widths())][self._kept]
        return {
            ":".join(factor.text for factor, _ in term): np.flatnonzero(owners == j)
            for j, term in enumerate(self._coded)
            if any(factor.levels is not None for factor, _ in term)
        }

    def _widths(self) -> list[int]:
        return [math.prod(len(f.names(flag)) for f, flag in term) for term in self._coded]

    def conditions(self) -> dict[str, str]:
        """For each level's column in `describe`, the condition it stands for."""
        return {
            name: f"{factor.needs[0][0]} == {level!r}"
            for factor in self.factors
            if factor.levels is not None and len(factor.needs) == 1
            if factor.expression is None or factor.needs[0][1]
            if set(factor.levels) <= set(self._examples[factor.needs[0]].categories)
            for name, level in zip(factor.names(False), factor.levels, strict=True)
        }


def _learn(
    factor: Factor,
    filled: Mapping[Need, Column],
    given: Mapping[Need, Column],
    people: People,
    whole: bool,
) -> Array:
    """Fix a factor's encoding. Knots and centres come from observed numbers, not filled ones."""
    numbers = [n for n in factor.needs if filled[n] is not given[n] and not n[1]]
    numbers = [n for n in numbers if not isinstance(given[n], pd.Categorical)]
    if numbers and factor.expression is not None:
        seen = ~np.any([is_missing(given[need]) for need in numbers], axis=0)
        if seen.any():
            observed = {need: filled[need][seen] for need in factor.needs}
            factor.learn(observed, people.take(seen), whole=False)
            if factor.rowwise:
                return factor.apply(filled)
    return factor.learn(filled, people, whole=whole)


def _code(terms: Sequence[tuple[Factor, ...]]) -> list[_Coded]:
    """Code a factor against a reference when its term, without it, is in the model.

    formulaic's rule spans the same space, but with other columns: it turns ``g:h`` into
    ``h + g:h``. For a logical it is enough, as in R, that an earlier term contains the rest.
    """
    sets = [frozenset(term) for term in terms]
    present = {frozenset(), *sets}

    def reduced(factor: Factor, j: int) -> bool:
        rest = sets[j] - {factor}
        return rest in present or (factor.logical and any(rest <= other for other in sets[:j]))

    return [[(factor, reduced(factor, j)) for factor in term] for j, term in enumerate(terms)]


def _build(terms: list[_Coded], values: Mapping[Factor, Array], n: int) -> tuple[Array, list[str]]:
    from causalcombo.inputs.formulas.terms import fill

    names = {"Intercept": 1}
    for term in terms:
        for name in map(":".join, product(*(factor.names(flag) for factor, flag in term))):
            while name in names:
                name = f"`{name}`"
            names[name] = len(term)
    keys = {part: f"x{j}" for j, part in enumerate(dict.fromkeys(p for t in terms for p in t))}
    try:
        with np.errstate(all="ignore"):
            columns = {key: f.columns(values[f], flag) for (f, flag), key in keys.items()}
            x = fill([[keys[part] for part in term] for term in terms], columns, n)
    except MemoryError:
        raise DataError(
            f"A design of {rows_text(n)} and {len(names):,} columns needs "
            f"{8e-9 * n * len(names):.1f} GB, more memory than there is. Use fewer terms."
        ) from None
    for column, (name, order) in zip(x.T, names.items(), strict=True):
        if order > 1:
            check_finite(column, name)
    return x, list(names)
