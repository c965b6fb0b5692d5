"""The result of `joint` and of ``by=``."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.combining.average import AverageResult, precision_average
from causalcombo.errors import DataError, EstimationError
from causalcombo.inference import Inference, Test, romano_wolf, simultaneous_alpha, wald
from causalcombo.inputs import check_flag, check_number
from causalcombo.inputs.arguments import listing
from causalcombo.report import Result, Summary, Table, inference_table
from causalcombo.report.formats import format_pvalue
from causalcombo.report.plots import interval_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Members:
    """The fits, and their estimates that are linear in the rows: for `sce`, the anchor's."""

    fits: Mapping[Hashable, Result[Any]]
    anchors: Inference
    by: str | None
    left_out: Mapping[Hashable, str]


class JointResult(Result[Members]):
    """Several fits with their joint covariance, from `causalcombo.joint` or ``by=``.

    `params` has each fit's headline effect under its name or group label. `t_test` and `wald_test`
    take contrasts such as ``"men = women"``; put a label such as 1 or "under 25" in backticks.
    ``plot()`` draws a forest plot (``kind="forest"``), with the option ``alpha``.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.load_pension()
    >>> formula = "e401k ~ bs(inc, df=5) + age"
    >>> groups = cc.joint({"single": cc.nawt(formula, data[data.marr == 0], outcome="nettfa"),
    ...                    "married": cc.nawt(formula, data[data.marr == 1], outcome="nettfa")})
    >>> list(groups.params.index), groups.equality.df
    (['single', 'married'], 1)
    """

    @property
    def fits(self) -> dict[Any, Any]:
        """The results themselves, by name."""
        return dict(self._details.fits)

    @property
    def left_out(self) -> dict[Any, str]:
        """The groups of ``by=`` that could not be fitted, each with the reason."""
        return dict(self._details.left_out)

    @property
    def influence(self) -> pd.DataFrame | None:
        """The fits' headline influence values side by side, with NaN where a fit lacks a row.

        If their indexes differ, each fit's rows stand under its name.
        """
        frames = {name: fit.influence for name, fit in self._details.fits.items()}
        columns = {name: f.iloc[:, 0] for name, f in frames.items() if f is not None}
        if len(columns) < len(frames):
            return None
        index = next(iter(columns.values())).index
        if all(column.index.equals(index) for column in columns.values()):
            return pd.DataFrame({name: c.to_numpy() for name, c in columns.items()}, index=index)
        parts = {n: c.set_axis(c.index.to_flat_index()).to_frame(n) for n, c in columns.items()}
        return pd.concat(parts, names=["fit"])

    @property
    def equality(self) -> Test:
        """The Wald test that all the effects are equal, as ``statistic``, ``df`` and ``pvalue``.

        Ratios are compared on the log scale. For `sce` it compares the anchors, whose test has the
        right size; one of the synthetic estimates would reject too seldom.
        """
        tested = self._on_one_scale(self._details.anchors, "tested for equality")
        # Distances from a weighted mean treat the fits alike, whatever their order and precision.
        precision = 1 / np.where(tested.se > 0, tested.se, 1.0) ** 2
        return wald(tested, np.eye(len(precision)) - precision / precision.sum())

    def _on_one_scale(self, inference: Inference, purpose: str) -> Inference:
        if np.any(inference.logged) and not np.all(inference.logged):
            raise DataError(f"Ratios and differences are on two scales, and cannot be {purpose}.")
        return inference.on_log_scale()

    @property
    def adjusted_pvalues(self) -> pd.DataFrame:
        """Each effect's ``pvalue``, and its ``holm`` and ``romano_wolf`` adjustments.

        Both keep the chance of any false rejection at the level. Romano and Wolf's uses the fits'
        correlations, and so is never the larger.
        """
        from statsmodels.stats.multitest import multipletests

        inference = self._inference
        holm = multipletests(inference.pvalues, method="holm")[1]
        columns = {"pvalue": inference.pvalues, "holm": holm, "romano_wolf": romano_wolf(inference)}
        return pd.DataFrame(columns, index=list(inference.names))

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Intervals at level ``1 - alpha``: each by itself, or `simultaneous` for all at once."""
        alpha = check_number("alpha", alpha, 0, 1, open_low=True, open_high=True)
        if check_flag("simultaneous", simultaneous):
            alpha = simultaneous_alpha(self._inference, alpha)
        return super().conf_int(alpha)

    def precision_weighted(self) -> AverageResult:
        """Average the effects with the weights that give the least variance.

        It is right when all the fits are unbiased for one quantity. If only one is sure to be,
        use `causalcombo.combine`. For `sce` it averages the anchors.

        Returns
        -------
        AverageResult

        Examples
        --------
        >>> import causalcombo as cc
        >>> trials = [cc.datasets.simulate_noncompliance(seed=seed) for seed in (1, 2)]
        >>> fits = [cc.sce("y ~ x1 + [d ~ z]", trial, cov_type="HC3") for trial in trials]
        >>> average = cc.joint(fits, independent=True).precision_weighted()
        >>> bool(average.se < min(fit.se for fit in fits))
        True
        """
        anchors = self._details.anchors
        tested = self._on_one_scale(anchors, "averaged")
        core = replace(self._core, inference=tested)
        return precision_average(core, self.equality, logged=bool(np.all(anchors.logged)))

    def _equality_text(self) -> str:
        try:
            return str(self.equality)
        except EstimationError:
            return "too few clusters to test"

    def _summary(self, alpha: float) -> Summary:
        details, inference = self._details, self._inference
        comparable = len(details.fits) > 1 and len(set(inference.logged)) == 1  # type: ignore[arg-type]
        facts = {
            "Dep. variable": self._core.outcome,
            "Groups of": details.by,
            "Method": self._core.method,
            "No. observations": self.nobs,
            "Covariance type": self.cov_type,
            "Equal effects": self._equality_text() if comparable else None,
        }
        level, adjusted = f"{100 * (1 - alpha):g}%", self.adjusted_pvalues
        limits = self.conf_int(alpha, simultaneous=True)
        columns = {
            "estimand": [fit.params.index[0] for fit in details.fits.values()],
            "rows": pd.array([fit.nobs for fit in details.fits.values()], "Int64"),
            "lower": limits[0],
            "upper": limits[1],
            "Holm p": adjusted["holm"],
            "Romano-Wolf p": adjusted["romano_wolf"],
        }
        title = f"Simultaneous {level} intervals and adjusted p-values"
        digits = dict.fromkeys(["Holm p", "Romano-Wolf p"], 3)
        together = Table(pd.DataFrame(columns), title=title, digits=digits)
        notes = list(self._core.notes)
        if comparable and np.any(details.anchors.estimates != inference.estimates):
            notes.append("The test of equal effects compares the anchors of the sce fits.")
        # A remark that several fits make stands once.
        makers: dict[str, list[str]] = {}
        for name, fit in details.fits.items():
            for note in fit._core.notes:
                makers.setdefault(note, []).append(str(name))
        for note, names in makers.items():
            notes.append(note if len(names) == len(details.fits) else f"{listing(names)}: {note}")
        return Summary(
            "Joint estimates", facts, [inference_table(inference, alpha), together], notes
        )

    def _table_rows(self) -> dict[str, Any]:
        counts = {fit._table_rows()["clusters"] for fit in self._details.fits.values()}
        return super()._table_rows() | {
            "clusters": counts.pop() if len(counts) == 1 else None,
            "equality": lambda alpha: format_pvalue(self.equality.pvalue),
        }

    def _table_terms(self) -> dict[str, str]:
        by, names = self._details.by, map(str, self._inference.names)
        bare = (name for name in names if re.fullmatch(r"[-\d.]+|True|False", name))
        return {name: f"{by} = {name}" for name in bare} if by else {}

    def _forest(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        inference, by = self._inference, self._details.by
        rows, wider = inference.frame(alpha), self.conf_int(alpha, simultaneous=True)
        rows.index = [f"{by} = {name}" if by else name for name in rows.index]
        outcome = "" if self._core.outcome == "several" else self._core.outcome
        return interval_plot(ax, rows, outcome, alpha, bool(np.all(inference.logged)), wider)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"forest": _forest}

    def __repr__(self) -> str:
        return f"<JointResult: {listing(map(str, self._inference.names))}>"
