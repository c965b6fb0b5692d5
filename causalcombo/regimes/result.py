"""The result of `late_2rd`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from causalcombo.design import Encoder
from causalcombo.inference import critical_value
from causalcombo.regimes import plots
from causalcombo.regimes.curve.prediction import Predictor
from causalcombo.regimes.nuisance.search import Tuning
from causalcombo.regimes.spec import Spec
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
]
_BALANCE_ROWS_SHOWN = 15


@dataclass(frozen=True)
class Details:
    """What a result holds beside its estimates."""

    spec: Spec
    design: str
    encoder: Encoder
    predictor: Predictor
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
        quantile = critical_value(alpha, self.df_resid)
        x, rows = self._details.encoder.transform(newdata)
        effect, se, psd, supported = rows.expand(self._details.predictor(x)).T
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
        table = pd.DataFrame(self._details.tuning, columns=_TUNING_COLUMNS)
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

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"effect": _plot_effect, "psd": _plot_psd}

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
