"""Which steps of a dose an effect is about (Angrist and Imbens 1995).

A step's share is the instrument's effect on how much of that step people take, over its effect on
the whole dose.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, Notes
from causalcombo.inference import Inference, largest_test, pvalue_text
from causalcombo.inputs.arguments import finite_numbers
from causalcombo.report import Core, Result, Summary, inference_table
from causalcombo.report.formats import format_level
from causalcombo.report.plots import BLUE, GREY, get_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 25
_BINS = 10
_DEFIED = 0.01


@dataclass(frozen=True, eq=False)
class Response:
    """The `edges` of the steps of a `treatment`."""

    treatment: str
    edges: Array


class ResponseResult(Result[Response]):
    """Each step's share in the average causal response, from ``response_weights()``.

    The shares add up to one. ``plot()`` draws them for each unit of the dose, so that their areas
    do (``kind="steps"``); its option ``alpha`` sets the level of the intervals.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_noncompliance(2000).eval("dose = d + (x1 > 0)")
    >>> cc.sce("y ~ x2 + [dose ~ z]", data).response_weights().params.index.tolist()
    ['0 to 1', '1 to 2']
    """

    def _summary(self, alpha: float) -> Summary:
        title = f"Shares of the steps of {self._details.treatment} in the average causal response"
        facts = {"Method": self._core.method} | self._sampling_facts()
        return Summary(title, facts, [inference_table(self._inference, alpha)], self._core.notes)

    def _steps(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        ax, edges, name = get_axes(ax), self._details.edges, literal(self._details.treatment)
        rows = self._inference.frame(alpha).div(widths := np.diff(edges), axis=0)
        middles = edges[:-1] + widths / 2
        ax.axhline(0.0, color=GREY, linewidth=0.8)
        ax.bar(middles, rows.estimate, widths, color=BLUE, alpha=0.3, edgecolor="white")
        bounded = np.isfinite(rows.upper - rows.lower).to_numpy()
        ax.vlines(middles[bounded], rows.lower[bounded], rows.upper[bounded], BLUE, linewidth=1.2)
        if (edges % 1 == 0).all():
            ax.locator_params(axis="x", integer=True)
        level = f"{format_level(alpha)} interval" + ", unbounded" * (not bounded.all())
        ax.set(xlabel=name, ylabel=f"Weight per unit, with {level}")
        return ax

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"steps": _steps}


def default_edges(dose: Array, weights: Array) -> Array:
    """Every value if there are few, and otherwise the ends and the deciles."""
    values, places = np.unique(dose, return_inverse=True)
    if len(values) <= _MOST_STEPS + 1:
        return values
    shares = np.bincount(places, weights).cumsum() / weights.sum()
    deciles = values[shares.searchsorted(np.arange(1, _BINS) / _BINS - 1e-9)]
    return np.unique(np.r_[values[0], deciles, values[-1]])


def _read_edges(at: Any, dose: Array) -> Array:
    if (given := finite_numbers(at)) is None:
        raise DataError(f"at takes the doses at which to cut, such as [12, 16], not {at!r:.60}.")
    return np.unique(np.r_[dose.min(), given.clip(dose.min(), dose.max()), dose.max()])


def response_weights(
    treatment: str,
    dose: Array,
    weights: Array,
    at: Any,
    effects: Callable[[Callable[[Array], Array]], Inference],
    core: Core,
) -> ResponseResult:
    """`effects` gives the fit's effect on each row of a function of the `dose`."""
    edges = default_edges(dose, weights) if at is None else _read_edges(at, dose)
    if len(edges) < 3:
        raise DataError(
            f"From {edges[0]:g} to {edges[-1]:g}, {treatment!r} has one step, which has the whole "
            "effect. response_weights() is for a treatment with more values, cut between its ends."
        )
    digits = next(d for d in range(4, 18) if len({f"{e:.{d}g}" for e in edges}) == len(edges))
    names = [f"{low:.{digits}g} to {high:.{digits}g}" for low, high in pairwise(edges)]
    found, notes = effects(_Taken(edges)).select(slice(len(names)), names), Notes()
    if (pvalue := largest_test(found, -1)[1]) < _DEFIED:
        notes.warn(
            f"A step has a clearly negative share ({pvalue_text(pvalue)}), so the instrument "
            f"raises {treatment!r} for some people and lowers it for others. The effect is then no "
            "average of anyone's effects."
        )
    said = (*notes.issued(), *core.notes)
    core = replace(core, inference=found, outcome=treatment, notes=said)
    return ResponseResult(core, Response(treatment, edges))


@dataclass(frozen=True, eq=False)
class _Taken:
    """How much of each step some doses take."""

    edges: Array

    def __call__(self, dose: Array) -> Array:
        low, high = self.edges[:-1, None], self.edges[1:, None]
        return np.asarray(dose.clip(low, high) - low)
