"""Files that are written whole, and a table in the format that its extension names."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from causalcombo.errors import DataError

TABLE_SUFFIXES = (".tex", ".html", ".md", ".txt", ".csv")
_NUMBER = re.compile(r"-?\d[\d,]*(\.\d+)?(e[-+]\d+)?")


def _as_text(value: Any) -> Any:
    """A spreadsheet would run ``=1+1``, and read an error in brackets as a negative number."""
    risky = isinstance(value, str) and re.match(r"\s*[-=+@]|[\t\r]|\([\d.,]+\)$", value)
    return f"'{value}" if risky and not _NUMBER.fullmatch(value) else value


def csv_text(frame: pd.DataFrame) -> str:
    """The cells and their labels."""
    # Mapping a column of numbers would take long nullable integers through floats.
    safe = frame.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(_as_text))
    safe = safe.rename(index=_as_text, columns=_as_text)
    for axis in (safe.index, safe.columns):
        axis.names = list(map(_as_text, axis.names))
    return str(safe.to_csv(lineterminator="\n"))


def html_page(body: str) -> str:
    """A browser needs to be told the encoding of a file."""
    return f'<!DOCTYPE html>\n<meta charset="utf-8">\n{body}'


def as_path(path: Any) -> Path:
    """Check the user's name for a file."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path).expanduser()


def write_whole(target: Path, text: str) -> Path:
    """Write a file in UTF-8, so that it is either complete or as it was."""
    real = target.resolve()
    draft = real.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        try:
            with draft.open("x", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            if real.is_file():
                # Renaming would pass over the protection of the file that it replaces.
                real.open("a").close()
                shutil.copymode(real, draft)
            draft.replace(real)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write {str(target)!r}: {error.strerror or error}.") from None
    return target


def save(path: Any, formats: Mapping[str, Callable[[], str]]) -> Path:
    """Write the text that `formats` makes for the path's extension."""
    target = as_path(path)
    if (make := formats.get(target.suffix.lower())) is None:
        raise DataError(
            f"Cannot tell a format from {target.name!r}. End it in {', '.join(formats)}."
        )
    return write_whole(target, make().rstrip("\n") + "\n")
