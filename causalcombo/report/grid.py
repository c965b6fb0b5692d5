"""Lines of cells, some of which span columns, set as text, HTML or LaTeX."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from html import escape
from itertools import groupby
from typing import Any, NamedTuple

from causalcombo.report.escaping import latex_cell

GAP = 2
# In a grid that has to be narrowed, the most characters of one cell, and of all stubs together.
_CELL, _STUBS = 36, 60
# The lengths at which text is folded to fit a page, of which the first that does so is taken.
_FOLDS = (56, 48, 42, 36, 30, 25, 20)
_INDENT = "\N{EM SPACE}"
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
        return _stacked(self, pieces, max([1, *map(len, pieces)]))


def _pieces(text: str, most: int) -> list[str]:
    """Words in lines of at most so many characters. Figures stay whole."""
    if not re.search(r"[^\W\d]{3}", text):
        return [text]
    return textwrap.wrap(text, most, break_long_words=False, break_on_hyphens=False)


def _stacked(line: Line, pieces: Sequence[Sequence[str]], height: int) -> Iterator[Line]:
    """So many lines, down which each cell's `pieces` run."""
    for j in range(height):
        cells = [
            cell._replace(
                text="".join(own[j : j + 1]), underlined=cell.underlined and j == height - 1
            )
            for cell, own in zip(line.cells, pieces, strict=True)
        ]
        yield Line(cells, line.ruled and not j, line.title)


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

    @property
    def set_width(self) -> int:
        """The width in characters once typeset, where columns stand closer."""
        return self.width - GAP * (self.size - 1) // 2

    def folded(self, width: int) -> Grid:
        """The grid with its words wrapped as little as brings it within `width`, or nearest to."""
        if self.set_width <= width:
            return self
        grids = [self, *(self._folded(most, width) for most in _FOLDS)]
        return min(grids, key=lambda grid: max(grid.set_width, width))

    def _folded(self, most: int, width: int) -> Grid:
        head, body, carried = list[Line](), list[Line](), dict[int, list[str]]()
        for line in self.head:
            # Headings stand over short figures, so they fold sooner, and rest on the rule.
            pieces = [_pieces(cell.text, cell.span * most // 2) for cell in line.cells]
            height = max(map(len, pieces))
            head += _stacked(line, [[""] * (height - len(own)) + own for own in pieces], height)
        for line, below in zip(self.body, [*self.body[1:], None], strict=True):
            pieces = [_pieces(cell.text, min(cell.span * most, width)) for cell in line.cells]
            stubs = range(1 if line.title else self.stubs)
            for j in stubs:
                first, *rest = pieces[j]
                pieces[j] = carried.get(j) or [first, *(_INDENT + piece for piece in rest)]
            # A label runs on beside the error below it, which so stays next to its estimate.
            free = [j for j in stubs if below and not (below.ruled or below.cells[j].text)]
            height = max([1, *(len(own) for j, own in enumerate(pieces) if j not in free)])
            carried = {j: pieces[j][height:] for j in free}
            body += _stacked(line, pieces, height)
        return replace(self, head=head, body=body)

    def paged(self, height: int) -> list[Grid]:
        """The grid over pages of so many lines, each with the head. Rows stay whole."""
        body, room, pages = list(self.body), max(height - len(self.head), 1), []
        while len(body) > room:
            labels = {
                j: "".join(c.text for c in body[j].cells[: self.stubs]) for j in range(1, room + 1)
            }
            rows = [j for j, text in labels.items() if text[:1].strip() and not body[j - 1].title]
            panels = [j for j in rows if body[j].title and j > room // 2]
            # The facts below the estimates, or a short last panel, do not go over alone.
            early = [j for j in rows if len(body) - j >= room // 4]
            cut = max(panels or early or rows or [room])
            pages.append(body[:cut])
            body = [replace(body[cut], ruled=True), *body[cut + 1 :]]
        return [replace(self, body=page) for page in (*pages, body)]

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
                text = r"\quad" * text.startswith(_INDENT) + latex_cell(text)
                text = rf"\textit{{{text}}}" if line.title else text
                if count > 1 or underlined:
                    text = rf"\multicolumn{{{count}}}{{{'l' if line.title else 'c'}}}{{{text}}}"
                cells.append(text)
                rules += rf"\cmidrule(lr){{{first + 1}-{first + count}}}" * underlined
            yield from [r"\midrule"] * line.ruled
            yield " & ".join(cells) + r" \\"
            yield from [rules] * bool(rules)
