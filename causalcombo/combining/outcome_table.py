"""The table that trials print, with an outcome in each row."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from causalcombo.combining.composite import adjusted_pvalues
from causalcombo.combining.joint import joint
from causalcombo.errors import CausalComboError, DataError
from causalcombo.inputs import check_flag, check_integer, choose
from causalcombo.inputs.arguments import MOST_DIGITS
from causalcombo.report import Caption, Measured, Result, Table, label_texts
from causalcombo.report.facts import fact_at, fact_cells
from causalcombo.report.formats import decimals_from_errors, format_pvalue
from causalcombo.report.labels import relabel
from causalcombo.report.layout import Look
from causalcombo.report.remarks import attributed, for_paper
from causalcombo.report.table import Style
from causalcombo.report.terms import reference_notes

_ADJUSTMENTS = {"romano_wolf": "Romano and Wolf's method", "holm": "Holm's method"}
_MEANS = ("Control mean", "Compliers' control mean")
_ITT, _P, _N = "Intention to treat", "Adjusted p", "N"
_MEANINGS = {
    False: "A control mean is the estimate for the same people without the treatment.",
    True: "The intention to treat, like any compliers' mean, is adjusted for the covariates.",
}
#: A column's heading, below the name of the effect that it belongs to, if any.
_Cells = dict[tuple[str, str], Sequence[str]]


def outcome_table(
    fits: Any,
    *,
    adjust: Literal["romano_wolf", "holm"] = "romano_wolf",
    labels: Mapping[Any, str] | None = None,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    intervals: bool | float = False,
    title: str = "",
    caption: str = "",
    label: str = "",
    notes: str | Sequence[str] = (),
    latex_notes: bool = False,
    cautions: bool = True,
) -> Table:
    """Set out a study's outcomes, one in each row.

    The columns are the control mean, the effect, its adjusted p-value, and the rows that have the
    outcome. With an instrument there are also the compliers' control mean and the intention to
    treat. A treatment with several levels has an effect and a p-value for each.

    Parameters
    ----------
    fits : result, or list or dict of results
        A fit of several outcomes, or any joint result, live or loaded; or fits for
        `causalcombo.joint`. A dict of such families has a panel for each, and p-values are
        adjusted within it.
    adjust : {"romano_wolf", "holm"}
        As in `JointResult.adjusted_pvalues`.
    labels, digits, stars, intervals, title, caption, label, notes, latex_notes, cautions
        As in `causalcombo.table`. Stars and intervals are of each effect by itself.

    Returns
    -------
    Table

    Examples
    --------
    >>> import causalcombo as cc
    >>> data, formula = cc.datasets.load_pension(), "e401k ~ bs(inc, df=5) + age + marr"
    >>> fit = cc.nawt(formula, data, outcome=["nettfa", "pira"], method="cb")
    >>> cc.outcome_table(fit, labels={"nettfa": "Net assets", "pira": "Has an IRA"})
    =====================================================
                Control mean       ATT  Adjusted p      N
    -----------------------------------------------------
    Net assets         20.88      9.65     < 0.001  9,275
                                (1.84)
    Has an IRA        0.3043    0.0144       0.152  9,275
                              (0.0100)
    =====================================================
    ...
    """
    method, style = choose("adjust", adjust, _ADJUSTMENTS), Style.of(stars, intervals)
    digits = None if digits is None else check_integer("digits", digits, 0, MOST_DIGITS)
    heading = Caption.of(title, caption, label, notes, check_flag("latex_notes", latex_notes))
    names, families = label_texts(labels), _families(fits)
    rows = [
        (", ".join(filter(None, [panel, group])), name, cells)
        for panel, family in families.items()
        for group, name, cells in _rows(family, method, style, digits)
    ]
    said = {
        relabel(panel, names): for_paper(family._remarks(style.alpha), names)
        for panel, family in (families if check_flag("cautions", cautions) else {}).items()
    }
    legend = _legend(list(families.values()), method, style)
    levels = reference_notes((t for own in families.values() for t in own._terms()), names)
    legend += [f"{note} The control mean is everyone's at that level." for note in levels]
    legend += (
        []
        if levels
        else dict.fromkeys(
            _MEANINGS[("", _ITT) in cells] for *_, cells in rows if ("", _MEANS[0]) in cells
        )
    )
    heading = heading.after(*legend, *attributed(said))
    return _laid_out(rows, names, heading)


def _families(fits: Any) -> dict[str, Result[Any]]:
    def several(own: Any) -> bool:
        return isinstance(own, Mapping | list | tuple) or bool(
            isinstance(own, Result) and own._groups()
        )

    def family(own: Any) -> Result[Any]:
        if isinstance(own, list | tuple) and all(isinstance(fit, Result) for fit in own):
            by_outcome = {fit._core.outcome: fit for fit in own}
            own = by_outcome if len(by_outcome) == len(own) else own
        if not isinstance(own, Result | Mapping | list | tuple):
            raise DataError(f"outcome_table takes causalcombo results, not {type(own).__name__}.")
        found = own if isinstance(own, Result) else joint(own)
        found._require_outcome()
        return found

    if isinstance(fits, Mapping) and any(map(several, fits.values())):
        return {str(name): family(own) for name, own in fits.items()}
    return {"": family(fits)}


def _rows(
    family: Result[Any], adjust: str, style: Style, digits: int | None
) -> Iterator[tuple[str, str, _Cells]]:
    """Each fit's group, its name, and its cells."""
    inference, terms = family._joined(), family._terms()
    frame = inference.frame(style.alpha)
    frame["adjusted"] = adjusted_pvalues(inference)[adjust].to_numpy()
    if groups := family._groups():
        labels = pd.factorize(pd.Series([term.group for term in terms]))[0]
        parts = [own for _, own in frame.groupby(labels)]
    else:
        parts = [frame]
    fits = groups or {family._core.outcome: family}
    for (subject, fit), own in zip(fits.items(), parts, strict=True):
        group, _, name = subject.partition(": ") if groups and terms[0].by else ("", "", subject)
        places = decimals_from_errors(own.se, own.estimate) if digits is None else digits
        cells = _facts(fit, style.alpha, places, digits)
        for term, row in zip(fit.params.index, own.to_dict("records"), strict=False):
            cells[str(term), ""] = style.cells(row, places)
            cells[str(term), _P] = [format_pvalue(row["adjusted"])]
        yield (group, name, cells) if name else ("", group, cells)


def _facts(fit: Result[Any], alpha: float, places: int, digits: int | None) -> _Cells:
    rows = fit._table_rows()
    found = {_MEANS[0]: rows.get("control_mean"), _ITT: rows.get("intention_to_treat")}
    found[_N] = fact_at(rows.get("observed"), alpha) or fit.nobs
    if found[_ITT] is not None:
        try:
            found[_MEANS[1]] = Measured(fit.means["control"])  # type: ignore[attr-defined]
        except CausalComboError:
            # Only a 0/1 treatment has untreated compliers.
            found[_MEANS[1]] = None
    values = {name: fact_at(own, alpha) for name, own in found.items()}
    cells: _Cells = {}
    for name, value in values.items():
        if value is not None:
            # The offer's effect is the smaller, and may need a digit more.
            own = decimals_from_errors([value.se]) - 1 if name == _ITT and digits is None else 0
            cells["", name] = list(filter(None, fact_cells(value, max(places, own))))
    return cells


def _legend(families: Sequence[Result[Any]], adjust: str, style: Style) -> list[str]:
    inferences = [family._joined() for family in families]
    lines = style.legend(any(np.any(own.logged) for own in inferences))
    count = f"the {len(inferences[0].names)} effects" if len(families) == 1 else "a panel's effects"
    if max(len(own.names) for own in inferences) > 1:
        stars = ", and stars do not" * bool(style.stars)
        lines.append(
            f"Adjusted p-values allow for testing {count}, by {_ADJUSTMENTS[adjust]}{stars}."
        )
    if any(own.inverted.any() for own in inferences):
        shown = "P-values and intervals" if style.intervals else "P-values"
        lines.append(f"{shown} come from an inverted test, not from the standard error.")
    return lines


def _laid_out(
    rows: Sequence[tuple[str, str, _Cells]], names: Mapping[str, str], caption: Caption
) -> Table:
    found = dict.fromkeys(key for _, _, cells in rows for key in cells)
    terms = list(dict.fromkeys(term for term, _ in found if term))
    keys = [("", name) for name in (*_MEANS, _ITT)] + [(t, n) for t in terms for n in ("", _P)]
    keys = [key for key in [*keys, ("", _N)] if key in found]
    panels, stubs, lines = any(panel for panel, _, _ in rows), [], []
    for panel, name, cells in rows:
        for j in range(max(map(len, cells.values()))):
            stubs.append((relabel(panel, names), "" if j else relabel(name, names)))
            lines.append([[*cells.get(key, ()), "", "", ""][j] for key in keys])
    heads = [(term, name or "Effect") if terms[1:] else ("", name or term) for term, name in keys]
    if ("", _MEANS[1]) in found:
        heads[:2] = [(_MEANS[0], "All"), (_MEANS[0], "Compliers")]
    columns = pd.MultiIndex.from_tuples([[names.get(t, t) for t in own] for own in heads])
    columns = columns if any(top for top, _ in heads) else columns.droplevel()
    index = pd.MultiIndex.from_tuples(stubs) if panels else [name for _, name in stubs]
    look = Look(centred=True, separators=True, figures=range(len(lines)), panels=panels)
    return Table(pd.DataFrame(lines, index, columns), caption, look=look)
