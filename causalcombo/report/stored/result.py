"""The result that `load` gives back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import Unanswered
from causalcombo.inputs.arguments import listing
from causalcombo.report.plots import interval_plot
from causalcombo.report.result import Core, Result, Term
from causalcombo.report.stored.estimates import read_estimates
from causalcombo.report.stored.levels import Kept
from causalcombo.report.stored.pages import Page
from causalcombo.report.stored.values import read_note, read_value
from causalcombo.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Stored:
    """A file's `record`, and what was read from it. Each member says whether it is a method."""

    record: Mapping[str, Any]
    description: str
    headline: bool
    index_name: Any
    treatment: tuple[str, Any, Any] | None
    terms: Sequence[Term]
    remarks: Kept
    page: Page
    rows: Mapping[str, Any]
    members: Mapping[str, tuple[bool, Kept]]
    not_kept: frozenset[str]
    groups: Mapping[str, StoredResult]
    keys: Sequence[Any]


def _needs_rows(name: str) -> Unanswered:
    return Unanswered(
        f"This result was loaded from a file, which holds no rows of the data. For {name}, fit "
        "again."
    )


class StoredResult(Result[Stored]):
    """A result from `causalcombo.load`.

    Its estimates, intervals, tests, summary and place in a table are those of the result that was
    saved. It keeps the small members too, such as ``means``, ``ess``, ``first_stage``,
    ``textbook``, ``equality`` and a joint result's ``fits``; ``dir()`` lists them. Whatever needs
    the rows raises `DataError`. ``plot()`` draws a forest plot, with the option ``alpha``.

    Examples
    --------
    >>> import tempfile
    >>> import causalcombo as cc
    >>> fit = cc.nawt("t ~ x1 + x2", cc.datasets.simulate_kang_schafer(), outcome="y")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     again = cc.load(fit.save(f"{folder}/fit.json"))
    >>> again.means.equals(fit.means), hasattr(again, "weights")
    (True, False)
    """

    _has_rows: ClassVar[bool] = False

    @classmethod
    def _read(cls, record: Mapping[str, Any]) -> StoredResult:
        inference, treatment = read_estimates(record["estimates"]), record["treatment"]
        remarks = Kept.read("its notes", record["remarks"], lambda own: list(map(read_note, own)))
        rows = {}
        for key, row in record["rows"].items():
            kept = Kept.read(f"the row {key!r}", row["answers"], read_value)
            rows[key] = kept if row["on_request"] else kept()
        details = Stored(
            record,
            str(record["description"]),
            bool(record["headline"]),
            read_value(record["index_name"]),
            treatment and tuple(read_value(treatment)),
            [
                Term(own["name"], dict(own["meaning"]), own["by"], own["group"], own["kind"])
                for own, _ in zip(record["terms"], inference.names, strict=True)
            ],
            remarks,
            Page.read(record["summary"], inference),
            rows,
            {
                name: (bool(own["method"]), Kept.read(name, own["answers"], read_value))
                for name, own in record["members"].items()
            },
            frozenset(record["not_kept"]),
            {own["heading"]: cls._read(own["result"]) for own in record["groups"]},
            [read_value(own["key"]) for own in record["groups"]],
        )
        facts = {key: record[key] for key in ("nobs", "cov_type", "outcome", "method")}
        return cls(Core(inference, **facts), details)

    def __dir__(self) -> list[str]:
        fits = ["fits"] * bool(self._details.groups)
        return sorted({*super().__dir__(), *self._details.members, *fits} - {"influence"})

    def __getattr__(self, name: str) -> Any:
        if name[:1] == "_":
            return object.__getattribute__(self, name)
        details = self._details
        if name == "fits" and details.groups:
            return dict(zip(details.keys, details.groups.values(), strict=True))
        if name not in details.members:
            if name in details.not_kept:
                raise _needs_rows(name)
            return object.__getattribute__(self, name)
        method, kept = details.members[name]

        def ask(alpha: float = 0.05, *others: Any, **options: Any) -> Any:
            if others or options:
                raise _needs_rows(f"{name} with any argument but alpha")
            found = deepcopy(kept(alpha))
            return self._cautioned(found) if isinstance(found, pd.DataFrame) else found

        return ask if method else ask()

    @property
    def influence(self) -> pd.DataFrame | None:
        """Raises `DataError`, as a file holds no rows."""
        raise _needs_rows("influence")

    @property
    def _headlined(self) -> bool:
        return self._details.headline

    def _series(self, values: Array) -> pd.Series:
        return super()._series(values).rename_axis(self._details.index_name)

    def _remarks(self, alpha: float | None) -> list[str]:
        return self._details.remarks.in_common(alpha or 0.05)

    def _groups(self) -> Mapping[str, Result[Any]] | None:
        return self._details.groups or None

    def _terms(self) -> list[Term]:
        return list(self._details.terms)

    def _treatment(self) -> tuple[str, Any, Any] | None:
        return self._details.treatment

    def _table_rows(self) -> dict[str, Any]:
        return dict(self._details.rows)

    def _summary(self, alpha: float) -> Summary:
        return self._details.page.at(alpha)

    def _forest(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        self._require_outcome()
        inference, outcome = self._inference, self._core.outcome
        rows = inference.frame(alpha).set_axis(list(map(str, inference.names)))
        # With groups too, a fit is called "men: pay".
        each = [term.group.rpartition(": ")[2] for term in self._terms()] * (outcome == "several")
        outcome *= outcome != "several"
        return interval_plot(ax, rows, outcome, alpha, bool(np.all(inference.logged)), None, each)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"forest": _forest}

    def _plot_kind(self, kind: Any) -> str:
        if kind is not None and kind not in list(self._plots):
            raise _needs_rows(f"any plot but {listing(map(repr, self._plots))}")
        return super()._plot_kind(kind)

    def __repr__(self) -> str:
        return f"<Stored {self._details.description}>"
