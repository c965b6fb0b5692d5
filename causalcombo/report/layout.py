"""One table, laid out as text, HTML, Markdown or booktabs LaTeX."""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from itertools import groupby
from typing import Any

import pandas as pd

from causalcombo.errors import DataError
from causalcombo.report.escaping import (
    escape_latex,
    escape_markdown,
    latex_cell,
    markdown_paragraph,
)
from causalcombo.report.formats import decimals_for, format_number
from causalcombo.report.labels import relabel

_GAP = 2
_RULE = "border-top:1px solid"
# The characters that fit across a page of the article class, at each size and spacing.
_SIZES = {
    62: "",
    80: r"\small\setlength{\tabcolsep}{4pt}",
    100: r"\footnotesize\setlength{\tabcolsep}{3pt}",
}
_SMALLEST = r"\scriptsize\setlength{\tabcolsep}{2.5pt}"


@dataclass(frozen=True)
class Caption:
    """The `text` above a table and the `notes` below. With `floats` it is a LaTeX float."""

    text: str = ""
    notes: tuple[str, ...] = ()
    floats: bool = False
    label: str = ""

    @classmethod
    def of(cls, title: Any, caption: Any, label: Any, notes: Any) -> Caption:
        """Check the user's arguments."""
        if title and caption:
            raise DataError("Give a table a title or a caption, not both.")
        if label and not caption and not title:
            raise DataError("label= refers to a table by the number of its caption. Add caption=.")
        if not re.fullmatch(r"[A-Za-z0-9:._/+-]*", label := str(label or "")):
            raise DataError(f"label={label!r} is a LaTeX key, so write it like 'tab:effects'.")
        lines = [notes] if isinstance(notes, str) else notes or ()
        return cls(
            str(title or caption or ""), tuple(map(str, lines)), bool(caption or label), label
        )

    def after(self, *notes: str) -> Caption:
        """The same with these notes first."""
        return replace(self, notes=(*notes, *self.notes))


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


class Tabled(Displayed):
    """Shows and exports itself as one table."""

    def _table(self) -> Table:
        raise NotImplementedError

    def as_text(self) -> str:
        """Plain text with aligned columns."""
        return self._table().as_text()

    def as_html(self) -> str:
        """HTML that needs no style sheet."""
        return self._table().as_html()

    def as_latex(self) -> str:
        """LaTeX for a document that loads the booktabs package."""
        return self._table().as_latex()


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
    if text.isascii():
        return len(text)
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
        caption: Caption | None = None,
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
        self._caption, self._rules = caption or Caption(title, tuple(notes)), tuple(rules)
        self._digits, self._same_scale = digits, same_scale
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
        # The headings again, with each outer one repeated over its columns.
        self._spanned = [
            [
                *[""] * self._stubs,
                *map(format_number, map(str, frame.columns.get_level_values(level))),
            ]
            for level in range(len(self._head) - 1)
        ] + self._head[-1:]

    def _dressed(self, caption: Caption, labels: Mapping[str, str], digits: int | None) -> Table:
        """The same with the user's caption, labels and digits. Its own notes stay."""
        own = self._caption
        caption = replace(caption, text=caption.text or relabel(own.text, labels)).after(*own.notes)
        frame = self._frame.rename(index=lambda name: relabel(str(name), labels), columns=labels)
        if digits is None and isinstance(self._digits, Mapping):
            renamed = {labels.get(name, name): places for name, places in self._digits.items()}
            return Table(frame, caption, digits=renamed)
        given = self._digits if digits is None else digits
        return Table(frame, caption, digits=given, same_scale=self._same_scale)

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
        title = [self._caption.text] if self._caption.text else []
        lines = [*title, "=" * width, *self._grid(width), "=" * width]
        return "\n".join(lines + wrap_notes(self._caption.notes, max(width, 78)))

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
        if self._caption.text:
            style = "caption-side:top;text-align:left;font-weight:bold"
            lines.append(f'<caption style="{style}">{escape(self._caption.text)}</caption>')
        head = [line(row, "th", j == 0) for j, row in enumerate(self._head)]
        body = [line(row, "td", j == 0 or j in self._rules) for j, row in enumerate(self._body)]
        return "\n".join([*lines, "<thead>", *head, "</thead><tbody>", *body, "</tbody></table>"])

    def as_html(self) -> str:
        """An HTML table that needs no style sheet."""
        return html_block([self._html_table()], self._caption.notes)

    def as_markdown(self) -> str:
        """A pipe table, as GitHub and Quarto read it."""
        head = [" ".join(filter(None, parts)) for parts in zip(*self._spanned, strict=True)]
        rows = [[escape_markdown(cell) for cell in row] for row in (head, *self._body)]
        rows.insert(1, [":--"] * self._stubs + ["--:"] * (len(head) - self._stubs))
        title = [f"**{escape_markdown(self._caption.text).strip()}**"] if self._caption.text else []
        grid = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return "\n\n".join([*title, grid, *map(markdown_paragraph, self._caption.notes)])

    def as_latex(self) -> str:
        """LaTeX for a document that loads the booktabs package, and no other.

        With a caption it is a whole ``table``, in type small enough for the page. Otherwise it is
        to go in a ``table`` of your own.
        """
        caption = self._caption
        if not caption.text:
            # LaTeX does not wrap a spanning cell, and a long one would stretch the last column.
            notes = wrap_notes(caption.notes, round(1.2 * max(self._natural_width(), 30)))
            across = rf"\multicolumn{{{len(self._head[0])}}}{{l}}{{\footnotesize"
            return self._tabular([rf"{across} {escape_latex(text.strip())}}} \\" for text in notes])
        title = escape_latex(caption.text)
        width = self._natural_width() - _GAP * (len(self._head[0]) - 1) // 2
        size = next((size for most, size in _SIZES.items() if width <= most), _SMALLEST)
        # The table is set in a box first, so that the text around it can take its width.
        lines = [
            rf"\sbox0{{{size}%",
            self._tabular([]) + "}%",
            r"\edef\tablewidth{\ifdim\wd0<0.6\linewidth 0.6\noexpand\linewidth\else\the\wd0\fi}%",
            r"\makebox[\linewidth]{\usebox0}\par",
        ]
        text = r"\noindent\makebox[\linewidth]{{\parbox{{\tablewidth}}{{{}}}}}\par".format
        if caption.notes:
            notes_text = " ".join(map(escape_latex, caption.notes))
            lines.append(r"\smallskip" + text(rf"\footnotesize {notes_text}"))
        if not caption.floats:
            lines[3] = r"\noindent" + lines[3]
            heading = text(rf"\centering {title}") + r"\nopagebreak\smallskip"
            return "\n".join([r"\par\begingroup", *lines[:3], heading, *lines[3:], r"\endgroup"])
        key = [rf"\label{{{caption.label}}}"] * bool(caption.label)
        top = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{title}}}", *key, r"\smallskip"]
        return "\n".join([*top, *lines, r"\end{table}"])

    def _latex_block(self) -> str:
        """The table as part of a summary: as wide as the text, below its title."""
        title = rf"\makebox[\linewidth][l]{{{escape_latex(self._caption.text)}}}\par\nopagebreak"
        return "\n".join([title] * bool(self._caption.text) + [self._tabular([], wide=True)])

    def _tabular(self, below: Sequence[str], *, wide: bool = False) -> str:
        def line(cells: Iterable[str]) -> str:
            return " & ".join(cells) + r" \\"

        lines = [r"\toprule"]
        for row in self._spanned[:-1]:
            cells, rules, start = [], "", 1
            for text, same in groupby(row):
                count = len(list(same))
                cells.append(rf"\multicolumn{{{count}}}{{c}}{{{escape_latex(text)}}}")
                rules += rf"\cmidrule(lr){{{start}-{start + count - 1}}}" * bool(text)
                start += count
            lines += [line(cells), rules]
        lines.append(line(map(latex_cell, self._head[-1])))
        for j, row in enumerate(self._body):
            lines += [r"\midrule"] * (j == 0 or j in self._rules) + [line(map(latex_cell, row))]
        columns = "l" * self._stubs + "rc"[self._centred] * (len(self._head[0]) - self._stubs)
        return tabular(columns, [*lines, r"\bottomrule", *below], wide=wide)
