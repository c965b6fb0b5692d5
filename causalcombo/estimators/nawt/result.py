"""The result of `nawt`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.comparison import Comparison
from causalcombo.comparison.target import target_factors, target_of
from causalcombo.estimators.nawt import plots
from causalcombo.estimators.nawt.bias import checks
from causalcombo.estimators.nawt.concentration import weights_table
from causalcombo.estimators.nawt.details import Details
from causalcombo.estimators.nawt.sensitivity import NawtSensitivity, under_confounding
from causalcombo.estimators.nawt.textbook import TEXTBOOK, familiar_fits, start_coefficients
from causalcombo.inference import Inference
from causalcombo.inputs import choose
from causalcombo.nuisance.propensity.estimands import STAND_IN
from causalcombo.nuisance.propensity.gmm import JTest
from causalcombo.questions.balance.plots import love
from causalcombo.questions.balance.terms import balance, stages, summary_tables, target_tables
from causalcombo.questions.bounds import HasBounds
from causalcombo.questions.diagnostics.model import ModelCheck
from causalcombo.questions.distribution.asking import HasDistribution
from causalcombo.questions.effects.asking import HasEffects
from causalcombo.questions.means.ratios import HasMeans, Means
from causalcombo.questions.survival.asking import HasSurvival
from causalcombo.report import Measured, Result, Summary, inference_table, textbook_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _by_model(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return frames["all"].copy() if len(frames) == 1 else pd.concat(frames)


class NawtResult(Result[Details], HasMeans, HasDistribution, HasEffects, HasSurvival, HasBounds):
    """The result of `causalcombo.nawt`.

    Besides what every result has, it holds the weights and their diagnostics. A fit without an
    outcome has only those, and empty `params`. `means` are the target population's; for ``"AO"``
    there is one, ``"all"``.

    ``plot(kind)`` draws ``"balance"`` (a love plot, the default, with the options of `balance`),
    ``"overlap"`` (with the option ``scale="logit"``), ``"weight_distribution"``,
    ``"weights"`` (against the plain logit's) or ``"omega"`` (the weighting function).

    The result keeps the frame that it was fitted on, so that `balance` can take new terms. A
    pickle of it holds only the columns that the fit used.

    Examples
    --------
    >>> import causalcombo as cc
    >>> fit = cc.nawt("exper ~ educ + married + re75", cc.datasets.load_lalonde(), method="cb")
    >>> round(fit.ess["treated"])
    722
    >>> bool(fit.balance()["smd_after"].abs().max() < 1e-10)
    True
    """

    @property
    def weights(self) -> pd.Series:
        """Each row's inverse probability weight, such as ``p / (1 - p)`` for an ATT's controls.

        Sampling weights are not included: multiply by them to reweight the data yourself.
        Those of `blocks`, `attrition` and `target` are, so a lost row has 0. Those for censoring
        are not: with a ``Surv`` outcome, these are the weights of the Kaplan-Meier curves.
        """
        aimed = target_factors(self._comparison.sampling)
        return self._details.rows.series(self._details.weights * aimed, "weight")

    @property
    def propensity_scores(self) -> pd.Series:
        """Each row's probability of treatment (for ``"AO"``, of a missing outcome).

        The ATE's default has one model for each group, and a row gets its own group's score.
        """
        return self._details.rows.series(self._details.scores, "propensity")

    @property
    def propensity(self) -> pd.DataFrame | None:
        """The propensity model's logit coefficients, with errors, tests and 95% intervals.

        With two models the index has an outer level, ``"treated"`` or ``"control"``, for the
        group that the model weights. Both give the log odds of treatment. By default it is the
        navigated logit from which the weights start, fitted again on first use. It is None for
        ``method="kernel"``, whose coefficients mean nothing by themselves, with a
        `propensity_model`, and for one level of several.
        """
        frames = {name: part.frame() for name, part in self._coefficients.items()}
        return _by_model(frames) if frames else None

    @cached_property
    def _coefficients(self) -> Mapping[str, Inference]:
        details, sampling = self._details, self._inference.sampling
        if details.data.start is None or details.spec.estimand.name == "mean":
            return details.propensity
        assert sampling is not None
        return start_coefficients(details, sampling)

    @property
    def textbook(self) -> pd.DataFrame:
        """The ``estimate`` and ``se`` of this fit, and of the familiar ones beside it.

        Those are the raw difference, plain IPW (``alpha=0``) and the paper's NAWT
        (``method="score"``), on the rows that have an outcome. One without a solution has NaN.
        They are fitted on first use, and never bootstrapped.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_kang_schafer(scenario="b")  # the true effect is 10
        >>> cc.nawt("t ~ x1 + x2 + x3 + x4", data, outcome="y").textbook["estimate"].round()
        this fit          10.0
        raw difference    30.0
        IPW               -2.0
        NAWT              14.0
        Name: estimate, dtype: float64
        """
        self._require_outcome()
        return self._cautioned(self._textbook.copy())

    @cached_property
    def _textbook(self) -> pd.DataFrame:
        return familiar_fits([self._details], self._inference)

    @cached_property
    def _comparison(self) -> Comparison:
        assert self._inference.sampling is not None
        return self._details.comparison(self._inference.sampling)

    @property
    def _means(self) -> Means:
        self._require_outcome()
        return self._details.means

    @property
    def _bounded(self) -> str:
        return self._details.spec.estimand.name

    @property
    def ess(self) -> pd.Series:
        """Each group's effective sample size, ``sum(w)**2 / sum(w**2)``, with sampling weights."""
        return pd.Series(
            {name: group.ess for name, group in self._details.concentration.items()},
            name="ess",
        )

    @property
    def alpha(self) -> float | pd.Series | None:
        """The exponent of the navigated logit, given or chosen; None where there is none.

        With two models it is a Series, by the group that each model weights.

        Examples
        --------
        >>> import causalcombo as cc
        >>> cc.nawt("t ~ x1 + x2 + x3 + x4", cc.datasets.simulate_kang_schafer()).alpha
        2.0
        """
        alphas = self._details.alphas
        if not self._details.logit.uses_alpha:
            return None
        return alphas["all"] if len(alphas) == 1 else pd.Series(alphas, name="alpha")

    @property
    def alpha_risk(self) -> pd.DataFrame | None:
        """The ``risk`` that ``alpha="auto"`` compares, for alpha = 0, 0.5, 1, 1.5 and 2.

        It is the sum of the squared gaps between the weighted group and its target in the
        covariates' ``means`` and in their ``shape``, and the weights' ``variance``. An alpha
        without a solution has NaN. With two models the index has an outer level, as in
        `propensity`. The first use fits every alpha. It is None where `alpha` is.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.nawt("t ~ x1 + x2 + x3 + x4", cc.datasets.simulate_kang_schafer())
        >>> risk = fit.alpha_risk["risk"]
        >>> bool(risk[2.0] < 3 * risk.min())
        True
        """
        return _by_model(self._details.risks) if self._details.logit.uses_alpha else None

    @property
    def j_test(self) -> JTest | None:
        """Hansen's J as ``statistic``, ``df`` and ``pvalue``; None unless over-identified.

        With two models it is the test with the smaller p-value, which is doubled (Bonferroni).
        """
        return self._details.j_test

    @property
    def model_check(self) -> pd.Series:
        """The ``bias`` that the imbalance implies, its ``se``, and the ``adjusted`` effect.

        The bias is the weights' imbalance in a flexible regression of the outcome on the terms of
        the fit's formulas. Under the default, ``"aipw"`` and ``"wls"`` it is what their own
        regression leaves. It says nothing of confounders that the formulas lack.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_kang_schafer()
        >>> fit = cc.nawt("t ~ x1 + x2 + x3 + x4", data, outcome="y", method="score")
        >>> round(fit.effect), round(fit.model_check["adjusted"])  # the true effect is 10
        (13, 10)
        """
        self._require_outcome()
        return self._check.series()

    @cached_property
    def _check(self) -> ModelCheck:
        """The default's is made on request, since its own models have done that work."""
        details = self._details
        return details.check or checks([details.fit], self._inference, details.columns)[0]

    def balance(self, terms: str | None = None, *, data: Any = None) -> pd.DataFrame:
        """Compare the groups' covariates before and after weighting.

        Parameters
        ----------
        terms : str, optional
            Terms to check besides those of the fit, such as ``"~ I(age**2) + age:educ"``.
        data : DataFrame, optional
            The fitted rows, in their order, with the columns for `terms`. An unpickled result
            needs it for columns that the fit did not use.

        Returns
        -------
        pandas.DataFrame
            A row for each term and each level of a factor. The columns are ``treated``,
            ``control``, ``smd`` and ``var_ratio``, each with the suffixes ``_before`` and
            ``_after``. For ``"AO"`` the groups are ``all`` and ``observed``. With `target`,
            ``target``, ``smd_target_before`` and ``smd_target_after`` set it beside the study.

        Notes
        -----
        Both stages use the sampling weights. The standardised mean difference ``smd`` divides by
        one standard deviation from before weighting: the treated group's for the ATT, the
        controls' for the ATC, everyone's for AO, and otherwise the root of the groups' mean
        variance. Variances have no degrees-of-freedom correction.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.nawt("exper ~ married + educ", cc.datasets.load_lalonde(), method="cb")
        >>> list(fit.balance("~ re75").index)
        ['married', 'educ', 're75']
        """
        return self._cautioned(balance(self._comparison, terms, data))

    def sensitivity(
        self,
        outcome: Any = None,
        treatment: Any = None,
        alpha: float = 0.05,
        *,
        benchmark: Any = None,
    ) -> NawtSensitivity:
        """Bounds on the effect if a confounder was left out, and how strong one must be to matter.

        Parameters
        ----------
        outcome, treatment : float or list of float, optional
            The confounder's share of the outcome's residual variance, and of the weights' mean
            square. One of them stands for both. By default, 1, 2, 5 and 10%.
        alpha : float
            One minus the confidence level.
        benchmark : str, list or dict, optional
            Covariates, for a confounder as strong as each. A dict names groups of them, as in
            ``{"age": ["age", "agesq"]}``. The models are fitted again without each.

        Returns
        -------
        NawtSensitivity
            With a ``table``, a ``plot()``, the ``robustness_value`` and the ``breakdown`` value.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.nawt("e401k ~ bs(inc, 5) + age", cc.datasets.load_pension(), outcome="nettfa")
        >>> share = fit.sensitivity().robustness_value
        >>> bool(abs(fit.sensitivity(share).table.least.iloc[0]) < 1e-9)
        True
        >>> list(fit.sensitivity(benchmark="inc").table.index)
        ['as strong as inc']
        """
        self._require_outcome()
        return under_confounding(
            self._core, [self._details], outcome, treatment, alpha, benchmark=benchmark
        )

    def _plot_balance(self, ax: Axes | None, terms: str | None = None, data: Any = None) -> Axes:
        return love(ax, stages(self.balance(terms, data=data)))

    def _plot_overlap(self, ax: Axes | None, scale: str = "probability") -> Axes:
        d, logit = self._details, choose("scale", scale, ("probability", "logit")) == "logit"
        if (target := target_of(self._comparison.sampling)) is not None:
            both, own = target.propensity.groups, np.r_[target.factors, np.ones(len(target.hosts))]
            estimand = replace(STAND_IN, groups=("study", "target"))
            index = target.propensity.indices["all"]
            return plots.overlap(ax, estimand, both.t, index, both.weights, own, logit)
        # Two models' scores are not comparable, so the plain logit's stands in for both.
        index = d.indices["all"] if len(d.indices) == 1 else d.logit_index
        return plots.overlap(
            ax, d.spec.estimand, d.t, index, d.data.sampling_weights, d.weights, logit
        )

    def _plot_distribution(self, ax: Axes | None) -> Axes:
        d = self._details
        return plots.distribution(
            ax, d.spec.estimand, d.t, d.data.sampling_weights * d.weights, d.rows.people
        )

    def _plot_weights(self, ax: Axes | None) -> Axes:
        d = self._details
        plain = d.weights_at(dict.fromkeys(d.indices, d.logit_index))
        return plots.weights(ax, d.spec.estimand, d.t, plain, d.weights, d.spec.label(d.alphas))

    def _plot_omega(self, ax: Axes | None) -> Axes:
        spec = self._details.logit
        self._comparison.require("plot('omega')")
        functions = {
            model: (spec.label({model: alpha}), spec.weighting(model, alpha))
            for model, alpha in self._details.alphas.items()
        }
        return plots.omega(ax, spec.estimand, functions)

    _plots: ClassVar = {
        "balance": _plot_balance,
        "overlap": _plot_overlap,
        "weights": _plot_weights,
        "weight_distribution": _plot_distribution,
        "omega": _plot_omega,
        "love": _plot_balance,
    }

    def _table_rows(self) -> dict[str, Any]:
        # Each group apart: a sum would hide that a handful of controls carry the estimate.
        rows: dict[str, Any] = {"ess": list(self.ess)}
        if len(means := self._details.means.inference.estimates) > 1:
            rows["control_mean"] = Measured(means[-1])
        return super()._table_rows() | rows | self._bounds_row()

    def _facts(self) -> dict[str, Any]:
        details = self._details
        spec, names = details.spec, details.names
        models = {1: " (one model)", 2: " (two models)"}[len(details.indices)]
        # The plain logit is the same for both groups.
        models *= spec.label(details.alphas) != "IPW"
        facts = {
            "Dep. variable": names.get("outcome", "none"),
            "Missingness" if spec.estimand.name == "AO" else "Treatment": names.get("treatment"),
            "Estimand": spec.estimand.name + models * (spec.estimand.name == "ATE") + spec.whose,
            "Propensity fit": spec.label(details.alphas),
            "Estimator": spec.estimator.label if self._inference.names else None,
            "Outcome model": spec.outcome_model,
            **self._sampling_facts(),
        }
        if np.ndim(factors := details.fit.factors):
            facts["Outcomes observed"] = details.rows.count(np.asarray(factors) > 0)
        first = next(iter(details.propensity.values()), None)
        if not self._inference.names and first and first.draws:
            facts["Bootstrap draws"] = first.draws.describe()
        if test := details.j_test:
            facts[f"Hansen's J ({test.df} df)"] = f"{test.statistic:.2f} (p = {test.pvalue:.3f})"
        return facts | {"Bias by model check": details.check and str(details.check)}

    def _summary(self, alpha: float) -> Summary:
        tables, notes, means = [], list(self._core.notes), self._details.means.inference
        if self._inference.names:
            tables.append(inference_table(self._inference, alpha))
        if len(means.names) > 1:
            tables.append(inference_table(means, alpha, "Mean outcome in the target population"))
        if self._inference.names and self._details.departs:
            tables.append(textbook_table(self.textbook, TEXTBOOK))
        tables += target_tables(self._comparison.sampling)
        tables.append(weights_table(self._details.concentration))
        tables += summary_tables(self.balance(), notes)
        if self._inference.draws and self._inference.draws.percentile:
            notes.append("Intervals are bootstrap percentiles; tests use the normal distribution.")
        return Summary("Navigated weighting", self._facts(), tables, notes)
