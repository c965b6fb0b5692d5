"""The result of `late_2rd`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.design import Encoder
from causalcombo.regimes import plots
from causalcombo.regimes.headline import Headline
from causalcombo.regimes.methods import Settings
from causalcombo.regimes.nuisance import Tuning
from causalcombo.regimes.prediction import Predictor
from causalcombo.report import Inference, Summary, Table
from causalcombo.report.legacy import LegacyResult as Result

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
]
_BALANCE_ROWS_SHOWN = 15


class Late2rdResult(Result):
    """A local average treatment effect estimated from two regimes.

    `params` holds the headline ``LATE`` and, with the linear basis, the effect's coefficients.
    `nobs` counts the rows of both regimes' samples.

    ``plot("effect")``, the default, draws the effect along one covariate with its band, and
    ``plot("psd")`` the propensity-score difference. Both shade the range that is not supported.
    Their options are `along`, the covariate, and `at`, a dict of values for the others, which
    are otherwise at their median or commonest level. The first also takes `alpha`.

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

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"effect": plots.effect, "psd": plots.psd}
    _settings: Settings
    _encoder: Encoder
    _predictor: Predictor
    _headline: Headline
    _search: Tuning
    _samples: pd.DataFrame
    _balance: pd.DataFrame
    _examples: pd.DataFrame
    _clusters: int | None
    _draws: str | None
    _notes: list[str]

    def predict(self, newdata: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Give the effect on compliers at the covariates of each row.

        Parameters
        ----------
        newdata : DataFrame or dict of columns
            The formula's covariates.
        alpha : float
            The pointwise intervals have level ``1 - alpha``.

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
        quantile = Inference(["z"], np.zeros(1), np.eye(1), self._inference.df).interval(alpha)[
            0, 1
        ]
        x, rows = self._encoder.transform(newdata)
        effect, se, psd, supported = rows.expand(self._predictor(x)).T
        columns = {"effect": effect, "se": se}
        columns |= {"lower": effect - quantile * se, "upper": effect + quantile * se}
        columns |= {"psd": psd, "supported": supported == 1}
        return pd.DataFrame(columns, index=rows.index.copy())

    @property
    def tuning(self) -> pd.DataFrame:
        """Every candidate of every search, with its ``criterion`` and its ``weight`` in the fit.

        Lower criteria are better. A cross-validated stage gives all its weight to one candidate,
        and has no criterion where a candidate was fixed, unsafe or not reached. The default
        method's effect stage averages over prior variances by marginal likelihood.
        """
        table = pd.DataFrame(self._search, columns=_TUNING_COLUMNS)
        unused = [name for name in ("tau_linear", "tau_kernel") if table[name].isna().all()]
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
        return self._balance.copy()

    def _table_rows(self) -> dict[str, Any]:
        method = f"{self._settings.method}, {self._settings.basis}"
        clusters = {} if self._clusters is None else {"clusters": self._clusters}
        return super()._table_rows() | {"method": method} | clusters

    def _summary(self, alpha: float) -> Summary:
        settings, headline = self._settings, self._headline
        facts: list[tuple[str, Any]] = [
            ("Dep. variable", self._outcome),
            ("Method", settings.method),
            ("Basis", settings.basis),
            ("Design", settings.design),
            *[("PSD trimmed at", f"{settings.trim:g}")] * (settings.trim > 0),
            ("No. observations", self.nobs),
            ("Covariance type", self.cov_type),
            *[("Clusters", self._clusters)] * (self._clusters is not None),
            *[("Bootstrap draws", self._draws)] * (self._draws is not None),
            ("Share flipped", f"{2 * abs(headline.gap):.3g}"),
            ("Uptake gap F", f"{headline.strength:,.1f}" if headline.strength < 1e9 else "exact"),
        ]
        tables = [
            self._inference.table(alpha),
            Table(self._samples, title="Samples", digits={"share treated": 3}),
        ]
        notes = list(self._notes)
        if len(self._balance):
            largest = self._balance.smd.abs().rank(ascending=False, method="first")
            shown = self._balance[largest <= _BALANCE_ROWS_SHOWN]
            shown = shown.rename(columns={"smd": "std. diff.", "var_ratio": "var. ratio"})
            digits = {"std. diff.": 3, "var. ratio": 2}
            tables.append(Table(shown, title="Covariate means", digits=digits))
            if len(shown) < len(self._balance):
                notes.append(f"balance() has all {len(self._balance):,} covariates.")
        return Summary("Two-regime local average treatment effect", facts, tables, notes)
