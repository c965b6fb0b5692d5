"""The result of any question whose answer is a curve: effects at some points, with bands."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inference import Inference, largest_test, simultaneous_alpha
from causalcombo.inputs import check_alpha, check_flag
from causalcombo.questions.distribution import plots
from causalcombo.report import Result, Summary, Table, inference_table
from causalcombo.report.formats import format_level
from causalcombo.report.result import Term

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Kind:
    """What a curve is of. In its texts ``{}`` stands for the outcome.

    Attributes
    ----------
    title, index
        The summary's heading, and the name of the points.
    along, height, effect
        The labels of the points' axis, of the groups' curves and of their difference.
    better
        1 if larger outcomes raise the curve, and -1 if they lower it.
    direction
        1 if each group's curve must rise and -1 if it must fall, which its plot then does.
    limits
        The range to which its plot keeps.
    steps
        Whether a value holds until the next point.
    shifts
        Whether a constant effect means anything, so that it is tested.
    """

    title: str
    index: str
    along: str
    height: str
    effect: str
    better: int
    direction: int = 1
    limits: tuple[float, float] = (-np.inf, np.inf)
    steps: bool = False
    shifts: bool = False


@dataclass(frozen=True, eq=False)
class Curves:
    """The curves of some `groups` in a `population`; `each` has their points, group by group.

    With one group the effect is its curve. With none, only the effect is known.
    """

    kind: Kind
    population: str
    groups: Sequence[str] = ()
    each: Inference | None = None


class _Point(float):
    """A number that keeps all its digits in an index, and shows six in a table."""

    def __str__(self) -> str:
        return np.format_float_positional(float(self), 6, fractional=False, trim="-")


def point_names(points: Array) -> list[Any]:
    """The points as names of estimates: whole numbers if they all are."""
    if np.all((points == np.round(points)) & (np.abs(points) < 2**53)):
        return list(points.astype(np.int64).tolist())
    short = list(map(_Point, points))
    return short if len(set(map(str, short))) == len(short) else list(points.tolist())


class CurveResult(Result[Curves]):
    """Effects along a curve, from ``distribution()`` or ``quantiles()``.

    `params` has the effect at each point, and ``conf_int(simultaneous=True)`` a band that holds at
    all of them at once. ``plot()`` draws the effects with both kinds of band (``kind="effect"``).
    ``plot("curves")`` draws each group's curve, made monotone, and takes ``simultaneous``. Both
    take ``alpha``.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.load_pension()
    >>> found = cc.nawt("e401k ~ bs(inc, df=5) + age", data, outcome="nettfa").quantiles()
    >>> list(found.params.index), found.curves().shape
    ([0.1, 0.25, 0.5, 0.75, 0.9], (10, 4))
    >>> bool(found.tests.loc["same effect everywhere", "pvalue"] < 0.001)
    True
    """

    @property
    def _headlined(self) -> bool:
        return False

    def _series(self, values: Array) -> pd.Series:
        return super()._series(values).rename_axis(self._details.kind.index)

    def curves(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Give each group's own curve, whose difference is `params`.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        simultaneous : bool
            Whether they hold at all points of both curves at once.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by group and point.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.nawt("e401k ~ bs(inc, 5) + age", cc.datasets.load_pension(), outcome="nettfa")
        >>> float(fit.quantiles(0.5).curves().loc[("treated", 0.5), "estimate"].round(1))
        9.3
        """
        details, points = self._details, list(self._inference.names)
        rows = _rows(self._each(), alpha, simultaneous)
        index = pd.MultiIndex.from_product([details.groups, points])
        return self._cautioned(rows.set_axis(index).rename_axis(["group", details.kind.index]))

    def _each(self) -> Inference:
        if (each := self._details.each) is None:
            raise DataError(
                "These data and this model give the difference between the groups' curves, and "
                "not each curve. Use params and plot(), which have the difference."
            )
        return each

    def _as_difference(self) -> CurveResult:
        """The same points, as those of one level's curve less another's."""
        return CurveResult(self._core, replace(self._details, groups=(), each=None))

    @property
    def tests(self) -> pd.DataFrame:
        """Tests at all the points at once, each by its largest t ``statistic``, with a ``pvalue``.

        Each row names the hypothesis, which a small p-value rejects. A group *dominates* if its
        outcomes are at least as large at every point (first-order stochastic dominance). Evidence
        that the treated do better is that "control dominates" is rejected, and its opposite not.
        """
        details, effects, found = self._details, self._inference, {}
        if self._is_effect:
            found["no effect anywhere"] = largest_test(effects)
            found["treated dominates"] = largest_test(effects, -details.kind.better)
            found["control dominates"] = largest_test(effects, details.kind.better)
            if details.kind.shifts and len(effects.names) > 1:
                found["same effect everywhere"] = largest_test(_deviations(effects))
        return pd.DataFrame(list(found.values()), list(found), ["statistic", "pvalue"], float)

    def _terms(self) -> list[Term]:
        kind, terms = self._details.kind, super()._terms()
        whose = {"estimand": f"{kind.title}, {self._details.population}"}
        return [Term(own.name, {**own.meaning, **whose}, kind.index, own.name) for own in terms]

    def _summary(self, alpha: float) -> Summary:
        core, details, level = self._core, self._details, format_level(alpha)
        facts: dict[str, Any] = {"Dep. variable": core.outcome, "Among": details.population}
        facts |= {"Method": core.method, **self._sampling_facts(), "Effective df": None}
        kind, columns = details.kind, {}
        title = (kind.effect if self._is_effect else kind.height).format(core.outcome)
        shown = replace(self._inference, names=list(map(str, self._inference.names)))
        tables = [inference_table(shown, alpha, f"{title}, by {kind.index}")]
        if len(details.groups) > 1:
            each = self._each().estimates.reshape(len(details.groups), -1)
            columns = dict(zip(details.groups, each, strict=True))
        band = self.conf_int(alpha, simultaneous=True)
        frame = pd.DataFrame(columns | {"lower": band[0], "upper": band[1]}).set_axis(shown.names)
        title = "Each group's curve, and the effect's" if columns else "The"
        tables.append(Table(frame, title=f"{title} simultaneous {level} band", same_scale=True))
        if len(tests := self.tests):
            tables.append(Table(tests, title="Tests at all points at once", digits=3))
        return Summary(kind.title, facts, tables, core.notes)

    @property
    def _is_effect(self) -> bool:
        return len(self._details.groups) != 1

    def _axes(self, height: str) -> tuple[str, str]:
        return self._details.kind.along.format(self._core.outcome), height.format(
            self._core.outcome
        )

    def _plot_effect(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        kind, effect = self._details.kind, self._is_effect
        rows, wider = (_rows(self._inference, alpha, each).sort_index() for each in (False, True))
        axes = self._axes(kind.effect if effect else kind.height)
        return plots.one_curve(
            ax, rows, wider, axes, format_level(alpha), steps=kind.steps, zero=effect
        )

    def _plot_curves(
        self, ax: Axes | None, alpha: float = 0.05, simultaneous: bool = False
    ) -> Axes:
        kind, frame, curves = self._details.kind, self.curves(alpha, simultaneous), {}
        for group in self._details.groups:
            rows = frame.loc[group].sort_index()
            # Sorting brings a curve nearer to any monotone truth, and keeps a band's coverage.
            ordered = np.sort(rows.to_numpy().clip(*kind.limits), axis=0)[:: kind.direction]
            curves[group.capitalize()] = pd.DataFrame(ordered, rows.index, rows.columns)
        axes, band = self._axes(kind.height), _band(alpha, simultaneous)
        return plots.several_curves(ax, curves, axes, band, steps=kind.steps, zero=False)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {
        "effect": _plot_effect,
        "curves": _plot_curves,
    }


def overlay(
    curves: Mapping[str, CurveResult],
    outcome: str,
    ax: Axes | None,
    alpha: float = 0.05,
    simultaneous: bool = False,
) -> Axes:
    """Draw the effects of several curves of one kind together."""
    rows = {k: _rows(c._inference, alpha, simultaneous).sort_index() for k, c in curves.items()}
    first = next(iter(curves.values()))
    kind, effect, band = first._details.kind, first._is_effect, _band(alpha, simultaneous)
    outcome = "the outcome" if outcome == "several" else outcome
    axes = kind.along.format(outcome), (kind.effect if effect else kind.height).format(outcome)
    return plots.several_curves(ax, rows, axes, band, steps=kind.steps, zero=effect)


def _band(alpha: float, simultaneous: bool) -> str:
    return f"{format_level(alpha)} {'simultaneous' if simultaneous else 'pointwise'}"


def _rows(inference: Inference, alpha: float, simultaneous: bool) -> pd.DataFrame:
    alpha = check_alpha(alpha)
    if check_flag("simultaneous", simultaneous):
        alpha = simultaneous_alpha(inference, alpha)
    return inference.frame(alpha)[["estimate", "se", "lower", "upper"]]


def _deviations(effects: Inference) -> Inference:
    """Each effect less their mean by precision.

    Unlike a Wald test, this inverts no covariance, which would magnify the noise in the errors.
    """
    precision = (effects.se.max() / np.maximum(effects.se, 1e-9 * effects.se.max())) ** 2
    matrix = np.eye(len(precision)) - precision / precision.sum()
    return effects.transform(effects.names, matrix @ effects.estimates, matrix)
