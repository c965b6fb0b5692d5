"""The result of `sce`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from causalcombo.combining import Combination, CombineResult
from causalcombo.compliers.data import Names
from causalcombo.compliers.fit import Fit
from causalcombo.compliers.uptake import Uptake
from causalcombo.inference import anderson_rubin
from causalcombo.report import Core, HasMeans, Means, Summary, format_number, inference_table


@dataclass(frozen=True, eq=False)
class Details(Combination):
    """What `sce` adds to a combination. It holds no rows and no functions."""

    names: Names
    descriptions: Sequence[str]
    left_out: Mapping[str, str]
    uptake: Uptake


class SceResult(CombineResult[Details], HasMeans):
    """The synthetic estimate of the complier average causal effect, from `causalcombo.sce`.

    ``params`` holds the one estimate, ``CACE``. ``plot()`` draws a forest plot of the candidates
    with their weights (``kind="forest"``); its option ``alpha`` sets the level of the intervals.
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
    def _means(self) -> Means:
        return self._details.uptake.means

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
        """The ``estimate`` and sandwich ``se`` of the gap between the arms' mean outcomes."""
        return pd.Series(self._details.uptake.intention_to_treat, ["estimate", "se"])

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

    def _summary(self, alpha: float) -> Summary:
        details, uptake = self._details, self._details.uptake
        facts = {
            "Dep. variable": details.names.outcome,
            "Treatment": details.names.treatment,
            "Instrument": details.names.instrument,
            "Anchor": details.anchor,
            "Bias estimate": details.bias,
            **self._sampling_facts(),
            "Compliers": f"{uptake.compliers:.1%}",
            "Always-takers": f"{uptake.always_takers:.1%}",
            "Never-takers": f"{uptake.never_takers:.1%}",
            "First-stage F": f"{uptake.first_stage_f:,.1f}",
            "Intention to treat": "{} ({})".format(*map(format_number, uptake.intention_to_treat)),
        }
        tables = [
            inference_table(self._inference, alpha),
            self._candidate_table(details.descriptions),
        ]
        title = "Synthetic estimate of the complier average causal effect"
        return Summary(title, facts, tables, [*self._combination_notes(), *self._core.notes])


def make_result(fit: Fit, notes: Sequence[str]) -> SceResult:
    """Keep what a fit reports."""
    spec, trial, candidates = fit.spec, fit.full.trial, fit.candidates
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
    )
    nobs, outcome = len(trial.outcome), trial.names.outcome
    core = Core(whole.inference("CACE"), nobs, spec.errors.cov_type, outcome, whole.method, notes)
    return SceResult(core, details)
