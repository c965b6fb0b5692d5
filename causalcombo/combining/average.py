"""The precision-weighted average of fits that are all unbiased for one quantity."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from causalcombo.combining import plots
from causalcombo.engine.linalg import Array, invert
from causalcombo.errors import EstimationError, Notes
from causalcombo.inference import Inference, Test
from causalcombo.report import Core, Result, Summary, Table, inference_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CLEARLY_UNEQUAL = 0.01


@dataclass(frozen=True, eq=False)
class Averaged:
    """The estimates that were averaged, their weights, and the test that they are equal."""

    parts: Inference
    weights: Array
    equality: Test


class AverageResult(Result[Averaged]):
    """The result of `JointResult.precision_weighted`. ``plot()`` draws a forest plot.

    Examples
    --------
    >>> import causalcombo as cc
    >>> trials = [cc.datasets.simulate_noncompliance(seed=seed) for seed in (1, 2)]
    >>> fits = [cc.sce("y ~ x1 + [d ~ z]", trial, cov_type="HC3") for trial in trials]
    >>> round(float(cc.joint(fits, independent=True).precision_weighted().weights.sum()), 9)
    1.0
    """

    @property
    def weights(self) -> pd.Series:
        """Each fit's weight. With correlated fits one can be negative."""
        return pd.Series(self._details.weights, list(self._details.parts.names), copy=True)

    def _parts(self, alpha: float) -> pd.DataFrame:
        return self._details.parts.frame(alpha).assign(weight=self._details.weights)

    def _summary(self, alpha: float) -> Summary:
        facts = {"Dep. variable": self._core.outcome, "Equal effects": str(self._details.equality)}
        parts = Table(self._parts(alpha)[["estimate", "se", "weight"]], digits={"weight": 3})
        tables = [inference_table(self._inference, alpha), parts]
        return Summary("Precision-weighted average", facts, tables, self._core.notes)

    def _forest(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        combined = self._inference.frame(alpha).iloc[0].rename("average")
        return plots.forest(ax, self._parts(alpha), combined, None, None, alpha)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"forest": _forest}


def precision_average(core: Core, equality: Test, *, logged: bool) -> AverageResult:
    """Generalised least squares on the estimates of `core`, which are logarithms if `logged`."""
    parts, notes = core.inference, Notes(core.notes)
    se = np.where(parts.se > 0, parts.se, 1.0)
    problem = "Some of the fits are copies of others, so their weights are not unique. Drop those."
    weights = invert(parts.cov / se / se[:, None], problem) @ (1 / se) / se
    weights /= weights.sum()
    average = parts.transform(["average"], weights[None] @ parts.estimates, weights[None])
    # Weights from estimated variances favour the fits whose variance came out low (Meier 1953).
    share = np.clip(weights, 0.0, 1.0)
    inflation = 1 + 4 * (share * (1 - share) / parts.each_df).sum()
    df = average.each_df
    if np.isfinite(v := parts.shared_df):
        # With common clusters the correlations are estimated too, as in a regression on the gaps.
        if (left := v - len(weights)) < 1:
            raise EstimationError(
                f"The fits share too few clusters to estimate {len(weights)} weights. Average "
                "fewer fits, or fix the weights in a t_test."
            )
        inflation, df = max(inflation, v * (v - 1) / ((left + 1) * left)), np.minimum(df, left + 1)
    average = replace(average, cov=inflation * average.cov, df=df, linear=None)
    if logged:
        parts, average = parts.exponentiated(), average.exponentiated()
    if equality.pvalue < _CLEARLY_UNEQUAL:
        notes.warn(
            f"The effects differ by more than chance (p = {equality.pvalue:.1g}), so they do not "
            "estimate one quantity. The interval is for this weighted mean of them alone."
        )
    core = replace(core, inference=average, method="precision weights", notes=notes.issued())
    return AverageResult(core, Averaged(parts, weights, equality))
