"""One table, laid out as text, HTML, Markdown or booktabs LaTeX."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from causalcombo.errors import Caution, DataError
from causalcombo.report.escaping import (
    escape_latex,
    escape_markdown,
    markdown_paragraph,
)
from causalcombo.report.files import csv_text, html_page, save
from causalcombo.report.formats import decimals_by_row, decimals_for, format_number, with_separators
from causalcombo.report.grid import Cell, Grid, Line
from causalcombo.report.labels import relabel
from causalcombo.report.remarks import for_reader

# The characters that fit across a page of the article class, at each size and spacing.
_SIZES = {
    62: "",
    80: r"\small\setlength{\tabcolsep}{4pt}",
    100: r"\footnotesize\setlength{\tabcolsep}{3pt}",
}
# Longer labels are wrapped until a table has this width, which that page holds in small type.
_FOLDED = 76
# The lines that such a page holds beside a caption and notes: in full type, and in the type of a
# table of the given width.
_TALL, _PAGE, _TALL_AS_WIDE = 34, 42, 100
_SMALLEST = r"\scriptsize\setlength{\tabcolsep}{2.5pt}"


class Latex(str):
    """A note that goes into LaTeX as it was typed."""


@dataclass(frozen=True)
class Look:
    """How a table's frame is shown.

    Attributes
    ----------
    centred
        Whether LaTeX centres the columns, as journals set a table of estimates.
    separators
        Whether all numbers have thousands separators, as counts always do.
    figures, spans
        The rows whose text is numbers; and those that show a value once, if all columns have it.
    panels
        Whether the index's outer level heads panels.
    texts
        What to show in place of some labels.
    """

    centred: bool = False
    separators: bool = False
    figures: Collection[int] = ()
    spans: Collection[int] = ()
    panels: bool = False
    texts: Mapping[str, str] = field(default_factory=dict)


PAPER = Look(separators=True)


@dataclass(frozen=True)
class Caption:
    """The `text` above a table and the `notes` below. With `floats` it is a LaTeX float."""

    text: str = ""
    notes: tuple[str, ...] = ()
    floats: bool = False
    label: str = ""

    @classmethod
    def of(cls, title: Any, caption: Any, label: Any, notes: Any, latex: bool = False) -> Caption:
        """Check the user's arguments."""
        if title and caption:
            raise DataError("Give a table a title or a caption, not both.")
        if label and not caption and not title:
            raise DataError("label= refers to a table by the number of its caption. Add caption=.")
        if not re.fullmatch(r"[A-Za-z0-9:._/+-]*", label := str(label or "")):
            raise DataError(f"label={label!r} is a LaTeX key, so write it like 'tab:effects'.")
        lines = [notes] if isinstance(notes, str) else notes or ()
        return cls(
            str(title or caption or ""),
            tuple(map(Latex if latex else str, lines)),
            bool(caption or label),
            label,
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

    def save(self, path: str | PathLike[str]) -> Path:
        """Write it to a file, as `Table.save` does."""
        return self._table().save(path)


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

    It prints as text, shows as HTML in a notebook, and exports through `save` and its ``as_``
    methods.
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
        errors: Iterable[float] = (),
        look: Look | None = None,
    ) -> None:
        # `digits` fixes the decimals of all or some columns. The others get theirs from their own
        # values or, with `same_scale`, from all of them; but from each row's error if those
        # `errors` show that the rows have different units. `rules` are rows with a line above.
        self._frame, self._look = frame.copy(), look or Look()
        caption = caption or Caption(title, tuple(notes))
        said = (for_reader(note) if isinstance(note, Caution) else note for note in caption.notes)
        self._caption, self._rules = replace(caption, notes=tuple(said)), tuple(rules)
        self._digits, self._same_scale = digits, same_scale
        self._by_row = decimals_by_row(errors)

    def _rows(self) -> list[list[str]]:
        """Each row's labels and cells."""
        frame, digits, look = self._frame, self._digits, self._look
        fixed = digits if isinstance(digits, Mapping) else dict.fromkeys(frame.columns, digits)
        columns = [(fixed.get(name), column.tolist()) for name, column in frame.items()]
        free = [value for given, values in columns if given is None for value in values]
        cells = []
        for given, values in columns:
            values = _without_rounding_noise(values)
            places = decimals_for(free if self._same_scale else values) if given is None else given
            texts = [format_number(v, places, fixed=given is not None) for v in values]
            if given is None and self._by_row:
                texts = list(map(format_number, values, self._by_row))
            numbers = (j in look.figures or isinstance(v, float) for j, v in enumerate(values))
            pairs = zip(texts, numbers, strict=True)
            cells.append(
                [with_separators(t) if number and look.separators else t for t, number in pairs]
            )
        return [
            [*(look.texts.get(part, part) for part in stub), *(column[j] for column in cells)]
            for j, stub in enumerate(_labels(frame.index))
        ]

    def _headings(self) -> list[list[str]]:
        """Each level of the headings, with each outer one repeated over its columns."""
        frame, texts = self._frame, self._look.texts
        levels = [frame.columns.get_level_values(j) for j in range(frame.columns.nlevels)]
        own = [[format_number(str(v)) if pd.notna(v) else "" for v in level] for level in levels]
        stubs = [[""] * frame.index.nlevels for _ in levels[1:]]
        stubs.append(["" if name is None else str(name) for name in frame.index.names])
        return [[*a, *(texts.get(t, t) for t in b)] for a, b in zip(stubs, own, strict=True)]

    @property
    def _grid(self) -> Grid:
        skip, rows = int(self._look.panels), self._rows()
        *outer, last = headings = [row[skip:] for row in self._headings()]
        stubs, head, body = self._frame.index.nlevels - skip, [], []
        for level, row in enumerate(outer, start=1):
            keys = [
                key if key[-1] else j for j, key in enumerate(zip(*headings[:level], strict=True))
            ]
            head.append(Line.of(row, keys, spanners=True))
        for j, row in enumerate(rows):
            ruled, texts = j == 0 or j in self._rules, row[skip:]
            if skip and row[0]:
                body.append(Line([Cell(row[0], 0, len(texts))], ruled=True, title=True))
                ruled = False
            once = j in self._look.spans and len(set(texts[stubs:])) == 1
            keys = [min(k, stubs) for k in range(len(texts))] * once
            body.append(Line.of(texts, keys, ruled))
        return Grid([*head, Line.of(last)], body, len(last), stubs)

    def _dressed(self, caption: Caption, labels: Mapping[str, str], digits: int | None) -> Table:
        """The same with the user's caption, labels and digits. Its own notes stay."""
        own = self._caption
        caption = replace(caption, text=caption.text or relabel(own.text, labels)).after(*own.notes)
        frame = self._frame.rename(index=lambda name: relabel(str(name), labels), columns=labels)
        if digits is None and isinstance(self._digits, Mapping):
            renamed = {labels.get(name, name): places for name, places in self._digits.items()}
            return Table(frame, caption, digits=renamed, look=PAPER)
        given = self._digits if digits is None else digits
        return Table(frame, caption, digits=given, same_scale=self._same_scale, look=PAPER)

    def as_frame(self) -> pd.DataFrame:
        """The cells as a DataFrame: formatted text for fits, the numbers for a frame."""
        return self._frame.copy()

    def save(self, path: str | PathLike[str]) -> Path:
        """Write the table to a file, in UTF-8.

        Parameters
        ----------
        path : str or path
            Its extension sets the format: ``.tex``, ``.html``, ``.md``, ``.txt`` or ``.csv``. A
            CSV file has `as_frame`, without title or notes. There, text that a spreadsheet would
            run or take for a negative number, such as ``=1+1`` or ``(2.5)``, starts with ``'``.

        Returns
        -------
        pathlib.Path

        Examples
        --------
        >>> import tempfile
        >>> import pandas as pd
        >>> import causalcombo as cc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table = cc.table(pd.DataFrame({"a": [-1.5]}, ["=1+1"]))
        ...     print(table.save(f"{folder}/table.csv").read_text())
        ,a
        '=1+1,-1.5
        """
        formats = {".tex": self.as_latex, ".html": lambda: html_page(self.as_html())}
        formats |= {".md": self.as_markdown, ".txt": self.as_text}
        return save(path, formats | {".csv": lambda: csv_text(self._frame)})

    def as_text(self) -> str:
        """Plain text with aligned columns."""
        width = self._grid.width
        title = [self._caption.text] if self._caption.text else []
        lines = [*title, "=" * width, *self._grid.text(width), "=" * width]
        return "\n".join(lines + wrap_notes(self._caption.notes, max(width, 78)))

    def _html_table(self) -> str:
        lines = ['<table style="border-collapse:collapse;border-bottom:1px solid;margin:0.6em 0">']
        if self._caption.text:
            style = "caption-side:top;text-align:left;font-weight:bold"
            lines.append(f'<caption style="{style}">{escape(self._caption.text)}</caption>')
        return "\n".join([*lines, *self._grid.html(), "</table>"])

    def as_html(self) -> str:
        """An HTML table that needs no style sheet."""
        return html_block([self._html_table()], self._caption.notes)

    def as_markdown(self) -> str:
        """A pipe table, as GitHub and Quarto read it."""
        head = [" ".join(filter(None, parts)) for parts in zip(*self._headings(), strict=True)]
        stubs = self._frame.index.nlevels
        rows = [[escape_markdown(cell) for cell in row] for row in (head, *self._rows())]
        rows.insert(1, [":--"] * stubs + ["--:"] * (len(head) - stubs))
        title = [f"**{escape_markdown(self._caption.text).strip()}**"] if self._caption.text else []
        grid = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return "\n\n".join([*title, grid, *map(markdown_paragraph, self._caption.notes)])

    def as_latex(self) -> str:
        """LaTeX for a document that loads the booktabs package, and no other.

        With a caption it is a whole ``table``, in type small enough for the page, and continued
        on another if it is long. Otherwise it is to go in a ``table`` of your own.
        """
        caption, grid = self._caption, self._grid.folded(_FOLDED)
        if not caption.text:
            # LaTeX does not wrap a spanning cell, and a long one would stretch the last column.
            room, below = round(1.2 * max(grid.width, 30)), []
            across = rf"\multicolumn{{{grid.size}}}{{l}}{{\footnotesize"
            for note in caption.notes:
                texts = [escape_latex(text.strip()) for text in wrap_notes([note], room)]
                if isinstance(note, Latex):
                    texts = [rf"\parbox[t]{{{0.45 * room:.0f}em}}{{{note}}}"]
                below += [rf"{across} {text}}} \\" for text in texts]
            return self._tabular(grid, below)
        width = max(grid.set_width, _TALL_AS_WIDE * (len(grid.head) + len(grid.body) > _TALL))
        size = next((size for most, size in _SIZES.items() if width <= most), _SMALLEST)
        notes = " ".join(n if isinstance(n, Latex) else escape_latex(n) for n in caption.notes)
        pages = grid.paged(_PAGE)
        return "\n".join(
            self._latex_page(page, size, notes * (page is pages[-1]), continued=bool(j))
            for j, page in enumerate(pages)
        )

    def _latex_page(self, grid: Grid, size: str, notes: str, *, continued: bool) -> str:
        caption, title = self._caption, escape_latex(self._caption.text)
        # The table is set in a box first, so that the text around it can take its width.
        lines = [
            rf"\sbox0{{{size}%",
            self._tabular(grid) + "}%",
            r"\edef\tablewidth{\ifdim\wd0<0.6\linewidth 0.6\noexpand\linewidth\else\the\wd0\fi}%",
            r"\makebox[\linewidth]{\usebox0}\par",
        ]
        text = r"\noindent\makebox[\linewidth]{{\parbox{{\tablewidth}}{{{}}}}}\par".format
        if notes:
            lines.append(r"\smallskip" + text(rf"\footnotesize {notes}"))
        if not caption.floats:
            lines[3] = r"\noindent" + lines[3]
            title += " (continued)" * continued
            heading = text(rf"\centering {title}") + r"\nopagebreak\smallskip"
            return "\n".join([r"\par\begingroup", *lines[:3], heading, *lines[3:], r"\endgroup"])
        top = [rf"\caption{{{title}}}", *[rf"\label{{{caption.label}}}"] * bool(caption.label)]
        top = [r"\tablename~\thetable{} (continued)\par"] if continued else top
        start = [r"\begin{table}[htbp]", r"\centering", *top, r"\smallskip"]
        return "\n".join([*start, *lines, r"\end{table}"])

    def _latex_block(self) -> str:
        """The table as part of a summary: as wide as the text, below its title."""
        title = rf"\makebox[\linewidth][l]{{{escape_latex(self._caption.text)}}}\par\nopagebreak"
        block = self._tabular(self._grid.folded(_FOLDED), wide=True)
        return "\n".join([title] * bool(self._caption.text) + [block])

    def _tabular(self, grid: Grid, below: Sequence[str] = (), *, wide: bool = False) -> str:
        columns = "l" * grid.stubs + "rc"[self._look.centred] * (grid.size - grid.stubs)
        return tabular(columns, [r"\toprule", *grid.latex(), r"\bottomrule", *below], wide=wide)
