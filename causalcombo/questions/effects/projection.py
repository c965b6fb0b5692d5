"""The effect's best linear fit on some terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from causalcombo.engine.linalg import Array, cross, invert, whiten
from causalcombo.errors import Notes
from causalcombo.inference import Inference, Test, infer, wald
from causalcombo.questions.contrast import Contrast
from causalcombo.questions.effects.along import Along
from causalcombo.questions.effects.signal import Rows, Signal
from causalcombo.questions.effects.statistics import Statistic, estimate, one_by_one
from causalcombo.report import Core, Result, Summary, inference_table
from causalcombo.report.plots import interval_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The share of the population that the weakest combination of the terms must rest on, in its errors.
_WEAK = 10.0**0.5


class ProjectionResult(Result[str]):
    """The best linear fit to the effect, from ``projection()``. ``plot()`` draws the slopes.

    Examples
    --------
    >>> import causalcombo as cc
    >>> fit = cc.sce("y ~ x1 + x2 + [d ~ z]", cc.datasets.simulate_noncompliance(), cov_type="HC3")
    >>> found = fit.projection("~ x1 + x3")
    >>> list(found.params.index), found.heterogeneity.df
    (['Intercept', 'x1', 'x3'], 2)
    """

    @property
    def heterogeneity(self) -> Test | None:
        """The test that all slopes are zero; None if there are none."""
        size = len(self._inference.names)
        return wald(self._inference, np.eye(size)[1:]) if size > 1 else None

    def _summary(self, alpha: float) -> Summary:
        core, test = self._core, self.heterogeneity
        facts = {"Dep. variable": core.outcome, "Among": self._details, "Method": core.method}
        more: dict[str, Any] = {"Effective df": None, "No slopes": test and str(test)}
        tables = [inference_table(self._inference, alpha)]
        title = "Best linear fit to the effect"
        return Summary(title, facts | self._sampling_facts() | more, tables, core.notes)

    def _forest(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        rows = self._inference.frame(alpha)
        return interval_plot(ax, rows.iloc[len(rows) > 1 :], self._core.outcome, alpha, False)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"forest": _forest}


def _sums(signal: Signal) -> tuple[Array, Array]:
    """``E[bottom x x']`` and ``E[top x]``."""
    each = [(cross(r.x, r.mass * r.bottom, r.x), (r.mass * r.top) @ r.x) for r in signal.blocks()]
    return np.sum([gram for gram, _ in each], axis=0), np.sum([own for _, own in each], axis=0)


def project(base: Signal, x: Array, names: Sequence[str], contrast: Contrast) -> Inference:
    """Solve ``E[x (top - bottom x'b)] = 0``: least squares among those that `bottom` counts."""
    z, whitening = whiten(x, base.sampling.weights)
    signal, original = Along.of(base, z, True), base.scale * whitening.to_original
    singular = (
        f"The terms do not vary independently among {contrast.population}, so their slopes are not "
        "identified. Use fewer terms, or merge rare levels."
    )

    def solve(draw: Signal) -> Array:
        gram, moments = _sums(draw)
        return np.asarray(original @ invert(gram, singular) @ moments)

    gram, moments = _sums(signal)
    inverse = invert(gram, singular)
    coef = inverse @ moments

    def terms(rows: Rows) -> Array:
        return np.asarray(rows.x * rows.residual(rows.x @ coef)[:, None])

    refit = one_by_one(solve, len(coef))
    found = Statistic(original @ coef, signal.total(terms), refit, original @ inverse, names)
    inference = infer(estimate(signal, [found]), base.sampling, contrast.errors)
    return replace(inference, cautions=[*inference.cautions, *_weak(signal, gram, contrast)])


def _weak(signal: Signal, gram: Array, contrast: Contrast) -> list[str]:
    """A warning if, along some combination of the terms, the uptake gap is not clear."""
    if not signal.instrumented:
        return []
    axes = np.linalg.eigh(gram)[1]
    total = signal.total(lambda rows: (rows.x @ axes) ** 2 * rows.bottom[:, None])
    errors = np.sqrt(np.diag(total.noise(signal.sampling)))
    if np.all(total.value > _WEAK * errors):
        return []
    return [
        f"Along some of these terms there are too few {contrast.population} to go by (a "
        "first-stage F below 10), so the slopes and their intervals are unreliable. Use fewer "
        "terms, or merge rare levels."
    ]


def projection(found: Inference, contrast: Contrast, core: Core) -> ProjectionResult:
    """Give the coefficients their notes. `core` is that of the fit."""
    notes = Notes()
    notes.warn(*(caution for caution in found.cautions if caution not in core.notes))
    notes.add(
        "The slopes describe how the effect varies. They do not show that the terms cause that."
    )
    core = replace(
        core,
        inference=found,
        method=contrast.method or core.method,
        cov_type=contrast.errors.cov_type,
        notes=[*notes.issued(), *core.notes],
    )
    return ProjectionResult(core, contrast.population)
