"""Numbers, labels, frames and table cells as strict JSON, and back."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import Caution
from causalcombo.inference import Test
from causalcombo.report.formats import Bracketed, Measured


def numbers(values: Any) -> Any:
    """A number or an array of them. JSON has no infinity or NaN, so those are text."""
    found = np.asarray(values, dtype=float)
    plain, odd = found.astype(object), ~np.isfinite(found)
    plain[odd] = [str(value) for value in found[odd].tolist()]
    return plain.tolist()


def read_numbers(values: Any, *shape: int) -> Array:
    """The inverse of `numbers`. An array of another `shape` raises ValueError."""
    return np.array(values, dtype=float).reshape(shape)


def note(text: str) -> dict[str, Any]:
    return {"text": str(text), "caution": isinstance(text, Caution)}


def read_note(record: Mapping[str, Any]) -> str:
    return (Caution if record["caution"] else str)(record["text"])


class Shown(float):
    """A number with a text of its own."""

    text = ""

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Worded(Test):
    """A test with a text of its own, as its statistic is no chi-square."""

    text: str

    def __str__(self) -> str:
        return self.text


def value(given: Any) -> Any:
    """Any label, cell or answer. A kind that the format lacks is kept as its text."""
    if given is None or given is pd.NA or given is pd.NaT:
        return None
    if isinstance(given, bool | np.bool_):
        return bool(given)
    if isinstance(given, Integral):
        return int(given)
    if isinstance(given, Real):
        number = float(given)
        plain = math.isfinite(number) and str(given) == str(number)
        return number if plain else {"type": "number", "value": numbers(number), "text": str(given)}
    if isinstance(given, list):
        return list(map(value, given))
    return _tagged(given) or str(given)


def _tagged(given: Any) -> dict[str, Any] | None:
    match given:
        case tuple():
            return {"type": "tuple", "values": value(list(given))}
        case dict():
            return {"type": "mapping", "pairs": [value(list(pair)) for pair in given.items()]}
        case dt.date():
            kind = "time" if isinstance(given, dt.datetime) else "date"
            return {"type": kind, "value": given.isoformat()}
        case pd.Interval():
            ends = value([given.left, given.right])
            return {"type": "interval", "ends": ends, "closed": given.closed}
        case Measured(value=estimate, se=se, places=places):
            return {"type": "measured", "value": value(estimate), "se": value(se), "places": places}
        case Bracketed(ends=ends, limits=limits):
            return {"type": "bounds", "ends": numbers(ends), "limits": numbers(limits)}
        case pd.Series():
            held = {"name": value(given.name), "values": value(given.tolist())}
            return {"type": "series", "index": _index(given.index), **held}
        case pd.DataFrame():
            axes = {"index": _index(given.index), "columns": _index(given.columns)}
            held = {"values": [value(column.tolist()) for _, column in given.items()]}
            return {"type": "frame", **axes, **held}
        case object(statistic=statistic, pvalue=pvalue, df=df):
            held = {"statistic": numbers(statistic), "df": value(df), "pvalue": numbers(pvalue)}
            return {"type": "test", **held, "text": str(given)}
    return None


def _index(index: pd.Index) -> dict[str, Any]:
    return {"names": value(list(index.names)), "labels": value(index.tolist())}


def _read_index(record: Mapping[str, Any]) -> pd.Index:
    names, labels = read_value(record["names"]), read_value(record["labels"])
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index(labels, name=names[0], tupleize_cols=False)


def _read_number(record: Mapping[str, Any]) -> float:
    number = Shown(record["value"])
    number.text = str(record["text"])
    return number if math.isfinite(number) else float(number)


def _read_test(record: Mapping[str, Any]) -> Test:
    held = float(record["statistic"]), read_value(record["df"]), float(record["pvalue"])
    plain = Test(*held)
    return (
        plain
        if record.get("text", str(plain)) == str(plain)
        else Worded(*held, str(record["text"]))
    )


def _read_frame(record: Mapping[str, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(
        dict(enumerate(read_value(record["values"]))), _read_index(record["index"])
    )
    return frame.set_axis(_read_index(record["columns"]), axis=1)


_READERS: Mapping[str, Callable[[Mapping[str, Any]], Any]] = {
    "number": _read_number,
    "tuple": lambda r: tuple(read_value(r["values"])),
    "mapping": lambda r: dict(read_value(r["pairs"])),
    "time": lambda r: pd.Timestamp(r["value"]),
    "date": lambda r: dt.date.fromisoformat(r["value"]),
    "interval": lambda r: pd.Interval(*read_value(r["ends"]), r["closed"]),
    "measured": lambda r: Measured(read_value(r["value"]), read_value(r["se"]), places=r["places"]),
    "bounds": lambda r: Bracketed(tuple(map(float, r["ends"])), tuple(map(float, r["limits"]))),
    "series": lambda r: pd.Series(
        read_value(r["values"]), _read_index(r["index"]), name=read_value(r["name"])
    ),
    "frame": _read_frame,
    "test": _read_test,
}


def read_value(record: Any) -> Any:
    """The inverse of `value`."""
    if isinstance(record, list):
        return list(map(read_value, record))
    return _READERS[record["type"]](record) if isinstance(record, dict) else record
