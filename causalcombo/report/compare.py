"""Fits side by side, for a paper."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence, ValuesView
from typing import Any

import pandas as pd

from causalcombo.design import check_flag, check_integer, choose
from causalcombo.design.arguments import suggestion
from causalcombo.design.columns import OBJECT
from causalcombo.errors import DataError
from causalcombo.report.formats import format_number
from causalcombo.report.result import Result
from causalcombo.report.tables import Table

ROWS = {
    "outcome": "Outcome",
    "method": "Method",
    "nobs": "N",
    "ess": "Effective N",
    "clusters": "Clusters",
    "cov_type": "Standard error",
}
_STARS = (0.1, 0.05, 0.01)


def table(
    fits: Sequence[Result] | Mapping[str, Result] | Result | pd.DataFrame,
    *,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool = False,
    terms: Sequence[str] | None = None,
    rows: Sequence[str] | None = None,
    extra: Mapping[str, Sequence[Any]] | None = None,
    title: str = "",
) -> Table:
    """Set fits side by side, or lay out a frame such as a balance table, for a paper.

    Parameters
    ----------
    fits : list or dict of results, or DataFrame
        Any mix of causalcombo results. A dict's keys head the columns; a list's columns are
        numbered. A DataFrame, such as ``fit.balance()`` or ``fit.candidates``, is laid out as it
        is, and takes only `labels`, `digits` and `title`.
    labels : dict, optional
        Text to show in place of the name of a term, an outcome, a row or a column.
    digits : int, optional
        Decimal places. By default a term gets enough for three digits of its smallest standard
        error among fits of the same outcome, and a DataFrame gets three.
    stars : bool, default False
        Mark p-values below 0.1, 0.05 and 0.01.
    terms : list of str, optional
        The parameters to show, in order. By default, all.
    rows : list of str, optional
        The rows below the estimates, from ``"outcome"``, ``"method"``, ``"nobs"``, ``"ess"``,
        ``"clusters"`` and ``"cov_type"``. By default, each that some fit has.
    extra : dict, optional
        Further rows, as a label and one value for each fit.
    title : str, optional
        A line above the table.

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
    digits = None if digits is None else check_integer("digits", digits, 0)
    if not isinstance(labels := {} if labels is None else labels, Mapping):
        raise DataError(
            "labels maps names to the text to show. To head columns, pass a dict of fits."
        )
    if isinstance(fits, pd.DataFrame):
        if stars or terms is not None or rows is not None or extra is not None:
            raise DataError("stars, terms, rows and extra apply to fits, not to a DataFrame.")
        frame = fits.rename(index=labels, columns=labels)
        return Table(frame, title=title, digits=3 if digits is None else digits)
    named = {str(name): fit for name, fit in named_fits(fits, "table", "({})").items()}
    results = list(named.values())
    body = _estimate_rows(results, terms, digits, check_flag("stars", stars))
    foot = _fact_rows(results, rows, extra or {}, labels)
    frame = pd.DataFrame(
        [cells for _, cells in body + foot],
        index=[labels.get(name, name) for name, _ in body + foot],
        columns=[labels.get(heading, heading) for heading in named],
    )
    legend = ", ".join(f"{'*' * j} p < {level}" for j, level in enumerate(_STARS, start=1))
    notes = ["Standard errors in brackets.", *[legend + "."] * stars]
    return Table(frame, title=title, notes=notes, rules=[len(body)], centred=True)


def named_fits(fits: Any, caller: str, pattern: str) -> dict[Hashable, Result[Any]]:
    """Check a dict or a list of results, and name those of a list by their number in `pattern`."""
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
        if fit.params.empty:
            raise DataError(f"Fit {name} has no outcome, so it has no estimate.")
    return dict(fits)


def _estimate_rows(
    fits: list[Result], terms: Sequence[str] | None, digits: int | None, stars: bool
) -> list[tuple[str, list[str]]]:
    tidy = [fit.tidy().astype({"term": OBJECT}).set_index("term") for fit in fits]
    # Headline effects lead, whichever fit they come from.
    known = list(dict.fromkeys([*(t.index[0] for t in tidy), *(n for t in tidy for n in t.index)]))
    lines = []
    for term in map(str, known if terms is None else [terms] if isinstance(terms, str) else terms):
        if term not in known:
            raise DataError(f"No fit has the term {term!r}.{suggestion(str(term), known)}")
        found = [t.loc[term] if term in t.index else None for t in tidy]
        outcomes = [fit.model.endog_names for fit in fits]
        top, bottom = [""] * len(fits), [""] * len(fits)
        for j, row in enumerate(found):
            if row is not None:
                alike = [r for r, name in zip(found, outcomes, strict=True) if name == outcomes[j]]
                smallest = min((r["se"] for r in alike if r is not None and r["se"] > 0), default=1)
                places = max(0, 2 - math.floor(math.log10(smallest))) if digits is None else digits
                marks = "*" * sum(row["pvalue"] < level for level in _STARS) * stars
                top[j] = format_number(row["estimate"], places) + marks
                bottom[j] = f"({format_number(row['se'], places)})"
        lines += [(term, top), ("", bottom)]
    return lines


def _fact_rows(
    fits: list[Result],
    rows: Sequence[str] | None,
    extra: Mapping[str, Sequence[Any]],
    labels: Mapping[str, str],
) -> list[tuple[str, list[str]]]:
    facts = [fit._table_rows() for fit in fits]
    if rows is None:
        rows = [key for key in ROWS if any(fact.get(key) is not None for fact in facts)]
    keys = [choose("rows", key, ROWS) for key in ([rows] if isinstance(rows, str) else rows)]
    lines = [(ROWS[key], [fact.get(key) for fact in facts]) for key in keys]
    for label, values in extra.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != len(fits):
            raise DataError(f"extra[{label!r}] needs one value for each of the {len(fits)} fits.")
        lines.append((label, list(values)))
    return [
        (name, [labels.get(text, text) for text in map(format_number, values)])
        for name, values in lines
    ]
