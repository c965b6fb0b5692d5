"""The result of `joint` and of ``by=``."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.combining.answers import Question
from causalcombo.combining.average import AverageResult, precision_average
from causalcombo.combining.composite import Composite
from causalcombo.combining.meanings import Meaning, check_alike, check_one_quantity, meanings
from causalcombo.combining.members import Members
from causalcombo.engine.linalg import Array
from causalcombo.errors import Caution, DataError, EstimationError
from causalcombo.inference import Inference, Test, wald
from causalcombo.inputs.arguments import listing
from causalcombo.report import Core, Result, Summary, Table, inference_table
from causalcombo.report.facts import fact_at
from causalcombo.report.formats import format_level, format_pvalue
from causalcombo.report.labels import group_text
from causalcombo.report.plots import PALETTE, interval_plot, series_plot
from causalcombo.report.remarks import attributed, cautions_among
from causalcombo.report.result import Term

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Adjusted p-values take half a megabyte for each estimate.
_MOST_ADJUSTED = 200


@dataclass(frozen=True, eq=False)
class Joined:
    """The fits, and their estimates that are linear in the rows: for `sce`, the anchor's.

    `keys` has each estimate's fit and its name there. `again` joins the fits' answers to a
    question as the fits themselves were joined. A call with several `outcomes` names each fit's.
    """

    fits: Mapping[Hashable, Result[Any]]
    anchors: Inference
    by: str | None
    left_out: Mapping[Hashable, str]
    keys: Sequence[tuple[Hashable, str]]
    again: Callable[..., JointResult]
    independent: bool
    outcomes: Mapping[Hashable, str]


class JointResult(Composite[Joined], Members):
    """Fits with their joint covariance, from `causalcombo.joint`, ``by=`` or several outcomes.

    `params` has each fit's headline effect under its name or group label. `t_test` and `wald_test`
    take contrasts such as ``"men = women"``; put a label such as 1 or "under 25" in backticks.
    ``plot()`` draws a forest plot (``kind="forest"``), with the option ``alpha``. Up to seven event
    studies of one outcome stand side by side over time.

    It answers whatever all its fits answer, and ``dir()`` lists that. ``ratio()`` and other results
    come as a joint result; ``means``, ``balance()`` and other frames have an index level for the
    group; ``sensitivity()`` and the rest come as a dict. Fits with several effects each, such as
    those of a treatment's levels, have `params` such as ``"men: ATE[2]"``.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.load_pension()
    >>> formula = "e401k ~ bs(inc, df=5) + age"
    >>> groups = cc.joint({"single": cc.nawt(formula, data[data.marr == 0], outcome="nettfa"),
    ...                    "married": cc.nawt(formula, data[data.marr == 1], outcome="nettfa")})
    >>> list(groups.params.index), groups.equality.df
    (['single', 'married'], 1)
    >>> groups.means.shape, list(groups.ratio().params.index)
    ((2, 2), ['single', 'married'])
    """

    def _fits(self) -> Mapping[Any, Result[Any]]:
        return self._details.fits

    def _subject(self, label: Hashable) -> str:
        return group_text(self._details.by, label)

    def _meanings(self) -> list[Meaning]:
        fits = self._details.fits
        own = {k: dict(zip(f._inference.names, meanings(f), strict=True)) for k, f in fits.items()}
        return [own[label][term] for label, term in self._details.keys]

    def _combined(self, name: str, question: Question, arguments: dict[str, Any] | None) -> Any:
        details, failed = self._details, dict[Hashable, str]()
        answers = self._answers(name, lambda _: arguments, failed if details.by else None)
        first = next(answers)
        if not isinstance(first[1], Result):
            # Only groups part the rows, and outcomes share them.
            by = None if details.outcomes else details.by
            return question.grouped(chain([first], answers), by)
        found = dict([first, *answers])
        notes = self._core.notes[bool(details.keys) :]
        lost = (f"The group {self._subject(k)} is left out. {why}" for k, why in failed.items())
        left_out = {**details.left_out, **failed}
        return details.again(found, left_out=left_out, notes=[*notes, *map(Caution, lost)])

    @property
    def fits(self) -> dict[Any, Any]:
        """The results themselves, by name."""
        return dict(self._details.fits)

    @property
    def left_out(self) -> dict[Any, str]:
        """The groups of ``by=`` that could not be fitted, each with the reason."""
        return dict(self._details.left_out)

    @property
    def influence(self) -> pd.DataFrame | None:
        """The fits' influence values side by side, with NaN where a fit lacks a row.

        If their indexes differ, each fit's rows stand under its name.
        """
        frames = {name: fit.influence for name, fit in self._details.fits.items()}
        columns = {
            name: frame[term]
            for name, (label, term) in zip(self._inference.names, self._details.keys, strict=True)
            if (frame := frames[label]) is not None
        }
        if not columns or len(columns) < len(self._details.keys):
            return None
        index = next(iter(columns.values())).index
        if all(column.index.equals(index) for column in columns.values()):
            return pd.DataFrame({name: c.to_numpy() for name, c in columns.items()}, index=index)
        parts = {n: c.set_axis(c.index.to_flat_index()).to_frame(n) for n, c in columns.items()}
        return pd.concat(parts, names=["fit"])

    @property
    def equality(self) -> Test:
        """The Wald test that all the effects are equal, as ``statistic``, ``df`` and ``pvalue``.

        Ratios are compared on the log scale. For `sce` it compares the anchors, whose test has the
        right size; one of the synthetic estimates would reject too seldom. If the fits have several
        effects each, it tests that each is the same in all of them; and with ``by=`` and several
        outcomes, that each outcome's is the same in all groups.
        """
        return wald(*self._equality())

    def _equality(self) -> tuple[Inference, Array]:
        self._require_outcome()
        tested = self._on_one_scale(self._details.anchors, "tested for equality")
        check_alike([self._subject(label) for label, _ in self._details.keys], self._meanings())
        alike = np.ones((len(tested.names),) * 2)
        keys, outcomes = self._details.keys, self._details.outcomes if self._details.by else {}
        if outcomes or len(keys) > len(self._details.fits):
            terms = np.array([f"{outcomes.get(label)}: {term}" for label, term in keys])
            alike = terms == terms[:, None]
            if alike.sum() == len(keys) and len(self._details.fits) > 1:
                raise DataError("The fits have no estimate in common to test. Use wald_test.")
        # Distances from a weighted mean treat the fits alike, whatever their order and precision.
        precision = alike / np.where(tested.se > 0, tested.se, 1.0) ** 2
        return tested, np.eye(len(keys)) - precision / precision.sum(axis=1, keepdims=True)

    def _on_one_scale(self, inference: Inference, purpose: str) -> Inference:
        if np.any(inference.logged) and not np.all(inference.logged):
            raise DataError(f"Ratios and differences are on two scales, and cannot be {purpose}.")
        return inference.on_log_scale()

    def precision_weighted(self) -> AverageResult:
        """Average the effects with the weights that give the least variance.

        It is right when all the fits are unbiased for one quantity. If only one is sure to be,
        use `causalcombo.combine`. For `sce` it averages the anchors. Answers to different
        questions, such as an ATT and an ATE, are refused.

        Returns
        -------
        AverageResult

        Examples
        --------
        >>> import causalcombo as cc
        >>> trials = [cc.datasets.simulate_noncompliance(seed=seed) for seed in (1, 2)]
        >>> fits = [cc.sce("y ~ x1 + [d ~ z]", trial, cov_type="HC3") for trial in trials]
        >>> average = cc.joint(fits, independent=True).precision_weighted()
        >>> bool(average.se < min(fit.se for fit in fits))
        True
        """
        core = self._anchored("averaged", unbiased=True)
        core = replace(core, inference=self._on_one_scale(core.inference, "averaged"))
        logged = bool(np.all(self._details.anchors.logged))
        return precision_average(core, self.equality, logged=logged)

    def _anchored(self, purpose: str, *, unbiased: bool = False) -> Core:
        """The estimates of one quantity that are to become one, with their fits' cautions.

        Unless they must all be `unbiased`, they may be of other populations than the anchor's.
        """
        self._require_outcome()
        if len(set(self._details.outcomes.values())) > 1:
            raise DataError(
                f"Effects on different outcomes cannot be {purpose} as one quantity. For an index, "
                "average the standardised outcomes and fit that."
            )
        if len(self._details.keys) > len(self._details.fits):
            raise DataError(
                f"The fits have several estimates each, which cannot be {purpose} as one quantity. "
                "Join fits of one each: name a level as treated=, or ask for one point."
            )
        subjects = list(map(self._subject, self._details.fits))
        check_one_quantity(subjects, self._meanings(), purpose, unbiased, self._details.independent)
        notes = dict.fromkeys([*self._core.notes, *cautions_among(self._remarks(None))])
        return replace(self._core, inference=self._details.anchors, notes=list(notes))

    def _remarks(self, alpha: float | None) -> list[str]:
        own = {self._subject(k): fit._remarks(alpha) for k, fit in self._details.fits.items()}
        return [*self._core.notes, *attributed(own)]

    def _summary(self, alpha: float) -> Summary:
        details, inference = self._details, self._inference
        # Outcomes have their own units, in which equal effects would mean nothing.
        compared = len(details.fits) > 1 and (details.by or not details.outcomes)
        facts = {
            "Dep. variable": self._core.outcome or "none",
            "Groups of": details.by,
            "Method": self._core.method,
            "No. observations": self.nobs,
            "Clusters": None if compared else self._table_rows()["clusters"],
            "Covariance type": self.cov_type,
            "Equal effects": equality_text(self) if compared else None,
        }
        notes = self._remarks(alpha)
        if not inference.names:
            return Summary("Designs by group", facts, design_tables(self), notes)
        if facts["Equal effects"] and np.any(details.anchors.estimates != inference.estimates):
            last = len(self._core.notes)
            notes.insert(last, "The test of equal effects compares the anchors of the sce fits.")
        tables = [inference_table(inference, alpha)]
        if len(inference.names) <= _MOST_ADJUSTED:
            tables.append(self._together(alpha))
        return Summary("Joint estimates", facts, tables, notes)

    def _together(self, alpha: float) -> Table:
        fits, keys = self._details.fits, self._details.keys
        level, adjusted = format_level(alpha), self.adjusted_pvalues
        limits = self.conf_int(alpha, simultaneous=True)
        columns = {
            "estimand": [str(term) for _, term in keys],
            "rows": pd.array([fits[label].nobs for label, _ in keys], "Int64"),
            "lower": limits[0],
            "upper": limits[1],
            "Holm p": adjusted["holm"],
            "Romano-Wolf p": adjusted["romano_wolf"],
        }
        title = f"Simultaneous {level} intervals and adjusted p-values"
        digits = dict.fromkeys(["Holm p", "Romano-Wolf p"], 3)
        return Table(pd.DataFrame(columns), title=title, digits=digits, errors=self.bse)

    def _table_rows(self) -> dict[str, Any]:
        each = {self._subject(k): fit._table_rows() for k, fit in self._details.fits.items()}

        def by_fit(key: str, alpha: float) -> dict[str, Any]:
            return {name: fact_at(own.get(key), alpha) for name, own in each.items()}

        rows = {key: partial(by_fit, key) for key in chain(*each.values())} | super()._table_rows()
        counts = {own["clusters"] for own in each.values()}
        return rows | {
            "clusters": counts.pop() if len(counts) == 1 else None,
            "equality": lambda alpha: format_pvalue(self.equality.pvalue),
        }

    def _groups(self) -> Mapping[str, Result[Any]]:
        return {self._subject(label): fit for label, fit in self._details.fits.items()}

    def _terms(self) -> list[Term]:
        details = self._details
        own = {(k, t.name): t.meaning for k, fit in details.fits.items() for t in fit._terms()}
        return [
            Term(str(name), own[label, str(term)], details.by, str(label))
            for name, (label, term) in zip(self._inference.names, details.keys, strict=True)
        ]

    def _forest(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        self._require_outcome()
        if across := self._side_by_side:
            return self._event_studies(ax, across, alpha)
        inference, by = self._inference, self._details.by
        rows, wider = inference.frame(alpha), self.conf_int(alpha, simultaneous=True)
        labels = [label for label, _ in self._details.keys]
        pairs = zip(labels, map(str, rows.index), strict=True)
        rows.index = [group_text(by, k) + name.removeprefix(str(k)) for k, name in pairs]
        outcome = "" if self._core.outcome == "several" else self._core.outcome
        each = [self._details.fits[label]._core.outcome for label in labels]
        return interval_plot(ax, rows, outcome, alpha, bool(np.all(inference.logged)), wider, each)

    @property
    def _side_by_side(self) -> str | None:
        """What all fits' estimates run along, if they are few enough to share one plot."""
        fits = self._details.fits.values()
        kinds = {(fit._along, fit._core.outcome) for fit in fits}
        return kinds.pop()[0] if len(kinds) == 1 and len(fits) <= len(PALETTE) else None

    def _event_studies(self, ax: Axes | None, across: str, alpha: float) -> Axes:
        series = {name: fit._inference.frame(alpha) for name, fit in self._groups().items()}
        upright = f"Effect on {self._core.outcome}, with {format_level(alpha)} interval"
        return series_plot(ax, series, across, upright)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"forest": _forest}

    def __repr__(self) -> str:
        return f"<JointResult: {listing(map(str, self._inference.names or self._details.fits))}>"


def equality_text(fit: Any) -> str | None:
    """A summary's line on `equality`; None if the effects are not of one kind."""
    try:
        return str(fit.equality)
    except EstimationError:
        return "too few clusters to test"
    except (DataError, AttributeError):
        return None


def design_tables(fit: Any) -> list[Table]:
    """What a summary shows of fits without an outcome."""
    balance = fit.balance()[["smd_before", "smd_after"]].abs().set_axis(["before", "after"], axis=1)
    outer = list(range(balance.index.nlevels - 1))
    worst = balance.groupby(level=outer, sort=False).max() if outer else balance
    title = ("Largest standardised" if outer else "Standardised") + " difference in size"
    tables = [Table(pd.DataFrame(fit.ess), title="Effective rows", digits=1)]
    return tables + [Table(worst, title=title, digits=3)] * bool(len(worst))
