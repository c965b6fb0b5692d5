"""What formula functions learn from a column whose rows each stand for `people`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People


def people_of(x: Any, people: People) -> People:
    """Those of the rows of `x`, which may be a selection such as ``x[x > 0]``."""
    shape = np.shape(people.counts)  # type: ignore[arg-type]
    if isinstance(x, pd.Series) and x.shape != shape:
        return people.take(x.index)
    if np.shape(x)[:1] != shape:
        raise ValueError("on cells, a summary needs one value for each cell, to go with its count")
    return people


def _mean(people: People, x: Any, *, axis: Any = None) -> Any:
    return np.mean(people.mean(np.transpose(x)))


def _var(people: People, x: Any, *, ddof: int = 1) -> Any:
    return _variance(people, np.asarray(x) - _mean(people, x), ddof)


def _variance(people: People, gaps: Array, ddof: int) -> Any:
    return people.each(len(gaps)) @ gaps**2 / (people.behind(gaps) - ddof)


def _quantile(
    people: People,
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    *,
    names: bool = False,
    method: str = "linear",
) -> Any:
    levels = np.asarray(probs, dtype=float)
    if method != "linear" or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError("on cells, quantile() takes levels from 0 to 1, and only its usual method")
    return people.quantiles(np.asarray(x), levels)[()]


#: The summaries that depend on the people, who come first.
SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": _mean,
    "var": _var,
    "sd": lambda people, x, *, ddof=1: np.sqrt(_var(people, x, ddof=ddof)),
    "median": lambda people, x, *, axis=None: _quantile(people, x, 0.5),
    "quantile": _quantile,
}


def scaling(name: str, x: Array, people: People, options: dict[str, Any]) -> dict[str, Any]:
    """The state of formulaic's ``center``, ``scale`` or ``standardize``."""
    state: dict[str, Any] = {}
    if (centre := options.get("center", True)) is True:
        state["center"] = centre = people.mean(x.T)[()]
    if options.get("scale", options.get("rescale", name != "center")) is True:
        ddof = options.get("ddof", int(name == "scale"))
        state["scale"] = np.sqrt(_variance(people, x - centre, ddof))
    return state


def orthogonal(x: Array, people: People, degree: int) -> dict[str, Any]:
    """The state of formulaic's ``poly``: the three-term recurrence of orthogonal polynomials."""
    centres, norms = {}, {}
    last, now, sizes = np.zeros(len(x)), np.ones(len(x)), people.each(len(x))
    for k in range(degree + 1):
        norms[k] = sizes @ now**2
        centres[k] = sizes @ (x * now**2) / norms[k]
        last, now = now, (x - centres[k]) * now - norms[k] / norms[max(k - 1, 0)] * last
    return {"alpha": centres, "norms2": norms}
