"""The result of `late_2rd`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.engine.counts import among
from causalcombo.errors import DataError, EstimationError, warn
from causalcombo.estimators.late_2rd import plots
from causalcombo.estimators.late_2rd.answers import Answers
from causalcombo.estimators.late_2rd.curve.prediction import Predictor
from causalcombo.estimators.late_2rd.regressions.search import Tuning
from causalcombo.estimators.late_2rd.spec import Spec
from causalcombo.inference import Test, critical_value
from causalcombo.inputs import Encoder, as_frame, caller_scope, check_flag, read_counts
from causalcombo.inputs.arguments import rows_text
from causalcombo.inputs.cells.lookalikes import cells_as_rows
from causalcombo.inputs.frames.libraries import column_names
from causalcombo.inputs.frames.roles import Variable, read_weights
from causalcombo.report import Result, Summary, Table, inference_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TUNING_COLUMNS = [
    "stage",
    "bandwidth",
    "penalty",
    "tau_linear",
    "tau_kernel",
    "criterion",
    "weight",
    "tau_spline",
]
_BALANCE_ROWS_SHOWN = 15
_MOST_FAINT = 0.05


@dataclass(frozen=True)
class Details:
    """What a result holds beside its estimates."""

    spec: Spec
    design: str
    encoder: Encoder
    predictor: Predictor
    answers: Answers
    flipped: float
    strength: float
    tuning: Tuning
    samples: pd.DataFrame
    balance: pd.DataFrame
    examples: pd.DataFrame  # the covariates of some outcome rows, as the user gave them


class Late2rdResult(Result[Details]):
    """A local average treatment effect estimated from two regimes.

    `params` holds the headline ``LATE`` and, with the linear basis, the effect's coefficients.
    `nobs` counts the rows of both regimes' samples.

    ``plot("effect")``, the default, draws the effect along one covariate with its band, and
    ``plot("psd")`` the propensity-score difference. Both shade the range that is not supported.
    Their options are `along`, the covariate, and `at`, a dict of values for the others, which
    are otherwise at their median or commonest level. The first also takes `alpha`, as does
    ``plot("ranked")``, which draws `ranked_groups`.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_two_regimes(5_000)
    >>> regime1 = cc.Regime(data.outcomes1, uptake=data.uptake1)
    >>> regime0 = cc.Regime(data.outcomes0, uptake=data.uptake0)
    >>> fit = cc.late_2rd("y ~ x1", regime1, regime0, treatment="d", basis="linear")
    >>> list(fit.params.index), fit.nobs
    (['LATE', 'Intercept', 'x1'], 20000)
    """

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
            On the index of `newdata`: ``effect``, ``se``, ``lower``, ``upper``, ``psd`` (half of
            regime 1's uptake less regime 0's) and ``supported``. A point is not supported when
            it lies outside the data or the regimes hardly differ there; its effect is then an
            extrapolation. Rows with a missing covariate get NaN and are not supported.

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
            each = self._details.predictor.simultaneous_alpha(x, alpha)
            quantile = critical_value(each, self.df_resid)
        effect, se, psd, supported = rows.expand(self._details.predictor(x)).T
        columns = {"effect": effect, "se": se}
        columns |= {"lower": effect - quantile * se, "upper": effect + quantile * se}
        columns |= {"psd": psd, "supported": supported == 1}
        return pd.DataFrame(columns, index=rows.index.copy())

    def mean_effect(self, newdata: Any, alpha: float = 0.05, *, weights: Any = None) -> pd.Series:
        """Give the mean over some rows of the effect on compliers at their covariates.

        With the kernel basis it is not the mean of `predict`: the curve's shrinkage is all but
        undone. It warns where a small PSD may leave a bias. The rows are taken as fixed.

        Parameters
        ----------
        newdata : DataFrame, Cells or dict of columns
            The formula's covariates, for the people of interest.
        alpha : float
            The interval has level ``1 - alpha``.
        weights : str, Series or array, optional
            A weight for each row. The size of the ``psd`` from `predict` gives the mean over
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
        if details.spec.omits_bias and details.encoder.names[1:]:
            raise DataError(
                f"The penalty of method={details.spec.method!r} biases a mean by more than its "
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
        # The PSD is half the gap in uptake, so this floor is half of its mean size.
        floor = details.flipped / 4
        effect, se, supported, faint = details.predictor.mean(x, mass / mass.sum(), floor)
        if details.spec.basis == "kernel" and faint > _MOST_FAINT:
            warn(
                f"For {faint:.0%} of these rows the regimes differ in uptake by less than half as "
                "much as on average. Their effect is pulled toward that of the others, so the "
                "interval can miss if it differs sharply. The LATE and ranked_groups() are safe "
                "from that."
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
        return self._details.answers.heterogeneity()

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
        details = self._details
        if not details.encoder.names[1:]:
            raise DataError("The formula has no covariate to rank people by.")
        if not details.answers.n_groups:
            raise DataError(
                f"The curve of method={details.spec.method!r} is tuned on all rows, so it cannot "
                "rank them fairly. Use the default method."
            )
        return details.answers.groups(alpha)

    def anderson_rubin(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the confidence set for the LATE that stays valid however weak the uptake gap is.

        It holds each effect that, times the gap in uptake, explains the gap in outcomes. It takes
        the fit's word on whether the PSD changes sign.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row with the ``lower`` and ``upper`` limit of each piece of the set. When the gap
            is not significant the set is unbounded: two half-lines, or the whole line.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_two_regimes(5_000)
        >>> regime1 = cc.Regime(data.outcomes1, share=data.share1, share_n=1_000)
        >>> regime0 = cc.Regime(data.outcomes0, share=data.share0, share_n=1_000)
        >>> fit = cc.late_2rd("y ~ 1", regime1, regime0)
        >>> [(lower, upper)] = fit.anderson_rubin().to_numpy()
        >>> bool(lower < fit.effect < upper)
        True
        """
        return self._details.answers.weak_gap_set(alpha)

    @property
    def tuning(self) -> pd.DataFrame:
        """Every candidate of every search, with its ``criterion`` and its ``weight`` in the fit.

        Lower criteria are better. A cross-validated stage gives all its weight to one candidate,
        and has no criterion where a candidate was fixed, unsafe or not reached. The default
        curve has a row for each bandwidth and spline, with prior variances (``tau``) that are zero
        for a part left out, and as criterion the log odds that it is absent.
        """
        table = pd.DataFrame(self._details.tuning, columns=_TUNING_COLUMNS)
        unused = [name for name in table if name.startswith("tau") and table[name].isna().all()]
        return table.drop(columns=unused)

    def balance(self) -> pd.DataFrame:
        """Compare the covariates of the two outcome samples, before any reweighting.

        Returns
        -------
        DataFrame
            For each column of the formula, its mean in ``regime1``, ``regime0`` and any
            ``target``, and the regimes' standardised difference and variance ratio.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_two_regimes(5_000, shift=0.25)
        >>> regime1 = cc.Regime(data.outcomes1, uptake=data.uptake1)
        >>> regime0 = cc.Regime(data.outcomes0, uptake=data.uptake0)
        >>> fit = cc.late_2rd("y ~ x1", regime1, regime0, treatment="d", target=data.target)
        >>> fit.balance().smd.round(1).tolist()
        [0.5]
        """
        return self._details.balance.copy()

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
            late=self.effect,
            outcome=self._core.outcome,
            alpha=alpha,
            omits_bias=self._details.spec.omits_bias,
        )

    def _plot_psd(self, ax: Axes | None, along: str | None = None, at: Any = None) -> Axes:
        profile, rows = self._profile(along, at), self._details.examples
        return plots.psd(profile, ax, rows=rows, row_psd=self.predict(rows).psd)

    def _plot_ranked(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        return plots.ranked(self.ranked_groups(alpha), ax, self.effect, self._core.outcome, alpha)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {
        "effect": _plot_effect,
        "psd": _plot_psd,
        "ranked": _plot_ranked,
    }

    def _summary(self, alpha: float) -> Summary:
        details, spec = self._details, self._details.spec
        facts = {
            "Dep. variable": self._core.outcome,
            "Method": spec.method,
            "Basis": spec.basis,
            "Design": details.design,
            "PSD trimmed at": f"{spec.trim:g}" if spec.trim else None,
            **self._sampling_facts(),
            "Share flipped": f"{details.flipped:.3g}",
            "Uptake gap F": f"{details.strength:,.1f}" if details.strength < 1e9 else "exact",
        }
        with suppress(EstimationError):
            test = self.heterogeneity
            facts["Constant effect, p"] = test and f"{test.pvalue:.3f}"
        tables = [
            inference_table(self._inference, alpha),
            Table(details.samples, title="Samples", digits={"share treated": 3}),
        ]
        notes = list(self._core.notes)
        if len(details.balance):
            largest = details.balance.smd.abs().rank(ascending=False, method="first")
            shown = details.balance[largest <= _BALANCE_ROWS_SHOWN]
            shown = shown.rename(columns={"smd": "std. diff.", "var_ratio": "var. ratio"})
            digits = {"std. diff.": 3, "var. ratio": 2}
            tables.append(Table(shown, title="Covariate means", digits=digits))
            if len(shown) < len(details.balance):
                notes.append(f"balance() has all {len(details.balance):,} covariates.")
        return Summary("Two-regime local average treatment effect", facts, tables, notes)
