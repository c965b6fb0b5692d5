"""Knowing the JTPA file by its values, after an editor, a spreadsheet or git has saved it again."""

from __future__ import annotations

import hashlib
import io

import numpy as np
import pandas as pd

from causalcombo.inputs.arguments import shorten

COLUMNS = [
    *("recid", "assignmt", "site", "training", "afdc", "sex", "class_tr", "ojt_jsa", "oth_serv"),
    *("age", "earnings", "prevearn", "married", "pbhous", "hsorged", "black", "hispanic"),
    *("age2225", "age2629", "age3035", "age3644", "age4554", "f2sms", "wkless13"),
]
_NUMBERS = [name for name in COLUMNS if name != "site"]
_ROWS = 11_204
_VALUES_SHA256 = "10fbe40d9440458ae666ee7df2ea0f851a1fc4c5b243bab227bbefded2808f93"


def read_copy(content: bytes) -> pd.DataFrame:
    """The frame that the original file gives, or a ValueError that says what differs."""
    try:
        frame = pd.read_csv(io.BytesIO(content)).dropna(how="all")
    except ValueError as error:
        raise ValueError(f"it is not comma-separated UTF-8 text ({str(error).strip()})") from None
    if absent := [name for name in COLUMNS if name not in frame.columns]:
        raise ValueError(
            f"it lacks the column {absent[0]!r}. Its first line must name the columns, with commas "
            f"between them, and starts with {shorten(frame.columns[0], 40)!r}"
        )
    if len(frame := frame[COLUMNS]) != _ROWS:
        raise ValueError(f"it has {len(frame):,} rows, not {_ROWS:,}")
    for name in _NUMBERS:
        values = pd.to_numeric(frame[name], errors="coerce")
        frame[name] = values.astype(np.int64) if (values % 1 == 0).all() else values
    frame = frame.sort_values("recid", ignore_index=True)
    if checksum(frame) != _VALUES_SHA256:
        raise ValueError("some of its values have been changed or rounded")
    return frame


def checksum(frame: pd.DataFrame) -> str:
    """The SHA-256 of the values in single precision, which is all that Stata keeps."""
    numbers = frame[_NUMBERS].to_numpy(dtype="<f4").tobytes()
    return hashlib.sha256(numbers + " ".join(map(str, frame["site"])).encode()).hexdigest()
