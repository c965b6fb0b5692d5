"""Fits side by side, for a paper."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.errors import DataError
from causalcombo.inputs import check_flag, check_integer, check_number, choose
from causalcombo.inputs.arguments import MOST_DIGITS
from causalcombo.report.formats import Measured, decimals_from_errors, format_number
from causalcombo.report.labels import label_texts, relabel
from causalcombo.report.layout import Caption, Table, Tabled
from causalcombo.report.remarks import attributed, cautions_among
from causalcombo.report.result import Result
from causalcombo.report.terms import Key, chosen_rows, meanings_of, row_keys

ROWS = {
    "outcome": "Outcome",
    "method": "Method",
    "nobs": "N",
    "ess": "Effective N",
    "clusters": "Clusters",
    "cov_type": "Standard error",
    "df": "Degrees of freedom",
}
#: Shown only when they are asked for.
MORE_ROWS = {
    "first_stage": "First-stage F",
    "compliers": "Complier share",
    "intention_to_treat": "Intention to treat",
    "control_mean": "Control mean",
    "tsls": "TSLS",
    "anderson_rubin": "Anderson-Rubin set",
    "equality": "Equal effects, p",
}
#: Shown when they differ between fits that share a row, or are asked for.
MEANINGS = {"estimand": "Estimand", "treatment": "Treatment", "instrument": "Instrument"}
#: The key in a frame's ``attrs`` of its headings, if each column has one of errors.
WITH_ERRORS = "causalcombo.headings"
_FEW_DF = 30
_STARS = (0.1, 0.05, 0.01)
_LEGEND = "Standard errors in brackets."
_Line = tuple[str, list[str]]
_Tidy = dict[Key, Any]


def table(
    fits: Sequence[Result[Any]] | Mapping[Any, Result[Any]] | Result[Any] | Tabled | pd.DataFrame,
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
    cautions: bool = True,
) -> Table:
    """Set fits side by side, or lay out a frame such as the candidates of `sce`, for a paper.

    Parameters
    ----------
    fits : list or dict of results, DataFrame, or what ``sensitivity()`` returns
        Any mix of causalcombo results. A dict's keys head the columns; a list's columns are
        numbered. A DataFrame is laid out as it is, and takes no option about estimates or rows.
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
        ``"control_mean"``, ``"equality"`` for a joint result, and for `sce` ``"first_stage"``,
        ``"compliers"``, ``"intention_to_treat"``, ``"tsls"`` and ``"anderson_rubin"``,
        all given the covariates. A joint result has those of its fits, each on a line.
        ``"estimand"``, ``"treatment"`` and ``"instrument"`` are added where they differ in a row.
    extra : dict, optional
        Further rows, as a label and one value for each fit.
    title : str, optional
        A line above the table.
    caption, label : str, optional
        With either, ``as_latex()`` gives a whole ``table`` float, which ``\\\\ref{label}`` finds.
    notes : str or list of str, optional
        Text below the table.
    cautions : bool, default True
        Repeat below the table what the fits warned of.

    Returns
    -------
    Table
        It has ``as_text()``, ``as_html()``, ``as_markdown()``, ``as_latex()`` and ``as_frame()``.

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
    names, heading = label_texts(labels), Caption.of(title, caption, label, notes)
    if isinstance(fits, pd.DataFrame | Tabled):
        if stars or intervals or terms is not None or rows is not None or extra is not None:
            raise DataError(
                "stars, intervals, terms, rows and extra apply to fits, not to a DataFrame."
            )
        if isinstance(fits, Tabled):
            return fits._table()._dressed(heading, names, digits)
        if headings := fits.attrs.get(WITH_ERRORS):
            frame = _errors_below(fits, headings, names, digits)
            return Table(frame, heading.after(_LEGEND), centred=True)
        frame = fits.rename(index=labels or {}, columns=labels or {})
        return Table(frame, heading, digits=3 if digits is None else digits)
    named = {
        str(name): fit for name, fit in named_fits(fits, "table", "({})", effects=False).items()
    }
    style = _Style.of(stars, intervals)
    said = {
        names.get(name, name): cautions_among(fit._remarks(style.alpha))
        for name, fit in (named if check_flag("cautions", cautions) else {}).items()
    }
    heading = heading.after(*attributed(said))
    return _side_by_side(named, names, style, heading, digits, terms, rows, extra or {})


def _side_by_side(
    named: Mapping[str, Result[Any]],
    names: Mapping[str, str],
    style: _Style,
    heading: Caption,
    digits: int | None,
    terms: Any,
    rows: Any,
    extra: Mapping[str, Sequence[Any]],
) -> Table:
    results = list(named.values())
    own, texts = row_keys(results, names)
    tidy = [
        dict(zip(keys, fit._inference.frame(style.alpha).to_dict("records"), strict=True))
        for fit, keys in zip(results, own, strict=True)
    ]
    shown = chosen_rows(own, texts, terms)
    places = _places(results, tidy, shown) if digits is None else [digits] * len(results)
    body = [line for key in shown for line in _estimate_rows(key, texts[key], tidy, places, style)]
    meanings, mixed = meanings_of(own, shown)
    facts = [fit._table_rows() | each for fit, each in zip(results, meanings, strict=True)]
    keys = _fact_keys(facts, rows, mixed)
    foot = _fact_rows(facts, keys, extra, places, style, names)
    columns = [names.get(name, name) for name in named]
    remarks = [
        f"The {key} differs between columns: "
        + "; ".join(
            f"{c}, {names.get(f[key], f[key])}"
            for c, f in zip(columns, facts, strict=True)
            if key in f
        )
        + "."
        for key in mixed
        if key not in keys
    ]
    frame = pd.DataFrame(
        [cells for _, cells in body] + [[names.get(c, c) for c in cells] for _, cells in foot],
        index=[name for name, _ in body] + [names.get(name, name) for name, _ in foot],
        columns=columns,
    )
    ratios = any(map(_has_ratios, results))
    heading = heading.after(*style.legend(ratios) * bool(body), *remarks)
    return Table(frame, heading, rules=[len(body)], centred=True)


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
    if not isinstance(fits, Mapping):
        fits = fits if isinstance(fits, list | tuple | Iterator | ValuesView) else [fits]
        fits = {pattern.format(j): fit for j, fit in enumerate(fits, start=1)}
    if not fits:
        raise DataError(f"{caller} needs at least one fit.")
    for name, fit in fits.items():
        if not isinstance(fit, Result):
            others = " To mix in other models, use statsmodels' summary_col or maketables' ETable."
            raise DataError(
                f"Fit {name} is a {type(fit).__name__}, not a causalcombo result."
                + others * (caller == "table")
            )
        if effects and fit.params.empty:
            raise DataError(f"Fit {name} has no outcome, so it has no estimate.")
    return dict(fits)


@dataclass(frozen=True)
class _Style:
    """The levels that earn stars, and the `alpha` of any intervals."""

    stars: Sequence[float]
    intervals: bool
    alpha: float

    @classmethod
    def of(cls, stars: Any, intervals: Any) -> _Style:
        inside = {"open_low": True, "open_high": True}
        if isinstance(stars, list | tuple):
            levels = sorted({check_number("Each of stars", p, 0, 1, **inside) for p in stars})[::-1]
        else:
            levels = list(_STARS) * check_flag("stars", stars)
        if isinstance(intervals, Real) and not isinstance(intervals, bool):
            return cls(levels, True, 1 - check_number("intervals", intervals, 0.5, 1, **inside))
        return cls(levels, check_flag("intervals", intervals), 0.05)

    def legend(self, ratios: bool) -> list[str]:
        level = f"{100 * (1 - self.alpha):g}%"
        both = f"Standard errors in parentheses, {level} intervals in square brackets."
        lines = [both if self.intervals else _LEGEND]
        if self.stars:
            marks = ", ".join(f"{'*' * j} p < {p:g}" for j, p in enumerate(self.stars, start=1))
            lines.append(marks + "." + " Ratios are tested against 1." * ratios)
        return lines


def _has_ratios(fit: Result[Any]) -> bool:
    return bool(np.any(fit._inference.logged))


def _places(fits: list[Result[Any]], tidy: list[_Tidy], shown: list[Key]) -> list[int]:
    """Each column's decimals, which those of one outcome on one scale share."""
    kinds = [(fit.model.endog_names, _has_ratios(fit)) for fit in fits]
    wanted, places = set(shown), dict.fromkeys(kinds, 0)
    for kind, own in zip(kinds, tidy, strict=True):
        errors, values = ([own[key][n] for key in own if key in wanted] for n in ("se", "estimate"))
        places[kind] = max(places[kind], decimals_from_errors(errors, values))
    return [places[kind] for kind in kinds]


def _range(lower: float, upper: float, places: int) -> str:
    """An interval, open at an infinite end."""
    left, right = (format_number(end, places).replace("inf", "\u221e") for end in (lower, upper))
    return f"{'(' if math.isinf(lower) else '['}{left}, {right}{')' if math.isinf(upper) else ']'}"


def _estimate_rows(
    key: Key, text: str, tidy: list[_Tidy], places: list[int], style: _Style
) -> list[_Line]:
    columns = []
    for own, digits in zip(tidy, places, strict=True):
        if key not in own:
            columns.append([""] * 3)
            continue
        row = own[key]
        marks = "*" * sum(row["pvalue"] < level for level in style.stars)
        estimate, se = (format_number(row[name], digits) for name in ("estimate", "se"))
        columns.append([estimate + marks, f"({se})", _range(row["lower"], row["upper"], digits)])
    lines = zip((text, "", ""), map(list, zip(*columns, strict=True)), strict=True)
    return list(lines)[: 2 + style.intervals]


def _fact_keys(facts: list[dict[str, Any]], rows: Any, mixed: list[str]) -> list[str]:
    if rows is None:
        # What has to be worked out from a composite's fits comes as a function, and on request.
        given = (key for key in ROWS if any(f.get(key) and not callable(f[key]) for f in facts))
        few = any(fact.get("least_df", math.inf) < _FEW_DF for fact in facts)
        return [*mixed, *(key for key in given if few or key != "df")]
    known = ROWS | MORE_ROWS | MEANINGS
    keys = [choose("rows", key, known) for key in ([rows] if isinstance(rows, str) else rows)]
    for key in keys:
        if key not in ROWS and not any(key in fact for fact in facts):
            raise DataError(f"No fit has the row {key!r}. Leave it out of rows=.")
    return keys


def _fact_rows(
    facts: list[dict[str, Any]],
    keys: list[str],
    extra: Mapping[str, Sequence[Any]],
    places: list[int],
    style: _Style,
    names: Mapping[str, str],
) -> list[_Line]:
    headings, lines = ROWS | MORE_ROWS | MEANINGS, []
    for key in keys:
        # A joint result has a dict, with a value for each of its fits.
        values = [fact_at(fact.get(key), style.alpha) for fact in facts]
        parts = [value if isinstance(value, dict) else {"": value} for value in values]
        filled = (part for own in parts for part, value in own.items() if value is not None)
        for part in dict.fromkeys(filled) or [""]:
            cells = (_fact_cells(own.get(part), n) for own, n in zip(parts, places, strict=True))
            top, bottom = zip(*cells, strict=True)
            text = f"{names.get(headings[key], headings[key])}, {relabel(part, names)}"
            lines.append((text if part else headings[key], list(top)))
            lines += [("", list(bottom))] * any(bottom)
    for label, given in extra.items():
        if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != len(facts):
            raise DataError(f"extra[{label!r}] needs one value for each of the {len(facts)} fits.")
        lines.append((label, list(map(format_number, given))))
    return lines


def fact_at(value: Any, alpha: float) -> Any:
    """A row that takes work, or depends on the level, comes as a function of alpha."""
    return value(alpha) if callable(value) else value


def _fact_cells(value: Any, places: int) -> tuple[str, str]:
    """A fact, and any error to stand below it. What is in the outcome's units has its format."""
    if isinstance(value, Measured):
        places = places if value.places is None else value.places
        below = "" if value.se is None else f"({format_number(value.se, places)})"
        text = (
            format_number(value.value, places)
            if value.places is None
            else f"{value.value:z,.{places}f}"
        )
        return text.replace("inf", "\u221e"), below
    if isinstance(value, list):
        return " + ".join(f"{size:,.0f}" for size in value), ""
    if isinstance(value, pd.DataFrame):
        return " or ".join(_range(low, high, places) for low, high in value.to_numpy()), ""
    return format_number(value), ""
