"""What formula functions learn from a column whose rows each stand for `counts` people."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.counts import quantiles
from causalcombo.engine.linalg import Array


def counts_of(x: Any, counts: Array) -> Array:
    """The counts of the rows of `x`, which may be a selection such as ``x[x > 0]``."""
    if isinstance(x, pd.Series) and len(x) != len(counts):
        return np.asarray(counts[x.index])
    if np.shape(x)[:1] != counts.shape:
        raise ValueError("on cells, a summary needs one value for each cell, to go with its count")
    return counts


def _mean(counts: Array, x: Any, *, axis: Any = None) -> Any:
    return np.mean(np.average(x, 0, counts))


def _var(counts: Array, x: Any, *, ddof: int = 1) -> Any:
    return counts @ (np.asarray(x) - _mean(counts, x)) ** 2 / (counts.sum() - ddof)


def _quantile(
    counts: Array,
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    *,
    names: bool = False,
    method: str = "linear",
) -> Any:
    levels = np.asarray(probs, dtype=float)
    if method != "linear" or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError("on cells, quantile() takes levels from 0 to 1, and only its usual method")
    return quantiles(np.asarray(x), counts, levels)[()]


#: The summaries that depend on the counts, which come first.
SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": _mean,
    "var": _var,
    "sd": lambda counts, x, *, ddof=1: np.sqrt(_var(counts, x, ddof=ddof)),
    "median": lambda counts, x, *, axis=None: _quantile(counts, x, 0.5),
    "quantile": _quantile,
}


def scaling(name: str, x: Array, counts: Array, options: dict[str, Any]) -> dict[str, Any]:
    """The state of formulaic's ``center``, ``scale`` or ``standardize``."""
    state: dict[str, Any] = {}
    if (centre := options.get("center", True)) is True:
        state["center"] = centre = np.average(x, 0, counts)
    if options.get("scale", options.get("rescale", name != "center")) is True:
        free = counts.sum() - options.get("ddof", int(name == "scale"))
        state["scale"] = np.sqrt(counts @ (x - centre) ** 2 / free)
    return state


def orthogonal(x: Array, counts: Array, degree: int) -> dict[str, Any]:
    """The state of formulaic's ``poly``: the three-term recurrence of orthogonal polynomials."""
    centres, norms = {}, {}
    last, now = np.zeros(len(x)), np.ones(len(x))
    for k in range(degree + 1):
        norms[k] = counts @ now**2
        centres[k] = counts @ (x * now**2) / norms[k]
        last, now = now, (x - centres[k]) * now - norms[k] / norms[max(k - 1, 0)] * last
    return {"alpha": centres, "norms2": norms}
