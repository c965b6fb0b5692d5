"""Knowing the JTPA file by its values, after an editor, a spreadsheet or git has saved it again."""

from __future__ import annotations

import hashlib
import io
import json
import re

import numpy as np
import pandas as pd

COLUMNS = [
    *("recid", "assignmt", "site", "training", "afdc", "sex", "class_tr", "ojt_jsa", "oth_serv"),
    *("age", "earnings", "prevearn", "married", "pbhous", "hsorged", "black", "hispanic"),
    *("age2225", "age2629", "age3035", "age3644", "age4554", "f2sms", "wkless13"),
]
_NUMBERS = [name for name in COLUMNS if name != "site"]
_ROWS = 11_204
_VALUES_SHA256 = "10fbe40d9440458ae666ee7df2ea0f851a1fc4c5b243bab227bbefded2808f93"


def read_copy(content: bytes) -> pd.DataFrame:
    """The frame that the original file gives, or a ValueError that says what differs.

    The reading can be lenient, since any misreading changes the checksum of the values.
    """
    text = content.decode(json.detect_encoding(content), errors="replace")
    text = "\n".join(text.splitlines())
    header = re.search(r"(?im)^.*\brecid\b.*$", text)
    if header is None or not (marks := re.findall(r"[,;\t|]", header[0])):
        raise ValueError("it is not a CSV file with a column 'recid'")
    source, sep = io.StringIO(text[header.start() :]), max(marks, key=marks.count)
    frame = pd.read_csv(source, sep=sep, dtype=str, index_col=False, skipinitialspace=True)
    frame = frame.rename(columns=lambda name: name.strip().lower())
    if absent := [name for name in COLUMNS if name not in frame.columns]:
        raise ValueError(f"it lacks the column {absent[0]!r}")
    frame = frame[COLUMNS].dropna(how="all").apply(lambda column: column.str.strip())
    if len(frame) != _ROWS:
        raise ValueError(f"it has {len(frame):,} rows, not {_ROWS:,}")
    for name in _NUMBERS:
        values = pd.to_numeric(frame[name].str.replace(",", "."), errors="coerce")
        frame[name] = values.astype(np.int64) if (values % 1 == 0).all() else values
    frame = frame.sort_values("recid", ignore_index=True)
    if checksum(frame) != _VALUES_SHA256:
        raise ValueError("some of its values have been changed or rounded")
    return frame


def checksum(frame: pd.DataFrame) -> str:
    """The SHA-256 of the values in single precision, which is all that Stata keeps."""
    numbers = frame[_NUMBERS].to_numpy(dtype="<f4").tobytes()
    return hashlib.sha256(numbers + " ".join(map(str, frame["site"])).encode()).hexdigest()
