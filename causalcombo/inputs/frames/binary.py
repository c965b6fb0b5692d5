"""Two-valued columns as 0 and 1, by rules that never guess which label is which."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import listing, rows_text, shorten
from causalcombo.inputs.frames.columns import TRUTH, clean_label, distinct, sort_key
from causalcombo.inputs.frames.spellings import check_spellings, folded

#: A third value on less than this share of the rows may be a code for missing.
_RARE = 0.05
_CONTROL = re.compile(r"(controls?|placebo|untreated)([ _](group|arm))?")
_NEGATION = r"(un|non?|not|never|without)[-_ ]?"


class SeveralLevels(DataError):
    """A column that should have two values has more, and none looks like a code for missing."""


class NotBinary(SeveralLevels):
    """A column that should have two values has so many that it is probably the wrong column."""


def meaning_of(value: Any) -> Any:
    """What identifies a label: 0 or 1 where it says so itself, else its case-free spelling."""
    label = clean_label(value)
    if isinstance(label, str):
        return int(TRUTH[label.casefold()]) if label.casefold() in TRUTH else label.casefold()
    return label


def _declared_order(column: pd.Series) -> list[Any]:
    """The categories, unless they may just have been sorted, as most readers of files do."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    levels = column.dtype.categories.tolist()
    if column.dtype.ordered or column.attrs.get("listed"):
        return list(levels)
    texts = list(map(str, levels))
    alphabets = (str, str.casefold, folded)
    in_order = any(texts == sorted(texts, key=key) for key in alphabets)
    return [] if in_order or levels == sorted(levels, key=sort_key) else list(levels)


class BinaryColumn:
    """One role's column in every sample that has it, with the labels that occur."""

    def __init__(self, parts: Sequence[pd.Series], name: str, people: Sequence[People]) -> None:
        self.name, self._of_cells = name, not all(own.one_each for own in people)
        self._parts = [distinct(part, name) for part in parts]
        self.labels: dict[Any, Any] = {}
        self.sizes: Counter[Any] = Counter()
        self._reference = next(
            (p.attrs["reference"] for p in parts if "reference" in p.attrs), None
        )
        orders = set()
        for part, (codes, values), own in zip(parts, self._parts, people, strict=True):
            for value, count in zip(values, own.by(codes), strict=True):
                self.labels.setdefault(meaning_of(value), clean_label(value))
                self.sizes[meaning_of(value)] += int(count)
            orders.add(tuple(map(meaning_of, _declared_order(part))))
        pairs = {tuple(dict.fromkeys(m for m in order if m in self.labels)) for order in orders}
        pairs = {pair for pair in pairs if len(pair) == 2}
        self._order = pairs.pop() if len(pairs) == 1 else None
        self._listed = any(part.attrs.get("listed") for part in parts)

    def code(self, treated: Any, constant_ok: bool) -> tuple[list[Array], tuple[Any, Any]]:
        """Each sample's values as 0/1, and the labels that stand for 0 and for 1."""
        check_spellings(list(self.labels.values()), self.name)
        plain = set(self.labels) <= {0, 1}
        if len(self.labels) != 2 and not (constant_ok and plain):
            raise self.wrong_count()
        if treated is not None:
            one = meaning_of(treated)
            if one not in self.labels:
                raise DataError(
                    f"treated={treated!r} is not a value of {self.name!r}: it has {self._values()}."
                )
            if one == meaning_of(self._reference):
                raise DataError(
                    f"treated={treated!r} is the reference level of {self.name!r}, which stands "
                    "for 0. Give only one of the two."
                )
        elif self._reference is not None:
            (one,) = set(self.labels) - {meaning_of(self._reference)}
        elif plain:
            one = 1
        else:
            one = self._implied()
        coded = [
            np.array([meaning_of(value) == one for value in values], dtype=float)[codes]
            for codes, values in self._parts
        ]
        # A constant column is of 0 or of 1, and the other is implied.
        zero = next((meaning for meaning in self.labels if meaning != one), int(not one))
        return coded, (self.labels.get(zero, zero), self.labels.get(one, one))

    def _implied(self) -> Any:
        """The label that stands for 1, if the order or the words say so and do not disagree."""
        controls = [m for m in self.labels if m == 0 or _CONTROL.fullmatch(str(m))]
        doubt = "and nothing says which stands for 1"
        if self._order is not None:
            first, second = self._order
            denies = re.fullmatch(_NEGATION + re.escape(str(first)), str(second))
            if self._listed or not (denies or controls == [second]):
                return second
            doubt = f"and by their order {self.labels[second]!r} would stand for 1"
        elif len(controls) == 1 and controls != [0]:
            return next(meaning for meaning in self.labels if meaning not in controls)
        options = " or ".join(sorted(f"treated={label!r}" for label in self.labels.values()))
        raise DataError(
            f"{self.name!r} has the values {self._values()}, {doubt}. Pass {options}, or recode it "
            "to 0 and 1."
        )

    def _values(self) -> str:
        return " and ".join(sorted(shorten(repr(label)) for label in self.labels.values()))

    def wrong_count(self) -> DataError:
        found = listing(
            f"{self.labels[meaning]!r}: {rows_text(count)}"
            for meaning, count in sorted(self.sizes.items(), key=lambda item: str(item[0]))
        )
        kind: type[DataError] = DataError
        if len(self.labels) == 1:
            remedy = "Both groups are needed; check the filter and the rows dropped as missing."
        elif len(self.labels) == 3:
            others = [meaning for meaning in self.sizes if meaning not in (0, 1)]
            odd = self.labels[min(others, key=lambda meaning: self.sizes[meaning])]
            remedy = "To compare two of them, keep only their rows and name one as treated=."
            if self.sizes[meaning_of(odd)] < _RARE * self.sizes.total():
                remedy = f"If {odd!r} means missing, replace it with NaN. {remedy}"
            else:
                kind = SeveralLevels
        else:
            kind = NotBinary
            remedy = "Recode it to 0 and 1, or keep the rows of the two values to compare."
            if self._of_cells:
                remedy = "If it is each cell's share, give those with 1 and with 0 a cell each."
        return kind(
            f"{self.name!r} must have two values but has {len(self.labels):,} ({found}). {remedy}"
        )


def share_out(treated: Any, columns: Mapping[str, BinaryColumn]) -> dict[str, Any]:
    """Give each role its label from `treated`: one label, or a dict by column name or role."""
    if isinstance(treated, Mapping):
        known = {*columns, *(column.name for column in columns.values())}
        for key, label in treated.items():
            if key not in known or not pd.api.types.is_scalar(label):
                raise DataError(
                    f"treated= takes one label for any of {listing(map(repr, sorted(known)))}, "
                    f"not {key!r}: {label!r}."
                )
        return {role: treated.get(c.name, treated.get(role)) for role, c in columns.items()}
    if treated is None:
        return dict.fromkeys(columns)
    if not pd.api.types.is_scalar(treated):
        raise DataError(
            "treated= takes the label that stands for 1, or a dict of labels by column, not "
            f"{type(treated).__name__}."
        )
    if not columns:
        raise DataError(f"treated={treated!r} is given, but this call has no two-valued column.")
    holders = [role for role, column in columns.items() if meaning_of(treated) in column.labels]
    return {role: treated if role in holders or not holders else None for role in columns}
