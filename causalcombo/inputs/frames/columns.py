"""Reading one column, whatever its dtype, as float64 numbers or as clean labels."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inputs.arguments import rows_text, shorten
from causalcombo.inputs.cuts import beside, significant, tied

#: float64 numbers, a Categorical, or a pandas array of dates that only an expression can use.
Column: TypeAlias = Any

MAX_COLUMNS = 2_000
#: Given a Python type instead, pandas switches warnings off for a moment. Between threads, that
#: moment can last for good.
OBJECT, FLOAT = np.dtype(object), np.dtype(float)
TRUTH = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}

_LONG = 10_000  # rows
# What pandas.read_sas makes of every zero in a transport file.
_SAS_ZERO = 16.0**-65
_DATES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)
_MISSING_CODES = re.compile(r"(?i)\.[a-z]?|\.\.+|[-\u2013\u2014?]+|n\.?/?a\.?|nan|null|none|#.*")
_PLAIN_NUMBER = re.compile(r"(?i)[+-]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?")
_WHOLE_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,30})(?:\.0*)?")
_ZERO_PADDED = re.compile(r"0[0-9]+")
_CURRENCY = r"(?:[$\u20ac\u00a3\u00a5\u20b9]|USD|EUR|GBP|CHF)"
_DRESSED_NUMBER = re.compile(
    rf"[(+\-\u2212]?\s?{_CURRENCY}?\s?[+\-\u2212]?[.,]?\d[\d\s.,'\u2019]*(?:[eE][+-]?\d+)?"
    rf"(?:%|{_CURRENCY})?[)\-]?"
)


def _decoded(value: Any) -> Any:
    """Text from SAS comes as bytes. Two labels must stay two, whatever their encoding."""
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value


def clean_label(value: Any) -> Any:
    """One spelling for a label: unpadded text, or an int for 2, 2.0 and "2"; None if blank."""
    if isinstance(value := _decoded(value), str):
        text = unicodedata.normalize("NFC", value).replace("\xa0", " ").strip()
        return int(text.partition(".")[0]) if _WHOLE_NUMBER.fullmatch(text) else text or None
    if isinstance(value, bool | int | np.bool_ | np.integer):
        return int(value)
    if isinstance(value, Real | Decimal):
        number = float(value)
        exact = value if isinstance(value, Decimal) else number
        return None if number != number else int(exact) if number.is_integer() else number
    return value


def match_label(value: Any, known: Collection[Any]) -> Any:
    """`clean_label`, but text stays text if it is `known` as such, like "17.0" beside "17.00"."""
    return (
        value.strip() if isinstance(value, str) and value.strip() in known else clean_label(value)
    )


def factorize(series: pd.Series) -> tuple[Array, Any]:
    """``pandas.factorize``, which also switches warnings off when it gets a Series of integers."""
    if not isinstance(series.dtype, np.dtype) or series.dtype.kind not in "iu":
        return pd.factorize(series)
    values = series.to_numpy()
    if len(values) < _LONG or not (values[1:] >= values[:-1]).all():
        # Without a hint, the hash table is made as long as the column.
        return pd.factorize(values, size_hint=1024)
    # Files come sorted by their ids, for which a hash table would outgrow the cache.
    starts = np.flatnonzero(np.r_[True, values[1:] > values[:-1]])
    return np.arange(len(starts)).repeat(np.diff(starts, append=len(values))), values[starts]


def distinct(series: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Codes (-1 where missing) and the distinct values that they point to."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        used = series.array.remove_unused_categories()
        return used.codes, used.categories.tolist()
    try:
        codes, values = factorize(series)
    except (TypeError, NotImplementedError):
        if any(type(value).__name__ == "StataMissingValue" for value in series):
            raise DataError(
                f"{name!r} holds Stata's codes for missing values. Read the file without "
                "convert_missing=True, so that they are NaN."
            ) from None
        raise DataError(f"{name!r} holds lists or other containers, not single values.") from None
    if values.dtype.kind == "f" and (values == _SAS_ZERO).any():
        merged, values = pd.factorize(np.where(values == _SAS_ZERO, 0.0, values))
        codes = np.r_[merged, -1][codes]
    return codes, values.tolist()


def as_categorical(codes: Array, labels: list[Any], levels: list[Any], ordered: bool) -> Column:
    """The column whose `codes` point to `labels`, with `levels` as its categories."""
    position = {level: j for j, level in enumerate(levels)}
    recode = np.array([*(position.get(label, -1) for label in labels), -1])
    categories = pd.Index(levels, dtype=OBJECT, tupleize_cols=False)
    return pd.Categorical.from_codes(recode[codes], categories=categories, ordered=ordered)


def sort_key(label: Any) -> tuple[bool, Any]:
    return (False, label) if isinstance(label, int | float) else (True, str(label))


def read_labels(series: pd.Series, name: str, known: Collection[Any] = ()) -> Column:
    """Read a column as categories: in their own order if they have one, or else sorted.

    Text that is among the `known` labels keeps its spelling.
    """
    if getattr(series.dtype, "ordered", False):
        # A comparison may name a level that no row has.
        return _as_labels(series, series.array.codes, series.dtype.categories.tolist(), known)
    return _as_labels(series, *distinct(series, name), known)


def read_together(parts: Sequence[pd.Series], name: str) -> list[Column]:
    """Read one column of several samples, keeping apart in all what one of them tells apart."""
    columns = [read_labels(part, name) for part in parts]
    spelt = [level for column in columns if len(parts) > 1 for level in column.categories]
    known = [v for v in spelt if isinstance(v, str) and _WHOLE_NUMBER.fullmatch(v)]
    return [read_labels(part, name, known) for part in parts] if known else columns


def _tidy(numbers: Array) -> Array:
    """Numbers as labels: a short decimal for each that is one but for rounding."""
    numbers = tied(numbers)
    return beside(numbers, significant(numbers, 4))


def _as_labels(
    series: pd.Series, codes: Array, values: list[Any], known: Collection[Any] = ()
) -> Column:
    if values and all(isinstance(value, float) for value in values):
        values = _tidy(np.array(values)).tolist()
    labels = [clean_label(value) for value in values]
    if known or len(set(labels)) < len(labels):
        # "17.0" is the label 17, unless the column also writes it another way.
        texts = {v.strip() for v in values if isinstance(v, str)}
        whole = {text: clean_label(text) for text in texts if _WHOLE_NUMBER.fullmatch(text)}
        ways = Counter(whole.values())
        apart = {*known, *(text for text, n in whole.items() if ways[n] > 1 and text != str(n))}
        labels = [match_label(value, apart) for value in values]
    levels = [level for level in dict.fromkeys(labels) if level is not None]
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    if not declared and len(levels) <= MAX_COLUMNS:
        levels.sort(key=sort_key)
    return as_categorical(codes, labels, levels, declared and series.dtype.ordered)


def check_level_count(series: pd.Series, name: str, term: str, *, as_labels: bool) -> None:
    """Refuse an identifier used as a factor from its first rows, before it is read in full."""
    if len(series) <= 10 * MAX_COLUMNS or (types.is_numeric_dtype(series) and not as_labels):
        return
    head = (read_labels if as_labels else read_values)(series.iloc[: 10 * MAX_COLUMNS], name)
    if isinstance(head, pd.Categorical) and len(head.categories) > MAX_COLUMNS:
        raise too_many_columns(term, f"over {len(head.categories):,}")


def too_many_columns(term: str, count: str) -> DataError:
    """The error for a design that is too wide."""
    return DataError(
        f"The formula needs more than the limit of {MAX_COLUMNS:,} design columns; the term "
        f"{shorten(term)} takes {count}. If it is an identifier, leave it out or pass it as "
        "cluster=; otherwise merge levels or use fewer interactions."
    )


def read_values(series: pd.Series, name: str) -> Column:
    """Read a column as numbers if it holds numbers, and otherwise as labels."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return read_labels(series, name)
    if types.is_complex_dtype(dtype):
        raise DataError(f"{name!r} holds complex numbers. Take their real part.")
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        numbers = series.to_numpy().astype(np.float64, copy=False)
        return np.where(zero, 0.0, numbers) if (zero := numbers == _SAS_ZERO).any() else numbers
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype):
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    if dtype.kind in "Mm":
        return series.array
    codes, values = distinct(series, name)
    # One look at each type, not at each value: the column may be a million identifiers.
    kinds = set(map(type, values))
    values = list(map(_decoded, values)) if bytes in kinds else values
    if any(issubclass(kind, _DATES) for kind in kinds):
        dates = [j for j, value in enumerate(values) if isinstance(value, _DATES)]
        if len(dates) == len(values):
            return series.array
        raise DataError(
            f"{name!r} mixes dates, such as {values[dates[0]]}, with other values "
            f"({rows_text(int(np.isin(codes, dates).sum()))} of dates). A spreadsheet may have "
            "converted those cells; correct them."
        )
    numbers = _as_numbers(values, codes, name)
    return _as_labels(series, codes, values) if numbers is None else np.r_[numbers, np.nan][codes]


def _as_numbers(values: list[Any], codes: Array, name: str) -> list[float] | None:
    """Distinct values as numbers; None if they are labels; an error if they are half of each."""
    numbers, odd, dressed = [], [], 0
    words = 0
    for j, value in enumerate(values):
        text = value.strip() if isinstance(value, str) else None
        if isinstance(value, Real | Decimal | np.bool_):
            numbers.append(float(value))
        elif text is None:
            return None
        elif not text:
            numbers.append(np.nan)
        elif _PLAIN_NUMBER.fullmatch(text):
            numbers.append(float(text))
        elif text.casefold() in TRUTH:
            numbers.append(TRUTH[text.casefold()])
            words += 1
        else:
            odd.append(j)
            dressed += bool(_DRESSED_NUMBER.fullmatch(text) and not _ZERO_PADDED.fullmatch(text))
            if len(odd) - dressed > max(MAX_COLUMNS, j / 2):
                return None
    if not odd:
        return numbers
    unexplained = sum(not _MISSING_CODES.fullmatch(values[j].strip()) for j in odd) - dressed
    if sum(number == number for number in numbers) - words + dressed <= unexplained:
        return None
    raise _numbers_as_text(name, values[odd[0]], int(np.isin(codes, odd).sum()))


def _numbers_as_text(name: str, example: str, count: int) -> DataError:
    text = example.strip()
    if _MISSING_CODES.fullmatch(text):
        remedy = f"If it means missing, read the file with na_values=[{text!r}]."
    elif "," in text:
        remedy = "Read the file with decimal=',' or thousands=',', whichever the comma is."
    else:
        remedy = "Clean the column and convert it with pandas.to_numeric."
    return DataError(
        f"{name!r} looks like numbers stored as text, with values such as {shorten(example)!r} in "
        f"{rows_text(count)}. {remedy} If the values are labels, write C({name})."
    )


def is_logical(series: pd.Series) -> bool:
    """Whether a column that reads as numbers holds truth values or their words."""
    if types.is_numeric_dtype(series) or types.is_bool_dtype(series):
        return types.is_bool_dtype(series)
    return all(str(v).strip().casefold() in (*TRUTH, "") for v in distinct(series, "")[1])


def is_missing(column: Column) -> Array:
    """Mark the missing values of a column that has been read."""
    return np.asarray(pd.isna(column))


def used_levels(column: Column) -> Column:
    """Without the categories that no row has. pandas sorts all the rows to find those."""
    present = np.bincount(column.codes + np.intp(1), minlength=len(column.categories) + 1)[1:]
    return column if present.all() else column.remove_unused_categories()


def join(columns: Sequence[Column], name: str) -> Column:
    """Stack the same column of several samples, with the union of their categories."""
    if all(isinstance(column, np.ndarray) for column in columns):
        return columns[0] if len(columns) == 1 else np.concatenate(columns)
    if not any(isinstance(column, pd.Categorical) for column in columns):
        return pd.concat([pd.Series(column) for column in columns]).array
    parts = [
        column if getattr(column, "ordered", False) else used_levels(column) for column in columns
    ]
    if len(parts) == 1:
        return parts[0]
    sets = [part.categories.tolist() for part in parts]
    if len({isinstance(s[0], str) for s in sets if len({isinstance(v, str) for v in s}) == 1}) > 1:
        examples = " and ".join(dict.fromkeys(repr(levels[0]) for levels in sets if levels))
        raise DataError(
            f"{name!r} holds text in one sample and numbers in another ({examples}). Code it the "
            "same way in all of them."
        )
    levels = list(
        dict.fromkeys(level for labels in sorted(sets, key=len)[::-1] for level in labels)
    )
    if all(labels == sorted(labels, key=sort_key) for labels in sets):
        levels.sort(key=sort_key)
    ordered = all(part.ordered for part in parts)
    codes = [
        as_categorical(part.codes, labels, levels, ordered).codes
        for part, labels in zip(parts, sets, strict=True)
    ]
    return as_categorical(np.concatenate(codes), levels, levels, ordered)


def require_numbers(column: Column, name: str, role: str) -> Array:
    """A column that has been read, as the numbers that an outcome or a weight must be."""
    if isinstance(column, pd.Categorical):
        column = column.remove_unused_categories()
        labels = column.categories.tolist()
        numbers = _as_numbers(labels, column.codes, name)
        if numbers is not None:
            return np.r_[numbers, np.nan][column.codes]
        example = shorten(repr(labels[0]))
        test = f"{name if name.isidentifier() else f'`{name}`'} == {example}"
        other = {"outcome": f", or for the share with one label write I({test})"}
        other |= dict.fromkeys(["event", "competing"], f", or name its label, as in {test}")
        raise DataError(
            f"The {role} {name!r} must be numeric, but holds labels such as {example}. Convert it "
            f"to numbers{other.get(role, '') * ('(' not in name)}."
        )
    if not isinstance(column, np.ndarray):
        raise DataError(
            f"The {role} {name!r} holds dates or durations. Convert it to a number, such as days."
        )
    return np.asarray(column, dtype=np.float64)


def check_finite(values: Array, name: str) -> None:
    """Refuse NaN, infinity, and magnitudes whose powers would leave double precision."""
    if not values.size:
        return
    largest = max(values.max(), -values.min())
    if not np.isfinite(largest):
        count = int((~np.isfinite(values)).reshape(len(values), -1).any(axis=1).sum())
        kind = "infinite" if np.isinf(values).any() else "not a number"
        raise DataError(
            f"{shorten(name)!r} is {kind} in {rows_text(count)}. Drop those rows or change the "
            "term; log1p(x), for one, is finite at zero."
        )
    if largest > 1e60 or 0 < largest < 1e-60:
        raise DataError(
            f"{shorten(name)!r} reaches {largest:.1e}, too extreme a size to compute with. Rescale "
            "it, or replace the value with NaN if it is a code for missing."
        )
