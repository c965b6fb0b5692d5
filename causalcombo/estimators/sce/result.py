"""The result of `sce`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.combining import Combination, CombineResult
from causalcombo.comparison import Comparison
from causalcombo.comparison.abilities import Trait
from causalcombo.comparison.compliers import Compliers
from causalcombo.engine.counts import effective_size, tally
from causalcombo.estimators.sce import plots
from causalcombo.estimators.sce.assignment import check_assignment
from causalcombo.estimators.sce.candidates import CANDIDATES
from causalcombo.estimators.sce.data import Names
from causalcombo.estimators.sce.diagnostics import review
from causalcombo.estimators.sce.fit import Fit
from causalcombo.estimators.sce.hausman import Hausman, hausman
from causalcombo.estimators.sce.sensitivity import SceSensitivity, under_direct_effects
from causalcombo.estimators.sce.textbook import Textbook
from causalcombo.estimators.sce.uptake import Uptake
from causalcombo.estimators.sce.validity import Validity, check_validity
from causalcombo.estimators.sce.view import comparison_of, compliers_of
from causalcombo.inference import Inference, anderson_rubin, by_row
from causalcombo.questions.balance.terms import balance
from causalcombo.questions.bounds import HasBounds
from causalcombo.questions.checks.model import ModelCheck
from causalcombo.questions.distribution.asking import HasDistribution
from causalcombo.questions.effects.asking import HasEffects
from causalcombo.questions.means.ratios import HasMeans, Means
from causalcombo.questions.profile import Profile, profile
from causalcombo.questions.survival.asking import HasSurvival
from causalcombo.report import Core, Measured, Summary, Table, inference_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Details(Combination):
    """What `sce` adds to a combination. It holds none of the candidates' functions."""

    names: Names
    descriptions: Sequence[str]
    left_out: Mapping[str, str]
    uptake: Uptake
    barred: Sequence[str]
    hausman: Hausman
    validity: Validity
    observed: int | None
    alarm: str | None
    comparison: Comparison
    tsls: Compliers
    #: The least and the most that the outcome is.
    outcome_range: tuple[float, float]
    check: ModelCheck | None
    textbook: Textbook
    auto: bool

    @property
    def determined(self) -> bool:
        return Trait.DETERMINED in self.comparison.traits

    def mark(self, name: str) -> str:
        """What follows a candidate's description, if it is barred from the weights."""
        reason = "no overlap" if self.determined else "biased"
        return f" ({reason})" * (name in self.barred)

    @property
    def method(self) -> str:
        """The estimator's name. With a single candidate, nothing is combined."""
        if len(self.descriptions) > 1:
            return super().method
        if self.anchor == "tsls":
            return "TSLS"
        return self.descriptions[0] if self.anchor in CANDIDATES else self.anchor


class SceResult(
    CombineResult[Details], HasMeans, HasDistribution, HasEffects, HasSurvival, HasBounds
):
    """The synthetic estimate of the complier average causal effect, from `causalcombo.sce`.

    ``params`` holds the one estimate, ``CACE``. ``plot()`` draws a forest plot of the candidates
    with their weights (``kind="forest"``); its option ``alpha`` sets the level of the intervals.
    ``plot("profile")`` draws `profile`, with its options and ``alpha``.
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

    @cached_property
    def _means(self) -> Means:
        """They are by TSLS whatever the anchor is."""
        details = self._details
        tsls = replace(details.comparison, averages=details.tsls)
        found = tsls.answer(by_row(np.nan_to_num(tsls.outcome)[None])).select([1, 2])
        return Means(found, tsls.population, *details.outcome_range, "TSLS")

    @property
    def _overall_effect(self) -> Inference:
        comparison = self._comparison
        outcome = by_row(np.nan_to_num(comparison.outcome)[None])
        return comparison.answer(outcome).select([0], ["CACE"])

    @property
    def textbook(self) -> pd.DataFrame:
        """The ``estimate`` and ``se`` of this fit, and of the familiar ones of its formula.

        Those are OLS, TSLS and the paper's estimator, on the rows that have an outcome. They have
        the fit's sampling design, blocks and kind of error, and no learner or model of assignment
        or attrition. The first use fits them.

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
        """Each row's weight for assignment, blocks and attrition: 1 without any, and 0 if lost.

        Sampling weights are not included: multiply by them to reweight the data yourself. Nor are
        those for censoring. Rows that were not used have NaN.
        """
        comparison = self._comparison
        factors = comparison.sampling.in_given_order(comparison.baseline.weights.factors)
        return comparison.covariates.rows.series(factors, "weight")

    @property
    def ess(self) -> pd.Series:
        """Each arm's effective sample size, ``sum(w)**2 / sum(w**2)``, with sampling weights."""
        sides, counts = self._comparison.sides(), self._comparison.sampling.counts
        sizes = [effective_size(weights, counts) for weights in sides.after]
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
        return self._cautioned(balance(self._comparison, terms, data))

    _bounded = "intention-to-treat effect"

    @property
    def left_out(self) -> dict[str, str]:
        """The candidates that could not be estimated, each with the reason."""
        return dict(self._details.left_out)

    @property
    def compliance(self) -> pd.Series:
        """The shares of ``compliers``, ``always_takers`` and ``never_takers``."""
        uptake = self._details.uptake
        names = ["compliers", "always_takers", "never_takers"]
        return pd.Series([uptake.compliers, uptake.always_takers, uptake.never_takers], names)

    @property
    def intention_to_treat(self) -> pd.Series:
        """The ``estimate`` and sandwich ``se`` of the gap between the arms' mean outcomes.

        The arms have the fit's `weights`. If the covariates determine the instrument, the gap is
        given them.
        """
        values = self._details.uptake.intention_to_treat(adjusted=False)
        return pd.Series(values, ["estimate", "se"])

    @property
    def adjusted_intention_to_treat(self) -> pd.Series:
        """The same given the covariates. Divided by the first stage, it is TSLS."""
        return pd.Series(self._details.uptake.intention_to_treat(adjusted=True), ["estimate", "se"])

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
        perfect compliance ``F`` is infinite.
        """
        uptake = self._details.uptake
        test = uptake.effects.select([1])
        values = [test.estimates[0], test.se[0], uptake.first_stage_f, test.pvalues[0]]
        return pd.Series(values, ["estimate", "se", "F", "pvalue"])

    def anderson_rubin(self, alpha: float = 0.05) -> pd.DataFrame:
        """The confidence set for the effect that stays valid however weak the instrument is.

        It inverts the robust test that assignment has no bearing on ``y - effect * d`` given the
        covariates. It uses no candidate, and so does not depend on the weights or the bootstrap.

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
        return anderson_rubin(self._details.uptake.effects, alpha, self._details.uptake.scale)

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
            that is seen in fewer than ten rows. If the covariates determine the instrument, only
            the compliers can be described, and that is by TSLS.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.sce("y ~ x1 + x2 + [d ~ z]", cc.datasets.simulate_noncompliance())
        >>> list(fit.profile("~ x3 + I(x4 > 0)").index)
        ['x3', 'I(x4 > 0)']
        """
        return self._cautioned(self._profile(terms, data).table())

    def _profile(self, terms: str | None, data: Any) -> Profile:
        comparison = self._comparison
        by_form = self._details.tsls.of_covariates if self._details.determined else None
        return profile(comparison, comparison.baseline, terms, data, by_form)

    def _plot_profile(
        self, ax: Axes | None, terms: str | None = None, data: Any = None, alpha: float = 0.05
    ) -> Axes:
        return plots.profile(ax, *self._profile(terms, data).gaps(alpha), alpha)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {
        **CombineResult._plots,
        "profile": _plot_profile,
    }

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
        uptake, adjusted = self._details.uptake, self.anchor != "iv"
        inverts = bool(self._inference.inverted[0])
        return under_direct_effects(
            uptake, adjusted, inverts, direct, alpha, self._core.outcome, self._core.notes
        )

    def _summary(self, alpha: float) -> Summary:
        details, uptake = self._details, self._details.uptake
        both = len(details.names.covariates) > 1 and not self._details.determined
        weighted = details.names.assignment_terms is not None
        how = (
            "given the formula"
            if self._details.determined
            else "reweighted"
            if weighted
            else "unadjusted"
        )
        facts = {
            "Dep. variable": details.names.outcome,
            "Treatment": details.names.treatment,
            "Instrument": details.names.instrument,
            "Anchor": details.anchor,
            "Bias estimate": details.bias,
            "Interval": "Anderson-Rubin" if self._inference.inverted[0] else None,
            **self._sampling_facts(),
            "Outcomes observed": details.observed,
            f"Compliers, {how}": f"{uptake.compliers:.1%}",
            "Compliers, adjusted": f"{uptake.effects.estimates[1]:.1%}" if both else None,
            "Always-takers": f"{uptake.always_takers:.1%}",
            "Never-takers": f"{uptake.never_takers:.1%}",
            "First-stage F": f"{uptake.first_stage_f:,.1f}",
            f"Intention to treat, {how}": _with_error(self.intention_to_treat),
            "Intention to treat, adjusted": _with_error(self.adjusted_intention_to_treat)
            if both
            else None,
            "Random assignment": details.alarm and "rejected, see [1]",
            "Bias by model check": details.check and str(details.check),
            "Validity test": _pvalue(details.validity.pvalue),
        }
        marked = [
            text + details.mark(name)
            for name, text in zip(details.candidates.names, details.descriptions, strict=True)
        ]
        tables = [
            inference_table(self._inference, alpha),
            *(self._textbook_tables() if details.auto else ()),
            self._candidate_table(marked),
            *self._hausman_tables(),
        ]
        notes = [details.alarm, *self._combination_notes(), self._against_anchor(alpha)]
        if self._inference.inverted[0]:
            notes.append(
                "The interval is the anchor's Anderson-Rubin set, stretched to hold the estimate. "
                "It holds however weak the instrument is, and however biased the other candidates."
            )
        method = "Synthetic" if len(marked) > 1 else details.method[0].upper() + details.method[1:]
        title = f"{method} estimate of the complier average causal effect"
        unique = dict.fromkeys(filter(None, [*notes, *self._core.notes]))
        return Summary(title, facts, tables, list(unique))

    def _table_rows(self) -> dict[str, Any]:
        uptake = self._details.uptake
        # TSLS is shown even when it is no candidate, with the sandwich error.
        tsls = tuple(part[0] for part in uptake.ratio(adjusted=True))
        if self._details.auto:
            # A reader takes that label for what Stata gives, which our own candidate is not.
            tsls = tuple(self._textbook.loc["TSLS"])
        elif "tsls" in self._details.candidates.names:
            tsls = tuple(self.candidates.loc["tsls", ["estimate", "se"]])
        return super()._table_rows() | {
            **self._bounds_row(),
            "first_stage": Measured(uptake.first_stage_f, places=1),
            "compliers": Measured(uptake.effects.estimates[1], uptake.effects.se[1], places=3),
            "intention_to_treat": Measured(*uptake.intention_to_treat(adjusted=True)),
            "control_mean": Measured(uptake.control_mean),
            "tsls": Measured(*tsls),
            "anderson_rubin": self.anderson_rubin,
        }

    def _candidate_labels(self) -> list[str]:
        details = self._details
        pairs = zip(details.candidates.names, details.descriptions, strict=True)
        return [
            (f"{text[0].upper()}{text[1:]}" if name in CANDIDATES else name) + details.mark(name)
            for name, text in pairs
        ]

    def _textbook_tables(self) -> list[Table]:
        frame = self.textbook.rename(columns={"se": "std err"})
        return [Table(frame, title="Beside the formula as written", same_scale=True)]

    def _hausman_tables(self) -> list[Table]:
        test, names = self._details.hausman, self._details.candidates.names
        pvalues = pd.Series([test.pvalue, *test.each], ["jointly", *names], name="p-value").dropna()
        title = f"Hausman tests against {self.anchor}"
        return [Table(pvalues.to_frame().T, title=title, digits=3)] if len(pvalues) else []

    def _against_anchor(self, alpha: float) -> str | None:
        """Say why, if the estimate is significant and its anchor is not."""
        details = self._details
        anchor = details.candidates.names.index(self.anchor)
        pvalue = details.candidates.pvalues[anchor]
        if self._inference.inverted[0] or not self._inference.pvalues[0] < alpha <= pvalue:
            return None
        share, test = 1 - details.synthesis.weights[anchor], details.hausman.pvalue
        verdict = (
            "rejects their agreement with the anchor, so rely on the anchor"
            if test < alpha
            else "finds no bias in them, but could miss one of this size, so report the anchor too"
        )
        return (
            f"The estimate is significant at {100 * alpha:g}% and {self.anchor} by itself is not "
            f"({_pvalue(pvalue)}). The difference comes from the {share:.0%} of the weight on "
            "other candidates, most of which assume that compliers are like others with the same "
            f"covariates. The Hausman test ({_pvalue(test)}) {verdict}."
        )


def _with_error(effect: pd.Series) -> str:
    return str(Measured(*effect))


def _pvalue(value: float) -> str | None:
    if np.isnan(value):
        return None
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def make_result(fit: Fit, textbook: Textbook) -> SceResult:
    """Keep what a fit reports, and issue its warnings."""
    spec, trial, candidates = fit.spec, fit.full.trial, fit.candidates
    validity, attrition = check_validity(fit.full), trial.data.attrition
    notes, alarm = review(fit, validity)
    data, tsls = trial.data, compliers_of(trial)
    check, named = check_assignment(fit, tsls, notes) or (None, None)
    anchor, *barred = map(candidates.names.index, (spec.anchor, *fit.barred))
    whole = Combination(candidates, fit.synthesis, spec.anchor, spec.bias)
    details = Details(
        replace(candidates, sampling=None, linear=None),
        fit.synthesis,
        spec.anchor,
        spec.bias,
        trial.names,
        [spec.candidates[name].description for name in candidates.names],
        fit.left_out,
        fit.uptake,
        fit.barred,
        hausman(candidates, anchor, barred),
        validity,
        None if attrition is None else tally(attrition.observed, attrition.counts),
        alarm,
        comparison_of(trial, spec, tsls, named if data.learned is None else None),
        tsls,
        data.bounds or (data.outcome.min(), data.outcome.max()),
        check,
        textbook,
        spec.auto,
    )
    effect = whole.inference("CACE")
    if spec.inverts:
        effect = fit.uptake.inverted(effect, adjusted=spec.anchor != "iv")
    facts = trial.sampling.nobs, spec.errors.cov_type, trial.names.outcome, details.method
    return SceResult(Core(effect, *facts, notes.issued()), details)
