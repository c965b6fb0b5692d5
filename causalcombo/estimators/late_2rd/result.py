"""The result of `late_2rd`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial, wraps
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from causalcombo.comparison import Comparison
from causalcombo.estimators.late_2rd import plots
from causalcombo.estimators.late_2rd.spec import Spec
from causalcombo.estimators.late_2rd.textbook import textbook
from causalcombo.estimators.late_2rd.view import Flipped
from causalcombo.inference import Inference, anderson_rubin
from causalcombo.questions.distribution.asking import HasDistribution
from causalcombo.questions.effects.asking import HasEffects
from causalcombo.questions.effects.curves import Tuning
from causalcombo.questions.effects.result import CurveDetails, EffectCurve
from causalcombo.questions.effects.signal import Signal
from causalcombo.questions.response import ResponseResult, response_weights
from causalcombo.report import Summary, Table, inference_table, textbook_table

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
_INVERTED = (
    "The effect has Anderson and Rubin's test, which holds however weak the gap in uptake is."
)


@dataclass(frozen=True)
class Details(CurveDetails):
    """What a result holds beside its estimates."""

    spec: Spec
    design: str
    terms: Inference  # the top and the bottom of the LATE, over the outcome's spread
    strength: float
    tuning: Tuning
    samples: pd.DataFrame
    balance: pd.DataFrame
    flipped: Flipped


class Late2rdResult(EffectCurve[Details], HasDistribution, HasEffects):
    """A local average treatment effect estimated from two regimes.

    `params` holds the headline ``LATE``, or for a dose ``ACR``, and with the linear basis the
    effect's coefficients. `nobs` counts the rows of both regimes' samples.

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

    @property
    def _headlined(self) -> bool:
        return True

    @cached_property
    def _comparison(self) -> Comparison:
        return self._details.flipped.comparison()

    @property
    def _signal(self) -> Signal:
        return self._details.flipped.signal

    @property
    def _offer_sign(self) -> float:
        return self._details.flipped.direction

    @wraps(HasEffects.effect_curve)
    def effect_curve(
        self, terms: str | None = None, learner: Any = None, *, data: Any = None
    ) -> EffectCurve[Any]:
        if terms is None and learner is None:
            return self
        return super().effect_curve(terms, learner, data=data)

    _gap_column = "psd", 0.5
    _narrow = "the regimes differ in uptake by less than half as much as on average"

    def anderson_rubin(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the confidence set for the LATE that stays valid however weak the uptake gap is.

        It holds each effect that, times the gap in uptake, explains the gap in outcomes. It takes
        the fit's word on whether the PSD changes sign. The default method's interval is the least
        that holds this set.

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
        return anderson_rubin(self._details.terms, alpha, self._details.flipped.signal.scale)

    def response_weights(self, at: Any = None) -> ResponseResult:
        """Show which steps of a treatment with more than two values the effect is about.

        Parameters
        ----------
        at : list of float, optional
            The doses at which to cut. By default every value, or beyond 25 steps the deciles.

        Returns
        -------
        ResponseResult
            Each step's share, with a ``plot()``.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_noncompliance(2000).eval("dose = d + (x1 > 0)")
        >>> regimes = (cc.Regime(part, uptake=part) for _, part in data.groupby("z"))
        >>> fit = cc.late_2rd("y ~ 1", *regimes, treatment="dose")
        >>> fit.response_weights().params.round(1).tolist()
        [0.5, 0.5]
        """
        flipped, name = self._details.flipped, self._comparison.sampling.names.get("treatment")
        effects = partial(flipped.on_dose, self._comparison)
        return response_weights(name or "treatment", *flipped.doses(), at, effects, self._core)

    @cached_property
    def _textbook(self) -> pd.DataFrame:
        return textbook(
            self._details.flipped.signal.samples.data, self.cov_type, (self.effect, self.se)
        )

    @property
    def textbook(self) -> pd.DataFrame:
        """The ``estimate`` and ``se`` of this fit, the Wald ratio and two-sample TSLS.

        The Wald ratio ignores the covariates. TSLS stacks the regimes' rows and adjusts for the
        formula's columns linearly, as Stata's ``ivregress`` would if the rows were linked. Both
        drop rows that lack the outcome, ignore any target, and have sandwich errors. Sampling
        weights have a mean of one in each sample. With ``trend=`` both are ratios of differences
        in differences, and a last row leaves the trend out.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_two_regimes(2_000, shift=0.25)
        >>> regime1 = cc.Regime(data.outcomes1, uptake=data.uptake1)
        >>> regime0 = cc.Regime(data.outcomes0, uptake=data.uptake0)
        >>> list(cc.late_2rd("y ~ x1", regime1, regime0, treatment="d").textbook.index)
        ['this fit', 'Wald ratio', 'two-sample TSLS']
        """
        return self._cautioned(self._textbook.copy())

    @property
    def tuning(self) -> pd.DataFrame:
        """Every candidate of every search, with its ``criterion`` and its ``weight`` in the fit.

        Lower criteria are better. A cross-validated stage gives all its weight to one candidate,
        and has no criterion where a candidate was fixed, unsafe or not reached. The default
        curve has a row for each bandwidth, spline and factor with many levels. A part that is left
        out has no weight and no prior variance (``tau``), and a part's criterion is the log odds
        that it is absent.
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
            trend or ``target``, and the regimes' standardised difference and variance ratio.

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
        return self._cautioned(self._details.balance.copy())

    def _plot_psd(self, ax: Axes | None, along: str | None = None, at: Any = None) -> Axes:
        profile, rows = self._profile(along, at), self._details.examples
        return plots.psd(profile, ax, rows=rows, row_psd=self.predict(rows).psd)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {
        "effect": EffectCurve._plot_effect,
        "psd": _plot_psd,
        "ranked": EffectCurve._plot_ranked,
    }

    def _summary(self, alpha: float) -> Summary:
        details, spec = self._details, self._details.spec
        dose = details.flipped.signal.samples.data.dose
        facts = {
            "Dep. variable": self._core.outcome,
            "Method": spec.method,
            "Basis": spec.basis,
            "Design": details.design,
            "PSD trimmed at": f"{spec.trim:g}" if spec.trim else None,
            **self._sampling_facts(),
            "Gap in mean dose" if dose else "Share flipped": f"{details.findings.flipped:.3g}",
            "Uptake gap F": f"{details.strength:,.1f}" if details.strength < 1e9 else "exact",
        }
        facts |= self._test_fact()
        tables = [
            inference_table(self._inference, alpha),
            Table(details.samples, title="Samples", digits={details.samples.columns[-1]: 3}),
        ]
        if spec.default and (
            len(details.balance) or self._details.flipped.signal.samples.data.trend
        ):
            tables.insert(1, textbook_table(self._textbook))
        notes = [*self._core.notes, *[_INVERTED] * spec.default]
        if len(details.balance):
            largest = details.balance.smd.abs().rank(ascending=False, method="first")
            shown = details.balance[largest <= _BALANCE_ROWS_SHOWN]
            shown = shown.rename(columns={"smd": "std. diff.", "var_ratio": "var. ratio"})
            digits = {"std. diff.": 3, "var. ratio": 2}
            tables.append(Table(shown, title="Covariate means", digits=digits))
            if len(shown) < len(details.balance):
                notes.append(f"balance() has all {len(details.balance):,} covariates.")
        what = "average causal response" if dose else "local average treatment effect"
        return Summary(f"Two-regime {what}", facts, tables, notes)
