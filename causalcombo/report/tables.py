"""One table, laid out as text, HTML, Markdown or booktabs LaTeX."""

from __future__ import annotations

import math
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd

from causalcombo.report.formats import (
    decimals_for,
    escape_latex,
    escape_markdown,
    format_number,
    latex_cell,
)

_GAP = 2
_RULE = "border-top:1px solid"


class Displayed:
    """Shows itself as text in a terminal and as HTML in a notebook."""

    def as_text(self) -> str:
        raise NotImplementedError

    def as_html(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def html_block(parts: Iterable[str], notes: Iterable[str]) -> str:
    """Wrap HTML in the classes that stop a notebook from reading ``$`` as mathematics."""
    small = (f'<p style="font-size:smaller;margin:0.2em 0">{escape(note)}</p>' for note in notes)
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, *small, "</div>"])


def tabular(columns: str, lines: Iterable[str], *, wide: bool) -> str:
    """A LaTeX table at its natural width, or stretched to the width of the text."""
    name = "tabular*" if wide else "tabular"
    layout = rf"{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}}}" if wide else f"{{{columns}}}"
    return "\n".join([rf"\begin{{{name}}}{layout}", *lines, rf"\end{{{name}}}"])


def wrap_notes(notes: Iterable[str], width: int) -> list[str]:
    """Notes as lines of text, with continuation lines indented."""
    return [
        line
        for note in notes
        for line in textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
    ]


def _width(text: str) -> int:
    """Columns that text takes in a terminal."""
    return sum(
        (unicodedata.east_asian_width(char) in "WF") + (not unicodedata.combining(char))
        for char in text
    )


def _without_rounding_noise(values: list[Any]) -> list[Any]:
    """Show 2e-16 as zero when it stands in a column with ordinary numbers."""
    sizes = [abs(v) for v in values if isinstance(v, float) and math.isfinite(v)]
    floor = 1e-13 * max(sizes, default=0.0)
    return [0.0 if isinstance(v, float) and abs(v) < floor else v for v in values]


def _labels(index: pd.Index) -> list[list[str]]:
    """Each entry's labels by level, blank where an outer label repeats the one before."""
    rows = [label if isinstance(index, pd.MultiIndex) else (label,) for label in index]
    return [
        [
            ""
            if j and level < len(row) - 1 and row[: level + 1] == rows[j - 1][: level + 1]
            else format_number(str(part) if pd.notna(part) else None)
            for level, part in enumerate(row)
        ]
        for j, row in enumerate(rows)
    ]


class Table(Displayed):
    """A finished table, as `causalcombo.table` returns it.

    It prints as text, shows as HTML in a notebook, and exports through its ``as_`` methods.
    Names and labels stay literal text in every format.

    Examples
    --------
    >>> import pandas as pd
    >>> import causalcombo as cc
    >>> print(cc.table(pd.DataFrame({"R&D": [1.5]}, index=["a_b"]), digits=1).as_latex())
    \\begin{tabular}{lr}
    \\toprule
     & R\\&D \\\\
    \\midrule
    a\\_b & 1.5 \\\\
    \\bottomrule
    \\end{tabular}
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        title: str = "",
        digits: int | Mapping[Any, int] | None = None,
        notes: Sequence[str] = (),
        rules: Sequence[int] = (),
        same_scale: bool = False,
        centred: bool = False,
    ) -> None:
        # `digits` fixes the decimals of all or some columns. The others get theirs from their own
        # values or, with `same_scale`, from all of them. `rules` are rows with a line above.
        # `centred` sets the LaTeX columns as journals set a table of estimates.
        self._frame, self._centred = frame.copy(), centred
        self._title, self._notes, self._rules = title, tuple(notes), tuple(rules)
        fixed = digits if isinstance(digits, Mapping) else dict.fromkeys(frame.columns, digits)
        columns = [(fixed.get(name), column.tolist()) for name, column in frame.items()]
        free = [value for given, values in columns if given is None for value in values]
        cells = []
        for given, values in columns:
            values = _without_rounding_noise(values)
            places = decimals_for(free if same_scale else values) if given is None else given
            cells.append([format_number(v, places, fixed=given is not None) for v in values])
        self._stubs = frame.index.nlevels
        self._body = [
            [*stub, *(column[j] for column in cells)] for j, stub in enumerate(_labels(frame.index))
        ]
        headings = _labels(frame.columns)
        self._head = [
            [*[""] * self._stubs, *(heading[level] for heading in headings)]
            for level in range(frame.columns.nlevels)
        ]
        self._head[-1][: self._stubs] = ["" if n is None else str(n) for n in frame.index.names]

    def as_frame(self) -> pd.DataFrame:
        """The cells as a DataFrame: formatted text for fits, the numbers for a frame."""
        return self._frame.copy()

    def _widths(self) -> list[int]:
        return [max(map(_width, column)) for column in zip(*self._head, *self._body, strict=True)]

    def _natural_width(self) -> int:
        widths = self._widths()
        return sum(widths) + _GAP * (len(widths) - 1)

    def _grid(self, width: int) -> list[str]:
        """The headings and rows as lines of text, spread out to `width`."""
        widths = self._widths()
        numeric = range(self._stubs, len(widths))
        share, rest = divmod(max(width - self._natural_width(), 0), max(len(numeric), 1))
        widths[self._stubs - 1] += rest
        for j in numeric:
            widths[j] += share

        def line(row: list[str]) -> str:
            pads = [" " * (size - _width(cell)) for cell, size in zip(row, widths, strict=True)]
            cells = [pads[j] + c if j in numeric else c + pads[j] for j, c in enumerate(row)]
            return (" " * _GAP).join(cells).rstrip()

        lines = [line(row) for row in self._head]
        for j, row in enumerate(self._body):
            lines += ["-" * width] * (j == 0 or j in self._rules) + [line(row)]
        return lines

    def as_text(self) -> str:
        """Plain text with aligned columns."""
        width = self._natural_width()
        title = [self._title] if self._title else []
        lines = [*title, "=" * width, *self._grid(width), "=" * width]
        return "\n".join(lines + wrap_notes(self._notes, max(width, 78)))

    def _html_table(self) -> str:
        def line(row: list[str], tag: str, ruled: bool) -> str:
            cells = []
            for j, cell in enumerate(row):
                side, own = ("left", "th") if j < self._stubs else ("right", tag)
                style = (
                    f"text-align:{side};padding:0.2em 0.7em;white-space:nowrap"
                    + f";{_RULE}" * ruled
                )
                cells.append(f'<{own} style="{style}">{escape(cell)}</{own}>')
            return f"<tr>{''.join(cells)}</tr>"

        lines = ['<table style="border-collapse:collapse;border-bottom:1px solid;margin:0.6em 0">']
        if self._title:
            style = "caption-side:top;text-align:left;font-weight:bold"
            lines.append(f'<caption style="{style}">{escape(self._title)}</caption>')
        head = [line(row, "th", j == 0) for j, row in enumerate(self._head)]
        body = [line(row, "td", j == 0 or j in self._rules) for j, row in enumerate(self._body)]
        return "\n".join([*lines, "<thead>", *head, "</thead><tbody>", *body, "</tbody></table>"])

    def as_html(self) -> str:
        """An HTML table that needs no style sheet."""
        return html_block([self._html_table()], self._notes)

    def as_markdown(self) -> str:
        """A pipe table, as GitHub and Quarto read it."""
        head = [" ".join(filter(None, parts)) for parts in zip(*self._head, strict=True)]
        rows = [[escape_markdown(cell) for cell in row] for row in (head, *self._body)]
        rows.insert(1, [":--"] * self._stubs + ["--:"] * (len(head) - self._stubs))
        title = [f"**{escape_markdown(self._title)}**"] if self._title else []
        grid = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return "\n\n".join([*title, grid, *map(escape_markdown, self._notes)])

    def as_latex(self) -> str:
        """A ``tabular`` for the booktabs package, to put in a ``table`` of your own."""
        return self._latex_table(self._notes)

    def _latex_table(self, notes: Sequence[str], *, wide: bool = False) -> str:
        count = len(self._head[0])

        def across(text: str) -> str:
            return rf"\multicolumn{{{count}}}{{l}}{{{text}}} \\"

        def line(row: list[str]) -> str:
            return " & ".join(map(latex_cell, row)) + r" \\"

        lines = []
        # LaTeX does not wrap a spanning cell, and a long one would stretch the last column.
        width = max(self._natural_width(), 30)
        lines += [across(escape_latex(text)) for text in textwrap.wrap(self._title, width)]
        lines += [r"\toprule", *map(line, self._head)]
        for j, row in enumerate(self._body):
            lines += [r"\midrule"] * (j == 0 or j in self._rules) + [line(row)]
        lines.append(r"\bottomrule")
        for text in wrap_notes(notes, round(1.2 * width)):
            lines.append(across(r"\footnotesize " + escape_latex(text.strip())))
        columns = "l" * self._stubs + "rc"[self._centred] * (count - self._stubs)
        return tabular(columns, lines, wide=wide)
