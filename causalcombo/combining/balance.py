"""A paper's balance table and balance plot, for one or several designs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import pandas as pd

from causalcombo.combining.panels import contrasts_of, designs, panels
from causalcombo.comparison import Comparison
from causalcombo.errors import DataError
from causalcombo.inputs import check_flag, check_integer
from causalcombo.inputs.arguments import MOST_DIGITS
from causalcombo.questions.balance.plots import love
from causalcombo.questions.balance.trial import Baseline, baseline
from causalcombo.questions.balance.weightings import Balanced
from causalcombo.questions.terms import learned_once
from causalcombo.report import Caption, Result, Table, format_number, label_texts
from causalcombo.report.formats import decimals_from_errors, format_pvalue
from causalcombo.report.labels import relabel
from causalcombo.report.layout import Look
from causalcombo.report.plots import relabelled
from causalcombo.report.remarks import attributed, for_paper

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STANDARDISERS = {
    "first": "the {} group's standard deviation",
    "second": "the {} group's standard deviation",
    "mean": "the root of the groups' mean variance",
}


def _learning(
    fits: Mapping[str, Result[Any]], terms: Any, data: Any
) -> AbstractContextManager[None]:
    """Have the terms learn from all panels. The designs have the same rows, so one serves."""
    sets = contrasts_of(*next(iter(fits.items()))).values()
    each = [(comparison.terms.frames, data) for own in sets for comparison in own]
    return learned_once("terms", terms, each)


def _labels(found: Balanced | Baseline, names: Mapping[str, str]) -> list[str]:
    return [
        names.get(name, name)
        if level is None
        else names.get(f"{name}[{level}]", f"{names.get(name, name)}: {names.get(level, level)}")
        for name, level in found.keys
    ]


def _described(row: Mapping[Any, float], group: int) -> str:
    """A group's mean and standard deviation, or its count and percentage."""
    if row["", "dummy"] == 1:
        return f"{row[group, 'n']:,.0f} ({row[group, 'mean']:.1%})"
    places = decimals_from_errors([max(row[0, "sd"], row[1, "sd"])])
    return f"{row[group, 'mean']:z,.{places}f} ({row[group, 'sd']:,.{places}f})"


def _cells(found: Balanced, names: Mapping[str, str], digits: int, ks: bool) -> pd.DataFrame:
    columns: dict[tuple[str, str], list[str]] = {}
    for j, group in enumerate(found.groups):
        described = (_described(row, j) for row in found.figures.to_dict("records"))
        columns["", group] = [*described, f"{found.sizes[''][j]:,.0f}", "", ""]
    for stage in found.sizes.columns[1:]:
        below = {"SMD": [f"{size:,.0f}" for size in found.sizes[stage]], "KS": ["", ""]}
        for figure in list(below)[: 1 + ks]:
            values = (format_number(value, digits) for value in found.figures[stage, figure])
            columns[stage, figure] = [*values, "", *below[figure]]
    footer = ["N", *(f"Effective N, {group.lower()}" for group in found.groups)]
    return pd.DataFrame(columns, [*_labels(found, names), *(names.get(n, n) for n in footer)])


def _legend(found: Balanced, ks: bool) -> str:
    group = found.groups[found.standardiser == "second"].lower()
    spread = _STANDARDISERS.get(found.standardiser, "").format(group) + " before weighting"
    spread = spread.replace("the all group's", "everyone's")
    if found.standardiser == "pooled":
        spread = _STANDARDISERS["mean"] + " under the column's weights"
    legend = f"Mean (SD) or n (%). SMD: difference in means over {spread}."
    legend += " KS: Kolmogorov-Smirnov distance." * ks
    return legend + " All but n use the sampling weights." * found.sampling_weights


def _trial_cells(found: Baseline, arms: Sequence[str], names: Mapping[str, str]) -> pd.DataFrame:
    rows, tests = [], found.differences.frame(0.05).itertuples()
    for row, test in zip(found.figures, tests, strict=True):
        unit, scale = (" pp", 100) if row["", "dummy"] == 1 else ("", 1)
        places = (
            1 if unit else decimals_from_errors([max(row[0, "sd"], row[1, "sd"])]) + (test.se < 1)
        )
        gap = f"{scale * test.estimate:z,.{places}f}{unit} ({scale * test.se:,.{places}f})"
        pvalue = format_pvalue(test.pvalue) if test.se > 0 else ""
        rows.append([_described(row, 0), _described(row, 1), gap, pvalue])
    rows.append([*(f"{size:,}" for size in found.sizes), "", ""])
    rows.append(["", "", "", format_pvalue(joint.pvalue) if (joint := found.joint) else "n/a"])
    index = [*_labels(found, names), *(names.get(name, name) for name in ("N", "Joint test"))]
    return pd.DataFrame(rows, index, [*arms, "Difference", "p"])


def _trial_table(
    groups: Mapping[str, list[Comparison]],
    terms: Any,
    data: Any,
    names: Mapping[str, str],
    heading: Caption,
) -> Table:
    """Table 1 of a trial, with a panel for each group."""
    blocks, trial = {}, next(iter(groups.values()))[0]
    for group, sets in groups.items():
        each = [baseline(own, terms, data) for own in sets]
        if any(other.keys != each[0].keys for other in each):
            raise DataError(
                "The imputed data sets differ in their levels. Name the rows in terms=."
            )
        found = Baseline.pooled(each) if each[1:] else each[0]
        blocks[relabel(group, names)] = _trial_cells(found, sets[0].sides().headings, names)
    frame = (blocks[""] if "" in blocks else pd.concat(blocks)).rename(columns=names)
    roles = trial.sampling.stated or trial.sampling
    kinds = {"blocks": "blocks", "cluster": "clusters", "strata": "strata", "weights": "weights"}
    design = [
        f"{kind} ({names.get(n := roles.names[r], n)})"
        for r, kind in kinds.items()
        if r in roles.names
    ]
    legend = "Mean (SD) or n (%). Differences have HC3 standard errors in brackets"
    legend += f", and allow for {' and '.join(design)}." if design else "."
    legend += " Each arm is weighted to stand for its whole block." * ("blocks" in roles.names)
    legend += " pp: percentage points." * any(" pp " in cell for cell in frame.iloc[:, 2])
    ends = list(accumulate(n for own in blocks.values() for n in (len(own) - 2, 2)))
    return Table(frame, heading.after(legend), rules=ends[:-1], look=Look(panels="" not in blocks))


def balance_table(
    fits: Result[Any] | Sequence[Result[Any]] | Mapping[Any, Result[Any]],
    *,
    terms: str | None = None,
    labels: Mapping[Any, str] | None = None,
    standardiser: str = "target",
    ks: bool = True,
    digits: int = 2,
    data: Any = None,
    title: str = "",
    caption: str = "",
    label: str = "",
    notes: str | Sequence[str] = (),
    latex_notes: bool = False,
    cautions: bool = True,
) -> Table:
    """Make a paper's Table 1: the groups' covariates, and their balance under each design.

    Parameters
    ----------
    fits : result of `nawt` or `sce`, or a list or dict of them
        One `sce` fit gives a trial's table: the arms as assigned, their differences with p-values
        that respect blocks and clusters, and a joint test. Otherwise:
        Designs for the same treatment and rows. They need no outcome. A dict's keys head them.
        A result of ``by=`` or ``reference=`` has a panel for each group or level, and a pooled
        one has the means over its data sets.
    terms : str, optional
        The rows, as in ``"~ age + I(age^2) + region"``. By default, the columns that the fits use.
    labels : dict, optional
        Text in place of the name of a covariate, a level or a heading.
    standardiser : {"target", "pooled"}
        Divide the differences by the unweighted standard deviation of the estimand's target group,
        or by the root of the groups' mean variance under each column's own weights, as Stata's
        ``tebalance`` does.
    ks : bool, default True
        Show Kolmogorov-Smirnov distances. Without them more designs fit on a page.
    digits : int, default 2
        Decimal places of the differences and distances.
    data : DataFrame, optional
        The fitted frame, for `terms` that an unpickled fit no longer has.
    title, caption, label, notes, latex_notes
        As in `causalcombo.table`.
    cautions : bool, default True
        Repeat below the table what the fits warned of.

    Returns
    -------
    Table

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.load_pension()
    >>> cc.balance_table(cc.nawt("e401k ~ bs(inc, df=5) + marr", data, method="cb"), ks=False)
    ========================================================================
                                                        Unweighted  Weighted
                                                        ----------  --------
                                Treated        Control         SMD       SMD
    ------------------------------------------------------------------------
    inc                     47.3 (25.6)    34.1 (21.5)        0.52      0.00
    marr                  2,463 (67.7%)  3,367 (59.7%)        0.17      0.00
    ------------------------------------------------------------------------
    N                             3,637          5,638
    Effective N, treated                                     3,637     3,637
    Effective N, control                                     5,638     3,935
    ========================================================================
    Mean (SD) or n (%). SMD: difference in means over the treated group's standard
      deviation before weighting.
    """
    names, digits = label_texts(labels), check_integer("digits", digits, 0, MOST_DIGITS)
    heading = Caption.of(title, caption, label, notes, check_flag("latex_notes", latex_notes))
    named = designs(fits, "balance_table")
    said = {names.get(k, k): for_paper(fit._remarks(None), names) for k, fit in named.items()}
    heading = heading.after(*attributed(said) * check_flag("cautions", cautions))
    first, *others = (contrasts_of(name, fit) for name, fit in named.items())
    if not others and next(iter(first.values()))[0].instrumented:
        with _learning(named, terms, data):
            return _trial_table(first, terms, data, names, heading)
    if any(own[0].instrumented for each in (first, *others) for own in each.values()):
        raise DataError("A trial's table is of one sce fit. Make another for the other fits.")
    with _learning(named, terms, data):
        found = panels(named, terms, data, standardiser, check_flag("ks", ks))
    blocks = {relabel(k, names): _cells(each, names, digits, ks) for k, each in found.items()}
    frame = (blocks[""] if "" in blocks else pd.concat(blocks)).fillna("").rename(columns=names)
    ends = list(accumulate(n for each in found.values() for n in (len(each.keys), 3)))
    remarks = [_legend(each, ks) for each in found.values()]
    remarks += [note for each in found.values() for note in each.notes]
    return Table(
        frame,
        heading.after(*dict.fromkeys(remarks)),
        rules=ends[:-1],
        look=Look(panels="" not in blocks),
    )


def balance_plot(
    fits: Result[Any] | Sequence[Result[Any]] | Mapping[Any, Result[Any]],
    *,
    terms: str | None = None,
    labels: Mapping[Any, str] | None = None,
    standardiser: str = "target",
    data: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the standardised differences of `balance_table`, with the worst at the top.

    Parameters
    ----------
    fits, terms, labels, standardiser, data
        As in `balance_table`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import causalcombo as cc
    >>> data, formula = cc.datasets.load_pension(), "e401k ~ bs(inc, df=5) + age + marr"
    >>> fits = {"IPW": cc.nawt(formula, data, alpha=0), "CBPS": cc.nawt(formula, data, method="cb")}
    >>> cc.balance_plot(fits, labels={"inc": "Income"}).get_yticklabels()[-1].get_text()
    'Income'
    """
    names, blocks, named = label_texts(labels), [], designs(fits, "balance_plot")
    with _learning(named, terms, data):
        groups = panels(named, terms, data, standardiser, False)
    for group, found in groups.items():
        stages = {names.get(s, s): found.figures[s, "SMD"] for s in found.sizes.columns[1:]}
        start = f"{relabel(group, names)}: " * bool(group)
        blocks.append(pd.DataFrame(stages).set_axis([start + n for n in _labels(found, names)]))
    return relabelled(love(ax, pd.concat(blocks)), None)
