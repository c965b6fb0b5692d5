"""The result of `nawt`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from causalcombo.design import Encoder, Rows, Source, caller_scope, prepare, right_side
from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.report import Summary, Table
from causalcombo.report.legacy import LegacyResult as Result
from causalcombo.weighting.diagnostics import Concentration, balance_table, row_weights
from causalcombo.weighting.gmm import JTest
from causalcombo.weighting.plots import PLOTS
from causalcombo.weighting.solution import Spec
from causalcombo.weighting.uncertainty import Uncertainty

_MOST_SUMMARY_TERMS = 40


class NawtResult(Result):
    """The result of `causalcombo.nawt`.

    Besides what every result has, it holds the weights and their diagnostics. A fit without an
    outcome has only those, and empty `params`.

    ``plot(kind)`` draws ``"balance"`` (a love plot, the default, with the option ``terms=`` as in
    `balance`), ``"overlap"``, ``"weights"`` (against the plain logit's) or ``"omega"`` (the
    weighting function).

    The result keeps the frame that it was fitted on, so that `balance` can take new terms. A
    pickle of it therefore holds that frame.

    Examples
    --------
    >>> import causalcombo as cc
    >>> fit = cc.nawt("exper ~ age + educ + re75", cc.datasets.load_lalonde(), method="cb")
    >>> round(fit.ess["treated"])
    722
    >>> bool(fit.balance()["smd_after"].abs().max() < 1e-10)
    True
    """

    _plots = PLOTS
    _spec: Spec
    _uncertainty: Uncertainty
    _frame: pd.DataFrame
    _rows: Rows
    _encoders: list[Encoder]
    _names: dict[str, str]
    _t: Array
    _sampling: Array
    _indices: dict[str, Array]
    _logit_index: Array
    _concentration: dict[str, Concentration]
    _j_test: JTest | None
    _n_clusters: int | None
    _notes: list[str]

    def _require_outcome(self) -> None:
        if not self._inference.names:
            raise DataError("This fit has no outcome, so it has no effect. Pass outcome= to nawt.")

    @property
    def effect(self) -> float:
        """The estimate of the estimand."""
        self._require_outcome()
        return super().effect

    @property
    def se(self) -> float:
        """The standard error of `effect`."""
        self._require_outcome()
        return super().se

    @property
    def _weights(self) -> Array:
        return row_weights(self._spec.estimand, self._t, self._indices)

    @property
    def _scores(self) -> Array:
        index = next(iter(self._indices.values()))
        for arm in self._spec.estimand.arms:
            index = np.where(self._t == arm.tilt.group, self._indices[arm.model], index)
        scores = logistic(index)[0]
        return np.where(scores < 1e-100, 0.0, scores)

    @property
    def weights(self) -> pd.Series:
        """Each row's inverse probability weight, such as ``p / (1 - p)`` for an ATT's controls.

        Sampling weights are not included: multiply by them to reweight the data yourself.
        """
        return self._rows.series(self._weights, "weight")

    @property
    def propensity_scores(self) -> pd.Series:
        """Each row's probability of treatment (for ``"AO"``, of a missing outcome).

        The ATE's default has one model for each group, and a row gets its own group's score.
        """
        return self._rows.series(self._scores, "propensity")

    @property
    def propensity(self) -> pd.DataFrame:
        """The propensity model's logit coefficients, with errors, tests and 95% intervals.

        With two models the index has an outer level, ``"treated"`` or ``"control"``, for the
        group that the model weights. Both give the log odds of treatment.
        """
        frames = {name: part.frame() for name, part in self._uncertainty.propensity.items()}
        return frames["all"] if len(frames) == 1 else pd.concat(frames)

    @property
    def means(self) -> pd.Series:
        """The target population's mean outcome as ``"treated"`` and as ``"control"``.

        For ``"AO"`` there is one mean, ``"all"``.
        """
        self._require_outcome()
        return self._uncertainty.means.frame()["estimate"].rename("mean")

    @property
    def ess(self) -> pd.Series:
        """Each group's effective sample size, ``sum(w)**2 / sum(w**2)``, with sampling weights."""
        return pd.Series(
            {name: group.ess for name, group in self._concentration.items()}, name="ess"
        )

    @property
    def j_test(self) -> JTest | None:
        """Hansen's J as ``statistic``, ``df`` and ``pvalue``; None unless over-identified.

        With two models it is the test with the smaller p-value, which is doubled (Bonferroni).
        """
        return self._j_test

    def balance(self, terms: str | None = None) -> pd.DataFrame:
        """Compare the groups' covariates before and after weighting.

        Parameters
        ----------
        terms : str, optional
            Terms to check besides those of the fit, such as ``"~ I(age**2) + age:educ"``.

        Returns
        -------
        pandas.DataFrame
            A row for each term and each level of a factor. The columns are ``treated``,
            ``control``, ``smd`` and ``var_ratio``, each with the suffixes ``_before`` and
            ``_after``. For ``"AO"`` the groups are ``all`` and ``observed``.

        Notes
        -----
        Both stages use the sampling weights. The standardised mean difference ``smd`` divides by
        one standard deviation from before weighting: the treated group's for the ATT, the
        controls' for the ATC, everyone's for AO, and otherwise the root of the groups' mean
        variance. Variances have no degrees-of-freedom correction.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.nawt("exper ~ age + educ", cc.datasets.load_lalonde(), method="cb")
        >>> list(fit.balance("~ re75").index)
        ['age', 'educ', 're75']
        """
        frame = self._frame if self._rows.kept.all() else self._frame[self._rows.kept]
        encoders = list(self._encoders)
        if terms is not None:
            formulas = {"terms": right_side(terms, "terms")}
            extra = prepare([Source(frame)], formulas, scope=caller_scope(), screen=False)
            if lacking := extra.samples[0].rows.n_missing:
                raise DataError(
                    f"The terms are missing in {lacking:,} of the rows that the fit used. Fill "
                    "them in the frame, or drop those rows, and fit again."
                )
            encoders.append(extra.encoders["terms"])
        parts = (self._t, self._sampling, self._weights)
        table = pd.concat(
            [balance_table(self._spec.estimand, *e.describe(frame), *parts) for e in encoders]
        )
        return table[~table.index.duplicated()]

    @property
    def _method(self) -> str:
        spec = self._spec
        if spec.method == "both":
            return f"{'CUE' if spec.updated else 'two-step'} GMM, alpha = {spec.alpha:g}"
        if spec.method == "cb":
            return "CBPS"
        plain = spec.alpha == 0 or spec.estimand.name == "ATO"
        return "logit" if plain else f"NAWT, alpha = {spec.alpha:g}"

    def _table_rows(self) -> dict[str, Any]:
        estimator = self._spec.estimator
        method = self._method + ("" if estimator.normalised else f", {estimator.label}")
        # Each group apart: a sum would hide that a handful of controls carry the estimate.
        ess = " + ".join(f"{size:,.0f}" for size in self.ess)
        rows = {"method": method, "ess": ess, "clusters": self._n_clusters}
        return super()._table_rows() | rows

    def _facts(self) -> list[tuple[str, Any]]:
        spec, names, draws = self._spec, self._names, self._uncertainty.draws
        missingness = len(spec.estimand.arms) == 1
        models = {1: " (one model)", 2: " (two models)"}[len(self._indices)]
        has_outcome = bool(self._inference.names)
        df = np.ravel(self._inference.df)[0] if has_outcome else np.inf
        facts = {
            "Dep. variable": names.get("outcome", "none"),
            "Missingness" if missingness else "Treatment": names.get("treatment"),
            "Estimand": spec.estimand.name + models * (spec.estimand.name == "ATE"),
            "Propensity fit": self._method,
            "Estimator": spec.estimator.label if has_outcome else None,
            "No. observations": self.nobs,
            "Sampling weights": names.get("weights"),
            "Clusters": self._n_clusters and f"{self._n_clusters:,} ({names['cluster']})",
            "Covariance type": self.cov_type,
            "Effective df": f"{df:.1f}" if np.isfinite(df) else None,
            "Bootstrap draws": draws and draws.describe(),
        }
        if test := self._j_test:
            facts[f"Hansen's J ({test.df} df)"] = f"{test.statistic:.2f} (p = {test.pvalue:.3f})"
        return [(label, value) for label, value in facts.items() if value is not None]

    def _summary(self, alpha: float) -> Summary:
        tables, notes = [], list(self._notes)
        means = self._uncertainty.means
        if self._inference.names:
            tables.append(self._inference.table(alpha))
        if len(means.names) > 1:
            tables.append(means.table(alpha, "Mean outcome in the target population"))
        headings = ["rows", "effective rows", "heaviest row %", "heaviest five %"]
        weights = pd.DataFrame.from_dict(self._concentration, "index", columns=headings)
        tables.append(Table(weights, title="Weights", digits=1))
        balance = self.balance()
        if len(balance) > _MOST_SUMMARY_TERMS:
            notes.append(f"Only the {_MOST_SUMMARY_TERMS} worst-balanced terms are shown.")
            balance = balance.loc[balance["smd_after"].abs().nlargest(_MOST_SUMMARY_TERMS).index]
        if len(balance):
            shown = balance[["smd_before", "smd_after", "var_ratio_before", "var_ratio_after"]]
            headings = ["std diff before", "after", "var ratio before", "after"]
            tables.append(Table(shown.set_axis(headings, axis=1), title="Balance", digits=3))
        if self._uncertainty.draws:
            notes.append("Intervals are bootstrap percentiles; tests use the normal distribution.")
        return Summary("Navigated weighting", self._facts(), tables, notes)
