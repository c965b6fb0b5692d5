"""The result that answers who gains."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from causalcombo.engine.counts import among
from causalcombo.errors import DataError, EstimationError, warn
from causalcombo.inference import Test, critical_value
from causalcombo.inputs import Encoder, as_frame, caller_scope, check_flag, read_counts
from causalcombo.inputs.arguments import rows_text
from causalcombo.inputs.cells.lookalikes import cells_as_rows
from causalcombo.inputs.frames.libraries import column_names
from causalcombo.inputs.frames.roles import Variable, read_weights
from causalcombo.questions.effects import plots
from causalcombo.questions.effects.findings import Findings
from causalcombo.questions.effects.heterogeneity import constant_effect_test
from causalcombo.questions.effects.ranking import group_table
from causalcombo.report import Result, Summary, inference_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_FAINT = 0.05


@dataclass(frozen=True)
class CurveDetails:
    """What an `EffectCurve` holds beside its estimates."""

    encoder: Encoder
    examples: pd.DataFrame  # the covariates of some random rows, as the user gave them
    findings: Findings
    method: str
    omits_bias: bool  # whether the curve is penalised and its bands make no allowance for that


Details = TypeVar("Details", bound=CurveDetails)


class EffectCurve(Result[Details]):
    """How an effect varies with the covariates. `params` starts with the overall effect.

    ``plot("effect")``, the default, draws the effect along one covariate with its band, and shades
    the range that is not supported. Its options are `along`, the covariate; `at`, a dict of values
    for the others, which are otherwise at their median or commonest level; and `alpha`.
    ``plot("ranked")`` draws `ranked_groups`, and also takes `alpha`.
    """

    #: The name under which `predict` shows the gap in uptake, and the multiple of it that it shows.
    _gap_column: ClassVar[tuple[str, float]] = "gap", 1.0
    _narrow: ClassVar[str] = "the gap in uptake is less than half of its average"

    def predict(
        self, newdata: Any, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Give the effect on compliers at the covariates of each row.

        Parameters
        ----------
        newdata : DataFrame or dict of columns
            The formula's covariates.
        alpha : float
            The intervals have level ``1 - alpha``.
        simultaneous : bool
            Whether they hold for all rows of `newdata` together, and not only for each by itself.

        Returns
        -------
        DataFrame
            On the index of `newdata`: ``effect``, ``se``, ``lower``, ``upper``, the gap in uptake
            and ``supported``. For `late_2rd` the gap is ``psd``, half of regime 1's uptake less
            regime 0's. A point is not supported when it lies outside the data or has hardly any
            gap; its effect is then an extrapolation. Rows with a missing covariate get NaN and are
            not supported.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_two_regimes(5_000)
        >>> regime1 = cc.Regime(data.outcomes1, uptake=data.uptake1)
        >>> regime0 = cc.Regime(data.outcomes0, uptake=data.uptake0)
        >>> fit = cc.late_2rd("y ~ x1", regime1, regime0, treatment="d")
        >>> list(fit.predict(data.test).columns)
        ['effect', 'se', 'lower', 'upper', 'psd', 'supported']
        """
        quantile = critical_value(alpha, self.df_resid)
        x, rows = self._details.encoder.transform(newdata)
        if check_flag("simultaneous", simultaneous):
            each = self._details.findings.predictor.simultaneous_alpha(x, alpha)
            quantile = critical_value(each, self.df_resid)
        effect, se, gap, supported = rows.expand(self._details.findings.predictor(x)).T
        columns = {"effect": effect, "se": se}
        columns |= {"lower": effect - quantile * se, "upper": effect + quantile * se}
        name, multiple = self._gap_column
        columns |= {name: multiple * gap, "supported": supported == 1}
        return pd.DataFrame(columns, index=rows.index.copy())

    def mean_effect(self, newdata: Any, alpha: float = 0.05, *, weights: Any = None) -> pd.Series:
        """Give the mean over some rows of the effect on compliers at their covariates.

        With the kernel basis it is not the mean of `predict`: the curve's shrinkage is all but
        undone. It warns where a small gap in uptake may leave a bias. The rows are taken
        as fixed.

        Parameters
        ----------
        newdata : DataFrame, Cells or dict of columns
            The formula's covariates, for the people of interest.
        alpha : float
            The interval has level ``1 - alpha``.
        weights : str, Series or array, optional
            A weight for each row. The size of the gap from `predict` gives the mean over
            those among them whose treatment is flipped, as the LATE does for everyone.

        Returns
        -------
        Series
            ``effect``, ``se``, ``lower``, ``upper``, and the share of rows that is ``supported``.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_two_regimes(5_000)
        >>> regime1 = cc.Regime(data.outcomes1, uptake=data.uptake1)
        >>> regime0 = cc.Regime(data.outcomes0, uptake=data.uptake0)
        >>> fit = cc.late_2rd("y ~ x1", regime1, regime0, treatment="d")
        >>> low = data.test[data.test.x1 < 0]
        >>> mean = fit.mean_effect(low)
        >>> bool(mean.lower < low.effect.mean() < mean.upper)
        True
        """
        details, quantile = self._details, critical_value(alpha, self.df_resid)
        if details.omits_bias and details.encoder.names[1:]:
            raise DataError(
                f"The penalty of method={details.method!r} biases a mean by more than its "
                "error shows. Use the default method, or basis='linear'."
            )
        frame = as_frame(newdata, "newdata", [*details.encoder.variables, weights])
        x, rows = details.encoder.transform(frame)
        counts = among(read_counts(newdata), rows.kept)
        mass = np.ones(len(x))
        if weights is not None:
            given = Variable(weights, "weights", frame, "newdata", caller_scope(), raw=False)
            mass = read_weights(given, rows.kept)
        elif counts is None and (doubt := cells_as_rows(frame, column_names(frame), "newdata")):
            warn(doubt)
        mass = mass if counts is None else mass * counts
        if lacking := int((~rows.kept).sum() + np.isnan(mass).sum()):
            raise DataError(
                f"A covariate or weight is missing in {rows_text(lacking)} of newdata. Drop or "
                "fill those rows."
            )
        if not mass.sum() > 0:
            raise DataError("newdata has no rows with any weight, so there is no mean.")
        predictor, floor = details.findings.predictor, details.findings.flipped / 2
        effect, se, supported, faint = predictor.mean(x, mass / mass.sum(), floor)
        if predictor.shrunken and faint > _MOST_FAINT:
            warn(
                f"For {faint:.0%} of these rows {self._narrow}. Their effect is pulled toward that "
                "of the others, so the interval can miss if it differs sharply. The "
                f"{self._overall[0]} and ranked_groups() are safe from that."
            )
        limits = {"lower": effect - quantile * se, "upper": effect + quantile * se}
        return pd.Series({"effect": effect, "se": se, **limits, "supported": supported})

    @property
    def heterogeneity(self) -> Test | None:
        """The test that the effect is the same at all covariates; None if there are none.

        It asks whether the LATE leaves a residual along the formula's columns, or along bends and
        pairs of the numeric covariates. It uses no curve, so every method has it.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_two_regimes(5_000)
        >>> regime1 = cc.Regime(data.outcomes1, uptake=data.uptake1)
        >>> regime0 = cc.Regime(data.outcomes0, uptake=data.uptake0)
        >>> test = cc.late_2rd("y ~ x1", regime1, regime0, treatment="d").heterogeneity
        >>> test.df, test.pvalue < 0.05
        (3, True)
        """
        moments, units = self._details.findings.departures, self._details.findings.units
        return None if moments is None else constant_effect_test(moments, units)

    def ranked_groups(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the effect in each quarter of the population, ranked by its predicted effect.

        Each row is ranked by a curve fitted to other rows, so the groups show what targeting by
        such a curve achieves, however good or bad it is.

        Parameters
        ----------
        alpha : float
            Each interval has level ``1 - alpha``.

        Returns
        -------
        DataFrame
            From the lowest quarter to the highest: the mean ``effect`` on its people whose
            treatment is flipped, ``se``, ``lower``, ``upper``, and the share ``flipped``. The
            limits are infinite where that share is not clearly different from zero.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_two_regimes(5_000)
        >>> regime1 = cc.Regime(data.outcomes1, uptake=data.uptake1)
        >>> regime0 = cc.Regime(data.outcomes0, uptake=data.uptake0)
        >>> groups = cc.late_2rd("y ~ x1", regime1, regime0, treatment="d").ranked_groups()
        >>> bool(groups.effect[4] > groups.effect[1])
        True
        """
        details, findings = self._details, self._details.findings
        if not details.encoder.names[1:]:
            raise DataError("The formula has no covariate to rank people by.")
        if findings.groups is None:
            raise DataError(
                f"The curve of method={details.method!r} is tuned on all rows, so it cannot "
                "rank them fairly. Use the default method."
            )
        return group_table(findings.groups, findings.predictor.scale, alpha)

    def _profile(self, along: str | None, at: Any, alpha: float = 0.05) -> plots.Profile:
        factors = [name for name, as_labels in self._details.encoder.needs if as_labels]
        predict = partial(self.predict, alpha=alpha)
        return plots.profile(predict, self._details.examples, factors, along, at)

    def _plot_effect(
        self, ax: Axes | None, along: str | None = None, at: Any = None, alpha: float = 0.05
    ) -> Axes:
        return plots.effect(
            self._profile(along, at, alpha),
            ax,
            overall=self._overall,
            outcome=self._core.outcome,
            alpha=alpha,
            omits_bias=self._details.omits_bias,
        )

    def _plot_ranked(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        return plots.ranked(self.ranked_groups(alpha), ax, self._overall, self._core.outcome, alpha)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {
        "effect": _plot_effect,
        "ranked": _plot_ranked,
    }

    @property
    def _overall(self) -> tuple[str, float]:
        return self._inference.names[0], self.effect

    def _test_fact(self) -> dict[str, Any]:
        """The test of a constant effect for a summary, if it can be made."""
        with suppress(EstimationError):
            test = self.heterogeneity
            return {"Constant effect, p": test and f"{test.pvalue:.3f}"}
        return {}

    def _summary(self, alpha: float) -> Summary:
        facts = {"Dep. variable": self._core.outcome, **self._sampling_facts(), **self._test_fact()}
        tables = [inference_table(self._inference, alpha)]
        return Summary("Effect by covariates", facts, tables, list(self._core.notes))
