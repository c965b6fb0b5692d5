"""The effect's best linear fit on some terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.engine.linalg import Array, cross, independent_columns, invert, whiten
from causalcombo.errors import EstimationError, Notes
from causalcombo.inference import WEAK_F, ErrorSpec, Inference, Test, infer, over_own, wald
from causalcombo.inputs import Encoder, TermDesign
from causalcombo.inputs.arguments import listing
from causalcombo.questions.effects.admissible import (
    events,
    observed,
    refuse_lone_units,
)
from causalcombo.questions.effects.along import Along
from causalcombo.questions.effects.signal import Rows, Signal
from causalcombo.questions.effects.statistics import Statistic, estimate, infer_each, one_by_one
from causalcombo.questions.terms import coding, common_encoder
from causalcombo.report import Core, Result, Summary, inference_table
from causalcombo.report.plots import interval_plot
from causalcombo.report.result import Term

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_EVENTS = 3
TWO_UNITS = 0.45  # of leverage


@dataclass(frozen=True, eq=False)
class Projection:
    """Whom the fit is among, the `coding` of its terms, and all coefficients as `tested`."""

    population: str
    coding: str
    tested: Inference


class ProjectionResult(Result[Projection]):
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
        return no_slopes(self._details.tested)

    def _terms(self) -> list[Term]:
        whose = {"estimand": f"Projection, {self._details.population}"}
        return [term._replace(meaning={**term.meaning, **whose}) for term in super()._terms()]

    def _summary(self, alpha: float) -> Summary:
        core, test = self._core, self.heterogeneity
        among = self._details.population
        facts = {"Dep. variable": core.outcome, "Among": among, "Method": core.method}
        more: dict[str, Any] = {"Effective df": None, "No slopes": test and str(test)}
        tables = [inference_table(self._inference, alpha)]
        title = "Best linear fit to the effect"
        return Summary(title, facts | self._sampling_facts() | more, tables, core.notes)

    def _forest(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        rows = self._inference.frame(alpha)
        slopes = rows.drop(index="Intercept", errors="ignore") if len(rows) > 1 else rows
        return interval_plot(ax, slopes, self._core.outcome, alpha, False)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"forest": _forest}


def no_slopes(coefficients: Inference) -> Test | None:
    """Test that all but the first are zero."""
    size = len(coefficients.names)
    return wald(coefficients, np.eye(size)[1:]) if size > 1 else None


def _sums(signal: Signal) -> tuple[Array, Array]:
    """``E[bottom x x']`` and ``E[top x]``."""
    each = [(cross(r.x, r.mass * r.bottom, r.x), (r.mass * r.top) @ r.x) for r in signal.blocks()]
    return np.sum([gram for gram, _ in each], axis=0), np.sum([own for _, own in each], axis=0)


def _project(
    base: Signal, x: Array, names: Sequence[str], comparison: Comparison
) -> tuple[Inference, Inference]:
    """Solve ``E[x (top - bottom x'b)] = 0``: least squares among those that `bottom` counts.

    The second has the errors for the test that all slopes are zero.
    """
    arms = observed(comparison, base)
    leverage = refuse_lone_units(x, names, comparison.sampling, arms)
    z, whitening = whiten(x[base.origins], base.sampling.weights)
    signal, original = Along.of(base, z, True), base.scale * whitening.to_original
    singular = (
        f"The terms do not vary independently among {comparison.population}, so their slopes are "
        "not identified. Use fewer terms, or merge rare levels."
    )

    def solve(draw: Signal) -> Array:
        gram, moments = _sums(draw)
        return np.asarray(original @ invert(gram, singular) @ moments)

    gram, moments = _sums(signal)
    inverse = invert(gram, singular)
    coef = inverse @ moments

    def terms(at: Array, rows: Rows) -> Array:
        return np.asarray(rows.x * rows.residual(rows.x @ at)[:, None])

    refit = one_by_one(solve, len(coef))
    total = signal.total(partial(terms, coef))
    found = Statistic(original @ coef, total, refit, original @ inverse, names)
    if comparison.inverts:
        leaning = _leaning(x[base.origins], z @ (original @ inverse).T, base.sampling.weights)
        inference = _inverted(signal, found, coef, original, leaning, comparison.errors)
    else:
        inference = infer(estimate(signal, [found]), base.sampling, comparison.errors)
    cautions = [*inference.cautions, *_weak(signal, gram, comparison)]
    if (count := events(comparison, arms, x)) < _FEWEST_EVENTS:
        cautions.append(
            f"Some coefficients rest on about {count:.0f} events, so their intervals may be far "
            "too short."
        )
    if leverage > TWO_UNITS:
        kind = "clusters" if comparison.sampling.clusters else "rows"
        cautions.append(f"Some coefficients rest on two {kind}, so their intervals are unreliable.")
    tested = inference
    if comparison.inverts or (len(coef) > 2 and (len(coef) - 1) * leverage > 1):
        # Among many slopes on few units each, some have tiny residuals by chance, and would decide
        # the test. Residuals from a constant effect do not shrink so, nor follow a weak slope.
        flat = signal.total(partial(terms, signal.effect * np.eye(len(coef))[0]))
        plain = replace(comparison.errors, cov_type="HC0")
        tested = infer(estimate(signal, [replace(found, total=flat)]), base.sampling, plain)
        tested = replace(tested, shared_df=base.sampling.df)
    return replace(inference, cautions=cautions), tested


def _leaning(x: Array, loadings: Array, weights: Array) -> Array:
    """How far each coefficient leans on each slope, from 0 to 1.

    On a dummy's it does so only as far as its `loadings` lie on both sides of that dummy.
    """
    squares, high = loadings.T**2 * weights, x == x.max(axis=0)
    shares = squares @ high / squares.sum(axis=1, keepdims=True)
    two_valued = (high | (x == x.min(axis=0))).all(axis=0)
    return np.where(two_valued, np.minimum(shares, 1 - shares), 1.0)


def _inverted(
    signal: Signal,
    found: Statistic,
    coef: Array,
    original: Array,
    leaning: Array,
    errors: ErrorSpec,
) -> Inference:
    """Each coefficient as a ratio, over the gap in uptake along what the others leave of its term.

    That is Anderson and Rubin's test where the coefficient is a group's own effect.
    """
    assert found.gain is not None
    gain, sizes = found.gain, np.einsum("jk,jk->j", found.gain, original)

    def terms(rows: Rows) -> Array:
        own, left = rows.x @ gain.T, rows.residual(rows.x @ coef)
        return np.hstack([own * left[:, None], own**2 * rows.bottom[:, None] / sizes])

    statistics = {"coefficients": found, "terms": Statistic.of_means(signal, terms)}
    inference, others = infer_each(signal, statistics, errors)
    return over_own(inference, signal.scale**2 / sizes, others["terms"], leaning)


def _weak(signal: Signal, gram: Array, comparison: Comparison) -> list[str]:
    """A warning if, along some combination of the terms, the uptake gap is not clear."""
    if not signal.instrumented:
        return []
    axes = np.linalg.eigh(gram)[1]
    total = signal.total(lambda rows: (rows.x @ axes) ** 2 * rows.bottom[:, None])
    errors = np.sqrt(np.diag(total.noise(signal.sampling)))
    if np.all(total.value > WEAK_F**0.5 * errors):
        return []
    verdict = "say little. Go by the intervals" if comparison.inverts else ""
    return [
        f"Along some of these terms there are too few {comparison.population} to go by (a "
        f"first-stage F below {WEAK_F:g}), so the slopes "
        f"{verdict or 'and their intervals are unreliable'}."
    ]


def _on_common_coding(design: TermDesign, encoder: Encoder) -> tuple[Array, Array, Array]:
    """The columns of the `encoder` that vary in these rows, which those are, and which are told.

    A coefficient is told if it is what it would be with all the columns. Without the base level,
    say, no contrast with it is, and neither is the intercept.
    """
    x = np.vstack([encoder.transform(frame)[0] for frame in design.frames])
    x = x if design.order is None else x[design.order]
    varies = independent_columns(x)
    z, whitening = whiten(x[:, varies])
    relations = whitening.to_original @ (z.T @ x[:, ~varies] / len(x))
    sizes = np.sqrt(np.mean(x**2, axis=0))
    told = varies.copy()
    told[varies] = np.all(np.abs(relations) * sizes[varies, None] <= 1e-6 * sizes[~varies], axis=1)
    return x[:, varies], varies, told


def projection(
    base: Callable[[], Signal], design: TermDesign, comparison: Comparison, core: Core
) -> ProjectionResult:
    """Fit the effect on the `design`. `core` has the overall effect."""
    encoder, x, notes = common_encoder() or design.encoder, design.x, Notes()
    varies = told = np.ones(x.shape[1], dtype=bool)
    if encoder is not design.encoder:
        x, varies, told = _on_common_coding(design, encoder)
    if not told.all():
        lacking = (
            f"The terms are coded as on all rows, and these rows cannot give "
            f"{listing(compress(encoder.names, ~told))}."
        )
        if not told[0]:
            lacking += " Name a base level that every group has, as in C(k, Treatment('b'))."
        if not told.any():
            raise EstimationError(lacking)
        notes.warn(lacking)
    if len(names := list(compress(encoder.names, varies))) == 1:
        found = tested = replace(core.inference, names=names, cautions=())
    else:
        found, tested = _project(base(), x, names, comparison)
    notes.warn(*(caution for caution in found.cautions if caution not in core.notes))
    notes.add(
        "The slopes describe how the effect varies. They do not show that the terms cause that."
    )
    core = replace(
        core,
        inference=found if told.all() else found.select(np.flatnonzero(told[varies])),
        method=comparison.method or core.method,
        cov_type=comparison.errors.cov_type,
        notes=[*notes.issued(), *core.notes],
    )
    return ProjectionResult(core, Projection(comparison.population, coding(encoder), tested))
