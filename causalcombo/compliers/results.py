"""The results of `combine` and `sce`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.compliers.estimator import Estimates
from causalcombo.compliers.forest import forest
from causalcombo.compliers.synthesis import ANCHOR, PLUG_IN, WIDENED, Synthesis
from causalcombo.report import Inference, Result, Summary, Table, format_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ERROR_RULES = {
    PLUG_IN: "The standard error is a root mean squared error: it allows for the bias of the "
    "candidates and for the estimation of their weights.",
    ANCHOR: "The standard error is the anchor's: the candidates differ in one direction at most.",
    WIDENED: "The standard error is the anchor's, widened by the estimate's distance from it.",
}
_FEW_CLUSTERS = 30


class CombineResult(Result):
    """A weighted average of candidate estimates, as `causalcombo.combine` returns it.

    ``plot()`` draws a forest plot of the candidates with their weights (``kind="forest"``); its
    option ``alpha`` sets the level of the intervals.

    Examples
    --------
    >>> import causalcombo as cc
    >>> fit = cc.combine({"trial": 1.0, "survey": 2.0}, [[1.0, 0.0], [0.0, 0.25]], anchor="trial")
    >>> fit.candidates.round(2)
            estimate   se  bias  weight
    trial        1.0  1.0   0.0    0.56
    survey       2.0  0.5   1.0    0.44
    """

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"forest": forest}
    _candidates: Inference
    _synthesis: Synthesis
    _anchor: str
    _bias: str

    def __init__(
        self, name: str, candidates: Inference, synthesis: Synthesis, **fields: Any
    ) -> None:
        effect, cov = np.array([synthesis.effect]), np.array([[synthesis.se**2]])
        inference = Inference([name], effect, cov, candidates.df)
        super().__init__(inference, candidates=candidates, synthesis=synthesis, **fields)

    @property
    def anchor(self) -> str:
        """The name of the candidate that is presumed unbiased."""
        return self._anchor

    @property
    def candidates(self) -> pd.DataFrame:
        """Each candidate's ``estimate``, ``se``, estimated ``bias`` and ``weight``, by name.

        A candidate that merely repeats another has weight 0. With ``bias="split"`` the weights
        are averages over half samples, and do not reproduce `effect` exactly.
        """
        columns = {
            "estimate": self._candidates.estimates,
            "se": self._candidates.se,
            "bias": self._synthesis.bias,
            "weight": self._synthesis.weights,
        }
        return pd.DataFrame(columns, index=list(self._candidates.names), copy=True)

    @property
    def candidates_cov(self) -> pd.DataFrame:
        """The covariance matrix of the candidates' estimates."""
        names = list(self._candidates.names)
        return pd.DataFrame(self._candidates.cov, index=names, columns=names, copy=True)

    @property
    def nobs(self) -> int | None:  # type: ignore[override]
        """The number of rows used; None for `combine`, which sees no rows."""
        return self._nobs or None

    def _summary(self, alpha: float) -> Summary:
        facts = [("Anchor", self._anchor), ("Bias estimate", self._bias)]
        tables = [self._inference.table(alpha), self._candidate_table()]
        return Summary("Synthetic estimate", facts, tables, self._combination_notes())

    def _candidate_table(self, descriptions: Sequence[str] | None = None) -> Table:
        frame = self.candidates.rename(columns={"se": "std err", "bias": "est. bias"})
        if descriptions is not None:
            frame.index = [
                f"{n + ':':<5} {text}" for n, text in zip(frame.index, descriptions, strict=True)
            ]
        return Table(frame, title="Candidates", digits={"weight": 3}, same_scale=True)

    def _combination_notes(self) -> list[str]:
        notes = [
            f"Biases are measured from the anchor, {self._anchor}, which is presumed unbiased. "
            + _ERROR_RULES[self._synthesis.error_rule]
        ]
        names, copies = self._candidates.names, self._synthesis.duplicate_of
        if copies:
            pairs = ", ".join(f"{names[copy]} = {names[kept]}" for copy, kept in copies.items())
            notes.append(f"Candidates that repeat another get no weight: {pairs}.")
        return notes

    def _table_rows(self) -> dict[str, Any]:
        return super()._table_rows() | {"method": f"synthetic ({self._bias})"}

    def __repr__(self) -> str:
        if self.nobs is not None:
            return super().__repr__()
        effect, se = format_number(self.effect), format_number(self.se)
        return f"<{type(self).__name__}: effect = {effect} (se {se})>"


@dataclass(frozen=True)
class Setup:
    """How a fit was specified, for its summary. `names` holds each role's column."""

    names: Mapping[str, str]
    assignment: str | None
    n_clusters: int | None
    notes: Sequence[str]


class SceResult(CombineResult):
    """The synthetic estimate of the complier average causal effect, from `causalcombo.sce`.

    ``params`` holds the one estimate, ``CACE``. ``plot()`` draws a forest plot of the candidates
    with their weights (``kind="forest"``); its option ``alpha`` sets the level of the intervals.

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

    _details: Estimates
    _setup: Setup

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
        return pd.Series({"estimate": self._details.uptake.itt, "se": self._details.uptake.itt_se})

    @property
    def first_stage(self) -> pd.Series:
        """The effect of assignment on uptake given the covariates, with a sandwich error.

        It has the ``estimate``, its ``se``, the robust ``F`` statistic and the ``pvalue``. Under
        perfect compliance ``F`` is infinite.
        """
        form = self._details.uptake.reduced_form
        test = Inference(["z"], np.array([form.on_treatment]), form.cov[1:, 1:], self._inference.df)
        values = [form.on_treatment, test.se[0], form.first_stage_f, test.pvalues[0]]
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
        standard = Inference(["t"], np.zeros(1), np.eye(1), self._inference.df)
        pieces = self._details.uptake.reduced_form.anderson_rubin(standard.interval(alpha)[0, 1])
        return pd.DataFrame(pieces, columns=["lower", "upper"])

    def _summary(self, alpha: float) -> Summary:
        setup, uptake, draws = self._setup, self._details.uptake, self._details.draws
        optional = [
            ("Weights", setup.names.get("weights")),
            ("Clusters", setup.n_clusters),
            ("Bootstrap draws", draws),
        ]
        facts = [
            ("Dep. variable", self._outcome),
            ("Treatment", setup.names["treatment"]),
            ("Instrument", setup.names["instrument"]),
            ("Anchor", self._anchor),
            ("Bias estimate", self._bias),
            ("Covariance type", self.cov_type),
            *((label, value) for label, value in optional if value is not None),
            ("No. observations", self.nobs),
            ("Compliers", f"{uptake.compliers:.1%}"),
            ("Always-takers", f"{uptake.always_takers:.1%}"),
            ("Never-takers", f"{uptake.never_takers:.1%}"),
            ("First-stage F", f"{uptake.reduced_form.first_stage_f:,.1f}"),
            ("Intention to treat", f"{format_number(uptake.itt)} ({format_number(uptake.itt_se)})"),
        ]
        tables = [self._inference.table(alpha), self._candidate_table(self._details.descriptions)]
        notes = [*self._combination_notes(), *setup.notes]
        if setup.assignment is not None:
            notes.append(f"Assignment is taken to be random given {setup.assignment}.")
        if setup.n_clusters is not None and setup.n_clusters < _FEW_CLUSTERS:
            notes.append(f"With only {setup.n_clusters} clusters the interval may be too short.")
        title = "Synthetic estimate of the complier average causal effect"
        return Summary(title, facts, tables, [*notes, *self._details.notes])

    def _table_rows(self) -> dict[str, Any]:
        clusters = self._setup.n_clusters
        return super()._table_rows() | ({} if clusters is None else {"clusters": clusters})
