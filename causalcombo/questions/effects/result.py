"""The result that answers who gains."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

import numpy as np
import pandas as pd

from causalcombo.comparison.abilities import Trait, marked, require
from causalcombo.errors import DataError, EstimationError, warn
from causalcombo.inference import Test, critical_value
from causalcombo.inputs import Encoder, as_frame, caller_scope, check_flag, read_people
from causalcombo.inputs.arguments import rows_text
from causalcombo.inputs.cells.lookalikes import cells_as_rows
from causalcombo.inputs.frames.libraries import column_names
from causalcombo.inputs.frames.lookup import check_not_shifted
from causalcombo.inputs.frames.roles import Variable, read_weights
from causalcombo.questions.effects import plots
from causalcombo.questions.effects.curves import Ranking
from causalcombo.questions.effects.findings import Findings
from causalcombo.questions.effects.heterogeneity import constant_effect_test
from causalcombo.questions.effects.prediction import Mean, Predictor, gain_from_offer
from causalcombo.questions.effects.ranking import describe_groups, group_table
from causalcombo.questions.effects.targeting import TargetingResult, targeting
from causalcombo.report import Measured, Result, Summary, Table, format_number, inference_table
from causalcombo.report.formats import decimals_from_errors
from causalcombo.report.plots import interval_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_FAINT = 0.05
# With fewer, a quarter often has none in one arm, and then shows nothing of their noise.
_FEWEST_EVENTS = 20
_ROOM = 36  # characters for the covariates' headings, in a summary of the usual width
_LITTLE_OVERLAP = "the groups overlap less than half as much as on average"


@dataclass(frozen=True)
class CurveDetails:
    """What an `EffectCurve` holds beside its estimates."""

    encoder: Encoder
    examples: pd.DataFrame  # the covariates of some random rows, as the user gave them
    findings: Findings
    method: str
    omits_bias: bool  # whether the curve is penalised and its bands make no allowance for that
    span: float  # of the outcome, which no effect can exceed
    events: float = field(default=np.inf, kw_only=True)  # that the overall effect rests on


Details = TypeVar("Details", bound=CurveDetails)


class EffectCurve(Result[Details]):
    """How an effect varies with the covariates. `params` starts with the overall effect.

    ``plot("effect")``, the default, draws the effect along one covariate with its band, and shades
    the range that is not supported. Its options are `along`, the covariate; `at`, a dict of values
    for the others, which are otherwise at their median or commonest level; and `alpha`.
    ``plot("ranked")`` draws `ranked_groups`, and also takes `alpha`.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.load_pension()
    >>> curve = cc.nawt("e401k ~ inc + age", data, outcome="nettfa").effect_curve()
    >>> income = curve.ranked_groups()["mean inc"]
    >>> bool(curve.heterogeneity.pvalue < 0.05), bool(income[4] > income[1])
    (True, True)
    """

    #: The name under which `predict` shows the gap in uptake, and the multiple of it that it shows.
    _gap_column: ClassVar[tuple[str, float]] = "gap", 1.0
    _narrow: ClassVar[str] = "the gap in uptake is less than half of its average"

    def predict(
        self, newdata: Any, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Give the effect at the covariates of each row: with noncompliance, that on compliers.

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
            not supported. `nawt` has no gap, and a learner's curve has NaN for its errors.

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
        predictor = self._details.findings.predictor
        if check_flag("simultaneous", simultaneous) and isinstance(predictor, Predictor):
            quantile = critical_value(predictor.simultaneous_alpha(x, alpha), self.df_resid)
        effect, se, gap, supported = rows.expand(predictor(x)).T
        columns = {"effect": effect, "se": se}
        columns |= {"lower": effect - quantile * se, "upper": effect + quantile * se}
        name, multiple = self._gap_column
        columns |= {name: multiple * gap} if self._instrumented else {}
        columns |= {"supported": supported == 1}
        return pd.DataFrame(columns, index=rows.index.copy())

    def mean_effect(self, newdata: Any, alpha: float = 0.05, *, weights: Any = None) -> pd.Series:
        """Give the mean over some rows of the effect at their covariates.

        With the kernel basis it is not the mean of `predict`: the curve's shrinkage is all but
        undone. It warns where a small gap in uptake may leave a bias, or the rows say too little,
        and refuses a value that no effect can have. The rows are taken as fixed.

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
        if not isinstance(predictor := details.findings.predictor, Predictor):
            raise DataError(
                "A learner's curve has no errors, so neither has its mean. For some people's "
                "effect, name them in projection(), as in projection('~ I(age > 40)')."
            )
        penalised = details.omits_bias and details.encoder.names[1:]
        require(marked({Trait.PENALISED_CURVE: penalised}), "mean_effect()")
        frame = as_frame(newdata, "newdata", [*details.encoder.variables, weights])
        check_not_shifted(frame, "newdata")
        x, rows = details.encoder.transform(frame)
        people = read_people(newdata).take(rows.kept)
        mass = np.ones(len(x))
        if weights is not None:
            given = Variable(weights, "weights", frame, "newdata", caller_scope(), raw=False)
            mass = read_weights(given, rows.kept)
        elif people.one_each and (doubt := cells_as_rows(frame, column_names(frame), "newdata")):
            raise DataError(doubt)
        mass = people.together(mass)
        if lacking := int((~rows.kept).sum() + np.isnan(mass).sum()):
            raise DataError(
                f"A covariate or weight is missing in {rows_text(lacking)} of newdata. Drop or "
                "fill those rows."
            )
        if not mass.sum() > 0:
            raise DataError("newdata has no rows with any weight, so there is no mean.")
        floor = details.findings.flipped / 2
        mean = predictor.mean(x, mass / mass.sum(), floor)
        if predictor.shrunken:
            self._review_mean(mean)
        effect, se = mean.effect, mean.se
        limits = {"lower": effect - quantile * se, "upper": effect + quantile * se}
        return pd.Series({"effect": effect, "se": se, **limits, "supported": mean.supported})

    def _review_mean(self, mean: Mean) -> None:
        """Refuse or flag a mean that these rows cannot give by themselves."""
        (name, overall), span = self._overall, self._details.span
        own, pooled = Measured(mean.effect, mean.se), Measured(mean.curve, mean.curve_se)
        if max(abs(mean.effect), 2 * mean.se) > span:
            raise EstimationError(
                f"The data cannot give the mean effect for these rows: it comes to {own}, and no "
                f"effect on {self._core.outcome!r} can be larger than {span:g}. Take more rows "
                "together, or use predict(), which borrows from their neighbours."
            )
        if mean.faint > _MOST_FAINT:
            narrow = self._narrow if self._instrumented else _LITTLE_OVERLAP
            warn(
                f"For {mean.faint:.0%} of these rows {narrow}. Their effect is pulled toward that "
                "of the others, so the interval can miss if it differs sharply."
            )
        noisy = mean.se > max(2.5 * self.se, abs(overall) / 2)
        if noisy and abs(mean.effect - overall) < 3 * mean.se:
            warn(
                f"By themselves these rows say too little: {own} cannot be told from the {name}, "
                f"{format_number(overall)}, so do not read it as their own effect. The curve, "
                f"which borrows from other rows, gives {pooled}."
            )
        elif abs(mean.effect - mean.curve) > 3 * np.hypot(mean.se, mean.curve_se):
            warn(
                f"These rows by themselves give {own}, and the curve gives them {pooled}, so one "
                "of the two is off, and the data do not say which."
            )

    @property
    def heterogeneity(self) -> Test | None:
        """The test that the effect is the same at all covariates; None if there are none.

        It asks whether the overall effect leaves a residual along the columns, or along bends and
        pairs of the numeric covariates. With a learner it asks that along `ranked_groups`.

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
            limits are infinite where that share is not clearly different from zero. Then
            come the effects that the group was ``predicted from`` and ``predicted to``, and its
            ``mean`` of each column.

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
        findings, ranking = self._details.findings, self._ranking()
        assert findings.groups is not None
        table = group_table(findings.groups, findings.predictor.scale, alpha)
        table = table if self._instrumented else table.drop(columns="flipped")
        described = describe_groups(findings.signal, ranking, self._details.encoder.names)
        return self._cautioned(table.join(described))

    def targeting(
        self, cost: float = 0.0, better: Literal["higher", "lower"] | None = None
    ) -> TargetingResult:
        """Give the gain from offering the treatment to the best tenth, fifth and so on.

        People are ranked by their gain from an offer: the effect, times the gap in uptake that an
        offer makes. For `nawt` an offer is the treatment itself. For `late_2rd` it is the regime
        with the higher uptake.

        Parameters
        ----------
        cost : float
            The cost of one offer, in the outcome's units.
        better : {"higher", "lower"}, optional
            Which outcomes are wanted; by default higher ones. A ``Surv`` outcome is the risk of
            the event by the horizon, and must say which: ``"lower"`` for deaths.

        Returns
        -------
        TargetingResult
            With ``gains()``, a ``test``, a ``plot()``, and the ``rule()`` for new rows.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.sce("y ~ x1 + [d ~ z]", cc.datasets.simulate_noncompliance(), cov_type="HC0")
        >>> len(fit.effect_curve().targeting(cost=0.1).params)
        10
        """
        findings, ranking = self._details.findings, self._ranking()
        sign = self._offer_sign if self._instrumented else None
        gain = partial(gain_from_offer, findings.predictor, sign)
        parts = gain, self._details.encoder, cost, better, findings.errors, self._core
        return targeting(findings.signal, ranking, *parts)

    @property
    def _instrumented(self) -> bool:
        return self._details.findings.signal.instrumented

    @property
    def _offer_sign(self) -> float:
        """-1 if the gap that `predict` shows is the wrong way round for an offer."""
        return 1.0

    def _ranking(self) -> Ranking:
        details, findings = self._details, self._details.findings
        if not details.encoder.names[1:]:
            raise DataError("The formula has no covariate to rank people by.")
        require(marked({Trait.TUNED_CURVE: findings.ranking is None}), "a ranking")
        assert findings.ranking is not None
        if details.events < _FEWEST_EVENTS:
            raise EstimationError(
                f"The effect rests on about {details.events:.0f} events, and parts of the "
                f"population that are ranked need {_FEWEST_EVENTS} between them: a part "
                "without any would get far too short an interval. Report the overall effect."
            )
        return findings.ranking

    def _profile(self, along: str | None, at: Any, alpha: float = 0.05) -> plots.Profile:
        factors = [name for name, as_labels in self._details.encoder.needs if as_labels]
        predict = partial(self.predict, alpha=alpha)
        return plots.profile(predict, self._details.examples, factors, along, at)

    def _plot_effect(
        self, ax: Axes | None, along: str | None = None, at: Any = None, alpha: float = 0.05
    ) -> Axes:
        if not (profile := self._profile(along, at, alpha)).along:
            # Without covariates the curve is the headline, whose interval allows for a weak gap.
            rows = self._inference.frame(alpha)[:1]
            return interval_plot(ax, rows, self._core.outcome, alpha, False)
        return plots.effect(
            profile,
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
        facts = {"Dep. variable": self._core.outcome, "Curve": self._details.method}
        facts |= self._sampling_facts() | self._test_fact()
        tables, notes = [inference_table(self._inference, alpha)], list(self._core.notes)
        try:
            tables.append(self._quarters(alpha))
        except EstimationError as refusal:
            notes.append(str(refusal))
        return Summary("Effect by covariates", facts, tables, notes)

    def _quarters(self, alpha: float) -> Table:
        groups = self.ranked_groups(alpha)
        covariates, effects = groups.filter(regex="^mean "), ["effect", "se", "lower", "upper"]
        fitting = np.cumsum([len(name) + 2 for name in covariates]) <= _ROOM
        shown = groups[effects].join(covariates.loc[:, fitting])
        digits = dict.fromkeys(effects, decimals_from_errors(groups.se, groups.effect))
        title = "Quarters, ranked by the effect that other rows predict"
        return Table(shown, title=title, digits=digits)
