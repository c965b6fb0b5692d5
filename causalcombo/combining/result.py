"""The result of `combine`, on which that of `sce` builds."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np
import pandas as pd

from causalcombo.combining import plots
from causalcombo.combining.synthesis import ANCHOR, PLUG_IN, WIDENED, Synthesis, longest_move
from causalcombo.errors import Caution
from causalcombo.inference import Inference
from causalcombo.report import Result, Summary, Table, inference_table
from causalcombo.report.table import READABLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ERROR_RULES = {
    PLUG_IN: "The standard error is a root mean squared error: it allows for the bias of the "
    "candidates and for the estimation of their weights.",
    ANCHOR: "The standard error is the anchor's: the candidates differ in one direction at most.",
    WIDENED: "The standard error is the anchor's, widened by the estimate's distance from it.",
}


@dataclass(frozen=True, eq=False)
class Combination:
    """The candidates, and how they were combined."""

    candidates: Inference
    synthesis: Synthesis
    anchor: str
    bias: str

    @property
    def method(self) -> str:
        return f"synthetic ({self.bias})"

    def inference(self, name: str) -> Inference:
        """The combined estimate, with the anchor's degrees of freedom and influence values."""
        anchor = self.candidates.select([self.candidates.names.index(self.anchor)], [name])
        effect, cov = np.array([self.synthesis.effect]), np.array([[self.synthesis.se**2]])
        return replace(anchor, estimates=effect, cov=cov)


Details = TypeVar("Details", bound=Combination)


class CombineResult(Result[Details]):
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

    @property
    def anchor(self) -> str:
        """The name of the candidate that is presumed unbiased."""
        return self._details.anchor

    @property
    def candidates(self) -> pd.DataFrame:
        """Each candidate's ``estimate``, ``se``, estimated ``bias`` and ``weight``, by name.

        A candidate that merely repeats another has weight 0. With ``bias="split"`` the weights
        are averages over half samples, and do not reproduce `effect` exactly.
        """
        columns = {
            "estimate": self._details.candidates.estimates,
            "se": self._details.candidates.se,
            "bias": self._details.synthesis.bias,
            "weight": self._details.synthesis.weights,
        }
        frame = pd.DataFrame(columns, index=list(self._details.candidates.names), copy=True)
        headings = zip(columns, ("Estimate", "Std. error", "Bias", "Weight"), strict=True)
        frame.attrs[READABLE] = dict(headings) | dict(
            zip(frame.index, self._candidate_labels(), strict=True)
        )
        return self._cautioned(frame)

    @property
    def candidates_cov(self) -> pd.DataFrame:
        """The covariance matrix of the candidates' estimates."""
        names = list(self._details.candidates.names)
        return pd.DataFrame(self._details.candidates.cov, index=names, columns=names, copy=True)

    def _linear_estimate(self) -> Inference:
        candidates = self._details.candidates
        return candidates.select([candidates.names.index(self.anchor)])

    def _against_anchor(self, alpha: float) -> str | None:
        """Any doubt about a finding that the anchor by itself does not share."""
        return None

    def _remarks(self, alpha: float | None) -> list[str]:
        doubt = None if alpha is None else self._against_anchor(alpha)
        return [*self._core.notes, *([Caution(doubt)] if doubt else [])]

    def _summary(self, alpha: float) -> Summary:
        facts = {"Anchor": self._details.anchor, "Bias estimate": self._details.bias}
        tables = [inference_table(self._inference, alpha), self._candidate_table()]
        return Summary(
            "Synthetic estimate", facts, tables, [*self._combination_notes(), *self._core.notes]
        )

    def _candidate_table(self, descriptions: Sequence[str] | None = None) -> Table:
        frame = self.candidates.rename(columns={"se": "std err", "bias": "est. bias"})
        if descriptions is not None:
            frame.index = [
                f"{n + ':':<5} {text}" for n, text in zip(frame.index, descriptions, strict=True)
            ]
        return Table(frame, title="Candidates", digits={"weight": 3}, same_scale=True)

    def _combination_notes(self) -> list[str]:
        notes = [
            f"Biases are measured from the anchor, {self.anchor}, which is presumed unbiased. "
            + _ERROR_RULES[self._details.synthesis.error_rule]
        ]
        if (risk := self._details.synthesis.max_risk) is not None:
            notes.append(
                f"max_risk={risk:g} keeps the estimate within {longest_move(risk):.2f} of the "
                "anchor's standard errors of it; "
                + ("that limit binds." if self._details.synthesis.limited else "it lies nearer.")
            )
        names, copies = self._details.candidates.names, self._details.synthesis.duplicate_of
        if copies:
            pairs = ", ".join(f"{names[copy]} = {names[kept]}" for copy, kept in copies.items())
            notes.append(f"Candidates that repeat another get no weight: {pairs}.")
        return notes

    def _candidate_labels(self) -> list[str]:
        return list(self._details.candidates.names)

    def _forest(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        details, outcome = self._details, None if self.nobs is None else self._core.outcome
        rows = details.candidates.frame(alpha).assign(weight=details.synthesis.weights)
        labels, copies = self._candidate_labels(), details.synthesis.duplicate_of
        for kept in set(copies.values()):
            twins = [str(rows.index[copy]) for copy, own in copies.items() if own == kept]
            labels[kept] += f"\n= {', '.join(twins)}"
        anchor = labels[details.candidates.names.index(details.anchor)]
        rows = rows.set_axis(labels).iloc[[j for j in range(len(rows)) if j not in copies]]
        combined = self._inference.frame(alpha).iloc[0].rename("Synthetic")
        return plots.forest(ax, rows, combined, anchor, outcome, alpha)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"forest": _forest}
