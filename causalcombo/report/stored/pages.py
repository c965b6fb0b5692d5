"""A summary as JSON, and back. Tables of estimates are kept so as to serve any level."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from causalcombo.inference import Inference
from causalcombo.report.layout import Table
from causalcombo.report.stored.estimates import one_by_one, read_one_by_one
from causalcombo.report.stored.levels import Kept, by_level
from causalcombo.report.stored.values import note, read_note
from causalcombo.report.summary import EstimatesTable, Summary, inference_table


def page(summaries: Sequence[Summary], own: Inference) -> dict[str, Any]:
    """A result's summaries at each of `ALPHAS`. Its `own` estimates are not written twice."""

    def levels(values: Any) -> list[dict[str, Any]]:
        return by_level([{"value": each} for each in values])

    tables = [[_table(table, own) for table in summary._tables] for summary in summaries]
    most = max(map(len, tables))
    return {
        "title": summaries[0]._title,
        "facts": levels([list(pair) for pair in each._pairs] for each in summaries),
        "tables": [levels(each[j] if each[j:] else None for each in tables) for j in range(most)],
        "notes": levels(list(map(note, each._notes)) for each in summaries),
    }


def _in_words(inference: Inference, names: Any) -> Inference:
    return replace(inference, names=list(map(str, names)))


def _table(table: Table, own: Inference) -> dict[str, Any]:
    title = table._caption.text
    if isinstance(table, EstimatesTable):
        shown = one_by_one(_in_words(table.inference, table._frame.index))
        same = shown == one_by_one(_in_words(own, own.names))
        return {"type": "estimates", "title": title, "estimates": None if same else shown}
    grid = {"stubs": table._frame.index.nlevels, "head": table._headings(), "body": table._rows()}
    return {"type": "text", "title": title, **grid, "rules": list(table._rules)}


def _read_table(own: Inference, record: Mapping[str, Any] | None) -> Any:
    if record is None:
        return None
    if record["type"] == "estimates":
        kept = record["estimates"]
        shown = _in_words(own, own.names) if kept is None else read_one_by_one(kept)
        return inference_table(shown, title=record["title"])
    stubs, head, body = record["stubs"], record["head"], record["body"]
    index = pd.MultiIndex.from_tuples([tuple(row[:stubs]) for row in body], names=head[-1][:stubs])
    columns = pd.MultiIndex.from_arrays([row[stubs:] for row in head])
    frame = pd.DataFrame([row[stubs:] for row in body], index, columns)
    return Table(frame, title=record["title"], rules=record["rules"])


@dataclass(frozen=True)
class Page:
    """A stored summary."""

    title: str
    facts: Kept
    tables: Sequence[Kept]
    notes: Kept

    @classmethod
    def read(cls, record: Mapping[str, Any], own: Inference) -> Page:
        read = partial(Kept.read, "its summary")
        return cls(
            str(record["title"]),
            read(record["facts"], lambda pairs: list(dict(pairs).items())),
            [read(table, partial(_read_table, own)) for table in record["tables"]],
            read(record["notes"], lambda notes: list(map(read_note, notes))),
        )

    def at(self, alpha: float) -> Summary:
        """The summary. At a level that was not kept, it lacks what only the rows could give."""
        tables = [
            inference_table(table.inference, alpha, table._caption.text)
            if isinstance(table, EstimatesTable)
            else table
            for table in (kept(alpha) for kept in self.tables if kept.has(alpha))
            if table is not None
        ]
        notes = self.notes.in_common(alpha)
        for kept in (self.facts, *self.tables, self.notes):
            if not kept.has(alpha):
                notes.append(f"The saved summary has more at the levels {kept.levels}.")
        return Summary(self.title, dict(self.facts.in_common(alpha)), tables, notes)
