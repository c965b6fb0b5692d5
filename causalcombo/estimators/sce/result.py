"""The result of `sce`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.combining import CombineResult
from causalcombo.comparison import Comparison
from causalcombo.comparison.abilities import Trait
from causalcombo.engine.linalg import Array
from causalcombo.estimators.sce import plots, summary
from causalcombo.estimators.sce.details import BUILT_IN, Details
from causalcombo.estimators.sce.instruments.evidence import by_instrument, own_intervals
from causalcombo.estimators.sce.sensitivity import SceSensitivity, under_direct_effects
from causalcombo.estimators.sce.uptake import Uptake
from causalcombo.inference import Index, Inference, Test, anderson_rubin, by_row
from causalcombo.questions.balance.terms import balance
from causalcombo.questions.bounds import HasBounds
from causalcombo.questions.distribution.asking import HasDistribution
from causalcombo.questions.effects.asking import HasEffects
from causalcombo.questions.means.ratios import HasMeans, Means
from causalcombo.questions.profile import Profile, profile
from causalcombo.questions.response import ResponseResult, response_weights
from causalcombo.questions.survival.asking import HasSurvival
from causalcombo.report import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _of_rows(function: Callable[[Array], Array], values: Array, rows: Index) -> Array:
    return function(values[rows])


class SceResult(
    CombineResult[Details], HasMeans, HasDistribution, HasEffects, HasSurvival, HasBounds
):
    """The synthetic estimate of the complier average causal effect, from `causalcombo.sce`.

    ``params`` holds the one estimate: ``CACE``, or for a treatment with more than two values
    ``ACR``, the average causal response. ``plot()`` draws a forest plot of the candidates with
    their weights (``kind="forest"``); its option ``alpha`` sets the level of the intervals.
    ``plot("profile")`` draws `profile` with its options, and ``plot("instruments")`` `instruments`.
    `influence` is the anchor's, since the combination is not linear in the rows. `means`,
    `ratio` and `odds_ratio` are the compliers', by TSLS, so the means differ by that estimate.

    Examples
    --------
    >>> import causalcombo as cc
    >>> trial = cc.datasets.simulate_noncompliance(2000, "two-sided")
    >>> fit = cc.sce("y ~ x1 + x2 + x3 + x4 + [d ~ z]", trial, cov_type="HC0")
    >>> list(fit.compliance.index)
    ['compliers', 'always_takers', 'never_takers']
    >>> bool(fit.first_stage["F"] > 100), fit.left_out
    (True, {})
    """

    @property
    def _comparison(self) -> Comparison:
        return self._details.comparison

    def _uptake(self, asked: str) -> Uptake:
        self._comparison.require(asked)
        assert self._details.uptake is not None
        return self._details.uptake

    @cached_property
    def _means(self) -> Means:
        """They are by TSLS whatever the anchor is."""
        details = self._details
        details.comparison.require("means")
        tsls = replace(details.comparison, averages=details.compliers)
        found = tsls.answer(by_row(np.nan_to_num(tsls.outcome)[None])).select([1, 2])
        return Means(found, tsls.population, *details.outcome_range, "TSLS")

    @property
    def _overall_effect(self) -> Inference:
        comparison = self._comparison
        outcome = by_row(np.nan_to_num(comparison.outcome)[None])
        return comparison.answer(outcome).select([0], self._inference.names)

    @property
    def textbook(self) -> pd.DataFrame:
        """The ``estimate`` and ``se`` of this fit, and of the familiar ones of its formula.

        Those are OLS, TSLS and the paper's estimator, on the rows that have an outcome. They have
        the fit's sampling design, blocks and kind of error, and no learner or model of assignment
        or attrition. Without two arms there is no paper's estimator. The first use fits them.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.sce("y ~ x1 + x2 + [d ~ z]", cc.datasets.simulate_noncompliance())
        >>> list(fit.textbook.index)
        ['this fit', 'OLS', 'TSLS', "the paper's SCE"]
        """
        return self._cautioned(self._textbook.copy())

    @cached_property
    def _textbook(self) -> pd.DataFrame:
        return self._details.textbook.frame(self.effect, self.se)

    @property
    def weights(self) -> pd.Series:
        """Each row's weight for assignment, blocks, attrition and target: 1 if none, 0 if lost.

        Sampling weights are not included: multiply by them to reweight the data yourself. Nor are
        those for censoring. Rows that were not used have NaN.
        """
        (comparison := self._comparison).require("weights")
        factors = comparison.sampling.in_given_order(comparison.factors)
        return comparison.covariates.rows.series(factors, "weight")

    @property
    def ess(self) -> pd.Series:
        """Each arm's effective sample size, ``sum(w)**2 / sum(w**2)``, with sampling weights."""
        self._comparison.require("ess")
        sides, people = self._comparison.sides(), self._comparison.sampling.people
        sizes = [people.effective(weights) for weights in sides.after]
        return pd.Series(sizes, list(sides.names), name="ess")

    def balance(self, terms: str | None = None, *, data: Any = None) -> pd.DataFrame:
        """Compare the arms' covariates before and after weighting.

        Parameters
        ----------
        terms : str, optional
            Terms to check besides those of the fit, such as ``"~ I(age**2) + age:educ"``.
        data : DataFrame, optional
            The fitted frame with the columns for `terms`. An unpickled result needs it for
            columns that the fit did not use.

        Returns
        -------
        pandas.DataFrame
            A row for each term and each level of a factor. The columns are ``assigned``,
            ``control``, ``smd`` and ``var_ratio``, each with the suffixes ``_before`` and
            ``_after``. The standardised mean difference ``smd`` divides by the root of the arms'
            mean variance before weighting. Both stages use the sampling weights.

        Examples
        --------
        >>> import causalcombo as cc
        >>> study = cc.datasets.simulate_noncompliance(2000, confounding=0.7)
        >>> row = cc.sce("y ~ x1 + x2 + [d ~ z]", study).balance().loc["x1"]
        >>> bool(abs(row["smd_after"]) < 0.05 < row["smd_before"])
        True
        """
        self._comparison.require("balance()")
        return self._cautioned(balance(self._comparison, terms, data))

    _bounded = "intention-to-treat effect"

    @property
    def left_out(self) -> dict[str, str]:
        """The candidates that could not be estimated, each with the reason."""
        return dict(self._details.left_out)

    @property
    def compliance(self) -> pd.Series:
        """The shares of ``compliers``, ``always_takers`` and ``never_takers``."""
        uptake = self._uptake("compliance")
        names = ["compliers", "always_takers", "never_takers"]
        return pd.Series([uptake.compliers, uptake.always_takers, uptake.never_takers], names)

    @property
    def intention_to_treat(self) -> pd.Series:
        """The ``estimate`` and sandwich ``se`` of the gap between the arms' mean outcomes.

        The arms have the fit's `weights`. If the covariates determine the instrument, the gap is
        given them.
        """
        values = self._uptake("intention_to_treat").intention_to_treat(adjusted=False)
        return pd.Series(values, ["estimate", "se"])

    @property
    def adjusted_intention_to_treat(self) -> pd.Series:
        """The same given the covariates. Divided by the first stage, it is TSLS."""
        uptake = self._uptake("adjusted_intention_to_treat")
        return pd.Series(uptake.intention_to_treat(adjusted=True), ["estimate", "se"])

    @property
    def hausman(self) -> pd.Series:
        """The ``statistic``, ``df`` and ``pvalue`` of a test of the candidates against the anchor.

        A small p-value says that compliers differ from others with the same covariates. A large
        one is weak comfort: the test has little power against the biases that do most harm. The
        summary has each candidate's own test. NaN if no candidate differs from the anchor.
        """
        test = self._details.hausman
        return pd.Series([test.statistic, test.df, test.pvalue], ["statistic", "df", "pvalue"])

    @property
    def validity(self) -> pd.Series:
        """The ``statistic`` and ``pvalue`` of a test of what a valid instrument implies.

        It looks for a range of outcomes in which the treated or the untreated compliers would
        have to be fewer than none. That refutes the instrument; a pass does not confirm it. NaN
        under perfect compliance, which leaves nothing to test, and for cells of means.
        """
        test = self._details.validity
        return pd.Series([test.statistic, test.pvalue], ["statistic", "pvalue"])

    @property
    def model_check(self) -> pd.Series | None:
        """The ``bias`` that the weights for assignment leave; None without any.

        It has the ``se`` and the ``adjusted`` estimate too, as in `NawtResult.model_check`. All
        three are about TSLS, or about ``iv`` if that is the anchor.
        """
        return None if self._details.check is None else self._details.check.series()

    @property
    def first_stage(self) -> pd.Series:
        """The effect of assignment on uptake given the covariates, with a sandwich error.

        It has the ``estimate``, its ``se``, the robust ``F`` statistic and the ``pvalue``. Under
        perfect compliance ``F`` is infinite. Several instruments have only their effective ``F``
        (Montiel Olea and Pflueger), and their number as ``instruments``.
        """
        if (uptake := self._details.uptake) is None:
            return pd.Series(
                [self._details.strength, self._details.n_instruments], ["F", "instruments"]
            )
        test = uptake.effects.select([1])
        values = [test.estimates[0], test.se[0], uptake.first_stage_f, test.pvalues[0]]
        return pd.Series(values, ["estimate", "se", "F", "pvalue"])

    def anderson_rubin(self, alpha: float = 0.05) -> pd.DataFrame:
        """The confidence set for the effect that stays valid however weak the instrument is.

        It inverts the robust test that assignment has no bearing on ``y - effect * d`` given the
        covariates. It uses no candidate, and so does not depend on the weights or the bootstrap.
        With several instruments it is UJIVE's test, which also allows for effects that vary.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            A row with the ``lower`` and ``upper`` limit of each piece of the set. When the first
            stage is not significant the set is unbounded: two half-lines, or the whole line.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.sce("y ~ x1 + x2 + [d ~ z]", cc.datasets.simulate_noncompliance())
        >>> [(lower, upper)] = fit.anderson_rubin().to_numpy()
        >>> bool(lower < fit.candidates.estimate["tsls"] < upper)
        True
        """
        return anderson_rubin(self._details.terms, alpha, self._details.scale)

    def profile(self, terms: str | None = None, *, data: Any = None) -> pd.DataFrame:
        """Describe the compliers, the always-takers and the never-takers by their mean covariates.

        Parameters
        ----------
        terms : str, optional
            Any terms that assignment does not affect, such as ``"~ age + I(income > 0)"``. By
            default, the covariates of the fit.
        data : DataFrame, optional
            The fitted frame with the columns for `terms`. An unpickled result needs it for
            columns that the fit did not use.

        Returns
        -------
        pandas.DataFrame
            A row for each term and each level of a factor. The columns are ``everyone``,
            ``compliers``, ``always_takers`` and ``never_takers``, and then their sandwich errors,
            with the suffix ``_se``. A kind that does not occur has NaN, as do the errors of one
            that is seen in fewer than ten rows. Only the compliers can be described if the
            covariates determine the instrument, with a dose, or without two arms. Each then counts
            as in the anchor, by how far the instruments move them.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.sce("y ~ x1 + x2 + [d ~ z]", cc.datasets.simulate_noncompliance())
        >>> list(fit.profile("~ x3 + I(x4 > 0)").index)
        ['x3', 'I(x4 > 0)']
        """
        return self._cautioned(self._profile(terms, data).table())

    def _profile(self, terms: str | None, data: Any) -> Profile:
        plain = not self._comparison.traits & {Trait.DETERMINED, Trait.DOSE, Trait.NO_ARMS}
        by_form = None if plain else self._details.compliers.of_covariates
        return profile(self._comparison, terms, data, by_form)

    def _plot_profile(
        self, ax: Axes | None, terms: str | None = None, data: Any = None, alpha: float = 0.05
    ) -> Axes:
        return plots.profile(ax, *self._profile(terms, data).gaps(alpha), alpha)

    def _plot_instruments(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        names, each = self._details.names, self._details.each
        rows = self.instruments.join(own_intervals(each, self._details.scale, alpha))
        anchor = self.candidates.estimate[self.anchor]
        return plots.instruments(ax, rows, anchor, names.outcome, names.treatment, alpha)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {
        **CombineResult._plots,
        "profile": _plot_profile,
        "instruments": _plot_instruments,
    }

    @property
    def j_test(self) -> Test | None:
        """Hansen's test that the instruments agree on the effect; None if there is just one.

        It has the ``statistic``, ``df`` and ``pvalue``. It also rejects when all are valid but move
        people who gain differently. NaN if there are no more clusters than instruments, or if the
        instruments lie within clusters.
        """
        return None if self._details.evidence is None else self._details.evidence.j_test

    @property
    def instruments(self) -> pd.DataFrame:
        """Each instrument by itself, given the covariates. A level is set against all the others.

        It has the ``estimate`` and its ``se``; the effect on the treatment as ``first_stage``,
        with ``first_stage_se`` and ``F``; and that on the outcome as ``reduced_form``.
        """
        return self._cautioned(by_instrument(self._details.each, self._details.scale))

    def response_weights(self, at: Any = None) -> ResponseResult:
        """Show which steps of a treatment with more than two values the effect is about.

        The effect is an average of each step's effect on those whom the instruments move over it.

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
        >>> float(cc.sce("y ~ x2 + [dose ~ z]", data).response_weights().params.sum().round(9))
        1.0
        """
        comparison, (dose, weights) = self._comparison, self._details.doses

        def effects(taken: Callable[[Array], Array]) -> Inference:
            return comparison.answer(partial(_of_rows, taken, dose))

        core = replace(
            self._core, method=str(comparison.method), cov_type=comparison.errors.cov_type
        )
        name = self._details.names.treatment
        return response_weights(name, dose[weights > 0], weights[weights > 0], at, effects, core)

    def sensitivity(self, direct: Any = None, alpha: float = 0.05) -> SceSensitivity:
        """The interval if assignment also affects the outcome directly, and when it reaches zero.

        A direct effect moves TSLS by minus itself over the first stage. The table is that of
        ``"iv"`` if it is the anchor, and otherwise of ``"tsls"``, with sandwich errors.

        Parameters
        ----------
        direct : float or list of float, optional
            Direct effects, in the outcome's units. By default, round values up to the whole
            intention-to-treat effect.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        SceSensitivity
            With a ``table``, a ``plot()`` and the ``breakdown`` value.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.sce("y ~ x1 + x2 + [d ~ z]", cc.datasets.simulate_noncompliance(2000))
        >>> edge = fit.sensitivity().breakdown
        >>> bool(abs(fit.sensitivity(edge).table.lower.iloc[0]) < 1e-9)
        True
        """
        uptake, adjusted = self._uptake("A direct effect"), self.anchor != "iv"
        inverts = bool(self._inference.inverted[0])
        return under_direct_effects(
            uptake, adjusted, inverts, direct, alpha, self._core.outcome, self._core.notes
        )

    def _summary(self, alpha: float) -> Summary:
        return summary.page(self, alpha)

    def _table_rows(self) -> dict[str, Any]:
        return super()._table_rows() | self._bounds_row() | summary.table_rows(self)

    def _candidate_labels(self) -> list[str]:
        details = self._details
        pairs = zip(details.candidates.names, details.descriptions, strict=True)
        return [
            (f"{text[0].upper()}{text[1:]}" if name in BUILT_IN else name) + details.mark(name)
            for name, text in pairs
        ]

    def _against_anchor(self, alpha: float) -> str | None:
        return summary.against_anchor(self._details, self._inference, alpha)
