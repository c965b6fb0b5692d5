"""Lines of cells, some of which span columns, set as text, HTML or LaTeX."""

from __future__ import annotations

import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from html import escape
from itertools import groupby, zip_longest
from typing import Any, NamedTuple

from causalcombo.report.escaping import latex_cell

GAP = 2
# In a grid that has to be narrowed, the most characters of one cell, and of all stubs together.
_CELL, _STUBS = 36, 60
_RULE = "border-top:1px solid"


class Cell(NamedTuple):
    """Some `text` in so many columns from the `first`. A spanner is `underlined`."""

    text: str
    first: int
    span: int = 1
    underlined: bool = False


@dataclass(frozen=True)
class Line:
    """A row, perhaps `ruled` above. A panel's `title` is one cell across the whole table."""

    cells: Sequence[Cell]
    ruled: bool = False
    title: bool = False

    @classmethod
    def of(
        cls,
        texts: Sequence[str],
        keys: Sequence[Any] = (),
        ruled: bool = False,
        spanners: bool = False,
    ) -> Line:
        """Neighbours with equal `keys` become one cell."""
        runs = [
            [j for j, _ in run]
            for _, run in groupby(enumerate(keys or range(len(texts))), lambda p: p[1])
        ]
        cells = [Cell(texts[r[0]], r[0], len(r), spanners and bool(texts[r[0]])) for r in runs]
        return cls(cells, ruled)

    def wrapped(self, most: int) -> Iterator[Line]:
        """As many lines as leave no cell more than so many characters."""
        pieces = [textwrap.wrap(cell.text, most) for cell in self.cells]
        rows = list(zip_longest(*pieces, fillvalue="")) or [("",) * len(pieces)]
        for j, texts in enumerate(rows, start=1):
            cells = [
                cell._replace(text=text, underlined=cell.underlined and j == len(rows))
                for cell, text in zip(self.cells, texts, strict=True)
            ]
            yield Line(cells, self.ruled and j == 1, self.title)


def text_width(text: str) -> int:
    """Columns that text takes in a terminal."""
    if text.isascii():
        return len(text)
    return sum(
        (unicodedata.east_asian_width(char) in "WF") + (not unicodedata.combining(char))
        for char in text
    )


@dataclass(frozen=True)
class Grid:
    """The `head` and `body` of a table of `size` columns, whose first few are `stubs`."""

    head: Sequence[Line]
    body: Sequence[Line]
    size: int
    stubs: int

    def _widths(self) -> list[int]:
        widths = [0] * self.size
        cells = (cell for line in (*self.head, *self.body) for cell in line.cells)
        for text, first, count, _ in sorted(cells, key=lambda cell: cell.span):
            lacking = text_width(text) - sum(widths[first : first + count]) - GAP * (count - 1)
            for j in range(max(lacking, 0)):
                widths[first + j % count] += 1
        return widths

    @property
    def width(self) -> int:
        return sum(self._widths()) + GAP * (self.size - 1)

    def narrowed(self, width: int) -> list[Grid]:
        """The grid within `width`: long text wrapped, and its columns over several if need be."""
        if self.width <= width:
            return [self]
        most = min(_CELL, _STUBS // max(self.stubs, 1))
        parts = (
            [new for line in own for new in line.wrapped(most)] for own in (self.head, self.body)
        )
        whole = Grid(next(parts), next(parts), self.size, self.stubs)
        grids, start = [], self.stubs
        for stop in range(start + 1, self.size + 1):
            if stop == self.size or whole._columns(start, stop + 1).width > width:
                grids.append(whole._columns(start, stop))
                start = stop
        return grids or [whole]

    def _columns(self, start: int, stop: int) -> Grid:
        """The stubs, and the columns from `start` to before `stop`."""
        places = {j: k for k, j in enumerate([*range(self.stubs), *range(start, stop)])}

        def cut(line: Line) -> Line:
            cells = []
            for cell in line.cells:
                if own := [k for j, k in places.items() if 0 <= j - cell.first < cell.span]:
                    cells.append(cell._replace(first=own[0], span=len(own)))
            return replace(line, cells=cells)

        return Grid([*map(cut, self.head)], [*map(cut, self.body)], len(places), self.stubs)

    def text(self, width: int) -> list[str]:
        """Lines of text, spread out to `width`."""
        widths, numeric = self._widths(), range(self.stubs, self.size)
        share, rest = divmod(max(width - self.width, 0), max(len(numeric), 1))
        widths[self.stubs - 1] += rest
        for j in numeric:
            widths[j] += share

        def placed(cell: Cell, text: str | None = None) -> str:
            room = sum(widths[cell.first : cell.first + cell.span]) + GAP * (cell.span - 1)
            if text is not None:
                return text * room
            spare = room - text_width(cell.text)
            left = spare // 2 if cell.span > 1 or cell.underlined else spare
            left *= cell.first >= self.stubs
            return " " * left + cell.text + " " * (spare - left)

        def lines(line: Line) -> Iterator[str]:
            yield from ["-" * width] * line.ruled
            yield (" " * GAP).join(map(placed, line.cells)).rstrip()
            if any(cell.underlined for cell in line.cells):
                yield (" " * GAP).join(placed(c, " -"[c.underlined]) for c in line.cells).rstrip()

        return [text for line in (*self.head, *self.body) for text in lines(line)]

    def html(self) -> list[str]:
        def row(line: Line, tag: str, ruled: bool) -> str:
            cells = []
            for text, first, count, underlined in line.cells:
                side, own = "center" if count > 1 or underlined else "right", tag
                if first < self.stubs:
                    side, own = "left", "th"
                style = f"text-align:{side};padding:0.2em 0.7em;white-space:nowrap"
                style += f";{_RULE}" * ruled + ";font-style:italic" * line.title
                style += ";border-bottom:1px solid" * underlined
                span = f' colspan="{count}"' * (count > 1)
                cells.append(f'<{own}{span} style="{style}">{escape(text)}</{own}>')
            return f"<tr>{''.join(cells)}</tr>"

        head = [row(line, "th", j == 0) for j, line in enumerate(self.head)]
        body = [row(line, "td", line.ruled) for line in self.body]
        return ["<thead>", *head, "</thead><tbody>", *body, "</tbody>"]

    def latex(self) -> Iterator[str]:
        for line in (*self.head, *self.body):
            cells, rules = [], ""
            for text, first, count, underlined in line.cells:
                text = rf"\textit{{{latex_cell(text)}}}" if line.title else latex_cell(text)
                if count > 1 or underlined:
                    text = rf"\multicolumn{{{count}}}{{{'l' if line.title else 'c'}}}{{{text}}}"
                cells.append(text)
                rules += rf"\cmidrule(lr){{{first + 1}-{first + count}}}" * underlined
            yield from [r"\midrule"] * line.ruled
            yield " & ".join(cells) + r" \\"
            yield from [rules] * bool(rules)
