"""Labels and ids that have two readings, each refused with what settles it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError
from causalcombo.inputs.arguments import listing
from causalcombo.inputs.frames.columns import Column, distinct

# "None" and "Na" are left out, as they are real answers more often than not.
_FOR_MISSING = re.compile(
    r"\.[a-z]?|\.\.+|[-\u2013\u2014]+|\?+|NA|na|nan|NaN|<NA>|NULL|null|(?i:n/a|n\.a\.?|#n/a)"
    r"|#(NULL|DIV/0|VALUE|REF|NUM)!"
)
# What copying leaves around a label: colour codes, tags, emphasis and invisible characters.
_UNSEEN = re.compile(
    r"\x1b\[[0-9;]*m|</?(b|i|u|p|br|em|strong|span|div) ?/?>|^\*\*(?=\w)|(?<=\w)\*\*$"
    r"|[\x00-\x08\xad\u200b-\u200f\ufeff]|&nbsp;"
)
_MOST_CODES = 12


def folded(label: str) -> str:
    """A label without its case, spacing, character width, markup and final full stop."""
    plain = _UNSEEN.sub("", unicodedata.normalize("NFKC", label))
    return " ".join(plain.casefold().split()).rstrip(".")


def _check_gap_codes(labels: Iterable[Any], name: str) -> None:
    """Refuse a label that is a usual way of writing that there is none."""
    texts = [label for label in labels if isinstance(label, str)]
    for label in filter(_FOR_MISSING.fullmatch, texts):
        # A minus beside a plus is the result of a test.
        if label != "-" or "+" not in texts:
            raise DataError(
                f"{name!r} has the label {label!r}. If it means missing, replace it with NaN, or "
                f"read the file with na_values=[{label!r}]. If it is a group, give it another name."
            )


def check_spellings(labels: Sequence[Any], name: str) -> None:
    """Refuse a code for missing among the distinct `labels`, and a group that is spelled twice."""
    _check_gap_codes(labels, name)
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str) and (first := seen.setdefault(folded(label), label)) != label:
            raise DataError(
                f"{name!r} has labels that differ only in case, spacing or punctuation, such as "
                f"{first!r} and {label!r}. If they are one, unify them, as with .str.lower(). If "
                "they are two, rename one, or number them with pandas.factorize."
            )


def check_labels(column: Column, name: str) -> None:
    """The same for a column that has been read, whatever its kind."""
    if isinstance(column, pd.Categorical):
        check_spellings(column.remove_unused_categories().categories.tolist(), name)


def check_exact(ids: pd.Series, name: str) -> None:
    """Refuse ids that are floats too long to hold every whole number."""
    if ids.dtype.kind != "f":
        return
    values = ids.to_numpy(dtype=float, na_value=np.nan)
    values = np.abs(values[np.isfinite(values)])
    single = ids.dtype.itemsize == 4
    if not single and len(long := np.unique(values[values >= 2**24])) > _MOST_CODES:
        # Widened on reading, they still lie on the coarse steps of single precision.
        with np.errstate(over="ignore"):
            single = np.array_equal(long, long.astype(np.float32)) and bool((long % 10).any())
            single &= np.diff(long).min() == np.spacing(np.float32(long[np.diff(long).argmin()]))
    if values.max(initial=0) >= 2 ** (24 if single else 53):
        raise DataError(
            f"The ids in {name!r} are floats too long to be exact, so different ones may have "
            "merged. Read the column as text or as Int64. If you know that none has, convert it "
            "to Int64 or text."
        )


def check_kind(given: Sequence[pd.Series], column: Column, name: str) -> None:
    """Refuse a covariate that stands by itself, and could be either a number or a factor."""
    if isinstance(column, pd.Categorical):
        levels = column.remove_unused_categories().categories.tolist()
        words = [level for level in levels if not isinstance(level, int | float)]
        if 0 < len(words) < len(levels) / 2:
            raise DataError(
                f"{name!r} has {len(levels):,} levels, all numbers except "
                f"{listing(map(repr, words))}. If it is a number with value labels or codes for "
                "missing, read the file without them (convert_categoricals=False); if it is a "
                f"factor, write C({name})."
            )
    elif isinstance(column, np.ndarray):
        values = np.unique(column[~np.isnan(column)])
        few = 2 < len(values) <= _MOST_CODES and not (values % 1).any()
        spelled = (value for series in given for value in distinct(series, name)[1])
        if few and any(isinstance(value, str | bytes) and value.strip() for value in spelled):
            raise DataError(
                f"{name!r} holds {len(values)} whole numbers as text. If they are codes for "
                f"groups, write C({name}); if they are amounts, as.numeric({name})."
            )
