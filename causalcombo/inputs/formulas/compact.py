"""Instruments and absorbed factors, whose levels stay codes and never become dummies."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH, People
from causalcombo.inputs.formulas.encoder import Encoder
from causalcombo.inputs.formulas.expressions import Need
from causalcombo.inputs.formulas.factors import Factor
from causalcombo.inputs.formulas.gaps import Gaps, indicator
from causalcombo.inputs.formulas.parsing import tokenize
from causalcombo.inputs.frames.columns import Column, check_finite

#: The roles of the formulas that are read in this way.
INSTRUMENTS, ABSORBED = COMPACT = ("instruments", "absorbed")


class Term(NamedTuple):
    """A column for each of the `names`: the `values` where the `codes` have that place, else 0.

    A term without a factor has no codes, and one without numbers has no values.
    """

    names: Sequence[str]
    codes: Array | None
    values: Array | None


def as_factors(terms: str) -> str:
    """What follows a ``|`` as a formula: numbers are labels there, and ``a^b`` is ``a:b``."""
    spelt = {"n": "C({})", "c": "C({})", "^": ":"}
    return " ".join(
        t.source if t.source.startswith("C(") else spelt.get(t.kind, "{}").format(t.source)
        for t in tokenize(terms)
    )


class Compact(Encoder):
    """Its matrix has a column of codes and one of values for each term; `terms` reads it.

    Every level is kept, so the terms may be redundant. A truth value is a number.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        for factor in self.factors:
            factor.dense = False

    def learn(
        self,
        columns: Mapping[Need, Column],
        n: int,
        logical: Sequence[Need] = (),
        *,
        people: People = ONE_EACH,
        whole: bool = True,
        **unused: Any,
    ) -> Array:
        gaps = Gaps.of(given := {need: columns[need] for need in self.needs}, people)
        filled = gaps.fill(given)
        self.filled = {name: people.count(filled[indicator(name)] > 0) for name, _ in gaps.fills}
        values = {factor: factor.learn(filled, people, whole=whole) for factor in self.factors}
        self.names, found = ["Intercept"], [np.ones(n)]
        self._layout: list[tuple[Sequence[str], list[int | None]]] = []
        for term in (each for factors in self._terms for each in _multiplied(factors, values)):
            places: list[int | None] = []
            for column in term[1:]:
                places.append(None if column is None else len(found))
                found += [] if column is None else [column]
            self.names += [term.names[0]] * (len(found) - len(self.names))
            self._layout.append((term.names, places))
        return np.array(found).T

    def terms(self, x: Array) -> list[Term]:
        """The terms on any rows of the matrix, without the levels that those lack."""
        found = []
        for names, places in self._layout:
            codes, values = (None if j is None else x[:, j] for j in places)
            if codes is not None:
                present = np.bincount(codes := codes.astype(np.intp), minlength=len(names)) > 0
                codes, names = (present.cumsum() - 1)[codes], np.array(names)[present].tolist()
            found.append(Term(names, codes, values))
        return found


def _multiplied(factors: Sequence[Factor], values: Mapping[Factor, Array]) -> Iterator[Term]:
    """The cells that occur of the categorical factors, with each product of the others."""
    codes, cells = None, [dict[Factor, str]()]
    for factor in (factor for factor in factors if factor.levels is not None):
        names = factor.names(False)
        if codes is None:
            codes, seen = values[factor], np.arange(len(names))
        else:
            codes, seen = pd.factorize(codes * len(names) + values[factor], sort=True)
        cells = [cells[k // len(names)] | {factor: names[k % len(names)]} for k in seen.tolist()]
    numeric = [factor for factor in factors if factor.levels is None]
    for chosen in product(*(zip(f.names(True), values[f].T, strict=True) for f in numeric)):
        own = {factor: name for factor, (name, _) in zip(numeric, chosen, strict=True)}
        names = [":".join((cell | own)[factor] for factor in factors) for cell in cells]
        with np.errstate(over="ignore"):
            column = np.prod([column for _, column in chosen], axis=0) if chosen else None
        if column is not None:
            check_finite(column, ":".join(factor.text for factor in factors))
        yield Term(names, codes, column)
