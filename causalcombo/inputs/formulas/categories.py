"""The formula functions that make factors, with R's arguments."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import listing, shorten
from causalcombo.inputs.cuts import as_typed, onto
from causalcombo.inputs.frames.columns import (
    MAX_COLUMNS,
    OBJECT,
    Column,
    as_categorical,
    match_label,
    read_labels,
    too_many_columns,
)


@dataclass(frozen=True)
class Categories:
    """What ``C(...)`` returns: labels, and formulaic's contrasts to code them with.

    `ref` is the argument of ``relevel``, where R reads a number as a position and not a label.
    The levels are `listed` if the term itself gives their order.
    """

    labels: Column
    contrasts: Any = None
    ref: Any = None
    listed: bool = False

    def reference(self, term: str) -> Any:
        """The level that the contrasts compare the others with, if there is one."""
        levels = self.labels.remove_unused_categories().categories.tolist()
        coding = self.coding(levels, term) if 1 < len(levels) <= MAX_COLUMNS else None
        level = (
            next((levels[j] for j in np.flatnonzero(~coding[0].any(axis=1))), None)
            if coding
            else None
        )
        if coding and self.ref in range(1, len(levels) + 1) and levels[int(self.ref) - 1] != level:
            other = levels[int(self.ref) - 1]
            raise DataError(
                f"In {shorten(term)!r}, R would read {self.ref} as a position, and so as the level "
                f"{other}. Put the level in quotes: ref='{level}' or ref='{other}'."
            )
        return level

    def coding(self, levels: list[Any], term: str) -> tuple[Array, list[str]] | None:
        """The contrast matrix, with a row for each level, and the names of its columns."""
        from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

        if self.contrasts is None:
            return None
        try:
            contrasts = self.contrasts() if isinstance(self.contrasts, type) else self.contrasts
            if not isinstance(contrasts, Contrasts):
                contrasts = CustomContrasts(contrasts)
            elif type(contrasts) is TreatmentContrasts:
                contrasts = TreatmentContrasts(base := match_label(contrasts.base, levels))
                if np.isscalar(base) and base not in levels and contrasts != TreatmentContrasts():
                    raise ValueError(f"name one of {listing(map(repr, levels))} as the reference")
            matrix = contrasts.get_coding_matrix(levels, reduced_rank=True)
            pattern = contrasts.get_factor_format(levels, reduced_rank=True)
            names = [pattern.format(name="", field=field) for field in matrix.columns]
            return matrix.to_numpy(dtype=float), names
        except Exception as error:
            raise DataError(
                f"The contrasts of {shorten(term)!r} do not fit its levels: {error}"
            ) from error


def uncoded(value: Any) -> Any:
    """A term's values, without any contrasts that they were given."""
    return value.labels if isinstance(value, Categories) else value


def contrast(x: Any, contrasts: Any = None, *, levels: Any = None) -> Categories:
    """``C``. It keeps a reference level that `x` already has, unless `levels` sets an order."""
    made = x if isinstance(x, Categories) else Categories(read_labels(pd.Series(x), ""))
    if levels is None:
        return made if contrasts is None else Categories(made.labels, contrasts)
    found = made.labels.remove_unused_categories().categories
    levels = pd.Index([match_label(level, found) for level in levels], dtype=OBJECT)
    if left_out := [level for level in found if level not in levels]:
        raise ValueError(f"its levels leave out {left_out[0]!r}")
    return Categories(made.labels.set_categories(levels), contrasts, listed=True)


def treatment(reference: Any = None) -> Any:
    from formulaic.transforms.contrasts import TreatmentContrasts

    return TreatmentContrasts() if reference is None else TreatmentContrasts(reference)


def relevel(x: Any, ref: Any) -> Categories:
    return Categories(contrast(x).labels, treatment(ref), ref)


def factor(
    x: Any, levels: Any = None, labels: Any = None, *, ordered: bool = False, _state: dict[str, Any]
) -> Categories:
    listed = levels is not None or labels is not None or getattr(x, "listed", False)
    if levels is None and (ordered or labels is not None):
        found = contrast(x).labels.remove_unused_categories().categories
        levels = _state.setdefault("levels", found.tolist())
    made = contrast(x, levels=levels)
    column = made.labels.as_ordered() if ordered else made.labels
    if labels is not None:
        column = _labelled(column.codes, labels, len(column.categories), column.ordered)
    return Categories(column, made.contrasts, made.ref, listed)


def _labelled(codes: Array, labels: Any, count: int, ordered: bool) -> Column:
    labels = [match_label(label, ()) for label in np.ravel(np.array(labels, dtype=object))]
    if len(labels) != count:
        raise ValueError(f"it has {count} levels, but labels= lists {len(labels)}")
    return as_categorical(codes, labels, list(dict.fromkeys(labels)), ordered)


def interaction(*factors: Any, drop: bool = True, sep: str = ".") -> Categories:
    """One level for each combination that occurs, whatever `drop` says: the others are empty."""
    parts = [contrast(x).labels for x in reversed(factors)]
    cells, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    labels = [
        sep.join([str(part.categories[j]) for part, j in zip(parts, cell, strict=True)][::-1])
        if min(cell) >= 0
        else None
        for cell in cells.T
    ]
    levels = [label for label in labels if label is not None]
    if len(set(levels)) < len(levels):
        raise ValueError("two combinations get the same label; choose another sep=")
    return Categories(as_categorical(codes.ravel(), labels, levels, False))


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    *,
    _state: dict[str, Any],
) -> Any:
    if np.size(breaks) == 1:
        if (count := int(np.ravel(breaks)[0])) > MAX_COLUMNS:
            raise too_many_columns("cut(...)", f"{count:,}")
        breaks = np.linspace(np.min(x), np.max(x), max(count, 0) + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(breaks) / 1000
    edges = _state.setdefault("breaks", np.sort(as_typed(np.asarray(breaks, dtype=float))))
    if len(edges) < 2 or not np.all(np.diff(edges) > 0):
        raise ValueError("its breaks must be distinct; wrap tied quantiles in unique()")
    x = onto(np.asarray(x, dtype=float), edges)
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1)
    if labels is None:
        spellings = (
            [f"{edge:.{d}g}".replace("inf", "Inf") for edge in edges] for d in range(dig_lab, 18)
        )
        texts = next(texts for texts in spellings if len(set(texts)) == len(texts))
        labels = [(f"({a},{b}]" if right else f"[{a},{b})") for a, b in pairwise(texts)]
        if include_lowest:
            end = 0 if right else -1
            labels[end] = f"[{labels[end][1:-1]}]"
    return Categories(_labelled(codes, labels, len(edges) - 1, ordered_result), listed=True)
