"""The file around a result: its format's number and its checksum."""

from __future__ import annotations

import hashlib
import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from causalcombo._version import __version__
from causalcombo.errors import CausalComboError, DataError, holding_warnings
from causalcombo.inference import Inference
from causalcombo.report.files import TABLE_SUFFIXES, as_path, write_whole
from causalcombo.report.result import Result
from causalcombo.report.stored.levels import ALPHAS
from causalcombo.report.stored.record import record
from causalcombo.report.stored.result import StoredResult

KIND, FORMAT = "causalcombo result", 1


def _checksum(result: Any) -> str:
    """Of the values alone, so that line endings, indents and the order of keys may change."""
    text = json.dumps(result, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def _answers(inference: Inference) -> Any:
    """What a file must give back: tests, intervals, and the df of a sum that cannot cancel."""
    se, contrast = np.nan_to_num(inference.se), np.zeros((1, len(inference.names)))
    two = np.argsort(-se)[: min(2, np.count_nonzero(se))]
    contrast[0, two] = np.copysign(1 / se[two], inference.cov[two[:1], two])
    frames = [inference.frame(alpha).to_numpy().ravel() for alpha in ALPHAS]
    return np.concatenate([*frames, inference.cov.ravel(), inference.contrast_df(contrast)])


def save(fit: Result[Any], path: Any) -> Path:
    """`Result.save`."""
    target = as_path(path)
    if target.suffix.lower() in TABLE_SUFFIXES:
        raise DataError(
            f"A result is saved as JSON, and {target.name!r} is the name of a table. End it in "
            ".json, or use cc.table(fit).save(path)."
        )
    # The fit has issued its warnings already, and a question's are not the file's.
    with holding_warnings():
        result = fit._details.record if isinstance(fit, StoredResult) else record(fit)
    head = {"kind": KIND, "format": FORMAT, "written_by": __version__}
    text = json.dumps({**head, "sha256": _checksum(result), "result": result}, allow_nan=False)
    again = StoredResult._read(json.loads(text)["result"])
    expected, found = _answers(fit._inference), _answers(again._inference)
    if not np.allclose(found, expected, rtol=1e-4, atol=0, equal_nan=True):
        raise CausalComboError(
            f"Stored format {FORMAT} cannot hold this result's tests and intervals, so nothing was "
            "written. Save its tidy() or a table."
        )
    return write_whole(target, text + "\n")


def load(path: str | PathLike[str]) -> StoredResult:
    """Read a result that ``save`` wrote, in this release or any earlier one.

    The file is only data, so reading it runs no code.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    StoredResult

    Raises
    ------
    DataError
        If the file is damaged, is no saved result, or has the format of a later release.

    Examples
    --------
    >>> import tempfile
    >>> import causalcombo as cc
    >>> fit = cc.sce("y ~ x1 + [d ~ z]", cc.datasets.simulate_noncompliance())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     again = cc.load(fit.save(f"{folder}/fit.json"))
    >>> again.conf_int(0.2).equals(fit.conf_int(0.2))
    True
    """
    source = as_path(path)
    name = repr(str(source))
    try:
        with source.open("rb") as file:
            start = file.read(64)
            # Anything else may be a large file of data, and need not be read.
            text = start + file.read() if b"{" in start else start
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror}.") from None
    foreign = f"{name} is not a result that fit.save() wrote."
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        if text.strip() and not text.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
            pickled = " It is a pickle, which pickle.load reads." * text.startswith(b"\x80")
            raise DataError(foreign + pickled) from None
        raise DataError(_damaged(name, "it is cut short, or is not valid JSON")) from None
    if not isinstance(document, dict) or document.get("kind") != KIND:
        raise DataError(foreign)
    number = document.get("format")
    if type(number) is not int or number < 1:
        raise DataError(_damaged(name, "it does not say which format it has"))
    if number > FORMAT:
        raise DataError(
            f"{name} has stored format {number}, from causalcombo {document.get('written_by')}, "
            f"and {__version__} reads up to format {FORMAT}. Upgrade causalcombo."
        )
    try:
        if _checksum(document["result"]) == document["sha256"]:
            return StoredResult._read(document["result"])
        problem = "its values have changed since it was saved"
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError):
        problem = f"it does not follow format {number}"
    raise DataError(_damaged(name, problem))


def _damaged(name: str, problem: str) -> str:
    return f"{name} is damaged: {problem}. Restore it from a copy, or fit again."
