"""Results that are made of curves: one line for each group or level, pooled if need be."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from causalcombo.inference import Inference, Pooled
from causalcombo.questions.distribution.result import CurveResult
from causalcombo.report import Result

#: Each line's label, which is empty if there is just one line, and a curve like it.
Lines = list[tuple[str, CurveResult]]


def lines_of(fit: Any) -> Lines:
    """The curves whose points make up the `params` of `fit`; none if it has other estimates."""
    if isinstance(fit, CurveResult):
        return [("", fit)]
    lines: Lines = fit._lines() if hasattr(fit, "_lines") else []
    count = sum(len(curve._inference.names) for _, curve in lines)
    return lines if count == len(fit._inference.names) else []


def split(lines: Lines, inference: Inference) -> dict[str, CurveResult]:
    """Each line as a curve of its own, with its part of `inference`."""
    curves, start = {}, 0
    for label, like in lines:
        names = like._inference.names
        own, start = inference.select(slice(start, start + len(names)), names), start + len(names)
        curves[label] = CurveResult(replace(like._core, inference=own), like._details)
    return curves


def pooled_lines(fits: Sequence[Result[Any]]) -> Lines:
    """The lines of the first imputed data set, with the groups' curves pooled over all."""
    lines = []
    for same in zip(*map(lines_of, fits), strict=True):
        label, first = same[0]
        each = first._details.each and Pooled.of([curve._each() for _, curve in same])
        lines.append((label, CurveResult(first._core, replace(first._details, each=each))))
    return lines


def pooled_curves(fits: Sequence[Any], arguments: Mapping[str, Any]) -> list[pd.DataFrame]:
    """What ``curves(**arguments)`` gives for each single result, pooled over the data sets."""
    singles = (fit._singles() if hasattr(fit, "_singles") else [fit] for fit in fits)
    return [pooled_lines(same)[0][1].curves(**arguments) for same in zip(*singles, strict=True)]


def pooled_tests(fits: Sequence[Result[Any]]) -> list[pd.DataFrame]:
    """The tests of each line, pooled over the data sets."""
    whole = Pooled.of([fit._inference for fit in fits])
    return [curve.tests for curve in split(lines_of(fits[0]), whole).values()]
