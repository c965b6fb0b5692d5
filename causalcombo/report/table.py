"""Fits side by side, for a paper."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from numbers import Real
from typing import Any

import pandas as pd

from causalcombo.errors import Caution, DataError
from causalcombo.inputs import check_flag, check_integer, check_number, choose
from causalcombo.inputs.arguments import MOST_DIGITS, listing
from causalcombo.report.columns import Column, Heading, by_name, read_panels
from causalcombo.report.facts import SHOWN_AS, Row, fact_keys, fact_rows, range_text
from causalcombo.report.foreign import MARGINS
from causalcombo.report.formats import decimals_from_errors, format_level, format_number
from causalcombo.report.labels import label_texts, relabel
from causalcombo.report.layout import Caption, Look, Table, Tabled
from causalcombo.report.remarks import CAUTIONS, attributed, for_paper
from causalcombo.report.result import Result
from causalcombo.report.terms import Key, chosen_rows, meanings_of, reference_notes, row_keys

#: The key in a frame's ``attrs`` of its headings, if each column has one of errors.
WITH_ERRORS = "causalcombo.headings"
#: The same for the text to show in place of some of its labels.
READABLE = "causalcombo.readable"
_WORDS = {
    "se": "std. error",
    "smd": "SMD",
    "var": "variance",
    "pvalue": "p-value",
    "holm": "Holm p",
    "romano_wolf": "Romano-Wolf p",
    "regime1": "regime 1",
    "regime0": "regime 0",
}
# The columns of our frames that are in the units of the one called "se".
_IN_UNITS = ("estimate", "effect", "se", "bias", "lower", "upper")
_STARS = (0.1, 0.05, 0.01)
_LEGEND = "Standard errors in brackets."
_Tidy = dict[Key, Any]


def table(
    fits: Any,
    *,
    labels: Mapping[Any, str] | None = None,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    intervals: bool | float = False,
    terms: Sequence[str] | None = None,
    rows: Sequence[str] | None = None,
    extra: Mapping[str, Sequence[Any]] | None = None,
    title: str = "",
    caption: str = "",
    label: str = "",
    notes: str | Sequence[str] = (),
    latex_notes: bool = False,
    groups: str = "rows",
    cautions: bool = True,
) -> Table:
    """Set fits side by side, or lay out a frame such as the candidates of `sce`, for a paper.

    Parameters
    ----------
    fits : list or dict of results, DataFrame, or what ``sensitivity()`` returns
        Results of causalcombo, statsmodels, linearmodels, pyfixest or DoubleML, or what ``t_test``
        returns, whose contrasts are shown less their null values. Another library's estimate stands
        in the row of the effect if it is the same difference in the outcome's own units, and else
        in a row that says what it is. `terms` shows its other coefficients.
        A dict's keys head the columns, and a key such as ``("Men", "TSLS")`` has a spanner. A dict
        of dicts has a panel for each. A DataFrame is laid out as it is, and takes no option about
        estimates or rows.
    labels : dict, optional
        Text to show in place of the name of a term, an outcome, a row or a column.
    digits : int, optional
        Decimal places. By default the columns of one outcome get enough for three digits of their
        headline errors and two of any other, and a DataFrame gets three.
    stars : bool or sequence of float, default False
        Mark p-values below 0.1, 0.05 and 0.01, or below the levels given.
    intervals : bool or float, default False
        Add 95% intervals below the errors, or those of a level such as 0.9.
    terms : list of str, optional
        The parameters to show, in order. By default, all.
    rows : list of str, optional
        The rows below the estimates. By default, each of ``"outcome"``, ``"method"``, ``"nobs"``,
        ``"ess"``, ``"clusters"`` and ``"cov_type"`` that some fit has, and ``"df"`` if some
        has under 30 degrees of freedom. There are also
        ``"control_mean"``, ``"observed"`` if outcomes are lost,
        ``"equality"`` for a joint result, ``"bounds"``, ``"pre_trends"`` for `did`, and for `sce`
        ``"first_stage"``, ``"compliers"``, ``"intention_to_treat"``, ``"tsls"`` and
        ``"anderson_rubin"``, all given the covariates. A joint result has those of its fits.
        ``"estimand"``, ``"treatment"`` and ``"instrument"`` are added where they differ in a row.
    extra : dict, optional
        Further rows, as a label and one value for each fit.
    title : str, optional
        A line above the table.
    caption, label : str, optional
        With either, ``as_latex()`` gives a whole ``table`` float, which ``\\\\ref{label}`` finds.
    notes : str or list of str, optional
        Text below the table.
    latex_notes : bool, default False
        Pass those notes to LaTeX as they are typed, as for ``"$p$ from \\cite{x}"``.
    groups : {"rows", "columns"}
        Give each group of a ``by=`` result a row, or a column with its own N.
    cautions : bool, default True
        Say below the table what the fits warned of, without the advice to the analyst.

    Returns
    -------
    Table
        It has ``save(path)``, ``as_text()``, ``as_html()``, ``as_markdown()``, ``as_latex()`` and
        ``as_frame()``.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.load_pension()
    >>> fits = {
    ...     name: cc.nawt("e401k ~ bs(inc, df=5) + age + marr", data, outcome="nettfa", **options)
    ...     for name, options in [("IPW", {"alpha": 0}), ("CBPS", {"method": "cb"})]
    ... }
    >>> cc.table(fits, digits=1, rows=["nobs"])
    =================
           IPW   CBPS
    -----------------
    ATT    9.3    9.7
         (2.0)  (1.8)
    -----------------
    N    9,275  9,275
    =================
    Standard errors in brackets.
    """
    digits = None if digits is None else check_integer("digits", digits, 0, MOST_DIGITS)
    latex, names = check_flag("latex_notes", latex_notes), label_texts(labels)
    heading = Caption.of(title, caption, label, notes, latex)
    if isinstance(fits, pd.DataFrame | Tabled):
        if stars or intervals or terms is not None or rows is not None or extra is not None:
            raise DataError(
                "stars, intervals, terms, rows and extra apply to fits, not to a DataFrame."
            )
        if isinstance(fits, Tabled):
            return fits._table()._dressed(heading, names, digits)
        carried = fits.attrs.get(CAUTIONS, ()) if check_flag("cautions", cautions) else ()
        return _of_frame(
            fits, heading.after(*for_paper(map(Caution, carried), names)), labels or {}, digits
        )
    style = Style.of(stars, intervals)
    by_group = choose("groups", groups, ("rows", "columns")) == "columns"
    panels = read_panels(fits, style.alpha, by_group)
    said = {
        _called(names, panel, *key): for_paper(column.remarks, names)
        for panel, own in (panels if check_flag("cautions", cautions) else {}).items()
        for key, column in own.items()
    }
    heading = heading.after(*attributed(said))
    return _side_by_side(panels, names, style, heading, digits, terms, rows, extra or {})


def _called(names: Mapping[str, str], *parts: str) -> str:
    return ", ".join(names.get(part, part) for part in parts if part)


def _of_frame(frame: pd.DataFrame, heading: Caption, labels: Any, digits: int | None) -> Table:
    if headings := frame.attrs.get(WITH_ERRORS):
        shown = _errors_below(frame, headings, label_texts(labels), digits)
        look = Look(centred=True, separators=True, figures=range(len(shown)))
        return Table(shown, heading.after(_LEGEND), look=look)
    places: Any = 3 if digits is None else digits
    texts = frame.attrs.get(READABLE, {})
    # Only our own frames carry cautions, if only none. A user's is shown as it is.
    if CAUTIONS in frame.attrs:
        texts = _in_words(frame, label_texts(labels)) | texts
        if digits is None and "se" in frame:
            own = dict.fromkeys(_IN_UNITS, decimals_from_errors(frame["se"])) | {"F": 1}
            places = {labels.get(name, name): own.get(name, 3) for name in frame}
    frame = frame.rename(index=labels, columns=labels)
    return Table(frame, heading, digits=places, look=Look(separators=True, texts=texts))


def _in_words(frame: pd.DataFrame, names: Mapping[str, str]) -> dict[str, str]:
    """Headings and rows for a reader, in place of the names by which a program asks for them."""
    texts = {}
    for name in (name for name in frame if isinstance(name, str) and name not in names):
        words = _WORDS.get(name) or " ".join(_WORDS.get(part, part) for part in name.split("_"))
        texts[name] = words[:1].upper() + words[1:]
    rows = (str(row) for j in range(frame.index.nlevels) for row in frame.index.unique(j))
    return texts | {row: relabel(row, names) for row in rows if row not in names}


def _side_by_side(
    panels: Mapping[str, Mapping[Heading, Column]],
    names: Mapping[str, str],
    style: Style,
    heading: Caption,
    digits: int | None,
    terms: Any,
    rows: Any,
    extra: Mapping[str, Sequence[Any]],
) -> Table:
    headings = list(dict.fromkeys(key for own in panels.values() for key in own))
    # Every panel has a column under every heading, if only an empty one.
    columns = [own.get(key, Column([], [], {})) for own in panels.values() for key in headings]
    own, texts = row_keys([column.terms for column in columns], names)
    tidy = [dict(zip(k, c.estimates, strict=True)) for k, c in zip(own, columns, strict=True)]
    pairs = list(zip(own, columns, strict=True))
    shown = chosen_rows(own, texts, terms)
    if terms is None:
        shown = [key for key in shown if any(key in k and key[1] not in c.hidden for k, c in pairs)]
    places = _places(columns, tidy, shown) if digits is None else [digits] * len(columns)
    meanings, mixed = meanings_of(own, shown)
    facts = [{**column.facts, **each} for column, each in zip(columns, meanings, strict=True)]
    keys, lines, rules = fact_keys(facts, rows, mixed), list[tuple[str, Row]](), []
    for j, panel in enumerate(panels):
        part = slice(j * len(headings), (j + 1) * len(headings))
        for key in (key for key in shown if any(key in each for each in tidy[part])):
            lines += [
                (panel, r) for r in _estimate_rows(key, texts[key], tidy[part], places[part], style)
            ]
        rules += [len(lines)] * (not panel)
        given = extra if j == len(panels) - 1 else {}
        for row in fact_rows(facts[part], keys, given, places[part], style.alpha, names):
            cells = [names.get(cell, cell) for cell in row.cells]
            lines.append((panel, Row(names.get(row.label, row.label), cells, row.kind)))
    called = [_called(names, panel, *key) for panel in panels for key in headings]
    remarks = _remarks(called, columns, facts, [key for key in mixed if key not in keys], names)
    legend = style.legend(any(column.ratios for column in columns)) * bool(shown)
    inverted = [
        name
        for name, keys, column in zip(called, own, columns, strict=True)
        if set(compress(keys, column.inverted)).intersection(shown)
    ]
    legend += style.inversion(inverted, sum(bool(column.terms) for column in columns))
    return _laid_out(lines, headings, rules, heading.after(*legend, *remarks), names)


def _laid_out(
    lines: Sequence[tuple[str, Row]],
    headings: Sequence[Heading],
    rules: Sequence[int],
    caption: Caption,
    names: Mapping[str, str],
) -> Table:
    def index(keys: list[tuple[str, ...]]) -> Any:
        return pd.MultiIndex.from_tuples(keys) if keys and keys[0][1:] else [k[0] for k in keys]

    def shown(text: str) -> str:
        return relabel(text, names) if " = " in text else names.get(text, text)

    panels = any(panel for panel, _ in lines)
    stubs = [(names.get(panel, panel), row.label)[not panels :] for panel, row in lines]
    columns = index([tuple(map(shown, key)) for key in headings])
    frame = pd.DataFrame([row.cells for _, row in lines], index(stubs), columns)
    figures, spans = (
        {j for j, (_, row) in enumerate(lines) if row.kind == kind} for kind in ("figures", "spans")
    )
    return Table(
        frame, caption, rules=rules, look=Look(True, True, figures, spans, panels, SHOWN_AS)
    )


def _remarks(
    called: Sequence[str],
    columns: Sequence[Column],
    facts: Sequence[Mapping[str, Any]],
    mixed: Sequence[str],
    names: Mapping[str, str],
) -> list[str]:
    """Notes on estimates that share a row and mean different things."""
    remarks = reference_notes((term for column in columns for term in column.terms), names)
    for key in mixed:
        own = ((c, f[key]) for c, f in zip(called, facts, strict=True) if key in f)
        each = "; ".join(f"{column}, {names.get(value, value)}" for column, value in own)
        remarks.append(f"The {key} differs between columns: {each}.")
    for term in dict.fromkeys(column.coefficient for column in columns if column.coefficient):
        methods = dict.fromkeys(c.facts["method"] for c in columns if c.coefficient == term)
        for what, margins in (("coefficient on", False), ("average marginal effect of", True)):
            if alike := [method for method in methods if method.endswith(MARGINS) == margins]:
                remarks.append(
                    f"For {listing(alike)} the estimate is the {what} {relabel(term, names)}."
                )
    return remarks


def _errors_below(
    frame: pd.DataFrame, headings: Mapping[str, str], names: Mapping[str, str], digits: int | None
) -> pd.DataFrame:
    """Set each column's errors, from the one that ends in ``_se``, below its values."""
    frame, lines, index = frame.dropna(axis=1, how="all"), [], []
    columns = [name for name in frame if not str(name).endswith("_se")]
    for term, row in frame.iterrows():
        errors = row.reindex([f"{name}_se" for name in columns])
        places = decimals_from_errors(errors.dropna(), row[columns]) if digits is None else digits
        lines.append([format_number(value, places) for value in row[columns]])
        lines.append(["" if pd.isna(se) else f"({format_number(se, places)})" for se in errors])
        parts = zip(frame.index.names, term if frame.index.nlevels > 1 else [term], strict=True)
        text = ": ".join(f"{by} = {part}" if by else str(part) for by, part in parts)
        index += [relabel(text, names), ""]
    return pd.DataFrame(lines, index, [names.get(c, headings.get(c, c)) for c in columns])


def named_fits(
    fits: Any, caller: str, pattern: str, *, effects: bool = True
) -> dict[Hashable, Any]:
    """Check a dict or a list of results, and name those of a list by their number in `pattern`.

    With `effects`, each must have one.
    """
    fits = by_name(fits, caller, pattern)
    for name, fit in fits.items():
        if not isinstance(fit, Result):
            raise DataError(f"Fit {name} is a {type(fit).__name__}, not a causalcombo result.")
        if not fit._has_rows:
            raise DataError(
                f"Fit {name} was loaded from a file, which holds no rows, and {caller} needs them. "
                f"Fit again, and save what {caller} returns."
            )
        if effects and fit.params.empty:
            raise DataError(f"Fit {name} has no outcome, so it has no estimate.")
    return dict(fits)


@dataclass(frozen=True)
class Style:
    """The levels that earn stars, and the `alpha` of any intervals."""

    stars: Sequence[float]
    intervals: bool
    alpha: float

    @classmethod
    def of(cls, stars: Any, intervals: Any) -> Style:
        inside = {"open_low": True, "open_high": True}
        if isinstance(stars, list | tuple):
            levels = sorted({check_number("Each of stars", p, 0, 1, **inside) for p in stars})[::-1]
        else:
            levels = list(_STARS) * check_flag("stars", stars)
        if isinstance(intervals, Real) and not isinstance(intervals, bool):
            return cls(levels, True, 1 - check_number("intervals", intervals, 0.5, 1, **inside))
        return cls(levels, check_flag("intervals", intervals), 0.05)

    def cells(self, row: Mapping[str, float], digits: int) -> list[str]:
        """A tidy row's estimate with its stars, its error, and any interval."""
        marks = "*" * sum(row["pvalue"] < level for level in self.stars)
        estimate, se = (format_number(row[name], digits) for name in ("estimate", "se"))
        below = [f"({se})", range_text(row["lower"], row["upper"], digits)] if se else ["", ""]
        return [estimate + marks, *below[: 1 + self.intervals]]

    def legend(self, ratios: bool) -> list[str]:
        level = format_level(self.alpha)
        both = f"Standard errors in parentheses, {level} intervals in square brackets."
        lines = [both if self.intervals else _LEGEND]
        if self.stars:
            marks = ", ".join(f"{'*' * j} p < {p:g}" for j, p in enumerate(self.stars, start=1))
            lines.append(marks + "." + " Ratios are tested against 1." * ratios)
        return lines

    def inversion(self, columns: Sequence[str], count: int) -> list[str]:
        """Say that in some of `count` columns the stars and intervals do not follow the errors."""
        shown = " and ".join(["stars"] * bool(self.stars) + ["intervals"] * self.intervals)
        where = f"For {listing(columns)}, the" if len(columns) < count else "The"
        note = f"{where} {shown} come from an inverted test, not from the standard error."
        return [note] if shown and columns else []


def _places(columns: list[Column], tidy: list[_Tidy], shown: list[Key]) -> list[int]:
    """Each column's decimals, which those of one outcome on one scale share."""
    kinds = [(column.facts.get("outcome"), column.ratios) for column in columns]
    wanted, places = set(shown), dict.fromkeys(kinds, 0)
    for kind, own in zip(kinds, tidy, strict=True):
        errors, values = ([own[key][n] for key in own if key in wanted] for n in ("se", "estimate"))
        places[kind] = max(places[kind], decimals_from_errors(errors, values) if values else 0)
    return [places[kind] for kind in kinds]


def _estimate_rows(
    key: Key, text: str, tidy: list[_Tidy], places: list[int], style: Style
) -> list[Row]:
    blank = [""] * (2 + style.intervals)
    pairs = zip(tidy, places, strict=True)
    columns = [style.cells(own[key], digits) if key in own else blank for own, digits in pairs]
    lines = zip([text, *blank[1:]], zip(*columns, strict=True), strict=True)
    return [Row(stub, list(cells), "figures") for stub, cells in lines]
