"""A result's page: a title, facts in two columns, tables and notes, as statsmodels lays it out."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from itertools import zip_longest
from typing import Any

import numpy as np

from causalcombo.errors import Caution
from causalcombo.inference import Inference
from causalcombo.report.escaping import escape_latex, latex_cell
from causalcombo.report.formats import format_number
from causalcombo.report.layout import Displayed, Table, html_block, tabular, wrap_notes

_WIDTH, _WIDEST = 78, 100
_INVERTED = "Where a test is inverted, its statistic and interval do not follow from the std err."


class Summary(Displayed):
    """What ``summary()`` returns. It prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> import causalcombo as cc
    >>> fit = cc.nawt("t ~ x1 + x2", cc.datasets.simulate_kang_schafer(), outcome="y")
    >>> fit.summary().as_latex().splitlines()[0]
    '\\\\begin{center}'
    """

    def __init__(
        self,
        title: str,
        facts: Mapping[str, Any],
        tables: Sequence[Table],
        notes: Sequence[str] = (),
    ) -> None:
        self._title, self._tables = title, tuple(tables)
        once = dict.fromkeys([*notes, *(note for table in tables for note in table._caption.notes)])
        self._notes = tuple(sorted(once, key=lambda note: not isinstance(note, Caution)))
        self._pairs = [(k, format_number(v)) for k, v in facts.items() if v is not None]
        pairs = [(f"{name}:", text) for name, text in self._pairs]
        half = -(-len(pairs) // 2)
        self._facts = [
            [*left, *right]
            for left, right in zip_longest(pairs[:half], pairs[half:], fillvalue=("", ""))
        ]

    def as_text(self) -> str:
        """Plain text with aligned columns, at most 100 wide."""
        halves = [
            max((len(row[j]) + len(row[j + 1]) + 2 for row in self._facts), default=0)
            for j in (0, 2)
        ]
        paired = sum(halves) + 3 <= _WIDEST
        grids = [table._grid.narrowed(_WIDEST) for table in self._tables]
        width = max(_WIDTH, (sum(halves) + 3) * paired, *(g.width for own in grids for g in own))
        left = halves[0] + (width - 3 - sum(halves)) // 2
        lines = [line.center(width).rstrip() for line in textwrap.wrap(self._title, width)]
        lines.append("=" * width)
        for a, b, c, d in self._facts if paired else ():
            row = f"{a}{b:>{left - len(a)}}   {c}{d:>{width - 3 - left - len(c)}}"
            lines.append(row.rstrip())
        if not paired:
            lines += wrap_notes(
                (" ".join(r[j : j + 2]) for j in (0, 2) for r in self._facts), width
            )
        lines += ["=" * width] * bool(self._facts)
        for table, own in zip(self._tables, grids, strict=True):
            lines += textwrap.wrap(table._caption.text, width)
            lines += [line for grid in own for line in (*grid.text(width), "=" * width)]
        if self._notes:
            numbered = (f"[{j}] {note}" for j, note in enumerate(self._notes, start=1))
            lines += ["Notes:", *wrap_notes(numbered, width)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """HTML that needs no style sheet."""
        cell = '<{0} style="text-align:{1};padding:0.2em 0.7em">{2}</{0}>'
        kinds = [("th", "left"), ("td", "right")] * 2
        rows = [
            "".join(cell.format(*kind, escape(text)) for kind, text in zip(kinds, row, strict=True))
            for row in self._facts
        ]
        facts = [
            '<table style="border-collapse:collapse;margin:0.6em 0">',
            f'<caption style="caption-side:top;font-weight:bold">{escape(self._title)}</caption>',
            *(f"<tr>{row}</tr>" for row in rows),
            "</table>",
        ]
        return html_block([*facts, *(table._html_table() for table in self._tables)], self._notes)

    def as_latex(self) -> str:
        """LaTeX for the body of a document that loads the booktabs package."""
        rows = [" & ".join(map(latex_cell, row)) + r" \\" for row in self._facts]
        facts = tabular("lrlr", [r"\toprule", *rows, r"\bottomrule"], wide=True)
        blocks = [rf"\textbf{{{escape_latex(self._title)}}}", *[facts] * bool(rows)]
        blocks += [table._latex_block() for table in self._tables]
        lines = [r"\begin{center}", r"\small", "\n\\par\\medskip\n".join(blocks), r"\end{center}"]
        lines += [rf"{{\footnotesize\noindent {escape_latex(note)}\par}}" for note in self._notes]
        return "\n".join(lines)


class EstimatesTable(Table):
    """A table that can be made again at another level, from its `inference`."""

    inference: Inference


def inference_table(inference: Inference, alpha: float = 0.05, title: str = "") -> Table:
    """Estimates with their errors, tests and intervals, under the headings of statsmodels."""
    frame = inference.frame(alpha)
    letter = "z" if np.all(np.isinf(inference.df)) else "t"
    tests = [letter, f"P>|{letter}|"]
    frame.columns = ["coef", "std err", *tests, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    notes = [_INVERTED] * bool(inference.inverted.any())
    digits = dict.fromkeys(tests, 3)
    table = EstimatesTable(
        frame, title=title, notes=notes, digits=digits, same_scale=True, errors=inference.se
    )
    table.inference = inference
    return table
